"""The excess error of a gate that follows an MCM, and how much of it can mimic a change of gauge.

Photons that a readout leaves disturb the pulses and the gate after it. So each orbit of an
interleaved setting has an excess of its own, which keeps it from biasing what standard CB has
learned. The excess is shared equally among an orbit's Pauli transfers, as if half came on each side
of the gate. The true shares can differ, and that *imbalance* looks like a flip after the
projection.

Take an orbit of two patterns x and y. An error that changes one of these parities and not the other
also changes x ⊕ y, which the gate leaves alone. With L for the excess loss of a parity,

|L(x) − L(y)| ≤ L(x ⊕ y)

and each transfer is within L(x ⊕ y)/2 of the mean. For a CZ, x ⊕ y is the qubit that rests in Z:
the errors of the qubit in X cancel. For example, an excess of 0.0004 on ZI leaves ±0.0002. In any
other orbit of k transfers, all that is known is that no share is negative, which leaves k − 1 times
the mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Parameter, Terms
from ..design.settings import Orbit
from ..linear.quantities import Quantities
from ..significance import WORTH_MODELLING
from .equations import Equations

SETTLING_ADVICE = (
    "an MCM disturbs the gate after it, as photons left in a resonator do: the experiment option "
    "settling_time, such as 500e-9, waits for them"
)
UNTESTED = "these circuits cannot tell whether an MCM disturbs the gate after it"
#: The qubits of an MCM, and the index in the experiment of one of them.
_MeasuredQubit = tuple[tuple[int, ...], int]


class _ImbalanceBound(NamedTuple):
    """The most that an imbalance can be, and whether that is L(x ⊕ y)/2."""

    terms: Terms
    of_resting_qubit: bool


class Imbalance(NamedTuple):
    """For each post-projection fidelity, how far the excess can move its logarithm either way."""

    #: The largest bound that stands out from the noise, or 0.
    clear: Quantities
    #: Half the excess of the qubit as it rests in Z, whether that stands out or not; or 0.
    of_resting_qubit: Quantities
    #: Which qubits are in an orbit whose excess could not be measured.
    untested: np.ndarray

    @property
    def unbiased(self) -> Quantities:
        """The bound for a test, which must allow for an excess that is too small to stand out."""
        return self.clear + self.of_resting_qubit.times(self.clear.values == 0)


def imbalance(equations: Equations, posts: Sequence[Parameter]) -> Imbalance:
    """Return the imbalance of the orbits whose weight mismatch holds the qubit of each λ_post."""
    bounds, untested = _bounds(equations)
    qubits = [(post.measured, post.qubit) for post in posts]
    candidates = [(k, bound) for k, qubit in enumerate(qubits) for bound in bounds[qubit]]
    found = equations.relaxed.evaluate([bound.terms for _, bound in candidates])
    # A gate that is clearly better after an MCM leaves as much open as one that is worse.
    sizes, determined = np.abs(found.values), found.determined
    stands_out = determined & (sizes > WORTH_MODELLING * found.errors + 1e-9)
    # These matrices pick one candidate for each λ_post. Axes: λ_post, candidate.
    largest, resting = np.zeros((2, len(posts), len(candidates)))
    for j in np.argsort(sizes):  # so that the largest is written last
        k, bound = candidates[j]
        if stands_out[j]:
            largest[k] = 0
            largest[k, j] = np.sign(found.values[j])
        if bound.of_resting_qubit and determined[j]:
            resting[k] = 0
            resting[k, j] = 1
    is_untested = np.array([qubit in untested for qubit in qubits], dtype=bool)
    return Imbalance(found.linear(largest), found.linear(resting), is_untested)


def _bounds(
    equations: Equations,
) -> tuple[dict[_MeasuredQubit, list[_ImbalanceBound]], set[_MeasuredQubit]]:
    """Return each qubit's bounds, and the qubits that are in an orbit whose excess is not known."""
    design, measured = equations.design, set(equations.excesses)
    bounds: dict[_MeasuredQubit, list[_ImbalanceBound]] = defaultdict(list)
    untested = set()
    for setting in equations.evidence.interleaved:
        orbits = list(dict.fromkeys(design.orbits(setting).values()))
        known = {orbit.patterns: orbit for orbit in orbits if orbit.excess in measured}
        for orbit in orbits:
            moved = reduce(or_, map(design.model.gate.mismatch, orbit.betas))
            for q in paulis.qubits_of(moved):
                qubit = setting.measured, q
                new = _bounds_of_orbit(design, orbit, known)
                bounds[qubit] += [bound for bound in new if bound not in bounds[qubit]]
                if orbit.excess not in measured:
                    untested.add(qubit)
    return bounds, untested


def _bounds_of_orbit(
    design: Design, orbit: Orbit, known: dict[tuple[int, ...], Orbit]
) -> list[_ImbalanceBound]:
    """Return an orbit's bounds, given its setting's orbits whose excess is ``known``."""
    if orbit.patterns not in known:  # the setting's other orbits are the only guide
        subsystem = design.subsystem_of(orbit.betas[0])
        beside = (
            other for other in known.values() if design.subsystem_of(other.betas[0]) == subsystem
        )
        return [_ImbalanceBound({other.excess: -1}, of_resting_qubit=False) for other in beside]
    if len(orbit.patterns) == 2:
        x, y = orbit.patterns
        if resting := known.get((x ^ y,)):
            return [_ImbalanceBound({resting.excess: -0.5}, of_resting_qubit=True)]
    return [_ImbalanceBound({orbit.excess: 1 - len(orbit.patterns)}, of_resting_qubit=False)]

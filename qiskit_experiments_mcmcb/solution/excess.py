"""The excess error of a gate that follows an MCM, and how much of it can pass for a gauge.

Photons that a readout leaves disturb the pulses and the gate after it. So each orbit of an
interleaved setting has an excess of its own, which keeps it from pulling on what standard CB has
learned. The excess is shared equally among an orbit's passages, as if half came on each side of the
gate. The true shares can differ, and that *imbalance* looks like a flip after the projection.

Take an orbit of two patterns x and y. An error that changes one of these parities and not the other
also changes x ⊕ y, which the gate leaves alone. With L for the excess loss of a parity,

|L(x) − L(y)| ≤ L(x ⊕ y)

and each passage is within L(x ⊕ y)/2 of the mean. For a CZ, x ⊕ y is the qubit that rests in Z: the
errors of the qubit in X cancel. For example, an excess of 0.0004 on ZI leaves ±0.0002. In any other
orbit of k passages, all that is known is that none is negative, which leaves k − 1 times the mean.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.models import Key, Terms
from ..estimators.evidence import Evidence
from ..linear.observations import Quantities
from ..linear.system import System
from ..significance import WORTH_MODELLING

ADVICE = (
    "an MCM disturbs the gate after it, as photons left in a resonator do: the experiment option "
    "settling_time, such as 500e-9, waits for them"
)
UNTESTED = "these circuits cannot tell whether an MCM disturbs the gate after it"


class _Bound(NamedTuple):
    """The most that an imbalance can be, and whether that is L(x ⊕ y)/2."""

    terms: Terms
    of_resting_qubit: bool


class Imbalance(NamedTuple):
    """For each of some posts, how far the excess can move its logarithm either way."""

    #: The largest bound that stands out from the noise, or 0.
    clear: Quantities
    #: Half the excess of the qubit as it rests in Z, whether that stands out or not; or 0.
    of_resting_qubit: Quantities
    #: Which posts rest on a passage whose excess could not be measured.
    untested: np.ndarray

    @property
    def unbiased(self) -> Quantities:
        """The bound for a test, which must allow for an excess that is too small to stand out."""
        return self.clear + self.of_resting_qubit.times(self.clear.values == 0)


def imbalance(evidence: Evidence, system: System, posts: Sequence[Key]) -> Imbalance:
    """Return the imbalance of the orbits that each post enters."""
    bounds, untested = _bounds(evidence)
    candidates = [(k, bound) for k, key in enumerate(posts) for bound in bounds[key[1:]]]
    found = system.evaluate([bound.terms for _, bound in candidates])
    # A gate that is clearly better after an MCM leaves as much open as one that is worse.
    sizes = np.abs(found.values)
    stands_out = found.determined & (sizes > WORTH_MODELLING * found.errors + 1e-9)
    largest, resting = np.zeros((2, len(posts), len(candidates)))
    for j in np.argsort(sizes):  # so that a post keeps its largest
        k, bound = candidates[j]
        if stands_out[j]:
            largest[k], largest[k, j] = 0, np.sign(found.values[j])
        if bound.of_resting_qubit and found.determined[j]:
            resting[k], resting[k, j] = 0, 1
    flags = np.array([key[1:] in untested for key in posts], dtype=bool)
    return Imbalance(found.linear(largest), found.linear(resting), flags)


def _bounds(evidence: Evidence) -> tuple[dict[Key, list[_Bound]], set[Key]]:
    """Return the bounds by the measured qubits and one of them, and those with none measured."""
    design, measured_keys = evidence.design, set(evidence.excess)
    bounds: dict[Key, list[_Bound]] = defaultdict(list)
    untested = set()
    for setting in evidence.interleaved:
        orbits = list(dict.fromkeys(design.orbits(setting).values()))
        known = {o.patterns: o for o in orbits if o.key in measured_keys}
        for orbit in orbits:
            moved = {q for beta in orbit.betas for q in _mismatch(evidence, beta)}
            if orbit.key not in measured_keys:  # the setting's other orbits are the only guide
                untested |= {(setting.measured, q) for q in moved}
                block = design.block_of(orbit.betas[0])
                beside = (o for o in known.values() if design.block_of(o.betas[0]) == block)
                own = [_Bound({other.key: -1}, False) for other in beside]
            elif len(orbit.patterns) == 2 and (
                resting := known.get((orbit.patterns[0] ^ orbit.patterns[1],))
            ):
                own = [_Bound({resting.key: -0.5}, True)]
            else:
                own = [_Bound({orbit.key: 1 - len(orbit.patterns)}, False)]
            for q in moved:
                bounds[setting.measured, q] += [
                    b for b in own if b not in bounds[setting.measured, q]
                ]
    return bounds, untested


def _mismatch(evidence: Evidence, beta: int) -> list[int]:
    return paulis.qubits_of(evidence.design.model.gate.mismatch(beta))

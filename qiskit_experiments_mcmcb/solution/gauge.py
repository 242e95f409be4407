r"""How far errors after the projection can move a result.

These are the flips X^b in Eq. (12) of the paper, whose Theorem 3 takes them to be absent. Their
fidelity, the *post-projection fidelity* λ_post, is a gauge: no record tells them from errors of the
next gate. But a qubit's flips in an MCM, δ_Z, are measured, and so are its net relaxations before
and after the projection, v and g. Each needs at least that much flipping on its own side, and a
rotation by θ comes before the projection. So does the MCM's layer of single-qubit gates, of
fidelity ℓ, which only ``protocol="monitored"`` measures; elsewhere its flips stay in the rest. That
rest, the *gauge range*, can be on either side:

.. math:: w = -\log δ_Z - \log(1 + g) + \log(1 - v) + \log \cos θ + \log ℓ

Half of :math:`w` is the chance of 0 → 1 in an MCM. For example δ_Z = 0.9904 and g = v = 0.004 give
w = 0.0016, an excitation of 0.0008.

A gate's fidelity feels the ratio of two parities, one with the qubit and one without. A flip of the
qubit alone lowers that ratio. A flip of it together with its partner *raises* it, since it changes
only the parity without the qubit. The part of :math:`w` from such joint flips is

.. math:: j = (\log δ_{ZZ} - \log δ_{ZI} - \log δ_{IZ}) / 2

With the imbalance :math:`b` of ``excess.py``,

.. math:: -(w - j) - b \le \log λ_\mathrm{post} + \log(1 + g) \le j + b

In a wider gate a parity may hold the partner or not, so the lower end has all of :math:`w`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Kind, Parameter, Terms, combine, each_alone
from ..design.symmetry import GaugeRatio, gauge_ratios
from ..linear.quantities import Quantities
from ..significance import SIGNIFICANT, WORTH_MODELLING, degrees_of_freedom, threshold
from .equations import Equations
from .excess import imbalance


class Gauge:
    """The range that the data allow for each of the parameters log λ_post in ``posts``.

    Every array, and every ``Quantities``, has an entry for each of them.
    """

    def __init__(self, equations: Equations, posts: Sequence[Parameter]):
        design, system = equations.design, equations.relaxed
        self.posts = list(posts)
        # The system takes a log λ_post that was not measured to be 0, but here it is unknown.
        measured = [p if p in system.columns else p._replace(kind=Kind.UNKNOWN) for p in posts]
        layers = [Parameter(Kind.LAYER, qubit=p.qubit) for p in posts]
        # These five are −log(1 + g), log(1 − v), log δ_Z, log ℓ and j.
        post = system.evaluate(each_alone(measured))
        pre = system.evaluate(each_alone(p._replace(kind=Kind.PRE) for p in posts))
        flips = system.evaluate([_log_delta(p.measured, p.qubit) for p in posts])
        layer = system.evaluate([{p: 1} if design.protocol.measures_layer else {} for p in layers])
        joint = system.evaluate([_joint_flips(design, p.measured, p.qubit) for p in posts])
        rotation = math.log(max(math.cos(design.angle), 1e-12))
        #: The measured part of log λ_post, which is −log(1 + g), and log(1 − v).
        self.log_post, self.log_pre = post, pre
        #: Which qubits' ℓ the circuits were to measure, but do not determine.
        self.layer_lost = ~layer.determined
        # Net excitation needs its flips just as net relaxation does.
        self._after, self._before = _as_loss(post), _as_loss(pre)
        all_flips = flips.affine(-1, rotation)
        with_layer = self._after + self._before + all_flips
        #: The gauge range w.
        self.gauge_range = with_layer + layer
        #: Twice the chance of 0 → 1, which is w unless excitation outweighs relaxation.
        self.excitation = post + pre + all_flips + layer
        #: j where it is determined, and the same only where it stands out; 0 elsewhere.
        stands_out = joint.determined & (joint.values > WORTH_MODELLING * joint.errors)
        self.any_joint, self.joint = joint.times(joint.determined), joint.times(stands_out)
        self.imbalance = imbalance(equations, posts)

        # What was not measured stays in the gauge range: first ℓ, and then v and g too.
        gauge_range = np.where(
            self.gauge_range.determined, self.gauge_range.values, with_layer.known_values
        )
        gauge_range = np.maximum(
            np.where(with_layer.determined, gauge_range, all_flips.known_values), 0
        )
        together = np.fmin(np.maximum(joint.known_values, 0), gauge_range)
        in_a_pair = np.array([len(_subsystem(design, p.qubit)) <= 2 for p in posts], dtype=bool)
        alone = gauge_range - together * (in_a_pair & joint.determined)
        either_way = self.imbalance.clear.values
        relaxation = np.where(with_layer.determined, self._after.values, 0)
        #: The upper end of the range of log λ_post, and its width; NaN if that is unknown.
        self.highest = relaxation + np.nan_to_num(together) + either_way
        self.widths = alone + together + 2 * either_way
        #: Both ends with their errors, less ``log_post``. They are not clipped, so are unbiased.
        top = self._after - post + joint
        bottom = self._after - post - self.gauge_range + joint.times(in_a_pair)
        self.linear_ends = bottom - self.imbalance.unbiased, top + self.imbalance.unbiased

    @property
    def relaxes(self) -> np.ndarray:
        """Which qubits have significant relaxation, so that g/(g + v) is meaningful."""
        relaxation = self._after + self._before
        return -relaxation.values > SIGNIFICANT * relaxation.errors

    def steady_shifts(self) -> Quantities:
        """Return what ``"steady_rates"`` adds to each measured log λ_post.

        If excitation and relaxation keep their ratio through the readout, the share g/(g + v) of
        the qubit's own flips, w − j, comes after the projection. Without significant relaxation
        half of them is put there. So is half of the joint flips.
        """
        after, before = self._after, self._before
        alone = self.gauge_range - self.joint
        relaxation = np.where(self.relaxes, after.values + before.values, np.inf)
        share = np.where(self.relaxes, np.clip(after.values / relaxation, 0, 1), 0.5)
        # The share has an error too: d(share) = ((1 − share) dg − share dv)/(g + v).
        share_moves = (after.times(1 - share) - before.times(share)).times(
            alone.values / relaxation
        )
        share_errors = share_moves.mapped(np.zeros(len(share)), np.ones(len(share)))
        return after - self.log_post - alone.times(share) - share_errors + self.joint.affine(0.5)

    def over_range(self, estimates: Quantities, bias: np.ndarray) -> Quantities:
        """Return estimates at the highest λ_post, with an ``influence`` column for each qubit.

        A column is the change as that qubit's λ_post falls to its lowest. Linear maps carry it
        along like an error, and :func:`range_ends` then gives the range. ``bias`` is how far each
        estimate falls as each log λ_post rises by 1.
        """
        bias = np.where(np.abs(bias) > 1e-6, bias, 0)
        unbounded = ((np.abs(bias) > 0.05) & np.isnan(self.widths)).any(axis=1)
        return Quantities(
            estimates.values - bias @ (self.highest - self.log_post.values),
            bias * np.nan_to_num(self.widths),
            np.c_[estimates.unknown, unbounded],
            estimates.suspect_influence,
        )


def range_ends(moves: Quantities) -> np.ndarray:
    """Return the range of each result of :meth:`Gauge.over_range`, or NaN. Axes: estimate, end."""
    lowest = moves.known_values + np.minimum(moves.influence, 0).sum(axis=1)
    highest = moves.known_values + np.maximum(moves.influence, 0).sum(axis=1)
    return np.column_stack([lowest, highest])


def _log_delta(measured: tuple[int, ...], *qubits: int) -> Terms:
    """Return an MCM's log δ for Z on some qubits."""
    return {Parameter(Kind.MCM, measured, pauli=paulis.Z * paulis.pattern(qubits)): 1}


def _joint_flips(design: Design, measured: tuple[int, ...], qubit: int) -> Terms:
    """Return j, summed over a qubit's partners."""
    partners = [other for other in _subsystem(design, qubit) if other != qubit]
    together = combine(_log_delta(measured, qubit, other) for other in partners)
    apart = combine((_log_delta(measured, q) for other in partners for q in (qubit, other)), -1)
    return combine([together, apart], 0.5)


def _subsystem(design: Design, qubit: int) -> tuple[int, ...]:
    """Return the qubits that the gate can bring into a parity with one."""
    return (design.gate and design.subsystem_of(paulis.pattern([qubit]))) or (qubit,)


def _as_loss(logs: Quantities) -> Quantities:
    """Negate the logarithms that are significantly above 0."""
    return logs.times(np.where(logs.values > SIGNIFICANT * logs.errors, -1, 1))


class ProvenAsymmetry(NamedTuple):
    """A lower bound on the size of a log gauge ratio, which is significantly above 0."""

    size: float
    error: float

    def __str__(self) -> str:
        return f"the bare gate is asymmetric by at least {self.size:.5f} ± {self.error:.5f}"


class Asymmetry:
    """A bare gate's log gauge ratios as the MCMs measure them. A symmetric gate has 0 for each."""

    def __init__(self, equations: Equations, gauge: Gauge):
        design = equations.design
        self.ratios = gauge_ratios(design) if design.gate and design.protocol.measures_layer else []
        self.terms = [ratio.asymmetry(design) for ratio in self.ratios]
        #: The ratios in the solution ``relaxed``.
        self._measured = equations.relaxed.evaluate(self.terms)
        #: How far each log ratio falls as each log λ_post rises by 1. Axes: ratio, λ_post.
        self.slopes = equations.sensitivity(self.terms).round(6)
        #: Axes: ratio, lower or upper end.
        self.range = range_ends(gauge.over_range(self._measured, self.slopes))
        self._linear_ends = gauge.linear_ends
        #: The largest asymmetry that is proven of a gate, by its qubits.
        self.proofs = self.beyond(tests=2 * len(self.ratios))

    def at(self, shifts: Quantities) -> Quantities:
        """Return the log ratios once each log λ_post has been shifted."""
        return self._measured - shifts.linear(self.slopes)

    def beyond(self, tests: int = 0) -> dict[tuple[int, ...], ProvenAsymmetry]:
        """Test whether 0 is outside each range, by the error of the end that is nearer to it.

        It has to be significantly so among some ``tests``, or else by ``WORTH_MODELLING`` errors.
        An end has a smaller error than the middle: it rests on the flips of a qubit that was in 0,
        to which relaxation adds no noise.
        """
        bottom, top = self._linear_ends
        falling, rising = np.maximum(self.slopes, 0), np.minimum(self.slopes, 0)
        lowest = self._measured - top.linear(falling) - bottom.linear(rising)
        highest = self._measured - bottom.linear(falling) - top.linear(rising)
        proofs: dict[tuple[int, ...], ProvenAsymmetry] = {}
        for end, reported in ((lowest, self.range[:, 0]), (highest.affine(-1), -self.range[:, 1])):
            for k in np.flatnonzero(end.determined & (reported > 0)):
                error = float(np.linalg.norm(end.influence[k]))
                freedom = degrees_of_freedom(end.influence[k])
                sigmas = threshold(tests, freedom) if tests else WORTH_MODELLING
                if end.values[k] > sigmas * error + 1e-9:
                    proof = ProvenAsymmetry(float(min(end.values[k], reported[k])), error)
                    qubits = self.ratios[k].qubits
                    proofs[qubits] = max(proof, proofs.get(qubits, proof))
        return proofs

    def symmetric_point(self) -> tuple[Quantities, dict[int, GaugeRatio]]:
        """Return the shifts of log λ_post that make a native gate symmetric, and each one's ratio.

        Each log ratio of such a gate depends on just one log λ_post, with the slope ±2.
        """
        inverse, ratio_of = np.zeros(self.slopes.shape[::-1]), {}
        for k in np.flatnonzero(self._measured.determined):
            if len(posts := np.flatnonzero(np.abs(self.slopes[k]) > 1)) == 1:
                post = int(posts[0])
                inverse[post, k] = 1 / self.slopes[k, post]
                ratio_of[post] = self.ratios[k]
        return self._measured.linear(inverse), ratio_of

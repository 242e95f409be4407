r"""The estimator of relaxation on each side of the projection, from moments of the record.

Write readings as :math:`R_i = ±1` and twirls as :math:`x_i = ±1`. A qubit that the cycle leaves
alone has the mean :math:`δ L + δ g x_i + v x_{i+1}` one round after it was :math:`L`, and is read
as :math:`c L + e x_i`. Here v and g are the net relaxations before and after the projection, δ is
the MCM's fidelity δ_Z, c = 1 − 2q is the contrast, and e is the asymmetry of the misreads. Then

.. math::

    \langle R_i R_{i+k} \rangle &= c^2 δ^k \\
    \langle x_i R_i \rangle &= c v + e \\
    \langle x_i R_{i+1} \rangle &= c δ (v + g) \\
    \langle x_i R_{i-1} R_i R_{i+1} \rangle &= c^2 δ^2 (c g + e)

which fix all five. If only 1 decays, with probability γ, then :math:`1 - γ = 1 / (1 + g)`.
A leaked qubit ignores the twirl and so looks like relaxation here; a chain replaces these rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.parameters import Kind, Parameter, Terms, each_alone
from ..linear.observations import Observations, Role, Source
from ..noise.expected import ExpectedNoise
from ..records import Record
from .estimator import Estimator, JointInformation, qubit_label, too_few_twirls

#: Readings two rounds apart must be at least this correlated for the moments to mean anything.
_MIN_CORRELATION = 0.05
_ROLES = (Role.RELAXATION_AFTER, Role.RELAXATION_BEFORE)


@dataclass(frozen=True, eq=False)
class MomentEstimator(Estimator):
    """The relaxation of some measured ``qubits``, which keep their value in this setting."""

    qubits: Sequence[int]

    def _terms(self, qubits: Sequence[int]) -> list[Terms]:
        """Return every qubit's −log(1 + g), and then every qubit's log(1 − v)."""
        measured = self.setting.measured
        return each_alone(Parameter(k, measured, q) for k in (Kind.POST, Kind.PRE) for q in qubits)

    def fit(self, records: Sequence[Record]) -> Moments | None:
        """Solve the moments of the qubits whose readings are correlated enough."""
        deep = [record for record in records if record.depth >= 3]
        if not (deep and self.qubits and self.design.twirls_mcms(self.setting)):
            return None
        indices = [self.setting.measured.index(q) for q in self.qubits]
        moments, influence = _mean_moments(deep, indices)
        correlated = moments[:2].min(axis=0) > _MIN_CORRELATION
        qubits = list(compress(self.qubits, correlated))
        moments, influence = moments[:, correlated], influence[:, correlated]
        logs, gains = _solve(moments)
        # Differentiate by the complex-step method. Axes: moment, side of the projection, qubit.
        slopes = [_solve(moments + 1e-20j * unit[:, None])[0].imag * 1e20 for unit in np.eye(5)]
        of_logs = np.einsum("msq,mqk->sqk", np.array(slopes), influence)
        problem = too_few_twirls(records)
        sources = [
            Source(qubit_label("relaxation", self.design, q), paulis.pattern([q]), problem, role)
            for role in _ROLES
            for q in qubits
        ]
        rows = Observations.independent(
            self._terms(qubits), logs.ravel(), of_logs.reshape(-1, deep[0].clusters), sources
        )
        return Moments(self, rows, dict(zip(qubits, gains.tolist(), strict=True)))

    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> list[JointInformation]:
        """Return the information on g and v. To a moment, a misread looks like a flip.

        A round gives each with the variance 2γ + 4ℓ + 8q, from the relaxation γ, the layer's loss ℓ
        and the misreads q.
        """
        if not self.design.twirls_mcms(self.setting):
            return []
        windows, found = np.maximum(depths - 2, 0), []
        for q in self.qubits:
            variance = 2 * noise.relaxation(q) + 4 * noise.layer_loss(q) + 8 * noise.misread(q)
            matrices = np.multiply.outer(windows / variance, np.eye(2))
            found.append(JointInformation(self._terms([q]), list(_ROLES), matrices))
        return found


@dataclass(frozen=True, eq=False)
class Moments:
    """The rows of some qubits' relaxation, and each one's :func:`correlation_gain`."""

    estimator: MomentEstimator
    rows: Observations
    gains: dict[int, float]

    def refit(self, records: Sequence[Record], pattern: int) -> Moments | None:
        """Refit a pattern's qubits to a subset of the shots; None if any of them is lost."""
        qubits = [q for q in self.gains if paulis.letter(pattern, q)]
        found = replace(self.estimator, qubits=qubits).fit(records)
        return found if found and list(found.gains) == qubits else None


def correlation_gain(g: Any, v: Any, e: Any, c: Any) -> Any:
    """Return the bias in a decay's log rate from a reading that takes I to Z on a qubit.

    Relaxation and asymmetric misreads depend on the same twirl x, so they do not quite average out.
    The projected value L has the mean v·x, and the Pauli transfer multiplies the observable by
    (1 + g·x·L)(c + e·x·L). That has the mean c(1 + g·v) + e(g + v), which exceeds c by the fraction

    g·v + e·(g + v)/c

    For example g = v = 0.004 and e = 0.006 give 0.00006.
    """
    return g * v + e * (g + v) / c


def _mean_moments(records: Sequence[Record], indices: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Average the moments over all windows. Axes: moment, qubit, and for the influence cluster."""
    windows = np.array([record.counts.sum() * (record.depth - 2) for record in records])
    moments = np.zeros((5, len(indices)))
    influence = np.zeros((5, len(indices), records[0].clusters))
    for record, weight in zip(records, windows / windows.sum(), strict=True):
        shares = weight * _moments(record, indices) / record.counts.sum()
        moments += shares.sum(axis=-1)
        influence += record.influence(shares)
    return moments, influence


def _moments(record: Record, indices: list[int]) -> np.ndarray:
    """Return each circuit's totals of the five moments, averaged over windows of three rounds."""
    size = record.depth - 2
    rounds = record.readings if len(indices) == len(record.readings) else record.readings[indices]
    first, middle, last = (_words(rounds[..., k : k + size]) for k in range(3))
    twirl = _words(record.twirl[indices, :, 1:-1])[:, :, record.circuit]

    def mean(bits: np.ndarray) -> np.ndarray:
        ones = np.bitwise_count(bits).sum(axis=0, dtype=np.int32)
        return record.shots - 2 * record.totals(ones) / size

    # <x_i R_(i-1)> is 0 on average. Subtracting it removes the noise of a finite set of twirls.
    baseline = mean(twirl ^ first)
    return np.array(
        [
            mean(middle ^ last),
            mean(first ^ last),
            mean(twirl ^ middle) - baseline,
            mean(twirl ^ last) - baseline,
            mean(twirl ^ first ^ middle ^ last) - baseline,
        ]
    )


def _words(bits: np.ndarray) -> np.ndarray:
    """Pack the last axis into 64-bit words, which become the first axis."""
    packed = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // 64) * 8), dtype=np.uint8)
    packed[..., : -(-bits.shape[-1] // 8)] = np.packbits(bits, axis=-1)
    return np.moveaxis(packed.view(np.uint64), -1, 0)


def _solve(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return −log(1 + g) and log(1 − v), and the :func:`correlation_gain`.

    The first two moments give δ = m₂/m₁ and c = m₁/√m₂. Then 2cg = m₅/m₂ + m₄/δ − m₃, v = m₄/(cδ) −
    g and e = m₃ − cv, with the moments numbered as in the module's equations.
    """
    one_apart, two_apart, same, following, triple = moments
    delta, c = two_apart / one_apart, one_apart / np.sqrt(two_apart)
    g = (triple / two_apart + following / delta - same) / (2 * c)
    v = following / (c * delta) - g
    e = same - c * v
    return np.array([-np.log1p(g), np.log1p(-v)]), correlation_gain(g, v, e, c)

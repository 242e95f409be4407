r"""Relaxation on each side of the projection, from moments of the twirl-resolved record.

Write readings as :math:`R_i = ±1` and twirls as :math:`x_i = ±1`. A qubit that keeps its value
has mean :math:`δ L + δ g x_i + v x_{i+1}` one round after it was :math:`L`, and is read as
:math:`c L + e x_i`. Here :math:`v` and :math:`g` are the net relaxations before and after the
projection, and :math:`e` is the asymmetry of the misreads. Then

.. math::

    \langle R_i R_{i+k} \rangle &= c^2 δ^k \\
    \langle x_i R_i \rangle &= c v + e \\
    \langle x_i R_{i+1} \rangle &= c δ (v + g) \\
    \langle x_i R_{i-1} R_i R_{i+1} \rangle &= c^2 δ^2 (c g + e)

which fix all five. If only 1 decays, with probability γ, then :math:`1 - γ = 1 / (1 + g)`.
A leaked qubit ignores the twirl and so poses as relaxation here; a chain replaces these rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..linear.observations import Observations, Source
from ..records import Record
from .decays import too_few_twirls

#: Readings two rounds apart must be at least this correlated for the moments to mean anything.
_MIN_CORRELATION = 0.05


class Relaxation(NamedTuple):
    """Rows for each qubit's −log(1 + g) and log(1 − v), and its ``excess``.

    Relaxation and asymmetric misreads follow the same twirl, so they do not quite average out: a
    passage that takes I to Z on the qubit gains the factor exp(excess) over independent errors.
    """

    rows: Observations
    excess: dict[int, float]


def fit_relaxation(
    design: Design, groups: Sequence[Record], qubits: Sequence[int]
) -> Relaxation | None:
    """Estimate the relaxation of some measured qubits, which keep their value in this setting."""
    setting, problem = groups[0].setting, too_few_twirls(groups)
    groups = [group for group in groups if group.depth >= 3]
    kept = [setting.measured.index(q) for q in qubits]
    if not (groups and kept and design.twirls_mcms(setting)):
        return None
    windows = np.array([group.counts.sum() * (group.depth - 2) for group in groups])
    moments, influence = np.zeros((5, len(kept))), np.zeros((5, len(kept), groups[0].clusters))
    for group, weight in zip(groups, windows / windows.sum(), strict=True):
        shares = weight * _moments(group, kept) / group.counts.sum()
        moments += shares.sum(axis=-1)
        influence += group.influence(shares)
    alive = moments[:2].min(axis=0) > _MIN_CORRELATION
    qubits = [setting.measured[j] for j in np.array(kept)[alive]]
    moments, influence = moments[:, alive], influence[:, alive]
    logs, excess = _solve(moments)
    slopes = [_solve(moments + 1e-20j * unit[:, None])[0].imag * 1e20 for unit in np.eye(5)]
    rows = Observations.independent(
        [{(side, setting.measured, q): 1} for side in ("post", "pre") for q in qubits],
        logs.ravel(),
        np.einsum("msq,mqk->sqk", np.array(slopes), influence).reshape(-1, groups[0].clusters),
        2 * [Source(relaxation_label(design, q), paulis.pattern([q]), problem) for q in qubits],
    )
    return Relaxation(rows, dict(zip(qubits, excess.tolist(), strict=True)))


def asymmetry_excess(g: Any, v: Any, e: Any, c: Any) -> Any:
    """Return the ``excess`` of :class:`Relaxation`, g·v + e·(g + v)/c."""
    return g * v + e * (g + v) / c


def relaxation_label(design: Design, qubit: int) -> str:
    """Name the row that measures a qubit's relaxation."""
    return f"the relaxation of qubit {design.qubits[qubit]}"


def _moments(group: Record, kept: list[int]) -> np.ndarray:
    """Return each circuit's totals of the five moments, averaged over windows of three rounds."""
    size, rounds = group.depth - 2, group.readings
    rounds = rounds if len(kept) == len(rounds) else rounds[kept]
    first, middle, last = (_words(rounds[..., k : k + size]) for k in range(3))
    twirl = _words(group.twirl[kept, :, 1:-1])[:, :, group.circuit]
    signed = twirl ^ first
    parts = (
        middle ^ last,
        first ^ last,
        signed,
        twirl ^ middle,
        twirl ^ last,
        signed ^ middle ^ last,
    )
    ones = np.array([np.bitwise_count(part).sum(axis=0, dtype=np.int32) for part in parts])
    means = group.shots - 2 * group.totals(ones) / size
    # <x_i R_(i-1)> is 0 on average. Subtracting it removes the noise of a finite set of twirls.
    return np.concatenate([means[:2], means[3:] - means[2]])


def _words(bits: np.ndarray) -> np.ndarray:
    """Pack the last axis into 64-bit words, which become the first axis."""
    packed = np.zeros((*bits.shape[:-1], -(-bits.shape[-1] // 64) * 8), dtype=np.uint8)
    packed[..., : -(-bits.shape[-1] // 8)] = np.packbits(bits, axis=-1)
    return np.moveaxis(packed.view(np.uint64), -1, 0)


def _solve(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return −log(1 + g) and log(1 − v), and the ``excess``.

    The first two moments give δ = m₂/m₁ and c = m₁/√m₂. Then 2cg = m₅/m₂ + m₄/δ − m₃, v = m₄/(cδ) −
    g and e = m₃ − cv, with the moments numbered as in the module's equations.
    """
    one_apart, two_apart, same, following, triple = moments
    delta, c = two_apart / one_apart, one_apart / np.sqrt(two_apart)
    g = (triple / two_apart + following / delta - same) / (2 * c)
    v = following / (c * delta) - g
    e = same - c * v
    return np.array([-np.log1p(g), np.log1p(-v)]), asymmetry_excess(g, v, e, c)

"""Inference from the flip histogram: the binomial test, the tail, and limits on a tail."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from ..markov.parameters import of_lone_qubit
from ..records import LoneRecord
from .counting import count_distribution, histogram_of
from .selection import Description

LIMIT_LIFETIME = 5.0
"""Upper limits hold for leakage that lasts at least this many rounds."""
_LEAST_EXPECTED = 10
_LEAST_TAIL_SHOTS = 10


class Tail(NamedTuple):
    """The term ``amplitude * decay**flips`` of a histogram, fitted from the count ``first`` on."""

    amplitude: float
    decay: float
    first: int
    #: How far a shot moves the two. Axes: its flip count, which of them.
    influence: np.ndarray


def binomial_p_value(record: LoneRecord) -> float:
    """Test the histogram against a binomial with each group's own rate; NaN if it is too narrow.

    Given a group's total, binomial flip counts are hypergeometric, so no rate has to be fitted.

    A shot with n of its group's N chances has k of its K flips with the probability
    C(K, k) C(N − K, n − k)/C(N, n). Pearson's χ² compares the sum of these with the histogram.
    """
    chances = record.counted.sum(axis=1)
    group_chances = np.rint(np.bincount(record.group, chances)).astype(int)
    group_flips = np.rint(np.bincount(record.group, record.flip_counts[0])).astype(int)
    # Shots of one group with equally many chances have the same distribution.
    keys, repeats = np.unique(record.group * record.depth + chances, return_counts=True)
    flips = np.arange(record.depth)
    expected = np.zeros(record.depth)
    for chunk in np.array_split(np.arange(len(keys)), 1 + len(keys) // 1000):
        groups, shot_chances = np.divmod(keys[chunk, None], record.depth)
        logs = stats.hypergeom.logpmf(
            flips, np.maximum(group_chances[groups], 1), group_flips[groups], shot_chances
        )
        expected += repeats[chunk] @ np.exp(logs)

    # Counts are merged into bins that each expect enough shots for χ² to hold.
    edges = [0]
    filled = 0.0
    remaining = float(len(record.counts))
    for count, shots in enumerate(expected):
        filled += shots
        remaining -= shots
        if min(filled, remaining) >= _LEAST_EXPECTED:
            edges.append(count + 1)
            filled = 0.0
    if len(edges) < 3:
        return float("nan")
    seen = np.add.reduceat(histogram_of(record), edges)
    expected = np.add.reduceat(expected, edges)
    freedom = len(edges) - 2  # The numbers of shots and of flips are both given.
    return float(stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), freedom))


def fit_tail(record: LoneRecord, body: np.ndarray) -> Tail | None:
    """Fit ``body + amplitude * decay**flips`` to the counts at which the tail dominates.

    Return ``None`` if no decaying tail stands clear of ``body``.

    The fit maximises the Poisson likelihood Σ (n log m − m), for the counts n and their means m.
    Its parameters are the logarithms of the tail's shots at the first count, and of the decay. One
    more shot moves them by I⁻¹ ∇m/m, with the information I = Σ ∇m ∇mᵀ/m.
    """
    beyond = _from_each_count(histogram_of(record))
    clear = np.flatnonzero(beyond > 10 * len(record.counts) * _from_each_count(body))
    if not clear.size or beyond[clear[0]] < _LEAST_TAIL_SHOTS:
        return None
    first = int(clear[0])
    seen = histogram_of(record)[first:]
    background = len(record.counts) * body[first:] + 1e-12
    if np.count_nonzero(seen) < 3:
        return None
    steps = np.arange(len(seen))
    design = np.vander(steps, 2, increasing=True)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        tail = np.exp(design @ logs)
        mean = background + tail
        return mean.sum() - seen @ np.log(mean), design.T @ (tail * (1 - seen / mean))

    # A geometric distribution with the mean k has the ratio k/(1 + k).
    slope = -np.log1p(seen.sum() / (seen @ steps))
    guess = [np.log(seen.sum() * -np.expm1(slope)), slope]
    logs = optimize.minimize(cost, guess, jac=True, bounds=[(-10, 30), (-5, 0)]).x
    if not -5 < logs[1] < 0:
        return None
    tail = np.exp(design @ logs)
    scores = design * (tail / (background + tail))[:, None]
    influence = np.zeros((record.depth, 2))
    influence[first:] = scores @ np.linalg.inv(scores.T @ (design * tail[:, None]))
    # The amplitude is a share of the shots at 0 flips, so its log lacks first × log(decay).
    to_origin = np.array([[1, 0], [-first, 1]])
    values = np.exp(logs @ to_origin) / [len(record.counts), 1]
    return Tail(values[0], values[1], first, influence @ to_origin * values)


def leakage_limits(
    record: LoneRecord, memoryless: Description, body: np.ndarray, significance: float
) -> tuple[float, float] | None:
    """Return upper limits on the leakage rate and the tail's amplitude, if the data set any.

    Every shot beyond a flip count is blamed on leakage that reads as a coin toss. The count is
    the one at which the ``memoryless`` chain, of histogram ``body``, expects the best limit.

    If n of N shots lie beyond it, and a leak puts a shot there with the efficiency ε, at most the
    share f = U(n)/(Nε) has leaked, with U Poisson's upper limit. The rate is −log(1 − f)/depth.
    A leak that stays with the probability s has a tail that decays by s/(2 − s) a flip, and the
    amplitude is that of such a tail with the share fε beyond the count.
    """
    stay = 1 - 1 / LIMIT_LIFETIME
    probe = 0.01  # the share of shots that are made to leak, to measure ε
    leaks = of_lone_qubit(leakage_per_mcm=probe / record.depth, leakage_stay=stay)
    leaky = np.zeros(record.depth)
    for stretch, share in zip(memoryless.stretches, memoryless.shares, strict=True):
        chain = stretch.model.with_leakage(0).chain_of_bits(stretch.fit.parameters | leaks)
        leaky += share * count_distribution(chain, stretch.record)
    efficiency = _from_each_count(leaky - (1 - probe) * body) / probe
    efficiency = np.maximum(efficiency, 1e-12)
    expected = stats.gamma.isf(significance, 1 + len(record.counts) * _from_each_count(body))
    cut = np.argmin(expected / efficiency)
    leaked = stats.gamma.isf(significance, 1 + histogram_of(record)[cut:].sum())
    leaked /= len(record.counts) * efficiency[cut]
    if leaked >= 1:
        return None
    decay = stay / (2 - stay)
    amplitude = leaked * efficiency[cut] * (1 - decay) / decay**cut
    return float(-np.log1p(-leaked) / record.depth), float(min(amplitude, 1))


def _from_each_count(histogram: np.ndarray) -> np.ndarray:
    """Return the sum over each flip count and all higher ones."""
    return np.cumsum(histogram[::-1])[::-1]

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

    A shot with n of its group's N chances has k of its K flips with the probability C(K, k) C(N −
    K, n − k)/C(N, n). Pearson's χ² compares the sum of these with the histogram.
    """
    group, chances = record.group, record.counted.sum(axis=1)
    totals = np.rint([np.bincount(group, x) for x in (chances, record.flip_counts[0])]).astype(int)
    keys, repeats = np.unique(group * record.depth + chances, return_counts=True)
    expected, flips = np.zeros(record.depth), np.arange(record.depth)
    for part in np.array_split(np.arange(len(keys)), 1 + len(keys) // 1000):
        groups, own = np.divmod(keys[part, None], record.depth)
        logs = stats.hypergeom.logpmf(
            flips, np.maximum(totals[0, groups], 1), totals[1, groups], own
        )
        expected += repeats[part] @ np.exp(logs)
    edges, filled, remaining = [0], 0.0, float(len(record.counts))
    for count, share in enumerate(expected):
        filled, remaining = filled + share, remaining - share
        if min(filled, remaining) >= _LEAST_EXPECTED:
            edges.append(count + 1)
            filled = 0.0
    if len(edges) < 3:
        return float("nan")
    seen, expected = np.add.reduceat(histogram_of(record), edges), np.add.reduceat(expected, edges)
    return float(stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), len(edges) - 2))


def fit_tail(record: LoneRecord, body: np.ndarray) -> Tail | None:
    """Fit ``body + amplitude * decay**flips`` to the counts at which the tail dominates.

    Return ``None`` if no decaying tail stands clear of ``body``.

    The fit maximises the Poisson likelihood Σ (n log m − m), for the counts n and their means m.
    """
    beyond = _from_each_count(histogram_of(record))
    clear = np.flatnonzero(beyond > 10 * len(record.counts) * _from_each_count(body))
    if not clear.size or beyond[clear[0]] < _LEAST_TAIL_SHOTS:
        return None
    first = int(clear[0])
    seen, background = histogram_of(record)[first:], len(record.counts) * body[first:] + 1e-12
    if np.count_nonzero(seen) < 3:
        return None
    design = np.vander(np.arange(len(seen)), 2, increasing=True)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        tail = np.exp(design @ logs)
        mean = background + tail
        return mean.sum() - seen @ np.log(mean), design.T @ (tail * (1 - seen / mean))

    slope = -np.log1p(seen.sum() / (seen @ design[:, 1]))
    guess = [np.log(seen.sum() * -np.expm1(slope)), slope]
    logs = optimize.minimize(cost, guess, jac=True, bounds=[(-10, 30), (-5, 0)]).x
    if not -5 < logs[1] < 0:
        return None
    tail = np.exp(design @ logs)
    scores = design * (tail / (background + tail))[:, None]
    influence = np.zeros((record.depth, 2))
    influence[first:] = scores @ np.linalg.inv(scores.T @ (design * tail[:, None]))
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
    """
    stay, probe = 1 - 1 / LIMIT_LIFETIME, 0.01
    leaks = of_lone_qubit(leakage_per_mcm=probe / record.depth, leakage_stay=stay)
    leaky = sum(
        share
        * count_distribution(
            s.model.with_leakage(0).chain_of_bits(s.fit.parameters | leaks), s.record
        )
        for s, share in zip(memoryless.stretches, memoryless.shares, strict=True)
    )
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
    return np.cumsum(histogram[::-1])[::-1]

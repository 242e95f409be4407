"""Tests for memory, on the flips that a fitted chain fails to forecast.

If the chain is right, nothing known before a block of rounds predicts its surprise: the flips seen
in it less the flips forecast. Each test tries one predictor. Shots are compared only within a
circuit, and trends only against the scatter between circuits, so twirls may differ freely.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .chain import Blocks
from .readouts import Readouts

_DRIFT_MODES = (2, 8, 32)


@dataclass(frozen=True)
class Finding:
    """The outcome of one test."""

    p_value: float = 1.0
    size: float = 0.0
    """A summed covariance, or for a drift the r.m.s. change in flips per round."""
    error: float = float("nan")

    @property
    def tested(self) -> bool:
        """Whether the data allowed the test."""
        return bool(np.isfinite(self.error))


def look_for_memory(data: Readouts, blocks: Blocks, forecast: np.ndarray) -> dict[str, Finding]:
    """Run the tests ``burst``, ``long_range``, ``time_drift`` and ``round_drift``."""
    flips = blocks.flips()
    surprise = flips - forecast
    earlier = np.cumsum(flips, axis=0, dtype=np.float32) - flips
    # A shot is compared with those of its group that last read the same value.
    strata = 2 * data.group.astype(np.int32) + (blocks.symbols[:-1] & 1)
    slots = blocks.lengths - 1
    return {
        "burst": _correlation(flips[:-1], surprise[1:], strata),
        "long_range": _correlation(earlier[1:-1], surprise[2:], strata[1:]),
        "time_drift": _time_drift(data, surprise.sum(axis=0, dtype=float) / slots.sum()),
        "round_drift": _round_drift(data, surprise, blocks.lengths),
    }


def _correlation(past: np.ndarray, surprise: np.ndarray, strata: np.ndarray) -> Finding:
    """Test the covariance of ``past`` and ``surprise`` within strata, summed over the blocks."""
    total, shuffled = 0.0, 0.0
    by_shot = np.zeros(strata.shape[1])
    for x, y, labels in zip(past, surprise, strata, strict=True):
        labels = labels.astype(np.intp)
        sizes = np.maximum(np.bincount(labels), 1)
        x, y = (v - (np.bincount(labels, v) / sizes)[labels] for v in (x, y))
        freedom = np.maximum(sizes - 1, 1)
        total += x @ y
        by_shot += x * y * np.sqrt(sizes / freedom)[labels]
        shuffled += np.bincount(labels, x * x) @ (np.bincount(labels, y * y) / freedom)
    # Coincidences are rare and skewed. The observed variance keeps the upper tail conservative,
    # and the variance under shuffling the lower one.
    error = max(float(by_shot @ by_shot), shuffled) ** 0.5
    if error < 1e-6:
        return Finding()
    return Finding(2 * stats.norm.sf(abs(total) / error), total, error)


def _time_drift(data: Readouts, rates: np.ndarray) -> Finding:
    """Test whether slow cosines explain more of the groups' rates than their scatter would."""
    sizes, groups = data.group_sizes, len(data.group_sizes)
    if groups < 4:
        return Finding()
    means = data.group_sums(rates) / sizes
    shot_noise = np.var(rates - means[data.group]) / sizes
    if not shot_noise.all():
        return Finding()
    weights = (shot_noise + max(means.var() - shot_noise.mean(), 0)) ** -0.5
    most = max(min(groups // 3, data.flip_counts.sum() // 20), 1)
    orders = sorted({min(order, most) for order in _DRIFT_MODES})
    cosines = np.cos(np.pi * np.outer(np.arange(groups) + 0.5, np.arange(orders[-1] + 1)) / groups)
    basis = np.linalg.qr(cosines * weights[:, None])[0]
    power = (basis.T @ (means * weights)) ** 2
    findings = []
    for order in orders:
        freedom = groups - order - 1
        scatter = max((np.sum((means * weights) ** 2) - power[: order + 1].sum()) / freedom, 1e-12)
        slow = power[1 : order + 1].sum()
        p_value = min(len(orders) * stats.f.sf(slow / order / scatter, order, freedom), 1)
        size, error = np.sqrt(np.array([max(slow - order * scatter, 0), scatter]) / sum(weights**2))
        findings.append(Finding(p_value, size, error))
    return min(findings, key=lambda finding: finding.p_value)


def _round_drift(data: Readouts, surprise: np.ndarray, lengths: np.ndarray) -> Finding:
    """Test for a linear or quadratic trend of the surprise along the rounds."""
    slots = lengths - 1
    orders = min(int(np.count_nonzero(slots)) - 1, 2)
    powers = np.vander(np.cumsum(lengths) - lengths / 2, orders + 1, increasing=True)
    triangle = np.linalg.qr(powers * np.sqrt(slots / slots.sum())[:, None])[1]
    shapes = (powers @ np.linalg.inv(triangle))[:, 1:].astype(np.float32)
    terms = (surprise.T @ shapes).astype(float) / (slots.sum() * data.shots)
    sizes, errors = terms.sum(axis=0), np.sqrt(np.diag(data.covariance(terms)))
    if not errors.all():
        return Finding()
    freedom = (len(data.group_sizes) - 1) or data.shots - 1
    p_value = min(2 * orders * stats.t.sf(np.abs(sizes / errors).max(), freedom), 1)
    size = np.sqrt(max(sizes @ sizes - errors @ errors, 0))
    return Finding(p_value, size, errors[np.abs(sizes).argmax()])

"""Change of the rates over time: the test for it, and the shots at which they step.

The *signals* are what each outcome says about a fitted chain's rates: its residual (flips seen less
flips predicted), and its scores for scaling each kind of rate. Steady rates give them a constant
mean. Steps are sought in their means over *ticks*, which are circuits or batches of shots, against
the scatter between ticks, and are then located to the shot.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ..markov.drift import Clock, Timeline, fit_steps
from ..markov.fitting import Fit
from ..markov.memory import Finding
from ..records import SingleQubitRecord
from .readouts import LEAST_SHOTS

#: The index of the residual among the signals; the scores follow it.
RESIDUAL = 0
_KINDS_OF_RATE = (
    ("excitation_before", "excitation_after"),
    ("relaxation_before", "relaxation_after"),
    ("misread_0", "misread_1"),
    ("leakage_from_0", "leakage_from_1"),
)
#: The part of the test's significance that goes to the scores. They see, for instance, a step in
#: the lifetime of a state that is rarely entered, which leaves the number of flips as it is.
_SCORES_SHARE = 0.1
#: The most ticks when time goes by the circuits, and when it goes by the shots of a job.
_MOST_TICKS = 512
_SHOT_TICKS = 128
#: A step must beat a line by this χ², as it has one more parameter; so must a cubic to beat a step.
_MARGIN = 4.0


class _StepTest(NamedTuple):
    """The test of one step, whose index among the cuts is ``number``."""

    p_value: float
    gradual: bool
    number: int


def signals_of(fit: Fit, residual: np.ndarray) -> np.ndarray:
    """Return the residual, and Σ p ∂log P/∂p over each kind of rate. Axes: signal, outcome."""
    kinds = [
        [value if parameter.name in names else 0.0 for parameter, value in fit.parameters.items()]
        for names in _KINDS_OF_RATE
    ]
    return np.vstack([residual, np.array([row for row in kinds if any(row)]) @ fit.scores[0]])


def time_drift(timeline: Timeline, signals: np.ndarray) -> Finding:
    """Test the signals for slow change by each clock. The size is that of the residual's change.

    Each p-value is divided by its share of the significance (Bonferroni's rule), and the clocks'
    sizes add in quadrature.
    """
    findings = []
    for signal in signals:
        by_clock = timeline.drift(timeline.by_slot([signal]))
        tested = [finding for finding in by_clock.values() if finding.tested]
        if not tested:
            findings.append(Finding())
            continue
        size, error = np.linalg.norm([[finding.size, finding.error] for finding in tested], axis=0)
        p_value = len(tested) * min(finding.p_value for finding in tested)
        findings.append(Finding(p_value, size, error))
    residual, *scores = findings
    scores_p_value = len(scores) * min(finding.p_value for finding in scores)
    p_value = min(residual.p_value / (1 - _SCORES_SHARE), scores_p_value / _SCORES_SHARE, 1)
    return replace(residual, p_value=p_value)


def execution_order(
    record: SingleQubitRecord, signals: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcomes in the order of time, and where each tick begins and the last one ends.

    IBM runs shot 0 of every circuit of a job, then shot 1. That order is taken if the signals drift
    by it within the jobs, and more clearly than by the circuits.
    """
    count = len(record.counts)
    if record.order is not None:
        timeline = Timeline([record])
        job = np.unique(record.job, return_inverse=True)[1][record.circuit]  # of each outcome
        least = dict.fromkeys(Clock, 1.0)  # p-value, by clock
        for signal in signals:
            within = signal - (np.bincount(job, signal) / np.bincount(job))[job]
            for clock, finding in timeline.drift(timeline.by_slot([within])).items():
                least[clock] = min(least[clock], finding.p_value)
        if least[Clock.SHOT] <= min(least[Clock.CIRCUIT], level):
            shot = np.arange(count) - record.starts[record.circuit]
            ticks = int(np.clip(count // LEAST_SHOTS, 1, _SHOT_TICKS))
            return np.lexsort((record.group, shot, job)), np.arange(ticks + 1) * count // ticks
    order = np.argsort(record.group, kind="stable")
    starts = np.flatnonzero(np.diff(record.group[order], prepend=-1))
    return order, np.append(starts[:: -(-len(starts) // _MOST_TICKS)], count)


def find_steps(signals: np.ndarray, edges: np.ndarray, significance: float) -> list[int]:
    """Return the positions at which signals in time order step, given the ticks' ``edges``.

    Constant pieces are fitted, and then the least clear step is dropped until all are significant.
    A step that a smooth curve describes better is gradual drift, and is dropped too.
    """
    signals = signals[signals.std(axis=1) > 0]
    weights = np.diff(edges).astype(float)
    means = np.add.reduceat(signals, edges[:-1], axis=1) / weights
    cuts = sorted({0, len(weights)}.union(*(_candidates(row, weights) for row in means)))
    level = significance / means.size
    while len(cuts) > 2:
        tests = []
        for k in range(1, len(cuts) - 1):
            first, end = cuts[k - 1], cuts[k + 1]
            p_value, cut, gradual = _best_step(means[:, first:end], weights[first:end])
            cuts[k] = first + cut
            tests.append(_StepTest(p_value, gradual, k))
        unclear = [test for test in tests if test.p_value > level]
        doubtful = unclear or [test for test in tests if test.gradual]
        if not doubtful:
            break
        weakest = max(doubtful, key=lambda test: (test.p_value, test.number))
        del cuts[weakest.number]
    positions = [0]
    for first, cut, end in zip(cuts, cuts[1:], cuts[2:], strict=False):
        position = _locate_step(signals, *edges[[first, cut - 1, cut, cut + 1, end]])
        if min(position - positions[-1], edges[-1] - position) >= LEAST_SHOTS:
            positions.append(position)
    return positions[1:]


def _candidates(means: np.ndarray, weights: np.ndarray) -> list[int]:
    """List possible steps: those of ``fit_steps``, and recursively those within each piece."""
    if len(means) < 4 or not np.ptp(means):
        return []
    cuts = (np.flatnonzero(np.diff(fit_steps(means, weights))) + 1).tolist()
    if not cuts:
        return []
    inner_cuts = []
    for first, end in pairwise([0, *cuts, len(means)]):
        inner_cuts += [first + cut for cut in _candidates(means[first:end], weights[first:end])]
    return cuts + inner_cuts


def _best_step(means: np.ndarray, weights: np.ndarray) -> tuple[float, int, bool]:
    """Return the clearest single step's p-value, its tick, and whether the change is gradual.

    The p-value is that of Student's t. A side that scatters more than the two together keeps its
    own variance, so that a burst in one tick does not pass for a short stretch.

    A cut with the weights W₁ and W₂ and the means m₁ and m₂ on its sides explains
    (m₁ − m₂)² W₁W₂/(W₁ + W₂) of the χ². About the overall mean, with S the weighted sum up to the
    cut, that is S² (W₁ + W₂)/(W₁W₂). The axes of ``means`` are signal and tick.
    """
    ticks = len(weights)
    total = weights.sum()
    centred = means - (means @ weights / total)[:, None]
    left = np.cumsum(weights)[:-1]
    gains = np.cumsum(centred * weights, axis=1)[:, :-1] ** 2 * total / (left * (total - left))
    explained = gains / np.maximum(centred**2 @ weights, 1e-300)[:, None]
    signal, last_before = np.unravel_index(explained.argmax(), explained.shape)
    y = centred[signal]
    cut = int(last_before) + 1
    if min(cut, ticks - cut) < 2:
        return 1.0, cut, False
    sides = (slice(cut), slice(cut, None))
    levels, squares = [], []
    for side in sides:
        level = np.average(y[side], weights=weights[side])
        levels.append(level)
        squares.append(weights[side] @ (y[side] - level) ** 2)
    pooled = max(sum(squares) / (ticks - 2), 1e-300)
    variance = 0.0  # of the difference of the two levels
    for side, side_squares in zip(sides, squares, strict=True):
        scatter = max(side_squares / (len(weights[side]) - 1), pooled)
        variance += scatter / weights[side].sum()
    p_value = 2 * special.stdtr(ticks - 2, -abs(levels[1] - levels[0]) / np.sqrt(variance))

    def left_by_polynomial(degree: int) -> float:
        time = np.linspace(-1, 1, ticks)
        curve = np.polyval(np.polyfit(time, y, degree, w=np.sqrt(weights)), time)
        return weights @ (y - curve) ** 2

    gradual = left_by_polynomial(1) < sum(squares) + _MARGIN * pooled
    gradual |= ticks >= 12 and left_by_polynomial(3) < sum(squares) - _MARGIN * pooled
    return float(p_value), cut, bool(gradual)


def _locate_step(signals: np.ndarray, first: int, low: int, cut: int, high: int, end: int) -> int:
    """Locate a step near ``cut`` to the shot, between ``low`` and ``high``.

    The stretches on its sides begin at ``first`` and stop at ``end``, and have the means m₁ and m₂.
    The running sum of Fisher's discriminant, (m₁ − m₂)ᵀ C⁻¹ (s − (m₁ + m₂)/2), peaks at the step.
    """
    before = signals[:, first:cut].mean(axis=1)
    after = signals[:, cut:end].mean(axis=1)
    spread = np.atleast_2d(np.cov(signals[:, first:end]))
    direction = np.linalg.pinv(spread, 1e-10) @ (before - after)
    running = np.cumsum(direction @ (signals[:, low:high] - (before + after)[:, None] / 2))
    return int(low + np.append(0, running).argmax())

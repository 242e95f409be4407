"""Drift over a run: the test for it, and the stretches of time within which there is none.

Some backends run all shots of a circuit before the next circuit. IBM's service runs shot 0 of every
circuit of a job, then shot 1, and so on. Data do not say which, so both clocks are tried.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..records import Record
from .memory import Finding

UNORDERED = "the order of the shots is unknown, so drift within a job could not be tested"
#: The numbers of slow cosines that the test tries, and that for long runs.
_MODES, _MOST_MODES = (2, 8, 32), 128
#: A clock has at most about this many ticks.
_MAX_TICKS = 512
#: A circuit's shots fill at most this many slots.
MAX_SLOTS = 128
_MAX_STRETCHES = 6
#: The median square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


class _Series(NamedTuple):
    """A signal by one clock: each slot's tick, and each tick's mean and inverse variances."""

    tick: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    #: The same for shot noise alone, without the variation between twirls.
    shot_weights: np.ndarray


class Timeline:
    """The shots of some records, in *slots*: a few successive shots of one circuit.

    If the order within the circuits is not known, each outcome is a slot.
    """

    def __init__(self, records: Sequence[Record], most_slots: int = MAX_SLOTS):
        self._records = records
        self.ordered = all(record.order is not None for record in records)
        jobs, job = np.unique(np.concatenate([r.job for r in records]), return_inverse=True)
        per_job = int(np.clip(_MAX_TICKS // len(jobs), 4, most_slots))
        self._slots, circuits, times, phases, self._firsts = [], [], [], [], [0]
        for record in records:
            slots, phase = _slots(record, per_job if self.ordered else 0)
            first_outcomes = slots.indices[slots.indptr[:-1]]
            own_times, circuit = np.unique(record.time, return_inverse=True)
            self._slots.append(slots)
            circuits.append(self._firsts[-1] + circuit[record.circuit[first_outcomes]])
            times.append(own_times)
            phases.append(phase)
            self._firsts.append(self._firsts[-1] + len(own_times))
        #: For each slot: its shots, and its circuit among those of all the records.
        self._weight = np.concatenate([s @ np.ones(s.shape[1]) for s in self._slots])
        self._circuit = np.concatenate(circuits)
        self._record_of_circuit = np.repeat(np.arange(len(records)), np.diff(self._firsts))
        self._record = self._record_of_circuit[self._circuit]
        self._shots = np.bincount(self._circuit, self._weight)
        self._rank = np.unique(np.concatenate(times), return_inverse=True)[1]
        ticks = min(self._rank.max() + 1, _MAX_TICKS)
        self._ticks = {"circuit": (self._rank * ticks // (self._rank.max() + 1))[self._circuit]}
        if self.ordered:
            self._ticks["shot"] = job[self._circuit] * per_job + np.concatenate(phases)

    def by_slot(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Average a value of each outcome of each record over each slot."""
        pairs = zip(self._slots, values, strict=True)
        return np.concatenate([slots @ own for slots, own in pairs]) / self._weight

    def by_outcome(self, values: np.ndarray) -> list[np.ndarray]:
        """Add up a value of each slot over each outcome's shots, for each record."""
        parts = np.split(values, np.cumsum([slots.shape[0] for slots in self._slots[:-1]]))
        return [part.astype(float) @ slots for part, slots in zip(parts, self._slots, strict=True)]

    def records(self, chosen: np.ndarray) -> list[Record]:
        """Return the records of some of the slots."""
        return list(map(Record.recounted, self._records, self.by_outcome(chosen)))

    def circuits(self, chosen: np.ndarray) -> np.ndarray:
        """Return how many circuits of each record hold any of some slots."""
        return np.add.reduceat(np.bincount(self._circuit, chosen) > 0, self._firsts[:-1], dtype=int)

    def share(self, chosen: np.ndarray) -> tuple[float, float]:
        """Return the share of the time that some slots take, and its error.

        A stretch begins and ends somewhere between two circuits, which gives the error.
        """
        own = np.bincount(self._circuit, self._weight * chosen)
        changes = np.diff((own / self._shots)[np.argsort(self._rank)])
        return own.sum() / self._shots.sum(), np.linalg.norm(changes) / 2 / len(own)

    def _centred(self, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.bincount(labels, self._weight), 1e-300)
        return values - (np.bincount(labels, self._weight * values) / sizes)[labels]

    def _series(self, residual: np.ndarray, clock: str) -> _Series:
        """Average the slots of each tick, each by the inverse of its variance.

        That is σ²/n + τ² for a circuit of n shots, with σ² the variance of a shot and τ² that
        between twirls.
        """
        # The variance of one shot. A slot's mean is one draw, unless it is of equal shots.
        sizes = np.bincount(self._record, None if self.ordered else self._weight)
        squares = np.bincount(self._record, self._weight * residual**2)
        variance = (squares / sizes)[self._record_of_circuit]
        between = np.zeros(len(self._shots))
        if clock == "circuit":
            # The median step between successive twirls measures their scatter despite any drift.
            means = np.bincount(self._circuit, self._weight * residual) / self._shots
            for own in map(slice, self._firsts, self._firsts[1:]):
                if own.stop - own.start > 1:
                    scatter = np.median(np.diff(means[own]) ** 2) / (2 * _MEDIAN_SQUARE)
                    between[own] = max(scatter - np.mean(variance[own] / self._shots[own]), 0)
        informative = variance > 1e-20
        total = np.maximum(variance + between * self._shots, 1e-20)
        weight, tick = self._weight * (informative / total)[self._circuit], self._ticks[clock]
        weights = np.bincount(tick, weight)
        shot_noise = np.bincount(tick, weight * (variance / total)[self._circuit])
        divisor = np.maximum(weights, 1e-300)
        shot_weights = weights * (weights / np.maximum(shot_noise, 1e-300))
        return _Series(tick, np.bincount(tick, weight * residual) / divisor, weights, shot_weights)

    def drift(self, values: np.ndarray, stretch: np.ndarray | int = 0) -> dict[str, Finding]:
        """Test, by each clock, whether a value of the slots drifts within its ``stretch``."""
        residual = self._centred(values, self._record * _MAX_STRETCHES + stretch)
        found = {"circuit": _slow_variation(self._series(residual, "circuit"))}
        if self.ordered:  # the twirls of a job must not pose as a step between jobs
            within = self._centred(residual, self._circuit)
            found["shot"] = _slow_variation(self._series(within, "shot"))
        return found

    def stretches(
        self,
        signals: Sequence[np.ndarray],
        level: float,
        enough: Callable[[np.ndarray], object] = np.any,
    ) -> np.ndarray | None:
        """Label the slots so that no signal drifts among those of one label, as far as possible.

        While some signal drifts at the significance ``level``, it is fitted with steps, and one
        label is split into the times above and below its mean. Each part must be ``enough``.
        Returns ``None`` if nothing drifts.
        """
        labels = np.zeros(len(self._weight), dtype=int)
        for new in range(1, _MAX_STRETCHES):
            drifting = sorted(
                (finding.p_value, k, clock)
                for k, signal in enumerate(signals)
                for clock, finding in self.drift(signal, labels).items()
                if finding.p_value < level
            )
            if not drifting:
                return labels if new > 1 else None
            parts = (p for _, k, clock in drifting for p in self._splits(signals[k], clock, labels))
            high = next((high for high, low in parts if enough(high) and enough(low)), None)
            if high is None:
                break
            labels[high] = new
        return labels

    def _splits(
        self, signal: np.ndarray, clock: str, labels: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """List the high and low slots of each label that follows the steps, the clearest first."""
        residual = self._centred(signal, self._record * _MAX_STRETCHES + labels)
        series = self._series(residual, clock)
        levels = self._centred(fit_steps(series.means, series.weights)[series.tick], labels)
        spreads = np.bincount(labels, self._weight * levels**2)
        clear = [k for k in np.argsort(-spreads) if spreads[k] > spreads.max() / 4]
        return [((labels == k) & (levels > 0), (labels == k) & (levels <= 0)) for k in clear]


def _slots(record: Record, parts: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Cut each circuit's shots into up to so many parts, or with 0 parts into its outcomes.

    Returns the shots of each outcome in each slot, and which of the parts each slot is.
    """
    if not parts or record.order is None:
        return sparse.diags_array(record.counts).tocsr(), np.zeros(len(record.counts), int)
    repeats = np.bincount(record.order)
    sizes = np.add.reduceat(repeats, record.starts)
    cuts = -(-np.outer(sizes, np.arange(parts + 1)) // parts) + (np.cumsum(sizes) - sizes)[:, None]
    filled = np.diff(cuts) > 0
    edges = np.append(cuts[:, :-1][filled], len(record.order))
    weights = (record.counts / repeats)[record.order]
    return sparse.csr_array((weights, record.order, edges)), np.nonzero(filled)[1]


def _slow_variation(series: _Series) -> Finding:
    """Test whether slow cosines explain more of a series than its scatter would (an F test).

    The size is the r.m.s. of all the variation beyond shot noise, so it bounds that of the drift.

    With n ticks, K cosines cos(πk(t + ½)/n) and the χ² that they explain, F = (χ²_slow/K) /
    (χ²_rest/(n − K − 1)).
    """
    means, weights, shot_weights = (array[series.weights > 0] for array in series[1:])
    ticks, scaled = len(means), means * np.sqrt(weights)
    if ticks < 4 or not scaled.any():
        return Finding()
    # A few rare events are no basis for many cosines.
    events = (scaled @ scaled) ** 2 / (scaled**4).sum()
    most = max(min(ticks // 3, int(events / 2)), 1)
    orders = sorted({min(order, most) for order in _MODES})
    orders += [_MOST_MODES] * (most >= _MOST_MODES)
    cosines = np.cos(np.pi * np.outer(np.arange(ticks) + 0.5, np.arange(orders[-1] + 1)) / ticks)
    power = (np.linalg.qr(cosines * np.sqrt(weights)[:, None])[0].T @ scaled) ** 2
    order = np.array(orders)
    slow, freedom = np.cumsum(power[1:])[order - 1], ticks - order - 1
    scatter = np.maximum((scaled @ scaled - power[0] - slow) / freedom, 1e-12)
    p_value = min(len(orders) * special.fdtrc(order, freedom, slow / order / scatter).min(), 1)
    excess = max(
        scaled @ scaled - power[0] - (weights / shot_weights).sum(), slow[0] - orders[0], 0
    )
    size, error = np.sqrt(np.array([excess, scatter[-1]]) / weights.sum())
    # Shot noise also leaves size² uncertain by error²·√(2·ticks), which matters while it is small.
    return Finding(p_value, size, error * np.sqrt(1 + ticks / 2 / max(excess, ticks**0.5)))


def fit_steps(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a series with constant pieces, by optimal partitioning.

    Each piece costs 2 ln n in χ², in units of the scatter between successive ticks.

    So best(end) = min over start of best(start) + penalty − (Σ w y)²/Σ w, summed from start to end.
    """
    seen = weights > 0
    jumps = np.diff(means[seen]) ** 2 / (1 / weights[seen][1:] + 1 / weights[seen][:-1])
    penalty = 2 * np.log(len(means)) * jumps.mean()
    weight_to, sum_to = (np.append(0, np.cumsum(a)) for a in (weights, weights * means))
    best, start = np.zeros(len(means) + 1), np.zeros(len(means) + 1, dtype=int)
    for end in range(1, len(best)):
        weight = np.maximum(weight_to[end] - weight_to[:end], 1e-300)
        costs = best[:end] + penalty - (sum_to[end] - sum_to[:end]) ** 2 / weight
        start[end], best[end] = costs.argmin(), costs.min()
    levels, end = np.zeros(len(means)), len(means)
    while end:
        first = start[end]
        weight = max(weight_to[end] - weight_to[first], 1e-300)
        levels[first:end], end = (sum_to[end] - sum_to[first]) / weight, first
    return levels

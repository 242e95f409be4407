"""The test for drift over a run, and the *stretches* of time within which the noise is steady.

Some backends run all shots of a circuit before the next circuit. IBM's service runs shot 0 of every
circuit of a chunk, then shot 1, and so on. Data do not say which, so both clocks are tried.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ..records import Record
from .memory import Finding

UNORDERED = "the order of the shots is unknown, so drift within a job could not be tested"
#: The numbers of slow cosines that the test tries, and a further one for long runs.
_MODES = (2, 8, 32)
_MOST_MODES = 128
#: A clock divides the run into at most about this many time bins, its *ticks*.
_MAX_TICKS = 512
#: A circuit's shots fill at most this many slots.
MAX_SLOTS = 128
_MAX_STRETCHES = 6
#: The median square of a standard normal variable.
_MEDIAN_SQUARE = 0.455


class Clock(IntEnum):
    """An order in which a backend may have run the shots."""

    #: Circuit by circuit.
    CIRCUIT = 0
    #: Chunk by chunk, and within a chunk shot by shot.
    SHOT = 1


class _Series(NamedTuple):
    """A signal binned by one clock: each slot's tick, and each tick's mean and inverse variance."""

    tick: np.ndarray
    means: np.ndarray
    weights: np.ndarray
    #: The inverse variance from shot noise alone, without the variation between twirls.
    shot_weights: np.ndarray


class Timeline:
    """The shots of some records in time *slots*, each a few successive shots of one circuit.

    If the order of the shots is not known (``ordered`` is false), each outcome is a slot. ``timed``
    says whether the chunks' durations are known.
    """

    def __init__(self, records: Sequence[Record], most_slots: int = MAX_SLOTS):
        self._records = records
        self.ordered = all(record.order is not None for record in records)
        time_shares = [record.time_share for record in records if record.time_share is not None]
        self.timed = len(time_shares) == len(records)
        # A record of blocks lists each part of a circuit as a circuit. Only the first counts here.
        offsets = np.cumsum([0, *(record.num_circuits for record in records[:-1])])
        firsts = [np.unique(record.time, return_index=True)[1] for record in records]
        first_rows = np.concatenate(list(map(np.add, offsets, firsts)))
        jobs, job_of_circuit = np.unique(
            np.concatenate([record.job for record in records])[first_rows], return_inverse=True
        )
        ticks_per_job = int(np.clip(_MAX_TICKS // len(jobs), 4, most_slots))
        #: For each record, the shots of each outcome in each slot. Axes: slot, outcome.
        self._slots = []
        #: Where each record's circuits begin among those of all the records, and the last ones end.
        self._firsts = [0]
        circuits, times, phases = [], [], []
        for record in records:
            slots, phase = _slots(record, ticks_per_job if self.ordered else 0)
            first_outcomes = slots.indices[slots.indptr[:-1]]
            circuit_times, circuit = np.unique(record.time, return_inverse=True)
            self._slots.append(slots)
            circuits.append(self._firsts[-1] + circuit[record.circuit[first_outcomes]])
            times.append(circuit_times)
            phases.append(phase)
            self._firsts.append(self._firsts[-1] + len(circuit_times))
        self._record_of_circuit = np.repeat(np.arange(len(records)), np.diff(self._firsts))
        #: For each slot: its shots, its circuit among those of all the records, and its record.
        self._weight = np.concatenate([slots @ np.ones(slots.shape[1]) for slots in self._slots])
        self._circuit = np.concatenate(circuits)
        self._record = self._record_of_circuit[self._circuit]
        #: For each circuit: its shots, and its rank in the order of execution.
        self._shots = np.bincount(self._circuit, self._weight)
        self._rank = np.unique(np.concatenate(times), return_inverse=True)[1]
        #: The share of the run's time that each circuit stands for. A chunk's time is shared out
        #: among these records' shots in it, however many other circuits it held.
        self._duration = self._shots / self._shots.sum()
        if self.timed:
            shots_of_chunk = np.bincount(job_of_circuit, self._shots)[job_of_circuit]
            self._duration = np.concatenate(time_shares)[first_rows] * self._shots / shots_of_chunk
        num_ranks = self._rank.max() + 1
        tick_of_circuit = self._rank * min(num_ranks, _MAX_TICKS) // num_ranks
        #: Each slot's tick, by each clock.
        self._ticks = {Clock.CIRCUIT: tick_of_circuit[self._circuit]}
        if self.ordered:
            first_ticks = job_of_circuit[self._circuit] * ticks_per_job
            self._ticks[Clock.SHOT] = first_ticks + np.concatenate(phases)

    def by_slot(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """Average a value of each outcome of each record over each slot."""
        pairs = zip(self._slots, values, strict=True)
        return np.concatenate([slots @ of_outcomes for slots, of_outcomes in pairs]) / self._weight

    def by_outcome(self, values: np.ndarray) -> list[np.ndarray]:
        """Add up a value of each slot over each outcome's shots, for each record."""
        by_record = np.split(values, np.cumsum([slots.shape[0] for slots in self._slots[:-1]]))
        pairs = zip(by_record, self._slots, strict=True)
        return [of_slots.astype(float) @ slots for of_slots, slots in pairs]

    def records(self, chosen: np.ndarray) -> list[Record]:
        """Return the records of some of the slots."""
        return list(map(Record.recounted, self._records, self.by_outcome(chosen)))

    def circuits(self, chosen: np.ndarray) -> np.ndarray:
        """Return how many circuits of each record hold any of some slots."""
        return np.add.reduceat(np.bincount(self._circuit, chosen) > 0, self._firsts[:-1], dtype=int)

    def share(self, chosen: np.ndarray) -> tuple[float, float]:
        """Return the share s of the run's time that some slots take, and its error.

        A stretch begins and ends somewhere between two circuits, so each edge adds an error of half
        a circuit in quadrature. One stretch in the middle of 100 circuits has √2/2/100 = 0.007.
        Chunks without any of these circuits, which took the share u of the time, may have been in
        any stretch. That adds u√(s(1 − s)).
        """
        of_circuit = np.bincount(self._circuit, self._weight * chosen) / self._shots
        changes = np.diff(of_circuit[np.argsort(self._rank)])
        covered = self._duration.sum()
        share = of_circuit @ self._duration / covered
        of_edges = np.linalg.norm(changes) / 2 / len(of_circuit)
        return share, math.hypot(of_edges, (1 - covered) * abs(share * (1 - share)) ** 0.5)

    def _centred(self, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Subtract from each slot's value the mean over the shots that have its label."""
        sizes = np.maximum(np.bincount(labels, self._weight), 1e-300)
        return values - (np.bincount(labels, self._weight * values) / sizes)[labels]

    def _series(self, residual: np.ndarray, clock: Clock) -> _Series:
        """Average the slots of each tick, each by the inverse of its variance.

        That is σ²/n + τ² for a circuit of n shots, with σ² the variance of a shot and τ² that
        between twirls. So each shot has the weight w = 1/(σ² + nτ²), and a tick's mean has the
        variance 1/Σw, of which Σw²σ²/(Σw)² is shot noise.
        """
        # The variance of one shot. A slot's mean is one sample, but an outcome is one per shot.
        draws = np.bincount(self._record, None if self.ordered else self._weight)
        squares = np.bincount(self._record, self._weight * residual**2)
        variance = (squares / draws)[self._record_of_circuit]
        between = np.zeros(len(self._shots))
        if clock == Clock.CIRCUIT:
            # The median step between successive twirls measures their scatter despite any drift.
            means = np.bincount(self._circuit, self._weight * residual) / self._shots
            for first, end in pairwise(self._firsts):
                if end - first > 1:
                    scatter = np.median(np.diff(means[first:end]) ** 2) / (2 * _MEDIAN_SQUARE)
                    from_shots = np.mean(variance[first:end] / self._shots[first:end])
                    between[first:end] = max(scatter - from_shots, 0)
        informative = variance > 1e-20
        total = np.maximum(variance + between * self._shots, 1e-20)
        slot_weights = self._weight * (informative / total)[self._circuit]
        tick = self._ticks[clock]
        weights = np.bincount(tick, slot_weights)
        tick_means = np.bincount(tick, slot_weights * residual) / np.maximum(weights, 1e-300)
        shot_noise = np.bincount(tick, slot_weights * (variance / total)[self._circuit])
        shot_weights = weights * (weights / np.maximum(shot_noise, 1e-300))
        return _Series(tick, tick_means, weights, shot_weights)

    def drift(self, values: np.ndarray, stretch: np.ndarray | int = 0) -> dict[Clock, Finding]:
        """Test, by each clock, whether a value of the slots drifts within its ``stretch``."""
        residual = self._centred(values, self._record * _MAX_STRETCHES + stretch)
        by_clock = {Clock.CIRCUIT: _slow_variation(self._series(residual, Clock.CIRCUIT))}
        if self.ordered:  # the twirls of a job must not pose as a step between jobs
            within = self._centred(residual, self._circuit)
            by_clock[Clock.SHOT] = _slow_variation(self._series(within, Clock.SHOT))
        return by_clock

    def stretches(
        self,
        signals: Sequence[np.ndarray],
        level: float,
        enough: Callable[[np.ndarray], object] = np.any,
    ) -> np.ndarray | None:
        """Label each slot with its stretch, or return ``None`` if no signal drifts.

        While some signal drifts within the stretches at the significance ``level``, it is fitted
        with steps, and one stretch is split into the times above and below its mean. A split is
        made only if ``enough`` accepts the slots of both halves. A stretch need not be contiguous.
        """
        labels = np.zeros(len(self._weight), dtype=int)
        for new in range(1, _MAX_STRETCHES):
            drifting = []
            for index, signal in enumerate(signals):
                for clock, finding in self.drift(signal, labels).items():
                    if finding.p_value < level:
                        drifting.append((finding.p_value, index, clock))
            if not drifting:
                return labels if new > 1 else None
            drifting.sort()
            splits = (
                split
                for _, index, clock in drifting
                for split in self._splits(signals[index], clock, labels)
            )
            high = next((high for high, low in splits if enough(high) and enough(low)), None)
            if high is None:
                break
            labels[high] = new
        return labels

    def _splits(
        self, signal: np.ndarray, clock: Clock, labels: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """List the ways to split a stretch into its high and low slots, the clearest first."""
        residual = self._centred(signal, self._record * _MAX_STRETCHES + labels)
        # Steps between chunks show by the circuit clock, but the shot clock may locate them better.
        by_clock = (self._series(residual, c) for c in (self._ticks if self.timed else [clock]))
        fitted = [self._centred(fit_steps(s.means, s.weights)[s.tick], labels) for s in by_clock]
        levels = max(fitted, key=lambda steps: self._weight @ steps**2)
        spreads = np.bincount(labels, self._weight * levels**2)
        clear = [k for k in np.argsort(-spreads) if spreads[k] > spreads.max() / 4]
        return [((labels == k) & (levels > 0), (labels == k) & (levels <= 0)) for k in clear]


def _slots(record: Record, phases: int) -> tuple[sparse.csr_array, np.ndarray]:
    """Cut each circuit's shots into up to ``phases`` successive slots, or with 0 into outcomes.

    Returns the shots of each outcome in each slot (axes: slot, outcome), and each slot's *phase*,
    which is its position in its circuit.
    """
    if not phases or record.order is None:
        return sparse.diags_array(record.counts).tocsr(), np.zeros(len(record.counts), int)
    repeats = np.bincount(record.order)
    shots = np.add.reduceat(repeats, record.starts)
    first_shots = np.cumsum(shots) - shots
    # Phase k of n shots begins at shot ⌈kn/phases⌉. Axes: circuit, phase.
    cuts = -(-np.outer(shots, np.arange(phases + 1)) // phases) + first_shots[:, None]
    filled = np.diff(cuts) > 0
    edges = np.append(cuts[:, :-1][filled], len(record.order))
    weights = (record.counts / repeats)[record.order]
    _, phase_of_slot = np.nonzero(filled)
    return sparse.csr_array((weights, record.order, edges)), phase_of_slot


def _slow_variation(series: _Series) -> Finding:
    """Test whether slow cosines explain more of a series than its scatter would (an F test).

    The size is the r.m.s. of all the variation beyond shot noise, so it bounds that of the drift.

    With n ticks, K cosines cos(πk(t + ½)/n) and the χ² that they explain, F = (χ²_slow/K) /
    (χ²_rest/(n − K − 1)). A few K are tried, and the least p-value is multiplied by their number.
    """
    filled = series.weights > 0
    weights = series.weights[filled]
    scaled = series.means[filled] * np.sqrt(weights)
    ticks = len(scaled)
    if ticks < 4 or not scaled.any():
        return Finding()
    # A few rare events are no basis for many cosines. For m equal spikes, (Σy²)²/Σy⁴ is m.
    events = (scaled @ scaled) ** 2 / (scaled**4).sum()
    most_modes = max(min(ticks // 3, int(events / 2)), 1)
    tried = sorted({min(count, most_modes) for count in _MODES})
    if most_modes >= _MOST_MODES:
        tried.append(_MOST_MODES)
    modes = np.array(tried)

    # Axes: tick, mode. Once they are orthonormal, each explains a separate χ². Mode 0 is the mean.
    cosines = np.cos(np.pi * np.outer(np.arange(ticks) + 0.5, np.arange(modes[-1] + 1)) / ticks)
    orthonormal, _ = np.linalg.qr(cosines * np.sqrt(weights)[:, None])
    power = (orthonormal.T @ scaled) ** 2
    about_mean = scaled @ scaled - power[0]
    slow = np.cumsum(power[1:])[modes - 1]
    freedom = ticks - modes - 1
    scatter = np.maximum((about_mean - slow) / freedom, 1e-12)
    p_value = min(len(modes) * special.fdtrc(modes, freedom, slow / modes / scatter).min(), 1)

    # The χ² beyond shot noise, and no less than what the slowest cosines explain beyond chance.
    from_shots = (weights / series.shot_weights[filled]).sum()
    excess = max(about_mean - from_shots, slow[0] - modes[0], 0)
    size, error = np.sqrt(np.array([excess, scatter[-1]]) / weights.sum())
    # Shot noise also leaves size² uncertain by error²·√(2·ticks), which matters while it is small.
    return Finding(p_value, size, error * np.sqrt(1 + ticks / 2 / max(excess, ticks**0.5)))


def fit_steps(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fit a series with constant pieces by optimal partitioning, and return each tick's level.

    For n ticks, each piece has the penalty 2 ln n in χ², in units of the scatter between successive
    ticks. So best(end) = min over start of best(start) + penalty − (Σ w y)²/Σ w, with the sums from
    start to end.
    """
    seen = weights > 0
    jumps = np.diff(means[seen]) ** 2 / (1 / weights[seen][1:] + 1 / weights[seen][:-1])
    penalty = 2 * np.log(len(means)) * jumps.mean()
    weight_to = np.append(0, np.cumsum(weights))
    sum_to = np.append(0, np.cumsum(weights * means))
    # For the ticks before each end: their least cost, and where their last piece then starts.
    best = np.zeros(len(means) + 1)
    start = np.zeros(len(means) + 1, dtype=int)
    for end in range(1, len(best)):
        weight = np.maximum(weight_to[end] - weight_to[:end], 1e-300)
        costs = best[:end] + penalty - (sum_to[end] - sum_to[:end]) ** 2 / weight
        start[end] = costs.argmin()
        best[end] = costs.min()
    levels = np.zeros(len(means))
    end = len(means)
    while end:
        first = start[end]
        weight = max(weight_to[end] - weight_to[first], 1e-300)
        levels[first:end] = (sum_to[end] - sum_to[first]) / weight
        end = first
    return levels

"""A record's course in time: its stretches between steps, and the chains that describe them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..records import LoneRecord
from .selection import Description, choose_chain
from .steps import execution_order, find_steps

_STRETCH_RATES = ("flip_fidelity", "flip_from_0", "flip_from_1", "readout_error", "leakage_rate")


@dataclass(frozen=True)
class History:
    """What was fitted to a record."""

    record: LoneRecord
    #: The memoryless chain with steady rates, on whose tests the verdict rests.
    steady: Description
    #: The chain chosen for the stretches. Its ``time_drift`` is that of the whole record.
    chosen: Description
    #: The memoryless chain of the stretches.
    memoryless: Description
    #: The outcomes in the order of time, and the places in it where ticks and stretches end.
    order: np.ndarray
    ticks: np.ndarray
    edges: list[int]
    #: Whether the rates change over the run, in steps or smoothly.
    drifts: bool

    @cached_property
    def unit(self) -> str:
        """What time is counted in: shots, or the rounds of a single trace."""
        return "round" if len(self.order) == self.record.pieces else "shot"

    def times(self, places: Any) -> np.ndarray:
        """Turn places in ``order`` into that ``unit``."""
        scale = self.record.depth if self.unit == "round" else 1 / self.record.pieces
        return np.asarray(places) * scale

    @property
    def change_points(self) -> tuple[int, ...]:
        """The times at which a new stretch begins."""
        return tuple(np.rint(self.times(self.edges[1:-1])).astype(int).tolist())

    def _flip_rates(self, edges: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the flips seen per round between some edges, with their standard errors."""
        flips = self.record.flip_counts[0][self.order]
        chances = self.record.counted.sum(axis=1)[self.order]
        firsts = np.asarray(edges)[:-1]
        totals = np.maximum(np.add.reduceat(chances, firsts), 1)
        rates = np.add.reduceat(flips, firsts) / totals
        residuals = flips - np.repeat(rates, np.diff(edges)) * chances
        return rates, np.sqrt(np.add.reduceat(residuals**2, firsts)) / totals

    def rates_over_time(self) -> dict[str, Any]:
        """Return the artifact with the flips per round in each tick."""
        rates, errors = self._flip_rates(self.ticks)
        middles = self.times((self.ticks[1:] + self.ticks[:-1]) / 2)
        about = {"unit": self.unit, "drifts": self.drifts}
        return {**about, "time": middles, "flip_rate": rates, "flip_rate_error": errors}

    def stretches(self, values: list[dict[str, Any]], reasons: list[str | None]) -> dict[str, Any]:
        """Return the artifact with each stretch's rates, given its ``values`` and its flaws."""
        times = self.times(self.edges)
        rates, errors = self._flip_rates(self.edges)
        table: dict[str, Any] = {"start": times[:-1], "end": times[1:]}
        table |= {"flip_rate": rates, "flip_rate_error": errors}
        for name in _STRETCH_RATES:
            if name in values[0]:
                table[name] = np.array([of_stretch[name].n for of_stretch in values])
                table[f"{name}_error"] = np.array([of_stretch[name].s for of_stretch in values])
        return {**table, "reason": reasons}


def fit_history(record: LoneRecord, significance: float) -> History:
    """Fit the whole record; if its rates change over time and do so in steps, each stretch too."""
    steady, chosen = choose_chain([record], significance)
    memoryless = steady
    signals = chosen.stretches[0].signals
    drifts = chosen.p_value(["time_drift"]) < significance
    if drifts:
        order, ticks = execution_order(record, signals, significance)
        steps = find_steps(signals[:, order], ticks, significance)
    else:  # With steady rates, no signal can tell which clock is right.
        order, ticks = execution_order(record, signals[:0], significance)
        steps = []
    edges = [0, *steps, len(order)]
    if steps:
        drift = chosen.findings["time_drift"]
        place = np.argsort(order)
        stretches = [
            record.recounted(((start <= place) & (place < end)).astype(float))
            for start, end in pairwise(edges)
        ]
        memoryless, chosen = choose_chain(stretches, significance)
        chosen = Description(chosen.stretches, {**chosen.findings, "time_drift": drift})
    return History(record, steady, chosen, memoryless, order, ticks, edges, drifts)

"""The means of a setting's observables at each depth, with their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..design.settings import PauliPath
from ..records import Record
from ..significance import SIGNIFICANT
from .windows import window_means


@dataclass(frozen=True, eq=False)
class Points:
    """Means of some observables at each depth; arrays have shape (observables, depths, ...)."""

    depths: np.ndarray
    shots: np.ndarray
    #: The number of equal circuits that would be as precise.
    circuits: np.ndarray
    values: np.ndarray
    #: The means of the squares, which are below 1 only under post-selection.
    squares: np.ndarray
    influence: np.ndarray
    #: Whether the depths are the lengths of windows; see :meth:`of_windows`.
    windowed: bool = False

    @classmethod
    def of(
        cls,
        records: Sequence[Record],
        paths: Sequence[PauliPath],
        first_readings: Sequence[int] | None = None,
        postselect: bool = False,
    ) -> Points:
        """Average the paths' observables; ``postselect`` counts a shot as 0 if an MCM read 1."""
        values, squares, influence = [], [], []
        for record in records:
            kept = np.ones(len(record.counts), dtype=np.uint8)
            if postselect:
                kept[record.readings.any(axis=(0, 2))] = 0
            shots, survivors = record.counts.sum(), record.totals(kept)
            totals = survivors - 2 * record.totals(record.parities(paths, first_readings) & kept)
            values.append(totals.sum(axis=1) / shots)
            squares.append(np.full(len(paths), survivors.sum() / shots))
            influence.append(record.influence(totals) / shots)
        return cls(
            np.array([record.depth for record in records]),
            np.array([record.counts.sum() for record in records]),
            np.array(
                [record.shots.sum() ** 2 / (record.shots @ record.shots) for record in records]
            ),
            np.stack(values, axis=1),
            np.stack(squares, axis=1),
            np.stack(influence, axis=1),
        )

    @classmethod
    def of_windows(
        cls, records: Sequence[Record], paths: Sequence[PauliPath], lengths: list[int]
    ) -> Points:
        """Average the observables over windows inside the shots; see ``windows.py``."""
        records = [record for record in records if record.depth > 1.4 * lengths[-1]]
        rounds = np.array(
            [record.counts.sum() * (record.depth - lengths[-1]) for record in records]
        )
        values, influence = [], []
        for record, share in zip(records, rounds / rounds.sum(), strict=True):
            totals = record.totals(window_means(record, paths, lengths))
            values.append(totals.sum(axis=-1) / record.counts.sum())
            influence.append(share * record.influence(totals) / record.counts.sum())
        means = np.average(values, axis=0, weights=rounds)
        return cls(
            np.array(lengths),
            sum(record.counts.sum() for record in records) + rounds.sum() / np.array(lengths),
            np.full(len(lengths), sum(record.num_circuits for record in records)),
            means,
            np.ones_like(means),
            np.sum(influence, axis=0),
            windowed=True,
        )

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        """Return (⟨y²⟩ − y²)/N, which shot noise alone gives a mean y; never quite 0."""
        return (np.maximum(self.squares - values**2, 0) + 2 / self.shots) / self.shots

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors from the scatter between twirls, and at least the shot noise.

        The first is √Σu², over the twirls' influences u.
        """
        scatter = np.einsum("pdk,pdk->pd", self.influence, self.influence)
        return np.sqrt(np.maximum(scatter, self.shot_variance(self.values)))

    @property
    def signal(self) -> np.ndarray:
        """Which points are clearly above 0."""
        return self.values > SIGNIFICANT * self.errors

"""The record of one qubit's repeated readouts, which may be levels, IQ points or missing."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .record import Record


class Symbols(NamedTuple):
    """What each number in ``SingleQubitRecord.seen`` stands for; the last is a missing reading.

    A *result* is the level that a readout settles on, or the cloud that an IQ point is drawn from.
    """

    #: The likelihood of each symbol, up to a factor of its own. Axes: symbol, result.
    likelihoods: np.ndarray
    #: The bit that each symbol counts as, and the chance that each result gives the bit 1.
    bits: np.ndarray
    reads_1: np.ndarray
    #: The probability of the level that a discriminator assigns. Axes: level, result.
    confusion: np.ndarray

    @classmethod
    def of_levels(cls, count: int) -> Symbols:
        """Return the symbols of readings that are already 0, 1 and perhaps 2."""
        certain = np.eye(count)
        bits = np.minimum(np.arange(count), 1)
        return cls(
            likelihoods=np.vstack([certain, np.ones(count)]),
            bits=np.append(bits, 0),
            reads_1=bits,
            confusion=certain,
        )

    @property
    def missing(self) -> int:
        """The symbol of a missing reading."""
        return len(self.bits) - 1


@dataclass(frozen=True, eq=False, kw_only=True)
class SingleQubitRecord(Record):
    """A record with an outcome for each shot, or for each *piece* that a long shot is cut into.

    ``readings`` holds bits, in which every level but 0 is a physical 1. The tests compare outcomes
    only within a *group*, which is a circuit or a batch of outcomes. ``time`` numbers the groups.
    """

    #: The symbol of each reading, with the twirl not undone. Axes: outcome, round.
    seen: np.ndarray
    symbols: Symbols
    #: The pieces that each shot was cut into.
    pieces: int
    #: Each outcome's number in the whole record: its shot times ``pieces``, plus its piece.
    number: np.ndarray

    @cached_property
    def present(self) -> np.ndarray | None:
        """Where readings are not missing, or ``None`` if none is. Axes: outcome, round."""
        present = self.seen != self.symbols.missing
        return None if present.all() else present

    @cached_property
    def counted(self) -> np.ndarray:
        """Where a reading and the next are both present, so that a flip can be seen."""
        if self.present is None:
            return np.broadcast_to(True, (len(self.seen), self.depth - 1))
        return self.present[:, 1:] & self.present[:, :-1]

    @property
    def flips(self) -> np.ndarray:
        """The flip variable, Eq. (31) of the paper: successive XORs. Axes: outcome, round."""
        flips = self.readings[0, :, 1:] != self.readings[0, :, :-1]
        return flips if self.present is None else flips & self.counted

    @cached_property
    def flip_counts(self) -> np.ndarray:
        """How often a reading differs from the one before. Axes: measured qubit, outcome."""
        return self.flips.sum(axis=-1, dtype=np.int32)[None]

    @cached_property
    def result_counts(self) -> np.ndarray:
        """For each result, the number of readings for which it is the likeliest."""
        seen = np.zeros(len(self.symbols.bits))
        for batch in np.array_split(self.seen, 1 + self.seen.size // 2**20):  # bincount copies
            seen += np.bincount(batch.ravel(), minlength=len(seen))
        table = self.symbols.likelihoods[:-1]
        return np.bincount(table.argmax(axis=1), seen[:-1], minlength=table.shape[1])

    @property
    def group(self) -> np.ndarray:
        """The group of each outcome."""
        return self.time[self.circuit]

    def recounted(self, counts: np.ndarray) -> SingleQubitRecord:
        """Return the record of the outcomes whose ``counts`` are 1; the others must be 0."""
        base = super().recounted(counts)
        kept = np.flatnonzero(counts)
        shared = {field.name: getattr(base, field.name) for field in fields(Record)}
        shared["order"] = None if self.order is None else np.arange(len(kept))
        return replace(self, **shared, seen=self.seen[kept], number=self.number[kept])

"""Bringing one qubit's readings into a record, with long shots cut into pieces."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.settings import Setting
from ..records import LoneRecord, Record, Symbols
from .clouds import Clouds, fit_clouds
from .inputs import MISSING, read_circuits, read_record, read_signs

LEAST_SHOTS = 50
_MOST_BATCHES = 128
#: Some tables grow as the square of a shot's rounds, so longer shots than this are cut.
_LONGEST_SHOT = 1024
#: A piece has about so many rounds; as few as will give ``_WANTED_PIECES``.
_PIECE_ROUNDS, _WANTED_PIECES = (20, 256), 2000


@dataclass(frozen=True)
class Readouts:
    """One qubit's shots, circuit by circuit, and all that is known about them."""

    #: What was physically seen. Axes: shot, round.
    seen: np.ndarray
    symbols: Symbols
    #: Each shot's circuit.
    circuit: np.ndarray
    #: Axes: circuit, round.
    twirl: np.ndarray
    #: Each circuit's place in time, and its job if a job's shots may have run interleaved.
    time: np.ndarray
    job: np.ndarray | None
    #: Whether a circuit's shots are in their order of execution.
    timed: bool
    neighbour: np.ndarray | None = None
    clouds: Clouds | None = None

    def whole(self) -> LoneRecord:
        """Return the record with an outcome for each shot."""
        return self._record(self.seen.shape[1])

    def in_pieces(self) -> LoneRecord:
        """Return the record to analyse. Shots are cut if they are very long, or few and long."""
        shots, rounds = self.seen.shape
        length = int(np.clip(shots * rounds // _WANTED_PIECES, *_PIECE_ROUNDS))
        too_few = shots < LEAST_SHOTS <= shots * (rounds // length)
        if rounds <= _LONGEST_SHOT and not too_few:
            return self.whole()
        # The rounds after the last whole piece are left out, so there should be few.
        return self._record(min(range(length, 3 * length // 4, -1), key=lambda n: rounds % n))

    def _record(self, length: int) -> LoneRecord:
        pieces = self.seen.shape[1] // length
        seen = np.ascontiguousarray(self.seen[:, : pieces * length]).reshape(-1, length)
        circuit, twirl, job = np.repeat(self.circuit, pieces), self.twirl[:, :length], self.job
        group = np.unique(self.time, return_inverse=True)[1]
        if len(seen) < 2 * (group.max() + 1):  # Lone shots have nothing to be compared with.
            group, job = _batches(group), None
        if not group.any() and self.timed and (job is None or pieces > 1):
            batch = _batches(np.arange(len(seen)))
            new = np.diff(batch, prepend=-1) | np.diff(circuit, prepend=-1) != 0
            circuit, twirl, group, job = np.cumsum(new) - 1, twirl[circuit[new]], batch[new], None
        if pieces > 1:
            job = None
            if self.twirl.any():  # Each piece has a twirl of its own.
                twirl = self.twirl[self.circuit, : pieces * length].reshape(-1, length)
                circuit, group = np.arange(len(seen)), group[circuit]
        bits = self.symbols.bits.astype(np.uint8)[seen] ^ twirl[circuit]
        return LoneRecord(
            Setting.in_z("mcm", 1, (), [0]),
            readings=bits[None],
            final=np.zeros((0, len(seen)), np.uint8),
            counts=np.ones(len(seen)),
            circuit=circuit,
            twirl=twirl[None],
            final_twirl=np.zeros((0, len(twirl)), np.uint8),
            time=group,
            job=0 * group if job is None else job,
            cluster=group,
            clusters=group.max() + 1,
            order=None if job is None else np.arange(len(seen)),
            seen=seen,
            symbols=self.symbols,
            pieces=pieces,
            number=np.arange(len(seen)),
        )


def _batches(time: np.ndarray) -> np.ndarray:
    steps = int(time.max()) + 1
    return time * min(max(steps // LEAST_SHOTS, 1), _MOST_BATCHES) // steps


def of_qubit(record: Record, qubit: int, neighbour: np.ndarray | None) -> Readouts:
    """Return the part of an experiment's record that is one measured qubit's."""
    slot, shots = record.setting.measured.index(qubit), record.outcome_of_shot
    circuit, twirl, timed = record.circuit[shots], record.twirl[slot], record.order is not None
    seen, job = record.readings[slot, shots] ^ twirl[circuit], record.job if timed else None
    return Readouts(seen, Symbols.of_levels(2), circuit, twirl, record.time, job, timed, neighbour)


def of_arguments(record: Any, circuit: Any, twirl: Any, neighbour: Any) -> Readouts:
    """Check and read the arguments of ``flip_statistics``."""
    readings, clouds = read_record(record), None
    index, twirls = read_circuits(circuit, twirl, *readings.shape)
    rows = np.argsort(index, kind="stable")
    signs = None if neighbour is None else read_signs(neighbour, len(rows))[rows]
    readings, index = readings[rows], index[rows]
    if readings.dtype.kind == "c":
        clouds, seen = fit_clouds(readings, twirls[index])
        if len(clouds.means) > 1:
            symbols = clouds.symbols()
        else:
            symbols = Symbols.of_levels(2)
            seen = np.uint8(symbols.missing) * np.isnan(readings)
    else:
        symbols = Symbols.of_levels(3 if (readings == 2).any() else 2)
        seen = readings ^ (twirls[index] & (readings < 2))
        seen[readings == MISSING] = symbols.missing
    timed = circuit is not None or not isinstance(record, Mapping)
    time = np.arange(len(twirls))
    return Readouts(seen, symbols, index, twirls, time, None, timed, signs, clouds)

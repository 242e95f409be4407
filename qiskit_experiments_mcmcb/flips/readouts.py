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
#: The least and the most rounds of a piece, roughly.
_PIECE_ROUNDS = (20, 256)
#: Within those limits, pieces are short enough to give so many.
_WANTED_PIECES = 2000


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
        lengths = range(length, 3 * length // 4, -1)
        return self._record(min(lengths, key=lambda piece_rounds: rounds % piece_rounds))

    def _record(self, length: int) -> LoneRecord:
        """Cut the shots into pieces of ``length`` rounds, and group those that can be compared."""
        pieces = self.seen.shape[1] // length
        seen = np.ascontiguousarray(self.seen[:, : pieces * length]).reshape(-1, length)
        circuit = np.repeat(self.circuit, pieces)  # of each outcome
        # These three have an entry for each circuit.
        twirl = self.twirl[:, :length]
        job = self.job
        group = np.unique(self.time, return_inverse=True)[1]
        if len(seen) < 2 * (group.max() + 1):  # Lone shots have nothing to be compared with.
            group = _batches(group)
            job = None
        if not group.any() and self.timed and (job is None or pieces > 1):
            # One group could show no drift, so batches of outcomes stand in for circuits.
            batch = _batches(np.arange(len(seen)))
            begins = (np.diff(batch, prepend=-1) != 0) | (np.diff(circuit, prepend=-1) != 0)
            twirl = twirl[circuit[begins]]
            group = batch[begins]
            circuit = np.cumsum(begins) - 1
            job = None
        if pieces > 1:
            job = None
            if self.twirl.any():  # Each piece has a twirl of its own, and so is a circuit.
                twirl = self.twirl[self.circuit, : pieces * length].reshape(-1, length)
                group = group[circuit]
                circuit = np.arange(len(seen))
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
            job=np.zeros_like(group) if job is None else job,
            cluster=group,
            clusters=group.max() + 1,
            order=None if job is None else np.arange(len(seen)),
            seen=seen,
            symbols=self.symbols,
            pieces=pieces,
            number=np.arange(len(seen)),
        )


def _batches(time: np.ndarray) -> np.ndarray:
    """Return the batch of each time; a batch has at least ``LEAST_SHOTS`` times if it can."""
    steps = int(time.max()) + 1
    return time * min(max(steps // LEAST_SHOTS, 1), _MOST_BATCHES) // steps


def of_qubit(record: Record, qubit: int, neighbour: np.ndarray | None) -> Readouts:
    """Return the part of an experiment's record that is one measured qubit's."""
    slot = record.setting.measured.index(qubit)
    shots = record.outcome_of_shot
    circuit = record.circuit[shots]
    twirl = record.twirl[slot]
    timed = record.order is not None
    return Readouts(
        seen=record.readings[slot, shots] ^ twirl[circuit],
        symbols=Symbols.of_levels(2),
        circuit=circuit,
        twirl=twirl,
        time=record.time,
        job=record.job if timed else None,
        timed=timed,
        neighbour=neighbour,
    )


def of_arguments(record: Any, circuit: Any, twirl: Any, neighbour: Any) -> Readouts:
    """Check and read the arguments of ``flip_statistics``."""
    readings = read_record(record)
    index, twirls = read_circuits(circuit, twirl, *readings.shape)
    rows = np.argsort(index, kind="stable")
    signs = None if neighbour is None else read_signs(neighbour, len(rows))[rows]
    readings, index = readings[rows], index[rows]
    clouds = None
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
    return Readouts(
        seen=seen,
        symbols=symbols,
        circuit=index,
        twirl=twirls,
        time=np.arange(len(twirls)),
        job=None,
        timed=circuit is not None or not isinstance(record, Mapping),
        neighbour=signs,
        clouds=clouds,
    )

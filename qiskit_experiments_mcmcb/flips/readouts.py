"""Turning one qubit's readouts, from an experiment or from a user's arrays, into a record."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..records import Record, SingleQubitRecord, Symbols
from .clouds import Clouds, fit_clouds
from .forms import arranged, as_numbers
from .layout import RecordLayout
from .lookalikes import is_analogue

#: The fewest shots that are analysed, in a record, in a batch or in a stretch.
LEAST_SHOTS = 50
_MOST_BATCHES = 128
#: Some tables grow as the square of a shot's rounds, so longer shots than this are cut.
_LONGEST_SHOT = 1024
#: The least and the most rounds of a piece, roughly.
_PIECE_ROUNDS = (20, 256)
#: Within those limits, pieces are made short enough for there to be this many.
_WANTED_PIECES = 2000
#: The level of a missing reading.
_MISSING = 3
#: A larger number is no reading, but an instrument's or a file's mark for a missing one.
_LARGEST = 1e30


@dataclass(frozen=True)
class Readouts:
    """One qubit's shots, circuit by circuit, and all that is known about them."""

    #: The symbol of each reading, with the twirl not undone. Axes: shot, round.
    seen: np.ndarray
    symbols: Symbols
    #: Each shot's circuit.
    circuit: np.ndarray
    #: Axes: circuit, round.
    twirl: np.ndarray
    #: Each circuit's rank in time, and its job if a job's shots may have run interleaved.
    time: np.ndarray
    job: np.ndarray | None
    #: Whether a circuit's shots are in their order of execution.
    ordered: bool
    neighbour: np.ndarray | None = None
    clouds: Clouds | None = None

    def whole(self) -> SingleQubitRecord:
        """Return the record with an outcome for each shot."""
        return self._record(self.seen.shape[1])

    def in_pieces(self) -> SingleQubitRecord:
        """Return the record to analyse. Shots are cut if they are very long, or few and long."""
        shots, rounds = self.seen.shape
        length = int(np.clip(shots * rounds // _WANTED_PIECES, *_PIECE_ROUNDS))
        too_few = shots < LEAST_SHOTS <= shots * (rounds // length)
        if rounds <= _LONGEST_SHOT and not too_few:
            return self.whole()
        # The rounds after the last whole piece are left out, so there should be few.
        lengths = range(length, 3 * length // 4, -1)
        return self._record(min(lengths, key=lambda piece_rounds: rounds % piece_rounds))

    def _record(self, length: int) -> SingleQubitRecord:
        """Cut the shots into pieces of ``length`` rounds, and group those that can be compared."""
        pieces = self.seen.shape[1] // length
        seen = np.ascontiguousarray(self.seen[:, : pieces * length]).reshape(-1, length)
        circuit = np.repeat(self.circuit, pieces)  # of each outcome
        # These three have an entry for each circuit.
        twirl = self.twirl[:, :length]
        job = self.job
        group = np.unique(self.time, return_inverse=True)[1]
        if len(seen) < 2 * (group.max() + 1):  # A shot needs others to be compared with.
            group = _batches(group)
            job = None
        if not group.any() and self.ordered and (job is None or pieces > 1):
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
        return SingleQubitRecord(
            Setting.in_z(SettingKind.MCM, 1, (), [0]),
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
    row = record.setting.measured.index(qubit)
    shots = record.outcome_of_shot
    circuit = record.circuit[shots]
    twirl = record.twirl[row]
    ordered = record.order is not None
    return Readouts(
        seen=record.readings[row, shots] ^ twirl[circuit],
        symbols=Symbols.of_levels(2),
        circuit=circuit,
        twirl=twirl,
        time=record.time,
        job=record.job if ordered else None,
        ordered=ordered,
        neighbour=neighbour,
    )


def of_arguments(record: Any, circuit: Any, twirl: Any, neighbour: Any) -> Readouts:
    """Check and read the arguments of ``flip_statistics``."""
    layout = RecordLayout(twirled=twirl is not None)
    readings = checked(arranged(record, layout))
    return of_readings(readings, layout.ordered, circuit, twirl, neighbour)


def of_readings(
    readings: np.ndarray,
    ordered: bool,
    circuit: Any = None,
    twirl: Any = None,
    neighbour: Any = None,
) -> Readouts:
    """Return the readouts for ``checked`` readings, whose rows may be ``ordered`` in time."""
    index, twirls = _read_circuits(circuit, twirl, *readings.shape)
    rows = np.argsort(index, kind="stable")
    signs = None if neighbour is None else _read_signs(neighbour, len(rows))[rows]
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
        seen[readings == _MISSING] = symbols.missing
    return Readouts(
        seen=seen,
        symbols=symbols,
        circuit=index,
        twirl=twirls,
        time=np.arange(len(twirls)),
        job=None,
        ordered=ordered or circuit is not None,
        neighbour=signs,
        clouds=clouds,
    )


def checked(array: np.ndarray, kind: str | None = None) -> np.ndarray:
    """Return shots by rounds: complex IQ points, NaN if missing, or else levels or ``_MISSING``.

    Real numbers are voltages or levels as ``kind`` says, and else by how many values they take.
    """
    array = np.atleast_2d(array)
    if array.dtype.kind in "fc":
        if np.isnan(array).all():
            raise ValueError("Every reading in record is missing.")
        wrong = array[np.abs(array) > np.float64(_LARGEST)]
        if wrong.size:
            raise ValueError(f"record holds {wrong[0]}; use NaN if it is missing.")
    if array.dtype.kind == "c" or kind == "voltages" or (kind != "levels" and is_analogue(array)):
        return array.astype(np.result_type(array, np.complex64), copy=False)
    return _levels(array)


def in_words(readings: np.ndarray) -> str:
    """Say how many ``checked`` readings there are, and of which kind."""
    shots, rounds = readings.shape
    if readings.dtype.kind == "c":
        missing = np.isnan(readings)
        kind = "IQ points" if readings.imag[~missing].any() else "voltages"
    else:
        missing = readings == _MISSING
        kind = "the levels 0, 1 and 2" if (readings == 2).any() else "bits"
    size = f"{shots:,} shots" if shots > 1 else "one trace"
    gaps = f", with {missing.sum():,} missing" if missing.any() else ""
    return f"{size} of {rounds:,} rounds of {kind}{gaps}"


def _levels(array: np.ndarray) -> np.ndarray:
    """Number the levels; ±1 are the eigenvalues of Z, so −1 is level 1."""
    levels = np.full(array.shape, _MISSING, np.uint8)
    signed = array.dtype.kind != "b" and (array < 0).any()
    for level, value in enumerate((1, -1) if signed else (0, 1, 2)):
        np.putmask(levels, array == value, level)
    wrong = array[(levels == _MISSING) & ~np.isnan(array)]
    if wrong.size:
        value = array[array < 0][0] if signed and wrong[0] == 0 else wrong[0]
        raise ValueError(
            f"record must hold the levels 0, 1 and 2, or else only +1 and -1, not {value}. Give a "
            "missing reading as NaN, and IQ points as complex numbers."
        )
    return levels


def _read_circuits(
    circuit: Any, twirl: Any, shots: int, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each shot's circuit, numbered consecutively, and each circuit's twirl."""
    index = np.zeros(shots, np.intp)
    if circuit is not None:
        index = _per_shot(circuit, "circuit", shots).astype(np.intp)
        if index.min() < 0:
            raise ValueError(f"circuit holds the negative index {index.min()}.")
    used, index = np.unique(index, return_inverse=True)
    if twirl is None:
        return index, np.zeros((len(used), rounds), np.uint8)
    twirls = np.atleast_2d(as_numbers(twirl, "twirl"))
    if twirls.ndim != 2 or twirls.size == 0:
        raise ValueError(f"twirl must be a non-empty circuits x rounds array, not {twirls.shape}.")
    wrong = twirls[(twirls != 0) & (twirls != 1)]
    if wrong.size:
        raise ValueError(f"twirl must hold only 0 and 1, not {wrong[0]}.")
    if twirls.shape[1] != rounds:
        raise ValueError(f"twirl has {twirls.shape[1]} rounds but record has {rounds}.")
    if circuit is None and len(twirls) > 1:
        raise ValueError(f"twirl has {len(twirls)} circuits, so circuit must be given too.")
    if used[-1] >= len(twirls):
        raise ValueError(f"circuit holds {used[-1]} but twirl has {len(twirls)} circuits.")
    return index, (twirls[used] == 1).astype(np.uint8)


def _read_signs(neighbour: Any, shots: int) -> np.ndarray:
    """Return the neighbour's ±1 for each shot."""
    signs = _per_shot(neighbour, "neighbour", shots)
    wrong = signs[np.abs(signs) != 1]
    if wrong.size:
        raise ValueError(f"neighbour must hold only +1 and -1, not {wrong[0]}.")
    return signs.astype(float)


def _per_shot(values: Any, name: str, shots: int) -> np.ndarray:
    array = as_numbers(values, name)
    if array.shape != (shots,):
        raise ValueError(f"{name} must have shape ({shots},), one a shot, not {array.shape}.")
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all() or (array % 1).any():
        raise TypeError(f"{name} must hold integers, not {array.dtype}.")
    return array

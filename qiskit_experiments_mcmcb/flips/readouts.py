"""Turning one qubit's readouts, from an experiment or from a user's arrays, into a record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from qiskit.primitives import BitArray

from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..records import Record, SingleQubitRecord, Symbols
from .clouds import Clouds, fit_clouds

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
#: A record with more distinct values than this has not been discriminated.
_MOST_LEVELS = 8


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
    readings = _read_record(record)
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
        ordered=circuit is not None or not isinstance(record, Mapping),
        neighbour=signs,
        clouds=clouds,
    )


def _read_record(record: Any) -> np.ndarray:
    """Return shots by rounds: complex IQ points, NaN if missing, or else levels or ``_MISSING``."""
    if isinstance(record, BitArray):
        if record.shape:
            raise ValueError(f"record is a BitArray of shape {record.shape}; index one entry.")
        record = record.to_bool_array(order="little")
    elif isinstance(record, Mapping):
        record = _expand_counts(record)
    array = _numbers(record, "record")
    shape = array.shape
    has_two_columns = array.dtype.kind != "c" and shape[-1] == 2
    # Two analogue columns are a single trace of I and Q, and not shots of two rounds.
    if has_two_columns and (array.ndim == 3 or (array.ndim == 2 and _is_analogue(array))):
        if array.size and _are_levels(array):
            raise ValueError(
                f"record has the shape {shape} and holds levels, not IQ points. If its last axis "
                "is of two qubits, pass each alone, as record[..., 0] and record[..., 1]."
            )
        array = array[..., 0] + 1j * array[..., 1]
    if array.ndim > 2 or array.size == 0:
        raise ValueError(
            "record must be a non-empty shots x rounds array, which may have a last axis of I and "
            f"Q, not {shape}. Pass each qubit alone, as record[..., k]."
        )
    array = np.atleast_2d(array)
    if array.dtype.kind in "fc":
        if np.isnan(array).all():
            raise ValueError("Every reading in record is missing.")
        if np.isinf(array).any():
            raise ValueError(f"record holds {array[np.isinf(array)][0]}; use NaN if it is missing.")
    if array.dtype.kind == "c" or _is_analogue(array):
        return array.astype(np.result_type(array, np.complex64), copy=False)
    return _levels(array)


def _are_levels(array: np.ndarray) -> bool:
    sample = array.ravel()[:100_000]
    return bool((np.isin(sample, (-1, 0, 1, 2)) | np.isnan(sample)).all())


def _is_analogue(array: np.ndarray) -> bool:
    """Tell voltages, which are read as IQ points with Q = 0, from levels with a few bad values."""
    sample = array.ravel()[:: 1 + array.size // 100_000]
    return len(np.unique(sample)) > _MOST_LEVELS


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


def _numbers(values: Any, name: str) -> np.ndarray:
    """Return an array of numbers, with NaN for what is masked, ``None`` or ``pandas.NA``."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        array = _array([_numbers(row, name) for row in values], name)
    else:
        array = _array(values, name)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of readings, not {type(values).__name__}.")
    holds_str = array.dtype == object and array.size and isinstance(array.flat[0], str)
    if array.dtype.kind in "US" or holds_str:
        return _from_strings(array, name)
    if array.dtype == object:
        missing = pd.isna(array)
        kinds = set(map(type, array[~missing]))
        wrong = [kind for kind in kinds if not issubclass(kind, Number | np.bool_)]
        if wrong:
            raise TypeError(f"{name} must hold numbers, not {wrong[0].__name__}.")
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        array = np.where(missing, np.nan, array).astype(complex if is_complex else float)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not {array.dtype}.")
    if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
        array = np.where(values.mask, np.float32(np.nan), array)
    return array


def _from_strings(strings: np.ndarray, name: str) -> np.ndarray:
    """Read a string for each row, whose rightmost digit is round 0, or one for each reading."""
    rows = [text.replace(" ", "") for text in strings.astype(str).ravel().tolist()]
    for row in rows:
        if not row or row.strip("012"):
            raise ValueError(f"{name} has {row!r}, which is not a bit string.")
        if len(row) != len(rows[0]):
            raise ValueError(f"{name} has {row!r} among strings of {len(rows[0])} bits.")
    digits = np.frombuffer("".join(rows).encode(), np.uint8) - np.uint8(ord("0"))
    if strings.ndim > 1 and len(rows) == len(digits):
        return digits.reshape(strings.shape)
    if len(rows) > len(strings):
        raise ValueError(f"{name} must have one bit string a row, not the shape {strings.shape}.")
    return digits if len(rows) == len(digits) else digits.reshape(len(rows), -1)[:, ::-1]


def _expand_counts(counts: Mapping[Any, Any]) -> np.ndarray:
    for key, count in counts.items():
        if not isinstance(key, str):
            raise ValueError(f"record has the key {key!r}, which is not a bit string.")
        if not isinstance(count, Integral) or int(count) < 0:
            raise ValueError(f"record has {count!r} for {key!r}, which is not a number of shots.")
    if not counts:
        raise ValueError("record is an empty counts dictionary.")
    rows = _from_strings(np.array(list(counts)), "record").reshape(len(counts), -1)
    return np.repeat(rows, list(counts.values()), axis=0)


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
    twirls = np.atleast_2d(_numbers(twirl, "twirl"))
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


def _array(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; pad them with NaN.") from error


def _per_shot(values: Any, name: str, shots: int) -> np.ndarray:
    array = _numbers(values, name)
    if array.shape != (shots,):
        raise ValueError(f"{name} must have shape ({shots},), one a shot, not {array.shape}.")
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all() or (array % 1).any():
        raise TypeError(f"{name} must hold integers, not {array.dtype}.")
    return array

"""The forms in which people hold repeated readouts, and the checks of the other arguments."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from qiskit.primitives import BitArray

#: The level of a missing reading.
MISSING = 3
#: A record with more distinct values than this has not been discriminated.
_MOST_LEVELS = 8


def read_record(record: Any) -> np.ndarray:
    """Return shots by rounds: complex IQ points, NaN if missing, or else levels or ``MISSING``."""
    if isinstance(record, BitArray):
        if record.shape:
            raise ValueError(f"record is a BitArray of shape {record.shape}; index one entry.")
        record = record.to_bool_array(order="little")
    elif isinstance(record, Mapping):
        record = _expand_counts(record)
    array = _numbers(record, "record")
    shape = array.shape
    if array.dtype.kind != "c" and shape[-1] == 2 and (array.ndim == 3 or _is_iq_trace(array)):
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
    """Tell voltages, which are read as IQ points with Q = 0, from levels with a slip among them."""
    sample = array.ravel()[:: 1 + array.size // 100_000]
    return len(np.unique(sample)) > _MOST_LEVELS


def _is_iq_trace(array: np.ndarray) -> bool:
    """Tell a single trace of I and Q from shots of two rounds."""
    return array.ndim == 2 and _is_analogue(array)


def _levels(array: np.ndarray) -> np.ndarray:
    """Number the levels; ±1 are the eigenvalues of Z, so −1 is level 1."""
    levels = np.full(array.shape, MISSING, np.uint8)
    signed = array.dtype.kind != "b" and (array < 0).any()
    for level, value in enumerate((1, -1) if signed else (0, 1, 2)):
        np.putmask(levels, array == value, level)
    wrong = array[(levels == MISSING) & ~np.isnan(array)]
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
    if array.dtype.kind in "US" or (array.dtype == object and array.size and _is_text(array)):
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


def _is_text(array: np.ndarray) -> bool:
    return isinstance(array.flat[0], str)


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


def read_circuits(
    circuit: Any, twirl: Any, shots: int, rounds: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each shot's circuit, numbered without gaps, and each circuit's twirl."""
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


def read_signs(neighbour: Any, shots: int) -> np.ndarray:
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

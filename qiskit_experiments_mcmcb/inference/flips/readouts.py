"""Bringing one qubit's readings into a record with an outcome for each shot.

Its circuits' ``time`` numbers the *groups* within which shots are compared: circuits, or batches of
consecutive shots.
"""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BitArray

from ...design.settings import Setting
from ..records import Record

_SHOTS_PER_BATCH = 50
_MOST_BATCHES = 128


def _lone_record(
    bits: np.ndarray,
    twirls: np.ndarray,
    circuit: np.ndarray,
    time: np.ndarray,
    job: np.ndarray | None = None,
) -> Record:
    """Build the record; with each circuit's ``job``, its shots are in their order of execution."""
    group = np.unique(time, return_inverse=True)[1]
    if len(bits) < 2 * (group.max() + 1):  # Lone shots have nothing to be compared with.
        group, job = _batches(group), None
    return Record(
        Setting.in_z("mcm", 1, (), [0]),
        readings=bits[None],
        final=np.zeros((0, len(bits)), np.uint8),
        counts=np.ones(len(bits)),
        circuit=circuit,
        twirl=twirls[None],
        final_twirl=np.zeros((0, len(twirls)), np.uint8),
        time=group,
        job=0 * group if job is None else job,
        cluster=group,
        clusters=group.max() + 1,
        order=None if job is None else np.arange(len(bits)),
    )


def of_qubit(record: Record, qubit: int) -> Record:
    """Return the part of an experiment's record that is one measured qubit's."""
    slot, shots = record.setting.measured.index(qubit), record.outcome_of_shot
    job = None if record.order is None else record.job
    bits, circuit = record.readings[slot, shots], record.circuit[shots]
    return _lone_record(bits, record.twirl[slot], circuit, record.time, job)


def read_input(
    record: Any, circuit: Any, twirl: Any, neighbour: Any
) -> tuple[Record, np.ndarray | None]:
    """Validate the arguments of ``flip_statistics``; return a record and the neighbour's signs."""
    ordered = not isinstance(record, Mapping)
    if isinstance(record, BitArray):
        if record.shape:
            raise ValueError(f"record is a BitArray of shape {record.shape}; index one entry.")
        record = record.to_bool_array(order="little")
    elif isinstance(record, Mapping):
        record = _expand_counts(record)
    bits = _bit_matrix(record, "record", "shots")
    shots, rounds = bits.shape

    if circuit is None:
        index = _batches(np.arange(shots)) * ordered
    else:
        index = _per_shot(circuit, "circuit", shots, "iu").astype(np.intp)
        if index.min() < 0:
            raise ValueError(f"circuit holds the negative index {index.min()}.")
    used, index = np.unique(index, return_inverse=True)

    twirls = np.zeros((1, rounds), np.uint8)
    if twirl is not None:
        twirls = _bit_matrix(twirl, "twirl", "circuits")
        if twirls.shape[1] != rounds:
            raise ValueError(f"twirl has {twirls.shape[1]} rounds but record has {rounds}.")
        if circuit is None and len(twirls) > 1:
            raise ValueError(f"twirl has {len(twirls)} circuits, so circuit must be given too.")
        if circuit is not None and used[-1] >= len(twirls):
            raise ValueError(f"circuit holds {used[-1]} but twirl has {len(twirls)} circuits.")
    rows = np.argsort(index, kind="stable")
    own_twirls = twirls[np.minimum(used, len(twirls) - 1)]
    signs = None if neighbour is None else _signs(neighbour, shots)[rows]
    return _lone_record(bits[rows], own_twirls, index[rows], used), signs


def _signs(neighbour: Any, shots: int) -> np.ndarray:
    signs = _per_shot(neighbour, "neighbour", shots, "iuf")
    wrong = signs[np.abs(signs) != 1]
    if wrong.size:
        raise ValueError(f"neighbour must hold only +1 and -1, not {wrong[0]}.")
    return signs.astype(float)


def _batches(time: np.ndarray) -> np.ndarray:
    steps = int(time.max()) + 1
    return time * min(max(steps // _SHOTS_PER_BATCH, 1), _MOST_BATCHES) // steps


def _array(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths.") from error


def _per_shot(values: Any, name: str, shots: int, kinds: str) -> np.ndarray:
    array = _array(values, name)
    if array.shape != (shots,):
        raise ValueError(f"{name} must have shape ({shots},), one a shot, not {array.shape}.")
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold integers, not {array.dtype}.")
    return array


def _bit_matrix(values: Any, name: str, rows: str) -> np.ndarray:
    array = _array(values, name)
    if array.dtype == object and array.ndim == 0:
        raise TypeError(f"{name} must be an array of bits, not {type(values).__name__}.")
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a non-empty {rows} x rounds array, not {array.shape}.")
    if array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold bools or integers, not {array.dtype}.")
    for extreme in (array.min(), array.max()):
        if extreme not in (0, 1):
            raise ValueError(f"{name} must hold only 0 and 1, not {extreme}.")
    return np.ascontiguousarray(array, dtype=np.uint8)


def _expand_counts(counts: Mapping[Any, Any]) -> np.ndarray:
    rows: list[str] = []
    for key, count in counts.items():
        row = key.replace(" ", "") if isinstance(key, str) else ""
        if not row or row.strip("01"):
            raise ValueError(f"record has the key {key!r}, which is not a bit string.")
        if rows and len(row) != len(rows[0]):
            raise ValueError(f"record has the key {key!r} among keys of {len(rows[0])} bits.")
        if not isinstance(count, Integral) or int(count) < 0:
            raise ValueError(f"record has {count!r} for {key!r}, which is not a number of shots.")
        rows.append(row)
    if not rows:
        raise ValueError("record is an empty counts dictionary.")
    bits = np.frombuffer("".join(rows).encode(), np.uint8).reshape(len(rows), -1) == ord("1")
    return np.repeat(bits[:, ::-1], list(counts.values()), axis=0)

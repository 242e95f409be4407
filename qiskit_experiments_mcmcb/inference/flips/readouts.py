"""Check the caller's input and bring it into one form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.primitives import BitArray
from scipy import sparse

_SHOTS_PER_BATCH = 50
_MOST_BATCHES = 128


@dataclass(frozen=True)
class Readouts:
    """One qubit's checked readouts."""

    bits: np.ndarray
    """Shots by rounds, with the twirl undone."""
    twirls: np.ndarray
    """Distinct circuits by rounds; a single row of zeros when untwirled."""
    twirl_index: np.ndarray
    """Each shot's row of ``twirls``."""
    group: np.ndarray
    """Each shot's circuit, or batch of consecutive shots, numbered in time order."""

    @property
    def shots(self) -> int:
        """The number of shots."""
        return self.bits.shape[0]

    @property
    def rounds(self) -> int:
        """The number of readouts in a shot."""
        return self.bits.shape[1]

    @cached_property
    def flips(self) -> np.ndarray:
        """Whether each readout differs from the next."""
        return self.bits[:, 1:] != self.bits[:, :-1]

    @cached_property
    def flip_counts(self) -> np.ndarray:
        """The number of flips in each shot."""
        return np.count_nonzero(self.flips, axis=1)

    @cached_property
    def histogram(self) -> np.ndarray:
        """The number of shots with each flip count."""
        return np.bincount(self.flip_counts, minlength=self.rounds)

    @cached_property
    def group_sizes(self) -> np.ndarray:
        """The number of shots in each group."""
        return np.bincount(self.group)

    def group_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up the rows of ``values``, one a shot, within each group."""
        members = (np.ones(self.shots), self.group, np.arange(self.shots + 1))
        return sparse.csc_array(members) @ values

    def covariance(self, terms: np.ndarray) -> np.ndarray:
        """Return the covariance of the column sums of ``terms``, which has a row a shot.

        It is taken across groups, but no variance falls below that of independent shots.
        """
        terms = terms - terms.mean(axis=0)
        independent = terms.T @ terms
        groups = len(self.group_sizes)
        if groups == 1:
            return independent
        sums = self.group_sums(terms)
        clustered = sums.T @ sums * groups / (groups - 1)
        return clustered + np.diag(np.maximum(np.diag(independent - clustered), 0))


def read_input(record: Any, circuit: Any, twirl: Any) -> Readouts:
    """Validate the arguments of ``flip_statistics``."""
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
        index = np.zeros(shots, dtype=np.intp)
        group = _batches(np.arange(shots)) if ordered else index
    else:
        index = _per_shot(circuit, "circuit", shots, "iu").astype(np.intp)
        if index.min() < 0:
            raise ValueError(f"circuit holds the negative index {index.min()}.")
        group = np.unique(index, return_inverse=True)[1]
        if shots < 2 * (group.max() + 1):  # Lone shots have nothing to be compared with.
            group = _batches(group)

    if twirl is None:
        return Readouts(bits, np.zeros((1, rounds), np.uint8), np.zeros_like(index), group)
    twirls = _bit_matrix(twirl, "twirl", "circuits")
    if twirls.shape[1] != rounds:
        raise ValueError(f"twirl has {twirls.shape[1]} rounds but record has {rounds}.")
    if circuit is None and len(twirls) > 1:
        raise ValueError(f"twirl has {len(twirls)} circuits, so circuit must be given too.")
    if index.max() >= len(twirls):
        raise ValueError(f"circuit holds {index.max()} but twirl has {len(twirls)} circuits.")
    used, index = np.unique(index, return_inverse=True)
    return Readouts(bits, twirls[used], index, group)


def read_neighbour(neighbour: Any, shots: int) -> np.ndarray:
    """Validate the neighbour's outcomes."""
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

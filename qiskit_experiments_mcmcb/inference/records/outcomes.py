"""Reading the counts and the per-shot memory that a backend returns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

#: One circuit's entry in ``ExperimentData.data()``.
Datum = dict[str, Any]


def plain_key(key: str, width: int) -> str:
    """Write an outcome as ``width`` bits, whether it is hexadecimal or has spaces."""
    if key.startswith("0x"):
        return f"{int(key, 16):0{width}b}"
    return key.replace(" ", "").zfill(width)


def outcome_bits(counts: Sequence[dict[str, int]], width: int) -> np.ndarray:
    """Return a row of bits for each key of each circuit's counts, clbit 0 first."""
    keys = list(chain.from_iterable(counts))
    for tidy in (False, True):
        if tidy:
            keys = [plain_key(key, width) for key in keys]
        bits = np.frombuffer("".join(keys).encode(), dtype=np.uint8) ^ np.uint8(ord("0"))
        if bits.size == len(keys) * width and bits.max(initial=0) < 2:
            return bits.reshape(-1, width)[:, ::-1]
    wrong = next(key for key in keys if len(key) != width or set(key) - {"0", "1"})
    raise ValueError(f"The outcome {wrong!r} does not fit a circuit with {width} clbits.")


def shot_order(datum: Datum) -> np.ndarray | None:
    """Return which key of the counts each shot gave, if the memory is there and agrees."""
    counts, memory = datum["counts"], datum.get("memory")
    if memory is None or not len(memory) or not isinstance(memory[0], str):
        return None
    keys = list(counts)
    if memory[0].startswith("0x"):  # as most backends write it
        keys = [hex(_number(key)) for key in keys]
    places = dict(zip(keys, range(len(keys)), strict=True))
    try:
        order = np.fromiter(map(places.__getitem__, memory), np.int32, len(memory))
    except KeyError:  # the same numbers may be written another way
        by_number = {_number(key): place for key, place in places.items()}
        order = np.array([by_number.get(_number(shot), len(keys)) for shot in memory], np.int32)
    agrees = np.bincount(order, minlength=len(counts)).tolist() == list(counts.values())
    return order if agrees else None


def _number(key: str) -> int:
    return int(key, 16) if key.startswith("0x") else int(key.replace(" ", "") or "0", 2)


def looks_sorted(order: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> bool:
    """Tell memory that was written out from counts: equal outcomes are never apart in it.

    The arguments are for several circuits, each with one of ``sizes`` outcomes.
    """
    if np.count_nonzero(np.diff(order)) >= len(counts):
        return False
    circuit = np.repeat(np.arange(len(sizes)), sizes)
    changes_by_chance = counts @ (1 - counts / np.bincount(circuit, counts)[circuit])
    return bool(changes_by_chance > len(counts) - np.count_nonzero(sizes) + 10)

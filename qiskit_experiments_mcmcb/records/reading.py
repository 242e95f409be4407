"""Reading the counts and the per-shot memory that a backend returns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..outcomes import Datum, Outcomes, PackedDatum


def outcomes_of(datum: Datum, width: int, exactly: bool = True) -> Outcomes:
    """Return a datum's lowest ``width`` clbits. With ``exactly``, raise if it has any others.

    The shots are listed in their order if the memory is there, and agrees with any counts.
    """
    if isinstance(datum, PackedDatum) and datum.outcomes is not None:
        packed = datum.outcomes
        if packed.width == width or (packed.width > width and not exactly):
            return packed if packed.width == width else packed._replace(width=width)
        raise ValueError(
            f"Outcomes of {packed.width} bits do not fit a circuit with {width} clbits."
        )
    if not datum.get("counts") and has_bit_strings(datum):
        return Outcomes.of_bits(_bits(datum["memory"], width, exactly))
    counts = {key: number for key, number in (datum.get("counts") or {}).items() if number > 0}
    distinct = Outcomes.of_bits(_bits(counts, width, exactly), np.array(list(counts.values())))
    order = _shot_order(counts, datum["memory"]) if has_bit_strings(datum) else None
    return distinct if order is None else Outcomes(distinct.packed[order], width)


def has_bit_strings(datum: Datum) -> bool:
    """Tell whether a datum's ``memory`` has each shot's bits, and not its IQ points."""
    memory = datum.get("memory")
    return memory is not None and len(memory) > 0 and isinstance(memory[0], str)


def _bits(keys: Iterable[str], width: int, exactly: bool) -> np.ndarray:
    """Return a row of bits for each key, clbit 0 first; a key may be hexadecimal or have spaces."""
    keys = list(keys)
    for tidy in (False, True):  # Most keys are plain bits, and tidying them takes time.
        if tidy:
            keys = [f"{int(key, 16):b}" if key.startswith("0x") else key for key in keys]
            keys = [key.replace(" ", "").zfill(width)[0 if exactly else -width :] for key in keys]
        bits = np.frombuffer("".join(keys).encode(), dtype=np.uint8) ^ np.uint8(ord("0"))
        if set(map(len, keys)) <= {width} and bits.max(initial=0) < 2:
            return bits.reshape(-1, width)[:, ::-1]
    wrong = next(key for key in keys if len(key) != width or set(key) - {"0", "1"})
    raise ValueError(f"The outcome {wrong!r} does not fit a circuit with {width} clbits.")


def _shot_order(counts: dict[str, int], memory: Sequence[str]) -> np.ndarray | None:
    """Return which key of the counts each shot gave, if the memory agrees with them."""
    keys = list(counts)
    if memory[0].startswith("0x"):  # as most backends write it
        keys = [hex(_key_as_integer(key)) for key in keys]
    index_of = dict(zip(keys, range(len(keys)), strict=True))
    try:
        order = np.fromiter(map(index_of.__getitem__, memory), np.int32, len(memory))
    except KeyError:  # the same numbers may be written another way
        by_number = {_key_as_integer(key): index for key, index in index_of.items()}
        order = np.array(
            [by_number.get(_key_as_integer(shot), len(keys)) for shot in memory], np.int32
        )
    agrees = np.bincount(order, minlength=len(counts)).tolist() == list(counts.values())
    return order if agrees else None


def _key_as_integer(key: str) -> int:
    return int(key, 16) if key.startswith("0x") else int(key.replace(" ", "") or "0", 2)


def number_distinct_rows(rows: np.ndarray, circuit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of bytes of each circuit, as they first appear.

    Returns each row's number, and the first row with each number.
    """
    # Each row follows the 4 bytes of its circuit, and is padded to whole words of 8 bytes.
    used_bytes = 4 + rows.shape[1]
    words = np.zeros((len(rows), -(-used_bytes // 8) * 8), dtype=np.uint8)
    words.view(np.uint32)[:, 0] = circuit
    words[:, 4:used_bytes] = rows
    first, *others = words.view(np.uint64).T
    numbers, distinct = pd.factorize(first)
    for column in others:
        if len(distinct) < len(rows):
            values, distinct = pd.factorize(column)
            numbers, distinct = pd.factorize(numbers * len(distinct) + values)
    # Numbers are given out in order, so each first appears where the running maximum rises.
    return numbers, np.flatnonzero(np.diff(np.maximum.accumulate(numbers), prepend=-1))


def looks_sorted(order: np.ndarray, counts: np.ndarray, sizes: np.ndarray) -> bool:
    """Tell whether memory was expanded from counts, and so says nothing of the order of the shots.

    ``order`` is each shot's outcome, ``counts`` each outcome's shots, and ``sizes`` each circuit's
    number of outcomes.

    Such memory has equal outcomes side by side, but so may a few real shots. In a random order, an
    outcome with n of its circuit's N shots is followed by a different one with a probability of
    about 1 − n/N. The sum of that over the shots must be well above the changes in sorted memory.
    """
    if np.count_nonzero(np.diff(order)) >= len(counts):
        return False
    circuit = np.repeat(np.arange(len(sizes)), sizes)
    changes_by_chance = counts @ (1 - counts / np.bincount(circuit, counts)[circuit])
    return bool(changes_by_chance > len(counts) - np.count_nonzero(sizes) + 10)

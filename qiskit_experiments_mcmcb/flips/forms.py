"""Turning a record in any of its forms into numbers, with a row for each shot."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Number
from typing import Any

import numpy as np
import pandas as pd
from qiskit.primitives import BitArray

from . import lookalikes
from .columns import is_one_trace_of_points, readings_of
from .layout import PACKINGS, Meaning, RecordLayout, meaning_of, quoted
from .table import ColumnTable, as_points


def arranged(record: Any, layout: RecordLayout) -> np.ndarray:
    """Return shots by rounds, or a single trace. IQ points are complex, and NaN is missing."""
    if isinstance(record, BitArray):
        if record.shape:
            raise ValueError(f"record is a BitArray of shape {record.shape}; index one entry.")
        return record.to_bool_array(order="little")
    if isinstance(record, Mapping):
        layout.ordered = False
        return _expand_counts(record)
    if isinstance(record, np.ndarray) and record.dtype.names and record.ndim == 1:
        record = pd.DataFrame({name: record[name].tolist() for name in record.dtype.names})
    if isinstance(record, pd.DataFrame | pd.Series):
        record = _table_of(pd.DataFrame(record))
    if not isinstance(record, ColumnTable):
        record = _without_further_axes(record, layout)
    rows_are_rounds = False
    if isinstance(record, ColumnTable):
        if not record.numbers.size:
            raise _wrong_shape(record.numbers.shape, layout)
        record, rows_are_rounds = readings_of(record, layout)
    if _holds_strings(record):
        return _from_bit_strings(record, layout)
    return _oriented(_of_its_kind(record, layout), rows_are_rounds, layout)


def _table_of(frame: pd.DataFrame) -> ColumnTable:
    """Return a DataFrame's cells, with the levels of its index that say what the rows are."""
    telling = (Meaning.SHOT, Meaning.ROUND, Meaning.QUBIT, Meaning.GROUP)
    levels = [name for name in frame.index.names if meaning_of(str(name)) in telling]
    is_named = bool(levels) or not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    if frame.index.nlevels > 1 and frame.shape[1] == 1 and not levels:
        raise ValueError("record has an index of several levels; name them shot and round.")
    if levels:
        frame = frame.reset_index(levels, allow_duplicates=True)
    names = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        is_mixed = frame.dtypes.nunique() > 1
        return ColumnTable(frame.to_numpy(float if is_mixed else None), names if is_named else None)
    columns, texts = [], {}
    for k, (_, column) in enumerate(frame.items()):
        cells = column.to_numpy(object)
        present = cells[~pd.isna(cells)]
        if present.size and not isinstance(present[0], Number | np.bool_):
            if np.isin(present.astype(str), ("0", "1", "2")).all():
                cells = pd.to_numeric(cells)
            else:
                texts[k], cells = cells, np.zeros(len(cells))
        columns.append(as_numbers(cells, "record"))
    return ColumnTable(np.transpose(columns), names if is_named else None, texts)


def _without_further_axes(record: Any, layout: RecordLayout) -> np.ndarray | ColumnTable:
    """Return bit strings, a trace or a table. A third axis is of I and Q, or of qubits."""
    if layout.flags is not None and _holds_strings(record):  # Flags may give their order.
        return record
    array = as_numbers(record, "record")
    shape = array.shape
    if array.ndim > 2 and (qubits := layout.flag("qubits")):
        if len(qubits) > 1 or not 0 <= qubits[0] < shape[2]:
            raise ValueError(f"--qubits takes one index below {shape[2]} for the shape {shape}.")
        array = array[:, :, qubits[0]]
        layout.note("Axes", f"The third is of qubits, of which number {qubits[0]} is read.")
    if array.ndim == 3 and array.shape[2] == 2 and array.dtype.kind != "c" and array.size:
        if lookalikes.share_of_levels(array) == 1:
            raise layout.refusal(
                f"record has the shape {shape} and holds levels, not IQ points.",
                "If its last axis is of two qubits, choose one with --qubits 0 or --qubits 1.",
                "If its last axis is of two qubits, pass each alone, as record[..., 0] and "
                "record[..., 1].",
            )
        layout.note("Axes", "The last is taken for I and Q.")
        return as_points(array[..., 0], array[..., 1])
    if array.ndim > 2 or array.size == 0:
        raise _wrong_shape(shape, layout)
    return array if array.ndim == 1 else ColumnTable(array)


def _wrong_shape(shape: tuple[int, ...], layout: RecordLayout) -> ValueError:
    return layout.refusal(
        "record must be a non-empty shots x rounds array, which may have a last axis of I and Q, "
        f"not {shape}.",
        "If a third axis is of qubits, choose one with --qubits.",
        "Pass each qubit alone, as record[..., k].",
    )


def _of_its_kind(array: np.ndarray, layout: RecordLayout) -> np.ndarray:
    """Unpack bytes and pair I with Q as ``--readings`` says, or refuse what only looks analogue."""
    if array.dtype.kind == "c":
        return array
    readings = layout.flag("readings")
    if readings in PACKINGS:
        return _unpacked(array, readings, layout)
    if array.ndim == 2 and is_one_trace_of_points(array, layout):
        return as_points(array[:, 0], array[:, 1])
    if readings in ("iq-pairs", "iq-halves"):
        if array.shape[-1] % 2:
            raise ValueError(f"--readings {readings} needs I and Q, not {array.shape[-1]} columns.")
        if readings == "iq-pairs":
            return as_points(array[..., ::2], array[..., 1::2])
        return as_points(*np.split(array, 2, axis=-1))
    if readings is None and array.dtype.kind != "b" and not layout.twirled:
        _refuse_lookalikes(array, layout)
    return array


def _refuse_lookalikes(array: np.ndarray, layout: RecordLayout) -> None:
    """Raise if numbers that would be read as voltages seem to be something else."""
    if not lookalikes.is_analogue(array) and lookalikes.share_of_levels(array) == 1:
        return
    or_flag = "If they are voltages, pass --readings voltages."
    or_complex = "If they are voltages, pass record + 0j."
    unpack = f"unpack bytes with --rounds and --readings {' or '.join(PACKINGS)}."
    if lookalikes.are_bit_strings(array):
        raise layout.refusal(
            "The readings seem to be bit strings that were turned into decimal numbers.",
            f"Save them as text. {or_flag}",
            f"Read them as text, with dtype=str. {or_complex}",
        )
    if lookalikes.are_packed(array):
        raise layout.refusal(
            "The readings seem to be packed, with a round in each bit of a number.",
            f"If so, {unpack} {or_flag}",
            f"Pass the BitArray itself, or unpack them with numpy.unpackbits. {or_complex}",
        )
    if not lookalikes.is_analogue(array):
        return
    if (row := lookalikes.summary_row(array)) is not None:
        fault = f"Row {row + 1} of the readings holds no levels, unlike the rest."
        advice = "If it is a sum or a mean, remove it."
        raise layout.refusal(f"{fault} {advice}", or_flag, or_complex)
    if array.ndim == 2 and (arrangement := lookalikes.iq_arrangement(array)):
        how, points = {
            "iq-pairs": ("I and Q in turn", "record[:, ::2] + 1j * record[:, 1::2]"),
            "iq-halves": ("all I and then all Q", "the first half + 1j * the second half"),
        }[arrangement]
        raise layout.refusal(
            f"The columns seem to be {how}, and not one voltage for each round.",
            f"If so, pass --readings {arrangement}, or name them with --header. {or_flag}",
            f"If so, pass {points}. {or_complex}",
        )
    # The tests above can miss, so say what was taken.
    taken = "The whole numbers from 0 to 255 are taken for voltages, and not for packed bits"
    if layout.flags is None and array.dtype == np.uint8:
        layout.guess("Readings", f"{taken}. Pass record + 0j to confirm that.")
    elif lookalikes.are_bytes(array):
        layout.note("Readings", f"{taken}; otherwise {unpack}")
    if array.ndim == 2 and array.shape[1] % 2 == 0 and "Columns" not in layout.notes:
        otherwise = "for I and Q pass --readings iq-pairs or iq-halves"
        layout.note("Readings", f"Each column is taken for one voltage; {otherwise}.")


def _unpacked(array: np.ndarray, packing: str, layout: RecordLayout) -> np.ndarray:
    """Return the bits of bytes that hold eight rounds each. A shot starts in a byte of its own."""
    rounds = layout.flag("rounds")
    if not rounds:
        raise ValueError(f"--readings {packing} needs --rounds, since the last bits may be unused.")
    wrong = array[~np.isin(array, np.arange(256))]
    if wrong.size:
        raise ValueError(f"--readings {packing} needs bytes from 0 to 255, not {wrong[0]}.")
    width = -(-rounds // 8)
    if array.size % width or (array.ndim == 2 and array.shape[1] not in (1, width)):
        raise ValueError(f"{rounds} rounds take {width} bytes, unlike the shape {array.shape}.")
    packed = array.astype(np.uint8).reshape(-1, width)
    packed = packed[:, ::-1] if packing == "qiskit-bytes" else packed
    bits = np.unpackbits(packed, axis=1, bitorder="big" if packing == "numpy-bytes" else "little")
    if bits[:, rounds:].any():
        raise ValueError(f"As {packing}, the shots have bits set beyond their {rounds} rounds.")
    layout.note("Order", f"Round 0 is {PACKINGS[packing]}.")
    return bits[:, :rounds]


def _oriented(array: np.ndarray, rows_are_rounds: bool, layout: RecordLayout) -> np.ndarray:
    """Put the shots into rows, with round 0 first."""
    if layout.flags is None:
        return array.T if rows_are_rounds else array
    if 1 in array.shape[1:]:
        array = array[:, 0]
    if array.ndim == 2 and (rows := layout.flag("rows")):
        rows_are_rounds = rows == "rounds"
    if rows_are_rounds:
        array = array.T
        layout.note("Rows", "Each is a round, and each column a shot.")
    if rounds := layout.flag("rounds"):
        if array.size % rounds or (array.size != array.shape[-1] != rounds):
            raise ValueError(f"--rounds {rounds} does not fit readings of the shape {array.shape}.")
        array = array.reshape(-1, rounds)
    if "Order" in layout.notes:
        return array
    backwards = layout.flag("first_round") == "right"
    if array.ndim == 1 or rows_are_rounds or rounds or "Rows" in layout.notes:
        layout.note("Order", f"Round 0 is the {'last' if backwards else 'first'} reading.")
    elif "Columns" in layout.notes and not backwards:
        layout.note("Order", "Round 0 is the first of those columns.")
    else:
        _note_side(backwards, "column", layout)
    return array[..., ::-1] if backwards else array


def _note_side(backwards: bool, of: str, layout: RecordLayout) -> None:
    side, other = ("right", "left") if backwards else ("left", "right")
    whose = "stim's order" if backwards else "Qiskit's strings"
    layout.note("Order", f"Round 0 is the {side}most {of}; for {whose} pass --first-round {other}.")


def _from_bit_strings(strings: np.ndarray, layout: RecordLayout) -> np.ndarray:
    """Read bit strings in the order that the flags give. ``--rounds`` restores leading zeros."""
    if rounds := layout.flag("rounds"):
        rows = [text.replace(" ", "") for text in _texts(strings)]
        if len(rows) > 1:
            if (longest := max(map(len, rows))) > rounds or rounds > 2 * longest + 64:
                raise ValueError(f"--rounds {rounds} does not fit strings of {longest} bits.")
            strings = np.array([row.zfill(rounds) for row in rows], object)
    try:
        levels = _from_strings(strings, "record")
    except ValueError as error:
        if layout.flags is None or "among strings" not in str(error):
            raise
        advice = "If a spreadsheet has dropped their leading zeros, --rounds restores those."
        raise ValueError(f"{error} {advice}") from error
    if levels.size > strings.size:
        backwards = layout.flag("first_round") != "left"
        _note_side(backwards, "digit of a bit string", layout)
        levels = levels if backwards else levels[:, ::-1]
    return _oriented(levels, False, layout)


def _holds_strings(array: np.ndarray) -> bool:
    if array.dtype == object:
        return bool(array.size) and isinstance(array.flat[0], str | bytes)
    return array.dtype.kind in "US" and bool(array.size)


def _texts(strings: np.ndarray) -> list[str]:
    cells = strings.ravel().tolist()
    if set(map(type, cells)) == {str}:
        return cells
    return [cell.decode("latin-1") if isinstance(cell, bytes) else str(cell) for cell in cells]


def as_numbers(values: Any, name: str) -> np.ndarray:
    """Return an array of numbers, with NaN for what is masked, ``None`` or ``pandas.NA``."""
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        array = _array([as_numbers(row, name) for row in values], name)
    else:
        array = _array(values, name)
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of readings, not {type(values).__name__}.")
    if _holds_strings(array):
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
    rows = [text.replace(" ", "") for text in _texts(strings)]
    digits = np.frombuffer("".join(rows).encode(errors="replace"), np.uint8) - np.uint8(ord("0"))
    if not rows[0] or len(set(map(len, rows))) > 1 or digits.max() > 2:
        for row in rows:
            if not row or row.strip("012"):
                raise ValueError(f"{name} has {quoted(row)}, which is not a bit string.")
            if len(row) != len(rows[0]):
                raise ValueError(f"{name} has {quoted(row)} among strings of {len(rows[0])} bits.")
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


def _array(values: Any, name: str) -> np.ndarray:
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; pad them with NaN.") from error

"""Finding the readings among the columns of a table, by their names or else by their values."""

from __future__ import annotations

import re
from collections import defaultdict
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from . import lookalikes
from .layout import (
    Meaning,
    RecordLayout,
    listed,
    meaning_of,
    meaning_of_word,
    names_readings,
    numbers_of,
    quadrature_of,
    quoted,
    words_of,
)
from .long_form import from_long_form, note_disorder, places_of
from .table import ColumnTable, as_points, is_bit_string

_COUNT_WORDS = {"count", "counts", "shots", "n", "frequency", "occurrences"}
#: So many columns at either end of a table without names are searched for an index or a time.
_MARGIN = 4
_CHOOSE = ("Name one qubit's readings with --columns.", "Pass only one qubit's columns.")


def readings_of(table: ColumnTable, layout: RecordLayout) -> tuple[np.ndarray, bool]:
    """Return a table's readings, and whether its names say that each row is a round.

    The readings are numbers in the table's rows, a single column of them, or bit strings.
    """
    _rename(table, layout)
    if table.names is None and not table.texts and not layout.flag("columns"):
        return _without_margins(table, layout), False
    chosen, keys = _choose(table, layout)
    table = _of_one_qubit(table, keys[Meaning.QUBIT], layout)
    if chosen[0] in table.texts:
        return _bit_strings(table, chosen, layout), False
    values, chosen = _in_order(table, chosen, layout)
    if values.shape[1] == 1:
        return from_long_form(table, values[:, 0], keys, layout), False
    return values, _rows_are_rounds(table, chosen, keys, layout)


def _rename(table: ColumnTable, layout: RecordLayout) -> None:
    """Apply ``--header``, and forget a spreadsheet's letters, among which I and Q mean nothing."""
    width = table.numbers.shape[1]
    if header := layout.flag("header"):
        table.names = [name.strip() for name in header.split(",")]
        if len(table.names) != width:
            raise ValueError(f"--header has {len(table.names)} names for {width} columns.")
    elif table.names and "".join(table.names[:5]).lower().startswith("abcd"):
        table.names = None


def _without_margins(table: ColumnTable, layout: RecordLayout) -> np.ndarray:
    """Return the numbers of a table without names, less the other columns at either end."""
    numbers = table.numbers
    if layout.twirled:
        return numbers
    if lookalikes.is_long_form(numbers):
        raise layout.refusal(
            "The first two columns seem to number the shots and the rounds, but have no names.",
            "Name the columns, as in --header shot,round,value.",
            "Pass a DataFrame with the columns shot, round and value.",
        )
    first, last = 0, numbers.shape[1] - 1
    for at_start in (True, False):
        for _ in range(_MARGIN):
            column = first if at_start else last
            others = numbers[:, first + 1 : last + 1] if at_start else numbers[:, first:last]
            if others.shape[1] > 2 * _MARGIN:  # The next columns may be no readings either.
                others = others[:, _MARGIN - 1 : 1 - _MARGIN]
            if first == last or not _skips_by_value(table, column, others, layout):
                break
            first, last = (first + 1, last) if at_start else (first, last - 1)
    if last - first < 2:  # One trace, perhaps of I and Q.
        skipped = [*range(first), *range(last + 1, numbers.shape[1])]
        note_disorder(table, _counters(table, skipped), layout, is_trace=True)
    return numbers[:, first : last + 1]


def _counters(table: ColumnTable, columns: list[int]) -> list[int]:
    """Return those of some columns that run one way."""
    numeric = (column for column in columns if column not in table.texts)
    return [column for column in numeric if lookalikes.is_counter(table.numbers[:, column])]


def _skips_by_value(
    table: ColumnTable, column: int, readings: np.ndarray | None, layout: RecordLayout
) -> bool:
    """Tell whether a column's values show that it holds no readings, and if so say that."""
    values = table.numbers[:, column]
    if lookalikes.is_counter(values):
        why = "runs one way, as an index or a time does"
    elif readings is not None and lookalikes.is_foreign(values, readings):
        why = "holds other values than the readings do"
    else:
        return False
    layout.guess("Skipped", f"The record's {table.phrase(column)} {why}, and is skipped.")
    return True


def _choose(table: ColumnTable, layout: RecordLayout) -> tuple[list[int], dict[Meaning, list[int]]]:
    """Return the columns of readings, and the others whose names have a meaning."""
    every = list(range(table.numbers.shape[1]))
    meanings = {k: meaning for k in every if (meaning := meaning_of(table.name(k)))}
    if table.names and not table.names[0]:
        meanings[0] = Meaning.INDEX
    if wanted := layout.flag("columns"):
        chosen = _named_by_flag(table, wanted)
    else:
        # Where every name has a meaning, as a lone "trace" has, the last column is the readings.
        unknown = [k for k in every if k not in meanings]
        is_key = meanings.get(every[-1]) in (Meaning.ROUND, Meaning.TIME)
        if not unknown and (is_key or lookalikes.is_counter(table.numbers[:, -1])):
            raise ValueError(f"The columns {table.labels(every)} hold no readings.")
        chosen = _likely_readings(table, unknown or every[-1:], layout)
    keys: dict[Meaning, list[int]] = defaultdict(list)
    skipped = sorted(set(every) - set(chosen))
    for column in skipped:
        if column in meanings:
            keys[meanings[column]].append(column)
    if not layout.given("columns"):
        keys[Meaning.INDEX] += _counters(table, [k for k in skipped if k not in meanings])
    if skipped:
        why = {k: f" ({meanings[k].value})" for k in meanings}
        labels = [table.label(column) + why.get(column, "") for column in skipped]
        layout.notes.setdefault("Skipped", []).insert(0, f"No readings: {listed(labels, 12)}.")
    return chosen, keys


def _named_by_flag(table: ColumnTable, wanted: str) -> list[int]:
    """Return the columns that ``--columns`` gives by name, by pattern, or by position from 1."""
    every = range(table.numbers.shape[1])
    chosen: list[int] = []
    for item in (item.strip() for item in wanted.split(",")):
        if span := re.fullmatch(r"(\d+)(-(\d*))?", item):
            last = int(span[3] or len(every)) if span[2] else int(span[1])
            found = list(every[int(span[1]) - 1 : last]) if int(span[1]) > 0 else []
            found = found if last <= len(every) else []
        else:
            found = [k for k in every if table.name(k) == item]
            found = found or [k for k in every if fnmatchcase(table.name(k).lower(), item.lower())]
        if not found:
            raise ValueError(f"--columns {item} is none of {table.labels(list(every))}.")
        chosen += found
    for column in set(chosen) & set(table.texts):
        if len(chosen) > 1 or not is_bit_string(table.texts[column][0]):
            raise table.no_number(column)
    return list(dict.fromkeys(chosen))


def _series(table: ColumnTable, columns: list[int]) -> list[list[int]]:
    """Group the columns whose names differ only in their numbers. The largest group is first."""
    groups = defaultdict(list)
    for column in columns:
        if numbers := numbers_of(table.name(column)):
            groups[(*words_of(table.name(column)), len(numbers))].append(column)
    return sorted((group for group in groups.values() if len(group) > 1), key=len, reverse=True)


def _likely_readings(table: ColumnTable, columns: list[int], layout: RecordLayout) -> list[int]:
    """Return those of the columns that hold readings."""
    texts = [k for k in columns if k in table.texts]
    series = _series(table, columns)
    if strings := [k for k in texts if is_bit_string(table.texts[k][0])]:
        if len(strings) > 1 or (series and len(series[0]) > 3):
            fault = f"The bit strings in {table.labels(strings)} are not the only readings."
            raise layout.refusal(fault, *_CHOOSE)
        return strings
    in_series = {column for group in series for column in group}
    if faulty := (texts if texts == columns else sorted(in_series.intersection(texts))):
        raise table.no_number(faulty[0])
    if texts:
        layout.guess("Skipped", f"The record has text in {table.labels(texts)}, which is skipped.")
    columns = [k for k in columns if k not in table.texts]
    if table.names is None:
        kept = [k for k in columns[:_MARGIN] if len(columns) > 1]
        counters = [k for k in kept if _skips_by_value(table, k, None, layout)]
        return [k for k in columns if k not in counters] or columns
    loose = [k for k in columns if k not in in_series]
    reference = table.take(series[0] if series else columns[1:-1] or columns)
    for column in loose:
        if len(columns) > 1 and _skips_by_value(table, column, reference, layout):
            columns.remove(column)
    parts = {k: part for k in columns if (part := quadrature_of(table.name(k)))}
    named = [k for k in columns if names_readings(table.name(k))]
    if len(set(parts.values())) == 2:
        chosen = list(parts)
    elif len(series) > 1:
        firsts = table.labels([group[0] for group in series])
        raise layout.refusal(f"Several series of columns begin with {firsts}.", *_CHOOSE)
    elif len(named) == 1 and len(columns) < 4 and not series:
        chosen = named
    else:
        chosen = columns
    if others := [k for k in columns if k not in set(chosen)] if chosen is not columns else []:
        layout.guess("Skipped", f"The names say that {table.labels(others)} can be skipped.")
    elif series and not parts and (extra := [k for k in chosen if k not in in_series]):
        layout.guess("Columns", f"Each of {table.labels(extra)} is taken for a round too.")
    return chosen


def _of_one_qubit(table: ColumnTable, columns: list[int], layout: RecordLayout) -> ColumnTable:
    """Keep the rows of the qubit that ``--qubits`` names; refuse a mixture of several qubits."""
    for column in columns:
        codes, found = pd.factorize(table.cells(column))
        qubits = [f"{qubit:g}" if isinstance(qubit, float) else str(qubit) for qubit in found]
        wanted = layout.flag("qubits") if column == columns[0] else None
        if wanted is None and len(qubits) <= 1:
            continue
        matches = [k for k, qubit in enumerate(qubits) if list(numbers_of(qubit)) == wanted]
        if len(matches) != 1:
            raise layout.refusal(
                f"The {table.phrase(column)} holds {listed([quoted(q) for q in qubits])}.",
                "Choose one by its number with --qubits.",
                "Pass the rows of each alone.",
            )
        rows = codes == matches[0]
        texts = {k: cells[rows] for k, cells in table.texts.items()}
        table = ColumnTable(table.numbers[rows], table.names, texts)
        layout.note(
            "Rows", f"Only those are read where {table.label(column)} is {qubits[matches[0]]}."
        )
    return table


def _bit_strings(table: ColumnTable, chosen: list[int], layout: RecordLayout) -> np.ndarray:
    """Return a column of bit strings, each repeated if another column counts them."""
    strings = table.texts[chosen[0]]
    for column in sorted(set(range(table.numbers.shape[1])) - set(table.texts)):
        counts = table.cells(column)
        words = words_of(table.name(column))
        if lookalikes.is_counter(counts) and words in ([], ["n"], ["shots"]):
            continue
        if table.names is None:
            raise layout.refusal(
                f"It is not clear what {table.label(column)} says of the bit strings.",
                "Name the columns, as in --header bits,count.",
                "Name the columns, such as bits and count.",
            )
        if words and words[-1] in _COUNT_WORDS and len(set(strings)) == len(strings):
            wrong = counts[~((counts >= 0) & (counts < 2**31)) | (np.floor(counts) != counts)]
            if wrong.size:
                raise ValueError(f"{table.label(column)} has {wrong[0]}, which is no count.")
            layout.ordered = False
            layout.note("Rows", f"{table.label(column)} counts the shots, which have no order.")
            return np.repeat(strings, counts.astype(int))
    return strings


def _in_order(
    table: ColumnTable, chosen: list[int], layout: RecordLayout
) -> tuple[np.ndarray, list[int]]:
    """Return the readings with a column for each round, and the table's column (of I) for each."""
    parts = [quadrature_of(table.name(column)) for column in chosen]
    angles = [k for k in chosen if {"phase", "angle"} & set(words_of(table.name(k))[:1])]
    if 0 < len(angles) < len(chosen):
        fault = f"The {table.phrase(angles[0])} holds an angle. Turn polar readings into I and Q"
        raise layout.refusal(fault, "first, or choose one with --columns.", "first.")
    if set(parts) == {"I", "Q"} and not layout.flag("readings"):
        of_i, of_q = (
            _by_number(
                table, [k for k, own in zip(chosen, parts, strict=True) if own == part], layout
            )
            for part in "IQ"
        )
        numbers = [[numbers_of(table.name(k)) for k in columns] for columns in (of_i, of_q)]
        if len(of_i) != len(of_q) or (len(of_i) > 1 and numbers[0] != numbers[1]):
            fault = f"I is in {table.labels(of_i)}, which does not match Q in {table.labels(of_q)}."
            raise layout.refusal(fault, *_CHOOSE)
        layout.note("Columns", f"I is in {table.labels(of_i)}, and Q in {table.labels(of_q)}.")
        values, chosen = as_points(table.take(of_i), table.take(of_q)), of_i
    elif layout.given("readings") in ("iq-pairs", "iq-halves") and len(chosen) > 2:
        return table.take(chosen), chosen
    else:
        chosen = _by_number(table, chosen, layout)
        values = table.take(chosen)
        layout.note("Columns", f"The readings are in {table.labels(chosen)}.")
        if is_one_trace_of_points(values, layout):
            values, chosen = as_points(values[:, :1], values[:, 1:]), chosen[:1]
    numbering = _numbering(table, chosen, layout)
    if numbering is not None and (np.diff(numbering) > 0).all():
        places = places_of(numbering)
        if places[-1] >= len(places):
            layout.guess("Columns", "The rounds that the header leaves out are missing readings.")
            spread = np.full((len(values), places[-1] + 1), np.nan, np.result_type(values, float))
            spread[:, places] = values
            values = spread
    return values, chosen


def is_one_trace_of_points(values: np.ndarray, layout: RecordLayout) -> bool:
    """Tell whether two columns are I and Q. Two rounds would be too few to analyse."""
    if values.shape[1] != 2 or values.dtype.kind == "c":
        return False
    if readings := layout.flag("readings"):
        return readings in ("iq-pairs", "iq-halves")
    if lookalikes.is_analogue(values) and not lookalikes.are_packed(values):
        layout.note("Columns", "The two columns of voltages are taken for I and Q.")
        return True
    return False


def _numbering(table: ColumnTable, columns: list[int], layout: RecordLayout) -> np.ndarray | None:
    """Return the number that tells each column of a series from the others, if they are one."""
    if _series(table, columns) != [columns]:
        return None
    numbers = np.array([numbers_of(table.name(column)) for column in columns])
    varying = numbers[:, (numbers != numbers[0]).any(axis=0)]
    # The parts of a time, such as 12:00:59, vary together. Qubits and rounds vary independently.
    if varying.shape[1] > 1 and len(words_of(table.name(columns[0]))) > 1:
        fault = f"The names {table.labels(columns)} count more than the rounds."
        raise layout.refusal(fault, *_CHOOSE)
    is_signed = any(table.name(column).startswith("-") for column in columns)
    if varying.shape[1] != 1 or is_signed or len(np.unique(varying)) < len(columns):
        return None
    return varying[:, 0]


def _by_number(table: ColumnTable, columns: list[int], layout: RecordLayout) -> list[int]:
    """Sort the columns by the numbers in their names, unless ``--first-round`` gives the order."""
    numbering = _numbering(table, columns, layout)
    if numbering is None or (np.diff(numbering) > 0).all() or layout.flag("first_round"):
        return columns
    layout.note("Columns", "They are sorted by the numbers in their names.")
    return [columns[k] for k in np.argsort(numbering)]


def _rows_are_rounds(
    table: ColumnTable, chosen: list[int], keys: dict[Meaning, list[int]], layout: RecordLayout
) -> bool:
    """Tell what the rows are where each has several readings; refuse if those are of qubits."""
    words = words_of(table.name(chosen[0]))
    counted = {meaning_of_word(word) for word in words}
    of_round = [k for k in keys[Meaning.ROUND] if len(set(table.cells(k)[:1000])) > 1]
    of_qubits = counted == {Meaning.QUBIT} or bool(of_round and (words == ["q"] or len(chosen) < 4))
    is_long = any(pd.Series(table.cells(k)).duplicated().any() for k in of_round)
    for column in keys[Meaning.SHOT]:
        cells = table.cells(column)
        repeats = int(np.count_nonzero(cells[1:] == cells[:-1]))
        is_long |= len(cells) / 2 < repeats < len(cells) - 1
    if (of_qubits or is_long) and not layout.flag("rows"):
        fault = f"The columns {table.labels(chosen)} seem to be several readings of one round."
        raise layout.refusal(fault, f"{_CHOOSE[0]} If not, pass --rows shots.", _CHOOSE[1])
    order = keys[Meaning.TIME] + keys[Meaning.SHOT] + keys[Meaning.INDEX]
    note_disorder(table, order, layout, is_trace=False)
    if words == ["q"] and not layout.given("rows"):
        layout.guess("Columns", f"{table.labels(chosen)} are taken for rounds, and not for qubits.")
    if Meaning.ROUND in counted or words == ["r"]:
        return False
    return Meaning.SHOT in counted or any("round" in words_of(table.name(k)) for k in of_round)

"""Arranging a table with one reading in each row, beside its shot and its round."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .layout import Meaning, RecordLayout
from .table import ColumnTable


def places_of(rounds: np.ndarray) -> np.ndarray:
    """Return the place in a shot of each ascending number of a round.

    Whole numbers that mostly go up by 1 keep their gaps. Others are times, and are only ranked.
    """
    steps = np.diff(rounds)
    if steps.size and not (steps % 1).any() and np.median(steps) == 1 and steps.mean() <= 2:
        return (rounds - rounds[0]).astype(np.intp)
    return np.arange(len(rounds))


def from_long_form(
    table: ColumnTable, values: np.ndarray, keys: dict[Meaning, list[int]], layout: RecordLayout
) -> np.ndarray:
    """Return shots by rounds from a table with one reading in each row, or else a single trace."""
    of_round = keys[Meaning.ROUND][:1]
    of_shot = sorted(keys[Meaning.GROUP] + keys[Meaning.SHOT])
    for column in (*of_shot, *of_round):
        cells = table.cells(column)
        if (pd.isna(cells) if column in table.texts else ~np.isfinite(cells)).any():
            raise ValueError(f"The {table.phrase(column)} has an empty or infinite cell.")
    shot = np.zeros(len(values), np.intp)
    for column in of_shot:
        # Numbered shots are sorted, and those with other labels keep their order.
        codes, found = _coded(table.cells(column), sort=column not in table.texts)
        shot = _coded(shot * len(found) + codes)[0] if shot.any() else codes
    shots = int(shot.max()) + 1
    if of_round:
        if of_round[0] in table.texts:
            raise table.no_number(of_round[0])
        codes, found = _coded(table.cells(of_round[0]))
        place = places_of(found)[codes]
        if shots == 1 and len(set(np.bincount(codes))) == 1:  # Each repeat is the next shot's.
            shot = _count_repeats(codes)
            shots = int(shot.max()) + 1
    elif 1 < shots <= len(values) // 2:
        # A time or an index orders a shot's readings, and without one the rows do.
        clocks = keys[Meaning.TIME] + keys[Meaning.INDEX]
        of_round = [k for k in clocks if k not in table.texts and not pd.isna(table.cells(k)).any()]
        del of_round[1:]
        rows = np.argsort(table.cells(of_round[0]), kind="stable") if of_round else slice(None)
        place = np.empty_like(shot)
        place[rows] = _count_repeats(shot[rows])
    else:
        order = keys[Meaning.TIME] + keys[Meaning.SHOT] + keys[Meaning.INDEX]
        note_disorder(table, order, layout, is_trace=True)
        return values
    rounds = int(place.max()) + 1
    by = table.labels(of_shot + of_round)
    if shots * rounds > 20 * len(values):
        raise ValueError(f"{by} give {shots:,} shots of {rounds:,} rounds, which are mostly empty.")
    place += shot * rounds
    is_filled = np.zeros(shots * rounds, bool)
    is_filled[place] = True
    if np.count_nonzero(is_filled) < len(values):
        row = int(pd.Series(place).duplicated().argmax())
        raise ValueError(
            f"Row {row + 1} of the readings repeats the {by} of an earlier one. Keep one qubit and "
            "one run, or tell them apart in a column named qubit or run."
        )
    record = np.full(shots * rounds, np.nan, np.result_type(values, float))
    record[place] = values
    layout.note("Rows", f"Each is one reading, which is placed by {by}.")
    return record.reshape(shots, rounds)


def _coded(cells: np.ndarray, sort: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's index among the distinct values, and those values."""
    return pd.factorize(cells, sort=sort, size_hint=1024)  # The default reserves a slot for each.


def _count_repeats(codes: np.ndarray) -> np.ndarray:
    """Return how often each row's code has come before."""
    return np.array(pd.Series(codes).groupby(codes).cumcount())


def note_disorder(
    table: ColumnTable, columns: list[int], layout: RecordLayout, is_trace: bool
) -> None:
    """Say so if an index or a time shows that the rows are out of order. A trace may not be."""
    for column in columns:
        cells = table.cells(column)
        if column in table.texts or not (back := cells[1:] < cells[:-1]).any():
            continue
        fault = f"The {table.phrase(column)} goes back at row {back.argmax() + 2}."
        if is_trace and not layout.flag("rounds"):
            raise layout.refusal(
                f"{fault[:-1]}, so the rows are not one trace.",
                "Sort them, name the columns as in --header shot,round,value, or cut them into "
                "shots with --rounds.",
                "Sort them, or add a column named shot.",
            )
        layout.guess("Rows", f"{fault} The rows are taken to be in time order all the same.")
        return

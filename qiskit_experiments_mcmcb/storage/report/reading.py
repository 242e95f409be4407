"""Read a stored run's results as ``show`` has them, in a fraction of the time of loading it."""

from __future__ import annotations

import math
import sqlite3
from collections import defaultdict
from functools import cached_property
from typing import Any

from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination

from ...results.rows import Results
from .. import encoding, queries
from ..result_table import Cells, by_benchmark, is_own_result, row_of_cells


class _StoredValue(AffineScalarFunc):
    """A value that unpacks its correlations only if it enters a calculation, as few do."""

    def __init__(self, value: float, error: float, terms: bytes, sources: dict[int, UFloat]):
        self._nominal_value, self._error, self._terms, self._sources = value, error, terms, sources

    @property
    def std_dev(self) -> float:
        return self._error

    s = std_dev

    @cached_property
    def _linear_part(self) -> LinearCombination:
        terms = encoding._ERROR_TERM.iter_unpack(self._terms)
        return LinearCombination({self._sources[number]: size for number, size in terms})


def read_results(db: sqlite3.Connection, run_id: str) -> tuple[list[Cells], list[Results]]:
    """Return the rows of a run and its descendants, and the results of this package's among them.

    The rows are those of ``query`` without their empty cells. The results keep their correlations.
    """
    rows = [
        {name: x for name, x in row.items() if x is not None and not _is_gap(name, x)}
        for row in queries.find_results(db, queries.Filters(experiment_id=run_id))
    ]
    by_member = defaultdict(list)
    for row in filter(is_own_result, rows):
        by_member[row["experiment_id"]].append(row)
    results = []
    for member, own in by_member.items():
        values = _values(db, member)
        cells = (
            {**row, "value": values[row["result_id"]], "experiment": row.get("experiment_type")}
            for row in own
        )
        results += by_benchmark([row_of_cells(row, row["qubits"]) for row in cells])
    return rows, results


def _is_gap(column: str, cell: Any) -> bool:
    return isinstance(cell, float) and math.isnan(cell) and column != "value"


def _values(db: sqlite3.Connection, run_id: str) -> dict[str, Any]:
    sources: dict[int, UFloat] = defaultdict(lambda: ufloat(0, 1))
    stored = db.execute(
        "SELECT id, nominal, std_dev, error_terms, value FROM results WHERE run_id = ?", [run_id]
    )
    values = {}
    for result_id, nominal, error, terms, text in stored:
        if terms or (error == 0 and nominal is not None):
            values[result_id] = _StoredValue(nominal, error, terms or b"", sources)
        else:
            values[result_id] = encoding.loads(text)
    return values

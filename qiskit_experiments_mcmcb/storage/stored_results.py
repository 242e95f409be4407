"""The results of a run. One that was loaded has no fit, so there they are read from its table."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from ..results.rows import FAILED, ResultRow, Results
from ..solution.assumptions import ASSUMPTIONS
from .shots import record_places

#: A row of the table of results, without its empty cells.
Cells = dict[str, Any]
#: Earlier releases wrote no ``benchmark``. Their rows have one of these sets of columns instead.
_OWN_COLUMNS = ({"benchmark"}, {"estimator"}, {"depth", "setting"}, {"depth", "measured_qubits"})


def results_in(data: ExperimentData) -> list[Results]:
    """Return the results of each of this package's experiments in a run and its children."""
    children = data.child_data()
    live = [records.results for _, records in record_places(data.metadata)]
    if live and all(live) and not children:
        return [results for results in live if results]
    rows = [
        row_of_cells(cells, tuple(component.index for component in cells["components"]))
        for cells in table_cells(data)
        if is_own_result(cells)
    ]
    return by_benchmark(rows) + [results for child in children for results in results_in(child)]


def finished(data: ExperimentData | Sequence[ExperimentData]) -> list[ExperimentData]:
    """Wait for a run or a list of runs, and list them."""
    runs: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if wrong := [run for run in runs if not isinstance(run, ExperimentData)]:
        raise TypeError(f"Expected ExperimentData or a list of them, not {wrong[0]!r}.")
    return [run.block_for_results() for run in runs]


def results_of_runs(data: ExperimentData | Sequence[ExperimentData]) -> list[Results]:
    """Return the results of all the experiments in a run or a list of runs."""
    return [results for run in finished(data) for results in results_in(run)]


def family_of(run: ExperimentData) -> Iterator[ExperimentData]:
    """Yield a run and its descendants."""
    yield run
    for child in run.child_data():
        yield from family_of(child)


def table_cells(data: ExperimentData) -> list[Cells]:
    """Return the rows of a run's table, whichever package they are from."""
    found = []
    for row in data.analysis_results(columns="all", dataframe=True).to_dict("records"):
        filled = {
            name: x for name, x in row.items() if not (pd.api.types.is_scalar(x) and pd.isna(x))
        }
        found.append({"value": row["value"], "experiment": None, **filled})
    return found


def is_own_result(cells: Cells) -> bool:
    """Tell by its filled cells whether a result is this package's."""
    failed = str(cells.get("reason")).startswith(FAILED)
    return failed or any(columns <= cells.keys() for columns in _OWN_COLUMNS)


def row_of_cells(cells: Cells, qubits: tuple[int, ...]) -> ResultRow:
    """Read one of this package's rows."""
    is_product = cells["name"] == "pauli_fidelity_product"
    factors = tuple(cells["pauli"].split("*")) if is_product else ()
    return ResultRow(cells["name"], cells["value"], qubits, cells.get("reason"), cells, factors)


def by_benchmark(rows: Sequence[ResultRow]) -> list[Results]:
    """Sort a table's rows by their experiment; those saved without its name, by their order."""
    members = defaultdict(list)
    name = ""
    for previous, row in pairwise([None, *rows]):
        assert row is not None
        if "benchmark" in row.extra:
            name = row.extra["benchmark"]
        elif previous is None or _starts_benchmark(row, previous):
            name = f"#{row.extra['result_id'][:8]}"
        members[name].append(row)
    return [Results(name, tuple(found)) for name, found in members.items()]


def _starts_benchmark(row: ResultRow, previous: ResultRow) -> bool:
    def comes_first(row: ResultRow) -> bool:
        return row.name == "pauli_fidelity" and "gate_index" not in row.extra

    failed = (row.reason or "").startswith(FAILED)
    other_kind = row.extra["experiment"] != previous.extra["experiment"]
    return failed or other_kind or (comes_first(row) and not comes_first(previous))


def assumptions_named(runs: Sequence[ExperimentData]) -> dict[tuple[int, ...], set[str]]:
    """Return the assumptions that some runs' results name, by their qubits.

    Runs of the first release kept no options, so this is all that tells how they were analysed.
    """
    named = defaultdict(set)
    for results in chain(*map(results_in, runs)):
        for row in results.rows:
            if (assumption := row.extra.get("assumption")) in ASSUMPTIONS:
                named[row.qubits].add(assumption)
    return named

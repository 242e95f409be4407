"""Convert between this package's results and the table of results of an ``ExperimentData``."""

from __future__ import annotations

import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import DbAnalysisResultData, ResultQuality, to_component
from qiskit_experiments.framework import (
    AnalysisResult,
    AnalysisResultData,
    AnalysisResultTable,
    ExperimentData,
)
from uncertainties import UFloat
from uncertainties.core import Variable

from ..progress import progress
from ..results.rows import FAILED, ResultRow, Results
from ..solution.assumptions import ASSUMPTIONS
from .records import record_places

#: A row of the table of results, without its empty cells.
Cells = dict[str, Any]
#: This package's rows have one of these sets of columns; stored runs may lack ``benchmark``.
_OWN_COLUMNS = ({"benchmark"}, {"estimator"}, {"depth", "setting"}, {"depth", "measured_qubits"})


def results_in(data: ExperimentData) -> list[Results]:
    """Return the results of each of this package's experiments in a run and its children.

    A run that was analysed in this process holds them as objects; otherwise its table is read.
    """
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


def is_empty(cell: Any) -> bool:
    """Return whether a cell is ``None``, NaN or another of pandas' missing values."""
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def table_cells(data: ExperimentData) -> list[Cells]:
    """Return the rows of a run's table, whichever package they are from."""
    found = []
    for row in data.analysis_results(columns="all", dataframe=True).to_dict("records"):
        filled = {name: x for name, x in row.items() if not is_empty(x)}
        found.append({"value": row["value"], "experiment": None, **filled})
    return found


def is_own_result(cells: Cells) -> bool:
    """Return whether one of this package's analyses wrote a row, judging by its columns."""
    failed = str(cells.get("reason")).startswith(FAILED)
    return failed or any(columns <= cells.keys() for columns in _OWN_COLUMNS)


def row_of_cells(cells: Cells, qubits: tuple[int, ...]) -> ResultRow:
    """Read one of this package's rows."""
    is_product = cells["name"] == "pauli_fidelity_product"
    factors = tuple(cells["pauli"].split("*")) if is_product else ()
    return ResultRow(cells["name"], cells["value"], qubits, cells.get("reason"), cells, factors)


def by_benchmark(rows: Sequence[ResultRow]) -> list[Results]:
    """Group rows by experiment: by their ``benchmark``, or by their order if they have none."""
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

    For a run that has no stored options, this is the only trace of how it was analysed.
    """
    named = defaultdict(set)
    for results in chain(*map(results_in, runs)):
        for row in results.rows:
            if (assumption := row.extra.get("assumption")) in ASSUMPTIONS:
                named[row.qubits].add(assumption)
    return named


def set_results(data: ExperimentData, rows: Sequence[dict[str, Any]]) -> None:
    """Replace a run's results. Rows without a ``result_id`` get one.

    ``ExperimentData`` copies its table for each row that is added, which takes minutes for a
    survey.
    """
    by_short_id: dict[str, dict[str, Any]] = {}
    for row in rows:
        result_id = row.get("result_id")
        while result_id is None or result_id[:8] in by_short_id:
            result_id = str(uuid.uuid4())
        by_short_id[result_id[:8]] = {**row, "result_id": result_id}
    columns = list(dict.fromkeys(key for row in by_short_id.values() for key in row))
    columns += [key for key in AnalysisResultTable.DEFAULT_COLUMNS if key not in columns]
    cells = [[row.get(key) for key in columns] for row in by_short_id.values()]
    frame = pd.DataFrame(cells, list(by_short_id), columns, dtype=object)
    data._analysis_results = AnalysisResultTable.from_dataframe(frame)


def table_row(result: DbAnalysisResultData) -> dict[str, Any]:
    """Return a stored result as ``ExperimentData.load`` would put it in the table."""
    return {
        "name": result.result_type,
        "value": result.result_data["_value"],
        "quality": ResultQuality.to_str(result.quality),
        "components": [to_component(name) for name in result.device_components],
        "experiment_id": result.experiment_id,
        "result_id": result.result_id,
        "tags": result.tags,
        "backend": result.backend_name,
        "created_time": result.creation_datetime,
        **result.result_data["_extra"],
        **({} if result.chisq is None else {"chisq": result.chisq}),
    }


def service_results(data: ExperimentData) -> list[DbAnalysisResultData]:
    """Return a run's results as ``ExperimentData.save`` would give them to a service.

    That reads the installed packages' versions from disk for each row, and copies every value.
    """
    source, found = AnalysisResult.default_source(), []
    for cells in progress(data._analysis_results.dataframe.to_dict("records"), "Saving results"):
        filled = {name: None if is_empty(x) else x for name, x in cells.items()}
        result = AnalysisResultData.from_table_element(**filled)
        plain = result.value
        if isinstance(plain, UFloat):  # without its sources of error, which are slow to copy
            plain = Variable(plain.nominal_value, plain.std_dev)
        unit = {"unit": result.extra["unit"]} if "unit" in result.extra else {}
        described = AnalysisResult.format_result_data(plain, unit, result.chisq, source)
        extra = {**result.extra, "experiment": result.experiment, "run_time": result.run_time}
        found.append(
            DbAnalysisResultData(
                result_id=result.result_id,
                experiment_id=result.experiment_id,
                result_type=result.name,
                result_data={**described, "_value": result.value, "_extra": extra},
                device_components=list(map(to_component, result.device_components)),
                quality=ResultQuality.from_str(result.quality),
                tags=result.tags,
                backend_name=result.backend,
                creation_datetime=result.created_time,
                chisq=result.chisq,
            )
        )
    return found

"""Write a database out as one HTML page that works offline."""

from __future__ import annotations

import base64
import hashlib
import json
import math
import os
import sqlite3
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from uncertainties import ufloat

from .. import checks
from ..results.changes import Subject, changes, readings
from ..results.pairs import pair_table
from ..results.rows import Results
from ..results.summary import summary
from ..whole_files import written_whole
from . import encoding, queries
from .export import NOT_PLAIN_TEXT
from .queries import Filters
from .result_table import by_benchmark, is_empty, is_own_result, row_of_cells
from .service import SQLiteExperimentService

_RESULT_FIELDS = (
    "experiment_type backend qubits name pauli cause gate assumption value std_dev quality reason "
    "unit"
)
_LONGEST_VALUE = 200
#: Text at the start of every report, by which a file is recognised as one that may be replaced.
_REPORT_MARKS = (b"<!DOCTYPE html>", b"script-src 'sha256-", b"<title>Experiment results</title>")


def write_report(
    service_or_path: SQLiteExperimentService | str | os.PathLike[str],
    output_path: str | os.PathLike[str],
    **filters: Any,
) -> Path:
    """Write a page with the runs, their results and figures, and each quantity's history.

    Args:
        service_or_path: The database, which must exist.
        output_path: The HTML file to write. Only an earlier report is replaced.
        **filters: Those of :meth:`SQLiteExperimentService.runs`, to report on some runs only.

    Returns:
        The absolute path of the page.

    Example:
        >>> import tempfile
        >>> from qiskit_experiments.framework import ExperimentData
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     data = ExperimentData()
        ...     SQLiteExperimentService(f"{folder}/results.db").save(data)
        ...     page = write_report(f"{folder}/results.db", f"{folder}/report.html")
        ...     data.experiment_id in page.read_text(encoding="utf-8")
        True
    """
    service = service_or_path
    if not isinstance(service, SQLiteExperimentService):
        service = SQLiteExperimentService(service, create=False)
    output = Path(output_path).expanduser().resolve()
    if output.exists() and output.samefile(service.path):
        raise ValueError(f"The report '{output}' would overwrite the database.")
    checks.replaceable(output, "a report", _REPORT_MARKS)

    runs = _collect(service, Filters.of(filters))
    content = {"title": service.path.name, "runs": runs, "notPlainText": NOT_PLAIN_TEXT.pattern}
    script = _asset("report.js")
    page = Template(_asset("report.html")).substitute(
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without a "<", no text can end the element that holds it.
        content=json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    with written_whole(output) as file:
        file.write(page.encode())
    return output


def _collect(service: SQLiteExperimentService, filters: Filters) -> list[dict[str, Any]]:
    """Return the top-level runs, each with its own and its descendants' results and figures."""
    with service._database.transaction() as db:
        runs = queries.find_runs(db, filters, children=False)
        for hint in () if runs else filters.near_misses(db):
            checks.warn(hint)
        for run in runs:
            family = Filters(experiment_id=run["experiment_id"])
            members = queries.find_runs(db, family, children=True)
            run["children"] = [
                {key: member[key] for key in ("experiment_type", "qubits", "tags", "notes")}
                for member in members
                if member["parent_id"] and (member["notes"] or {*member["tags"]} - {*run["tags"]})
            ]
            run["rows"] = queries.find_results(db, family)
            results = _results(db, run)
            run["pairs"] = _pair_rows(results) if _has_pairs(run) else []
            run["answer"], run["readings"] = summary(results), readings(results)
            run["figures"] = [
                {"name": name, "zlib": base64.b64encode(content).decode()}
                for member in members
                for name, content in db.execute(
                    "SELECT name, content FROM figures WHERE run_id = ? ORDER BY rowid",
                    [member["experiment_id"]],
                )
            ]
    _add_changes(runs)
    for run in runs:
        run["rows"] = [_shown(result) for result in run["rows"]]
    return runs


def _add_changes(runs: list[dict[str, Any]]) -> None:
    """Compare each run with the latest earlier one that shares its backend and some result."""
    ordered = sorted(runs, key=lambda run: run["started"])
    found = [run.pop("readings") for run in ordered]
    latest: dict[tuple[str | None, Subject], int] = {}
    for number, (run, now) in enumerate(zip(ordered, found, strict=True)):
        keys = [(run["backend"], subject) for subject in now]
        if (before := max((latest.get(key, -1) for key in keys), default=-1)) >= 0:
            rows = changes(found[before], now)
            run["since"] = {
                "run": ordered[before]["experiment_id"],
                "shared": len(rows),
                "changes": [row for row in rows if row["significant"]],
            }
        latest.update(dict.fromkeys(keys, number))


def _has_pairs(run: dict[str, Any]) -> bool:
    """Return whether a run gets a table of pairs: if it is a survey, or has several gates."""
    fidelities = (row for row in run["rows"] if row["name"] == "pauli_fidelity")
    several = len({(row["qubits"], row.get("benchmark")) for row in fidelities}) > 1
    return several or run["experiment_type"] == "DeviceSurvey"


def _results(db: sqlite3.Connection, run: dict[str, Any]) -> list[Results]:
    """Convert the rows that this package's analyses wrote to the results of each experiment."""
    cells = ({key: x for key, x in row.items() if x is not None} for row in run["rows"])
    ours = [row for row in cells if is_own_result(row)]
    fidelities = [row for row in ours if row["name"] == "pauli_fidelity"] if _has_pairs(run) else []
    # The error of the difference of two conjugate fidelities depends on their covariance.
    stored = [
        db.execute("SELECT * FROM results WHERE id = ?", [row["result_id"]]).fetchone()
        for row in fidelities
        if len(row["qubits"]) == 2 and not row.get("learnable")
    ]
    values = {r.result_id: r.result_data["_value"] for r in encoding.rows_to_results(stored, None)}
    results = []
    for row in ours:
        value = values.get(row["result_id"], row.get("value", math.nan))
        if isinstance(value, float) and not (math.isnan(row["std_dev"]) and math.isfinite(value)):
            value = ufloat(value, row["std_dev"] or math.ulp(0))
        read = {**row, "value": value, "experiment": row.get("experiment_type")}
        results.append(row_of_cells(read, row["qubits"]))
    return by_benchmark(results)


def _pair_rows(results: list[Results]) -> list[dict[str, Any]]:
    """Return the rows of ``survey_table``."""
    return [
        {key: x if key == "qubits" else _plain(x) for key, x in row.items() if not is_empty(x)}
        for row in pair_table(results, ()).to_dict("records")
    ]


def _shown(result: dict[str, Any]) -> dict[str, Any]:
    """Return what the page shows of a result: its own columns, and the rest under ``extra``."""
    fields, hidden = _RESULT_FIELDS.split(), queries.RESULT_COLUMNS.split()
    present = {key: value for key, value in result.items() if value is not None}
    if math.isnan(result["std_dev"]):
        del present["std_dev"]
    shown = {key: _plain(present[key]) for key in fields if key in present}
    extra = {key: _plain(value) for key, value in present.items() if key not in fields + hidden}
    if result.get("reason") is not None:
        shown["reason"] = str(result["reason"])
    return {**shown, "qubits": result["qubits"], "extra": extra}


def _plain(value: Any) -> bool | int | float | str:
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"


def _asset(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")

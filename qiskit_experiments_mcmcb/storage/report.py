"""Write a database as one HTML page that needs no server and no network."""

from __future__ import annotations

import base64
import hashlib
import json
import math
import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from .. import checks
from . import queries
from .service import SQLiteExperimentService

_RESULT_FIELDS = (
    "experiment_type backend qubits name pauli gate assumption value std_dev quality reason unit"
)
_LONGEST_VALUE = 200
#: What the head of a report of any release holds.
_MARKS = (b"<!DOCTYPE html>", b"script-src 'sha256-", b"<title>Experiment results</title>")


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
        ...     data = ExperimentData(service=SQLiteExperimentService(f"{folder}/results.db"))
        ...     data.save()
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
    checks.replaceable(output, "a report", _MARKS)

    content = {"title": service.path.name, "runs": _collect(service, queries.Filters.of(filters))}
    script = _asset("report.js")
    page = Template(_asset("report.html")).substitute(
        style=_asset("report.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        # Without a "<", no text can end the element that holds it.
        content=json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c"),
    )
    output.write_text(page, encoding="utf-8", newline="\n")
    return output


def _collect(service: SQLiteExperimentService, filters: queries.Filters) -> list[dict[str, Any]]:
    """Return the top-level runs, each with the results and figures of its whole family."""
    with service._database.transaction() as db:
        runs = queries.find_runs(db, filters, children=False)
        for run in runs:
            family = queries.Filters(experiment_id=run["experiment_id"])
            members = queries.find_runs(db, family, children=True)
            run["children"] = [
                {key: member[key] for key in ("experiment_type", "qubits", "tags", "notes")}
                for member in members
                if member["parent_id"] and (member["notes"] or {*member["tags"]} - {*run["tags"]})
            ]
            run["rows"] = queries.find_results(db, family)
            run["figures"] = [
                {"name": name, "zlib": base64.b64encode(content).decode()}
                for member in members
                for name, content in db.execute(
                    "SELECT name, content FROM figures WHERE run_id = ? ORDER BY rowid",
                    [member["experiment_id"]],
                )
            ]
    for run in runs:
        run["rows"] = [_shown(result) for result in run["rows"]]
    return runs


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

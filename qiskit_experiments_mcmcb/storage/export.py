"""Write a database's results out as CSV or JSON."""

from __future__ import annotations

import codecs
import csv
import io
import json
import math
import re
import sqlite3
from collections import defaultdict
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from .. import checks
from ..version import ANALYSED_BY, BUILT_BY, __version__
from ..whole_files import written_whole
from . import database, encoding
from .result_table import is_empty
from .service import SQLiteExperimentService

FORMATS = ("csv", "json")
_MONTHS = (
    "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    "|nov(ember)?|dec(ember)?"
)
#: Text that a spreadsheet would take for a formula, a number, a date or a truth value, or whose
#: own apostrophe it would drop. The report's script uses the pattern too.
NOT_PLAIN_TEXT = re.compile(
    r"^\s*[=+\-@＝＋－＠']|^[\t\r\n]|^\s*(true|false)\s*$"
    rf"|^(?=.*\d)([\d\s.,:/%$€£()+\-]|e|[ap]m|{_MONTHS})+$",
    re.IGNORECASE,
)
_JSON_HEAD = {"format": "qiskit-experiments-mcmcb results", "version": 1}
_EXPORT_MARKS = {
    "csv": codecs.BOM_UTF8 + b"started,experiment_type,backend,qubits,name,pauli,value,std_dev,",
    "json": json.dumps(_JSON_HEAD).partition(",")[0].encode(),
}
_FIDELITIES = ("pauli_fidelity", "pauli_fidelity_product", "mcm_fidelity")


def export_results(
    service: SQLiteExperimentService, output: Path, form: str, **filters: Any
) -> int:
    """Write the rows of ``service.query`` with their run's ``notes``, and return their number."""
    checks.replaceable(output, f"a {form.upper()} export", [_EXPORT_MARKS[form]])
    table = service.query(**filters)
    runs = service.runs(children=True)
    notes = table.experiment_id.map(dict(zip(runs.experiment_id, runs.notes, strict=True)))
    table.insert(len(table.columns), "run_notes" if "notes" in table else "notes", notes)
    rows = [
        {name: _as_json(value) for name, value in row.items()} for row in table.to_dict("records")
    ]
    if form == "json":
        content = {**_JSON_HEAD, "package_version": __version__, "results": rows}
        with service._database.transaction() as db:
            content["runs"] = [_versions(db, run) for run in table.experiment_id.unique()]
            content["covariances"] = _covariances(db, rows)
        text = json.dumps(content, ensure_ascii=False, allow_nan=False) + "\n"
    else:
        text = _csv_text(list(table.columns), rows)
    with written_whole(output) as file:
        file.write(text.encode())
    return len(rows)


def _csv_text(columns: list[str], rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    text.write("\N{BYTE ORDER MARK}")  # without which Excel does not read UTF-8
    writer = csv.writer(text)
    writer.writerow(map(_as_cell, columns))
    for row in rows:
        row["qubits"] = " ".join(f"Q{q}" if isinstance(q, int) else q for q in row["qubits"])
        row["tags"] = "; ".join(row["tags"])
        writer.writerow(map(_as_cell, row.values()))
    return text.getvalue()


def _versions(db: sqlite3.Connection, run_id: str) -> dict[str, Any]:
    """Return the versions that made a run's circuits and its results, where it recorded them."""
    metadata = database.read_run(db, run_id, json.JSONDecoder).metadata
    return {"experiment_id": run_id, **{key: metadata.get(key) for key in (BUILT_BY, ANALYSED_BY)}}


def _covariances(db: sqlite3.Connection, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the covariance of the exported fidelities, as a matrix for each gate of each run.

    A fidelity's error is stored as a sum over independent sources, with the sizes a. So the
    covariance of two is Σ_k a_ik a_jk.
    """
    by_gate = defaultdict(list)
    for row in rows:
        if row["name"] in _FIDELITIES and row["std_dev"] is not None:
            by_gate[row["experiment_id"], row.get("benchmark"), str(row["qubits"])].append(row)
    found = []
    for of_gate in by_gate.values():
        ids = [row["result_id"] for row in of_gate]
        query = "SELECT error_terms FROM results WHERE id = ?"
        terms = [database.column(db, query, result_id)[0] for result_id in ids]
        if any(row["std_dev"] and not of_row for row, of_row in zip(of_gate, terms, strict=True)):
            continue  # a value that was saved by itself has lost its correlations
        sizes = encoding.error_matrix(terms)
        found.append(
            {
                **{key: of_gate[0][key] for key in ("experiment_id", "qubits")},
                "result_ids": ids,
                "paulis": [row["pauli"] for row in of_gate],
                "covariance": (sizes @ sizes.T).toarray().tolist(),
            }
        )
    return found


def _as_json(value: Any) -> Any:
    """Return a value in JSON's types, with ``None`` for what is missing or not a number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _as_json(item) for name, item in value.items()}
    if is_empty(value):
        return None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return value.isoformat() if isinstance(value, datetime) else str(value)


def _as_cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return "'" + value if isinstance(value, str) and NOT_PLAIN_TEXT.search(value) else value

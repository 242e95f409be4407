"""Writing the results in a database as CSV or JSON."""

from __future__ import annotations

import codecs
import csv
import json
import math
import re
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import checks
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
_MARKS = {
    "csv": codecs.BOM_UTF8 + b"started,experiment_type,backend,qubits,name,pauli,value,std_dev,",
    "json": json.dumps(_JSON_HEAD).partition(",")[0].encode(),
}


def export_results(
    service: SQLiteExperimentService, output: Path, form: str, **filters: Any
) -> int:
    """Write the rows of ``service.query`` with their run's ``notes``, and return their number."""
    checks.replaceable(output, f"a {form.upper()} export", [_MARKS[form]])
    table = service.query(**filters)
    runs = service.runs(children=True)
    notes = table.experiment_id.map(dict(zip(runs.experiment_id, runs.notes, strict=True)))
    table.insert(len(table.columns), "run_notes" if "notes" in table else "notes", notes)
    rows = [
        {name: _as_json(value) for name, value in row.items()} for row in table.to_dict("records")
    ]
    if form == "json":
        text = json.dumps({**_JSON_HEAD, "results": rows}, ensure_ascii=False, allow_nan=False)
        output.write_text(text + "\n", encoding="utf-8")
        return len(rows)
    # Without the byte-order mark, Excel does not read UTF-8.
    with output.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_cell, table.columns))
        for row in rows:
            row["qubits"] = " ".join(f"Q{q}" if isinstance(q, int) else q for q in row["qubits"])
            row["tags"] = "; ".join(row["tags"])
            writer.writerow(map(_as_cell, row.values()))
    return len(rows)


def _as_json(value: Any) -> Any:
    """Return a value in JSON's types, with ``None`` for what is missing or not a number."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, dict):
        return {str(name): _as_json(item) for name, item in value.items()}
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return value.isoformat() if isinstance(value, datetime) else str(value)


def _as_cell(value: Any) -> Any:
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return "'" + value if isinstance(value, str) and NOT_PLAIN_TEXT.search(value) else value

"""Search results and runs. Nothing here reads metadata, figures or artifacts."""

from __future__ import annotations

import json
import math
import sqlite3
from functools import lru_cache
from typing import Any

import pandas as pd
from qiskit_experiments.framework import ExperimentDecoder
from uncertainties import UFloat

from .filters import Filters
from .tables import missing_parts

RESULT_COLUMNS = (
    "started experiment_type backend qubits name pauli value std_dev quality tags complete "
    "experiment_id result_id"
)
RUN_COLUMNS = (
    "experiment_id started experiment_type backend qubits results bad tags notes complete missing "
    "parent_id verdict"
)

# The runs that satisfy a condition and their descendants, each with the run that it descends from.
_FAMILIES = """WITH RECURSIVE family (root, member) AS (
    SELECT id, id FROM runs WHERE {}
    UNION SELECT root, child_id FROM children JOIN family ON run_id = member
)"""


def find_results(db: sqlite3.Connection, filters: Filters) -> list[dict[str, Any]]:
    """Return the matching results, oldest run first, with their extra columns."""
    where, parameters = filters.where("results")
    rows = db.execute(
        f"""SELECT started, coalesce(results.experiment_type, runs.experiment_type),
            coalesce(results.backend, runs.backend), components, name, pauli, nominal, std_dev,
            quality, runs.tags, results.tags, run_id, results.id, extra,
            CASE WHEN nominal IS NULL THEN value END
        FROM results JOIN runs ON runs.id = run_id WHERE {where} ORDER BY started, results.rowid""",
        parameters,
    )
    incomplete, decode = missing_parts(db), ExperimentDecoder().decode
    columns, found = RESULT_COLUMNS.split(), []
    for started, kind, backend, components, name, pauli, value, std_dev, *rest in rows:
        quality, run_tags, tags, run_id, result_id, extra_json, other_value = rest
        if other_value is not None:
            value = decode(other_value)
            if isinstance(value, UFloat):
                value = value.nominal_value
        extra = decode(extra_json)
        extra.pop("experiment", None)
        row = (
            *(started, kind, backend, _qubit_indices(components), name, pauli, value),
            *(math.nan if std_dev is None else std_dev, quality, _tags(run_tags, tags)),
            *(run_id not in incomplete, run_id, result_id),
        )
        result = dict(zip(columns, row, strict=True))
        for key, item in extra.items():
            if item is not None or key != "run_time":
                result[f"extra_{key}" if key in columns and key != "pauli" else key] = item
        found.append(result)
    return found


def find_runs(db: sqlite3.Connection, filters: Filters, children: bool) -> list[dict[str, Any]]:
    """Return the matching runs, oldest first. Their counts include their descendants' results."""
    where, parameters = filters.where("runs")
    if not children:
        where += " AND id NOT IN (SELECT child_id FROM children)"
    rows = db.execute(
        f"""{_FAMILIES.format(where)}, counts AS (
            SELECT root, count(quality) AS results, count(nullif(quality = 'bad', 0)) AS bad
            FROM family LEFT JOIN results ON run_id = member GROUP BY root
        )
        SELECT id AS experiment_id, started, experiment_type, backend, qubits, results, bad, tags,
            notes, (SELECT run_id FROM children WHERE child_id = id) AS parent_id
        FROM runs JOIN counts ON root = id ORDER BY started, runs.rowid""",
        parameters,
    )
    missing, verdicts = missing_parts(db), _verdicts(db, where, parameters)
    return [
        {
            **row,
            "verdict": verdicts.get(row["experiment_id"], ""),
            "qubits": _qubit_indices(row["qubits"]),
            "tags": _tags(row["tags"]),
            "complete": row["experiment_id"] not in missing,
            "missing": ", ".join(missing.get(row["experiment_id"], ())),
        }
        for row in rows
    ]


def _verdicts(db: sqlite3.Connection, where: str, parameters: list[Any]) -> dict[str, str]:
    """Return, by run, what its Markovianity tests found: ``"leakage on Q3; no verdict on Q5"``."""
    rows = db.execute(
        f"""{_FAMILIES.format(where)}
        SELECT root, components, quality, value, extra FROM results JOIN family ON run_id = member
        WHERE name = 'markovian' ORDER BY results.rowid""",
        parameters,
    )
    found: dict[str, dict[str, dict[str, None]]] = {}
    for root, components, quality, value, extra in rows:
        kinds = found.setdefault(root, {})
        if quality == "bad" or not json.loads(value):
            kind = "no verdict" if quality == "bad" else json.loads(extra).get("memory", "memory")
            kinds.setdefault(kind, {}).update(dict.fromkeys(json.loads(components)))
    return {
        root: "; ".join(f"{kind} on {' '.join(on)}" for kind, on in kinds.items()) or "Markovian"
        for root, kinds in found.items()
    }


def to_frame(rows: list[dict[str, Any]], columns: str) -> pd.DataFrame:
    """Return the rows as a table that starts with these columns, even when it is empty."""
    names = columns.split()
    frame = pd.DataFrame(rows) if rows else pd.DataFrame(columns=names)
    frame["started"] = pd.to_datetime(frame["started"], utc=True, format="ISO8601")
    return frame[names + [name for name in frame if name not in names]]


@lru_cache(maxsize=4096)
def _qubit_indices(components: str) -> tuple[int | str, ...]:
    names = json.loads(components)
    return tuple(
        int(name[1:]) if name[:1] == "Q" and name[1:].isdigit() else name for name in names
    )


@lru_cache(maxsize=4096)
def _tags(*lists: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(tag for text in lists for tag in json.loads(text)))

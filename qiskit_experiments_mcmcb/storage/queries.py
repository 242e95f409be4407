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
        f"""SELECT started, coalesce(results.experiment_type, runs.experiment_type) AS type,
            coalesce(results.backend, runs.backend) AS backend_name, components, name, pauli,
            nominal, std_dev, quality, runs.tags AS run_tags, results.tags AS result_tags, run_id,
            results.id AS result_id, extra, CASE WHEN nominal IS NULL THEN value END AS other_value
        FROM results JOIN runs ON runs.id = run_id WHERE {where} ORDER BY started, results.rowid""",
        parameters,
    )
    incomplete = missing_parts(db)
    decode = ExperimentDecoder().decode
    columns = RESULT_COLUMNS.split()
    results = []
    for row in rows:
        value = row["nominal"]
        if row["other_value"] is not None:
            value = decode(row["other_value"])
            if isinstance(value, UFloat):
                value = value.nominal_value
        result = {
            "started": row["started"],
            "experiment_type": row["type"],
            "backend": row["backend_name"],
            "qubits": _qubit_indices(row["components"]),
            "name": row["name"],
            "pauli": row["pauli"],
            "value": value,
            "std_dev": math.nan if row["std_dev"] is None else row["std_dev"],
            "quality": row["quality"],
            "tags": _tags(row["run_tags"], row["result_tags"]),
            "complete": row["run_id"] not in incomplete,
            "experiment_id": row["run_id"],
            "result_id": row["result_id"],
        }
        for key, item in decode(row["extra"]).items():
            if key == "experiment" or (key == "run_time" and item is None):
                continue
            # The column "pauli" is a copy of that extra; no other may be overwritten.
            clashes = key in columns and key != "pauli"
            result[f"extra_{key}" if clashes else key] = item
        results.append(result)
    return results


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
    missing = missing_parts(db)
    verdicts = _verdicts(db, where, parameters)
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
    # By run and by finding, the qubits as the keys of a dictionary, which keeps their order.
    findings_of_run: dict[str, dict[str, dict[str, None]]] = {}
    for root, components, quality, is_markovian, extra in rows:
        findings = findings_of_run.setdefault(root, {})
        if quality == "bad":
            finding = "no verdict"
        elif not json.loads(is_markovian):
            finding = json.loads(extra).get("memory", "memory")
        else:
            continue
        findings.setdefault(finding, {}).update(dict.fromkeys(json.loads(components)))
    verdicts = {}
    for root, findings in findings_of_run.items():
        phrases = [f"{finding} on {' '.join(qubits)}" for finding, qubits in findings.items()]
        verdicts[root] = "; ".join(phrases) or "Markovian"
    return verdicts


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

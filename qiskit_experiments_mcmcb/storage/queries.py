"""Search results and runs. Nothing here reads metadata, figures or artifacts."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Iterable
from dataclasses import dataclass, fields
from datetime import date, datetime, time
from functools import lru_cache
from numbers import Integral
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import ResultQuality
from qiskit_experiments.framework import ExperimentDecoder
from uncertainties import UFloat

from .encoding import dumps, time_to_text
from .tables import missing_parts

RESULT_COLUMNS = (
    "started experiment_type backend qubits name pauli value std_dev quality tags complete "
    "experiment_id result_id"
)
RUN_COLUMNS = (
    "experiment_id started experiment_type backend qubits results bad tags notes complete missing "
    "parent_id verdict"
)

# The runs that satisfy a condition, with all their descendants.
_WITH_DESCENDANTS = """WITH RECURSIVE family (id) AS (
    SELECT id FROM runs WHERE {}
    UNION SELECT child_id FROM children JOIN family ON run_id = family.id
) SELECT id FROM family"""
# The same, each with the run that it descends from.
_FAMILIES = """WITH RECURSIVE family (root, member) AS (
    SELECT id, id FROM runs WHERE {}
    UNION SELECT root, child_id FROM children JOIN family ON run_id = member
)"""
_HAS_TAG = "EXISTS (SELECT 1 FROM json_each({}.tags) WHERE json_each.value = ?)"

Names = str | Iterable[str] | None
Clause = tuple[str, list[Any]]


@dataclass(frozen=True)
class Filters:
    """The conditions of a search; see ``SQLiteExperimentService.query``."""

    experiment_id: Names = None
    experiment_type: Names = None
    backend: Names = None
    qubits: int | Iterable[int] | None = None
    name: Names = None
    pauli: Names = None
    quality: Names = None
    tags: Names = None
    since: datetime | date | str | None = None
    until: datetime | date | str | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Filters:
        """Return the filters with these names, or say which name is unknown."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(given.keys() - known):
            raise ValueError(f"Unknown filter {unknown[0]!r}; choose from {', '.join(known)}.")
        return cls(**given)

    def where(self, table: str) -> Clause:
        """Return the SQL condition on ``runs`` alone, or on ``results`` joined with ``runs``."""
        clauses = [("1", []), *self._of_runs(table)]
        if self.backend is not None:
            clauses.append(_is_any_of(f"coalesce({table}.backend, runs.backend)", self.backend))
        if self.experiment_type is not None:
            sql, types = _is_any_of(f"{table}.experiment_type", self.experiment_type)
            clauses.append((f"{sql} OR {_is_any_of('runs.experiment_type', types)[0]}", types * 2))
        if self.qubits is not None:
            column = "results.components" if table == "results" else "runs.qubits"
            clauses.append(_on_qubits(column, self.qubits))
        for quality in _listed(self.quality):
            if quality not in [known.value for known in ResultQuality]:
                raise ValueError(f"quality must be 'good', 'bad' or 'unknown', not {quality!r}.")
        for key in ("name", "pauli", "quality"):
            if (wanted := getattr(self, key)) is not None:
                if table != "results":
                    raise ValueError(f"The filter {key}={wanted!r} is for results, not for runs.")
                clauses.append(_is_any_of(f"results.{key}", wanted))
        values = [value for _, values in clauses for value in values]
        return " AND ".join(f"({sql})" for sql, _ in clauses), values

    def _of_runs(self, table: str) -> Iterable[Clause]:
        if self.experiment_id is not None:
            sql, ids = _is_any_of("id", self.experiment_id)
            yield f"runs.id IN ({_WITH_DESCENDANTS.format(sql)})", ids
        for tag in _listed(self.tags):
            inherited = f"runs.id IN ({_WITH_DESCENDANTS.format(_HAS_TAG.format('runs'))})"
            yield f"{inherited} OR {table}.tags != '[]' AND {_HAS_TAG.format(table)}", [tag, tag]
        if self.since is not None:
            yield "runs.started >= ?", [_moment(self.since, time.min)]
        if self.until is not None:
            yield "runs.started <= ?", [_moment(self.until, time.max)]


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


def _listed(wanted: Names) -> list[str]:
    if wanted is None:
        return []
    names = (
        list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    )
    if not all(isinstance(name, str) for name in names):
        raise ValueError(f"This filter takes a string or a list of strings, not {wanted!r}.")
    return names


def _is_any_of(column: str, wanted: Names) -> Clause:
    names = _listed(wanted)
    return f"{column} IN ({', '.join('?' * len(names))})", names


def _on_qubits(column: str, qubits: Any) -> Clause:
    if isinstance(qubits, Integral):
        return f"instr({column}, ?)", [f'"Q{qubits}"']
    indices = list(qubits) if isinstance(qubits, Iterable) else [qubits]
    if not all(isinstance(index, Integral) for index in indices):
        raise ValueError(f"qubits must be an index or a list of indices, not {qubits!r}.")
    return f"{column} = ?", [dumps([f"Q{index}" for index in indices])]


def _moment(when: datetime | date | str, time_of_day: time) -> str:
    if isinstance(when, str):
        try:
            kind = date if len(when) <= len("2000-01-01") else datetime
            when = kind.fromisoformat(when.replace("Z", "+00:00"))
        except ValueError:
            raise ValueError(f"{when!r} is not a date such as '2026-03-01'.") from None
    if isinstance(when, pd.Timestamp):
        when = when.to_pydatetime()
    if not isinstance(when, date):
        raise ValueError(f"since and until take a date, a datetime or its text, not {when!r}.")
    return time_to_text(when if isinstance(when, datetime) else datetime.combine(when, time_of_day))

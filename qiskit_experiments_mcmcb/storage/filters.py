"""The conditions of a search as SQL, and what to say when one has narrowly missed."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from datetime import date, datetime, time
from numbers import Integral
from typing import Any

import pandas as pd
from qiskit.circuit import Gate
from qiskit.quantum_info import Pauli, PauliList
from qiskit_experiments.database_service import ResultQuality

from ..design.paulis import upper_case
from .encoding import dumps, time_to_text

# The runs that satisfy a condition, with all their descendants.
_WITH_DESCENDANTS = """WITH RECURSIVE family (id) AS (
    SELECT id FROM runs WHERE {}
    UNION SELECT child_id FROM children JOIN family ON run_id = family.id
) SELECT id FROM family"""
# The runs with a result that satisfies a condition, with all their ancestors.
_WITH_RESULT = """WITH RECURSIVE holders (id) AS (
    SELECT run_id FROM results WHERE {}
    UNION SELECT run_id FROM children JOIN holders ON child_id = holders.id
) SELECT id FROM holders"""
_HAS_TAG = "EXISTS (SELECT 1 FROM json_each({}.tags) WHERE json_each.value = ?)"
#: The filters on extra columns, and where the values of all those with names are found.
_EXTRAS = ("gate", "assumption")
_VALUES = {
    **{
        key: f"SELECT {key} FROM runs UNION SELECT {key} FROM results"
        for key in ("experiment_type", "backend")
    },
    **{key: f"SELECT DISTINCT extra_text(extra, '{key}') FROM results" for key in _EXTRAS},
    "name": "SELECT DISTINCT name FROM results",
    "tags": """SELECT DISTINCT value
        FROM (SELECT tags FROM runs UNION SELECT tags FROM results), json_each(tags)""",
}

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
    gate: Names = None
    assumption: Names = None
    tags: Names = None
    since: datetime | date | str | None = None
    until: datetime | date | str | None = None

    @classmethod
    def of(cls, given: dict[str, Any]) -> Filters:
        """Return the filters with these names, or say which name is unknown."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(given.keys() - known):
            raise ValueError(f"Unknown filter {unknown[0]!r}; choose from {', '.join(known)}.")
        lists = {key: _listed(given[key]) for key in _VALUES if given.get(key) is not None}
        if (wanted := given.get("pauli")) is not None:
            lists["pauli"] = sorted({x for p in _listed(wanted) for x in (p, upper_case(p))})
        return cls(**{**given, **lists})

    def near_misses(self, db: sqlite3.Connection) -> Iterator[str]:
        """Name the stored values that differ from a wanted one by case, or as a simulator's do."""
        for key, sql in _VALUES.items():
            wanted = _listed(getattr(self, key))
            stored = {row[0] for row in db.execute(sql) if row[0]} if wanted else set()
            for name in (name for name in wanted if name not in stored):
                part = key == "backend" and _bare(name)
                near = [s for s in stored if _bare(s) == _bare(name) or (part and part in _bare(s))]
                if near:
                    yield f"Nothing has {key}={name!r}, but the database has {sorted(near)}."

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
        for key in _EXTRAS:
            if (wanted := getattr(self, key)) is not None:
                sql, names = _has_extra(key, wanted)
                of_runs = f"runs.id IN ({_WITH_RESULT.format(sql)})"
                clauses.append((sql if table == "results" else of_runs, names))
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


def _listed(wanted: Any) -> list[str]:
    if wanted is None:
        return []
    several = isinstance(wanted, Iterable | PauliList) and not isinstance(wanted, str)
    names = [
        item.to_label()
        if isinstance(item, Pauli)
        else item.name
        if isinstance(item, Gate)
        else item
        for item in (wanted if several else [wanted])
    ]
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


def _has_extra(key: str, wanted: Names) -> Clause:
    # The search for text is fast, and spares most rows the exact test.
    names = _listed(wanted)
    mentioned = " OR ".join(["0", *["instr(results.extra, ?)"] * len(names)])
    exact, _ = _is_any_of(f"extra_text(results.extra, '{key}')", names)
    return f"({mentioned}) AND {exact}", [*(dumps({key: name})[1:-1] for name in names), *names]


def _bare(name: str) -> str:
    """Return a name without its case, its punctuation, and the marks of a device's stand-in."""
    return re.sub(r"^(fake|ibmq?)|v2$", "", re.sub(r"[\W_]", "", name.casefold()))

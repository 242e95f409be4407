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
        if given.get("pauli") is not None:
            labels = _listed(given["pauli"])
            lists["pauli"] = sorted({*labels, *map(upper_case, labels)})
        return cls(**{**given, **lists})

    def near_misses(self, db: sqlite3.Connection) -> Iterator[str]:
        """Name the stored values that differ from a wanted one by case, or as a simulator's do."""
        for key, sql in _VALUES.items():
            wanted = _listed(getattr(self, key))
            if not wanted:
                continue
            stored = {row[0] for row in db.execute(sql) if row[0]}
            for name in wanted:
                if name in stored:
                    continue
                bare_name = _bare(name)
                if key == "backend" and bare_name:  # a simulator's name holds its device's
                    near = [value for value in stored if bare_name in _bare(value)]
                else:
                    near = [value for value in stored if bare_name == _bare(value)]
                if near:
                    yield f"Nothing has {key}={name!r}, but the database has {sorted(near)}."

    def where(self, table: str) -> Clause:
        """Return the SQL condition on ``runs`` alone, or on ``results`` joined with ``runs``."""
        clauses = [("1", []), *self._of_runs(table)]
        if self.backend is not None:
            clauses.append(_is_any_of(f"coalesce({table}.backend, runs.backend)", self.backend))
        if self.experiment_type is not None:
            of_table, types = _is_any_of(f"{table}.experiment_type", self.experiment_type)
            of_run, _ = _is_any_of("runs.experiment_type", types)
            clauses.append((f"{of_table} OR {of_run}", [*types, *types]))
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
                if table != "results":
                    sql = f"runs.id IN ({_WITH_RESULT.format(sql)})"
                clauses.append((sql, names))
        values = [value for _, clause_values in clauses for value in clause_values]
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
    items = wanted if several else [wanted]
    names = []
    for item in items:
        if isinstance(item, Pauli):
            names.append(item.to_label())
        elif isinstance(item, Gate):
            names.append(item.name)
        else:
            names.append(item)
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
    mentioned = " OR ".join(["0", *("instr(results.extra, ?)" for _ in names)])
    entries = [dumps({key: name})[1:-1] for name in names]  # as in the JSON, without its braces
    exact, _ = _is_any_of(f"extra_text(results.extra, '{key}')", names)
    return f"({mentioned}) AND {exact}", [*entries, *names]


def _bare(name: str) -> str:
    """Return a name without its case, its punctuation, and the marks of a device's stand-in."""
    return re.sub(r"^(fake|ibmq?)|v2$", "", re.sub(r"[\W_]", "", name.casefold()))

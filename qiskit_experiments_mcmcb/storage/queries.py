"""Search results and runs, without reading their metadata, figures or artifacts."""

from __future__ import annotations

import json
import math
import re
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from datetime import date, datetime, time
from functools import lru_cache
from numbers import Integral
from typing import Any

import pandas as pd
from qiskit.circuit import Gate
from qiskit.quantum_info import Pauli, PauliList
from qiskit_experiments.database_service import ResultQuality
from qiskit_experiments.framework import ExperimentDecoder
from uncertainties import UFloat

from ..clifford.paulis import upper_case
from .database import missing_parts
from .encoding import dumps, time_to_text

RESULT_COLUMNS = (
    "started experiment_type backend qubits name pauli value std_dev quality tags complete "
    "experiment_id result_id"
)
RUN_COLUMNS = (
    "experiment_id started experiment_type backend qubits results bad tags notes complete missing "
    "parent_id verdict"
)

# The runs with a result that satisfies a condition, with all their ancestors.
_WITH_RESULT = """WITH RECURSIVE holders (id) AS (
    SELECT run_id FROM results WHERE {}
    UNION SELECT run_id FROM children JOIN holders ON child_id = holders.id
) SELECT id FROM holders"""
# The runs that satisfy a condition and their descendants, each with the run that it descends from.
_FAMILIES = """WITH RECURSIVE family (root, member) AS (
    SELECT id, id FROM runs WHERE {}
    UNION SELECT root, child_id FROM children JOIN family ON run_id = member
)"""
_WITH_DESCENDANTS = _FAMILIES + " SELECT member FROM family"
_HAS_TAG = "EXISTS (SELECT 1 FROM json_each({}.tags) WHERE json_each.value = ?)"
#: The filters on extra columns, and for each filter on a name the query for its stored values.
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
        """Make filters from keyword arguments, and raise if one is unknown."""
        known = [field.name for field in fields(cls)]
        if unknown := sorted(given.keys() - known):
            raise ValueError(f"Unknown filter {unknown[0]!r}; choose from {', '.join(known)}.")
        lists = {key: _listed(given[key]) for key in _VALUES if given.get(key) is not None}
        if given.get("pauli") is not None:
            labels = _listed(given["pauli"])
            lists["pauli"] = sorted({*labels, *map(upper_case, labels)})
        return cls(**{**given, **lists})

    def near_misses(self, db: sqlite3.Connection) -> Iterator[str]:
        """Yield a hint for each wanted name that the file has in another spelling."""
        for key, sql in _VALUES.items():
            wanted = _listed(getattr(self, key))
            if not wanted:
                continue
            stored = {row[0] for row in db.execute(sql) if row[0]}
            for name in wanted:
                if name in stored:
                    continue
                normalised = _normalised(name)
                if key == "backend" and normalised:  # a simulator's name holds its device's
                    near = [value for value in stored if normalised in _normalised(value)]
                else:
                    near = [value for value in stored if normalised == _normalised(value)]
                if near:
                    yield f"Nothing has {key}={name!r}, but the database has {sorted(near)}."

    def where(self, of_results: bool) -> Clause:
        """Return the SQL condition on ``runs`` alone, or on ``results`` joined with ``runs``."""
        table = "results" if of_results else "runs"
        clauses = [("1", []), *self._of_runs(table)]
        if self.backend is not None:
            clauses.append(_is_any_of(f"coalesce({table}.backend, runs.backend)", self.backend))
        if self.experiment_type is not None:
            of_table, types = _is_any_of(f"{table}.experiment_type", self.experiment_type)
            of_run, _ = _is_any_of("runs.experiment_type", types)
            clauses.append((f"{of_table} OR {of_run}", [*types, *types]))
        if self.qubits is not None:
            column = "results.components" if of_results else "runs.qubits"
            clauses.append(_on_qubits(column, self.qubits))
        for quality in _listed(self.quality):
            if quality not in [known.value for known in ResultQuality]:
                raise ValueError(f"quality must be 'good', 'bad' or 'unknown', not {quality!r}.")
        for key in ("name", "pauli", "quality"):
            if (wanted := getattr(self, key)) is not None:
                if not of_results:
                    raise ValueError(f"The filter {key}={wanted!r} is for results, not for runs.")
                clauses.append(_is_any_of(f"results.{key}", wanted))
        for key in _EXTRAS:
            if (wanted := getattr(self, key)) is not None:
                sql, names = _has_extra(key, wanted)
                if not of_results:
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
            yield "runs.started >= ?", [_time_bound(self.since, time.min)]
        if self.until is not None:
            yield "runs.started <= ?", [_time_bound(self.until, time.max)]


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


def _time_bound(when: datetime | date | str, time_of_day: time) -> str:
    """Return a bound on the start of a run as stored text. A date gets the ``time_of_day``."""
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


def _normalised(name: str) -> str:
    """Return a name without case, punctuation, a prefix fake or ibm, and a suffix v2."""
    return re.sub(r"^(fake|ibmq?)|v2$", "", re.sub(r"[\W_]", "", name.casefold()))


def find_results(db: sqlite3.Connection, filters: Filters) -> list[dict[str, Any]]:
    """Return the matching results, oldest run first, with their extra columns."""
    where, parameters = filters.where(of_results=True)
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
            # An extra column must not overwrite a fixed one, but for "pauli", which is its copy.
            is_taken = key in columns and key != "pauli"
            result[f"extra_{key}" if is_taken else key] = item
        results.append(result)
    return results


def find_runs(db: sqlite3.Connection, filters: Filters, children: bool) -> list[dict[str, Any]]:
    """Return the matching runs, oldest first. Their counts include their descendants' results."""
    where, parameters = filters.where(of_results=False)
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


def gate_qubits(db: sqlite3.Connection) -> dict[str, set[frozenset[int | str]]]:
    """Return, by run, the qubits of each gate that it or a descendant has benchmarked."""
    rows = db.execute(
        f"""{_FAMILIES.format("1")} SELECT root, components, name FROM family JOIN (
            SELECT DISTINCT run_id, components, name FROM results
            WHERE name IN ('gate_error', 'pauli_fidelity')
        ) ON run_id = member"""
    )
    found: dict[str, dict[str, set[frozenset[int | str]]]] = {}
    for root, components, name in rows:
        qubits = frozenset(_qubit_indices(components))
        found.setdefault(root, {}).setdefault(name, set()).add(qubits)
    # A layer has fidelities between its gates too, and a run of a few Paulis has no gate error.
    return {root: on.get("gate_error") or on["pauli_fidelity"] for root, on in found.items()}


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

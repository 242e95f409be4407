"""The SQLite file: its format, its transactions, and the reading and writing of single runs.

A run is saved in several transactions. The table ``pending`` lists the parts that are still to
come, so that a save that was cut short can be recognised.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import sqlite3
import uuid
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from enum import Enum
from importlib.resources import files
from pathlib import Path
from typing import Any

from qiskit_experiments.database_service import DbExperimentData, ExperimentEntryNotFound

from .caller import Caller
from .encoding import Decoder, dumps, loads, text_to_time, time_to_text

APPLICATION_ID = int.from_bytes(b"MCMB", "big")
SCHEMA_VERSION = 1
_DETAILS = ("parent_id", "job_ids", "share_level", "hub", "group", "project", "owner")


class RunPart(str, Enum):
    """A part of a run that can be pending. The values are stored, and shown to users."""

    ANALYSIS = "end of analysis"
    RESULTS = "results"
    FIGURES = "figures"
    ARTIFACTS = "artifacts"
    CHILDREN = "child experiments"


def _extra_text(extra: str, key: str) -> str | None:
    """Return an extra column if it is text. SQLite's own JSON functions refuse a row with NaN."""
    value = json.loads(extra).get(key)
    return value if isinstance(value, str) else None


class Database:
    """A results file. It keeps no connection open, so threads and processes can share it."""

    def __init__(
        self, path: str | os.PathLike[str], create: bool, timeout: float, page_size: int = 4096
    ):
        self.path = Path(path).expanduser().resolve()
        self.timeout = timeout
        if self.path.is_dir():
            raise IsADirectoryError(f"'{self.path}' is a directory, not a results database.")
        if create and not self.path.parent.is_dir():
            raise FileNotFoundError(f"Cannot create '{self.path}': its directory does not exist.")
        with self._connect(create) as db:
            # SQLite takes a file of one byte for an empty database, so look at the size itself.
            if create and self._is_empty(db):
                schema = files(__package__).joinpath("schema.sql").read_text(encoding="utf-8")
                db.executescript(
                    f"PRAGMA page_size = {page_size};"
                    f"BEGIN IMMEDIATE; {schema} PRAGMA application_id = {APPLICATION_ID};"
                    f"PRAGMA user_version = {SCHEMA_VERSION}; COMMIT;"
                )
            self._check_format(db)

    @contextmanager
    def transaction(self, write: bool = False) -> Iterator[sqlite3.Connection]:
        """Yield a connection that sees one state of the file and commits all or nothing."""
        with self._connect() as db:
            db.execute("PRAGMA foreign_keys = ON")
            db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            self._check_format(db)
            yield db
            db.execute("COMMIT")

    def require_writable(self) -> None:
        """Raise if saving would fail, by trying a write and taking it back."""
        with self._connect() as db:
            db.execute("BEGIN IMMEDIATE")
            db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
            db.execute("ROLLBACK")

    @contextmanager
    def _connect(self, create: bool = False) -> Iterator[sqlite3.Connection]:
        if not create and not self.path.exists():
            raise FileNotFoundError(f"There is no results database at '{self.path}'.")
        # Readers ask for write access too, to roll back what a killed writer left. SQLite falls
        # back to reading when the file is protected.
        uri = f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}"
        try:
            with closing(
                sqlite3.connect(uri, uri=True, timeout=self.timeout, isolation_level=None)
            ) as db:
                db.row_factory = sqlite3.Row
                db.create_function("extra_text", 2, _extra_text, deterministic=True)
                yield db
        except sqlite3.OperationalError as error:
            raise OSError(f"Cannot use the results database '{self.path}': {error}.") from error
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:
                raise ValueError(f"'{self.path}' cannot take this value: {error}.") from error
            raise ValueError(
                f"'{self.path}' is not a results database, or is damaged: {error}."
            ) from error

    def _is_empty(self, db: sqlite3.Connection) -> bool:
        db.execute("PRAGMA schema_version")  # A read rolls back a creation that was cut short.
        return self.path.stat().st_size == 0

    def _check_format(self, db: sqlite3.Connection) -> None:
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(f"'{self.path}' is not a results database of this package.")
        version = db.execute("PRAGMA user_version").fetchone()[0]
        if version != SCHEMA_VERSION:
            raise ValueError(
                f"'{self.path}' has schema version {version}, and this release reads version "
                f"{SCHEMA_VERSION}. Upgrade qiskit-experiments-mcmcb to open a newer file."
            )


def has_run(db: sqlite3.Connection, run_id: str) -> bool:
    """Return whether the run is stored."""
    return db.execute("SELECT 1 FROM runs WHERE id = ?", [run_id]).fetchone() is not None


def write_run(db: sqlite3.Connection, run: DbExperimentData, pieces: list[bytes]) -> None:
    """Insert or update a run, writing only those pieces of its metadata that are new."""
    run_id, metadata, now = run.experiment_id, run.metadata or {}, datetime.now()
    row = {
        "id": run_id,
        "experiment_type": run.experiment_type,
        "backend": run.backend,
        "qubits": dumps([f"Q{qubit}" for qubit in metadata.get("physical_qubits", ())]),
        "tags": dumps(list(run.tags or [])),
        "notes": run.notes,
        "started": time_to_text(run.start_datetime or now),
        "ended": run.end_datetime and time_to_text(run.end_datetime),
        "created": time_to_text(now),
        "updated": time_to_text(now),
        "details": dumps({name: getattr(run, name) for name in _DETAILS}),
    }
    db.execute(_upsert("runs", row, keep={"id", "created"}), row)

    db.execute("DELETE FROM children WHERE run_id = ?", [run_id])
    children = [(run_id, child_id) for child_id in metadata.get("child_data_ids", ())]
    db.executemany("INSERT INTO children VALUES (?, ?)", children)

    digests = [hashlib.sha256(piece).hexdigest() for piece in pieces]
    old = _digests(db, run_id)
    if digests != old:
        db.execute("DELETE FROM metadata WHERE run_id = ?", [run_id])
        db.executemany(
            "INSERT OR IGNORE INTO chunks VALUES (?, ?)", zip(digests, pieces, strict=True)
        )
        positions = [(run_id, position, digest) for position, digest in enumerate(digests)]
        db.executemany("INSERT INTO metadata VALUES (?, ?, ?)", positions)
        _drop_unused(db, old)


def read_run(db: sqlite3.Connection, run_id: str, decoder: Decoder) -> DbExperimentData:
    """Return a stored run, naming only those of its figures and children that are stored too."""
    row = db.execute("SELECT * FROM runs WHERE id = ?", [run_id]).fetchone()
    pieces = column(
        db,
        "SELECT content FROM metadata NATURAL JOIN chunks WHERE run_id = ? ORDER BY position",
        run_id,
    )
    metadata = loads(b"".join(pieces), decoder)
    children = metadata.get("child_data_ids", [])
    stored = [child for child in children if has_run(db, child)]
    if len(stored) < len(children):
        metadata["child_data_ids"] = stored
        metadata.pop("component_child_index", None)  # A composite analysis then makes new ones.
    details = json.loads(row["details"])
    # Copying a composite run gives the original's children a parent id that no run has.
    if parents := column(db, "SELECT run_id FROM children WHERE child_id = ?", run_id):
        details["parent_id"] = parents[0]
    return DbExperimentData(
        experiment_id=run_id,
        experiment_type=row["experiment_type"],
        backend=row["backend"],
        tags=json.loads(row["tags"]),
        notes=row["notes"],
        metadata=metadata,
        figure_names=figure_names(db, run_id),
        start_datetime=text_to_time(row["started"]),
        end_datetime=text_to_time(row["ended"]),
        creation_datetime=text_to_time(row["created"]),
        updated_datetime=text_to_time(row["updated"]),
        **details,
    )


def delete_run(db: sqlite3.Connection, run_id: str) -> None:
    """Delete a run and the descendants that no other run shares."""
    children = column(db, "SELECT child_id FROM children WHERE run_id = ?", run_id)
    digests = _digests(db, run_id)
    db.execute("DELETE FROM runs WHERE id = ?", [run_id])
    _drop_unused(db, digests)
    for child_id in children:
        if not column(db, "SELECT run_id FROM children WHERE child_id = ?", child_id):
            delete_run(db, child_id)


def write_results(db: sqlite3.Connection, rows: list[dict[str, Any]]) -> None:
    """Insert or update rows of the ``results`` table."""
    if rows:
        db.executemany(_upsert("results", rows[0], keep={"id"}), rows)


def id_in_copy(result_id: str, run_id: str) -> str:
    """Return the id under which a copy of a run stores a result of the original."""
    # The first eight characters index the framework's table, where they are known to be unique.
    return result_id[:8] + str(uuid.uuid5(uuid.NAMESPACE_OID, run_id + result_id))[8:]


def figure_names(db: sqlite3.Connection, run_id: str) -> list[str]:
    """Return the names of a run's figures, in the order in which they were added."""
    return column(db, "SELECT name FROM figures WHERE run_id = ? ORDER BY rowid", run_id)


def write_content(db: sqlite3.Connection, table: str, run_id: str, name: str, data: bytes) -> None:
    """Insert or update a row of ``figures`` or ``files``."""
    db.execute(
        f"INSERT INTO {table} VALUES (?, ?, ?) "
        "ON CONFLICT (run_id, name) DO UPDATE SET content = excluded.content",
        [run_id, name, data],
    )


def read_content(db: sqlite3.Connection, table: str, run_id: str, name: str) -> bytes:
    """Return the content of a row of ``figures`` or ``files``."""
    contents = column(
        db, f"SELECT content FROM {table} WHERE run_id = ? AND name = ?", run_id, name
    )
    if not contents:
        raise ExperimentEntryNotFound(f"Run {run_id} has no {name!r} among its {table}.")
    return contents[0]


def delete_content(db: sqlite3.Connection, table: str, run_id: str, name: str) -> None:
    """Delete a row of ``figures`` or ``files``, if it is there."""
    db.execute(f"DELETE FROM {table} WHERE run_id = ? AND name = ?", [run_id, name])


def begin_save(db: sqlite3.Connection, caller: Caller) -> None:
    """Mark as pending the parts that a save is about to store, each in its own transaction."""
    data = caller.data
    options = caller.save_options
    run_id = data.experiment_id
    # A child's own pending parts take the place of its entry among its parent's.
    db.execute("DELETE FROM pending WHERE part = ? AND name = ?", [RunPart.CHILDREN, run_id])
    db.execute("DELETE FROM pending WHERE run_id = ?", [run_id])
    expect(db, run_id, RunPart.RESULTS)
    if options["save_figures"]:
        expect(db, run_id, RunPart.FIGURES)
    if options["save_children"]:
        for child in data.child_data():
            expect(db, run_id, RunPart.CHILDREN, child.experiment_id)
    names = data.metadata.get("artifact_files", ())
    if options["save_artifacts"]:
        for name in names:
            expect(db, run_id, RunPart.ARTIFACTS, name)
        return
    # Artifacts of an earlier analysis must not be loaded beside the results of this one.
    current = {f"{artifact.artifact_id}.json" for artifact in data.artifacts()}
    stored = db.execute("SELECT name, content FROM files WHERE run_id = ?", [run_id]).fetchall()
    for name, content in stored:
        if name in names and current.isdisjoint(zipfile.ZipFile(io.BytesIO(content)).namelist()):
            delete_content(db, "files", run_id, name)


def expect(db: sqlite3.Connection, run_id: str, part: RunPart, name: str = "") -> None:
    """Mark a part of a run as pending, which makes the run incomplete."""
    db.execute("INSERT OR IGNORE INTO pending VALUES (?, ?, ?)", [run_id, part, name])


def expect_analysis(db: sqlite3.Connection, caller: Caller) -> bool:
    """Mark the end of a running analysis as pending, and return whether it is pending."""
    run_id = caller.data.experiment_id
    if caller.is_analysing():
        expect(db, run_id, RunPart.ANALYSIS)
    return RunPart.ANALYSIS in column(db, "SELECT part FROM pending WHERE run_id = ?", run_id)


def arrived(db: sqlite3.Connection, run_id: str, part: RunPart, name: str = "") -> None:
    """Mark a part of a run as stored."""
    db.execute("DELETE FROM pending WHERE (run_id, part, name) = (?, ?, ?)", [run_id, part, name])


def missing_parts(db: sqlite3.Connection) -> dict[str, list[str]]:
    """Return the parts that each incomplete run lacks. An incomplete child counts as one."""
    rows = db.execute(
        """WITH RECURSIVE missing (run_id, part) AS (
            SELECT run_id, part FROM pending
            UNION SELECT run_id, :part FROM children WHERE child_id NOT IN (SELECT id FROM runs)
            UNION SELECT c.run_id, :part FROM children c JOIN missing m ON c.child_id = m.run_id
        ) SELECT * FROM missing ORDER BY part""",
        {"part": RunPart.CHILDREN},
    )
    missing = defaultdict(list)
    for run_id, part in rows:
        missing[run_id].append(part)
    return dict(missing)


def column(db: sqlite3.Connection, sql: str, *parameters: Any) -> list[Any]:
    """Return the first column of a query's rows."""
    return [row[0] for row in db.execute(sql, parameters)]


def _upsert(table: str, columns: Iterable[str], keep: set[str]) -> str:
    names = list(columns)
    updates = ", ".join(f"{name} = excluded.{name}" for name in names if name not in keep)
    return (
        f"INSERT INTO {table} ({', '.join(names)}) VALUES (:{', :'.join(names)}) "
        f"ON CONFLICT (id) DO UPDATE SET {updates}"
    )


def _digests(db: sqlite3.Connection, run_id: str) -> list[str]:
    return column(db, "SELECT digest FROM metadata WHERE run_id = ? ORDER BY position", run_id)


def _drop_unused(db: sqlite3.Connection, digests: list[str]) -> None:
    db.executemany(
        "DELETE FROM chunks WHERE digest = ? "
        "AND NOT EXISTS (SELECT 1 FROM metadata WHERE digest = chunks.digest)",
        [(digest,) for digest in digests],
    )

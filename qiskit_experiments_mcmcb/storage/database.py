"""Open the database file, check its format and run transactions on it."""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib.resources import files
from pathlib import Path

APPLICATION_ID = int.from_bytes(b"MCMB", "big")
SCHEMA_VERSION = 1


def _extra_text(extra: str, key: str) -> str | None:
    """Return an extra column if it is text. SQLite's own JSON functions refuse a row with NaN."""
    value = json.loads(extra).get(key)
    return value if isinstance(value, str) else None


class Database:
    """A results file. It keeps no connection open, so threads and processes can share it."""

    def __init__(self, path: str | os.PathLike[str], create: bool, timeout: float):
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

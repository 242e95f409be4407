"""Saving a run so that a failure, such as a full disk, costs neither its answer nor its shots."""

from __future__ import annotations

import logging
import shlex
import sqlite3
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from qiskit.exceptions import QiskitError
from qiskit_experiments.framework import ExperimentData

from ..storage import SQLiteExperimentService
from ..storage.database import Database
from ..storage.records import live_data, store_live_shots

_FAILURES = (QiskitError, OSError, ValueError, sqlite3.Error)
#: With these pages, in bytes, the tables take a fifth of the room on a disk that is nearly full.
_SMALLEST_PAGE = 512


def service_for_saving(path: Path, create: bool = True) -> SQLiteExperimentService:
    """Open a database, and raise now if a run could not be saved in it later."""
    service = SQLiteExperimentService(path, create=create)
    service._database.require_writable()
    return service


@contextmanager
def saved_first(
    data: ExperimentData, service: SQLiteExperimentService | None, options: Namespace
) -> Iterator[None]:
    """Save a run with the tags and the note given. A failure is raised only after the block."""
    failure = None
    if service is not None:
        data.tags = [*data.tags, *options.tag]
        data.notes = "\n".join(filter(None, [data.notes, options.note])) or None
        try:
            _save_quietly(data, service)
            print(f"Saved as {data.experiment_id} in {service.path}")
        except _FAILURES as error:
            said = " ".join(str(getattr(error, "message", error)).split()).rstrip(".")
            failure = f"{said}. {_keep_shots(data)}"
    try:
        yield
    except (QiskitError, OSError) as error:  # a full disk stops the figures too
        if failure is None:
            raise
        failure += f" Also: {getattr(error, 'message', error)}"
    if failure:
        raise OSError(failure)


def _save_quietly(data: ExperimentData, service: SQLiteExperimentService) -> None:
    """Save without the traceback that Qiskit Experiments logs before a failure is raised."""
    log = logging.getLogger(ExperimentData.__module__)
    was_disabled, log.disabled = log.disabled, True
    try:
        service.save(data)
    finally:
        log.disabled = was_disabled


def _keep_shots(data: ExperimentData) -> str:
    """Put a run without its results and figures in a new database elsewhere, and say where."""
    store_live_shots(data.metadata, live_data(data))
    shots = ExperimentData(start_datetime=data.start_datetime, job_ids=data.job_ids)
    shots.experiment_type, shots.tags, shots.notes = data.experiment_type, data.tags, data.notes
    shots._db_data.backend, shots._experiment = data.backend_name, data.experiment
    shots.metadata.update(data.metadata, artifact_files=set())
    for find_folder in (tempfile.gettempdir, Path.home, Path.cwd):
        with suppress(*_FAILURES, RuntimeError):  # the last is that of a user without a home
            path = Path(find_folder(), f"mcmcb-unsaved-{data.experiment_id[:8]}.db")
            try:
                Database(path, create=True, timeout=1, page_size=_SMALLEST_PAGE)
                _save_quietly(shots, SQLiteExperimentService(path))
            except _FAILURES:
                path.unlink(missing_ok=True)
                raise
            command = shlex.join(["mcmcb", "analyze", str(path)])
            return f"Its shots are kept in '{path}'; analyse them with: {command}"
    jobs = f" Its jobs were {' '.join(data.job_ids)}." if data.job_ids else ""
    return f"Its shots could be written nowhere else either.{jobs}"

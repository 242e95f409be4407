"""The experiment service that keeps runs in one SQLite file."""

from __future__ import annotations

import copy
import os
import sqlite3
import threading
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import (
    DbAnalysisResultData,
    DbExperimentData,
    ExperimentEntryNotFound,
)
from qiskit_experiments.database_service.exceptions import ExperimentDataSaveFailed
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..garbage import manual_garbage_collection
from . import configuration, database, encoding, queries
from .caller import Caller, expect_no_job_data, find_caller, require_framework, wait_for_analyses
from .database import Database, RunPart
from .encoding import Decoder, Encoder
from .queries import Filters
from .records import compress_all, has_shots, store_live_shots
from .result_table import set_results, table_row

_METADATA_FILE = "metadata.json"
_thread = threading.local()


class SQLiteExperimentService:
    """Save, load and search the runs of any experiment in one file.

    Use :meth:`save`, ``ExperimentData.load``, :meth:`query`, :meth:`runs` and
    :meth:`delete_experiment`. The other methods are the ``ExperimentService`` protocol, which an
    ``ExperimentData`` with this ``service`` calls from its own ``save()`` and under ``auto_save``.
    They ignore the protocol's arguments for retries and worker threads, and ``create``: each write
    inserts or updates, and is done when it returns.

    Args:
        path: The database file.
        create: Whether to create the file if it does not exist.
        timeout: Seconds to wait while another process is using the file.

    Raises:
        FileNotFoundError: If there is no file and ``create`` is false.
        ValueError: If the file is not a results database, or has a newer schema.

    Example:
        >>> import tempfile
        >>> from qiskit_experiments.framework import ExperimentData
        >>> from uncertainties import ufloat
        >>> data = ExperimentData()
        >>> data.add_analysis_results(name="pauli_fidelity", value=ufloat(0.99, 0.002), pauli="ZI")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     service = SQLiteExperimentService(f"{folder}/results.db")
        ...     service.save(data)
        ...     loaded = ExperimentData.load(data.experiment_id, service)
        ...     found = service.query(pauli="ZI")
        ...     runs = service.runs()
        >>> print(loaded.analysis_results(dataframe=True).value.iloc[0])
        0.9900+/-0.0020
        >>> found[["name", "pauli", "value", "std_dev"]]
                     name pauli  value  std_dev
        0  pauli_fidelity    ZI   0.99    0.002
        >>> runs[["results", "bad", "complete"]]
           results  bad  complete
        0        1    0      True
    """

    #: The run that is saving, on the copy of the service that :meth:`save` makes for each run.
    _known_caller: Caller | None = None

    def __init__(self, path: str | os.PathLike[str], *, create: bool = True, timeout: float = 60):
        require_framework()
        self._database = Database(path, create, timeout)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    @property
    def path(self) -> Path:
        """The database file."""
        return self._database.path

    @property
    def options(self) -> dict[str, Any]:
        """The protocol's options. Turn ``auto_save`` on for a run, not for the service."""
        return {"auto_save": False}

    def save(self, data: ExperimentData) -> None:
        """Store a run with its results, figures, artifacts, shots, experiment and child runs.

        This first waits for the run's jobs and analysis, and replaces what is stored under the
        run's id. It neither needs nor changes ``data.service``, so a run can go to several files.

        Raises:
            TypeError: If ``data`` is not an ``ExperimentData``.
            ExperimentDataSaveFailed: If a part could not be stored. Whatever was stored by then is
                marked as incomplete until a save succeeds.
        """
        if not isinstance(data, ExperimentData):
            raise TypeError(f"save takes the ExperimentData of one run, not {data!r}.")
        wait_for_analyses(data)
        failure = f"Run {data.experiment_id} could not be saved whole in '{self.path}'"
        try:
            with manual_garbage_collection():
                self._stand_in(data).save(suppress_errors=False)
            with self._database.transaction() as db:
                missing = database.missing_parts(db).get(data.experiment_id)
        except Exception as error:
            raise ExperimentDataSaveFailed(f"{failure}: {error.__cause__ or error}") from error
        if missing:  # The framework only logs a failure to save artifacts.
            raise ExperimentDataSaveFailed(
                f"{failure}; see the log. Not saved: {', '.join(missing)}."
            )

    def query(self, *, include_incomplete: bool = False, **filters: Any) -> pd.DataFrame:
        """Return the results that pass every filter, oldest run first.

        Args:
            include_incomplete: Whether to include runs whose save did not finish. Otherwise their
                results are left out with a warning.
            **filters: ``experiment_type``, ``backend``, ``name``, ``pauli``, ``quality``, ``gate``,
                ``assumption`` and ``experiment_id`` take a string, or a list of which one must
                match. ``pauli`` also takes lower case, a ``Pauli`` or a ``PauliList``. ``tags``
                takes a tag, or a list of which all must be on the result, its run or a parent run.
                ``qubits`` takes a list for exactly those qubits in that order, or one index for
                whatever involves that qubit. ``since`` and ``until`` bound the start of the run,
                inclusively, by a date, a datetime or ISO text; without a zone they are local.

        Returns:
            The columns ``started`` (UTC), ``experiment_type``, ``backend``, ``qubits``, ``name``,
            ``pauli``, ``value`` (without its error), ``std_dev``, ``quality``, ``tags``,
            ``complete``, ``experiment_id`` and ``result_id``, then the results' extra columns.
        """
        rows = self._search(queries.find_results, filters)
        left_out = sum(not row["complete"] for row in rows)
        if left_out and not include_incomplete:
            checks.warn(f"Left out {left_out} results of incomplete runs; see include_incomplete.")
            rows = [row for row in rows if row["complete"]]
        return queries.to_frame(rows, queries.RESULT_COLUMNS)

    def runs(self, *, children: bool = False, **filters: Any) -> pd.DataFrame:
        """Return the runs that pass every filter, oldest first, incomplete ones included.

        Args:
            children: Whether to list the child experiments of composite runs too.
            **filters: Those of :meth:`query`, except ``name``, ``pauli`` and ``quality``. A run
                has a ``gate`` or an ``assumption`` if one of its results does.

        Returns:
            The columns ``experiment_id``, ``started`` (UTC), ``experiment_type``, ``backend``,
            ``qubits``, ``results`` and ``bad`` (counts, with those of the children), ``tags``,
            ``notes``, ``complete``, ``missing`` (what an incomplete run lacks), ``parent_id`` and
            ``verdict`` (what its Markovianity tests found, if it has any).
        """
        rows = self._search(partial(queries.find_runs, children=children), filters)
        return queries.to_frame(rows, queries.RUN_COLUMNS)

    def create_or_update_experiment(
        self,
        data: DbExperimentData,
        json_encoder: Encoder = None,
        create: bool = True,
        max_attempts: int = 3,
        **kwargs: Any,
    ) -> DbExperimentData:
        """Store a run's description and metadata."""
        caller = self._saver("save_metadata", no_other=True)
        if caller and not data.metadata:
            # Large metadata follows in file_upload, where both are written together.
            _thread.run = data
        else:
            self._write_run(data, json_encoder, caller)
        return replace(data, updated_datetime=datetime.now().astimezone())

    def experiment(self, experiment_id: str, json_decoder: Decoder = None) -> DbExperimentData:
        """Return a run's description and metadata, with a warning if the run is incomplete."""
        with self._run(experiment_id) as db:
            run = database.read_run(db, experiment_id, json_decoder)
            missing = database.missing_parts(db).get(experiment_id)
        if missing:
            checks.warn(f"Run {experiment_id} is incomplete. Not saved: {', '.join(missing)}.")
        expect_no_job_data(has_shots(run.metadata))
        return run

    def delete_experiment(self, experiment_id: str) -> None:
        """Delete a run with its results, figures, artifacts and child experiments."""
        with self._run(experiment_id, write=True) as db:
            database.delete_run(db, experiment_id)

    def create_or_update_analysis_result(
        self,
        data: DbAnalysisResultData,
        json_encoder: Encoder = None,
        create: bool = True,
        max_attempts: int = 3,
    ) -> str:
        """Store one result and return its id."""
        row = encoding.result_to_row(data, json_encoder)
        if caller := find_caller("add_analysis_results"):
            _move_to_run(row, caller.data.experiment_id)
        with self._run(row["run_id"], write=True) as db:
            database.write_results(db, [row])
            analysing = caller and database.expect_analysis(db, caller)
        if caller and analysing:
            caller.save_after_analysis()
        return row["id"]

    def create_analysis_results(
        self,
        data: list[DbAnalysisResultData],
        blocking: bool = True,
        max_workers: int = 100,
        json_encoder: Encoder = None,
    ) -> None:
        """Store all of these results or none. Those of a ``save()`` replace all the run had."""
        caller = self._saver(no_other=True)
        if caller and caller.results is not None:
            data = caller.results
        rows = [encoding.result_to_row(result, json_encoder) for result in data]
        if caller is None:
            with self._database.transaction(write=True) as db:
                for run_id in {row["run_id"] for row in rows}:
                    self._require(db, run_id)
                database.write_results(db, rows)
            return
        run_id = caller.data.experiment_id
        for row, terms in zip(rows, encoding.error_terms(data), strict=True):
            _move_to_run(row, run_id)
            row["error_terms"] = terms
        with self._run(run_id, write=True) as db:
            db.execute("DELETE FROM results WHERE run_id = ?", [run_id])
            database.write_results(db, rows)
            database.arrived(db, run_id, RunPart.RESULTS)
            analysing = database.expect_analysis(db, caller)
        if analysing:
            caller.save_after_analysis()

    def analysis_result(self, result_id: str, json_decoder: Decoder = None) -> DbAnalysisResultData:
        """Return one result."""
        with self._database.transaction() as db:
            row = self._result(db, result_id)
        return encoding.rows_to_results([row], json_decoder)[0]

    def analysis_results(
        self,
        experiment_id: str | None = None,
        limit: int | None = None,
        json_decoder: Decoder = None,
        **filters: Any,
    ) -> list[DbAnalysisResultData]:
        """Return the results of one run or of all, with the filters of :meth:`query`."""
        caller = find_caller("_retrieve_analysis_results")
        where, parameters = Filters.of(filters).where(of_results=True)
        with self._database.transaction() as db:
            if experiment_id is not None:
                where = f"{where} AND run_id = ?"
                parameters = [*parameters, experiment_id]
                if caller is None:  # A run without results asks for them even before it is saved.
                    self._require(db, experiment_id)
            rows = db.execute(
                f"SELECT results.* FROM results JOIN runs ON runs.id = run_id WHERE {where} "
                "ORDER BY results.rowid LIMIT ?",
                [*parameters, -1 if limit is None else limit],
            ).fetchall()
        if caller:
            expect_no_job_data(False)
            with self._database.transaction() as db:
                configuration.restore(db, caller.data)
            # A run that is being loaded fetches its figures now: copy() loses unfetched ones.
            for name in caller.data.figure_names:
                caller.data.figure(name)
            # A run whose results were all deleted asks for them too, and must not get them back.
            deleted = set(getattr(caller.data, "_deleted_analysis_results", ()))
            deleted |= {database.id_in_copy(key, caller.data.experiment_id) for key in deleted}
            rows = [row for row in rows if row["id"] not in deleted]
        results = encoding.rows_to_results(rows, json_decoder)
        if caller and results and not len(caller.data._analysis_results):
            set_results(caller.data, list(map(table_row, results)))
            return []
        return results

    def delete_analysis_result(self, result_id: str) -> None:
        """Delete one result."""
        caller = self._saver("delete_analysis_result")
        if caller and caller.save_options:
            return  # The save has replaced all of its run's results already.
        with self._database.transaction(write=True) as db:
            run_id = caller.data.experiment_id if caller else self._result(db, result_id)["run_id"]
            db.execute(
                "DELETE FROM results WHERE run_id = ? AND id IN (?, ?)",
                [run_id, result_id, database.id_in_copy(result_id, run_id)],
            )

    def create_or_update_figure(
        self,
        experiment_id: str,
        figure: bytes | str,
        figure_name: str | None = None,
        create: bool = True,
        max_attempts: int = 3,
    ) -> tuple[str, int]:
        """Store a figure, given as bytes or a file's path, and return its name and size."""
        name, content = _named_figure(figure, figure_name)
        with self._database.transaction(write=True) as db:
            # Under auto_save a copy sends its figures before it exists. save() sends them again.
            if database.has_run(db, experiment_id) or not find_caller("copy"):
                self._require(db, experiment_id)
                database.write_content(db, "figures", experiment_id, name, zlib.compress(content))
        return name, len(content)

    def create_figures(
        self,
        experiment_id: str,
        figure_list: list[tuple[bytes | str, str]],
        blocking: bool = True,
        max_workers: int = 100,
    ) -> None:
        """Store all of these (figure, name) pairs or none."""
        named = (_named_figure(figure, name) for figure, name in figure_list)
        figures = {name: zlib.compress(content) for name, content in named}
        with self._run(experiment_id, write=True) as db:
            if caller := self._saver():
                unfetched = set(caller.data.figure_names) - figures.keys()
                for name in set(database.figure_names(db, experiment_id)) - unfetched:
                    database.delete_content(db, "figures", experiment_id, name)
                database.arrived(db, experiment_id, RunPart.FIGURES)
            for name, content in figures.items():
                database.write_content(db, "figures", experiment_id, name, content)

    def figure(
        self, experiment_id: str, figure_name: str, file_name: str | None = None
    ) -> bytes | int:
        """Return a figure, or write it to ``file_name`` and return its size."""
        with self._run(experiment_id) as db:
            figure = zlib.decompress(
                database.read_content(db, "figures", experiment_id, figure_name)
            )
        return figure if file_name is None else Path(file_name).write_bytes(figure)

    def delete_figure(self, experiment_id: str, figure_name: str) -> None:
        """Delete a figure."""
        caller = self._saver()
        if not (caller and caller.save_options["save_figures"]):  # which replaces all figures
            self._delete("figures", experiment_id, figure_name, must_exist=caller is None)

    def files(self, experiment_id: str) -> dict[str, list[dict[str, Any]]]:
        """Return ``{"files": [{"Key": name, "Size": bytes}, ...]}``."""
        with self._run(experiment_id) as db:
            rows = db.execute(
                "SELECT name, length(content) FROM files WHERE run_id = ?", [experiment_id]
            )
            return {"files": [{"Key": name, "Size": size} for name, size in rows]}

    def experiment_has_file(self, experiment_id: str, file_name: str) -> bool:
        """Return whether the run has this file."""
        return any(file["Key"] == file_name for file in self.files(experiment_id)["files"])

    def file_upload(
        self,
        experiment_id: str,
        file_name: str,
        file_data: dict[str, Any] | str | bytes,
        json_encoder: Encoder = None,
    ) -> None:
        """Store a file. A dictionary is stored as JSON."""
        if file_name == _METADATA_FILE and (caller := self._saver("save_metadata")):
            # The framework took the metadata out of the run, and would lose it if the write failed.
            run = vars(_thread).pop("run")
            run.metadata = file_data
            self._write_run(run, json_encoder, caller)
            return
        if isinstance(file_data, dict):
            file_data = encoding.dumps(file_data, json_encoder)
        content = file_data.encode() if isinstance(file_data, str) else file_data
        with self._run(experiment_id, write=True) as db:
            database.write_content(db, "files", experiment_id, file_name, content)
            database.arrived(db, experiment_id, RunPart.ARTIFACTS, file_name)

    def file_download(
        self, experiment_id: str, file_name: str, json_decoder: Decoder = None
    ) -> Any:
        """Return a file: decoded if its name ends in ``.json``, and otherwise as bytes."""
        with self._run(experiment_id) as db:
            content = database.read_content(db, "files", experiment_id, file_name)
        return encoding.loads(content, json_decoder) if file_name.endswith(".json") else content

    def file_delete(self, experiment_id: str, file_name: str) -> None:
        """Delete a file."""
        caller = self._saver()
        # A save has just uploaded the artifacts that it lists, in place of the deleted ones.
        if not (caller and file_name in caller.data.metadata["artifact_files"]):
            self._delete("files", experiment_id, file_name, must_exist=caller is None)

    def _search(self, find: Callable[..., list[Any]], filters: dict[str, Any]) -> list[Any]:
        wanted = Filters.of(filters)
        with self._database.transaction() as db:
            rows = find(db, wanted)
            for hint in () if rows else wanted.near_misses(db):
                checks.warn(hint)
        return rows

    def _stand_in(self, data: ExperimentData) -> ExperimentData:
        """Return a copy of a run and its children, each with a service that knows who calls it."""
        service = copy.copy(self)
        service._known_caller = caller = Caller.standing_in_for(data)
        caller.data._service = service
        caller.data._child_data = {c.experiment_id: self._stand_in(c) for c in data.child_data()}
        return caller.data

    def _saver(self, *other_methods: str, no_other: bool = False) -> Caller | None:
        """Return the run that is calling from its ``save()``, or from one of some other methods."""
        return self._known_caller or find_caller("save", *other_methods, no_other=no_other)

    def _write_run(self, run: DbExperimentData, encoder: Encoder, caller: Caller | None) -> None:
        if caller and run.metadata:
            store_live_shots(run.metadata, caller.data._result_data.copy())
            compress_all(run.metadata)
        pieces = encoding.split_metadata(run.metadata or {}, encoder)
        with self._database.transaction(write=True) as db:
            is_new = not database.has_run(db, run.experiment_id)
            database.write_run(db, run, pieces)
            if caller is None:
                return
            configuration.store(db, caller.data)
            # On loading, an old file of this name would override the metadata just written.
            database.delete_content(db, "files", run.experiment_id, _METADATA_FILE)
            if caller.save_options:
                database.begin_save(db, caller)
            elif is_new:
                database.expect(db, run.experiment_id, RunPart.RESULTS)
            analysing = database.expect_analysis(db, caller)
        # A save() queues its follow-up after storing its results, lest they overwrite newer ones.
        if analysing and caller.data.auto_save and not caller.save_options:
            caller.save_after_analysis()
        if caller.save_options.get("save_children"):
            for child in caller.data.child_data():
                if child.service is None:  # It was added after its parent was given the service.
                    child.service = self

    def _delete(self, table: str, run_id: str, name: str, must_exist: bool) -> None:
        with self._run(run_id, write=True) as db:
            if must_exist:
                database.read_content(db, table, run_id, name)
            database.delete_content(db, table, run_id, name)

    @contextmanager
    def _run(self, run_id: str, write: bool = False) -> Iterator[sqlite3.Connection]:
        with self._database.transaction(write) as db:
            self._require(db, run_id)
            yield db

    def _require(self, db: sqlite3.Connection, run_id: str) -> None:
        if not database.has_run(db, run_id):
            raise ExperimentEntryNotFound(f"There is no run with id {run_id} in {self.path}.")

    def _result(self, db: sqlite3.Connection, result_id: str) -> sqlite3.Row:
        row = db.execute("SELECT * FROM results WHERE id = ?", [result_id]).fetchone()
        if row is None:
            raise ExperimentEntryNotFound(f"There is no result with id {result_id} in {self.path}.")
        return row


def _move_to_run(row: dict[str, Any], run_id: str) -> None:
    if row["run_id"] != run_id:
        row.update(id=database.id_in_copy(row["id"], run_id), run_id=run_id)


def _named_figure(figure: bytes | str, name: str | None) -> tuple[str, bytes]:
    if isinstance(figure, str) and not figure.lstrip().startswith("<"):
        return name or Path(figure).name, Path(figure).read_bytes()
    content = figure.encode() if isinstance(figure, str) else figure
    if not isinstance(content, bytes):
        raise ValueError(f"Figure {name!r} is a {type(figure).__name__}, not an image or a path.")
    return name or f"figure_{uuid.uuid4().hex[:8]}.svg", content

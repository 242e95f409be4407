"""Find the ``ExperimentData`` on whose behalf the service is being called.

The service protocol does not say which run a call belongs to, or which calls make up one save, and
its arguments mislead. A copy of a run, which every new analysis makes, saves and deletes results
under the original's ids. A save deletes the figures and artifacts that an analysis replaced *after*
uploading the new ones of the same name. Taking such calls at their word destroys data, and guessing
from their order cannot tell them from a user's own, so the service looks at the call stack.

``SQLiteExperimentService.save`` is given the run, and so needs no look at the stack.
"""

from __future__ import annotations

import inspect
import logging
import threading
from dataclasses import dataclass, replace
from importlib.metadata import version
from weakref import WeakSet

from qiskit_experiments.database_service import DbAnalysisResultData
from qiskit_experiments.framework import AnalysisResultTable, AnalysisStatus, ExperimentData

from .result_table import family_of, service_results

_SAVE_OPTIONS = ("save_figures", "save_artifacts", "save_children")
_METHODS = (
    "save",
    "save_metadata",
    "copy",
    "add_analysis_results",
    "delete_analysis_result",
    "_retrieve_analysis_results",
)
_awaiting_save: WeakSet[ExperimentData] = WeakSet()
_thread = threading.local()


@dataclass(frozen=True)
class Caller:
    """A run that is calling the service, and the options of its ``save()`` if it is in one."""

    data: ExperimentData
    save_options: dict[str, bool]
    #: The results to store, if they were taken out of the ``data`` beforehand.
    results: list[DbAnalysisResultData] | None = None

    @classmethod
    def standing_in_for(cls, data: ExperimentData) -> Caller:
        """Return a shallow copy of a finished run, under the same id, that is to be saved whole.

        ``ExperimentData.save()`` writes only to the run's own service, forgets what was deleted,
        and can lose the metadata if it fails. Saving a copy spares the run all of that. The copy's
        table is empty, since the framework takes half a minute to convert that of a survey.
        """
        for name in data.figure_names:
            data.figure(name)  # Another service may not have sent it yet.
        stand_in = object.__new__(type(data))  # copy.copy() would serialise the figures and jobs
        vars(stand_in).update(vars(data), _db_data=replace(data._db_data), _analysis_callbacks={})
        for name in ("_deleted_analysis_results", "_deleted_figures", "_deleted_artifacts"):
            setattr(stand_in, name, getattr(data, name).copy())
        stand_in._analysis_results = AnalysisResultTable()
        return cls(stand_in, dict.fromkeys(_SAVE_OPTIONS, True), service_results(data))

    def is_analysing(self) -> bool:
        """Return whether an analysis is still going to add results to the run being saved."""
        return (
            bool(self.save_options or self.data.auto_save)
            and self.data.analysis_status() in (AnalysisStatus.QUEUED, AnalysisStatus.RUNNING)
            and getattr(_thread, "finishing", None) is not self.data
        )

    def save_after_analysis(self) -> None:
        """Queue one save for when the analysis ends, as ``auto_save`` never stores artifacts."""
        if self.data not in _awaiting_save:
            _awaiting_save.add(self.data)
            self.data.add_analysis_callback(_finish_saving, **self.save_options)


def require_framework() -> None:
    """Raise unless ``ExperimentData`` has the methods and arguments that we recognise it by."""
    missing = [name for name in _METHODS if not callable(getattr(ExperimentData, name, None))]
    if not missing:
        arguments = inspect.signature(ExperimentData.save).parameters
        missing = [f"save({name}=...)" for name in _SAVE_OPTIONS if name not in arguments]
    if missing:
        raise _unsupported(f"has no {missing[0]}")


def find_caller(*methods: str, no_other: bool = False) -> Caller | None:
    """Return the innermost run that is executing one of these methods on this thread.

    With ``no_other``, raise if a run is calling from some other method.
    """
    require_framework()
    codes = {inspect.unwrap(getattr(ExperimentData, name)).__code__ for name in methods}
    frame = inspect.currentframe()
    other_method = None
    while frame is not None:
        code = frame.f_code
        known = code in codes or code.co_name in methods
        if known or frame.f_globals.get("__name__") == ExperimentData.__module__:
            variables = frame.f_locals
            if isinstance(variables.get("self"), ExperimentData):
                if known:
                    options = {key: variables[key] for key in _SAVE_OPTIONS if key in variables}
                    return Caller(variables["self"], options)
                other_method = other_method or code.co_name
        frame = frame.f_back
    if no_other and other_method:
        raise _unsupported(f"saves from {other_method}, outside {' and '.join(methods)}")
    return None


def expect_no_job_data(expected: bool) -> None:
    """Say whether to drop the log message that the run being loaded has no job data.

    The framework logs that for every run without a provider, which misleads if its shots are
    stored.
    """
    _thread.has_shots = expected
    logging.getLogger(ExperimentData.__module__).addFilter(_is_worth_logging)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    about_jobs = record.funcName == "_retrieve_data" and "is unset" in str(record.msg)
    return not (about_jobs and vars(_thread).pop("has_shots", False))


def _unsupported(difference: str) -> RuntimeError:
    return RuntimeError(
        f"ExperimentData of qiskit-experiments {version('qiskit-experiments')} {difference}, so "
        "its runs cannot be saved or loaded whole. Install a version that this package allows."
    )


def wait_for_analyses(data: ExperimentData) -> None:
    """Wait for the jobs and analyses of a run and its descendants, but not for this thread."""
    if not any(map(_is_analysis_thread_of, family_of(data))):
        data.block_for_results()
    for child in data.child_data():
        wait_for_analyses(child)


def _is_analysis_thread_of(data: ExperimentData) -> bool:
    with data._analysis_futures.lock:  # which is held until a new thread has been listed
        return threading.current_thread() in data._analysis_executor._threads


def _finish_saving(data: ExperimentData, **save_options: bool) -> None:
    _awaiting_save.discard(data)
    for child in data.child_data():  # which may have queued a save of its own
        wait_for_analyses(child)
    _thread.finishing = data
    try:
        # Turning auto_save on saves no children, but the analysis may have added some.
        if data.auto_save:
            data.save()
        else:
            data.save(**save_options)
    finally:
        _thread.finishing = None

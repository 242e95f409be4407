"""Find the ``ExperimentData`` on whose behalf the service is being called.

The service protocol does not say which run a call belongs to, or which calls make up one save, and
its arguments mislead. A copy of a run, which every new analysis makes, saves and deletes results
under the original's ids. A save deletes the figures and artifacts that an analysis replaced *after*
uploading the new ones of the same name. Taking such calls at their word destroys data, and guessing
from their order cannot tell them from a user's own, so the service looks at the call stack.
"""

from __future__ import annotations

import inspect
import threading
from dataclasses import dataclass
from weakref import WeakSet

from qiskit_experiments.framework import AnalysisStatus, ExperimentData

_SAVE_OPTIONS = ("save_figures", "save_artifacts", "save_children")
_awaiting_save: WeakSet[ExperimentData] = WeakSet()
_thread = threading.local()


@dataclass(frozen=True)
class Caller:
    """A run that is calling the service, and the options of its ``save()`` if it is in one."""

    data: ExperimentData
    save_options: dict[str, bool]

    def is_analysing(self) -> bool:
        """Return whether an analysis has yet to add results to what is being saved."""
        return (
            bool(self.save_options or self.data.auto_save)
            and self.data.analysis_status() in (AnalysisStatus.QUEUED, AnalysisStatus.RUNNING)
            and getattr(_thread, "finishing", None) is not self.data
        )

    def save_after_analysis(self) -> None:
        """Queue one save behind the analysis; ``auto_save`` alone never stores artifacts."""
        if self.data not in _awaiting_save:
            _awaiting_save.add(self.data)
            self.data.add_analysis_callback(_finish_saving, **self.save_options)


def find_caller(*methods: str) -> Caller | None:
    """Return the innermost run that is executing one of these methods on this thread."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name in methods:
            names = frame.f_locals
            if isinstance(names.get("self"), ExperimentData):
                options = {key: names[key] for key in _SAVE_OPTIONS if key in names}
                return Caller(names["self"], options)
        frame = frame.f_back
    return None


def _finish_saving(data: ExperimentData, **save_options: bool) -> None:
    _awaiting_save.discard(data)
    _thread.finishing = data
    try:
        # Turning auto_save on saves no children, but the analysis may have added some.
        data.save(**({} if data.auto_save else save_options))
    finally:
        _thread.finishing = None

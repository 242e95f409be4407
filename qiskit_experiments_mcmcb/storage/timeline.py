"""Which stored runs are the same measurement, and which earlier run each is compared with."""

from __future__ import annotations

import json
import sqlite3
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from . import queries
from .description import outline, recorded_calibration


@dataclass(eq=False)
class StoredRun:
    """A top-level run, with what decides whether it can be compared with another."""

    run_id: str
    #: Its row of ``queries.find_runs``.
    listed: dict[str, Any]
    #: The backend and the ``calibration_id``, since another calibration has other gates.
    device: tuple[str | None, str | None]
    #: The qubits of each gate that it benchmarked.
    gates: frozenset[frozenset[int | str]]
    #: What tells its shots from others: its jobs, or without any its start and its qubits.
    shots: frozenset[Hashable]
    #: The first saved run of each measurement that its shots are from. A pooled run has several.
    origins: tuple[str, ...] = ()
    #: Whether it stands for its measurement: it pools none, and is the last whole analysis saved.
    current: bool = False


class RunTimeline:
    """The top-level ``runs`` of a database by their ids, oldest first."""

    def __init__(self, db: sqlite3.Connection):
        details = dict(db.execute("SELECT id, details FROM runs ORDER BY rowid").fetchall())
        gates = queries.gate_qubits(db)
        self.runs: dict[str, StoredRun] = {}
        self._of_device = defaultdict(list)
        for listed in queries.find_runs(db, queries.Filters(), children=False):
            run_id = listed["experiment_id"]
            device = listed["backend"], recorded_calibration(outline(db, run_id))
            start = (device, listed["started"], frozenset(listed["qubits"]))
            shots = frozenset(json.loads(details[run_id]).get("job_ids") or [start])
            run = StoredRun(run_id, listed, device, frozenset(gates.get(run_id, ())), shots)
            self.runs[run_id] = run
            self._of_device[device].append(run)
        _find_measurements([self.runs[run_id] for run_id in details if run_id in self.runs])

    def earlier(self, run_id: str) -> list[StoredRun]:
        """List the earlier measurements of a run's device on its qubits or gates, latest first.

        None of them shares shots with the run, so a re-analysis does not meet its own original.
        """
        if (run := self.runs.get(run_id)) is None:
            return []
        on_device = self._of_device[run.device]
        return [
            other
            for other in reversed(on_device[: on_device.index(run)])
            if other.current
            and (other.gates & run.gates or _same_qubits(run, other))
            and not {*other.origins} & {*run.origins}
        ]

    def baseline(self, run_id: str) -> StoredRun | None:
        """Return the run that a run is compared with, unless the user names another.

        That is the latest earlier one of its type with the same qubits or mostly the same gates.
        Failing that, it is the latest of those that have the most of its gates.
        """
        if not (earlier := self.earlier(run_id)):
            return None
        run = self.runs[run_id]
        for other in earlier:
            most_gates = 2 * len(run.gates & other.gates) > len(run.gates | other.gates)
            same_type = other.listed["experiment_type"] == run.listed["experiment_type"]
            if same_type and (most_gates or _same_qubits(run, other)):
                return other
        best = max(earlier, key=lambda other: len(run.gates & other.gates))
        return best if run.gates & best.gates else None


def _same_qubits(run: StoredRun, other: StoredRun) -> bool:
    return {*run.listed["qubits"]} == {*other.listed["qubits"]}


def _find_measurements(as_saved: list[StoredRun]) -> None:
    """Set the runs' ``origins`` and ``current``."""
    origin_of: dict[Hashable, str] = {}
    current: dict[str, StoredRun] = {}
    for run in as_saved:
        known = {origin_of[key] for key in run.shots if key in origin_of}
        run.origins = tuple(sorted(known)) or (run.run_id,)
        if len(run.origins) == 1:
            origin_of.update(dict.fromkeys(run.shots, run.origins[0]))
            if run.listed["complete"] and run.listed["results"]:
                current[run.origins[0]] = run
    for run in current.values():
        run.current = True

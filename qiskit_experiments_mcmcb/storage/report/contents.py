"""Gather what the page shows: a small index, and a block for each run, comparison and figure."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import checks
from ...garbage import manual_garbage_collection
from ...results.changes import ComparableResult, Subject, readings
from ...results.findings import Comparison, GateFinding
from ...results.pairs import pair_table
from ...results.rows import Results
from ...results.summary import by_coupler, summary
from .. import queries
from ..description import description, outline
from ..result_table import Cells, is_empty
from ..timeline import RunTimeline, StoredRun
from .blocks import DataBlocks, by_column, plain
from .devices import DeviceOverview
from .reading import read_results

#: The columns of ``query`` that say nothing of a result that its run does not say.
_OF_THE_RUN = ("started", "backend", "tags", "complete", "experiment_id", "result_id")
#: A run is compared with at most so many earlier ones, or with fewer if it is large.
_BASELINES, _BASELINES_OF_LARGE_RUN, _LARGE_RUN = 12, 4, 2000


class ReportContents:
    """The ``index`` and the ``blocks`` of a page on the runs that pass some filters."""

    def __init__(self, db: sqlite3.Connection, filters: queries.Filters):
        self._db, self._timeline, self.blocks = db, RunTimeline(db), DataBlocks()
        self._readings: dict[str, dict[Subject, ComparableResult]] = {}
        self._devices: dict[tuple[str | None, str | None], DeviceOverview] = {}
        listed = queries.find_runs(db, filters, children=False)
        for hint in () if listed else filters.near_misses(db):
            checks.warn(hint)
        shown = [self._timeline.runs[run["experiment_id"]] for run in listed]
        # If the filters leave out a measurement's last analysis, another stands for it.
        usable = (run for run in shown if len(run.origins) == 1 and run.listed["complete"])
        by_origin = {run.origins: run for run in sorted(usable, key=lambda run: run.current)}
        self._standing, runs = set(by_origin.values()), []
        with manual_garbage_collection() as collect:
            for run in shown:
                runs.append(self._run(run))
                collect()
        self.index = {"runs": runs, "devices": [one.index() for one in self._devices.values()]}

    def _run(self, run: StoredRun) -> dict[str, Any]:
        """Add a run's blocks, tell its device of it, and return its entry in the index."""
        rows, results = read_results(self._db, run.run_id)
        self._readings[run.run_id] = readings(results)
        metadata = outline(self._db, run.run_id)
        members = queries.find_runs(self._db, queries.Filters(run.run_id), children=True)
        pairs = _pairs(results, metadata)
        baselines, findings = self._comparisons(run)
        device = self._devices.setdefault(run.device, DeviceOverview(*run.device))
        couplers = metadata.get("couplers", ()) if pairs else ()
        device.add_places((row["qubits"] for row in rows), couplers)
        if run in self._standing:
            device.add_measurement(run.run_id, pairs, findings)
        children = [
            {key: member[key] for key in ("experiment_type", "qubits", "tags", "notes")}
            for member in members
            if member["parent_id"]
            and (member["notes"] or {*member["tags"]} - {*run.listed["tags"]})
        ]
        details = {
            "facts": description(self._db, run.run_id),
            "answer": summary(results),
            "answers": [[pair, summary(found)] for pair, found in by_coupler(results).items()],
            "pairs": pairs,
            "figures": [figure for member in members for figure in self._figures(member)],
        }
        return {
            **run.listed,
            "device": device.name,
            "origins": run.origins,
            "current": run.current,
            "children": children,
            "status": _status(run.listed, rows),
            "types": _distinct(run.listed["experiment_type"], rows, "experiment_type"),
            "gates": _distinct(None, rows, "gate"),
            "baselines": baselines,
            "details": self.blocks.add(details),
            "rows": self.blocks.add([c for c in by_column(rows) if c[0] not in _OF_THE_RUN]),
        }

    def _comparisons(self, run: StoredRun) -> tuple[list[dict[str, Any]], list[GateFinding]]:
        """Compare a run with each baseline on offer. The findings are those of the usual one."""
        usual = self._timeline.baseline(run.run_id)
        most = _BASELINES if run.listed["results"] < _LARGE_RUN else _BASELINES_OF_LARGE_RUN
        offered = _spread(self._timeline.earlier(run.run_id), most)
        originals = (self._timeline.runs[key] for key in run.origins if key != run.run_id)
        entries, usual_findings = [], []
        for other in filter(None, dict.fromkeys([usual, *offered, *originals])):
            if other.run_id not in self._readings:  # the filters have left it out
                self._readings[other.run_id] = readings(read_results(self._db, other.run_id)[1])
            comparison = Comparison(self._readings[other.run_id], self._readings[run.run_id])
            if not comparison.changes:
                continue
            findings = comparison.findings()
            if other is usual:
                usual_findings = findings
            notable = [one.cells() for one in comparison.changes if one.significant or one.reason]
            content = {
                "headline": comparison.headline,
                "findings": [finding._asdict() for finding in findings],
                "rows": by_column(notable),
            }
            about = {"id": other.run_id, "started": other.listed["started"]}
            entries.append({**about, "usual": other is usual, "block": self.blocks.add(content)})
        return entries, usual_findings

    def _figures(self, member: dict[str, Any]) -> list[dict[str, Any]]:
        """Add a run's own figures. Each is on the qubits in its name, or else on the run's."""
        stored = self._db.execute(
            "SELECT name, content FROM figures WHERE run_id = ? ORDER BY rowid",
            [member["experiment_id"]],
        )
        return [
            {
                "name": name,
                "qubits": list(map(int, re.findall(r"_Q(\d+)", name))) or member["qubits"],
                "block": self.blocks.add_compressed(content),
            }
            for name, content in stored
        ]


def _spread(latest_first: Sequence[StoredRun], most: int) -> list[StoredRun]:
    """Choose ``most`` runs from the latest to the first, ever further apart."""
    if len(latest_first) <= most:
        return list(latest_first)
    skipped = np.geomspace(1, len(latest_first) - most + 1, most).round().astype(int) - 1
    return [latest_first[k + more] for k, more in enumerate(skipped)]


def _pairs(results: Sequence[Results], metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the rows of ``survey_table``, and mark the errors that are not a bare gate's."""
    if not results:
        return []
    dressed = {
        (found.benchmark, row.qubits)
        for found in results
        for row in found.named("gate_error")
        if row.extra.get("includes_layer")
    }
    table = pair_table(results, metadata.get("skipped", ()), metadata.get("layers", ()))
    return [
        {key: x if key == "qubits" else plain(x) for key, x in row.items() if not is_empty(x)}
        | {"includes_layer": (row["benchmark"], row["qubits"]) in dressed}
        for row in table.to_dict("records")
    ]


def _status(run: dict[str, Any], rows: Sequence[Cells]) -> str:
    good = [row for row in rows if row["quality"] == "good"]
    if not run["complete"]:
        return "incomplete"
    if any(row.get("name") == "markovian" and row.get("value") is False for row in good):
        return "not Markovian"
    if run["bad"]:
        return "partly bad" if run["bad"] < run["results"] else "bad"
    return "good" if good else "unknown"


def _distinct(first: str | None, rows: Sequence[Cells], column: str) -> list[str]:
    texts = (x for x in (first, *(row.get(column) for row in rows)) if x and isinstance(x, str))
    return list(dict.fromkeys(texts))

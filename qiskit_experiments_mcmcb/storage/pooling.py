"""Gathering runs, live or loaded, into one whose experiments each have all their shots."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..design.design import Design
from ..records import Datum
from ..running.data import TolerantData, backend_of_job
from .shots import benchmarks_in, live_data


@dataclass
class Pooled:
    """One experiment's circuits from all the runs, and the analysis options named for it."""

    design: Design
    circuits: list[Datum] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)


def runs_of(source: Any) -> list[ExperimentData]:
    """Return finished runs of one device, given runs and jobs; the jobs make one run."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    runs = [item for item in given if isinstance(item, ExperimentData)]
    jobs = [item for item in given if not isinstance(item, ExperimentData)]
    if wrong := [job for job in jobs if not hasattr(job, "job_id")]:
        raise TypeError(
            f"analyze takes ExperimentData or jobs, or a list of them, not {wrong[0]!r}."
        )
    names = {run.backend_name for run in runs}
    names |= {getattr(backend_of_job(job), "name", None) for job in jobs}
    if len(devices := sorted(filter(None, names))) > 1:
        raise ValueError(f"Runs from different devices cannot be pooled; these are from {devices}.")
    if jobs:
        runs.append(_fetched(jobs))
        dates = [date for job in jobs if (date := getattr(job, "creation_date", None))]
        runs[-1].start_datetime = min(dates, default=runs[-1].start_datetime)
    return [run.block_for_results() for run in runs]


def _fetched(jobs: Sequence[Any]) -> ExperimentData:
    data = TolerantData()
    for job in jobs:
        data.add_job(job)
    return data.block_for_results()


def _circuits(run: ExperimentData) -> list[Datum]:
    """Return a run's live circuits, with those of any job whose download had failed."""
    live = live_data(run)
    arrived = {datum.get("job_id") for datum in live}
    lacking = [job for job in run.jobs() if job is not None and job.job_id() not in arrived]
    return live + live_data(_fetched(lacking)) if lacking else live


def pooled(runs: Sequence[ExperimentData]) -> list[Pooled]:
    """Join the experiments that have the same design, whatever their depths, twirls and shots.

    If a run has several of one design, its second joins the other runs' second, and so on.
    """
    found: dict[tuple[Design, int], Pooled] = {}
    for run in runs:
        seen: Counter[Design] = Counter()
        for benchmark in benchmarks_in(run.metadata, _circuits(run)):
            design = benchmark.design
            own = found.setdefault((design, seen[design]), Pooled(design))
            seen[design] += 1
            own.circuits += benchmark.circuits
            for name, value in benchmark.options.items():
                if own.options.setdefault(name, value) != value and name != "plot":
                    warnings.warn(
                        f"The runs were analysed with {name}={own.options[name]!r} and {value!r}; "
                        "the first is kept unless you name one.",
                        stacklevel=3,
                    )
    if not found:
        raise ValueError("There are no data from this package's experiments to analyse.")
    return list(found.values())

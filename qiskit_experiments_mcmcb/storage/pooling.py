"""Gathering runs, live or loaded, into one whose experiments each have all their shots."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from qiskit_experiments.framework import ExperimentData

from ..design.design import Design
from ..design.settings import Setting
from ..fitted.cycle import FittedRun
from ..fitted.markovianity import FittedTest
from ..outcomes import with_fields
from ..records import Datum, Run
from ..running.data import TolerantData, backend_of_job
from ..running.manifest import IN_RUN, joined, manifests_in
from ..solution.assumptions import default_assumption, wanted_assumption
from .records import ShotRecords
from .shots import Benchmark, benchmarks_in, live_data


@dataclass(frozen=True, eq=False)
class Pooled:
    """One experiment as it is in each of some runs, and the analysis options named for it."""

    design: Design
    benchmarks: Sequence[Benchmark]
    options: Mapping[str, Any]

    @cached_property
    def circuits(self) -> list[Datum]:
        """Its circuits from all the runs."""
        return [circuit for benchmark in self.benchmarks for circuit in benchmark.circuits]

    @property
    def _records(self) -> ShotRecords | None:
        """The records of one run, if they hold just these circuits."""
        benchmark, *others = self.benchmarks
        if others or not benchmark.records or len(benchmark.live) > len(benchmark.records.circuits):
            return None
        return benchmark.records if benchmark.is_stored else None

    @cached_property
    def run(self) -> Run:
        """Its records."""
        return records.run if (records := self._records) else Run(self.circuits)

    @property
    def settings(self) -> list[Setting]:
        """Its settings, which takes no pass over the shots."""
        circuits = records.circuits if (records := self._records) else self.circuits
        return list(map(Setting.decode, sorted({c["metadata"]["setting"] for c in circuits})))

    def of_waiting(self) -> list[Pooled]:
        """Return the benchmarks of MCMs that its ``"waiting"`` settings make up."""
        found = []
        for measured in sorted({s.measured for s in self.settings if s.kind == "waiting"}):
            design = self.design.of_waiting(measured)
            text, circuits = design.encode(), []
            for datum in self.circuits:
                setting = Setting.decode(datum["metadata"]["setting"])
                if (setting.kind, setting.measured) == ("waiting", measured):
                    renamed = {"design": text, "setting": replace(setting, kind="mcm").encode()}
                    circuits.append(with_fields(datum, metadata=datum["metadata"] | renamed))
            # The MCMs of a run share its gauge; the symmetry reaches them by calibration.
            assumption = wanted_assumption(self.design, self.options)
            if assumption.calibrates_mcms:
                assumption = default_assumption(design)
            benchmark = Benchmark((), design, circuits, None)
            found.append(Pooled(design, [benchmark], {"assumption": assumption.name}))
        return found

    @property
    def kept_fits(self) -> Sequence[FittedRun | FittedTest]:
        """The fits that have been made of its shots."""
        return records.fits if (records := self._records) else ()

    def keep(self, fit: FittedRun | FittedTest) -> None:
        """Add a fit to those, if the shots are one run's. Records that are empty get the shots."""
        benchmark, *others = self.benchmarks
        if not others and benchmark.records is not None and not benchmark.records:
            benchmark.records.fill(fit.run)
        if records := self._records:
            records.fits += (fit,)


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
    if not lacking:
        return live
    fetched = _fetched(lacking)
    if arrived_now := manifests_in(fetched.metadata):
        manifests = joined([*manifests_in(run.metadata), *arrived_now])
        run.metadata[IN_RUN] = [manifest.encode() for manifest in manifests]
    return live + live_data(fetched)


def pooled(runs: Sequence[ExperimentData]) -> list[Pooled]:
    """Join the experiments that have the same design, whatever their depths, twirls and shots.

    If a run has several of one design, its second joins the other runs' second, and so on.
    """
    members: dict[tuple[Design, int], list[Benchmark]] = defaultdict(list)
    for run in runs:
        seen: Counter[Design] = Counter()
        for benchmark in benchmarks_in(run.metadata, _circuits(run)):
            members[benchmark.design, seen[benchmark.design]].append(benchmark)
            seen[benchmark.design] += 1
    if not members:
        raise ValueError("There are no data from this package's experiments to analyse.")
    found = []
    for (design, _), benchmarks in members.items():
        found.append(Pooled(design, benchmarks, _first_options(benchmarks)))
    return found


def _first_options(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for benchmark in benchmarks:
        for name, value in benchmark.options.items():
            if options.setdefault(name, value) != value and name != "plot":
                warnings.warn(
                    f"The runs were analysed with {name}={options[name]!r} and {value!r}; "
                    "the first is kept unless you name one.",
                    stacklevel=4,
                )
    return options

"""Pool the shots of the same experiment from several runs, live or loaded, and fit them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from qiskit_experiments.framework import ExperimentData

from . import checks
from .circuits import metadata
from .design.design import Design
from .design.kinds import ExperimentKind, SettingKind
from .design.settings import Setting
from .design.timing import Reported
from .estimators.gathering import FitOptions
from .exchange import read_folder
from .fitted import DEFAULT_SIGNIFICANCE, FittedRun, FittedTest, with_calibrated_mcms
from .outcomes import with_fields
from .records import Datum, Run
from .running.data import TolerantData, backend_of_job
from .running.manifest import add_manifests, manifests_in
from .solution.assumptions import default_assumption, wanted_assumption
from .solution.gauge_fixing import Assumption
from .storage.description import recorded_calibration
from .storage.records import Benchmark, ShotRecords, benchmarks_in, live_data


@dataclass(frozen=True, eq=False)
class Pooled:
    """One experiment with its shots from several runs, and the analysis options set for it."""

    design: Design
    benchmarks: Sequence[Benchmark]
    options: Mapping[str, Any]

    @cached_property
    def circuits(self) -> list[Datum]:
        """Its circuits from all the runs."""
        return [circuit for benchmark in self.benchmarks for circuit in benchmark.circuits]

    @property
    def _records(self) -> ShotRecords | None:
        """The stored records, if one run has all the circuits in its records and no others."""
        benchmark, *others = self.benchmarks
        if others or not benchmark.records or len(benchmark.live) > len(benchmark.records.circuits):
            return None
        return benchmark.records if benchmark.is_stored else None

    @cached_property
    def run(self) -> Run:
        """The records of all its circuits."""
        return records.run if (records := self._records) else Run(self.circuits)

    @property
    def _described(self) -> list[dict[str, Any]]:
        """The metadata of its circuits, without unpacking stored shots."""
        circuits = records.circuits if (records := self._records) else self.circuits
        return [circuit["metadata"] for circuit in circuits]

    @property
    def settings(self) -> list[Setting]:
        """Its settings but for those for signs, read from the circuits' metadata."""
        settings = map(Setting.decode, sorted({about["setting"] for about in self._described}))
        return [setting for setting in settings if not setting.for_sign]

    @property
    def reported(self) -> Reported | None:
        """What the last of its circuits says of the backend."""
        return Design.decode(self._described[-1]["design"]).reported

    def of_waiting(self) -> list[Pooled]:
        """Return its ``"waiting"`` settings as MCM benchmarks, one per set of measured qubits."""
        found = []
        measured_sets = {s.measured for s in self.settings if s.kind is SettingKind.WAITING}
        for measured in sorted(measured_sets):
            design = self.design.of_waiting(measured)
            text, circuits = replace(design, reported=self.reported).encode(), []
            for datum in self.circuits:
                setting = Setting.decode(datum["metadata"]["setting"])
                if (setting.kind, setting.measured) == (SettingKind.WAITING, measured):
                    of_mcm = replace(setting, kind=SettingKind.MCM).encode()
                    about = datum["metadata"] | {"design": text, "setting": of_mcm}
                    circuits.append(with_fields(datum, metadata=about))
            # MCMs alone have no gate to be symmetric; the run's gate calibrates them afterwards.
            assumption = wanted_assumption(self.design, self.options)
            if assumption.calibrates_mcms:
                assumption = default_assumption(design)
            benchmark = Benchmark((), design, circuits, None)
            found.append(Pooled(design, [benchmark], {"assumption": assumption.name}))
        return found

    @property
    def kept_fits(self) -> Sequence[FittedRun | FittedTest]:
        """The fits of these same shots that are cached with their records."""
        return records.fits if (records := self._records) else ()

    def keep(self, fit: FittedRun | FittedTest) -> None:
        """Cache a fit with the records, if the shots are one run's. Empty records are filled."""
        benchmark, *others = self.benchmarks
        if not others and benchmark.records is not None and not benchmark.records:
            benchmark.records.fill(fit.run)
        if records := self._records:
            records.fits += (fit,)


def runs_of(source: Any) -> list[ExperimentData]:
    """List some finished runs, jobs and folders of one device as runs. All jobs form one."""
    given = list(source) if isinstance(source, list | tuple) else [source]
    if ids := [x for x in given if isinstance(x, str) and not Path(x).expanduser().exists()]:
        raise ValueError(f"There is no folder {ids[0]!r}. Give a job itself, and not its id.")
    given = [
        read_folder(Path(item).expanduser()) if isinstance(item, str | PathLike) else item
        for item in given
    ]
    runs = [item for item in given if isinstance(item, ExperimentData)]
    jobs = [item for item in given if not isinstance(item, ExperimentData)]
    if wrong := [job for job in jobs if not hasattr(job, "job_id")]:
        raise TypeError(
            f"analyze takes ExperimentData, jobs or folders, or a list of them, not {wrong[0]!r}."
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
    add_manifests(run.metadata, manifests_in(fetched.metadata))
    return live + live_data(fetched)


def pooled(runs: Sequence[ExperimentData]) -> list[Pooled]:
    """Join the experiments that have the same design, whatever their depths, twirls and shots.

    If a run has several of one design, its second joins the other runs' second, and so on. Runs
    with different ``calibration_id`` are refused.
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
        found.append(Pooled(design, benchmarks, _merged_options(benchmarks)))
    calibration_of(found)
    return found


def calibration_of(experiments: Sequence[Pooled]) -> str | None:
    """Return the ``calibration_id`` that some experiments ran with; raise if they had several."""
    return metadata.shared_calibration(about for one in experiments for about in one._described)


def warn_of_other_calibration(
    before: Sequence[ExperimentData], after: Sequence[ExperimentData]
) -> None:
    """Warn if runs that are to be compared differ in their ``calibration_id``."""
    first, second = (
        metadata.calibration_names({recorded_calibration(run.metadata) for run in runs})
        for runs in (before, after)
    )
    if first != second:
        checks.warn(
            f"The calibration_id is {first} before and {second} after. These are different gates, "
            "so a change need not be a drift of the device."
        )


def _merged_options(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """Merge the runs' analysis options. Where they differ, warn and keep the first run's."""
    options: dict[str, Any] = {}
    for benchmark in benchmarks:
        for name, value in benchmark.options.items():
            if options.setdefault(name, value) != value and name != "plot":
                checks.warn(
                    f"The runs were analysed with {name}={options[name]!r} and {value!r}; "
                    "the first is kept unless you name one."
                )
    return options


class Fits:
    """The fits of the experiments in some runs, with experiments of one design pooled.

    Each is fitted with the options of its last analysis, unless ``options`` overrides them. A fit
    that is cached with a run's records is reused if it has the same shots and options. Any other is
    made when it is first asked for, and is then cached too.
    """

    def __init__(self, data: Any, **options: Any):
        self.experiments = pooled(runs_of(data))
        self.experiments += [mcm for found in self.experiments for mcm in found.of_waiting()]
        self._options = options
        self._alone: dict[Pooled, FittedRun] = {}

    def of_kind(self, *kinds: ExperimentKind) -> list[Pooled]:
        """List the experiments whose design is of some kinds."""
        return [found for found in self.experiments if found.design.experiment in kinds]

    def _assumption(self, experiment: Pooled) -> Assumption:
        return wanted_assumption(experiment.design, {**experiment.options, **self._options})

    def alone(self, experiment: Pooled) -> FittedRun:
        """Return a cycle benchmark's fit, with its gauge fixed from its own data alone."""
        if experiment not in self._alone:
            options = FitOptions.of({**experiment.options, **self._options}, len(self.experiments))
            kept = (fit for fit in experiment.kept_fits if isinstance(fit, FittedRun))
            fit = next((fit for fit in kept if fit.options == options), None)
            if fit is None:
                fit = FittedRun.of(
                    experiment.run, options, self._assumption(experiment)
                ).without_decays()
                experiment.keep(fit)
            self._alone[experiment] = fit.assuming(self._assumption(experiment))
        return self._alone[experiment]

    def together(self, experiment: Pooled) -> FittedRun:
        """Return a cycle benchmark's fit, using the other experiments' calibration of its MCMs."""
        return self._with_calibrated_mcms.get(experiment) or self.alone(experiment)

    @cached_property
    def _with_calibrated_mcms(self) -> dict[Pooled, FittedRun]:
        cycles = self.of_kind(ExperimentKind.CLIFFORD, ExperimentKind.MCM)
        if not any(self._assumption(experiment).calibrates_mcms for experiment in cycles):
            return {}  # which saves fitting those that are not asked for
        fits = with_calibrated_mcms([self.alone(experiment) for experiment in cycles])
        return dict(zip(cycles, fits, strict=True))

    def test(self, experiment: Pooled) -> FittedTest:
        """Return the fit of a Markovianity test, at the default significance."""
        for fit in experiment.kept_fits:
            if isinstance(fit, FittedTest) and fit.significance == DEFAULT_SIGNIFICANCE:
                return fit
        experiment.keep(test := FittedTest.of(experiment.run, DEFAULT_SIGNIFICANCE))
        return test

"""An experiment that plans, checks and submits its own jobs."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import Backend, Options
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from .. import checks
from ..circuits import jobs
from ..circuits.circuit_set import LazyCircuits
from ..circuits.device import Device
from ..circuits.memory import check_memory
from ..circuits.usage import ShotLimits
from ..planning.blocks import in_blocks
from ..planning.calibration import reasonable_ceiling
from ..planning.goals import Allocation, Goal, allocate
from ..planning.groups import Group, Member
from ..planning.outlook import Outlook
from ..progress import progress
from ..running import devices, options, routes
from ..running.composites import check_composite
from ..running.data import TolerantData  # saved JSON also names it as a class of this module
from ..running.options import DEFAULT_SHOTS
from ..running.sending import send
from .plan import QUICK_MCM, Plan

#: What the runtime Sampler uses when a composite experiment sets no shots.
_SAMPLER_SHOTS = 4096
#: Two sums of a run's seconds that differ by less than this are the same.
_ROUNDING = 1e-3


class SubmittingExperiment(BaseExperiment):
    """An experiment with native circuits that are built job by job.

    Transpile options have no effect: the circuits never pass through a transpiler.
    """

    @classmethod
    def _default_run_options(cls) -> Options:
        """Default run options.

        Run Options:
            shots (int): The shots of each twirl. Unless they are set, a planned run of
                ``protocol="monitored"`` has those that its :meth:`plan` gives.
        """
        defaults = super()._default_run_options()
        defaults.shots = DEFAULT_SHOTS
        return defaults

    def _allocation(self) -> Allocation | None:
        """Return the planner's choice of depths and twirls, if it has one to make."""
        return None

    def _cautions(self) -> list[str]:
        """Say what will keep these circuits from giving all results, or raise if none would."""
        return []

    def _warn_of_cautions(self) -> None:
        for caution in self._cautions():
            warnings.warn(caution, stacklevel=3)

    @abstractmethod
    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> LazyCircuits:
        """Check the experiment against its backend, and return its circuits."""

    @abstractmethod
    def _settings_table(self, circuits: Any) -> pd.DataFrame:
        """Describe the settings of these circuits."""

    @abstractmethod
    def _mcm_instructions(self) -> set[str]:
        """Return the names of the MCMs."""

    def _components(self) -> list[Sequence[int]]:
        """Return the qubits of each experiment in the run."""
        return [self.physical_qubits]

    def _outlook(self, circuits: Any, planned: Allocation | None) -> Outlook | None:
        """Return what the errors of these circuits' results can be foreseen from, if anything."""
        return None

    @property
    def _pause(self) -> float:
        """The seconds between two shots: the repetition delay, and a reset."""
        device = Device(getattr(self.backend, "target", None), self.physical_qubits)
        reset = max(device.reported("duration", "reset", [q]) or 0 for q in range(self.num_qubits))
        return ShotLimits.of(self.backend).delay(self.run_options.get("rep_delay")) + reset

    @property
    def _shots(self) -> int:
        shots = self.run_options.get("shots")
        return _SAMPLER_SHOTS if shots is None else checks.integer(shots, "shots", 1)

    def _shots_of(self, planned: Allocation | None) -> int:
        return planned.shots if planned else self._shots

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits in the backend's gates, with qubit i for ``physical_qubits[i]``."""
        circuits = self._lazy_circuits(self._allocation(), on_device=False)
        check_memory(circuits, 0, "kept")
        return list(progress(circuits, "Building circuits"))

    def _transpiled_circuits(self) -> LazyCircuits:
        planned = self._allocation()
        circuits = self._lazy_circuits(planned, on_device=True)
        check_memory(circuits, self._shots_of(planned), "kept")
        return circuits

    def _split(
        self, circuits: LazyCircuits, shots: int, limits: jobs.JobLimits | None = None
    ) -> list[slice]:
        """Cut the circuits into jobs, by default as for the usual route to the backend."""
        limits = limits or routes.LIMITS[routes.usual_form(self.backend)]
        most = self._max_circuits() if self.backend else self.experiment_options.max_circuits
        has_mcms = any(cost.clbits > self.num_qubits for cost, _ in circuits.tally())
        if devices.takes_mcms_only_alone(self.backend) and (has_mcms or self._components()[1:]):
            most = 1
        limits = limits._replace(
            circuits=min(limits.circuits, most or math.inf),
            seconds=self.run_options.get("max_execution_time") or limits.seconds,
        )
        pause = self._pause
        job_slices = []
        for section in circuits.sections:
            costs = map(circuits.cost, section.indices)
            job_slices += jobs.split(costs, shots, pause, limits, section.indices.start)
        return job_slices

    def _allocate(self, goal: Goal, members: Sequence[Sequence[Member]]) -> Allocation:
        """Plan groups of experiments, leaving room in ``qpu_seconds`` for each job's overhead."""
        allowed_shots: tuple[float, float] = self._shots, self._shots
        if members[0][0].design.protocol.monitors:
            limits = ShotLimits.of(self.backend)
            ceiling = reasonable_ceiling((m.design, m.device) for group in members for m in group)
            worst = (Group.of(group, self._pause, ceiling) for group in members)
            groups = tuple(in_blocks(group, goal, len(members), limits) for group in worst)
            if "shots" not in self._set_run_options:
                allowed_shots = limits.shots
        else:
            groups = tuple(Group.of(group, self._pause) for group in members)
        overhead = jobs.JOB_SECONDS
        while True:
            planned = allocate(groups, goal._replace(overhead=overhead), allowed_shots)
            if not goal.qpu_seconds:
                return planned
            circuits = self._lazy_circuits(planned, on_device=True)
            needed = jobs.num_sub_jobs(self._split(circuits, planned.shots)) * jobs.JOB_SECONDS
            beside = self._seconds(circuits, planned.shots) - sum(planned.seconds)
            needed += beside if beside > _ROUNDING else 0  # which it is not without durations
            if needed <= overhead:
                return planned
            # More time for the overhead leaves fewer circuits, so the answer lies between the two.
            overhead = min(overhead + max((needed - overhead) / 2, jobs.JOB_SECONDS), needed)

    def _seconds(self, circuits: LazyCircuits, shots: int) -> float:
        """Return the time of all shots; NaN if the backend does not report some duration."""
        pause = self._pause
        return shots * sum(count * (cost.seconds + pause) for cost, count in circuits.tally())

    def plan(self, backend: Backend | None = None) -> Plan:
        """Return the settings, circuits, shots, jobs, QPU time and expected errors of a run.

        The time is IBM's usage: each shot's circuit, reset and repetition delay, and 2 s for each
        sub-job that is expected.
        """
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        options.checked_options(vars(self.run_options), experiment.backend)
        experiment._warn_of_cautions()
        planned = experiment._allocation()
        circuits = experiment._lazy_circuits(planned, on_device=True)
        shots = self._shots_of(planned)
        check_memory(circuits, shots, routes.usual_form(experiment.backend))
        outlook = experiment._outlook(circuits, planned)
        seconds = experiment._seconds(circuits, shots)
        if math.isnan(seconds) and outlook and outlook.planned:
            seconds = outlook.seconds
        job_slices = experiment._split(circuits, shots)
        sub_jobs = jobs.num_sub_jobs(job_slices)
        return Plan(
            experiment._settings_table(circuits),
            len(circuits),
            shots,
            len(job_slices),
            None if math.isnan(seconds) else seconds + sub_jobs * jobs.JOB_SECONDS,
            sub_jobs,
            outlook,
            experiment._plan_with_quick_mcm if experiment._can_use_quick_mcm(planned) else None,
        )

    def _can_use_quick_mcm(self, planned: Allocation | None) -> bool:
        """Tell whether a planned run has plain MCMs, where its qubits have a shorter one."""
        if not planned or self.backend is None or self._mcm_instructions() != {"measure"}:
            return False
        device = Device(self.backend.target, self.physical_qubits)
        has_mcms = any(setting.read for schedule in planned.schedules for setting, _ in schedule)
        return has_mcms and all(device.has(QUICK_MCM, [q]) for q in range(self.num_qubits))

    def _plan_with_quick_mcm(self) -> Plan:
        experiment = self.copy()
        experiment.set_experiment_options(mcm_instruction=QUICK_MCM)
        return experiment.plan()

    def job_info(self, backend: Backend | None = None) -> dict[str, int | None]:
        """Return the numbers of circuits and jobs; :meth:`plan` says more."""
        plan = self.plan(backend)
        return {
            "Total number of circuits in the experiment": plan.num_circuits,
            "Maximum number of circuits per job": self._max_circuits(backend),
            "Total number of jobs": plan.num_jobs,
        }

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: BaseAnalysis | str | None = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Submit the circuits and start the analysis; the arguments are ``BaseExperiment.run``'s.

        IBM's devices are reached through a Sampler, and any other backend through its own ``run``.
        """
        experiment = self.copy()
        direct = self._backend_run if backend_run is None else backend_run
        of_sampler = None if sampler is None else devices.backend_of(sampler)
        if backend and of_sampler and not direct:
            devices.require_same(backend, of_sampler)
        preferred, fallback = (backend, of_sampler) if direct else (of_sampler, backend)
        if preferred or fallback:
            experiment.backend = preferred or fallback
        if experiment.backend is None:
            raise QiskitError("Cannot run experiment, no backend has been set.")
        if isinstance(analysis, BaseAnalysis):
            experiment.analysis = analysis
        experiment.set_run_options(**run_options)
        experiment._warn_of_cautions()
        data = experiment._submit(None if direct else sampler, timeout)
        if experiment.run_options.get("dry_run") or devices.is_dry_run(experiment.backend):
            warnings.warn("A dry run returns random bits, so it is not analysed.", stacklevel=2)
        elif analysis and experiment.analysis:
            return experiment.analysis.run(data)
        return data

    def _submit(
        self, sampler: Any, timeout: float | None, announce: Callable[[str], None] | None = None
    ) -> ExperimentData:
        """Send the jobs; ``announce`` is given the run's id before the first of them."""
        route = routes.choose(
            self.backend, sampler, {**vars(self.run_options), "shots": self._shots}
        )
        # The plan has to count the delay and the limit that a Sampler brings with it.
        timing = route.options.keys() & {"rep_delay", "max_execution_time"}
        self.set_run_options(**{name: route.options[name] for name in timing})
        if sampler is None or type(sampler).__module__.startswith(("qiskit.", "qiskit_")):
            devices.require_simulable(self.backend, self._mcm_instructions())
        planned = self._allocation()
        circuits = self._lazy_circuits(planned, on_device=True)
        if (shots := self._shots_of(planned)) != self._shots:
            self.set_run_options(shots=shots)  # on a copy, which the data keep
            route.set_shots(shots)
        check_memory(circuits, shots, route.form)
        job_slices = self._split(circuits, shots, route.limits(len(circuits)))
        data = self._initialize_experiment_data()
        if announce:
            announce(data.experiment_id)
        send(route, circuits, job_slices, data, timeout, self._components())
        return data

    def _initialize_experiment_data(self) -> TolerantData:
        return TolerantData(experiment=self)

    def _finalize(self) -> None:
        """Check a run that a composite experiment is about to submit."""
        devices.require_simulable(self.backend, self._mcm_instructions())
        self._warn_of_cautions()
        if outer := check_composite(self.backend):
            self.set_run_options(rep_delay=outer.get("rep_delay"))
        self.set_run_options(shots=self.run_options.get("shots"))  # the planner has no say in them
        if isinstance(self.backend, AerSimulator):
            return
        if self.run_options.get("shots") is None:
            warnings.warn(
                f"The composite experiment sets no shots, so a Sampler takes {_SAMPLER_SHOTS} for "
                f"each twirl. Call set_run_options(shots={DEFAULT_SHOTS}) on the composite.",
                stacklevel=2,
            )
        circuits = self._transpiled_circuits()
        costs = map(circuits.cost, range(len(circuits)))
        job_slices = jobs.split(costs, self._shots, self._pause, jobs.JobLimits())
        if len(job_slices) > 1:
            smallest_full_job = min(job.stop - job.start for job in job_slices[:-1])
            max_circuits = max(int(0.9 * smallest_full_job), 1)
            warnings.warn(
                f"{self.experiment_type} on {list(self.physical_qubits)} at {self._shots} shots "
                f"needs {len(job_slices)} jobs to stay within IBM's limits, and a composite "
                f"experiment does not split it. Set max_circuits={max_circuits} or less "
                "on the composite if you have not, or use device_survey.",
                stacklevel=2,
            )

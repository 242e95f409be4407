"""An experiment that plans, checks and submits its own jobs."""

from __future__ import annotations

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import Backend, Options
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

from .. import checks
from ..circuits import jobs, metadata
from ..circuits.circuit_set import LazyCircuits
from ..circuits.device import Device
from ..circuits.memory import CircuitForm, check_memory
from ..circuits.usage import ShotLimits
from ..exchange import CIRCUIT_FORMATS, write_folder
from ..planning.blocks import in_blocks
from ..planning.calibration import reasonable_ceiling
from ..planning.forecast import Group, Member
from ..planning.goals import Allocation, Goal, allocate
from ..progress import progress
from ..running import devices, dry_runs, options, routes
from ..running.data import TolerantData  # saved JSON also names it as a class of this module
from ..running.options import DEFAULT_SHOTS, check_composite
from ..running.submission import (
    JobPlan,
    pause_between_shots,
    plan_jobs,
    plan_on_route,
    section_loads,
    submit,
)
from ..running.target_backend import as_backend
from ..storage.configuration import component_experiments
from ..version import BUILT_BY, __version__
from .overhead import in_fewest_jobs, within_time
from .plan import QUICK_MCM, Plan, RunForecast, settings_table

#: What the runtime Sampler uses when a composite experiment sets no shots.
_SAMPLER_SHOTS = 4096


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
        """Return warnings about results that the run cannot give; raise if it can give none."""
        return []

    @property
    def _has_unnamed_protocol(self) -> bool:
        """Whether the protocol is the default, which is far from the cheapest."""
        return False

    def _with_auto(self, precision: float) -> SubmittingExperiment:
        """Return the same experiment with ``protocol="auto"``, if it has a protocol."""
        raise NotImplementedError

    def _plan_with_auto(self, precision: float) -> Plan:
        twin = self._with_auto(precision)
        twin.set_run_options(rep_delay=self.run_options.get("rep_delay"))
        return twin.plan()

    def _warn_of_unnamed_protocol(self) -> None:
        if self._has_unnamed_protocol and not devices.is_simulator(self.backend):
            checks.warn(
                "No protocol was named, so the paper's is run. protocol='auto' needs about a "
                "tenth of its QPU time for the same precision, as plan() shows. Name "
                "protocol='mcm' to keep this one."
            )

    def _warn_of_cautions(self) -> None:
        for caution in self._cautions():
            checks.warn(caution)

    @abstractmethod
    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> LazyCircuits:
        """Check the experiment against its backend, and return its circuits."""

    def _settings_table(self, circuits: Any) -> pd.DataFrame:
        """Describe the settings of these circuits."""
        return settings_table(circuits)

    def _mcm_instructions(self) -> set[str]:
        return {e.experiment_options.mcm_instruction for e in component_experiments(self)}

    def _forecast(self, circuits: Any, planned: Allocation | None) -> RunForecast | None:
        """Return the forecast of the results' statistical errors, if the protocol has one."""
        return None

    @property
    def _pause(self) -> float:
        """The seconds between two shots that the circuits are planned for."""
        delay = ShotLimits.of(self.backend).planned_delay
        return pause_between_shots(self.backend, self.physical_qubits, delay)

    @property
    def _shots(self) -> int:
        shots = self.run_options.get("shots")
        return _SAMPLER_SHOTS if shots is None else checks.integer(shots, "shots", 1)

    def _shots_of(self, planned: Allocation | None) -> int:
        return planned.shots if planned else self._shots

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits in the backend's gates, with qubit i for ``physical_qubits[i]``."""
        circuits = self._lazy_circuits(self._allocation(), on_device=False)
        check_memory(circuits, 0, CircuitForm.KEPT)
        return list(progress(circuits, "Building circuits"))

    def _transpiled_circuits(self) -> LazyCircuits:
        planned = self._allocation()
        circuits = self._lazy_circuits(planned, on_device=True)
        check_memory(circuits, self._shots_of(planned), CircuitForm.KEPT)
        return circuits

    def _job_plan(self, planned: Allocation | None, form: CircuitForm | None = None) -> JobPlan:
        """Plan the jobs, by default as they would be on the usual route to the backend."""
        circuits = self._lazy_circuits(planned, on_device=True)
        form = routes.usual_form(self.backend) if form is None else form
        run_options = {**vars(self.run_options), "shots": self._shots_of(planned)}
        most = self.experiment_options.max_circuits or math.inf
        return plan_jobs(circuits, self.physical_qubits, self.backend, form, run_options, most)

    def _allocate(self, goal: Goal, members: Sequence[Sequence[Member]]) -> Allocation:
        """Plan groups of experiments, with the jobs' overhead."""
        allowed_shots: tuple[float, float] = self._shots, self._shots
        limits, pause = ShotLimits.of(self.backend), self._pause
        delay = limits.delay(self.run_options.get("rep_delay"))
        goal = goal._replace(added_delay=delay - limits.planned_delay)
        if members[0][0].design.protocol.runs_in_blocks:
            ceiling = reasonable_ceiling((m.design, m.device) for group in members for m in group)
            worst = (
                Group.of(group, pause, ceiling)
                for group in progress(members, "Reading the calibration")
            )
            groups = tuple(in_blocks(group, goal, len(members), limits) for group in worst)
            if "shots" not in self._set_run_options:
                allowed_shots = limits.shots
        else:
            groups = tuple(
                Group.of(group, pause) for group in progress(members, "Reading the calibration")
            )
        if goal.qpu_seconds:
            return within_time(groups, goal, allowed_shots, self._job_plan)
        if goal.precision:
            return in_fewest_jobs(groups, goal, allowed_shots, self._section_loads)
        return allocate(groups, goal, allowed_shots)

    def _section_loads(self, planned: Allocation) -> list[float]:
        return section_loads(self._lazy_circuits(planned, on_device=True))

    def plan(self, backend: Backend | Target | None = None) -> Plan:
        """Return the settings, circuits, shots, jobs, QPU time and expected errors of a run.

        The time is IBM's usage: each shot's circuit, reset and repetition delay, and 2 s for each
        sub-job that is expected.
        """
        experiment = self._checked_copy(backend)
        planned = experiment._allocation()
        job_plan = experiment._job_plan(planned)
        circuits = job_plan.circuits
        forecast = experiment._forecast(circuits, planned)
        seconds = job_plan.shot_seconds
        if math.isnan(seconds) and forecast and forecast.planned:
            seconds = forecast.seconds
        return Plan(
            experiment._settings_table(circuits),
            len(circuits),
            self._shots_of(planned),
            len(job_plan.jobs),
            None if math.isnan(seconds) else seconds + job_plan.overhead_seconds,
            job_plan.num_sub_jobs,
            forecast,
            experiment._plan_with_quick_mcm if experiment._can_use_quick_mcm(planned) else None,
            experiment._plan_with_auto if experiment._has_unnamed_protocol else None,
        )

    def _checked_copy(self, backend: Backend | Target | None) -> SubmittingExperiment:
        """Return a copy on another backend, if one is given, whose options suit that backend."""
        experiment = self.copy()
        if backend is not None:
            experiment.backend = as_backend(backend)
        options.checked_options(vars(self.run_options), experiment.backend)
        experiment._warn_of_cautions()
        return experiment

    def save_circuits(
        self,
        folder: str | os.PathLike[str],
        backend: Backend | Target | None = None,
        format: str = "qasm3",
    ) -> Path:
        """Write the circuits as files for any control stack; ``analyze(folder)`` reads its shots.

        The files are numbered in the order to run them in, such as ``0007.qasm``. Beside them,
        ``manifest.json`` has the ``shots`` of each, how to save those, and all that the analysis
        needs. Qubit k of a file is the physical qubit k.

        Args:
            folder: A new or empty folder.
            backend: The device whose gates to use and whose calibration to plan for, or just its
                ``Target``; by default the experiment's own. Without any, the circuits have RZ, SX
                and the benchmarked gate, and are planned for typical errors and durations.
            format: ``"qasm3"``, ``"qasm2"``, ``"qpy"`` or ``"stim"``.

        Returns:
            The path of the manifest.
        """
        form = checks.choice(format, "format", CIRCUIT_FORMATS)
        experiment = self._checked_copy(backend)
        planned = experiment._allocation()
        circuits = experiment._lazy_circuits(planned, on_device=True)
        experiment.set_run_options(shots=(shots := experiment._shots_of(planned)))
        data = experiment._initialize_experiment_data()
        return write_folder(Path(folder).expanduser(), circuits, shots, data, form)

    def _can_use_quick_mcm(self, planned: Allocation | None) -> bool:
        """Tell whether a planned run uses ``measure`` although its qubits have a shorter MCM."""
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
        With ``dry_run=True`` this waits for IBM's figure for the cost, which it shows in a warning
        and keeps as the data's ``metadata["usage_seconds"]``.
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
        experiment._warn_of_unnamed_protocol()
        data = experiment._submit(None if direct else sampler, timeout)
        if experiment.run_options.get("dry_run") or devices.is_dry_run(experiment.backend):
            usage = dry_runs.record_usage(data) if devices.is_ibm(experiment.backend) else ""
            checks.warn(f"A dry run returns random bits, so it is not analysed. {usage}".strip())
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
        route.require_simulable(self._mcm_instructions())
        planned = self._allocation()
        circuits = self._lazy_circuits(planned, on_device=True)
        if (shots := self._shots_of(planned)) != self._shots:
            self.set_run_options(shots=shots)  # on a copy, which the data keep
            route.options["shots"] = shots
        most = self.experiment_options.max_circuits
        job_plan = plan_on_route(route, circuits, self.physical_qubits, most)
        data = self._initialize_experiment_data()
        if announce:
            announce(data.experiment_id)
        qubit_sets = [experiment.physical_qubits for experiment in component_experiments(self)]
        submit(job_plan, route, data, timeout, qubit_sets)
        return data

    def _initialize_experiment_data(self) -> TolerantData:
        return TolerantData(experiment=self)

    def _metadata(self) -> dict[str, Any]:
        calibration = metadata.of_calibration(devices.calibration_id(self.backend))
        return {**super()._metadata(), **calibration, BUILT_BY: __version__}

    def _join(self, composite: BaseExperiment) -> None:
        """Adapt to the other components of a composite experiment."""

    def _warn_of_slow_joining(self) -> None:
        """Say what is quicker, if a composite will take long to join its components' circuits."""

    def _finalize(self) -> None:
        """Check a run that a composite experiment is about to submit."""
        devices.require_simulable(self.backend, self._mcm_instructions())
        self._warn_of_cautions()
        self._warn_of_unnamed_protocol()
        if composite := check_composite(self.backend):
            self.set_run_options(rep_delay=composite.run_options.get("rep_delay"))
            self._join(composite)
            if devices.is_ibm(self.backend) and not composite.experiment_options.max_circuits:
                # Each of its circuits is a PUB of one row, so each job is a single chunk.
                composite.set_experiment_options(max_circuits=jobs.SUB_JOB - 1)
        self.set_run_options(shots=self.run_options.get("shots"))  # so the planner keeps them
        if self.run_options.get("shots") is None:
            checks.warn(
                f"The composite experiment sets no shots, so a Sampler takes {_SAMPLER_SHOTS} for "
                f"each twirl. Call set_run_options(shots={DEFAULT_SHOTS}) on the composite."
            )
        self._warn_of_slow_joining()
        if isinstance(self.backend, AerSimulator):
            return
        job_slices = self._job_plan(self._allocation(), CircuitForm.KEPT).jobs
        if len(job_slices) > 1:
            smallest_full_job = min(job.stop - job.start for job in job_slices[:-1])
            max_circuits = max(int(0.9 * smallest_full_job), 1)
            checks.warn(
                f"{self.experiment_type} on {list(self.physical_qubits)} at {self._shots} shots "
                f"needs {len(job_slices)} jobs to stay within IBM's limits, and a composite "
                f"experiment does not split it. Set max_circuits={max_circuits} or less "
                "on the composite if you have not, or use device_survey."
            )

"""Checking a run and submitting it in jobs that a service accepts."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import Backend, Job, Options
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseExperiment, ExperimentData

from .. import checks
from ..circuits import jobs
from ..circuits.batch import LazyCircuits
from ..progress import progress
from ..simulation import MCMSimulator
from .plan import Outlook, Plan

DEFAULT_SHOTS = 100
#: What the runtime Sampler uses when a composite experiment sets no shots.
_SAMPLER_SHOTS = 4096
_DEFAULT_REP_DELAY = 250e-6


class TolerantData(ExperimentData):
    """Data whose analysis goes ahead when some jobs fail, so that the others are not wasted."""

    def _add_job_data(self, job: Job) -> tuple[str, bool]:
        return super()._add_job_data(job)[0], True


class SubmittingExperiment(BaseExperiment):
    """An experiment with native circuits that are built job by job.

    Transpile options have no effect: the circuits never pass through a transpiler.
    """

    #: False while a composite experiment runs this one, and so submits the jobs itself.
    _submits = False

    @classmethod
    def _default_run_options(cls) -> Options:
        """Default run options.

        Run Options:
            shots (int): The shots of each twirl.
        """
        options = super()._default_run_options()
        options.shots = DEFAULT_SHOTS
        return options

    @abstractmethod
    def _lazy_circuits(self, on_device: bool) -> LazyCircuits:
        """Check the experiment against its backend, and return its circuits."""

    @abstractmethod
    def _settings_table(self, circuits: Any) -> pd.DataFrame:
        """Describe the settings of these circuits."""

    @abstractmethod
    def _mcm_instructions(self) -> set[str]:
        """Return the names of the MCMs."""

    def _outlook(self, circuits: Any) -> Outlook | None:
        """Return what the errors of these circuits' results can be foreseen from, if anything."""
        return None

    @property
    def _pause(self) -> float:
        """The seconds between two shots."""
        return self.run_options.get("rep_delay") or _rep_delay(self.backend)

    @property
    def _shots(self) -> int:
        shots = self.run_options.get("shots")
        return _SAMPLER_SHOTS if shots is None else checks.integer(shots, "shots", 1)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits in the backend's gates, with qubit i for ``physical_qubits[i]``."""
        circuits = self._lazy_circuits(on_device=False)
        jobs.check_memory(circuits.tally(), 0, keeps_circuits=True)
        return list(progress(circuits, "Building circuits"))

    def _transpiled_circuits(self) -> LazyCircuits:
        circuits = self._lazy_circuits(on_device=True)
        streamed = self._submits and isinstance(self.backend, MCMSimulator)
        jobs.check_memory(circuits.tally(), self._shots, keeps_circuits=not streamed)
        return circuits

    def _split(self, circuits: LazyCircuits, ours: bool = True) -> list[slice]:
        """Cut the circuits into jobs; without ``ours``, only IBM's limits apply."""
        most = self._max_circuits() if self.backend else self.experiment_options.max_circuits
        small = ours and not isinstance(self.backend, MCMSimulator)
        costs = map(circuits.cost, range(len(circuits)))
        limits = (most, jobs.MAX_INSTRUCTIONS if small else None) if ours else (None, None)
        return jobs.split(costs, self._shots, *limits)

    def plan(self, backend: Backend | None = None) -> Plan:
        """Return the settings, circuits, shots, jobs, QPU time and expected errors of a run."""
        experiment = self.copy()
        if backend is not None:
            experiment.backend = backend
        circuits = experiment._lazy_circuits(on_device=True)
        jobs.check_memory(circuits.tally(), self._shots, keeps_circuits=False)
        pause, outlook = experiment._pause, experiment._outlook(circuits)
        seconds = self._shots * sum(n * (cost.seconds + pause) for cost, n in circuits.tally())
        if math.isnan(seconds) and outlook and outlook.planned:
            seconds = outlook.seconds
        return Plan(
            experiment._settings_table(circuits),
            len(circuits),
            self._shots,
            len(experiment._split(circuits)),
            None if math.isnan(seconds) else seconds,
            outlook,
        )

    def job_info(self, backend: Backend | None = None) -> dict[str, int | None]:
        """Return the numbers of circuits and jobs; :meth:`plan` says more."""
        plan = self.plan(backend)
        return {
            "Total number of circuits in the experiment": plan.num_circuits,
            "Maximum number of circuits per job": self._max_circuits(backend),
            "Total number of jobs": plan.num_jobs,
        }

    def run(
        self, backend: Backend | None = None, sampler: Any = None, *args: Any, **kwargs: Any
    ) -> ExperimentData:
        """Submit the circuits and start the analysis; see ``BaseExperiment.run``."""
        if sampler is not None:
            _check_sampler(sampler)
        experiment = self.copy()
        experiment._submits = True
        return BaseExperiment.run(experiment, backend, sampler, *args, **kwargs)

    def _finalize(self) -> None:
        """Check the run, and above all one that a composite experiment is about to submit."""
        if not self._submits or isinstance(self.backend, AerSimulator):
            self._check_simulable()
        if self._submits or isinstance(self.backend, AerSimulator):
            return
        if self.run_options.get("shots") is None and not isinstance(self.backend, MCMSimulator):
            warnings.warn(
                f"The composite experiment sets no shots, so a Sampler takes {_SAMPLER_SHOTS} for "
                f"each twirl. Call set_run_options(shots={DEFAULT_SHOTS}) on the composite.",
                stacklevel=2,
            )
        sizes = [job.stop - job.start for job in self._split(self._transpiled_circuits(), False)]
        if len(sizes) > 1:
            warnings.warn(
                f"{self.experiment_type} on {list(self.physical_qubits)} at {self._shots} shots "
                f"needs {len(sizes)} jobs to stay within IBM's limits, and a composite experiment "
                f"does not split it. Set max_circuits={int(0.9 * min(sizes[:-1])) or 1} or less "
                "on the composite if you have not, or use device_survey.",
                stacklevel=2,
            )

    def _check_simulable(self) -> None:
        special = sorted(self._mcm_instructions() - {"measure"})
        if special and _runs_on_aer(self.backend):
            raise ValueError(
                f"Aer, which simulates {self.backend.name}, cannot run mcm_instruction="
                f"{special[0]!r}. Use MCMSimulator.from_backend(backend), or 'measure'."
            )

    def _initialize_experiment_data(self) -> ExperimentData:
        plain = self.copy()
        plain._submits = False
        return TolerantData(experiment=plain)

    def _run_jobs(
        self, circuits: Sequence[QuantumCircuit], sampler: Any = None, **options: Any
    ) -> list[Job]:
        if sampler is None or type(sampler).__module__.startswith("qiskit_"):
            self._check_simulable()
        lazy = circuits if isinstance(circuits, LazyCircuits) else self._lazy_circuits(True)
        slices = self._split(lazy)
        if _has_memory(self.backend):  # a Sampler always keeps the order of the shots
            options.setdefault("memory", True)
        if sampler is None and isinstance(self.backend, MCMSimulator):
            indices = (progress(range(len(circuits))[job], "Building circuits") for job in slices)
            return [self.backend.run((circuits[i] for i in job), **options) for job in indices]
        if "seed_simulator" in options and not self._backend_run and _runs_on_aer(self.backend):
            warnings.warn(
                "The Sampler gives every circuit the same seed_simulator, which correlates their "
                "noise and spoils the error bars. Pass backend_run=True.",
                stacklevel=2,
            )
        submitted: list[Job] = []
        for job in progress(slices, "Submitting jobs"):
            batch = list(circuits[job])
            if _runs_on_aer(self.backend):
                # Aer's automatic method can return only zeros for circuits without MCMs when a job
                # starts with one that has them.
                batch.sort(key=lambda circuit: circuit.num_clbits)
            try:
                submitted += super()._run_jobs(batch, sampler, **options)
            except (QiskitError, OSError) as error:
                if not submitted:
                    raise
                warnings.warn(
                    f"Only {len(submitted)} of {len(slices)} jobs were submitted: {error}",
                    stacklevel=2,
                )
                break
        return submitted


def _runs_on_aer(backend: Backend) -> bool:
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2  # slow to import

    aer = isinstance(backend, AerSimulator | FakeBackendV2 | GenericBackendV2)
    return aer and not isinstance(backend, MCMSimulator)


def _has_memory(backend: Backend | None) -> bool:
    """Tell whether a backend can return each shot's outcome, which the test for drift needs."""
    configuration = getattr(backend, "configuration", lambda: None)()
    return hasattr(getattr(backend, "options", None), "memory") and bool(
        getattr(configuration, "memory", True)
    )


def _rep_delay(backend: Backend | None) -> float:
    configuration = getattr(backend, "configuration", lambda: None)()
    return getattr(configuration, "default_rep_delay", None) or _DEFAULT_REP_DELAY


def _check_sampler(sampler: Any) -> None:
    """Refuse a Sampler that would change the circuits."""
    options = getattr(sampler, "options", None)
    for name in ("enable_gates", "enable_measure"):
        if getattr(getattr(options, "twirling", None), name, None) is True:
            raise ValueError(
                f"The Sampler has twirling.{name}=True. These circuits are twirled already, and "
                "the analysis has to know each twirl; turn the Sampler's off."
            )
    if getattr(getattr(options, "dynamical_decoupling", None), "enable", None) is True:
        warnings.warn(
            "The Sampler's dynamical decoupling may differ between calibration and interleaved "
            "circuits. Use the experiment option dynamical_decoupling=True instead.",
            stacklevel=3,
        )

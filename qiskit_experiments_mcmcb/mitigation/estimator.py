"""A consistent model's mitigation as one of Qiskit's Estimators."""

from __future__ import annotations

import copy
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.providers import JobError, JobStatus
from qiskit.quantum_info import SparseObservable
from uncertainties import ufloat

from .. import checks
from ..circuits.memory import available_bytes
from .correction import BasisSamples
from .mitigation import CorrectedSums, Mitigation, too_few_circuits
from .sizing import RunSize, cheapest_shots
from .twirled_run import TwirledRun

DEFAULT_PRECISION = 0.02
#: How often a run is added to when its samples scatter more than was forecast.
_FURTHER_ROUNDS = 2
#: The least memory that a set of parameters takes with its samples, and that a value takes.
_BYTES_PER_CIRCUIT, _BYTES_PER_VALUE = 300_000, 1000
#: A Sampler's options are changed while it submits, and further jobs are sent from other threads.
_SUBMITTING = threading.Lock()

#: Reads a circuit and its observables.
Prepare = Callable[[QuantumCircuit, list[SparseObservable]], Mitigation]


class MitigatingEstimator(BaseEstimatorV2):
    """What :meth:`ConsistentNoiseModel.estimator` returns."""

    def __init__(self, prepare: Prepare, backend: Any, method: str, seed: int | None):
        self._prepare, self._backend, self._method = prepare, backend, method
        self._rng = np.random.default_rng(seed)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> MitigationJob:
        """Check every PUB, submit the jobs that they share, and return one that waits for those.

        ``precision`` bounds the error from sampling. With PEA that is the error of one exponential
        through the points. The ``stds`` also hold the model's error and the extrapolation's.
        """
        precision = DEFAULT_PRECISION if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        for pub in coerced:
            if not checks.number(pub.precision, "precision", 0, math.inf):
                raise ValueError("precision must be above 0, as it sets the number of samples.")
        _check_size(coerced)
        rng = np.random.default_rng(self._rng.integers(2**63))
        tasks = [_tasks(pub, self._prepare, rng) for pub in coerced]
        estimation = _Estimation(coerced, tasks, self._backend, self._method, rng)
        estimation.start()
        return MitigationJob(estimation)


def _check_size(pubs: Sequence[EstimatorPub]) -> None:
    """Raise if the PUBs' shapes alone show that they cannot fit in the memory."""
    circuits = sum(math.prod(pub.parameter_values.shape) for pub in pubs)
    values = sum(math.prod(pub.shape) for pub in pubs)
    size = circuits * _BYTES_PER_CIRCUIT + values * _BYTES_PER_VALUE
    available, whose = available_bytes()
    if size > available:
        raise MemoryError(
            f"{values:,} values of {circuits:,} sets of parameters need over {size / 1e9:,.0f} GB, "
            f"and {whose} {available / 1e9:.1f} GB. Run fewer at a time."
        )


class _BoundPub:
    """One set of a PUB's parameters, all of whose observables are read from the same samples."""

    def __init__(
        self,
        indices: list[tuple[int, ...]],
        mitigation: Mitigation,
        precision: float,
        rng: np.random.Generator,
    ):
        #: Where its values are in the PUB's shape.
        self.indices, self.mitigation = indices, mitigation
        #: A constant needs no run, and has no size.
        self.size = RunSize(mitigation, precision, rng) if mitigation.sums.observed else None
        self._samples: dict[int, BasisSamples] = {}
        self.found = None if self.size else CorrectedSums(mitigation, {})

    def add(self, samples: dict[int, BasisSamples]) -> None:
        """Correct the values with some more samples."""
        for basis, more in samples.items():
            earlier = self._samples.get(basis)
            self._samples[basis] = earlier.followed_by(more) if earlier else more
        if self.mitigation.has_enough(self._samples):
            self.found = CorrectedSums(self.mitigation, self._samples)


def _tasks(pub: EstimatorPub, prepare: Prepare, rng: np.random.Generator) -> list[_BoundPub]:
    """Bind each set of parameters."""
    values = pub.parameter_values
    numbers = np.broadcast_to(np.arange(values.size).reshape(values.shape), pub.shape)
    observables = np.broadcast_to(pub.observables.sparse_observables_array(), pub.shape)
    indices = defaultdict(list)
    for index in np.ndindex(pub.shape):
        indices[numbers[index]].append(index)
    tasks = []
    for number, shared in indices.items():
        circuit = values.bind(pub.circuit, tuple(map(int, np.unravel_index(number, values.shape))))
        mitigation = prepare(circuit, [observables[index] for index in shared])
        tasks.append(_BoundPub(shared, mitigation, pub.precision, rng))
    return tasks


class _Estimation:
    """One call of ``run``: its rounds of jobs, and their results."""

    def __init__(
        self,
        pubs: list[EstimatorPub],
        tasks: list[list[_BoundPub]],
        backend: Any,
        method: str,
        rng: np.random.Generator,
    ):
        self._pubs, self._tasks = pubs, tasks
        self._circuit_metadata = [copy.copy(pub.circuit.metadata) for pub in pubs]
        self._backend, self._method, self._rng = backend, method, rng
        self._sizes = {task: task.size for of_pub in tasks for task in of_pub if task.size}
        self._shots = cheapest_shots(list(self._sizes.values()))
        self._rounds: list[tuple[list[_BoundPub], TwirledRun]] = []
        self.is_cancelled = self._has_warned = False

    @property
    def device_jobs(self) -> list[Any]:
        """The jobs that have been sent."""
        return [job for _, run in self._rounds for job in run.data.jobs()]

    @property
    def job_ids(self) -> list[str]:
        """Their ids."""
        return [job.job_id() for job in self.device_jobs]

    def start(self) -> None:
        """Send the first jobs, or raise before any is sent."""
        if not self._sizes:
            return
        planned = self._plan({task: size.first(self._shots) for task, size in self._sizes.items()})
        sizes = self._sizes.values()
        ratios = {size: size.expected.model_errors.max() / size.precision for size in sizes}
        worst = max(
            sizes, key=lambda size: (ratios[size] > 1, not size.expected.is_rough, ratios[size])
        )
        verb = "is roughly" if worst.expected.is_rough else "is about"
        self._warn_of_the_model(worst.expected.model_errors.max(), worst.precision, verb)
        self._submit(*planned)

    def _plan(self, counts: dict[_BoundPub, list[int]]) -> tuple[list[_BoundPub], TwirledRun]:
        backend, tasks = self._backend, list(counts)
        members = [task.mitigation.sampled(counts[task], backend, self._rng) for task in tasks]
        return tasks, TwirledRun(members, backend, self._shots, tasks[0].mitigation.mcms)

    def _submit(self, tasks: list[_BoundPub], run: TwirledRun) -> None:
        with _SUBMITTING:
            if not self.is_cancelled:
                self._rounds.append((tasks, run))
                run.submit()

    def _warn_of_the_model(self, error: float, precision: float, verb: str) -> None:
        """The model's error falls as the square root of the shots that it was learned from."""
        if error > precision and not self._has_warned:
            self._has_warned = True
            checks.warn(
                f"The model's own error in a value {verb} {error:.2g}, which is above "
                f"precision={precision:g}, and no samples lower it. Learning the model with "
                f"{(error / precision) ** 2:.2g} times the QPU time would bring it to that."
            )

    def cancel(self) -> None:
        """Send no more jobs, and cancel those that have not ended."""
        with _SUBMITTING:
            self.is_cancelled = True
        for job in self.device_jobs:
            try:
                status = job.status()
                if getattr(status, "name", status) not in ("DONE", "CANCELLED", "ERROR"):
                    job.cancel()
            except Exception as error:  # noqa: BLE001, as each provider has errors of its own
                checks.warn(f"Job {job.job_id()} could not be cancelled: {error!r}.")

    def finish(self) -> PrimitiveResult[PubResult]:
        """Wait for the jobs, send more where the precision needs them, and return the results."""
        for number, (tasks, run) in enumerate(self._rounds):  # to which each round may add one
            samples, is_whole = run.read()
            if self.is_cancelled:
                break
            for task, of_task in zip(tasks, samples, strict=True):
                task.add(of_task)
            # A job that has failed, or that its owner has cancelled, is not made up for.
            if is_whole and number < _FURTHER_ROUNDS:
                self._add_round(tasks)
        if self.is_cancelled:
            raise JobError(f"The job was cancelled. Its jobs on the device are {self.job_ids}.")
        if self._sizes and not any(task.found for task in self._sizes):
            raise too_few_circuits(self.job_ids)
        self._warn_of_results()
        results = map(self._result, self._pubs, self._tasks, self._circuit_metadata)
        return PrimitiveResult(results, metadata={"version": 2, "job_ids": self.job_ids})

    def _add_round(self, tasks: list[_BoundPub]) -> None:
        further = {task: self._sizes[task].further(task.found) for task in tasks if task.found}
        if counts := {task: of_task for task, of_task in further.items() if of_task}:
            try:
                self._submit(*self._plan(counts))
            except Exception as error:  # noqa: BLE001, as the samples so far still give values
                checks.warn(f"No job could be added to {self.job_ids}: {error!r}.")

    def _warn_of_results(self) -> None:
        for task, size in self._sizes.items():
            if (found := task.found) is None:
                checks.warn(f"Some values are NaN. {too_few_circuits(self.job_ids)}")
                continue
            found.warn_of_doubts()
            self._warn_of_the_model(found.model_errors.max(), size.precision, "is")
            if (is_short := size.shortfalls(found)).any():
                checks.warn(
                    f"A value's error from sampling is {found.sampling_errors[is_short].max():.2g},"
                    f" which is above precision={size.precision:g}."
                )

    def _result(self, pub: EstimatorPub, tasks: list[_BoundPub], of_circuit: Any) -> PubResult:
        values, errors, overheads = (np.full(pub.shape, np.nan) for _ in range(3))
        extrapolations = np.full(pub.shape, None)
        qualities = np.full(pub.shape, "bad", "U4")
        for task in tasks:
            if (found := task.found) is None:
                continue
            totals = np.hypot(found.own_errors, found.model_errors)
            for row, index in enumerate(task.indices):
                values[index], errors[index] = found.values[row], totals[row]
                overheads[index] = found.overheads[row]
                if self._method == "pea":
                    value = found.described(row, values[index] + errors[index] * ufloat(0, 1))
                    extrapolations[index], qualities[index] = value, value.quality
        about = {
            "target_precision": pub.precision,
            "circuit_metadata": of_circuit,
            "sampling_overhead": overheads,
        }
        if self._method == "pea":
            about |= {"extrapolation": extrapolations, "quality": qualities}
        return PubResult(DataBin(evs=values, stds=errors, shape=pub.shape), about)


class MitigationJob(PrimitiveJob):
    """Waits for the device's jobs. Copying or pickling it waits too, and keeps only the result."""

    def __init__(self, estimation: _Estimation):
        super().__init__(estimation.finish)
        self._estimation: _Estimation | None = estimation
        self._submit()

    @property
    def job_ids(self) -> list[str]:
        """The ids of the jobs that have been sent to the device."""
        return self._estimation.job_ids if self._estimation else self.result().metadata["job_ids"]

    def cancel(self) -> bool:
        """Cancel the device's jobs, unless this one has ended; return whether it had not."""
        if self._estimation is None or self._future.done():
            return False
        self._estimation.cancel()
        return True

    def result(self) -> PrimitiveResult[PubResult]:
        """Wait for the result. After ``cancel`` this raises, and does not wait."""
        if self.status() is JobStatus.CANCELLED:
            raise JobError(f"The job was cancelled. Its jobs on the device are {self.job_ids}.")
        return super().result()

    def status(self) -> JobStatus:
        """Return ``RUNNING`` until the result is there, also while the device's jobs are queued."""
        if self._estimation is None:
            return JobStatus.DONE
        if self._estimation.is_cancelled:
            return JobStatus.CANCELLED
        if not self._future.done():
            return JobStatus.RUNNING
        return JobStatus.ERROR if self._future.exception() else JobStatus.DONE

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_function": None, "_estimation": None}

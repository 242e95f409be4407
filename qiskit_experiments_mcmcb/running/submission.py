"""The one way from circuits to jobs, for experiments, surveys and mitigation alike.

:func:`plan_jobs` cuts a run into jobs within every limit, or raises before anything is paid for,
and :func:`submit` sends them.
"""

from __future__ import annotations

import logging
import math
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.providers import Backend

from .. import checks
from ..circuits import chunks, jobs
from ..circuits.circuit_set import LazyCircuits
from ..circuits.device import Device
from ..circuits.memory import CircuitForm, check_memory, most_angles
from ..circuits.usage import ShotLimits
from ..progress import progress
from . import devices
from .data import Origin, TolerantData, remember
from .manifest import Manifest
from .routes import Route, Sent, usual_form

LOG = logging.getLogger(__name__)

#: The seconds to wait before each new try, when the service limits how fast jobs are made.
RATE_LIMIT_WAITS = (15, 30, 60, 60, 120)


def pause_between_shots(backend: Backend | None, qubits: Sequence[int], delay: float) -> float:
    """Return the seconds between two shots: the repetition delay, and the slowest qubit's reset."""
    device = Device(getattr(backend, "target", None), tuple(qubits))
    resets = (device.reported("duration", "reset", [q]) or 0 for q in range(len(qubits)))
    return delay + max(resets)


@dataclass(frozen=True)
class JobPlan:
    """A run's circuits, and the slice of them that each job holds."""

    circuits: LazyCircuits
    jobs: list[slice]
    #: The time of all shots; NaN if the backend does not report some duration.
    shot_seconds: float

    @property
    def num_sub_jobs(self) -> int:
        """The number of sub-jobs that IBM is expected to split the jobs into."""
        return jobs.num_sub_jobs(self.jobs)

    @property
    def overhead_seconds(self) -> float:
        """What IBM charges for loading them."""
        return self.num_sub_jobs * jobs.JOB_SECONDS


def plan_jobs(
    circuits: LazyCircuits,
    qubits: Sequence[int],
    backend: Backend | None,
    form: CircuitForm,
    run_options: Mapping[str, Any],
    max_circuits: float = math.inf,
) -> JobPlan:
    """Cut circuits on some physical ``qubits`` into jobs; raise if no job or memory holds them.

    ``max_circuits`` is the user's or the route's limit on a job; the backend's own is added to it.
    """
    limits = jobs.JobLimits()
    for_ibm = form is CircuitForm.TEMPLATES and usual_form(backend) is form
    if for_ibm:
        limits = limits._replace(broadcasts=jobs.MAX_BROADCASTS)
    if form is not CircuitForm.KEPT:  # a stock composite cuts its jobs by the count itself
        most = min(max_circuits, getattr(backend, "max_circuits", None) or math.inf)
        if circuits.has_mcms and devices.takes_mcms_only_alone(backend):
            most = 1
        seconds = run_options.get("max_execution_time") or limits.seconds
        limits = limits._replace(circuits=most, seconds=seconds)
    shots = run_options["shots"]
    spare_bytes = check_memory(circuits, shots, form)
    delay = ShotLimits.of(backend).delay(run_options.get("rep_delay"))
    pause = pause_between_shots(backend, qubits, delay)
    slices = []
    for section in circuits.sections:
        if form is CircuitForm.TEMPLATES:
            limits = limits._replace(angles=most_angles(section, spare_bytes))
        elif form is CircuitForm.BY_JOB:
            limits = limits._replace(instructions=jobs.MAX_INSTRUCTIONS)
        costs = map(circuits.cost, section.indices)
        slices += jobs.split(costs, shots, pause, limits, section.indices.start)
    if for_ibm:
        slices = [piece for job in slices for piece in _fit_for_chunks(circuits, job)]
    per_shot = sum(count * (cost.seconds + pause) for cost, count in circuits.tally())
    return JobPlan(circuits, slices, shots * per_shot)


def section_loads(circuits: LazyCircuits) -> list[float]:
    """Return the sub-jobs that each section fills as templates, on a machine with enough memory."""
    loads = []
    for section in circuits.sections:
        angles = sum(circuits.cost(index).angles for index in section.indices)
        of_circuits = len(section.indices) / (jobs.SUB_JOB - 1)
        loads.append(max(of_circuits, angles / most_angles(section, spare_bytes=math.inf)))
    return loads


def _fit_for_chunks(circuits: LazyCircuits, job: slice) -> list[slice]:
    if job.stop - job.start < jobs.SUB_JOB:
        return [job]
    return chunks.cut_job(job, circuits.indices_by_template(job))


def plan_on_route(
    route: Route, circuits: LazyCircuits, qubits: Sequence[int], max_circuits: int | None
) -> JobPlan:
    """Plan the jobs with a route's options, which hold those that its Sampler brings."""
    most = min(max_circuits or math.inf, route.most_circuits(len(circuits)))
    return plan_jobs(circuits, qubits, route.backend, route.form, route.options, most)


def submit(
    plan: JobPlan,
    route: Route,
    data: TolerantData,
    timeout: float | None = None,
    experiments: Sequence[Sequence[int]] = (),
) -> None:
    """Submit each job and add it to ``data``; ``experiments`` are the qubits of each in the run.

    Once a job has been sent, an error only ends the submission, with a warning. An interruption
    goes on to stop the program too, and carries the data as its ``experiment_data``.
    """
    try:
        for number, job_slice in enumerate(progress(plan.jobs, "Submitting jobs"), start=1):
            manifest = Manifest(data.experiment_id, len(plan.jobs), experiments, [number])
            job, metadata = _submit_with_retries(route, plan.circuits, job_slice, manifest)
            called_backend = route.backend if route.calls_backend else None
            remember(job, Origin(metadata or (), called_backend, manifest))
            data.add_job(job, timeout)
    except BaseException as error:
        if not data.job_ids:
            raise
        message = (
            f"Only {len(data.job_ids)} of {len(plan.jobs)} jobs were submitted: {error!r}. "
            f"Their ids are {data.job_ids}, in the run {data.experiment_id}"
        ) + ("; analyze() takes those jobs." if experiments else ".")
        if isinstance(error, Exception):
            checks.warn(message)
            return
        error.args += (message + " This exception's experiment_data holds them.",)
        vars(error)["experiment_data"] = data
        LOG.warning(message)
        raise


def _submit_with_retries(
    route: Route, circuits: LazyCircuits, job: slice, manifest: Manifest
) -> Sent:
    """Retry only after a rate limit (HTTP 429), as other failures may have created the job."""
    for seconds in RATE_LIMIT_WAITS:
        try:
            return route.submit(circuits, job, manifest)
        except Exception as error:
            said = re.search(r"429 Client Error|too many requests", str(error), re.IGNORECASE)
            if not said and getattr(error, "status_code", None) != 429:
                raise
        LOG.warning("The service limits how fast jobs are made; trying again in %s s.", seconds)
        time.sleep(seconds)
    return route.submit(circuits, job, manifest)

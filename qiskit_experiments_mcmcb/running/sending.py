"""Submitting a run's jobs, so that none that was sent is lost when a later one fails."""

from __future__ import annotations

import logging
import re
import time
import warnings
from collections.abc import Sequence

from ..circuits.circuit_set import LazyCircuits
from ..progress import progress
from .data import Origin, TolerantData, remember
from .manifest import Manifest
from .routes import Route, Sent

LOG = logging.getLogger(__name__)

#: The seconds to wait before each new try, when the service limits how fast jobs are made.
RATE_LIMIT_WAITS = (15, 30, 60, 60, 120)


def send(
    route: Route,
    circuits: LazyCircuits,
    jobs: list[slice],
    data: TolerantData,
    timeout: float | None,
    experiments: Sequence[Sequence[int]] = (),
) -> None:
    """Submit each job and add it to ``data``; ``experiments`` are the qubits of each in the run.

    Once a job has been sent, an error only ends the submission, with a warning. An interruption
    goes on to stop the program too, and carries the data as its ``experiment_data``.
    """
    try:
        for number, job_slice in enumerate(progress(jobs, "Submitting jobs"), start=1):
            manifest = Manifest(data.experiment_id, len(jobs), experiments, [number])
            job, metadata = _patiently(route, circuits, job_slice, manifest)
            called_backend = route.backend if route.calls_backend else None
            remember(job, Origin(metadata or (), called_backend, manifest))
            data.add_job(job, timeout)
    except BaseException as error:
        if not data.job_ids:
            raise
        message = (
            f"Only {len(data.job_ids)} of {len(jobs)} jobs were submitted: {error!r}. Their ids "
            f"are {data.job_ids}, in the run {data.experiment_id}; analyze() takes those jobs."
        )
        if isinstance(error, Exception):
            warnings.warn(message, stacklevel=3)
            return
        error.args += (message + " This exception's experiment_data holds them.",)
        vars(error)["experiment_data"] = data
        LOG.warning(message)
        raise


def _patiently(route: Route, circuits: LazyCircuits, job: slice, manifest: Manifest) -> Sent:
    """Submit a job, again only after HTTP status 429: any other failure may have made the job."""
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

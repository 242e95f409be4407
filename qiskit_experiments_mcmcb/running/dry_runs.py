"""What IBM says of a dry run: whether it takes the jobs, and what it would charge for them."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import QiskitBackendNotFoundError
from qiskit_experiments.framework import ExperimentData

#: The key in a dry run's metadata for IBM's usage of all its jobs, in seconds.
USAGE = "usage_seconds"
#: The seconds to wait before each new request, since a job's usage comes after its results.
USAGE_WAITS = (0.5, 2, 5, 10)


@contextmanager
def explaining_refusal(device: str) -> Iterator[None]:
    """Say what it means that the client finds no mock of a device to give a dry run to."""
    try:
        yield
    except QiskitBackendNotFoundError as error:
        if "dry_run" not in str(error):
            raise
        raise QiskitBackendNotFoundError(
            f"This account has no dry runs on {device}; IBM's pay-as-you-go plan has none. Nothing "
            "was submitted. The plan estimates the cost without one: use plan(), or --plan."
        ) from error


def record_usage(data: ExperimentData) -> str:
    """Wait for a dry run, put IBM's usage in its metadata, and return a sentence on that.

    The usage is ``None`` unless IBM gives it for every job, since a part would understate the cost.
    """
    jobs = data.block_for_results().jobs()
    data.metadata[USAGE] = None
    if failed := [job.job_id() for job in jobs if job.status() != "DONE"]:
        return f"The jobs {failed} did not complete, so there is no usage.{data.job_errors()}"
    seconds = list(map(_usage, jobs))
    for wait in USAGE_WAITS:
        if all(seconds):
            break
        time.sleep(wait)
        seconds = [known or _usage(job) for known, job in zip(seconds, jobs, strict=True)]
    if not all(seconds):
        return "IBM has not given the usage yet; each job's usage() will have it."
    data.metadata[USAGE] = sum(seconds)
    return f"IBM puts the usage of a real run at {sum(seconds):,.1f} s."


def _usage(job: Any) -> float:
    """Return a job's usage, or 0 while IBM has not worked it out or cannot be reached."""
    with suppress(QiskitError):
        return float(job.usage() or 0)
    return 0.0

"""Waiting for a job through hours in a queue, and through a network that comes and goes."""

from __future__ import annotations

import logging
import time

from qiskit.providers import Job

LOG = logging.getLogger(__name__)

#: The first and the longest wait in seconds, when a job's service cannot be reached.
OUTAGE_WAITS = (0.5, 60.0)
_FINAL = ("DONE", "CANCELLED", "ERROR")
#: The statuses from 400 to 499 say that asking again is of no use, but for these.
_TIMEOUT, _TOO_MANY_REQUESTS = 408, 429


def is_pending(job: Job) -> bool:
    """Tell whether a job has yet to end, and wait for as long as the network keeps that from us."""
    seconds, longest = OUTAGE_WAITS
    while True:
        time.sleep(seconds)
        try:
            status = job.status()
        except Exception as error:  # noqa: BLE001, as each provider has errors of its own
            if not _is_outage(error):
                return False
            if seconds < longest <= 2 * seconds:
                LOG.warning("Job %s cannot be reached: %r. Still waiting.", job.job_id(), error)
            seconds = min(2 * seconds, longest)
        else:
            return getattr(status, "name", status) not in _FINAL


def _is_outage(error: BaseException | None) -> bool:
    """Tell whether an error, or one that caused it, is the network's or the server's."""
    while error is not None:
        if isinstance(status := getattr(error, "status_code", None), int):
            return status not in range(400, 500) or status in (_TIMEOUT, _TOO_MANY_REQUESTS)
        if isinstance(error, OSError) and getattr(error, "response", None) is None:
            return True
        if isinstance(error, OSError):
            return _is_outage(getattr(error, "response"))  # noqa: B009
        error = getattr(error, "__cause__", None) or getattr(error, "__context__", None)
    return False

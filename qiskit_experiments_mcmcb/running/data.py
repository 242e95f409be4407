"""Experiment data that keep whatever a run's jobs have returned."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from qiskit.primitives import BitArray
from qiskit.providers import Backend, Job
from qiskit.result import Result
from qiskit_experiments.framework import ExperimentData

from ..circuits import metadata
from ..outcomes import Datum, Outcomes, PackedDatum
from ..simulation.job import PackedResultData

LOG = logging.getLogger(__name__)

#: The seconds to wait before each new try of a download.
DOWNLOAD_WAITS = (0.5, 2, 5)


class Origin(NamedTuple):
    """What a job may not tell of itself.

    Attributes:
        sent: The metadata of its circuits, which some providers do not return.
        backend: The backend that was called, which may have handed it on, as a fake does to Aer.
    """

    sent: Sequence[dict[str, Any]] = ()
    backend: Backend | None = None


_origins: WeakKeyDictionary[Job, Origin] = WeakKeyDictionary()


def remember(job: Job, origin: Origin) -> None:
    """Keep a job's origin while the job lives."""
    with suppress(TypeError):  # a job that cannot be a key has to speak for itself
        _origins[job] = origin


def _origin(job: Job | None) -> Origin:
    with suppress(TypeError):
        return _origins.get(job, Origin())
    return Origin()


def backend_of_job(job: Job) -> Backend | None:
    """Return the backend that a job was given to, if that is known."""
    return _origin(job).backend or (job.backend() if hasattr(job, "backend") else None)


class TolerantData(ExperimentData):
    """Data whose analysis goes ahead when jobs or circuits fail, so that the rest is not wasted."""

    def add_job(self, job: Job, timeout: float | None = None) -> None:
        """Add a job, and name the data after the backend that it was given to.

        The framework would warn of a job that was handed on, and take the other backend's name.
        """
        called = _origin(job).backend
        if called is not None and hasattr(job, "backend"):
            self.backend = job.backend()
        self.add_jobs([job], timeout=timeout)
        if called is not None:
            self.backend = called

    def _add_job_data(self, job: Job) -> tuple[str, bool]:
        for seconds in (*DOWNLOAD_WAITS, None):
            try:
                super()._add_job_data(job)  # which raises only if the job itself has not failed
                break
            except Exception as error:  # noqa: BLE001, as each provider has errors of its own
                if seconds is None:
                    LOG.error(
                        "No data from job %s: %r. analyze() tries again.", job.job_id(), error
                    )
                else:
                    time.sleep(seconds)
        return job.job_id(), True

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        job = self._jobs.get(job_id, None)
        sent = _origin(job).sent
        if hasattr(result, "results") and job is not None:
            self._keep(list(_of_backend(result, sent, job_id)))
        elif job is not None and (data := _of_sampler(result, sent, job_id)):
            self._keep(data)
        else:
            super()._add_result_data(result, job_id)

    def _keep(self, data: list[Datum]) -> None:
        with self._result_data.lock:
            for datum in data:
                self._result_data.append(datum)


def _matched(returned: list[Any], sent: Sequence[dict[str, Any]]) -> list[Any]:
    """Return each result's metadata: its own, or else that which was sent in its place."""
    if len(returned) != len(sent):
        return returned
    return [a if metadata.is_ours(a) else b for a, b in zip(returned, sent, strict=True)]


def _of_backend(
    result: Result, sent: Sequence[dict[str, Any]], job_id: str | None
) -> Iterator[Datum]:
    headers = [getattr(entry, "header", None) or {} for entry in result.results]
    returned = [
        h.get("metadata") if isinstance(h, dict) else getattr(h, "metadata", None) for h in headers
    ]
    for k, (entry, about) in enumerate(zip(result.results, _matched(returned, sent), strict=True)):
        if not entry.success:
            LOG.warning("Circuit %s of job %s failed: %s", k, job_id, getattr(entry, "status", ""))
            continue
        fields = {"job_id": job_id, "metadata": about or {}, "shots": entry.shots}
        fields["meas_level"] = entry.meas_level
        if isinstance(entry.data, PackedResultData) and len(entry.header["creg_sizes"]) == 1:
            yield PackedDatum(entry.data.outcomes, hexadecimal=True, **fields)
            continue
        datum = result.data(k)
        if "counts" in datum:
            datum["counts"] = result.get_counts(k)
        yield {**datum, **fields}


def _of_sampler(result: Any, sent: Sequence[dict[str, Any]], job_id: str | None) -> list[Datum]:
    """Return a datum for each row of each PUB, in the order of the run; none if any is foreign."""
    returned = [pub.metadata.get("circuit_metadata") for pub in result]
    timed = []
    for pub, about in zip(result, _matched(returned, sent), strict=True):
        if not metadata.is_ours(about) or metadata.TEMPLATE not in about:
            return []
        (bits,) = pub.data.values()
        if not isinstance(bits, BitArray):
            raise ValueError("The Sampler returned IQ points, but the analysis needs bits.")
        fields = {
            "job_id": job_id,
            "shots": bits.num_shots,
            "meas_level": 2,
            "meas_return": "single",
        }
        rows = bits.array[..., ::-1].reshape(-1, *bits.array.shape[-2:])
        for place, own, packed in zip(about["order"], metadata.rows(about), rows, strict=True):
            timed.append(
                (place, PackedDatum(Outcomes(packed, bits.num_bits), metadata=own, **fields))
            )
    return [datum for _, datum in sorted(timed, key=lambda pair: pair[0])]

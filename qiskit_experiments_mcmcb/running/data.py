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
        if job is not None:
            if hasattr(result, "results"):
                self._keep(list(_of_backend(result, sent, job_id)))
                return
            if data := _of_sampler(result, sent, job_id):
                self._keep(data)
                return
        super()._add_result_data(result, job_id)

    def _keep(self, data: list[Datum]) -> None:
        with self._result_data.lock:
            for datum in data:
                self._result_data.append(datum)


def _matched(returned: list[Any], sent: Sequence[dict[str, Any]]) -> list[Any]:
    """Return each result's metadata: its own, or else that which was sent in its place."""
    if len(returned) != len(sent):
        return returned
    return [
        as_returned if metadata.is_ours(as_returned) else as_sent
        for as_returned, as_sent in zip(returned, sent, strict=True)
    ]


def _metadata_in_header(entry: Any) -> Any:
    header = getattr(entry, "header", None) or {}
    if isinstance(header, dict):
        return header.get("metadata")
    return getattr(header, "metadata", None)


def _of_backend(
    result: Result, sent: Sequence[dict[str, Any]], job_id: str | None
) -> Iterator[Datum]:
    """Yield a datum for each circuit of a backend's result that has not failed."""
    matched = _matched([_metadata_in_header(entry) for entry in result.results], sent)
    for k, (entry, circuit_metadata) in enumerate(zip(result.results, matched, strict=True)):
        if not entry.success:
            LOG.warning("Circuit %s of job %s failed: %s", k, job_id, getattr(entry, "status", ""))
            continue
        fields = {
            "job_id": job_id,
            "metadata": circuit_metadata or {},
            "shots": entry.shots,
            "meas_level": entry.meas_level,
        }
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
    for pub, template in zip(result, _matched(returned, sent), strict=True):
        if not metadata.is_ours(template) or metadata.TEMPLATE not in template:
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
        # A BitArray has clbit 0 in its last byte. Axes: row, shot, byte.
        rows = bits.array[..., ::-1].reshape(-1, *bits.array.shape[-2:])
        described = zip(template["order"], metadata.rows(template), rows, strict=True)
        for place, row_metadata, packed in described:
            datum = PackedDatum(Outcomes(packed, bits.num_bits), metadata=row_metadata, **fields)
            timed.append((place, datum))
    return [datum for _, datum in sorted(timed, key=lambda pair: pair[0])]

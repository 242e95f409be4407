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
from ..outcomes import CHUNK, Datum, Outcomes, PackedDatum
from ..simulation.job import PackedResultData
from . import devices, manifest
from .manifest import Manifest
from .timing import chunk_times
from .waiting import is_pending

LOG = logging.getLogger(__name__)

#: The seconds to wait before each new try of a download.
DOWNLOAD_WAITS = (0.5, 2, 5)


class Origin(NamedTuple):
    """What a job may not tell of itself.

    Attributes:
        sent: The metadata of its circuits, which some providers do not return.
        backend: The backend that was called, which may have handed it on, as a fake does to Aer.
        manifest: Its place in its run.
    """

    sent: Sequence[dict[str, Any]] = ()
    backend: Backend | None = None
    manifest: Manifest | None = None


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
        """Wait for as long as a job lives. Only failures after its end count as tries."""
        waits = list(DOWNLOAD_WAITS)
        while True:
            try:
                super()._add_job_data(job)  # which raises only if the job itself has not failed
                break
            except Exception as error:  # noqa: BLE001, as each provider has errors of its own
                failure = error
            if is_pending(job):
                continue
            if not waits:
                LOG.error("No data from job %s: %r. analyze() tries again.", job.job_id(), failure)
                break
            time.sleep(waits.pop(0))
        return job.job_id(), True

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        job = self._jobs.get(job_id, None)
        origin, first = _origin(job), len(self._result_data)
        if job is None:
            super()._add_result_data(result, job_id)
            return
        if hasattr(result, "results"):
            carried = [_metadata_in_header(entry) for entry in result.results]
            self._keep(list(_of_backend(result, origin.sent, job_id)))
        else:
            carried = [pub.metadata.get("circuit_metadata") for pub in result]
            if data := _of_sampler(result, origin.sent, job_id):
                self._keep(data)
            else:
                super()._add_result_data(result, job_id)
        with self._result_data.lock:
            if devices.is_dry_run(backend_of_job(job)):
                for datum in self._result_data[first:]:
                    if datum["job_id"] == job_id:
                        datum["metadata"] = {**datum["metadata"], metadata.DRY_RUN: True}
            self._note_arrival(origin.manifest or _manifest_in(carried))

    def _keep(self, data: list[Datum]) -> None:
        with self._result_data.lock:
            for datum in data:
                self._result_data.append(datum)

    def _note_arrival(self, of_job: Manifest | None) -> None:
        if of_job is not None and of_job.num_jobs > 1:
            arrived = manifest.joined([*manifest.manifests_in(self.metadata), of_job])
            self.metadata[manifest.IN_RUN] = [of_run.encode() for of_run in arrived]


def _manifest_in(carried: list[Any]) -> Manifest | None:
    found = (about.get(manifest.IN_JOB) for about in carried if isinstance(about, dict))
    return next(map(Manifest.decode, filter(None, found)), None)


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
            "metadata": {k: x for k, x in (circuit_metadata or {}).items() if k != manifest.IN_JOB},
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
    templates = _matched(returned, sent)
    if not all(metadata.is_ours(about) and metadata.TEMPLATE in about for about in templates):
        return []
    times = chunk_times(result, [len(template["order"]) for template in templates])
    timed = []
    for number, (pub, template) in enumerate(zip(result, templates, strict=True)):
        bits, *further_registers = pub.data.values()
        if further_registers:
            bits = pub.join_data()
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
        for row, (place, row_metadata, packed) in enumerate(described):
            datum = PackedDatum(Outcomes(packed, bits.num_bits), metadata=row_metadata, **fields)
            if times is not None:
                datum[CHUNK] = times[number][row]
            timed.append((place, datum))
    return [datum for _, datum in sorted(timed, key=lambda pair: pair[0])]

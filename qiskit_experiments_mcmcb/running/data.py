"""Collecting the results of a run's jobs, so that a failure does not waste the rest.

:class:`TolerantData` waits through long queues and network outages, skips failed jobs and circuits,
and unpacks a Sampler's results into one datum per twirl.

It also records when each circuit ran. IBM cuts a job into *chunks*, each of which runs shot 0 of
all its circuits, then shot 1, and so on. A result says when each chunk began and ended.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from qiskit.primitives import BitArray
from qiskit.providers import Backend, Job
from qiskit.result import Result
from qiskit_experiments.framework import ExperimentData

from ..circuits import metadata
from ..outcomes import CHUNK, Datum, Outcomes, PackedDatum
from ..simulation.job import PackedResultData
from . import devices, manifest
from .manifest import Manifest

LOG = logging.getLogger(__name__)

#: The seconds to wait before each new try of a download.
DOWNLOAD_WAITS = (0.5, 2, 5)


class Origin(NamedTuple):
    """What was known about a job at submission, since the job itself may not report it.

    Attributes:
        sent: The metadata of its circuits, which some providers do not return.
        backend: The backend that was called, which may delegate, as a fake backend does to Aer.
        manifest: The run that it belongs to, and its number in that run.
    """

    sent: Sequence[dict[str, Any]] = ()
    backend: Backend | None = None
    manifest: Manifest | None = None


_origins: WeakKeyDictionary[Job, Origin] = WeakKeyDictionary()


def remember(job: Job, origin: Origin) -> None:
    """Keep a job's origin while the job lives."""
    with suppress(TypeError):  # some jobs cannot be hashed or weakly referenced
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

        If that backend delegated the job, the framework would warn and take the delegate's name.
        """
        called = _origin(job).backend
        if called is not None and hasattr(job, "backend"):
            self.backend = job.backend()
        self.add_jobs([job], timeout=timeout)
        if called is not None:
            self.backend = called

    def _add_job_data(self, job: Job) -> tuple[str, bool]:
        """Wait while the job is pending; once it has ended, retry the download a few times."""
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
            returned_metadata = [_metadata_in_header(entry) for entry in result.results]
            matched = _restored_metadata(returned_metadata, origin.sent)
            self._keep(list(_backend_data(result, matched, job_id)))
        else:
            returned_metadata = [pub.metadata.get("circuit_metadata") for pub in result]
            templates = _restored_metadata(returned_metadata, origin.sent)
            if data := _sampler_data(result, templates, job_id):
                self._keep(data)
            else:
                super()._add_result_data(result, job_id)
        with self._result_data.lock:
            if devices.is_dry_run(backend_of_job(job)):
                for datum in self._result_data[first:]:
                    if datum["job_id"] == job_id:
                        datum["metadata"] = {**datum["metadata"], metadata.DRY_RUN: True}
            of_job = origin.manifest or _manifest_in(returned_metadata)
            if of_job is not None and of_job.num_jobs > 1:
                manifest.add_manifests(self.metadata, [of_job])

    def _keep(self, data: list[Datum]) -> None:
        with self._result_data.lock:
            for datum in data:
                self._result_data.append(datum)


def _manifest_in(returned_metadata: list[Any]) -> Manifest | None:
    found = (about.get(manifest.IN_JOB) for about in returned_metadata if isinstance(about, dict))
    return next(map(Manifest.decode, filter(None, found)), None)


def _restored_metadata(returned: list[Any], sent: Sequence[dict[str, Any]]) -> list[Any]:
    """Return each result's metadata, or what was submitted if the provider has dropped it."""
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


def _backend_data(result: Result, matched: list[Any], job_id: str | None) -> Iterator[Datum]:
    """Yield a datum for each circuit of a backend's result that has not failed."""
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


def _sampler_data(result: Any, templates: list[Any], job_id: str | None) -> list[Datum]:
    """Return a datum for each row of each PUB in run order, or none unless all PUBs are ours."""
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
        for row, (rank, row_metadata, packed) in enumerate(described):
            datum = PackedDatum(Outcomes(packed, bits.num_bits), metadata=row_metadata, **fields)
            if times is not None:
                datum[CHUNK] = times[number][row]
            timed.append((rank, datum))
    return [datum for _, datum in sorted(timed, key=lambda pair: pair[0])]


def chunk_times(result: Any, sizes: list[int]) -> list[list[list[float]]] | None:
    """Return the start and the stop of each row's chunk, in seconds since 1970. Axes: PUB, row.

    ``sizes`` are the PUBs' numbers of rows. The times are empty lists if IBM's service has left
    them out, or if they do not account for every row once. Other Samplers give ``None``.
    """
    about = result.metadata or {}
    if "executor" in about:
        times = _times_from_chunks(getattr(about["executor"], "chunk_timing", None) or (), sizes)
    elif "execution" in about:  # the Sampler that ran on the server
        times = _times_from_spans(about["execution"].get("execution_spans") or (), sizes)
    else:
        return None
    complete = list(map(len, times)) == sizes
    return times if complete else [[[]] * size for size in sizes]


def _times_from_chunks(chunks: Any, sizes: list[int]) -> list[list[list[float]]]:
    """Assign rows to chunks in order, since the client reports only how many each chunk had."""
    times: list[list[list[float]]] = [[] for _ in sizes]
    for chunk in sorted(chunks, key=lambda chunk: chunk.start):
        for part in chunk.parts:
            times[part.idx_item] += [[chunk.start.timestamp(), chunk.stop.timestamp()]] * part.size
    return times


def _times_from_spans(spans: Any, sizes: list[int]) -> list[list[list[float]]]:
    """Give each row the earliest start and the latest stop of the execution spans it is in."""
    starts = [np.full(size, np.inf) for size in sizes]
    stops = [np.full(size, -np.inf) for size in sizes]
    for span in spans:
        for pub in span.pub_idxs:
            rows = span.mask(pub).reshape(sizes[pub], -1).any(axis=1)
            starts[pub][rows] = np.minimum(starts[pub][rows], span.start.timestamp())
            stops[pub][rows] = np.maximum(stops[pub][rows], span.stop.timestamp())
    pairs = zip(starts, stops, strict=True)
    return [np.c_[start, stop][np.isfinite(start)].tolist() for start, stop in pairs]


#: The first and the longest wait in seconds, when a job's service cannot be reached.
OUTAGE_WAITS = (0.5, 60.0)
_FINAL = ("DONE", "CANCELLED", "ERROR")
#: The only HTTP statuses from 400 to 499 after which a retry can succeed.
_TIMEOUT, _TOO_MANY_REQUESTS = 408, 429


def is_pending(job: Job) -> bool:
    """Tell whether a job has yet to end. During a network outage, wait until it can be asked."""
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

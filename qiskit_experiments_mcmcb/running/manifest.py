"""What each job says about its whole run, so that any of them can tell which others are missing."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

#: The manifest's key in the metadata of a job's first circuit, and its format's version.
IN_JOB, VERSION = "mcmcb_run", 1
#: The key in a run's metadata, which has the manifests of its jobs by the id of their run.
IN_RUN = "submitted_jobs"


class Manifest(NamedTuple):
    """A run's id and its number of jobs, and the qubits of each of its experiments.

    ``jobs`` are job numbers, counted from 1. In a job's metadata that is the job's own number, and
    in a run's metadata those of the jobs whose results have arrived.
    """

    run: str
    num_jobs: int
    experiments: Sequence[Sequence[int]]
    jobs: Sequence[int] = ()

    def encode(self) -> dict[str, Any]:
        """Return it in plain JSON types."""
        experiments = [list(qubits) for qubits in self.experiments]
        plain = {"experiments": experiments, "jobs": list(self.jobs)}
        return {"version": VERSION, **self._asdict(), **plain}

    @classmethod
    def decode(cls, fields: Mapping[str, Any]) -> Manifest:
        """Read what :meth:`encode` wrote."""
        if fields["version"] != VERSION:
            raise ValueError(
                f"The list of a run's jobs has version {fields['version']!r}, but this release "
                f"reads up to version {VERSION}. Upgrade qiskit-experiments-mcmcb."
            )
        return cls(*(fields[name] for name in cls._fields))

    @property
    def missing_jobs(self) -> list[int]:
        """The numbers of the run's other jobs."""
        return sorted(set(range(1, self.num_jobs + 1)) - set(self.jobs))


def manifests_in(metadata: Mapping[str, Any]) -> list[Manifest]:
    """Return the manifests in a run's metadata."""
    return list(map(Manifest.decode, metadata.get(IN_RUN, ())))


def add_manifests(metadata: dict[str, Any], manifests: Sequence[Manifest]) -> None:
    """Add to a run's metadata, which keep one manifest for each run with the jobs of all."""
    if not manifests:
        return
    by_run: dict[str, Manifest] = {}
    for manifest in (*manifests_in(metadata), *manifests):
        known = by_run.get(manifest.run, manifest)
        by_run[manifest.run] = known._replace(jobs=sorted({*known.jobs, *manifest.jobs}))
    metadata[IN_RUN] = [manifest.encode() for manifest in by_run.values()]

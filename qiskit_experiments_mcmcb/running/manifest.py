"""What each job says about its whole run, so that any of them can tell which others are missing."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

#: The manifest's key in the metadata of a job's first circuit, and its format's version.
IN_JOB, VERSION = "mcmcb_run", 1
#: The key in a run's metadata, which has the manifests of its jobs by the id of their run.
IN_RUN = "submitted_jobs"


class Manifest(NamedTuple):
    """A run's id and its number of jobs, and the qubits of each of its experiments.

    ``jobs`` are some of the jobs, counted from 1: the one that carries this, or those that came.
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


def joined(manifests: Iterable[Manifest]) -> list[Manifest]:
    """Return one manifest for each run, with the jobs of all of them."""
    by_run: dict[str, Manifest] = {}
    for manifest in manifests:
        known = by_run.get(manifest.run, manifest)
        by_run[manifest.run] = known._replace(jobs=sorted({*known.jobs, *manifest.jobs}))
    return list(by_run.values())

"""The simulator's job. Its shots stay packed, and become bit strings only on request."""

from __future__ import annotations

import uuid
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.result import Counts, Result
from qiskit.result.models import ExperimentResult, ExperimentResultData

from ..outcomes import Outcomes
from .sampling import Sampled


class PackedResultData(ExperimentResultData):
    """One circuit's ``outcomes``, as counts of strings of bits and as hexadecimal memory."""

    def __init__(self, outcomes: Outcomes, memory: bool):
        super().__init__()
        self._data_attributes.append("counts")
        if memory:
            self._data_attributes.append("memory")
            self.outcomes = outcomes._replace(counts=None)
        else:
            # Without memory the order of the shots is unknown, which a count of 1 for each marks.
            self.outcomes = outcomes._replace(counts=np.broadcast_to(1, len(outcomes.packed)))

    @cached_property
    def _written(self) -> dict[str, Any]:
        return self.outcomes.written(hexadecimal=True)

    def __getattr__(self, name: str) -> Any:
        if name in ("counts", "memory") and name in self._data_attributes:
            return self._written[name]
        raise AttributeError(name)


class _PackedResult(Result):
    """Holds counts as strings of bits: going through hexadecimal costs more than sampling."""

    def get_counts(self, experiment: Any = None) -> Counts | list[Counts]:
        if experiment is None and len(self.results) != 1:
            return [self.get_counts(i) for i in range(len(self.results))]
        entry = self._get_experiment(experiment)
        counts = Counts({})
        sizes = [size for _, size in entry.header["creg_sizes"]]
        if len(sizes) < 2 or sum(sizes) != entry.header["memory_slots"]:
            counts.update(entry.data.counts)
        else:
            # Qiskit writes the last register first, with a space between registers.
            edges = np.cumsum([0, *sizes[::-1]]).tolist()
            registers = [slice(start, stop) for start, stop in pairwise(edges)]
            spaced = {
                " ".join(bits[register] for register in registers): count
                for bits, count in entry.data.counts.items()
            }
            counts.update(spaced)
        counts.int_raw = counts.hex_raw = None
        return counts


class FinishedJob(JobV1):
    """A job that has run by the time it is made."""

    def __init__(self, backend: BackendV2, sampled: list[Sampled], shots: int, memory: bool):
        super().__init__(backend, str(uuid.uuid4()))
        self._result = _PackedResult(
            backend_name=backend.name,
            backend_version=backend.backend_version,
            job_id=self.job_id(),
            success=True,
            results=[
                ExperimentResult(
                    shots, True, PackedResultData(outcomes, memory), status="DONE", header=header
                )
                for header, outcomes in sampled
            ],
            metadata={},
        )

    def submit(self) -> None:
        """Refuse to run again."""
        raise RuntimeError("This job has already run.")

    def result(self) -> Result:
        """Return the result."""
        return self._result

    def status(self) -> JobStatus:
        """Return ``DONE``."""
        return JobStatus.DONE

"""A consistent model's mitigation as one of Qiskit's Estimators."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, DataBin, PrimitiveJob, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub, EstimatorPubLike
from qiskit.quantum_info import SparsePauliOp

from .. import checks
from .mitigation import Mitigation, PreparedMitigation

DEFAULT_PRECISION = 0.02
#: The indices in a PUB's shape that share parameter values, and the mitigation of that circuit.
_Part = tuple[list[tuple[int, ...]], Mitigation]


class MitigatingEstimator(BaseEstimatorV2):
    """What :meth:`ConsistentNoiseModel.estimator` returns."""

    def __init__(
        self,
        prepare: Callable[[QuantumCircuit, list[SparsePauliOp]], Mitigation],
        backend: Any,
        seed: int | None,
    ):
        self._prepare, self._backend = prepare, backend
        self._rng = np.random.default_rng(seed)

    def run(
        self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None
    ) -> PrimitiveJob[PrimitiveResult[PubResult]]:
        """Check every PUB, submit all their jobs, and return one job that waits for them.

        ``precision`` bounds the error from sampling. The ``stds`` include the model's error.
        """
        precision = DEFAULT_PRECISION if precision is None else precision
        coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
        for pub in coerced:
            if not checks.number(pub.precision, "precision", 0, math.inf):
                raise ValueError("precision must be above 0, as it sets the number of samples.")
        parts = list(map(self._parts, coerced))
        prepared = [
            [self._sized(work, pub.precision) for _, work in of_pub]
            for pub, of_pub in zip(coerced, parts, strict=True)
        ]
        for mitigation in chain.from_iterable(prepared):
            mitigation.submit()
        job = PrimitiveJob(partial(_results, coerced, parts, prepared))
        job._submit()
        return job

    def _sized(self, work: Mitigation, precision: float) -> PreparedMitigation:
        return work.prepare(self._backend, *work.size_for(precision), self._rng)

    def _parts(self, pub: EstimatorPub) -> list[_Part]:
        """Bind each set of parameters; all its observables are read from the same samples."""
        circuits = pub.parameter_values.bind_all(pub.circuit)
        numbers = np.broadcast_to(np.arange(circuits.size).reshape(circuits.shape), pub.shape)
        observables: Any = np.broadcast_to(np.asarray(pub.observables), pub.shape)
        indices = defaultdict(list)
        for index in np.ndindex(pub.shape):
            indices[numbers[index]].append(index)
        parts = []
        for number, shared in indices.items():
            sums = [SparsePauliOp.from_list(list(observables[index].items())) for index in shared]
            parts.append((shared, self._prepare(circuits.flat[number], sums)))
        return parts


def _results(
    pubs: list[EstimatorPub],
    parts: list[list[_Part]],
    prepared: list[list[PreparedMitigation]],
) -> PrimitiveResult[PubResult]:
    results = []
    for pub, of_pub, runs in zip(pubs, parts, prepared, strict=True):
        values, errors, overheads = (np.zeros(pub.shape) for _ in range(3))
        for (indices, work), run in zip(of_pub, runs, strict=True):
            for index, value, overhead in zip(indices, run.values(), work.overheads, strict=True):
                values[index], errors[index], overheads[index] = value.n, value.s, overhead
        about = {"target_precision": pub.precision, "sampling_overhead": overheads}
        results.append(PubResult(DataBin(evs=values, stds=errors, shape=pub.shape), about))
    return PrimitiveResult(results, metadata={"version": 2})

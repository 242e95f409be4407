"""What the experiments say about a device, before their estimates are averaged."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...design import paulis
from ...design.models import Terms
from ...linear.system import System


class Numbers:
    """Estimates of the fields that have a number for each qubit."""

    def __init__(self) -> None:
        self._found: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))

    def add(self, qubit: int, **values: float) -> None:
        """Add one experiment's estimates, of which NaN says nothing."""
        for name, value in values.items():
            if np.isfinite(value):
                self._found[name][qubit].append(float(value))

    def mean(self, name: str, qubit: int, default: float = 0.0) -> float:
        """Return the mean of one field's estimates."""
        return fmean(self._found.get(name, {}).get(qubit) or [default])

    def fields(self) -> dict[str, dict[int, float]]:
        """Return the means, as probabilities."""
        return {
            name: {q: min(max(fmean(values), 0.0), 1.0) for q, values in sorted(own.items())}
            for name, own in self._found.items()
        }


class Beside(NamedTuple):
    """A waiting qubit's Lindblad ``rates`` by Pauli, in an MCM of its neighbour if it is one."""

    rates: np.ndarray
    error: float
    neighbour: int | None


@dataclass
class McmEstimates:
    """The estimates for one MCM instruction."""

    numbers: Numbers = field(default_factory=Numbers)
    waiting: dict[int, list[Beside]] = field(default_factory=lambda: defaultdict(list))
    #: The rates of errors on two qubits, by the measured qubit and those two.
    joint: dict[tuple[int, tuple[int, ...]], list[np.ndarray]] = field(
        default_factory=lambda: defaultdict(list)
    )
    #: The same after the projection.
    joint_after: dict[tuple[int, tuple[int, ...]], list[np.ndarray]] = field(
        default_factory=lambda: defaultdict(list)
    )
    joint_misreads: dict[tuple[int, int], list[float]] = field(
        default_factory=lambda: defaultdict(list)
    )
    #: Each qubit's rates in the gate after its MCM, by Pauli.
    excess: dict[int, list[np.ndarray]] = field(default_factory=lambda: defaultdict(list))


def logs_of(system: System, rows: Sequence[Terms]) -> tuple[np.ndarray, np.ndarray]:
    """Return some values and their standard errors, with NaN where they are not determined."""
    found = system.evaluate(rows)
    values, errors = np.where(found.determined, [found.values, found.errors], np.nan)
    return values, errors


def fitted_rates(clashes: np.ndarray, logs: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the rates r ≥ 0 that best solve log λ = −2 clashes @ r.

    Generators that the fidelities cannot tell apart share their rate equally.
    """
    columns, which, copies = np.unique(clashes, axis=1, return_inverse=True, return_counts=True)
    weights = 1 / np.maximum(errors, 1e-9)
    rates = nnls(2 * columns * weights[:, None], -logs * weights, maxiter=100 * clashes.size)[0]
    return (rates * columns.any(axis=0) / copies)[which.ravel()]


def clashes_of(observed: Sequence[int], generators: Sequence[int]) -> np.ndarray:
    """Return 1 where a Pauli anticommutes with a generator."""
    return np.array([[paulis.anticommute(p, g) for g in generators] for p in observed], float)

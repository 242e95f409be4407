"""From logarithms of fidelities to the rates of errors that are never negative."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy.optimize import nnls

from ...design import paulis
from ...design.parameters import Parameter, Terms, each_alone
from ...linear.system import System

#: The errors on one qubit, in the order of their numbers.
LETTERS = (paulis.X, paulis.Z, paulis.Y)


def logs_of(system: System, parameters: Iterable[Parameter]) -> tuple[np.ndarray, np.ndarray]:
    """Return some parameters and their standard errors, with NaN where they are not determined."""
    return values_of(system, each_alone(parameters))


def values_of(system: System, rows: Sequence[Terms]) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for linear combinations."""
    found = system.evaluate(rows)
    return found.known_values, np.where(found.determined, found.errors, np.nan)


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

"""The range of each fidelity that complete positivity allows, given standard data alone."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linprog

from ..design import paulis
from ..linear.quantities import Quantities


class PositiveRange:
    """Linear programs over the open directions of one channel's fidelities.

    ``logs`` holds the log fidelities of all its Paulis from standard data, with enough null-space
    probes to span the open directions. The fidelities are near 1, so a move along those
    directions changes the error rates linearly.

    Noise can make a learnable error rate negative, and then no channel fits. Rates that no open
    direction changes are therefore left out, and the others may all fall below 0 by the same,
    smallest sufficient number of standard errors. Some further allowance keeps that range from
    shrinking to a point.

    In symbols, with H the commutation signs and N the open directions, the error rates are p = H
    exp(log λ)/4ⁿ + H N x/4ⁿ. A log fidelity's range is the least and the most of (N x)_β with p ≥
    −(s + 1)σ_p, where s is the least slack that some x satisfies.
    """

    def __init__(self, logs: Quantities):
        size = len(logs.values)
        vectors, strengths, _ = np.linalg.svd(logs.unknown, full_matrices=False)
        self._open = vectors[:, strengths > 1e-5]
        # Start where the logarithms are smallest, which is near the middle of the range.
        self._centre = logs.linear(np.eye(size) - self._open @ self._open.T)
        transform = paulis.hadamard(size.bit_length() // 2) / size
        fidelities = self._centre.exp()
        rates, slopes = fidelities.linear(transform), transform @ self._open
        changed = np.abs(slopes).max(axis=1, initial=0) > 1e-7
        self._scale = float(fidelities.values[1:].mean())
        self._rates, self._slopes = rates.values[changed], slopes[changed]
        self._errors = np.maximum(rates.errors[changed], 1e-9)
        self._extremes: dict[tuple[bytes, float], float] = {}
        self._slack = 0.0
        if changed.any():
            cost = np.append(np.zeros(self._open.shape[1]), 1)
            bounds = [(None, None)] * self._open.shape[1] + [(0, None)]
            matrix = np.c_[-self._slopes, -self._errors]
            result = linprog(cost, matrix * 1e4, self._rates * 1e4, bounds=bounds)
            self._slack = result.fun * (1 + 1e-6) + 1e-3 if result.success else np.nan

    def of(self, pauli: int, sigmas: float) -> tuple[float, float]:
        """Return a fidelity's range, letting error rates fall ``sigmas`` further below 0."""
        direction, centre = self._open[pauli], self._centre.values[pauli]
        margin = sigmas * self._centre.errors[pauli]
        length = float(np.linalg.norm(direction))
        low, high = (
            sign * length * self._extreme(sign * direction / length, sigmas) if length > 1e-6 else 0
            for sign in (-1, 1)
        )
        return float(np.exp(centre + low - margin)), float(np.exp(centre + high + margin))

    def _extreme(self, direction: np.ndarray, sigmas: float) -> float:
        key = (direction.round(5) + 0.0).tobytes(), sigmas
        if key not in self._extremes and np.isfinite(self._slack):
            limits = self._rates + (self._slack + sigmas) * self._errors
            # The solver's tolerances are absolute, so work in units of the errors' usual size.
            result = linprog(-direction, -self._slopes, limits * 1e4, bounds=(None, None))
            self._extremes[key] = -result.fun / 1e4 / self._scale if result.success else np.nan
        return self._extremes.get(key, np.nan)

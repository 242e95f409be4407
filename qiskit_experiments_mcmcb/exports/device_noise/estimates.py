"""Collecting each experiment's estimates of a device's noise, and averaging them.

The fits give log fidelities, but a simulator needs probabilities. :func:`fitted_rates` converts the
former to non-negative Lindblad rates.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...clifford import paulis
from ...design.parameters import Parameter, Terms, each_alone
from ...linear.system import System
from ...noise.channels import PauliChannel, fidelity_of_pulses
from ...noise.mcm import NAMES
from ...significance import WORTH_MODELLING

#: Remarks on what is unreliable in the model or left out of it, which become one warning.
Caveats = list[str]
#: The measured qubit whose MCM causes some errors, and the physical qubits that they act on.
_McmErrorKey = tuple[int, tuple[int, ...]]


class QubitEstimates:
    """Estimates of some probabilities of ``DeviceNoise``, for each physical qubit."""

    def __init__(self) -> None:
        names = (*NAMES, "reset_error", "reset_error_from_1")
        self._values: dict[str, dict[int, list[float]]] = {name: {} for name in names}

    def add(self, qubit: int, **values: float) -> None:
        """Add one experiment's estimates, skipping NaN. An unknown name raises ``KeyError``."""
        for name, value in values.items():
            by_qubit = self._values[name]
            if np.isfinite(value):
                by_qubit.setdefault(qubit, []).append(float(value))

    def mean(self, name: str, qubit: int) -> float:
        """Return the mean of one probability's estimates, or 0 without any."""
        return fmean(self._values[name].get(qubit, [0.0]))

    def layer_fidelity(self, qubit: int) -> float:
        """Return the fidelity of a layer of single-qubit gates, which has two pulses."""
        return fidelity_of_pulses(max(self.mean("one_qubit_error", qubit), 0), 2)

    def fields(self) -> dict[str, dict[int, float]]:
        """Return the means, clipped to [0, 1], as fields of ``DeviceNoise``."""
        return {
            name: {q: min(max(self.mean(name, q), 0.0), 1.0) for q in sorted(by_qubit)}
            for name, by_qubit in self._values.items()
            if by_qubit
        }


class Waiting(NamedTuple):
    """One estimate of a qubit's noise while it waits for an MCM of other qubits."""

    #: The Lindblad rates, indexed by Pauli, and the typical standard error of their log fidelities.
    rates: np.ndarray
    error: float
    #: The measured qubit, if the waiting qubit's subsystem has exactly one.
    neighbour: int | None
    #: All the qubits that were measured.
    measured: frozenset[int]


def _lists() -> dict[Any, list[Any]]:
    return defaultdict(list)


@dataclass
class McmEstimates:
    """The estimates for one MCM instruction, with an entry in each list for each experiment."""

    qubits: QubitEstimates = field(default_factory=QubitEstimates)
    waiting: dict[int, list[Waiting]] = field(default_factory=_lists)
    #: The rates of errors on two qubits, before the projection and after it.
    joint_before: dict[_McmErrorKey, list[np.ndarray]] = field(default_factory=_lists)
    joint_after: dict[_McmErrorKey, list[np.ndarray]] = field(default_factory=_lists)
    joint_misreads: dict[tuple[int, int], list[float]] = field(default_factory=_lists)
    #: Each qubit's additional error rates in the first gate after its MCM, indexed by Pauli.
    excess: dict[int, list[np.ndarray]] = field(default_factory=_lists)

    def fields(self) -> dict[str, Any]:
        """Return the means, as fields of ``DeviceNoise``."""
        idle, before = {}, _means(self.joint_before)
        for qubit, estimates in self.waiting.items():
            usual, crosstalk = _idle_and_crosstalk_rates(estimates)
            idle[qubit] = errors_of_rates(usual)
            before |= {(neighbour, (qubit,)): rates for neighbour, rates in crosstalk.items()}
        return {
            **self.qubits.fields(),
            "idle_errors": idle,
            "mcm_errors": _by_measured_qubit(before),
            "mcm_errors_after": _by_measured_qubit(_means(self.joint_after)),
            "joint_misreads": {pair: fmean(values) for pair, values in self.joint_misreads.items()},
            "excess_after_mcm": {
                q: errors_of_rates(rates) for q, rates in _means(self.excess).items()
            },
        }


def _means(estimates: dict[Any, list[np.ndarray]]) -> dict[Any, np.ndarray]:
    return {key: np.mean(rates, axis=0) for key, rates in estimates.items()}


def _idle_and_crosstalk_rates(
    estimates: list[Waiting],
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Split a waiting qubit's rates into those in any MCM, and each neighbour's crosstalk.

    An estimate counts as crosstalk if its bit flips or phase flips clearly exceed the lowest
    estimate's. The mean of the other estimates is the idle noise.

    If all neighbours disturb it alike, that mean u still holds the crosstalk c of one. A layer that
    measures n of them then shows u + (n − 1)c, which gives c.
    """
    single = [x for x in estimates if x.neighbour is not None and np.isfinite(x.rates).all()]
    neighbours = {estimate.neighbour for estimate in single}
    layers = [
        x for x in estimates if len(x.measured & neighbours) > 1 and np.isfinite(x.rates).all()
    ]
    if not layers:
        return _by_neighbour(estimates)
    layer = min(layers, key=lambda estimate: estimate.error)
    usual, crosstalk = _by_neighbour([x for x in estimates if not any(x is y for y in layers)])
    beside = layer.measured & neighbours
    excess = layer.rates - usual - sum(crosstalk.get(neighbour, 0) for neighbour in beside)
    shared = np.clip(excess / (len(beside) - 1), 0, usual) * (
        excess > WORTH_MODELLING * layer.error / 4
    )
    # The layer itself decides what is left, since it is the one that a circuit will run.
    idle = np.maximum(usual - shared + excess - (len(beside) - 1) * shared, 0)
    return idle, {q: crosstalk.get(q, 0) + shared for q in neighbours if q is not None}


def _by_neighbour(estimates: list[Waiting]) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    rates = np.array([estimate.rates for estimate in estimates])
    errors = np.array([estimate.error for estimate in estimates])
    neighbours = np.array([estimate.neighbour for estimate in estimates])
    higher = np.zeros(len(estimates), bool)
    for values in (rates[:, paulis.X] + rates[:, paulis.Y], rates[:, paulis.Z]):  # flips, phases
        higher |= values - np.fmin.reduce(values) > WORTH_MODELLING * errors
    higher &= [neighbour is not None for neighbour in neighbours]
    if higher.all():
        higher[:] = False
    known = np.ma.masked_invalid(rates)
    usual = known[~higher].mean(axis=0).filled(0)
    crosstalk = {}
    for neighbour in set(neighbours[higher].tolist()):
        crosstalk[neighbour] = np.maximum(
            known[neighbours == neighbour].mean(axis=0) - usual, 0
        ).filled(0)
    return usual, crosstalk


def _by_measured_qubit(rates: dict[_McmErrorKey, np.ndarray]) -> dict[int, Any]:
    """Write Lindblad rates in the form of ``mcm_errors``."""
    channels: dict[int, dict[tuple[int, ...], Any]] = defaultdict(dict)
    for (measured, qubits), of_qubits in rates.items():
        if channel := errors_of_rates(of_qubits):
            channels[measured][qubits] = channel
    return dict(channels)


#: The single-qubit Pauli errors, in the order of their integer codes 1, 2 and 3.
LETTERS = (paulis.X, paulis.Z, paulis.Y)


def logs_of(system: System, parameters: Iterable[Parameter]) -> tuple[np.ndarray, np.ndarray]:
    """Return some parameters and their standard errors, with NaN where they are not determined."""
    return values_of(system, each_alone(parameters))


def values_of(system: System, rows: Sequence[Terms]) -> tuple[np.ndarray, np.ndarray]:
    """Return linear combinations of parameters and their standard errors, or NaN likewise."""
    found = system.evaluate(rows)
    return found.known_values, np.where(found.determined, found.errors, np.nan)


def fitted_rates(anticommuting: np.ndarray, logs: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return the Lindblad rates r ≥ 0 that best solve log λ = −2 A r, weighted by the ``errors``.

    A is ``anticommuting``: how often each Pauli (row) anticommutes with each generator (column).
    One generator of rate 0.005 thus gives λ = 0.990. Generators with equal columns cannot be told
    apart, and share their rate equally.
    """
    columns, which, copies = np.unique(
        anticommuting, axis=1, return_inverse=True, return_counts=True
    )
    weights = 1 / np.maximum(errors, 1e-9)
    max_steps = 100 * anticommuting.size
    rates, _ = nnls(2 * columns * weights[:, None], -logs * weights, maxiter=max_steps)
    return (rates * columns.any(axis=0) / copies)[which.ravel()]


def errors_of_rates(rates: np.ndarray) -> dict[str, float]:
    """Return a channel as ``DeviceNoise`` takes it, given the Lindblad rate of each Pauli."""
    return PauliChannel.from_rates(rates).to_errors()

"""What the experiments say about a device, and the means of their estimates."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from ...design import paulis
from ...noise.channels import fidelity_of_pulses, of_rates
from ...noise.mcm import NAMES
from ...significance import WORTH_MODELLING

#: What is bad in the model or left out of it, for one warning.
Doubts = list[str]
#: Errors on some physical qubits, by the measured qubit whose MCM brings them and those qubits.
_OfMcm = tuple[int, tuple[int, ...]]


class QubitEstimates:
    """Estimates of some probabilities of ``McmNoise``, for each physical qubit."""

    def __init__(self) -> None:
        self._values: dict[str, dict[int, list[float]]] = {name: {} for name in NAMES}

    def add(self, qubit: int, **values: float) -> None:
        """Add one experiment's estimates, of which NaN says nothing. An unknown name raises."""
        for name, value in values.items():
            by_qubit = self._values[name]
            if np.isfinite(value):
                by_qubit.setdefault(qubit, []).append(float(value))

    def mean(self, name: str, qubit: int) -> float:
        """Return the mean of one probability's estimates, or 0 without any."""
        return fmean(self._values[name].get(qubit, [0.0]))

    def layer_fidelity(self, qubit: int) -> float:
        """Return the fidelity of a layer of one-qubit gates, which has two pulses."""
        return fidelity_of_pulses(max(self.mean("one_qubit_error", qubit), 0), 2)

    def fields(self) -> dict[str, dict[int, float]]:
        """Return the means, from 0 to 1, as fields of ``DeviceNoise``."""
        return {
            name: {q: min(max(self.mean(name, q), 0.0), 1.0) for q in sorted(by_qubit)}
            for name, by_qubit in self._values.items()
            if by_qubit
        }


class Waiting(NamedTuple):
    """A waiting qubit's Lindblad ``rates`` by Pauli, in an MCM of its neighbour if it is one."""

    rates: np.ndarray
    error: float
    neighbour: int | None


def _lists() -> dict[Any, list[Any]]:
    return defaultdict(list)


@dataclass
class McmEstimates:
    """The estimates for one MCM instruction, with an entry in each list for each experiment."""

    qubits: QubitEstimates = field(default_factory=QubitEstimates)
    waiting: dict[int, list[Waiting]] = field(default_factory=_lists)
    #: The rates of errors on two qubits, before the projection and after it.
    joint_before: dict[_OfMcm, list[np.ndarray]] = field(default_factory=_lists)
    joint_after: dict[_OfMcm, list[np.ndarray]] = field(default_factory=_lists)
    joint_misreads: dict[tuple[int, int], list[float]] = field(default_factory=_lists)
    #: Each qubit's rates in the gate after its MCM, by Pauli.
    excess: dict[int, list[np.ndarray]] = field(default_factory=_lists)

    def fields(self) -> dict[str, Any]:
        """Return the means, as fields of ``DeviceNoise``."""
        idle, before = {}, _means(self.joint_before)
        for qubit, estimates in self.waiting.items():
            usual, beside = _usual_and_beside_neighbours(estimates)
            idle[qubit] = of_rates(usual)
            before |= {(neighbour, (qubit,)): rates for neighbour, rates in beside.items()}
        return {
            **self.qubits.fields(),
            "idle_errors": idle,
            "mcm_errors": _by_measured_qubit(before),
            "mcm_errors_after": _by_measured_qubit(_means(self.joint_after)),
            "joint_misreads": {pair: fmean(values) for pair, values in self.joint_misreads.items()},
            "excess_after_mcm": {q: of_rates(rates) for q, rates in _means(self.excess).items()},
        }


def _means(estimates: dict[Any, list[np.ndarray]]) -> dict[Any, np.ndarray]:
    return {key: np.mean(rates, axis=0) for key, rates in estimates.items()}


def _usual_and_beside_neighbours(
    estimates: list[Waiting],
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return what a qubit suffers beside every MCM, and clearly more beside a neighbour's."""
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
    beside = {}
    for neighbour in set(neighbours[higher].tolist()):
        beside[neighbour] = np.maximum(
            known[neighbours == neighbour].mean(axis=0) - usual, 0
        ).filled(0)
    return usual, beside


def _by_measured_qubit(rates: dict[_OfMcm, np.ndarray]) -> dict[int, Any]:
    """Write Lindblad rates in the form of ``mcm_errors``."""
    channels: dict[int, dict[tuple[int, ...], Any]] = defaultdict(dict)
    for (measured, qubits), of_qubits in rates.items():
        if channel := of_rates(of_qubits):
            channels[measured][qubits] = channel
    return dict(channels)

"""Pauli channels as probabilities by label, and the other forms in which they are exported."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp
from qiskit.quantum_info import PTM, PauliLindbladMap
from qiskit_aer.noise import QuantumError

from ..design import paulis

#: The probability of each Pauli error, by its label in Qiskit order.
PauliChannel = Mapping[str, float]
#: A Lindblad generator: its letters, their qubits, and its rate.
Generator = tuple[str, list[int], float]

_ROUNDING = 1e-12


def _width(by_pauli: np.ndarray) -> int:
    """Return n for an array of 4ⁿ entries; that number has 2n + 1 bits."""
    return len(by_pauli).bit_length() // 2


def of_fidelities(fidelities: np.ndarray) -> dict[str, float]:
    """Return the channel with a fidelity for each Pauli, by the Walsh-Hadamard transform.

    p_E = Σ ±λ_P / 4ⁿ, with − where P and E anticommute.
    """
    width = _width(fidelities)
    weights = paulis.hadamard(width) @ fidelities / len(fidelities)
    channel = {paulis.to_label(p, width): float(weights[p]) for p in paulis.all_on(width)}
    return {label: weight for label, weight in channel.items() if abs(weight) > _ROUNDING}


def of_rates(rates: np.ndarray) -> dict[str, float]:
    """Return the channel of a Lindblad rate r_Q for each Pauli: λ_P = Π exp(−2 r_Q).

    The product is over the Q that anticommute with P.
    """
    # A commutation sign less 1 is −2 where two Paulis anticommute, and otherwise 0.
    log_fidelities = (paulis.hadamard(_width(rates)) - 1) @ rates
    return of_fidelities(np.exp(log_fidelities))


def chance_of_rate(rate: float) -> float:
    """Return (1 − exp(−2r))/2, the chance that a Lindblad generator with the rate r acts."""
    return -math.expm1(-2 * rate) / 2


def fidelity_of_pulses(error: float, pulses: int) -> float:
    """Return (1 − 4p/3)^k, for k pulses that each give X, Y or Z with the total probability p.

    Two of the three errors anticommute with a Pauli, so one pulse has the fidelity 1 − 2 · 2p/3.
    """
    return (1 - 4 / 3 * error) ** pulses


def rates_of(lindblad: PauliLindbladMap) -> np.ndarray:
    """Return a narrow map's rate for each Pauli."""
    rates = np.zeros(4**lindblad.num_qubits)
    for letters, on, rate in lindblad.to_sparse_list():
        label = letters[::-1] or "I"  # a label has its first qubit last
        rates[paulis.embed(paulis.from_label(label), on)] += rate
    return rates


def as_channel(value: Any, width: int, name: str) -> Any:
    """Turn a ``PauliLindbladMap`` or a ``QuantumError`` into a channel; leave the rest as it is."""
    if not isinstance(value, PauliLindbladMap | QuantumError):
        return value
    if value.num_qubits != width:
        raise ValueError(f"{name} is on {width} qubit(s), but its noise on {value.num_qubits}.")
    if isinstance(value, PauliLindbladMap):
        return of_rates(rates_of(value))
    matrix = PTM(value.to_quantumchannel()).data.real
    if np.abs(matrix - np.diag(np.diag(matrix))).max() > 1e-9:
        raise ValueError(f"{name} must be a Pauli error, but it mixes one Pauli into another.")
    fidelities = np.ones(4**width)
    # The matrix has the identity first, and then the Paulis in the order of their labels.
    fidelities[paulis.all_on(width)] = np.diag(matrix)[1:]
    return of_fidelities(fidelities)


def box_qubits(layer: Any) -> list[int]:
    """Return the device's qubits of a layer that IBM's Estimator has boxed, in the box's order."""
    if not isinstance(getattr(layer, "operation", None), BoxOp):
        raise TypeError(f"A layer must be a box, as find_unique_layers gives, not {layer!r}.")
    # A layer comes without its circuit, so a qubit's own index is all that there is.
    registers = {qubit._register for qubit in layer.qubits}
    if len(registers) > 1 or None in registers:
        raise ValueError("A layer must be of a circuit with one register; transpile it first.")
    return [qubit._index for qubit in layer.qubits]


def on_device(layer: Any, lindblad: Any) -> tuple[Any, Any]:
    """Turn an entry of ``to_layer_noise_model`` into its pairs and a map on the device's qubits."""
    if not (hasattr(layer, "operation") and isinstance(lindblad, PauliLindbladMap)):
        return layer, lindblad
    qubits = box_qubits(layer)
    body = layer.operation.body
    pairs = []
    for gate in body.data:
        if len(gate.qubits) == 2 and gate.name != "barrier":
            pairs.append(tuple(qubits[body.find_bit(q).index] for q in gate.qubits))
    # The map numbers the box's qubits in ascending order, whatever their order in the box.
    ascending = sorted(qubits)
    terms = [
        (letters, [ascending[i] for i in on], rate)
        for letters, on, rate in lindblad.to_sparse_list()
    ]
    return pairs, PauliLindbladMap.from_sparse_list(terms, 1 + max(qubits))

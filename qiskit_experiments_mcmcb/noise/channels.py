r"""A Pauli channel on a few qubits, as fidelities, as error probabilities and as Lindblad rates.

The channel :math:`ρ → \sum_E p_E E ρ E` multiplies each Pauli P by its fidelity, as in Eqs. (4) and
(5) of the paper. With both sums over the errors E that anticommute with P,

.. math:: λ_P = 1 - 2 \sum_E p_E = \exp(-2 \sum_E r_E)

For example, an X error of the probability 0.01 gives λ_Z = 0.98, and has the rate 0.0101.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import BoxOp
from qiskit.quantum_info import PTM, PauliLindbladMap
from qiskit_aer.noise import QuantumError, pauli_error
from scipy.optimize import nnls

from .. import checks
from ..clifford import paulis
from ..significance import SIGNIFICANT

#: The probability of each Pauli error, by its label in Qiskit order.
ErrorsByLabel = Mapping[str, float]
#: A Lindblad generator: its letters, their qubits, and its rate.
Generator = tuple[str, list[int], float]
#: Smaller probabilities and rates are errors of rounding.
_ROUNDING = 1e-12


def anticommutation(observed: Sequence[int], errors: Sequence[int]) -> np.ndarray:
    """Return 1 where a Pauli anticommutes with an error, and else 0. Axes: Pauli, error."""
    return np.array([[paulis.anticommute(p, error) for error in errors] for p in observed], float)


@cache
def _signs(size: int) -> np.ndarray:
    """Return the commutation sign of each two among all ``size`` = 4ⁿ Paulis."""
    return paulis.hadamard(size.bit_length() // 2)


@dataclass(frozen=True, eq=False)
class PauliChannel:
    """A channel by its ``fidelities``. Every array has an entry for each Pauli, with I first.

    >>> channel = PauliChannel.from_errors({"X": 0.01}, num_qubits=1)
    >>> channel.fidelities.tolist(), channel.rates.round(4).tolist()
    ([1.0, 1.0, 0.98, 0.98], [0.0, 0.0101, 0.0, 0.0])
    """

    fidelities: np.ndarray

    @classmethod
    def from_probabilities(cls, probabilities: np.ndarray) -> PauliChannel:
        """Take each error's probability. That of I is ignored, since it is the rest."""
        # A commutation sign less 1 is −2 where two Paulis anticommute, and otherwise 0.
        return cls(1 + (_signs(len(probabilities)) - 1) @ probabilities)

    @classmethod
    def from_errors(cls, errors: ErrorsByLabel, num_qubits: int) -> PauliChannel:
        """Take the probabilities of some errors by their labels."""
        probabilities = np.zeros(4**num_qubits)
        for label, probability in errors.items():
            probabilities[paulis.from_label(label)] += probability
        return cls.from_probabilities(probabilities)

    @classmethod
    def from_rates(cls, rates: np.ndarray) -> PauliChannel:
        """Take each Lindblad generator's rate."""
        return cls(np.exp((_signs(len(rates)) - 1) @ rates))

    @classmethod
    def from_lindblad_map(cls, lindblad: PauliLindbladMap) -> PauliChannel:
        """Take Qiskit's map."""
        rates = np.zeros(4**lindblad.num_qubits)
        for letters, on, rate in lindblad.to_sparse_list():
            rates[paulis.from_letters(letters, on)] += rate
        return cls.from_rates(rates)

    @classmethod
    def from_quantum_error(cls, error: QuantumError, name: str) -> PauliChannel:
        """Take Aer's error, and refuse it under its ``name`` unless it is a Pauli channel."""
        matrix = PTM(error.to_quantumchannel()).data.real
        if np.abs(matrix - np.diag(np.diag(matrix))).max() > 1e-9:
            raise ValueError(f"{name} must be a Pauli error, but it mixes one Pauli into another.")
        fidelities = np.ones(len(matrix))
        # The matrix has the identity first, and then the Paulis in the order of their labels.
        fidelities[paulis.all_on(error.num_qubits)] = np.diag(matrix)[1:]
        return cls(fidelities)

    @property
    def num_qubits(self) -> int:
        """The n of its 4ⁿ fidelities."""
        return len(self.fidelities).bit_length() // 2

    def _transformed(self, values: np.ndarray) -> np.ndarray:
        """Return Σ_P ±value_P / 4ⁿ for each error E, with − where P and E anticommute."""
        weights = _signs(len(values)) @ values / len(values)
        return np.where(np.abs(weights) > _ROUNDING, weights, 0.0)

    @property
    def probabilities(self) -> np.ndarray:
        """Each error's probability. One that was learned may be negative."""
        return self._transformed(self.fidelities)

    @property
    def rates(self) -> np.ndarray:
        """Each generator's rate, which may be negative even if no probability is."""
        if (lowest := self.fidelities.min()) <= 0:
            raise ValueError(f"A channel with the fidelity {lowest:g} has no Lindblad form.")
        return np.append(0.0, self._transformed(np.log(self.fidelities))[1:])

    def nearest_physical(self, std_errors: np.ndarray) -> PauliChannel:
        """Return the channel without negative probabilities that is nearest in χ².

        ``std_errors`` are those of the fidelities but for I's. A significant move gets a warning.
        """
        weights = _nonnegative_weights(1 - self.fidelities[1:], std_errors, "channel")
        return self.from_probabilities(weights)

    def nearest_lindbladian(self, std_errors: np.ndarray) -> PauliChannel:
        """Return the same without negative rates, which is the stricter condition."""
        logs = (_signs(len(self.fidelities)) - 1)[1:] @ self.rates
        errors_of_logs = std_errors / self.fidelities[1:]
        return self.from_rates(_nonnegative_weights(-logs, errors_of_logs, "Pauli-Lindblad map"))

    def _by_label(self, values: np.ndarray) -> dict[str, float]:
        n = self.num_qubits
        return {paulis.to_label(p, n): float(values[p]) for p in np.flatnonzero(values).tolist()}

    def to_errors(self) -> dict[str, float]:
        """Return the probabilities other than 0 of the errors other than I, by label."""
        return dict(sorted(self._by_label(np.append(0.0, self.probabilities[1:])).items()))

    def to_lindblad_map(self) -> PauliLindbladMap:
        """Return Qiskit's map."""
        terms = list(self._by_label(self.rates).items())
        return PauliLindbladMap.from_list(terms, num_qubits=self.num_qubits)

    def to_quantum_error(self) -> QuantumError:
        """Return Aer's error. The errors of a physical channel may add up to a little over 1."""
        probabilities = np.maximum(self.probabilities, 0)
        return pauli_error(list(self._by_label(probabilities / probabilities.sum()).items()))


def _nonnegative_weights(losses: np.ndarray, std_errors: np.ndarray, form: str) -> np.ndarray:
    """Fit loss_P = 2 Σ w_E with w ≥ 0, over the E that anticommute with P. The weight of I is 0."""
    matrix = 1 - _signs(1 + len(losses))[1:, 1:]
    weights, _ = nnls(matrix / std_errors[:, None], losses / std_errors, maxiter=100 * len(losses))
    if (shift := np.abs((matrix @ weights - losses) / std_errors).max()) > SIGNIFICANT:
        checks.warn(
            f"The learned fidelities are not those of a {form} with non-negative rates; the "
            f"nearest one moves a fidelity by {shift:.0f} standard errors."
        )
    return np.append(0.0, weights)


def chance_of_rate(rate: float) -> float:
    """Return (1 − exp(−2r))/2, the chance that a Lindblad generator with the rate r acts."""
    return -math.expm1(-2 * rate) / 2


def fidelity_of_pulses(error: float, pulses: int) -> float:
    """Return (1 − 4p/3)^k, for k pulses that each give X, Y or Z with the total probability p.

    Two of the three errors anticommute with a Pauli, so one pulse has the fidelity 1 − 2 · 2p/3.
    """
    return (1 - 4 / 3 * error) ** pulses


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

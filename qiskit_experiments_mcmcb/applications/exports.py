"""Learned noise in the forms that Qiskit's mitigation tools and Aer take."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import QuantumError, pauli_error
from qiskit_experiments.framework import ExperimentData
from scipy.optimize import nnls

from .. import checks
from ..design import paulis
from ..design.models import MAX_FULL_QUBITS
from ..estimators.decays import TOO_FAST
from ..noise.channels import rates_of
from ..results.rows import ResultRow, Results
from ..significance import SIGNIFICANT
from ..storage.stored_results import results_in

_NO_CHANNEL = (
    "These data hold no whole channel. Analyse a CliffordMCMCycleBenchmark with "
    f"paulis=None, of up to {MAX_FULL_QUBITS} qubits or with model='sparse'."
)


class LearnedChannel(NamedTuple):
    """The noise that follows a gate on some physical ``qubits``."""

    qubits: tuple[int, ...]
    #: A sparse model's map, whose qubit i is ``qubits[i]``.
    sparse: PauliLindbladMap | None
    #: All the fidelities of any other model, by the Pauli's number less 1, and their errors.
    fidelities: np.ndarray
    errors: np.ndarray


def to_pauli_lindblad_map(
    data: ExperimentData,
    qubits: Sequence[int] | None = None,
    *,
    gate: str | None = None,
    nonnegative: bool = True,
) -> PauliLindbladMap:
    r"""Return the noise that follows a gate as a map whose qubit i is ``physical_qubits[i]``.

    A generator of rate r multiplies the fidelity of each Pauli that it anticommutes with by
    :math:`e^{-2r}`. A sparse model gives its own rates. Of a full model, not every channel has
    non-negative rates: the result is the nearest one that does, with a warning if that moves a
    fidelity significantly. It also warns if ``physical_qubits`` are not in ascending order, which
    is how IBM's tools read a map; see :func:`to_layer_noise_model`.

    Args:
        data: An analysed :class:`CliffordMCMCycleBenchmark` with all its model's Paulis.
        qubits: The experiment's physical qubits, if ``data`` holds several experiments.
        gate: The gate's name or the results' ``benchmark``, if several are on those qubits.
        nonnegative: If false, a full model keeps its exact fidelities and may get negative rates.

    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.02}})
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), depths=[2, 6, 16], seed=1)
    >>> terms = to_pauli_lindblad_map(experiment.run(MCMSimulator(noise, seed=1))).to_sparse_list()
    >>> [(letters, on, round(rate, 2)) for letters, on, rate in terms if rate > 0.005]
    [('X', [0], 0.02)]
    """
    channel = checked_channel(_results_of_gate(data, qubits, gate))
    if list(channel.qubits) != sorted(channel.qubits):
        warnings.warn(
            f"This map's qubits are {list(channel.qubits)} in that order, but IBM's tools read a "
            "map by ascending qubits. For the Estimator, use to_layer_noise_model.",
            stacklevel=2,
        )
    return lindblad_map(channel, nonnegative)


def lindblad_map(channel: LearnedChannel, nonnegative: bool) -> PauliLindbladMap:
    """Return a channel as a map."""
    if channel.sparse is not None:
        return channel.sparse
    values, errors, width = channel.fidelities, channel.errors, len(channel.qubits)
    if values.min() <= 0:
        raise ValueError(f"A channel with the fidelity {values.min():g} has no Lindblad form.")
    rates = error_weights(-np.log(values), errors / values, nonnegative, "Pauli-Lindblad map")
    terms = [(paulis.to_label(p, width), rate) for p, rate in enumerate(rates, 1) if rate]
    return PauliLindbladMap.from_list(terms, num_qubits=width)


def to_quantum_error(
    data: ExperimentData, qubits: Sequence[int] | None = None, *, gate: str | None = None
) -> QuantumError:
    """Return the noise that follows a gate of up to 4 qubits as a Pauli error for Aer.

    Its qubit i is ``physical_qubits[i]``, and Aer applies it after the gate that it is added to.
    If the data give a negative probability, the result is the nearest channel without one, with a
    warning if that moves a fidelity significantly. The arguments are those of
    :func:`to_pauli_lindblad_map`.

    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_aer.noise import NoiseModel
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), depths=[2, 4, 6], num_samples=4)
    >>> error = to_quantum_error(experiment.run(MCMSimulator()))
    >>> NoiseModel().add_quantum_error(error, "cx", [0, 1])
    >>> error.ideal()
    True
    """
    channel = checked_channel(_results_of_gate(data, qubits, gate))
    if (width := len(channel.qubits)) > MAX_FULL_QUBITS:
        raise ValueError(
            f"A channel on {width} qubits is too large to list; use to_pauli_lindblad_map."
        )
    values, errors = channel.fidelities, channel.errors
    if channel.sparse is not None:
        rates = rates_of(channel.sparse)
        values = np.exp((paulis.hadamard(width) - 1) @ rates)[1:]
        errors = np.ones(len(values))
    weights = error_weights(1 - values, errors, True, "channel")
    probabilities = np.append(max(1 - weights.sum(), 0), weights)
    probabilities /= probabilities.sum()
    return pauli_error([(paulis.to_label(p, width), w) for p, w in enumerate(probabilities) if w])


def _results_of_gate(
    data: ExperimentData, qubits: Sequence[int] | None, gate: str | None
) -> Results:
    """Return the results of the one experiment with a whole channel that is meant."""
    candidates, names = [], []
    for results in results_in(data.block_for_results()):
        if whole := results.process_fidelity:
            candidates.append(results)
            names.append((whole.qubits, [whole.extra["gate"], results.benchmark]))
    if not candidates:
        raise ValueError(_NO_CHANNEL)
    return candidates[checks.one_of(names, qubits, gate)]


def checked_channel(results: Results) -> LearnedChannel:
    """Return one experiment's channel; raise if a value is missing, and warn if any is bad."""
    if (whole := results.process_fidelity) is None:
        raise ValueError(_NO_CHANNEL)
    qubits, rates = whole.qubits, results.lindblad_rates
    bad = [row for row in rates or results.fidelities if row.reason]
    if missing := [row for row in bad if np.isnan(row.value.n)]:
        raise ValueError(_undetermined(missing))
    if bad:
        warnings.warn(
            f"{len(bad)} of the values are bad; the first: {bad[0].reason}.", stacklevel=3
        )
    if rates:
        terms = [
            (row.pauli[::-1], list(map(qubits.index, row.qubits)), row.value.n) for row in rates
        ]
        sparse = PauliLindbladMap.from_sparse_list(terms, num_qubits=len(qubits))
        return LearnedChannel(qubits, sparse, np.zeros(0), np.zeros(0))
    ordered = sorted(results.fidelities, key=lambda row: paulis.from_label(row.pauli))
    values = np.array([row.value.n for row in ordered])
    errors = np.array([max(row.value.s, 1e-9) for row in ordered])
    return LearnedChannel(qubits, None, values, errors)


def _undetermined(missing: Sequence[ResultRow]) -> str:
    """Say which values of a channel are missing, and what to run for them."""
    first, qubits = missing[0], sorted({qubit for row in missing for qubit in row.qubits})
    advice = "Run the experiment again"
    if any(TOO_FAST in (row.reason or "") for row in missing):
        advice += " with depths=[1, 2, 4] and shots=2000"
    return (
        f"{first.pauli} on {list(first.qubits)} is {first.reason}. In all, {len(missing)} values "
        f"on the qubits {qubits} are missing. {advice}, and export analyze([this, other]). A qubit "
        "that is dead has to be left out of the experiment."
    )


def error_weights(
    losses: np.ndarray, errors: np.ndarray, nonnegative: bool, form: str
) -> np.ndarray:
    """Solve loss_P = 2 Σ w_Q, over the Q that anticommute with P, for the weights."""
    matrix = 1 - paulis.hadamard(len(losses).bit_length() // 2)[1:, 1:]
    if not nonnegative:
        return np.linalg.solve(matrix, losses)
    weights, _ = nnls(matrix / errors[:, None], losses / errors, maxiter=100 * len(losses))
    if (shift := np.abs((matrix @ weights - losses) / errors).max()) > SIGNIFICANT:
        warnings.warn(
            f"The learned fidelities are not those of a {form} with non-negative rates; the "
            f"nearest one moves a fidelity by {shift:.0f} standard errors.",
            stacklevel=3,
        )
    return weights

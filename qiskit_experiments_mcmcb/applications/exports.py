"""Learned noise in the forms that Qiskit's mitigation tools and Aer take."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import QuantumError, pauli_error
from qiskit_experiments.framework import ExperimentData
from scipy.optimize import nnls

from .. import checks
from ..design import paulis
from ..design.models import MAX_FULL_QUBITS
from ..experiments.analysis import own_results
from ..noise.channels import rates_of
from ..results import ResultRow
from ..significance import SIGNIFICANT

_NO_CHANNEL = (
    "These data hold no whole channel. Analyse a CliffordMCMCycleBenchmark with "
    f"paulis=None, of up to {MAX_FULL_QUBITS} qubits or with model='sparse'."
)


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
    own, rows = _learned(data, qubits, gate)
    if list(own) != sorted(own):
        warnings.warn(
            f"This map's qubits are {list(own)} in that order, but IBM's tools read a map by "
            "ascending qubits. For the Estimator, use to_layer_noise_model.",
            stacklevel=2,
        )
    return lindblad_map(own, rows, nonnegative)


def lindblad_map(
    own: tuple[int, ...], rows: list[ResultRow], nonnegative: bool
) -> PauliLindbladMap:
    """Return the map on the qubits ``own`` that :func:`checked_rows` describe."""
    if rows[0].name == "pauli_lindblad_rate":
        return _sparse_map(own, rows)
    values, errors = _fidelities(rows)
    if values.min() <= 0:
        raise ValueError(f"A channel with the fidelity {values.min():g} has no Lindblad form.")
    rates = error_weights(-np.log(values), errors / values, nonnegative, "Pauli-Lindblad map")
    terms = [(paulis.to_label(p, len(own)), rate) for p, rate in enumerate(rates, 1) if rate]
    return PauliLindbladMap.from_list(terms, num_qubits=len(own))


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
    own, rows = _learned(data, qubits, gate)
    if len(own) > MAX_FULL_QUBITS:
        raise ValueError(
            f"A channel on {len(own)} qubits is too large to list; use to_pauli_lindblad_map."
        )
    if rows[0].name == "pauli_lindblad_rate":
        rates = rates_of(_sparse_map(own, rows))
        values = np.exp((paulis.hadamard(len(own)) - 1) @ rates)[1:]
        errors = np.ones(len(values))
    else:
        values, errors = _fidelities(rows)
    weights = error_weights(1 - values, errors, True, "channel")
    probabilities = np.append(max(1 - weights.sum(), 0), weights)
    probabilities /= probabilities.sum()
    return pauli_error(
        [(paulis.to_label(p, len(own)), w) for p, w in enumerate(probabilities) if w]
    )


def _learned(
    data: ExperimentData, qubits: Sequence[int] | None, gate: str | None
) -> tuple[tuple[int, ...], list[ResultRow]]:
    """Return one experiment's qubits, and its rates or else all its fidelities."""
    by_benchmark: dict[str, list[ResultRow]] = defaultdict(list)
    for result in own_results(data.block_for_results()):
        by_benchmark[result.extra["benchmark"]].append(result)
    wholes = [r for own in by_benchmark.values() for r in _of_gate(own, "process_fidelity")]
    if not wholes:
        raise ValueError(_NO_CHANNEL)
    names = [(whole.qubits, [whole.extra["gate"], whole.extra["benchmark"]]) for whole in wholes]
    whole = wholes[checks.one_of(names, qubits, gate)]
    return whole.qubits, checked_rows(by_benchmark[whole.extra["benchmark"]])


def _of_gate(results: list[ResultRow], name: str) -> list[ResultRow]:
    return [
        r for r in results if r.name == name and "gate" in r.extra and "gate_index" not in r.extra
    ]


def checked_rows(results: list[ResultRow]) -> list[ResultRow]:
    """Return one experiment's rates, or else all its fidelities; warn if any is bad."""
    if not _of_gate(results, "process_fidelity"):
        raise ValueError(_NO_CHANNEL)
    rows = _of_gate(results, "pauli_lindblad_rate") or _of_gate(results, "pauli_fidelity")
    bad = [row for row in rows if row.reason]
    for row in bad:
        if np.isnan(row.value.n):
            raise ValueError(f"{row.extra['pauli']} on {list(row.qubits)} is {row.reason}.")
    if bad:
        warnings.warn(
            f"{len(bad)} of the values are bad; the first: {bad[0].reason}.", stacklevel=4
        )
    return rows


def _sparse_map(qubits: tuple[int, ...], rows: list[ResultRow]) -> PauliLindbladMap:
    terms = [(r.extra["pauli"][::-1], [qubits.index(q) for q in r.qubits], r.value.n) for r in rows]
    return PauliLindbladMap.from_sparse_list(terms, num_qubits=len(qubits))


def _fidelities(rows: list[ResultRow]) -> tuple[np.ndarray, np.ndarray]:
    ordered = sorted(rows, key=lambda row: paulis.from_label(row.extra["pauli"]))
    return np.array([r.value.n for r in ordered]), np.array([max(r.value.s, 1e-9) for r in ordered])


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

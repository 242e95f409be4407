"""Learned noise in the forms that Qiskit's mitigation tools and Aer take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import QuantumError
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..clifford import paulis
from ..design.models import MAX_FULL_QUBITS
from ..estimators.decays import TOO_FAST
from ..noise.channels import PauliChannel
from ..records.strays import STRAY
from ..results.rows import ResultRow, Results
from ..storage.result_table import results_in

_NO_CHANNEL = (
    "These data hold no whole channel. Analyse a CliffordMCMCycleBenchmark with "
    f"paulis=None, of up to {MAX_FULL_QUBITS} qubits or with model='sparse'."
)


class LearnedChannel(NamedTuple):
    """The noise that follows a gate, whose qubit i is the device's ``qubits[i]``."""

    qubits: tuple[int, ...]
    #: Lindblad generators for a sparse model, and otherwise a channel with all its fidelities.
    noise: PauliLindbladMap | PauliChannel
    #: The standard errors of a channel's fidelities, without that of the identity.
    std_errors: np.ndarray

    def to_lindblad_map(self, nonnegative: bool = True) -> PauliLindbladMap:
        """Return it as a map, by default the nearest one without negative rates."""
        if isinstance(self.noise, PauliLindbladMap):
            return self.noise
        channel = self.noise.nearest_lindbladian(self.std_errors) if nonnegative else self.noise
        return channel.to_lindblad_map()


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
        gate: The gate's name or the results' ``benchmark``, if several are on those qubits. A
            survey's layers are ``"layer_0"``, ``"layer_1"`` and so on.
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
        checks.warn(
            f"This map's qubits are {list(channel.qubits)} in that order, but IBM's tools read a "
            "map by ascending qubits. For the Estimator, use to_layer_noise_model."
        )
    return channel.to_lindblad_map(nonnegative)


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
    if isinstance(channel.noise, PauliLindbladMap):
        whole = PauliChannel.from_lindblad_map(channel.noise)
        return whole.nearest_physical(np.ones(4**width - 1)).to_quantum_error()
    return channel.noise.nearest_physical(channel.std_errors).to_quantum_error()


def _results_of_gate(
    data: ExperimentData, qubits: Sequence[int] | None, gate: str | None
) -> Results:
    """Select, by qubits and gate, the results of one experiment that learned a whole channel."""
    candidates, names = [], []
    for results in results_in(data.block_for_results()):
        if whole := results.process_fidelity:
            candidates.append(results)
            names.append((whole.qubits, [whole.extra["gate"], results.benchmark]))
    if not candidates:
        raise ValueError(_NO_CHANNEL)
    layers = list(dict.fromkeys(name for _, (name, _) in names))
    on_same_qubits = len({on for on, _ in names}) == 1
    if gate is None and layers[1:] and on_same_qubits and all(x.lindblad_rates for x in candidates):
        raise ValueError(
            f"These data hold a channel for each whole layer; name one of {layers} with gate=. "
            "to_device_noise shares them out to the pairs."
        )
    return candidates[checks.select_benchmark(names, qubits, gate)]


def checked_channel(results: Results) -> LearnedChannel:
    """Return one experiment's channel; raise if a value is missing, and warn if any is bad."""
    if (whole := results.process_fidelity) is None:
        raise ValueError(_NO_CHANNEL)
    qubits, rates = whole.qubits, results.lindblad_rates
    if rates and STRAY in (whole.reason or ""):
        raise ValueError(f"These data hold no channel: {whole.reason}.")
    bad = [row for row in rates or results.fidelities if row.reason]
    if missing := [row for row in bad if np.isnan(row.value.n)]:
        raise ValueError(_undetermined(missing))
    if bad:
        checks.warn(f"{len(bad)} of the values are bad; the first: {bad[0].reason}.")
    if rates:
        terms = [
            (row.pauli[::-1], list(map(qubits.index, row.qubits)), row.value.n) for row in rates
        ]
        sparse = PauliLindbladMap.from_sparse_list(terms, num_qubits=len(qubits))
        return LearnedChannel(qubits, sparse, np.zeros(0))
    ordered = sorted(results.fidelities, key=lambda row: paulis.from_label(row.pauli))
    values = np.array([1.0, *(row.value.n for row in ordered)])
    errors = np.array([max(row.value.s, 1e-9) for row in ordered])
    return LearnedChannel(qubits, PauliChannel(values), errors)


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

"""Learned noise in the forms that Qiskit and Aer take."""

from pathlib import Path

import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate
from qiskit.quantum_info import Pauli, QubitSparsePauli, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, PauliLindbladError
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime import Estimator

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    analyze,
    to_layer_noise_model,
    to_pauli_lindblad_map,
    to_quantum_error,
)
from test.helpers import CX_TRUTH, TINY, Z_PAIR, collect, collect_cx, noise, rows
from test.truth import dense_fidelities


@pytest.fixture(scope="module")
def cx_results():
    return analyze(
        collect_cx(noise(), 5000, num_samples=60, depths=[2, 30, 60]), estimator="decay", plot=False
    )


def test_a_gates_map_means_the_same_to_qiskit_and_to_aer(cx_results):
    exact = to_pauli_lindblad_map(cx_results, nonnegative=False)
    for label, value in rows(cx_results).value.items():
        assert exact.pauli_fidelity(QubitSparsePauli(label)) == pytest.approx(value.n)
    learned = to_pauli_lindblad_map(cx_results)
    assert exact.rates.min() < 0 < learned.rates.min()
    error = PauliLindbladError(
        learned.get_qubit_sparse_pauli_list_copy().to_pauli_list(), learned.rates
    )
    fidelities = dense_fidelities(CXGate(), {("cx", (0, 1)): SuperOp(error.to_quantumchannel())})
    assert fidelities == pytest.approx(CX_TRUTH, abs=0.0006)


def test_the_quantum_error_follows_the_gate_in_aer(cx_results):
    model = NoiseModel()
    model.add_quantum_error(to_quantum_error(cx_results), "cx", [0, 1])
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    for label in ("IZ", "ZI", "ZZ"):
        circuit.save_expectation_value(Pauli(label), [0, 1], label=label)
    found = AerSimulator(method="density_matrix", noise_model=model).run(circuit).result().data()
    assert found == pytest.approx({label: CX_TRUTH[label] for label in found}, abs=0.0006)


def test_a_channel_without_a_lindblad_form_is_warned_about():
    device = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.06, "IZ": 0.06}})
    data = analyze(collect_cx(device, 5000, depths=[2, 4, 6]), plot=False)
    with pytest.warns(UserWarning, match="not those of a Pauli-Lindblad map"):
        assert to_pauli_lindblad_map(data).rates.min() > 0


def test_exports_refuse_what_is_incomplete_or_ambiguous():
    with pytest.raises(ValueError, match="no whole channel"):
        to_quantum_error(analyze(collect_cx(noise(), paulis=Z_PAIR), plot=False))
    with pytest.raises(ValueError, match="not determined"):
        to_pauli_lindblad_map(analyze(collect_cx(noise(misread_0=0.5, misread_1=0.5)), plot=False))
    parts = [CliffordMCMCycleBenchmark(q, CXGate(), seed=1, **TINY) for q in ([0, 1], [3, 2])]
    device = DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.05}})
    data = analyze(
        collect(ParallelExperiment(parts), MCMSimulator(device, seed=1), backend_run=True),
        plot=False,
    )
    with pytest.raises(ValueError, match=r"matches 2 .*\[3, 2\]"):
        to_quantum_error(data)
    assert to_quantum_error(data, [3, 2]).ideal() and not to_quantum_error(data, [0, 1]).ideal()


def test_the_recipe_for_ibms_estimator_runs_as_printed():
    manual = (Path(__file__).parents[2] / "docs" / "mitigation.md").read_text(encoding="utf-8")
    recipe = manual.partition("## IBM's Estimator")[2].split("```")[1].removeprefix("python")
    device = DeviceNoise(gate_errors={("cz", (0, 1)): {"XX": 0.04}})
    backend, circuit = MCMSimulator(device, num_qubits=2, seed=1), QuantumCircuit(2)
    circuit.cz([0] * 4, [1] * 4)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), depths=[2, 4, 12], seed=1)

    def seeded(backend, options):
        twirling = {"num_randomizations": 400, "shots_per_randomization": 4}
        more = {"twirling": twirling, "simulator": {"seed_simulator": 1}}
        return Estimator(backend, options={**options, **more})

    names = {"Estimator": seeded, "to_layer_noise_model": to_layer_noise_model, "backend": backend}
    names |= {"data": collect(experiment, backend), "pubs": [(circuit, "IZ")]}
    exec(recipe, names)
    found = names["result"][0].data
    assert abs(found.evs - 1) < 4 * found.stds < (1 - 0.92**4) / 1.5

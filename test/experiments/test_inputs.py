"""The arguments that the experiments take and refuse."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CCXGate, CPhaseGate, CXGate, CZGate, RZZGate, TGate, UnitaryGate
from qiskit.quantum_info import Clifford, Operator, Pauli, PauliList, random_clifford
from qiskit.transpiler import InstructionProperties
from qiskit_experiments.framework import ExperimentData, ParallelExperiment

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleAnalysis,
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    learnable_paulis,
)
from test.helpers import CX_TRUTH, TINY, assert_recovered, collect, ladder, noise, rows, z_pair


def circuit_of(num_qubits, *steps):
    circuit = QuantumCircuit(num_qubits, 1)
    for name, *arguments in steps:
        getattr(circuit, name)(*arguments)
    return circuit


@pytest.mark.parametrize(
    ("qubits", "gate", "arguments", "message"),
    [
        ([0], TGate(), {}, "not Clifford.* t "),
        ([0, 1], RZZGate(0.3), {}, r"not Clifford.*rzz\(0.3\)"),
        ([0, 1], RZZGate(np.pi / 2 + 1e-3), {}, "not Clifford"),
        ([0, 1, 2], CCXGate(), {}, "not Clifford.*ccx"),
        ([0, 1], RZZGate(Parameter("phi")), {}, "unbound parameters: phi"),
        ([0, 1], circuit_of(2, ("measure", 0, 0)), {}, "only unitary gates, not 'measure'"),
        ([0, 1], "cx", {}, "gate must be.*'cx'"),
        ([0, 1], CXGate, {}, "gate must be"),
        ([0, 1, 2], CXGate(), {}, r"acts on 2 qubit.*\[0, 1, 2\]"),
        ([1, 1], CXGate(), {}, r"repeated qubit: \[1, 1\]"),
        ([0, -1], CXGate(), {}, "at least 0, not -1"),
        ([0, 1.5], CXGate(), {}, "integer, not 1.5"),
        (0, CXGate(), {}, "physical_qubits must be a list"),
        ([0, 1], CXGate(), {"paulis": ["ZZZ"]}, "'ZZZ' is not a Pauli label of 2"),
        ([0, 1], CXGate(), {"paulis": ["zq"]}, "'zq' is not"),
        ([0, 1], CXGate(), {"paulis": "ZZ"}, "paulis must be a list, not 'ZZ'"),
        ([0, 1], CXGate(), {"paulis": ["II"]}, "identity 'II'"),
        ([0, 1], CXGate(), {"paulis": []}, "paulis is empty"),
        ([0, 1], CXGate(), {"depths": [2, 2, 4]}, r"3 distinct values.*\[2, 2, 4\]"),
        ([0, 1], CXGate(), {"depths": [0, 2, 4]}, "at least 1, not 0"),
        ([0, 1], CXGate(), {"num_samples": 1}, "num_samples must be at least 2, not 1"),
        ([0, 1], CXGate(), {"seed": "a"}, "seed must be an integer"),
        ([0, 1], CXGate(), {"protocol": "exact"}, "protocol must be one of.*'exact'"),
        ([0, 1], CXGate(), {"model": "dense"}, "model must be one of.*'dense'"),
        ([0, 1], CXGate(), {"backend": "torino"}, "backend must be.*'torino'"),
        ([0, 1], CXGate(), {"model": "sparse", "protocol": "direct"}, "not 'direct'"),
        (range(5), random_clifford(5, seed=1), {}, "limited to 4 qubits.*paulis=.*sparse"),
        (range(3), ladder(), {"model": "sparse"}, r"qubit\(s\) \[1\] are in more than one"),
        (range(3), random_clifford(3, seed=1), {"model": "local"}, "operation on 3 qubits"),
        (range(3), circuit_of(3, ("cx", 0, 1)), {"model": "local"}, r"no noise for.*\[2\]"),
    ],
)
def test_bad_arguments(qubits, gate, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CliffordMCMCycleBenchmark(qubits, gate, **arguments)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: MCMCycleBenchmark([0, 1], [2]), r"measured_qubits \[2\] are not in"),
        (lambda: MCMCycleBenchmark([0, 1], []), "measured_qubits is empty"),
        (lambda: MCMCycleBenchmark([0, 1], paulis=["ZX"]), "'ZX' has X or Y on a measured qubit"),
        (lambda: MCMCycleBenchmark(range(6)), "2047 fidelities.*paulis="),
        (lambda: BinomialMarkovianityTest([0], depth=2), "depth must be at least 4, not 2"),
        (
            lambda: MCMCycleBenchmark([0]).set_experiment_options(rotation_angle=12),
            "rotation_angle.*12",
        ),
        (lambda: MCMCycleBenchmark([0]).set_experiment_options(twirl_measurements="no"), "'no'"),
        (lambda: MCMCycleBenchmark([0]).set_experiment_options(mcm_instruction="sx"), "'sx'"),
        (lambda: MCMCycleBenchmark([0]).analysis.set_options(assumption="clean"), "'clean'"),
        (lambda: MCMCycleBenchmark([0]).analysis.set_options(estimater="decay"), "'estimater'"),
        (lambda: MCMCycleBenchmark([0]).run(MCMSimulator(), shots=0), "shots must be at least 1"),
        (lambda: MCMCycleBenchmark([0]).run(MCMSimulator(), meas_level=1), "meas_level"),
        (lambda: analyze(ExperimentData()), "no data"),
        (lambda: analyze("job-id"), "'job-id'"),
    ],
)
def test_other_bad_input(build, message):
    with pytest.raises((TypeError, ValueError, AttributeError), match=message):
        build()


@pytest.mark.parametrize(
    ("qubits", "gate", "message"),
    [
        ([0, 2], CXGate(), "qubits 0 and 2, which the backend does not couple"),
        ([0, 9], CXGate(), "no qubit 9"),
        ([0, 2, 1], ladder(), "qubits 0 and 2"),
        ([0, 1, 4], random_clifford(3, seed=1), "no couplers within"),
    ],
)
def test_qubits_that_the_backend_lacks_are_refused_before_any_job(
    qubits, gate, message, monkeypatch
):
    simulator = MCMSimulator(coupling_map=[(0, 1), (1, 2)])
    monkeypatch.setattr(simulator, "run", lambda *a, **k: pytest.fail("a job was submitted"))
    with pytest.raises(ValueError, match=message):
        CliffordMCMCycleBenchmark(qubits, gate).run(simulator)


def test_arrays_ranges_and_tuples_serve_as_lists():
    plain = CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=["ZZ"], seed=1, **TINY).circuits()
    for qubits, labels, depths in (
        (np.arange(2), np.array(["ZZ"]), np.array([6, 2, 4])),
        (range(2), (Pauli("ZZ"),), range(2, 7, 2)),
    ):
        experiment = CliffordMCMCycleBenchmark(
            qubits,
            CXGate(),
            paulis=labels,
            depths=depths,
            num_samples=np.int32(4),
            seed=np.uint8(1),
        )
        assert experiment.circuits() == plain


@pytest.mark.parametrize(
    "gate",
    [
        Clifford(CZGate()),
        CPhaseGate(np.pi),
        UnitaryGate(Operator(CZGate())),
        circuit_of(2, ("t", 0), ("tdg", 0), ("barrier",), ("cz", 1, 0)),
        circuit_of(2, ("append", CZGate().definition.to_gate(), [0, 1])),
    ],
)
def test_any_form_of_a_clifford_is_taken(gate):
    assert learnable_paulis(gate) == learnable_paulis(CZGate())
    simulator = MCMSimulator(two_qubit_gate="cz")
    circuit = CliffordMCMCycleBenchmark(
        [0, 1], gate, protocol="standard", backend=simulator, **TINY
    ).circuits()[0]
    assert circuit.count_ops()["cz"] == circuit.metadata["xval"]


def test_the_wrong_analysis_says_so():
    data = collect(MCMCycleBenchmark([0], **TINY), MCMSimulator())
    assert "cannot analyse" in CliffordMCMCycleAnalysis().run(data).block_for_results().errors()


def test_labels_may_be_in_lower_case_or_a_pauli_list():
    for given in (["zi", "zz"], PauliList(["ZI", "ZZ"])):
        experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=given)
        assert experiment.experiment_options.paulis == ["ZI", "ZZ"]
        simulator = MCMSimulator(DeviceNoise(gate_errors={("cx", (0, 1)): {"ix": 0.01}}))
        truth = simulator.true_fidelities(CXGate(), [0, 1], given)
        assert truth == pytest.approx({"ZI": 1, "ZZ": 0.98})
    for phased in ("iZ", Pauli("iZ")):
        with pytest.raises(ValueError, match="iZ"):
            CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=[phased])


def test_a_dead_coupler_is_refused_unless_the_user_insists():
    backend = MCMSimulator(two_qubit_gate="cx", seed=1)
    backend.target.update_instruction_properties("cx", (0, 1), InstructionProperties(1e-7, 1.0))
    experiment = z_pair(backend=backend)
    for start in (experiment.plan, experiment.run, ParallelExperiment([experiment], backend).run):
        with pytest.raises(ValueError, match=r"dead coupler: 'cx' on \[0, 1\] has the error 1"):
            start()
    experiment.set_experiment_options(allow_faulty=True)
    assert_recovered(rows(experiment.run()), {"ZI": 1, "ZZ": 1}, 0.001)
    experiment.set_experiment_options(depths=None, num_samples=None, precision=1e-3)
    with pytest.raises(ValueError, match="expected errors are undefined"):
        experiment.plan()


def test_a_dead_coupler_that_a_simulator_has_other_noise_for_is_run():
    target = MCMSimulator(two_qubit_gate="cx").target
    target.update_instruction_properties("cx", (0, 1), InstructionProperties(1e-7, 1.0))
    backend = MCMSimulator(noise(), target=target, seed=1)
    assert_recovered(rows(z_pair().run(backend, shots=300)), CX_TRUTH, 0.003)


def test_a_dead_readout_is_warned_of():
    backend = MCMSimulator(noise(misread_0={1: 0.6}, misread_1={1: 0.5}))
    with pytest.warns(UserWarning, match=r"dead readout: 'measure' on \[1\] has the error 0.55"):
        z_pair().plan(backend)

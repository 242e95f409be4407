"""A gate in a backend's own two-qubit gates."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZZGate, SwapGate, iSwapGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    device_survey,
    to_stim_circuit,
)
from test.helpers import CHANNEL, PULSE_ERROR, SMALL, TINY, assert_recovered, noise, rows
from test.truth import dense_fidelities

FEW = {"depths": [1, 2, 5], "num_samples": 2}


def two_qubit_gates(circuit):
    pairs = [i for i in circuit.data if len(i.qubits) == 2 and i.name != "barrier"]
    return [(i.name, *(circuit.find_bit(q).index for q in i.qubits)) for i in pairs]


def test_two_qubit_gates_run_as_written():
    gate = QuantumCircuit(3)
    written = [("cx", 1, 0), ("cx", 1, 0), ("cz", 2, 1), ("ecr", 0, 1)]
    for name, a, b in written:
        getattr(gate, name)(a, b)
    experiment = CliffordMCMCycleBenchmark(range(3), gate, backend=MCMSimulator(), **FEW)
    for circuit in experiment.circuits():
        with_gate = not circuit.metadata["setting"].startswith("mcm")
        assert two_qubit_gates(circuit) == written * circuit.metadata["xval"] * with_gate


@pytest.mark.parametrize(("gate", "count"), [(CXGate(), 1), (iSwapGate(), 2), (SwapGate(), 3)])
def test_other_gates_use_the_fewest_native_ones(gate, count):
    device = MCMSimulator(two_qubit_gate="ecr", coupling_map=[(1, 0)])
    circuit = CliffordMCMCycleBenchmark(
        [0, 1], gate, protocol="standard", backend=device, **FEW
    ).circuits()[0]
    assert two_qubit_gates(circuit) == [("ecr", 1, 0)] * count * circuit.metadata["xval"]


@pytest.mark.parametrize(
    ("basis", "message"),
    [(["rz", "h", "cz"], "no 'sx'"), (["rz", "sx", "ch"], "none of the two-qubit Cliffords")],
)
def test_a_missing_gate_is_named_and_no_qubit_is_blamed(basis, message):
    with pytest.raises(ValueError, match=message) as caught:
        device_survey(GenericBackendV2(2, basis, seed=1))
    assert "faulty" not in str(caught.value)


def test_a_device_with_only_iswap():
    device = GenericBackendV2(3, ["rz", "sx", "x", "iswap"], seed=1)
    (own,) = device_survey(device, [(0, 1)], **TINY).component_experiment()
    assert own.circuits()[0].count_ops().keys() <= {"rz", "sx", "iswap", "barrier", "measure"}
    simulator = MCMSimulator(noise("iswap"), target=device.target, seed=1)
    truth = dense_fidelities(iSwapGate(), {("iswap", (0, 1)): CHANNEL}, PULSE_ERROR)
    data = CliffordMCMCycleBenchmark([0, 1], iSwapGate(), paulis=["XI"], seed=1, **SMALL).run(
        simulator, shots=1000
    )
    assert_recovered(rows(data), truth, 0.003)
    with pytest.raises(ValueError, match="'cx' on qubits 0 and 1, which the backend does not"):
        CliffordMCMCycleBenchmark([0, 1], CXGate()).plan(device)


@pytest.mark.parametrize("angle", [np.pi / 2, -np.pi / 2])
def test_a_native_rzz_is_benchmarked_as_itself(angle):
    target = FakeFractionalBackend().target
    pair = next(iter(target["rzz"]))
    errors = {("rzz", pair): {"IZ": 0.01, "ZZ": 0.002}, ("cx", pair): {"XX": 0.2}}
    simulator = MCMSimulator(DeviceNoise(gate_errors=errors), target=target, seed=1)
    experiment = CliffordMCMCycleBenchmark(pair, RZZGate(angle), seed=1, backend=simulator, **SMALL)
    two_qubit = [i for c in experiment.circuits() for i in c.data if i.name in ("rzz", "cx")]
    assert {(i.name, *i.params) for i in two_qubit} == {("rzz", np.pi / 2)}
    truth = dense_fidelities(RZZGate(angle), {("rzz", (0, 1)): errors["rzz", pair]})
    assert_recovered(rows(experiment.run(shots=300)), truth, 0.002)
    circuit = QuantumCircuit(5)
    circuit.rzz(0.3, *pair)
    with pytest.raises(ValueError, match="only at the angle π/2"):
        to_stim_circuit(circuit, simulator.noise)

"""Feed-forward, resets, waiting and any angle, in the simulator and in the export to stim."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime.circuit import MeasureReset, MidCircuitReset

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
from test.rotations import line, truth
from test.stim_shots import in_stim, sampled

both = pytest.mark.parametrize("run", [sampled, in_stim])


@both
@pytest.mark.parametrize("how", ["if_test", "reset_2", "measure_reset"])
def test_each_way_to_reset_an_ancilla(run, how):
    circuit = QuantumCircuit(2, 3)
    circuit.x(0)
    circuit.cx(0, 1)
    if how == "measure_reset":
        circuit.append(MeasureReset(), [1], [0])
    else:
        circuit.measure(1, 0)
    if how == "reset_2":
        circuit.append(MidCircuitReset(), [1])
    elif how == "if_test":
        with circuit.if_test((circuit.clbits[0], 1)):
            circuit.x(1)
    circuit.measure([1, 0], [1, 2])
    means = run(circuit, DeviceNoise(misread_1=0.1, misread_0=0.1)).mean(axis=0)
    assert means == pytest.approx([0.9, 0.1 * (how == "if_test"), 1], abs=0.004)


@both
def test_a_parity_of_readings_steers_a_pauli(run):
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1, 2])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(expr.logic_not(expr.bit_xor(*circuit.clbits[:2]))):
        circuit.y(2)
    circuit.h(2)
    circuit.measure(2, 2)
    bits = run(circuit, DeviceNoise(misread_0=0.1, misread_1=0.1))
    assert bits[:, 2].mean() == pytest.approx(0.5, abs=0.007) and (bits.sum(axis=1) % 2).all()


def test_a_registers_value_steers_a_pauli():
    circuit = QuantumCircuit(3, 3)
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test((circuit.cregs[0], 2)):
        circuit.x(2)
    circuit.measure(2, 2)
    bits = sampled(circuit, DeviceNoise()).astype(bool)
    assert bits[:, 2].any() and (bits[:, 2] == ~bits[:, 0] & bits[:, 1]).all()
    with pytest.raises(ValueError, match="parit"):
        in_stim(circuit, DeviceNoise())


@both
def test_the_later_of_two_writes_counts(run):
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.cz([1, 1], [2, 2])
    circuit.measure([1, 0], [0, 0])
    assert run(circuit, DeviceNoise()).all()


@both
def test_a_qubit_waits_for_as_many_mcms_as_it_is_behind(run):
    """Qubit 0 is three MCMs behind 1, and qubit 2 one. Qubit 3 meets none of them."""
    circuit = QuantumCircuit(4, 4)
    circuit.h([0, 3])
    circuit.barrier(0)  # or the pulses would run as late as they can
    circuit.barrier(3)
    circuit.measure([1, 1, 1, 2, 2], [1] * 5)
    circuit.h(2)
    circuit.cz([0, 2], [1, 1])
    circuit.h([0, 2, 3])
    circuit.measure([0, 2, 3], [0, 2, 3])
    noise = DeviceNoise(idle_errors={0: {"Z": 0.05}, 2: {"Y": 0.1}, 3: {"Z": 0.1}})
    assert run(circuit, noise).mean(axis=0) == pytest.approx([0.1355, 0, 0.1, 0], abs=0.004)


def test_any_angle_with_feed_forward_has_the_same_noise():
    backend, circuit, shots = line(3, seed=1), QuantumCircuit(3, 4), 10_000
    circuit.ry(0.4, range(3))
    circuit.cz([0, 1] * 6, [1, 2] * 6)
    circuit.barrier()
    circuit.measure(1, 3)
    circuit.barrier()
    with circuit.if_test((circuit.clbits[3], 1)):
        circuit.x(2)
    circuit.ry(-0.4, [0, 2])
    circuit.measure(range(3), range(3))
    circuit = transpile(circuit, backend, initial_layout=range(3), optimization_level=0)
    expected = truth(backend, 1).sample(circuit, np.zeros((1, 0)), shots)[0] @ [1, 2, 4, 8]
    counts = backend.run(circuit, shots=shots).result().get_counts().int_outcomes()
    for outcome, count in enumerate(np.bincount(expected, minlength=16)):
        assert abs(counts.get(outcome, 0) - count) < 4 * np.sqrt(2 * count + 2)


def test_relaxation_on_aer_and_what_it_leaves_out():
    circuit = QuantumCircuit(2, 2)
    circuit.ry(2.0, 0)
    circuit.cz(0, 1)
    circuit.measure([0, 0], [0, 1])
    noise = DeviceNoise(relaxation_before=0.1, relaxation_after=0.2, misread_1=0.05)
    expected = np.sin(1.0) ** 2 * 0.9 * np.array([0.95, 0.8])
    bits = sampled(circuit, noise, shots=20_000)
    assert bits.mean(axis=0) == pytest.approx(expected, abs=0.014)
    with pytest.warns(UserWarning, match="runs on Aer, which leaves out how long a leak lasts"):
        MCMSimulator(DeviceNoise(leakage_per_mcm=0.1)).run(circuit, shots=1).result()

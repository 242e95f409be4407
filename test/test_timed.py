"""The device with a clock against closed forms, and the codes' twirled noise against the device."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Parameter
from qiskit.circuit.classical import expr
from qiskit_ibm_runtime.circuit import MeasureReset

from test.codes import repetition_code, surface_code
from test.timed import TimedDevice
from test.truth import eigenvalue

SHOTS, WAIT = 40_000, 10e-6
CHANNEL = {"IX": 0.004, "ZI": 0.002, "YZ": 0.001}
PAIR = TimedDevice(2, {(0, 1): (68e-9, {})}, pulse_seconds=0)


def assert_ones(device, circuit, expected):
    found, expected = device.sample(circuit, SHOTS, seed=1).mean(axis=0), np.array(expected)
    assert (abs(found - expected) <= 4 * np.sqrt(expected * (1 - expected) / SHOTS)).all(), found


def test_relaxation_goes_on_until_the_middle_of_a_measurement():
    circuit = QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.ry(1, 1)
    circuit.delay(WAIT, unit="s")
    circuit.measure([0, 1], [0, 1])
    device = TimedDevice(2, t1={0: 20e-6, 1: 8e-6}, misread_0=0.02, misread_1=0.05)
    excited = [1, np.sin(0.5) ** 2] * np.exp(-(16e-9 + WAIT + 0.6e-6) / device.each("t1"))
    assert_ones(device, circuit, 0.02 + 0.93 * excited)


@pytest.mark.parametrize("echo", [False, True])
def test_an_echo_removes_the_detuning_alone(echo):
    circuit = QuantumCircuit(1, 1)
    circuit.h(0)
    circuit.delay(1250, 0)
    if echo:
        circuit.x(0)
    circuit.delay(1250, 0)
    circuit.h(0)
    circuit.measure(0, 0)
    device = TimedDevice(1, pulse_seconds=0, measure_seconds=0, t1=20e-6, t2=30e-6, detuning=1e5)
    coherence = np.exp(-WAIT / 30e-6 - (not echo) * (1e5 * WAIT) ** 2 / 2)
    assert_ones(device, circuit, [(1 - coherence) / 2])
    if not echo:
        rates = device.idle_rates(0, WAIT)
        assert np.exp(-2 * (rates["Y"] + rates["Z"]) * WAIT) == pytest.approx(coherence)
        assert rates["X"] == rates["Y"] == pytest.approx(1 / 80e-6)


@pytest.mark.parametrize(("scheduling", "waited"), [("alap", 0), ("asap", WAIT)])
def test_scheduling(scheduling, waited):
    circuit = QuantumCircuit(2, 1)
    circuit.x(0)
    circuit.delay(WAIT, 1, unit="s")
    circuit.barrier()
    circuit.measure(0, 0)
    device = replace(PAIR, t1=20e-6, scheduling=scheduling)
    assert_ones(device, circuit, [np.exp(-(waited + 0.6e-6) / 20e-6)])


@pytest.mark.parametrize("scheduling", ["alap", "asap"])
def test_feed_forward_waits_for_the_latency(scheduling):
    circuit = QuantumCircuit(3, 3)
    circuit.x([0, 2])
    circuit.barrier()
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(expr.bit_xor(*circuit.clbits[:2])):
        circuit.x(2)
    circuit.measure(2, 2)
    device = TimedDevice(3, pulse_seconds=0, t1={2: 10e-6}, latency=3e-6, scheduling=scheduling)
    assert_ones(device, circuit, [1, 0, (1 - np.exp(-0.42)) * np.exp(-0.06)])


def test_readouts_dephase_a_neighbour_only_while_it_is_in_superposition():
    circuit = QuantumCircuit(3, 2)
    for _ in range(2):
        circuit.measure(0, 0)
        circuit.reset(0)
        circuit.barrier()
        circuit.h([1, 2])
        circuit.barrier()
    circuit.measure([1, 2], [0, 1])
    device = replace(PAIR, num_qubits=3, measurement_dephasing=0.1, reset_dephasing=0.2)
    assert_ones(device, circuit, [(1 - 0.8 * 0.6) / 2, 0])


@pytest.mark.parametrize("conditional", [False, True])
def test_resets(conditional):
    circuit = QuantumCircuit(2, 2)
    circuit.x(1)
    circuit.reset([0, 1])
    circuit.measure([0, 1], [0, 1])
    device = replace(PAIR, measure_seconds=0, reset_error_0=0.01, reset_error_1=0.05)
    device = replace(device, conditional_reset=conditional, t1=7e-6)
    stays, left = np.exp(-0.1), [0.01, 0.05]
    if conditional:  # a qubit that relaxes after its projection is flipped back to 1
        left[1] = (1 - stays) * 0.01 + stays * (stays * 0.05 + (1 - stays) * 0.95)
    assert_ones(device, circuit, left)
    assert device.reset_error(0) == pytest.approx(np.mean(left))


def test_a_conditional_reset_leaves_1_after_a_wrong_reading():
    circuit = QuantumCircuit(1, 2)
    circuit.append(MeasureReset(), [0], [0])
    circuit.measure(0, 1)
    bits = TimedDevice(1, misread_0=0.2, conditional_reset=True).sample(circuit, 500)
    assert bits[:, 0].any() and bits[bits[:, 0], 1].all()


@pytest.mark.parametrize("pair", [(0, 1), (1, 0)])
def test_a_gates_channel_stays_with_its_qubits(pair):
    circuit = QuantumCircuit(2, 2)
    circuit.cz(*pair)
    circuit.measure([0, 1], [0, 1])
    assert_ones(TimedDevice(2, {(0, 1): (68e-9, {"IX": 0.1, "YZ": 0.3})}), circuit, [0.1, 0.3])


def test_the_exact_truths_of_a_gate():
    device = TimedDevice(2, {(0, 1): (68e-9, CHANNEL)})
    found = device.fidelities((0, 1))
    assert found == pytest.approx({label: eigenvalue(CHANNEL, label) for label in found})
    assert device.fidelities((1, 0))["ZI"] == pytest.approx(found["IZ"])
    assert device.gate_error((0, 1)) == pytest.approx(0.8 * 0.007)
    decohering = replace(PAIR, t1=100e-6, t2=80e-6, detuning=2e5)
    each = 68e-9 * (1 / 100e-6 + 2 / 80e-6) / 4 + (2e5 * 68e-9) ** 2 / 4
    assert decohering.gate_error((0, 1)) == pytest.approx(0.8 * 2 * each, rel=0.002)
    assert decohering.target().qubit_properties[0].t1 == pytest.approx(250e-6)


@pytest.mark.parametrize("factor", [1, -1])
def test_the_sampler_and_the_backend_fill_each_register(factor):
    angle = Parameter("angle")
    circuit = QuantumCircuit(
        QuantumRegister(2), ClassicalRegister(1, "a"), ClassicalRegister(2, "b")
    )
    circuit.sx(0)
    circuit.rz(angle if factor == 1 else -angle, 0)
    circuit.rz(factor * np.pi / 2, 0)
    circuit.sx(0)
    circuit.x(1)
    circuit.measure([0, 1], [0, 2])
    rows = np.array([[-np.pi / 2], [np.pi / 2]])
    (result,) = PAIR.sampler().run([(circuit, rows)], 5).result()
    assert [result.data.a.get_counts(row) for row in (0, 1)] == [{"1": 5}, {"0": 5}]
    assert result.data.b.get_counts() == {"10": 10}
    job = PAIR.backend().run(circuit.assign_parameters(rows[0]), shots=5)
    assert job.result().get_counts() == {"10 1": 5}


def device_for(code, **changes):
    gates = {pair: ((68 + 20 * (pair[0] % 2)) * 1e-9, CHANNEL) for pair in code.couplers}
    noise = {
        **{"t1": 60e-6, "t2": 70e-6, "detuning": 6e4, "pulse_error": 0.001},
        **{"preparation_error": 0.004, "misread_0": 0.005, "misread_1": 0.015},
        **{"measurement_dephasing": 0.004, "reset_dephasing": 0.002},
        **{"reset_error_0": 0.003, "reset_error_1": 0.012},
    }
    return TimedDevice(code.circuit.num_qubits, gates, **{**noise, **changes})


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("measure_reset", [False, True])
def test_a_codes_twirled_noise_is_the_devices(measure_reset, conditional):
    """Each data qubit starts in + and in − equally often, which stands in for a twirl."""
    code = repetition_code(distance=3, rounds=3)
    device = device_for(code, conditional_reset=conditional)
    code = code.on_hardware(device, measure_reset)
    fired, data = [], (0, 2, 4)
    for signs in range(8):
        circuit = code.circuit.copy_empty_like()
        for q in (q for k, q in enumerate(data) if signs >> k & 1):
            circuit.x(q)
        bits = device.sample(circuit.compose(code.circuit), 10_000, seed=signs)
        odd = np.array([np.mean(bits[:, clbits].sum(axis=1) % 2) for clbits in code.detectors])
        fired.append(np.minimum(odd, 1 - odd))
    assert np.mean(fired, axis=0) == pytest.approx(code.detection_rates(code.truth), rel=0.06)


def test_the_surface_code_on_hardware():
    code = surface_code(rounds=2)
    perfect = code.on_hardware(TimedDevice(17, dict.fromkeys(code.couplers, (68e-9, {}))))
    assert set(perfect.circuit.count_ops()) == {"rz", "sx", "cz", "measure", "reset", "barrier"}
    assert len(code.couplers) == 24 and not perfect.detection_rates(perfect.truth).any()
    noisy = code.on_hardware(device_for(code), measure_reset=True)
    assert noisy.circuit.count_ops()["measure_reset"] == 16
    assert (noisy.detection_rates(noisy.truth) > 0.02).all()

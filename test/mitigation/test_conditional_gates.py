"""Conditional gates that are no Paulis, on truths that share no code with the package."""

from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime.fake_provider import FakeKingston

from qiskit_experiments_mcmcb import (
    ConsistentNoiseModel,
    DeviceNoise,
    to_stim_circuit,
)
from test.branching import fourier_transform, ideal_value, phase_estimation, random_dynamic_circuit
from test.clocked import clocked_line, surveyed
from test.helpers import assert_close
from test.ibm_service import Service
from test.rotations import line, line_noise, truth
from test.trajectories import Trajectories

pytestmark = pytest.mark.filterwarnings("ignore:.*(real feed-forward|while others are busy)")
SIZE = {"num_samples": 4000, "shots": 4, "seed": 1}
#: Its three bits are not certain, so each of them depends on the corrections.
PHASE = 0.41


@pytest.fixture(scope="module")
def with_a_clock():
    device = clocked_line(2, misread_0=0.015, misread_1=0.035, latency=1e-6)
    return device, ConsistentNoiseModel(surveyed(device, seed=1)[0])


@pytest.mark.parametrize(
    ("phase", "scheduling"),
    [(3 / 8, "alap"), pytest.param(PHASE, "asap", marks=pytest.mark.thorough)],
)
def test_a_phase_estimation_of_three_bits(with_a_clock, phase, scheduling):
    (device, model), circuit = with_a_clock, phase_estimation(phase)
    device = replace(device, scheduling=scheduling)
    sampler = device.sampler(1)
    sampler._backend.feed_forward_latency = device.latency
    manager = generate_preset_pass_manager(1, sampler._backend, initial_layout=[0, 1])
    unmitigated = 1 - 2 * device.sample(manager.run(circuit), 20_000, seed=1).mean(axis=0)
    for bit in range(3):
        ideal = ideal_value(circuit, "II", [bit])
        value = model.mitigate(
            circuit, "II", sampler, parity=[bit], **{**SIZE, "num_samples": 20_000}
        )
        assert_close(value, ideal, 0.015)
        assert abs(unmitigated[bit] - ideal) > 6 * value.s
    assert sampler.sent[0].count_ops()["if_else"] == 4 and len(sampler.sent) == 3


def through_qasm2(circuit):
    return qasm2.loads(qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)


def through_qasm3(circuit):
    return qasm3.loads(qasm3.dumps(circuit))


@pytest.mark.parametrize(
    ("level", "by_register", "file"),
    [
        (None, True, through_qasm2),
        (1, False, through_qasm3),
        # Qiskit's OpenQASM 2 puts the conditional gates of a transpiled circuit on other qubits.
        pytest.param(3, True, QuantumCircuit.copy, marks=pytest.mark.thorough),
    ],
)
def test_a_phase_estimation_transpiled_and_from_a_file(three, level, by_register, file):
    (backend, model), circuit = three, phase_estimation(PHASE, by_register, width=3)
    ideal = ideal_value(circuit, "III", [2])
    if level is not None:
        manager = generate_preset_pass_manager(level, backend, initial_layout=[2, 1, 0])
        circuit = manager.run(circuit)
    assert_close(
        model.mitigate(file(circuit), "III", truth(backend, 1), parity=[2], **SIZE), ideal, 0.03
    )


def test_a_semiclassical_fourier_transform(three):
    (backend, model), circuit = three, fourier_transform(PHASE)
    for parity in ([1], [0, 2]):
        value = model.mitigate(circuit, "III", truth(backend, 1), parity=parity, **SIZE)
        assert_close(value, ideal_value(circuit, "III", parity), 0.02)


def steered(gate, angle):
    """Qubit 0 reads 1 but for its errors, and steers a gate on qubit 2, which is in 0."""
    circuit = QuantumCircuit(3, 1)
    circuit.x(0)
    circuit.measure(0, 0)
    with circuit.if_test((circuit.clbits[0], 1)):
        getattr(circuit, gate)(angle, 2)
    return circuit


def test_a_misread_is_cancelled_just_if_its_gate_can_change_the_observable(three):
    (backend, model), size = three, {**SIZE, "num_samples": 20_000}
    value = model.mitigate(steered("ry", 2.5), "ZII", truth(backend, 1), **size)
    assert_close(value, np.cos(2.5), 0.007)  # the errors of qubit 0 alone would add 0.05
    turned, about_z = (model.sampling_overhead(steered(x, 2.5), "ZII") for x in ("ry", "rz"))
    assert turned > 1.08 * about_z


@pytest.mark.parametrize("nanoseconds", [16, 1000])
def test_delays_around_a_conditional_gate(with_a_clock, nanoseconds):
    """The shorter delay has no time for a layer of its own."""
    (device, model), circuit = with_a_clock, QuantumCircuit(2, 1)
    circuit.ry(2.0, 0)
    circuit.measure(0, 0)
    circuit.delay(nanoseconds, 1, unit="ns")
    with circuit.if_test((circuit.clbits[0], 1)):
        circuit.ry(1.2, 1)
    circuit.delay(nanoseconds, 1, unit="ns")
    value = model.mitigate(circuit, "XI", device.sampler(1), **SIZE)
    assert_close(value, np.sin(1.0) ** 2 * np.sin(1.2), 0.015)


def test_the_estimator_binds_a_conditional_angle(three):
    (backend, model), angles = three, np.array([0, 0.8, np.pi / 2, np.pi, -2])
    pub = steered("ry", Parameter("angle")), [["XII"], ["ZII"]], angles[:, None]
    (result,) = model.estimator(truth(backend, 1), seed=1).run([pub], precision=0.02).result()
    assert (np.abs(result.data.evs - [np.sin(angles), np.cos(angles)]) < 4 * result.data.stds).all()
    assert result.data.stds.max() < 0.03


def random_case(seed):
    """Return a circuit, and the Pauli and the parity with the largest value of some."""
    rng = np.random.default_rng(seed)
    circuit = random_dynamic_circuit(rng)
    labels = ["".join(letters) for letters in product("IXYZ", repeat=3)][1:]
    options = [(str(label), [0][: rng.integers(2)]) for label in rng.choice(labels, 6)]
    values = [ideal_value(circuit, *option) for option in options]
    best = int(np.argmax(np.abs(values)))
    return circuit, *options[best], values[best]


@pytest.mark.parametrize(
    "seeds", [range(4), pytest.param(range(4, 24), marks=pytest.mark.thorough)]
)
def test_random_circuits(three, seeds):
    (backend, model), pulls = three, []
    for seed in seeds:
        circuit, label, parity, ideal = random_case(seed)
        size = {"num_samples": 4000, "shots": 2, "seed": seed}
        value = model.mitigate(circuit, label, truth(backend, seed), parity=parity, **size)
        assert_close(value, ideal, 0.04)
        pulls.append((value.n - ideal) / value.s)
    assert np.sqrt(np.mean(np.square(pulls))) < 1 + 3 / np.sqrt(2 * len(seeds))


def test_the_simulator_has_the_truths_noise_and_stim_refuses():
    backend, shots = line(3, seed=1), 10_000
    circuit = fourier_transform(PHASE)
    circuit.barrier()
    circuit.x(range(3))
    counts = backend.run(circuit, shots=shots).result().get_counts().int_outcomes()
    (bits,) = Trajectories(backend, **line_noise(3)).sample(circuit, np.zeros((1, 0)), shots)
    expected = np.bincount(bits @ [1, 2, 4], minlength=8)
    found = np.array([counts.get(k, 0) for k in range(8)])
    assert (np.abs(found - expected) < 4 * np.sqrt(found + expected)).all()
    with pytest.raises(ValueError, match="qubit 1 applies a gate that is no Pauli"):
        to_stim_circuit(circuit, DeviceNoise())


@pytest.mark.filterwarnings("ignore:The model is of")
def test_jobs_keep_to_ibms_limit_on_broadcasts(three):
    """Each twirl has three corrections, and one reset before them. The service cancels each job."""
    service = Service(FakeKingston())
    with suppress(RuntimeError):
        three[1].mitigate(
            phase_estimation(PHASE, width=3), "III", service.backend, parity=[2], num_samples=1000
        )
    broadcasts = []
    for k in range(len(service.uploads)):
        sent = zip(service.program(k).circuits.to_python(), service.twirls(k), strict=True)
        broadcasts.append(sum(one.count_ops()["if_else"] * twirls for one, twirls in sent))
    assert broadcasts == [2400, 1600]

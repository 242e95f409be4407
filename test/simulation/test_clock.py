"""Time in the simulator and in the export to stim: waits, delays, resets and latency."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_experiments.library import T1, T2Hahn
from qiskit_ibm_runtime.circuit import MeasureReset
from qiskit_ibm_runtime.fake_provider import FakeTorino
from scipy.linalg import hadamard

from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator, to_stim_circuit
from test.stim_shots import in_stim, sampled
from test.timed import TimedDevice

T2 = {0: 8e-6, 1: 20e-6, 2: 5e-6, 3: 12e-6}
GATES = {(0, 1): 68e-9, (1, 2): 400e-9, (2, 3): 208e-9}
DURATIONS = {"sx": 0.0, "cz": GATES, "measure": 1.2e-6, "reset": 8e-7, "if_else": 6e-7, "dt": 4e-9}
RATES = {q: {"Z": 0.5 / t2} for q, t2 in T2.items()}


def on_aer(circuit, noise):
    """Sample a circuit with a rotation that changes no outcome, but that stim cannot take."""
    changed = QuantumCircuit(circuit.num_qubits, circuit.num_clbits)
    changed.rz(0.3, 0)
    changed.barrier(0)
    changed.rz(-0.3, 0)
    return sampled(changed.compose(circuit), noise, shots=20_000)


everywhere = pytest.mark.parametrize("run", [sampled, in_stim, on_aer])


def layered_circuit(rng):
    """Draw layers of gates, delays, MCMs with feed-forward, and resets, and undo the gates."""
    circuit = QuantumCircuit(4, 8)
    circuit.h(range(4))
    gates, free = [], list(range(4, 8))
    for step in rng.choice(["gates", "delay", "measure", "reset"], 6, p=[0.4, 0.2, 0.2, 0.2]):
        circuit.barrier()
        if step == "gates":
            gates.append([[(0, 1), (2, 3)], [(1, 2)], [(0, 1)]][rng.integers(3)])
            for pair in 2 * gates[-1]:
                circuit.cz(*pair)
        elif step == "delay":
            circuit.delay(int(rng.integers(1, 200)), int(rng.integers(4)))
        elif step == "reset":
            circuit.reset(3)
        elif free:
            circuit.measure(3, clbit := free.pop())
            with circuit.if_test((circuit.clbits[clbit], 1)):
                circuit.z(int(rng.integers(3)))
    circuit.barrier()
    circuit.h(range(3))
    circuit.measure(range(4), range(4))
    return circuit


@pytest.mark.parametrize("seed", range(12))
def test_random_layers_against_a_device_with_a_clock(seed):
    circuit, shots = layered_circuit(np.random.default_rng(seed)), 40_000
    device = TimedDevice(
        4,
        {pair: (seconds, {}) for pair, seconds in GATES.items()},
        pulse_seconds=0.0,
        measure_seconds=1.2e-6,
        reset_seconds=8e-7,
        t2=T2,
        reset_error_0=0.02,
        reset_error_1=0.07,
        latency=6e-7,
        scheduling="asap",
    )
    in_gates = {}
    for pair, seconds in GATES.items():
        a, b = (-np.expm1(-seconds / T2[q]) / 2 for q in pair)
        in_gates["cz", pair] = {"IZ": a * (1 - b), "ZI": b * (1 - a), "ZZ": a * b}
    noise = DeviceNoise(
        gate_errors=in_gates,
        idle_rates=RATES,
        durations=DURATIONS,
        reset_error=0.02,
        reset_error_from_1=0.05,
    )

    def parities(bits):
        return hadamard(256) @ np.bincount(bits @ 2 ** np.arange(8), minlength=256) / shots

    truth = parities(device.sample(circuit, shots, seed))
    sigma = np.sqrt((2 - 2 * truth**2) / shots) + 1e-12
    assert np.abs((parities(sampled(circuit, noise, seed, shots)) - truth) / sigma).max() < 5
    # stim has one rate for both states, which is right for the qubits that are never reset.
    written = to_stim_circuit(circuit, noise).compile_sampler(seed=seed).sample(shots)
    assert np.abs((parities(written) - truth) / sigma)[:8].max() < 5


@pytest.mark.parametrize(("experiment", "name"), [(T1, "T1"), (T2Hahn, "T2")])
def test_stock_experiments_find_the_calibrations_times(experiment, name):
    backend = MCMSimulator.from_backend(FakeTorino(), seed=1)
    reported = getattr(backend.target.qubit_properties[3], name.lower())
    run = experiment([3], np.linspace(1e-6, 4 * reported, 20), backend=backend)
    run.analysis.set_options(plot=False)
    data = run.run(shots=2000, backend_run=True).block_for_results()
    row = data.analysis_results(name, dataframe=True).iloc[0]
    assert row.quality == "good" and abs(row.value.n - reported) < 4 * row.value.s < 0.2 * reported


@everywhere
def test_a_qubit_relaxes_before_its_measurement_and_is_twirled_elsewhere(run):
    circuit = QuantumCircuit(3, 3)
    circuit.id([0, 1, 2])
    circuit.x([1, 2])
    circuit.delay(10, [0, 1, 2], unit="us")
    circuit.x(2)
    circuit.measure(range(3), range(3))
    means = run(circuit, DeviceNoise(t1=20e-6, durations=DURATIONS)).mean(axis=0)
    assert means == pytest.approx([0, np.exp(-0.5), (1 - np.exp(-0.5)) / 2], abs=0.012)


@pytest.mark.parametrize("run", [sampled, in_stim])
@pytest.mark.parametrize("scheduled", [False, True])
def test_the_time_of_an_mcm_is_not_counted_twice(run, scheduled):
    """Qubit 0 has ``idle_errors`` for the MCM, and its rate only for the delay that follows."""
    noise = DeviceNoise(idle_errors={0: {"Z": 0.02}}, idle_rates=RATES, durations=DURATIONS)
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.barrier()
    circuit.measure(1, 1)
    circuit.delay(100, 1)
    circuit.barrier()
    circuit.h(0)
    circuit.measure(0, 0)
    if scheduled:
        circuit = transpile(
            circuit, MCMSimulator(noise), initial_layout=[0, 1], scheduling_method="alap"
        )
        assert circuit.count_ops()["delay"] > 1
    truth = (1 - 0.96 * np.exp(-4e-7 / T2[0])) / 2
    assert run(circuit, noise)[:, 0].mean() == pytest.approx(truth, abs=0.0012)


@everywhere
def test_a_reset_that_acts_on_its_reading_fails_where_that_is_wrong(run):
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.append(MeasureReset(), [0], [0])
    circuit.measure(0, 1)
    noise = DeviceNoise(by_instruction={"measure_reset": {"misread_1": 0.1, "reset_error": 0.03}})
    misread, failed = (run(circuit, noise) ^ [1, 0]).astype(bool).T
    assert failed[misread].mean() == pytest.approx(0.97, abs=0.015)
    assert failed[~misread].mean() == pytest.approx(0.03, abs=0.005)


@everywhere
def test_a_reset_fails_by_the_state_that_it_finds(run):
    circuit = QuantumCircuit(2, 2)
    circuit.x(1)
    circuit.reset([0, 1])
    circuit.measure([0, 1], [0, 1])
    means = run(circuit, DeviceNoise(reset_error=0.02, reset_error_from_1=0.1)).mean(axis=0)
    assert means == pytest.approx([0.02, 0.12], abs=0.008)


def test_a_calibrations_resets_take_time_and_fail():
    backend, circuit = MCMSimulator.from_backend(FakeTorino(), seed=1), QuantumCircuit(2, 2)
    circuit.x(0)
    circuit.h(1)
    circuit.barrier()
    circuit.reset(0)
    circuit.barrier()
    circuit.h(1)
    circuit.measure([0, 1], [0, 1])
    target, properties = backend.target, FakeTorino().properties()
    wrong = [
        [properties.qubit_property(q, f"prob_meas{1 - s}_prep{s}")[0] for s in (0, 1)]
        for q in (0, 1)
    ]
    dephased = -np.expm1(-target["reset"][0,].duration / target.qubit_properties[1].t2) / 2
    truth = [
        m0 + (1 - m0 - m1) * p for (m0, m1), p in zip(wrong, (wrong[0][1], dephased), strict=True)
    ]
    for bits in (sampled(circuit, backend.noise), in_stim(circuit, backend.noise)):
        assert bits.mean(axis=0) == pytest.approx(truth, rel=0.06)


def test_the_export_says_which_durations_it_has_guessed():
    circuit = QuantumCircuit(3)
    circuit.cz([0, 1], [1, 2])
    with pytest.warns(UserWarning, match="typical ones: 68 ns for 'cz'"):
        to_stim_circuit(circuit, DeviceNoise(idle_rates=RATES))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"t1": 0}, "t1 must be above 0"),
        ({"idle_rates": {0: {"Q": 1.0}}}, "'Q'"),
        ({"idle_rates": {0: {"Z": -1.0}}}, r"idle_rates\[0\]\['Z'\].*-1"),
        ({"idle_rates": {0: 3.0}}, "must map X, Y and Z"),
        ({"durations": {"cz": 68}}, r"durations\['cz'\], in seconds,.*68"),
        ({"reset_error": {0: 1.5}}, r"reset_error.*1\.5"),
    ],
)
def test_bad_times_are_named(fields, message):
    with pytest.raises((TypeError, ValueError), match=message):
        DeviceNoise(**fields)

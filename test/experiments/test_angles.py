"""Coherent angles and the budget of a gate's error."""

import re
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RZZGate, SwapGate
from qiskit.quantum_info import Operator, Pauli
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    compare,
    device_survey,
    survey_table,
)
from qiskit_experiments_mcmcb.results.summary import summary
from qiskit_experiments_mcmcb.storage.result_table import results_in
from test.clocked import QUICK, SLOW, TWO_PAIRS
from test.helpers import TINY, analysed, assert_close, calibrated, on_transmons, qubits_of, rows
from test.lindblad import GATE_SECONDS
from test.physical import ANGLE_CASES, MISCALIBRATED, budget, corrected, gate_error

READOUT = {"misread_0": 0.01, "misread_1": 0.03, "relaxation_after": 0.01}
OF_CZ = {"IZ": 0.02, "ZI": -0.031, "ZZ": 0.011}
OF_CX = {"IZ": 0.02, "XI": -0.031, "XZ": 0.011}


def with_angles(experiment):
    experiment.set_experiment_options(coherent_errors=True)
    experiment.analysis.set_options(plot=False, estimator="decay")
    return experiment


def only_angles(gate, qubits=(0, 1), seed=1, **arguments):
    arguments = {"protocol": "standard", "seed": seed, **TINY, **arguments}
    return with_angles(CliffordMCMCycleBenchmark(qubits, gate, **arguments))


def assert_angles(table, truth, largest_error=1e-3):
    assert sorted(table.index) == sorted(truth) and set(table.quality) == {"good"}
    for label, row in table.iterrows():
        assert_close(row.value, truth[label], largest_error)


def simulator(name, angles, seed=1, **noise):
    """Return a device with that native gate alone, whose Pauli error favours one quadrature."""
    gate = name, (0, 1)
    noise = DeviceNoise(
        gate_angles={gate: angles},
        gate_errors={gate: {"XY": 0.002, "IY": 0.001}},
        **READOUT,
        **noise,
    )
    return MCMSimulator(noise, seed=seed)


@pytest.mark.parametrize(
    ("gate", "truth"),
    [(CZGate(), OF_CZ), (CXGate(), OF_CX), (ECRGate(), OF_CX), (RZZGate(np.pi / 2), OF_CZ)],
)
def test_the_angles_of_native_gates(gate, truth):
    backend = simulator(gate.name, {**truth, "IY": 0.02, "YX": -0.01})
    assert_angles(rows(only_angles(gate).run(backend, shots=100), "coherent_angle"), truth)


@pytest.mark.parametrize("native", ["cz", "ecr"])
@pytest.mark.parametrize("qubits", [(0, 1), (1, 0)])
@pytest.mark.thorough
def test_the_angles_of_a_compiled_gate_are_in_the_frame_of_the_gate_asked_for(native, qubits):
    angles = OF_CZ if native == "cz" else OF_CX
    backend, experiment = simulator(native, angles), only_angles(CXGate(), qubits)
    backend = MCMSimulator(backend.noise, target=without_gates(backend, but=native), seed=1)
    table = rows(experiment.run(backend, shots=100), "coherent_angle")
    assert sorted(table.index) == sorted(OF_CX)
    sizes = [abs(angle) for angle in angles.values()]
    first, second = sizes[:2] if qubits == (0, 1) else sizes[1::-1]
    for label, size in zip(OF_CX, (first, second, sizes[2]), strict=True):
        assert_close(np.sign(table.value[label].n) * table.value[label], size, 1e-3)
    # A local Clifford keeps the product of the three signs, since it keeps P₀ · P₁ = P₀P₁.
    assert np.prod([value.n for value in table.value]) < 0


def without_gates(backend, but):
    target = Target(num_qubits=2, dt=backend.target.dt)
    for name in backend.target.operation_names - {"if_else"}:
        instruction = backend.target.operation_from_name(name)
        if instruction.num_qubits == 1 or name == but:
            on = backend.target[name]
            target.add_instruction(instruction, {q: on[q] for q in on if q != (1, 0)}, name=name)
    return target


def rotation(angles):
    factors = (
        np.cos(angle / 2) * np.eye(4) - 1j * np.sin(angle / 2) * Pauli(label).to_matrix()
        for label, angle in angles.items()
    )
    return np.linalg.multi_dot(list(factors))


@pytest.mark.parametrize("seed", range(12))
def test_any_angles_are_right_or_bad(seed):
    rng = np.random.default_rng(seed)
    special = [0, np.pi / 2, np.pi, 3.0]
    drawn = rng.choice(special, 3) if seed % 3 == 0 else rng.uniform(-np.pi, np.pi, 3)
    truth = dict(zip(OF_CZ, drawn.tolist(), strict=True))
    noisy = simulator("cz", truth, seed)
    backend = MCMSimulator(noisy.noise, target=simulator("cz", {}).target, seed=seed)
    table = rows(only_angles(CZGate(), seed=seed).run(backend, shots=50), "coherent_angle")
    good = table[table.quality == "good"]
    # Only the odd length tells θ from θ + π, and it has the factor cos θ_ZZ.
    assert len(good) == 3 or (abs(np.cos(truth["ZZ"])) < 0.3 and list(good.index) == ["ZZ"])
    found = {label: value.n for label, value in good.value.items()}
    assert abs(np.sin(found["ZZ"] - truth["ZZ"])) < 4 * good.value["ZZ"].s
    if len(good) == 3:
        assert Operator(rotation(found)).equiv(Operator(rotation(truth)), atol=4e-3)


def test_of_two_sets_of_angles_with_one_unitary_the_smaller_is_given():
    truth = {"IZ": 0.1, "ZI": 0.0, "ZZ": 3.0}
    backend = MCMSimulator(simulator("cz", truth).noise, target=simulator("cz", {}).target, seed=1)
    table = rows(only_angles(CZGate()).run(backend, shots=50), "coherent_angle")
    assert_angles(table, truth)
    assert table.note.str.contains("adding π to all the angles").all()


@pytest.mark.parametrize("case", ["pulses that over-rotate", "a detuning in pulses and gate"])
@pytest.mark.thorough
def test_photons_and_pulses_do_not_pass_for_the_gates_angles(case):
    """Spread over a block, these photons would be 3 mrad, and the pulses' detuning is up to 8."""
    device = replace(ANGLE_CASES[case], photon_shift=0.4)
    experiment = only_angles(CZGate(), backend=calibrated(device))
    data = analysed(on_transmons(experiment).run([device], 400, seed=1), estimator="decay")
    assert_angles(rows(data, "coherent_angle"), device.angles, 6e-4)


@pytest.mark.parametrize("precision", [1e-4, 1e-3])
def test_the_angles_take_at_most_a_second(precision):
    seconds = []
    for coherent_errors in (False, True):
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CZGate(), protocol="auto", precision=precision
        )
        experiment.set_experiment_options(coherent_errors=coherent_errors)
        seconds.append(experiment.plan(calibrated(MISCALIBRATED, GATE_SECONDS)).qpu_seconds)
    assert 0.3 < seconds[1] - seconds[0] <= 1


@pytest.fixture(scope="module")
def miscalibrated():
    backend = calibrated(MISCALIBRATED, GATE_SECONDS)
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="auto", precision=2e-4, seed=1, backend=backend
    )
    circuits = on_transmons(experiment).run([MISCALIBRATED], experiment.plan().shots, seed=1)
    return analysed(circuits, plot=True)


@pytest.mark.thorough
def test_each_part_of_the_budget(miscalibrated):
    table, truth = rows(miscalibrated, "gate_error_part"), budget(MISCALIBRATED)
    assert list(table.cause) == list(truth) and set(table.quality) == {"good"}
    for row in table.itertuples():
        assert_close(row.value, truth[row.cause], 3e-4)
    left = rows(miscalibrated, "gate_error").value.item() - sum(table.value)
    assert abs(left.n) < 1e-12 and left.s < 1e-12
    assert any(name.startswith("error_budget") for name in miscalibrated.figure_names)


@pytest.mark.thorough
def test_the_advice_lowers_the_true_error_as_it_promises(miscalibrated):
    answer = dict(summary(results_in(miscalibrated)))
    assert list(answer)[:3] == ["Gate error", "Its causes", "Recalibrate"]
    advice = answer["Recalibrate"]
    turns = {int(q): float(x) for x, q in re.findall(r"rz\((\S+)\) on qubit (\d)", advice)}
    phase = 1e-3 * float(re.search(r"conditional phase is off by (\S+)", advice)[1])
    diagonal = np.angle(np.diag(rotation(MISCALIBRATED.angles)))
    assert phase == pytest.approx(diagonal @ [1, -1, -1, 1], abs=0.004)
    local = {"IZ": -turns[0], "ZI": -turns[1]}
    now = rows(miscalibrated, "gate_error").value.item().n
    promises = map(float, re.findall(r" to (0\.\d+) ±", advice))
    for promised, angles in zip(promises, (local, {**local, "ZZ": -phase / 2}), strict=True):
        gain = gate_error(MISCALIBRATED) - gate_error(corrected(MISCALIBRATED, angles))
        assert now - promised == pytest.approx(gain, abs=7e-5)  # its last digit is up to 0.0001


@pytest.mark.thorough
def test_a_survey_has_the_budget_in_its_table_its_map_and_its_changes():
    """The first pair waits 120 ns for the second."""
    pairs, runs = [(0, 1), (134, 135)], []
    for conditional in (0.0, 0.06):
        angles = {("cz", pairs[0]): OF_CZ, ("cz", pairs[1]): {"ZZ": conditional, "IZ": -0.04}}
        backend = MCMSimulator.from_backend(FakePittsburgh(), gate_angles=angles, seed=1)
        survey = device_survey(backend, pairs, protocol="auto", precision=1e-3, seed=1)
        survey.analysis.set_options(estimator="decay", plot=bool(conditional))
        runs.append(survey.run().block_for_results())
    table = survey_table(runs[1]).set_index("qubits")
    columns = [f"coherent_angle_{name}" for name in ("0", "1", "joint")]
    truth = np.array([list(OF_CZ.values()), [-0.04, 0, 0.06]])
    assert table[columns].to_numpy() == pytest.approx(truth, abs=0.003)
    assert list(table.gate_error_coherent) == pytest.approx((truth**2).sum(axis=1) / 5, rel=0.1)
    titles = [axes.get_title() for axes in runs[1].figure(0).figure.axes]
    assert titles[:2] == ["Gate error", "Its coherent part"]
    changed = compare(*runs).query("significant and name in ('coherent_angle', 'gate_error_part')")
    assert set(changed.qubits) == {pairs[1]}
    assert {*changed.pauli.dropna(), *changed.cause.dropna()} == {"ZZ", "coherent"}


@pytest.mark.parametrize("as_a_layer", [False, True])
@pytest.mark.thorough
def test_a_detuning_counts_for_a_gates_own_time_and_not_for_its_wait(as_a_layer):
    detuning = {0: 2e5, 1: -1e5, 2: 0.0, 3: 1e5, 4: 5e4}
    device = replace(TWO_PAIRS, mean_detuning=detuning, detuning=0.0)
    sampler, layer = device.sampler(1), QuantumCircuit(4)
    layer.cz([0, 2], [1, 3])
    experiment = only_angles(layer, [0, 1, 3, 4], model="sparse")
    if not as_a_layer:
        experiment = with_angles(
            device_survey(sampler._backend, protocol="standard", seed=1, **TINY)
        )
    table = rows(experiment.run(sampler=sampler, shots=100), "coherent_angle")
    for (first, second), seconds in (((0, 1), QUICK), ((3, 4), SLOW)):
        truth = {"IZ": detuning[first] * seconds, "ZI": detuning[second] * seconds, "ZZ": 0}
        own = table[[qubits_of(row) == (first, second) for _, row in table.iterrows()]]
        assert_angles(own, truth, 1.5e-3)


def test_the_gates_of_a_layer():
    layer, other = QuantumCircuit(5), {"IZ": 0.0, "ZI": 0.05, "ZZ": -0.02}
    layer.cz([0, 3], [1, 4])
    noise = DeviceNoise(gate_angles={("cz", (0, 1)): OF_CZ, ("cz", (3, 4)): other}, **READOUT)
    backend = MCMSimulator(noise, coupling_map=[(0, 1), (1, 2), (2, 3), (3, 4)], seed=1)
    table = rows(only_angles(layer, range(5), model="sparse").run(backend), "coherent_angle")
    for pair, truth in (((0, 1), OF_CZ), ((3, 4), other)):
        assert_angles(table[[qubits_of(row) == pair for _, row in table.iterrows()]], truth)


@pytest.mark.parametrize("model", ["full", "sparse"])
def test_the_phase_that_an_mcm_gives_a_waiting_qubit(model):
    angles = {0: {(1,): {"Z": 0.15}, (0, 1): {"ZZ": -0.04}}, 2: {(2, 1): {"ZZ": 0.07}}}
    noise = DeviceNoise(mcm_angles=angles, idle_errors={1: {"Z": 0.004}}, **READOUT)
    backend = MCMSimulator(noise, coupling_map=[(0, 1), (1, 2), (2, 3)], seed=1)
    experiment = with_angles(MCMCycleBenchmark(range(4), [0, 2], model=model, seed=1, **TINY))
    data, found = experiment.run(backend, shots=100), {}
    for label, row in rows(data, "coherent_angle").iterrows():
        on = [q for q, letter in zip(qubits_of(row), label[::-1], strict=True) if letter == "Z"]
        assert row.quality == "good"
        found[tuple(on)] = row.value
    truth = {(1,): 0.15, (3,): 0, (0, 1): -0.04, (1, 2): 0.07, (2, 3): 0}
    assert found.keys() - {(0, 3)} == truth.keys()
    for on, value in found.items():
        assert_close(value, truth.get(on, 0), 0.004)
    assert (
        "qubit 1 with the sign of qubit 2's reading"
        in dict(summary(results_in(data)))["MCM phases"]
    )


def cz_and_h():
    circuit = QuantumCircuit(2, name="cz_and_h")
    circuit.cz(0, 1)
    circuit.h(0)
    return circuit


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (lambda: only_angles(SwapGate()), "a CZ, a CX, an ECR or a layer of them, and 'swap' is"),
        (lambda: only_angles(cz_and_h()), "keeps a Pauli on each qubit, and 'cz_and_h' does not"),
        (lambda: with_angles(MCMCycleBenchmark([3])), r"a qubit that waits, and all of \[3\]"),
    ],
)
def test_what_has_no_angles_is_refused(experiment, message):
    with pytest.raises(ValueError, match=message):
        experiment().plan(MCMSimulator())


@pytest.mark.parametrize("max_clbits", [100, 40])
def test_the_blocks_keep_to_a_backends_limit(max_clbits):
    backend, experiment = MCMSimulator(), only_angles(CZGate())
    backend.max_clbits, experiment.backend = max_clbits, backend
    if max_clbits > 76:
        assert max(circuit.num_clbits for circuit in experiment.circuits()) == 76
    else:
        with pytest.raises(ValueError, match="coherent_errors needs 37 MCMs"):
            experiment.plan()

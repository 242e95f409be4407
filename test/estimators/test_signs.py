"""Stray Paulis, which make fidelities negative, against truths from their commutation alone."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, SwapGate
from qiskit.quantum_info import Pauli, random_clifford

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    to_device_noise,
    to_pauli_lindblad_map,
    to_quantum_error,
)
from qiskit_experiments_mcmcb.plotting.cycle_figures import fidelity_figure
from qiskit_experiments_mcmcb.pooling import Fits
from qiskit_experiments_mcmcb.records import Run
from test.helpers import (
    analysed,
    assert_close,
    assert_recovered,
    calibrated,
    collect,
    ladder,
    on_transmons,
    rows,
    without_signs,
)
from test.physical import PHYSICAL
from test.transmons import LABELS

SIZE = {"depths": [2, 6, 16], "num_samples": 6, "seed": 1}


def fidelity(label, errors):
    return 1 - 2 * sum(p for error, p in errors.items() if Pauli(label).anticommutes(Pauli(error)))


def simulator(errors=None, gate="cz", **more):
    """Return a device whose calibration knows nothing of the ``errors`` of qubits 0 and 1."""
    fields = {"relaxation_after": 0.005, "misread_1": 0.01}
    reported = MCMSimulator(DeviceNoise(gate_errors={(gate, (0, 1)): {"IZ": 0.003}}, **fields))
    noise = DeviceNoise(gate_errors={(gate, (0, 1)): errors or {}}, **fields, **more)
    return MCMSimulator(noise, seed=1, target=reported.target)


def results(experiment, backend, shots=100):
    return analyze(collect(experiment, backend, shots), plot=False)


@pytest.fixture(scope="module")
def stray_z():
    return results(CliffordMCMCycleBenchmark([0, 1], CZGate(), **SIZE), simulator({"IZ": 0.99}))


def test_a_gate_with_a_stray_z_has_negative_fidelities(stray_z):
    table = rows(stray_z)
    assert_recovered(table, {label: fidelity(label, {"IZ": 0.99}) for label in LABELS}, 0.01)
    assert table.note.str.contains("stray Pauli IZ (Z on qubit 0)", regex=False).all()
    for row in table.itertuples():
        assert row.lower <= row.upper and abs(row.lower - row.value.n) < 0.03
        assert row.cptp_lower <= row.cptp_upper and abs(row.cptp_upper - row.value.n) < 0.05
    assert_close(rows(stray_z, "process_fidelity").value.item(), 0.01, 0.002)
    assert_close(rows(stray_z, "pauli_error_rate").value["IZ"], 0.99, 0.002)
    assert_close(rows(stray_z, "pauli_fidelity_product").value["IX*ZX"], 0.98**2, 0.01)


def test_the_figure_has_the_geometric_means_beside_negative_fidelities(stray_z):
    fits = Fits(stray_z)
    (axes,) = fidelity_figure(fits.alone(*fits.experiments)).axes
    lines = [x for x in axes.collections if x.get_label().startswith("geometric mean")]
    means = sorted(segment[0, 1] for line in lines for segment in line.get_segments())
    assert means == pytest.approx([-0.98, -0.98, 1, 1], abs=0.01)


def test_the_exports_hold_a_stray_z_or_refuse_it(stray_z):
    assert max(to_quantum_error(stray_z).probabilities) == pytest.approx(0.99, abs=0.005)
    assert not to_quantum_error(stray_z).ideal()
    with pytest.warns(UserWarning, match="In this model"):
        errors = to_device_noise(stray_z).gate_errors["cz", (0, 1)]
    assert errors["IZ"] == pytest.approx(0.99, abs=0.005)
    with pytest.raises(ValueError, match="no Lindblad form"):
        to_pauli_lindblad_map(stray_z)
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    with pytest.raises(ValueError, match="stray Pauli IZ"):
        ConsistentNoiseModel(stray_z).predict(circuit, "IX")


def test_a_run_without_sign_circuits_says_that_it_cannot_see_the_signs():
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["IX", "ZX"], **SIZE)
    data = collect(experiment, simulator({"IZ": 0.01}), 100).data()
    without = analysed(without_signs(data))
    for name in ("pauli_fidelity", "mcm_fidelity"):
        assert rows(without, name).note.str.contains("cannot see the signs").all()
        assert not rows(analysed(data), name).note.fillna("").str.contains("sign").any()


@pytest.mark.parametrize(
    ("arguments", "stray"),
    [
        ({"protocol": "standard", **SIZE}, "ZI"),
        ({"protocol": "mcm", **SIZE, "depths": [1, 4, 11]}, "XY"),
        ({"protocol": "postselected", **SIZE}, "IZ"),
        ({"protocol": "direct", "num_samples": 12, "seed": 1}, "YZ"),
        pytest.param({"protocol": "monitored", "seed": 1}, "YZ", marks=pytest.mark.thorough),
    ],
    ids=lambda value: value["protocol"] if isinstance(value, dict) else value,
)
def test_every_protocol_sees_a_rotation_by_pi_on_the_transmons(arguments, stray):
    device = replace(PHYSICAL, gate_rotation={stray: np.pi}, preparation=0)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), backend=calibrated(), **arguments)
    data = analysed(on_transmons(experiment).run([device], 100, 1))
    table, truth = rows(data), device.fidelities
    assert all(np.sign(value.n) == np.sign(truth[label]) for label, value in table.value.items())
    good = table[table.quality == "good"]
    assert len(good) >= (7 if arguments["protocol"] in ("standard", "postselected") else 15)
    assert_recovered(good, truth, 0.05)
    assert abs(rows(data, "process_fidelity").value.item().n) < 0.01
    if arguments["protocol"] == "monitored":
        true_error = 0.8 * (1 - (1 + sum(device.bare.fidelities.values())) / 16)
        assert_close(rows(data, "gate_error").value.item(), true_error, 1e-3)


@pytest.mark.parametrize(("seed", "protocol"), list(enumerate(["mcm", "monitored"] * 2)))
def test_a_stray_pauli_is_undone_in_every_record(seed, protocol):
    """Without other noise every observable is then +1, whatever the gate and the depth."""
    gate = [SwapGate(), CXGate(), ladder(), random_clifford(2, seed=3)][seed]
    size = {"depths": [1, 2, 5]} if seed != 1 else {}
    experiment = CliffordMCMCycleBenchmark(
        range(gate.num_qubits), gate, protocol=protocol, num_samples=2, seed=seed, **size
    )
    if seed == 2:
        experiment.set_experiment_options(paulis=["XYZ", "IIX", "ZII"])
    noise = DeviceNoise(gate_errors={("cx", (0, 1)): {"XY": 1.0}})
    backend = MCMSimulator(noise, seed=1, target=simulator(gate="cx").target)
    run = Run(collect(experiment, backend, 20).data())
    assert run.strays.of_gate.pauli
    for setting in run.settings:
        for record in run.shots(setting):
            assert not record.parities(run.design.paths(setting)).any(), setting


def test_a_layer_with_a_stray_pauli_has_signed_fidelities_and_no_lindblad_map():
    layer, errors = QuantumCircuit(3), {"ZX": 0.99}
    layer.cz(0, 1)
    experiment = CliffordMCMCycleBenchmark(range(3), layer, model="sparse", **SIZE)
    data = results(experiment, simulator(errors))
    table = data.analysis_results("pauli_fidelity", dataframe=True)
    for row in table.itertuples():
        letters = dict(zip((q.index for q in row.components), row.pauli[::-1], strict=True))
        assert row.quality == "good"
        assert_close(row.value, fidelity(letters.get(1, "I") + letters.get(0, "I"), errors), 0.02)
    assert "stray Pauli IZX" in rows(data, "process_fidelity").reason.item()
    for export in (to_pauli_lindblad_map, to_quantum_error, to_device_noise):
        with pytest.raises(ValueError, match="stray Pauli IZX"):
            export(data)


@pytest.mark.parametrize("instruction", ["measure", "reset"])
@pytest.mark.parametrize("stray", "XZ")
def test_a_qubit_that_waits_has_signed_fidelities(instruction, stray):
    noise = DeviceNoise(idle_errors={1: {stray: 0.99}}, misread_1=0.01)
    experiment = MCMCycleBenchmark([0, 1], [0], **SIZE)
    experiment.set_experiment_options(mcm_instruction=instruction)
    data = results(experiment, MCMSimulator(noise, seed=1))
    table = data.analysis_results("mcm_fidelity", dataframe=True)
    assert len(table) >= 3 and set(table.quality) == {"good"}
    for row in table.itertuples():
        assert_close(row.value, fidelity(row.pauli, {stray + "I": 0.99}), 0.01)
    if instruction == "measure":
        assert_close(rows(data, "process_fidelity").value.item(), 0.01, 0.005)
    with pytest.raises(ValueError, match=f"stray Pauli {stray}I"):
        to_device_noise(data)


@pytest.mark.parametrize("estimator", ["auto", "decay"])
def test_an_mcm_that_inverts_its_qubit_is_bad(estimator):
    data = collect(MCMCycleBenchmark([0], **SIZE), MCMSimulator(DeviceNoise(flip_before=0.99)))
    (row,) = rows(analyze(data, plot=False, estimator=estimator), "mcm_fidelity").itertuples()
    assert row.quality == "bad" and "stray Pauli X" in row.reason


def test_untwirled_mcms_are_bad_if_a_stray_pauli_inverts_their_qubit():
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XI", "XZ"], **SIZE)
    experiment.set_experiment_options(twirl_measurements=False)
    table = rows(results(experiment, simulator({"IX": 0.99})))
    assert table.reason.str.contains("stray Pauli IX").all()


@pytest.mark.thorough
def test_the_waiting_qubits_of_a_monitored_run_have_their_signs_too():
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="monitored", paulis=["ZZ"], **SIZE
    )
    experiment.set_experiment_options(calibrate_all_bases=True)
    data = collect(experiment, simulator({"IZ": 0.01}, idle_errors={1: {"Z": 0.99}}), 50)
    with pytest.raises(ValueError, match="an MCM adds the stray Pauli ZI"):
        to_device_noise(data)

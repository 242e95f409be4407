"""The gauge that a native gate's symmetry gives, and how it and the MCMs check each other."""

import re
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, SwapGate
from qiskit.quantum_info import QubitSparsePauli
from qiskit_ibm_runtime.fake_provider import FakeBerlin

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    analyze,
    device_survey,
    survey_table,
    to_device_noise,
    to_pauli_lindblad_map,
)
from test.helpers import analysed, assert_close, assert_recovered, collect, qubits_of, rows
from test.physical import EVERYTHING, PHYSICAL, composite, composite_fidelities, split_by
from test.transmons import UNLEARNABLE, Circuits
from test.truth import dense_fidelities, eigenvalue, labels

SYMMETRIC = {"assumption": "symmetric_gate", "plot": False}
SIZE = {"protocol": "monitored", "depths": [2, 24, 80], "num_samples": 12, "seed": 1}
WARM = replace(PHYSICAL, excitation_after=0.0012)
#: A CZ turns each of these errors into one that is as likely.
EVEN = {**dict.fromkeys(labels(2)[1:], 0.0006), "IX": 0.002, "ZX": 0.002, "ZI": 0.001}
UNEVEN = {**EVEN, "IX": 0.012}
PULSE_ERROR = 6e-4


def simulator(errors, **changes):
    """Return a line of qubits whose MCMs excite them only after the projection."""
    fields = {
        "one_qubit_error": PULSE_ERROR,
        "relaxation_before": 0.003,
        "relaxation_after": 0.003,
        "excitation_after": {0: 0.002, 1: 0.003, 2: 0.002, 3: 0.001},
        "misread_1": 0.01,
    }
    noise = DeviceNoise(gate_errors=errors, **{**fields, **changes})
    pairs = [pair for _, pair in errors]
    return MCMSimulator(noise, num_qubits=4, coupling_map=pairs, seed=1)


def run(gate, backend, qubits=(0, 1), shots=300, options=None, **arguments):
    experiment = CliffordMCMCycleBenchmark(qubits, gate, **{**SIZE, **arguments})
    experiment.set_experiment_options(**(options or {}))
    return collect(experiment, backend, shots)


def of_gate(data, name, result="pauli_fidelity"):
    table = rows(data, result)
    return table[table.gate == name]


def truth_of(gate, channel):
    return dense_fidelities(gate, {(gate.name, (0, 1)): channel}, PULSE_ERROR)


@pytest.fixture(scope="module")
def cz_circuits():
    return Circuits(CliffordMCMCycleBenchmark([0, 1], CZGate(), **SIZE).circuits())


@pytest.mark.parametrize("device", [WARM, EVERYTHING], ids=["excitation after", "everything"])
def test_the_symmetry_is_right_where_the_mcms_only_give_a_range(cz_circuits, device):
    circuits = cz_circuits.run([device], 600, 1)
    data = analysed(circuits, **SYMMETRIC)
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    table = rows(data)
    assert set(table.assumption) == {"symmetric_gate"}
    assert_recovered(table, device.fidelities, 3e-4)
    for label, row in table.loc[UNLEARNABLE].iterrows():
        margin = 4 * row.value.s
        assert row.lower - margin < device.fidelities[label] < row.upper + margin
    before = device.excitation_before
    for side, truth in (("pre", before), ("post", device.flips_after_projection)):
        for value in rows(data, f"{side}_measurement_excitation").value:
            assert_close(value, truth, 1.5e-4)

    # The MCMs' own point puts half of the flips on each side, and is off by their difference.
    ratios = rows(data, "gate_asymmetry")
    assert ratios.index.tolist() == ["IX,IY/ZX,ZY", "XI,YI/XZ,YZ"]
    assert ratios.note.str.contains("gauges agree.*use assumption='symmetric_gate'").all()
    for row in ratios.itertuples():
        assert_close(row.value, 2 * (before - device.flips_after_projection), 2e-4)
        assert row.lower < 0 < row.upper + 3 * row.value.s


def test_a_rate_that_the_default_makes_negative_is_good_within_its_systematic_error():
    """Some excitation is put on the wrong side, which takes more from XI and YI than they have."""
    channel = dict.fromkeys(labels(2)[1:], 0.0003)
    backend = simulator({("cz", (0, 1)): channel}, excitation_after={1: 0.0012}, one_qubit_error=0)
    data = analyze(run(CZGate(), backend, shots=3000), plot=False)
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    rates = rows(data, "pauli_error_rate").drop("II")
    assert rates.note.str.contains("though within its systematic error").any()
    for label, row in rates.iterrows():
        assert abs(row.value.n - channel[label]) < row.systematic_error + 4 * row.value.s


@pytest.mark.thorough
def test_an_asymmetric_gate_is_shown_up(cz_circuits):
    device = split_by(0.002)
    circuits = cz_circuits.run([device], 600, 1)
    default = analysed(circuits)
    assert_recovered(rows(default), device.fidelities, 3e-4)
    ratios = rows(default, "gate_asymmetry")
    assert ratios.note.str.contains("gauges disagree.*use the MCMs' gauge").all()
    assert_close(ratios.value["XI,YI/XZ,YZ"], 0.002, 1.5e-4)
    assert_close(ratios.value["IX,IY/ZX,ZY"], 0, 1.5e-4)

    table = rows(analyze(default, **SYMMETRIC))
    assert_recovered(table.drop(UNLEARNABLE), device.fidelities, 3e-4)
    assert set(table.quality[UNLEARNABLE]) == {"bad"}
    least, error = map(float, re.search(r"at least (\S+) ± (\S+)", table.reason["XI"]).groups())
    assert abs(least - 0.002) < 4 * error < 0.0012
    assert table.value["XI"].n - device.fidelities["XI"] < -4 * table.value["XI"].s


@pytest.mark.thorough
def test_a_cz_calibrates_the_mcms_for_a_composite_gate(cz_circuits):
    size = {**SIZE, "depths": [2, 16, 48], "paulis": ["XI", "IX", "ZI", "IZ", "XZ", "ZX"]}
    experiment = CliffordMCMCycleBenchmark([0, 1], composite(), **size)
    native = analysed(cz_circuits.run([WARM], 600, 1), **SYMMETRIC)
    other = analysed(Circuits(experiment.circuits()).run([WARM], 600, 2))
    truth, alone = composite_fidelities(WARM), rows(other)
    assert max(abs(v.n - truth[label]) / v.s for label, v in alone.value.items()) > 4
    assert rows(other, "gate_asymmetry").note.str.contains("composite gate need not").all()
    table = of_gate(analyze([native, other], plot=False), "two_czs")
    assert_recovered(table, truth, 6e-4)
    split = table[~table.learnable.astype(bool)]
    assert set(split.assumption) == {"symmetric_gate"}
    assert split.note.str.contains(r"calibrated by 'cz' on \[0, 1\]").all()


@pytest.fixture(scope="module")
def two_gates():
    backend = simulator({("cz", (0, 1)): EVEN, ("cx", (0, 1)): UNEVEN})
    return backend, run(CZGate(), backend)


@pytest.mark.filterwarnings("ignore:In this model, the dephasing of waiting qubits")
@pytest.mark.parametrize("protocol", ["monitored", "mcm"])
def test_the_calibration_reaches_an_asymmetric_native_gate_and_its_exports(two_gates, protocol):
    backend, native = two_gates
    other = run(CXGate(), backend, protocol=protocol, depths=[2, 12, 32], shots=1000)
    truth = truth_of(CXGate(), UNEVEN)
    pooled = analyze([native, other], **SYMMETRIC)
    assert_recovered(of_gate(pooled, "cx"), truth, 2e-3)
    lindblad = to_pauli_lindblad_map(pooled, gate="cx", nonnegative=False)
    channel = to_device_noise(pooled).gate_errors["cx", (0, 1)]
    for label in ("ZI", "ZZ", "IX", "XX"):
        sigma = of_gate(pooled, "cx").value[label].s
        assert abs(lindblad.pauli_fidelity(QubitSparsePauli(label)) - truth[label]) < 4 * sigma
        assert abs(eigenvalue(channel, label) - eigenvalue(UNEVEN, label)) < 4 * sigma


def test_another_mcm_is_not_calibrated(two_gates):
    backend, native = two_gates
    gates, truth = backend.noise.gate_errors, truth_of(CXGate(), UNEVEN)
    short = {"paulis": ["ZI", "ZZ"], "protocol": "mcm"}
    settled = run(CXGate(), backend, options={"settling_time": 1e-7}, **short)
    table = of_gate(analyze([native, settled], **SYMMETRIC), "cx")
    assert table.reason.str.contains("needs the error of the single-qubit layer").all()
    cooled = run(CXGate(), simulator(gates, excitation_after=0, one_qubit_error=0), **short)
    table = of_gate(analyze([native, cooled], **SYMMETRIC), "cx")
    assert table.reason.str.contains("that calibration does not hold here").all()
    assert abs(table.value["ZZ"].n - truth["ZZ"]) > 0.002


@pytest.mark.parametrize(
    ("gate", "protocol", "missing"),
    [
        (CZGate(), "mcm", "needs the error of the single-qubit layer"),
        (CZGate(), "standard", "needs the error of the single-qubit layer"),
        (SwapGate(), "monitored", "'swap' is composite"),
    ],
)
def test_what_the_symmetry_lacks_is_named_before_and_after_the_run(gate, protocol, missing):
    backend = simulator({("cz", (0, 1)): EVEN}, excitation_after=0, one_qubit_error=0)
    size = {**SIZE, "protocol": protocol, "depths": [2, 8, 24], "paulis": ["XI", "XZ", "IX", "ZZ"]}
    experiment = CliffordMCMCycleBenchmark([0, 1], gate, **size)
    experiment.analysis.set_options(**SYMMETRIC)
    with pytest.warns(UserWarning, match=missing):
        table = rows(experiment.run(backend, shots=300))
    assert table.quality["ZZ"] == "good" and missing in table.reason["XI"]
    assert table.assumption["XI"] != "symmetric_gate"
    assert_close(table.value["XI"], backend.true_fidelities(gate, [0, 1])["XI"], 2e-3)


def test_one_wanted_fidelity_needs_only_its_own_gauge():
    data = analyze(run(CZGate(), simulator({("cz", (0, 1)): EVEN}), paulis=["XI"]), **SYMMETRIC)
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    assert_recovered(rows(data), truth_of(CZGate(), EVEN), 8e-4)
    excitation = rows(data, "post_measurement_excitation")
    assert excitation.assumption.tolist() == ["symmetric_gate", "steady_rates"]
    assert_close(excitation.value.iloc[0], 0.002, 4e-4)


def test_a_sparse_layer():
    layer = QuantumCircuit(4)
    layer.cz([0, 3], [1, 2])
    backend = simulator({("cz", (0, 1)): EVEN, ("cz", (3, 2)): EVEN})
    data = analyze(
        run(layer, backend, range(4), 300, model="sparse", depths=[2, 16, 48]), **SYMMETRIC
    )
    table, truth = rows(data), truth_of(CZGate(), EVEN)
    assert_recovered(table[[qubits_of(r) == (0, 1) for r in table.itertuples()]], truth, 1.1e-3)
    assert set(rows(data, "pauli_lindblad_rate").quality) == {"good"}
    assert [qubits_of(row) for row in rows(data, "gate_asymmetry").itertuples()] == [
        *[(0, 1)] * 2,
        *[(3, 2)] * 2,
    ]
    for row in rows(data, "post_measurement_excitation").itertuples():
        assert_close(row.value, backend.noise.at("excitation_after", qubits_of(row)[0]), 4e-4)


@pytest.mark.thorough
def test_a_survey_finds_the_coupler_that_disagrees_on_a_qubit():
    """Flips after the gate pose as fewer after the projection, which the range alone allows."""
    star = {("cz", (1, 0)): EVEN, ("cz", (1, 2)): EVEN, ("cz", (1, 3)): {**EVEN, "IX": 0.006}}
    backend = simulator(star)
    survey = device_survey(backend, **SIZE)
    data = analyze(collect(survey, backend, 800), **SYMMETRIC)
    summary = survey_table(data).set_index("qubits")
    assert summary.quality.tolist() == ["good", "good", "bad"]
    assert "the gates of qubit 1 disagree on its excitation" in summary.reason[1, 3]
    table, truth = rows(data), truth_of(CZGate(), EVEN)
    assert_recovered(table[[qubits_of(r) == (1, 2) for r in table.itertuples()]], truth, 8e-4)
    odd = table[[qubits_of(r) == (1, 3) for r in table.itertuples()]]
    wrong = odd.value["XZ"] - truth_of(CZGate(), star["cz", (1, 3)])["XZ"]
    assert odd.quality["XZ"] == "bad" and wrong.n > 4 * wrong.s

    default = analyze(data, assumption="steady_rates", plot=False)
    assert not rows(default).reason.str.contains("disagree").any()
    disagrees = rows(default, "gate_asymmetry").note.str.contains("gauges disagree")
    assert disagrees.tolist() == [False] * 4 + [True] * 2


@pytest.mark.thorough
@pytest.mark.parametrize("assumption", ["steady_rates", "symmetric_gate"])
def test_a_layer_that_decays_too_fast_is_not_taken_to_be_perfect(assumption):
    backend = MCMSimulator.from_backend(FakeBerlin(), seed=2, one_qubit_error={0: 2e-4, 1: 0.04})
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="monitored", paulis=["IX", "ZX", "XI", "XZ"], seed=2
    )
    experiment.set_experiment_options(num_samples=10)
    data = analyze(collect(experiment, backend, 100), assumption=assumption, plot=False)
    cold, unknown = rows(data, "excitation_rate").itertuples()
    assert_close(cold.value, 0, 2e-4)
    assert np.isnan(unknown.value.n) and "single-qubit layer" in unknown.reason
    table, truth = rows(data), backend.true_fidelities(CZGate(), [0, 1])
    for label in ("IX", "ZX"):
        row = table.loc[label]
        assert "needs the error of the single-qubit layer on qubit 1" in row.reason
        assert row.lower - 4 * row.value.s < truth[label] < row.upper + 4 * row.value.s
    with pytest.warns(UserWarning, match="pulses of qubit 1 could not be measured"):
        to_device_noise(data)


@pytest.mark.parametrize(
    ("kind", "message"), [("layer", "single-qubit layer"), ("standard", "disturbs")]
)
def test_circuits_that_are_lost_are_not_taken_to_be_perfect(two_gates, kind, message):
    kept = [d for d in two_gates[1].data() if not d["metadata"]["setting"].startswith(kind)]
    table, truth = rows(analysed(kept)), truth_of(CZGate(), EVEN)
    for label, row in table.loc[UNLEARNABLE].iterrows():
        assert row.quality == "bad" and message in row.reason
        assert row.lower - 4 * row.value.s < truth[label] < row.upper + 4 * row.value.s

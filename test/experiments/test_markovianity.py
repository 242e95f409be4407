"""The Markovianity experiment on the simulator; its statistics are tested on their own too."""

import math
from collections import Counter

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, CZGate, ECRGate, SwapGate

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityAnalysis,
    BinomialMarkovianityTest,
    DeviceNoise,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
)
from test.helpers import (
    CHANNEL,
    Z_PAIR,
    analysed,
    assert_close,
    collect,
    collect_cx,
    noise,
    qubits_of,
    rows,
)
from test.truth import eigenvalue


def examine(device, qubits=(0,), options=None, plot=False, shots=100, **arguments):
    experiment = BinomialMarkovianityTest(qubits, seed=1, **arguments)
    experiment.set_experiment_options(**(options or {}))
    return analyze(collect(experiment, MCMSimulator(device, seed=1), shots), plot=plot)


def by_name(data):
    return data.analysis_results(dataframe=True).set_index("name")


def test_flips_alone_are_binomial():
    found = by_name(examine(DeviceNoise(flip_before=0.001, flip_after=0.001))).value
    assert_close(found.flip_fidelity, 0.996004, 1e-4)
    assert found.binomial_p_value > 0.01 and found.markovian


def test_misreads_make_a_zig_zag_but_no_memory():
    device = DeviceNoise(flip_before=0.001, flip_after=0.001, misread_0=0.003, misread_1=0.003)
    data = examine(device, plot=True)
    found = by_name(data).value
    assert_close(found.flip_fidelity, 0.996004, 1e-4)
    assert_close(found.readout_error, 0.003, 1e-4)
    assert found.binomial_p_value < 1e-6 and found.markovian
    counts = data.artifacts("flip_histogram").data["counts"]
    assert counts[2] > counts[1] and counts[4] * counts[2] > counts[3] ** 2
    assert [name.split("_Q0")[0] for name in data.figure_names] == [
        "histogram",
        "run_lengths",
        "correlations",
    ]


@pytest.mark.parametrize("source", ["leakage_per_mcm", "leakage_per_gate"])
def test_leakage_is_found_and_measured(source):
    device = DeviceNoise(flip_before=0.012, leakage_stay=0.94, **{source: 0.0003})
    table = by_name(examine(device, [0, 1], gate=CZGate() if "gate" in source else None))
    assert not table.value.markovian and table.memory.markovian == "leakage"
    assert_close(table.value.leakage_rate, 0.0003, 4e-5)
    assert_close(table.value.leakage_lifetime, 1 / 0.06, 2)


@pytest.mark.parametrize("twirled", [True, False])
def test_relaxation_and_a_rotation_are_memoryless(twirled):
    options = {"twirl_measurements": twirled, "rotation_angle": 0.21}
    found = by_name(examine(noise(one_qubit_error=0), options=options)).value
    assert found.markovian
    assert_close(found.flip_fidelity, 0.998 * 0.994 * 0.992 * math.cos(0.21), 0.001)


def test_each_measured_qubit_has_its_own_results():
    data = examine(noise(), [2, 1, 0], measured_qubits=[0, 1], num_samples=60)
    table = rows(data, "readout_error")
    assert [qubits_of(row) for row in table.itertuples()] == [(1,), (0,)]
    assert_close(table.value.iloc[0], 0.011, 3e-4)
    assert_close(table.value.iloc[1], 0.005, 3e-4)


@pytest.mark.parametrize(
    ("gate", "measured", "kept"), [(CXGate(), 0, "IZ"), (CXGate(), 1, "XI"), (ECRGate(), 0, "IZ")]
)
def test_with_a_gate_the_measured_pauli_is_the_one_left_alone(gate, measured, kept):
    device = DeviceNoise(gate_errors={(gate.name, (0, 1)): CHANNEL})
    data = examine(device, [0, 1], measured_qubits=[measured], gate=gate, num_samples=60)
    assert_close(by_name(data).value.flip_fidelity, eigenvalue(CHANNEL, kept), 0.001)


def test_the_neighbour_follows_the_signed_binomial():
    device = DeviceNoise(gate_errors={("cx", (0, 1)): CHANNEL})
    data = examine(device, [0, 1], gate=CXGate(), depth=30, num_samples=40, shots=2000, plot=True)
    measured = data.artifacts("neighbour_expectation").data["signed"]
    plain, joint = eigenvalue(CHANNEL, "ZI"), eigenvalue(CHANNEL, "ZZ")
    stay, flip = (plain + joint) / 2, (plain - joint) / 2
    # The first cycle comes before the first reading, so it counts no flip.
    expected = [plain * math.comb(29, f) * stay ** (29 - f) * flip**f for f in range(3)]
    assert np.array(measured[:3]) == pytest.approx(expected, abs=0.01)
    assert len(data.figure_names) == 4


def test_a_gate_that_moves_the_measured_pauli_is_refused():
    with pytest.raises(ValueError, match=r"'swap' changes every Pauli of the measured qubit 4"):
        BinomialMarkovianityTest([4, 2], gate=SwapGate())


def test_cycle_benchmark_data_can_be_tested_without_new_circuits():
    device = noise(leakage_per_mcm=0.002, leakage_stay=0.9)
    data = BinomialMarkovianityAnalysis().run(collect_cx(device, 1000, paulis=Z_PAIR), plot=False)
    table = rows(data, "markovian")
    assert table.gate.tolist() == ["cx", None] and table.value.tolist() == [False, False]


@pytest.mark.parametrize("order", ["circuit", "shot"])
def test_a_step_is_found_in_either_order_of_execution(order):
    experiment, step = BinomialMarkovianityTest([0], depth=30, num_samples=60, seed=1), 7100
    devices = [DeviceNoise(relaxation_after=rate, misread_1=0.01) for rate in (0.01, 0.05)]
    early, late = (collect(experiment, MCMSimulator(d, seed=1), 200).data() for d in devices)
    time = (
        np.arange(12_000).reshape(60, 200)
        if order == "circuit"
        else np.arange(12_000).reshape(200, 60).T
    )
    circuits = []
    for first, second, when in zip(early, late, time, strict=True):
        memory = np.where(when < step, first["memory"], second["memory"]).tolist()
        circuits.append({**first, "job_id": "job", "memory": memory, "counts": Counter(memory)})
    data = analysed(circuits, plot=True)
    found = by_name(data)
    assert found.value.change_points == pytest.approx([step], abs=60)
    assert found.memory.markovian == "drift" and "step" in found.note.flip_fidelity
    stretches = data.artifacts("stretches").data
    assert np.all(abs(stretches["flip_from_1"] - [0.01, 0.05]) < 4 * stretches["flip_from_1_error"])
    assert any(name.startswith("rates_Q0") for name in data.figure_names)


def test_the_table_of_runs_gives_the_verdict(tmp_path):
    service = SQLiteExperimentService(tmp_path / "runs.db")
    for leak, shots in ((0, 200), (0.001, 200), (0, 2)):
        device = DeviceNoise(flip_before=0.004, leakage_per_mcm=leak, leakage_stay=0.9)
        experiment = BinomialMarkovianityTest([3], num_samples=10, seed=1)
        experiment.analysis.set_options(plot=False)
        data = experiment.run(MCMSimulator(device, seed=1), shots=shots).block_for_results()
        data.service = service
        data.save(suppress_errors=False)
    runs = service.runs()
    assert runs.verdict.tolist() == ["Markovian", "leakage on Q3", "no verdict on Q3"]
    assert runs.bad[0] == 0


def test_degenerate_data():
    perfect = by_name(examine(None, num_samples=5, plot=True))
    assert perfect.value.flip_fidelity.n == 1 and perfect.quality.flip_fidelity == "good"
    stuck = by_name(examine(DeviceNoise(misread_1=1), num_samples=20, plot=True))
    assert "stuck" in stuck.reason.markovian
    few = by_name(examine(noise(), num_samples=1, shots=5, plot=True))
    assert "Too few shots" in few.reason.markovian

"""What is wrong with a gate and what has changed, against the noise that was injected."""

import re

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    compare,
    survey_table,
    to_target,
)
from qiskit_experiments_mcmcb.cli import main
from test.helpers import assert_close, rows, z_pair
from test.sample_runs import make_run, saved

PAIRS, PULSE = [(0, 1), (1, 2)], {0: 3e-4, 1: 6e-4}


def device(errors, seed=1, **more):
    noise = DeviceNoise(
        gate_errors={("cz", (0, 1)): errors, ("cz", (1, 2)): {"ZZ": 0.009}},
        **{"one_qubit_error": PULSE, "relaxation_before": 0.002, "relaxation_after": 0.004},
        **{"misread_0": 0.01, "misread_1": {0: 0.03, 1: 0.01}, "leakage_stay": 0.94, **more},
    )
    return MCMSimulator(noise, num_qubits=3, coupling_map=PAIRS, seed=seed)


def learned(backend, seed, pair=(0, 1)):
    experiment = CliffordMCMCycleBenchmark(
        pair, CZGate(), protocol="monitored", precision=3e-4, seed=seed
    )
    experiment.analysis.set_options(plot=False)
    return experiment.run(backend).block_for_results()


ERRORS = {"ZI": 0.003, "XX": 0.001, "IX": 0.0005, "ZX": 0.0005}
WORSE = {**ERRORS, "YY": 0.01}


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Two days of one gate, and a third on which it has a new error and leaks."""
    backends = device(ERRORS), device(ERRORS, 2), device(WORSE, 3, leakage_per_gate={1: 0.002})
    service = SQLiteExperimentService(tmp_path_factory.mktemp("days") / "runs.db")
    runs = [learned(backend, seed) for seed, backend in enumerate(backends)]
    for run in runs:
        run.service = service
        saved(run)
    return runs, service


@pytest.mark.parametrize("assumption", ["steady_rates", "none"])
def test_the_bare_gate_and_its_dressing(days, assumption):
    data = analyze(days[0][0], assumption=assumption, plot=False)
    (row,) = rows(data, "gate_error").itertuples()
    assert_close(row.value, 0.8 * sum(ERRORS.values()), 1.5e-4)
    assert row.quality == "good" and row.calibration == pytest.approx(0.004, rel=0.01)
    for qubit, value in enumerate(rows(data, "one_qubit_layer_fidelity").value):
        assert_close(value, (1 - 4 * PULSE[qubit] / 3) ** 2, 1.5e-4)


def test_show_opens_with_the_answer(days, capsys):
    runs, service = days
    assert main(["SHOW", str(service.path), runs[0].experiment_id]) == 0
    text = " ".join(capsys.readouterr().out.split())
    bare = re.search(r"Gate error ([\d.]+) ± .*? where the calibration has 0\.004\.", text)
    assert float(bare[1]) == pytest.approx(0.004, abs=3e-4)
    dressing = 1.6 * sum(PULSE.values())
    share = int(re.search(r"whose share is (\d+)%", text)[1])
    assert share == pytest.approx(100 * dressing / (dressing + 0.004), abs=5)
    assert "Largest errors a phase flip of qubit 1 (ZI)" in text
    assert "Gate leakage none seen" in text and "gauges agree" in text
    assert text.index("Gate error") < text.index("pauli_fidelity")


def test_the_table_of_several_runs_has_leaks_and_relaxation(days):
    table = survey_table(days[0])
    assert table.gate_leakage_rate_1.tolist() == pytest.approx([0, 0, 0.002], abs=3e-4)
    assert table.gate_leakage_rate_0.tolist() == pytest.approx([0] * 3, abs=3e-4)
    assert table.mcm_relaxation_0.tolist() == pytest.approx([0.006] * 3, abs=1e-3)


def test_only_what_changed_is_significant(days):
    (first, second, third), service = days
    same = compare(first, second)
    assert len(same) > 45 and not same.significant.any()
    table = compare(second, ExperimentData.load(third.experiment_id, service))
    changed = table[table.significant]
    assert {"gate_error", "gate_leakage_rate"} <= set(changed.name)
    assert not {"readout_error", "one_qubit_layer_fidelity"} & set(changed.name)
    rates = changed[changed.name == "pauli_error_rate"].set_index("pauli").change
    assert rates["YY"] == pytest.approx(0.01, abs=5e-4) and "XX" not in rates
    other = analyze(first, assumption="clean_projection", plot=False)
    moved = compare(first, other).query("name == 'pauli_fidelity'")
    assert moved.change.abs().max() > 0.003 and not moved.significant.any()


def test_a_cz_is_the_same_gate_in_either_order_of_its_qubits(days):
    first, second, _ = days[0]
    table = compare(first, learned(device({**ERRORS, "IY": 0.004}), seed=3, pair=(1, 0)))
    assert len(table) == len(compare(first, second))
    changed = table[table.significant & (table.name == "pauli_error_rate")]
    assert changed.pauli.tolist() == ["II", "IY"] and set(changed.qubits) == {(0, 1)}
    assert changed.change.tolist() == pytest.approx([-0.004, 0.004], abs=5e-4)


def test_runs_that_share_nothing_are_refused(days):
    other = z_pair((2, 3)).run(MCMSimulator(seed=1), shots=10)
    with pytest.raises(ValueError, match=r"share no result.*\(0, 1\).*\(2, 3\)"):
        compare(days[0][0], other)
    with pytest.raises(TypeError, match="not 'yesterday'"):
        compare("yesterday", other)


def test_the_command_compares_with_the_run_before(days, capsys):
    runs, service = days
    assert main(["compare", str(service.path)]) == 0
    printed = capsys.readouterr().out
    assert f"From {runs[1].experiment_id} to {runs[2].experiment_id}" in printed
    assert re.search(r"^gate_error +0,1 ", printed, re.M)
    said = " ".join(printed.split())
    assert "the bare gate is worse" in said and "qubit 1's leakage in the gate is worse" in said
    assert main(["compare", str(service.path), *(r.experiment_id[:8] for r in runs[:2])]) == 0
    assert "\n0 of " in capsys.readouterr().out


def test_the_transpiler_follows_the_learned_errors(days):
    backend, circuit = device(ERRORS), QuantumCircuit(2)
    circuit.cz(0, 1)
    target = to_target(days[0][2], backend)
    assert target["cz"][0, 1].error == pytest.approx(0.8 * 0.017, abs=1e-3)
    assert target["measure"][0,].error == pytest.approx(0.021, abs=1e-3)
    assert target["cz"][1, 2].error == backend.target["cz"][1, 2].error
    for chosen, pair in ((backend.target, {0, 1}), (target, {1, 2})):
        placed = transpile(circuit, target=chosen, optimization_level=3, seed_transpiler=1)
        assert set(placed.layout.final_index_layout()) == pair


def test_a_read_only_database_is_noticed_before_the_work(service, capsys, tmp_path):
    saved(make_run(service))
    content = bytearray(service.path.read_bytes())
    content[18] = 3  # SQLite's mark of a file that it must not write, which binds root too
    service.path.write_bytes(content)
    flags = ["--backend", "manila", "--QUBITS=0,1", "--figures", str(tmp_path)]
    for command in ([*flags, "--database"], ["analyze"]):
        assert main([*command, str(service.path)]) == 2
        printed = capsys.readouterr()
        assert "readonly" in printed.err and "[1/3]" not in printed.out

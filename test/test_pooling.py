"""Pooling runs, adding to stored ones, and what a new analysis keeps."""

import copy
import json
import pickle
import shutil
import types
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import T1, StateTomography

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
    device_survey,
    survey_table,
    to_pauli_lindblad_map,
    to_quantum_error,
    write_report,
)
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.outcomes import Outcomes, PackedDatum
from qiskit_experiments_mcmcb.records import Run

from .helpers import CHANNEL, CX_TRUTH, SMALL, TINY, assert_recovered, noise, rows, z_pair


def run(seed=1, shots=200, experiment=None, **arguments):
    experiment = experiment or z_pair(**{"seed": seed, **arguments})
    return experiment.run(MCMSimulator(noise(), seed=seed), shots=shots).block_for_results()


@pytest.fixture
def service(tmp_path):
    return SQLiteExperimentService(tmp_path / "runs.db")


def stored(data, service):
    if data.service is None:
        data.service = service
    data.save(suppress_errors=False)
    return ExperimentData.load(data.experiment_id, service)


def numbers(data):
    return [x for value in rows(data).value for x in (value.n, value.s)]


def total_shots(data):
    return sum(sum(d["counts"].values()) for d in data.metadata["shot_records"].data)


def test_runs_of_any_size_are_pooled_live_or_loaded(service):
    a, b = run(), run(2, 700, num_samples=7, depths=[2, 10, 40])
    both = analyze([a, b])
    assert len(rows(both)) == 2 and total_shots(both) == total_shots(a) + total_shots(b)
    assert_recovered(rows(both), CX_TRUTH, 0.001)
    assert all(rows(both).value["ZI"].s < rows(one).value["ZI"].s for one in (a, b))
    assert not rows(both).note.str.contains("missing|twice").any()
    assert both.job_ids == a.job_ids + b.job_ids
    for source in ([stored(a, service), stored(b, service)], [a, *b.jobs()], a.jobs() + b.jobs()):
        assert numbers(analyze(source, plot=False)) == pytest.approx(numbers(both))


def test_a_pair_is_pooled_with_its_share_of_a_survey():
    survey = device_survey(MCMSimulator(noise()), [(0, 1), (2, 3)], paulis=["ZI", "ZZ"], **SMALL)
    survey.set_experiment_options(seed=2, num_samples=48)
    alone = run(num_samples=48)
    both = analyze([run(experiment=survey, seed=2), alone], plot=False)
    assert survey_table(both).qubits.tolist() == [(0, 1), (2, 3)]
    assert_recovered(rows(both)[:2], CX_TRUTH, 0.9 * rows(alone).value.iloc[0].s)


def test_shots_that_are_given_twice_count_once(service):
    once = run()
    for twice in ([once, once], [once, stored(once, service)], [once, run()]):
        data = analyze(twice)
        assert numbers(data) == pytest.approx(numbers(once))
        assert rows(data).note.str.contains("144 circuits were given twice").all()


def test_the_same_twirls_with_new_shots_are_no_copies():
    a, b = (z_pair().run(MCMSimulator(noise(), seed=seed), shots=2) for seed in (1, 2))
    assert total_shots(analyze([a, b])) == 2 * 2 * 144


def test_runs_of_other_devices_or_other_mcms_are_not_pooled():
    other = MCMSimulator(noise(by_instruction={"measure_2": {"misread_1": 0.1}}), seed=2)
    experiment = z_pair()
    experiment.set_experiment_options(mcm_instruction="measure_2")
    assert rows(analyze([run(), experiment.run(other)], plot=False)).benchmark.nunique() == 2
    other.name = "elsewhere"
    a, b = run(), z_pair(**TINY).run(other)
    for source in ([a, b], a.jobs() + b.jobs()):
        with pytest.raises(ValueError, match=r"different devices.*'elsewhere', 'mcm_simulator'"):
            analyze(source)


@pytest.mark.parametrize("analysed", [True, False])
def test_data_that_are_added_to_a_loaded_run_add_to_its_shots(service, analysed):
    a, b = run(), run(2, 50, num_samples=5)
    loaded = stored(a, service)
    loaded.add_data(b.data())
    if analysed:
        z_pair().analysis.run(loaded, replace_results=True).block_for_results()
    again = stored(loaded, service)
    assert total_shots(again) == 144 * 200 + 60 * 50
    assert numbers(analyze(again)) == pytest.approx(numbers(analyze([a, b])))


def test_data_that_are_added_to_a_loaded_survey_add_to_its_shots(service):
    def survey(seed):
        return device_survey(
            MCMSimulator(noise()), [(0, 1), (2, 3)], paulis=["ZI"], seed=seed, **TINY
        )

    a, b = (run(seed, experiment=survey(seed)) for seed in (1, 2))
    loaded = stored(a, service)
    loaded.add_data(b.data())
    expected = numbers(analyze([a, b], plot=False))
    assert numbers(analyze(stored(loaded, service), plot=False)) == pytest.approx(expected)
    assert numbers(survey(1).analysis.run(loaded, plot=False)) == pytest.approx(expected)


def test_a_run_that_was_never_analysed_is_saved_with_its_shots(service):
    experiment = z_pair()
    experiment.analysis.set_options(assumption="clean_projection")
    data = experiment.run(MCMSimulator(noise(), seed=1), analysis=None).block_for_results()
    assert set(rows(analyze(stored(data, service))).assumption) == {"clean_projection"}


def test_another_experiments_circuits_are_not_saved_in_a_runs_place(service):
    loaded = stored(run(), service)
    loaded.add_data(run(experiment=MCMCycleBenchmark([2], **TINY)).data())
    with pytest.warns(UserWarning, match=r"qubits \[2\] are of another experiment"):
        assert total_shots(stored(loaded, service)) == 144 * 200


def test_a_new_analysis_keeps_what_describes_the_run(service):
    experiment = z_pair()
    experiment.analysis.set_options(assumption="clean_projection")
    data = run(experiment=experiment)
    data.tags, data.notes, data.metadata["fridge"] = ["cooldown 7"], "after tuning", "B"
    for source in (data, stored(data, service)):
        new = analyze(analyze(source, estimator="decay"))
        assert set(rows(new).assumption) == {"clean_projection"} and not new.figure_names
        assert set(rows(new).estimator) == {"decay"}
        assert (new.job_ids, new.tags, new.notes) == (data.job_ids, data.tags, data.notes)
        assert new.metadata["fridge"] == "B" and new.backend_name == data.backend_name
        for name in ("start_datetime", "end_datetime"):
            assert getattr(new, name).timestamp() == getattr(data, name).timestamp()
    with pytest.warns(UserWarning, match="assumption='clean_projection' and 'steady_rates'"):
        analyze([data, analyze(run(2), assumption="steady_rates")])


@pytest.mark.parametrize("flatten", [True, False])
def test_other_experiments_results_are_kept_and_do_not_disturb_ours(flatten):
    simulator = MCMSimulator(noise(), seed=1)
    gate = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **SMALL)
    others = [
        T1([4], np.linspace(0, 4e-7, 4)),
        StateTomography(QuantumCircuit(2), physical_qubits=[2, 3]),
    ]
    data = BatchExperiment([*others, gate], flatten_results=flatten).run(simulator, shots=200)
    new = analyze(data, plot=False)
    assert {"T1", "state", "pauli_fidelity"} <= set(new.analysis_results(dataframe=True).name)
    assert [name.split("_")[0] for name in new.figure_names] == ["T1"]
    for source in (data, new):
        assert survey_table(source).qubits.tolist() == [(0, 1)]
        assert to_pauli_lindblad_map(source).num_qubits == 2


def test_two_gates_on_one_pair_are_told_apart(service):
    errors = {("cx", (0, 1)): CHANNEL, ("cz", (0, 1)): {"IX": 0.04}}
    parts = [CliffordMCMCycleBenchmark([0, 1], g, seed=1, **SMALL) for g in (CXGate(), CZGate())]
    experiment = BatchExperiment(parts)
    experiment.analysis.set_options(plot=False, broadcast=True)
    data = experiment.run(MCMSimulator(noise(gate_errors=errors), seed=1), shots=300)
    for source in (data, stored(data.block_for_results(), service), analyze(data)):
        table = survey_table(source).set_index("gate")
        assert table.process_infidelity.to_dict() == pytest.approx(
            {"cx": 0.0146, "cz": 0.0408}, abs=1e-3
        )
        assert set(source.analysis_results(dataframe=True).benchmark) == set(table.benchmark)
        with pytest.raises(ValueError, match=r"matches 2 .*cx on 0,1 #.*gate="):
            to_quantum_error(source, [0, 1])
        for gate in ("cz", table.benchmark["cz"]):
            assert to_quantum_error(source, gate=gate).probabilities[0] == pytest.approx(
                0.959, abs=1e-3
            )
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    assert 0.8 < ConsistentNoiseModel(data, gate="cz").predict(circuit, "IZ").n < 0.9


def test_rows_that_were_saved_without_their_benchmark():
    parts = [CliffordMCMCycleBenchmark([0, 1], g, seed=1, **TINY) for g in (CXGate(), CZGate())]
    data = run(experiment=BatchExperiment([parts[0], MCMCycleBenchmark([1], **TINY), parts[1]]))
    old = ExperimentData()
    for row in data.analysis_results(columns="all", dataframe=True).to_dict("records"):
        old.add_analysis_results(**{key: x for key, x in row.items() if key != "benchmark"})
    ours, theirs = (survey_table(source).drop(columns="benchmark") for source in (data, old))
    assert ours.gate.tolist() == ["cx", "cz"] and ours.equals(theirs)


def test_the_frozen_options_of_a_monitored_run(tmp_path):
    path = shutil.copy(
        Path(__file__).parent / "frozen" / "shot_records_v2_options.sqlite", tmp_path
    )
    service = SQLiteExperimentService(path)
    table = rows(analyze(ExperimentData.load(service.runs().experiment_id.item(), service)))
    assert set(table.assumption) == {"clean_ground_state"} and set(table.estimator) == {"decay"}
    assert_recovered(table, CX_TRUTH, 0.003)


def test_no_command_replaces_a_file_of_another_kind(service, tmp_path, capsys):
    other, page = SQLiteExperimentService(tmp_path / "other.db").path, tmp_path / "index.html"
    figure = tmp_path / "decays_Q0_Q1_cz.png"
    page.write_text("<!DOCTYPE html><title>Our lab</title>")
    figure.write_text("notes")
    before = {path: path.read_bytes() for path in (other, page, figure)}
    for output in (other, page):
        assert main(["report", str(service.path), "--output", str(output)]) == 2
    assert main([*["--backend", "manila", "--qubits", "0", "1", "--figures"], str(tmp_path)]) == 2
    assert capsys.readouterr().err.count("is not replaced") == 3
    assert before == {path: path.read_bytes() for path in before}
    report = write_report(service, tmp_path / "report.html")
    stored(data := run(**TINY), service)
    assert data.experiment_id in write_report(service, report).read_text(encoding="utf-8")


def renamed(function, name):
    code = function.__code__.replace(co_name=name)
    return types.FunctionType(
        code, function.__globals__, name, function.__defaults__, function.__closure__
    )


def test_saving_survives_or_reports_a_change_in_the_framework(service, monkeypatch):
    experiment = z_pair(**TINY)
    experiment.analysis.set_options(plot=True)
    data = run(experiment=experiment)
    save = renamed(ExperimentData.save, "_save")
    monkeypatch.setattr(ExperimentData, "save", save)
    stored(data, service)
    experiment.analysis.run(data, replace_results=True).block_for_results()
    loaded = stored(data, service)
    assert len(loaded.figure_names) == 2 and all(map(loaded.figure, loaded.figure_names))
    monkeypatch.undo()
    with pytest.raises(Exception, match="saves from _save_experiment_metadata, outside save"):
        save(data, suppress_errors=False)
    monkeypatch.delattr(ExperimentData, "_retrieve_analysis_results")
    for use in (
        lambda: SQLiteExperimentService(service.path),
        lambda: data.save(suppress_errors=False),
    ):
        with pytest.raises(Exception, match="has no _retrieve_analysis_results"):
            use()


@pytest.mark.parametrize("seed", range(5))
def test_packed_data_are_the_dictionaries_that_they_stand_for(seed):
    rng = np.random.default_rng(seed)
    first, width = rng.integers(20), rng.integers(1, 90)
    bits = rng.random((30, first + width + 3)) < 0.03
    memory = ["".join(str(int(bit)) for bit in row[first : first + width][::-1]) for row in bits]
    plain = {"job_id": "j", "counts": dict(Counter(memory)), "memory": memory}
    outcomes = Outcomes(Outcomes.of_bits(bits).packed, width, first=first)
    for use in (
        dict,
        lambda datum: {**datum},
        lambda datum: {} | datum,
        lambda datum: datum.copy(),
        lambda datum: dict(datum.items()),
        lambda datum: {key: datum.get(key) for key in datum},
        lambda datum: json.loads(json.dumps(datum)),
        lambda datum: pickle.loads(pickle.dumps(datum)),
        copy.deepcopy,
    ):
        assert use(PackedDatum(outcomes, job_id="j")) == plain


def test_counts_that_a_user_changes_are_those_analysed():
    data = run(**TINY).data()
    key = next(iter(data[0]["counts"]))
    data[0]["counts"][key] += 1000
    assert sum(part.counts.sum() for part in Run(data).packed) == 36 * 200 + 1000

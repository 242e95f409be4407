"""Data that earlier releases have stored."""

import gzip
import json
import shutil
import struct

import numpy as np
import pytest
from qiskit.qpy import QPY_VERSION
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder
from uncertainties import covariance_matrix

from qiskit_experiments_mcmcb import SQLiteExperimentService, analyze, to_device_noise
from qiskit_experiments_mcmcb.design.design import Design
from qiskit_experiments_mcmcb.storage.records import ShotRecords
from test.clocked import clocked
from test.frozen_checks import assert_pinned, assert_read_exactly
from test.helpers import CX_TRUTH, FROZEN, analysed, assert_close, assert_recovered, rows
from test.storage.round_trips import experiments, loaded
from test.stored_formats import circuits_in_database, read_json, select

DATABASES = ["shot_records_v1", "shot_records_v2", "shot_records_v2_options", "experiment_v1"]


def frozen(name):
    return json.loads(gzip.decompress((FROZEN / name).read_bytes()), cls=ExperimentDecoder)


def frozen_run(name):
    data = ExperimentData()
    data.add_data(frozen("circuit_metadata_v1.json.gz")[name])
    return analyze(data, plot=False)


@pytest.mark.parametrize("name", ["mcm protocol", "sparse", "local", "direct", "postselected"])
def test_version_1_metadata_of_gates(name):
    table = rows(frozen_run(name))
    assert set(table.quality) == {"good"}
    truth = {**CX_TRUTH, **{label: CX_TRUTH[label + "I"] for label in "XYZ"}}
    for label, row in table.iterrows():
        key = "I" + label if [c.index for c in row.components] == [0] else label
        assert_close(row.value, truth[key], 0.03)


@pytest.mark.parametrize("name", ["mcm", "markov"])
def test_version_1_metadata_of_mcms(name):
    assert_close(rows(frozen_run(name), "readout_error").value.item(), 0.011, 0.002)


def test_version_1_configurations():
    for old, new in zip(frozen("experiments_v1.json.gz"), experiments(), strict=True):
        if new.backend:
            old.backend = new.backend  # whose durations the metadata hold
        assert type(old) is type(new) and old.circuits() == new.circuits()
        assert [c.metadata for c in old.circuits()] == [c.metadata for c in new.circuits()]
        assert old.physical_qubits == new.physical_qubits and old.run_options.shots == 17


def test_version_1_shot_records_in_a_database(tmp_path):
    path = shutil.copy(FROZEN / "shot_records_v1.sqlite", tmp_path)
    service = SQLiteExperimentService(path)
    data = ExperimentData.load(service.runs().experiment_id.item(), service)
    assert_recovered(rows(data), CX_TRUTH, 0.005)
    assert_recovered(rows(analyze(data, estimator="decay", plot=False)), CX_TRUTH, 0.005)
    assert len(data.artifacts("curve_data").data) > 0


def test_version_1_shot_records_open_whole_and_are_saved_as_version_2(tmp_path):
    path = shutil.copy(FROZEN / "shot_records_v1.sqlite", tmp_path)
    service = SQLiteExperimentService(path)
    old = ExperimentData.load(service.runs().experiment_id.item(), service)
    shots = old.metadata["shot_records"].data
    assert sorted(datum["metadata"]["index"] for datum in shots) == list(range(len(shots)))
    assert len({sum(datum["counts"].values()) for datum in shots}) == 1
    again = analyze(old, plot=False)
    assert_recovered(rows(again), CX_TRUTH, 0.005)
    assert rows(again).note.str.contains("could not be tested").all()
    again.service = service
    again.save(suppress_errors=False)
    stored = loaded(again, path).metadata["shot_records"]
    assert stored.data == shots and stored.__json_encode__()["version"] == 2


def test_version_2_shot_records_keep_the_order_of_the_shots(tmp_path):
    service = SQLiteExperimentService(shutil.copy(FROZEN / "shot_records_v2.sqlite", tmp_path))
    data = ExperimentData.load(service.runs().experiment_id.item(), service)
    table = rows(analyze(data, plot=False))
    assert table.note.str.contains("drifts during the run").all()
    assert_recovered(table, CX_TRUTH, 0.005)


def test_newer_versions_are_refused():
    data = ExperimentData()
    datum = frozen("circuit_metadata_v1.json.gz")["mcm"][0]
    data.add_data({**datum, "metadata": {**datum["metadata"], "mcmcb": 4}})
    with pytest.raises(ValueError, match=r"version 4.*Upgrade"):
        analyze(data)
    with pytest.raises(ValueError, match=r"version 3.*Upgrade"):
        ShotRecords.__json_decode__({"version": 3, "packed": ""})


@pytest.mark.skipif(QPY_VERSION < 18, reason="a later Qiskit wrote the sample's circuits")
def test_version_1_experiments_in_a_database(tmp_path, caplog):
    service = SQLiteExperimentService(shutil.copy(FROZEN / "experiment_v1.sqlite", tmp_path))
    run_id = service.runs().experiment_id.item()
    old = ExperimentData.load(run_id, service).experiment
    assert (
        old.circuits() == experiments()[1].circuits() and old.analysis.options.estimator == "decay"
    )
    assert old.run_options.shots == 17
    service.file_upload(run_id, "experiment.json", {"version": 2})
    newer = ExperimentData.load(run_id, service)
    assert newer.experiment is None and len(rows(newer)) == 2 and "later release" in caplog.text


def test_the_frozen_metadata_of_a_settled_run():
    circuits = read_json(FROZEN / "circuit_metadata_v1_settling.json.gz")
    design = Design.decode(circuits[0]["metadata"]["design"])
    assert (design.settling_time, design.mcm_instruction) == (4e-7, "measure")
    assert_close(rows(analysed(circuits), "mcm_fidelity").value.item(), 1 - 2 * 0.01, 0.003)


def test_the_frozen_metadata_of_waiting_qubits():
    noise = to_device_noise(analysed(read_json(FROZEN / "circuit_metadata_v1_waiting.json.gz")))
    dephasing = [noise.idle_errors[qubit]["Z"] for qubit in (0, 1)]
    assert dephasing == pytest.approx([0.02, 0.004], abs=0.004)


def test_the_frozen_options_of_a_monitored_run(tmp_path):
    path = shutil.copy(FROZEN / "shot_records_v2_options.sqlite", tmp_path)
    service = SQLiteExperimentService(path)
    table = rows(analyze(ExperimentData.load(service.runs().experiment_id.item(), service)))
    assert set(table.assumption) == {"clean_ground_state"} and set(table.estimator) == {"decay"}
    assert_recovered(table, CX_TRUTH, 0.003)


@pytest.mark.parametrize(
    "name",
    ["mcm protocol", "sparse", "local", "direct", "postselected", "mcm", "markov", "settling"],
)
def test_version_1_circuits_are_read_bit_for_bit(name):
    def circuits():
        if name == "settling":
            return read_json(FROZEN / "circuit_metadata_v1_settling.json.gz")
        return read_json(FROZEN / "circuit_metadata_v1.json.gz")[name]

    data = analysed(circuits())
    assert_read_exactly(data.metadata["shot_records"], circuits())
    assert_pinned(data, name)


@pytest.mark.parametrize("form", ["circuits", "templates"])
def test_version_2_metadata_of_a_run_in_blocks(form):
    sample = read_json(FROZEN / "circuit_metadata_v2.json.gz")
    data = analysed(sample[form])
    assert_recovered(rows(data), CX_TRUTH, 0.003)
    assert_pinned(data, "blocks")
    run = data.metadata["shot_records"].run
    assert run.aim == pytest.approx(sample["aim"])
    read = sorted(run.data(), key=lambda datum: datum["metadata"]["index"])
    for found, stored in zip(read, sample["circuits"], strict=True):
        assert (found["metadata"], found["memory"]) == (stored["metadata"], stored["memory"])


@pytest.mark.parametrize("name", ["waits", "resets"])
def test_version_3_metadata(name):
    circuits = read_json(FROZEN / "circuit_metadata_v3.json.gz")[name]
    data = analysed(circuits)
    run, device = data.metadata["shot_records"].run, clocked([(0, 1)])
    assert [c["counts"] for c in run.data()] == [c["counts"] for c in circuits]
    assert (run.reported.durations.layer, run.reported.durations.reset) == (64e-9, 1.4e-6)
    if name == "waits":
        assert_close(rows(data, "gate_error").value.item(), device.gate_error((0, 1)), 2e-3)
    else:
        assert_close(rows(data, "reset_error").value.item(), 0.02, 0.003)


def test_version_3_metadata_of_angles_and_signs():
    data = analysed(read_json(FROZEN / "circuit_metadata_v3_angles.json.gz"))
    for label, angle in {"IZ": 0.02, "ZI": -0.031, "ZZ": 0.011}.items():
        assert_close(rows(data, "coherent_angle").value[label], angle, 0.002)
    assert "cannot see the signs" not in str(rows(data).note.item())


def opened(name, folder):
    service = SQLiteExperimentService(shutil.copy(FROZEN / f"{name}.sqlite", folder))
    return ExperimentData.load(service.runs().experiment_id.item(), service)


@pytest.mark.parametrize("name", DATABASES)
def test_stored_shots_are_read_bit_for_bit(name, tmp_path):
    old, circuits = opened(name, tmp_path), circuits_in_database(FROZEN / f"{name}.sqlite")
    assert_read_exactly(old.metadata["shot_records"], circuits)
    again = analyze(old, plot=False)
    assert_read_exactly(again.metadata["shot_records"], circuits)
    assert_pinned(again, name)


@pytest.mark.parametrize("name", DATABASES)
def test_stored_results_are_read_to_the_last_digit_with_their_correlations(name, tmp_path):
    table = opened(name, tmp_path).analysis_results(columns="all", dataframe=True)
    stored = select(
        FROZEN / f"{name}.sqlite",
        "SELECT id, name, components, quality, extra, nominal, std_dev, error_terms FROM results",
    )
    assert sorted(table.result_id) == sorted(row[0] for row in stored)
    table, values, terms = table.set_index("result_id"), [], []
    for result_id, result, components, quality, extra, nominal, std_dev, packed in stored:
        row = table.loc[result_id]
        assert (row["name"], row.quality) == (result, quality)
        assert list(map(str, row.components)) == json.loads(components)
        plain = {k: x for k, x in json.loads(extra).items() if isinstance(x, str | int | float)}
        assert {key: row[key] for key in plain} == plain
        if packed:
            assert (row.value.n, row.value.s) == (nominal, pytest.approx(std_dev, rel=1e-12))
            values.append(row.value)
            terms.append(dict(struct.iter_unpack("<Id", packed)))
    covariance = [[sum(x * b.get(k, 0) for k, x in a.items()) for b in terms] for a in terms]
    assert len(values) > 5
    assert np.array(covariance_matrix(values)) == pytest.approx(np.array(covariance), abs=1e-16)

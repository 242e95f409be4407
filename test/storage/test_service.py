"""Saving and loading through ``ExperimentData``."""

import logging
import sqlite3
import threading
import time
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest
from qiskit.exceptions import QiskitError
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_experiments.database_service import (
    DbAnalysisResultData,
    DbExperimentData,
    ExperimentEntryNotFound,
    Qubit,
)
from qiskit_experiments.framework import (
    AnalysisResult,
    ArtifactData,
    BatchExperiment,
    ExperimentData,
    ExperimentService,
    ParallelExperiment,
)
from qiskit_experiments.library import T1, LocalReadoutError
from qiskit_experiments.test.noisy_delay_aer_simulator import NoisyDelayAerBackend
from uncertainties import ufloat

from qiskit_experiments_mcmcb.storage import SQLiteExperimentService, write_report
from test.sample_runs import (
    Relabel,
    analysable,
    contents,
    make_family,
    make_run,
    saved,
    shot_record,
    svg,
)

pytestmark = pytest.mark.filterwarnings("error:Run .* is incomplete", "error:Left out")


@pytest.fixture
def service(tmp_path, caplog):
    yield SQLiteExperimentService(tmp_path / "results.db")
    # The framework logs a service's failures and carries on.
    assert not [item for item in caplog.get_records("call") if "Traceback" in item.getMessage()]


def reload(data):
    return ExperimentData.load(data.experiment_id, SQLiteExperimentService(data.service.path))


def assert_relabelled(data, value):
    loaded = reload(data)
    assert [item.n for item in loaded.analysis_results(dataframe=True).value] == [value]
    assert loaded.artifacts("decays").data == value
    assert loaded.figure_names == ["decays.svg"]
    assert loaded.figure(0).figure == svg(value)


def test_implements_the_protocol():
    assert {name for name in vars(ExperimentService) if name[0] != "_"} <= {
        *dir(SQLiteExperimentService)
    }


def test_round_trip(service):
    data = make_family(service)
    data.tags, data.notes = ["cool-down 3", "µ"], "line one\nline 'two'"
    data.add_analysis_results(name="markovian", value=np.True_, flags=[np.False_], tags=["odd"])
    data.add_analysis_results(name="tail_decay", value=ufloat(0.5, np.inf), quality="bad")
    data.save()
    data.save()
    loaded = reload(data)
    assert contents(loaded) == contents(data)
    assert loaded.analysis_results("markovian", dataframe=True).value.iloc[0] is True
    assert loaded.analysis_results(dataframe=True).components.iloc[0] == [Qubit(0), Qubit(1)]
    assert loaded.figure("decays").figure == svg("day 1")
    assert loaded.artifacts("decays").data["depths"].tolist() == [0, 1, 2, 3]
    assert loaded.metadata == data.metadata
    assert loaded.child_data(1).parent_id == data.experiment_id
    assert contents(reload(saved(loaded))) == contents(data)
    assert len(service.query()) == 11


def test_errors_stay_correlated_within_a_run(service):
    first, second = (reload(saved(reload(saved(make_run(service))))) for _ in range(2))
    zi, zz, _ = first.analysis_results(dataframe=True).value
    assert zi.s == pytest.approx(0.005)
    assert (zi + zz).s == pytest.approx(0.003 * 2**0.5)
    values = [result.result_data["_value"] for result in service.analysis_results(pauli="ZI")]
    assert (values[0] - values[1]).s == pytest.approx(0.005 * 2**0.5)
    assert second.experiment_id != first.experiment_id


def test_times_without_a_zone_are_local(service):
    data = make_run(service)
    data.start_datetime = datetime(2026, 7, 1, 23, 30, 0, 17)
    assert reload(saved(data)).start_datetime == data.start_datetime.astimezone()


def test_edits_after_loading(service):
    loaded = reload(saved(make_run(service)))
    loaded.tags, loaded.notes = ["kept"], "edited"
    loaded.save_metadata()
    assert contents(reload(loaded)) == contents(loaded)
    loaded.delete_analysis_result("pauli_fidelity")
    loaded.delete_figure("decays")
    loaded.delete_artifact("decays")
    assert loaded.analysis_results(dataframe=True).empty
    stored = contents(reload(saved(loaded)))
    assert stored["results"] == stored["figures"] == stored["artifacts"] == []
    assert service.files(loaded.experiment_id) == {"files": []}


def test_replaced_analysis_keeps_new_parts_of_the_same_name(service):
    data = analysable(make_run(service))
    data.add_figures(svg("old"), "old.svg")
    data.add_artifacts(ArtifactData("old", 0))
    Relabel(0.5).run(saved(data), replace_results=True).block_for_results()
    assert_relabelled(saved(data), 0.5)
    assert [file["Key"] for file in service.files(data.experiment_id)["files"]] == ["decays.zip"]


@pytest.mark.parametrize("auto_save", [False, True])
def test_new_analysis_of_a_loaded_run_leaves_the_original(service, auto_save):
    original = saved(make_run(service))
    data = analysable(reload(original))
    data.auto_save = auto_save
    for value in (0.5, 0.6):
        data = Relabel(value).run(data).block_for_results()
        assert_relabelled(data if auto_save else saved(data), value)
    assert contents(reload(original)) == contents(original)
    assert len(service.runs()) == 3


def test_copy_is_a_run_of_its_own(service):
    original = make_family(service)
    early_copy = original.copy()
    saved(original)
    for copy in (early_copy, reload(original).copy()):
        loaded = reload(saved(copy))
        assert contents(loaded) == contents(original)
        assert loaded.child_data(0).figure(0).figure == svg("day 1")
        copy.auto_save = True
        copy.delete_analysis_result(0)
        assert len(reload(copy).analysis_results(dataframe=True)) == 2
        service.delete_experiment(copy.experiment_id)
    assert contents(reload(original)) == contents(original)
    assert service.runs(children=True).parent_id.iloc[1:].tolist() == [original.experiment_id] * 2


@pytest.mark.parametrize("when", ["before", "during", "after"])
def test_auto_save_stores_everything(service, when):
    data, go = analysable(ExperimentData(service=service)), threading.Event()
    data.auto_save = when == "before"
    Relabel(0.5, go).run(data, replace_results=True)
    if when == "during":
        data.auto_save = True
        assert service.runs().missing.tolist() == ["end of analysis"]
    go.set()
    data.block_for_results()
    if when == "after":
        data.auto_save = True
    assert_relabelled(data, 0.5)
    Relabel(0.6).run(data, replace_results=True).block_for_results()
    data.tags = ["later"]
    assert_relabelled(data, 0.6)
    assert reload(data).tags == ["later"]


def test_auto_saved_run_is_incomplete_until_its_analysis_ends(tmp_path):
    data = ExperimentData(service=SQLiteExperimentService(tmp_path / "results.db"))
    data.auto_save = True

    def fail_halfway(data):
        data.add_analysis_results(name="process_fidelity", value=0.98)
        raise RuntimeError("The fit failed.")

    data.add_analysis_callback(fail_halfway)
    runs = data.block_for_results().service.runs()
    assert (runs.results.item(), runs.missing.item()) == (1, "end of analysis")
    assert saved(data).service.runs().complete.item()


def test_auto_save_stores_children_that_the_analysis_adds(service):
    data, go = make_family(service), threading.Event()

    def add_grandchild(data):
        assert go.wait(30)
        data.child_data(0).add_child_data(make_run(qubits=(6, 7)))

    data.add_analysis_callback(add_grandchild)
    data.auto_save = True
    go.set()
    assert contents(reload(data.block_for_results())) == contents(data)
    assert service.runs().results.item() == 12


def test_save_from_an_analysis_callback(service):
    data = analysable(ExperimentData(service=service))
    Relabel(0.5).run(data).add_analysis_callback(saved)
    assert_relabelled(data.block_for_results(), 0.5)


def test_parts_left_out_on_purpose(service):
    data = analysable(make_run(service))
    data.save(save_figures=False, save_artifacts=False)
    assert contents(reload(data)) == {**contents(data), "figures": [], "artifacts": []}
    saved(data).save(save_figures=False, save_artifacts=False)
    assert contents(reload(data)) == contents(data)
    Relabel(0.5).run(data, replace_results=True).block_for_results()
    data.save(save_figures=False, save_artifacts=False)
    assert contents(reload(data)) == {**contents(data), "figures": [], "artifacts": []}
    assert_relabelled(saved(data), 0.5)


def test_run_without_its_children_or_results_is_incomplete(service):
    family, bare = make_family(service), make_run(service, day=2)
    family.save(save_children=False)
    bare.save_metadata()
    assert service.runs().missing.tolist() == ["child experiments", "results"]
    with pytest.warns(UserWarning, match="incomplete. Not saved: child experiments"):
        assert contents(reload(family)) == {**contents(family), "children": []}
    with pytest.warns(UserWarning, match="Left out 3 results"):
        assert service.query().empty
    assert service.query(include_incomplete=True).complete.tolist() == [False] * 3
    saved(family), saved(bare)
    assert service.runs().complete.all()


def test_child_added_after_the_service_is_saved(service):
    data = make_run(service)
    data.add_child_data(make_run(qubits=(2, 3)))
    assert contents(reload(saved(data))) == contents(data)


def test_large_metadata_never_goes_stale(service):
    data = make_run(service)
    for record in (shot_record(1), shot_record(2), "small", shot_record(3)):
        data.metadata["component_metadata"] = [{"record": record}]
        data = reload(saved(data))
        assert data.metadata["component_metadata"] == [{"record": record}]
    service.delete_experiment(data.experiment_id)
    with closing(sqlite3.connect(service.path)) as db:
        assert db.execute("SELECT count(*) FROM chunks").fetchone() == (0,)


def test_shot_record_is_written_once(service):
    data = make_run(service)
    data.metadata["record"] = shot_record(1)
    data.auto_save = True
    with closing(sqlite3.connect(service.path)) as db:
        db.execute(
            "CREATE TRIGGER once AFTER INSERT ON chunks WHEN length(new.content) > 10000 "
            "BEGIN SELECT raise(ABORT, 'written again'); END"
        )
    data.metadata["operator"] = "night shift"
    data.add_analysis_results(name="process_fidelity", value=0.98)
    assert reload(data).metadata == {**data.metadata, "child_data_ids": []}
    assert reload(saved(data.copy())).metadata["record"] == shot_record(1)


def test_a_report_reads_no_shots_and_a_query_no_metadata(service, tmp_path):
    data = make_family(service)
    data.metadata["record"] = shot_record(1)
    saved(data)
    with closing(sqlite3.connect(service.path)) as db:
        spoil = "UPDATE chunks SET content = zeroblob(9999) WHERE length(content) > 9999"
        with db:
            assert db.execute(spoil).rowcount == 1
        page = write_report(service, tmp_path / "page.html").read_text("utf-8")
        db.executescript("DROP TABLE metadata; DROP TABLE chunks; DROP TABLE files;")
    assert "The signal decayed too early." in page
    assert (len(service.query()), len(service.runs())) == (9, 1)


def test_failed_save_keeps_large_metadata_in_memory(tmp_path, caplog):
    data = make_run(SQLiteExperimentService(tmp_path / "results.db", timeout=0))
    data.metadata["record"] = shot_record(1)
    with closing(sqlite3.connect(data.service.path)) as db, caplog.at_level(logging.CRITICAL):
        db.execute("BEGIN IMMEDIATE")
        with pytest.raises(QiskitError, match=r"results\.db': database is locked"):
            saved(data)
    assert reload(saved(data)).metadata["record"] == shot_record(1)


def test_protocol_called_directly(service, tmp_path):
    run = service.create_or_update_experiment(DbExperimentData(experiment_type="Manual"))
    key = run.experiment_id
    for value in (1, 2):
        result = DbAnalysisResultData(experiment_id=key, result_data={"_value": value})
        service.create_analysis_results([result])
    assert service.query().value.tolist() == [1, 2]
    assert len(service.analysis_results(key, limit=1)) == 1
    edited = AnalysisResult.load(result.result_id, service)
    edited.quality, edited.verified = "bad", True
    edited.save()
    assert service.query(quality="bad").value.tolist() == [2]
    assert service.analysis_result(result.result_id).verified
    service.delete_analysis_result(result.result_id)
    assert service.query().value.tolist() == [1]

    (tmp_path / "in.svg").write_bytes(svg(1))
    assert service.create_or_update_figure(key, str(tmp_path / "in.svg")) == ("in.svg", len(svg(1)))
    service.figure(key, "in.svg", str(tmp_path / "out.svg"))
    assert (tmp_path / "out.svg").read_bytes() == svg(1)
    service.file_upload(key, "settings.json", {"depths": {1, 2}})
    assert service.file_download(key, "settings.json") == {"depths": {1, 2}}
    for delete, name in [(service.delete_figure, "in.svg"), (service.file_delete, "settings.json")]:
        delete(key, name)
        with pytest.raises(ExperimentEntryNotFound, match=name):
            delete(key, name)


@pytest.mark.parametrize("flatten", [True, False])
def test_stock_parallel_t1(service, flatten):
    backend = NoisyDelayAerBackend(t1=[20e-6, 30e-6], t2=[20e-6, 30e-6], seed_simulator=7)
    parts = [T1([qubit], np.linspace(1e-6, 60e-6, 6)) for qubit in (0, 1)]
    experiment = ParallelExperiment(parts, flatten_results=flatten)
    data = experiment.run(backend, backend_run=True, shots=500, seed_simulator=7)
    data.service = service
    data.auto_save = True
    data.block_for_results()
    loaded = reload(data)
    assert contents(loaded) == contents(data)
    holder = loaded if flatten else loaded.child_data(1)
    assert b"<svg" in holder.figure(0).figure
    assert {item.dtype for item in holder.artifacts()} == {"ScatterTable", "CurveFitResult"}
    found = service.query(experiment_type="T1", name="T1")
    assert found.qubits.tolist() == [(0,), (1,)]
    assert found.value.tolist() == pytest.approx([20e-6, 30e-6], rel=0.3)


def test_a_run_that_saves_itself_waits_for_a_child_that_is_still_at_work(service):
    parent, child, released = ExperimentData(), ExperimentData(), threading.Event()

    def slowly(data):
        released.wait()
        time.sleep(0.5)
        data.add_analysis_results(name="late", value=1.5)

    parent.add_child_data(child)
    child.add_analysis_callback(slowly)
    parent.add_analysis_callback(lambda _: released.wait())
    parent.service = service
    parent.auto_save = True
    released.set()
    loaded = reload(parent.block_for_results())
    assert loaded.child_data(0).analysis_results(dataframe=True).value.tolist() == [1.5]


def test_stock_batch_with_objects_as_values(service, tmp_path):
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]))
    experiment = BatchExperiment([LocalReadoutError([0])], flatten_results=False)
    data = experiment.run(AerSimulator(noise_model=noise), backend_run=True, seed_simulator=3)
    data.block_for_results().service = service
    for run in (saved(data), saved(experiment.analysis.run(data).block_for_results())):
        mitigator = reload(run).child_data(0).analysis_results(dataframe=True).value.iloc[0]
        assert mitigator.assignment_matrix()[0] == pytest.approx([0.9, 0.2], abs=0.05)
    assert service.runs().results.tolist() == [1, 1]
    assert "LocalReadoutMitigator" in write_report(service, tmp_path / "a.html").read_text("utf-8")

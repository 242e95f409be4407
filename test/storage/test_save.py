"""Saving with ``SQLiteExperimentService.save``."""

import inspect
import pickle
import shutil
import sqlite3
import threading
from contextlib import closing, contextmanager

import numpy as np
import pytest
from qiskit_experiments.database_service.exceptions import ExperimentDataSaveFailed
from qiskit_experiments.framework import ArtifactData, ExperimentData, ParallelExperiment
from qiskit_experiments.library import T1
from qiskit_experiments.test.noisy_delay_aer_simulator import NoisyDelayAerBackend

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService, analyze, device_survey
from qiskit_experiments_mcmcb.cli import main
from test.helpers import TINY, Z_PAIR, noise, z_pair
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
def other(tmp_path):
    return SQLiteExperimentService(tmp_path / "other.db")


@contextmanager
def stack_forbidden():
    looks = []

    def look():
        looks.append(True)  # since the framework swallows some errors
        raise AssertionError("The call stack was inspected.")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(inspect, "currentframe", look)
        yield
    assert not looks


def round_trip(data, service):
    with stack_forbidden():
        service.save(data)
    return ExperimentData.load(data.experiment_id, service)


def tables(service):
    """Return a file's rows, without what depends on the moment of the save."""
    columns = dict.fromkeys(("children", "pending", "results", "metadata", "chunks"), "*")
    columns["runs"] = "id, experiment_type, backend, qubits, tags, notes, started, ended, details"
    columns["figures"] = columns["files"] = "run_id, name"  # SVG, ZIP and QPY hold dates or ids
    with closing(sqlite3.connect(service.path)) as db:
        return {
            table: db.execute(f"SELECT {names} FROM {table}").fetchall()
            for table, names in columns.items()
        }


def of_gate():
    experiment = z_pair(**TINY)
    experiment.analysis.set_options(plot=True)
    return experiment.run(MCMSimulator(noise(), seed=1))


def of_survey():
    survey = device_survey(MCMSimulator(noise()), [(0, 1), (2, 3)], paulis=Z_PAIR, seed=1, **TINY)
    survey.analysis.set_options(plot=False)
    return survey.run()


def of_stock_composite():
    backend = NoisyDelayAerBackend(t1=[20e-6, 30e-6], t2=[20e-6, 30e-6], seed_simulator=7)
    parts = [T1([qubit], np.linspace(1e-6, 60e-6, 6)) for qubit in (0, 1)]
    return ParallelExperiment(parts, flatten_results=False).run(backend, backend_run=True)


@pytest.mark.parametrize("start", [of_gate, of_survey, of_stock_composite, make_family])
def test_it_stores_what_the_run_itself_would(service, other, start):
    data = start()
    loaded = round_trip(data, service)
    assert data.service is None and service.runs().results.item() > 0
    data.service = other
    saved(data)
    assert tables(service) == tables(other)
    expected = ExperimentData.load(data.experiment_id, other)
    assert contents(loaded) == contents(expected)
    assert type(loaded.experiment) is type(data.experiment)
    if data.experiment is not None:
        assert repr(loaded.experiment.experiment_options) == repr(
            expected.experiment.experiment_options
        )


def test_shots_without_an_analysis_reach_a_second_database(service, other):
    data = z_pair(**TINY).run(MCMSimulator(noise(), seed=1), analysis=None)
    loaded = round_trip(round_trip(data, service), other)
    assert loaded.experiment.physical_qubits == (0, 1)
    found = [analyze(run, plot=False).analysis_results(dataframe=True) for run in (data, loaded)]
    assert list(map(repr, found[0].value)) == list(map(repr, found[1].value))


def test_the_command_line_does_not_look_at_the_stack(tmp_path):
    flags = ["--database", str(tmp_path / "runs.db"), "--figures", str(tmp_path), "--tag", "a"]
    size = ["--depth", "8", "--num-samples", "4", "--shots", "50", "--backend", "manila"]
    with stack_forbidden():
        assert main(["markov", *size, *flags]) == 0
    assert SQLiteExperimentService(tmp_path / "runs.db").runs(tags="a").complete.item()


def test_saving_again_follows_the_run(service):
    data = analysable(make_family())
    data.metadata["record"] = shot_record(1)
    service.save(data)
    assert contents(round_trip(data, service)) == contents(data)
    data.tags = ["later"]
    child = data.child_data(1)
    child.delete_analysis_result("pauli_fidelity")
    child.delete_figure("decays")
    child.delete_artifact("decays")
    Relabel(0.5).run(data, replace_results=True)
    loaded = round_trip(data, service)
    assert contents(loaded) == contents(data) and loaded.metadata == data.metadata
    assert (loaded.figure(0).figure, loaded.artifacts("decays").data) == (svg(0.5), 0.5)
    assert service.files(child.experiment_id) == {"files": []}
    assert service.runs().results.tolist() == [4]


def test_a_copy_and_a_new_analysis_are_runs_of_their_own(service):
    original = analysable(make_family())
    loaded = analysable(round_trip(original, service))
    for data in (original.copy(), loaded.copy(), Relabel(0.5).run(loaded).block_for_results()):
        assert contents(round_trip(data, service)) == contents(data)
    assert contents(ExperimentData.load(original.experiment_id, service)) == contents(original)
    assert len(service.runs()) == 4


def test_a_loaded_run_keeps_its_own_database(service, other):
    loaded = round_trip(make_family(), service)
    before = tables(service)
    loaded.delete_analysis_result("pauli_fidelity")
    loaded.delete_artifact("decays")
    moved = round_trip(loaded, other)
    assert contents(moved) == contents(loaded) and contents(moved)["results"] == []
    zi, zz, _ = moved.child_data(0).analysis_results(dataframe=True).value
    assert (zi + zz).s == pytest.approx(0.003 * 2**0.5)
    assert tables(service) == before
    assert loaded.service is loaded.child_data(0).service is service
    assert service.files(saved(loaded).experiment_id) == {"files": []}


def test_auto_save_goes_on_afterwards(service, other):
    data = make_run(service)
    data.auto_save = True
    data.add_artifacts(ArtifactData("later", 1))
    round_trip(data, service), round_trip(data, other)
    data.tags = ["later"]
    assert contents(ExperimentData.load(data.experiment_id, service)) == contents(data)
    assert other.runs(tags="later").empty


def test_an_unpickled_run(service):
    data = pickle.loads(pickle.dumps(make_family()))
    assert contents(round_trip(data, service)) == contents(data)


@pytest.mark.parametrize("of_child", [False, True])
def test_it_waits_for_an_analysis(service, of_child):
    data, go = make_family(), threading.Event()
    Relabel(0.5, go).run(analysable(data.child_data(0) if of_child else data), replace_results=True)
    threading.Timer(0.3, go.set).start()
    service.save(data)
    assert 0.5 in service.query().value.tolist()


def test_as_an_analysis_callback_it_does_not_wait_for_itself(service):
    data = Relabel(0.5).run(analysable(ExperimentData()))
    data.add_analysis_callback(service.save)
    assert data.block_for_results(timeout=30).analysis_status().name == "DONE"
    assert service.query().value.tolist() == [0.5]


def test_a_run_whose_analysis_failed_is_saved(service):
    data = make_run()
    data.add_analysis_callback(lambda _: 1 / 0)
    assert contents(round_trip(data, service)) == contents(data)


@pytest.mark.parametrize("table", ["results", "figures", "files"])
@pytest.mark.parametrize("of_child", [False, True])
def test_a_save_that_fails_half_way_raises_and_can_be_repeated(service, table, of_child):
    data = make_family()
    broken = data.child_data(1) if of_child else data
    with closing(sqlite3.connect(service.path)) as db:
        db.execute(
            f"CREATE TRIGGER full BEFORE INSERT ON {table} WHEN new.run_id = "
            f"'{broken.experiment_id}' BEGIN SELECT raise(ABORT, 'no space'); END"
        )
        with pytest.raises(ExperimentDataSaveFailed, match=r"no space|Not saved: (art|child)"):
            service.save(data)
        assert not service.runs().complete.item()
        db.execute("DROP TRIGGER full")
    assert contents(round_trip(data, service)) == contents(data)


def test_a_locked_file_leaves_the_run_as_it_was(service, tmp_path):
    data = make_run()
    data.metadata["record"] = shot_record(1)
    impatient = SQLiteExperimentService(shutil.copy(service.path, tmp_path / "a.db"), timeout=0)
    with closing(sqlite3.connect(impatient.path)) as db:
        db.execute("BEGIN IMMEDIATE")
        with pytest.raises(ExperimentDataSaveFailed, match="database is locked"):
            impatient.save(data)
    assert impatient.runs().empty
    assert round_trip(data, impatient).metadata["record"] == shot_record(1)


@pytest.mark.parametrize("wrong", [None, "an id", [ExperimentData()], T1([0], [1e-6, 2e-6, 3e-6])])
def test_anything_but_a_run_is_refused(service, wrong):
    with pytest.raises(TypeError, match="ExperimentData of one run"):
        service.save(wrong)
    assert service.runs().empty

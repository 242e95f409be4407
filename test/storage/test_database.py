"""The file's format, and its safety against other processes and crashes."""

import multiprocessing
import os
import shutil
import sqlite3
import warnings
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest
from qiskit_experiments.database_service import DbAnalysisResultData, ExperimentEntryNotFound
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb.storage import SQLiteExperimentService, write_report
from test.helpers import FROZEN
from test.sample_runs import contents, make_family, make_run, saved, svg

SAMPLE = FROZEN / "database_v1.sqlite"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultats #1?.db"


@pytest.fixture(scope="module")
def processes():
    """Start processes that share no state with this one, paying for the imports once."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    return context


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(script).fetchall()


def test_frozen_sample_loads(path):
    service = SQLiteExperimentService(shutil.copy(SAMPLE, path), create=False)
    data = ExperimentData.load(service.runs(tags="frozen").experiment_id.item(), service)
    zi, zz, xx = data.analysis_results(dataframe=True).value
    assert [zi.n, zi.s, zz.n, (zi + zz).s] == pytest.approx([0.99, 0.005, 0.98, 0.003 * 2**0.5])
    assert str(xx) == "nan+/-nan"
    assert (data.notes, data.start_datetime.timestamp()) == ("Schema 1", 1772366400)
    assert data.metadata["record"] == "QUJD" * 3000
    assert data.child_data(1).figure(0).figure == svg("day 1")
    assert data.artifacts("decays").data["depths"].tolist() == [0, 1, 2, 3]
    assert service.query(qubits=[4, 5], pauli="ZZ").lower.tolist() == [0.97]
    for run, qubits in zip([data, *data.child_data()], [(0, 1), (2, 3), (4, 5)], strict=True):
        assert contents(run)["results"] == contents(make_run(qubits=qubits))["results"]
        assert (run.backend_name, run.metadata["physical_qubits"]) == ("alpha", list(qubits))
    assert contents(ExperimentData.load(saved(data).experiment_id, service)) == contents(data)


def test_schema_has_not_changed_without_a_new_version(path, tmp_path):
    SQLiteExperimentService(path)
    frozen = shutil.copy(SAMPLE, tmp_path / "frozen.db")
    for sql in (
        "PRAGMA user_version",
        "SELECT m.name, c.* FROM sqlite_master m, pragma_table_info(m.name) c ORDER BY 1, 2",
    ):
        assert run_sql(path, sql) == run_sql(frozen, sql)


@pytest.mark.parametrize("kind", ["text", "one byte", "foreign", "newer"])
def test_other_files_are_refused_and_left_alone(path, kind):
    if kind == "foreign":
        run_sql(path, "CREATE TABLE runs (id)")
    elif kind == "newer":
        opened = SQLiteExperimentService(path)
        run_sql(path, "PRAGMA user_version = 2")
        with pytest.raises(ValueError, match="schema version 2"):
            opened.runs()
    else:
        path.write_text("x" if kind == "one byte" else "depth,value\n" * 100)
    before = path.read_bytes()
    message = "has schema version 2" if kind == "newer" else "is not a results database"
    with pytest.raises(ValueError, match=f"#1.*{message}"):
        SQLiteExperimentService(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_damaged_file_is_named(path):
    service = saved(make_family(SQLiteExperimentService(path))).service
    path.write_bytes(path.read_bytes()[:10_000])
    with pytest.raises(ValueError, match=r"#1.*damaged"):
        service.query()


def test_missing_file_is_not_created(path):
    with pytest.raises(FileNotFoundError, match="#1"):
        SQLiteExperimentService(path, create=False)
    with pytest.raises(FileNotFoundError, match="#1"):
        write_report(path, path.with_name("page.html"))
    with pytest.raises(FileNotFoundError, match="directory does not exist"):
        SQLiteExperimentService(path / "results.db")
    with pytest.raises(IsADirectoryError):
        SQLiteExperimentService(path.parent)
    assert not list(path.parent.iterdir())


def test_unknown_id_changes_nothing(path):
    service = saved(make_run(SQLiteExperimentService(path))).service
    before = path.read_bytes()
    for call in (
        lambda key: ExperimentData.load(key, service),
        lambda key: service.create_or_update_figure(key, svg(1), "a.svg"),
        lambda key: service.file_upload(key, "a.txt", "a"),
        lambda key: service.create_analysis_results([DbAnalysisResultData(experiment_id=key)]),
        service.analysis_result,
        service.analysis_results,
        service.delete_analysis_result,
        service.delete_experiment,
    ):
        with pytest.raises(ExperimentEntryNotFound, match="with id no-such-id"):
            call("no-such-id")
    assert path.read_bytes() == before


def load_contents(path, key):
    return contents(ExperimentData.load(key, SQLiteExperimentService(path, create=False)))


def test_new_process_loads_a_run(path, processes):
    data = saved(make_family(SQLiteExperimentService(path)))
    with processes.Pool(1) as pool:
        assert pool.apply(load_contents, (path, data.experiment_id)) == contents(data)


def save_runs(path, barrier, day):
    barrier.wait(60)
    service = SQLiteExperimentService(path)
    for _ in range(3):
        saved(make_family(service, day=day))


def test_processes_create_and_save_at_once(path, processes):
    barrier = processes.Barrier(4)
    workers = [processes.Process(target=save_runs, args=(path, barrier, d)) for d in (1, 2, 3, 4)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
    assert [worker.exitcode for worker in workers] == [0] * 4
    service = SQLiteExperimentService(path)
    runs = service.runs()
    assert runs.complete.tolist() == [True] * 12
    assert runs.results.tolist() == [9] * 12
    for key, started in zip(runs.experiment_id, runs.started, strict=True):
        assert service.figure(key, "decays.svg") == svg(f"day {started.day}")


def save_and_die(path, last_commit, replaced):
    """Save a family of day 2, dying with the given write on the disk but not committed."""
    data = make_family(day=2, fidelity=0.5)
    data.metadata["record"] = "QUJD" * 100_000
    for member, key in zip([data, *data.child_data()], replaced, strict=False):
        member._db_data.experiment_id = key
    data._set_child_data(data.child_data())
    data.service = SQLiteExperimentService(path)
    commits, connect = count(1), sqlite3.connect

    def doomed_connect(*args, **kwargs):
        db = connect(*args, **kwargs)
        db.execute("PRAGMA cache_size = 1")

        def trace(sql):
            if sql == "COMMIT" and db.total_changes and next(commits) == last_commit:
                os._exit(9)

        db.set_trace_callback(trace)
        return db

    sqlite3.connect = doomed_connect
    saved(data)


@pytest.mark.parametrize("replace", [False, True])
def test_death_at_every_step_of_a_save(tmp_path, processes, replace):
    service = SQLiteExperimentService(tmp_path / "start.db")
    earlier = saved(make_run(service))
    replaced = []
    if replace:
        old = saved(make_family(service, day=3))
        replaced = [member.experiment_id for member in [old, *old.child_data()]]
    journals = 0
    for step in count(1):
        path = shutil.copy(service.path, tmp_path / f"{step}.db")
        worker = processes.Process(target=save_and_die, args=(path, step, replaced))
        worker.start()
        worker.join()
        assert worker.exitcode in (0, 9)
        journals += Path(f"{path}-journal").exists()
        assert load_contents(path, earlier.experiment_id) == contents(earlier)
        assert run_sql(path, "PRAGMA integrity_check") == [("ok",)]
        survivor = SQLiteExperimentService(path)
        later = survivor.runs(since="2026-03-02T00:00Z")
        if step == 1:
            assert later.results.tolist() == [9] * replace
            assert later.complete.all()
            continue
        assert later.complete.tolist() == [worker.exitcode == 0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            data = ExperimentData.load(later.experiment_id.item(), survivor)
        assert any("is incomplete" in str(item.message) for item in caught) == bool(worker.exitcode)
        assert len(data.analysis_results(dataframe=True)) in (0, 3)
        if worker.exitcode == 0:
            break
    assert journals == step - 1 == 12
    assert survivor.query(pauli="ZI").value.tolist() == [0.99, 0.5, 0.5, 0.5]

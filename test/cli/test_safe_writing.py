"""A full disk costs no earlier file, no answer and no shots; an export has what a paper needs."""

import json
import re
import tempfile
from contextlib import contextmanager

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentData
from uncertainties import covariance_matrix

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService, __version__
from qiskit_experiments_mcmcb.cli import main
from test.helpers import FROZEN, TINY, noise, rows, z_pair

resource = pytest.importorskip("resource")


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture(scope="module")
def run():
    return z_pair(**TINY).run(MCMSimulator(noise(), seed=1)).block_for_results()


@pytest.mark.parametrize("command", ["report a.html", "export a.csv", "export a.json"])
def test_an_earlier_file_survives_a_full_disk(command, run, service, tmp_path, capsys):
    service.save(run)
    verb, name = command.split()
    (link := tmp_path / name).symlink_to(path := tmp_path / "elsewhere")
    arguments = [verb, str(service.path), "--output", str(link)]
    assert main(arguments) == 0
    path.chmod(0o640)
    before = path.read_bytes()
    with files_of_at_most(100):
        assert main(arguments) == 2
    assert re.fullmatch("error: .*too large; the earlier file is kept.\n", capsys.readouterr().err)
    assert path.read_bytes() == before and len(list(tmp_path.iterdir())) == 3
    assert main(arguments) == 0
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640


def test_a_failed_save_prints_the_answer_and_keeps_the_shots(tmp_path, capsys, caplog, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    flags = "--database a.db --backend manila --protocol standard --num-samples 4 --seed 1"
    with files_of_at_most(140_000):
        assert main(flags.split()) == 2
    printed, error = capsys.readouterr()
    assert error.count("\n") == 1 and "Traceback" not in caplog.text
    first = re.findall(r"^([IXYZ]{2}) +([\d.]+) ±", printed, re.M)
    kept = re.search("could not be saved.*analyse them with: mcmcb analyze (.*?db)", error)[1]
    assert main(["analyze", kept]) == 0
    again = SQLiteExperimentService(kept).query(name="pauli_fidelity")
    assert len(first) == 15 and first == [(x.pauli, f"{x.value:.5f}") for x in again.itertuples()]


def test_the_json_export_has_the_covariance_and_the_versions(run, service, tmp_path):
    service.save(run)
    service.save(ExperimentData())
    path = tmp_path / "a.json"
    assert (
        main(["export", str(service.path), "--output", str(path), "--name", "pauli_fidelity"]) == 0
    )
    written, table = json.loads(path.read_bytes()), rows(run)
    (found,) = written["covariances"]
    expected = np.array(covariance_matrix(table.value[found["paulis"]].tolist()))
    assert np.abs(np.triu(expected, 1)).max() > 0.05 * expected.max()
    assert np.allclose(found["covariance"], expected, rtol=1e-9, atol=0)
    assert found["result_ids"] == [row["result_id"] for row in written["results"]]
    versions = dict.fromkeys(["mcmcb_version", "mcmcb_analysis_version"], __version__)
    assert written["runs"] == [{"experiment_id": run.experiment_id, **versions}]
    assert written["package_version"] == __version__


def test_a_run_that_recorded_no_version_is_exported(tmp_path):
    (old := tmp_path / "old.db").write_bytes((FROZEN / "shot_records_v2.sqlite").read_bytes())
    assert main(["export", str(old), "--output", str(tmp_path / "a.json")]) == 0
    written = json.loads((tmp_path / "a.json").read_bytes())
    assert {run["mcmcb_version"] for run in written["runs"]} == {None}
    errors = {row["result_id"]: row["std_dev"] for row in written["results"]}
    assert written["covariances"]
    for found in written["covariances"]:
        expected = [errors[result] ** 2 for result in found["result_ids"]]
        assert np.diag(found["covariance"]) == pytest.approx(expected)

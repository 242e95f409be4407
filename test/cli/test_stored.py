"""What the commands do to files that exist."""

from qiskit_experiments_mcmcb import SQLiteExperimentService, write_report
from qiskit_experiments_mcmcb.cli import main
from test.helpers import TINY
from test.stored_runs import run, stored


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

import re

import pytest

from qiskit_experiments_mcmcb.cli import main


def test_learn_save_list_and_report(tmp_path, capsys):
    database, report = str(tmp_path / "runs.db"), tmp_path / "report.html"
    arguments = (
        "--backend manila --qubits 2 1 --gate CZ --shots 400 --num-samples 6 --seed 1 --tag first"
    )
    assert main([*arguments.split(), "--figures", str(tmp_path), "--database", database]) == 0
    printed = capsys.readouterr().out
    lines = re.findall(r"^[IXYZ]{2} +([\d.]+) ± ([\d.]+) +([\d.]+)", printed, flags=re.M)
    assert len(lines) == 15 and "[1/3]" in printed
    assert all(
        abs(float(value) - float(true)) < 4 * float(error) < 0.02 for value, error, true in lines
    )
    systematic = re.findall(r"σ +([\d.]+) +(learns it|product only)", printed)
    assert len(systematic) == 15
    assert all((float(error) == 0) == (kind == "learns it") for error, kind in systematic)
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        "decays_Q2_Q1_cz.png",
        "fidelities_Q2_Q1_cz.png",
    ]
    assert main(["list", database]) == 0
    assert re.search(r"CliffordMCMCycleBenchmark.*manila.* 2,1 +first", capsys.readouterr().out)
    assert main(["report", database, "--output", str(report)]) == 0
    assert "pauli_fidelity" in report.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--backend nowhere", "no fake backend 'nowhere'.*torino"),
        ("--backend FakeManilaV2 --qubits 0 4", "qubits 0 and 4"),
        ("--backend FakeManilaV2 --shots 0", "shots must be at least 1"),
        ("list missing.db", "missing.db"),
        ("report missing.db", "missing.db"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert not list(tmp_path.iterdir())

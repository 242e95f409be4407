"""The commands, on simulated devices."""

import csv
import json
import re
from importlib.metadata import entry_points
from pathlib import Path

import pandas as pd
import pytest
from qiskit.circuit.library import CXGate
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService, __version__
from qiskit_experiments_mcmcb.cli import main
from test.helpers import CX_TRUTH, noise, z_pair
from test.sample_runs import make_run, saved


def test_learn_save_list_and_report(tmp_path, capsys):
    database, report = str(tmp_path / "runs.db"), tmp_path / "report.html"
    arguments = (
        "--backend manila --qubits 2 1 --gate CZ --shots 50 --num-samples 6 --seed 1 --tag first"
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
        "error_budget_Q2_Q1_cz.png",
        "error_rates_Q2_Q1_cz.png",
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
        ("--backend manila --yes", "--yes is for a real device"),
        ("markov --backend manila --account lab", "--account is for a real device"),
        ("markov --backend manila --qubits 0 --gate cx", "cx"),
        ("survey --backend manila --qubits 0 1 3", r"\[3\] are coupled to no other"),
        ("survey --backend manila --model sparse --distance 2", "distance=2 does not go with"),
        ("survey --backend manila --precision 0.01 --num-samples 12", "contradicts"),
        ("survey --backend manila --workers 0", "workers must be at least 1, not 0"),
        ("list missing.db", "missing.db"),
        ("show missing.db", "missing.db"),
        ("analyze missing.db", "missing.db"),
        ("analyze missing.db --account lab", "--jobs"),
        ("export missing.db", "missing.db"),
        ("export missing.db --output out.xlsx", "out.xlsx"),
        ("export missing.db --output out.csv --format json", "contradicts"),
        ("report missing.db", "missing.db"),
    ],
)
def test_errors_are_one_line_and_leave_nothing(arguments, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    assert re.fullmatch(f"error: .*{message}.*\n", capsys.readouterr().err)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def mcmcb(tmp_path, capsys, monkeypatch):
    """Run a command in an empty folder, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(command, status=0):
        assert main(command.split()) == status
        return capsys.readouterr()

    return run


@pytest.fixture
def two_runs(tmp_path):
    service, ids = SQLiteExperimentService(tmp_path / "runs.db"), []
    for seed in (1, 2):
        data = z_pair(seed=seed).run(MCMSimulator(noise(), seed=seed), shots=200)
        data.tags, data.service = [f"day{seed}"], service
        data.block_for_results().save(suppress_errors=False)
        ids.append(data.experiment_id)
    return service, ids


def test_the_command_is_installed_and_has_a_version(capsys):
    (script,) = entry_points(group="console_scripts", name="mcmcb")
    with pytest.raises(SystemExit, match="0"):
        script.load()(["--version"])
    assert capsys.readouterr().out == f"mcmcb {__version__}\n"


def test_a_plan_runs_and_writes_nothing(mcmcb, tmp_path):
    printed = mcmcb("--backend manila --qpu-seconds 40 --plan --database runs.db").out
    assert 35 < int(re.search(r"about (\d+) s", printed)[1]) <= 40 and "Expected errors" in printed
    assert not list(tmp_path.iterdir())


def test_flags_without_effect_are_named(mcmcb):
    flags = "--protocol standard --num-samples 4 --tag x --estimator likelihood"
    said = mcmcb(f"--backend manila {flags} --assumption steady_rates").err
    assert all(flag in said for flag in ("--database", "--estimator", "--assumption"))


def test_flags_before_a_command_are_used_named_or_refused(mcmcb, two_runs):
    _, (first, second) = two_runs
    printed = mcmcb("--tag day2 --shots 5 list runs.db")
    assert second in printed.out and first not in printed.out and "--shots 5" in printed.err
    assert "['day1']" in mcmcb("list runs.db --tag Day1").err
    for command in ("--shots 5 show runs.db", "list runs.db --shots 5", "lsit runs.db"):
        with pytest.raises(SystemExit, match="2"):
            mcmcb(command)


def test_a_survey_of_whole_layers(mcmcb):
    printed = mcmcb("survey --backend manila --qubits 0 1 2 3 --model Sparse --plan").out
    assert "Survey of 3 couplers in 2 layer(s)" in printed


def test_show_gives_no_twirls_for_a_survey_whose_planner_chose_them(mcmcb):
    mcmcb("survey --backend manila --qubits 0 1 --precision 0.003 --seed 1 --database runs.db")
    shown = mcmcb("show runs.db").out
    assert "precision=0.003" in shown and "num_samples" not in shown


def test_the_readme_gives_the_time_that_the_first_command_is_charged(mcmcb):
    (seconds,) = re.findall(r"about (\d+) s on a QPU", mcmcb("--plan").out)
    assert f"**{seconds} s**" in (Path(__file__).parents[2] / "README.md").read_text("utf-8")


def test_survey_and_show(mcmcb, tmp_path):
    printed = mcmcb("survey --backend manila --qubits 0 1 2 --seed 1 --database runs.db").out
    pairs = re.findall(r"^(\d),(\d) +cx +[\d.]+ ± [\d.]+ +([\d.]+) ± ([\d.]+)", printed, flags=re.M)
    simulator = MCMSimulator.from_backend(FakeManilaV2())
    assert len(pairs) == 2 and (tmp_path / "mcmcb-output/device_map.png").exists()
    for a, b, value, error in pairs:
        truth = 1 - (1 + sum(simulator.true_fidelities(CXGate(), [int(a), int(b)]).values())) / 16
        assert abs(float(value) - truth) < 4 * float(error) < 0.002
    shown = mcmcb("show runs.db --figures stored").out
    assert (
        re.findall(r"^(\d),(\d) +cx +[\d.]+ ± [\d.]+ +([\d.]+) ± ([\d.]+)", shown, flags=re.M)
        == pairs
    )
    assert "protocol='auto'" in shown and "seed=1" in shown
    assert b"<svg" in (tmp_path / "stored/device_map.svg").read_bytes()
    assert mcmcb("show runs.db --qubits 1 2").out.count("\npauli_fidelity ") == 15
    assert "[7]" in mcmcb("show runs.db --qubits 7", 2).err


def test_markov(mcmcb, tmp_path):
    flags = "--qubits 1 3 --depth 20 --num-samples 50 --significance 0.001 --seed 1"
    printed = mcmcb(f"markov --backend manila {flags} --database runs.db").out
    assert re.findall(r"^markovian +(\d) +(\w+)", printed, flags=re.M) == [
        ("1", "True"),
        ("3", "True"),
    ]
    assert len(list(tmp_path.glob("mcmcb-output/*_Q3.png"))) > 1
    assert "Markovian" in mcmcb("list runs.db").out
    assert all(text in mcmcb("show runs.db").out for text in ("depth=20", "significance=0.001"))
    assert "assumption" in mcmcb("analyze runs.db --assumption none", 2).err


def test_analyze_pools_runs_into_a_new_one(mcmcb, two_runs):
    service, ids = two_runs
    mcmcb(f"analyze runs.db {ids[0][:6]} {ids[1].upper()} --estimator decay --tag both")
    pooled, single = (
        service.query(pauli="ZZ", name="pauli_fidelity", tags=t) for t in ("both", "day2")
    )
    assert len(service.runs()) == 3 and set(pooled.tags.item()) == {"day1", "day2", "both"}
    assert pooled.estimator.item() == "decay" and len(single) == 2
    assert abs(pooled.value.item() - CX_TRUTH["ZZ"]) < 4 * pooled.std_dev.item() < 0.006
    assert "0 runs have an id" in mcmcb("analyze runs.db nothing", 2).err


def test_without_an_id_the_run_saved_last_is_meant(mcmcb, two_runs):
    _, ids = two_runs
    assert ids[1] in mcmcb("show runs.db").out
    mcmcb(f"analyze runs.db {ids[0]} --assumption none")
    assert "assumption='none'" in mcmcb("show runs.db").out


RISKY = [
    "=1+1",
    "+cmd",
    "-3 dB",
    "@SUM(A1)",
    " =x",
    "\t1",
    "007",
    "1e5",
    "3-4",
    "Mar-1",
    "TRUE",
    "'q",
]
PLAIN = ["cool-down 7", "3 fridges", 'µ-metal, "B"\nsecond line', "may be", "e"]


def test_export_keeps_numbers_as_numbers_and_text_as_text(mcmcb, tmp_path):
    data = make_run(SQLiteExperimentService(tmp_path / "runs.db"), fidelity=0.987654321012)
    data.tags, data.notes = ["=tag"], "-note"
    for text in RISKY + PLAIN:
        data.add_analysis_results(name="text", value=-0.5, **{"=column": text})
    saved(data)
    mcmcb("export runs.db")
    with (tmp_path / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        first, *rows = csv.DictReader(file)
    assert (first["value"], first["std_dev"], first["qubits"]) == (
        "0.987654321012",
        "0.005",
        "Q0 Q1",
    )
    assert (first["tags"], first["notes"]) == ("'=tag", "'-note")
    texts = [row for row in rows if row["name"] == "text"]
    assert [row["'=column"] for row in texts] == [f"'{text}" for text in RISKY] + PLAIN
    assert {row["value"] for row in texts} == {"-0.5"}

    mcmcb("export runs.db --format json --name text --name pauli_fidelity")
    written = json.loads((tmp_path / "results.json").read_bytes(), parse_constant=pytest.fail)
    table = pd.DataFrame(written["results"])
    assert table["=column"].dropna().tolist() == RISKY + PLAIN and written["version"] == 1
    assert written["results"][0]["qubits"] == [0, 1] and written["results"][2]["value"] is None


def test_export_filters_and_replaces_only_an_export(mcmcb, two_runs, tmp_path):
    _, ids = two_runs
    for _ in range(2):
        mcmcb(f"export runs.db {ids[0][:8]} --pauli zz --gate cx --output a.csv")
        assert "Wrote 0 results" in mcmcb("export runs.db --gate cz --output a.json").out
    assert pd.read_csv(tmp_path / "a.csv").experiment_id.tolist() == ids[:1]
    (tmp_path / "mine.csv").write_text("started,value\n")
    for output in ("mine.csv", "runs.db --format csv"):
        assert "is not replaced" in mcmcb(f"export runs.db --output {output}", 2).err
    assert (tmp_path / "mine.csv").read_text() == "started,value\n"

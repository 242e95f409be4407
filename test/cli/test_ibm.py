"""The command line on a real device, which is IBM's client with a stand-in for its service."""

import io
import os
import re
import shlex
import signal
import socket
import subprocess
import sys

import pytest
import qiskit_ibm_runtime
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.cli.backends import best_pair, best_qubit, ibm_jobs
from test.helpers import CHANNEL, FROZEN, PULSE_ERROR, noise
from test.truth import dense_fidelities

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import SLOW, Account, Client, Service

TRUTH = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL}, PULSE_ERROR)
GATE = "--ibm ibm_torino --qubits 1 2 --protocol standard --num-samples 4 --shots 200 --seed 1"
TEST = "markov --ibm ibm_torino --qubits 2 --depth 20 --num-samples 30 --seed 1"


@pytest.fixture
def ibm(tmp_path, monkeypatch):
    fake = FakeTorino()
    device = noise(gate_errors={("cz", (1, 2)): CHANNEL})
    service = Service(fake, MCMSimulator(device, target=fake.target, seed=1))

    def account(name):
        if name not in (None, "lab"):
            raise AccountNotFoundError(name)
        return Account(service)

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", account)
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("the network was used"))
    monkeypatch.chdir(tmp_path)
    return service


@pytest.mark.parametrize(
    ("flags", "typed", "status", "said"),
    [
        ("--plan", "y\n", 0, "nothing was run"),
        ("--plan --yes", "", 0, "nothing was run"),
        ("", "n\n", 2, r"(?s)Spend about \d+ s of QPU time on ibm_torino.*Nothing was submitted"),
        ("", "\n", 2, "Nothing was submitted"),
        ("", "", 2, "--yes"),
        ("--yes --account other", "", 2, "no saved IBM account 'other'"),
        (f"--plan --calibration-id {SLOW}", "", 0, f"with the calibration {SLOW}"),
        ("--yes --calibration-id fast", "", 2, "ibm_torino has no calibration 'fast'"),
        ("--yes --ibm torino", "", 2, "no device 'torino'; it has ibm_torino"),
        ("--yes --database nowhere/runs.db", "", 2, "nowhere"),
    ],
)
def test_nothing_is_spent_without_consent(
    ibm, flags, typed, status, said, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    assert main(f"{GATE} {flags}".split()) == status
    assert re.search(said, "".join(capsys.readouterr()))
    assert ibm.attempts == 0 and not list(tmp_path.iterdir())


def test_a_run_shows_its_cost_asks_and_is_saved(ibm, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("Y\n"))
    assert main(GATE.split()) == 0
    printed = capsys.readouterr().out
    assert printed.index("s on a QPU") < printed.index("[y/N]") < printed.index("job-0")
    assert "off by" not in printed and "simulated" not in printed
    planned = int(re.search(r"([\d,]+) circuits ×", printed)[1])
    assert sum(ibm.twirls(0)) == planned and ibm.program(0).shots == 200
    found = SQLiteExperimentService("results.db").query(name="pauli_fidelity", backend="ibm_torino")
    assert found.learnable.sum() == 7
    for row in found[found.learnable].itertuples():
        assert abs(row.value - TRUTH[row.pauli]) < 4 * row.std_dev < 0.01


def test_an_interrupted_run_is_fetched_by_the_command_that_it_printed(ibm, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(ExperimentData, "block_for_results", interrupt)
        assert main(f"{TEST} --yes --account lab --database runs.db".split()) == 130
    command = re.search(r"^  mcmcb (.*)", capsys.readouterr().out, flags=re.M)[1]
    assert main(shlex.split(command)) == 0 and ibm.attempts == 1
    (row,) = SQLiteExperimentService("runs.db").query(name="readout_error").itertuples()
    assert row.backend == "ibm_torino" and abs(row.value - 0.006) < 4 * row.std_dev < 0.002


def test_an_interrupted_submission_is_fetched_by_the_runs_id(ibm, capsys):
    ibm.refusals = {12: KeyboardInterrupt()}
    assert main(f"{TEST} --yes --shots 3000 --max-execution-time 4".split()) == 130
    command = re.search(r"^  mcmcb (.*)", capsys.readouterr().err, flags=re.M)[1]
    assert main(shlex.split(command)) == 0 and ibm.uploads[0]["cost"] == 4
    assert re.search(r"Of the 15 jobs .* 12, 13, 14, 15 failed", capsys.readouterr().err)
    (row,) = SQLiteExperimentService("results.db").query(name="readout_error").itertuples()
    assert abs(row.value - 0.006) < 4 * row.std_dev < 0.002


@pytest.mark.parametrize(
    "command", [GATE, "survey --ibm ibm_torino --qubits 1 2 3 --num-samples 2"]
)
def test_a_command_whose_jobs_all_fail_says_so(ibm, command, capsys):
    ibm._simulator = None
    assert main(f"{command} --yes".split()) == 2
    assert "No job has returned data: job-0" in capsys.readouterr().err


def test_a_dry_run_gives_the_usage_and_leaves_nothing(ibm, tmp_path, capsys):
    assert main(f"{GATE} --dry-run".split()) == 0
    assert ibm.dry_runs == [True] and not list(tmp_path.iterdir())
    assert f"run at {ibm.usage['job-0']:.1f} s. The plan has about" in capsys.readouterr().out
    assert main(["--dry-run"]) == main(["--calibration-id", SLOW]) == 2
    ibm.has_dry_runs = False
    assert main(f"{GATE} --dry-run".split()) == 2 and ibm.attempts == 1
    assert "no dry runs on ibm_torino" in capsys.readouterr().err


def test_a_run_is_found_in_any_instance_that_answers(ibm, monkeypatch):
    run_id = "12345678-1234-1234-1234-123456789abc"
    ibm.uploads += [{"backend": ibm.name, "tags": [run_id if k else "other"]} for k in range(24)]
    assert not Account(ibm).jobs(job_tags=[run_id])
    found = [job.job_id() for job in ibm_jobs([run_id.upper(), "job-3"], None)]
    assert found == [f"job-{k}" for k in range(1, 24)]

    def forbidden(*_, **__):
        raise RequestsApiError("Forbidden", 403)

    monkeypatch.setattr(Client, "jobs_get", forbidden)
    with pytest.raises(ValueError, match=r"no job of the run .*first could not .*second could not"):
        ibm_jobs([run_id], None)


@pytest.mark.thorough
def test_a_calibration_is_chosen_shown_and_kept_apart(ibm, capsys):
    slow = f"--calibration-id {SLOW}"
    for flags in (slow, "", slow):
        assert main(f"{TEST} --yes {flags}".split()) == 0
    assert [upload.get("calibration_id") for upload in ibm.uploads] == [SLOW, None, SLOW]
    runs = SQLiteExperimentService("results.db").runs().sort_values("started")
    first, usual, last = runs.experiment_id
    capsys.readouterr()
    for command, status, said in (
        ("show results.db", 0, f"calibration {SLOW}"),
        ("compare results.db", 0, f"From {first} to {last}"),
        (f"compare results.db {usual} {last}", 0, f"the default before and '{SLOW}' after"),
        (f"analyze results.db {usual} {last}", 2, "different calibration_id"),
    ):
        assert main(command.split()) == status
        assert said in "".join(capsys.readouterr())


def test_the_mcm_instruction_can_be_named(ibm, capsys):
    assert main(f"{TEST} --plan --mcm-instruction measure_2".split()) == 2
    assert "no 'measure_2' on qubit 2" in capsys.readouterr().err


WAITING = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from qiskit_ibm_runtime.fake_provider import FakeTorino
from qiskit_experiments_mcmcb.cli import backends, main
from test.ibm_service import Service
service = Service(FakeTorino())
service.busy = True
backends.ibm_backend = lambda *_: service.backend
sys.exit(main(sys.argv[1:]))
"""
IMPORTING = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
from qiskit_experiments_mcmcb.cli import main
def say_when(event, arguments):
    if event == "import" and arguments[0] == "numpy":
        print("--jobs", flush=True)
sys.addaudithook(say_when)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("script", "flags"),
    [(WAITING, f"{GATE} --yes"), (IMPORTING, "--plan")],
    ids=["queue", "import"],
)
def test_one_ctrl_c_ends_the_command_without_a_traceback(script, flags, tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", script, *flags.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(FROZEN.parents[1])},
    ) as child:
        try:
            next(line for line in child.stdout if "--jobs" in line)
            child.send_signal(signal.SIGINT)
            assert child.wait(60) == 130
        finally:
            child.kill()
        printed = child.stdout.read()
    assert "Interrupted" in printed and "Traceback" not in printed


def test_what_lacks_a_calibration_is_not_the_best():
    fake = FakeTorino()
    pair, qubit = best_pair(fake), best_qubit(fake)
    assert 7 not in (*pair, qubit)
    for name in ("cz", "measure"):
        for qubits, properties in fake.target[name].items():
            if 7 in qubits:
                properties.error = None
    assert (best_pair(fake), best_qubit(fake)) == (pair, qubit)
    simulated = MCMSimulator.from_backend(fake).noise.gate_errors["cz", (7, 8)]
    assert 0.002 < sum(simulated.values()) < 0.01  # the device's median

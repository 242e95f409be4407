"""The command line on a real device, which is IBM's client with a stand-in for its service."""

import io
import re
import shlex
import socket
from types import SimpleNamespace

import pytest
import qiskit_ibm_runtime
from qiskit.circuit.library import CZGate
from qiskit.providers import QiskitBackendNotFoundError
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.accounts import AccountNotFoundError
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import MCMSimulator, SQLiteExperimentService
from qiskit_experiments_mcmcb.cli import main
from test.helpers import CHANNEL, PULSE_ERROR, noise
from test.truth import dense_fidelities

pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
from test.ibm_service import Service

TRUTH = dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL}, PULSE_ERROR)
GATE = "--ibm ibm_torino --qubits 1 2 --protocol standard --num-samples 4 --shots 200 --seed 1"
TEST = "markov --ibm ibm_torino --qubits 2 --depth 20 --num-samples 30 --seed 1"


@pytest.fixture
def ibm(tmp_path, monkeypatch):
    fake = FakeTorino()
    device = noise(gate_errors={("cz", (1, 2)): CHANNEL})
    service = Service(fake, MCMSimulator(device, target=fake.target, seed=1))

    def backend(name):
        if name != "ibm_torino":
            raise QiskitBackendNotFoundError("No backend matches the criteria.")
        return service.backend

    def account(name):
        if name not in (None, "lab"):
            raise AccountNotFoundError(name)
        return SimpleNamespace(backend=backend, backends=lambda: [service.backend], job=service.job)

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

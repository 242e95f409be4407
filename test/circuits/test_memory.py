"""Refusing a run that would exhaust the memory."""

import psutil
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from qiskit_experiments_mcmcb.circuits import memory
from test.helpers import z_pair


def test_a_request_past_the_memory_is_refused_at_once():
    for arguments in ({"num_samples": 10**9}, {"depths": [2, 4, 10**10]}):
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CZGate(), backend=MCMSimulator(), **arguments
        )
        for call in (experiment.run, experiment.circuits, experiment.plan):
            with pytest.raises(MemoryError, match=r"circuits .* need about [\d,]+ GB"):
                call()


def test_the_memory_guard_respects_the_limits_of_the_process(monkeypatch, tmp_path):
    resource = pytest.importorskip("resource")
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), depths=[2, 10, 20_000], num_samples=10)
    assert experiment.plan(MCMSimulator()).num_circuits == 402
    (tmp_path / "limit").write_text("300000000\n")
    with monkeypatch.context() as patch:
        patch.setattr(memory, "_CGROUP_LIMITS", [tmp_path / "limit"])
        with pytest.raises(MemoryError, match=r"this container has 0\.3 GB"):
            experiment.plan(MCMSimulator())
    limit = psutil.Process().memory_info().vms + 300_000_000
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: [limit if kind == resource.RLIMIT_AS else -1]
    )
    with pytest.raises(MemoryError, match=r"this process's limit leaves 0\.\d GB"):
        experiment.plan(MCMSimulator())
    assert z_pair().plan(MCMSimulator()).num_circuits == 152


def test_what_the_process_already_holds_counts(monkeypatch):
    held = psutil.Process().memory_info().rss
    monkeypatch.setattr(memory, "available_bytes", lambda: (0.9 * held, "this machine has"))
    with pytest.raises(MemoryError, match="152 circuits"):
        z_pair().plan(MCMSimulator())

"""Fits in several processes give what one process gives."""

import os
import subprocess
import sys
import warnings

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from qiskit_experiments_mcmcb import MCMSimulator, device_survey, workers
from qiskit_experiments_mcmcb.workers import default_workers, in_workers, one_blas_thread


def blas_threads():
    import numpy  # noqa: F401

    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_workers_keep_the_order_and_pass_on_their_warnings():
    def task(number):
        import numpy  # noqa: F401

        warnings.warn(f"of task {number}", stacklevel=1)
        pools = (pool for pool in threadpool_info() if pool["user_api"] == "blas")
        return number, os.getpid(), {pool["num_threads"] for pool in pools}

    with pytest.warns(UserWarning) as issued:
        numbers, processes, threads = zip(
            *in_workers(task, [(k,) for k in range(6)], 2), strict=True
        )
    assert numbers == tuple(range(6)) and os.getpid() not in processes
    assert all(found == {1} for found in threads)
    assert [str(warning.message) for warning in issued] == [f"of task {k}" for k in range(6)]


def test_the_tasks_of_a_worker_that_is_killed_are_still_done():
    parent = os.getpid()

    def task(number):
        if number == 2 and os.getpid() != parent:
            os._exit(1)
        return number**2

    with pytest.warns(UserWarning, match="worker processes failed"):
        assert list(in_workers(task, [(k,) for k in range(5)], 2)) == [0, 1, 4, 9, 16]


def test_blas_gets_its_threads_back_when_the_last_user_leaves():
    blas_threads()
    with threadpool_limits(2, "blas"):
        usual, first, second = blas_threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == usual


def test_only_a_large_survey_gets_workers_and_no_more_than_fit(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.setattr(workers, "_BYTES_PER_WORKER", 1)
    assert [default_workers(2 * pairs) for pairs in (4, 23, 24, 170)] == [1, 1, 2, 8]
    monkeypatch.setattr(workers, "_BYTES_PER_WORKER", 1e18)
    assert default_workers(340) == 1


@pytest.mark.parametrize("wrong", [0, -1, 1.5, "2"])
def test_a_wrong_number_of_workers_is_named(wrong):
    survey = device_survey(MCMSimulator(two_qubit_gate="cz", coupling_map=[(0, 1)]))
    with pytest.raises((TypeError, ValueError), match=f"workers must be .*{wrong}"):
        survey.analysis.set_options(workers=wrong)


WITHOUT_A_MAIN_GUARD = """
import multiprocessing, warnings
import psutil
from qiskit_experiments_mcmcb import (
    DeviceNoise, MCMSimulator, analyze, device_survey, to_pauli_lindblad_map
)

multiprocessing.set_start_method("spawn")
warnings.filterwarnings("error", "The worker processes failed")
print("started")
errors = {("cz", (0, 1)): {"ZI": 0.004, "XX": 0.001, "YY": 0.001}, ("cz", (1, 2)): {"ZZ": 0.003}}
noise = DeviceNoise(gate_errors=errors, relaxation_after=0.005, misread_1=0.01)
device = MCMSimulator(noise, two_qubit_gate="cz", coupling_map=[(0, 1), (1, 2)], seed=1)
data = device_survey(device, protocol="auto", precision=0.002, seed=1).run(analysis=None)
found = []
for workers in (1, 2):
    done = analyze(data, workers=workers, plot=False)
    assert bool(psutil.Process().children()) == (workers > 1)
    table = done.analysis_results(dataframe=True).drop(columns="run_time")
    table["value"] = [f"{x.n!r} {x.s!r}" if hasattr(x, "s") else x for x in table.value]
    rates = to_pauli_lindblad_map(done, qubits=[0, 1]).rates.tolist()
    found.append((table.to_csv(index=False), rates, len(done.artifacts())))
assert found[0] == found[1] and len(table) > 100
"""


@pytest.mark.thorough
def test_a_script_without_a_main_guard_gets_the_same_results_from_two_workers(tmp_path):
    (script := tmp_path / "survey.py").write_text(WITHOUT_A_MAIN_GUARD)
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr

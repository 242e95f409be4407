"""Noise, runs and tables that several benchmarks share."""

import io
import multiprocessing
import os
import resource
import subprocess
import tarfile
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from qiskit.circuit.library import CXGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator, analyze

PROJECT = Path(__file__).parents[1]
#: The Pauli errors of the test gate. Its pairs of unlearnable fidelities are unequal.
CHANNEL = {"IX": 0.002, "XI": 0.0007, "XX": 0.0005, "IZ": 0.001, "ZZ": 0.0004, "YZ": 0.0008}
CX_PAIRS = [("ZI", "ZZ"), ("YI", "YZ"), ("IX", "XX"), ("IY", "XY")]
PAPER_DEPTHS = [2, 21, 41, 61, 80, 100, 120]


def device_noise(gate="cx", **changes):
    """Return a superconducting device: relaxation around each MCM, and asymmetric misreads."""
    fields = {
        "gate_errors": {(gate, (0, 1)): CHANNEL},
        "one_qubit_error": 1e-4,
        "preparation_error": 0.005,
        "relaxation_before": 0.006,
        "relaxation_after": 0.008,
        "misread_0": 0.002,
        "misread_1": 0.008,
        "final_misread_0": 0.005,
        "final_misread_1": 0.015,
        "idle_errors": {q: {"X": 0.001, "Z": 0.004} for q in (0, 1)},
    }
    return DeviceNoise(**{**fields, **changes})


def run_cx(noise, seed, shots=100, options=None, **arguments):
    """Return the unanalysed data of a CX benchmark, and the true fidelities."""
    simulator = MCMSimulator(noise, seed=seed)
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=seed, **arguments)
    experiment.set_experiment_options(**(options or {}))
    data = experiment.run(simulator, analysis=None, shots=shots).block_for_results()
    return data, simulator.true_fidelities(CXGate(), [0, 1])


def fidelities(data, **options):
    """Analyse data, and return the rows of ``pauli_fidelity`` by label."""
    analysed = analyze(data, plot=False, **options)
    return analysed.analysis_results("pauli_fidelity", dataframe=True).set_index("pauli")


def as_runs(circuits, repeats):
    """Cut each circuit's shots into those of several runs, which share their twirls."""
    for repeat in range(repeats):
        run = []
        for circuit in circuits:
            shots = len(circuit["memory"]) // repeats
            memory = circuit["memory"][repeat * shots : (repeat + 1) * shots]
            run.append({**circuit, "memory": memory, "counts": dict(Counter(memory))})
        yield run


def pulls(values, truths):
    """Return the errors in units of their standard errors."""
    return np.array([(v.n - t) / v.s for v, t in zip(values, truths, strict=True)])


def coverage(z):
    """Format the shares of pulls within 1 and 2."""
    return [f"{np.mean(np.abs(z) <= k):.1%}" for k in (1, 2)]


def timed(function, *args, **kwargs):
    """Return a call's CPU seconds and its result."""
    start = time.process_time()
    result = function(*args, **kwargs)
    return time.process_time() - start, result


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def in_workers(function, *arguments, workers=None, fresh=False):
    """Map a function over one-threaded processes; ``fresh`` gives each call a new process."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    if fresh:
        with context.Pool(1, maxtasksperchild=1) as pool:
            return pool.starmap(function, zip(*arguments, strict=True), chunksize=1)
    with ProcessPoolExecutor(workers, mp_context=context) as pool:
        return list(pool.map(function, *arguments))


@contextmanager
def checkout(commit):
    """Give a folder that holds the project as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=PROJECT)
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        yield folder


def print_table(title, header, rows):
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

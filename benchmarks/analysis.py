"""The default CZ's analysis against that of another commit, and the engine against plain NumPy.

python -m benchmarks.analysis [commit]
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from qiskit_experiments_mcmcb.markov import engine

from .common import (
    FIRST_RELEASE,
    PROJECT,
    checkout,
    device_noise,
    print_table,
    printed_numbers,
    timed,
)

#: Run in a new process, in the folder of the version to time. Prints the least CPU seconds.
TIMER = """
import pickle, sys, time
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments_mcmcb import analyze
data = ExperimentData()
data.add_data(pickle.load(open(sys.argv[1], "rb")))
def seconds(plot):
    start = time.process_time()
    analyze(data, plot=plot)
    return time.process_time() - start
print(*(min(seconds(plot) for _ in range(6)) for plot in (True, False)))
"""


def against(commit):
    leaks = {"leakage_from_1": 0.0006, "leakage_stay": 0.94, "leaked_reads_1": 0.8}
    with checkout(commit) as folder:
        for name, fields in (("without leakage", {}), ("with leakage", leaks)):
            simulator = MCMSimulator(device_noise("cz", **fields), seed=1)
            run = CliffordMCMCycleBenchmark([0, 1], CZGate(), seed=1).run(simulator, analysis=None)
            (data_file := Path(folder, "data")).write_bytes(
                pickle.dumps(run.block_for_results().data())
            )
            now, then = (printed_numbers(own, TIMER, data_file) for own in (PROJECT, folder))
            yield [name, f"{now[0]:.2f}", *(f"{ratio:.2f}" for ratio in now / then)]


def numpy_log_likelihoods(chain, sequences, shots):
    """The forward pass with all shots side by side, as NumPy does it best."""
    state = np.zeros((len(sequences.transitions), chain.transitions.shape[1], shots))
    state[:, 0] = 1
    for kinds, seen in zip(sequences.transitions.T, sequences.seen.T, strict=True):
        emitted = chain.emissions[0].T[:, seen.reshape(-1, shots)].swapaxes(0, 1)
        state = chain.transitions[kinds] @ state * emitted
    return np.log(state.sum(axis=1)).ravel()


def compiled_gain(states, circuits=30, shots=1000, depth=128):
    rng = np.random.default_rng(1)
    chain = engine.Chain(
        rng.dirichlet(np.ones(states), (4, states)).swapaxes(1, 2),
        rng.dirichlet(np.ones(2), (1, states)).swapaxes(1, 2),
    )
    sequences = engine.Sequences(
        rng.integers(4, size=(circuits, depth)),
        np.zeros(depth, int),
        rng.integers(2, size=(circuits * shots, depth), dtype=np.uint8),
        np.eye(2),
        np.arange(circuits + 1) * shots,
    )
    expected = numpy_log_likelihoods(chain, sequences, shots)
    assert np.allclose(engine.log_likelihoods(chain, sequences), expected)
    plain = min(timed(numpy_log_likelihoods, chain, sequences, shots)[0] for _ in range(3))
    return plain / min(timed(engine.log_likelihoods, chain, sequences)[0] for _ in range(3))


if __name__ == "__main__":
    commit = sys.argv[1] if sys.argv[1:] else FIRST_RELEASE
    print_table(
        f"The default CZ's analysis, against {commit}",
        ["device", "CPU seconds", "times as long", "the same without figures"],
        against(commit),
    )
    print_table(
        "The compiled forward pass, against NumPy",
        ["states", "times as fast"],
        [[states, f"{compiled_gain(states):.1f}"] for states in (4, 6, 9)],
    )

"""Start times, against Qiskit's own scheduler."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_experiments_mcmcb.program.clock import start_times
from qiskit_experiments_mcmcb.program.instructions import flatten
from qiskit_experiments_mcmcb.program.operations import Barrier, Delay, MultiQubitGate
from qiskit_experiments_mcmcb.program.reader import Program

TARGET = FakeManilaV2().target


def duration(operation):
    if isinstance(operation, Barrier | Delay):
        return getattr(operation, "duration", 0) * TARGET.dt
    return TARGET[getattr(operation, "name", "sx")][operation.qubits].duration


@pytest.mark.parametrize("seed", range(10))
def test_gates_start_as_late_as_they_can(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5, 20)
    for k in range(20):
        q = int(rng.integers(4))
        circuit.sx(q + int(rng.integers(2)))
        circuit.barrier(q), circuit.barrier(q + 1)  # which leaves one pulse in each run
        steps = (("cx", q, q + 1), ("measure", q, k), ("barrier", q, 4), ("delay", 320, q))
        name, *arguments = steps[rng.choice(4, p=[0.55, 0.15, 0.15, 0.15])]
        getattr(circuit, name)(*arguments)
    program = Program(flatten(circuit)[0])
    seconds = list(map(duration, program.operations))
    starts, total = start_times(program.operations, seconds, [()] * len(seconds), latency=0.0)
    ours = zip(program.operations, starts, strict=True)
    ours = sorted(
        (x.qubits, start / TARGET.dt) for x, start in ours if isinstance(x, MultiQubitGate)
    )

    timed = transpile(circuit, target=TARGET, optimization_level=0, scheduling_method="alap")
    theirs = sorted(
        (tuple(timed.find_bit(q).index for q in entry.qubits), start)
        for entry, start in zip(timed.data, timed.op_start_times, strict=True)
        if entry.name == "cx"
    )
    assert total == pytest.approx(timed.estimate_duration(TARGET))
    assert [(qubits, round(start)) for qubits, start in ours] == theirs

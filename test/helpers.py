"""Noise and shortcuts that the tests of the experiments share."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CXGate, CZGate, RZGate, SXGate
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator, analyze
from qiskit_experiments_mcmcb.circuits import metadata
from test.transmons import REFERENCE, Circuits
from test.truth import dense_fidelities

FROZEN = Path(__file__).parent / "frozen"
#: No two of a CX's, CZ's or ECR's paired fidelities are equal under this channel.
CHANNEL = {
    "IX": 0.004,
    "XI": 0.0014,
    "XX": 0.001,
    "IZ": 0.002,
    "ZZ": 0.0008,
    "YZ": 0.0016,
    "YI": 0.003,
}
OTHER_CHANNEL = {"ZY": 0.003, "IX": 0.001, "XI": 0.002, "ZI": 0.0005}
LINE = {("cx", (0, 1)): CHANNEL, ("cx", (1, 2)): OTHER_CHANNEL}
PULSE_ERROR = 2e-4
PAIRS = [("ZI", "ZZ"), ("YI", "YZ"), ("IX", "XX"), ("IY", "XY")]
Z_PAIR = ["ZI", "ZZ"]
SMALL = {"depths": [2, 6, 16, 32], "num_samples": 12}
TINY = {"depths": [2, 4, 6], "num_samples": 4}
CX_TRUTH = dense_fidelities(CXGate(), {("cx", (0, 1)): CHANNEL}, PULSE_ERROR)


def noise(gate="cx", **changes):
    """Return a device with errors everywhere, and only relaxation after the projection."""
    fields = {
        "gate_errors": {(gate, (0, 1)): CHANNEL},
        "one_qubit_error": PULSE_ERROR,
        "preparation_error": {0: 0.02, 1: 0.005, 2: 0.01},
        "flip_before": {0: 0.001, 1: 0.002},
        "relaxation_before": 0.006,
        "relaxation_after": {0: 0.008, 1: 0.004, 2: 0.006},
        "misread_0": 0.002,
        "misread_1": {0: 0.008, 1: 0.02, 2: 0.01},
        "final_misread_0": 0.016,
        "final_misread_1": 0.024,
        "idle_errors": {0: {"X": 0.001, "Z": 0.006}, 1: {"Y": 0.002, "Z": 0.003}},
    }
    return DeviceNoise(**{**fields, **changes})


def collect(experiment, backend, shots=300, **options):
    """Run an experiment without analysing it."""
    return experiment.run(backend, analysis=None, shots=shots, **options).block_for_results()


def collect_cx(device, shots=300, options=None, seed=1, **arguments):
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=seed, **{**SMALL, **arguments})
    experiment.set_experiment_options(**(options or {}))
    return collect(experiment, MCMSimulator(device, seed=seed), shots)


def z_pair(qubits=(0, 1), **arguments):
    experiment = CliffordMCMCycleBenchmark(
        qubits, CXGate(), paulis=Z_PAIR, **{"seed": 1, **SMALL, **arguments}
    )
    experiment.analysis.set_options(plot=False)
    return experiment


def analysed(circuits, **options):
    """Analyse circuits in the form of ``ExperimentData.data()``."""
    data = ExperimentData()
    data.add_data(list(circuits))
    return analyze(data, **{"plot": False, **options})


def on_transmons(experiment):
    """Return an experiment's circuits as the transmons run them, read from its templates."""
    lazy = experiment._lazy_circuits(experiment._allocation(), on_device=False)
    pubs = lazy.pubs(slice(None))
    return Circuits.of_templates((c, angles, metadata.rows(about)) for c, angles, about in pubs)


def counts_only(data):
    return [{key: value for key, value in datum.items() if key != "memory"} for datum in data]


def rows(data, name="pauli_fidelity"):
    """Return the results of one name, by label if they have one."""
    assert not data.block_for_results().errors()
    table = data.analysis_results(name, dataframe=True)
    return table.set_index("pauli") if "pauli" in table and table.pauli.notna().all() else table


def assert_close(value, truth, largest_error):
    """Check a value within 4σ, and that σ is small enough for that to mean something."""
    assert value.s < largest_error, value
    assert abs(value.n - truth) <= 4 * value.s, (value, truth)


def assert_recovered(table, truth, largest_error):
    assert len(table)
    for label, row in table.iterrows():
        assert row.quality == "good", (label, row.reason)
        assert_close(row.value, truth[label], largest_error)


def qubits_of(row):
    return tuple(component.index for component in row.components)


def ladder():
    circuit = QuantumCircuit(3, name="ladder")
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    return circuit


def random_circuit(num_qubits, num_gates, seed):
    """Return a random Clifford circuit whose CXs run up a line, and touch every qubit."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(num_qubits)
    for k in range(num_gates + 1):
        for q in range(num_qubits):
            for name in rng.choice(["h", "s", "sx", "x", "z"], 3):
                getattr(circuit, name)(q)
        if k < num_gates:
            circuit.cx(k % (num_qubits - 1), k % (num_qubits - 1) + 1)
    return circuit


def calibrated(device=REFERENCE, gate_seconds=88e-9):
    """Return a backend that reports what a calibration of these transmons would find."""
    target = Target(num_qubits=2, dt=4e-9)
    target.qubit_properties = [QubitProperties(t1=2.6e-6 / 2 / r) for r in device.relaxation]
    infidelity = 1 - (1 + sum(device.bare.fidelities.values())) / 16
    for instruction, seconds, errors in (
        (RZGate(Parameter("angle")), 0, (0, 0)),
        (SXGate(), 32e-9, [error / 1.5 for error in device.pulse_errors]),
        (Measure(), 2.6e-6, [(sum(device.misread) + r) / 2 for r in device.relaxation]),
    ):
        own = {(q,): InstructionProperties(seconds, errors[q]) for q in (0, 1)}
        target.add_instruction(instruction, own)
    target.add_instruction(Delay(Parameter("time")), {(0,): None, (1,): None})
    target.add_instruction(
        CZGate(), {(0, 1): InstructionProperties(gate_seconds, 0.8 * infidelity)}
    )
    return MCMSimulator(target=target)


def without_signs(circuits):
    """Leave out the circuits, or the data, that are for the signs of the fidelities."""
    about = [c["metadata"] if isinstance(c, Mapping) else c.metadata for c in circuits]
    return [c for c, own in zip(circuits, about, strict=True) if "sign" not in own["setting"]]

"""A lab that has Cirq and no Qiskit. It sees only a folder of OpenQASM files and their manifest."""

import json
from functools import cache

import cirq
import numpy as np
import stimcirq
from cirq.contrib.qasm_import import circuit_from_qasm

#: The CZ's errors, with Cirq's order of letters: the first is on the gate's first qubit.
CZ_ERRORS = {"XI": 0.009, "IX": 0.001, "ZY": 0.003, "YZ": 0.0015, "IZ": 0.002}
PULSE_ERROR, FLIP_BEFORE_READOUT = 3e-4, 0.01


@cache
def _operations(version, statement):
    """Parse one statement, and put the device's noise around it."""
    if statement.startswith(("barrier", "delay")):  # which Cirq's parser does not know
        return []
    header = {
        "OPENQASM 2.0;": 'include "qelib1.inc"; qreg q[8]; creg c[1];',
        "OPENQASM 3.0;": 'include "stdgates.inc"; qubit[8] q; bit[1] c;',
    }[version]
    (parsed,) = circuit_from_qasm(f"{version}\n{header}\n{statement}").all_operations()
    qubits = [cirq.LineQubit(int(qubit.name[2:])) for qubit in parsed.qubits]
    if isinstance(parsed.gate, cirq.Rz):
        return [(cirq.Z ** round(parsed.gate.exponent, 9)).on(*qubits)]
    if cirq.is_measurement(parsed):
        return [cirq.bit_flip(FLIP_BEFORE_READOUT).on(*qubits)]
    if len(qubits) == 2:
        noise = cirq.asymmetric_depolarize(error_probabilities=dict(CZ_ERRORS))
        return [parsed.gate.on(*qubits), noise.on(*qubits)]
    return [parsed.gate.on(*qubits), cirq.depolarize(PULSE_ERROR).on(*qubits)]


def _circuit(path):
    version, *statements = path.read_text().splitlines()
    operations = []
    for statement in statements:
        if statement.startswith(("include", "qreg", "creg", "qubit", "bit", "opaque", "//")):
            continue
        if "measure" in statement:
            clbit = statement.partition("c[")[2].partition("]")[0]
            (flip,) = _operations(version, statement.replace(f"c[{clbit}]", "c[0]"))
            operations += [flip, cirq.measure(*flip.qubits, key=clbit)]
        else:
            operations += _operations(version, statement)
    return cirq.Circuit(operations)


def run(folder, seed):
    """Run a folder's circuits in their order, and save each one's shots beside it."""
    manifest = json.loads((folder / "manifest.json").read_text())
    for number, entry in enumerate(manifest["circuits"]):
        path = folder / entry["file"]
        circuit = stimcirq.cirq_circuit_to_stim_circuit(cirq_circuit := _circuit(path))
        bits = circuit.compile_sampler(seed=1000 * seed + number).sample(manifest["shots"])
        measurements = filter(cirq.is_measurement, cirq_circuit.all_operations())
        clbits = [int(cirq.measurement_key_name(one)) for one in measurements]
        np.save(path.with_suffix(".npy"), bits[:, np.argsort(clbits)])

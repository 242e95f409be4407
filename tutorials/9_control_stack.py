# %% [markdown]
# # A control stack that is not Qiskit
#
# The circuits go out as files, and the shots come back as files. Nothing has to be known about the
# device. To keep this short, it asks for just one pair of a CZ's fidelities.

# %%
# %matplotlib inline
import json
import tempfile
from pathlib import Path

from qiskit.circuit.library import CZGate

import qiskit_experiments_mcmcb as mcmcb

folder = Path(tempfile.mkdtemp())
experiment = mcmcb.CliffordMCMCycleBenchmark(
    [0, 1], CZGate(), paulis=["IX", "ZX"], protocol="mcm", depths=[2, 4, 8], num_samples=4, seed=1
)
experiment.set_run_options(shots=5000)
manifest = json.loads(experiment.save_circuits(folder, format="qasm2").read_text())
print(len(manifest["circuits"]), "circuits of", manifest["shots"], "shots")
print(*manifest["instructions"], sep="\n")

# %% [markdown]
# The lab's side sees only those files. Here it is Cirq, with a simulated device whose CZ flips
# qubit 1 in 1% of the gates. Cirq's parser knows no barriers, so they are left out; nothing
# optimises the circuit afterwards.

# %%
import cirq
import numpy as np
import stimcirq
from cirq.contrib.qasm_import import circuit_from_qasm


def on_device(operation):
    if isinstance(operation.gate, cirq.Rz):  # in a form that the simulator takes for a Clifford
        return (cirq.Z ** round(operation.gate.exponent, 9)).on(*operation.qubits)
    if operation.gate == cirq.CZ:
        return [operation, cirq.bit_flip(0.01).on(operation.qubits[1])]
    if cirq.is_measurement(operation):
        return [cirq.bit_flip(0.005).on(*operation.qubits), operation]
    return operation


for entry in manifest["circuits"]:
    path = folder / entry["file"]
    lines = [line for line in path.read_text().splitlines() if not line.startswith("barrier")]
    circuit = cirq.Circuit(map(on_device, circuit_from_qasm("\n".join(lines)).all_operations()))
    result = stimcirq.StimSampler().run(circuit, repetitions=manifest["shots"])
    columns = [result.measurements[f"c_{k}"] for k in range(entry["clbits"])]
    np.save(path.with_suffix(".npy"), np.hstack(columns))

# %% [markdown]
# The flip leaves `IX` at 1, and takes `ZX` to 0.98. Standard cycle benchmarking would give
# both 0.99.

# %%
data = mcmcb.analyze(folder)
data.analysis_results("pauli_fidelity", dataframe=True)[["pauli", "value", "quality"]]

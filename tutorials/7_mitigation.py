# %% [markdown]
# # Measuring a value and correcting it
#
# The device is a simulated line of five qubits, with cross-talk between two of its gates. It
# prepares the qubits badly, and flips them just after an MCM's projection, which no assumption
# about the readout allows. Mitigation needs none.

# %%
import matplotlib.pyplot as plt
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp

import qiskit_experiments_mcmcb as mcmcb

line = [(0, 1), (1, 2), (2, 3), (3, 4)]
crosstalk = PauliLindbladMap.from_sparse_list([("XX", [1, 2], 0.008)], 5)
noise = mcmcb.DeviceNoise(
    gate_errors={("cz", pair): {"IX": 0.006, "XI": 0.002, "ZZ": 0.002} for pair in line},
    layer_errors=[([(0, 1), (2, 3)], crosstalk)],
    preparation_error=0.01,
    flip_after=0.004,
    misread_1=0.02,
    final_misread_1=0.02,
    idle_errors={q: {"Z": 0.005} for q in range(5)},
)
backend = mcmcb.MCMSimulator(noise, two_qubit_gate="cz", coupling_map=line, seed=1)

# %% [markdown]
# A Trotter step of a kicked Ising chain has two layers of gates. The survey finds them in the
# circuit, and learns them with their cross-talk, the preparation and the readout. `mitigate` then
# cancels all those errors in the magnetisation.

# %%
step = QuantumCircuit(5)
step.rx(0.9, range(5))
for layer in ([(0, 1), (2, 3)], [(1, 2), (3, 4)]):
    step.rzz(-np.pi / 2, *zip(*layer, strict=True))
    step.barrier()
steps = range(1, 7)
circuits = [step.repeat(n).decompose() for n in steps]
mean_z = SparsePauliOp.from_sparse_list([("Z", [q], 1 / 5) for q in range(5)], 5)

survey = mcmcb.device_survey(backend, circuit=circuits, model="sparse", depths=[2, 8, 24], seed=1)
model = mcmcb.ConsistentNoiseModel(survey.run(shots=1000, analysis=None))
values = [model.mitigate(c, mean_z, backend, num_samples=300, shots=20, seed=1) for c in circuits]

figure, axes = plt.subplots()
axes.errorbar(steps, [v.n for v in values], [v.s for v in values], fmt="o", label="mitigated")
axes.set(xlabel="Trotter steps", ylabel="Magnetisation ⟨Z⟩")

# For comparison: the exact values, and the device's without mitigation.
native = transpile(circuits, backend, initial_layout=range(5), optimization_level=1)
estimators = {"ideal": StatevectorEstimator(), "unmitigated": BackendEstimatorV2(backend=backend)}
for label, estimator in estimators.items():
    results = estimator.run([(circuit, mean_z) for circuit in native]).result()
    axes.plot(steps, [result.data.evs for result in results], ".--", label=label)
_ = axes.legend()

# %% [markdown]
# The overhead is the factor on the variance, and is known before a circuit runs.

# %%
print("layers  ", survey.layers)
print("overhead", model.sampling_overhead(circuits[-1], mean_z))

# %% [markdown]
# A Clifford circuit needs no sampling of errors, since its noise is one factor on each Pauli.
# Teleporting |+⟩ takes two MCMs and feed-forward. Here the conditional Paulis never reach the
# device: they only change the sign of each shot. This circuit's gates run one at a time, so its
# model is from a survey of pairs.

# %%
pairs = mcmcb.device_survey(backend, line[:2], depths=[2, 8, 24], seed=1)
pairs.set_experiment_options(calibrate_all_bases=True)  # for qubits that wait beside an MCM
model = mcmcb.ConsistentNoiseModel(pairs.run(shots=1000, analysis=None))

teleport = QuantumCircuit(3, 2)
teleport.h(range(3))
teleport.cz(1, 2)
teleport.h([1, 2])
teleport.cz(0, 1)
teleport.h([0, 1])
teleport.measure([0, 1], [0, 1])
with teleport.if_test((teleport.clbits[1], 1)):
    teleport.x(2)
with teleport.if_test((teleport.clbits[0], 1)):
    teleport.z(2)

print(f"the device gives {model.predict(teleport, 'XII'):.3f}")
print(f"corrected        {model.mitigate(teleport, 'XII', backend, shots=500, seed=1):.3f}")

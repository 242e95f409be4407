# %% [markdown]
# # Measuring a value and correcting it
#
# The device is a simulated line of three qubits. It prepares them badly, and flips them just after
# an MCM's projection, which no assumption about the readout allows. Mitigation needs none.

# %%
import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp, Statevector

import qiskit_experiments_mcmcb as mcmcb

pairs = [(0, 1), (1, 2)]
noise = mcmcb.DeviceNoise(
    gate_errors={("cz", pair): {"IX": 0.006, "XI": 0.002, "ZZ": 0.004} for pair in pairs},
    preparation_error=0.01,
    flip_after=0.004,
    misread_1=0.02,
    final_misread_1=0.02,
    idle_errors={q: {"Z": 0.005} for q in range(3)},
)
backend = mcmcb.MCMSimulator(noise, num_qubits=3, coupling_map=pairs, seed=1)

# %% [markdown]
# A survey learns both gates, the MCMs, the preparation and the readout. `mitigate` then cancels all
# their errors in three steps of a kicked Ising chain.

# %%
survey = mcmcb.device_survey(backend, depths=[2, 8, 24], seed=1)
survey.set_experiment_options(calibrate_all_bases=True)  # for qubits that wait beside an MCM
model = mcmcb.ConsistentNoiseModel(survey.run(shots=1000, analysis=None))

ising = QuantumCircuit(3)
for _ in range(3):
    ising.rx(0.3, range(3))
    ising.rzz(-np.pi / 2, [0, 1], [1, 2])

print("overhead ", model.sampling_overhead(ising, "IZI"))
print(f"corrected {model.mitigate(ising, 'IZI', backend, num_samples=2000, shots=20, seed=1):.3f}")

# %% [markdown]
# The overhead is the factor on the variance, and is known before anything runs. For comparison:

# %%
native = transpile(ising.measure_all(inplace=False), backend, initial_layout=[0, 1, 2])
counts = backend.run(native, shots=40_000).result().get_counts()
print(f"ideal     {Statevector(ising).expectation_value(SparsePauliOp('IZI')).real:.3f}")
print(f"measured  {sum((-1) ** int(bits[1]) * n for bits, n in counts.items()) / 40_000:.3f}")

# %% [markdown]
# A Clifford circuit needs no sampling of errors, since its noise is one factor on each Pauli.
# Teleporting |+⟩ takes two MCMs and feed-forward. Here the conditional Paulis never reach the
# device: they only change the sign of each shot.

# %%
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

# %% [markdown]
# # Measuring a value and correcting it
#
# A survey learns both gates of a simulated line of three qubits, with their MCMs, preparation and
# readout. This device flips qubits just after the projection, which no assumption about it allows.
# The gauge-consistent model needs none.

# %%
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qiskit_experiments_mcmcb as mcmcb

pairs = [(0, 1), (1, 2)]
noise = mcmcb.DeviceNoise(
    gate_errors={("cx", pair): {"IX": 0.006, "XI": 0.002, "ZZ": 0.004} for pair in pairs},
    preparation_error=0.005,
    flip_after=0.004,
    misread_1=0.02,
    final_misread_1=0.02,
    idle_errors={q: {"Z": 0.005} for q in range(3)},
)
backend = mcmcb.MCMSimulator(noise, num_qubits=3, coupling_map=pairs, seed=1)
survey = mcmcb.device_survey(backend, depths=[2, 8, 24], seed=1)
survey.set_experiment_options(calibrate_all_bases=True)  # for a qubit that waits in X or Y
model = mcmcb.ConsistentNoiseModel(survey.run(shots=1000, analysis=None))

# %% [markdown]
# The fidelity of a GHZ state is the mean of its eight stabilisers, and ideally 1. `mitigate` runs
# the circuit twirled and dressed like the benchmarks, and divides each stabiliser by its factor.

# %%
ghz = QuantumCircuit(3)
ghz.h(0)
ghz.cx([0, 1], [1, 2])
stabilisers = ["III", "IZZ", "ZIZ", "ZZI", "XXX", "-XYY", "-YXY", "-YYX"]
fidelity = SparsePauliOp(stabilisers) / 8

print(f"the device gives {model.predict(ghz, fidelity):.4f}")
print(f"corrected        {model.mitigate(ghz, fidelity, backend, seed=1):.4f}")

# %% [markdown]
# Teleporting |+⟩ takes two MCMs and feed-forward. The conditional Paulis never reach the device:
# they only change the sign of each shot. `parity=[0]` would do the same without them.

# %%
teleport = QuantumCircuit(3, 2)
teleport.h([0, 1])
teleport.cx([1, 0], [2, 1])
teleport.h(0)
teleport.measure([0, 1], [0, 1])
with teleport.if_test((teleport.clbits[1], 1)):
    teleport.x(2)
with teleport.if_test((teleport.clbits[0], 1)):
    teleport.z(2)

value = model.mitigate(teleport, "XII", backend, shots=500, seed=1)
print(f"measured  {value / model.mitigation_factor(teleport, 'XII'):.4f}")
print(f"corrected {value:.4f}")

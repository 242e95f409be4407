# %% [markdown]
# # A layer model for mitigation
#
# The sparse model learns a whole layer. This simulated one has three CZs, an idle qubit, and
# cross-talk between its gates.

# %%
from itertools import pairwise

from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

import qiskit_experiments_mcmcb as mcmcb

pairs = [(0, 1), (2, 3), (5, 6)]
layer = QuantumCircuit(7, name="layer")
for pair in pairs:
    layer.cz(*pair)

terms = [("X", [0], 0.003), ("ZZ", [1, 2], 0.002), ("Z", [4], 0.004), ("XZ", [5, 6], 0.002)]
noise = mcmcb.DeviceNoise(
    layer_errors=[(pairs, PauliLindbladMap.from_sparse_list(terms, 7))],
    preparation_error=0.005,
    relaxation_after=0.005,
    misread_1=0.01,
)
backend = mcmcb.MCMSimulator(noise, two_qubit_gate="cz", coupling_map=pairwise(range(7)), seed=1)
experiment = mcmcb.CliffordMCMCycleBenchmark(range(7), layer, model="sparse", seed=1)
experiment.set_experiment_options(depths=[2, 10, 30], num_samples=16)
data = experiment.run(backend, shots=500).block_for_results()

# %% [markdown]
# The export is the noise after the layer. Its inverse is what probabilistic error cancellation
# samples from.

# %%
learned = mcmcb.to_pauli_lindblad_map(data)
for letters, qubits, rate in learned.to_sparse_list():
    if rate > 5e-4:
        print(f"{letters:>2} on {qubits}: {rate:.4f}")
print(f"sampling overhead γ = {learned.inverse().gamma():.4f}")

# %% [markdown]
# IBM's Estimator takes a map for each of its layers, by ascending qubits. `to_layer_noise_model`
# gives that for what the Estimator's `find_unique_layers` returns, which are boxes like this one.

# %%
circuit = QuantumCircuit(7)
circuit.box(layer, range(7), [])
((_, of_box),) = mcmcb.to_layer_noise_model(data, circuit.data)
print(f"{of_box.num_qubits} qubits, γ = {of_box.inverse().gamma():.4f}")

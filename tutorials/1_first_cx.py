# %% [markdown]
# # A first CX
#
# Standard cycle benchmarking learns only 7 of a CX's 15 Pauli fidelities. The other 8 come in
# pairs, of which it learns the products.

# %%
from qiskit.circuit.library import CXGate

import qiskit_experiments_mcmcb as mcmcb

print(mcmcb.learnable_paulis(CXGate()), mcmcb.num_gauge_parameters(CXGate()))

# %% [markdown]
# We simulate a CX whose errors make the members of each pair differ, on a device with imperfect
# preparation and readout. The monitored protocol measures both qubits after every gate. We ask
# for a precision, and the plan shows the depths, the twirls and the QPU time that it takes.

# %%
noise = mcmcb.DeviceNoise(
    gate_errors={("cx", (0, 1)): {"IX": 0.003, "XI": 0.0005, "ZI": 0.002, "ZZ": 0.0005}},
    one_qubit_error=2e-4,
    preparation_error=0.005,
    relaxation_before=0.004,
    relaxation_after=0.004,
    misread_0=0.002,
    misread_1=0.01,
)
backend = mcmcb.MCMSimulator(noise, seed=1)
experiment = mcmcb.CliffordMCMCycleBenchmark(
    [0, 1], CXGate(), protocol="monitored", precision=2e-4, seed=1
)
print(experiment.plan(backend))

# %%
data = experiment.run(backend).block_for_results()
table = data.analysis_results("pauli_fidelity", dataframe=True).set_index("pauli")
table["true"] = backend.true_fidelities(CXGate(), [0, 1])
table[["value", "true", "learnable", "quality"]]

# %% [markdown]
# The rightmost letter of a label is the first qubit, here the control. Values keep their
# correlations, so a difference has the right error.

# %%
print(table.value["ZI"] - table.value["ZZ"])
data.figure(1)

# %%
data.figure(0)

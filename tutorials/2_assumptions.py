# %% [markdown]
# # Choosing an assumption and reading the ranges
#
# An error just after an MCM's projection looks like an error of the next gate. This simulated qubit
# relaxes there, as superconducting qubits do. One run can be analysed under each assumption.

# %%
import pandas as pd
from qiskit.circuit.library import CXGate, CZGate
from qiskit_ibm_runtime.fake_provider import FakeTorino

import qiskit_experiments_mcmcb as mcmcb

errors = {"IX": 0.004, "XI": 0.002, "XX": 0.002, "YX": 0.001, "YI": 0.001}


def compare(**of_the_mcm):
    noise = mcmcb.DeviceNoise(gate_errors={("cx", (0, 1)): errors}, **of_the_mcm)
    backend = mcmcb.MCMSimulator(noise, seed=1)
    experiment = mcmcb.CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=["ZZ"], seed=1)
    data = experiment.run(backend, analysis=None, shots=500)
    print("true:", backend.true_fidelities(CXGate(), [0, 1], ["ZZ"]))
    rows = [
        mcmcb.analyze(data, assumption=name, plot=False).analysis_results(dataframe=True).iloc[0]
        for name in ("clean_ground_state", "steady_rates", "clean_projection", "none")
    ]
    columns = ["value", "systematic_error", "quality", "lower", "upper"]
    return pd.DataFrame(rows).set_index("assumption")[columns]


relaxation = {"relaxation_before": 0.004, "relaxation_after": 0.004}
compare(**relaxation, misread_1=0.01)

# %% [markdown]
# The default measures the relaxation and is right. `"clean_projection"` is too high by the
# relaxation, and `"none"` gives the geometric mean of the pair, which is only a convention.
#
# A warm qubit is also excited. No record tells on which side of the projection, so the default is
# now off, by no more than its `systematic_error`. The truth lies between `lower` and `upper`.
# `"steady_rates"` shares the excitation out like the relaxation, which is right for heat.

# %%
compare(**relaxation, excitation_before=0.0005, excitation_after=0.0005, misread_1=0.01)

# %% [markdown]
# Quote the systematic error with either.
#
# ## The gate's symmetry
#
# That CX was lopsided. A real gate's noise acts during it, as in a simulator made from a
# calibration, and leaves each pair equal but for the single-qubit gates. Here the MCMs excite only
# after the projection, which `"steady_rates"` gets wrong. `"symmetric_gate"` assumes nothing there.

# %%
backend = mcmcb.MCMSimulator.from_backend(FakeTorino(), seed=1, excitation_after=0.0009)
experiment = mcmcb.CliffordMCMCycleBenchmark(
    [26, 27], CZGate(), protocol="monitored", paulis=["XI", "XZ"], precision=2e-4, seed=1
)
data = experiment.run(backend, analysis=None)
print("true:", backend.true_fidelities(CZGate(), [26, 27], ["XI"]))
for name in ("steady_rates", "symmetric_gate"):
    table = mcmcb.analyze(data, assumption=name, plot=False).analysis_results(dataframe=True)
    first = table.drop_duplicates("name").set_index("name")
    fidelity, after = first.value[["pauli_fidelity", "post_measurement_excitation"]]
    print(f"{name}: XI is {fidelity:.5f}, with an excitation of {after:.5f} after the projection")
print(first.note["gate_asymmetry"])

# %% [markdown]
# The MCMs check the symmetry, and the symmetry measures what the MCMs had to assume. If you can
# trust neither, the [gauge-consistent model](5_layer_model.py) still predicts whole circuits.

# %% [markdown]
# # Choosing an assumption and reading the ranges
#
# An error just after an MCM's projection looks like an error of the next gate. This simulated qubit
# relaxes there, as superconducting qubits do. One run can be analysed under each assumption.

# %%
import pandas as pd
from qiskit.circuit.library import CXGate

import qiskit_experiments_mcmcb as mcmcb

errors = {"IX": 0.004, "XI": 0.002, "XX": 0.002, "YX": 0.001, "YI": 0.001}


def compare(**after_the_projection):
    noise = mcmcb.DeviceNoise(gate_errors={("cx", (0, 1)): errors}, **after_the_projection)
    backend = mcmcb.MCMSimulator(noise, seed=1)
    experiment = mcmcb.CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=["ZZ"], seed=1)
    data = experiment.run(backend, analysis=None, shots=500)
    print("true:", backend.true_fidelities(CXGate(), [0, 1], ["ZZ"]))
    rows = [
        mcmcb.analyze(data, assumption=name, plot=False).analysis_results(dataframe=True).iloc[0]
        for name in ("clean_ground_state", "clean_projection", "none")
    ]
    columns = ["value", "quality", "lower", "upper", "cptp_lower", "cptp_upper"]
    return pd.DataFrame(rows).set_index("assumption")[columns]


compare(relaxation_after=0.004, misread_1=0.01)

# %% [markdown]
# The default measures the relaxation and is right. `"clean_projection"` is too high by the
# relaxation, and `"none"` gives the geometric mean of the pair, which is only a convention.
#
# Symmetric flips after the projection are invisible to every method. The value is then wrong, but
# the truth still lies between `lower` and `upper`.

# %%
compare(flip_after=0.001, misread_1=0.01)

# %% [markdown]
# Use the default when relaxation dominates, and quote the range with it. If you cannot trust the
# projection at all, the [gauge-consistent model](5_layer_model.py) still predicts whole circuits.

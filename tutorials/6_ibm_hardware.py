# %% [markdown]
# # Running on IBM hardware
#
# Everything here runs on a fake backend. For a QPU, take `service = QiskitRuntimeService()` and
# `device = backend = service.backend(name)` instead.

# %%
from qiskit.circuit.library import CXGate
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

import qiskit_experiments_mcmcb as mcmcb

device = FakePittsburgh()
backend = mcmcb.MCMSimulator.from_backend(device, seed=1)

# %% [markdown]
# Ask only for the fidelities that you need, and read the plan before you pay. It checks the
# qubits, the gate and the options too. `measure_2` is this device's faster MCM.

# %%
experiment = mcmcb.CliffordMCMCycleBenchmark([107, 108], CXGate(), paulis=["ZI", "ZZ"], seed=1)
experiment.set_experiment_options(mcm_instruction="measure_2", max_circuits=200)
print(experiment.plan(device))

# %% [markdown]
# A batch keeps the jobs close together in time. Leave the Sampler's own twirling off. Each job is
# tagged with the run's id.

# %%
with Batch(backend) as batch:
    data = experiment.run(sampler=SamplerV2(batch))
    print(len(data.job_ids), "jobs")
    data.block_for_results()
columns = ["name", "pauli", "value", "quality", "estimator"]
data.analysis_results(dataframe=True)[columns]

# %% [markdown]
# The jobs alone are enough for an analysis, in any later process:
# `jobs = service.jobs(job_tags=[experiment_id], limit=None)`. If one of them has failed, the rest
# still count.

# %%
jobs = data.jobs()[:-1]
partial = mcmcb.analyze(jobs).analysis_results("pauli_fidelity", dataframe=True)
print(*partial.note.iloc[0].split("; "), sep="\n")
partial[columns]

# %% [markdown]
# If the errors are too large, pay only for the difference: run some more twirls, and pool the runs.

# %%
experiment.set_experiment_options(num_samples=60, seed=2)
pooled = mcmcb.analyze([data, experiment.run(backend)])
pooled.analysis_results("pauli_fidelity", dataframe=True)[columns]

# %% [markdown]
# # A device survey, saved and browsed
#
# A survey benchmarks many couplers in parallel. This one takes a corner of a simulated Heron
# processor; leave `couplers` out to take them all.

# %%
import tempfile
from pathlib import Path

from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

import qiskit_experiments_mcmcb as mcmcb

backend = mcmcb.MCMSimulator.from_backend(FakePittsburgh(), seed=1)
couplers = [(1, 2), (2, 3), (3, 4), (3, 16), (4, 5), (16, 23), (30, 31), (31, 32)]
survey = mcmcb.device_survey(backend, couplers, seed=1)
print(survey.plan(), survey.skipped, sep="\n")

# %%
data = survey.run().block_for_results()
columns = ["qubits", "process_infidelity", "pair", "pair_asymmetry", "pair_asymmetry_error"]
mcmcb.survey_table(data)[[*columns, "quality"]]

# %%
data.figure(0)

# %% [markdown]
# A database keeps the results and the shots. It can be queried without loading any run.

# %%
folder = tempfile.TemporaryDirectory()
service = mcmcb.SQLiteExperimentService(Path(folder.name, "results.db"))
data.tags = ["tutorial"]
service.save(data)
service.query(name="pauli_fidelity", pauli="XZ")[["qubits", "value", "std_dev", "quality"]]

# %% [markdown]
# A loaded run can be analysed again, and the report is one HTML file to open in a browser.

# %%
loaded = ExperimentData.load(data.experiment_id, service)
again = mcmcb.analyze(loaded, estimator="decay", plot=False)
print(mcmcb.survey_table(again)[["qubits", "pair_asymmetry_error"]])
print(mcmcb.write_report(service, Path(folder.name, "report.html")).name)
folder.cleanup()

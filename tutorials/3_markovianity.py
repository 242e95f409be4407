# %% [markdown]
# # Is the noise Markovian?
#
# Independent flips give a binomial number of flips in a shot. Misreads break the binomial without
# any memory, so there are two tests. First, a simulated qubit with misreads only.

# %%
# %matplotlib inline
import numpy as np

import qiskit_experiments_mcmcb as mcmcb

NAMES = ["flip_fidelity", "readout_error", "binomial_p_value", "markovian", "leakage_rate"]


def examine(**leakage):
    noise = mcmcb.DeviceNoise(flip_before=0.002, misread_0=0.003, misread_1=0.003, **leakage)
    experiment = mcmcb.BinomialMarkovianityTest([0], seed=1)
    data = experiment.run(mcmcb.MCMSimulator(noise, seed=1)).block_for_results()
    print(data.analysis_results(dataframe=True).set_index("name").value[NAMES].to_string())
    return data


examine().figure(0)

# %% [markdown]
# The zig-zag rejects the binomial, yet `markovian` is true. Leakage adds a long tail, and the
# verdict changes.

# %%
examine(leakage_per_mcm=0.0003, leakage_stay=0.94).figure(0)

# %% [markdown]
# The same statistics work on your own shots × rounds, as bits or as IQ points. In these made-up IQ
# points the flips double at shot 3,000.

# %%
rng = np.random.default_rng(1)
flips = np.where(np.arange(5000) < 3000, 0.01, 0.02)[:, None]
state = np.cumsum(rng.random((5000, 50)) < flips, axis=1) % 2
statistics = mcmcb.flip_statistics(4 * state + rng.normal(size=(5000, 50, 2)) @ [1, 1j])
print(statistics)
figures = statistics.figures()
figures["rates"]

# %%
figures["clouds"]

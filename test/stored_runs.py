"""Small runs, and their way through a database."""

from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import MCMSimulator
from test.helpers import noise, z_pair


def run(seed=1, shots=200, experiment=None, **arguments):
    experiment = experiment or z_pair(**{"seed": seed, **arguments})
    return experiment.run(MCMSimulator(noise(), seed=seed), shots=shots).block_for_results()


def stored(data, service):
    if data.service is None:
        data.service = service
    data.save(suppress_errors=False)
    return ExperimentData.load(data.experiment_id, service)

"""Templates against the circuits that they stand for."""

from itertools import pairwise

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey
from qiskit_experiments_mcmcb.circuits import metadata
from test.helpers import TINY, ladder
from test.vendor import Recorder


def test_templates_are_the_bound_circuits():
    simulator = MCMSimulator(coupling_map=list(pairwise(range(24))))
    gate = CliffordMCMCycleBenchmark(range(3), ladder(), model="local", seed=1, **TINY)
    gate.set_experiment_options(rotation_angle=0.2, dynamical_decoupling=True, paulis=["XXI"])
    survey = device_survey(simulator, distance=1, paulis=["ZI"], seed=1, **TINY)
    for experiment in (gate, survey):
        experiment.backend, sampler = simulator, Recorder(simulator)
        experiment.run(sampler=sampler, analysis=None)
        circuits, ((pubs, _),) = experiment._transpiled_circuits(), sampler.jobs
        assert sorted(k for pub, _ in pubs for k in pub.metadata["order"]) == [
            *range(len(circuits))
        ]
        for template, angles in pubs:
            about = template.metadata
            for index, own, row in zip(about["order"], metadata.rows(about), angles, strict=True):
                assert template.assign_parameters(row) == circuits[index]
                assert own == circuits[index].metadata

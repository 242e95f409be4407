"""Depths for a run that has no goal."""

import pytest
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator, device_survey, survey_table
from test.helpers import assert_recovered, noise, qubits_of, rows


def test_default_depths_follow_the_errors_and_the_estimator():
    def deepest(device, estimator):
        experiment = MCMCycleBenchmark([0])
        experiment.analysis.set_options(estimator=estimator)
        return experiment.plan(MCMSimulator(device)).settings.depths[0][-1]

    misreading, flipping = noise(misread_1=0.1), noise(flip_before=0.03)
    assert deepest(misreading, "decay") < deepest(noise(), "decay")
    assert deepest(misreading, "decay") < deepest(misreading, "auto") == deepest(noise(), "auto")
    assert deepest(flipping, "auto") < deepest(noise(), "auto")


@pytest.mark.parametrize("protocol", ["mcm", "monitored"])
def test_the_noisiest_couplers_of_a_device_get_shallow_depths(protocol):
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    couplers = [(21, 36), (30, 31), (95, 99), (107, 108), (100, 101)]
    survey = device_survey(simulator, couplers, protocol=protocol, seed=1)
    data = survey.run()
    table = rows(data)
    assert set(survey_table(data).quality) == {"good"}
    for pair in (experiment.physical_qubits for experiment in survey.component_experiment()):
        own = table[[qubits_of(row) == pair for row in table.itertuples()]]
        assert_recovered(own, simulator.true_fidelities(CZGate(), pair), 0.05)

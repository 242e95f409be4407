"""A design in the metadata of its circuits."""

import pytest

from qiskit_experiments_mcmcb import MCMCycleBenchmark
from qiskit_experiments_mcmcb.design.design import Design


@pytest.mark.parametrize("decoupled", [False, True])
def test_an_instruction_that_is_named_like_the_decoupling(decoupled):
    experiment = MCMCycleBenchmark([0], depths=[1, 2, 3], num_samples=2)
    experiment.set_experiment_options(
        mcm_instruction="measure_decoupled", dynamical_decoupling=decoupled
    )
    design = Design.decode(experiment.circuits()[0].metadata["design"])
    assert (design.mcm_instruction, design.decoupled) == ("measure_decoupled", decoupled)

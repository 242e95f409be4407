"""A design in the metadata of its circuits."""

import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMCycleBenchmark
from qiskit_experiments_mcmcb.design.design import Design
from test.helpers import without_signs


@pytest.mark.parametrize("decoupled", [False, True])
def test_an_instruction_that_is_named_like_the_decoupling(decoupled):
    experiment = MCMCycleBenchmark([0], depths=[1, 2, 3], num_samples=2)
    experiment.set_experiment_options(
        mcm_instruction="measure_decoupled", dynamical_decoupling=decoupled
    )
    design = Design.decode(experiment.circuits()[0].metadata["design"])
    assert (design.mcm_instruction, design.decoupled) == ("measure_decoupled", decoupled)


def test_a_seed_gives_the_twirls_of_earlier_releases():
    size = {"depths": [2, 4, 6], "num_samples": 2, "seed": 1}
    for experiment, flips in (
        (CliffordMCMCycleBenchmark([0, 1], CZGate(), **size), "wA== gA== FQ== wA== wA== wA=="),
        (MCMCycleBenchmark([0, 1], [0], **size), "PA== 4g== aA== QA== UA== gA=="),
    ):
        assert [
            c.metadata["flips"] for c in without_signs(experiment.circuits())[-6:]
        ] == flips.split()

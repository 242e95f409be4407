"""The chains against the rules that they state."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb.markov.gate_cycle import GateCycle
from qiskit_experiments_mcmcb.markov.models import ChainParameter
from qiskit_experiments_mcmcb.markov.single_qubit import SingleQubitChain

CX = {"qubits": (0, 1), "num_measured": 1, "images": (0, 1, 3, 2)}


@pytest.mark.parametrize(
    "model",
    [
        SingleQubitChain(twirled=True, levels=(3,)),
        SingleQubitChain(twirled=False),
        GateCycle(**CX, levels=(2, 2)),
        GateCycle(**CX, levels=(3, 3)),
        GateCycle(qubits=(0, 1), num_measured=2, images=(0, 2, 1, 3), levels=(2, 3)),
    ],
)
def test_any_positive_parameters_make_a_valid_chain_and_each_acts(model):
    values = np.random.default_rng(1).uniform(0, 0.2, len(model.names))
    parameters = dict(zip(model.names, values, strict=True))
    chain = model.chain(parameters)
    for matrices in chain:
        assert matrices.min() >= 0 and matrices.sum(axis=1) == pytest.approx(1)
    for name in model.names:
        other = model.chain({**parameters, name: 0.3})
        assert not all(map(np.allclose, chain, other)), name


def test_a_leaked_control_ignores_the_twirl_and_scrambles_its_target():
    for_ever = {ChainParameter("leakage_stay"): 1.0}
    transitions = GateCycle(**CX, levels=(3, 2)).chain(for_ever).transitions
    # States count control + 3 × target. Kinds 2 to 5 lead from one twirl to the next.
    assert transitions[2:6, :, 2] == pytest.approx(np.tile([0, 0, 0.5, 0, 0, 0.5], (4, 1)))
    assert transitions[2:6, :, 1].argmax(axis=1).tolist() == [4, 3, 0, 1]

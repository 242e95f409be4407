"""A Pauli channel's forms, against dense matrices and Qiskit's own map."""

import numpy as np
import pytest
from qiskit.quantum_info import QubitSparsePauli

from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.noise.channels import PauliChannel
from test.truth import eigenvalue, labels


@pytest.mark.parametrize("seed", range(9))
def test_every_form_of_a_random_channel_is_the_same_channel(seed):
    rng, width = np.random.default_rng(seed), 1 + seed % 3
    errors = {str(p): 0.05 * rng.random() for p in rng.permutation(labels(width)[1:])[:3]}
    channel = PauliChannel.from_errors(errors, width)
    assert channel.to_errors() == pytest.approx(errors)
    lindblad = channel.to_lindblad_map()
    for label in labels(width):
        truth = eigenvalue(errors, label)
        assert channel.fidelities[paulis.from_label(label)] == pytest.approx(truth)
        assert lindblad.pauli_fidelity(QubitSparsePauli(label)) == pytest.approx(truth)
    for again in (
        PauliChannel.from_rates(channel.rates),
        PauliChannel.from_lindblad_map(lindblad),
        PauliChannel.from_quantum_error(channel.to_quantum_error(), "error"),
        channel.nearest_physical(np.full(4**width - 1, 1e-3)),
    ):
        assert again.fidelities == pytest.approx(channel.fidelities)


def test_the_nearest_physical_channel_has_no_negative_probability():
    learned = PauliChannel(np.array([1, 1, 0.98, 0.96]))  # p_X = 0.015, p_Z = 0.005, p_Y = −0.005
    assert learned.probabilities.min() == pytest.approx(-0.005)
    with pytest.warns(UserWarning, match="moves a fidelity by 7 standard errors"):
        nearest = learned.nearest_physical(np.full(3, 1e-3))
    assert nearest.fidelities == pytest.approx([1, 1 - 0.02 / 3, 0.98 - 0.02 / 3, 0.96 + 0.02 / 3])

"""The engine against a sum over every path."""

from itertools import product

import numpy as np
import pytest

from qiskit_experiments_mcmcb.markov import engine

#: Two bits, a missing reading, and two IQ points, as likelihoods of three results.
LIKELIHOODS = np.array([[1, 0, 0], [0, 1, 0], [1, 1, 1], [0.3, 2.5, 0.1], [1e-4, 0.2, 0.9]])


def random_case(seed, steps, sizes):
    rng = np.random.default_rng(seed)
    states = rng.integers(2, 5)
    transitions = rng.dirichlet(np.ones(states), (3, states)).swapaxes(1, 2)
    emissions = rng.dirichlet(np.ones(3), (2, states)).swapaxes(1, 2)
    emissions[1, 2] = 0  # this readout has only two results
    sequences = engine.Sequences(
        rng.integers(3, size=(len(sizes), steps)),
        rng.integers(2, size=steps),
        rng.integers(len(LIKELIHOODS), size=(sum(sizes), steps), dtype=np.uint8),
        LIKELIHOODS,
        np.cumsum([0, *sizes]),
    )
    return rng, engine.Chain(transitions, emissions), sequences


def path_weights(chain, sequences, shot, steps, read_last=True):
    """Return every path through the first steps, and its probability with what was seen."""
    kinds = sequences.transitions[np.searchsorted(sequences.edges, shot, "right") - 1]
    paths = np.array(list(product(range(chain.transitions.shape[1]), repeat=steps)))
    weights, earlier = 1.0, 0
    for t, state in enumerate(paths.T):
        weights = weights * chain.transitions[kinds[t], state, earlier]
        if read_last or t < steps - 1:
            seen = LIKELIHOODS[sequences.seen[shot, t]] @ chain.emissions[sequences.readouts[t]]
            weights = weights * seen[state]
        earlier = state
    return paths, weights


def brute_force(chain, sequences):
    shots, steps = sequences.seen.shape
    return np.log([path_weights(chain, sequences, k, steps)[1].sum() for k in range(shots)])


@pytest.mark.parametrize("seed", range(6))
def test_likelihoods_and_scores_are_the_sum_over_paths(seed):
    rng, chain, sequences = random_case(seed, steps=1 + seed, sizes=[1, 7, 70])
    slopes = engine.Chain(*(rng.standard_normal((2, *a.shape)) * (a > 0) for a in chain))
    logs, scores = engine.scores(chain, slopes, sequences)
    assert logs == pytest.approx(brute_force(chain, sequences), rel=1e-10)
    assert engine.log_likelihoods(chain, sequences) == pytest.approx(logs, rel=1e-12)
    for k in range(2):
        nudged = engine.Chain(*(a + 1e-20j * s[k] for a, s in zip(chain, slopes, strict=True)))
        assert scores[k] == pytest.approx(brute_force(nudged, sequences).imag * 1e20, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_forecasts_are_means_over_the_paths_so_far(seed):
    rng, chain, sequences = random_case(seed, steps=5, sizes=[2, 3])
    steps, values = np.array([0, 2, 4]), rng.random((2, 3, chain.transitions.shape[1]))
    found = engine.forecasts(chain, sequences, steps, values)
    for (k, step), shot in product(enumerate(steps), range(5)):
        paths, weights = path_weights(chain, sequences, shot, step + 1, read_last=False)
        expected = np.average(values[int(shot >= 2), k, paths[:, -1]], weights=weights)
        assert found[k, shot] == pytest.approx(expected, rel=1e-6)


def test_a_long_record_does_not_underflow():
    """When each step forgets the state, a shot's probability is a product over its steps."""
    _, chain, sequences = random_case(1, steps=5001, sizes=[3])
    chain = chain._replace(transitions=chain.transitions[..., [0] * chain.transitions.shape[1]])
    states = chain.transitions[sequences.transitions[0], :, 0]
    results = np.einsum("trs,ts->tr", chain.emissions[sequences.readouts], states)
    expected = np.log(np.einsum("ntr,tr->nt", LIKELIHOODS[sequences.seen], results)).sum(axis=1)
    scaling = engine.Chain(chain.transitions[None], 0 * chain.emissions[None])
    logs, scores = engine.scores(chain, scaling, sequences)
    assert logs == pytest.approx(expected) and expected.max() < -3000
    assert scores[0] == pytest.approx([5001] * 3)


def test_an_impossible_shot_has_no_finite_likelihood():
    chain = engine.Chain(np.eye(2)[None], np.eye(2)[None])
    seen = np.array([[0, 0], [0, 1]], np.uint8)
    sequences = engine.Sequences(np.zeros((1, 2)), np.zeros(2), seen, np.eye(2), np.array([0, 2]))
    assert np.isfinite(engine.log_likelihoods(chain, sequences)).tolist() == [True, False]

"""The linear system and the fit of decays, each against a dense calculation."""

import numpy as np
import pytest
from scipy.optimize import least_squares, nnls

from qiskit_experiments_mcmcb.estimators.exponentials import first_guess, fit_together
from qiskit_experiments_mcmcb.estimators.points import Points
from qiskit_experiments_mcmcb.linear.observations import Observations, Source
from qiskit_experiments_mcmcb.linear.system import System

TWIRLS = 400


def terms(matrix):
    return [{("x", k): float(a) for k, a in enumerate(row) if a} for row in matrix]


def system(matrix, values, influence):
    sources = [Source(f"row {k}", 1) for k in range(len(matrix))]
    return System([Observations.independent(terms(matrix), values, influence, sources)], TWIRLS)


def problem(seed, rank=6):
    """Return 12 noisy rows about 6 parameters."""
    rng = np.random.default_rng(seed)
    matrix = rng.integers(1, 4, (12, rank)) @ (np.eye(rank, 6) + rng.integers(-2, 3, (rank, 6)) / 7)
    influence = rng.normal(size=(12, TWIRLS)) * rng.uniform(1e-4, 1e-3, (12, 1))
    return matrix, matrix @ rng.normal(size=6) + influence @ rng.normal(size=TWIRLS), influence


@pytest.mark.parametrize("seed", range(8))
def test_values_errors_and_null_space_are_those_of_the_pseudoinverse(seed):
    matrix, values, influence = problem(seed, rank=4)
    sigmas = np.linalg.norm(influence, axis=1)
    response = matrix @ np.linalg.pinv(matrix / sigmas[:, None], 1e-10) / sigmas
    solved = system(matrix, values, influence)
    found = solved.evaluate(terms(matrix))
    assert found.determined.all() and not found.rests_on_suspects.any()
    assert (np.abs(found.values - response @ values) < found.errors / 1000).all()
    assert found.errors == pytest.approx(np.linalg.norm(response @ influence, axis=1), rel=1e-3)
    assert not solved.evaluate(terms(np.linalg.svd(matrix)[2][4:])).determined.any()


@pytest.mark.parametrize("seed", range(8))
def test_the_nonnegative_solution_is_scipys(seed):
    matrix, values, influence = problem(seed)
    sigmas = np.linalg.norm(influence, axis=1)
    found = system(matrix, values, influence).nonnegative([("x", k) for k in range(6)])
    assert found == pytest.approx(nnls(matrix / sigmas[:, None], values / sigmas)[0], abs=1e-4)


@pytest.mark.parametrize("seed", range(8))
def test_a_row_that_is_far_off_is_a_contradiction(seed):
    matrix, values, influence = problem(seed, rank=2)
    values[3] += 40 * np.linalg.norm(influence[3])
    assert "row 3 contradicts" in system(matrix, values, influence).sources[3].problem


@pytest.mark.parametrize("seed", range(8))
def test_the_joint_fit_minimises_each_decays_chi_squared(seed):
    rng, depths = np.random.default_rng(seed), np.array([1, 2, 9, 20, 41])
    odd = np.outer([False, True, True], depths % 2 == 1)
    truth = np.where(odd, 0.7, 0.9) * rng.uniform(0.95, 0.995, (3, 1)) ** depths
    means = 2 * rng.binomial(3000, (1 + truth) / 2) / 3000 - 1
    shots, twirls = np.full(5, 3000.0), np.full(5, 30.0)
    points = Points(depths, shots, twirls, means, np.ones((3, 5)), np.zeros((3, 5, 1)))
    curves = fit_together(points, first_guess(depths, means, points.errors, points.signal, odd))
    assert curves.sigmas == pytest.approx(np.sqrt((1 - curves.values**2) / 3000), rel=0.01)
    for k in range(3):

        def residual(p, k=k):
            return (means[k] - np.where(odd[k], p[2], p[1]) * p[0] ** depths) / curves.sigmas[k]

        best = least_squares(residual, [0.98, 0.9, 0.9], xtol=1e-12, ftol=1e-12)
        assert np.exp(curves.log_rates[k]) == pytest.approx(best.x[0], abs=1e-7)
        error = np.sqrt(np.linalg.pinv(best.jac.T @ best.jac)[0, 0]) / best.x[0]
        assert np.linalg.norm(curves.response[k, 0] * curves.sigmas[k]) == pytest.approx(
            error, rel=1e-4
        )

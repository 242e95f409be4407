"""The joint fit of decays against a dense calculation."""

import numpy as np
import pytest
from scipy.optimize import least_squares

from qiskit_experiments_mcmcb.estimators.decays import _chi_squared
from qiskit_experiments_mcmcb.estimators.exponentials import first_guess, fit_together
from qiskit_experiments_mcmcb.estimators.points import Points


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


def test_a_point_that_had_few_errors_by_chance_is_judged_by_the_curves_noise():
    """Of 3,000 shots, 43 fail where 78 are expected. That is 4.0σ, and its own error says 5.3."""
    depths, shots = np.array([1, 2, 9, 20, 41]), np.array([1e9, 3000, 1e9, 1e9, 1e9])
    means = (1 - 2 * 78 / 3000) * 0.99 ** (depths[None] - 2.0)
    means[0, 1] = 1 - 2 * 43 / 3000
    points = Points(depths, shots, np.full(5, 30.0), means, np.ones((1, 5)), np.zeros((1, 5, 1)))
    guess = first_guess(depths, means, points.errors, points.signal, np.zeros((1, 5), bool))
    chi_squared = _chi_squared(points, fit_together(points, guess), coherent=np.array([False]))
    assert chi_squared == pytest.approx([35**2 / (78 * (1 - 78 / 3000))], rel=0.02)

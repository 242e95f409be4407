"""The linear system against a dense calculation."""

import numpy as np
import pytest
from scipy.optimize import nnls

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

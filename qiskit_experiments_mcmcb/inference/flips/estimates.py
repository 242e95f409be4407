"""Turn a fitted chain into measured values with correlated errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from uncertainties import correlated_values

from .chain import FLIP, LEAK, MISREAD, STAY, odd_probability, sample_twirls
from .fitting import Fit
from .readouts import Readouts


def measure(
    data: Readouts, fit: Fit, tail: tuple[np.ndarray, np.ndarray, int] | None
) -> dict[str, Any]:
    """Return a ``ufloat`` by result name for all that ``fit`` and ``tail`` determine."""
    flips = FLIP if data.twirls.any() else slice(0, 2)
    twirls = sample_twirls(data)
    functions: dict[str, Callable[[np.ndarray], Any]] = {
        "odd_flip_bias": lambda theta: -odd_probability(theta[:LEAK], twirls).mean(),
        "flip_fidelity": lambda theta: 1 - 2 * theta[flips].mean(),
        "readout_error": lambda theta: theta[MISREAD].mean(),
    }
    if len(fit.theta) > LEAK:
        functions["leakage_rate"] = lambda theta: theta[LEAK]
        functions["leakage_lifetime"] = lambda theta: 1 / (1 - theta[STAY])
    names = list(functions)
    values = np.array([function(fit.theta) for function in functions.values()])
    step = 1e-20
    nudged = fit.theta + 1j * step * np.eye(len(fit.theta))
    gradients = np.imag([[function(row) for row in nudged] for function in functions.values()])
    pulls, allowance = fit.influence(data, gradients / step)

    # The bias also depends on the data directly, and its value needs every twirl.
    excess = data.flip_counts % 2 - odd_probability(fit.theta[:LEAK], data.twirls)[data.twirl_index]
    # The odd fraction is concave in the flip rate, so unequal circuits lower it without memory.
    spread = _rate_spread(data, fit)
    shift = _odd_curvature(fit.theta, twirls) * spread
    if data.twirls.any():
        excess -= shift
        allowance[0, 0] += (shift.mean() / 4) ** 2  # For the terms beyond second order.
    else:
        # Fast circuits spend longer in 1 and weigh more in its fitted rate. That absorbs an
        # unknown part of the shift and biases the fidelity, so both errors are widened.
        allowance[0, 0] += shift.mean() ** 2
        allowance[1, 1] += (spread.mean() * fit.theta[flips].mean()) ** 2
    values[0] = excess.mean()
    pulls[:, 0] += excess / data.shots
    allowance[0, 0] += data.shots**-2.0  # It cannot be resolved more finely than one shot.
    if tail is not None:
        names += ["tail_amplitude", "tail_decay"]
        values, pulls = np.append(values, tail[0]), np.hstack([pulls, tail[1]])
        allowance = np.pad(allowance, (0, 2))
    covariance = data.covariance(pulls) + allowance
    return dict(zip(names, correlated_values(values, covariance), strict=True))


def _rate_spread(data: Readouts, fit: Fit) -> np.ndarray:
    """Return each shot's estimate of the relative variance of the flip rate between groups.

    It is the covariance of the scores of different shots in one group, over the squared
    information in a shot.
    """
    flips = fit.free < FLIP.stop
    scores = fit.likelihood.scores[:, flips] @ fit.theta[fit.free[flips]]
    scores -= scores.mean()
    others = np.maximum(data.group_sizes - 1, 1)[data.group]
    shared = scores * (data.group_sums(scores)[data.group] - scores) / others
    information = scores.var() - shared.mean()
    if information * others.mean() < 1:  # The groups' own rates are not resolved.
        return np.zeros(data.shots)
    return shared / information**2


def _odd_curvature(theta: np.ndarray, twirls: np.ndarray) -> float:
    """Return half the second derivative of the odd fraction by the scale of the flip rates."""
    step, direction = 0.01, np.zeros(LEAK)
    direction[FLIP] = theta[FLIP]
    low, middle, high = (
        odd_probability(theta[:LEAK] + shift * direction, twirls).mean()
        for shift in (-step, 0, step)
    )
    return (low - 2 * middle + high) / (2 * step**2)

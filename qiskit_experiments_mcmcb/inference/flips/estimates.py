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
    pulls, prior = fit.influence(data, gradients / step)

    # The bias also depends on the data directly, and its value needs every twirl.
    excess = data.flip_counts % 2 - odd_probability(fit.theta[:LEAK], data.twirls)[data.twirl_index]
    excess -= _odd_from_spread(data, fit)
    values[0] = excess.mean()
    pulls[:, 0] += excess / data.shots
    prior[0, 0] += data.shots**-2.0  # It cannot be resolved more finely than one shot.
    if tail is not None:
        names += ["tail_amplitude", "tail_decay"]
        values, pulls = np.append(values, tail[0]), np.hstack([pulls, tail[1]])
        prior = np.pad(prior, (0, 2))
    return dict(zip(names, correlated_values(values, data.covariance(pulls) + prior), strict=True))


def _odd_from_spread(data: Readouts, fit: Fit) -> np.ndarray:
    """Return each shot's estimate of how far unequal circuits shift the odd fraction.

    The odd fraction is concave in the flip rate, so a spread of rates lowers it without any
    memory. The spread's variance is the covariance of the scores of shots in the same group.
    """
    direction = np.zeros_like(fit.theta)
    direction[FLIP] = fit.theta[FLIP]
    scores = fit.likelihood.scores @ direction[fit.free]
    others = np.maximum(data.group_sizes - 1, 1)[data.group]
    scores -= scores.mean()
    shared = scores * (data.group_sums(scores)[data.group] - scores) / others
    information = scores.var() - shared.mean()
    if information * others.mean() < 1:  # The groups' own rates are not resolved.
        return np.zeros(data.shots)
    step = 0.01
    low, middle, high = (
        odd_probability((fit.theta + shift * direction)[:LEAK], sample_twirls(data)).mean()
        for shift in (-step, 0, step)
    )
    return (low - 2 * middle + high) / (2 * step**2) * shared / information**2

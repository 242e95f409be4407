"""Maximum-likelihood fits of the chain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from .chain import Blocks, Likelihood, likelihood
from .readouts import Readouts

_PSEUDOCOUNT = 0.1
"""Added to both outcomes of every probability, so that unseen events keep a finite error."""
_PILOT_SHOTS = 30_000
_MOST_STEPS = 60
_LARGEST_STEP = 1.5
_TOLERANCE = 0.05
"""The squared distance from the maximum, in standard errors, at which a fit stops."""


@dataclass(frozen=True)
class Fit:
    """A fitted chain."""

    theta: np.ndarray
    free: np.ndarray
    likelihood: Likelihood
    converged: bool

    def influence(self, data: Readouts, gradients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Propagate errors to the functions of ``theta`` whose gradients are the given rows.

        Return how far each shot pulls each function, and the covariance from the pseudocounts.
        """
        scores, theta = self.likelihood.scores, self.theta[self.free]
        # Scatter between groups is no information, so the Fisher matrix is taken within them.
        sums, sizes = data.group_sums(scores), data.group_sizes
        within = scores.T @ scores - sums.T @ (sums / sizes[:, None])
        within *= data.shots / (data.shots - len(sizes))
        prior = np.diag(_PSEUDOCOUNT * (theta**-2 + (1 - theta) ** -2))
        response = np.linalg.solve(within + prior, gradients[:, self.free].T)
        return scores @ response, response.T @ prior @ response


def fit_chain(guess: np.ndarray, twirled: bool, blocks: Blocks) -> Fit:
    """Fit the chain from ``guess``, whose length says whether there is a leaked state."""
    # Without twirls, the parameters that belong to a set twirl bit never act.
    free = np.setdiff1d(np.arange(len(guess)), [] if twirled else [2, 3, 7])
    stride = blocks.symbols.shape[1] // _PILOT_SHOTS
    if stride > 1:
        guess = _climb(guess, free, Blocks(blocks.lengths, blocks.symbols[:, ::stride])).theta
    return _climb(guess, free, blocks)


def _climb(guess: np.ndarray, free: np.ndarray, blocks: Blocks) -> Fit:
    """Take Newton steps in the logits, with the scores' outer product as the curvature.

    That curvature comes free with the gradient and needs far fewer passes over the data than a
    general optimiser. Secant updates correct it where the chain describes the data badly.
    """

    def evaluate(logits: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, Fit]:
        theta = guess.copy()
        theta[free] = p = expit(logits)
        result = likelihood(theta, free, blocks)
        slope = p * (1 - p)
        height = result.log + _PSEUDOCOUNT * np.log(slope).sum()
        gradient = result.scores.sum(axis=0) * slope + _PSEUDOCOUNT * (1 - 2 * p)
        curvature = result.scores.T @ result.scores * np.outer(slope, slope)
        curvature += np.diag(_PSEUDOCOUNT * (1 - 2 * slope))
        return height, gradient, curvature, Fit(theta, free, result, converged=True)

    logits = logit(guess[free])
    height, gradient, curvature, fit = evaluate(logits)
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    damping = 0.0
    for _ in range(_MOST_STEPS):
        corrected = curvature
        for moved, change in secants[-4:]:
            image = corrected @ moved
            if change @ moved > 0.05 * (image @ moved):
                corrected = corrected + np.outer(change, change) / (change @ moved)
                corrected -= np.outer(image, image) / (image @ moved)
        if gradient @ np.linalg.solve(corrected, gradient) < _TOLERANCE:
            return fit
        while True:
            step = np.linalg.solve(corrected + damping * np.eye(len(free)), gradient)
            if np.abs(step).max() <= _LARGEST_STEP:
                break
            damping = 2 * damping + _PSEUDOCOUNT
        trial = evaluate(logits + step)
        secants.append((step, gradient - trial[1]))
        if trial[0] > height:
            logits, damping = logits + step, 0.0
            height, gradient, curvature, fit = trial
        else:
            damping = 2 * damping + (step @ gradient) / (step @ step)
    return Fit(fit.theta, free, fit.likelihood, converged=False)

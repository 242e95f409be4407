r"""Least-squares fits of :math:`A r^d` to many decays at once.

The last readout is twirled, so there is no offset to fit. An observable that alternates between two
Paulis has one amplitude for even depths and one for odd depths. A point of :math:`N` shots in
:math:`R` twirls has the weight :math:`1/σ^2`, with

.. math:: σ^2 = (1 - m^2)/N + s\,m^2/R

Here :math:`m` is the *fitted* value, since a point's own scatter would favour the points that came
out high. Twirls scatter in proportion to the signal, and :math:`s` is measured for each decay.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .points import Points

_MAX_STEPS = 50
#: The iteration ends once no log rate moves by this much, which is far below any standard error.
_SMALLEST_STEP = 1e-8
#: The place of log r on an axis of parameters.
_LOG_RATE = 0


def decay(x: np.ndarray, amplitude: float | np.ndarray, rate: float) -> np.ndarray:
    """Return A·r^d at the depths ``x``."""
    return amplitude * rate**x


@dataclass(frozen=True, eq=False)
class Exponentials:
    """A curve for each of some decays. The parameters are log r, A, and A at odd depths."""

    depths: np.ndarray
    #: Which points each amplitude is for. Axes: decay, amplitude, depth.
    parities: np.ndarray
    log_rates: np.ndarray
    #: Axes: decay, amplitude.
    amplitudes: np.ndarray
    #: The σ of the fit. Axes: decay, depth.
    sigmas: np.ndarray
    #: Which parameters were fitted, and which of those ended on a bound. Axes: decay, parameter.
    free: np.ndarray
    on_bound: np.ndarray

    @cached_property
    def shapes(self) -> np.ndarray:
        """r^d where each amplitude applies. Axes: decay, amplitude, depth."""
        return self.parities * np.exp(self.log_rates[:, None] * self.depths)[:, None]

    @cached_property
    def values(self) -> np.ndarray:
        """The curves at the depths. Axes: decay, depth."""
        return (self.amplitudes[..., None] * self.shapes).sum(axis=1)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The derivatives J of the values by the free parameters. Axes: decay, parameter, depth."""
        by_rate = (self.values * self.depths)[:, None]
        return np.concatenate([by_rate, self.shapes], axis=1) * self.free[..., None]

    @cached_property
    def response(self) -> np.ndarray:
        """How each point moves each parameter, (JᵀWJ)⁻¹JᵀW. Axes: decay, parameter, depth."""
        weighted = self.slopes / self.sigmas[:, None]
        # With rows of unit length, one small ridge suits every parameter, and those that are fixed.
        lengths = np.linalg.norm(weighted, axis=2, keepdims=True)
        lengths[lengths == 0] = 1
        unit = weighted / lengths
        normal = unit @ unit.swapaxes(1, 2) + 1e-13 * np.eye(3)
        return np.linalg.solve(normal, unit) / lengths / self.sigmas[:, None]

    def step(self, means: np.ndarray) -> np.ndarray:
        """Return the Gauss-Newton step to some points' best fit. Axes: decay, parameter."""
        return (self.response @ (means - self.values)[..., None])[..., 0]

    def converged(self, means: np.ndarray) -> np.ndarray:
        """Tell which fits are within a tenth of a standard error of their best."""
        errors = np.linalg.norm(self.response * self.sigmas[:, None], axis=2)
        return (np.abs(self.step(means)) <= errors / 10).all(axis=1)

    def with_best_amplitudes(self, means: np.ndarray) -> Exponentials:
        """Return the curves with A = Σ w y r^d / Σ w r^2d, which is best at their rates."""
        weighted = self.shapes / self.sigmas[:, None] ** 2
        norms = (weighted * self.shapes).sum(axis=2)
        amplitudes = (weighted * means[:, None]).sum(axis=2) / np.where(norms > 0, norms, 1)
        return replace(self, amplitudes=amplitudes)


def first_guess(
    depths: np.ndarray, means: np.ndarray, errors: np.ndarray, signal: np.ndarray, odd: np.ndarray
) -> Exponentials:
    """Fit a straight line to the logarithms of the points that have ``signal``.

    ``odd`` marks the points that have the second amplitude; all axes are decay and depth. A decay's
    rate is free only if two points of one amplitude have signal.
    """
    parities = np.stack([~odd, odd], axis=1)
    usable = (parities & signal[:, None]).sum(axis=2).max(axis=1) > 1
    free = np.column_stack([usable, parities.any(axis=2)])  # log r, then the two amplitudes
    logs = np.log(np.maximum(means, 1e-9))
    log_errors = np.where(signal, errors / np.exp(logs), np.inf)
    # At r = A = 1 the slopes are d and 1, so the response is that of the line log A + d log r.
    flat = Exponentials(
        depths=depths,
        parities=parities,
        log_rates=np.zeros(len(means)),
        amplitudes=np.ones((len(means), 2)),
        sigmas=log_errors,
        free=free,
        on_bound=~free,
    )
    log_rates = (flat.response[:, _LOG_RATE] * logs).sum(axis=1)
    line = replace(flat, log_rates=log_rates, sigmas=errors, on_bound=np.zeros_like(free))
    return line.with_best_amplitudes(means)


def fit_together(points: Points, guess: Exponentials) -> Exponentials:
    """Take Gauss-Newton steps for all decays at once, with the weights following the curves."""
    means = points.values
    twirls = points.circuits
    # The s of the module's formula: the variance beyond shot noise, over Σ m²/R.
    scatter = (points.errors**2 - points.shot_variance(means)).sum(axis=1, keepdims=True)
    scatter /= np.maximum((means**2 / twirls).sum(axis=1, keepdims=True), 1e-9)
    curves = guess
    fitted = means
    damping, last_step = np.ones(len(means)), np.zeros(len(means))
    for iteration in range(_MAX_STEPS):
        sigmas = np.sqrt(points.shot_variance(fitted) + scatter * fitted**2 / twirls)
        curves = replace(curves, sigmas=sigmas).with_best_amplitudes(means)
        step = curves.step(means)[:, _LOG_RATE]
        # The first weights are from the points themselves, so the fit must not end on them.
        if np.abs(step).max() < _SMALLEST_STEP and iteration > 0:
            break
        fitted = curves.values
        # Points that are all noise can make the steps swing about the best rate.
        damping[(step * last_step < 0) & (np.abs(step) > np.abs(last_step) / 2)] /= 2
        last_step = step
        # A curve may rise, by a factor of e at most over the depths.
        log_rates = np.minimum(
            curves.log_rates + np.clip(damping * step, -0.1, 0.1), 1 / points.depths[-1]
        )
        curves = replace(curves, log_rates=log_rates)
    return curves

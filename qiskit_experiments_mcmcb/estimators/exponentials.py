r"""Least-squares fits of :math:`A r^d`: of many decays at once, or by lmfit with fit constraints.

This is Eq. (7) of the paper without the offset B, which twirling the last readout removes. An
observable that alternates between two Paulis has one amplitude for even depths and one for odd
depths. A point of :math:`N` shots in :math:`R` twirls has the weight :math:`1/σ^2`, with

.. math:: σ^2 = (1 - m^2)/N + s\,m^2/R

Here :math:`m` is the *fitted* value, since a point's own scatter would favour the points that came
out high. Twirls scatter in proportion to the signal, and :math:`s` is measured for each decay.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import lmfit
import numpy as np

from .. import checks
from ..significance import SIGNIFICANT
from .points import Points

_MAX_STEPS = 50
#: The iteration ends once no log rate moves by this much, which is far below any standard error.
_SMALLEST_STEP = 1e-8
#: A decay's parameters. With its number k, they are called ``rate_k`` and so on.
PARAMETERS = ("rate", "amplitude", "odd_amplitude")
#: The index of log r on an axis of parameters.
_LOG_RATE = 0
CONSTRAINT_OPTIONS = ("p0", "bounds", "fixed_parameters")
_NAME = re.compile(rf"({'|'.join(PARAMETERS)})(?:_(0|[1-9][0-9]*))?")
_UNBOUNDED = (-math.inf, math.inf)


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
        """Tell which fits are within a tenth of a standard error of their minimum of χ²."""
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


def fit_together(
    points: Points, guess: Exponentials, coherent: np.ndarray | None = None
) -> Exponentials:
    """Take Gauss-Newton steps for all decays at once, with the weights following the curves.

    Where a decay has a ``coherent`` scatter κ above 0, sinh²(κd) takes the place of its s.
    """
    means = points.values
    twirls = points.circuits
    # The s of the module's formula: the variance beyond shot noise, over Σ m²/R.
    scatter = (points.errors**2 - points.shot_variance(means)).sum(axis=1, keepdims=True)
    scatter /= np.maximum((means**2 / twirls).sum(axis=1, keepdims=True), 1e-9)
    of_twirls = scatter / twirls
    if coherent is not None:
        of_twirls = np.where(coherent[:, None] > 0, points.coherent_variance(coherent), of_twirls)
    curves = guess
    fitted = means
    damping, last_step = np.ones(len(means)), np.zeros(len(means))
    for iteration in range(_MAX_STEPS):
        sigmas = np.sqrt(points.shot_variance(fitted) + of_twirls * fitted**2)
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


@dataclass(frozen=True)
class FitConstraints:
    """The options that constrain the fits. ``rate`` names every decay's, and ``rate_k`` one's."""

    p0: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fixed_parameters: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> FitConstraints:
        """Pick these out of checked analysis options."""
        return cls(**{name: options.get(name, {}) for name in CONSTRAINT_OPTIONS})

    @classmethod
    def checked(cls, option: str, given: Any) -> dict[str, Any]:
        """Return one of the options in plain numbers, if it is valid."""
        if not isinstance(given, Mapping):
            raise TypeError(f"{option} must be a dictionary by parameter name, not {given!r}.")
        found: dict[str, Any] = {}
        for name, value in given.items():
            if not (isinstance(name, str) and _NAME.fullmatch(name)):
                raise ValueError(
                    f"{option} has the unknown parameter {name!r}. The parameters are "
                    f"{list(PARAMETERS)}, or like 'rate_3' for the decay with series_id 3."
                )
            what = f"{option}[{name!r}]"
            if option != "bounds":
                found[name] = checks.number(value, what, 1e-9, 2)
                continue
            if len(ends := checks.items(value, what)) != 2:
                raise ValueError(f"{what} must be (lowest, highest), not {value!r}.")
            low, high = (
                default if end is None else checks.number(end, what, *_UNBOUNDED)
                for end, default in zip(ends, _UNBOUNDED, strict=True)
            )
            if not (low < high and high > 0 and low < 2):
                raise ValueError(f"{what} must be a range that reaches into (0, 2), not {value!r}.")
            found[name] = [low, high]  # as JSON would return it
        return found

    def require_decays(self, count: int) -> None:
        """Raise if an option names a decay beyond those of a run."""
        for option, given in vars(self).items():
            for name in given:
                if (number := name.rpartition("_")[2]).isdigit() and int(number) >= count:
                    raise ValueError(f"{option} names {name!r}, but there are {count} decays.")

    def parameter(self, kind: str, number: int, guess: float) -> lmfit.Parameter:
        """Return one parameter of one decay, starting from ``guess`` unless an option sets it."""
        names = [f"{kind}_{number}", kind]
        names += [name.removeprefix("odd_") for name in names]

        def named(option: Mapping[str, Any], default: Any) -> Any:
            return next((option[name] for name in names if name in option), default)

        if (fixed := named(self.fixed_parameters, None)) is not None:
            return lmfit.Parameter(kind, fixed, vary=False)
        low, high = named(self.bounds, _UNBOUNDED)
        return lmfit.Parameter(kind, min(max(named(self.p0, guess), low), high), min=low, max=high)

    def fit(
        self,
        number: int,
        depths: np.ndarray,
        means: np.ndarray,
        errors: np.ndarray,
        odd: np.ndarray,
    ) -> lmfit.minimizer.MinimizerResult | None:
        """Minimise χ² = Σ ((y − A·r^d)/σ)² for one decay, if it has signal at two depths.

        ``odd`` marks the points that have the second amplitude.
        """
        signal = means > SIGNIFICANT * errors
        guess = first_guess(depths, means[None], errors[None], signal[None], odd[None])
        if not guess.free[0, 0]:
            return None
        starts = [np.exp(guess.log_rates[0]), *guess.amplitudes[0]]
        parameters = lmfit.Parameters()
        for kind, start, used in zip(PARAMETERS, starts, guess.free[0], strict=True):
            if used:
                parameters.add(self.parameter(kind, number, float(start)))

        def residual(current: lmfit.Parameters) -> np.ndarray:
            rate, even_amplitude, odd_amplitude = map(current.valuesdict().get, PARAMETERS)
            amplitude = np.where(odd, odd_amplitude or 0.0, even_amplitude or 0.0)
            return (means - decay(depths, amplitude, rate)) / errors

        return _minimised(residual, parameters)

    def refit(
        self, curves: Exponentials, means: np.ndarray, numbers: Sequence[int]
    ) -> Exponentials:
        """Refit each decay by itself with lmfit, keeping the weights of the joint fit."""
        depths = curves.depths.astype(float)
        values = np.column_stack([np.exp(curves.log_rates), curves.amplitudes])
        free, on_bound = curves.free.copy(), curves.on_bound.copy()
        for k, number in enumerate(numbers):
            fit = self.fit(number, depths, means[k], curves.sigmas[k], curves.parities[k, 1])
            if fit is None:
                continue
            for kind, fitted in fit.params.items():
                index, value = PARAMETERS.index(kind), float(fitted.value)
                values[k, index] = np.nan_to_num(value)
                free[k, index] = fitted.vary
                on_bound[k, index] = min(value - fitted.min, fitted.max - value) < 1e-7
        # Cap the rate of a diverged fit, so that its powers stay finite; it counts as unconverged.
        log_rates = np.minimum(np.log(np.maximum(values[:, 0], 1e-9)), 1 / curves.depths[-1])
        return replace(
            curves, log_rates=log_rates, amplitudes=values[:, 1:], free=free, on_bound=on_bound
        )


def _minimised(
    residual: Callable[[lmfit.Parameters], np.ndarray], parameters: lmfit.Parameters
) -> lmfit.minimizer.MinimizerResult:
    # MINPACK is the faster, but lmfit's way of bounding it cannot leave a bound that it starts on.
    bounded = any((p.min, p.max) != _UNBOUNDED for p in parameters.values())
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")
        minimizer = lmfit.Minimizer(residual, parameters, scale_covar=False, nan_policy="propagate")
        if any(p.vary for p in parameters.values()):
            return minimizer.least_squares(x_scale="jac") if bounded else minimizer.leastsq()
        fit, misses = minimizer.prepare_fit(), residual(parameters)
        fit.chisqr = float(misses @ misses)
        fit.nfree = len(misses)
        return fit

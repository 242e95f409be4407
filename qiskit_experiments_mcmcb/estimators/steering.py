"""Fitting decays with lmfit, as the options ``p0``, ``bounds`` and ``fixed_parameters`` say."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import lmfit
import numpy as np

from .. import checks
from ..significance import SIGNIFICANT
from .exponentials import Exponentials, decay, first_guess

#: A decay's parameters. With its number k, they are called ``rate_k`` and so on.
PARAMETERS = ("rate", "amplitude", "odd_amplitude")
#: The names of the options.
STEERING_OPTIONS = ("p0", "bounds", "fixed_parameters")
_NAME = re.compile(rf"({'|'.join(PARAMETERS)})(?:_(0|[1-9][0-9]*))?")
_UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True)
class Steering:
    """The options that steer the fits. ``rate`` is for every decay, and ``rate_k`` for one."""

    p0: Mapping[str, float] = field(default_factory=dict)
    bounds: Mapping[str, Sequence[float]] = field(default_factory=dict)
    fixed_parameters: Mapping[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Steering:
        """Pick these out of checked analysis options."""
        return cls(**{name: options.get(name, {}) for name in STEERING_OPTIONS})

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
        """Return one parameter of one decay, starting from ``guess`` unless it is steered."""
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
        """Fit each of some decays again by itself, with the weights that its curve has."""
        depths = curves.depths.astype(float)
        values = np.column_stack([np.exp(curves.log_rates), curves.amplitudes])
        free, on_bound = curves.free.copy(), curves.on_bound.copy()
        for k, number in enumerate(numbers):
            fit = self.fit(number, depths, means[k], curves.sigmas[k], curves.parities[k, 1])
            if fit is None:
                continue
            for kind, fitted in fit.params.items():
                place, value = PARAMETERS.index(kind), float(fitted.value)
                values[k, place] = np.nan_to_num(value)
                free[k, place] = fitted.vary
                on_bound[k, place] = min(value - fitted.min, fitted.max - value) < 1e-7
        # A fit that has run away keeps a rate whose powers are finite, and is not converged there.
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

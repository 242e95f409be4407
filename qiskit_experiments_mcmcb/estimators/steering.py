"""Fitting decays with lmfit, as the options ``p0``, ``bounds`` and ``fixed_parameters`` say."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import lmfit
import numpy as np
from qiskit_experiments.curve_analysis import CurveFitResult, ScatterTable
from scipy import linalg

from .. import checks
from ..experiments.curve_tables import ODD_DEPTHS, PARAMETERS
from ..significance import SIGNIFICANT
from .exponentials import Exponentials, decay, first_guess

_NAME = re.compile(rf"({'|'.join(PARAMETERS)})(?:_(0|[1-9][0-9]*))?")
_UNBOUNDED = (-math.inf, math.inf)


class Steering(NamedTuple):
    """The options that steer the fits. ``rate`` is for every decay, and ``rate_k`` for one."""

    p0: Mapping[str, float]
    bounds: Mapping[str, Sequence[float]]
    fixed_parameters: Mapping[str, float]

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
        for option, given in self._asdict().items():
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


def fit_table(table: ScatterTable, steering: Steering) -> CurveFitResult:
    """Minimise χ² = Σ ((y − A·r^x)/y_err)² for each series that has signal at two depths."""
    frame = table.dataframe
    x, y, errors = (frame[column].to_numpy(float) for column in ("xval", "yval", "yerr"))
    series = frame.series_id.to_numpy(int)
    odd = np.array([name.endswith(ODD_DEPTHS) for name in frame.series_name], bool)
    fits = {}
    for number in np.unique(series).tolist():
        own = series == number
        if fit := _fit_series(x[own], y[own], errors[own], odd[own], number, steering):
            fits[number] = fit
    parameters = {f"{p.name}_{k}": p for k, fit in fits.items() for p in fit.params.values()}
    blocks = [getattr(fit, "covar", None) for fit in fits.values() if fit.nvarys]
    chisq, freedom = (sum(getattr(f, name) for f in fits.values()) for name in ("chisqr", "nfree"))
    return CurveFitResult(
        method="lmfit",
        model_repr={str(k): f"amplitude_{k} * rate_{k}**x" for k in fits},
        success=len(fits) == len(set(series)) and all(fit.success for fit in fits.values()),
        nfev=sum(fit.nfev for fit in fits.values()),
        dof=freedom,
        init_params={name: p.init_value for name, p in parameters.items()},
        chisq=chisq,
        reduced_chisq=chisq / max(freedom, 1),
        params={name: float(p.value) for name, p in parameters.items()},
        var_names=[name for name, p in parameters.items() if p.vary],
        x_data=x,
        y_data=y,
        covar=linalg.block_diag(*blocks) if blocks and all(b is not None for b in blocks) else None,
    )


def _fit_series(
    x: np.ndarray,
    y: np.ndarray,
    errors: np.ndarray,
    odd: np.ndarray,
    number: int,
    steering: Steering,
) -> lmfit.minimizer.MinimizerResult | None:
    guess = first_guess(x, y[None], errors[None], (y > SIGNIFICANT * errors)[None], odd[None])
    if not guess.free[0, 0]:
        return None
    parameters, starts = lmfit.Parameters(), [np.exp(guess.log_rates[0]), *guess.amplitudes[0]]
    for kind, start, used in zip(PARAMETERS, starts, guess.free[0], strict=True):
        if used:
            parameters.add(steering.parameter(kind, number, float(start)))

    def residual(current: lmfit.Parameters) -> np.ndarray:
        rate, even_amplitude, odd_amplitude = map(current.valuesdict().get, PARAMETERS)
        amplitude = np.where(odd, odd_amplitude or 0.0, even_amplitude or 0.0)
        return (y - decay(x, amplitude, rate)) / errors

    # MINPACK is the faster, but lmfit's way of bounding it cannot leave a bound that it starts on.
    bounded = any((p.min, p.max) != _UNBOUNDED for p in parameters.values())
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using UFloat objects with std_dev==0")
        minimizer = lmfit.Minimizer(residual, parameters, scale_covar=False, nan_policy="propagate")
        if not any(p.vary for p in parameters.values()):
            fit = minimizer.prepare_fit()
            fit.chisqr, fit.nfree = float((residual(parameters) ** 2).sum()), len(x)
            return fit
        return minimizer.least_squares(x_scale="jac") if bounded else minimizer.leastsq()


def curves_from(
    fit: CurveFitResult, numbers: Sequence[int], curves: Exponentials, steering: Steering
) -> Exponentials:
    """Return the ``curves`` of the decays ``numbers`` with the parameters of a ``fit``."""
    values = np.c_[np.exp(curves.log_rates), curves.amplitudes]
    free, on_bound = curves.free.copy(), curves.on_bound.copy()
    for k, number in enumerate(numbers):
        for place, kind in enumerate(PARAMETERS):
            if (name := f"{kind}_{number}") in fit.params:
                value, limits = fit.params[name], steering.parameter(kind, number, 1)
                values[k, place], free[k, place] = np.nan_to_num(value), name in fit.var_names
                on_bound[k, place] = min(value - limits.min, limits.max - value) < 1e-7
    # A fit that has run away keeps a rate whose powers are finite, and is not converged there.
    log_rates = np.minimum(np.log(np.maximum(values[:, 0], 1e-9)), 1 / curves.depths[-1])
    return replace(
        curves, log_rates=log_rates, amplitudes=values[:, 1:], free=free, on_bound=on_bound
    )

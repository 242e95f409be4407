"""Decays in the forms of Qiskit Experiments' curve analysis: tables and fit results."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from qiskit_experiments.curve_analysis import CurveFitResult, ScatterTable
from qiskit_experiments.framework import ArtifactData
from scipy import linalg

from ..estimators.decays import Decays
from ..estimators.steering import PARAMETERS, Steering

#: Ends the ``series_name`` of the points that have the second amplitude.
ODD_DEPTHS = ", odd depths"
#: With more decays than this, ``fit_summary`` has no covariance, and its errors are NaN.
_MAX_COVARIANCE = 500


def curve_artifacts(settings: Sequence[Decays], analysis: str) -> list[ArtifactData]:
    """Return the artifacts ``curve_data`` and ``fit_summary``, if there are any decays."""
    if not settings:
        return []
    curves = [_columns(decays, decays.curves.values, np.nan) for decays in settings]
    tables = measured_points(settings, "formatted", analysis), _table(curves, "fitted", analysis)
    joined = pd.concat([table.dataframe for table in tables], ignore_index=True)
    return [
        ArtifactData("curve_data", ScatterTable.from_dataframe(joined)),
        ArtifactData("fit_summary", _fit_summary(settings)),
    ]


def measured_points(settings: Sequence[Decays], category: str, analysis: str) -> ScatterTable:
    """Tabulate the means that some settings' decays were fitted to."""
    columns = [_columns(decays, decays.points.values, decays.points.errors) for decays in settings]
    return _table(columns, category, analysis)


def _columns(decays: Decays, y: np.ndarray, errors: np.ndarray | float) -> dict[str, np.ndarray]:
    """Return one setting's cells of a table. The axes of ``y`` are decay and depth."""
    names = np.array([source.label for source in decays.rows.sources], dtype=object)[:, None]
    is_odd = decays.curves.parities[:, 1]
    columns = {
        "xval": decays.points.depths,
        "yval": y,
        "yerr": errors,
        "series_name": np.where(is_odd, names + ODD_DEPTHS, names),
        "series_id": np.array(decays.numbers)[:, None],
        "shots": decays.points.shots.round().astype(int),
    }
    return {name: np.broadcast_to(x, y.shape).ravel() for name, x in columns.items()}


def _table(settings: Sequence[dict[str, np.ndarray]], category: str, analysis: str) -> ScatterTable:
    joined = {name: np.concatenate([columns[name] for columns in settings]) for name in settings[0]}
    frame = pd.DataFrame(joined).assign(category=category, analysis=analysis)
    return ScatterTable.from_dataframe(frame[ScatterTable.COLUMNS])


class _FittedParameter(NamedTuple):
    """The parameter at a ``place`` of ``PARAMETERS``, of the decay ``k`` of a setting."""

    decays: Decays
    k: int
    place: int

    @property
    def name(self) -> str:
        return f"{PARAMETERS[self.place]}_{self.decays.numbers[self.k]}"

    @property
    def value(self) -> float:
        curves = self.decays.curves
        if self.place == 0:
            return float(np.exp(curves.log_rates[self.k]))
        return float(curves.amplitudes[self.k, self.place - 1])

    @property
    def influence(self) -> np.ndarray:
        decays, k = self.decays, self.k
        if self.place == 0:
            return self.value * decays.rows.influence[k]
        return decays.curves.response[k, self.place] @ decays.points.influence[k]


def _fit_summary(settings: Sequence[Decays]) -> CurveFitResult:
    """Describe all decays. The covariance is from the twirls, and so holds their correlations."""
    parameters = []
    for place, decays in product(range(len(PARAMETERS)), settings):
        has_points = place == 0 or decays.curves.parities[:, place - 1].any(axis=1)
        used = np.flatnonzero(decays.usable & has_points).tolist()
        parameters += [_FittedParameter(decays, k, place) for k in used]
    free = [p for p in parameters if p.decays.curves.free[p.k, p.place]]
    rates = [p for p in parameters if p.place == 0]
    covariance = None
    if free and len(rates) <= _MAX_COVARIANCE:
        influence = np.array([parameter.influence for parameter in free])
        covariance = influence @ influence.T
    formulas = {}
    for decays, k, _ in rates:
        number = decays.numbers[k]
        formulas[f"{number}: {decays.rows.sources[k].label}"] = _formula(number)
    chisq = float(sum(decays.chisq[decays.usable].sum() for decays in settings))
    freedom = int(sum(decays.freedom[decays.usable].sum() for decays in settings))
    return CurveFitResult(
        method="batched Gauss-Newton" if settings[0].estimator.steering is None else "lmfit",
        model_repr=formulas,
        success=all(d.usable.all() and d.curves.converged(d.points.values).all() for d in settings),
        dof=freedom,
        chisq=chisq,
        reduced_chisq=chisq / max(freedom, 1),
        params={parameter.name: parameter.value for parameter in parameters},
        var_names=[parameter.name for parameter in free],
        x_data=np.concatenate([np.tile(d.points.depths, len(d.paths)) for d in settings]),
        y_data=np.concatenate([d.points.values.ravel() for d in settings]),
        covar=covariance,
    )


def _formula(number: int) -> str:
    return f"amplitude_{number} * rate_{number}**x"


def fit_table(table: ScatterTable, steering: Steering) -> CurveFitResult:
    """Minimise χ² = Σ ((y − A·r^x)/y_err)² for each series that has signal at two depths."""
    frame = table.dataframe
    x, y, errors = (frame[column].to_numpy(float) for column in ("xval", "yval", "yerr"))
    series = frame.series_id.to_numpy(int)
    odd = np.array([name.endswith(ODD_DEPTHS) for name in frame.series_name], bool)
    fits = {}
    for number in np.unique(series).tolist():
        points = series == number
        if fit := steering.fit(number, x[points], y[points], errors[points], odd[points]):
            fits[number] = fit
    parameters = {f"{p.name}_{k}": p for k, fit in fits.items() for p in fit.params.values()}
    blocks = [getattr(fit, "covar", None) for fit in fits.values() if fit.nvarys]
    chisq, freedom = (sum(getattr(f, name) for f in fits.values()) for name in ("chisqr", "nfree"))
    return CurveFitResult(
        method="lmfit",
        model_repr={str(k): _formula(k) for k in fits},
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

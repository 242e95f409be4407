"""Decays in the forms of Qiskit Experiments' curve analysis: tables and fit results."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from qiskit_experiments.curve_analysis import CurveFitResult, ScatterTable

from ..estimators.decays import Decays
from ..estimators.exponentials import Exponentials
from ..estimators.points import Points

#: A decay's parameters. With its ``series_id`` k, they are called ``rate_k`` and so on.
PARAMETERS = ("rate", "amplitude", "odd_amplitude")
#: Ends the ``series_name`` of the points that have the second amplitude.
ODD_DEPTHS = ", odd depths"
#: With more decays than this, ``fit_summary`` has no covariance, and its errors are NaN.
_MAX_COVARIANCE = 500


class CurveRows(NamedTuple):
    """Some decays of one setting, for a table. The axes of the arrays are decay and depth."""

    points: Points
    labels: Sequence[str]
    numbers: Sequence[int]
    curves: Exponentials
    y: np.ndarray
    errors: np.ndarray | float

    @classmethod
    def of(cls, decays: Decays, y: np.ndarray, errors: np.ndarray | float) -> CurveRows:
        """Return the rows of fitted decays."""
        labels = [source.label for source in decays.sources]
        return cls(decays.points, labels, decays.numbers, decays.curves, y, errors)


def scatter_table(parts: Iterable[CurveRows], category: str, analysis: str) -> ScatterTable:
    """Tabulate the points of some settings."""
    each = []
    for part in parts:
        names = np.array(part.labels, dtype=object)[:, None]
        columns = {
            "xval": part.points.depths,
            "yval": part.y,
            "yerr": part.errors,
            "series_name": np.where(part.curves.parities[:, 1], names + ODD_DEPTHS, names),
            "series_id": np.array(part.numbers)[:, None],
            "category": np.array(category, dtype=object),
            "shots": part.points.shots.round().astype(int),
            "analysis": np.array(analysis, dtype=object),
        }
        each.append({key: np.broadcast_to(x, part.y.shape).ravel() for key, x in columns.items()})
    joined = {key: np.concatenate([own[key] for own in each]) for key in ScatterTable.COLUMNS}
    return ScatterTable.from_dataframe(pd.DataFrame(joined))


def fit_summary(settings: Sequence[Decays], method: str) -> CurveFitResult:
    """Describe all decays. The covariance is from the twirls, and so holds their correlations."""
    with_errors = sum(decays.usable.sum() for decays in settings) <= _MAX_COVARIANCE
    values, formulas = {}, {}
    influence: dict[str, np.ndarray | None] = {}
    for place, parameter in enumerate(PARAMETERS):
        for decays in settings:
            curves, points = decays.curves, decays.points
            own = np.c_[np.exp(curves.log_rates), curves.amplitudes][:, place]
            used = decays.usable & (place == 0 or curves.parities[:, place - 1].any(axis=1))
            for k in np.flatnonzero(used).tolist():
                number = decays.numbers[k]
                values[name := f"{parameter}_{number}"] = float(own[k])
                label = f"{number}: {decays.sources[k].label}"
                formulas[label] = f"amplitude_{number} * rate_{number}**x"
                if curves.free[k, place] and not with_errors:
                    influence[name] = None
                elif curves.free[k, place] and place:
                    influence[name] = curves.response[k, place] @ points.influence[k]
                elif curves.free[k, place]:
                    influence[name] = own[k] * decays.influence[k]
    moves = np.array(list(influence.values())) if with_errors and influence else None
    chisq = float(sum(decays.chisq[decays.usable].sum() for decays in settings))
    freedom = int(sum(decays.freedom[decays.usable].sum() for decays in settings))
    return CurveFitResult(
        method=method,
        model_repr=formulas,
        success=all(d.usable.all() and d.curves.converged(d.points.values).all() for d in settings),
        dof=freedom,
        chisq=chisq,
        reduced_chisq=chisq / max(freedom, 1),
        params=values,
        var_names=list(influence),
        x_data=np.concatenate([np.tile(d.points.depths, len(d.paths)) for d in settings]),
        y_data=np.concatenate([d.points.values.ravel() for d in settings]),
        covar=None if moves is None else moves @ moves.T,
    )

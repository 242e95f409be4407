"""What can be said about a gate's fidelities without an assumption on the projection."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..linear.quantities import Quantities
from ..significance import SIGNIFICANT
from ..solution.gauge import ends
from ..solution.solution import Solution
from .collector import column


class Range(NamedTuple):
    """A fidelity's columns, and what its two ranges say about it and against it."""

    columns: dict[str, float | None]
    note: str | None
    problem: str | None


def fidelity_range(
    solution: Solution,
    beta: int | None,
    projection: np.ndarray,
    value: float,
    errors: tuple[float, float],
    learnable: bool,
) -> Range:
    """Join the range from the ``projection`` with that from complete positivity of λ_β.

    The ``errors`` are those of the value and of the MCMs' range, which the symmetry does not share.
    """
    cptp = (np.nan, np.nan) if beta is None else solution.positive_range(beta)
    low, high = np.fmax(projection[0], cptp[0]), np.fmin(projection[1], cptp[1])
    allowed = f"the range from {cptp[0]:.5f} to {cptp[1]:.5f} that complete positivity allows"

    def significantly_outside(lowest: float, highest: float, error: float) -> bool:
        # The value and the range each have an error, which add in quadrature if they are equal.
        sigmas = SIGNIFICANT / np.sqrt(2)
        if beta is None or not max(cptp[0] - highest, lowest - cptp[1]) > sigmas * error:
            return False
        wide = solution.positive_range(beta, sigmas)
        return max(wide[0] - highest, lowest - wide[1]) > sigmas * error + 1e-7

    note = problem = None
    if learnable and solution.design.protocol.standard_cycles:
        low = high = value
    elif low > high:
        low, high = projection
        note = f"the range from lower to upper does not overlap {allowed}"
        if significantly_outside(low, high, max(errors)):
            problem = f"{note}, so no error after the projection explains the data"
        else:
            note += ", though within their statistical errors"
    if problem is None and significantly_outside(value, value, errors[0]):
        problem = f"significantly outside {allowed}, so the assumption does not hold"
    found = {
        "lower": low,
        "upper": high,
        "cptp_lower": cptp[0],
        "cptp_upper": cptp[1],
        "systematic_error": 0.0 if learnable else np.maximum(value - low, high - value),
    }
    columns = {name: float(x) if np.isfinite(x) else None for name, x in found.items()}
    return Range(columns, note, problem)


def systematic_errors(
    values: np.ndarray, moves: Quantities, learnable: np.ndarray, bounds: np.ndarray | float
) -> list[float | None]:
    """Return how far the truth can be from some values, given how the gauge ``moves`` them.

    ``bounds`` are cruder limits from the fidelities' ranges, which also hold without an MCM.
    """
    low, high = ends(moves).T
    errors = np.where(learnable, 0, np.fmin(np.maximum(values - low, high - values), bounds))
    return column(errors)

"""The figure of a gate's error budget, and of the coherent angles of a gate or an MCM."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from uncertainties import UFloat

from ..fitted import FittedRun
from ..results.budget import CAUSES, calibration_terms
from ..results.rows import ResultRow
from .cycle_figures import title_of

_COLOURS = dict(zip(CAUSES, ("#E69F00", "#0072B2", "#CC79A7", "#999999"), strict=True))
_BAD = "#D55E00"
_MOST_ANGLES = 12


def budget_figure(fit: FittedRun) -> Figure | None:
    """Draw the causes of the error, as their mean in a layer, beside the largest angles."""
    angles, parts = (
        [row for row in fit.results.named(name) if np.isfinite(row.value.n)]
        for name in ("coherent_angle", "gate_error_part")
    )
    if not angles:
        return None
    shown = sorted(angles, key=lambda row: -abs(row.value.n))[:_MOST_ANGLES]
    figure = Figure(figsize=(9.0 if parts else 6.0, 1.6 + 0.3 * max(len(shown), 4)))
    figure.set_layout_engine("constrained")
    figure.suptitle(f"{'Error budget' if parts else 'Coherent error'} of {title_of(fit.design)}")
    if parts:
        _draw_parts(figure.add_subplot(1, 2, 1), parts)
    axes = figure.add_subplot(1, 1 + bool(parts), 1 + bool(parts), xlabel="Off by (mrad)")
    names, sizes = zip(*(_named(row, fit.design.num_qubits > 2) for row in shown), strict=True)
    colours = [_BAD if row.reason else _COLOURS["coherent"] for row in shown]
    _bars(axes, names, [1e3 * size for size in sizes], colours, shown)
    return figure


def _named(row: ResultRow, with_qubits: bool) -> tuple[str, UFloat]:
    name, size = calibration_terms(row)
    needs_qubits = with_qubits and "qubit" not in name
    on = [q for q, letter in zip(row.qubits, row.pauli[::-1], strict=True) if letter != "I"]
    return name + f" of {on[0]}, {on[-1]}" * needs_qubits, size


def _draw_parts(axes: Axes, parts: Sequence[ResultRow]) -> None:
    by_cause = {cause: [row for row in parts if row.extra["cause"] == cause] for cause in CAUSES}
    by_cause = {cause: rows for cause, rows in by_cause.items() if rows}
    means = [sum(row.value for row in rows) / len(rows) for rows in by_cause.values()]
    worst = [max(rows, key=lambda row: bool(row.reason)) for rows in by_cause.values()]
    colours = [_BAD if row.reason else _COLOURS[row.extra["cause"]] for row in worst]
    _bars(axes, list(by_cause), means, colours, worst)
    of_gates = len(by_cause["coherent"])
    axes.set_xlabel("Part of the gate error" + f", mean of {of_gates} gates" * (of_gates > 1))
    axes.locator_params(axis="x", nbins=5)


def _bars(
    axes: Axes,
    names: Sequence[str],
    values: Sequence[UFloat],
    colours: Sequence[str],
    rows: Sequence[ResultRow],
) -> None:
    labels = [name + " (bad)" * bool(row.reason) for name, row in zip(names, rows, strict=True)]
    sizes, errors = [value.n for value in values], [value.s for value in values]
    axes.barh(range(len(labels)), sizes, xerr=errors, color=colours, capsize=3, tick_label=labels)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.grid(axis="x", alpha=0.3)

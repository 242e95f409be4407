"""The figure of a gate's Pauli errors."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from ..fitted.cycle import FittedRun
from .fidelities import pauli_name
from .titles import title_of

_MOST = 20


def error_rate_figure(fit: FittedRun) -> Figure | None:
    """Draw the likeliest errors of the dressed gate in order, if the results have any."""
    design, results = fit.design, fit.results
    rows = results.named("pauli_error_rate", "pauli_lindblad_rate")
    rows = [row for row in rows if row.pauli.strip("I") and np.isfinite(row.value.n)]
    if not rows:
        return None
    shown = sorted(rows, key=lambda row: -row.value.n)[:_MOST]
    figure = Figure(figsize=(7.0, 3.8), layout="constrained")
    title = f"Errors of the dressed {title_of(design)}"
    if len(shown) < len(rows):
        title += f": the largest {len(shown)} of {len(rows)}"
    what = "Rate of the generator" if results.lindblad_rates else "Probability in one gate"
    axes = figure.add_subplot(title=title, ylabel=what)
    x, values = np.arange(len(shown)), np.array([row.value.n for row in shown])
    bad = np.array([bool(row.reason) for row in shown])
    for chosen, colour, label in ((~bad, "#9ECAE1", "measured"), (bad, "#D55E00", "bad quality")):
        if chosen.any():
            axes.bar(x[chosen], values[chosen], color=colour, label=label)
    systematic = np.nan_to_num([row.extra.get("systematic_error") or 0.0 for row in shown])
    if systematic.any():
        axes.errorbar(
            x, values, systematic, fmt="none", ecolor="#99999980", lw=5, label="systematic"
        )
    errors = [row.value.s for row in shown]
    axes.errorbar(x, values, errors, fmt="none", ecolor="black", capsize=3, label="statistical")
    names = [pauli_name(design, row.pauli, row.qubits) for row in shown]
    axes.set_xticks(x, names, rotation=90 * (max(map(len, names)) > 2))
    if " " not in "".join(names) and len(names[0]) == design.num_qubits > 1:
        axes.set_xlabel(f"The last letter is qubit {design.qubits[0]}", fontsize=8)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.grid(axis="y", alpha=0.3)
    axes.legend(fontsize=8)
    return figure

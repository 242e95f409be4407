"""The figure of the learned fidelities, with their ranges and their standard products."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..design.design import Design
from ..fitted.cycle import FittedRun
from ..results.rows import ResultRow
from .titles import title_of

_MOST = 40


def fidelity_figure(fit: FittedRun) -> Figure:
    """Draw each fidelity, with those that standard CB learns only as a product side by side."""
    design, results = fit.design, fit.results
    rows = results.named("mcm_fidelity") if design.gate is None else results.fidelities
    groups, trimmed = _by_product(design, rows, results.products)
    count = sum(len(members) for members, _ in groups)
    figure = Figure(
        figsize=(max(7.0, 2 + 0.36 * count + 0.15 * len(groups)), 4.8), layout="constrained"
    )
    title = title_of(design)
    if trimmed:
        title += f": {count} of {len(rows)} fidelities, the clearest splits and then the lowest"
    axes = figure.add_subplot(
        title=title, ylabel="MCM fidelity" if design.gate is None else "Pauli fidelity"
    )
    ticks, x = {}, 0.0
    for members, product in groups:
        if product is not None:
            mean, label = product.value.n ** (1 / len(members)), "geometric mean, from standard CB"
            axes.hlines(mean, x - 0.4, x + len(members) - 0.6, "black", "dashed", lw=1, label=label)
        for row in members:
            _draw(axes, x, row)
            ticks[x] = pauli_name(design, row.pauli, row.qubits)
            x += 1
        x += 0.6
    axes.set_xticks(list(ticks), list(ticks.values()), rotation=90 * (design.num_qubits > 3))
    if _has_whole_labels(design) and design.num_qubits > 1:
        axes.set_xlabel(f"The last letter is qubit {design.qubits[0]}", fontsize=8)
    axes.set_xlim(-0.8, max(x - 0.8, 0.8))
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(axis="y", alpha=0.3)
    entries = dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    if entries:
        columns = 3 if len(entries) > 4 else 2  # the three longest do not fit side by side
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, fontsize=8
        )
    return figure


def _has_whole_labels(design: Design) -> bool:
    return design.model_name != "sparse" and design.num_qubits <= 8


def pauli_name(design: Design, label: str, qubits: tuple[int, ...]) -> str:
    """Return a Pauli's label, or in a wide layer its letters with their qubits."""
    if _has_whole_labels(design):
        return label
    letters = sorted(zip(qubits, reversed(label), strict=True))
    return " ".join(f"{letter}{q}" for q, letter in letters if letter != "I")


def _by_product(
    design: Design, rows: list[ResultRow], products: Sequence[ResultRow]
) -> tuple[list[tuple[list[ResultRow], ResultRow | None]], bool]:
    """Group the rows by product, keeping the clearest splits and the lowest rows if many."""
    left = {pauli_name(design, row.pauli, row.qubits): row for row in rows}
    groups: list[tuple[list[ResultRow], ResultRow | None]] = []
    for product in products:
        names = [pauli_name(design, label, product.qubits) for label in product.factors]
        if all(name in left for name in names):
            groups.append(([left.pop(name) for name in names], product))
    groups += [([row], None) for row in left.values()]
    if len(rows) <= _MOST:
        return groups, False

    def interest(group: tuple[list[ResultRow], ResultRow | None]) -> tuple[float, float]:
        values = np.nan_to_num([row.value.n for row in group[0]], nan=1.0)
        error = max(np.nan_to_num(row.value.s, nan=1.0) for row in group[0])
        return -np.ptp(values) / max(error, 1e-9), values.min()

    groups.sort(key=interest)
    return groups[: np.searchsorted(np.cumsum([len(g[0]) for g in groups]), _MOST, "right")], True


def _draw(axes: Axes, x: float, row: ResultRow) -> None:
    extra = row.extra
    for prefix, width, colour, label in (
        ("cptp_", 0.8, "#D9D9D9", "allowed by complete positivity"),
        ("", 0.45, "#9ECAE1", "systematic: range without assumption"),
    ):
        low, high = extra.get(prefix + "lower"), extra.get(prefix + "upper")
        if low is not None and high is not None and not extra.get("learnable"):
            bars = axes.bar(x, high - low, width, low, color=colour, label=label)
            bars[0].sticky_edges.y.clear()
    if not np.isfinite(row.value.n):
        axes.annotate(
            "?", (x, 0.5), xycoords=("data", "axes fraction"), ha="center", color="#D55E00"
        )
        return
    if extra.get("convention"):
        colour, marker, label = "#CC79A7", "_", "symmetric split (a convention)"
    elif row.reason:
        colour, marker, label = "#D55E00", "x", "bad quality"
    elif extra.get("learnable"):
        colour, marker, label = "#009E73", "s", "learnable by standard CB"
    else:
        colour, marker, label = "#0B4F8A", "o", "measured, with its statistical error"
    axes.errorbar(
        x, row.value.n, row.value.s, fmt=marker, color=colour, ms=5, capsize=3, label=label
    )

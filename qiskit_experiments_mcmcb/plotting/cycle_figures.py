"""The figures of a cycle benchmark: its decays, its fidelities and its Pauli error rates."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit_experiments.visualization import CurvePlotter, PlotStyle

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import ModelKind, SettingKind
from ..estimators.decays import Decays
from ..estimators.estimator import shown_mcms
from ..estimators.evidence import Evidence
from ..estimators.exponentials import decay
from ..fitted import FittedRun
from ..results.rows import ResultRow
from ..results.summary import in_words

_PANEL_TITLES = {
    SettingKind.STANDARD: "Gate alone",
    SettingKind.INTERLEAVED: "Gate and MCM",
    SettingKind.MCM: "MCM alone",
    SettingKind.LAYER: "Single-qubit gates alone",
    SettingKind.RESET: "Beside a reset",
    SettingKind.MEASURE_RESET: "Beside a measurement with reset",
}
_GATE_PANELS = ("one Pauli", "alternating Paulis")
_WAIT_PANEL = "Single-qubit gates and a wait"
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#444444")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_PANEL_COLUMNS = 2
_MOST_FIDELITIES, _MOST_ERRORS, _MOST_QUBITS = 40, 20, 6


class _Curve(NamedTuple):
    """One decay, by its ``row`` among those of a setting."""

    decays: Decays
    row: int

    @property
    def problem(self) -> bool:
        return self.decays.rows.sources[self.row].problem is not None

    @property
    def cycle(self) -> list[int]:
        """The Pauli in each cycle of a period: after the gate, or in the MCM if there is none."""
        transfers = self.decays.paths[self.row].transfers
        found = [p.beta if self.decays.setting.has_gate else p.at_mcm for p in transfers]
        first = found.index(min(found))
        return found[first:] + found[:first] if len(set(found)) > 1 else found[:1]


def decay_figure(template: CurvePlotter, fit: FittedRun) -> Figure:
    """Draw a panel for each kind of setting. Of many decays, those that fit worst are shown."""
    design, panels = fit.design, _panels(fit.evidence)
    columns = min(len(panels), _PANEL_COLUMNS)
    rows = -(-len(panels) // columns)
    style = template.options.style
    size = style.get("figsize", (max(5.6 * columns, 7.5), 1.1 + 3.1 * rows))
    figure = Figure(figsize=size, layout="constrained")
    for number, (title, curves) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        _draw_panel(template, axes, design, curves)
        axes.set_title(title, fontsize=10)
    figure.suptitle(template.figure_options.figure_title or f"Decays of {title_of(design)}")
    figure.supxlabel(_caption(design, panels), fontsize=8)
    return figure


def _draw_panel(template: CurvePlotter, axes: Axes, design: Design, curves: list[_Curve]) -> None:
    plotter, series = copy.deepcopy(template), {}
    for number, curve in enumerate(curves):
        decays, k = curve
        name = str(number)
        points, fit = decays.points, decays.curves
        series[name] = {
            "label": _legend_entry(design, curve),
            "color": _COLOURS[number],
            "symbol": _MARKERS[number],
            "linewidth": 1,
        }
        plotter.set_series_data(
            name,
            x_formatted=points.depths,
            y_formatted=points.values[k],
            y_formatted_err=points.errors[k],
        )
        if decays.usable[k]:
            x = np.linspace(0, points.depths[-1], 60)
            y = decay(x, fit.amplitudes[k, 0] or fit.amplitudes[k, 1], np.exp(fit.log_rates[k]))
            plotter.set_series_data(name, x_interp=x, y_interp=y)
    style = {"symbol_size": 4, "errorbar_capsize": 2, "tick_label_size": 9, "axis_label_size": 10}
    plotter.set_options(axis=axes, style=PlotStyle({**style, **plotter.options.style}))
    labels = {"xlabel": _depth_label(curves[0].decays), "ylabel": "Mean of ±1"}
    unset = {key: value for key, value in labels.items() if plotter.figure_options[key] is None}
    plotter.set_figure_options(series_params=series, figure_title=None, **unset)
    plotter.figure()
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=8, frameon=False)


def _depth_label(decays: Decays) -> str:
    if decays.setting.blocks:
        return "Cycles in a block"
    return "Cycles in a window" if decays.points.windowed else "Cycles"


def _legend_entry(design: Design, curve: _Curve) -> str:
    """Name a curve by its Paulis, and by its MCMs where circuits differ in them."""
    entry = " ↔ ".join(map(design.label, curve.cycle))
    mcms = shown_mcms(design, curve.decays.setting, curve.decays.paths[curve.row])
    if mcms and design.gate and not design.protocol.measures_all_qubits and design.num_qubits <= 6:
        entry += f", MCM on {mcms}"
    return f"{entry} (!)" if curve.problem else entry


def _caption(design: Design, panels: dict[str, list[_Curve]]) -> str:
    curves = [curve for panel in panels.values() for curve in panel]
    lines = ["A curve follows a Pauli, as it is after the gate or, without a gate, in the MCM."]
    if design.num_qubits > 6:
        lines[0] += " X3 is X on qubit 3."
    elif design.num_qubits > 1:
        lines[0] += f" The last letter is qubit {design.qubits[0]}."
    if alternating := [curve for curve in curves if len(curve.cycle) > 1]:
        lines.append("P ↔ Q is P and Q alternately; its rate is the geometric mean of theirs.")
    if any(curve.decays.setting.measured for curve in alternating):
        lines.append("Feed-forward exchanges I and Z on a measured qubit, and so adds misreads.")
    if any(curve.problem for curve in curves):
        lines.append("(!) marks a decay with a problem, which the results' reason names.")
    return "\n".join(lines)


def _panels(evidence: Evidence) -> dict[str, list[_Curve]]:
    """Sort the curves into titled panels, with one curve for each set of Paulis."""
    curves = [_Curve(decays, k) for decays in evidence.decays for k in range(len(decays.paths))]
    curves.sort(key=lambda curve: (not curve.problem, -curve.decays.chisq[curve.row]))
    panels: dict[str, dict[object, _Curve]] = {}
    for kind, title in _PANEL_TITLES.items():
        for curve in (curve for curve in curves if curve.decays.setting.kind == kind):
            panel, cycle = title, curve.cycle
            if kind is SettingKind.STANDARD:
                panel += f", {_GATE_PANELS[len(cycle) > 1]}"
            if curve.decays.setting.wait:
                panel = _WAIT_PANEL
            key = curve.decays.setting.measured, frozenset(cycle)
            panels.setdefault(panel, {}).setdefault(key, curve)
    found = {}
    order = [f"{_PANEL_TITLES[SettingKind.STANDARD]}, {what}" for what in _GATE_PANELS]
    order += [*_PANEL_TITLES.values(), _WAIT_PANEL]
    for title in filter(panels.__contains__, order):
        distinct = panels[title]
        fitted = [curve for curve in distinct.values() if curve.decays.usable[curve.row]]
        unfitted = [curve for curve in distinct.values() if not curve.decays.usable[curve.row]]
        shown = (unfitted[: max(len(_COLOURS) - len(fitted), 2)] + fitted)[: len(_COLOURS)]
        if len(shown) < len(distinct):
            title += f"\n(the {len(shown)} of {len(distinct)} that fit worst)"
        found[title] = sorted(shown, key=lambda c: [paulis.qubits_of(c.cycle[0]), c.cycle])
    return found


def fidelity_figure(fit: FittedRun) -> Figure | None:
    """Draw each fidelity, with those that standard CB learns only as a product side by side."""
    design, results = fit.design, fit.results
    rows = results.named("mcm_fidelity") if design.gate is None else results.fidelities
    if design.reset_instruction and not rows:  # no qubit waits for it
        return None
    groups = _by_product(design, rows, results.products)
    count = sum(len(members) for members, _ in groups)
    figure = Figure(
        figsize=(max(7.0, 2 + 0.36 * count + 0.15 * len(groups)), 4.8), layout="constrained"
    )
    title = title_of(design)
    if len(rows) > _MOST_FIDELITIES:
        title += f": {count} of {len(rows)} fidelities, the most asymmetric and then the lowest"
    axes = figure.add_subplot(
        title=title, ylabel="MCM fidelity" if design.gate is None else "Pauli fidelity"
    )
    ticks, x = {}, 0.0
    for members, product in groups:
        if product is not None:
            signs = sorted({-1 if row.value.n < 0 else 1 for row in members})
            means = np.multiply(signs, abs(product.value.n) ** (1 / len(members)))
            ends, label = (x - 0.4, x + len(members) - 0.6), "geometric mean, from standard CB"
            axes.hlines(means, *ends, "black", "dashed", lw=1, label=label)
        for row in members:
            _draw_fidelity(axes, x, row)
            ticks[x] = _pauli_name(design, row.pauli, row.qubits)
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
    return design.model_kind is not ModelKind.SPARSE and design.num_qubits <= 8


def _pauli_name(design: Design, label: str, qubits: tuple[int, ...]) -> str:
    """Return a Pauli's label, or in a wide layer its letters with their qubits."""
    if _has_whole_labels(design):
        return label
    letters = sorted(zip(qubits, reversed(label), strict=True))
    return " ".join(f"{letter}{q}" for q, letter in letters if letter != "I")


def _by_product(
    design: Design, rows: list[ResultRow], products: Sequence[ResultRow]
) -> list[tuple[list[ResultRow], ResultRow | None]]:
    """Group the fidelities by their learnable product.

    Of too many, the groups whose members differ most significantly are kept, and then the lowest.
    """
    left = {_pauli_name(design, row.pauli, row.qubits): row for row in rows}
    groups: list[tuple[list[ResultRow], ResultRow | None]] = []
    for product in products:
        names = [_pauli_name(design, label, product.qubits) for label in product.factors]
        if all(name in left for name in names):
            groups.append(([left.pop(name) for name in names], product))
    groups += [([row], None) for row in left.values()]
    if len(rows) <= _MOST_FIDELITIES:
        return groups

    def priority(group: tuple[list[ResultRow], ResultRow | None]) -> tuple[float, float]:
        values = np.nan_to_num([row.value.n for row in group[0]], nan=1.0)
        error = max(np.nan_to_num(row.value.s, nan=1.0) for row in group[0])
        return -np.ptp(values) / max(error, 1e-9), values.min()

    groups.sort(key=priority)
    running_total = np.cumsum([len(members) for members, _ in groups])
    return groups[: np.searchsorted(running_total, _MOST_FIDELITIES, "right")]


def _draw_fidelity(axes: Axes, x: float, row: ResultRow) -> None:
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


def error_rate_figure(fit: FittedRun) -> Figure | None:
    """Draw the likeliest errors of the dressed gate in order, if the results have any."""
    design, results = fit.design, fit.results
    rows = results.named("pauli_error_rate", "pauli_lindblad_rate")
    rows = [row for row in rows if row.pauli.strip("I") and np.isfinite(row.value.n)]
    if not rows:
        return None
    shown = sorted(rows, key=lambda row: -row.value.n)[:_MOST_ERRORS]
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
    names = [_pauli_name(design, row.pauli, row.qubits) for row in shown]
    axes.set_xticks(x, names, rotation=90 * (max(map(len, names)) > 2))
    if " " not in "".join(names) and len(names[0]) == design.num_qubits > 1:
        axes.set_xlabel(f"The last letter is qubit {design.qubits[0]}", fontsize=8)
    axes.axhline(0, color="black", linewidth=0.8)
    axes.grid(axis="y", alpha=0.3)
    axes.legend(fontsize=8)
    return figure


def title_of(design: Design) -> str:
    """Name an experiment's gate and its qubits, or the qubits that its MCM measures."""
    if design.gate is not None:
        return f"{design.gate.name} on {in_words(design.qubits, _MOST_QUBITS)}"
    measured = [design.qubits[q] for q in design.measured]
    waiting = [q for q in design.qubits if q not in measured]
    beside = f", beside {in_words(waiting, _MOST_QUBITS)}" if waiting else ""
    return f"{design.reset_instruction or 'MCM'} on {in_words(measured, _MOST_QUBITS)}{beside}"

"""The figure of a run's decays."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from qiskit_experiments.visualization import CurvePlotter, PlotStyle

from ..design import paulis
from ..design.design import Design
from ..estimators.decays import Decays
from ..estimators.evidence import Evidence
from ..estimators.exponentials import decay
from ..estimators.labels import shown_mcms
from ..fitted.cycle import FittedRun
from .titles import title_of

_PANEL_TITLES = {
    "standard": "Gate alone",
    "interleaved": "Gate and MCM",
    "mcm": "MCM alone",
    "layer": "One-qubit gates alone",
}
_GATE_PANELS = ("one Pauli", "Paulis in turn")
_COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#444444")
_MARKERS = ("o", "s", "^", "D", "v", "P", "X")
_PANEL_COLUMNS = 2


class _Curve(NamedTuple):
    decays: Decays
    place: int

    @property
    def problem(self) -> bool:
        return self.decays.rows.sources[self.place].problem is not None

    @property
    def cycle(self) -> list[int]:
        """The Pauli after the gate, or without one in the MCM, in each cycle of a period."""
        passages = self.decays.paths[self.place].passages
        found = [p.beta if self.decays.setting.turns else p.at_mcm for p in passages]
        first = found.index(min(found))
        return found[first:] + found[:first] if len(set(found)) > 1 else found[:1]


def decay_figure(template: CurvePlotter, fit: FittedRun) -> Figure:
    """Draw a panel for each kind of circuit, with its decays that fit worst if there are many."""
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
    mcms = shown_mcms(design, curve.decays.setting, curve.decays.paths[curve.place])
    if mcms and design.gate and not design.protocol.monitors and design.num_qubits <= 6:
        entry += f", MCM on {mcms}"
    return f"{entry} (!)" if curve.problem else entry


def _caption(design: Design, panels: dict[str, list[_Curve]]) -> str:
    curves = [curve for panel in panels.values() for curve in panel]
    lines = ["A curve follows a Pauli, as it is after the gate or, without a gate, in the MCM."]
    if design.num_qubits > 6:
        lines[0] += " X3 is X on qubit 3."
    elif design.num_qubits > 1:
        lines[0] += f" The last letter is qubit {design.qubits[0]}."
    if in_turn := [curve for curve in curves if len(curve.cycle) > 1]:
        lines.append("P ↔ Q is P and Q in turn; its rate is the geometric mean of theirs.")
    if any(curve.decays.setting.measured for curve in in_turn):
        lines.append("Trading I for Z on a measured qubit takes its reading, and so adds misreads.")
    if any(curve.problem for curve in curves):
        lines.append("(!) marks a decay with a problem, which the results' reason names.")
    return "\n".join(lines)


def _panels(evidence: Evidence) -> dict[str, list[_Curve]]:
    """Sort the curves into titled panels, with one curve for each set of Paulis."""
    curves = [_Curve(decays, k) for decays in evidence.decays for k in range(len(decays.paths))]
    curves.sort(key=lambda curve: (not curve.problem, -curve.decays.chisq[curve.place]))
    panels: dict[str, dict[object, _Curve]] = {}
    for kind, title in _PANEL_TITLES.items():
        for curve in (curve for curve in curves if curve.decays.setting.kind == kind):
            panel, cycle = title, curve.cycle
            if kind == "standard":
                panel += f", {_GATE_PANELS[len(cycle) > 1]}"
            met = curve.decays.setting.measured, frozenset(cycle)
            panels.setdefault(panel, {}).setdefault(met, curve)
    found = {}
    order = [f"{_PANEL_TITLES['standard']}, {what}" for what in _GATE_PANELS]
    order += _PANEL_TITLES.values()
    for title in filter(panels.__contains__, order):
        distinct = panels[title]
        alive = [curve for curve in distinct.values() if curve.decays.usable[curve.place]]
        dead = [curve for curve in distinct.values() if not curve.decays.usable[curve.place]]
        shown = (dead[: max(len(_COLOURS) - len(alive), 2)] + alive)[: len(_COLOURS)]
        if len(shown) < len(distinct):
            title += f"\n(the {len(shown)} of {len(distinct)} that fit worst)"
        found[title] = sorted(shown, key=lambda c: [paulis.qubits_of(c.cycle[0]), c.cycle])
    return found

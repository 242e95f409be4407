"""The figure of a run's decays."""

from __future__ import annotations

import copy

import lmfit
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from qiskit_experiments.visualization import CurvePlotter, PlotStyle

from ..inference.decays import Decays
from ..inference.evidence import Evidence
from .titles import title_of

_PANELS = {
    "standard": "Gate only",
    "mcm": "MCM only",
    "interleaved": "Gate and MCM",
    "layer": "One-qubit layer",
}
_MOST = 20


def decay_figure(template: CurvePlotter, model: lmfit.Model, evidence: Evidence) -> Figure:
    """Draw a panel for each kind of setting, with its decays that fit worst if there are many."""
    panels = {kind: curves for kind in _PANELS if (curves := _chosen(evidence, kind))}
    plotter, series = copy.deepcopy(template), {}
    for canvas, curves in enumerate(panels.values()):
        for number, (decays, k) in enumerate(curves):
            name, points = f"{canvas} {number}", decays.points
            series[name] = {
                "canvas": canvas if len(panels) > 1 else None,
                "label": decays.sources[k].label + (" (!)" if decays.sources[k].problem else ""),
                "color": colormaps["tab20"](2 * number % 20 + number // 10),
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
                amplitude = decays.amplitudes[k, 0] or decays.amplitudes[k, 1]
                y = model.eval(x=x, amplitude=amplitude, rate=np.exp(decays.log_rates[k]))
                plotter.set_series_data(name, x_interp=x, y_interp=y)
    style = {"figsize": (10, 0.8 + 2.9 * len(panels)), "symbol_size": 4, "errorbar_capsize": 2}
    style.update(tick_label_size=9, axis_label_size=11)
    plotter.set_options(
        subplots=(len(panels), 1), style=PlotStyle({**style, **plotter.options.style})
    )
    labels = [_PANELS[kind] for kind in panels]
    defaults = {
        "xlabel": "Cycles",
        "ylabel": labels if len(labels) > 1 else labels[0],
        "figure_title": f"Expectation values for {title_of(evidence.design)}",
    }
    unset = {key: value for key, value in defaults.items() if plotter.figure_options[key] is None}
    plotter.set_figure_options(series_params=series, sharex=False, sharey=False, **unset)
    figure = plotter.figure()
    figure.subplots_adjust(
        left=0.08, right=0.64, top=1 - 0.15 / len(panels), bottom=0.2 / len(panels)
    )
    frame = figure.axes[0]
    for row, (axes, curves) in enumerate(
        zip(frame.child_axes or [frame], panels.values(), strict=False)
    ):
        if row < len(panels) - 1:  # each panel has its own depths, and needs room to label them
            left, bottom, width, height = frame.get_position().bounds
            height /= len(panels)
            axes.set_axes_locator(None)
            axes.set_position(
                (left, bottom + (len(panels) - row - 0.88) * height, width, 0.88 * height)
            )
            axes.xaxis.set_major_formatter(ScalarFormatter())
            axes.tick_params(labelbottom=True)
            axes.set_xlabel("")
        columns = 1 + (len(curves) > 14)
        axes.legend(
            loc="upper left", bbox_to_anchor=(1, 1), fontsize=7, ncols=columns, frameon=False
        )
    return figure


def _chosen(evidence: Evidence, kind: str) -> list[tuple[Decays, int]]:
    """Pick one curve for each set of Paulis, and the worst fits if that is still too many."""
    curves = [
        (d, k) for d in evidence.decays if d.setting.kind == kind for k in range(len(d.paths))
    ]
    curves.sort(key=lambda c: (c[0].sources[c[1]].problem is None, -c[0].chisq[c[1]]))
    distinct: dict[object, tuple[Decays, int]] = {}
    for decays, k in curves:
        hops = decays.paths[k].hops
        met = frozenset(hop.beta if decays.setting.turns else hop.held for hop in hops)
        distinct.setdefault((decays.setting.measured, met), (decays, k))
    most = _MOST if kind == "standard" and evidence.design.num_qubits <= 4 else 14
    alive = [c for c in distinct.values() if c[0].usable[c[1]]]
    dead = [c for c in distinct.values() if not c[0].usable[c[1]]][: max(most - len(alive), 3)]
    return sorted((dead + alive)[:most], key=lambda c: c[0].sources[c[1]].label)

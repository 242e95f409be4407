"""Laying a figure out again for a journal's column, where scaling it down would be illegible."""

from __future__ import annotations

import pickle
import textwrap
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.text import Text

from .. import checks

#: The sizes of titles, of the axes' labels and of all other text, in points.
_TITLE, _LABEL, _SMALL = 8.0, 7.5, 6.5
#: The mean width of a character, as a share of its font's size.
_CHARACTER = 0.56
#: In inches: the least width of a panel, the height of a plot, and a line of text around it.
_NARROWEST, _PLOT_HEIGHT, _LINE = 2.5, 2.0, 0.14


def fit_to_column(
    figure: Figure, width: float = 3.4, panels: Sequence[int] | None = None
) -> Figure:
    """Return a copy of one of this package's figures, laid out for print at its real size.

    Panels that do not fit side by side are stacked, long titles are wrapped, and the lettering is
    6.5 to 8 points. A map or a graph shrinks as a whole, with the labels of its nodes.

    Args:
        figure: A matplotlib figure. A loaded run has only images; ``analyze`` draws them again.
        width: In inches. The default is one column of Physical Review, and 7 is both.
        panels: The panels to keep, counted from 0 along the rows. By default all are kept.

    >>> from qiskit.circuit.library import CZGate
    >>> from qiskit_experiments_mcmcb import draw_pattern_transfer_graph
    >>> float(fit_to_column(draw_pattern_transfer_graph(CZGate())).get_figwidth())
    3.4
    """
    figure = getattr(figure, "figure", figure)  # Qiskit Experiments wraps it in a FigureData
    if not isinstance(figure, Figure):
        raise TypeError(
            f"figure must be a matplotlib Figure, not {type(figure).__name__}. A loaded run holds "
            "images, so take the figure from analyze(data)."
        )
    width = checks.number(width, "width, in inches,", _NARROWEST, 20)
    figure = pickle.loads(pickle.dumps(figure))  # a deep copy's artists keep their old owners
    figure.set_layout_engine("constrained")
    kept, old_columns = _keep_panels(figure, panels)
    columns = min(old_columns, len(kept), int(width // _NARROWEST))
    rows = -(-len(kept) // columns)
    grid = figure.add_gridspec(rows, columns)
    scale = min(width / columns / (figure.get_figwidth() / old_columns), 1)
    for number, axes in enumerate(kept):
        axes.set_subplotspec(grid[number])
        if not axes.axison:
            _shrink_drawing(axes, scale)
    for axes in figure.findobj(Axes):
        _letter(axes, width / columns)
    lines = _wrap_captions(figure, width) + _legend_below(figure, kept, width)
    height = max(_height(axes, width / columns) for axes in kept)
    figure.set_size_inches(width, rows * height + lines * _LINE)
    figure.draw_without_rendering()
    for axes in kept:
        _rotate_crowded_labels(axes)
    return figure


def _keep_panels(figure: Figure, panels: Sequence[int] | None) -> tuple[list[Axes], int]:
    """Remove the other panels. Return those that are left, and the figure's number of columns."""
    places = {axes: spec for axes in figure.axes if (spec := axes.get_subplotspec()) is not None}
    if not (every := list(places)):
        raise ValueError("The figure has no panel.")
    numbers = range(len(every)) if panels is None else checks.integers(panels, "panels")
    if not numbers or len(set(numbers)) < len(numbers) or set(numbers) - set(range(len(every))):
        raise ValueError(
            f"panels must be different numbers from 0 to {len(every) - 1}, not {panels!r}."
        )
    kept = [every[number] for number in numbers]
    for axes in every:
        if axes not in kept:
            for coloured in (*axes.images, *axes.collections):
                if coloured.colorbar and coloured.colorbar.ax in figure.axes:
                    coloured.colorbar.remove()
            axes.remove()
    return kept, places[every[0]].get_gridspec().ncols


def _wrapped(text: str, inches: float, points: float) -> str:
    characters = int(inches * 72 / (_CHARACTER * points))
    return "\n".join(textwrap.fill(line, characters) for line in text.splitlines())


def _letter(axes: Axes, width: float) -> None:
    """Set the size of a panel's or a colour bar's text, and wrap what is too long."""
    title = axes.get_title()
    if "\n(" not in title:  # a second line in brackets is a subtitle
        title = title.replace("\n", " ")
    axes.title.set(text=_wrapped(title, width - 0.7, _TITLE), fontsize=_TITLE)
    for axis, inches in ((axes.xaxis, width - 0.7), (axes.yaxis, _PLOT_HEIGHT - 0.3)):
        axis.label.set(text=_wrapped(axis.label.get_text(), inches, _LABEL), fontsize=_LABEL)
        axis.get_offset_text().set_fontsize(_SMALL)
    axes.tick_params(which="both", labelsize=_SMALL)
    for line in axes.lines:
        line.set_markersize(min(line.get_markersize(), 3.5))
    if legend := axes.get_legend():
        for text in legend.get_texts():
            text.set_fontsize(_SMALL)


def _shrink_drawing(axes: Axes, scale: float) -> None:
    """Scale what a panel without axes sizes in points: its nodes, their labels and its lines."""
    for text in axes.texts:
        points = text.get_fontproperties().get_size_in_points()
        # Only the labels of a crowded map, which are small already, must shrink with their nodes.
        text.set_fontsize(max(scale * points, _SMALL if points > _TITLE else 0))
    for collection in axes.collections:
        collection.set_linewidth(np.multiply(scale, collection.get_linewidth()).tolist())
        if isinstance(collection, PathCollection):
            collection.set_sizes(scale**2 * collection.get_sizes())
    for arrow in axes.findobj(FancyArrowPatch):
        arrow.set_mutation_scale(scale * arrow.get_mutation_scale())
        arrow.shrinkA, arrow.shrinkB = scale * arrow.shrinkA, scale * arrow.shrinkB


def _wrap_captions(figure: Figure, width: float) -> int:
    """Wrap the figure's title and the caption below it, and return their number of lines."""
    for text in figure.texts:
        points = _TITLE if text.get_text() == figure.get_suptitle() else _SMALL
        text.set(text=_wrapped(text.get_text(), width - 0.1, points), fontsize=points)
    return sum(len(text.get_text().splitlines()) for text in figure.texts)


def _legend_below(figure: Figure, panels: Sequence[Axes], width: float) -> int:
    """Put the legend of a single panel below it, clear of the data. Return its number of lines."""
    axes, *others = panels
    legend = figure.legends[0] if figure.legends else axes.axison and axes.get_legend()
    if others or not legend:
        return 0
    legend.remove()
    handles, labels = axes.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    widest = (max(map(len, entries)) + 6) * _CHARACTER * _SMALL / 72
    columns = max(int(width // widest), 1)
    style = {"ncols": columns, "fontsize": _SMALL, "frameon": False}
    figure.legend(entries.values(), entries, loc="outside lower center", **style)
    return 1 - (-len(entries) // columns)


def _height(axes: Axes, width: float) -> float:
    """Return the inches that a panel needs, with its title and what stands below it."""
    title = _LINE * len(axes.get_title().splitlines())
    if axes.axison:
        return max(_PLOT_HEIGHT, _LINE * (len(axes.get_yticks()) + 3)) + title
    below = 0.4 * len(axes.child_axes) + 0.3 * bool(axes.get_legend())
    return width * axes.get_data_ratio() + title + below


def _rotate_crowded_labels(axes: Axes) -> None:
    """Turn the labels of the x axis on end if they touch, and shrink them if they still do."""

    def touch(labels: Sequence[Text]) -> bool:
        boxes = [label.get_window_extent().padded(1, 0) for label in labels if label.get_text()]
        return any(left.overlaps(right) for left, right in pairwise(boxes))

    if axes.axison and touch(axes.get_xticklabels()):
        axes.tick_params(axis="x", labelrotation=90)
        for points in (6.0, 5.0, 4.0):
            if touch(axes.get_xticklabels()):
                axes.tick_params(axis="x", labelsize=points)

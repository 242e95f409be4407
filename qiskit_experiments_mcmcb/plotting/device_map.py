"""A survey's outcome drawn on the device's coupling map."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from matplotlib.transforms import Affine2D, ScaledTranslation, Transform
from scipy.sparse import csgraph

from ..significance import SIGNIFICANT, WORTH_MODELLING

_QUALITIES = {"good": "#009E73", "bad": "#D55E00", "skipped": "#555555"}
_GREY = "#B0B0B0"
#: The scale of leakage reaches at least this, so that the scatter of gates without any stays dark.
_NOTABLE_LEAKAGE = 1e-3
#: The titles of the columns that are drawn if the run has them, on one scale, and of the others.
_BUDGET = {
    "gate_error": "Gate error",
    "gate_error_coherent": "Its coherent part",
    "gate_error_decoherence": "Its decoherence",
    "gate_error_other": "Its other causes, but for leakage",
    "own_error": "Own error, without cross-talk",
}
_LAYER_TITLES = ("Cross-talk of each gate", "Layers")
_TITLES = (
    "Pair asymmetry",
    "Process infidelity, dressed",
    "MCM readout error",
    "Quality",
    "Largest statistical error",
    "Largest systematic error",
    "Gate leakage",
    "MCM relaxation",
)


def device_map(table: pd.DataFrame, couplers: Sequence[Sequence[int]]) -> Figure:
    """Draw a survey's table, in a panel for each kind of result."""
    surveyed = {q for pair in table.qubits for q in pair}
    nearby = [edge for edge in couplers if surveyed.intersection(edge)]
    edges = {(min(edge), max(edge)) for edge in (*nearby, *table.qubits)}
    lattice = _Lattice(sorted(edges))
    width, height = lattice.inches_per_coupler * lattice.extent
    budget = [column for column in _BUDGET if table[column].notna().any()]
    of_layers = _LAYER_TITLES if table.layer.notna().any() else ()
    titles = [*map(_BUDGET.get, budget), *of_layers, *_TITLES]
    num_rows = math.ceil(len(titles) / 2)
    size = 2 * max(width + 0.4, 4.0), num_rows * (max(height, 0.9) + 1.25)
    figure = Figure(figsize=size, layout="constrained")
    panels = [figure.add_subplot(num_rows, 2, 1 + k) for k in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        lattice.draw(axes, str(title))
    for axes, column in zip(panels, budget, strict=False):
        positive = table.assign(**{column: table[column].clip(lower=0)})
        lattice.colour_couplers(axes, positive, column, scale_of=budget)
    if of_layers:
        crosstalk, layers = panels[len(budget) :][:2]
        _colour_significant(lattice, crosstalk, table, "crosstalk", WORTH_MODELLING)
        _draw_layers(lattice, layers, table)
    asymmetry, infidelity, readout, quality = panels[-8:-4]
    statistical, systematic, leakage, relaxation = panels[-4:]

    good = table[table.quality == "good"]
    _colour_significant(lattice, asymmetry, good, "pair_asymmetry", SIGNIFICANT)
    lattice.colour_couplers(infidelity, good, "process_infidelity")
    # The two errors share a scale, so that they can be compared.
    both = ["statistical_error", "systematic_error"]
    for axes, column in zip((statistical, systematic), both, strict=True):
        lattice.colour_couplers(axes, good, column, scale_of=both)

    # A gate that leaks may well have bad fidelities, so these are of all pairs.
    leaks = table[["gate_leakage_rate_0", "gate_leakage_rate_1"]].astype(float).clip(lower=0)
    with_leaks = table.assign(leaks=leaks.sum(axis=1, min_count=1), notable=_NOTABLE_LEAKAGE)
    lattice.colour_couplers(leakage, with_leaks, "leaks", scale_of=["leaks", "notable"])
    for axes, name in ((readout, "readout_error"), (relaxation, "mcm_relaxation")):
        by_qubit = pd.concat(
            table[f"{name}_{k}"].set_axis([pair[k] for pair in table.qubits]) for k in (0, 1)
        )
        lattice.colour_qubits(axes, by_qubit.dropna().groupby(level=0).median().abs())
    for name, colour in _QUALITIES.items():
        pairs = table.qubits[table.quality == name]
        lattice.lines(quality, pairs, color=colour, label=f"{name} ({len(pairs)})")
    _legend_below(quality)
    return figure


def _colour_significant(
    lattice: _Lattice, axes: Axes, table: pd.DataFrame, column: str, sigmas: float
) -> None:
    """Colour the couplers whose value is some standard errors from 0, and grey the others."""
    significant = table[column].abs() > sigmas * table[f"{column}_error"]
    lattice.colour_couplers(axes, table[significant], column)
    near_zero = table.qubits[~significant & table[column].notna()]
    if len(near_zero):
        label = f"within {sigmas:.1f}σ of 0 ({len(near_zero)})"
        lattice.lines(axes, near_zero, color=_GREY, label=label, zorder=0.5)
        _legend_below(axes, under_bar=bool(significant.any()))


def _draw_layers(lattice: _Lattice, axes: Axes, table: pd.DataFrame) -> None:
    """Give each layer a colour. On a coupler that is in several, each is narrower than the last."""
    so_far: Counter[frozenset[int]] = Counter()
    for number, (name, rows) in enumerate(table.groupby("layer", sort=False)):
        widths = [5 * 0.55 ** so_far[frozenset(pair)] for pair in rows.qubits]
        so_far.update(map(frozenset, rows.qubits))
        lattice.lines(axes, rows.qubits, color=f"C{number}", label=name, linewidth=widths)
    _legend_below(axes)


class _Lattice:
    """The qubits' positions on the page, in units of a coupler's length."""

    def __init__(self, edges: list[tuple[int, int]]):
        self._edges = edges
        self._position = qubit_positions(edges)
        self._points = np.array(list(self._position.values()))
        self.extent = np.ptp(self._points, axis=0) + 1
        # The lower limit keeps the qubits' numbers legible.
        self.inches_per_coupler = float(np.clip(3.5 / self.extent[0], 0.27, 0.8))
        self._dot_area = (40 * min(self.inches_per_coupler, 0.45)) ** 2

    def draw(self, axes: Axes, title: str) -> None:
        self.lines(axes, self._edges, color="#E0E0E0", linewidth=1.5, zorder=0)
        x, y = self._points.T
        axes.scatter(x, y, self._dot_area, "white", edgecolors="#BBBBBB", zorder=2)
        font_size = 0.48 * self._dot_area**0.5
        for qubit, (x, y) in self._position.items():
            label = axes.text(x, y, str(qubit), ha="center", va="center", size=font_size, zorder=4)
            label.set_in_layout(False)  # measuring them all would take seconds
        low = self._points.min(axis=0) - 0.5
        high = self._points.max(axis=0) + 0.5
        axes.set(title=title, aspect="equal", xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        axes.set_anchor("N")
        axes.set_axis_off()

    def lines(self, axes: Axes, pairs: Sequence[Sequence[int]], **style: Any) -> LineCollection:
        segments = [[self._position[a], self._position[b]] for a, b in pairs]
        drawn = LineCollection(segments, **{"linewidth": 5, "zorder": 1, **style})
        axes.add_collection(drawn)
        return drawn

    def colour_couplers(
        self, axes: Axes, table: pd.DataFrame, column: str, scale_of: Sequence[str] = ()
    ) -> None:
        # A coupler that is in several layers shows its largest value, which is drawn last.
        rows = table[table[column].notna()].sort_values(column, key=abs, kind="stable")
        if len(rows):
            scale = rows[list(scale_of) or column].abs().to_numpy(dtype=float)
            values = rows[column].abs().to_numpy(dtype=float)
            _bar_below(axes, self.lines(axes, rows.qubits, array=values, norm=_norm(scale)))

    def colour_qubits(self, axes: Axes, by_qubit: pd.Series) -> None:
        values = by_qubit.to_numpy(dtype=float)
        if len(values):
            x, y = np.transpose([self._position[q] for q in by_qubit.index])
            style: dict[str, Any] = {"cmap": "YlOrRd", "norm": _norm(values), "alpha": 0.7}
            _bar_below(axes, axes.scatter(x, y, 1.3 * self._dot_area, values, zorder=3, **style))


def _below(axes: Axes, inches: float) -> Transform:
    """Return coordinates in inches, with the origin ``inches`` below a panel's bottom centre."""
    middle = ScaledTranslation(0.5, 0, cast(Affine2D, axes.transAxes))
    return Affine2D().translate(0, -inches) + axes.figure.dpi_scale_trans + middle


def _bar_below(axes: Axes, coloured: ScalarMappable) -> None:
    """Put a colour bar right under its panel, where it cannot be taken for a neighbour's."""
    bar = axes.inset_axes((-1.4, 0, 2.8, 0.12), transform=_below(axes, 0.17))
    axes.figure.colorbar(coloured, cax=bar, orientation="horizontal")
    bar.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    bar.xaxis.set_major_formatter("{x:g}")
    bar.tick_params(labelsize=8)
    bar.tick_params(which="minor", labelbottom=False)


def _legend_below(axes: Axes, under_bar: bool = False) -> None:
    inches = 0.35 if under_bar else 0.0
    where = {"bbox_to_anchor": (0, 0), "bbox_transform": _below(axes, inches)}
    axes.legend(loc="upper center", ncols=3, frameon=False, fontsize=9, **where)


def _norm(values: np.ndarray) -> Normalize:
    """Return a log scale up to the largest value, which spans a factor of 10 to 300."""
    high = max(np.nanmax(values), 1e-5)
    low = min(max(np.nanmin(values), high / 300), high / 10)
    return LogNorm(low, high, clip=True)


def qubit_positions(edges: list[tuple[int, int]]) -> dict[int, np.ndarray]:
    """Lay out the qubits so that distances on the page follow distances d along couplers.

    Classical scaling gives a start: centring −d²/2 makes it the matrix of the points' dot products,
    whose two leading eigenvectors are x and y. Stress majorisation then evens out the couplers'
    lengths. Each other qubit j proposes the point at the distance d_ij from itself towards i, and
    i moves halfway to the mean of those, weighted by 1/d_ij².
    """
    qubits, ends = np.unique(edges, return_inverse=True)
    n = len(qubits)
    graph = np.zeros((n, n))
    first_ends, second_ends = ends.reshape(-1, 2).T
    graph[first_ends, second_ends] = 1
    apart = csgraph.shortest_path(graph, directed=False)
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1

    centring = np.eye(n) - 1 / n
    eigenvalues, eigenvectors = np.linalg.eigh(-centring @ apart**2 @ centring / 2)
    leading = [-1, -2]  # eigh sorts upwards
    points = eigenvectors[:, leading] * np.sqrt(np.maximum(eigenvalues[leading], 0))

    weights = 1 / np.maximum(apart, 1) ** 2 - np.eye(n)
    for _ in range(200):
        offsets = points[:, None] - points  # axes: qubit i, qubit j, coordinate
        on_page = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
        proposals = points + offsets * (apart / on_page)[..., None]
        mean_proposal = np.einsum("ij,ijk->ik", weights, proposals) / weights.sum(axis=1)[:, None]
        points = (points + mean_proposal) / 2
    return dict(zip(qubits.tolist(), points, strict=True))

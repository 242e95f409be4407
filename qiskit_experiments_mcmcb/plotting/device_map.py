"""A survey's outcome drawn on the device's coupling map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.sparse import csgraph

_QUALITIES = {"good": "#009E73", "bad": "#D55E00", "skipped": "#555555"}


def device_map(table: pd.DataFrame, couplers: Sequence[Sequence[int]]) -> Figure:
    """Draw a survey's table: asymmetry, infidelity, readout error, quality and both errors."""
    surveyed = {q for pair in table.qubits for q in pair}
    nearby = [edge for edge in couplers if surveyed.intersection(edge)]
    edges = sorted({(min(e), max(e)) for e in (*nearby, *table.qubits)})
    place = _layout(edges)
    # Couplers have length 1, so this scale leaves room for a qubit's number.
    width, height = np.ptp(list(place.values()), axis=0) + 1
    inches = float(np.clip(3.5 / width, 0.27, 0.8))
    size = (40 * min(inches, 0.45)) ** 2
    extent = 2 * (width * inches + 1.5), 3 * max(height * inches + 0.6, 2.2)
    figure = Figure(figsize=extent, layout="constrained")
    panels = figure.subplots(3, 2).ravel()

    def lines(axes: Axes, pairs: Sequence[Sequence[int]], **style: Any) -> LineCollection:
        drawn = LineCollection([[place[a], place[b]] for a, b in pairs], **style)
        axes.add_collection(drawn)
        return drawn

    titles = (
        "Pair asymmetry",
        "Process infidelity",
        "MCM readout error",
        "Quality",
        "Largest statistical error",
        "Largest systematic error",
    )
    for axes, title in zip(panels, titles, strict=True):
        lines(axes, edges, color="#E0E0E0", linewidth=1.5, zorder=0)
        axes.scatter(
            *np.transpose(list(place.values())), size, "white", edgecolors="#BBBBBB", zorder=2
        )
        for qubit, point in place.items():
            axes.text(*point, str(qubit), ha="center", va="center", size=0.48 * size**0.5, zorder=4)
        axes.set(title=title, aspect="equal")
        centre = (np.min(list(place.values()), axis=0) + np.max(list(place.values()), axis=0)) / 2
        axes.set_xlim(centre[0] - width / 2, centre[0] + width / 2)
        axes.set_ylim(centre[1] - height / 2, centre[1] + height / 2)
        axes.set_axis_off()

    good, both_errors = table[table.quality == "good"], ["statistical_error", "systematic_error"]
    columns = ["pair_asymmetry", "process_infidelity", *both_errors]
    for axes, column in zip(panels[[0, 1, 4, 5]], columns, strict=True):
        if len(rows := good[good[column].notna()]):
            values = rows[column].abs().to_numpy(dtype=float)
            # The two errors share a scale, so that they can be compared.
            scale = rows[both_errors].to_numpy(dtype=float) if column in both_errors else values
            drawn = lines(axes, rows.qubits, array=values, norm=_norm(scale), linewidth=5, zorder=1)
            figure.colorbar(drawn, ax=axes, shrink=0.7)

    readouts = pd.concat(
        table[f"readout_error_{k}"].set_axis([pair[k] for pair in table.qubits]) for k in (0, 1)
    )
    if len(errors := readouts.dropna().groupby(level=0).median().abs()):
        x, y = np.transpose([place[q] for q in errors.index])
        values = errors.to_numpy(dtype=float)
        dots = panels[2].scatter(
            x, y, 1.3 * size, values, cmap="YlOrRd", norm=_norm(values), alpha=0.7, zorder=3
        )
        figure.colorbar(dots, ax=panels[2], shrink=0.7)

    for quality, colour in _QUALITIES.items():
        pairs = table.qubits[table.quality == quality]
        lines(
            panels[3], pairs, color=colour, linewidth=5, zorder=1, label=f"{quality} ({len(pairs)})"
        )
    panels[3].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure


def _norm(values: np.ndarray) -> Normalize:
    high = max(np.nanmax(values), 1e-5)
    return LogNorm(min(max(np.nanmin(values), high / 300), high / 10), high, clip=True)


def _layout(edges: list[tuple[int, int]]) -> dict[int, np.ndarray]:
    """Place the qubits so that distances on the page follow distances along couplers."""
    qubits, ends = np.unique(edges, return_inverse=True)
    n = len(qubits)
    graph = np.zeros((n, n))
    graph[tuple(ends.reshape(-1, 2).T)] = 1
    apart = csgraph.shortest_path(graph, directed=False)
    apart[np.isinf(apart)] = apart[np.isfinite(apart)].max() + 1
    centring = np.eye(n) - 1 / n
    strengths, vectors = np.linalg.eigh(-centring @ apart**2 @ centring / 2)
    points = vectors[:, [-1, -2]] * np.sqrt(np.maximum(strengths[[-1, -2]], 0))
    # Stress majorisation evens out the couplers' lengths.
    weights = 1 / np.maximum(apart, 1) ** 2 - np.eye(n)
    for _ in range(200):
        offsets = points[:, None] - points
        goals = (
            points
            + offsets * (apart / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9))[..., None]
        )
        points = (
            points + np.einsum("ij,ijk->ik", weights, goals) / weights.sum(axis=1)[:, None]
        ) / 2
    return dict(zip(qubits.tolist(), points, strict=True))

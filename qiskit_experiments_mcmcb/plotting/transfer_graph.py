"""A drawing of the pattern transfer graph."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from ..clifford.gate import CliffordGate, GateLike
from ..design.learnability import pattern_transfer_graph
from ..design.models import MAX_FULL_QUBITS

_LEARNABLE, _UNLEARNABLE = "#007A59", "#D55E00"
_ARROW: dict[str, Any] = {
    "arrowstyle": "-|>",
    "connectionstyle": "arc3,rad=0.2",
    "color": _UNLEARNABLE,
    "mutation_scale": 14,
    "shrinkA": 20,
    "shrinkB": 20,
}


def draw_pattern_transfer_graph(gate: GateLike) -> Figure:
    """Draw :func:`pattern_transfer_graph` for a gate of up to 4 qubits.

    A pattern is a Pauli's support. Paulis whose pattern the gate keeps are learnable (Theorem 1 of
    the paper) and stand beside it. The others label the arrows between patterns.

    >>> from qiskit.circuit.library import CXGate
    >>> draw_pattern_transfer_graph(CXGate()).axes[0].get_title()
    'Pattern transfer graph of cx'
    """
    parsed = CliffordGate.parse(gate)
    if parsed.num_qubits > MAX_FULL_QUBITS:
        raise ValueError(f"A gate of {parsed.num_qubits} qubits has too many patterns to draw.")
    graph = pattern_transfer_graph(gate)
    labels = defaultdict(list)
    for source, target, label in graph.weighted_edge_list():
        labels[source, target].append(label)
    angles = np.pi / 2 + 2 * np.pi * (np.arange(len(graph)) + 1) / len(graph)
    points = np.c_[np.cos(angles), np.sin(angles)]

    side = 4 + parsed.num_qubits**1.3
    figure = Figure(figsize=(side, side + 0.9), layout="constrained")
    axes = figure.add_subplot(title=f"Pattern transfer graph of {parsed.name}", aspect="equal")
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    for pattern, (x, y) in zip(graph.nodes(), points, strict=True):
        axes.text(x, y, pattern, centred, bbox={"boxstyle": "circle", "fc": "#EEEEEE"}, size=13)
    for (source, target), names in labels.items():
        if source == target:
            x, y = 1.32 * points[source]
            axes.text(x, y, f"↺ {_caption(names, most_lines=3)}", centred, color=_LEARNABLE)
            continue
        axes.add_patch(FancyArrowPatch(points[source], points[target], **_ARROW))
        if len(labels) <= 25:
            along = points[target] - points[source]
            middle = points[source] + along / 2 + 0.1 * np.array([along[1], -along[0]])
            box = {"fc": "white", "ec": "none", "pad": 1}
            text = _caption(names, most_lines=1)
            axes.text(middle[0], middle[1], text, centred, color=_UNLEARNABLE, bbox=box, size=9)
    axes.plot([], [], "s", color=_LEARNABLE, label="learnable by standard CB")
    axes.plot([], [], "s", color=_UNLEARNABLE, label="needs an MCM")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    axes.set(xlim=(-1.6, 1.6), ylim=(min(points[:, 1].min(), 0) - 0.55, 1.55))
    axes.set_axis_off()
    return figure


def _caption(names: list[str], most_lines: int) -> str:
    """List some Paulis with three on a line, or give their number if they do not fit."""
    lines = [", ".join(names[k : k + 3]) for k in range(0, len(names), 3)]
    return "\n".join(lines) if len(lines) <= most_lines else f"{len(names)} Paulis"

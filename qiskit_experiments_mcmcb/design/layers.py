"""Settings for the sparse model of a whole layer, in a number that does not grow with its width.

Nine bases show every coupled pair of qubits all nine pairs of letters. What they leave open lies
inside single gates, so each gate is planned on its own and the plans run side by side.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product, zip_longest

import numpy as np
import rustworkx as rx

from . import paulis
from .design import Design
from .gate import CliffordGate
from .local import apply_turn
from .models import SparseModel
from .planner import calibrations, plan_gate, with_pairs
from .settings import Setting

_BASES = (paulis.Z, paulis.X, paulis.Y)


@lru_cache(maxsize=16)
def gate_settings(design: Design, all_bases: bool) -> list[Setting]:
    """Return all the settings of a gate's benchmark; ``all_bases`` is ``calibrate_all_bases``."""
    settings = plan_layer(design) if design.model_name == "sparse" else plan_gate(design)
    if not settings:
        labels = [design.label(beta) for beta in design.model.wanted]
        raise ValueError(
            f"protocol={design.protocol.name!r} can learn nothing about {labels}; use 'mcm'."
        )
    if design.protocol.monitors:
        settings = with_pairs(settings)
    return settings + calibrations(design, settings, all_bases)


def plan_layer(design: Design) -> list[Setting]:
    """Return the settings with a gate for ``model="sparse"``."""
    model, n = design.model, design.num_qubits
    assert isinstance(model, SparseModel)
    gates = {block: model.gate.on(block) for block in model.blocks}
    plans = {gate: _plan_block(design, gate) for gate in set(gates.values())}
    plain = _joint_setting("standard", n, {b: plans[g][0] for b, g in gates.items()})
    settings = [replace(plain, basis=basis) for basis in _covering_bases(n, model.edges)]
    for kind in ("standard", "interleaved"):
        lists = ([s for s in plans[g][1:] if s.kind == kind] for g in gates.values())
        for row in zip_longest(*lists):
            by_block = {
                block: setting or (plans[gate][0] if kind == "standard" else _resting(gate))
                for (block, gate), setting in zip(gates.items(), row, strict=True)
            }
            settings.append(_joint_setting(kind, n, by_block))
    return settings


def plan_mcm_layer(design: Design) -> list[Setting]:
    """Return the settings of a sparse MCM: three, or nine if two waiting qubits are coupled."""
    n, mask = design.num_qubits, paulis.pattern(design.measured)
    edges = [edge for edge in design.edges if not paulis.pattern(edge) & mask]
    bases = _covering_bases(n, edges) if edges else [paulis.everywhere(n, x) for x in _BASES]
    with_z = (basis ^ paulis.masked(basis, mask) ^ paulis.Z * mask for basis in bases)
    return [Setting("mcm", n, basis, (), design.measured) for basis in dict.fromkeys(with_z)]


def _plan_block(design: Design, gate: CliffordGate) -> list[Setting]:
    """Return one block's plain cycle, followed by the settings that it needs besides."""
    n = gate.num_qubits
    plain = Setting.in_z("standard", n, (("0" * n, _undoing_turn(gate)),) * 2)
    bases = [p for p in range(4**n) if paulis.support(p) == paulis.everywhere(n)]
    block = Design("clifford", tuple(range(n)), gate, protocol=design.protocol)
    return [plain, *plan_gate(block, [replace(plain, basis=basis) for basis in bases])]


def _undoing_turn(gate: CliffordGate) -> str:
    """Return a turn with which the gate is its own inverse, and moves the fewest letters."""
    n = gate.num_qubits
    singles = [paulis.single(letter, q) for q in range(n) for letter in _BASES]

    def merit(turn: str) -> tuple[bool, int]:
        once = [apply_turn(turn, gate.forward(p)) for p in singles]
        twice = [apply_turn(turn, gate.forward(p)) for p in once]
        kept = sum(
            paulis.masked(image, paulis.support(p)) == p
            for p, image in zip(singles, once, strict=True)
        )
        return twice == singles, kept

    return max(map("".join, product("012345", repeat=n)), key=merit)


def _resting(gate: CliffordGate) -> Setting:
    """Return the cycle of a block that has nothing to learn from an MCM setting."""
    n = gate.num_qubits
    return Setting.in_z("interleaved", n, (("0" * n, _undoing_turn(gate)),))


def _joint_setting(kind: str, num_qubits: int, by_block: dict[tuple[int, ...], Setting]) -> Setting:
    period = math.lcm(*(len(setting.turns) for setting in by_block.values()))
    digits = np.full((period, 2, num_qubits), "0")
    for block, setting in by_block.items():
        turns = [[list(turn) for turn in slot] for slot in setting.turns]
        digits[:, :, block] = turns * (period // len(turns))
    return Setting(
        kind,
        num_qubits,
        sum(paulis.embed(setting.basis, block) for block, setting in by_block.items()),
        tuple(("".join(enter), "".join(leave)) for enter, leave in digits),
        tuple(sorted(block[q] for block, setting in by_block.items() for q in setting.measured)),
    )


def _covering_bases(num_qubits: int, edges: list[tuple[int, int]]) -> list[int]:
    """Return bases in which the two ends of every edge take all nine pairs of letters.

    Each colour of the graph gets a column of a ternary orthogonal array: nine rows serve up to
    four colours.
    """
    graph = rx.PyGraph()
    graph.add_nodes_from(range(num_qubits))
    graph.add_edges_from_no_data(edges)
    colour = rx.graph_greedy_color(graph, strategy=rx.ColoringStrategy.Saturation)
    digits = 2
    while (3**digits - 1) // 2 <= max(colour.values()):
        digits += 1
    rows = list(product(range(3), repeat=digits))
    columns = [row for row in rows if any(row) and next(filter(None, row)) == 1]
    table = np.array(rows) @ np.array(columns).T % 3
    return [
        sum(paulis.single(_BASES[row[colour[q]]], q) for q in range(num_qubits)) for row in table
    ]

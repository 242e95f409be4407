"""All the settings of a benchmark, and how those of a whole layer are put together.

The sparse model of a layer takes a number of settings that does not grow with its width. Nine bases
give every coupled pair of qubits all nine two-qubit Paulis. Whatever these leave undetermined lies
within single gates, so each gate is planned on its own and the plans run side by side.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import lru_cache
from itertools import product, zip_longest

import numpy as np
import rustworkx as rx

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..clifford.local import apply_local_cliffords
from .design import Design
from .kinds import ExperimentKind, ModelKind, SettingKind
from .models import SparseModel
from .planner import BASES, calibrations, plan_gate, single_paulis, with_pairs
from .settings import Setting


@lru_cache(maxsize=16)
def gate_settings(design: Design, all_bases: bool) -> list[Setting]:
    """Return all the settings of a gate's benchmark; ``all_bases`` is ``calibrate_all_bases``."""
    settings = plan_layer(design) if design.model_kind is ModelKind.SPARSE else plan_gate(design)
    if not settings:
        labels = [design.label(beta) for beta in design.model.wanted]
        raise ValueError(
            f"protocol={design.protocol.name!r} can learn nothing about {labels}; use 'mcm'."
        )
    if design.protocol.runs_in_blocks:
        settings = with_pairs(settings)
    return settings + calibrations(design, settings, all_bases)


def plan_layer(design: Design) -> list[Setting]:
    """Return the settings with a gate for ``model="sparse"``."""
    model, n = design.model, design.num_qubits
    assert isinstance(model, SparseModel)
    gates = {subsystem: model.gate.on(subsystem) for subsystem in model.subsystems}
    plans = {gate: _plan_subsystem(design, gate) for gate in set(gates.values())}
    basic = _joint_setting(SettingKind.STANDARD, n, {s: plans[g][0] for s, g in gates.items()})
    settings = [replace(basic, basis=basis) for basis in _covering_bases(n, model.edges)]
    for kind in (SettingKind.STANDARD, SettingKind.INTERLEAVED):
        lists = ([s for s in plans[g][1:] if s.kind == kind] for g in gates.values())
        for row in zip_longest(*lists):
            by_subsystem = {
                subsystem: setting
                or (plans[gate][0] if kind is SettingKind.STANDARD else _unmeasured_setting(gate))
                for (subsystem, gate), setting in zip(gates.items(), row, strict=True)
            }
            settings.append(_joint_setting(kind, n, by_subsystem))
    return settings


def plan_mcm_layer(design: Design) -> list[Setting]:
    """Return the settings of a sparse MCM: three, or nine if two unmeasured qubits are coupled."""
    n, mask = design.num_qubits, paulis.pattern(design.measured)
    edges = [edge for edge in design.edges if not paulis.pattern(edge) & mask]
    bases = _covering_bases(n, edges) if edges else [paulis.everywhere(n, x) for x in BASES]
    with_z = (basis ^ paulis.masked(basis, mask) ^ paulis.Z * mask for basis in bases)
    return [
        Setting(SettingKind.MCM, n, basis, (), design.measured) for basis in dict.fromkeys(with_z)
    ]


def _plan_subsystem(design: Design, gate: CliffordGate) -> list[Setting]:
    """Return one subsystem's basic standard setting, and then the others that it needs."""
    n = gate.num_qubits
    basic = Setting.in_z(SettingKind.STANDARD, n, (("0" * n, _self_inverting_clifford(gate)),) * 2)
    bases = [p for p in range(4**n) if paulis.support(p) == paulis.everywhere(n)]
    alone = Design(ExperimentKind.CLIFFORD, tuple(range(n)), gate, protocol=design.protocol)
    return [basic, *plan_gate(alone, [replace(basic, basis=basis) for basis in bases])]


def _self_inverting_clifford(gate: CliffordGate) -> str:
    """Return a local Clifford that makes the gate self-inverse, and changes the fewest letters."""
    n = gate.num_qubits
    singles = single_paulis(range(n))

    def merit(digits: str) -> tuple[bool, int]:
        once = [apply_local_cliffords(digits, gate.forward(p)) for p in singles]
        twice = [apply_local_cliffords(digits, gate.forward(p)) for p in once]
        kept = sum(
            paulis.masked(image, paulis.support(p)) == p
            for p, image in zip(singles, once, strict=True)
        )
        return twice == singles, kept

    return max(map("".join, product("012345", repeat=n)), key=merit)


def _unmeasured_setting(gate: CliffordGate) -> Setting:
    """Return a cycle without an MCM, for a subsystem that waits while others are measured."""
    n = gate.num_qubits
    return Setting.in_z(SettingKind.INTERLEAVED, n, (("0" * n, _self_inverting_clifford(gate)),))


def _joint_setting(
    kind: SettingKind, num_qubits: int, by_subsystem: dict[tuple[int, ...], Setting]
) -> Setting:
    """Merge a setting of each subsystem into one setting that runs them side by side."""
    period = math.lcm(*(len(setting.local_cliffords) for setting in by_subsystem.values()))
    digits = np.full((period, 2, num_qubits), "0")
    for subsystem, setting in by_subsystem.items():
        local_cliffords = [[list(layer) for layer in cycle] for cycle in setting.local_cliffords]
        digits[:, :, subsystem] = local_cliffords * (period // len(local_cliffords))
    return Setting(
        kind,
        num_qubits,
        sum(paulis.embed(setting.basis, subsystem) for subsystem, setting in by_subsystem.items()),
        tuple(("".join(before), "".join(after)) for before, after in digits),
        tuple(sorted(qubits[q] for qubits, part in by_subsystem.items() for q in part.measured)),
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
        sum(paulis.single(BASES[row[colour[q]]], q) for q in range(num_qubits)) for row in table
    ]

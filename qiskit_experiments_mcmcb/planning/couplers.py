"""Which couplers of a device can be surveyed, and the layers that cover them."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import rustworkx as rx
from qiskit.providers import BackendV2

from .. import checks
from ..circuits.device import Device
from ..clifford.gate import TWO_QUBIT_GATES
from .calibration import FAULTY

#: The name of one of Qiskit's two-qubit gates, and its physical qubits.
GateOnCoupler = tuple[str, tuple[int, int]]


class Couplers(NamedTuple):
    """The couplers of a survey."""

    #: The native gate of each.
    gates: list[GateOnCoupler]
    #: The qubits of each coupler that is left out, and why.
    skipped: list[tuple[int, int, str]]
    #: All the couplers of the device, along which distances are counted.
    edges: list[tuple[int, ...]]


def choose_couplers(backend: BackendV2, wanted: Iterable[Sequence[int]] | None) -> Couplers:
    """Keep the couplers that work, of all or of those ``wanted``."""
    target = backend.target
    coupling = target.build_coupling_map()
    if coupling is None and wanted is None:
        raise ValueError(f"{backend.name} has no coupling map; name the couplers.")
    device = Device(target, tuple(range(target.num_qubits)))
    edges, faulty_qubits = list(coupling or ()), set()
    if reports := backend.properties() if hasattr(backend, "properties") else None:
        faulty_qubits = set(reports.faulty_qubits())
        # A target omits what is faulty.
        edges += [gate.qubits for gate in reports.faulty_gates() if len(gate.qubits) == 2]
        if hasattr(backend, "configuration"):
            edges += getattr(backend.configuration(), "coupling_map", None) or []
    known = {frozenset(edge) for edge in edges}
    pairs = _pairs(sorted(map(sorted, known)) if wanted is None else wanted, known, device)

    _require_gates(device)
    usable, skipped = [], []
    for a, b in pairs:
        native = device.native_gate(a, b)
        if broken := [q for q in (a, b) if q in faulty_qubits or not _works(device, q)]:
            skipped.append((a, b, f"qubit {broken[0]} is faulty"))
        elif native is None or (device.reported("error", *native) or 0) >= FAULTY:
            skipped.append((a, b, "the coupler is faulty"))
        else:
            usable.append(native)
    if not usable:
        raise ValueError(f"No coupler is left to survey; skipped: {skipped}.")
    return Couplers(usable, skipped, [tuple(edge) for edge in known] or pairs)


def _pairs(couplers: Any, known: set[frozenset[int]], device: Device) -> list[tuple[int, ...]]:
    pairs: dict[frozenset[int], tuple[int, ...]] = {}
    for entry in checks.items(couplers, "couplers"):
        pair = checks.qubits(entry, "A coupler")
        exists = len(pair) == 2 and max(pair) < len(device.qubits)
        if not exists or (known and frozenset(pair) not in known):
            raise ValueError(f"{list(pair)} is not a coupler of the backend.")
        pairs.setdefault(frozenset(pair), pair)
    return list(pairs.values())


def _require_gates(device: Device) -> None:
    """Raise if the whole device lacks an instruction, which is no fault of any one qubit."""
    names = set(getattr(device.target, "operation_names", ()))
    if missing := [name for name in device.one_qubit_instructions if name not in names]:
        raise ValueError(f"The backend has no {missing[0]!r}.")
    if not names & set(TWO_QUBIT_GATES):
        raise ValueError(
            f"The backend has none of the two-qubit Cliffords {list(TWO_QUBIT_GATES)}; it has "
            f"{sorted(names)}."
        )


def _works(device: Device, qubit: int) -> bool:
    return all(
        device.has(name, [qubit]) and (device.reported("error", name, [qubit]) or 0) < FAULTY
        for name in device.one_qubit_instructions
    )


def covering_layers(couplers: Couplers) -> list[list[GateOnCoupler]]:
    """Put each gate in one of the fewest layers, in which no two gates share a qubit.

    The skipped couplers are given a layer too, unless that takes one more. A coupler that fails
    between two surveys then leaves the other gates in their layers.
    """
    gate_on = {(min(pair), max(pair)): (name, pair) for name, pair in couplers.gates}
    skipped = [(min(a, b), max(a, b)) for a, b, _ in couplers.skipped]
    choices = []
    for edges in ([*gate_on, *skipped], list(gate_on)):
        layers = ([gate_on[e] for e in colour if e in gate_on] for colour in _colours(edges))
        choices.append([layer for layer in layers if layer])
    return min(choices, key=len)


def _colours(edges: list[tuple[int, int]]) -> list[list[tuple[int, int]]]:
    """Return the edges of each colour, where those that meet differ in colour.

    If at most Δ edges meet, a bipartite graph such as a heavy-hex or a square lattice gets Δ
    colours, which is the fewest possible. Any other gets Δ or Δ + 1.
    """
    edges, graph = sorted(edges), rx.PyGraph()
    graph.extend_from_edge_list(edges)
    if rx.is_bipartite(graph):
        colourings = [rx.graph_bipartite_edge_color(graph)]
    else:
        greedy = rx.graph_greedy_edge_color(graph, strategy=rx.ColoringStrategy.Saturation)
        colourings = [greedy, rx.graph_misra_gries_edge_color(graph)]
    colour_of = min(colourings, key=lambda colouring: len(set(colouring.values())))
    return sorted(
        [edge for k, edge in enumerate(edges) if colour_of[k] == colour]
        for colour in set(colour_of.values())
    )

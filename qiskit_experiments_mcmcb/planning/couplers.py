"""Which couplers of a device can be surveyed, and which of them can run at the same time."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import rustworkx as rx
from qiskit.providers import BackendV2

from .. import checks
from ..circuits.device import Device
from ..clifford.gate import TWO_QUBIT_GATES
from .calibration import FAULTY


class Couplers(NamedTuple):
    """The couplers of a survey."""

    #: The name and the qubits of each one's native gate.
    gates: list[tuple[str, tuple[int, int]]]
    #: The indices of the gates that run at the same time.
    groups: list[list[int]]
    #: The qubits of each coupler that is left out, and why.
    skipped: list[tuple[int, int, str]]


def choose_couplers(
    backend: BackendV2, wanted: Iterable[Sequence[int]] | None, distance: int
) -> Couplers:
    """Keep the couplers that work, of all or of those ``wanted``, and put them in groups."""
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
    graph = [tuple(edge) for edge in known] or pairs
    return Couplers(usable, _parallel_groups(usable, graph, target.num_qubits, distance), skipped)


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


def _parallel_groups(
    gates: list[tuple[str, tuple[int, int]]],
    edges: list[tuple[int, ...]],
    num_qubits: int,
    distance: int,
) -> list[list[int]]:
    """Group the gates by graph colouring, so that a group has one gate name and no near pairs."""
    device, conflicts = rx.PyGraph(), rx.PyGraph()
    device.add_nodes_from(range(num_qubits))
    device.add_edges_from_no_data([(a, b) for a, b in edges])
    apart = rx.distance_matrix(device, null_value=float("inf"))
    apart[range(num_qubits), range(num_qubits)] = 0
    conflicts.add_nodes_from(gates)
    for (i, (name, pair)), (j, (other_name, other)) in combinations(enumerate(gates), 2):
        if name != other_name or min(apart[a, b] for a in pair for b in other) < distance:
            conflicts.add_edge(i, j, None)
    colours = rx.graph_greedy_color(conflicts, strategy=rx.ColoringStrategy.Saturation)
    groups = [[i for i in range(len(gates)) if colours[i] == c] for c in set(colours.values())]
    return sorted(groups)

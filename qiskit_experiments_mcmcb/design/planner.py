"""Choosing the settings that determine the wanted fidelities.

Standard settings come first and learn all that they can: the cycles of the pattern transfer
graph. MCM settings then close each remaining gauge once, measuring as few qubits as possible, or
all of them under ``protocol="monitored"``.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, permutations, product, zip_longest

import numpy as np
import rustworkx as rx

from . import paulis
from .design import Design
from .gate import CliffordGate
from .local import apply_turn
from .models import MAX_ORBIT
from .packing import absorb, demand, turns_of
from .parameters import combine
from .protocols import Scheme
from .settings import Setting, single_passage
from .span import Span

Cycle = tuple[int, ...]


def plan_gate(design: Design, given: Sequence[Setting] = ()) -> list[Setting]:
    """Return the settings with a gate that the design needs beyond those ``given``."""
    protocol, span = design.protocol, Span()
    for setting in given:
        add_to_span(design, span, setting)
    standard = []
    if protocol.standard_cycles:
        standard = _standard_settings(design, span, _cycles(design))
        if design.num_qubits == 2 and protocol.monitors:
            # Measuring each unlearnable fidelity costs less than linking them does.
            span = _learnable_span(design)
        elif design.num_qubits == 2 and design.chosen is None:
            links = _unmet_links(design, [*given, *standard])
            standard += _standard_settings(design, Span(), links)[:1]
    if protocol.closing_kind is None:
        return standard
    of_standard = span.copy()
    closing = _open_settings(design, span, protocol.closing_kind)
    if protocol.scheme is Scheme.POSTSELECTION:  # which needs the product of each pair
        pairs = [postselected_pair(design, setting) for setting in closing]
        standard += _standard_settings(design, of_standard, pairs)
    return standard + closing


def _learnable_span(design: Design) -> Span:
    """Return the span of the fidelities that standard CB learns one by one."""
    span = Span()
    for beta in design.model.probes:
        if not design.model.gate.mismatch(beta):
            span.add(design.model.terms(beta))
    return span


def with_pairs(settings: Iterable[Setting]) -> list[Setting]:
    """Read standard settings every second cycle, when Paulis that alternate are back as well."""
    doubled = (
        replace(s, turns=2 * s.turns) if s.kind == "standard" and len(s.turns) == 1 else s
        for s in settings
    )
    return list(dict.fromkeys(doubled))


def calibrations(design: Design, settings: Iterable[Setting], all_bases: bool) -> list[Setting]:
    """Return the settings without a gate that ``settings`` are compared with."""
    n = design.num_qubits
    if design.protocol.scheme is Scheme.POINTS:
        return [Setting.in_z("readout", n)]
    found = []
    for measured in dict.fromkeys(s.measured for s in settings if s.measured):
        idle = [[q for q in block if q not in measured] for block in design.model.blocks]
        width = max(map(len, idle)) if all_bases and not design.protocol.monitors else 0
        if width > 3:
            raise ValueError(
                f"calibrate_all_bases needs 3^{width} settings for an MCM with {width} "
                "unmeasured qubits; it is limited to 3 of them."
            )
        for letters in product((paulis.Z, paulis.X, paulis.Y), repeat=width):
            basis = paulis.everywhere(n, paulis.Z)
            for qubits in idle:
                for q, letter in zip(qubits, letters, strict=False):
                    basis ^= paulis.single(letter ^ paulis.Z, q)
            found.append(Setting("mcm", n, basis, (), measured))
    if found and design.protocol.monitors:
        found.append(Setting.in_z("layer", n))
    return found


def waiting_settings(design: Design) -> list[Setting]:
    """Return an MCM of one qubit of each block in turn, with all other qubits in Z, X and Y."""
    n, blocks = design.num_qubits, [block for block in design.model.blocks if len(block) > 1]
    settings = []
    for qubits in zip_longest(*blocks):
        measured = tuple(sorted(q for q in qubits if q is not None))
        for letter in (paulis.Z, paulis.X, paulis.Y):
            basis = paulis.everywhere(n, letter) ^ (letter ^ paulis.Z) * paulis.pattern(measured)
            settings.append(Setting("waiting", n, basis, (), measured))
    return settings


def plan_mcm(design: Design) -> list[Setting]:
    """Return the settings of an MCM on its own: enough bases to hold every wanted Pauli."""
    n, z = design.num_qubits, paulis.everywhere(design.num_qubits, paulis.Z)
    pending = sorted(design.model.wanted, key=lambda p: -paulis.support(p).bit_count())
    settings = []
    while pending:
        demands = np.array([demand(n, [(z, p)]) for p in pending])
        basis = apply_turn(turns_of(absorb(demands[0], demands))[0], z)
        settings.append(Setting("mcm", n, basis, (), design.measured))
        pending = [p for p in pending if p != paulis.masked(basis, paulis.support(p))]
    return settings


def plan_markov(design: Design) -> list[Setting]:
    """Return the one setting of a Markovianity test, in a basis that the gate leaves alone."""
    n, gate = design.num_qubits, design.gate
    if gate is None:
        return [Setting.in_z("mcm", n, (), design.measured)]
    mask = paulis.pattern(design.measured)
    kept = []
    for q in design.measured:
        fixed = [p for p in _singles([q]) if gate.forward(p) == p]
        if not fixed:
            raise ValueError(
                f"Gate {gate.name!r} changes every Pauli of the measured qubit "
                f"{design.qubits[q]}, so its readouts would flip without any noise."
            )
        kept.append(fixed[0])
    # A neighbour's Pauli that spreads onto the measured qubits shows the signed binomial.
    images = map(gate.forward, _singles(q for q in range(n) if q not in design.measured))
    neighbours = [beta for beta in images if not gate.mismatch(beta) & ~mask]
    neighbours.sort(key=lambda beta: not gate.mismatch(beta))
    demands = np.array([_open_demand(gate, beta) for beta in kept + neighbours])
    enter, leave = turns_of(absorb(demands[0], demands))
    return [Setting.in_z("interleaved", n, ((enter, leave),), design.measured)]


def postselected_pair(design: Design, setting: Setting) -> Cycle:
    """Return the two Paulis that post-selection splits, first the one that no MCM sees."""
    mask = paulis.pattern(setting.measured)
    steady = {path.start: path.passages[0] for path in design.paths(setting) if path.is_steady}
    if design.num_qubits != 2 or len(setting.measured) != 1 or len(steady) != 3:
        raise ValueError(
            "protocol='postselected' needs a two-qubit gate that leaves a Pauli of each qubit "
            f"alone, such as CX, CZ or ECR; {design.model.gate.name!r} is not one."
        )
    first, second = (passage for start, passage in steady.items() if start != mask)
    if paulis.support(first.at_mcm) & mask:
        return second.beta, first.beta
    return first.beta, second.beta


def add_to_span(design: Design, span: Span, setting: Setting) -> int:
    """Add the products of gate fidelities that a setting measures; return how many were new."""
    return sum(
        span.add(combine(design.model.terms(passage.beta) for passage in path.passages))
        for path in design.paths(setting)
    )


def _cycles(design: Design) -> list[Cycle]:
    """List closed walks of the pattern transfer graph that span its cycles, shortest first."""
    gate, wanted = design.model.gate, design.model.probes
    ends = {b: (paulis.support(gate.backward(b)), paulis.support(b)) for b in wanted}
    cycles: list[Cycle] = [(b,) for b in wanted if not gate.mismatch(b)]
    crossing = [b for b in wanted if gate.mismatch(b)]
    cycles += [orbit for b in crossing if (orbit := gate.orbit(b, MAX_ORBIT))]

    graph = rx.PyDiGraph()
    node = {x: graph.add_node(x) for x in sorted({x for b in crossing for x in ends[b]})}
    edge = {(node[ends[b][0]], node[ends[b][1]]): b for b in reversed(crossing)}
    graph.add_edges_from_no_data(list(edge))
    routes: dict[tuple[int, int], Cycle] = {(v, v): () for v in node.values()}
    for u, reached in rx.all_pairs_dijkstra_shortest_paths(graph, lambda _: 1.0).items():
        for v, route in reached.items():
            routes[u, v] = tuple(edge[pair] for pair in pairwise(route))
    for b, root in product(crossing, node.values()):
        there, back = routes.get((root, node[ends[b][0]])), routes.get((node[ends[b][1]], root))
        if there is not None and back is not None:
            cycles.append((b, *back, *there))

    rotations = (c[i:] + c[:i] for c in cycles for i in range(len(c)))
    return sorted(
        dict.fromkeys(rotations), key=lambda c: (len(c), -paulis.support(c[0]).bit_count())
    )


def _unmet_links(design: Design, settings: list[Setting]) -> list[Cycle]:
    """List the cycles of two Paulis that no setting measures directly.

    They add no rank, but without them some fidelities are long chains of differences.
    """
    gate, support = design.model.gate, paulis.support
    met = {frozenset(h.beta for h in path.passages) for s in settings for path in design.paths(s)}
    return [
        (a, b)
        for a, b in permutations(filter(gate.mismatch, design.model.probes), 2)
        if (support(a), support(b)) == (support(gate.backward(b)), support(gate.backward(a)))
        and frozenset((a, b)) not in met
    ]


def _standard_settings(design: Design, span: Span, cycles: list[Cycle]) -> list[Setting]:
    n, model = design.num_qubits, design.model
    z = paulis.everywhere(n, paulis.Z)
    terms = {cycle: combine(map(model.terms, cycle)) for cycle in cycles}

    def cycle_demand(cycle: Cycle) -> np.ndarray:
        alphas = [model.gate.backward(beta) for beta in cycle]
        return demand(n, [(z, alphas[0]), *zip(cycle, alphas[1:] + alphas[:1], strict=True)])

    settings = []
    for length in sorted(set(map(len, cycles))):
        group = [c for c in cycles if len(c) == length and terms[c] not in span]
        demands = np.array([cycle_demand(c) for c in group])

        def useful(i: int, group: list[Cycle] = group) -> bool:
            return span.add(terms[group[i]])

        for seed in range(len(group)):
            if useful(seed):
                prepare, *leaves = turns_of(absorb(absorb(demands[seed], demands, useful), demands))
                turns = tuple(("0" * n, leave) for leave in leaves)
                settings.append(Setting("standard", n, apply_turn(prepare, z), turns))
                add_to_span(design, span, settings[-1])
    return settings


def _open_demand(gate: CliffordGate, beta: int) -> np.ndarray:
    """Demand that the gate is entered from the Z basis and left for it."""
    z = paulis.everywhere(gate.num_qubits, paulis.Z)
    return demand(gate.num_qubits, [(z, gate.backward(beta)), (beta, z)])


def _singles(qubits: Iterable[int]) -> list[int]:
    return [paulis.single(letter, q) for q in qubits for letter in (paulis.Z, paulis.X, paulis.Y)]


def _open_settings(design: Design, span: Span, kind: str) -> list[Setting]:
    """Return settings that each learn fidelities one by one, until none is left undetermined."""
    n, model, gate = design.num_qubits, design.model, design.model.gate

    def measured(beta: int) -> int:
        if design.protocol.monitors:
            return paulis.everywhere(n)
        return gate.mismatch(beta) if kind == "interleaved" else 0

    def cost(beta: int) -> tuple[int, int, int]:
        label = paulis.to_label(beta, n)
        breadth = -paulis.support(beta).bit_count() if kind == "direct" else 0
        mismatch = gate.mismatch(beta).bit_count() if kind == "interleaved" else 0
        return mismatch, breadth, 2 * label.count("Y") + label.count("X")

    pending = sorted((b for b in model.probes if model.terms(b) not in span), key=cost)
    fillers = np.array([_open_demand(gate, gate.forward(p)) for p in _singles(range(n))])
    demands = np.array([_open_demand(gate, beta) for beta in pending])
    settings = []
    for seed, beta in enumerate(pending):
        if not span.add(model.terms(beta)):
            continue

        def useful(i: int, mask: int = measured(beta)) -> bool:
            return measured(pending[i]) == mask and span.add(model.terms(pending[i]))

        enter, leave = turns_of(absorb(absorb(demands[seed], demands, useful), fillers))
        settings.append(Setting.in_z(kind, n, ((enter, leave),), paulis.qubits_of(measured(beta))))
        for path in design.paths(settings[-1]):
            if path.is_steady:
                span.add(model.terms(path.passages[0].beta))
    return settings


def keeps_value(setting: Setting, gate: CliffordGate | None, qubit: int) -> bool:
    """Tell whether a measured qubit reads the same in every round, but for noise."""
    passage = single_passage(setting, gate, paulis.pattern([qubit]))
    return passage is not None and passage.end == paulis.pattern([qubit])

"""Choosing the settings that determine the wanted fidelities, and packing Paulis into them.

Standard settings come first and learn all that they can: the cycles of the pattern transfer graph.
MCM settings then fix each remaining gauge parameter once. They measure only the qubits of the
weight mismatch (Theorem 6 of the paper), or all qubits under ``protocol="monitored"``.

A setting measures several Paulis at once if the same local Cliffords suit them all. A Pauli's
*demand* says, for each layer and qubit, which of the six permutations of X, Y and Z suit it, as a
mask of six bits. Taking Z to X, for example, allows two of them. Paulis can share a setting as long
as the AND of their demands leaves a permutation everywhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, permutations, product, zip_longest

import numpy as np
import rustworkx as rx

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..clifford.local import IMAGES, apply_local_cliffords
from .design import Design
from .kinds import SettingKind
from .models import MAX_ORBIT
from .parameters import Span, combine
from .protocols import Scheme
from .settings import Setting, single_transfer

_ANY = 0b111111
#: The letters in which a qubit can be prepared and read, the preferred one first.
BASES = (paulis.Z, paulis.X, paulis.Y)


def demand(num_qubits: int, moves: Iterable[tuple[int, int]]) -> np.ndarray:
    """Return the demand that layer ``j`` takes ``moves[j][0]`` to ``moves[j][1]``.

    A qubit on which either Pauli is I is left free. Axes: layer, qubit.
    """
    layers = []
    for source, goal in moves:
        layer = np.full(num_qubits, _ANY, dtype=np.uint8)
        for q in paulis.qubits_of(paulis.support(source) & paulis.support(goal)):
            fits = IMAGES[:, paulis.letter(source, q)] == paulis.letter(goal, q)
            layer[q] = np.packbits(fits, bitorder="little")[0]
        layers.append(layer)
    return np.array(layers)


def absorb(
    current: np.ndarray, others: np.ndarray, useful: Callable[[int], bool] = lambda _: True
) -> np.ndarray:
    """Merge into a demand, in order, each of ``others`` that is compatible and ``useful``.

    ``others`` has the axes: demand, layer, qubit.
    """
    fits_at_first = (others & current).all(axis=(1, 2))
    for index in np.flatnonzero(fits_at_first):
        merged = current & others[index]
        if merged.all() and useful(int(index)):
            current = merged
    return current


def local_cliffords_of(current: np.ndarray) -> list[str]:
    """Return a local Clifford for each layer of a demand, with the identity where it may be."""
    local_cliffords = []
    for layer in current.tolist():
        # mask & -mask keeps the lowest bit that is set, and permutation 0 is the identity.
        permutations = [(mask & -mask).bit_length() - 1 for mask in layer]
        local_cliffords.append("".join(map(str, permutations)))
    return local_cliffords


#: A closed walk in the pattern transfer graph, as the Pauli β after each gate.
Cycle = tuple[int, ...]


def plan_gate(design: Design, given: Sequence[Setting] = ()) -> list[Setting]:
    """Return the settings with a gate that the design needs beyond those ``given``."""
    protocol, span = design.protocol, Span()
    for setting in given:
        add_to_span(design, span, setting)
    standard = []
    if protocol.standard_cycles:
        standard = _standard_settings(design, span, _cycles(design))
        if design.num_qubits == 2 and protocol.measures_all_qubits:
            # It is cheaper to measure every unlearnable fidelity with MCMs than to derive some from
            # their products with others.
            span = _learnable_span(design)
        elif design.num_qubits == 2 and design.chosen is None:
            unmeasured = _unmeasured_pairs(design, [*given, *standard])
            standard += _standard_settings(design, Span(), unmeasured)[:1]
    if protocol.closing_kind is None:
        return standard
    standard_span = span.copy()
    closing = _closing_settings(design, span, protocol.closing_kind)
    if protocol.scheme is Scheme.POSTSELECTION:  # which needs the product of each pair
        pairs = [postselected_pair(design, setting) for setting in closing]
        standard += _standard_settings(design, standard_span, pairs)
    return standard + closing


def _learnable_span(design: Design) -> Span:
    """Return the span of the fidelities that standard CB learns one by one."""
    span = Span()
    for beta in design.model.probes:
        if not design.model.gate.mismatch(beta):
            span.add(design.model.terms(beta))
    return span


def with_pairs(settings: Iterable[Setting]) -> list[Setting]:
    """Double each standard setting of period 1, so that Paulis of period 2 are measured too."""
    doubled = (
        replace(s, local_cliffords=2 * s.local_cliffords)
        if s.kind is SettingKind.STANDARD and len(s.local_cliffords) == 1
        else s
        for s in settings
    )
    return list(dict.fromkeys(doubled))


def calibrations(design: Design, settings: Iterable[Setting], all_bases: bool) -> list[Setting]:
    """Return the reference settings without a gate, which calibrate the MCMs or the readout."""
    n = design.num_qubits
    if design.protocol.scheme is Scheme.POINTS:
        return [Setting.in_z(SettingKind.READOUT, n)]
    found = []
    for measured in dict.fromkeys(s.measured for s in settings if s.measured):
        idle = [[q for q in qubits if q not in measured] for qubits in design.model.subsystems]
        width = max(map(len, idle)) if all_bases and not design.protocol.measures_all_qubits else 0
        if width > 3:
            raise ValueError(
                f"calibrate_all_bases needs 3^{width} settings for an MCM with {width} "
                "unmeasured qubits; it is limited to 3 of them."
            )
        for letters in product(BASES, repeat=width):
            basis = paulis.everywhere(n, paulis.Z)
            for qubits in idle:
                for q, letter in zip(qubits, letters, strict=False):
                    basis ^= paulis.single(letter ^ paulis.Z, q)
            found.append(Setting(SettingKind.MCM, n, basis, (), measured))
    if found and design.protocol.measures_layer:
        found.append(Setting.in_z(SettingKind.LAYER, n))
    return found


def waiting_settings(design: Design) -> list[Setting]:
    """Return settings that measure one qubit per subsystem, while the rest idle in Z, X or Y."""
    n = design.num_qubits
    subsystems = [qubits for qubits in design.model.subsystems if len(qubits) > 1]
    settings = []
    for qubits in zip_longest(*subsystems):
        measured = tuple(sorted(q for q in qubits if q is not None))
        for letter in BASES:
            basis = paulis.everywhere(n, letter) ^ (letter ^ paulis.Z) * paulis.pattern(measured)
            settings.append(Setting(SettingKind.WAITING, n, basis, (), measured))
    return settings


def idle_settings(design: Design, wait: float) -> list[Setting]:
    """Return a layer in each basis, with a ``wait`` and without, less what the protocol has."""
    n = design.num_qubits
    layers = (
        Setting(SettingKind.LAYER, n, paulis.everywhere(n, letter), wait=seconds)
        for seconds in (0.0, wait)
        for letter in BASES
    )
    return list(filter(design.is_for_idling, layers))


def reset_settings(design: Design, of_mcm: Iterable[Setting]) -> list[Setting]:
    """Return the settings of a reset, given those that an MCM of the same qubits would have.

    Resets alone, in those bases, give the noise of the waiting qubits. Resets that alternate with
    MCMs give the state that they leave, and MCMs alone calibrate those.
    """
    reads = design.reset_instruction.startswith("measure")
    kind, qubits = SettingKind.MEASURE_RESET if reads else SettingKind.RESET, design.measured
    mcms = Setting.in_z(SettingKind.MCM, design.num_qubits, (), qubits)
    alone = (replace(setting, kind=kind, measured=(), resets=qubits) for setting in of_mcm)
    return [*filter(design.paths, alone), replace(mcms, kind=kind, resets=qubits), mcms]


def plan_mcm(design: Design) -> list[Setting]:
    """Return the settings of an MCM on its own: enough bases to hold every wanted Pauli."""
    n, z = design.num_qubits, paulis.everywhere(design.num_qubits, paulis.Z)
    pending = sorted(design.model.wanted, key=lambda p: -paulis.support(p).bit_count())
    settings = []
    while pending:
        demands = np.array([demand(n, [(z, p)]) for p in pending])
        basis = apply_local_cliffords(local_cliffords_of(absorb(demands[0], demands))[0], z)
        settings.append(Setting(SettingKind.MCM, n, basis, (), design.measured))
        pending = [p for p in pending if p != paulis.masked(basis, paulis.support(p))]
    return settings


def plan_markov(design: Design) -> list[Setting]:
    """Return the one setting of a Markovianity test, in a basis that the gate leaves alone."""
    n, gate = design.num_qubits, design.gate
    if gate is None:
        return [Setting.in_z(SettingKind.MCM, n, (), design.measured)]
    mask = paulis.pattern(design.measured)
    kept = []
    for q in design.measured:
        fixed = [p for p in single_paulis([q]) if gate.forward(p) == p]
        if not fixed:
            raise ValueError(
                f"Gate {gate.name!r} changes every Pauli of the measured qubit "
                f"{design.qubits[q]}, so its readouts would flip without any noise."
            )
        kept.append(fixed[0])
    # Add the neighbours' Paulis that the gate spreads onto the measured qubits, where they fit: the
    # signed binomial is measured on them.
    images = map(gate.forward, single_paulis(q for q in range(n) if q not in design.measured))
    neighbours = [beta for beta in images if not gate.mismatch(beta) & ~mask]
    neighbours.sort(key=lambda beta: not gate.mismatch(beta))
    demands = np.array([z_basis_demand(gate, beta) for beta in kept + neighbours])
    before, after = local_cliffords_of(absorb(demands[0], demands))
    return [Setting.in_z(SettingKind.INTERLEAVED, n, ((before, after),), design.measured)]


def postselected_pair(design: Design, setting: Setting) -> Cycle:
    """Return the two Paulis that post-selection separates; the first is I on the measured qubit."""
    mask = paulis.pattern(setting.measured)
    steady = {path.start: path.transfers[0] for path in design.paths(setting) if path.is_steady}
    if design.num_qubits != 2 or len(setting.measured) != 1 or len(steady) != 3:
        raise ValueError(
            "protocol='postselected' needs a two-qubit gate that leaves a Pauli of each qubit "
            f"alone, such as CX, CZ or ECR; {design.model.gate.name!r} is not one."
        )
    first, second = (transfer for start, transfer in steady.items() if start != mask)
    if paulis.support(first.at_mcm) & mask:
        return second.beta, first.beta
    return first.beta, second.beta


def add_to_span(design: Design, span: Span, setting: Setting) -> int:
    """Add the products of gate fidelities that a setting measures; return how many were new."""
    return sum(
        span.add(combine(design.model.terms(transfer.beta) for transfer in path.transfers))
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


def _unmeasured_pairs(design: Design, settings: list[Setting]) -> list[Cycle]:
    """List the cycles of two Paulis that no setting measures directly.

    They add no rank. But without them, some fidelities follow only from a long chain of
    differences, whose errors add up.
    """
    gate, support = design.model.gate, paulis.support
    measured = {
        frozenset(t.beta for t in path.transfers) for s in settings for path in design.paths(s)
    }
    return [
        (a, b)
        for a, b in permutations(filter(gate.mismatch, design.model.probes), 2)
        if (support(a), support(b)) == (support(gate.backward(b)), support(gate.backward(a)))
        and frozenset((a, b)) not in measured
    ]


def _standard_settings(design: Design, span: Span, cycles: list[Cycle]) -> list[Setting]:
    """Pack the ``cycles`` that are not yet in the ``span`` into settings, and add them to it."""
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
                prepare, *after_gates = local_cliffords_of(
                    absorb(absorb(demands[seed], demands, useful), demands)
                )
                local_cliffords = tuple(("0" * n, after) for after in after_gates)
                settings.append(
                    Setting(
                        SettingKind.STANDARD, n, apply_local_cliffords(prepare, z), local_cliffords
                    )
                )
                add_to_span(design, span, settings[-1])
    return settings


def z_basis_demand(gate: CliffordGate, beta: int) -> np.ndarray:
    """Return the demand that β's preimage starts in the Z basis, and that β ends in it."""
    z = paulis.everywhere(gate.num_qubits, paulis.Z)
    return demand(gate.num_qubits, [(z, gate.backward(beta)), (beta, z)])


def single_paulis(qubits: Iterable[int]) -> list[int]:
    """List the Paulis of weight 1 on some qubits."""
    return [paulis.single(letter, q) for q in qubits for letter in BASES]


def _closing_settings(design: Design, span: Span, kind: SettingKind) -> list[Setting]:
    """Return settings that each learn fidelities one by one, until none is left undetermined."""
    n, model, gate = design.num_qubits, design.model, design.model.gate

    def measured(beta: int) -> int:
        if design.protocol.measures_all_qubits:
            return paulis.everywhere(n)
        return gate.mismatch(beta) if kind is SettingKind.INTERLEAVED else 0

    def cost(beta: int) -> tuple[int, int, int]:
        label = paulis.to_label(beta, n)
        breadth = -paulis.support(beta).bit_count() if kind is SettingKind.DIRECT else 0
        mismatch = gate.mismatch(beta).bit_count() if kind is SettingKind.INTERLEAVED else 0
        return mismatch, breadth, 2 * label.count("Y") + label.count("X")

    pending = sorted((b for b in model.probes if model.terms(b) not in span), key=cost)
    fillers = np.array([z_basis_demand(gate, gate.forward(p)) for p in single_paulis(range(n))])
    demands = np.array([z_basis_demand(gate, beta) for beta in pending])
    settings = []
    for seed, beta in enumerate(pending):
        if not span.add(model.terms(beta)):
            continue

        def useful(i: int, mask: int = measured(beta)) -> bool:
            return measured(pending[i]) == mask and span.add(model.terms(pending[i]))

        before, after = local_cliffords_of(absorb(absorb(demands[seed], demands, useful), fillers))
        settings.append(Setting.in_z(kind, n, ((before, after),), paulis.qubits_of(measured(beta))))
        for path in design.paths(settings[-1]):
            if path.is_steady:
                span.add(model.terms(path.transfers[0].beta))
    return settings


def keeps_value(setting: Setting, gate: CliffordGate | None, qubit: int) -> bool:
    """Tell whether a measured qubit reads the same in every round, but for noise."""
    transfer = single_transfer(setting, gate, paulis.pattern([qubit]))
    return transfer is not None and transfer.end == paulis.pattern([qubit])

"""Noise models: how the logarithm of each Pauli fidelity follows from a model's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from . import paulis
from .gate import CliffordGate
from .parameters import Kind, Parameter, Terms, combine, each_alone

#: The widest gate for which all 4^n fidelities can be learned.
MAX_FULL_QUBITS = 4
#: The longest orbit of a Pauli whose product is measured and reported.
MAX_ORBIT = 8
#: A longer orbit's product may follow from shorter cycles; the search for it ends here.
_MAX_SPLIT_ORBIT = 1000


def symmetric_split(gate: CliffordGate, beta: int, terms: Callable[[int], Terms]) -> Terms:
    """Return the convention that stands for an unlearnable log λ_β without a gauge.

    It is the mean of the ``terms`` of the unlearnable Paulis in β's orbit, whose product standard
    CB learns. For a CZ, λ_XI and λ_XZ both become √(λ_XI λ_XZ).
    """
    orbit = [pauli for pauli in gate.orbit(beta, _MAX_SPLIT_ORBIT) or () if gate.mismatch(pauli)]
    return combine(map(terms, orbit), 1 / len(orbit)) if orbit else {Parameter(Kind.UNKNOWN): 1}


@dataclass(frozen=True)
class Channel:
    """A Pauli channel on a few qubits that follows ``gate``; ``terms[P]`` is its log λ_P."""

    qubits: tuple[int, ...]
    gate: CliffordGate
    terms: tuple[Terms, ...]


class FullModel:
    """Every Pauli has a fidelity of its own.

    ``wanted`` lists the Paulis of the whole gate whose fidelities are asked for.
    """

    def __init__(self, gate: CliffordGate, chosen: tuple[int, ...] | None = None):
        self.gate = gate
        self.num_qubits = gate.num_qubits
        self._expanded: dict[int, Terms] = {0: {}}
        self.wanted = list(chosen or self._all())

    def _all(self) -> list[int]:
        if self.num_qubits > MAX_FULL_QUBITS:
            raise ValueError(
                f"The full model of {self.num_qubits} qubits has 4^{self.num_qubits} - 1 "
                f"fidelities; it is limited to {MAX_FULL_QUBITS} qubits. Choose some with "
                "paulis=[...], or use model='local' or model='sparse'."
            )
        return paulis.all_on(self.num_qubits)

    def _expand(self, beta: int) -> Terms:
        return {Parameter(Kind.GATE, pauli=beta): 1}

    def terms(self, beta: int) -> Terms:
        """Return log λ_β of the whole gate."""
        if beta not in self._expanded:
            self._expanded[beta] = self._expand(beta)
        return self._expanded[beta]

    @cached_property
    def probes(self) -> list[int]:
        """The Paulis that settings are planned for."""
        return self.wanted

    @cached_property
    def blocks(self) -> list[tuple[int, ...]]:
        """Sets of qubits that the gate never couples to each other."""
        return [tuple(range(self.num_qubits))]

    @cached_property
    def channels(self) -> list[Channel]:
        """The channels that are small enough to test for complete positivity."""
        return [
            Channel(
                block,
                self.gate.on(block),
                tuple(self.terms(paulis.embed(p, block)) for p in range(4 ** len(block))),
            )
            for block in self.blocks
            if len(block) <= MAX_FULL_QUBITS
        ]


class LocalModel(FullModel):
    """Each two-qubit gate of a circuit is followed by a channel on its own qubits."""

    def __init__(self, gate: CliffordGate, chosen: tuple[int, ...] | None = None):
        _require_pairs(gate, "local")
        touched = {q for step in gate.entangling_steps for q in step.qubits}
        if idle := sorted(set(range(gate.num_qubits)) - touched):
            raise ValueError(
                f"model='local' has no noise for the gate's qubit(s) {idle}, which no two-qubit "
                "gate acts on. Leave them out, or use model='sparse'."
            )
        super().__init__(gate, chosen)

    def _all(self) -> list[int]:
        if self.num_qubits <= MAX_FULL_QUBITS:
            return super()._all()
        found = []
        for position, step in enumerate(self.gate.steps):
            if len(step.qubits) == 2:
                rest = CliffordGate("", self.num_qubits, self.gate.steps[position + 1 :])
                found += [rest.forward(paulis.embed(p, step.qubits)) for p in paulis.all_on(2)]
        return list(dict.fromkeys(found))

    def _expand(self, beta: int) -> Terms:
        terms: Terms = {}
        pauli, index = self.gate.backward(beta), 0
        for step in self.gate.steps:
            before = paulis.restrict(pauli, step.qubits)
            after = step.alone.forward(before) if before else 0
            pauli ^= paulis.embed(before ^ after, step.qubits)
            if len(step.qubits) == 2:
                if after:
                    terms[Parameter(Kind.LOCAL, pauli=after, step=index)] = 1
                index += 1
        return terms

    @cached_property
    def gate_channels(self) -> list[Channel]:
        """The channel of each two-qubit gate, in order."""
        channels = []
        for index, step in enumerate(self.gate.entangling_steps):
            fidelities = (Parameter(Kind.LOCAL, pauli=pauli, step=index) for pauli in range(1, 16))
            channels.append(Channel(step.qubits, step.alone, ({}, *each_alone(fidelities))))
        return channels


class SparseModel(FullModel):
    r"""A Pauli-Lindblad map with generators on each qubit and each of ``edges``.

    :math:`\log λ_P = -2 \sum_g r_g`, over the generators :math:`g` that anticommute with P.
    """

    def __init__(
        self,
        gate: CliffordGate,
        chosen: tuple[int, ...] | None,
        edges: tuple[tuple[int, int], ...],
    ):
        _require_pairs(gate, "sparse")
        self.pairs = [step.qubits for step in gate.entangling_steps]
        used = [q for pair in self.pairs for q in pair]
        if shared := sorted({q for q in used if used.count(q) > 1}):
            raise ValueError(
                "model='sparse' needs a layer of disjoint two-qubit gates, but the gate's "
                f"qubit(s) {shared} are in more than one. Use model='local' for a ladder."
            )
        self.edges = sorted({(min(e), max(e)) for e in (*edges, *self.pairs)})
        self.generators = _filling([*((q,) for q in range(gate.num_qubits)), *self.edges])
        # The generators that anticommute with each letter on each qubit.
        self._clashes: dict[tuple[int, int], set[Parameter]] = {}
        for generator in self.generators:
            rate = Parameter(Kind.RATE, pauli=generator)
            for q in paulis.qubits_of(generator):
                for other in {paulis.X, paulis.Y, paulis.Z} - {paulis.letter(generator, q)}:
                    self._clashes.setdefault((other, q), set()).add(rate)
        super().__init__(gate, chosen)

    def _all(self) -> list[int]:
        return self.generators

    def _expand(self, beta: int) -> Terms:
        clashing: set[Parameter] = set()
        for q in paulis.qubits_of(beta):
            clashing ^= self._clashes[paulis.letter(beta, q), q]
        return dict.fromkeys(sorted(clashing), -2)

    @cached_property
    def probes(self) -> list[int]:
        """The generators: their fidelities fix every rate."""
        return self.generators

    @cached_property
    def blocks(self) -> list[tuple[int, ...]]:
        """The layer's pairs, and each idle qubit."""
        used = {q for pair in self.pairs for q in pair}
        return self.pairs + [(q,) for q in range(self.num_qubits) if q not in used]


class SparseMcmModel(FullModel):
    """The Paulis that survive an MCM of ``measured``, on each qubit and on each of ``edges``."""

    def __init__(
        self,
        num_qubits: int,
        measured: tuple[int, ...],
        chosen: tuple[int, ...] | None,
        edges: tuple[tuple[int, int], ...],
    ):
        mask = paulis.pattern(measured)
        regions = [*((q,) for q in range(num_qubits)), *edges]
        self._observable = [pauli for pauli in _filling(regions) if not pauli & mask]
        super().__init__(CliffordGate("mcm", num_qubits, ()), chosen or tuple(self._observable))

    @cached_property
    def probes(self) -> list[int]:
        """All of them, whose fidelities give those of wider Paulis."""
        return self._observable

    @cached_property
    def blocks(self) -> list[tuple[int, ...]]:
        """Each qubit."""
        return [(q,) for q in range(self.num_qubits)]


def _filling(regions: Sequence[tuple[int, ...]]) -> list[int]:
    """List the Paulis that have a letter on every qubit of one of some regions."""
    return [
        paulis.embed(p, region)
        for region in regions
        for p in paulis.all_on(len(region))
        if len(paulis.qubits_of(p)) == len(region)
    ]


def _require_pairs(gate: CliffordGate, model: str) -> None:
    widths = [len(step.qubits) for step in gate.entangling_steps]
    if not widths or max(widths) > 2:
        raise ValueError(
            f"model={model!r} needs a circuit of two-qubit gates, but {gate.name!r} has "
            + (f"an operation on {max(widths)} qubits." if widths else "none.")
        )

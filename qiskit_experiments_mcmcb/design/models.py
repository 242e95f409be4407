"""Noise models: how the logarithm of each Pauli fidelity follows from a model's parameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..program.operations import through_steps
from .parameters import Kind, Parameter, Terms, combine, each_alone

#: The widest gate for which all 4^n fidelities can be learned.
MAX_FULL_QUBITS = 4
#: The longest orbit of a Pauli whose product is measured and reported.
MAX_ORBIT = 8
#: The longest orbit for a symmetric split. Its product may follow from shorter measured cycles.
_MAX_SPLIT_ORBIT = 1000


def symmetric_split(gate: CliffordGate, beta: int, terms: Callable[[int], Terms]) -> Terms:
    """Return the conventional value of an unlearnable log λ_β, for when the gauge is not fixed.

    It is the mean of the ``terms`` of the unlearnable Paulis in β's orbit, whose product standard
    CB learns. For a CZ, λ_XI and λ_XZ both become √(λ_XI λ_XZ).
    """
    orbit = [pauli for pauli in gate.orbit(beta, _MAX_SPLIT_ORBIT) or () if gate.mismatch(pauli)]
    return combine(map(terms, orbit), 1 / len(orbit)) if orbit else {Parameter(Kind.UNKNOWN): 1}


@dataclass(frozen=True)
class ModelChannel:
    """A Pauli channel on a few qubits that follows ``gate``; ``terms[P]`` is its log λ_P."""

    qubits: tuple[int, ...]
    gate: CliffordGate
    terms: tuple[Terms, ...]


class FullModel:
    """Every Pauli has a fidelity of its own."""

    def __init__(self, gate: CliffordGate, chosen: tuple[int, ...] | None = None):
        self.gate = gate
        self.num_qubits = gate.num_qubits
        self._expanded: dict[int, Terms] = {0: {}}
        self._met: dict[int, int] = {}
        #: The Paulis of the whole gate whose fidelities are asked for.
        self.wanted = list(chosen or self._all())
        #: The Paulis that settings are planned for.
        self.probes = self.wanted
        #: Sets of qubits that the gate never couples to each other.
        self.subsystems = [tuple(range(self.num_qubits))]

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

    def met(self, beta: int) -> int:
        """Return the pattern of the qubits on which β acts at any time during the gate."""
        if beta not in self._met:
            self._met[beta] = paulis.support(beta)
            for crossing in through_steps(self.gate, beta):
                self._met[beta] |= paulis.support(crossing.before.pauli)
        return self._met[beta]

    @cached_property
    def channels(self) -> list[ModelChannel]:
        """The channels that are small enough to test for complete positivity."""
        return [
            ModelChannel(
                subsystem,
                self.gate.on(subsystem),
                tuple(self.terms(paulis.embed(p, subsystem)) for p in range(4 ** len(subsystem))),
            )
            for subsystem in self.subsystems
            if len(subsystem) <= MAX_FULL_QUBITS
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
        crossings = through_steps(self.gate, beta)
        afters = (crossing.operation.on_gate(crossing.after.pauli) for crossing in crossings)
        return {Parameter(Kind.LOCAL, pauli=p, step=k): 1 for k, p in enumerate(afters) if p}

    @cached_property
    def gate_channels(self) -> list[ModelChannel]:
        """The channel of each two-qubit gate, in order."""
        channels = []
        for index, step in enumerate(self.gate.entangling_steps):
            fidelities = (Parameter(Kind.LOCAL, pauli=pauli, step=index) for pauli in range(1, 16))
            channels.append(ModelChannel(step.qubits, step.alone, ({}, *each_alone(fidelities))))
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
        self.generators = _sparse_paulis(gate.num_qubits, self.edges)
        # The generators that anticommute with each letter on each qubit.
        self._anticommuting: dict[tuple[int, int], set[Parameter]] = {}
        for generator in self.generators:
            rate = Parameter(Kind.RATE, pauli=generator)
            for q in paulis.qubits_of(generator):
                for other in {paulis.X, paulis.Y, paulis.Z} - {paulis.letter(generator, q)}:
                    self._anticommuting.setdefault((other, q), set()).add(rate)
        super().__init__(gate, chosen or tuple(self.generators))
        self.probes = self.generators  # their fidelities fix every rate
        idle = [(q,) for q in range(gate.num_qubits) if q not in used]
        self.subsystems = self.pairs + idle

    def _expand(self, beta: int) -> Terms:
        anticommuting: set[Parameter] = set()
        for q in paulis.qubits_of(beta):
            anticommuting ^= self._anticommuting[paulis.letter(beta, q), q]
        return dict.fromkeys(sorted(anticommuting), -2)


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
        observable = [pauli for pauli in _sparse_paulis(num_qubits, edges) if not pauli & mask]
        super().__init__(CliffordGate("mcm", num_qubits, ()), chosen or tuple(observable))
        self.probes = observable  # their fidelities determine those of higher weight
        self.subsystems = [(q,) for q in range(num_qubits)]


def _sparse_paulis(num_qubits: int, edges: Sequence[tuple[int, int]]) -> list[int]:
    """List the Paulis whose support is exactly one qubit, or one of the ``edges``."""
    regions = [*((q,) for q in range(num_qubits)), *edges]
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

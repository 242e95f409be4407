"""An observable's light cone: the letters that it can have on each qubit, followed back in time.

On a qubit those form a group: I alone, I and one other letter, or all four. That group is the
qubit's *span*, written as 0, as the letter, or as ``ANY``. An error that commutes with the whole
span cannot change the observable.

On a measured qubit only Z survives, but the observable may have it before the projection, after it,
or both; the two differ where the reading is multiplied in. These three cases and I form the same
group as a qubit's four letters, so :func:`mcm_letter` writes them as letters, and all that holds
for a gate's noise holds for an MCM's.

Spans forget which letters come together. Two CXs around an rz leave a Z on their target alone, but
between them it is ZZ, and by its spans that could also be ZI or IZ. So from one gate to the next on
the same pair, the Paulis themselves are kept.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ..clifford import paulis
from ..program.operations import Conditional, ConditionalPauli, Observable, Operation
from .layers import GateLayer, IdleLayer, McmLayer

ANY = 4
#: The preparation's position among the layers.
START = -1
#: The span of each qubit that has one other than 0.
Spans = dict[int, int]


def mcm_letter(z_before: bool, z_after: bool) -> int:
    """Return the letter for an observable with Z before a qubit's projection, after it, or both."""
    return paulis.X * z_before | paulis.Z * z_after


def z_sides(pauli: int, measured: int) -> tuple[int, int]:
    """Undo :func:`mcm_letter` on the pattern ``measured``; return the patterns before and after."""
    return pauli & measured, pauli >> 1 & measured


def flip_sides(errors: Any) -> tuple[Any, Any]:
    """Tell whether errors on a measured qubit flip it before the projection, and after it.

    A flip on one side anticommutes with the :func:`mcm_letter` that has Z on that side alone.
    """
    return errors & paulis.Z > 0, errors & paulis.X > 0


def letters_in(span: int) -> tuple[int, ...]:
    """List the letters of a span, with I first."""
    return (0, 1, 2, 3) if span == ANY else tuple({0: None, span: None})


def joined(letters: Iterable[int]) -> int:
    """Return the least span that holds some letters or spans."""
    distinct = set(letters) - {0}
    return distinct.pop() if len(distinct) == 1 else ANY if distinct else 0


def can_anticommute(error: int, span: int) -> bool:
    """Tell whether an error's letter anticommutes with any of a span's."""
    return bool(error and span and error != span)


class Cone(NamedTuple):
    """The spans that each layer's noise meets, by the layer's position, and those at ``START``."""

    spans: dict[int, Spans]
    #: The qubits on which it waits for an MCM whose noise there is unknown, and its idle layers.
    unknown: set[int]
    idle: list[IdleLayer]

    @classmethod
    def of(cls, layers: Sequence[Operation], observable: Observable) -> Cone:
        """Follow one Pauli, times some readings, back through the layers."""
        held = _Held(observable.pauli)
        now = held.spans
        clbits = set(observable.clbits)  # whose readings may be multiplied in
        cone = cls({}, set(), [])
        for position in reversed(range(len(layers))):
            layer = layers[position]
            met = {q: now[q] for q in layer.qubits if now.get(q)}
            if isinstance(layer, McmLayer):
                held.forget_pairs(layer.mcm.measured_qubits)
                cone.spans[position] = _through_mcm(layer, now, clbits)
                cone.unknown.update(q for q in layer.unknown if now.get(q))
            elif not met:
                continue
            elif isinstance(layer, IdleLayer):
                cone.spans[position] = met
                cone.idle.append(layer)
            elif isinstance(layer, GateLayer):
                cone.spans[position] = met
                held.through_gate(layer, met)
            else:
                (span,) = met.values()
                if isinstance(layer, Conditional) and _can_change(layer, span):
                    clbits |= layer.condition.bits
                held.through_one_qubit(layer)
        cone.spans[START] = {q: paulis.Z for q, span in now.items() if span in (paulis.Z, ANY)}
        return cone


def _can_change(gate: Conditional, span: int) -> bool:
    """Tell whether a conditional Pauli, or a conditional rz, acts on any letter of a span."""
    return can_anticommute(gate.letter if isinstance(gate, ConditionalPauli) else paulis.Z, span)


class _Held:
    """What an observable can be at one time, as it is taken back through the unitaries."""

    def __init__(self, pauli: int):
        self.spans = {q: paulis.letter(pauli, q) for q in paulis.qubits_of(pauli)}
        #: For pairs that last had a gate together, Paulis whose products are all that it can be.
        self._on_pair: dict[tuple[int, ...], set[int]] = {}
        self._pair_of: dict[int, tuple[int, ...]] = {}

    def forget_pairs(self, qubits: Iterable[int]) -> None:
        """Keep only the spans of some qubits, and of their partners."""
        for qubit in qubits:
            if pair := self._pair_of.get(qubit):
                del self._on_pair[pair], self._pair_of[pair[0]], self._pair_of[pair[1]]

    def through_one_qubit(self, gate: Operation) -> None:
        """Go to before a single-qubit gate."""
        (qubit,) = gate.qubits
        if pair := self._pair_of.get(qubit):
            self._take_back(gate, pair, self._on_pair[pair])
        elif (span := self.spans[qubit]) != ANY:  # a single-qubit gate keeps all four letters
            self.spans.update(_before(gate, {qubit: span}))

    def through_gate(self, layer: GateLayer, met: Spans) -> None:
        """Go to before a benchmarked gate, on whose qubits the spans are ``met``."""
        rest, followed = dict(met), {}
        for pair in layer.pairs:
            spans = {q: rest.pop(q) for q in pair if q in rest}
            if pair in self._on_pair:
                followed[pair] = self._on_pair[pair]
            elif spans and list(spans.values()) != [ANY, ANY]:  # a gate keeps all 16 Paulis
                followed[pair] = set(_generators(spans))
        self.forget_pairs(met)
        self.spans.update(_before(layer, rest))
        for pair, generators in followed.items():
            self.forget_pairs(pair)
            self._take_back(layer, pair, generators)

    def _take_back(self, unitary: Operation, pair: tuple[int, ...], after: set[int]) -> None:
        self._on_pair[pair] = before = {p for pauli in after for p in unitary.preimages(pauli)}
        for qubit in pair:
            self._pair_of[qubit] = pair
            self.spans[qubit] = joined(paulis.letter(pauli, qubit) for pauli in before)


def union(cones: Sequence[Cone]) -> dict[int, Spans]:
    """Return the spans that hold those of all the cones."""
    found: dict[int, Spans] = {}
    for cone in cones:
        for position, spans in cone.spans.items():
            so_far = found.setdefault(position, {})
            so_far.update({q: joined([span, so_far.get(q, 0)]) for q, span in spans.items()})
    return found


def _generators(spans: Spans) -> Iterator[int]:
    """Yield single-qubit Paulis whose products are all that some spans hold."""
    for qubit, span in spans.items():
        for letter in (paulis.X, paulis.Z) if span == ANY else (span,):
            yield paulis.single(letter, qubit)


def _before(unitary: Operation, after: Spans) -> Spans:
    """Return the spans before a unitary, which hold the preimages of each letter after it."""
    before = dict.fromkeys(after, 0)
    for generator in _generators(after):
        for pauli in unitary.preimages(generator):
            for q in paulis.qubits_of(pauli):
                before[q] = joined([before.get(q, 0), paulis.letter(pauli, q)])
    return before


def _through_mcm(layer: McmLayer, now: Spans, clbits: set[int]) -> Spans:
    """Return the spans in an MCM, and take ``now`` and ``clbits`` to before it."""
    spans = {q: now.get(q, 0) for q in layer.qubits}
    for qubit, clbit in zip(layer.mcm.measured_qubits, layer.clbits, strict=True):
        has_z, is_read = spans[qubit] in (paulis.Z, ANY), clbit in clbits
        spans[qubit] = joined([mcm_letter(has_z, has_z), mcm_letter(is_read, False)])
        now[qubit] = paulis.Z if spans[qubit] else 0
    clbits.difference_update(layer.clbits)
    return {qubit: span for qubit, span in spans.items() if span}

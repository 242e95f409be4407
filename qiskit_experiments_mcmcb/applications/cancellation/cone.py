"""An observable's light cone: the letters that it can have on each qubit, followed back in time.

On a qubit those are I alone, I and one other letter, or all four. That set is its *span*, written
as 0, as the letter, or as ``ANY``. An error that commutes with the whole span cannot matter.

A measured qubit has two bits in place of a letter's: whether the observable has Z on it as it
enters the MCM, and as it leaves. They differ where the reading is multiplied in.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ...circuits.conditions import ConditionalPauli
from ...design import local, paulis
from ...design.gate import CliffordGate
from ..instructions import Local, Rotation, Wait
from ..matching import Gated, Layer, Measured
from ..propagation import Observed

ANY = 4
#: The two bits of a measured qubit. An error with the other one's bit anticommutes with each.
ENTERS, LEAVES = paulis.X, paulis.Z
#: The preparation's place among the layers.
START = -1
#: The span of each qubit that has one other than 0.
Spans = dict[int, int]


def letters_in(span: int) -> tuple[int, ...]:
    """List the letters of a span, with I first."""
    return (0, 1, 2, 3) if span == ANY else tuple({0: None, span: None})


def joined(letters: Iterable[int]) -> int:
    """Return the least span that holds some letters or spans."""
    distinct = set(letters) - {0}
    return distinct.pop() if len(distinct) == 1 else ANY if distinct else 0


def clashes(error: int, span: int) -> bool:
    """Tell whether an error's letter anticommutes with any of a span's."""
    return bool(error and span and error != span)


class Cone(NamedTuple):
    """The spans that each layer's noise meets, by the layer's number, and those at ``START``."""

    spans: dict[int, Spans]
    #: The qubits on which it waits, for an MCM whose noise there is unknown and in a delay.
    unknown: set[int]
    delayed: set[int]

    @classmethod
    def of(cls, layers: Sequence[Layer], observed: Observed) -> Cone:
        """Follow one Pauli, times some readings, back through the layers."""
        now = {q: paulis.letter(observed.pauli, q) for q in paulis.qubits_of(observed.pauli)}
        due = set(observed.clbits)  # whose readings may be multiplied in
        cone = cls({}, set(), set())
        for number in reversed(range(len(layers))):
            layer = layers[number]
            if isinstance(layer, Gated):
                design = layer.benchmark.design
                if met := {q: now[q] for q in design.qubits if now.get(q)}:
                    cone.spans[number] = met
                    after = tuple(met.get(q, 0) for q in design.qubits)
                    now.update(zip(design.qubits, _before(design.model.gate, after), strict=True))
            elif isinstance(layer, Measured):
                cone.spans[number] = _through_mcm(layer, now, due)
                cone.unknown.update(q for q in layer.unknown if now.get(q))
            elif span := now.get(qubit := layer.qubits[0], 0):
                if isinstance(layer, Wait):
                    cone.delayed.add(qubit)
                elif isinstance(layer, ConditionalPauli):
                    due |= layer.condition.bits if clashes(layer.letter, span) else set()
                elif span != ANY:
                    now[qubit] = _before_one_qubit(layer, span)
        cone.spans[START] = {q: paulis.Z for q, span in now.items() if span in (paulis.Z, ANY)}
        return cone


def union(cones: Sequence[Cone]) -> dict[int, Spans]:
    """Return the spans that hold those of all the cones."""
    found: dict[int, Spans] = {}
    for cone in cones:
        for number, spans in cone.spans.items():
            so_far = found.setdefault(number, {})
            so_far.update({q: joined([span, so_far.get(q, 0)]) for q, span in spans.items()})
    return found


def _before_one_qubit(layer: Local | Rotation, letter: int) -> int:
    if isinstance(layer, Rotation):
        return joined(np.flatnonzero(layer.images()[letter]).tolist())
    return int(local.IMAGES[local.PERMUTATION_OF[local.INVERSE[layer.clifford]], letter])


@cache
def _before(gate: CliffordGate, spans: tuple[int, ...]) -> tuple[int, ...]:
    """Return the spans before a gate, which hold the image of each letter after it."""
    letters = (paulis.single(x, q) for q, span in enumerate(spans) for x in letters_in(span)[1:])
    before = [0] * len(spans)
    for image in map(gate.backward, letters):
        for q in paulis.qubits_of(image):
            before[q] = joined([before[q], paulis.letter(image, q)])
    return tuple(before)


def _through_mcm(layer: Measured, now: Spans, due: set[int]) -> Spans:
    """Return the spans in an MCM, and take ``now`` and ``due`` to before it."""
    spans = {q: now.get(q, 0) for q in (*layer.mcm.benchmark.design.qubits, *layer.waiting)}
    for qubit, clbit in zip(layer.mcm.measured_qubits, layer.clbits, strict=True):
        stays = spans[qubit] in (paulis.Z, ANY)  # an X or a Y does not survive
        spans[qubit] = joined([stays * (ENTERS | LEAVES), (clbit in due) * ENTERS])
        now[qubit] = paulis.Z if spans[qubit] else 0
    due.difference_update(layer.clbits)
    return {qubit: span for qubit, span in spans.items() if span}

"""Which conditional Paulis the device has to apply, and which can be applied in software.

A Pauli that passes only through Cliffords stays a Pauli. Its effect is to invert some later
readings and observables, which can be done afterwards, as in Lemma 1 of the paper. One that passes
through any other rotation has to be applied in real time, as has every conditional gate that is no
Pauli.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..program.conditions import NEVER, Condition
from ..program.operations import Conditional, ConditionalPauli, Operation
from .layers import McmLayer


class Deferred(NamedTuple):
    """A Pauli left out of the circuit: the ``readings`` it inverts, and the final ``pauli``."""

    condition: Condition
    readings: frozenset[int]
    pauli: int


class FeedForward(NamedTuple):
    """Conditions here are on the *readings*, which are numbered in the order of the MCMs."""

    #: The conditions of the gates that the device applies, by their number among the layers.
    real: dict[int, Condition]
    #: The others, in their order.
    deferred: list[Deferred]
    #: The last reading in each clbit.
    reading_of: dict[int, int]

    @classmethod
    def of(cls, layers: Sequence[Operation]) -> FeedForward:
        """Defer each Pauli, unless it meets a non-Clifford or inverts a real-time condition."""
        reading_of: dict[int, int] = {}
        conditions, first_reading, count = {}, {}, 0
        for number, layer in enumerate(layers):
            if isinstance(layer, McmLayer):
                first_reading[number] = count
                reading_of.update({clbit: count + k for k, clbit in enumerate(layer.clbits)})
                count += len(layer.clbits)
            elif isinstance(layer, Conditional):
                conditions[number] = layer.condition.substituted(
                    lambda clbit: Condition.bit(reading_of[clbit]) if clbit in reading_of else NEVER
                )
        real: dict[int, Condition] = {}
        deferred, needed_in_real_time = [], set[int]()
        for number, condition in reversed(conditions.items()):
            effect = _effect(layers, number, first_reading)
            if effect is None or not needed_in_real_time.isdisjoint(effect[0]):
                real[number] = condition
                needed_in_real_time |= condition.bits
            else:
                deferred.append(Deferred(condition, *effect))
        return cls(real, deferred[::-1], reading_of)

    def apply(self, readings: np.ndarray, observed: Sequence[int]) -> np.ndarray:
        """Correct the readings (axes: reading, shot), and return where each Pauli changes sign."""
        signs = np.zeros((len(observed), readings.shape[1]), dtype=bool)
        for condition, inverted, pauli in self.deferred:
            holds = condition.holds(readings)
            readings[sorted(inverted)] ^= holds
            signs[[paulis.anticommute(pauli, other) for other in observed]] ^= holds
        return signs


def _effect(
    layers: Sequence[Operation], number: int, first_reading: dict[int, int]
) -> tuple[frozenset[int], int] | None:
    """Return the readings that a Pauli inverts and its final form, or ``None`` if not a Pauli."""
    start = layers[number]
    if not isinstance(start, ConditionalPauli):
        return None
    pauli, inverted = paulis.single(start.letter, start.qubits[0]), set[int]()
    for later, layer in enumerate(layers[number + 1 :], start=number + 1):
        if isinstance(layer, McmLayer):
            flipped = (paulis.x_part(paulis.letter(pauli, q)) for q in layer.mcm.measured_qubits)
            inverted.update(first_reading[later] + k for k, flips in enumerate(flipped) if flips)
        pauli, *other_terms = layer.images(pauli)
        if other_terms:
            return None
    return frozenset(inverted), pauli

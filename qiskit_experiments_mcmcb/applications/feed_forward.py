"""Which conditional Paulis the device has to apply, and which can wait for the results.

A Pauli that meets only Cliffords stays a Pauli. It then inverts some later readings, which can be
done afterwards. One that meets any other rotation has to be applied in time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..circuits.conditions import NEVER, Condition, ConditionalPauli
from ..design import local, paulis
from .instructions import Local, Rotation
from .matching import Gated, Layer, Measured


class Deferred(NamedTuple):
    """A Pauli that was left out: the later ``readings`` that it inverts, and what it ends as."""

    condition: Condition
    readings: frozenset[int]
    pauli: int


class FeedForward(NamedTuple):
    """Conditions here are on the *readings*, which are numbered in the order of the MCMs."""

    #: The conditions of the Paulis that the device applies, by their number among the layers.
    real: dict[int, Condition]
    #: The others, in their order.
    deferred: list[Deferred]
    #: The last reading in each clbit.
    reading_of: dict[int, int]

    @classmethod
    def of(cls, layers: Sequence[Layer]) -> FeedForward:
        """Defer each Pauli that can be, which one that inverts a real condition cannot."""
        reading_of: dict[int, int] = {}
        conditions, first_reading, count = {}, {}, 0
        for number, layer in enumerate(layers):
            if isinstance(layer, Measured):
                first_reading[number] = count
                reading_of.update({clbit: count + k for k, clbit in enumerate(layer.clbits)})
                count += len(layer.clbits)
            elif isinstance(layer, ConditionalPauli):
                conditions[number] = layer.condition.substituted(
                    lambda clbit: Condition.bit(reading_of[clbit]) if clbit in reading_of else NEVER
                )
        real: dict[int, Condition] = {}
        deferred, steering = [], set[int]()
        for number, condition in reversed(conditions.items()):
            effect = _effect(layers, number, first_reading)
            if effect is None or not steering.isdisjoint(effect[0]):
                real[number] = condition
                steering |= condition.bits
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
    layers: Sequence[Layer], number: int, first_reading: dict[int, int]
) -> tuple[frozenset[int], int] | None:
    """Follow a conditional Pauli to the end, unless it stops being a Pauli."""
    start = layers[number]
    assert isinstance(start, ConditionalPauli)
    pauli, inverted = paulis.single(start.letter, start.qubits[0]), set()
    for later, layer in enumerate(layers[number + 1 :], start=number + 1):
        if isinstance(layer, Local | Rotation):
            letter = paulis.letter(pauli, layer.qubits[0])
            if isinstance(layer, Local):
                images = [local.IMAGES[local.PERMUTATION_OF[layer.clifford], letter]]
            else:
                images = np.flatnonzero(layer.images()[:, letter]).tolist() if letter else [0]
            if len(images) > 1:
                return None
            pauli ^= paulis.single(letter ^ int(images[0]), layer.qubits[0])
        elif isinstance(layer, Gated):
            design = layer.benchmark.design
            entering = paulis.restrict(pauli, design.qubits)
            pauli ^= paulis.embed(entering ^ design.model.gate.forward(entering), design.qubits)
        elif isinstance(layer, Measured):
            for k, qubit in enumerate(layer.mcm.measured_qubits):
                pauli &= ~paulis.single(paulis.Z, qubit)  # a phase does nothing to a projection
                if paulis.letter(pauli, qubit):
                    inverted.add(first_reading[later] + k)
    return frozenset(inverted), pauli

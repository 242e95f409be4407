"""Fitting many Paulis into one setting.

A *demand* lists, for each one-qubit layer of a setting and each qubit, the letter permutations
that would let one Pauli through, as a mask of six bits. Paulis can share a setting as long as
the AND of their demands leaves a permutation everywhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from . import paulis
from .local import IMAGES

_ANY = 0b111111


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
    """Add to a demand each of ``others``, in order, that still fits and that is ``useful``.

    ``others`` has the axes: demand, layer, qubit.
    """
    fits_at_first = (others & current).all(axis=(1, 2))
    for index in np.flatnonzero(fits_at_first):
        merged = current & others[index]
        if merged.all() and useful(int(index)):
            current = merged
    return current


def turns_of(current: np.ndarray) -> list[str]:
    """Return one turn per layer that meets a demand, leaving free qubits as they are."""
    turns = []
    for layer in current.tolist():
        # mask & -mask keeps the lowest bit that is set, and permutation 0 is the identity.
        permutations = [(mask & -mask).bit_length() - 1 for mask in layer]
        turns.append("".join(map(str, permutations)))
    return turns

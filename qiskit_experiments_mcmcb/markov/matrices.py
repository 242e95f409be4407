"""The stochastic matrices whose products are a chain's transitions and emissions.

A state is each qubit's level at a projection: 0, 1, or 2 if it is leaked. Qubit 0 varies fastest.
A matrix's last two axes are the state after and the state before; any axes in front of those number
several chains.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from typing import Any

import numpy as np

from ..noise.mcm import McmNoise


def jumps(levels: int, probabilities: dict[tuple[int, int], Any]) -> np.ndarray:
    """Return one qubit's matrix in which each jump (from, to) has its probability."""
    matrix = np.eye(levels)
    for (start, end), probability in probabilities.items():
        never = isinstance(probability, float) and probability == 0
        if max(start, end) < levels and not never:
            matrix = matrix + np.multiply.outer(probability, _jump(levels, start, end))
    return matrix


@cache
def _jump(levels: int, start: int, end: int) -> np.ndarray:
    change = np.zeros((levels, levels))
    change[end, start] = 1
    change[start, start] = -1
    return change


def kronecker(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the matrix of all qubits, given that of each."""

    def join(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        joint = high[..., :, None, :, None] * low[..., None, :, None, :]
        return joint.reshape(*joint.shape[:-4], high.shape[-2] * low.shape[-2], -1)

    return reduce(join, matrices)


@cache
def inversions(levels: tuple[int, ...]) -> np.ndarray:
    """Return the matrix of an X on each set of qubits, indexed by the set's bit mask.

    An X swaps the levels 0 and 1, and leaves 2 alone.
    """
    swap = np.eye(3)[[1, 0, 2]]
    choices = [(np.eye(count), swap[:count, :count]) for count in levels]
    return np.array([kronecker(choice[::-1]) for choice in product(*choices[::-1])])


def before_projection(noise: McmNoise, levels: int) -> np.ndarray:
    """Return a qubit's excitation and relaxation before the projection."""
    return jumps(levels, {(0, 1): noise.excitation_before, (1, 0): noise.relaxation_before})


def after_projection(noise: McmNoise, levels: int) -> np.ndarray:
    """Return the same after the projection."""
    return jumps(levels, {(0, 1): noise.excitation_after, (1, 0): noise.relaxation_after})


def leakage(noise: McmNoise, levels: int) -> np.ndarray:
    """Return a qubit's jumps to and from level 2."""
    returns = 1 - noise.leakage_stay
    probabilities = {
        (0, 2): noise.leakage_from_0 + noise.leakage_per_mcm,
        (1, 2): noise.leakage_from_1 + noise.leakage_per_mcm,
        (2, 0): returns * (1 - noise.leakage_returns_to_1),
        (2, 1): returns * noise.leakage_returns_to_1,
    }
    return jumps(levels, probabilities)


def mcm_readout(noise: McmNoise, levels: int) -> np.ndarray:
    """Return the probabilities that an MCM reads 0 and 1. Axes: reading, level."""
    return _readout([noise.misread_0, 1 - noise.misread_1, noise.leaked_reads_1][:levels])


def last_readout(noise: McmNoise, levels: int) -> np.ndarray:
    """Return the same for the last readout."""
    reads_1 = [noise.final_misread_0, 1 - noise.final_misread_1, noise.leaked_reads_1]
    return _readout(reads_1[:levels])


def _readout(reads_1_by_level: list[Any]) -> np.ndarray:
    reads_1 = np.stack(np.broadcast_arrays(*reads_1_by_level), axis=-1)
    return np.stack([1 - reads_1, reads_1], axis=-2)

r"""Reading each block of a shot as a shot of its own.

The MCM before a block prepares it, and the one after it reads it out. With :math:`R_j` for the
parity of an observable's qubits in the MCM j, the block j of :math:`k_j` cycles has

.. math:: ⟨R_{j-1} R_j⟩ = A\,λ^{k_j}

Whatever an MCM does is in A. So the changes of the readings across a block stand for the last
readout of a circuit of that depth, and decays are fitted to them as to any other.

Every block is twirled by itself. A shot is made of *parts* with the same lengths, and each part of
each circuit counts as one twirl for the error bars.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ..design.settings import Setting
from .reading import number_alike
from .record import Record


def num_parts(setting: Setting) -> int:
    """Return the most parts with the same lengths that a shot can be cut into; 1 without blocks."""
    return math.gcd(*Counter(setting.blocks).values()) or 1


def by_length(whole: Record) -> list[Record]:
    """Cut the record of whole shots into one for each length of a block, the shortest first."""
    lengths = np.array(whole.setting.blocks)
    changes = whole.readings[..., 1:] ^ whole.readings[..., :-1]  # axes: qubit, outcome, block
    return [
        _of_blocks(whole, int(length), changes[..., lengths == length])
        for length in np.unique(lengths)
    ]


def _of_blocks(whole: Record, length: int, changes: np.ndarray) -> Record:
    """Return the record of the blocks of one length, in which each part of a circuit is a circuit.

    The axes of ``changes`` are qubit, outcome of ``whole``, and block.
    """
    num_qubits, _, num_blocks = changes.shape
    parts = num_parts(whole.setting)
    # A row is one block of one shot, or of one outcome if the order of the shots is not known.
    outcomes = np.arange(len(whole.counts)) if whole.order is None else whole.order
    part_of_block = np.arange(num_blocks) // (num_blocks // parts)
    circuit = (whole.circuit[outcomes, None] * parts + part_of_block).ravel()
    by_circuit = np.argsort(circuit, kind="stable")
    circuit = circuit[by_circuit]
    bits = changes[:, outcomes].reshape(num_qubits, -1)[:, by_circuit]
    outcome_of_row, firsts = number_alike(np.packbits(bits.T, axis=1), circuit)
    shots_of_row = None
    if whole.order is None:
        shots_of_row = np.repeat(whole.counts, num_blocks)[by_circuit]

    num_circuits = whole.num_circuits * parts
    return Record(
        setting=whole.setting,
        readings=np.zeros((0, len(firsts), length), dtype=np.uint8),
        final=bits[:, firsts],
        counts=np.bincount(outcome_of_row, shots_of_row).astype(float),
        circuit=circuit[firsts],
        twirl=np.zeros((0, num_circuits, length), dtype=np.uint8),
        final_twirl=np.zeros((num_qubits, num_circuits), dtype=np.uint8),
        time=np.repeat(whole.time, parts),
        job=np.repeat(whole.job, parts),
        cluster=(whole.cluster[:, None] + np.arange(parts)).ravel() % whole.clusters,
        clusters=whole.clusters,
        order=None if whole.order is None else outcome_of_row.astype(np.int32),
        time_share=None if whole.time_share is None else np.repeat(whole.time_share, parts),
    )

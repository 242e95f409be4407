r"""Decays inside a shot, for circuits that measure every qubit of an observable in every round.

If a cycle takes the parity of the qubits :math:`x` to that of the qubits :math:`y`, the product of
readings :math:`D_t = R_x(t - 1) R_y(t)` is +1 unless an error came between. Over a *window* of k
rounds, :math:`\prod D_t` is the observable of a whole circuit of depth k, with readings in place of
the preparation and of the last readout. Its mean is again :math:`A r^k` with the same r, and a deep
shot holds many windows. All lengths start from the same rounds, so that they share A even while
leaked population builds up.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.settings import Passage, PauliPath, Setting
from ..records import Record

#: Long windows are no more precise than short ones, and suffer more from drift.
_WINDOW_LENGTHS = (2, 4, 8, 16)
#: Shots with fewer rounds are fitted whole.
_MIN_DEPTH = 12


def window_lengths(design: Design, setting: Setting, deepest: int) -> list[int]:
    """Return the lengths to cut a setting's shots to; none if they are to be fitted whole."""
    if not design.protocol.monitors or not setting.measured or deepest < _MIN_DEPTH:
        return []
    return [length for length in _WINDOW_LENGTHS if length <= 2 * deepest // 3]


def window_means(record: Record, paths: Sequence[PauliPath], lengths: Sequence[int]) -> np.ndarray:
    """Average each path's observable over a shot's windows. Axes: path, length, outcome.

    A window starts at every second round, since a path may alternate between two passages.
    """
    pairs = (record.depth - 1) // 2
    starts = pairs - max(lengths) // 2 + 1
    by_round: dict[int, np.ndarray] = {}

    def parity(pattern: int, first: int) -> np.ndarray:
        """Return the parity of some qubits in every second round. Axes: round, outcome."""
        found = np.zeros((pairs, len(record.counts)), dtype=np.uint8)
        for q in paulis.qubits_of(pattern):
            if q not in by_round:
                by_round[q] = record.readings[record.setting.measured.index(q)].T.copy()
            found ^= by_round[q][first : first + 2 * pairs : 2]
        return found

    def errors(start: int, passage: Passage, first: int) -> np.ndarray:
        return parity(start, first) ^ parity(passage.at_mcm, first + 1)

    means = np.empty((len(paths), len(lengths), len(record.counts)), dtype=float)
    for k, path in enumerate(paths):
        odd, even = path.passages[0], path.passages[-1]
        steps = errors(path.start, odd, 0) ^ errors(odd.end, even, 1)
        so_far = np.zeros((pairs + 1, len(record.counts)), dtype=np.uint8)
        for pair, step in enumerate(steps):
            np.bitwise_xor(so_far[pair], step, out=so_far[pair + 1])
        for j, length in enumerate(lengths):
            wrong = so_far[length // 2 : length // 2 + starts] ^ so_far[:starts]
            means[k, j] = 1 - 2 * wrong.sum(axis=0, dtype=np.uint32).astype(float) / starts
    return means

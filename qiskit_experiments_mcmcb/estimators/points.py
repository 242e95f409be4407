r"""The means of a setting's observables at each depth, or over windows of rounds inside a shot.

An observable includes the MCM readings that stand in for feed-forward (Lemma 1 of the paper).

Windows need every qubit to be measured in every round. If a cycle takes the parity of the qubits x
to that of the qubits y, the product of readings :math:`D_t = R_x(t - 1) R_y(t)` is +1 unless an
error came between. Over a *window* of k rounds, :math:`\prod D_t` is the observable of a circuit of
depth k, with readings in place of the preparation and of the last readout. Its mean is again
:math:`A r^k` with the same r, and a deep shot holds many windows. All lengths start from the same
rounds, so that they share A even while leaked population builds up.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.settings import PauliPath, PauliTransfer, Setting
from ..records import Record
from ..records.record import blocks_in_part
from ..significance import SIGNIFICANT

#: Long windows are no more precise than short ones, and suffer more from drift.
_WINDOW_LENGTHS = (2, 4, 8, 16)
#: Shots with fewer rounds are fitted whole.
_MIN_DEPTH = 12


def window_lengths(design: Design, setting: Setting, deepest: int) -> list[int]:
    """Return the lengths to cut a setting's shots to; none if they are to be fitted whole."""
    if not design.protocol.measures_all_qubits or not setting.measured or deepest < _MIN_DEPTH:
        return []
    return [length for length in _WINDOW_LENGTHS if length <= 2 * deepest // 3]


def window_means(record: Record, paths: Sequence[PauliPath], lengths: Sequence[int]) -> np.ndarray:
    """Average each path's observable over a shot's windows. Axes: path, length, outcome.

    A window starts at every second round, since a path may alternate between two Pauli transfers.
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

    def errors(start: int, transfer: PauliTransfer, first: int) -> np.ndarray:
        return parity(start, first) ^ parity(transfer.at_mcm, first + 1)

    means = np.empty((len(paths), len(lengths), len(record.counts)), dtype=float)
    for k, path in enumerate(paths):
        odd, even = path.transfers[0], path.transfers[-1]
        steps = errors(path.start, odd, 0) ^ errors(odd.end, even, 1)
        so_far = np.zeros((pairs + 1, len(record.counts)), dtype=np.uint8)
        for pair, step in enumerate(steps):
            np.bitwise_xor(so_far[pair], step, out=so_far[pair + 1])
        for j, length in enumerate(lengths):
            wrong = so_far[length // 2 : length // 2 + starts] ^ so_far[:starts]
            means[k, j] = 1 - 2 * wrong.sum(axis=0, dtype=np.uint32).astype(float) / starts
    return means


@dataclass(frozen=True, eq=False)
class Points:
    """Means of some observables at each depth; arrays have shape (observables, depths, ...)."""

    depths: np.ndarray
    shots: np.ndarray
    #: The effective number of circuits, (Σn)²/Σn² for circuits of n shots.
    circuits: np.ndarray
    values: np.ndarray
    #: The means of the squares, which are below 1 only under post-selection.
    squares: np.ndarray
    influence: np.ndarray
    #: Whether the depths are the lengths of windows; see :meth:`of_windows`.
    windowed: bool = False
    #: The blocks of each length in one of the ``circuits``, which are twirled independently.
    blocks: np.ndarray | float = 1.0

    @classmethod
    def of(
        cls,
        records: Sequence[Record],
        paths: Sequence[PauliPath],
        first_readings: Sequence[int] | None = None,
        postselect: bool = False,
    ) -> Points:
        """Average the paths' observables; ``postselect`` counts a shot as 0 if an MCM read 1."""
        values, squares, influence = [], [], []
        for record in records:
            kept = np.ones(len(record.counts), dtype=np.uint8)
            if postselect:
                kept[record.readings.any(axis=(0, 2))] = 0
            shots, survivors = record.counts.sum(), record.totals(kept)
            totals = survivors - 2 * record.totals(record.parities(paths, first_readings) & kept)
            values.append(totals.sum(axis=1) / shots)
            squares.append(np.full(len(paths), survivors.sum() / shots))
            influence.append(record.influence(totals) / shots)
        return cls(
            np.array([record.depth for record in records]),
            np.array([record.counts.sum() for record in records]),
            np.array(
                [record.shots.sum() ** 2 / (record.shots @ record.shots) for record in records]
            ),
            np.stack(values, axis=1),
            np.stack(squares, axis=1),
            np.stack(influence, axis=1),
            blocks=np.array([blocks_in_part(record) for record in records]),
        )

    @classmethod
    def of_windows(
        cls, records: Sequence[Record], paths: Sequence[PauliPath], lengths: list[int]
    ) -> Points:
        """Average the observables over windows inside the shots, of each of the ``lengths``."""
        records = [record for record in records if record.depth > 1.4 * lengths[-1]]
        rounds = np.array(
            [record.counts.sum() * (record.depth - lengths[-1]) for record in records]
        )
        values, influence = [], []
        for record, share in zip(records, rounds / rounds.sum(), strict=True):
            totals = record.totals(window_means(record, paths, lengths))
            values.append(totals.sum(axis=-1) / record.counts.sum())
            influence.append(share * record.influence(totals) / record.counts.sum())
        means = np.average(values, axis=0, weights=rounds)
        return cls(
            np.array(lengths),
            sum(record.counts.sum() for record in records) + rounds.sum() / np.array(lengths),
            np.full(len(lengths), sum(record.num_circuits for record in records)),
            means,
            np.ones_like(means),
            np.sum(influence, axis=0),
            windowed=True,
        )

    def coherent_variance(self, scatter: np.ndarray) -> np.ndarray:
        """Return sinh²(κd)/R, the variance over m² of R twirls whose decays have the scatter κ.

        See ``twirl_scatter.py``. The cap only keeps it finite where no signal is left.
        """
        return np.sinh(np.minimum(np.outer(scatter, self.depths), 10)) ** 2 / self.twirls

    @property
    def twirls(self) -> np.ndarray:
        """The effective number of independent twirls at each depth."""
        return self.circuits * self.blocks

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        """Return a mean y's variance from shot noise, (⟨y²⟩ − y²)/N, plus 2/N² to keep it > 0."""
        return (np.maximum(self.squares - values**2, 0) + 2 / self.shots) / self.shots

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors from the scatter between twirls, and at least the shot noise.

        The first is √Σu², over the twirls' influences u.
        """
        scatter = np.einsum("pdk,pdk->pd", self.influence, self.influence)
        return np.sqrt(np.maximum(scatter, self.shot_variance(self.values)))

    @property
    def signal(self) -> np.ndarray:
        """Which points are clearly above 0."""
        return self.values > SIGNIFICANT * self.errors

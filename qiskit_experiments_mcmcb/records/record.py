"""The shots of circuits that differ only by their twirls, and the errors of sums over them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.settings import PauliPath, Setting
from .reading import number_distinct_rows

#: The values of ρ that :func:`weighted_by_information` averages over.
_RATIOS = np.geomspace(1e-7, 1, 29)


class _Clustering(NamedTuple):
    """How a record's circuits are pooled into clusters; see :meth:`Record.influence`."""

    #: The clusters that have circuits.
    used: np.ndarray
    #: The circuits sorted by their clusters, and where each cluster begins among them.
    circuits: np.ndarray
    firsts: np.ndarray
    #: Each used cluster's share of the shots.
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class Record:
    """The shots of one setting and depth, or of its blocks of one length, with the twirls undone.

    A *round* is one MCM of the measured qubits. Shots of a circuit that gave the same bits may
    share one *outcome*. Outcomes are listed circuit by circuit.
    """

    setting: Setting
    #: The MCMs' readings. Axes: measured qubit, outcome, round.
    readings: np.ndarray
    #: The last readout. Axes: qubit, outcome.
    final: np.ndarray
    #: The shots that each outcome stands for.
    counts: np.ndarray
    #: The circuit of each outcome.
    circuit: np.ndarray
    #: 1 where a twirl inverted a qubit for an MCM. Axes: measured qubit, circuit, round.
    twirl: np.ndarray
    #: The same for the last readout. Axes: qubit, circuit.
    final_twirl: np.ndarray
    #: Each circuit's rank in the order of execution, and that of its job. A job that ran in chunks
    #: counts as one job for each.
    time: np.ndarray
    job: np.ndarray
    #: Each circuit's cluster, out of ``clusters``; see :meth:`influence`.
    cluster: np.ndarray
    clusters: int
    #: The outcome of every shot, in each circuit's order of execution; ``None`` if not known.
    order: np.ndarray | None = None
    #: The share of the run's time that each circuit's chunk took; ``None`` if not known.
    time_share: np.ndarray | None = None

    @property
    def depth(self) -> int:
        """The number of cycles."""
        return self.readings.shape[-1]

    @property
    def num_circuits(self) -> int:
        """The number of circuits."""
        return len(self.time)

    @cached_property
    def present(self) -> np.ndarray | None:
        """Where readings are present, or ``None`` if all are, as in any experiment's record."""
        return None

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each circuit's outcomes begin."""
        return np.searchsorted(self.circuit, np.arange(self.num_circuits))

    @cached_property
    def shots(self) -> np.ndarray:
        """The shots of each circuit."""
        return np.add.reduceat(self.counts, self.starts)

    @cached_property
    def flip_counts(self) -> np.ndarray:
        """How often a reading differs from the one before. Axes: measured qubit, outcome."""
        return (self.readings[..., 1:] ^ self.readings[..., :-1]).sum(axis=-1, dtype=np.int32)

    @property
    def outcome_of_shot(self) -> np.ndarray:
        """The outcome of every shot, in the order of execution if that is known."""
        if self.order is not None:
            return self.order
        return np.repeat(np.arange(len(self.counts)), self.counts.astype(int))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each outcome (the last axis) over each circuit's shots."""
        return np.add.reduceat(values * self.counts, self.starts, axis=-1)

    @cached_property
    def _clustering(self) -> _Clustering:
        by_cluster = np.argsort(self.cluster, kind="stable")
        firsts = np.flatnonzero(np.diff(self.cluster[by_cluster], prepend=-1))
        share = np.add.reduceat(self.shots[by_cluster], firsts) / self.shots.sum()
        return _Clustering(self.cluster[by_cluster[firsts]], by_cluster, firsts, share)

    @property
    def num_twirls(self) -> int:
        """The number of independent samples for error bars: the clusters that have circuits."""
        return len(self._clustering.used)

    def influence(self, totals: np.ndarray) -> np.ndarray:
        r"""Return the influence function of the sum of the circuits' ``totals`` (the last axis).

        It says how far each twirl moves the sum. To bound its length, circuits are pooled in
        *clusters*. One with the total :math:`t_k` and the share :math:`w_k` of the shots has

        .. math:: (t_k - w_k \textstyle\sum_j t_j) / \sqrt{1 - w_k}

        The dot product of two influences estimates the covariance of the two sums, variation
        between twirls included. If each :math:`t_k` has the variance :math:`w_k V`, the numerator
        has :math:`w_k (1 - w_k) V`, so the squares of the entries add up to :math:`V` on average.
        """
        used, by_cluster, firsts, share = self._clustering
        pooled = np.add.reduceat(totals[..., by_cluster], firsts, axis=-1)
        centred = pooled - share * pooled.sum(axis=-1, keepdims=True)
        influence = np.zeros((*totals.shape[:-1], self.clusters))
        influence[..., used] = centred / np.sqrt(np.maximum(1 - share, 1e-12))
        return influence

    def covariance(self, terms: np.ndarray) -> np.ndarray:
        """Return the covariance of sums over the shots, with no variance below the shot noise.

        The axes of ``terms`` are the sum and the outcome.
        """
        terms = terms - np.average(terms, axis=1, weights=self.counts, keepdims=True)
        shot_noise = (terms * self.counts) @ terms.T
        if not np.ptp(self.cluster):
            return shot_noise
        influence = self.influence(self.totals(terms))
        scatter = influence @ influence.T
        return scatter + np.diag(np.maximum(np.diag(shot_noise - scatter), 0))

    def recounted(self, counts: np.ndarray) -> Record:
        """Return the record with other counts; outcomes and circuits without any are left out."""
        if counts.all():
            return replace(self, counts=counts)
        kept = np.flatnonzero(counts)
        circuits, circuit = np.unique(self.circuit[kept], return_inverse=True)
        return Record(
            self.setting,
            self.readings[:, kept],
            self.final[:, kept],
            counts[kept],
            circuit,
            self.twirl[:, circuits],
            self.final_twirl[:, circuits],
            self.time[circuits],
            self.job[circuits],
            self.cluster[circuits],
            self.clusters,
            time_share=None if self.time_share is None else self.time_share[circuits],
        )

    def on(self, qubits: Sequence[int]) -> Record:
        """Return the marginal record of some qubits, in which outcomes that agree on them merge.

        The other qubits count as unmeasured, and their last readouts mean nothing.
        """
        if len(qubits) == len(self.final):
            return self
        measured = tuple(q for q in self.setting.measured if q in qubits)
        rows = [self.setting.measured.index(q) for q in measured]
        bits = np.hstack([*self.readings[rows], self.final[list(qubits)].T])
        numbers, firsts = number_distinct_rows(np.packbits(bits, axis=1), self.circuit)
        final = np.zeros((len(self.final), len(firsts)), dtype=np.uint8)
        final[list(qubits)] = self.final[list(qubits)][:, firsts]
        return replace(
            self,
            setting=replace(self.setting, measured=measured),
            readings=self.readings[rows][:, firsts],
            final=final,
            counts=np.bincount(numbers, self.counts),
            circuit=self.circuit[firsts],
            twirl=self.twirl[rows],
            order=None,
        )

    @cached_property
    def _reading_bits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parity of the even rounds' readings, that of the odd rounds', and the first reading.

        Axes of each: measured qubit, outcome.
        """
        packed = np.packbits(self.readings, axis=-1)  # round 0 is the highest bit of byte 0
        folded = packed[..., 0].copy()
        for byte in range(1, packed.shape[-1]):
            folded ^= packed[..., byte]
        even = np.bitwise_count(folded & np.uint8(0b10101010)) & 1
        odd = np.bitwise_count(folded & np.uint8(0b01010101)) & 1
        return even, odd, packed[..., 0] >> 7

    def parities(
        self, paths: Sequence[PauliPath], first_readings: Sequence[int] | None = None
    ) -> np.ndarray:
        """Return 0 or 1 for each Pauli path and outcome, where the observable is +1 or −1.

        This is the deferred feed-forward of Lemma 1 of the paper: a path's readings are multiplied
        into its last readout. ``first_readings`` gives each path a pattern of qubits whose readings
        in round 0 are multiplied in as well.
        """
        row_of = {qubit: index for index, qubit in enumerate(self.setting.measured)}
        parities = np.zeros((len(paths), len(self.counts)), dtype=np.uint8)
        for index, (path, parity) in enumerate(zip(paths, parities, strict=True)):
            for qubit in paulis.qubits_of(path.end(self.depth)):
                parity ^= self.final[qubit]
            if not self.setting.measured:
                continue
            even_rounds, odd_rounds, first_round = self._reading_bits
            # With MCMs, a path has one Pauli transfer, or two that alternate.
            for qubit in paulis.qubits_of(path.transfers[0].feed_forward):
                parity ^= even_rounds[row_of[qubit]]
            for qubit in paulis.qubits_of(path.transfers[-1].feed_forward):
                parity ^= odd_rounds[row_of[qubit]]
            if first_readings:
                for qubit in paulis.qubits_of(first_readings[index]):
                    parity ^= first_round[row_of[qubit]]
        return parities


def total_cycles(records: Sequence[Record]) -> float:
    """Return the cycles in all the shots of some records."""
    return sum(record.counts.sum() * record.depth for record in records)


def num_parts(setting: Setting) -> int:
    """Return the most *parts* of a shot that all have the same block lengths; 1 without blocks."""
    return math.gcd(*Counter(setting.blocks).values()) or 1


def blocks_in_part(record: Record) -> int:
    """Return how many blocks of a record's length a part of a shot has; 1 without blocks."""
    return record.setting.blocks.count(record.depth) // num_parts(record.setting) or 1


def split_by_block_length(whole: Record) -> list[Record]:
    r"""Return a record for each length of a block, the shortest first, with each block as a shot.

    The MCM before a block prepares it, and the one after it reads it out. With :math:`R_j` for the
    parity of an observable's qubits in MCM j, block j of :math:`k_j` cycles has

    .. math:: ⟨R_{j-1} R_j⟩ = A\,λ^{k_j}

    All errors of the MCMs are in A. So the change of the readings across a block serves as the last
    readout of a circuit of that depth, and is fitted like any other decay.
    """
    lengths = np.array(whole.setting.blocks)
    changes = whole.readings[..., 1:] ^ whole.readings[..., :-1]  # axes: qubit, outcome, block
    return [
        _of_blocks(whole, int(length), changes[..., lengths == length])
        for length in np.unique(lengths)
    ]


def _of_blocks(whole: Record, length: int, changes: np.ndarray) -> Record:
    """Return the record of the blocks of one length.

    Every block is twirled independently, so each part of a circuit counts as a circuit of its own
    for the error bars. The axes of ``changes`` are qubit, outcome of ``whole``, and block.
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
    outcome_of_row, firsts = number_distinct_rows(np.packbits(bits.T, axis=1), circuit)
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


def weighted_by_information(record: Record, paths: Sequence[PauliPath]) -> Record:
    """Give a twirl of n shots the weight :math:`n / (1 + ρ n)`, the inverse of its variance.

    ρ is the variance between twirls over that of one shot. It is averaged over its restricted
    likelihood, so that a few twirls with many shots cannot outweigh the rest by agreeing by chance.
    The counts are scaled to add up to the effective sample size, (Σf)²/Σf² for shots of weights f.

    With the twirls' weights w and mean parities m, a path whose parity is 1 in the share p of the
    shots has the restricted log-likelihood (Σ log w − log Σw − χ²)/2, where χ² = Σ w (m − m̄)²/(p(1
    − p)).
    """
    twirl = np.unique(record.cluster, return_inverse=True)[1]
    shots = np.bincount(twirl, record.shots)
    ones = record.totals(record.parities(paths))  # axes: path, circuit
    means = ones @ np.eye(len(shots))[twirl] / shots  # axes: path, twirl
    overall = (ones.sum(axis=1) + 1) / (shots.sum() + 2)
    logs = []
    for ratio in _RATIOS:
        weights = shots / (1 + ratio * shots)
        residual = means - (means @ weights / weights.sum())[:, None]
        chisq = (residual**2 @ weights / (overall * (1 - overall))).sum()
        logs.append((len(paths) * (np.log(weights).sum() - np.log(weights.sum())) - chisq) / 2)
    # The grid is geometric, so under a prior that is flat in ρ each point has the weight ρ.
    ratio = np.average(_RATIOS, weights=_RATIOS * np.exp(np.array(logs) - max(logs)))
    factors = 1 / (1 + ratio * shots)
    factors *= (factors @ shots) / (factors**2 @ shots)
    return record.recounted(record.counts * factors[twirl[record.circuit]])

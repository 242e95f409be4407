"""The record of some circuits that differ only by their twirls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.settings import PauliPath, Setting
from .reading import number_alike


class _Clustering(NamedTuple):
    """How a record's circuits are pooled."""

    #: The clusters that have circuits.
    used: np.ndarray
    #: The circuits sorted by their clusters, and where each cluster begins among them.
    circuits: np.ndarray
    firsts: np.ndarray
    #: Each used cluster's share of the shots.
    share: np.ndarray


@dataclass(frozen=True, eq=False)
class Record:
    """The shots of one setting and depth, with the twirls undone.

    Shots of a circuit that gave the same bits may share one *outcome*. Outcomes are listed circuit
    by circuit.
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
    #: Each circuit's place in the order of execution, and that of its job. A job that ran in chunks
    #: counts as several.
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
        """Where readings are not missing, or ``None`` if none is, as in every experiment's."""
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
        """The number of clusters that have circuits."""
        return len(self._clustering.used)

    def influence(self, totals: np.ndarray) -> np.ndarray:
        r"""Turn the circuits' ``totals`` (the last axis) into independent errors of their sum.

        Circuits are pooled in clusters, so that the result does not grow with the run. A cluster
        with the total :math:`t_k` and the share :math:`w_k` of the shots has the entry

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
        """Return the record for the use of some qubits, with the outcomes that they share merged.

        The other qubits count as unmeasured, and their last readouts mean nothing.
        """
        if len(qubits) == len(self.final):
            return self
        measured = tuple(q for q in self.setting.measured if q in qubits)
        slots = [self.setting.measured.index(q) for q in measured]
        bits = np.hstack([*self.readings[slots], self.final[list(qubits)].T])
        numbers, firsts = number_alike(np.packbits(bits, axis=1), self.circuit)
        final = np.zeros((len(self.final), len(firsts)), dtype=np.uint8)
        final[list(qubits)] = self.final[list(qubits)][:, firsts]
        return replace(
            self,
            setting=replace(self.setting, measured=measured),
            readings=self.readings[slots][:, firsts],
            final=final,
            counts=np.bincount(numbers, self.counts),
            circuit=self.circuit[firsts],
            twirl=self.twirl[slots],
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
        """Return 0 or 1 for each path and outcome, where the observable is +1 or −1.

        This is the deferred feed-forward: the readings that a path feeds forward are multiplied in.
        ``first_readings`` gives each path a pattern whose first readings are multiplied in as well.
        """
        slot = {qubit: index for index, qubit in enumerate(self.setting.measured)}
        parities = np.zeros((len(paths), len(self.counts)), dtype=np.uint8)
        for index, (path, parity) in enumerate(zip(paths, parities, strict=True)):
            for qubit in paulis.qubits_of(path.end(self.depth)):
                parity ^= self.final[qubit]
            if not self.setting.measured:
                continue
            even_rounds, odd_rounds, first_round = self._reading_bits
            # With MCMs, a path has one passage, or two that alternate.
            for qubit in paulis.qubits_of(path.passages[0].feed_forward):
                parity ^= even_rounds[slot[qubit]]
            for qubit in paulis.qubits_of(path.passages[-1].feed_forward):
                parity ^= odd_rounds[slot[qubit]]
            if first_readings:
                for qubit in paulis.qubits_of(first_readings[index]):
                    parity ^= first_round[slot[qubit]]
        return parities


def total_cycles(records: Sequence[Record]) -> float:
    """Return the cycles in all the shots of some records."""
    return sum(record.counts.sum() * record.depth for record in records)

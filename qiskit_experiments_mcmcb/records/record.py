"""The record of some circuits that differ only by their twirls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.settings import PauliPath, Setting
from .reading import number_alike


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
    #: Each circuit's place in the order of execution, and that of its job.
    time: np.ndarray
    job: np.ndarray
    #: Each circuit's cluster, out of ``clusters``; see :meth:`influence`.
    cluster: np.ndarray
    clusters: int
    #: The outcome of every shot, in each circuit's order of execution; ``None`` if not known.
    order: np.ndarray | None = None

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
    def _clustering(self) -> tuple[np.ndarray, ...]:
        """The clusters in use, the circuits sorted by them, where each begins, and its share."""
        by_cluster = np.argsort(self.cluster, kind="stable")
        firsts = np.flatnonzero(np.diff(self.cluster[by_cluster], prepend=-1))
        share = np.add.reduceat(self.shots[by_cluster], firsts) / self.shots.sum()
        return self.cluster[by_cluster[firsts]], by_cluster, firsts, share

    @property
    def num_twirls(self) -> int:
        """The number of clusters that have circuits."""
        return len(self._clustering[0])

    def influence(self, totals: np.ndarray) -> np.ndarray:
        r"""Turn the circuits' ``totals`` (the last axis) into independent errors of their sum.

        Circuits are pooled in clusters, so that the result does not grow with the run. A cluster
        with the total :math:`t_k` and the share :math:`w_k` of the shots has the entry

        .. math:: (t_k - w_k \textstyle\sum_j t_j) / \sqrt{1 - w_k}

        The dot product of two influences estimates the covariance of the two sums, variation
        between twirls included.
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
    def _features(self) -> np.ndarray:
        """The last readouts, then each measured qubit's even and odd parity and first reading."""
        if not self.setting.measured:
            return self.final
        packed = np.packbits(self.readings, axis=-1)
        folded = packed[..., 0].copy()
        for byte in range(1, packed.shape[-1]):
            folded ^= packed[..., byte]
        even_rounds, odd_rounds = np.uint8(0b10101010), np.uint8(0b01010101)
        even, odd = (np.bitwise_count(folded & mask) & 1 for mask in (even_rounds, odd_rounds))
        return np.concatenate([self.final, even, odd, packed[..., 0] >> 7])

    def parities(
        self, paths: Sequence[PauliPath], first_readings: Sequence[int] | None = None
    ) -> np.ndarray:
        """Return 0 or 1 for each path and outcome, where the observable is +1 or −1.

        This is the deferred feed-forward: the readings that a path feeds forward are multiplied in.
        ``first_readings`` gives each path a pattern whose first readings are multiplied in as well.
        """
        measured, n = self.setting.measured, len(self.final)
        slot = {q: n + j for j, q in enumerate(measured)}
        found = np.zeros((len(paths), len(self.counts)), dtype=np.uint8)
        for k, (path, parity) in enumerate(zip(paths, found, strict=True)):
            rows = paulis.qubits_of(path.end(self.depth))
            if measured:
                patterns = (
                    path.passages[0].feed_forward,
                    path.passages[-1].feed_forward,
                    first_readings[k] if first_readings else 0,
                )
                for part, feed_forward in enumerate(patterns):
                    rows += [slot[q] + part * len(measured) for q in paulis.qubits_of(feed_forward)]
            for row in rows:
                parity ^= self._features[row]
        return found


def total_cycles(records: Sequence[Record]) -> float:
    """Return the cycles in all the shots of some records."""
    return sum(record.counts.sum() * record.depth for record in records)

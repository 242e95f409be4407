"""From counts and circuit metadata to arrays of bits with the twirls undone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from ..circuits import metadata
from ..design import paulis
from ..design.design import Design
from ..design.settings import Path, Setting

#: One circuit's entry in ``ExperimentData.data()``.
Datum = dict[str, Any]


def outcome_bits(counts: Sequence[dict[str, int]], flips: np.ndarray) -> np.ndarray:
    """Return a row for each key of each circuit's counts, clbit 0 first, XORed with ``flips``."""
    sizes, width = [len(c) for c in counts], flips.shape[1]
    masks = np.repeat(flips[:, ::-1] ^ np.uint8(ord("0")), sizes, axis=0)
    keys = list(chain.from_iterable(counts))
    for tidy in (False, True):
        if tidy:
            keys = [_plain_key(key, width) for key in keys]
        text = np.frombuffer("".join(keys).encode(), dtype=np.uint8)
        if text.size == masks.size and (bits := masks ^ text.reshape(-1, width)).max(initial=0) < 2:
            return bits[:, ::-1]
    wrong = next(key for key in keys if len(key) != width or set(key) - {"0", "1"})
    raise ValueError(f"The outcome {wrong!r} does not fit a circuit with {width} clbits.")


def _plain_key(key: str, width: int) -> str:
    return (
        f"{int(key, 16):0{width}b}" if key.startswith("0x") else key.replace(" ", "").zfill(width)
    )


@dataclass(frozen=True, eq=False)
class Shots:
    """The distinct outcomes of the circuits of one setting and depth, in order of execution."""

    setting: Setting
    depth: int
    #: The MCM readings, with shape (measured qubits, outcomes, rounds).
    rounds: np.ndarray
    #: The last readout, with shape (qubits, outcomes).
    final: np.ndarray
    #: How often each outcome occurred.
    counts: np.ndarray
    #: Where each circuit's outcomes begin.
    starts: np.ndarray
    #: Where a twirl inverted a qubit, with shape (measured qubits, circuits, rounds).
    twirl: np.ndarray
    #: Each circuit's place in the run.
    times: np.ndarray
    #: The cluster of the first circuit, and the number of clusters; see :meth:`influence`.
    first_cluster: int
    clusters: int

    @cached_property
    def circuit(self) -> np.ndarray:
        """The circuit of each outcome."""
        sizes = np.diff(self.starts, append=len(self.counts))
        return np.repeat(np.arange(len(sizes)), sizes)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each outcome (the last axis) over each circuit's shots."""
        return np.add.reduceat(values * self.counts, self.starts, axis=-1)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Average a value of each outcome over each circuit's shots."""
        return self.totals(values) / np.add.reduceat(self.counts, self.starts)

    def influence(self, shares: np.ndarray) -> np.ndarray:
        """Turn the circuits' shares (the last axis) of a sum into independent parts of its error.

        The dot product of two influences estimates the covariance of the two sums, twirl-to-twirl
        variation included. Circuits are pooled into a fixed number of clusters, so that the size
        of an influence does not grow with the run.
        """
        count = shares.shape[-1]
        used = min(count, self.clusters)
        centred = (shares - shares.mean(axis=-1, keepdims=True)) * np.sqrt(used / (used - 1))
        pooled = np.zeros((*shares.shape[:-1], self.clusters))
        places = (self.first_cluster + np.arange(used)) % self.clusters
        for first in range(0, count, used):
            pooled[..., places[: count - first]] += centred[..., first : first + used]
        return pooled

    @cached_property
    def _features(self) -> np.ndarray:
        """The last readouts, then each measured qubit's even and odd parity and first reading."""
        if not self.setting.measured:
            return self.final
        packed = np.packbits(self.rounds, axis=-1)
        folded = packed[..., 0].copy()
        for byte in range(1, packed.shape[-1]):
            folded ^= packed[..., byte]
        even, odd = (np.bitwise_count(folded & np.uint8(mask)) & 1 for mask in (0xAA, 0x55))
        return np.concatenate([self.final, even, odd, packed[..., 0] >> 7])

    def parities(self, paths: Sequence[Path], leads: Sequence[int] | None = None) -> np.ndarray:
        """Return 0 or 1 for each path and outcome, where the observable is +1 or −1.

        This is the deferred feed-forward: the readings that a path toggles are multiplied in.
        ``leads`` gives each path a pattern whose first readings are multiplied in as well.
        """
        measured, n = self.setting.measured, len(self.final)
        slot = {q: n + j for j, q in enumerate(measured)}
        columns: list[int] = []
        ends = [0]
        for k, path in enumerate(paths):
            columns += paulis.qubits_of(path.end(self.depth))
            if measured:
                toggles = path.hops[0].toggle, path.hops[-1].toggle, leads[k] if leads else 0
                for part, toggle in enumerate(toggles):
                    columns += [slot[q] + part * len(measured) for q in paulis.qubits_of(toggle)]
            ends.append(len(columns))
        ones = np.ones(len(columns), dtype=np.uint8)
        shape = len(paths), len(self._features)
        return (sparse.csr_array((ones, columns, ends), shape=shape) @ self._features) & 1


class Run:
    """The data of one experiment, sorted by setting and depth.

    A depth with fewer than ``least`` circuits is left out: a single twirl says nothing about the
    variation between twirls.
    """

    def __init__(self, data: Iterable[Datum], least: int = 2):
        by_text: dict[str, dict[int, list[Datum]]] = defaultdict(lambda: defaultdict(list))
        texts, seen = set(), set()
        for datum in data:
            about = datum.get("metadata") or {}
            metadata.check_version(about)
            if "counts" not in datum:
                raise ValueError("The data hold no counts; run with meas_level=2.")
            texts.add(about["design"])
            if datum["counts"]:
                seen.add(about["index"])
                by_text[about["setting"]][int(about["xval"])].append(datum)
        designs = sorted(map(Design.decode, texts), key=lambda design: design.num_circuits)
        if not seen:
            raise ValueError("There are no data to analyse. Did every job fail?")
        if len({replace(design, num_circuits=0) for design in designs}) > 1:
            raise ValueError(
                f"The data mix {len(designs)} different experiments; analyze() tells them apart."
            )
        self.design = designs[-1]
        self.missing = self.design.num_circuits - len(seen)
        self.clusters = 512 if self.design.num_qubits <= 8 else 128
        self._groups: dict[Setting, list[tuple[int, int, list[Datum]]]] = {}
        first = 0
        for text in sorted(by_text):
            groups = self._groups.setdefault(Setting.decode(text), [])
            for depth, group in sorted(by_text[text].items()):
                if len(group) >= least:
                    group.sort(key=lambda datum: datum["metadata"]["index"])
                    groups.append((depth, first, group))
                    first += len(group)

    @property
    def settings(self) -> list[Setting]:
        """The settings that have data."""
        return [setting for setting, groups in self._groups.items() if groups]

    @property
    def gaps(self) -> str | None:
        """A sentence on the circuits that are missing, if any are."""
        if self.missing <= 0:
            return None
        return f"{self.missing} of {self.design.num_circuits} circuits are missing"

    def shots(self, setting: Setting) -> list[Shots]:
        """Return one setting's outcomes, by increasing depth."""
        return [self._shots(setting, *group) for group in self._groups[setting]]

    def _shots(self, setting: Setting, depth: int, first: int, group: list[Datum]) -> Shots:
        m, counts = len(setting.measured), [datum["counts"] for datum in group]
        about = [datum["metadata"] for datum in group]
        flips = metadata.read_flips(about, m * depth + setting.num_qubits)
        bits = outcome_bits(counts, flips)

        def by_qubit(rows: np.ndarray) -> np.ndarray:
            split = rows[:, : m * depth].reshape(len(rows), depth, m)
            return np.ascontiguousarray(split.transpose(2, 0, 1))

        return Shots(
            setting,
            depth,
            rounds=by_qubit(bits),
            final=np.ascontiguousarray(bits[:, m * depth :].T),
            counts=np.fromiter(chain.from_iterable(c.values() for c in counts), float, len(bits)),
            starts=np.cumsum([0] + [len(c) for c in counts[:-1]]),
            twirl=by_qubit(flips),
            times=np.array([entry["index"] for entry in about]),
            first_cluster=first,
            clusters=self.clusters,
        )

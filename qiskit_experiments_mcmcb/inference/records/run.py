"""All the records of one experiment."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ...circuits import metadata
from ...design.design import Design
from ...design.settings import Setting
from .outcomes import Datum, looks_sorted, outcome_bits, shot_order
from .record import Record


class PackedRecord(NamedTuple):
    """A :class:`Record` as it is kept and stored, with eight bits to a byte."""

    #: Each circuit's ``metadata``, ``job_id``, and ``arrival``: its place among the run's data.
    circuits: list[dict[str, Any]]
    #: The number of outcomes of each circuit.
    sizes: np.ndarray
    #: The clbits with the twirls undone. Axes: outcome, byte.
    bits: np.ndarray
    counts: np.ndarray
    #: As in :class:`Record`, but empty if it is not known.
    order: np.ndarray

    @classmethod
    def of(cls, arrivals: list[tuple[int, Datum]]) -> PackedRecord:
        """Pack the data of one setting and depth."""
        circuits = [
            {"metadata": datum["metadata"], "job_id": datum.get("job_id"), "arrival": arrival}
            for arrival, datum in arrivals
        ]
        counts = [datum["counts"] for _, datum in arrivals]
        sizes, twirls = np.array([len(own) for own in counts]), _twirls(circuits)
        bits = outcome_bits(counts, twirls.shape[1]) ^ np.repeat(twirls, sizes, axis=0)
        numbers = np.array(list(chain.from_iterable(own.values() for own in counts)))
        orders = [own for _, d in arrivals if d["counts"] and (own := shot_order(d)) is not None]
        order = np.zeros(0, dtype=np.int32)
        if orders and len(orders) == np.count_nonzero(sizes):
            firsts = (np.cumsum(sizes) - sizes)[sizes > 0].tolist()
            order = np.concatenate([own + first for own, first in zip(orders, firsts, strict=True)])
            order = order[:0] if looks_sorted(order, numbers, sizes) else order
        return cls(circuits, sizes, np.packbits(bits, axis=1), numbers, order)

    def data(self) -> Iterator[tuple[int, Datum]]:
        """Undo :meth:`of`."""
        twirls = _twirls(self.circuits)
        bits = np.unpackbits(self.bits, axis=1, count=(width := twirls.shape[1]))
        bits ^= np.repeat(twirls, self.sizes, axis=0)
        text = (bits[:, ::-1] + ord("0")).tobytes().decode()
        keys = [text[first : first + width] for first in range(0, len(text), width)]
        counts, shots = self.counts.tolist(), iter(self.order.tolist())
        edges = pairwise([0, *np.cumsum(self.sizes).tolist()])
        for circuit, (first, last) in zip(self.circuits, edges, strict=True):
            datum = {"metadata": circuit["metadata"], "job_id": circuit["job_id"]}
            datum["counts"] = dict(zip(keys[first:last], counts[first:last], strict=True))
            if len(self.order) and last > first:
                number = round(sum(counts[first:last]))
                datum["memory"] = [keys[next(shots)] for _ in range(number)]
            yield circuit["arrival"], datum


def _twirls(circuits: list[dict[str, Any]]) -> np.ndarray:
    """Return the clbits that the twirls inverted. Axes: circuit, clbit."""
    return metadata.read_flips([circuit["metadata"] for circuit in circuits])


class Run:
    """The records of one experiment, by setting and depth."""

    def __init__(self, data: Iterable[Datum]):
        alike = defaultdict(list)
        for arrival, datum in enumerate(data):
            about = datum.get("metadata") or {}
            metadata.check_version(about)
            if "counts" not in datum:
                raise ValueError("The data hold no counts; run with meas_level=2.")
            if min(datum["counts"].values(), default=1) <= 0:
                datum = {**datum, "counts": {k: n for k, n in datum["counts"].items() if n > 0}}
            alike[about["setting"], int(about["xval"])].append((arrival, datum))
        for arrivals in alike.values():
            arrivals.sort(key=lambda pair: pair[1]["metadata"]["index"])
        self._adopt([PackedRecord.of(alike[key]) for key in sorted(alike)])

    @classmethod
    def of_packed(cls, packed: list[PackedRecord]) -> Run:
        """Return the run whose ``packed`` records these are."""
        run = cls.__new__(cls)
        run._adopt(packed)
        return run

    def _adopt(self, packed: list[PackedRecord]) -> None:
        self.packed = packed
        done = [c for p in packed for c, size in zip(p.circuits, p.sizes, strict=True) if size]
        if not done:
            raise ValueError("There are no data to analyse. Did every job fail?")
        texts = {circuit["metadata"]["design"] for part in packed for circuit in part.circuits}
        designs = sorted(map(Design.decode, texts), key=lambda design: design.num_circuits)
        if len({replace(design, num_circuits=0) for design in designs}) > 1:
            raise ValueError(
                f"The data mix {len(designs)} different experiments; analyze() tells them apart."
            )
        self.design = designs[-1]
        self.missing = self.design.num_circuits - len({c["metadata"]["index"] for c in done})
        self.clusters = 512 if self.design.num_qubits <= 8 else 128
        self._times = _order_of_execution(done)
        self._by_setting: dict[Setting, list[tuple[PackedRecord, int]]] = defaultdict(list)
        first_cluster = 0
        for part in packed:
            if part.sizes.any():
                setting = Setting.decode(part.circuits[0]["metadata"]["setting"])
                self._by_setting[setting].append((part, first_cluster))
                first_cluster += len(part.circuits)

    def data(self) -> list[Datum]:
        """Return the circuits in the form of ``ExperimentData.data()``."""
        by_arrival = dict(chain.from_iterable(part.data() for part in self.packed))
        return [by_arrival[arrival] for arrival in sorted(by_arrival)]

    @property
    def settings(self) -> list[Setting]:
        """The settings that have data."""
        return list(self._by_setting)

    @property
    def gaps(self) -> str | None:
        """A sentence on the circuits that are missing, if any are."""
        if self.missing <= 0:
            return None
        return f"{self.missing} of {self.design.num_circuits} circuits are missing"

    def shots(self, setting: Setting) -> list[Record]:
        """Return one setting's records, by increasing depth."""
        return [self._record(setting, *part) for part in self._by_setting[setting]]

    def _record(self, setting: Setting, packed: PackedRecord, first_cluster: int) -> Record:
        circuits = [c for c, size in zip(packed.circuits, packed.sizes, strict=True) if size]
        depth, measured = int(circuits[0]["metadata"]["xval"]), len(setting.measured)

        def by_qubit(clbits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rounds = clbits[:, : measured * depth].reshape(len(clbits), depth, measured)
            return rounds.transpose(2, 0, 1).copy(), clbits[:, measured * depth :].T.copy()

        twirls = _twirls(circuits)
        readings, final = by_qubit(np.unpackbits(packed.bits, axis=1, count=twirls.shape[1]))
        twirl, final_twirl = by_qubit(twirls)
        time, job = np.array([self._times[circuit["arrival"]] for circuit in circuits]).T
        # A twirl that was run twice is still one twirl, and so stays in one cluster.
        twirls_seen: dict[tuple[int, str], int] = {}
        names = ((c["metadata"]["index"], c["metadata"]["flips"]) for c in circuits)
        numbers = np.array([twirls_seen.setdefault(name, len(twirls_seen)) for name in names])
        return Record(
            setting,
            readings,
            final,
            packed.counts.astype(float),
            np.repeat(np.arange(len(circuits)), packed.sizes[packed.sizes > 0]),
            twirl,
            final_twirl,
            time,
            job,
            (first_cluster + numbers) % self.clusters,
            self.clusters,
            packed.order if len(packed.order) else None,
        )


def _order_of_execution(circuits: list[dict[str, Any]]) -> dict[int, tuple[int, int]]:
    """Return the place in time of each circuit and of its job, by the circuit's arrival.

    Circuits are submitted by their index. Those that repeat an index were added afterwards.
    """
    repeats: Counter[int] = Counter()
    places = []
    for circuit in sorted(circuits, key=lambda circuit: circuit["arrival"]):
        index = circuit["metadata"]["index"]
        places.append((repeats[index], index, circuit["arrival"], circuit["job_id"]))
        repeats[index] += 1
    jobs: dict[Any, int] = {}
    return {
        arrival: (time, jobs.setdefault((repeat, job_id), len(jobs)))
        for time, (repeat, _, arrival, job_id) in enumerate(sorted(places))
    }

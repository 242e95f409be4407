"""All the records of one experiment, and the order in which its circuits ran."""

from __future__ import annotations

import math
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from ..circuits import metadata
from ..design.design import Aim, Design
from ..design.kinds import ExperimentKind
from ..design.settings import Setting
from ..design.timing import Reported
from ..outcomes import CHUNK, Datum, Outcomes, PackedDatum, execution_of
from .components import design_identity, split_templates, twirl_name, without_copies
from .reading import has_bit_strings, looks_sorted, number_distinct_rows, outcomes_of
from .record import Record, num_parts, split_by_block_length, weighted_by_information
from .strays import Strays

#: The note for circuits that come without the times of their chunks.
ASSUMED_ORDER = (
    "the shots came without times, so the jobs are taken to have run in their order, each as one "
    "loop over its shots or over its circuits"
)


class ExecutionTime(NamedTuple):
    """A circuit's rank in time, and that of its *loop*: its chunk if known, or else its job."""

    rank: int
    loop: int
    #: The loop's share of the time that all the loops took; NaN unless they all have times.
    share: float


def execution_times(circuits: Sequence[dict[str, Any]]) -> dict[int, ExecutionTime]:
    """Return when each circuit ran, keyed by its ``arrival``.

    Chunks' times give the order if all circuits of a run have them. Otherwise it is the order of
    submission, which is by ``index``. Circuits that repeat an index, or whose design has another
    size, belong to a later run.
    """
    repeats: Counter[tuple[str, int]] = Counter()
    runs: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for circuit in sorted(circuits, key=lambda circuit: circuit["arrival"]):
        design, index = circuit["metadata"]["design"], circuit["metadata"]["index"]
        runs.setdefault((design, repeats[design, index]), []).append(circuit)
        repeats[design, index] += 1

    everything_timed = all(circuit.get(CHUNK) for circuit in circuits)
    entries = []
    for run, members in enumerate(runs.values()):
        timed = all(circuit.get(CHUNK) for circuit in members)
        for circuit in members:
            start, stop = circuit[CHUNK] if timed else (0.0, 0.0)
            loop = 0 if everything_timed else run, start, stop
            entries.append((loop, circuit["metadata"]["index"], circuit["arrival"], circuit))
    seconds = sum(stop - start for _, start, stop in {loop for loop, *_ in entries})
    loops: dict[Any, int] = {}
    times = {}
    for rank, (loop, _, arrival, circuit) in enumerate(sorted(entries)):
        _, start, stop = loop
        number = loops.setdefault((loop, circuit["job_id"]), len(loops))
        share = (stop - start) / seconds if everything_timed and stop > start else math.nan
        times[arrival] = ExecutionTime(rank, number, share)
    return times


class PackedRecord(NamedTuple):
    """A :class:`Record` as it is kept and stored, with eight bits to a byte."""

    #: Each circuit's ``metadata``, ``job_id``, any ``chunk``, and ``arrival``, which is its index
    #: in the run's data.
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
            {"metadata": datum["metadata"], **execution_of(datum), "arrival": arrival}
            for arrival, datum in arrivals
        ]
        twirls = _inverted_clbits(circuits)
        outcomes = [outcomes_of(datum, twirls.shape[1]) for _, datum in arrivals]
        rows_by_circuit = [len(of_circuit.packed) for of_circuit in outcomes]
        circuit = np.repeat(np.arange(len(circuits)), rows_by_circuit)
        bits = np.packbits(Outcomes.joined(outcomes), axis=1)
        outcome_of_row, firsts = number_distinct_rows(bits, circuit)
        sizes = np.bincount(circuit[firsts], minlength=len(circuits))
        bits = bits[firsts] ^ np.packbits(twirls, axis=1)[circuit[firsts]]
        if all(of_circuit.counts is None or not len(of_circuit.counts) for of_circuit in outcomes):
            counts = np.bincount(outcome_of_row)  # Each row is one shot.
            ordered = not looks_sorted(outcome_of_row, counts, sizes)
        else:
            shots_by_circuit = (
                np.ones(len(o.packed), int) if o.counts is None else o.counts for o in outcomes
            )
            shots = np.concatenate([of_rows for of_rows in shots_by_circuit if len(of_rows)])
            counts = np.bincount(outcome_of_row, shots).astype(shots.dtype)
            ordered = False
        order = outcome_of_row.astype(np.int32) if ordered else np.zeros(0, np.int32)
        return cls(circuits, sizes, bits, counts, order)

    def data(self) -> Iterator[tuple[int, Datum]]:
        """Undo :meth:`of`."""
        twirls = _inverted_clbits(self.circuits)
        bits = self.bits ^ np.repeat(np.packbits(twirls, axis=1), self.sizes, axis=0)
        packed, width, _, _ = Outcomes.of_bits(np.unpackbits(bits, axis=1, count=twirls.shape[1]))
        edges = np.cumsum([0, *self.sizes]).tolist()
        shots_before = np.append(0, np.cumsum(self.counts))
        for circuit, (first, last) in zip(self.circuits, pairwise(edges), strict=True):
            outcomes = Outcomes(packed[first:last], width, self.counts[first:last])
            if len(self.order) and last > first:
                shots = slice(int(shots_before[first]), int(shots_before[last]))
                outcomes = Outcomes(packed[self.order[shots]], width)
            fields = {"metadata": circuit["metadata"], **execution_of(circuit)}
            yield circuit["arrival"], PackedDatum(outcomes, **fields)


def _circuits_with_shots(packed: PackedRecord) -> list[dict[str, Any]]:
    return [circuit for circuit, size in zip(packed.circuits, packed.sizes, strict=True) if size]


def _inverted_clbits(circuits: list[dict[str, Any]]) -> np.ndarray:
    """Return the clbits that the twirls inverted. Axes: circuit, clbit."""
    return metadata.read_flips([circuit["metadata"] for circuit in circuits])


class Run:
    """The records of one experiment, by setting and depth."""

    #: The circuits that were left out because their shots had been given before.
    copies = 0

    def __init__(self, data: Iterable[Datum]):
        given = list(split_templates(data))
        for datum in given:
            metadata.check_version(datum.get("metadata") or {})
            if "counts" not in datum and not has_bit_strings(datum):
                raise ValueError("The data hold no counts or bit strings; run with meas_level=2.")
        distinct = without_copies(given)
        self.copies = len(given) - len(distinct)
        alike = defaultdict(list)
        for arrival, datum in enumerate(distinct):
            about = datum["metadata"]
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
        self._done = [circuit for record in packed for circuit in _circuits_with_shots(record)]
        if not self._done:
            raise ValueError("There are no data to analyse: the jobs failed, or are missing.")
        texts = {circuit["metadata"]["design"] for record in packed for circuit in record.circuits}
        designs = set(map(design_identity, texts))
        if len(designs) > 1:
            raise ValueError(
                f"The data mix {len(designs)} different experiments; analyze() tells them apart."
            )
        self.design = designs.pop()
        metadata.shared_calibration(circuit["metadata"] for circuit in self._done)
        self._as_planned = {text: Design.decode(text) for text in texts}
        self._planned = sum(design.num_circuits for design in self._as_planned.values())
        indices = {(c["metadata"]["design"], c["metadata"]["index"]) for c in self._done}
        self.missing = self._planned - len(indices)
        self.clusters = 512 if self.design.num_qubits <= 8 else 128
        self._times = execution_times(self._done)
        #: Whether a service that runs jobs in chunks has left out their times.
        self.lacks_times = any(circuit.get(CHUNK) == [] for circuit in self._done)
        self._by_setting: dict[Setting, list[tuple[PackedRecord, int]]] = defaultdict(list)
        first_cluster = 0
        for record in packed:
            if record.sizes.any():
                setting = Setting.decode(record.circuits[0]["metadata"]["setting"])
                self._by_setting[setting].append((record, first_cluster))
                if not (setting.for_sign or setting.pairs):  # which need no clusters
                    first_cluster += len(record.circuits) * num_parts(setting)

    def data(self) -> list[Datum]:
        """Return the circuits in the form of ``ExperimentData.data()``."""
        by_arrival = dict(chain.from_iterable(record.data() for record in self.packed))
        return [by_arrival[arrival] for arrival in sorted(by_arrival)]

    @property
    def settings(self) -> list[Setting]:
        """The settings that have data, but for those of the angles and of the ``strays``."""
        return [setting for setting in self._by_setting if not (setting.pairs or setting.for_sign)]

    @property
    def angle_settings(self) -> list[Setting]:
        """The settings that measure coherent angles, and have data."""
        return [setting for setting in self._by_setting if setting.pairs]

    @cached_property
    def strays(self) -> Strays:
        """The stray Paulis, which are undone in all :meth:`shots`."""
        for_signs = (setting for setting in self._by_setting if setting.for_sign)
        return Strays.of(self.design, list(chain.from_iterable(map(self._records, for_signs))))

    @property
    def aim(self) -> Aim | None:
        """The finest precision that any of the pooled runs was planned for, and their QPU time.

        The time counts only the circuits that came back, each as often as it did.
        """
        aims = {text: design.aim for text, design in self._as_planned.items() if design.aim}
        if not (precisions := [aim.precision for aim in aims.values() if aim.precision]):
            return None
        done = Counter(circuit["metadata"]["design"] for circuit in self._done)
        seconds = sum(
            aim.seconds * done[text] / self._as_planned[text].num_circuits
            for text, aim in aims.items()
        )
        return Aim(min(precisions), seconds)

    @property
    def reported(self) -> Reported | None:
        """The calibration that the backend reported for the last of the pooled runs."""
        last = max(self._done, key=lambda circuit: self._times[circuit["arrival"]].rank)
        return self._as_planned[last["metadata"]["design"]].reported

    @property
    def omissions(self) -> str | None:
        """A sentence on the circuits that are missing or were given twice, if any are."""
        clauses = []
        if self.missing > 0:
            clauses.append(f"{self.missing} of {self._planned} circuits are missing")
        if self.copies > 0:
            clauses.append(f"the shots of {self.copies} circuits were given twice, and count once")
        return "; ".join(clauses) or None

    @property
    def label(self) -> str:
        """A name for the experiment, with a checksum of its shots to tell it from similar ones."""
        design = self.design
        checksum = 0
        for record in self.packed:
            checksum += zlib.crc32(record.circuits[0]["metadata"]["design"].encode())
            checksum += int(record.counts @ record.bits.sum(axis=1, dtype=np.int64))
        gate = design.gate if design.experiment is ExperimentKind.CLIFFORD else None
        what = gate.name if gate else design.experiment.value
        where = ",".join(map(str, design.qubits[:4]))
        if design.num_qubits > 4:
            where += ",…"
        return f"{what} on {where} #{zlib.crc32(str(checksum).encode()):08x}"

    def shots(self, setting: Setting) -> list[Record]:
        """Return one setting's records by increasing depth, or by the length of its blocks."""
        records = list(map(self.strays.undone, self._records(setting)))
        return split_by_block_length(*records) if setting.blocks else records

    def _records(self, setting: Setting) -> list[Record]:
        return [
            self._record(setting, packed, first_cluster)
            for packed, first_cluster in self._by_setting[setting]
        ]

    def between_blocks(self, setting: Setting) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the readings between a setting's blocks, with the axes qubit, MCM and outcome.

        Each outcome's shots follow, and where each circuit's outcomes begin.
        """
        ((packed, _),), n = self._by_setting[setting], setting.num_qubits
        firsts = np.cumsum([0, *(n + len(setting.measured) * k for k in setting.blocks)])
        clbits = np.unpackbits(packed.bits, axis=1).T[np.arange(n)[:, None] + firsts]
        sizes = packed.sizes[packed.sizes > 0]
        return clbits, packed.counts.astype(float), np.cumsum(sizes) - sizes

    def _record(self, setting: Setting, packed: PackedRecord, first_cluster: int) -> Record:
        circuits = _circuits_with_shots(packed)
        depth = setting.rounds(int(circuits[0]["metadata"]["xval"]))
        measured = len(setting.read)

        def by_qubit(clbits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Split rows of clbits into the MCMs' readings and the last readout, by qubit."""
            rounds = clbits[:, : measured * depth].reshape(len(clbits), depth, measured)
            return rounds.transpose(2, 0, 1).copy(), clbits[:, measured * depth :].T.copy()

        twirls = _inverted_clbits(circuits)
        readings, final = by_qubit(np.unpackbits(packed.bits, axis=1, count=twirls.shape[1]))
        twirl, final_twirl = by_qubit(twirls)
        times = [self._times[circuit["arrival"]] for circuit in circuits]
        time, loop, share = map(np.array, zip(*times, strict=True))
        # A twirl that was run twice is still one twirl, and so stays in one cluster.
        twirls_seen: dict[tuple[Any, ...], int] = {}
        names = map(twirl_name, circuits)
        numbers = np.array([twirls_seen.setdefault(name, len(twirls_seen)) for name in names])
        return Record(
            setting=setting,
            readings=readings,
            final=final,
            counts=packed.counts.astype(float),
            circuit=np.repeat(np.arange(len(circuits)), packed.sizes[packed.sizes > 0]),
            twirl=twirl,
            final_twirl=final_twirl,
            time=time,
            job=loop,
            cluster=(first_cluster + numbers * num_parts(setting)) % self.clusters,
            clusters=self.clusters,
            order=packed.order if len(packed.order) else None,
            time_share=share if np.isfinite(share).all() else None,
        )


def weighted_records(run: Run, setting: Setting) -> list[Record]:
    """Return a setting's records, with counts that are proportional to their information.

    A depth with one twirl is left out: it says nothing about the variation between twirls.
    """
    records = [record for record in run.shots(setting) if np.ptp(record.cluster)]
    paths = run.design.paths(setting)
    return [weighted_by_information(r, paths) if np.ptp(r.shots) else r for r in records]

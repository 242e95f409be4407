"""An experiment's shots, packed, so that a saved run can be analysed again without its jobs.

A run can also hold *live* circuits, those of ``ExperimentData.data()``, which come from its jobs or
from ``add_data``. The functions here join the stored and the live circuits of each experiment.
"""

from __future__ import annotations

import base64
import copy
import io
import json
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..circuits import metadata
from ..circuits.metadata import DRY_RUN
from ..design.design import Design
from ..fitted import FittedRun, FittedTest
from ..progress import progress
from ..records import CompositeIndex, Datum, PackedRecord, Run, execution_name, split_components
from ..results.rows import Results

VERSION = 2
#: The records' key in ``ExperimentData.metadata``.
KEY = "shot_records"
_ARRAYS = ("sizes", "bits", "counts", "order")


class ShotRecords:
    """An experiment's records, compressed only when they are saved and read only when used.

    They live in the run's metadata, not in an artifact, because metadata is all that a composite
    analysis hands down to its components. A component's metadata is a shallow copy of an entry in
    its parent's, so filling this object fills the parent's too.
    """

    def __init__(self, options: dict[str, Any] | None = None) -> None:
        #: The analysis options that the user last set, which a new analysis starts from.
        self.options = options or {}
        #: The results that the last analysis published, and the fits of these shots so far. They
        #: are not saved.
        self.results: Results | None = None
        self.fits: tuple[FittedRun | FittedTest, ...] = ()
        self._run: Run | None = None
        self._saved: dict[str, Any] = {"version": VERSION, "packed": None}

    def __bool__(self) -> bool:
        return bool(self._run or self._saved["packed"])

    def __repr__(self) -> str:
        return f"ShotRecords({'filled' if self else 'empty'})"

    def __deepcopy__(self, memo: dict[int, Any]) -> ShotRecords:
        return copy.copy(self)

    def fill(self, run: Run) -> None:
        """Keep these records."""
        self._run = run
        self._saved = {"version": VERSION, "packed": None}
        self.results = None
        self.fits = ()

    @property
    def run(self) -> Run:
        """The records as a ``Run``. They must have been filled."""
        if self._run is None:
            raw = io.BytesIO(base64.b64decode(self._saved["packed"]))
            with np.load(raw, allow_pickle=False) as archive:
                old = self._saved["version"] == 1
                self._run = Run(_read_version_1(archive)) if old else _read_archive(archive)
        return self._run

    @property
    def circuits(self) -> list[dict[str, Any]]:
        """The ``metadata`` and ``job_id`` of each circuit, and its ``chunk`` if it has one."""
        return (
            [circuit for packed in self.run.packed for circuit in packed.circuits] if self else []
        )

    @property
    def data(self) -> list[Datum]:
        """The circuits, in the form of ``ExperimentData.data()``."""
        return self.run.data() if self else []

    def __json_encode__(self) -> dict[str, Any]:
        if self._saved["packed"] is None and self._run:
            self._saved = {"version": VERSION, "packed": _write_archive(self._run)}
        return {**self._saved, "options": self.options}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> ShotRecords:
        if value["version"] not in (1, VERSION):
            raise ValueError(
                f"The shot records have version {value['version']!r}, but this release reads "
                f"up to version {VERSION}. Upgrade qiskit-experiments-mcmcb."
            )
        records = cls(value.get("options"))
        records._saved = dict(value)
        return records


def _write_archive(run: Run) -> str:
    """Write an npz archive in base64: the fields of each packed record, with its number.

    With the twirls undone, the bits compress well. The default level of ``savez_compressed`` would
    save another tenth of the space, in three times the time.
    """
    circuits = json.dumps([record.circuits for record in run.packed]).encode()
    arrays: dict[str, Any] = {
        f"{name}_{number}": getattr(record, name)
        for number, record in enumerate(run.packed)
        for name in _ARRAYS
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=2) as archive:
        for name, array in {"circuits": np.frombuffer(circuits, np.uint8), **arrays}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)
    return base64.b64encode(buffer.getvalue()).decode()


def _read_archive(archive: Mapping[str, np.ndarray]) -> Run:
    return Run.of_packed(
        [
            PackedRecord(circuits, **{name: archive[f"{name}_{number}"] for name in _ARRAYS})
            for number, circuits in enumerate(json.loads(archive["circuits"].tobytes()))
        ]
    )


def _read_version_1(archive: Mapping[str, np.ndarray]) -> Iterator[Datum]:
    """Read the circuits one after the other; this version has no order of the shots."""
    counts, bits = archive["counts"], archive["bits"]
    for about, job_id, size in json.loads(archive["circuits"].tobytes()):
        length = -(-metadata.num_clbits(about) // 8)
        circuit = {"metadata": about, "job_id": job_id, "arrival": 0}
        rows = bits[: size * length].reshape(size, length)
        record = PackedRecord([circuit], np.array([size]), rows, counts[:size], np.zeros(0, int))
        yield from (datum for _, datum in record.data())
        bits, counts = bits[size * length :], counts[size:]


class Benchmark(NamedTuple):
    """One of this package's experiments in a run."""

    #: The indices of its component, level by level, in a composite run.
    place: CompositeIndex
    design: Design
    #: Its live circuits, of which some may be in its ``records`` too.
    live: list[Datum]
    #: Its entry in the run's metadata, if it has one.
    records: ShotRecords | None

    @property
    def circuits(self) -> list[Datum]:
        """Its stored and its live circuits, each once."""
        return with_stored(self.live, self.records)

    @property
    def is_stored(self) -> bool:
        """Whether its records have every one of its live circuits."""
        stored = () if self.records is None else self.records.circuits
        return set(map(execution_name, stored)).issuperset(map(execution_name, self.live))

    @property
    def options(self) -> dict[str, Any]:
        """The analysis options that the user last set for it."""
        return {} if self.records is None else self.records.options


def live_data(data: ExperimentData) -> list[Datum]:
    """Return a run's live circuits, without the warning that a loaded run logs for having none."""
    return data.data() if data.provider is not None or len(data._result_data) else []


def with_stored(live: Sequence[Datum], records: Any) -> list[Datum]:
    """Return the stored circuits that are not among the ``live`` ones, and then those."""
    if not isinstance(records, ShotRecords) or not records:
        return list(live)
    live_names = set(map(execution_name, live))
    if live_names.issuperset(map(execution_name, records.circuits)):
        return list(live)
    return [*(datum for datum in records.data if execution_name(datum) not in live_names), *live]


def benchmarks_in(about: dict[str, Any], live: Sequence[Datum]) -> list[Benchmark]:
    """List the experiments that have circuits in a run's metadata or among its ``live`` ones.

    Live circuits join a stored experiment of the same design, by preference the one at the same
    position in the composite run.
    """
    entries = dict(record_places(about))
    stored = [
        Benchmark(at, records.run.design, [], records) for at, records in entries.items() if records
    ]
    found = list(stored)
    by_place = {benchmark.place: benchmark for benchmark in stored}
    for (place, design), circuits in split_components(live).items():
        if place in by_place:
            candidates = [by_place[place], *stored]
        else:  # empty records take the circuits of their own component
            candidates = [] if place in entries else stored
        if alike := next((b for b in candidates if b.design == design), None):
            alike.live.extend(circuits)
        elif place in by_place:
            found.append(Benchmark(place, design, circuits, None))
        else:
            by_place[place] = Benchmark(place, design, circuits, entries.get(place))
            found.append(by_place[place])
    return sorted(found, key=lambda benchmark: benchmark.place)


def store_live_shots(about: dict[str, Any], live: Sequence[Datum]) -> None:
    """Add to a run's records the circuits that no analysis has put there yet."""
    live = [datum for datum in live if DRY_RUN not in (datum.get("metadata") or {})]
    if not (live and any(record_places(about))):
        return
    for benchmark in benchmarks_in(about, live):
        if (records := benchmark.records) is None:
            checks.warn(
                f"The added circuits on qubits {list(benchmark.design.qubits)} are of another "
                "experiment, and are not saved with this run. analyze([a, b]) joins two runs."
            )
        elif not benchmark.is_stored:
            records.fill(Run(benchmark.circuits))


def has_shots(about: dict[str, Any]) -> bool:
    """Tell whether a run's metadata hold any shots."""
    return any(records for _, records in record_places(about))


def record_places(
    about: dict[str, Any], place: CompositeIndex = ()
) -> Iterator[tuple[CompositeIndex, ShotRecords]]:
    """Yield the records in a run's metadata, each with the indices of its component."""
    if isinstance(records := about.get(KEY), ShotRecords):
        yield place, records
    for index, component in enumerate(about.get("component_metadata", ())):
        yield from record_places(component, (*place, index))


def compress_all(about: dict[str, Any]) -> None:
    """Compress the shots of a run's experiments for saving, in threads, which zlib lets run."""
    stored = [records for _, records in record_places(about)]
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        done = threads.map(ShotRecords.__json_encode__, stored)
        list(progress(done, "Compressing shots", len(stored)))

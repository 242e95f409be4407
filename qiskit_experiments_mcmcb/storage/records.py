"""An experiment's shots, packed, so that a saved run can be analysed again without its jobs."""

from __future__ import annotations

import base64
import copy
import io
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..circuits import metadata
from ..fitted.cycle import FittedRun
from ..fitted.markovianity import FittedTest
from ..records import Datum, PackedRecord, Run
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
        #: The analysis options that were last named, which a new analysis starts from.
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

    def _opened(self) -> Run | None:
        if self._run is None and self._saved["packed"]:
            raw = io.BytesIO(base64.b64decode(self._saved["packed"]))
            with np.load(raw, allow_pickle=False) as archive:
                old = self._saved["version"] == 1
                self._run = Run(_read_version_1(archive)) if old else _read_archive(archive)
        return self._run

    @property
    def run(self) -> Run:
        """The records, which must be filled."""
        run = self._opened()
        assert run is not None
        return run

    @property
    def circuits(self) -> list[dict[str, Any]]:
        """The ``metadata`` and ``job_id`` of each circuit, and its ``chunk`` if it has one."""
        run = self._opened()
        return [circuit for packed in run.packed for circuit in packed.circuits] if run else []

    @property
    def data(self) -> list[Datum]:
        """The circuits, in the form of ``ExperimentData.data()``."""
        run = self._opened()
        return run.data() if run else []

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

    With the twirls undone, the bits compress well.
    """
    circuits = json.dumps([record.circuits for record in run.packed]).encode()
    arrays: dict[str, Any] = {
        f"{name}_{number}": getattr(record, name)
        for number, record in enumerate(run.packed)
        for name in _ARRAYS
    }
    buffer = io.BytesIO()
    np.savez_compressed(buffer, circuits=np.frombuffer(circuits, dtype=np.uint8), **arrays)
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

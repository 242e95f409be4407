"""An experiment's shots, packed, so that a saved run can be analysed again without its jobs."""

from __future__ import annotations

import base64
import copy
import io
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..circuits import metadata
from ..design.settings import Setting
from ..inference.records import Datum, outcome_bits

VERSION = 1
#: The records' key in ``ExperimentData.metadata``.
KEY = "shot_records"


class ShotRecords:
    """Counts and circuit metadata, packed only when they are saved and unpacked when used.

    They live in the run's metadata, not in an artifact, because metadata is all that a composite
    analysis hands down to its components. A component's metadata is a shallow copy of an entry in
    its parent's, so filling this object fills the parent's too.
    """

    def __init__(self) -> None:
        self._data: list[Datum] | None = None
        self._packed: str | None = None

    def __bool__(self) -> bool:
        return bool(self._data or self._packed)

    def __repr__(self) -> str:
        return f"ShotRecords({'filled' if self else 'empty'})"

    def __deepcopy__(self, memo: dict[int, Any]) -> ShotRecords:
        return copy.copy(self)

    def fill(self, data: list[Datum]) -> None:
        """Keep these circuits' counts."""
        kept = [{key: datum.get(key) for key in ("metadata", "counts", "job_id")} for datum in data]
        if kept != self._data:
            self._data, self._packed = kept, None

    @property
    def data(self) -> list[Datum]:
        """The circuits, in the form of ``ExperimentData.data()``."""
        if self._data is None and self._packed:
            self._data = list(_unpack(self._packed))
        return self._data or []

    def __json_encode__(self) -> dict[str, Any]:
        if self._packed is None and self._data:
            self._packed = _pack(self._data)
        return {"version": VERSION, "packed": self._packed}

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> ShotRecords:
        if value["version"] != VERSION:
            raise ValueError(
                f"The shot records have version {value['version']!r}, but this release reads "
                f"version {VERSION}. Upgrade qiskit-experiments-mcmcb."
            )
        records = cls()
        records._packed = value["packed"]
        return records


def stored_records(about: dict[str, Any]) -> Iterator[ShotRecords]:
    """Yield the filled records in a run's metadata, and in that of its components."""
    if isinstance(records := about.get(KEY), ShotRecords) and records:
        yield records
    for component in about.get("component_metadata", ()):
        yield from stored_records(component)


def _flips(about: dict[str, Any], settings: dict[str, Setting]) -> np.ndarray:
    if about["setting"] not in settings:
        settings[about["setting"]] = Setting.decode(about["setting"])
    setting = settings[about["setting"]]
    width = len(setting.measured) * int(about["xval"]) + setting.num_qubits
    return metadata.read_flips([about], width)


def _pack(data: list[Datum]) -> str:
    """Write an npz archive in base64. With the twirls undone, the bits compress well."""
    settings: dict[str, Setting] = {}
    bits = [outcome_bits([d["counts"]], _flips(d["metadata"], settings)) for d in data]
    about = [[d["metadata"], d["job_id"], len(d["counts"])] for d in data]
    buffer = io.BytesIO()
    np.savez_compressed(
        buffer,
        circuits=np.frombuffer(json.dumps(about).encode(), dtype=np.uint8),
        counts=np.array([count for d in data for count in d["counts"].values()]),
        bits=np.concatenate([np.packbits(rows, axis=1).ravel() for rows in bits]),
    )
    return base64.b64encode(buffer.getvalue()).decode()


def _unpack(packed: str) -> Iterator[Datum]:
    with np.load(io.BytesIO(base64.b64decode(packed)), allow_pickle=False) as archive:
        circuits, counts, bits = (archive[name] for name in ("circuits", "counts", "bits"))
    settings: dict[str, Setting] = {}
    for about, job_id, size in json.loads(circuits.tobytes()):
        flips = _flips(about, settings)
        width = flips.shape[1]
        length = -(-width // 8)
        rows = np.unpackbits(bits[: size * length].reshape(size, length), axis=1, count=width)
        text = ((rows ^ flips)[:, ::-1] + ord("0")).tobytes().decode()
        own = {text[k * width : (k + 1) * width]: n for k, n in enumerate(counts[:size].tolist())}
        yield {"metadata": about, "counts": own, "job_id": job_id}
        bits, counts = bits[size * length :], counts[size:]

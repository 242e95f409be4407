"""A circuit's outcomes as an array of bits, and the dictionaries in which Qiskit keeps them.

Bit strings take tens of times the memory of packed bits, and longer to parse than to simulate. So
the strings are made only on demand.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

#: One circuit's entry in ``ExperimentData.data()``.
Datum = dict[str, Any]
#: A datum's key for the start and stop of its *chunk*, the circuits that IBM's service runs in one
#: loop over the shots. They are in seconds since 1970, or an empty list if the service gave none.
CHUNK = "chunk"


def execution_of(datum: Datum) -> dict[str, Any]:
    """Return the fields that say in which job, and when, a circuit ran."""
    return {"job_id": datum.get("job_id")} | ({CHUNK: datum[CHUNK]} if CHUNK in datum else {})


class Outcomes(NamedTuple):
    """A circuit's outcomes: ``width`` clbits of each row of ``packed``, starting at ``first``."""

    #: Eight clbits to a byte, the lowest first. Axes: outcome, byte.
    packed: np.ndarray
    width: int
    #: The shots of each outcome. ``None`` if each is one shot, in the order of execution.
    counts: np.ndarray | None = None
    first: int = 0

    @classmethod
    def of_bits(cls, bits: np.ndarray, counts: np.ndarray | None = None) -> Outcomes:
        """Pack an array with the axes: outcome, clbit."""
        return cls(np.packbits(bits, axis=1, bitorder="little"), bits.shape[1], counts)

    @staticmethod
    def joined(circuits: Sequence[Outcomes]) -> np.ndarray:
        """Unpack and stack the outcomes of circuits of one width. Axes: outcome, clbit."""
        unpacked = []
        for (first, width), alike in groupby(circuits, key=attrgetter("first", "width")):
            bytes_used = slice(first // 8, -(-(first + width) // 8))
            packed = np.concatenate([outcomes.packed[:, bytes_used] for outcomes in alike])
            bits = np.unpackbits(packed, axis=1, bitorder="little")
            offset = first % 8
            unpacked.append(bits[:, offset : offset + width])
        return np.concatenate(unpacked)

    def strings(self) -> list[str]:
        """Write each outcome with clbit 0 rightmost."""
        text = np.full((len(self.packed), self.width + 1), ord("\n"), dtype=np.uint8)
        text[:, :-1] = self.joined([self])[:, ::-1] + ord("0")
        return str(text.data, "ascii").split("\n")[:-1]

    def written(self, hexadecimal: bool = False) -> dict[str, Any]:
        """Return the ``counts``, and the ``memory`` if the order of the shots is known."""
        strings = self.strings()
        if self.counts is not None:
            counts: Counter[str] = Counter()
            for string, count in zip(strings, self.counts.tolist(), strict=True):
                counts[string] += count
            return {"counts": dict(counts)}
        counts = Counter(strings)
        # Equal shots share one string, which saves memory.
        shared = {key: hex(int(key or "0", 2)) if hexadecimal else key for key in counts}
        return {"counts": dict(counts), "memory": list(map(shared.__getitem__, strings))}


class PackedDatum(dict[str, Any]):
    """A circuit's data, whose ``counts`` and ``memory`` are unpacked when they are first used.

    From then on it is a plain dictionary, which a user may change, and ``outcomes`` is ``None``.
    """

    __slots__ = ("_hexadecimal", "outcomes")

    def __init__(self, outcomes: Outcomes, hexadecimal: bool = False, **fields: Any):
        super().__init__(fields, counts=None)
        if outcomes.counts is None:
            super().__setitem__("memory", None)
        self.outcomes: Outcomes | None = outcomes
        self._hexadecimal = hexadecimal

    def _write(self, key: str = "counts") -> None:
        outcomes = self.outcomes
        if key in ("counts", "memory") and outcomes is not None:
            super().update(outcomes.written(self._hexadecimal))
            self.outcomes = None

    def _plain(self) -> Datum:
        self._write()
        return dict(super().items())

    def __getitem__(self, key: str) -> Any:
        self._write(key)
        return super().__getitem__(key)

    def __setitem__(self, key: str, value: Any) -> None:
        self._write(key)
        super().__setitem__(key, value)

    def __delitem__(self, key: str) -> None:
        self._write(key)
        super().__delitem__(key)

    def __iter__(self) -> Iterator[str]:
        # With this defined, dict(datum) and {**datum} look each value up.
        return super().__iter__()

    def __eq__(self, other: object) -> bool:
        return self._plain() == (other._plain() if isinstance(other, PackedDatum) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __repr__(self) -> str:
        return repr(self._plain())

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._plain(),)

    def get(self, key: str, default: Any = None) -> Any:
        """As for any dictionary."""
        self._write(key)
        return super().get(key, default)


def _writing_first(name: str) -> Any:
    """Wrap a method of ``dict`` so that it unpacks the outcomes first."""

    def method(self: PackedDatum, *args: Any, **kwargs: Any) -> Any:
        self._write()
        return getattr(dict, name)(self, *args, **kwargs)

    return method


for _name in ("items", "values", "pop", "popitem", "setdefault", "update", "clear", "__ior__"):
    setattr(PackedDatum, _name, _writing_first(_name))


def with_fields(datum: Datum, **fields: Any) -> Datum:
    """Copy a datum with some fields replaced, such as ``metadata``, without unpacking it."""
    if not isinstance(datum, PackedDatum) or datum.outcomes is None:
        return {**datum, **fields}
    kept = {key: datum[key] for key in datum if key not in ("counts", "memory")}
    return PackedDatum(datum.outcomes, datum._hexadecimal, **{**kept, **fields})

"""Telling a circuit that was run again from one whose shots were given twice."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from ..circuits import metadata
from ..outcomes import Datum
from .components import identity
from .reading import outcomes_of

#: Few shots of a good qubit can repeat by chance, but not in this share of a job's circuits.
_COPIED_SHARE = 0.9


def twirl_name(circuit: Datum) -> tuple[Any, ...]:
    """Name a twirl of a circuit; runs with the same seed have the same twirls."""
    about = circuit["metadata"]
    experiment = _experiment_name(about["design"])
    return experiment, about["index"], about["setting"], about["xval"], about["flips"]


@lru_cache(maxsize=1024)
def _experiment_name(design: str) -> str:
    return identity(design).encode()


def execution_name(circuit: Datum) -> tuple[Any, ...]:
    """Name one execution of a twirl."""
    return circuit.get("job_id"), *twirl_name(circuit)


def without_copies(data: Sequence[Datum]) -> list[Datum]:
    """Leave out the circuits that repeat earlier ones shot for shot, where their whole job does."""
    earlier: dict[tuple[Any, ...], list[Datum]] = defaultdict(list)
    repeated: Counter[Any] = Counter()
    copies = defaultdict(list)
    for place, datum in enumerate(data):
        if alike := earlier[twirl_name(datum)]:
            repeated[datum.get("job_id")] += 1
            if _counts(datum) in map(_counts, alike):
                copies[datum.get("job_id")].append(place)
        alike.append(datum)
    dropped = set()
    for job, places in copies.items():
        if len(places) >= _COPIED_SHARE * repeated[job]:
            dropped.update(places)
    return [datum for place, datum in enumerate(data) if place not in dropped]


def _counts(datum: Datum) -> dict[str, int]:
    return outcomes_of(datum, metadata.num_clbits(datum["metadata"])).written()["counts"]

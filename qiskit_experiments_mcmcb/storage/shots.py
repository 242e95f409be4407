"""Joining the shots that a run has stored with those that it holds from jobs or from a user."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from qiskit_experiments.framework import ExperimentData

from ..circuits.metadata import DRY_RUN
from ..design.design import Design
from ..records import Datum, Place, Run, execution_name, split_components
from .records import KEY, ShotRecords


class Benchmark(NamedTuple):
    """One of this package's experiments in a run."""

    place: Place
    design: Design
    #: The circuits that the run holds outside its ``records``, or there as well.
    live: list[Datum]
    #: Where the run's metadata keep its shots, if they have a place for them.
    records: ShotRecords | None

    @property
    def circuits(self) -> list[Datum]:
        """All its circuits."""
        return with_stored(self.live, self.records)

    @property
    def is_stored(self) -> bool:
        """Whether its records have every one of its live circuits."""
        stored = () if self.records is None else self.records.circuits
        return set(map(execution_name, stored)).issuperset(map(execution_name, self.live))

    @property
    def options(self) -> dict[str, Any]:
        """The analysis options that were last named for it."""
        return {} if self.records is None else self.records.options


def live_data(data: ExperimentData) -> list[Datum]:
    """Return a run's circuits. A loaded run has none, and asking for them would log a warning."""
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
    """List the experiments in a run's metadata and in its ``live`` data.

    Circuits join the stored ones of the same design, at their own place if that has them.
    """
    slots = dict(record_places(about))
    stored = [
        Benchmark(at, records.run.design, [], records) for at, records in slots.items() if records
    ]
    found = list(stored)
    by_place = {benchmark.place: benchmark for benchmark in stored}
    for (place, design), circuits in split_components(live).items():
        if place in by_place:
            candidates = [by_place[place], *stored]
        else:  # records that are empty wait for the circuits of their own place
            candidates = [] if place in slots else stored
        if alike := next((b for b in candidates if b.design == design), None):
            alike.live.extend(circuits)
        elif place in by_place:
            found.append(Benchmark(place, design, circuits, None))
        else:
            by_place[place] = Benchmark(place, design, circuits, slots.get(place))
            found.append(by_place[place])
    return sorted(found, key=lambda benchmark: benchmark.place)


def store_live_shots(about: dict[str, Any], live: Sequence[Datum]) -> None:
    """Add to a run's records the circuits that no analysis has put there yet."""
    live = [datum for datum in live if DRY_RUN not in (datum.get("metadata") or {})]
    if not (live and any(record_places(about))):
        return
    for benchmark in benchmarks_in(about, live):
        if (records := benchmark.records) is None:
            warnings.warn(
                f"The added circuits on qubits {list(benchmark.design.qubits)} are of another "
                "experiment, and are not saved with this run. analyze([a, b]) joins two runs.",
                stacklevel=2,
            )
        elif not benchmark.is_stored:
            records.fill(Run(benchmark.circuits))


def has_shots(about: dict[str, Any]) -> bool:
    """Tell whether a run's metadata hold any shots."""
    return any(records for _, records in record_places(about))


def record_places(about: dict[str, Any], place: Place = ()) -> Iterator[tuple[Place, ShotRecords]]:
    """Yield the records in a run's metadata and in those of its components."""
    if isinstance(records := about.get(KEY), ShotRecords):
        yield place, records
    for index, component in enumerate(about.get("component_metadata", ())):
        yield from record_places(component, (*place, index))

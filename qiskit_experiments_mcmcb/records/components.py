"""Telling apart the circuits that share a template, and the experiments that share a circuit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache

from ..circuits import metadata
from ..design.design import Design
from ..outcomes import Datum, Outcomes, PackedDatum, execution_of, with_fields
from .reading import outcomes_of

#: An experiment's index at each level of the composite experiments that hold it.
Place = tuple[int, ...]


@lru_cache(maxsize=1024)
def identity(design: str) -> Design:
    """Return what the runs of one experiment have in common, whatever their size."""
    return replace(Design.decode(design), num_circuits=0, aim=None, reported=None)


def unfolded(data: Iterable[Datum]) -> Iterator[Datum]:
    """Yield a datum for each circuit. A plain ``ExperimentData`` has a template's rows in one."""
    for datum in data:
        about = datum.get("metadata") or {}
        if about.get(metadata.DRY_RUN):
            raise ValueError(
                f"Job {datum.get('job_id')} is a dry run, whose bits are random and cannot be "
                "analysed."
            )
        if metadata.TEMPLATE not in about:
            yield datum
            continue
        rows = metadata.rows(about)
        members = rows[0].get("composite_metadata", rows[:1])
        outcomes = outcomes_of(datum, sum(map(metadata.num_clbits, members)))
        if outcomes.counts is not None or len(outcomes.packed) % len(rows):
            raise ValueError("A template's result lacks the shots of its rows; use analyze(jobs).")
        shots = outcomes.packed.reshape(len(rows), -1, outcomes.packed.shape[1])
        for row, packed in zip(rows, shots, strict=True):
            of_row = Outcomes(packed, outcomes.width)
            yield PackedDatum(of_row, metadata=row, **execution_of(datum))


def split_components(data: Iterable[Datum]) -> dict[tuple[Place, Design], list[Datum]]:
    """Return the data of each of this package's experiments, however deeply they are nested."""
    by_text = defaultdict(list)
    for datum in unfolded(data):
        for place, leaf in _leaves(datum, ()):
            by_text[place, leaf["metadata"].get("design")].append(leaf)
    by_experiment: dict[tuple[Place, Design], list[Datum]] = defaultdict(list)
    for (place, text), circuits in by_text.items():
        metadata.check_version(circuits[0]["metadata"])
        by_experiment[place, identity(text)] += circuits
    in_order = sorted(by_experiment, key=lambda experiment: experiment[0])  # by place alone
    return {experiment: by_experiment[experiment] for experiment in in_order}


def _leaves(datum: Datum, place: Place) -> Iterator[tuple[Place, Datum]]:
    about = datum.get("metadata") or {}
    if "mcmcb" in about:
        yield place, datum
    if "composite_index" not in about:
        return
    members = zip(about["composite_index"], about["composite_metadata"], strict=True)
    spans = about.get("composite_clbits")
    if not spans:  # a batch, whose circuits are each one member's
        for index, about_member in members:
            yield from _leaves(with_fields(datum, metadata=about_member), (*place, index))
        return
    width = 1 + max((clbits[-1] for clbits in spans if clbits), default=0)
    whole = outcomes_of(datum, width, exactly=False)
    execution = execution_of(datum)
    for (index, about_member), clbits in zip(members, spans, strict=True):  # which are consecutive
        if clbits:
            of_member = Outcomes(whole.packed, len(clbits), whole.counts, whole.first + clbits[0])
            yield from _leaves(
                PackedDatum(of_member, metadata=about_member, **execution), (*place, index)
            )

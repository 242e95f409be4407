"""Sorting circuits' data by experiment, and telling a repeated circuit from duplicated data."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ..circuits import metadata
from ..design.design import Design
from ..outcomes import Datum, Outcomes, PackedDatum, execution_of, with_fields
from .reading import outcomes_of

#: An experiment's index at each level of the composite experiments that hold it.
CompositeIndex = tuple[int, ...]
#: A few shots of a good qubit can repeat by chance, but not in this share of a job's circuits.
_COPIED_SHARE = 0.9


@lru_cache(maxsize=1024)
def design_identity(design: str) -> Design:
    """Return an encoded design without the fields that differ between runs of one experiment."""
    return replace(Design.decode(design), num_circuits=0, aim=None, reported=None)


def split_templates(data: Iterable[Datum]) -> Iterator[Datum]:
    """Yield a datum for each twirl; ``ExperimentData`` holds a parametrised circuit's in one."""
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
            raise ValueError("A parametrised circuit's result lacks its shots; use analyze(jobs).")
        shots = outcomes.packed.reshape(len(rows), -1, outcomes.packed.shape[1])
        for row, packed in zip(rows, shots, strict=True):
            of_row = Outcomes(packed, outcomes.width)
            yield PackedDatum(of_row, metadata=row, **execution_of(datum))


def split_components(data: Iterable[Datum]) -> dict[tuple[CompositeIndex, Design], list[Datum]]:
    """Return the data of each of this package's experiments, however deeply they are nested."""
    by_text = defaultdict(list)
    for datum in split_templates(data):
        for indices, leaf in _leaves(datum, ()):
            by_text[indices, leaf["metadata"].get("design")].append(leaf)
    by_experiment: dict[tuple[CompositeIndex, Design], list[Datum]] = defaultdict(list)
    for (indices, text), circuits in by_text.items():
        metadata.check_version(circuits[0]["metadata"])
        by_experiment[indices, design_identity(text)] += circuits
    in_order = sorted(by_experiment, key=lambda experiment: experiment[0])  # by their indices alone
    return {experiment: by_experiment[experiment] for experiment in in_order}


def _leaves(datum: Datum, indices: CompositeIndex) -> Iterator[tuple[CompositeIndex, Datum]]:
    """Yield each of this package's circuits in a datum, descending through composites."""
    about = datum.get("metadata") or {}
    if "mcmcb" in about:
        yield indices, datum
    if "composite_index" not in about:
        return
    members = zip(about["composite_index"], about["composite_metadata"], strict=True)
    spans = about.get("composite_clbits")
    if not spans:  # a batch, whose circuits are each one member's
        for index, about_member in members:
            yield from _leaves(with_fields(datum, metadata=about_member), (*indices, index))
        return
    width = 1 + max((clbits[-1] for clbits in spans if clbits), default=0)
    whole = outcomes_of(datum, width, exactly=False)
    execution = execution_of(datum)
    for (index, about_member), clbits in zip(members, spans, strict=True):  # which are consecutive
        if clbits:
            of_member = Outcomes(whole.packed, len(clbits), whole.counts, whole.first + clbits[0])
            member = PackedDatum(of_member, metadata=about_member, **execution)
            yield from _leaves(member, (*indices, index))


def twirl_name(circuit: Datum) -> tuple[Any, ...]:
    """Return a key that identifies a twirled circuit; runs with the same seed share their keys."""
    about = circuit["metadata"]
    experiment = _experiment_name(about["design"])
    return experiment, about["index"], about["setting"], about["xval"], about["flips"]


@lru_cache(maxsize=1024)
def _experiment_name(design: str) -> str:
    return design_identity(design).encode()


def execution_name(circuit: Datum) -> tuple[Any, ...]:
    """Return a key that identifies one execution of a twirled circuit."""
    return circuit.get("job_id"), *twirl_name(circuit)


def without_copies(data: Sequence[Datum]) -> list[Datum]:
    """Leave out duplicated data: a job whose repeated circuits nearly all have the same counts."""
    earlier: dict[tuple[Any, ...], list[Datum]] = defaultdict(list)
    repeated: Counter[Any] = Counter()
    copies = defaultdict(list)
    for position, datum in enumerate(data):
        if alike := earlier[twirl_name(datum)]:
            repeated[datum.get("job_id")] += 1
            if _counts(datum) in map(_counts, alike):
                copies[datum.get("job_id")].append(position)
        alike.append(datum)
    dropped = set()
    for job, positions in copies.items():
        if len(positions) >= _COPIED_SHARE * repeated[job]:
            dropped.update(positions)
    return [datum for position, datum in enumerate(data) if position not in dropped]


def _counts(datum: Datum) -> dict[str, int]:
    return outcomes_of(datum, metadata.num_clbits(datum["metadata"])).written()["counts"]

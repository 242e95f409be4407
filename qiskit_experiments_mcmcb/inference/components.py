"""Telling apart the experiments whose data share composite circuits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from .records import Datum


def split_components(data: Iterable[Datum]) -> dict[tuple[Any, ...], list[Datum]]:
    """Return the data of each of this package's experiments, however deeply they are nested.

    A key holds the experiment's index at each level of nesting, and then its design.
    """
    found = defaultdict(list)
    for datum in data:
        for place, leaf in _leaves(datum, ()):
            found[(*place, leaf["metadata"]["design"])].append(leaf)
    return dict(found)


def _leaves(datum: Datum, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Datum]]:
    about = datum.get("metadata") or {}
    if "mcmcb" in about:
        yield place, datum
    counts = datum.get("counts", {})
    if spans := about.get("composite_clbits"):
        counts = {key.replace(" ", ""): count for key, count in counts.items()}
    for k, index in enumerate(about.get("composite_index", ())):
        part = {"metadata": about["composite_metadata"][k], "job_id": datum.get("job_id")}
        part["counts"] = _marginal(counts, spans[k]) if spans else counts
        yield from _leaves(part, (*place, index))


def _marginal(counts: dict[str, int], clbits: list[int]) -> dict[str, int]:
    """Keep a component's clbits, which are consecutive."""
    marginal: dict[str, int] = {}
    span = slice(-1 - clbits[-1], -clbits[0] or None) if clbits else slice(0)
    for key, count in counts.items():
        part = key[span]
        marginal[part] = marginal.get(part, 0) + count
    return marginal

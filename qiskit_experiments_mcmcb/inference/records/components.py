"""Telling apart the experiments whose data share composite circuits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from .outcomes import Datum, plain_key, shot_order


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
    if "composite_index" not in about:
        return
    whole = {"counts": datum.get("counts", {}), "memory": datum.get("memory")}
    spans = about.get("composite_clbits")
    parts = _marginals(whole, spans) if spans else [whole] * len(about["composite_index"])
    for index, own, part in zip(
        about["composite_index"], about["composite_metadata"], parts, strict=True
    ):
        leaf = {**part, "metadata": own, "job_id": datum.get("job_id")}
        yield from _leaves(leaf, (*place, index))


def _marginals(datum: Datum, spans: list[list[int]]) -> Iterator[Datum]:
    """Yield the counts and the memory of each component's clbits, which are consecutive."""
    width = 1 + max((clbits[-1] for clbits in spans if clbits), default=0)
    keys, order = [plain_key(key, width) for key in datum["counts"]], shot_order(datum)
    shots = None if order is None else order.tolist()
    for clbits in spans:
        span = slice(-1 - clbits[-1], -clbits[0] or None) if clbits else slice(0)
        shared: dict[str, str] = {}
        parts = [shared.setdefault(part := key[span], part) for key in keys]
        counts = dict.fromkeys(shared, 0)
        for part, count in zip(parts, datum["counts"].values(), strict=True):
            counts[part] += count
        yield {"counts": counts, "memory": shots and [parts[shot] for shot in shots]}

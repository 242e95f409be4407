"""When each circuit of a Sampler's job ran.

IBM cuts a job into *chunks*. Each is a loop of its own, which runs shot 0 of all its circuits, then
shot 1, and so on. A result says when each chunk began and ended, and what it held.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def chunk_times(result: Any, sizes: list[int]) -> list[list[list[float]]] | None:
    """Return the start and the stop of each row's chunk, in seconds since 1970. Axes: PUB, row.

    ``sizes`` are the PUBs' numbers of rows. The times are empty lists if IBM's service has left
    them out, or if they do not account for every row once. Other Samplers give ``None``.
    """
    about = result.metadata or {}
    if "executor" in about:
        times = _of_chunks(getattr(about["executor"], "chunk_timing", None) or (), sizes)
    elif "execution" in about:  # the Sampler that ran on the server
        times = _of_spans(about["execution"].get("execution_spans") or (), sizes)
    else:
        return None
    complete = list(map(len, times)) == sizes
    return times if complete else [[[]] * size for size in sizes]


def _of_chunks(chunks: Any, sizes: list[int]) -> list[list[list[float]]]:
    """The client tells only how many rows of a PUB a chunk had, so they are taken in order."""
    times: list[list[list[float]]] = [[] for _ in sizes]
    for chunk in sorted(chunks, key=lambda chunk: chunk.start):
        for part in chunk.parts:
            times[part.idx_item] += [[chunk.start.timestamp(), chunk.stop.timestamp()]] * part.size
    return times


def _of_spans(spans: Any, sizes: list[int]) -> list[list[list[float]]]:
    """A span has a mask of rows and shots. A row that is in several spans gets their hull."""
    starts = [np.full(size, np.inf) for size in sizes]
    stops = [np.full(size, -np.inf) for size in sizes]
    for span in spans:
        for pub in span.pub_idxs:
            rows = span.mask(pub).reshape(sizes[pub], -1).any(axis=1)
            starts[pub][rows] = np.minimum(starts[pub][rows], span.start.timestamp())
            stops[pub][rows] = np.maximum(stops[pub][rows], span.stop.timestamp())
    pairs = zip(starts, stops, strict=True)
    return [np.c_[start, stop][np.isfinite(start)].tolist() for start, stop in pairs]

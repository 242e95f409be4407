"""The order in which a run's circuits ran, from their chunks' times or else as they were sent."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..outcomes import CHUNK

#: What is taken for granted about circuits that come without times.
ASSUMED = (
    "the shots came without times, so the jobs are taken to have run in their order, each as one "
    "loop over its shots or over its circuits"
)


class Moment(NamedTuple):
    """A circuit's place in time, and that of its *loop*: its chunk if that is known, or its job."""

    time: int
    loop: int
    #: The loop's share of the time that all the loops took; NaN unless they all have times.
    share: float


def moments_of(circuits: Sequence[dict[str, Any]]) -> dict[int, Moment]:
    """Return each circuit's moment, by its ``arrival``.

    Circuits are submitted by their index. Those that repeat an index, or are of a run of another
    size, were added afterwards. Where all of a run's circuits have times, those decide instead.
    """
    repeats: Counter[tuple[str, int]] = Counter()
    runs: dict[tuple[str, int], list[dict[str, Any]]] = {}
    for circuit in sorted(circuits, key=lambda circuit: circuit["arrival"]):
        design, index = circuit["metadata"]["design"], circuit["metadata"]["index"]
        runs.setdefault((design, repeats[design, index]), []).append(circuit)
        repeats[design, index] += 1

    everything_timed = all(circuit.get(CHUNK) for circuit in circuits)
    places = []
    for run, members in enumerate(runs.values()):
        timed = all(circuit.get(CHUNK) for circuit in members)
        for circuit in members:
            start, stop = circuit[CHUNK] if timed else (0.0, 0.0)
            loop = 0 if everything_timed else run, start, stop
            places.append((loop, circuit["metadata"]["index"], circuit["arrival"], circuit))
    seconds = sum(stop - start for _, start, stop in {loop for loop, *_ in places})
    loops: dict[Any, int] = {}
    moments = {}
    for time, (loop, _, arrival, circuit) in enumerate(sorted(places)):
        _, start, stop = loop
        number = loops.setdefault((loop, circuit["job_id"]), len(loops))
        share = (stop - start) / seconds if everything_timed and stop > start else math.nan
        moments[arrival] = Moment(time, number, share)
    return moments

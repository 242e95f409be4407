r"""A gauge in which a device's model has no negative error rates.

A simulator needs probabilities. Where an assumption is wrong, its gauge can make some of them
negative, and cutting those off would change what the model predicts. Moving the gauge does not.
Adding :math:`s_q` to qubit q's log post adds it to its log preparation, and for a gate that takes
α to β gives

.. math:: \log λ_β \to \log λ_β - \sum_q s_q \, ([q \in α] - [q \in β])
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import lsq_linear

from ...design import paulis
from ...design.models import Channel
from ...significance import SIGNIFICANT
from ...storage.fits import Fitted
from .parts import clashes_of, logs_of
from .spam import log_preparation

#: A move of one standard error costs this much in χ, so that none is larger than it has to be.
_RELUCTANCE = 0.1


def move_to_physical(parts: Sequence[Fitted]) -> list[int]:
    """Give each qubit the largest move that any experiment clearly needs; return those moved."""
    anchored = [part for part in parts if part.design.has_twirled_mcms and part.anchors]
    moves: dict[int, float] = {}
    for part in anchored:
        for place, move in _needed(part):
            q = part.design.qubits[place]
            moves[q] = max(moves.get(q, 0), move, key=abs)
    for part in anchored:
        if own := {place: moves[q] for place, q in enumerate(part.design.qubits) if q in moves}:
            part.move_gauge(own)
    return sorted(moves)


def _needed(part: Fitted) -> Iterator[tuple[int, float]]:
    """Yield the moves, by place, without which a gate or a preparation is clearly unphysical."""
    logs, _ = logs_of(part.solution.main, [{key: 1} for key in part.anchors])
    posts = {key[2]: log for key, log in zip(part.anchors, logs, strict=True) if np.isfinite(log)}
    for place in posts:
        preparation, error = log_preparation(part, place)
        if preparation > SIGNIFICANT * error + 1e-9:
            yield place, -preparation
    for channel in part.design.model.channels if part.design.gate else ():
        if free := {q: posts[q] for q in channel.qubits if q in posts}:
            yield from _for_channel(part, channel, free)


def _for_channel(
    part: Fitted, channel: Channel, posts: dict[int, float]
) -> Iterator[tuple[int, float]]:
    """Fit rates r ≥ 0 to a channel, with the gauge fixed and with it free up to post = 1."""
    logs, errors = logs_of(part.solution.main, channel.terms[1:])
    if np.isnan(logs).any():
        return
    betas, errors = range(1, len(channel.terms)), np.maximum(errors, 1e-7)
    places = [channel.qubits.index(q) for q in posts]
    slopes = [
        [
            bool(paulis.letter(channel.gate.backward(b), q)) - bool(paulis.letter(b, q))
            for q in places
        ]
        for b in betas
    ]
    # The unknowns are in units of the typical error.
    unit, count = np.median(errors), len(places)
    matrix = np.c_[-2 * clashes_of(betas, betas), slopes] * (unit / errors)[:, None]
    fixed = lsq_linear(matrix[:, :-count], logs / errors, (0, np.inf), method="bvls")
    if 2 * fixed.cost < SIGNIFICANT**2:
        return
    reluctance = _RELUCTANCE * np.eye(count, matrix.shape[1], len(betas))
    lowest = [0] * len(betas) + [-np.inf] * count
    highest = [np.inf] * len(betas) + [max(-post, 0) / unit for post in posts.values()]
    goal = np.append(logs / errors, [0] * count)
    free = lsq_linear(np.vstack([matrix, reluctance]), goal, (lowest, highest), method="bvls")
    if 2 * (fixed.cost - free.cost) > SIGNIFICANT**2:
        yield from (
            (q, s * unit) for q, s in zip(posts, free.x[-count:], strict=True) if abs(s) > 1
        )

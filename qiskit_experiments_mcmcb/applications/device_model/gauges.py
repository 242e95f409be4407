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
from ...fitted.cycle import FittedRun
from ...significance import SIGNIFICANT
from .estimates import Doubts
from .rates import clashes_of, logs_of, values_of
from .spam import log_preparation

#: A move of one standard error costs this much in χ, so that none is larger than it has to be.
_RELUCTANCE = 0.1


def in_physical_gauge(fits: Sequence[FittedRun], doubts: Doubts) -> list[FittedRun]:
    """Give each qubit the largest move that any experiment clearly needs."""

    def can_move(fit: FittedRun) -> bool:
        return fit.design.has_twirled_mcms and bool(fit.consistent.anchors)

    moves: dict[int, float] = {}
    for fit in filter(can_move, fits):
        for place, move in _needed(fit):
            qubit = fit.design.qubits[place]
            moves[qubit] = max(moves.get(qubit, 0), move, key=abs)
    if moves:
        doubts.append(
            f"the assumption gives negative error rates on qubits {sorted(moves)}, so their split "
            "is the nearest one without any, and differs from the results"
        )
    moved = []
    for fit in fits:
        by_place = {place: moves[q] for place, q in enumerate(fit.design.qubits) if q in moves}
        moved.append(fit.with_gauge_moved(by_place) if can_move(fit) else fit)
    return moved


def _needed(fit: FittedRun) -> Iterator[tuple[int, float]]:
    """Yield the moves, by place, without which a gate or a preparation is clearly unphysical."""
    anchors = fit.consistent.anchors
    logs, _ = logs_of(fit.solution.main, anchors)
    posts = {post.qubit: log for post, log in zip(anchors, logs, strict=True) if np.isfinite(log)}
    for place in posts:
        preparation, error = log_preparation(fit, place)
        if preparation > SIGNIFICANT * error + 1e-9:
            yield place, -preparation
    if fit.design.gate is None:
        return
    for channel in fit.design.model.channels:
        if free := {q: posts[q] for q in channel.qubits if q in posts}:
            yield from _for_channel(fit, channel, free)


def _for_channel(
    fit: FittedRun, channel: Channel, posts: dict[int, float]
) -> Iterator[tuple[int, float]]:
    """Fit rates r ≥ 0 to a channel, with the gauge fixed and with it free up to post = 1."""
    logs, errors = values_of(fit.solution.main, channel.terms[1:])
    if np.isnan(logs).any():
        return
    betas = range(1, len(channel.terms))
    errors = np.maximum(errors, 1e-7)
    places = [channel.qubits.index(q) for q in posts]
    slopes = [
        [
            bool(paulis.letter(channel.gate.backward(b), q)) - bool(paulis.letter(b, q))
            for q in places
        ]
        for b in betas
    ]
    # The unknowns are the rates and then the moves, in units of the typical error.
    unit, count = np.median(errors), len(places)
    matrix = np.hstack([-2 * clashes_of(betas, betas), slopes]) * (unit / errors)[:, None]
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

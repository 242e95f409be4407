"""Saying that a run has missed the precision that it was planned for."""

from __future__ import annotations

import math

import numpy as np

from ..circuits.jobs import JOB_SECONDS
from ..design.design import Aim

#: More time is advised for errors that are so far below the goal, since error bars scatter.
_MARGIN = 1.1


def missed_goal(aim: Aim | None, errors: np.ndarray) -> list[str | None]:
    """Return a note for each error that is above the goal.

    Variances fall with the time. So shots of T seconds with the worst error σ need another
    T((σ/goal)² − 1) seconds: errors of 0.0003 for a goal of 0.0002 after 20 s need 25 s more.
    """
    if aim is None or not (missed := np.isfinite(errors) & (errors > aim.precision)).any():
        return [None] * len(errors)
    worst = errors[missed].max()
    more = aim.seconds * ((_MARGIN * worst / aim.precision) ** 2 - 1) + JOB_SECONDS
    note = (
        f"the run missed its goal of precision={aim.precision:g}, with errors up to {worst:.3g}: "
        f"pool it with about {math.ceil(more):,} s more, as in analyze([this, other]) after a run "
        f"with qpu_seconds={math.ceil(more)} and another seed"
    )
    return [note if is_missed else None for is_missed in missed]

"""Planning with the 2 s that IBM charges for each sub-job."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..circuits.jobs import JOB_SECONDS
from ..planning.forecast import Group
from ..planning.goals import MOST_SHOTS, Allocation, Goal, allocate
from ..running.submission import JobPlan

#: Two sums of a run's seconds that differ by less than this are the same.
_ROUNDING = 1e-3
#: The circuits fall more slowly than the shots rise, since some settings have their fewest twirls.
_SHOT_MARGIN = 1.05
#: A run keeps at least two thirds of its twirls, on which its error bars rest.
_MOST_SHOT_FACTOR = 1.5


def within_time(
    groups: tuple[Group, ...],
    goal: Goal,
    allowed_shots: tuple[float, float],
    job_plan_of: Callable[[Allocation], JobPlan],
) -> Allocation:
    """Fill ``qpu_seconds``, leaving time for the jobs and for the settings that are not planned."""
    assert goal.qpu_seconds
    overhead = JOB_SECONDS
    while True:
        planned = allocate(groups, goal._replace(overhead=overhead), allowed_shots)
        job_plan = job_plan_of(planned)
        needed = job_plan.overhead_seconds
        unplanned = job_plan.shot_seconds - sum(planned.seconds)  # NaN without durations
        needed += unplanned if unplanned > _ROUNDING else 0
        if needed <= overhead:
            return planned
        # More time for the overhead leaves fewer circuits, so the answer lies between the two.
        # It is nearer to the first where the overhead takes longer than the shots.
        of_shots = goal.qpu_seconds - overhead
        share = min(of_shots / (of_shots + needed), 0.5)
        overhead = min(overhead + share * max(needed - overhead, 2 * JOB_SECONDS), needed)


def in_fewest_jobs(
    groups: tuple[Group, ...],
    goal: Goal,
    allowed_shots: tuple[float, float],
    loads_of: Callable[[Allocation], list[float]],
) -> Allocation:
    """Reach a ``precision``, with more shots of fewer circuits if that saves a sub-job.

    ``loads_of`` gives the sub-jobs that each section of a run fills, before they are rounded up.
    """
    planned = allocate(groups, goal, allowed_shots)
    most = min(allowed_shots[1], MOST_SHOTS, _MOST_SHOT_FACTOR * planned.shots)
    if allowed_shots[0] == allowed_shots[1] or most <= planned.shots:
        return planned

    def charged(allocation: Allocation, loads: list[float]) -> float:
        return sum(allocation.seconds) + JOB_SECONDS * sum(map(math.ceil, loads))

    loads = loads_of(planned)
    factors = (_SHOT_MARGIN * load / math.floor(load) for load in loads if load > 1)
    candidates = (math.ceil(factor * planned.shots) for factor in factors)
    if not (shots := max((count for count in candidates if count <= most), default=0)):
        return planned
    other = allocate(groups, goal, (shots, shots))
    return other if charged(other, loads_of(other)) < charged(planned, loads) else planned

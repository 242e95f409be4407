"""Choosing the twirls that reach a precision, or that fill a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..circuits.circuit_set import Scheduled
from ..design import paulis
from ..design.design import Design
from ..design.protocols import PROTOCOLS, Protocol
from .groups import Group
from .shares import Candidates

#: The fewest twirls of a setting's deepest circuits, where coherent error scatters them most, and
#: of its others, which is enough to fit two stretches of drift apart.
_LEAST_DEEP_TWIRLS, _LEAST_TWIRLS = 20, 10
#: A plan aims below ``precision``, so that errors 30% over those expected still meet it.
_AIM = 1 / 1.3
#: A pair whose errors are more than this many times the median pair's does not set the time.
_OUTLIER = 3.0
_MAX_CIRCUITS = 1_000_000
#: The options that set a run's size, the goals first.
_SIZES = ("precision", "qpu_seconds", "depths", "num_samples")


class Goal(NamedTuple):
    """What decides a run's size. One of the first four is set."""

    precision: float | None = None
    qpu_seconds: float | None = None
    #: The circuits of each group.
    circuits: int | None = None
    #: The twirls of each setting and depth.
    twirls: int | None = None
    #: The part of ``qpu_seconds`` that the service takes for the jobs themselves.
    overhead: float = 0.0

    @classmethod
    def of(cls, protocol: Protocol, named: Mapping[str, Any]) -> Goal | None:
        """Return what the planner is to aim for, or ``None`` if it has nothing to choose.

        ``named`` has the experiment options that the user has set.
        """
        given = [name for name in _SIZES if named.get(name)]
        if not (named.get("precision") or named.get("qpu_seconds")):
            if protocol.default_circuits is None or "depths" in given:
                return None
            return (
                cls(twirls=named["num_samples"])
                if given
                else cls(circuits=protocol.default_circuits)
            )
        goal, *others = (f"{name}={named[name]}" for name in given)
        if not protocol.can_be_planned:
            able = [name for name, other in PROTOCOLS.items() if other.can_be_planned]
            raise ValueError(f"{goal} needs a protocol from {able}, not {protocol.name!r}.")
        if others:
            raise ValueError(
                f"{goal} contradicts {others[0]}: with one goal, the planner chooses the time, the "
                "depths and the twirls. Set one of the two to None."
            )
        return cls(named.get("precision"), named.get("qpu_seconds"))


class Allocation(NamedTuple):
    """What each group is to run, and the qubits that are too noisy to be held to the goal."""

    schedules: list[list[Scheduled]]
    outliers: list[tuple[int, ...]]


@lru_cache(maxsize=8)
def allocate(groups: tuple[Group, ...], goal: Goal, shots: int) -> Allocation:
    """Choose the settings, depths and twirls of groups that run one after the other."""
    chosen, best, tolerances, outliers = _shot_shares(
        groups, bool(goal.precision), bool(goal.twirls)
    )

    def worst(group: int, twirls: np.ndarray) -> float:
        """Return a group's largest error, each over its tolerance."""
        pairs = zip(chosen[group].forecasts, tolerances[group], strict=True)
        return max(
            (np.abs(forecast.variances(twirls * shots)) ** 0.5 / tolerance).max()
            for forecast, tolerance in pairs
        )

    if goal.twirls:
        twirls = [goal.twirls * points.used for points in chosen]
    else:
        # Errors fall as 1/√twirls. So with these twirls over σ², every group has the worst error σ.
        units = []
        for group, best_shots in enumerate(best):
            best_twirls = best_shots / shots
            units.append(best_twirls * worst(group, best_twirls) ** 2)
        twirls = _scaled(chosen, units, goal, shots, worst)
    return Allocation(list(map(_schedule, chosen, twirls)), outliers)


@lru_cache(maxsize=2)
def _shot_shares(
    groups: tuple[Group, ...], absolute: bool, equal_twirls: bool
) -> tuple[list[Candidates], list[np.ndarray], list[list[np.ndarray]], list[tuple[int, ...]]]:
    """Return each group's points, their shots up to a factor, and what ``_tolerances`` returns."""
    candidates = [Candidates.to_choose_from(group) for group in groups]
    tolerances, outliers = _tolerances(candidates, absolute)
    chosen, best = [], []
    for points, tolerance in zip(candidates, tolerances, strict=True):
        kept = points.chosen(points.best_shots(tolerance), equal_twirls)
        chosen.append(kept)
        best.append(kept.with_shape(kept.best_shots(tolerance)))
    return chosen, best, tolerances, outliers


def _scaled(
    chosen: list[Candidates],
    units: list[np.ndarray],
    goal: Goal,
    shots: int,
    worst: Callable[[int, np.ndarray], float],
) -> list[np.ndarray]:
    """Scale each group's twirls to the goal."""

    def at(error: float) -> list[np.ndarray]:
        return [
            _twirl_counts(points, unit / error**2)
            for points, unit in zip(chosen, units, strict=True)
        ]

    def seconds(twirls: list[np.ndarray]) -> float:
        pairs = zip(twirls, chosen, strict=True)
        return shots * sum((of_group * points.seconds).sum() for of_group, points in pairs)

    def circuits(twirls: list[np.ndarray]) -> float:
        return sum(of_group.sum() for of_group in twirls)

    if goal.precision:
        named = f"precision={goal.precision:g}"
        aim = _AIM * goal.precision
        twirls = []
        for group, (points, unit) in enumerate(zip(chosen, units, strict=True)):
            # The least twirls add information that the shares did not count on.
            scale = aim**-2
            for _ in range(3):
                scale *= (worst(group, _twirl_counts(points, unit * scale)) / aim) ** 2
            twirls.append(_twirl_counts(points, unit * scale))
            if worst(group, twirls[-1]) > 1.02 * aim:
                twirls[-1] = _twirl_counts(points, unit / aim**2)
    elif goal.qpu_seconds:
        named = f"qpu_seconds={goal.qpu_seconds:g}"
        least = seconds(at(np.inf)) + goal.overhead
        if least > goal.qpu_seconds:
            raise ValueError(
                f"{named} cannot be met: with enough twirls for honest error bars, {shots:,} shots "
                f"of each take {least:,.1f} s. Allow more time, or lower shots."
            )
        available = goal.qpu_seconds - goal.overhead
        twirls = at(_least_error(lambda error: seconds(at(error)), available))
    else:
        all_circuits = len(chosen) * (goal.circuits or 0)
        return at(_least_error(lambda error: circuits(at(error)), all_circuits))
    if circuits(twirls) > _MAX_CIRCUITS:
        raise ValueError(
            f"{named} cannot be met: it needs {circuits(twirls):,.0f} circuits of {shots:,} shots, "
            f"about {seconds(twirls):,.0f} s on a QPU, and a run is limited to {_MAX_CIRCUITS:,} "
            "circuits. Ask for less, or raise shots."
        )
    return twirls


def _least_error(cost: Callable[[float], float], limit: float) -> float:
    """Bisect for the least error whose ``cost``, which falls in steps, is within a limit."""
    low, high = 1e-12, 1e3
    for _ in range(40):
        middle = (low * high) ** 0.5
        if cost(middle) <= limit:
            high = middle
        else:
            low = middle
    return high


def _twirl_counts(points: Candidates, wanted: np.ndarray) -> np.ndarray:
    deepest = points.depths == (points.depths * points.used).max(axis=1, keepdims=True)
    least = np.where(deepest, _LEAST_DEEP_TWIRLS, _LEAST_TWIRLS)
    return points.used * np.maximum(np.ceil(wanted), least)


def _schedule(points: Candidates, twirls: np.ndarray) -> list[Scheduled]:
    rows = zip(points.settings, points.depths.tolist(), twirls.tolist(), strict=True)
    return [
        Scheduled(setting, {d: int(n) for d, n in zip(depths, numbers, strict=True) if n})
        for setting, depths, numbers in rows
    ]


def _tolerances(
    candidates: Sequence[Candidates], absolute: bool
) -> tuple[list[list[np.ndarray]], list[tuple[int, ...]]]:
    """Return how many times the run's error each fidelity may have, and the outliers' qubits.

    Time grows with the square of a gate's error, so one bad coupler would multiply the cost of a
    whole survey or layer. A pair with r times the median pair's error, when all points have equal
    shots, is allowed r; but 1 if the goal is ``absolute``, and 2r in any case if it is an outlier.
    A fidelity that no run determines has an infinite tolerance.
    """
    errors = [points.errors(points.equal_shots) for points in candidates]
    designs = [[subject.design for subject in points.group.subjects] for points in candidates]
    worst: dict[tuple[int, ...], float] = {}
    for design, of_design in zip(chain(*designs), chain(*errors), strict=True):
        for (block, *others), error in zip(_blocks(design), of_design, strict=True):
            if not others and np.isfinite(error):
                worst[block] = max(worst.get(block, 0), error)
    if np.isnan(np.concatenate(list(chain(*errors)))).all():
        raise ValueError("No run can determine these fidelities, so none can be planned.")
    median = np.median([error for block, error in worst.items() if len(block) > 1] or [np.inf])
    ratios = {block: max(error / median, 1) for block, error in worst.items()}
    allowed: dict[tuple[int, ...], float] = {}
    for block, ratio in ratios.items():
        if ratio > _OUTLIER:
            allowed[block] = 2 * ratio
        else:
            allowed[block] = 1 if absolute else ratio

    def tolerances(design: Design, of_design: np.ndarray) -> np.ndarray:
        loosest = [max(allowed.get(block, 1) for block in blocks) for blocks in _blocks(design)]
        return np.where(np.isnan(of_design), np.inf, loosest)

    by_group = [list(map(tolerances, *group)) for group in zip(designs, errors, strict=True)]
    return by_group, [block for block, ratio in ratios.items() if ratio > _OUTLIER]


def _blocks(design: Design) -> list[set[tuple[int, ...]]]:
    """List, for each wanted fidelity, the physical qubits of each block that its Pauli is on."""
    block_of = {}
    for block in design.model.blocks:
        physical = tuple(design.qubits[qubit] for qubit in block)
        block_of.update(dict.fromkeys(block, physical))
    return [{block_of[qubit] for qubit in paulis.qubits_of(beta)} for beta in design.model.wanted]

"""Choosing the twirls and shots that reach a precision, or that fill a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..circuits.circuit_set import Scheduled
from ..design import paulis
from ..design.design import Aim
from ..design.protocols import PROTOCOLS, Protocol
from .calibration import FAULTY
from .forecast import Forecast, Subject
from .groups import Group
from .ladders import OUTLIER
from .shares import Candidates

#: The fewest twirls of a setting's deepest circuits, where coherent error scatters them most, and
#: of its others, which is enough to fit two stretches of drift apart.
_LEAST_DEEP_TWIRLS, _LEAST_TWIRLS = 20, 10
#: The same for a setting in blocks, each of which is a twirl of its own.
_LEAST_TWIRLS_OF_BLOCKS = 8
#: A plan aims below ``precision``, so that errors 30% over those expected still meet it. One for
#: the worst channel has only the scatter of the error bars left to allow for.
_AIM, _AIM_FOR_WORST_CHANNEL = 1 / 1.3, 1 / 1.1
#: Where the planner chooses the shots of a circuit, it aims for so many twirls of a gate's blocks,
#: within a range of shots. With more shots than that, coherent error would decide the errors.
_AIMED_TWIRLS, _FEWEST_SHOTS, _MOST_SHOTS = 14, 10, 100
#: It leaves the least twirls no more than this share of the time.
_SHARE_OF_LEAST_TWIRLS = 0.85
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
    #: The shots of each circuit, and the seconds of each group.
    shots: int
    seconds: list[float]
    goal: Goal

    def aim_of(self, group: int) -> Aim:
        """Return what a group's circuits are to say of the plan."""
        return Aim(self.goal.precision or 0.0, round(self.seconds[group], 2))


@lru_cache(maxsize=8)
def allocate(
    groups: tuple[Group, ...], goal: Goal, allowed_shots: tuple[float, float]
) -> Allocation:
    """Choose the settings, depths, twirls and shots of groups that run one after the other."""
    if goal.precision or goal.qpu_seconds:
        _require_signal(groups)
    chosen, best, tolerances, outliers = _shot_shares(
        groups, bool(goal.precision), bool(goal.twirls)
    )

    def worst(group: int, shots_of_points: np.ndarray) -> float:
        """Return a group's largest error, each over its tolerance."""
        pairs = zip(chosen[group].forecasts, tolerances[group], strict=True)
        return max(
            (np.abs(forecast.variances(shots_of_points)) ** 0.5 / tolerance).max()
            for forecast, tolerance in pairs
        )

    # Errors fall as 1/√shots. So with these shots over σ², every group has the worst error σ.
    units = [of_group * worst(group, of_group) ** 2 for group, of_group in enumerate(best)]
    shots = int(np.clip(_MOST_SHOTS, *allowed_shots))
    if groups[0].has_blocks and not goal.twirls:
        shots, scale = _shots_and_scale(goal, chosen, units, allowed_shots)
        chosen = list(chosen)  # which is cached
        for group, points in enumerate(chosen):
            least = _LEAST_DEEP_TWIRLS * shots
            chosen[group], of_group = points.with_rounds_for(scale * units[group], least)
            units[group] = of_group * worst(group, of_group) ** 2
    if goal.twirls:
        twirls = [goal.twirls * points.used for points in chosen]
    else:
        twirls = _scaled(chosen, [unit / shots for unit in units], goal, shots, worst)
    if goal.precision or goal.qpu_seconds:
        _require_defined(chosen, [shots * of_group for of_group in twirls], tolerances)
    seconds = [shots * of_one_shot for of_one_shot in map(_seconds, chosen, twirls)]
    return Allocation(list(map(_schedule, chosen, twirls)), outliers, shots, seconds, goal)


def _require_signal(groups: Sequence[Group]) -> None:
    """Raise if even the median gate is reported to leave nothing to measure."""
    losses = [loss for group in groups for loss in group.gate_losses if loss]
    if losses and np.median(losses) >= 4 / 3 * FAULTY:
        raise ValueError(
            f"A goal cannot be planned for a gate with the reported error "
            f"{0.75 * max(losses):.2g}, as its expected errors are undefined. Name the depths."
        )


def _require_defined(
    chosen: list[Candidates], shots: list[np.ndarray], tolerances: list[list[np.ndarray]]
) -> None:
    """Raise if a plan leaves a fidelity that the protocol can learn without an expected error."""
    for points, of_group, of_experiments in zip(chosen, shots, tolerances, strict=True):
        by_experiment = zip(
            points.group.subjects, points.errors(of_group), of_experiments, strict=True
        )
        for subject, errors, tolerance in by_experiment:
            if not np.isfinite(errors[tolerance <= OUTLIER]).all():
                raise ValueError(
                    f"A goal cannot be planned for the qubits {list(subject.design.qubits)}, whose "
                    "calibration leaves some expected errors undefined. Name the depths."
                )


def _aim(group: Group, precision: float) -> float:
    return precision * (_AIM_FOR_WORST_CHANNEL if group.has_blocks else _AIM)


def _shots_and_scale(
    goal: Goal, chosen: list[Candidates], units: list[np.ndarray], allowed: tuple[float, float]
) -> tuple[int, float]:
    """Return the shots of a circuit in a run with blocks, and about what 1/σ² the run reaches."""
    of_blocks = _shots_of_blocks(chosen, units)
    if goal.precision:
        scale = _aim(chosen[0].group, goal.precision) ** -2
    elif goal.qpu_seconds:
        scale = max(goal.qpu_seconds - goal.overhead, 1e-3) / sum(map(_seconds, chosen, units))
    else:
        shots = int(np.clip(_MOST_SHOTS, *allowed))
        return shots, shots * _AIMED_TWIRLS / of_blocks
    best = scale * min(of_blocks / _AIMED_TWIRLS, _most_shots(chosen, units))
    return int(np.clip(np.clip(best, _FEWEST_SHOTS, _MOST_SHOTS), *allowed)), scale


def _seconds(points: Candidates, shots: np.ndarray) -> float:
    return float((shots * points.seconds).sum())


def _most_shots(chosen: list[Candidates], units: list[np.ndarray]) -> float:
    """Return the shots of a circuit at which the least twirls would take most of the ``units``."""
    of_least_twirls = 0.0
    for points in chosen:
        nothing = np.zeros(points.used.shape)
        shortest, _ = points.with_rounds_for(nothing, least=1)
        of_least_twirls += _seconds(shortest, _twirl_counts(shortest, nothing))
    return _SHARE_OF_LEAST_TWIRLS * sum(map(_seconds, chosen, units)) / of_least_twirls


def _shots_of_blocks(chosen: list[Candidates], units: list[np.ndarray]) -> float:
    """Return the mean of the ``units`` of the gate's settings in blocks."""
    found = [
        of_setting.sum()
        for points, of_group in zip(chosen, units, strict=True)
        for setting, of_setting in zip(points.settings, of_group, strict=True)
        if setting.blocks and setting.turns
    ]
    return float(np.mean(found))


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
        return shots * sum(map(_seconds, chosen, twirls))

    def circuits(twirls: list[np.ndarray]) -> float:
        return sum(of_group.sum() for of_group in twirls)

    if goal.precision:
        named = f"precision={goal.precision:g}"
        aim = _aim(chosen[0].group, goal.precision)
        twirls = []
        for group, (points, unit) in enumerate(zip(chosen, units, strict=True)):
            # The least twirls add information that the shares did not count on.
            scale = aim**-2
            for _ in range(3):
                scale *= (worst(group, shots * _twirl_counts(points, unit * scale)) / aim) ** 2
            twirls.append(_twirl_counts(points, unit * scale))
            if worst(group, shots * twirls[-1]) > 1.02 * aim:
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
    least[[bool(setting.blocks) for setting in points.settings]] = _LEAST_TWIRLS_OF_BLOCKS
    least[points.depths == 0] = _LEAST_TWIRLS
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
    blocks = [list(map(_blocks, points.group.subjects, points.forecasts)) for points in candidates]
    worst: dict[tuple[int, ...], float] = {}
    for of_fidelities, of_design in zip(chain(*blocks), chain(*errors), strict=True):
        for (block, *others), error in zip(of_fidelities, of_design, strict=True):
            if not others and np.isfinite(error):
                worst[block] = max(worst.get(block, 0), error)
    if np.isnan(np.concatenate(list(chain(*errors)))).all():
        raise ValueError("No run can determine these fidelities, so none can be planned.")
    median = np.median([error for block, error in worst.items() if len(block) > 1] or [np.inf])
    ratios = {block: max(error / median, 1) for block, error in worst.items()}
    allowed: dict[tuple[int, ...], float] = {}
    for block, ratio in ratios.items():
        if ratio > OUTLIER:
            allowed[block] = 2 * ratio
        else:
            allowed[block] = 1 if absolute else ratio

    def tolerances(of_fidelities: list[set[tuple[int, ...]]], of_design: np.ndarray) -> np.ndarray:
        loosest = [max(allowed.get(block, 1) for block in met) for met in of_fidelities]
        return np.where(np.isnan(of_design), np.inf, loosest)

    by_group = [list(map(tolerances, *group)) for group in zip(blocks, errors, strict=True)]
    return by_group, [block for block, ratio in ratios.items() if ratio > OUTLIER]


def _blocks(subject: Subject, forecast: Forecast) -> list[set[tuple[int, ...]]]:
    """List, for each wanted fidelity, the physical qubits of each block that its Pauli is on."""
    design, block_of = subject.design, {}
    for block in design.model.blocks:
        physical = tuple(design.qubits[qubit] for qubit in block)
        block_of.update(dict.fromkeys(block, physical))
    return [{block_of[qubit] for qubit in paulis.qubits_of(beta)} for beta in forecast.betas]

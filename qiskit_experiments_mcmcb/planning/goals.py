"""Choosing the twirls and shots that reach a precision, or that fill a time."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..circuits import chunks
from ..circuits.circuit_set import Scheduled, template_kind
from ..clifford import paulis
from ..design.design import Aim
from ..design.protocols import PROTOCOLS, Protocol
from ..progress import progress
from .calibration import FAULTY
from .depths import TOO_NOISY
from .forecast import ExperimentModel, Forecast, Group
from .shares import CandidatePoints

#: The fewest twirls at a setting's largest depth, where coherent error scatters them most, and at
#: its other depths, where they must suffice to fit two periods of a drifting run separately.
_LEAST_DEEP_TWIRLS, _LEAST_TWIRLS = 20, 10
#: The same where the MCMs only cross-check the gauge, so that no fidelity's error rests on them.
_LEAST_TWIRLS_OF_CHECK = 12
#: A cross-check that takes under these seconds is extended towards them, by at most this factor.
_CHEAP_CHECK_SECONDS, _MOST_EXTENSION_OF_CHECK = 2.5, 2.0
#: A setting in blocks needs fewer, because each of its blocks is twirled independently. It gets the
#: circuits that hold this many blocks, within a range.
_LEAST_BLOCKS, _LEAST_TWIRLS_OF_BLOCKS = 400, (4, 8)
#: A plan aims below ``precision``, so that errors 30% over the forecast still meet it. A plan that
#: assumes each gate's worst channel needs only 10%, for the scatter of the error bars themselves.
_AIM, _AIM_FOR_WORST_CHANNEL = 1 / 1.3, 1 / 1.1
#: The shots per circuit are chosen to give the gate's settings in blocks about 14 twirls, but lie
#: between 10 and 100. With more shots, coherent error would dominate the error bars.
_AIMED_TWIRLS, _FEWEST_SHOTS, MOST_SHOTS = 14, 10, 100
#: The shots are also kept so low that the minimum twirls take at most this share of the time.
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
    #: The run's repetition delay, less the one in the groups' ``pause``. It changes what the shots
    #: cost, and so how many fit in ``qpu_seconds``, but not how they are shared out.
    added_delay: float = 0.0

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
    """What each group is to run, and the ``outliers``: qubits too noisy to be held to the goal."""

    schedules: list[list[Scheduled]]
    outliers: list[tuple[int, ...]]
    #: The shots of each circuit, and the seconds of each group.
    shots: int
    seconds: list[float]
    goal: Goal

    def aim_of(self, group: int) -> Aim:
        """Return the precision and time that a group's circuits record in their metadata."""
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

    # Errors fall as 1/√shots, so unit_shots / σ² gives every group the largest error σ.
    unit_shots = [of_group * worst(group, of_group) ** 2 for group, of_group in enumerate(best)]
    shots = int(np.clip(MOST_SHOTS, *allowed_shots))
    if groups[0].has_blocks and not goal.twirls:
        shots, scale = _shots_and_scale(goal, chosen, unit_shots, allowed_shots)
        if goal.precision and all(group.mcms_only_check for group in groups):
            unit_shots = _with_cheap_check_extended(chosen, unit_shots, scale)
        chosen = list(chosen)  # which is cached
        for group, points in enumerate(chosen):
            least = _least_deep_twirls(points.group) * shots
            chosen[group], of_group = points.with_rounds_for(scale * unit_shots[group], least)
            unit_shots[group] = of_group * worst(group, of_group) ** 2
    if goal.twirls:
        twirls = [goal.twirls * points.used for points in chosen]
    else:
        twirls = _twirls_for_goal(chosen, [unit / shots for unit in unit_shots], goal, shots, worst)
    if goal.precision or goal.qpu_seconds:
        _require_defined(chosen, [shots * of_group for of_group in twirls], tolerances)
    seconds = [shots * of_one_shot for of_one_shot in _charged_seconds(chosen, twirls, goal)]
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
    chosen: list[CandidatePoints], shots: list[np.ndarray], tolerances: list[list[np.ndarray]]
) -> None:
    """Raise if a plan leaves a fidelity that the protocol can learn without an expected error."""
    for points, of_group, of_experiments in zip(chosen, shots, tolerances, strict=True):
        by_experiment = zip(
            points.group.experiment_models, points.errors(of_group), of_experiments, strict=True
        )
        for experiment, errors, tolerance in by_experiment:
            if not np.isfinite(errors[tolerance <= TOO_NOISY]).all():
                raise ValueError(
                    f"A goal cannot be planned for the qubits {list(experiment.design.qubits)}, "
                    "whose calibration leaves some expected errors undefined. Name the depths."
                )


def _target_error(group: Group, precision: float) -> float:
    return precision * (_AIM_FOR_WORST_CHANNEL if group.has_blocks else _AIM)


def _shots_and_scale(
    goal: Goal,
    chosen: list[CandidatePoints],
    unit_shots: list[np.ndarray],
    allowed: tuple[float, float],
) -> tuple[int, float]:
    """Return the shots per circuit of a run with blocks, and roughly 1/σ² for its error σ."""
    of_blocks = _mean_shots_of_block_settings(chosen, unit_shots)
    if goal.precision:
        scale = _target_error(chosen[0].group, goal.precision) ** -2
    elif goal.qpu_seconds:
        available = max(goal.qpu_seconds - goal.overhead, 1e-3)
        scale = available / sum(_charged_seconds(chosen, unit_shots, goal))
    else:
        shots = int(np.clip(MOST_SHOTS, *allowed))
        return shots, shots * _AIMED_TWIRLS / of_blocks
    best = scale * min(of_blocks / _AIMED_TWIRLS, _most_shots(chosen, unit_shots))
    return int(np.clip(np.clip(best, _FEWEST_SHOTS, MOST_SHOTS), *allowed)), scale


def _with_cheap_check_extended(
    chosen: list[CandidatePoints], unit_shots: list[np.ndarray], scale: float
) -> list[np.ndarray]:
    """Give more shots to the MCMs' cross-check of the gauge, if it adds little to a job's charge.

    An asymmetry that it misses biases the fidelities, however loose the goal is.
    """
    of_check = [
        shots * np.array([[bool(setting.measured)] for setting in points.settings])
        for points, shots in zip(chosen, unit_shots, strict=True)
    ]
    seconds = scale * sum(map(_seconds, chosen, of_check))
    factor = np.clip(_CHEAP_CHECK_SECONDS / max(seconds, 1e-9), 1, _MOST_EXTENSION_OF_CHECK)
    return [shots + (factor - 1) * more for shots, more in zip(unit_shots, of_check, strict=True)]


def _seconds(points: CandidatePoints, shots: np.ndarray) -> float:
    return float((shots * points.seconds).sum())


def _charged_seconds(
    chosen: list[CandidatePoints], shots: list[np.ndarray], goal: Goal
) -> list[float]:
    """Return the seconds of each group's shots, with the repetition delay that the run has."""
    pairs = zip(chosen, shots, strict=True)
    return [_seconds(points, some) + goal.added_delay * float(some.sum()) for points, some in pairs]


def _most_shots(chosen: list[CandidatePoints], unit_shots: list[np.ndarray]) -> float:
    """Return the most shots per circuit that the minimum twirls can afford, for the error 1."""
    of_least_twirls = 0.0
    for points in chosen:
        nothing = np.zeros(points.used.shape)
        shortest, _ = points.with_rounds_for(nothing, least=1)
        of_least_twirls += _seconds(shortest, _twirl_counts(shortest, nothing))
    return _SHARE_OF_LEAST_TWIRLS * sum(map(_seconds, chosen, unit_shots)) / of_least_twirls


def _mean_shots_of_block_settings(
    chosen: list[CandidatePoints], unit_shots: list[np.ndarray]
) -> float:
    """Return the mean shots of the gate's settings in blocks, for the error 1."""
    found = [
        of_setting.sum()
        for points, of_group in zip(chosen, unit_shots, strict=True)
        for setting, of_setting in zip(points.settings, of_group, strict=True)
        if setting.blocks and setting.has_gate
    ]
    return float(np.mean(found))


@lru_cache(maxsize=2)
def _shot_shares(
    groups: tuple[Group, ...], absolute: bool, equal_twirls: bool
) -> tuple[list[CandidatePoints], list[np.ndarray], list[list[np.ndarray]], list[tuple[int, ...]]]:
    """Return each group's points, their relative shots, their tolerances, and the outliers."""
    candidates = [
        CandidatePoints.to_choose_from(group) for group in progress(groups, "Forecasting")
    ]
    tolerances, outliers = _tolerances(candidates, absolute)
    chosen, best = [], []
    for points, tolerance in zip(progress(candidates, "Planning"), tolerances, strict=True):
        kept = points.chosen(points.best_shots(tolerance), equal_twirls)
        chosen.append(kept)
        best.append(kept.with_extra_shots(kept.best_shots(tolerance)))
    return chosen, best, tolerances, outliers


def _twirls_for_goal(
    chosen: list[CandidatePoints],
    unit_twirls: list[np.ndarray],
    goal: Goal,
    shots: int,
    worst: Callable[[int, np.ndarray], float],
) -> list[np.ndarray]:
    """Return each group's twirls, by scaling those for the error 1 to the goal."""

    def at(error: float) -> list[np.ndarray]:
        return [
            _twirl_counts(points, unit / error**2)
            for points, unit in zip(chosen, unit_twirls, strict=True)
        ]

    def seconds(twirls: list[np.ndarray]) -> float:
        return shots * sum(_charged_seconds(chosen, twirls, goal))

    def circuits(twirls: list[np.ndarray]) -> float:
        return sum(of_group.sum() for of_group in twirls)

    if goal.precision:
        named = f"precision={goal.precision:g}"
        aim = _target_error(chosen[0].group, goal.precision)
        twirls = []
        for group, (points, unit) in enumerate(zip(chosen, unit_twirls, strict=True)):
            # Rounding up to the minimum twirls adds information, so the rest can be scaled down.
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


def _least_deep_twirls(group: Group) -> int:
    only_check = group.has_blocks and group.mcms_only_check
    return _LEAST_TWIRLS_OF_CHECK if only_check else _LEAST_DEEP_TWIRLS


def _twirl_counts(points: CandidatePoints, wanted: np.ndarray) -> np.ndarray:
    deepest = points.depths == (points.depths * points.used).max(axis=1, keepdims=True)
    least = np.where(deepest, _least_deep_twirls(points.group), _LEAST_TWIRLS)
    fewest, most = _LEAST_TWIRLS_OF_BLOCKS
    for row, setting in enumerate(points.settings):
        if setting.blocks:
            least[row] = min(max(math.ceil(_LEAST_BLOCKS / len(setting.blocks)), fewest), most)
    least[points.depths == 0] = _LEAST_TWIRLS
    return _evened_out(points, points.used * np.maximum(np.ceil(wanted), least))


def _evened_out(points: CandidatePoints, twirls: np.ndarray) -> np.ndarray:
    """Add twirls to the rarest templates of a long run, which would else need many short jobs."""
    least_rows = chunks.least_rows(twirls.sum())
    if least_rows <= _LEAST_TWIRLS:
        return twirls
    by_template = defaultdict(list)
    for setting, point in np.argwhere(points.used):
        shape = template_kind(points.settings[setting]), points.depths[setting, point]
        by_template[shape].append((setting, point))
    for places in by_template.values():
        where = tuple(np.transpose(places))
        twirls[where] += np.ceil(max(least_rows - twirls[where].sum(), 0) / len(places))
    return twirls


def _schedule(points: CandidatePoints, twirls: np.ndarray) -> list[Scheduled]:
    rows = zip(points.settings, points.depths.tolist(), twirls.tolist(), strict=True)
    return [
        Scheduled(setting, {d: int(n) for d, n in zip(depths, numbers, strict=True) if n})
        for setting, depths, numbers in rows
    ]


def _tolerances(
    candidates: Sequence[CandidatePoints], absolute: bool
) -> tuple[list[list[np.ndarray]], list[tuple[int, ...]]]:
    """Return the factor by which each fidelity's error may exceed the run's, and the outliers.

    Time grows with the square of a gate's error, so one bad coupler would multiply the cost of a
    whole survey or layer. Let a pair have r times the median pair's error when all points have
    equal shots. Its tolerance is 2r if it is an outlier; otherwise 1 if the goal is an ``absolute``
    precision, and else r. A fidelity that no run determines has an infinite tolerance.
    """
    errors = [points.errors(points.equal_shots) for points in candidates]
    supports = [
        list(map(_supports, points.group.experiment_models, points.forecasts))
        for points in candidates
    ]
    worst: dict[tuple[int, ...], float] = {}
    for of_fidelities, of_design in zip(chain(*supports), chain(*errors), strict=True):
        for (qubits, *others), error in zip(of_fidelities, of_design, strict=True):
            if not others and np.isfinite(error):
                worst[qubits] = max(worst.get(qubits, 0), error)
    if np.isnan(np.concatenate(list(chain(*errors)))).all():
        raise ValueError("No run can determine these fidelities, so none can be planned.")
    median = np.median([error for qubits, error in worst.items() if len(qubits) > 1] or [np.inf])
    ratios = {qubits: max(error / median, 1) for qubits, error in worst.items()}
    allowed: dict[tuple[int, ...], float] = {}
    for qubits, ratio in ratios.items():
        if ratio > TOO_NOISY:
            allowed[qubits] = 2 * ratio
        else:
            allowed[qubits] = 1 if absolute else ratio

    def tolerances(of_fidelities: list[set[tuple[int, ...]]], of_design: np.ndarray) -> np.ndarray:
        loosest = [max(allowed.get(qubits, 1) for qubits in touched) for touched in of_fidelities]
        return np.where(np.isnan(of_design), np.inf, loosest)

    by_group = [list(map(tolerances, *group)) for group in zip(supports, errors, strict=True)]
    return by_group, [qubits for qubits, ratio in ratios.items() if ratio > TOO_NOISY]


def _supports(experiment: ExperimentModel, forecast: Forecast) -> list[set[tuple[int, ...]]]:
    """List, for each wanted fidelity, the subsystems that its Pauli is on, as physical qubits."""
    design = experiment.design
    subsystem_of = {q: design.physical(qubits) for q, qubits in design.subsystem_by_qubit.items()}
    return [{subsystem_of[qubit] for qubit in paulis.qubits_of(beta)} for beta in forecast.betas]

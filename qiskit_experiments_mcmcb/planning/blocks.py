"""The length of a monitored run's shots: their blocks, or their rounds of one gate and one MCM.

A *block* is the cycles between two MCMs. A shot repeats a *part*, which is a fixed set of block
lengths, in a new order each time. Long shots spread the repetition delay over many gates. They are
limited by the backend, by classical computing time, and by the need for enough shots.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import signal

from ..circuits.usage import ShotLimits
from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..estimators.decays import information_of_slope
from .depths import OUTLIER, deepest_safe_depth, next_shallower
from .forecast import Group
from .goals import Goal
from .shares import LEAST_ROUNDS

#: The lengths, in cycles, that are tried for the longest block.
_LONGEST = (6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 192, 256)
#: The numbers of shortest and of longest blocks that are tried for a part.
_NUM_SHORTEST, _NUM_LONGEST = (2, 3, 4), (2, 4, 6)
#: The seconds in which an MCM's photons leave the resonator. The shortest block should outlast it.
RING_DOWN = 600e-9
#: The longest shot, in repetition delays. A longer one would save little more time.
_MOST_DELAYS = 8
#: Error bars need many twirls of many shots, so shots are shortened until a group has this many.
_LEAST_SHOTS = 4000
#: The fewest parts in a shot, however modest the goal.
_LEAST_PARTS = 2
#: The fewest rounds from which a hidden Markov chain can tell a misread from a flip.
_FEWEST_ROUNDS = 8
#: The relative length of the single-qubit layer's shots; its small error needs few blocks.
_LAYER_SHARE = 0.5
#: Long circuits are slow to build and analyse, so a shot's (steps, rounds) are limited. The first
#: limit is for two qubits and falls as 1/width, but never below the second.
_WITH_GOAL, _WITHOUT_GOAL = ((8000, 1024), (2000, 256)), ((2200, 256), (400, 96))
#: With a goal, the gate's own blocks take most of the time, so they may have these steps, as long
#: as the steps of all qubits stay below the second number.
_GATE_STEPS, _GATE_QUBIT_STEPS = 4500, 350_000
#: The chances s that a leak outlasts a block, for which :func:`balanced_order` balances a shot.
_SURVIVAL_CHANCES = (0.0, 0.5, 0.8, 0.94, 1.0)
#: The steps of its search, and the exchanges of two blocks that are compared in each step.
_STEPS, _EXCHANGES = 60, 48


def _steps_and_rounds(width: int, has_goal: bool) -> list[int]:
    of_pair, of_any_width = _WITH_GOAL if has_goal else _WITHOUT_GOAL
    return list(np.maximum(2 * np.array(of_pair) // width, of_any_width).tolist())


def most_steps(width: int) -> int:
    """Return the most cycles and MCMs that any shot of some qubits is given."""
    return _steps_and_rounds(width, has_goal=True)[0]


class _ShotCapacity(NamedTuple):
    """The most that a shot can hold. A *step* is a cycle or an MCM."""

    steps: int
    rounds: int
    mcms: float
    seconds: float

    @classmethod
    def of(cls, group: Group, goal: Goal, limits: ShotLimits) -> _ShotCapacity:
        """Return the limits for a group, with the last readout set aside."""
        width = group.design.num_qubits * len(group.experiment_models)
        steps, rounds = _steps_and_rounds(width, bool(goal.precision or goal.qpu_seconds))
        return cls(steps, rounds, limits.clbits / width - 1, limits.seconds - group.mcm_seconds)

    def for_gate(self, group: Group, goal: Goal) -> _ShotCapacity:
        """Return the limits for the blocks of the gate."""
        if not (goal.precision or goal.qpu_seconds):
            return self
        width = group.design.num_qubits * len(group.experiment_models)
        return self._replace(steps=max(min(_GATE_STEPS, _GATE_QUBIT_STEPS // width), self.steps))


class _ShotPart(NamedTuple):
    """A part's block ``lengths``, its duration, and the variance of a loss estimated from it."""

    lengths: tuple[int, ...]
    seconds: float
    variance: float
    #: The most parts that fit in a shot.
    most_parts: int


def in_blocks(group: Group, goal: Goal, num_groups: int, limits: ShotLimits) -> Group:
    """Choose the blocks of a group's settings without an MCM, and the rounds of the others."""
    capacity = _ShotCapacity.of(group, goal, limits)
    by_kind = defaultdict(list)
    for index, setting in enumerate(group.settings):
        if setting.kind in (SettingKind.STANDARD, SettingKind.LAYER):
            by_kind[setting.kind, setting.wait].append(index)
    of_gate = _best_part(
        group, by_kind[SettingKind.STANDARD, 0], capacity.for_gate(group, goal), limits
    )
    shot_seconds = _shot_seconds(group, goal, num_groups, of_gate)
    settings, seconds = list(group.settings), list(group.seconds)
    for (kind, _), indices in by_kind.items():
        part, share = of_gate, 1.0
        if kind is SettingKind.LAYER:
            smaller = capacity._replace(steps=int(_LAYER_SHARE * capacity.steps))
            part, share = _best_part(group, indices, smaller, limits), _LAYER_SHARE
        wanted = max(round(share * shot_seconds / part.seconds), _LEAST_PARTS)
        for index in indices:
            settings[index] = _with_blocks(settings[index], part, min(wanted, part.most_parts))
            cycle, rest = seconds[index]
            seconds[index] = cycle, rest + settings[index].rounds(0) * group.mcm_seconds
    return replace(
        group,
        settings=tuple(settings),
        seconds=tuple(seconds),
        rounds=_rounds(group, shot_seconds, capacity, limits),
    )


def layers_in_blocks(group: Group, shot_seconds: float, cycles: float, limits: ShotLimits) -> Group:
    """Put a group's layers in blocks, for shots of at most some seconds and cycles if possible.

    Those with a wait share their blocks, and so their template, as do those without.
    """
    capacity = _ShotCapacity.of(group, Goal(precision=1.0), limits)
    steps = min(_LAYER_SHARE * capacity.steps, cycles)
    # One part may take no more than its share of the shortest shot.
    of_part = capacity._replace(steps=int(steps / _LEAST_PARTS))
    settings, seconds = list(group.settings), list(group.seconds)
    for wait in {setting.wait for setting in settings}:
        indices = [index for index, setting in enumerate(settings) if setting.wait == wait]
        part = _best_part(group, indices, of_part, limits)
        longest = min(shot_seconds, _MOST_DELAYS * group.pause)
        wanted = min(steps / (sum(part.lengths) + len(part.lengths)), longest / part.seconds)
        allowed = min((capacity.mcms - 1) / len(part.lengths), capacity.seconds / part.seconds - 1)
        num_parts = max(int(min(max(wanted, _LEAST_PARTS), allowed)), 1)
        for index in indices:
            settings[index] = _with_blocks(settings[index], part, num_parts)
            cycle, rest = seconds[index]
            seconds[index] = cycle, rest + settings[index].rounds(0) * group.mcm_seconds
    return replace(group, settings=tuple(settings), seconds=tuple(seconds))


def _with_blocks(setting: Setting, part: _ShotPart, num_parts: int) -> Setting:
    """Return a setting with some parts' blocks, each rounded up to a multiple of its period."""
    distinct = sorted(set(part.lengths))
    rounded = dict(zip(distinct, setting.depths(distinct), strict=True))
    lengths = tuple(rounded[length] for length in part.lengths)
    return replace(setting, blocks=balanced_order(lengths, num_parts))


def _shot_seconds(group: Group, goal: Goal, num_groups: int, part: _ShotPart) -> float:
    """Return how long a shot should last, from a rough estimate of the group's time."""
    run_seconds = (goal.qpu_seconds or math.inf) / num_groups
    if goal.precision:
        run_seconds = len(group.settings) * part.seconds * part.variance / goal.precision**2
    return min(_MOST_DELAYS * group.pause, run_seconds / _LEAST_SHOTS)


def _rounds(group: Group, shot_seconds: float, capacity: _ShotCapacity, limits: ShotLimits) -> int:
    """Return the rounds of the settings that have an MCM in every cycle, as a multiple of 8."""
    pairs = zip(group.settings, group.seconds, strict=True)
    if not (cycles := [cycle for setting, (cycle, _) in pairs if setting.measured]):
        return 0
    wanted = max(shot_seconds / max(cycles), LEAST_ROUNDS)
    rounds = min(wanted, capacity.rounds, capacity.mcms, capacity.seconds / max(cycles))
    if rounds < _FEWEST_ROUNDS:
        raise ValueError(_limit_message(limits))
    return 8 * int(rounds / 8)


def _limit_message(limits: ShotLimits) -> str:
    named = [f"{limits.clbits:,.0f} clbits"] * math.isfinite(limits.clbits)
    named += [f"{limits.seconds:g} s"] * math.isfinite(limits.seconds)
    return (
        f"The backend's limit of {' and '.join(named)} a circuit leaves too few MCMs in a shot to "
        "plan protocol='monitored'. Run fewer qubits at once, or name the depths."
    )


def _best_part(
    group: Group, indices: Sequence[int], capacity: _ShotCapacity, limits: ShotLimits
) -> _ShotPart:
    """Return the part with which some settings measure their noisiest observable fastest.

    A block of k cycles has the mean :math:`m = A e^{-Lk}`, and gives log m with the variance
    :math:`1/m^2 - 1`. Observables whose loss L is far above the median are left out of this choice,
    though the short blocks still measure them.
    """
    losses, amplitudes = _expected_decays(group, indices)
    typical = losses <= OUTLIER * np.median(losses)
    cycle = max(group.seconds[index][0] for index in indices)
    settings = [group.settings[index] for index in indices]
    # The settings of the single-qubit layer have no gate.
    safe = deepest_safe_depth(group.gate_losses if settings[0].has_gate else losses.tolist())
    ring_down = (RING_DOWN - group.design.settling_time) / cycle

    times = {}
    for blocks in _candidate_lengths(safe, ring_down):
        lengths, counts = np.unique(blocks, return_counts=True)
        cycles = max(int(counts @ setting.depths(lengths.tolist())) for setting in settings)
        seconds = cycles * cycle + len(blocks) * group.mcm_seconds
        # One more MCM prepares the first block.
        spare_mcms, spare_seconds = capacity.mcms - 1, capacity.seconds - group.mcm_seconds
        allowed = min(spare_mcms / len(blocks), spare_seconds / seconds)
        if allowed < 1:
            continue
        squares = (amplitudes[typical, None] * np.exp(-np.outer(losses[typical], lengths))) ** 2
        information = information_of_slope(counts * squares / (1 - squares), lengths).min()
        affordable = capacity.steps / (cycles + len(blocks))
        most_parts = max(int(min(allowed, affordable)), 1)
        part = _ShotPart(blocks, seconds, 1 / max(information, 1e-300), most_parts)
        busy = min(most_parts * seconds, max(_MOST_DELAYS * group.pause, seconds))
        # A part that is over the budget of steps is the last resort.
        times[part] = affordable < 1, part.variance * seconds * (1 + group.pause / busy)
    if not times:
        raise ValueError(_limit_message(limits))
    return min(times, key=times.__getitem__)


def _expected_decays(group: Group, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss and the amplitude of each experiment's observables in some settings."""
    found = []
    for design, noise, *_ in group.experiment_models:
        for setting in (group.settings[index] for index in indices):
            for path in design.paths(setting):
                loss = noise.path_loss(design, setting, path)
                found.append((loss, noise.block_contrast(path.start)))
    losses, amplitudes = np.array(found).T
    return losses, amplitudes


def _candidate_lengths(safe: float, ring_down: float) -> Iterator[tuple[int, ...]]:
    """Yield the block lengths that a part can have, all of them even.

    There are at least three distinct lengths, to test the decay's shape. They fall by factors of 3
    until two are at most ``safe``, or are 2 and 4. If it can, the shortest exceeds ``ring_down``.
    """
    for longest in _LONGEST:
        between = [next_shallower(longest)]
        while between[-1] > max(safe, 4):
            between.append(next_shallower(between[-1]))
        shortest = min(max(2 * math.ceil(ring_down / 2), 2), between[-1] - 2)
        for num_shortest, num_longest in product(_NUM_SHORTEST, _NUM_LONGEST):
            yield (*[shortest] * num_shortest, *reversed(between), *[longest] * num_longest)


@lru_cache(maxsize=64)
def balanced_order(part: Sequence[int], num_parts: int) -> tuple[int, ...]:
    r"""Return the lengths of a shot's blocks: those of a ``part``, in a new order for each part.

    The fit gives blocks of all lengths one amplitude, but leaked population builds up along a shot,
    and more so after long blocks. All twirls of a setting have one order, so a random order would
    leave a bias. Blocks are therefore exchanged until each length has nearly the same mean history
    :math:`h_j = \sum_{i<j} s^{j-i-1} x_i`, where s is the chance that a leak outlasts a block, and
    :math:`x_i` is the length of block i for leaks in gates, or 1 for leaks in MCMs.
    """
    rng = np.random.default_rng(0)  # runs with the same lengths can then share their decays
    size, rows = len(part), np.arange(1, _EXCHANGES)
    best = np.concatenate([rng.permutation(part) for _ in range(num_parts)])
    for _ in range(_STEPS):
        orders = np.tile(best, (_EXCHANGES, 1))  # of which the first stays as it is
        starts = size * rng.integers(num_parts, size=len(rows))
        first, second = starts + rng.integers(size, size=(2, len(rows)))
        orders[rows, first], orders[rows, second] = best[second], best[first]
        best = orders[_imbalance(orders).argmin()]
    return tuple(best.tolist())


def _imbalance(orders: np.ndarray) -> np.ndarray:
    """Return Σ n (h̄_k/h̄ − 1)² over the histories, and over the lengths k, each with n blocks.

    The axes of ``orders`` are the order and the block.
    """
    total = np.zeros(len(orders))
    is_of_length = [orders == length for length in np.unique(orders[0])]
    for survival in _SURVIVAL_CHANCES:
        for added in (orders, np.ones(orders.shape)):
            history = signal.lfilter([0, 1], [1, -survival], added, axis=1)
            deviation = history / history.mean(axis=1, keepdims=True) - 1
            for chosen in is_of_length:
                total += (deviation * chosen).sum(axis=1) ** 2 / chosen[0].sum()
    return total

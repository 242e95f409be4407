"""How much a shot holds: the lengths and the number of its blocks, or its rounds of one gate.

Long shots spread the repetition delay over many gates. They are cut short where the goal needs so
little that there would be too few shots, where their circuits would burden the classical computer,
and where the backend has a limit.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from ..circuits.usage import ShotLimits
from ..design.block_order import balanced_order
from ..design.settings import Setting
from ..estimators.decays import information_of_slope
from .goals import Goal
from .groups import Group
from .ladders import OUTLIER, deepest_safe_depth
from .shares import LEAST_ROUNDS

#: The lengths that are tried for the longest block.
_LONGEST = (6, 8, 12, 16, 24, 32, 48, 64, 80, 96, 128, 192, 256)
#: The numbers of shortest and of longest blocks that are tried for a part.
_NUM_SHORTEST, _NUM_LONGEST = (2, 3, 4), (2, 4, 6)
#: The ratio of two lengths in a row.
_RUNG = 3
#: The shortest block lasts so many seconds, by which an MCM's photons have left the resonator.
_RING_DOWN = 600e-9
#: A shot lasts at most so many repetition delays, beyond which little time is saved.
_DELAYS = 8
#: Shots are only as long as leaves the run about so many, for enough twirls of enough shots.
_LEAST_SHOTS = 4000
#: No goal makes a shot shorter than this.
_LEAST_PARTS = 2
#: A chain needs so many rounds to tell a misread from a flip.
_FEWEST_ROUNDS = 8
#: The one-qubit layer has a small error, which takes few blocks to measure.
_LAYER_SHARE = 0.5
#: What the classical computer can afford in a shot, as the steps and the rounds of one pair, and
#: those of any width. A run with a goal affords more than one without.
_WITH_GOAL, _WITHOUT_GOAL = ((8000, 1024), (2000, 256)), ((2200, 256), (400, 96))


class _Room(NamedTuple):
    """The most that a shot can hold. A *step* is a cycle or an MCM."""

    steps: int
    rounds: int
    mcms: float
    seconds: float

    @classmethod
    def of(cls, group: Group, goal: Goal, limits: ShotLimits) -> _Room:
        """Leave room for the last readout. Circuits of many qubits, or with no goal, are short."""
        width = group.design.num_qubits * len(group.subjects)
        has_goal = goal.precision or goal.qpu_seconds
        of_pair, of_any_width = _WITH_GOAL if has_goal else _WITHOUT_GOAL
        steps, rounds = np.maximum(2 * np.array(of_pair) // width, of_any_width).tolist()
        return cls(steps, rounds, limits.clbits / width - 1, limits.seconds - group.mcm_seconds)


class _Mix(NamedTuple):
    """The ``lengths`` in one part of a shot, its time, and the variance of a loss from it."""

    lengths: tuple[int, ...]
    seconds: float
    variance: float
    #: The parts that a shot has room for.
    most_parts: int


def in_blocks(group: Group, goal: Goal, num_groups: int, limits: ShotLimits) -> Group:
    """Give a group's settings without an MCM their blocks, and the others their rounds."""
    room = _Room.of(group, goal, limits)
    by_kind = {kind: _indices(group, kind) for kind in ("standard", "layer")}
    mixes = {"standard": _best_mix(group, by_kind["standard"], room, limits)}
    shot_seconds = _shot_seconds(group, goal, num_groups, mixes["standard"])
    settings, seconds = list(group.settings), list(group.seconds)
    for kind, indices in by_kind.items():
        if not indices:
            continue
        share = _LAYER_SHARE if kind == "layer" else 1.0
        if kind not in mixes:
            smaller = room._replace(steps=int(share * room.steps))
            mixes[kind] = _best_mix(group, indices, smaller, limits)
        mix = mixes[kind]
        wanted = max(round(share * shot_seconds / mix.seconds), _LEAST_PARTS)
        for index in indices:
            settings[index] = _with_blocks(settings[index], mix, min(wanted, mix.most_parts))
            cycle, rest = seconds[index]
            seconds[index] = cycle, rest + settings[index].rounds(0) * group.mcm_seconds
    return replace(
        group,
        settings=tuple(settings),
        seconds=tuple(seconds),
        rounds=_rounds(group, shot_seconds, room, limits),
    )


def _indices(group: Group, kind: str) -> list[int]:
    return [index for index, setting in enumerate(group.settings) if setting.kind == kind]


def _with_blocks(setting: Setting, mix: _Mix, num_parts: int) -> Setting:
    """Return a setting with the blocks of a mix, rounded up to its own period."""
    distinct = sorted(set(mix.lengths))
    rounded = dict(zip(distinct, setting.depths(distinct), strict=True))
    part = tuple(rounded[length] for length in mix.lengths)
    return replace(setting, blocks=balanced_order(part, num_parts))


def _shot_seconds(group: Group, goal: Goal, num_groups: int, mix: _Mix) -> float:
    """Return how long a shot should last, from a rough estimate of the group's time."""
    run_seconds = (goal.qpu_seconds or math.inf) / num_groups
    if goal.precision:
        run_seconds = len(group.settings) * mix.seconds * mix.variance / goal.precision**2
    return min(_DELAYS * group.pause, run_seconds / _LEAST_SHOTS)


def _rounds(group: Group, shot_seconds: float, room: _Room, limits: ShotLimits) -> int:
    """Return the rounds of the settings that have an MCM in every cycle, as a multiple of 8."""
    pairs = zip(group.settings, group.seconds, strict=True)
    if not (cycles := [cycle for setting, (cycle, _) in pairs if setting.measured]):
        return 0
    wanted = max(shot_seconds / max(cycles), LEAST_ROUNDS)
    rounds = min(wanted, room.rounds, room.mcms, room.seconds / max(cycles))
    if rounds < _FEWEST_ROUNDS:
        raise ValueError(_too_tight(limits))
    return 8 * int(rounds / 8)


def _too_tight(limits: ShotLimits) -> str:
    named = [f"{limits.clbits:,.0f} clbits"] * math.isfinite(limits.clbits)
    named += [f"{limits.seconds:g} s"] * math.isfinite(limits.seconds)
    return (
        f"The backend's limit of {' and '.join(named)} a circuit leaves too few MCMs in a shot to "
        "plan protocol='monitored'. Run fewer qubits at once, or name the depths."
    )


def _best_mix(group: Group, indices: Sequence[int], room: _Room, limits: ShotLimits) -> _Mix:
    r"""Return the mix for some settings whose noisiest observable takes the least time.

    A block of k cycles has the mean :math:`m = A e^{-Lk}`, and gives log m with the variance
    :math:`1/m^2 - 1`. Observables that are far noisier than the median one do not decide, but the
    short blocks serve them too.
    """
    losses, amplitudes = _expected_decays(group, indices)
    deciding = losses <= OUTLIER * np.median(losses)
    cycle = max(group.seconds[index][0] for index in indices)
    settings = [group.settings[index] for index in indices]
    # The settings of the one-qubit layer have no gate.
    safe = deepest_safe_depth(group.gate_losses if settings[0].turns else losses.tolist())
    ring_down = (_RING_DOWN - group.design.settling_time) / cycle

    times = {}
    for part in _parts(safe, ring_down):
        lengths, counts = np.unique(part, return_counts=True)
        cycles = max(int(counts @ setting.depths(lengths.tolist())) for setting in settings)
        seconds = cycles * cycle + len(part) * group.mcm_seconds
        # One more MCM prepares the first block.
        fitting = min((room.mcms - 1) / len(part), (room.seconds - group.mcm_seconds) / seconds)
        if fitting < 1:
            continue
        squares = (amplitudes[deciding, None] * np.exp(-np.outer(losses[deciding], lengths))) ** 2
        information = information_of_slope(counts * squares / (1 - squares), lengths).min()
        affordable = room.steps / (cycles + len(part))
        most_parts = max(int(min(fitting, affordable)), 1)
        mix = _Mix(part, seconds, 1 / max(information, 1e-300), most_parts)
        busy = min(most_parts * seconds, max(_DELAYS * group.pause, seconds))
        # A part that is over the budget of steps is the last resort.
        times[mix] = affordable < 1, mix.variance * seconds * (1 + group.pause / busy)
    if not times:
        raise ValueError(_too_tight(limits))
    return min(times, key=times.__getitem__)


def _expected_decays(group: Group, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the loss and the amplitude of each experiment's observables in some settings."""
    found = []
    for design, noise, *_ in group.subjects:
        for setting in (group.settings[index] for index in indices):
            for path in design.paths(setting):
                loss = noise.path_loss(design, setting, path)
                found.append((loss, noise.block_contrast(path.start)))
    losses, amplitudes = np.array(found).T
    return losses, amplitudes


def _parts(safe: float, ring_down: float) -> Iterator[tuple[int, ...]]:
    """Yield the lengths that a part can have, all of them even.

    There are at least three, to test the decay's shape. They go down by rungs until two are no
    longer than ``safe``, or are 2 and 4. The shortest outlasts the ``ring_down`` if it can.
    """
    for longest in _LONGEST:
        between = [_even(longest / _RUNG)]
        while between[-1] > max(safe, 4):
            between.append(_even(between[-1] / _RUNG))
        shortest = min(max(2 * math.ceil(ring_down / 2), 2), between[-1] - 2)
        for num_shortest, num_longest in product(_NUM_SHORTEST, _NUM_LONGEST):
            yield (*[shortest] * num_shortest, *reversed(between), *[longest] * num_longest)


def _even(length: float) -> int:
    return max(2 * round(length / 2), 4)

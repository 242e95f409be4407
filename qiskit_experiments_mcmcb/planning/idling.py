"""The circuits that measure idle rates, with a small share of a run unless it needs more."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..circuits.circuit_set import Scheduled
from ..circuits.device import Device
from ..circuits.usage import ShotLimits
from ..design.design import Design
from ..design.kinds import ModelKind
from ..design.planner import idle_settings
from ..design.settings import Setting
from ..program.clock import NO_TIME
from .blocks import layers_in_blocks
from .calibration import durations_of
from .depths import next_shallower
from .forecast import Group, Member

#: Slow dephasing grows faster than linearly in a wait, so rates are learned near the length that
#: they are used at: that of the dressed gate, but at least this, to stand out from the layer's
#: error.
LEAST_WAIT = 256e-9
#: The shares that these circuits add to the run's QPU time, and to its cycles, which decide the
#: classical time. The first leaves some of a tenth for the overhead of the jobs.
_TIME_SHARE, _CYCLE_SHARE = 0.08, 0.25
#: Every group of a survey pays for its own idle rates and angles, so a group of this many pairs or
#: more gives them half the time.
MANY_PAIRS = 8
#: The fewest twirls of a setting in blocks, each of which is a twirl of its own, and the most.
_FEWEST_TWIRLS, _MOST_TWIRLS = 2, 12
#: The fewest twirls at each of three depths that give an error bar, and the greatest depth.
_FEWEST_WITHOUT_BLOCKS, _DEEPEST = 4, 128


def has_to_wait(design: Design, device: Device) -> bool:
    """Tell whether a gate waits for a slower one, in another experiment or in its own layer."""
    in_layer = design.model_kind is ModelKind.SPARSE and design.protocol.measures_layer
    wait = design.waits.layer + (longest_wait(design, device) if in_layer else design.waits.gate)
    return wait > NO_TIME


def longest_wait(design: Design, device: Device) -> float:
    """Return the seconds that the quickest gate, or else the MCM, waits for the slowest."""
    if design.gate is None:
        return design.waits.mcm
    durations = durations_of(design, device) if design.gate.is_layer else None
    spread = np.ptp(durations.steps) if durations and durations.steps else 0.0
    return round(design.waits.gate + float(spread), 12)


def _all_have(members: Sequence[Member], name: str) -> bool:
    qubits = range(members[0].design.num_qubits)
    return all(member.device.has(name, [q]) for member in members for q in qubits)


def _idle_settings(members: Sequence[Member]) -> list[Setting]:
    """Return none if a qubit cannot wait, or if the protocol is one of those that fit no decays."""
    design, device = members[0].design, members[0].device
    if not (design.protocol.can_be_planned and _all_have(members, "delay")):
        return []
    durations = durations_of(design, device)
    slowest_step = max(durations.steps, default=0.0) if durations else 0.0
    wait = device.delay(max(slowest_step + design.waits.gate, LEAST_WAIT))
    return idle_settings(design, round(wait.duration * (device.dt or 1), 12))


def with_idle_settings(members: Sequence[Member]) -> Sequence[Member]:
    """Give the planner a group's idle settings too, if some pair waits for a slower one.

    The wait is taken out of that pair's fidelities, so their errors include its idle rates'.
    """
    if not any(member.design.waits.in_dressed_gate > NO_TIME for member in members):
        return members
    idle = _idle_settings(members)
    return [member._replace(settings=[*member.settings, *idle]) for member in members]


def idle_schedule(
    members: Sequence[Member], schedule: Sequence[Scheduled], pause: float, limits: ShotLimits
) -> list[Scheduled]:
    """Return the idle settings of experiments that share their circuits, with their twirls.

    The first of the ``members`` has the settings of the ``schedule``, which is the rest of the run.
    There are none to add if the planner has put them there.
    """
    design, settings = members[0].design, _idle_settings(members)
    if not settings or any(setting.wait for setting, _ in schedule):
        return []
    main = Group.of(members[:1], pause)
    time_share = _TIME_SHARE / (2 if len(members) >= MANY_PAIRS else 1)
    seconds = cycles = 0.0
    for (cycle, rest), (_, twirls) in zip(main.seconds, schedule, strict=True):
        seconds += time_share * sum(n * (depth * cycle + rest) for depth, n in twirls.items())
        cycles += _CYCLE_SHARE * sum(n * depth for depth, n in twirls.items())

    in_blocks = design.protocol.feeds_forward and _all_have(members, design.mcm_instruction)
    group = Group.of([m._replace(settings=settings) for m in members], pause, in_blocks=in_blocks)
    if not in_blocks:
        return _without_blocks(group, seconds)

    circuits = _FEWEST_TWIRLS * len(settings)
    group = layers_in_blocks(group, seconds / circuits - pause, cycles / circuits, limits)
    depths = np.array([sum(setting.blocks) for setting in group.settings])
    cycle, rest = np.array(group.seconds).T
    affordable = min(seconds / (depths @ cycle + rest.sum()), cycles / depths.sum())
    count = int(np.clip(affordable, _FEWEST_TWIRLS, _MOST_TWIRLS))
    return [Scheduled(setting, {sum(setting.blocks): count}) for setting in group.settings]


def _without_blocks(group: Group, seconds: float) -> list[Scheduled]:
    """Give each setting three depths, of which the last leaves about 1/e of the worst signal."""
    losses = [
        noise.path_loss(design, setting, path)
        for design, noise, *_ in group.experiment_models
        for setting in group.settings
        for path in design.paths(setting)
    ]
    deepest = int(np.clip(2 * math.ceil(0.5 / max(losses)), 8, _DEEPEST))
    depths = (2, next_shallower(deepest), deepest)
    of_one_twirl = sum(depth * cycle + rest for cycle, rest in group.seconds for depth in depths)
    count = int(np.clip(seconds / of_one_twirl, _FEWEST_WITHOUT_BLOCKS, _MOST_TWIRLS))
    return [Scheduled(setting, dict.fromkeys(depths, count)) for setting in group.settings]

"""The blocks and the twirls of the circuits that measure coherent angles."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..circuits.circuit_set import Scheduled
from ..circuits.native import compile_gate
from ..circuits.template import Template
from ..circuits.usage import ShotLimits
from ..design.angles import angle_settings, probes_of_pair
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..design.timing import TYPICAL_COHERENCE
from .blocks import RING_DOWN, most_steps
from .calibration import TypicalDevice
from .depths import gate_losses
from .idling import MANY_PAIRS, longest_wait

#: The shots of each length and probe, which give about 0.4 mrad on a good gate.
_SAMPLES = {SettingKind.ANGLE: 2000, SettingKind.LAYER_ANGLE: 800}
#: The scatter between blocks needs two of each.
_FEWEST_PARTS = 2
#: The longest block is to lose this much of its signal, within these limits on its added cycles.
_LOSS, _LEAST_SPAN, _MOST_SPAN = 0.7, 16, 256
#: A phase that adds up is not echoed, so it decays with T2*. This is its typical share of T2.
_RAMSEY_SHARE = 0.5

_DesignOnDevice = tuple[Design, TypicalDevice]


def angle_schedules(
    benchmarks: Sequence[_DesignOnDevice], shots: int, limits: ShotLimits
) -> list[list[Scheduled]]:
    """Return the settings and twirls of each of some benchmarks that share their circuits."""
    wait = max(longest_wait(design, device) for design, device in benchmarks)
    by_benchmark = [angle_settings(design, wait) for design, _ in benchmarks]
    schedules: list[list[Scheduled]] = [[] for _ in benchmarks]
    for settings in zip(*by_benchmark, strict=True):
        blocks, twirls = _blocks_and_twirls(benchmarks, settings, shots, limits)
        for schedule, setting in zip(schedules, settings, strict=True):
            schedule.append(Scheduled(replace(setting, blocks=blocks), {sum(blocks): twirls}))
    return schedules


def _blocks_and_twirls(
    benchmarks: Sequence[_DesignOnDevice],
    settings: Sequence[Setting],
    shots: int,
    limits: ShotLimits,
) -> tuple[tuple[int, ...], int]:
    """Fill a shot with as many *parts* as it can hold. A part has every length for every probe."""
    (design, device), setting = benchmarks[0], settings[0]
    native = compile_gate(design.gate, device) if design.gate else None
    template = Template(replace(setting, blocks=(1,)), native, device, design)
    cycle, mcm = template.cycle_cost, template.between_blocks_cost
    num_probes = len(probes_of_pair(setting, setting.pairs[0]))
    steps = most_steps(design.num_qubits * len(benchmarks))
    loss = statistics.median(_loss(*benchmark, setting, cycle.seconds) for benchmark in benchmarks)
    shortest = 2 * max(math.ceil((RING_DOWN - design.settling_time) / cycle.seconds / 2), 1)

    span = float(np.clip(_LOSS / loss, _LEAST_SPAN, _MOST_SPAN))
    while True:
        part = np.repeat(_lengths(shortest, span), num_probes).tolist()
        clbits = sum(part) * cycle.clbits + len(part) * mcm.clbits
        seconds = sum(part) * cycle.seconds + len(part) * mcm.seconds
        # One more MCM prepares the first block, and the last readout follows the last.
        allowed = min(
            (limits.clbits / len(benchmarks) - 2 * mcm.clbits) / clbits,
            (limits.seconds - 2 * mcm.seconds) / seconds,
        )
        most_parts = int(min(allowed, steps / (sum(part) + len(part))))
        if most_parts or span <= _LEAST_SPAN:
            break
        span = max(0.9 * span, _LEAST_SPAN)
    if allowed < 1:
        raise ValueError(
            f"coherent_errors needs {len(part) + 1} MCMs and {seconds:.2g} s in a circuit, which "
            "is over the backend's limit. Set coherent_errors=False, or run fewer qubits at once."
        )
    samples = _SAMPLES[setting.kind] / (2 if len(benchmarks) >= MANY_PAIRS else 1)
    num_parts = max(samples / shots, _FEWEST_PARTS)
    twirls = math.ceil(num_parts / max(most_parts, 1))
    return tuple(part * max(round(num_parts / twirls), 1)), twirls


def _lengths(shortest: int, span: float) -> list[int]:
    """Return a ladder of lengths, of which each tells which branch of the phase the next is on.

    All outlast the photons. Only one is odd, which tells θ from θ + π.
    """
    added = 2 * np.geomspace(1, span / 2, 4).round().astype(int)
    return [shortest + more for more in (0, 1, *added.tolist())]


def _loss(design: Design, device: TypicalDevice, setting: Setting, seconds: float) -> float:
    """Return what a cycle is expected to take from the log of a probe's signal."""
    t2 = statistics.median(device.t2(q) or TYPICAL_COHERENCE for q in range(design.num_qubits))
    of_gate = statistics.median(gate_losses(design, device)) if setting.has_gate else 0.0
    return of_gate + seconds / (_RAMSEY_SHARE * t2)

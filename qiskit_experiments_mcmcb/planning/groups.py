"""Experiments that run side by side, as the planner sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..circuits.native import compile_gate
from ..circuits.template import Template
from ..design.design import Design
from ..design.settings import Setting
from ..solution.assumptions import applied_assumption
from ..solution.placement import Assumption
from .calibration import TypicalDevice, expected_noise
from .forecast import Subject
from .ladders import gate_losses


class Member(NamedTuple):
    """An experiment with the settings that it may run, and the options of its analysis."""

    design: Design
    device: TypicalDevice
    settings: Sequence[Setting]
    assumption: Assumption
    estimator: str


@dataclass(frozen=True)
class Group:
    """Experiments that share their circuits, and so their settings, depths and twirls."""

    subjects: tuple[Subject, ...]
    settings: tuple[Setting, ...]
    #: For each setting, the seconds of a cycle and those of the rest of a shot.
    seconds: tuple[tuple[float, float], ...]
    #: What the backend does not report, and typical values stand in for.
    guessed: tuple[str, ...]
    #: The seconds between two shots, and those of an MCM between two blocks, where there is one.
    pause: float
    mcm_seconds: float
    #: What each block of qubits is reported to lose in the bare gate.
    gate_losses: tuple[float, ...]
    #: The rounds of a monitored shot, once they are chosen.
    rounds: int = 0

    @classmethod
    def of(cls, members: Sequence[Member], pause: float, ceiling: float = 0.0) -> Group:
        """Describe experiments that run side by side, with a ``pause`` after each shot.

        The ``ceiling`` is that of ``expected_noise``.
        """
        subjects, seconds, losses, mcm_seconds = [], [], [], 0.0
        for design, device, settings, assumption, estimator in members:
            if (design.gate, design.chosen) != (members[0].design.gate, members[0].design.chosen):
                raise ValueError(
                    "Experiments that are planned side by side need the same gate and paulis. Set "
                    "options on the survey, not on one of its components."
                )
            native = compile_gate(design.model.gate, device)
            for setting in settings:
                template = Template(setting, native, device, design)
                rest = template.cost(0).seconds
                seconds.append((template.cost(1).seconds - rest, rest + pause))
            if design.protocol.monitors:
                in_blocks = Template(replace(settings[0], blocks=(1,)), native, device, design)
                mcm_seconds = max(mcm_seconds, in_blocks.between_blocks_cost.seconds)
            noise = expected_noise(design, settings, device, ceiling)
            losses += gate_losses(design, device)
            subjects.append(
                Subject(design, noise, applied_assumption(design, assumption), estimator)
            )
        slowest = np.reshape(seconds, (len(members), -1, 2)).max(axis=0).tolist()
        guessed = sorted({name for member in members for name in member.device.guessed})
        return cls(
            subjects=tuple(subjects),
            settings=tuple(members[0].settings),
            seconds=tuple(map(tuple, slowest)),
            guessed=tuple(guessed),
            pause=pause,
            mcm_seconds=mcm_seconds,
            gate_losses=tuple(losses),
        )

    @property
    def design(self) -> Design:
        """The first experiment's design; the others differ by their qubits."""
        return self.subjects[0].design

    @property
    def has_blocks(self) -> bool:
        """Whether every shot shows a whole decay, so that a setting needs only one depth."""
        return any(setting.blocks for setting in self.settings)

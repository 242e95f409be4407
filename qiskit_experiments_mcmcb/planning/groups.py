"""Experiments that run side by side, as the planner sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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

    @classmethod
    def of(cls, members: Sequence[Member], pause: float) -> Group:
        """Describe experiments that run side by side, with a ``pause`` after each shot."""
        subjects, seconds = [], []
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
            noise = expected_noise(design, settings, device)
            subjects.append(
                Subject(design, noise, applied_assumption(design, assumption), estimator)
            )
        slowest = np.reshape(seconds, (len(members), -1, 2)).max(axis=0).tolist()
        guessed = sorted({name for member in members for name in member.device.guessed})
        return cls(
            tuple(subjects), tuple(members[0].settings), tuple(map(tuple, slowest)), tuple(guessed)
        )

    @property
    def design(self) -> Design:
        """The first experiment's design; the others differ by their qubits."""
        return self.subjects[0].design

    def monitors(self, setting: Setting) -> bool:
        """Tell whether a setting's shots each show a decay, so that one depth is enough."""
        return self.design.protocol.monitors and bool(setting.measured)

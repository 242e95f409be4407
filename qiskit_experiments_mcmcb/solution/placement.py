"""What an assumption is, and a gauge as one has fixed it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..design.design import Design
from ..design.parameters import Parameter, Terms
from ..linear.quantities import Quantities
from .projections import Projections

#: An estimate rests on a post if it moves by this much for a unit of its logarithm.
_EXPOSED = 0.02


class Assumption:
    """What is taken for granted about the errors after a projection; this base says nothing.

    An assumption shifts each log post from its measured part, −log(1 + g). That changes the gauge
    and nothing else. :meth:`place` does so with data, and :meth:`expected_post` for the planner.
    """

    #: As users give it, and as results and stored options have it.
    name: ClassVar[str]
    #: A result that rests on several assumptions is listed under the one of the lowest rank.
    rank: ClassVar[int] = 0
    #: Whether unlearnable fidelities get the symmetric split, and no gauge at all.
    splits_by_convention: ClassVar[bool] = False
    #: Whether the measured relaxation after the projection is used.
    uses_relaxation: ClassVar[bool] = True
    #: Whether it fixes the gauge by the gate, so that the MCMs are calibrated.
    calibrates_mcms: ClassVar[bool] = False

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(self.name)

    def place(self, projections: Projections) -> Placement | None:
        """Return where the errors go, or ``None`` if it does not say."""
        return None

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return log post in what a run measures, where ``post`` stands for −log(1 + g)."""
        return {post: 1}

    def expected_fidelities(self, design: Design) -> list[Terms] | None:
        """Return each wanted log fidelity, if the MCMs only check the gauge and do not fix it."""
        return None

    def missing(self, design: Design) -> str | None:
        """Say what an experiment's circuits lack for it, if anything."""
        return None


class Choice(NamedTuple):
    """How a gauge was fixed: by which ``assumption``, with what to know and what is wrong."""

    assumption: Assumption
    note: str | None = None
    problem: str | None = None

    @classmethod
    def joined(cls, choices: Sequence[Choice]) -> Choice:
        """Return what holds for a result that rests on all of some choices."""
        weakest = min((choice.assumption for choice in choices), key=lambda a: a.rank)
        notes = dict.fromkeys(choice.note for choice in choices if choice.note)
        problem = next((choice.problem for choice in choices if choice.problem), None)
        return cls(weakest, "; ".join(notes) or None, problem)


class Placement(NamedTuple):
    """An entry for each post of a ``Gauge``."""

    shifts: Quantities
    #: Twice the chance of 0 → 1 after the projection.
    excitation_after: Quantities
    choices: list[Choice]

    def behind(self, exposure: np.ndarray, assumption: Assumption) -> list[Choice]:
        """Return what each estimate rests on, given how far it moves for a unit of each log post.

        One that rests on no post is listed under the ``assumption`` of its run.
        """
        found = []
        for rests_on in np.abs(exposure) > _EXPOSED:
            choices = list(compress(self.choices, rests_on))
            found.append(Choice.joined(choices) if choices else Choice(assumption))
        return found

    def where(self, kept: np.ndarray, other: Placement) -> Placement:
        """Return this placement where it is ``kept``, and the other one elsewhere."""
        return Placement(
            self.shifts.times(kept) + other.shifts.times(~kept),
            self.excitation_after.times(kept) + other.excitation_after.times(~kept),
            [(self if is_kept else other).choices[k] for k, is_kept in enumerate(kept)],
        )

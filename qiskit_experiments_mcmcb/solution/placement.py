"""A gauge as an assumption has fixed it, and what the results that rest on it have to say."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linear.observations import Quantities

#: An estimate rests on a post if it moves by this much for a unit of its logarithm.
_EXPOSED = 0.02
#: A result that rests on several assumptions is listed under the first of these among them.
_WEAKEST_FIRST = ("clean_projection", "clean_ground_state", "steady_rates", "symmetric_gate")


class Choice(NamedTuple):
    """How a gauge was fixed: by which ``assumption``, with what to know and what is wrong."""

    assumption: str
    note: str | None = None
    problem: str | None = None

    @classmethod
    def joined(cls, choices: Sequence[Choice]) -> Choice:
        """Return what holds for a result that rests on all of some choices."""
        weakest = min((choice.assumption for choice in choices), key=_WEAKEST_FIRST.index)
        notes = dict.fromkeys(choice.note for choice in choices if choice.note)
        problem = next((choice.problem for choice in choices if choice.problem), None)
        return cls(weakest, "; ".join(notes) or None, problem)


class Placement(NamedTuple):
    """An entry for each post of a ``Gauge``."""

    shifts: Quantities
    #: Twice the chance of 0 → 1 after the projection.
    excitation_after: Quantities
    choices: list[Choice]

    def behind(self, exposure: np.ndarray, assumption: str) -> list[Choice]:
        """Return what each estimate rests on, given how far it moves for a unit of each log post.

        One that rests on no post is listed under the ``assumption`` of its run.
        """
        resting = np.abs(exposure) > _EXPOSED
        each = ([self.choices[k] for k in np.flatnonzero(row)] for row in resting)
        return [Choice.joined(own) if own else Choice(assumption) for own in each]

    def where(self, kept: np.ndarray, other: Placement) -> Placement:
        """Return this placement where it is ``kept``, and the other one elsewhere."""
        return Placement(
            self.shifts.times(kept) + other.shifts.times(~kept),
            self.excitation_after.times(kept) + other.excitation_after.times(~kept),
            [a if own else b for own, a, b in zip(kept, self.choices, other.choices, strict=True)],
        )

"""Gauge fixing: the base class of the assumptions, the data that it takes, and what it returns.

The gauge is each measured qubit's post-projection fidelity λ_post; see ``gauge.py``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar, NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Parameter, Terms
from ..linear.observations import Role, first_problem
from ..linear.quantities import Quantities
from .carry_over import SharedCalibrations
from .equations import Equations
from .gauge import Asymmetry, Gauge

#: An estimate depends on a log λ_post if the size of its derivative by it exceeds this.
_MIN_SENSITIVITY = 0.02


class Projections:
    """What a run, and other experiments, say about the errors around each qubit's projection.

    Arrays, and every ``Quantities``, have an entry k for each λ_post in ``equations.posts``.
    """

    def __init__(self, equations: Equations, shared: SharedCalibrations):
        self.equations, self.design, self.shared = equations, equations.design, shared
        self.gauge = Gauge(equations, equations.posts)
        #: Each entry's qubit, as an index in the experiment.
        self.qubits = [post.qubit for post in equations.posts]
        self.zero = self.gauge.log_post.times(np.zeros(len(self.qubits)))

    @cached_property
    def asymmetry(self) -> Asymmetry:
        """The bare gate's asymmetry, as the MCMs measure it."""
        return Asymmetry(self.equations, self.gauge)

    def physical(self, k: int) -> int:
        """Return the physical qubit of entry k."""
        return self.design.qubits[self.qubits[k]]

    def subsystem(self, k: int) -> tuple[int, ...]:
        """Return the model's subsystem that holds the qubit of entry k."""
        return self.design.subsystem_of(paulis.pattern([self.qubits[k]])) or ()

    def problems_of(self, shifts: Quantities) -> list[str | None]:
        """Return for each shift the problem of a row that it depends on, or None."""
        system = self.equations.relaxed
        pairs = zip(shifts.rests_on_suspects, shifts.suspect_influence, strict=True)
        return [system.suspects(moves)[0].problem if suspect else None for suspect, moves in pairs]

    def lacking(self, assumption: str, k: int, needed: str) -> str:
        """Say what an assumption lacks for entry k: a single-qubit layer, or else ``needed``."""
        subsystem = self.subsystem(k)
        without_layer = compress(self.qubits, self.gauge.layer_lost)
        if affected := [q for q in without_layer if q in subsystem]:
            needed = (
                f"the error of the single-qubit layer on qubit {self.design.qubits[affected[0]]}"
            )
        lost = self.equations.evidence.lost
        of_layers = [source for source in lost if source.role is Role.LAYER]
        pattern = paulis.pattern(subsystem)
        cause = first_problem(of_layers, pattern) or self.equations.cause_of_loss(pattern)
        problem = f"assumption={assumption!r} needs {needed}, which the data do not give"
        return f"{problem}: {cause}" if cause else problem


@dataclass(frozen=True)
class Assumption:
    """An assumption about the errors after a projection. The base class fixes no gauge.

    An assumption shifts each log λ_post from its measured part, −log(1 + g). That changes the gauge
    and nothing else. :meth:`fix_gauge` does so with data, and :meth:`expected_post` for a forecast.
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
    #: The factor by which the errors in the MCMs' gauge may then exceed a plan's goal.
    cross_check_tolerance: ClassVar[float] = 2.0

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def fix_gauge(self, projections: Projections) -> GaugeFixing | None:
        """Return the shift of each log λ_post, or ``None`` if the gauge is left free."""
        return None

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return log λ_post in measurable parameters, among which ``post`` is −log(1 + g)."""
        return {post: 1}

    def expected_fidelities(self, design: Design) -> list[Terms] | None:
        """Return each wanted log fidelity, if the MCMs only check the gauge and do not fix it."""
        return None

    def declined(self, projections: Projections) -> dict[int, str]:
        """Say for which qubits, and why, the data make it give way to the protocol's default."""
        return {}

    def missing(self, design: Design) -> str | None:
        """Say what an experiment's circuits lack for this assumption, if anything."""
        return None


class GaugeChoice(NamedTuple):
    """The ``assumption`` that fixed one gauge, with any note and any problem for the results."""

    assumption: Assumption
    note: str | None = None
    problem: str | None = None

    @classmethod
    def joined(cls, choices: Sequence[GaugeChoice]) -> GaugeChoice:
        """Combine the choices for the several gauges that one result depends on."""
        weakest = min((choice.assumption for choice in choices), key=lambda a: a.rank)
        notes = dict.fromkeys(choice.note for choice in choices if choice.note)
        problem = next((choice.problem for choice in choices if choice.problem), None)
        return cls(weakest, "; ".join(notes) or None, problem)


class GaugeFixing(NamedTuple):
    """A fixed gauge: for each λ_post, the shift of its logarithm and how that was chosen."""

    shifts: Quantities
    #: Twice the chance of 0 → 1 after the projection.
    excitation_after: Quantities
    choices: list[GaugeChoice]

    def choices_for(self, sensitivity: np.ndarray, assumption: Assumption) -> list[GaugeChoice]:
        """Return the choice behind each estimate, given its ``sensitivity`` to each log λ_post.

        An estimate that depends on no gauge is listed under the ``assumption`` of its run.
        """
        found = []
        for rests_on in np.abs(sensitivity) > _MIN_SENSITIVITY:
            choices = list(compress(self.choices, rests_on))
            found.append(GaugeChoice.joined(choices) if choices else GaugeChoice(assumption))
        return found

    def where(self, kept: np.ndarray, other: GaugeFixing) -> GaugeFixing:
        """Return this gauge fixing where it is ``kept``, and the other one elsewhere."""
        return GaugeFixing(
            self.shifts.times(kept) + other.shifts.times(~kept),
            self.excitation_after.times(kept) + other.excitation_after.times(~kept),
            [(self if is_kept else other).choices[k] for k, is_kept in enumerate(kept)],
        )

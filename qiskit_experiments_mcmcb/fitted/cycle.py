"""The finished fit of a cycle benchmark."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from ..design.design import Design
from ..estimators.evidence import Evidence
from ..estimators.gathering import FitOptions, gather
from ..estimators.spam import final_misread_asymmetries, shallow_points
from ..records import Run
from ..results.cycle import results_of
from ..results.rows import Results
from ..solution.carry_over import NOTHING_SHARED, Shared, share
from ..solution.consistent import ConsistentSolution
from ..solution.equations import Equations
from ..solution.placement import Assumption
from ..solution.solution import Solution


@dataclass(frozen=True, eq=False)
class FittedRun:
    """A run's ``evidence`` under an ``assumption``. What follows from it is solved when first read.

    Each variant is a new value that shares the evidence, so no shot is fitted again.
    """

    run: Run
    options: FitOptions
    evidence: Evidence
    #: As it was asked for; the ``solution`` has the one that the protocol applies.
    assumption: Assumption
    #: These two are as in a ``Solution``.
    shared: Shared = NOTHING_SHARED
    gauge_moves: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Run, options: FitOptions, assumption: Assumption) -> FittedRun:
        """Fit a run's records."""
        return cls(run, options, gather(run, options), assumption)

    @property
    def design(self) -> Design:
        """What was benchmarked, and how."""
        return self.run.design

    @cached_property
    def equations(self) -> Equations:
        """The solutions that assume nothing."""
        return Equations(self.run, self.evidence)

    @cached_property
    def solution(self) -> Solution:
        """The solution under the assumption."""
        return Solution(self.equations, self.assumption, self.shared, self.gauge_moves)

    @cached_property
    def results(self) -> Results:
        """The results that are reported."""
        return Results(self.run.label, results_of(self.solution))

    @cached_property
    def consistent(self) -> ConsistentSolution:
        """The solution that holds preparation and last readout too, and prefers no gauge."""
        return ConsistentSolution(self.equations, shallow_points(self.run))

    @cached_property
    def final_misread_asymmetries(self) -> list[float]:
        """Each qubit's final_misread_1 − final_misread_0, which no twirled mean holds."""
        return final_misread_asymmetries(self.run)

    def assuming(self, assumption: Assumption) -> FittedRun:
        """Return the fit under another assumption."""
        return replace(self, assumption=assumption)

    def sharing(self, shared: Shared) -> FittedRun:
        """Return the fit with what other experiments say about its MCMs."""
        return replace(self, shared=shared) if shared else self

    def with_gauge_moved(self, moves: Mapping[int, float]) -> FittedRun:
        """Return the fit in which some qubits' log post, by their place, is larger by a move."""
        return replace(self, gauge_moves=moves) if moves else self

    def to_keep(self) -> FittedRun:
        """Return the fit without its solutions and its decays' points, which take most memory."""
        return replace(self, evidence=replace(self.evidence, decays=()))


def with_calibrated_mcms(fits: Sequence[FittedRun]) -> list[FittedRun]:
    """Let the fits whose assumption calibrates their MCMs share those with the others."""
    if len(fits) < 2 or not any(fit.assumption.calibrates_mcms for fit in fits):
        return list(fits)
    shared = share([fit.solution.offer for fit in fits])
    return [fit.sharing(from_others) for fit, from_others in zip(fits, shared, strict=True)]

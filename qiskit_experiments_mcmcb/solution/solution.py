"""The linear system solved under an assumption, and the ranges that hold without one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.parameters import Parameter, Terms, each_alone
from ..design.symmetry import missing_for_symmetry
from ..linear.observations import Observations, Role, Source, first_problem
from ..linear.quantities import Quantities
from ..linear.system import System
from .assumptions import CleanProjection, applied_assumption, default_assumption, placement_of
from .calibration import SymmetricCalibration
from .carry_over import Offer, Shared
from .equations import Equations
from .placement import Assumption, Choice, Placement
from .positivity import PositiveRange
from .projections import Projections

#: A result with a larger standard error is bad: errors are propagated linearly.
_MAX_ERROR = 0.05


class Solution:
    """A run's ``equations`` in one gauge, which is that of ``main``.

    ``shared`` is what other experiments of the same analysis say about this one's MCMs.
    ``gauge_moves`` are added to some qubits' log post, by their place, after the assumption.
    """

    def __init__(
        self,
        equations: Equations,
        wanted: Assumption,
        shared: Shared,
        gauge_moves: Mapping[int, float],
    ):
        self.equations, self.design, self.shared = equations, equations.design, shared
        self.assumption = applied_assumption(self.design, wanted)
        #: Why the assumption that was wanted is not used, in a protocol that has no such choice.
        self.refusal = None if self.assumption == wanted else wanted.missing(self.design)
        self._moves = gauge_moves
        self._ranges: dict[tuple[int, ...], PositiveRange] = {}

    @cached_property
    def projections(self) -> Projections:
        """What the assumption works from."""
        return Projections(self.equations, self.shared)

    @cached_property
    def placement(self) -> Placement | None:
        """Where it puts the errors after the projection, if there are MCMs and it says."""
        return placement_of(self.assumption, self.projections) if self.equations.posts else None

    @cached_property
    def main(self) -> System:
        """The solution that results are read from."""
        system = self._under_assumption()
        return self._moved(system) if self._moves else system

    def _under_assumption(self) -> System:
        equations, extra = self.equations, self.equations.evidence.extra
        if not (self.assumption.uses_relaxation or self.design.twirled):
            # An untwirled record barely tells relaxation before the projection from that after
            # it, so the assumption has to enter the fit and not only the solve.
            given = [rows.given_zero(rows.has_role(Role.RELAXATION_AFTER)) for rows in extra]
            return equations.system(given, equations.posts)
        if not (self.assumption.uses_relaxation and self.placement):
            return equations.clean
        if not (shifts := self.placement.shifts).influence.any():
            return equations.relaxed
        shifted = [_shifted(rows, equations.posts, shifts) for rows in extra]
        return equations.system(shifted, equations.unmeasured_posts)

    def _moved(self, system: System) -> System:
        posts = self.equations.posts
        now = system.evaluate(terms := each_alone(posts))
        values = now.values + [self._moves.get(post.qubit, 0) for post in posts]
        sources = [Source("the gauge", paulis.pattern([p.qubit]), role=Role.GAUGE) for p in posts]
        # Each row fixes a direction that no other does, so its weight does not matter.
        fixed = Observations(terms, values, now.influence, np.full(len(terms), 1e-8), sources)
        extra = [rows.without(Role.RELAXATION_AFTER) for rows in self.equations.evidence.extra]
        return self.equations.system([*extra, fixed], ())

    @property
    def offer(self) -> Offer:
        """What this experiment brings to others; see ``carry_over.py``."""
        has_mcms, trusted = bool(self.equations.posts), self.assumption.calibrates_mcms
        receptive = has_mcms and (trusted or self.assumption == default_assumption(self.design))
        calibrates = has_mcms and not missing_for_symmetry(self.design)
        mcms = SymmetricCalibration(self.projections).mcms() if calibrates else {}
        return Offer(self.design, trusted, receptive, mcms)

    def choices(self, exposure: np.ndarray) -> list[Choice]:
        """Say how the gauges were fixed that each estimate rests on, given its ``exposure``."""
        if self.placement is None:
            return [Choice(self.assumption)] * len(exposure)
        applied = self.assumption if self.equations.measures_relaxation else CleanProjection()
        return self.placement.behind(exposure, applied)

    def gauge_moves(self, rows: Sequence[Terms]) -> Quantities:
        """Return how errors after the projection can move some estimates; see ``Gauge.moves``."""
        equations = self.equations
        if not equations.posts:  # no MCM says anything about the gauge
            return replace(equations.standard.evaluate(rows), influence=np.zeros((len(rows), 0)))
        estimates = equations.relaxed.evaluate(rows)
        return self.projections.gauge.moves(estimates, equations.exposure(rows))

    def positive_range(self, beta: int, sigmas: float = 1.0) -> tuple[float, float]:
        """Return the range of λ_β that complete positivity allows, if it can be had."""
        on = set(paulis.qubits_of(beta))
        channel = next((c for c in self.design.model.channels if on <= set(c.qubits)), None)
        if channel is None or not self.equations.evidence.standard:
            return np.nan, np.nan
        if channel.qubits not in self._ranges:
            logs = self.equations.standard.evaluate(channel.terms)
            self._ranges[channel.qubits] = PositiveRange(logs)
        return self._ranges[channel.qubits].of(paulis.restrict(beta, channel.qubits), sigmas)

    def problems(
        self, system: System, quantities: Quantities, patterns: Sequence[int], relative: bool
    ) -> list[str | None]:
        """Say why each estimate, which is about the qubits of its pattern, cannot be trusted."""
        found = []
        errors, determined = quantities.errors, quantities.determined
        suspect = quantities.rests_on_suspects
        for k, pattern in enumerate(patterns):
            problem = None
            if not determined[k]:
                cause = self.equations.cause_of_loss(pattern)
                problem = "not determined by the data" + (f": {cause}" if cause else "")
            elif suspect[k]:
                suspects = system.suspects(quantities.suspect_influence[k])
                problem = first_problem(suspects, pattern) or suspects[0].problem
            elif errors[k] > (abs(quantities.values[k]) / 2 if relative else _MAX_ERROR):
                problem = f"the standard error of {errors[k]:.2g} is too large to rely on"
            found.append(problem)
        return found


def _shifted(rows: Observations, posts: list[Parameter], shifts: Quantities) -> Observations:
    """Move the rows that measure a log post, which changes the gauge and nothing else."""
    values, influence = rows.values.copy(), rows.influence.copy()
    for k in np.flatnonzero(rows.has_role(Role.RELAXATION_AFTER)):
        (post,) = rows.terms[k]
        values[k] += shifts.values[posts.index(post)]
        influence[k] += shifts.influence[posts.index(post)]
    return replace(rows, values=values, influence=influence)

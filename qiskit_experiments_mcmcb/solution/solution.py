"""The linear system solved under an assumption, and the ranges that hold without one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.models import Key, Terms
from ..design.symmetry import missing_for_symmetry
from ..estimators.evidence import Evidence
from ..linear.observations import Observations, Quantities, Source, first_problem
from ..linear.system import System, columns_of
from .assumptions import Placements, default_assumption
from .asymmetry import Asymmetry
from .carry_over import NOTHING_SHARED, Offer, Shared
from .gauge import Gauge
from .placement import Choice, Placement
from .positivity import PositiveRange

#: A result with a larger standard error is bad: errors are propagated linearly.
_MAX_ERROR = 0.05


class Solution:
    """The solutions of a run's evidence that results are read from.

    ``main`` follows the assumption. ``standard`` uses no MCM. ``clean`` takes the projection to be
    clean, which fixes a gauge; ``relaxed`` uses the measured relaxation after it instead.
    ``shared`` is what other experiments of the same analysis say about this one's MCMs.
    """

    def __init__(self, evidence: Evidence, assumption: str, shared: Shared = NOTHING_SHARED):
        self.evidence, self.design, self.shared = evidence, evidence.design, shared
        self._posts = evidence.parameters("post")
        self._assumed = [*evidence.parameters("preparation"), *evidence.absent]
        self._measured_posts = columns_of(
            [row for rows in evidence.extra for row in rows.select(rows.measuring("post")).terms]
        )
        fixed = {"standard": "none", "direct": "perfect_preparation"}
        if assumption != "none":
            fixed["postselected"] = "clean_ground_state"
        self.assumption = fixed.get(self.design.protocol, assumption)
        #: Why the symmetry that was asked for is not used, in a protocol that has no such choice.
        self.refusal = None
        if assumption == "symmetric_gate" and self.assumption != assumption:
            self.refusal = missing_for_symmetry(self.design)
        self._ranges: dict[tuple[int, ...], PositiveRange] = {}

    def _system(self, extra: Sequence[Observations], assumed: Sequence[Key]) -> System:
        rows = [*self.evidence.standard, *extra]
        return System(rows, self.evidence.clusters, [*self._assumed, *assumed])

    @property
    def standard(self) -> System:
        """The solution of the circuits without an MCM."""
        return self.evidence.standard_solution

    @cached_property
    def clean(self) -> System:
        """The solution with no error after the projection."""
        extra = [rows.select(~rows.measuring("post")) for rows in self.evidence.extra]
        return self._system(extra, self._posts)

    @cached_property
    def relaxed(self) -> System:
        """The solution with the measured relaxation after the projection, and no other error."""
        if not self._measured_posts:
            return self.clean
        return self._system(self.evidence.extra, self.unmeasured)

    @cached_property
    def leakage(self) -> System:
        """The solution of the rows about leakage alone."""
        return System(self.evidence.leakage, self.evidence.clusters)

    @cached_property
    def returns(self) -> System:
        """The solution of the rows about the return from a leaked state."""
        return System(self.evidence.returns, self.evidence.clusters)

    @cached_property
    def gauge(self) -> Gauge:
        """The room for errors after the projection, beyond those of ``relaxed``."""
        return Gauge(self.evidence, self.relaxed, self._posts)

    @cached_property
    def asymmetry(self) -> Asymmetry:
        """The bare gate's asymmetry, as the MCMs measure it."""
        return Asymmetry(self.design, self.gauge, self.relaxed, self.clean)

    @cached_property
    def placements(self) -> Placements:
        """Where each assumption would put the errors after the projection."""
        return Placements(self.evidence, self.relaxed, self.gauge, self.asymmetry, self.shared)

    @cached_property
    def placement(self) -> Placement | None:
        """Where this run's assumption puts them, if it has MCMs and says anything about them."""
        if not self._posts or self.assumption == "none":
            return None
        return self.placements.of(self.assumption)

    @property
    def offer(self) -> Offer:
        """What this experiment brings to others; see ``carry_over.py``."""
        trusted = self.assumption == "symmetric_gate"
        receptive = trusted or self.assumption == default_assumption(self.design.protocol)
        calibrated = self.placements.calibrated() if self._posts else {}
        return Offer(self.design, trusted, receptive and bool(self._posts), calibrated)

    @property
    def unmeasured(self) -> list[Key]:
        """The relaxations after a projection that the data do not give."""
        return [key for key in self._posts if key not in self._measured_posts]

    @cached_property
    def main(self) -> System:
        """The solution under the assumption."""
        if self.placement and self.assumption != "clean_projection":
            posts, shifts = self._posts, self.placement.shifts
            extra = [_shifted(rows, posts, shifts) for rows in self.evidence.extra]
            return self._system(extra, self.unmeasured) if shifts.influence.any() else self.relaxed
        if self.assumption == "clean_projection" and not self.design.twirled:
            # An untwirled record barely tells relaxation before the projection from that after
            # it, so the assumption has to enter the fit and not only the solve.
            extra = [rows.given_zero(rows.measuring("post")) for rows in self.evidence.extra]
            return self._system(extra, self._posts)
        return self.clean

    def move_gauge(self, moves: dict[int, float]) -> None:
        """Replace ``main`` by the solution in which some qubits' log post is larger by a move."""
        terms: list[Terms] = [{key: 1} for key in self._posts]
        now = self.main.evaluate(terms)
        values = now.values + [moves.get(qubit, 0) for *_, qubit in self._posts]
        sources = [Source("the gauge", paulis.pattern([qubit])) for *_, qubit in self._posts]
        # Each row fixes a direction that no other does, so its weight does not matter.
        fixed = Observations(terms, values, now.influence, np.full(len(terms), 1e-8), sources)
        extra = [rows.select(~rows.measuring("post")) for rows in self.evidence.extra]
        self.main = self._system([*extra, fixed], ())

    def exposure(self, rows: Sequence[Terms]) -> np.ndarray:
        """Return how far each estimate is off for a unit of each log post that is left out."""
        return self.clean.bias(rows, self._posts)

    def choices(self, exposure: np.ndarray) -> list[Choice]:
        """Say how the gauges were fixed that each estimate rests on, given its ``exposure``."""
        if self.placement is None:
            return [Choice(self.assumption)] * len(exposure)
        applied = self.assumption if self._measured_posts else "clean_projection"
        return self.placement.behind(exposure, applied)

    def gauge_moves(self, rows: Sequence[Terms]) -> Quantities:
        """Return how errors after the projection can move some estimates; see ``Gauge.moves``."""
        if not self._posts:  # no MCM says anything about the gauge
            known = self.standard.evaluate(rows)
            return replace(known, influence=np.zeros((len(rows), 0)))
        return self.gauge.moves(self.relaxed.evaluate(rows), self.exposure(rows))

    def positive_range(self, beta: int, sigmas: float = 1.0) -> tuple[float, float]:
        """Return the range of λ_β that complete positivity allows, if it can be had."""
        on = set(paulis.qubits_of(beta))
        for channel in self.design.model.channels if self.evidence.standard else ():
            if on <= set(channel.qubits):
                if channel.qubits not in self._ranges:
                    logs = self.standard.evaluate(channel.terms)
                    self._ranges[channel.qubits] = PositiveRange(logs)
                return self._ranges[channel.qubits].of(
                    paulis.restrict(beta, channel.qubits), sigmas
                )
        return np.nan, np.nan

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
                cause = first_problem(self.evidence.lost, pattern) or self.evidence.omissions
                problem = "not determined by the data" + (f": {cause}" if cause else "")
            elif suspect[k]:
                suspects = system.suspects(quantities.suspect_influence[k])
                problem = first_problem(suspects, pattern) or suspects[0].problem
            elif errors[k] > (abs(quantities.values[k]) / 2 if relative else _MAX_ERROR):
                problem = f"the standard error of {errors[k]:.2g} is too large to rely on"
            found.append(problem)
        return found


def _shifted(rows: Observations, posts: list[Key], shifts: Quantities) -> Observations:
    """Move the rows that measure a log post, which changes the gauge and nothing else."""
    values, influence = rows.values.copy(), rows.influence.copy()
    for k in np.flatnonzero(rows.measuring("post")):
        (post,) = rows.terms[k]
        values[k] += shifts.values[posts.index(post)]
        influence[k] += shifts.influence[posts.index(post)]
    return replace(rows, values=values, influence=influence)

"""The linear system solved under an assumption, and the ranges that hold without one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.models import Key, Terms
from .evidence import Evidence
from .gauge import Gauge
from .observations import Observations, Quantities, Source
from .positivity import PositiveRange
from .significance import SIGNIFICANT
from .system import System, columns_of

ASSUMPTIONS = ("clean_ground_state", "clean_projection", "none", "steady_rates")
#: The assumptions that need the measured relaxation after the projection.
_FROM_RELAXATION = ("clean_ground_state", "steady_rates")

#: A result with a larger standard error is bad: errors are propagated linearly.
_MAX_ERROR = 0.05


def default_assumption(protocol: str) -> str:
    """Return the assumption for data of a protocol, when the user names none."""
    return "steady_rates" if protocol == "monitored" else "clean_ground_state"


class Solution:
    """The solutions of a run's evidence that results are read from.

    ``main`` follows the assumption. ``standard`` uses no MCM. ``clean`` takes the projection to be
    clean, which fixes a gauge; ``relaxed`` uses the measured relaxation after it instead.
    """

    def __init__(self, evidence: Evidence, assumption: str):
        self.evidence, self.design = evidence, evidence.design
        keys = columns_of([row for rows in evidence.extra for row in rows.terms])
        self._posts = [key for key in keys if key[0] == "post"]
        self._assumed = [key for key in keys if key[0] == "preparation"]
        self._assumed += evidence.absent_leaks
        self._measured_posts = columns_of(
            [row for rows in evidence.extra for row in rows.select(rows.measuring("post")).terms]
        )
        fixed = {"standard": "none", "direct": "perfect_preparation"}
        if assumption != "none":
            fixed["postselected"] = "clean_ground_state"
        self.assumption = fixed.get(self.design.protocol, assumption)
        self._ranges: dict[tuple[int, ...], PositiveRange] = {}

    def _system(self, extra: Sequence[Observations], assumed: Sequence[Key]) -> System:
        rows = [*self.evidence.standard, *extra]
        return System(rows, self.evidence.clusters, [*self._assumed, *assumed])

    @cached_property
    def standard(self) -> System:
        """The solution of the circuits without an MCM."""
        widest = max((len(channel.terms) for channel in self.design.model.channels), default=0)
        return System(self.evidence.standard, self.evidence.clusters, probes=widest + 4)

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
        return Gauge(self.relaxed, self._posts, self.design.angle)

    @property
    def unmeasured(self) -> list[Key]:
        """The relaxations after a projection that the data do not give."""
        return [key for key in self._posts if key not in self._measured_posts]

    @cached_property
    def main(self) -> System:
        """The solution under the assumption."""
        if self.assumption == "clean_ground_state":
            extra = [_flag_excitation(rows) for rows in self.evidence.extra]
            same = all(
                a.sources == b.sources for a, b in zip(extra, self.evidence.extra, strict=True)
            )
            return self.relaxed if same else self._system(extra, self.unmeasured)
        if self.assumption == "steady_rates":
            shifts = self.gauge.steady_shifts()
            return self._system(
                [_shifted(rows, shifts) for rows in self.evidence.extra], self.unmeasured
            )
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

    def assumptions(self, rows: Sequence[Terms]) -> list[str]:
        """Name the assumption that each estimate really rests on."""
        if self.assumption not in _FROM_RELAXATION or not self.unmeasured:
            return [self.assumption] * len(rows)
        exposed = np.abs(self.main.bias(rows, self.unmeasured)).max(axis=1) > 0.05
        exposed |= not self._measured_posts
        return ["clean_projection" if flag else self.assumption for flag in exposed]

    def assumption_notes(self, rows: Sequence[Terms]) -> list[str | None]:
        """Say, for each estimate, where the assumption could not be applied as it stands."""
        unapplied = "the relaxation after the projection could not be measured"
        unapplied += "" if self.design.twirled else " from untwirled decays"
        notes = [None if name == self.assumption else unapplied for name in self.assumptions(rows)]
        if self.assumption == "steady_rates":
            gauge = self.gauge
            halved = (np.abs(self.clean.bias(rows, gauge.keys)) > 0.05) & ~gauge.relaxes
            for k in np.flatnonzero(halved.any(axis=1)):
                notes[k] = notes[k] or (
                    "no significant relaxation shows how the flips divide, so half of them were "
                    "put after the projection"
                )
        return notes

    def gauge_moves(self, rows: Sequence[Terms]) -> Quantities:
        """Return how errors after the projection can move some estimates; see ``Gauge.moves``."""
        if not self._posts:  # no MCM says anything about the gauge
            known = self.standard.evaluate(rows)
            return replace(known, influence=np.zeros((len(rows), 0)))
        return self.gauge.moves(self.relaxed.evaluate(rows), self.clean.bias(rows, self._posts))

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


def first_problem(sources: Sequence[Source], pattern: int) -> str | None:
    """Return the problem of the first source that touches a pattern."""
    return next((source.problem for source in sources if source.pattern & pattern), None)


def _shifted(rows: Observations, shifts: dict[Key, tuple[float, np.ndarray]]) -> Observations:
    """Move the rows that measure a log post, which changes the gauge and nothing else."""
    values, influence = rows.values.copy(), rows.influence.copy()
    for k in np.flatnonzero(rows.measuring("post")):
        shift, its_influence = shifts.get(next(iter(rows.terms[k])), (0.0, 0.0))
        values[k] += shift
        influence[k] += its_influence
    return replace(rows, values=values, influence=influence)


def _flag_excitation(rows: Observations) -> Observations:
    """Note where more shots go from 0 to 1 after the projection than back."""
    sources, errors = list(rows.sources), rows.errors
    for k in np.flatnonzero((rows.values > SIGNIFICANT * errors + 1e-9) & rows.measuring("post")):
        sources[k] = sources[k]._replace(
            problem=f"{sources[k].label} is negative, so its ground state is not clean"
        )
    return replace(rows, sources=sources)

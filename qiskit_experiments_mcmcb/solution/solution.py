"""The linear system solved under an assumption, and the ranges that hold without one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from ..clifford import paulis
from ..design.parameters import Parameter, Terms, each_alone
from ..design.symmetry import missing_for_symmetry
from ..linear.observations import Observations, Role, Source, first_problem
from ..linear.quantities import Quantities
from ..linear.system import System
from .assumptions import (
    Auto,
    CleanProjection,
    SymmetricCalibration,
    SymmetricGate,
    applied_assumption,
    default_assumption,
    gauge_fixing_of,
)
from .carry_over import CalibrationOffer, SharedCalibrations
from .equations import Equations
from .gauge_fixing import Assumption, GaugeChoice, GaugeFixing, Projections

#: A result with a larger standard error is bad, since errors are propagated linearly.
_MAX_ERROR = 0.05


class CptpRange:
    """The range of each of a channel's fidelities that complete positivity and standard CB allow.

    ``logs`` holds all its log fidelities, with enough probes to span the null space N of standard
    CB. The fidelities are near 1, so a move N x changes the error rates linearly. With H the
    Walsh-Hadamard matrix, they are p = H (λ + N x)/4ⁿ, and the range of log λ_β follows from a
    linear program: the least and the most of (N x)_β with p ≥ 0.

    Noise can make an estimated rate negative, and then no channel fits. So rates that x does not
    change are left out, and the others need only p ≥ −(s + 1)σ_p. The slack s is the least for
    which p ≥ −sσ_p has a solution, and the 1 keeps the range from shrinking to a point.
    """

    def __init__(self, logs: Quantities):
        size = len(logs.values)
        vectors, strengths, _ = np.linalg.svd(logs.unknown, full_matrices=False)
        self._null_space = vectors[:, strengths > 1e-5]
        # Start where the logarithms are smallest, which is near the middle of the range.
        self._centre = logs.linear(np.eye(size) - self._null_space @ self._null_space.T)
        transform = paulis.hadamard(size.bit_length() // 2) / size
        fidelities = self._centre.exp()
        rates, slopes = fidelities.linear(transform), transform @ self._null_space
        changed = np.abs(slopes).max(axis=1, initial=0) > 1e-7
        self._scale = float(fidelities.values[1:].mean())
        self._rates, self._slopes = rates.values[changed], slopes[changed]
        self._errors = np.maximum(rates.errors[changed], 1e-9)
        self._extremes: dict[tuple[bytes, float], float] = {}
        self._slack = 0.0
        if changed.any():
            cost = np.append(np.zeros(self._null_space.shape[1]), 1)
            bounds = [(None, None)] * self._null_space.shape[1] + [(0, None)]
            matrix = np.c_[-self._slopes, -self._errors]
            result = linprog(cost, matrix * 1e4, self._rates * 1e4, bounds=bounds)
            self._slack = result.fun * (1 + 1e-6) + 1e-3 if result.success else np.nan

    def of(self, pauli: int, sigmas: float) -> tuple[float, float]:
        """Return a fidelity's range, letting error rates fall ``sigmas`` further below 0."""
        direction, centre = self._null_space[pauli], self._centre.values[pauli]
        margin = sigmas * self._centre.errors[pauli]
        length = float(np.linalg.norm(direction))
        low, high = (
            sign * length * self._extreme(sign * direction / length, sigmas) if length > 1e-6 else 0
            for sign in (-1, 1)
        )
        return float(np.exp(centre + low - margin)), float(np.exp(centre + high + margin))

    def _extreme(self, direction: np.ndarray, sigmas: float) -> float:
        key = (direction.round(5) + 0.0).tobytes(), sigmas
        if key not in self._extremes and np.isfinite(self._slack):
            limits = self._rates + (self._slack + sigmas) * self._errors
            # The solver's tolerances are absolute, so work in units of the errors' usual size.
            result = linprog(-direction, -self._slopes, limits * 1e4, bounds=(None, None))
            self._extremes[key] = -result.fun / 1e4 / self._scale if result.success else np.nan
        return self._extremes.get(key, np.nan)


class Solution:
    """A run's ``equations`` solved in the gauge that an assumption fixes.

    ``shared`` is what other experiments of the same analysis say about this one's MCMs. After the
    assumption, ``gauge_moves[q]`` is added to the log post-projection fidelity λ_post of qubit q.
    """

    def __init__(
        self,
        equations: Equations,
        wanted: Assumption,
        shared: SharedCalibrations,
        gauge_moves: Mapping[int, float],
    ):
        self.equations, self.design, self.shared = equations, equations.design, shared
        self.assumption = applied_assumption(self.design, wanted)
        #: Why the assumption that was wanted is not used, in a protocol that has no such choice.
        self.refusal = None if self.assumption == wanted else wanted.missing(self.design)
        self._moves = gauge_moves
        self._ranges: dict[tuple[int, ...], CptpRange] = {}

    @cached_property
    def projections(self) -> Projections:
        """The data from which the assumption fixes the gauge."""
        return Projections(self.equations, self.shared)

    @cached_property
    def gauge_fixing(self) -> GaugeFixing | None:
        """The assumption's gauge fixing; None without MCMs, or if the gauge is left free."""
        return gauge_fixing_of(self.assumption, self.projections) if self.equations.posts else None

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
        if not (self.assumption.uses_relaxation and self.gauge_fixing):
            return equations.clean
        if not (shifts := self.gauge_fixing.shifts).influence.any():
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
    def offer(self) -> CalibrationOffer:
        """The MCM calibrations that this experiment offers to others; see ``carry_over.py``."""
        has_mcms, assumes_symmetry = bool(self.equations.posts), self.assumption.calibrates_mcms
        may_borrow = has_mcms and (
            assumes_symmetry or self.assumption == default_assumption(self.design)
        )
        calibrates = has_mcms and not missing_for_symmetry(self.design)
        mcms = SymmetricCalibration(self.projections).mcms() if calibrates else {}
        if mcms and (declined := self.assumption.declined(self.projections)):
            mcms = {qubit: mcm for qubit, mcm in mcms.items() if qubit not in declined}
        return CalibrationOffer(self.design, assumes_symmetry, may_borrow, mcms)

    def choices(self, sensitivity: np.ndarray) -> list[GaugeChoice]:
        """Say how the gauges were fixed that each estimate rests on, given its ``sensitivity``."""
        applied = self.assumption
        if isinstance(applied, Auto):  # which is named by what it has taken
            taken = self.gauge_fixing.choices if self.gauge_fixing else []
            symmetric = any(choice.assumption.calibrates_mcms for choice in taken)
            applied = SymmetricGate() if symmetric else default_assumption(self.design)
        if self.gauge_fixing is None:
            return [GaugeChoice(applied)] * len(sensitivity)
        applied = applied if self.equations.measures_relaxation else CleanProjection()
        return self.gauge_fixing.choices_for(sensitivity, applied)

    def over_gauge_range(self, rows: Sequence[Terms]) -> Quantities:
        """Return how some estimates vary over the gauge range; see ``Gauge.over_range``."""
        equations = self.equations
        if not equations.posts:  # no MCM says anything about the gauge
            return replace(equations.standard.evaluate(rows), influence=np.zeros((len(rows), 0)))
        estimates = equations.relaxed.evaluate(rows)
        return self.projections.gauge.over_range(estimates, equations.sensitivity(rows))

    def cptp_range(self, beta: int, sigmas: float = 1.0) -> tuple[float, float]:
        """Return the range of λ_β that complete positivity allows, or NaN if it is unknown."""
        on = set(paulis.qubits_of(beta))
        channel = next((c for c in self.design.model.channels if on <= set(c.qubits)), None)
        if channel is None or not self.equations.evidence.standard:
            return np.nan, np.nan
        if channel.qubits not in self._ranges:
            logs = self.equations.standard.evaluate(channel.terms)
            self._ranges[channel.qubits] = CptpRange(logs)
        low, high = self._ranges[channel.qubits].of(paulis.restrict(beta, channel.qubits), sigmas)
        if waits := self.equations.waits_in_gate(beta):  # which the channel has, and λ_β has not
            (factor,) = self.equations.standard.evaluate([waits]).exp().values
            return low / factor, high / factor
        return low, high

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
    """Shift the rows that measure a log λ_post, which changes the gauge and nothing else."""
    values, influence = rows.values.copy(), rows.influence.copy()
    for k in np.flatnonzero(rows.has_role(Role.RELAXATION_AFTER)):
        (post,) = rows.terms[k]
        values[k] += shifts.values[posts.index(post)]
        influence[k] += shifts.influence[posts.index(post)]
    return replace(rows, values=values, influence=influence)

"""The results about a dressed gate: its Pauli fidelities, and what follows from them.

The fidelities λ_P are defined in Eq. (5) of the paper. The error rates are the coefficients in its
Eq. (4), and follow by the Walsh-Hadamard transform. The measured noise of a wait for slower
experiments is left out of both. The solution holds the |λ_P|, and their signs are put in here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..circuits.jobs import JOB_SECONDS
from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..design.design import Aim
from ..design.models import MAX_ORBIT, LocalModel, SparseModel, symmetric_split
from ..design.parameters import Kind, Parameter, Terms, combine, each_alone
from ..linear.observations import Observations, Role, Source
from ..linear.quantities import Quantities
from ..linear.system import System, columns_of
from ..significance import SIGNIFICANT
from ..solution.gauge import range_ends
from ..solution.gauge_fixing import GaugeChoice
from ..solution.solution import Solution
from .collector import SIGNED, Reasons, RowCollector, column
from .rows import ResultRow

_CONVENTION = "the symmetric split is a convention; only the range from lower to upper is measured"
#: Error bars scatter, so the time that is advised aims below the goal by this factor.
_MARGIN = 1.1


class _LogFidelities(NamedTuple):
    """The logarithms of some fidelities."""

    #: Each log λ_β in the model's parameters.
    exact: list[Terms]
    #: What is reported for each, which is the symmetric split where ``is_convention``.
    reported: list[Terms]
    is_convention: list[bool]


class GateResults:
    """The results about the gate."""

    def __init__(self, collector: RowCollector):
        self._collector, self._solution = collector, collector.solution
        self._equations, self._main = self._solution.equations, self._solution.main
        self._model = collector.design.model
        self._gate = self._model.gate
        self._by_convention = self._solution.assumption.splits_by_convention
        self._stray = self._equations.strays.of_gate

    def add_all(self) -> None:
        """Add the fidelities, and whatever the model derives from them."""
        model, collector = self._model, self._collector
        on = None if collector.design.chosen is None else collector.all_qubits
        where = [collector.local(beta, on) for beta in model.wanted]
        logs = self._logs(self._gate, model.wanted, self._equations.gate_alone)
        results = self._add_fidelities(model.wanted, where, logs, gate=self._gate.name)
        systematic = np.array([row.extra["systematic_error"] for row in results], dtype=float)
        self._add_products(on)
        if isinstance(model, SparseModel):
            self._add_rates(model, systematic)
        elif len(model.wanted) == 4**model.num_qubits - 1:
            self._add_error_rates(logs, systematic, sound=not any(row.reason for row in results))
        if isinstance(model, LocalModel) and len(model.gate_channels) > 1:
            self._add_each_gate(model)

    def _logs(
        self, gate: CliffordGate, betas: Sequence[int], terms: Callable[[int], Terms]
    ) -> _LogFidelities:
        """Return each log λ_β. Without an assumption, the symmetric split replaces unknown ones."""
        exact = [terms(beta) for beta in betas]
        logs = _LogFidelities(exact, list(exact), [False] * len(exact))
        if self._by_convention:
            for k in np.flatnonzero(~self._equations.standard.evaluate(exact).determined).tolist():
                if gate.mismatch(betas[k]):
                    logs.reported[k] = symmetric_split(gate, betas[k], terms)
                    logs.is_convention[k] = True
        return logs

    def _add_fidelities(
        self,
        betas: Sequence[int | None],
        where: Sequence[tuple[tuple[int, ...], str]],
        logs: _LogFidelities,
        **columns: Any,
    ) -> list[ResultRow]:
        """Add some fidelities. A β is ``None`` for the fidelity of one gate within a circuit."""
        solution, equations = self._solution, self._equations
        fidelities = self._main.evaluate(logs.reported).exp()
        learnable = equations.standard.evaluate(logs.exact).determined
        # Without a weight mismatch a fidelity is learnable, by Theorem 1 of the paper.
        learnable |= [beta is not None and not self._gate.mismatch(beta) for beta in betas]
        projection = np.exp(range_ends(solution.over_gauge_range(logs.exact)))
        projection[learnable] = np.nan
        values, errors = fidelities.known_values, fidelities.errors
        range_errors = equations.relaxed.evaluate(logs.exact).errors
        ranges = [
            _fidelity_range(
                solution, beta, projection[k], values[k], (errors[k], range_errors[k]), learnable[k]
            )
            for k, beta in enumerate(betas)
        ]
        choices = solution.choices(equations.sensitivity(logs.reported))
        # A goal is for the fidelities of the whole gate.
        missed = missed_goal(None if None in betas else equations.aim, errors)
        notes = zip([c.note for c in choices], [r.note for r in ranges], missed, strict=True)
        signs = self._stray.signs(beta or 0 for beta in betas)
        signed = [_with_sign(r.columns, sign) for r, sign in zip(ranges, signs, strict=True)]
        of_ranges: dict[str, Any] = {name: [r[name] for r in signed] for name in signed[0]}
        reasons = self._gauge_reasons(fidelities, logs.is_convention, choices, learnable)
        if None in betas and self._stray.pauli:
            reasons = [self._stray_reason("and any of its steps may be the cause")] * len(betas)
        return self._collector.add(
            "pauli_fidelity",
            fidelities.times(signs),
            [qubits for qubits, _ in where],
            limits=SIGNED,
            first_reasons=reasons,
            last_reasons=[found.problem for found in ranges],
            pauli=[label for _, label in where],
            **columns,
            learnable=learnable.tolist(),
            **of_ranges,
            note=["; ".join(filter(None, of_row)) for of_row in notes],
            assumption=[choice.assumption.name for choice in choices],
            convention=logs.is_convention,
        )

    def _add_products(self, on: tuple[int, ...] | None) -> None:
        """Add standard CB's product over each unlearnable orbit, as in Eq. (8) of the paper."""
        gate, model, design = self._gate, self._model, self._collector.design
        distinct: dict[frozenset[int], tuple[int, ...]] = {}
        for beta in model.wanted:
            inside = design.subsystem_of(beta) is not None
            if inside and gate.mismatch(beta) and (orbit := gate.orbit(beta, MAX_ORBIT)):
                distinct.setdefault(frozenset(orbit), orbit)
        standard = self._equations.standard
        alone = self._equations.gate_alone
        logs = standard.evaluate([combine(map(alone, orbit)) for orbit in distinct.values()])
        orbits = list(compress(distinct.values(), logs.determined))
        qubit_sets = [on or design.subsystem_of(orbit[0]) or () for orbit in orbits]
        factors = list(map(self._collector.labels, orbits, qubit_sets))
        signs = np.array([self._stray.signs(orbit).prod() for orbit in orbits])
        self._collector.add(
            "pauli_fidelity_product",
            logs.select(logs.determined).exp().times(signs),
            qubit_sets,
            standard,
            limits=SIGNED,
            factors=factors,
            pauli=["*".join(labels) for labels in factors],
            gate=gate.name,
            estimator="decay",
        )

    def _add_error_rates(self, logs: _LogFidelities, limits: np.ndarray, sound: bool) -> None:
        """Add p_E = Σ ±λ_P / 4^n, given ``limits`` on the fidelities' systematic errors.

        If all the fidelities are ``sound``, a rate may be negative within its systematic error.
        """
        collector, n = self._collector, self._model.num_qubits
        betas = [0, *self._model.wanted]
        exact = [{}, *logs.exact]  # the identity has the fidelity 1
        transform = paulis.hadamard(n)[np.ix_(betas, betas)] * self._stray.signs(betas) / 4**n
        rates = self._main.evaluate([{}, *logs.reported]).exp().linear(transform)
        learnable = self._equations.standard.evaluate(exact).linear(transform).determined
        is_convention = (self._by_convention & ~learnable).tolist()
        moves = self._solution.over_gauge_range(exact).exp().linear(transform)
        systematic = systematic_errors(rates.values, moves, learnable, limits.sum() / 4**n)
        choices = self._solution.choices(transform @ self._equations.sensitivity(exact))
        collector.add(
            "pauli_error_rate",
            rates,
            [collector.all_qubits] * len(betas),
            leeway=np.array(systematic, dtype=float) if sound else None,
            first_reasons=self._gauge_reasons(rates, is_convention, choices, learnable),
            pauli=[paulis.to_label(beta, n) for beta in betas],
            gate=self._gate.name,
            convention=is_convention,
            systematic_error=systematic,
        )
        self._add_process_fidelity(rates.select([0]), systematic[0])

    def _add_rates(self, model: SparseModel, limits: np.ndarray) -> None:
        """Add the Lindblad rates of the non-negative fit, with the unconstrained fit's errors."""
        parameters = [Parameter(Kind.RATE, pauli=generator) for generator in model.generators]
        rows, system = each_alone(parameters), self._main
        rates = system.evaluate(rows)
        if self._by_convention:
            system = self._system_of_split(model)
            rates = replace(system.evaluate(rows), suspect_influence=rates.suspect_influence)
        learnable = self._equations.standard.evaluate(rows).determined
        is_convention = (self._by_convention & ~learnable).tolist()
        where = [self._collector.local(generator) for generator in model.generators]
        # A gauge that moves a fidelity by x moves no rate by more than x/4.
        by_qubit = np.full(model.num_qubits, np.nan)
        for beta, limit in zip(model.wanted, limits, strict=True):
            on = paulis.qubits_of(beta)
            by_qubit[on] = np.fmax(by_qubit[on], limit)
        bounds = np.array([by_qubit[list(qubits)].max() / 4 for qubits, _ in where])
        moves = self._solution.over_gauge_range(rows)
        choices = self._solution.choices(self._equations.sensitivity(rows))
        reasons = list(self._gauge_reasons(rates, is_convention, choices, learnable))
        no_map = self._stray_reason("which no Pauli-Lindblad map describes")
        for k, generator in enumerate(model.generators):
            if paulis.support(generator) & paulis.support(self._stray.pauli):
                reasons[k] = no_map
        self._collector.add(
            "pauli_lindblad_rate",
            replace(rates, values=system.nonnegative(parameters)),
            [qubits for qubits, _ in where],
            limits=(0.0, np.inf),
            first_reasons=reasons,
            pauli=[label for _, label in where],
            gate=self._gate.name,
            convention=is_convention,
            systematic_error=systematic_errors(rates.values, moves, learnable, bounds),
        )
        # The process fidelity is about Π (1 + exp(−2r))/2, the probability that no generator acts.
        # It takes at least three generators to cancel each other.
        decayed = np.exp(-2 * np.maximum(rates.values, -1))
        logs = rates.mapped(np.log((1 + decayed) / 2), -2 * decayed / (1 + decayed))
        # A gauge leaves the sum of the rates as it is.
        fidelity = logs.linear(np.ones((1, len(rows)))).exp()
        if no_map:  # the layer is right only when an error happens to cancel the stray
            fidelity = fidelity.mapped(np.full(1, np.nan), np.ones(1))
        self._add_process_fidelity(fidelity, 0.0, no_map)

    def _stray_reason(self, clause: str) -> str | None:
        """Return the reason of a result that cannot allow for a stray Pauli, if there is one."""
        if not self._stray.pauli:
            return None
        return f"{self._equations.strays.describe(self._stray, 'the gate')}, {clause}"

    def _system_of_split(self, model: SparseModel) -> System:
        """Solve for the rates that give the generators the fidelities of the symmetric split."""
        logs = self._logs(self._gate, model.generators, model.terms)
        split = self._main.evaluate(logs.reported)
        sources = [Source("the symmetric split", 0, role=Role.GAUGE)] * len(logs.exact)
        rows = Observations.independent(logs.exact, split.values, split.influence, sources)
        return System([rows.select(split.determined)], self._equations.clusters)

    def _add_process_fidelity(
        self, fidelity: Quantities, systematic_error: float | None, reason: str | None = None
    ) -> None:
        self._collector.add(
            "process_fidelity",
            fidelity,
            [self._collector.all_qubits],
            first_reasons=[reason],
            gate=self._gate.name,
            systematic_error=systematic_error,
        )

    def _add_each_gate(self, model: LocalModel) -> None:
        """Add the fidelities of each two-qubit gate that the wanted Paulis pass through."""
        met = columns_of([model.terms(beta) for beta in model.wanted])
        for index, channel in enumerate(model.gate_channels):
            if betas := [
                beta for beta in paulis.all_on(2) if channel.terms[beta].keys() <= met.keys()
            ]:
                logs = self._logs(channel.gate, betas, channel.terms.__getitem__)
                where = [(channel.qubits, paulis.to_label(beta, 2)) for beta in betas]
                self._add_fidelities(
                    [None] * len(betas), where, logs, gate=channel.gate.name, gate_index=index
                )

    def _gauge_reasons(
        self,
        estimates: Quantities,
        is_convention: list[bool],
        choices: list[GaugeChoice],
        learnable: np.ndarray,
    ) -> Reasons:
        """Give a reason to the estimates whose gauge is a convention, or is in doubt."""
        reasons = []
        for k, is_known in enumerate(np.isfinite(estimates.known_values)):
            refusal = None if learnable[k] else self._solution.refusal
            convention = _CONVENTION if is_convention[k] else None
            reasons.append((refusal or convention or choices[k].problem) if is_known else None)
        return reasons


def missed_goal(aim: Aim | None, errors: np.ndarray) -> list[str | None]:
    """Return a note for each error that is above the goal.

    Variances fall with the time. So shots of T seconds with the worst error σ need another
    T((σ/goal)² − 1) seconds: errors of 0.0003 for a goal of 0.0002 after 20 s need 25 s more.
    """
    if aim is None or not (missed := np.isfinite(errors) & (errors > aim.precision)).any():
        return [None] * len(errors)
    worst = errors[missed].max()
    more = aim.seconds * ((_MARGIN * worst / aim.precision) ** 2 - 1) + JOB_SECONDS
    note = (
        f"the run missed its goal of precision={aim.precision:g}, with errors up to {worst:.3g}: "
        f"pool it with about {math.ceil(more):,} s more, as in analyze([this, other]) after a run "
        f"with qpu_seconds={math.ceil(more)} and another seed"
    )
    return [note if is_missed else None for is_missed in missed]


class _FidelityRange(NamedTuple):
    """A fidelity's columns for its gauge range and CPTP range, with any note or problem."""

    columns: dict[str, float | None]
    note: str | None
    problem: str | None


def _fidelity_range(
    solution: Solution,
    beta: int | None,
    projection: np.ndarray,
    value: float,
    errors: tuple[float, float],
    learnable: bool,
) -> _FidelityRange:
    """Intersect λ_β's gauge range, ``projection``, with the range that complete positivity allows.

    ``errors`` are those of the value and of the gauge range, which differ if symmetry is assumed.
    """
    cptp = (np.nan, np.nan) if beta is None else solution.cptp_range(beta)
    low, high = np.fmax(projection[0], cptp[0]), np.fmin(projection[1], cptp[1])
    allowed = f"the range from {cptp[0]:.5f} to {cptp[1]:.5f} that complete positivity allows"

    def significantly_outside(lowest: float, highest: float, error: float) -> bool:
        # The value and the range each have an error, which add in quadrature if they are equal.
        sigmas = SIGNIFICANT / np.sqrt(2)
        if beta is None or not max(cptp[0] - highest, lowest - cptp[1]) > sigmas * error:
            return False
        wide = solution.cptp_range(beta, sigmas)
        return max(wide[0] - highest, lowest - wide[1]) > sigmas * error + 1e-7

    note = problem = None
    if learnable and solution.design.protocol.standard_cycles:
        low = high = value
    elif low > high:
        low, high = projection
        note = f"the range from lower to upper does not overlap {allowed}"
        if significantly_outside(low, high, max(errors)):
            problem = f"{note}, so no error after the projection explains the data"
        else:
            note += ", though within their statistical errors"
    if problem is None and significantly_outside(value, value, errors[0]):
        problem = f"significantly outside {allowed}, so the assumption does not hold"
    found = {
        "lower": low,
        "upper": high,
        "cptp_lower": cptp[0],
        "cptp_upper": cptp[1],
        "systematic_error": 0.0 if learnable else np.maximum(value - low, high - value),
    }
    columns = {name: float(x) if np.isfinite(x) else None for name, x in found.items()}
    return _FidelityRange(columns, note, problem)


def _with_sign(columns: dict[str, float | None], sign: float) -> dict[str, float | None]:
    """Return the columns of the ranges of λ, given those of |λ|."""
    signed = dict(columns)
    if sign < 0:
        for ends in (("lower", "upper"), ("cptp_lower", "cptp_upper")):
            for end, other in (ends, ends[::-1]):
                signed[end] = None if (value := columns[other]) is None else -value
    return signed


def systematic_errors(
    values: np.ndarray, moves: Quantities, learnable: np.ndarray, bounds: np.ndarray | float
) -> list[float | None]:
    """Return how far the truth can be from some values, given how the gauge ``moves`` them.

    ``bounds`` are cruder limits from the fidelities' ranges, which also hold without an MCM.
    """
    low, high = range_ends(moves).T
    errors = np.where(learnable, 0, np.fmin(np.maximum(values - low, high - values), bounds))
    return column(errors)

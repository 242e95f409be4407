"""The results about a gate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..design import paulis
from ..design.gate import CliffordGate
from ..design.models import MAX_ORBIT, LocalModel, SparseModel, symmetric_split
from ..design.parameters import Kind, Parameter, Terms, combine, each_alone
from ..linear.observations import Observations, Role, Source
from ..linear.quantities import Quantities
from ..linear.system import System, columns_of
from ..solution.gauge import ends
from ..solution.placement import Choice
from .collector import Reasons, RowCollector
from .goal import missed_goal
from .ranges import fidelity_range, systematic_errors
from .rows import ResultRow

_CONVENTION = "the symmetric split is a convention; only the range from lower to upper is measured"


class _Logs(NamedTuple):
    """The logarithms of some fidelities."""

    #: Each in the model's parameters.
    exact: list[Terms]
    #: What is reported for it, which differs if it ``is_convention``.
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

    def add_all(self) -> None:
        """Add the fidelities, and whatever the model derives from them."""
        model, collector = self._model, self._collector
        on = None if collector.design.chosen is None else collector.everyone
        where = [collector.local(beta, on) for beta in model.wanted]
        logs = self._logs(self._gate, model.wanted, model.terms)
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
    ) -> _Logs:
        """Return each log λ_β, for which the symmetric split stands if nothing is assumed."""
        exact = [terms(beta) for beta in betas]
        logs = _Logs(exact, list(exact), [False] * len(exact))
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
        logs: _Logs,
        **columns: Any,
    ) -> list[ResultRow]:
        """Add some fidelities; a β is ``None`` for one that is not the whole gate's."""
        solution, equations = self._solution, self._equations
        fidelities = self._main.evaluate(logs.reported).exp()
        learnable = equations.standard.evaluate(logs.exact).determined
        learnable |= [beta is not None and not self._gate.mismatch(beta) for beta in betas]
        projection = np.exp(ends(solution.gauge_moves(logs.exact)))
        projection[learnable] = np.nan
        values, errors = fidelities.known_values, fidelities.errors
        range_errors = equations.relaxed.evaluate(logs.exact).errors
        ranges = [
            fidelity_range(
                solution, beta, projection[k], values[k], (errors[k], range_errors[k]), learnable[k]
            )
            for k, beta in enumerate(betas)
        ]
        choices = solution.choices(equations.exposure(logs.reported))
        # A goal is for the fidelities of the whole gate.
        missed = missed_goal(None if None in betas else equations.aim, errors)
        notes = zip([c.note for c in choices], [r.note for r in ranges], missed, strict=True)
        of_ranges: dict[str, Any] = {
            name: [r.columns[name] for r in ranges] for name in ranges[0].columns
        }
        return self._collector.add(
            "pauli_fidelity",
            fidelities,
            [qubits for qubits, _ in where],
            first_reasons=self._gauge_reasons(fidelities, logs.is_convention, choices, learnable),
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
        """Add the product over each orbit of unlearnable Paulis, as standard data give it."""
        gate, model, design = self._gate, self._model, self._collector.design
        distinct: dict[frozenset[int], tuple[int, ...]] = {}
        for beta in model.wanted:
            inside = design.block_of(beta) is not None
            if inside and gate.mismatch(beta) and (orbit := gate.orbit(beta, MAX_ORBIT)):
                distinct.setdefault(frozenset(orbit), orbit)
        standard = self._equations.standard
        logs = standard.evaluate([combine(map(model.terms, orbit)) for orbit in distinct.values()])
        orbits = list(compress(distinct.values(), logs.determined))
        places = [on or design.block_of(orbit[0]) or () for orbit in orbits]
        factors = list(map(self._collector.labels, orbits, places))
        self._collector.add(
            "pauli_fidelity_product",
            logs.select(logs.determined).exp(),
            places,
            standard,
            factors=factors,
            pauli=["*".join(labels) for labels in factors],
            gate=gate.name,
            estimator="decay",
        )

    def _add_error_rates(self, logs: _Logs, limits: np.ndarray, sound: bool) -> None:
        """Add p_E = Σ ±λ_P / 4^n, given ``limits`` on the fidelities' systematic errors.

        If all the fidelities are ``sound``, a rate may be negative by its own systematic error.
        """
        collector, n = self._collector, self._model.num_qubits
        betas = [0, *self._model.wanted]
        exact = [{}, *logs.exact]  # the identity has the fidelity 1
        transform = paulis.hadamard(n)[np.ix_(betas, betas)] / 4**n
        rates = self._main.evaluate([{}, *logs.reported]).exp().linear(transform)
        learnable = self._equations.standard.evaluate(exact).linear(transform).determined
        is_convention = (self._by_convention & ~learnable).tolist()
        moves = self._solution.gauge_moves(exact).exp().linear(transform)
        systematic = systematic_errors(rates.values, moves, learnable, limits.sum() / 4**n)
        choices = self._solution.choices(transform @ self._equations.exposure(exact))
        collector.add(
            "pauli_error_rate",
            rates,
            [collector.everyone] * len(betas),
            leeway=np.array(systematic, dtype=float) if sound else None,
            first_reasons=self._gauge_reasons(rates, is_convention, choices, learnable),
            pauli=[paulis.to_label(beta, n) for beta in betas],
            gate=self._gate.name,
            convention=is_convention,
            systematic_error=systematic,
        )
        self._add_process_fidelity(rates.select([0]), systematic[0])

    def _add_rates(self, model: SparseModel, limits: np.ndarray) -> None:
        """Add the generators' rates: the best non-negative ones, with the free fit's errors."""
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
        moves = self._solution.gauge_moves(rows)
        choices = self._solution.choices(self._equations.exposure(rows))
        self._collector.add(
            "pauli_lindblad_rate",
            replace(rates, values=system.nonnegative(parameters)),
            [qubits for qubits, _ in where],
            limits=(0.0, np.inf),
            first_reasons=self._gauge_reasons(rates, is_convention, choices, learnable),
            pauli=[label for _, label in where],
            gate=self._gate.name,
            convention=is_convention,
            systematic_error=systematic_errors(rates.values, moves, learnable, bounds),
        )
        # No generator fires with probability Π (1 + exp(−2r))/2; others cancel only in threes.
        decayed = np.exp(-2 * np.maximum(rates.values, -1))
        logs = rates.mapped(np.log((1 + decayed) / 2), -2 * decayed / (1 + decayed))
        # A gauge leaves the sum of the rates as it is.
        self._add_process_fidelity(logs.linear(np.ones((1, len(rows)))).exp(), 0.0)

    def _system_of_split(self, model: SparseModel) -> System:
        """Solve for the rates that give the generators the fidelities of the symmetric split."""
        logs = self._logs(self._gate, model.generators, model.terms)
        split = self._main.evaluate(logs.reported)
        sources = [Source("the symmetric split", 0, role=Role.GAUGE)] * len(logs.exact)
        rows = Observations.independent(logs.exact, split.values, split.influence, sources)
        return System([rows.select(split.determined)], self._equations.clusters)

    def _add_process_fidelity(self, fidelity: Quantities, systematic_error: float | None) -> None:
        self._collector.add(
            "process_fidelity",
            fidelity,
            [self._collector.everyone],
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
        choices: list[Choice],
        learnable: np.ndarray,
    ) -> Reasons:
        """Give a reason to the estimates whose gauge is a convention, or is in doubt."""
        reasons = []
        for k, is_known in enumerate(np.isfinite(estimates.known_values)):
            refusal = None if learnable[k] else self._solution.refusal
            convention = _CONVENTION if is_convention[k] else None
            reasons.append((refusal or convention or choices[k].problem) if is_known else None)
        return reasons

"""The results about a gate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from ..design import paulis
from ..design.gate import CliffordGate
from ..design.models import MAX_ORBIT, LocalModel, SparseModel, Terms, combine
from ..linear.observations import Observations, Source
from ..linear.system import System, columns_of
from ..solution.gauge import ends
from ..solution.placement import Choice
from .collector import ResultRow, RowCollector
from .ranges import fidelity_range, systematic_errors

_CONVENTION = "the symmetric split is a convention; only the range from lower to upper is measured"


class GateResults:
    """The results about the gate."""

    def __init__(self, collector: RowCollector):
        self._collector, self._solution = collector, collector.solution
        self._model, self._main = collector.design.model, collector.solution.main
        self._gate = self._model.gate
        self._split = collector.solution.assumption == "none"

    def add_all(self) -> None:
        """Add the fidelities, and whatever the model derives from them."""
        model, collector = self._model, self._collector
        on = None if collector.design.chosen is None else collector.everyone
        where = [collector.local(beta, on) for beta in model.wanted]
        rows, conventional = self._estimated(self._gate, model.wanted, model.terms)
        own = [model.terms(beta) for beta in model.wanted]
        results = self._add_fidelities(model.wanted, where, own, rows, conventional)
        systematic = np.array([r.extra["systematic_error"] for r in results], dtype=float)
        self._add_products(on)
        if isinstance(model, SparseModel):
            self._add_rates(model, systematic)
        elif len(model.wanted) == 4**model.num_qubits - 1:
            self._add_error_rates(own, rows, systematic, not any(r.reason for r in results))
        if isinstance(model, LocalModel):
            self._add_parts(model)

    def _estimated(
        self, gate: CliffordGate, betas: Sequence[int], terms: Any
    ) -> tuple[list[Terms], list[bool]]:
        """Return what stands for each log λ_β, and whether that is the symmetric split.

        The split gives the unlearnable Paulis of an orbit their geometric mean.
        """
        rows = [terms(beta) for beta in betas]
        if not self._split:
            return rows, [False] * len(rows)
        conventional = (~self._solution.standard.evaluate(rows).determined).tolist()
        for k, beta in enumerate(betas):
            conventional[k] = conventional[k] and bool(gate.mismatch(beta))
            if conventional[k]:
                orbit = [p for p in gate.orbit(beta, 1000) or () if gate.mismatch(p)]
                rows[k] = combine(map(terms, orbit), 1 / len(orbit)) if orbit else {("open",): 1}
        return rows, conventional

    def _add_fidelities(
        self,
        betas: Sequence[int],
        where: Sequence[tuple[tuple[int, ...], str]],
        own: list[Terms],
        rows: list[Terms],
        conventional: list[bool],
        **columns: Any,
    ) -> list[ResultRow]:
        """Add the fidelities ``own``, for which ``rows`` stand; ``betas`` if the whole gate's."""
        solution, fidelities = self._solution, self._main.evaluate(rows).exp()
        learnable = solution.standard.evaluate(own).determined
        for k, beta in enumerate(betas):
            learnable[k] |= not self._gate.mismatch(beta)
        values = np.where(fidelities.determined, fidelities.values, np.nan)
        projection = np.exp(ends(solution.gauge_moves(own)))
        projection[learnable] = np.nan
        errors = zip(fidelities.errors, solution.relaxed.evaluate(own).errors, strict=True)
        each = zip_longest(betas, projection, values, errors, learnable)
        ranges = [fidelity_range(solution, *arguments) for arguments in each]
        choices = solution.choices(solution.exposure(rows))
        for found, choice in zip(ranges, choices, strict=True):
            found.columns["note"] = "; ".join(filter(None, [choice.note, found.columns["note"]]))
        by_column: dict[str, Any] = {c: [r.columns[c] for r in ranges] for c in ranges[0].columns}
        results = self._collector.add(
            "pauli_fidelity",
            fidelities,
            [qubits for qubits, _ in where],
            **{"pauli": [label for _, label in where], "gate": self._gate.name, **columns},
            learnable=learnable.tolist(),
            **by_column,
            assumption=[choice.assumption for choice in choices],
            convention=conventional,
        )
        self._mark(results, conventional, choices, learnable)
        for result, found in zip(results, ranges, strict=True):
            result.reason = result.reason or found.problem
        return results

    def _add_products(self, on: tuple[int, ...] | None) -> None:
        """Add the product over each orbit of unlearnable Paulis, as standard data give it."""
        gate, model, collector = self._gate, self._model, self._collector
        orbits: dict[frozenset[int], tuple[int, ...]] = {}
        for beta in model.wanted:
            inside = collector.design.block_of(beta) is not None
            if inside and gate.mismatch(beta) and (orbit := gate.orbit(beta, MAX_ORBIT)):
                orbits.setdefault(frozenset(orbit), orbit)
        rows = [combine(map(model.terms, orbit)) for orbit in orbits.values()]
        standard = self._solution.standard
        known = standard.evaluate(rows).determined
        kept = [orbit for orbit, flag in zip(orbits.values(), known, strict=True) if flag]
        places = [on or collector.design.block_of(orbit[0]) or () for orbit in kept]
        labels = [
            "*".join(sorted(collector.local(p, qubits)[1] for p in orbit))
            for orbit, qubits in zip(kept, places, strict=True)
        ]
        products = standard.evaluate([r for r, flag in zip(rows, known, strict=True) if flag]).exp()
        added = collector.add(
            "pauli_fidelity_product", products, places, standard, pauli=labels, gate=gate.name
        )
        for result in added:
            result.extra["estimator"] = "decay"

    def _add_error_rates(
        self, own: list[Terms], rows: list[Terms], limits: np.ndarray, sound: bool
    ) -> None:
        """Add p_E = Σ ±λ_P / 4^n, given ``limits`` on the fidelities' systematic errors.

        If all the fidelities are ``sound``, a rate may be negative by its own systematic error.
        """
        collector, n = self._collector, self._model.num_qubits
        betas = [0, *self._model.wanted]
        transform = paulis.hadamard(n)[np.ix_(betas, betas)] / 4**n
        rates = self._main.evaluate([{}, *rows]).exp().linear(transform)
        labels = [paulis.to_label(beta, n) for beta in betas]
        places, name = [collector.everyone] * len(betas), self._gate.name
        learnable = self._solution.standard.evaluate([{}, *own]).linear(transform).determined
        conventional = (self._split & ~learnable).tolist()
        moves = self._solution.gauge_moves([{}, *own]).exp().linear(transform)
        systematic = systematic_errors(rates.values, moves, learnable, limits.sum() / 4**n)
        added = collector.add(
            "pauli_error_rate",
            rates,
            places,
            leeway=np.array(systematic, dtype=float) if sound else None,
            pauli=labels,
            gate=name,
            convention=conventional,
            systematic_error=systematic,
        )
        choices = self._solution.choices(transform @ self._solution.exposure([{}, *own]))
        self._mark(added, conventional, choices, learnable)
        process = rates.linear(np.eye(1, 4**n))
        collector.add(
            "process_fidelity", process, places[:1], gate=name, systematic_error=systematic[0]
        )

    def _add_rates(self, model: SparseModel, limits: np.ndarray) -> None:
        """Add the generators' rates: the best non-negative ones, with the free fit's errors."""
        collector, system = self._collector, self._main
        keys = [("rate", generator) for generator in model.generators]
        rows: list[Terms] = [{key: 1} for key in keys]
        rates = system.evaluate(rows)
        learnable = self._solution.standard.evaluate(rows).determined
        conventional = (self._split & ~learnable).tolist()
        if self._split:
            logs = system.evaluate(self._estimated(self._gate, model.generators, model.terms)[0])
            split = Observations.independent(
                [model.terms(generator) for generator in model.generators],
                logs.values,
                logs.influence,
                [Source("", 0)] * len(keys),
            )
            system = System([split.select(logs.determined)], self._solution.evidence.clusters)
            rates = replace(system.evaluate(rows), suspect_influence=rates.suspect_influence)
        where = [collector.local(generator) for generator in model.generators]
        # A gauge that moves a fidelity by x moves no rate by more than x/4.
        by_qubit = np.full(model.num_qubits, np.nan)
        for beta, limit in zip(model.wanted, limits, strict=True):
            on = paulis.qubits_of(beta)
            by_qubit[on] = np.fmax(by_qubit[on], limit)
        bounds = np.array([by_qubit[list(qubits)].max() / 4 for qubits, _ in where])
        moves = self._solution.gauge_moves(rows)
        added = collector.add(
            "pauli_lindblad_rate",
            replace(rates, values=system.nonnegative(keys)),
            [qubits for qubits, _ in where],
            limits=(0.0, np.inf),
            pauli=[label for _, label in where],
            gate=self._gate.name,
            convention=conventional,
            systematic_error=systematic_errors(rates.values, moves, learnable, bounds),
        )
        choices = self._solution.choices(self._solution.exposure(rows))
        self._mark(added, conventional, choices, learnable)
        # No generator fires with probability Π (1 + exp(−2r))/2; others cancel only in threes.
        firing = np.exp(-2 * np.maximum(rates.values, -1))
        logs = rates.mapped(np.log((1 + firing) / 2), -2 * firing / (1 + firing))
        total = logs.linear(np.ones((1, len(keys)))).exp()
        name = self._gate.name  # a gauge leaves the sum of the rates as it is
        collector.add(
            "process_fidelity", total, [collector.everyone], gate=name, systematic_error=0.0
        )

    def _add_parts(self, model: LocalModel) -> None:
        """Add the fidelities of each two-qubit gate that the wanted Paulis pass through."""
        met = columns_of([model.terms(beta) for beta in model.wanted])
        for index, part in enumerate(model.parts):
            betas = [p for p in paulis.all_on(2) if next(iter(part.terms[p])) in met]
            rows, conventional = self._estimated(part.gate, betas, part.terms.__getitem__)
            where = [(part.qubits, paulis.to_label(p, 2)) for p in betas]
            if len(model.parts) > 1 and betas:
                own = [part.terms[p] for p in betas]
                self._add_fidelities(
                    (), where, own, rows, conventional, gate=part.gate.name, gate_index=index
                )

    def _mark(
        self,
        results: list[ResultRow],
        conventional: list[bool],
        choices: list[Choice],
        learnable: np.ndarray,
    ) -> None:
        """Give a reason to the results whose gauge is a convention, or is in doubt."""
        for k, result in enumerate(results):
            if np.isfinite(result.value):
                refusal = None if learnable[k] else self._solution.refusal
                convention = _CONVENTION if conventional[k] else None
                result.reason = refusal or convention or choices[k].problem or result.reason

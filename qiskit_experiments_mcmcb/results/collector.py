"""Collecting rows of results, each with its quality."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.kinds import ModelKind
from ..design.protocols import Scheme
from ..linear.quantities import Quantities, correlated
from ..linear.system import System
from ..significance import SIGNIFICANT, degrees_of_freedom, threshold
from ..solution.solution import Solution
from .rows import ResultRow

_UNPHYSICAL = "significantly outside the physical range from 0 to 1"
#: The results that are fidelities of a gate or an MCM, or that follow from those alone.
_FIDELITIES = (
    "pauli_fidelity",
    "pauli_fidelity_product",
    "pauli_error_rate",
    "pauli_lindblad_rate",
    "process_fidelity",
    "gate_error",
    "crosstalk",
    "mcm_fidelity",
)
#: The limits of a fidelity that has its sign.
SIGNED = (-1.0, 1.0)
#: A reason for each row, or ``None``.
Reasons = Sequence[str | None]


def column(values: np.ndarray) -> list[float | None]:
    """Return the cells of a column of numbers, which are empty where a number is not finite."""
    return [float(value) if np.isfinite(value) else None for value in values]


def _beyond_chance(quantities: Quantities, limits: tuple[float, float]) -> np.ndarray:
    """Return how far each estimate is outside the limits, less what its error allows."""
    values, errors = quantities.known_values, quantities.errors
    outside = np.maximum(limits[0] - values, values - limits[1]) - 1e-7
    sigmas = np.full(len(values), SIGNIFICANT)
    for k in np.flatnonzero(outside > SIGNIFICANT * errors):  # Student's t is only ever larger
        sigmas[k] = threshold(freedom=degrees_of_freedom(quantities.influence[k]))
    return outside - sigmas * errors


class RowCollector:
    """Collects results, judges their quality, and turns them into correlated ufloats."""

    def __init__(self, solution: Solution):
        self.solution, self.design = solution, solution.design
        self.all_qubits = tuple(range(self.design.num_qubits))
        chains = solution.equations.evidence.chains
        self._in_chains = reduce(or_, (chain.region.pattern for chain in chains), 0)
        self._rows: list[ResultRow] = []
        self._influence: list[np.ndarray] = []

    def add(
        self,
        name: str,
        quantities: Quantities,
        qubit_sets: Sequence[tuple[int, ...]],
        system: System | None = None,
        *,
        limits: tuple[float, float] = (0.0, 1.0),
        leeway: np.ndarray | None = None,
        relative: bool = False,
        unit: float = 1.0,
        first_reasons: Reasons = (),
        last_reasons: Reasons = (),
        factors: Sequence[tuple[str, ...]] = (),
        **columns: Any,
    ) -> list[ResultRow]:
        """Add a row for each quantity, and return them with plain numbers for values.

        Args:
            name: The results' name.
            quantities: Their estimates.
            qubit_sets: The qubits that each is about, as indices in the experiment.
            system: The solution that they are from, if not the main one.
            limits: A value that is significantly outside these is bad.
            leeway: How much further outside each may be with only a note.
            relative: Whether a standard error is too large at half the value, not at a fixed size.
            unit: What each is divided by once it has been judged, such as a time for a rate.
            first_reasons: A reason why each is bad, which overrides those that are found here.
            last_reasons: A reason for each that applies only if there is no other.
            factors: As in a ``ResultRow``.
            columns: One value for all rows, or a list.
        """
        patterns = [paulis.pattern(qubits) for qubits in qubit_sets]
        problems = self.solution.problems(
            system or self.solution.main, quantities, patterns, relative
        )
        values, errors = quantities.known_values, quantities.errors
        beyond = _beyond_chance(quantities, limits)
        added = []
        for k, pattern in enumerate(patterns):
            excused = leeway is not None and 0 < beyond[k] <= leeway[k]
            reasons = [
                *first_reasons[k : k + 1],
                problems[k],
                _UNPHYSICAL if beyond[k] > 0 and not excused else None,
                *last_reasons[k : k + 1],
            ]
            extra = {key: x[k] if isinstance(x, list) else x for key, x in columns.items()}
            estimator = self._estimator(pattern)
            extra.setdefault("estimator", estimator)
            extra["note"] = self._note(name, pattern, extra, estimator, errors[k], excused)
            reason, qubits = next(filter(None, reasons), None), self.design.physical(qubit_sets[k])
            added.append(
                ResultRow(
                    name, values[k] / unit, qubits, reason, extra, factors[k] if factors else ()
                )
            )
        self._rows += added
        self._influence.append(quantities.influence / unit)
        return added

    def _estimator(self, pattern: int) -> str:
        if self.design.protocol.scheme is Scheme.POINTS:
            return "direct"
        return "likelihood" if pattern & self._in_chains else "decay"

    def _note(
        self,
        name: str,
        pattern: int,
        extra: dict[str, Any],
        estimator: str,
        error: float,
        excused: bool,
    ) -> str | None:
        design, equations = self.design, self.solution.equations
        evidence, notes = equations.evidence, [equations.omissions]
        remarks = evidence.notes
        if name in _FIDELITIES:
            remarks += evidence.gate_notes if "gate" in extra else evidence.mcm_notes
        notes += [remark.text for remark in remarks if remark.pattern & pattern]
        notes.append(extra.get("note"))
        if excused:
            notes.append(f"{_UNPHYSICAL}, though within its systematic error")
        if (extra.get("systematic_error") or 0) > error + 1e-12:
            notes.append("the systematic error exceeds the statistical one")
        if design.protocol.feeds_forward and not design.twirled and estimator == "decay":
            notes.append("untwirled decays are biased if the noise depends on the state")
        return "; ".join(dict.fromkeys(filter(None, notes))) or None

    def local(
        self, pauli: int, qubits: tuple[int, ...] | None = None
    ) -> tuple[tuple[int, ...], str]:
        """Return the qubits that a Pauli is reported on, and its label on them."""
        if qubits is None:
            whole = self.design.model_kind is not ModelKind.SPARSE
            qubits = self.all_qubits if whole else tuple(paulis.qubits_of(pauli))
        return qubits, paulis.to_label(paulis.restrict(pauli, qubits), len(qubits))

    def labels(self, betas: Sequence[int], qubits: tuple[int, ...]) -> tuple[str, ...]:
        """Return the labels of some Paulis on some qubits, in alphabetical order."""
        return tuple(sorted(self.local(beta, qubits)[1] for beta in betas))

    def measured_qubits(self, measured: tuple[int, ...], near: Sequence[int]) -> list[int]:
        """Return an MCM's physical qubits; for a sparse model, only those among ``near``."""
        wide = self.design.model_kind is ModelKind.SPARSE
        return [self.design.qubits[q] for q in measured if not wide or q in near]

    def finish(self) -> list[ResultRow]:
        """Return the rows, with values that keep their correlations."""
        values = np.array([row.value for row in self._rows])
        numbers = correlated(values, np.vstack(self._influence))
        return [replace(row, value=value) for row, value in zip(self._rows, numbers, strict=True)]

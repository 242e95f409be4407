"""Collecting rows of results, each with its quality."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..design import paulis
from ..linear.observations import Quantities, correlated
from ..linear.system import System
from ..significance import SIGNIFICANT
from ..solution.solution import Solution

_UNPHYSICAL = "significantly outside the physical range from 0 to 1"


@dataclass
class ResultRow:
    """One row: ``qubits`` are physical, and a ``reason`` makes its quality bad."""

    name: str
    value: Any
    qubits: tuple[int, ...]
    reason: str | None = None
    extra: dict[str, Any] = field(default_factory=dict)


def column(values: np.ndarray) -> list[float | None]:
    """Return the cells of a column of numbers, which are empty where a number is not finite."""
    return [float(value) if np.isfinite(value) else None for value in values]


class RowCollector:
    """Collects results, and turns them into ufloats together."""

    def __init__(self, solution: Solution):
        self.solution, self.design = solution, solution.design
        self.everyone = tuple(range(self.design.num_qubits))
        self._results: list[ResultRow] = []
        self._influence: list[np.ndarray] = []

    def add(
        self,
        name: str,
        quantities: Quantities,
        places: Sequence[tuple[int, ...]],
        system: System | None = None,
        limits: tuple[float, float] = (0.0, 1.0),
        relative: bool = False,
        leeway: np.ndarray | None = None,
        **columns: Any,
    ) -> list[ResultRow]:
        """Add a row for each quantity. A column is one value for all rows, or a list.

        The error of a ``relative`` quantity is judged against its value. A value that is outside
        its ``limits`` by no more than its ``leeway`` gets a note, and not a bad quality.
        """
        solution, evidence = self.solution, self.solution.evidence
        patterns = [paulis.pattern(qubits) for qubits in places]
        problems = solution.problems(system or solution.main, quantities, patterns, relative)
        values = np.where(quantities.determined, quantities.values, np.nan)
        errors = quantities.errors
        margins = SIGNIFICANT * errors + 1e-7
        untwirled = self.design.protocol in ("mcm", "monitored") and not self.design.twirled
        added = []
        for k, (qubits, pattern) in enumerate(zip(places, patterns, strict=True)):
            beyond = max(limits[0] - values[k], values[k] - limits[1]) - margins[k]
            excused = leeway is not None and 0 < beyond <= leeway[k]
            if beyond > 0 and not excused:
                problems[k] = problems[k] or _UNPHYSICAL
            extra = {key: v[k] if isinstance(v, list) else v for key, v in columns.items()}
            extra["estimator"] = "likelihood" if pattern & evidence.likelihood else "decay"
            if self.design.protocol == "direct":
                extra["estimator"] = "direct"
            notes = [
                evidence.omissions,
                *(n.problem for n in evidence.notes if n.pattern & pattern),
            ]
            notes.append(extra.get("note"))
            if excused:
                notes.append(f"{_UNPHYSICAL}, though within its systematic error")
            if (extra.get("systematic_error") or 0) > errors[k] + 1e-12:
                notes.append("the systematic error exceeds the statistical one")
            if untwirled and extra["estimator"] == "decay":
                notes.append("untwirled decays are biased if the noise depends on the state")
            extra["note"] = "; ".join(dict.fromkeys(filter(None, notes))) or None
            physical = tuple(self.design.qubits[q] for q in qubits)
            added.append(ResultRow(name, values[k], physical, problems[k], extra))
        self._results += added
        self._influence.append(quantities.influence)
        return added

    def local(
        self, pauli: int, qubits: tuple[int, ...] | None = None
    ) -> tuple[tuple[int, ...], str]:
        """Return the qubits that a Pauli is reported on, and its label on them."""
        if qubits is None:
            whole = self.design.model_name != "sparse"
            qubits = self.everyone if whole else tuple(paulis.qubits_of(pauli))
        return qubits, paulis.to_label(paulis.restrict(pauli, qubits), len(qubits))

    def finish(self) -> list[ResultRow]:
        """Return the rows, with values that keep their correlations."""
        values = np.array([result.value for result in self._results])
        numbers = correlated(values, np.vstack(self._influence))
        return [replace(r, value=value) for r, value in zip(self._results, numbers, strict=True)]

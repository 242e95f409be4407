"""The rows of results that a cycle benchmark reports."""

from __future__ import annotations

from ..solution.solution import Solution
from .collector import ResultRow, RowCollector
from .cross_checks import add_asymmetry, add_excess
from .gate import GateResults
from .mcm import add_gate_leakage, add_mcm, kept_fractions

__all__ = ["ResultRow", "results_of"]


def results_of(solution: Solution) -> list[ResultRow]:
    """Return every result of a run, as ufloats that keep their correlations."""
    collector = RowCollector(solution)
    if solution.design.gate is not None:
        GateResults(collector).add_all()
    for measured in sorted(solution.evidence.layers):
        add_mcm(collector, measured)
    if solution.design.gate is None and not solution.evidence.layers:
        add_mcm(collector, solution.design.measured)
    add_gate_leakage(collector)
    add_excess(collector)
    add_asymmetry(collector)
    return collector.finish() + list(kept_fractions(solution))

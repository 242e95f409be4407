"""The rows of results that a cycle benchmark reports."""

from __future__ import annotations

from ..solution import Solution
from .gate import GateResults
from .mcm import add_gate_leakage, add_mcm, kept_fractions
from .report import Report, Result

__all__ = ["Result", "results_of"]


def results_of(solution: Solution) -> list[Result]:
    """Return every result of a run, as ufloats that keep their correlations."""
    report = Report(solution)
    if solution.design.gate is not None:
        GateResults(report).add_all()
    for measured in sorted(solution.evidence.layers):
        add_mcm(report, measured)
    if solution.design.gate is None and not solution.evidence.layers:
        add_mcm(report, solution.design.measured)
    add_gate_leakage(report)
    return report.finish() + list(kept_fractions(solution))

"""All the results of a cycle benchmark."""

from __future__ import annotations

from collections.abc import Iterator

from ..solution.solution import Solution
from .bare import add_bare_gate
from .collector import RowCollector
from .cross_checks import add_asymmetry, add_excess
from .gate import GateResults
from .mcm import McmResults, add_gate_leakage
from .rows import ResultRow


def results_of(solution: Solution) -> tuple[ResultRow, ...]:
    """Return every result of a run, as ufloats that keep their correlations."""
    design, layers = solution.design, solution.equations.evidence.layers
    collector = RowCollector(solution)
    if design.gate is not None:
        GateResults(collector).add_all()
    elif not layers:  # an MCM that has no usable data still gets its rows
        layers = [design.measured]
    for measured in sorted(layers):
        McmResults(collector, measured).add_all()
    add_gate_leakage(collector)
    add_excess(collector)
    add_asymmetry(collector)
    add_bare_gate(collector)
    return (*collector.finish(), *_kept_fractions(solution))


def _kept_fractions(solution: Solution) -> Iterator[ResultRow]:
    """Yield the share of shots that post-selection keeps, for each setting and depth."""
    design = solution.design
    for decays in solution.equations.evidence.decays:
        if not decays.estimator.postselect:
            continue
        setting, points = decays.setting, decays.points
        for depth, kept in zip(points.depths, points.squares[0], strict=True):
            extra = {
                "measured_qubits": list(design.physical(setting.measured)),
                "gate": design.model.gate.name if setting.turns else None,
                "depth": int(depth),
            }
            yield ResultRow("kept_fraction", float(kept), design.qubits, extra=extra)

"""All results of a cycle benchmark, among them two checks: the excess and the gate's asymmetry."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..design.parameters import each_alone
from ..design.symmetry import GaugeRatio, is_native
from ..significance import degrees_of_freedom, threshold
from ..solution.assumptions import Auto, assumption_of_mcms, gauge_fixing_of
from ..solution.excess import SETTLING_ADVICE
from ..solution.solution import Solution
from .angles import angle_rows
from .bare_gate import add_bare_gate, add_idling
from .budget import budget_rows
from .collector import RowCollector, column
from .gate import GateResults
from .mcm import McmResults, add_gate_leakage
from .resets import add_reset
from .rows import ResultRow

_ANY_VALUE = (-np.inf, np.inf)


def results_of(solution: Solution) -> tuple[ResultRow, ...]:
    """Return every result of a run, as ufloats that keep their correlations."""
    design, layers = solution.design, solution.equations.evidence.layers
    collector = RowCollector(solution)
    if design.reset_instruction:
        add_reset(collector)
        return tuple(collector.finish())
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
    add_idling(collector)
    rows = [*collector.finish(), *angle_rows(collector)]
    return (*rows, *budget_rows(solution.equations, rows), *_kept_fractions(solution))


def _kept_fractions(solution: Solution) -> Iterator[ResultRow]:
    """Yield the share of shots that post-selection keeps: Eqs. (B4) and (B6) of the paper."""
    design = solution.design
    for decays in solution.equations.evidence.decays:
        if not decays.estimator.postselect:
            continue
        setting, points = decays.setting, decays.points
        for depth, kept in zip(points.depths, points.squares[0], strict=True):
            extra = {
                "measured_qubits": list(design.physical(setting.measured)),
                "gate": design.model.gate.name if setting.has_gate else None,
                "depth": int(depth),
            }
            yield ResultRow("kept_fraction", float(kept), design.qubits, extra=extra)


def add_excess(collector: RowCollector) -> None:
    """Add the fidelity that a gate loses by following an MCM, for each orbit that measures it."""
    equations, design = collector.solution.equations, collector.design
    if not (excesses := equations.excesses):
        return
    losses = equations.relaxed.evaluate(each_alone(excesses)).exp().affine(-1, 1)
    seen = [
        value > threshold(len(excesses), degrees_of_freedom(influence)) * np.linalg.norm(influence)
        for value, influence in zip(losses.values, losses.influence, strict=True)
    ]
    qubit_sets = [design.subsystem_of(excess.orbit[0]) or () for excess in excesses]
    excess_and_qubits = list(zip(excesses, qubit_sets, strict=True))
    collector.add(
        "excess_after_mcm",
        losses,
        qubit_sets,
        equations.relaxed,
        limits=_ANY_VALUE,
        pauli=[
            "*".join(collector.labels(excess.orbit, qubits)) for excess, qubits in excess_and_qubits
        ],
        gate=design.model.gate.name,
        measured_qubits=[
            collector.measured_qubits(excess.measured, near) for excess, near in excess_and_qubits
        ],
        note=[SETTLING_ADVICE if is_seen else None for is_seen in seen],
    )


def add_asymmetry(collector: RowCollector) -> None:
    """Add each gauge's log ratio of bare fidelities, with a sentence on which gauge to use."""
    solution, design = collector.solution, collector.design
    if not (design.protocol.measures_layer and solution.equations.evidence.interleaved):
        return
    projections, of_mcms = solution.projections, assumption_of_mcms(solution.assumption)
    asymmetry, gauge_fixing = projections.asymmetry, gauge_fixing_of(of_mcms, projections)
    assert gauge_fixing is not None
    shifts, relaxation = gauge_fixing.shifts, projections.gauge.log_post
    if not of_mcms.uses_relaxation:
        shifts = relaxation.times(-1.0 * relaxation.determined)
    log_ratios = asymmetry.at(shifts)
    lower, upper = asymmetry.range.T
    choices = gauge_fixing.choices_for(asymmetry.slopes, of_mcms)
    collector.add(
        "gate_asymmetry",
        log_ratios,
        [ratio.qubits for ratio in asymmetry.ratios],
        solution.equations.relaxed,
        limits=_ANY_VALUE,
        last_reasons=[choice.problem for choice in choices],
        pauli=[_label(collector, ratio) for ratio in asymmetry.ratios],
        gate=design.model.gate.name,
        lower=column(lower),
        upper=column(upper),
        systematic_error=column(np.maximum(log_ratios.values - lower, upper - log_ratios.values)),
        assumption=[choice.assumption.name for choice in choices],
        note=_verdicts(collector, log_ratios.errors),
    )


def _label(collector: RowCollector, ratio: GaugeRatio) -> str:
    """Write a ratio like ``"XI,YI/XZ,YZ"``."""
    sides = (collector.labels(betas, ratio.qubits) for betas in (ratio.light, ratio.heavy))
    return "/".join(",".join(labels) for labels in sides)


def _verdicts(collector: RowCollector, errors: np.ndarray) -> list[str]:
    """Return for each gauge ratio the sentence on which assumption suits its gate."""
    solution, design = collector.solution, collector.design
    asymmetry, native = solution.projections.asymmetry, is_native(design.model.gate)
    widths = np.diff(asymmetry.range).ravel()
    by_gate, declined = {}, solution.assumption.declined(solution.projections)
    for qubits in {ratio.qubits for ratio in asymmetry.ratios}:
        of_gate = [k for k, ratio in enumerate(asymmetry.ratios) if ratio.qubits == qubits]
        disputes = [text for q in qubits if (text := solution.shared.disputed.get(q))]
        mcms = "use the MCMs' gauge, assumption='steady_rates'"
        if solution.shared.borrowed.keys() >= set(qubits):
            mcms = "the MCMs that a native gate has calibrated are used"
        if not native:
            verdict = f"a composite gate need not be symmetric, so {mcms}"
        elif doubt := declined.get(qubits[0]):
            verdict = f"the two gauges disagree: {doubt}, so the MCMs' gauge is taken"
        elif proof := asymmetry.proofs.get(qubits):
            verdict = f"the two gauges disagree: {proof}, so {mcms}"
        elif disputes:
            verdict = f"the two gauges disagree: {disputes[0]}, and so {mcms}"
        elif np.isnan(widths[of_gate]).any():
            verdict = "the two gauges could not be compared"
        elif isinstance(solution.assumption, Auto):
            verdict = "the two gauges agree: the MCMs' range holds a symmetric gate, which is taken"
        elif (widths[of_gate] > 2 * errors[of_gate]).any():
            verdict = (
                "the two gauges agree: the MCMs' range holds a symmetric gate, so use "
                "assumption='symmetric_gate', which the MCMs' excitation does not bias"
            )
        else:
            verdict = (
                "the two gauges agree: the MCMs' narrow range holds a symmetric gate, so use "
                "either assumption='steady_rates' or assumption='symmetric_gate'"
            )
        by_gate[qubits] = verdict
    return [by_gate[ratio.qubits] for ratio in asymmetry.ratios]

"""The results that check the method: the excess after an MCM, and the gate's asymmetry."""

from __future__ import annotations

import numpy as np

from ..design.parameters import each_alone
from ..design.symmetry import Split, is_native
from ..significance import freedom_of, threshold
from ..solution.assumptions import placement_of, witness_for
from ..solution.excess import ADVICE
from .collector import RowCollector, column

_ANY_VALUE = (-np.inf, np.inf)


def add_excess(collector: RowCollector) -> None:
    """Add the fidelity that a gate loses by following an MCM, for each orbit that measures it."""
    equations, design = collector.solution.equations, collector.design
    if not (excesses := equations.excesses):
        return
    losses = equations.relaxed.evaluate(each_alone(excesses)).exp().affine(-1, 1)
    seen = [
        value > threshold(len(excesses), freedom_of(influence)) * np.linalg.norm(influence)
        for value, influence in zip(losses.values, losses.influence, strict=True)
    ]
    places = [design.block_of(excess.orbit[0]) or () for excess in excesses]
    placed = list(zip(excesses, places, strict=True))
    collector.add(
        "excess_after_mcm",
        losses,
        places,
        equations.relaxed,
        limits=_ANY_VALUE,
        pauli=["*".join(collector.labels(excess.orbit, qubits)) for excess, qubits in placed],
        gate=design.model.gate.name,
        measured_qubits=[
            collector.measured_qubits(excess.measured, near) for excess, near in placed
        ],
        note=[ADVICE if is_seen else None for is_seen in seen],
    )


def add_asymmetry(collector: RowCollector) -> None:
    """Add each gauge's log ratio of bare fidelities, with a sentence on which gauge to use."""
    solution, design = collector.solution, collector.design
    if not (design.protocol.monitors and solution.equations.evidence.interleaved):
        return
    projections, witness = solution.projections, witness_for(solution.assumption)
    asymmetry, placement = projections.asymmetry, placement_of(witness, projections)
    assert placement is not None
    shifts, relaxation = placement.shifts, projections.gauge.current
    if not witness.uses_relaxation:
        shifts = relaxation.times(-1.0 * relaxation.determined)
    ratios = asymmetry.at(shifts)
    lower, upper = asymmetry.range.T
    choices = placement.behind(asymmetry.slopes, witness)
    collector.add(
        "gate_asymmetry",
        ratios,
        [split.qubits for split in asymmetry.splits],
        solution.equations.relaxed,
        limits=_ANY_VALUE,
        last_reasons=[choice.problem for choice in choices],
        pauli=[_label(collector, split) for split in asymmetry.splits],
        gate=design.model.gate.name,
        lower=column(lower),
        upper=column(upper),
        systematic_error=column(np.maximum(ratios.values - lower, upper - ratios.values)),
        assumption=[choice.assumption.name for choice in choices],
        note=_verdicts(collector, ratios.errors),
    )


def _label(collector: RowCollector, split: Split) -> str:
    """Write a ratio like ``"XI,YI/XZ,YZ"``."""
    sides = (collector.labels(betas, split.qubits) for betas in (split.light, split.heavy))
    return "/".join(",".join(labels) for labels in sides)


def _verdicts(collector: RowCollector, errors: np.ndarray) -> list[str]:
    """Return for each split the sentence on its gate, which all the gate's splits share."""
    solution, design = collector.solution, collector.design
    asymmetry, native = solution.projections.asymmetry, is_native(design.model.gate)
    widths = np.diff(asymmetry.range).ravel()
    by_gate = {}
    for qubits in {split.qubits for split in asymmetry.splits}:
        of_gate = [k for k, split in enumerate(asymmetry.splits) if split.qubits == qubits]
        disputes = [text for q in qubits if (text := solution.shared.disputed.get(q))]
        mcms = "use the MCMs' gauge, assumption='steady_rates'"
        if solution.shared.borrowed.keys() >= set(qubits):
            mcms = "the MCMs that a native gate has calibrated are used"
        if not native:
            verdict = f"a composite gate need not be symmetric, so {mcms}"
        elif proof := asymmetry.proof_for(qubits):
            verdict = f"the two gauges disagree: {proof}, so {mcms}"
        elif disputes:
            verdict = f"the two gauges disagree: {disputes[0]}, and so {mcms}"
        elif np.isnan(widths[of_gate]).any():
            verdict = "the two gauges could not be compared"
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
    return [by_gate[split.qubits] for split in asymmetry.splits]

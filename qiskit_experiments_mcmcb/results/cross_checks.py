"""The results that check the method: the excess after an MCM, and the gate's asymmetry."""

from __future__ import annotations

import numpy as np

from ..design.symmetry import Split, is_native
from ..significance import freedom_of, threshold
from ..solution.excess import ADVICE
from .collector import RowCollector, column

_ANY_VALUE = (-np.inf, np.inf)


def add_excess(collector: RowCollector) -> None:
    """Add the fidelity that a gate loses by following an MCM, for each orbit that measures it."""
    solution, design = collector.solution, collector.design
    if not (keys := solution.evidence.excess):
        return
    losses = solution.relaxed.evaluate([{key: 1} for key in keys]).exp().affine(-1, 1)
    seen = [
        value > threshold(len(keys), freedom_of(influence)) * np.linalg.norm(influence)
        for value, influence in zip(losses.values, losses.influence, strict=True)
    ]
    places = [design.block_of(betas[0]) or () for *_, betas in keys]
    wide = design.model_name == "sparse"
    collector.add(
        "excess_after_mcm",
        losses,
        places,
        solution.relaxed,
        limits=_ANY_VALUE,
        pauli=[
            "*".join(sorted(collector.local(beta, qubits)[1] for beta in betas))
            for (*_, betas), qubits in zip(keys, places, strict=True)
        ],
        gate=design.model.gate.name,
        measured_qubits=[
            [design.qubits[q] for q in measured if not wide or q in qubits]
            for (_, measured, _), qubits in zip(keys, places, strict=True)
        ],
        note=[ADVICE if flag else None for flag in seen],
    )


def add_asymmetry(collector: RowCollector) -> None:
    """Add each gauge's log ratio of bare fidelities, with a sentence on which gauge to use."""
    solution, design = collector.solution, collector.design
    if design.protocol != "monitored" or not solution.evidence.interleaved:
        return
    asymmetry = solution.asymmetry
    # The symmetry cannot be its own witness, so the point is always one that the MCMs give.
    of_mcms = ("clean_ground_state", "clean_projection")
    assumption = solution.assumption if solution.assumption in of_mcms else "steady_rates"
    placement = solution.placements.of(assumption)
    shifts = placement.shifts
    if assumption == "clean_projection":
        shifts = solution.gauge.current.times(-1.0 * solution.gauge.current.determined)
    ratios, (lower, upper) = asymmetry.at(shifts), asymmetry.range.T
    choices = placement.behind(asymmetry.slopes, assumption)
    results = collector.add(
        "gate_asymmetry",
        ratios,
        [split.qubits for split in asymmetry.splits],
        solution.relaxed,
        limits=_ANY_VALUE,
        pauli=[_label(collector, split) for split in asymmetry.splits],
        gate=design.model.gate.name,
        lower=column(lower),
        upper=column(upper),
        systematic_error=column(np.maximum(ratios.values - lower, upper - ratios.values)),
        assumption=[choice.assumption for choice in choices],
        note=_verdicts(collector, ratios.errors),
    )
    for result, choice in zip(results, choices, strict=True):
        result.reason = result.reason or choice.problem


def _label(collector: RowCollector, split: Split) -> str:
    """Write a ratio like ``"XI,YI/XZ,YZ"``."""
    sides = (
        ",".join(sorted(collector.local(beta, split.qubits)[1] for beta in betas))
        for betas in (split.light, split.heavy)
    )
    return "/".join(sides)


def _verdicts(collector: RowCollector, errors: np.ndarray) -> list[str]:
    """Return for each split the sentence on its gate, which all the gate's splits share."""
    solution, design = collector.solution, collector.design
    asymmetry, native = solution.asymmetry, is_native(design.model.gate)
    widths = np.diff(asymmetry.range).ravel()
    by_gate = {}
    for qubits in {split.qubits for split in asymmetry.splits}:
        own = [k for k, split in enumerate(asymmetry.splits) if split.qubits == qubits]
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
        elif np.isnan(widths[own]).any():
            verdict = "the two gauges could not be compared"
        elif (widths[own] > 2 * errors[own]).any():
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

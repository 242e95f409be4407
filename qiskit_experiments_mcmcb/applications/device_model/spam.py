"""Preparation and last readout, in the gauge of an experiment's reported fidelities."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...design import paulis
from ...storage.fits import Fitted
from .gates import layer_fidelity
from .parts import Numbers, logs_of


def add_spam(part: Fitted, numbers: Numbers, found: Numbers, warn: Callable[[str], None]) -> None:
    """Add each qubit's estimates to ``found``, less the pulses' error that is in ``numbers``.

    For a qubit that no twirled MCM measures, only the product of preparation and readout is known.
    It is all given to the readout, as is usual, unless another experiment can split it.
    """
    for place, q in enumerate(part.design.qubits):
        both = {(kind, paulis.pattern([place])): 1.0 for kind in ("preparation", "readout")}
        (product,), _ = logs_of(part.anchored, [both])
        if np.isnan(product):
            warn(f"the preparation and last readout of qubit {q} could not be measured")
        product = min(product - np.log(layer_fidelity(numbers, q)), 0)
        preparation, _ = log_preparation(part, place)
        found.add(q, spam=product, preparation=np.clip(preparation, product, 0))
        found.add(q, final_gap=_final_gap(part, place))


def log_preparation(part: Fitted, place: int) -> tuple[float, float]:
    """Return the logarithm of a qubit's fidelity of preparation and its error, or NaN."""
    row = [{("preparation", paulis.pattern([place])): 1.0}]
    (value,), (error,) = logs_of(part.anchored, row)
    if part.anchors:
        posts, _ = logs_of(part.solution.main, [{key: 1} for key in part.anchors])
        value -= (part.anchored.bias(row, part.anchors) @ np.nan_to_num(posts)).item()
    return value, error


def _final_gap(part: Fitted, place: int) -> float:
    """Return final_misread_1 − final_misread_0, from the shallowest circuits.

    The twirl inverts the last readout of half the circuits. Whatever the qubit holds cancels from
    the mean of the two halves' physical readings (±1), and leaves this difference.
    """
    gaps, weights = [], []
    for setting in part.run.settings:
        record = part.run.shots(setting)[0]
        inverted = record.final_twirl[place] == 1
        if inverted.all() or not inverted.any():
            continue
        totals = record.totals(1.0 - 2 * record.final[place])
        shots = np.array([record.shots[half].sum() for half in (~inverted, inverted)])
        means = np.array([totals[half].sum() for half in (~inverted, inverted)]) / shots
        gaps.append((means[0] - means[1]) / 2)
        weights.append(1 / np.sum((1 - means**2 + 2 / shots) / shots))
    return float(np.average(gaps, weights=weights)) if gaps else np.nan


def spam_fields(numbers: Numbers, qubits: set[int]) -> dict[str, dict[int, float]]:
    """Return the fields of preparation and last readout, from the mean logarithms."""
    found = Numbers()
    for q in qubits:
        product = numbers.mean("spam", q)
        preparation = max(numbers.mean("preparation", q), product)
        wrong = -np.expm1(product - preparation)
        gap = np.clip(numbers.mean("final_gap", q), -wrong, wrong)
        found.add(q, preparation_error=-np.expm1(preparation) / 2)
        found.add(q, final_misread_0=(wrong - gap) / 2, final_misread_1=(wrong + gap) / 2)
    return found.fields()

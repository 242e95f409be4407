r"""Choosing a gauge without negative error rates, and the SPAM errors in that gauge.

A simulator needs probabilities. If an assumption is wrong, the gauge that it fixes can make some of
them negative. Clipping those would change what the model predicts, but shifting the gauge does not.
Adding :math:`s_q` to the log post-projection fidelity of qubit q adds as much to its log
preparation fidelity, and for a gate that takes α to β gives

.. math:: \log λ_β \to \log λ_β - \sum_q s_q \, ([q \in α] - [q \in β])

Only fidelities with a weight mismatch change (Definition 1 and Theorem 1 of the paper).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from ...clifford import paulis
from ...design.models import ModelChannel
from ...design.parameters import Kind, Parameter, each_alone
from ...fitted import FittedRun
from ...noise.channels import anticommutation
from ...significance import SIGNIFICANT
from .estimates import Caveats, QubitEstimates, logs_of, values_of


class _Spam(NamedTuple):
    """One experiment's estimates for one qubit; NaN where it determines none."""

    #: The log fidelity of preparation and last readout together, and of the preparation alone.
    both: float
    preparation: float
    #: final_misread_1 − final_misread_0.
    asymmetry: float


class SpamEstimates:
    """The errors of preparation and last readout (SPAM), collected from all experiments.

    For a qubit that no twirled MCM measures, only the product of preparation and readout is known.
    It is all given to the readout, as is usual, unless another experiment can split it.
    """

    def __init__(self) -> None:
        self._by_qubit: dict[int, list[_Spam]] = defaultdict(list)

    def add(self, fit: FittedRun, gate_estimates: QubitEstimates, caveats: Caveats) -> None:
        """Add an experiment's estimates, without the error of its single-qubit pulses."""
        for index, qubit in enumerate(fit.design.qubits):
            pattern = paulis.pattern([index])
            (both,), _ = values_of(
                fit.consistent.anchored, [fit.design.spam_terms(pattern, pattern)]
            )
            if np.isnan(both):
                caveats.append(
                    f"the preparation and last readout of qubit {qubit} could not be measured"
                )
            both = min(both - np.log(gate_estimates.layer_fidelity(qubit)), 0)
            preparation, _ = log_preparation(fit, index)
            asymmetry = fit.final_misread_asymmetries[index]
            self._by_qubit[qubit].append(_Spam(both, np.clip(preparation, both, 0), asymmetry))

    def fields(self) -> dict[str, dict[int, float]]:
        """Return the fields of ``DeviceNoise``, from the mean logarithms."""
        found = QubitEstimates()
        for qubit, estimates in self._by_qubit.items():
            mean = _Spam(*map(_mean_of_known, zip(*estimates, strict=True)))
            preparation = max(mean.preparation, mean.both)
            misread_sum = -np.expm1(mean.both - preparation)  # 1 − the contrast
            asymmetry = np.clip(mean.asymmetry, -misread_sum, misread_sum)
            found.add(
                qubit,
                preparation_error=-np.expm1(preparation) / 2,
                final_misread_0=(misread_sum - asymmetry) / 2,
                final_misread_1=(misread_sum + asymmetry) / 2,
            )
        return found.fields()


def _mean_of_known(values: tuple[float, ...]) -> float:
    return fmean([value for value in values if np.isfinite(value)] or [0.0])


def log_preparation(fit: FittedRun, index: int) -> tuple[float, float]:
    """Return a qubit's log preparation fidelity and its standard error, or NaN.

    It is solved in the gauge in which the post-projection fidelities (the ``anchors``) are 1, and
    then shifted to the gauge in which they have the values that the assumption gives them.
    """
    consistent = fit.consistent
    preparation = [Parameter(Kind.PREPARATION, pauli=paulis.pattern([index]))]
    (value,), (error,) = logs_of(consistent.anchored, preparation)
    if consistent.anchors:
        log_post_fidelities, _ = logs_of(fit.solution.main, consistent.anchors)
        slopes = consistent.anchored.bias(each_alone(preparation), consistent.anchors)
        value -= (slopes @ np.nan_to_num(log_post_fidelities)).item()
    return value, error


#: The residual that a gauge shift of one standard error adds to the fit, to keep shifts small.
_SHIFT_PENALTY = 0.1


def in_physical_gauge(fits: Sequence[FittedRun], caveats: Caveats) -> list[FittedRun]:
    """Shift each qubit's gauge by the most that any experiment needs to avoid negative rates."""

    def has_gauge(fit: FittedRun) -> bool:
        return fit.design.has_twirled_mcms and bool(fit.consistent.anchors)

    shifts: dict[int, float] = {}
    for fit in filter(has_gauge, fits):
        for index, shift in _required_shifts(fit):
            qubit = fit.design.qubits[index]
            shifts[qubit] = max(shifts.get(qubit, 0), shift, key=abs)
    if shifts:
        caveats.append(
            f"the assumption gives negative error rates on qubits {sorted(shifts)}, so their split "
            "is the nearest one without any, and differs from the results"
        )
    shifted = []
    for fit in fits:
        by_index = {index: shifts[q] for index, q in enumerate(fit.design.qubits) if q in shifts}
        shifted.append(fit.with_gauge_moved(by_index) if has_gauge(fit) else fit)
    return shifted


def _required_shifts(fit: FittedRun) -> Iterator[tuple[int, float]]:
    """Yield (qubit index, gauge shift) where a gate or a preparation is clearly unphysical."""
    anchors = fit.consistent.anchors
    logs, _ = logs_of(fit.solution.main, anchors)
    log_post_fidelities = {
        a.qubit: log for a, log in zip(anchors, logs, strict=True) if np.isfinite(log)
    }
    for index in log_post_fidelities:
        preparation, error = log_preparation(fit, index)
        if preparation > SIGNIFICANT * error + 1e-9:
            yield index, -preparation
    if fit.design.gate is None:
        return
    for channel in fit.design.model.channels:
        if free := {q: log_post_fidelities[q] for q in channel.qubits if q in log_post_fidelities}:
            yield from _shifts_for_channel(fit, channel, free)


def _shifts_for_channel(
    fit: FittedRun, channel: ModelChannel, log_post_fidelities: dict[int, float]
) -> Iterator[tuple[int, float]]:
    """Yield the gauge shifts that let a channel be fitted with rates r ≥ 0.

    The channel is fitted with the gauge fixed, and again with it free as long as no post-projection
    fidelity exceeds 1. Shifts are kept only if they lower χ² significantly.
    """
    logs, errors = values_of(fit.solution.main, channel.terms[1:])
    if np.isnan(logs).any():
        return
    betas = range(1, len(channel.terms))
    errors = np.maximum(errors, 1e-7)
    indices = [channel.qubits.index(q) for q in log_post_fidelities]
    slopes = [
        [
            bool(paulis.letter(channel.gate.backward(b), q)) - bool(paulis.letter(b, q))
            for q in indices
        ]
        for b in betas
    ]
    # The unknowns are the rates and then the shifts, in units of the typical error.
    unit, count = np.median(errors), len(indices)
    matrix = np.hstack([-2 * anticommutation(betas, betas), slopes]) * (unit / errors)[:, None]
    fixed = lsq_linear(matrix[:, :-count], logs / errors, (0, np.inf), method="bvls")
    if 2 * fixed.cost < SIGNIFICANT**2:
        return
    penalty = _SHIFT_PENALTY * np.eye(count, matrix.shape[1], len(betas))
    lowest = [0] * len(betas) + [-np.inf] * count
    highest = [np.inf] * len(betas) + [max(-log, 0) / unit for log in log_post_fidelities.values()]
    goal = np.append(logs / errors, [0] * count)
    free = lsq_linear(np.vstack([matrix, penalty]), goal, (lowest, highest), method="bvls")
    if 2 * (fixed.cost - free.cost) > SIGNIFICANT**2:
        yield from (
            (q, s * unit)
            for q, s in zip(log_post_fidelities, free.x[-count:], strict=True)
            if abs(s) > 1
        )

"""Preparation and last readout, in the gauge of an experiment's reported fidelities."""

from __future__ import annotations

from collections import defaultdict
from statistics import fmean
from typing import NamedTuple

import numpy as np

from ...design import paulis
from ...design.parameters import Kind, Parameter, each_alone
from ...fitted.cycle import FittedRun
from .estimates import Doubts, QubitEstimates
from .rates import logs_of, values_of


class _Spam(NamedTuple):
    """One experiment's estimates for one qubit, of which NaN says nothing."""

    #: The log fidelity of preparation and last readout together, and of the preparation alone.
    both: float
    preparation: float
    #: final_misread_1 − final_misread_0.
    asymmetry: float


class SpamEstimates:
    """The estimates of all experiments.

    For a qubit that no twirled MCM measures, only the product of preparation and readout is known.
    It is all given to the readout, as is usual, unless another experiment can split it.
    """

    def __init__(self) -> None:
        self._by_qubit: dict[int, list[_Spam]] = defaultdict(list)

    def add(self, fit: FittedRun, of_gates: QubitEstimates, doubts: Doubts) -> None:
        """Add an experiment's, less the pulses' error."""
        for place, qubit in enumerate(fit.design.qubits):
            alone = paulis.pattern([place])
            (both,), _ = values_of(fit.consistent.anchored, [fit.design.spam_terms(alone, alone)])
            if np.isnan(both):
                doubts.append(
                    f"the preparation and last readout of qubit {qubit} could not be measured"
                )
            both = min(both - np.log(of_gates.layer_fidelity(qubit)), 0)
            preparation, _ = log_preparation(fit, place)
            asymmetry = fit.final_misread_asymmetries[place]
            self._by_qubit[qubit].append(_Spam(both, np.clip(preparation, both, 0), asymmetry))

    def fields(self) -> dict[str, dict[int, float]]:
        """Return the fields of ``DeviceNoise``, from the mean logarithms."""
        found = QubitEstimates()
        for qubit, estimates in self._by_qubit.items():
            mean = _Spam(*map(_mean_of_known, zip(*estimates, strict=True)))
            preparation = max(mean.preparation, mean.both)
            wrong = -np.expm1(mean.both - preparation)  # 1 − the contrast
            asymmetry = np.clip(mean.asymmetry, -wrong, wrong)
            found.add(
                qubit,
                preparation_error=-np.expm1(preparation) / 2,
                final_misread_0=(wrong - asymmetry) / 2,
                final_misread_1=(wrong + asymmetry) / 2,
            )
        return found.fields()


def _mean_of_known(values: tuple[float, ...]) -> float:
    return fmean([value for value in values if np.isfinite(value)] or [0.0])


def log_preparation(fit: FittedRun, place: int) -> tuple[float, float]:
    """Return the logarithm of a qubit's fidelity of preparation and its error, or NaN.

    It is solved with the anchors at 0, and then moved by the values that the assumption gives them.
    """
    consistent = fit.consistent
    preparation = [Parameter(Kind.PREPARATION, pauli=paulis.pattern([place]))]
    (value,), (error,) = logs_of(consistent.anchored, preparation)
    if consistent.anchors:
        posts, _ = logs_of(fit.solution.main, consistent.anchors)
        slopes = consistent.anchored.bias(each_alone(preparation), consistent.anchors)
        value -= (slopes @ np.nan_to_num(posts)).item()
    return value, error

"""Carrying an MCM's calibration by a symmetric gate over to other experiments of one analysis.

What is shared is the excitation after the projection. Relaxation is not, since T1 drifts and every
experiment measures its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..significance import threshold

#: The degrees of freedom of a calibration's error, which comes from at least about so many twirls.
_FREEDOM = 60


class ValueWithError(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


class CalibratedMcm(NamedTuple):
    """One qubit's MCM, as a symmetric gate measures it. Flips are twice their probabilities."""

    #: The flips of the qubit alone after the projection, beyond relaxation, and the gauge range w.
    after: ValueWithError
    gauge_range: ValueWithError
    #: How far ``after`` can be off, since nothing tells on which side joint flips come.
    allowance: float
    #: Names the gate, or the gates, that measured it.
    origin: str


class CalibrationOffer(NamedTuple):
    """The MCM calibrations that one experiment offers to the others."""

    design: Design
    #: Whether its assumption is ``"symmetric_gate"``, and whether it may take another's MCM.
    assumes_symmetry: bool
    may_borrow: bool
    #: By the qubit's index in the experiment.
    calibrated: Mapping[int, CalibratedMcm]


class SharedCalibrations(NamedTuple):
    """What other experiments say about the MCMs of one, by the qubit's index in the experiment."""

    borrowed: Mapping[int, CalibratedMcm]
    #: Why its own calibration is in doubt.
    disputed: Mapping[int, str]

    def __bool__(self) -> bool:
        return bool(self.borrowed or self.disputed)


NOTHING_SHARED = SharedCalibrations({}, {})


def share(offers: Sequence[CalibrationOffer]) -> list[SharedCalibrations]:
    """Test that the gates of each qubit agree on its MCM, and lend it to the other experiments.

    The couplers of one kind of gate check each other. They do not lend to each other, which would
    hide the one that is asymmetric.
    """
    by_mcm: dict[Any, list[tuple[int, int]]] = defaultdict(list)
    for index, offer in enumerate(offers):
        for qubit in offer.calibrated:
            by_mcm[_mcm(offer.design, qubit)].append((index, qubit))
    tests = 2 * sum(len(members) for members in by_mcm.values())
    disputed: list[dict[int, str]] = [{} for _ in offers]
    lenders: dict[Any, list[tuple[Design, CalibratedMcm]]] = {}
    for mcm, members in by_mcm.items():
        # Gates that are not assumed to be symmetric are no evidence against those that are.
        members = [(k, q) for k, q in members if offers[k].assumes_symmetry] or members
        found = [offers[index].calibrated[qubit] for index, qubit in members]
        odd = _outliers(found, threshold(tests, _FREEDOM))
        for k in odd:
            index, qubit = members[k]
            disputed[index][qubit] = _disagreement(mcm[0], found)
        lenders[mcm] = [
            (offers[index].design, found[k])
            for k, (index, _) in enumerate(members)
            if offers[index].assumes_symmetry and k not in odd
        ]
    return [
        SharedCalibrations(_borrowed(offer, lenders), disputed[k]) for k, offer in enumerate(offers)
    ]


def _mcm(design: Design, qubit: int) -> tuple[Any, ...]:
    """Return the key of an MCM: its physical qubit, and all options that change what it does."""
    return (
        design.qubits[qubit],
        design.mcm_instruction,
        design.decoupled,
        design.settling_time,
        design.angle,
    )


def _borrowed(
    offer: CalibrationOffer, lenders: Mapping[Any, list[tuple[Design, CalibratedMcm]]]
) -> dict[int, CalibratedMcm]:
    design, found = offer.design, {}
    own_kind = design.gate, design.protocol
    if not offer.may_borrow:
        return {}
    for qubit in range(design.num_qubits):
        if offer.assumes_symmetry and qubit in offer.calibrated:
            continue
        usable = [
            mcm
            for lender, mcm in lenders.get(_mcm(design, qubit), ())
            if not offer.assumes_symmetry or (lender.gate, lender.protocol) != own_kind
        ]
        if usable:
            found[qubit] = _mean(usable)
    return found


def _mean(found: Sequence[CalibratedMcm]) -> CalibratedMcm:
    """Average some calibrations by the inverses of their variances."""

    def mean(estimates: list[ValueWithError]) -> ValueWithError:
        values, errors = np.transpose(estimates)
        weights = np.maximum(errors, 1e-12) ** -2
        return ValueWithError(
            float(np.average(values, weights=weights)), float(weights.sum() ** -0.5)
        )

    return CalibratedMcm(
        mean([mcm.after for mcm in found]),
        mean([mcm.gauge_range for mcm in found]),
        max(mcm.allowance for mcm in found),
        " and ".join(dict.fromkeys(mcm.origin for mcm in found)),
    )


def _outliers(found: Sequence[CalibratedMcm], sigmas: float) -> list[int]:
    """List the calibrations that differ from the mean of the others, the furthest first.

    If the last two differ, nothing tells which is right, and both are listed.
    """
    left = list(range(len(found)))
    odd: list[int] = []
    while len(left) > 1:
        pulls = []
        for k in left:
            mcm = found[k]
            others = _mean([found[j] for j in left if j != k])
            apart = abs(mcm.after.value - others.after.value) - mcm.allowance - others.allowance
            pulls.append(apart / np.hypot(mcm.after.error, others.after.error))
        if max(pulls) <= sigmas:
            break
        if len(left) == 2:
            return odd + left
        odd.append(left.pop(int(np.argmax(pulls))))
    return odd


def _disagreement(qubit: int, found: Sequence[CalibratedMcm]) -> str:
    each = ", ".join(
        f"{mcm.after.value / 2:.5f} ± {mcm.after.error / 2:.5f} by {mcm.origin}" for mcm in found
    )
    return (
        f"the gates of qubit {qubit} disagree on its excitation after the projection ({each}), so "
        "one of them is asymmetric or the MCM has changed"
    )

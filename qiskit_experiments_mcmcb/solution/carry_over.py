"""An MCM that a symmetric gate has calibrated, shared among the experiments of one analysis.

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

#: The error of a calibration rests on about this many twirls, or more.
_FREEDOM = 60


class Measured(NamedTuple):
    """A value and its standard error."""

    value: float
    error: float


class CalibratedMcm(NamedTuple):
    """One qubit's MCM, as a symmetric gate measures it. Flips are twice their probabilities."""

    #: The flips of the qubit alone after the projection, beyond relaxation, and the room w.
    after: Measured
    room: Measured
    #: How far ``after`` can be off, since nothing tells on which side joint flips come.
    allowance: float
    #: Names the gate, or the gates, that measured it.
    origin: str


class Offer(NamedTuple):
    """What one experiment brings to the others."""

    design: Design
    #: Whether its assumption is ``"symmetric_gate"``, and whether it may take another's MCM.
    trusted: bool
    receptive: bool
    #: By the place of the qubit.
    calibrated: Mapping[int, CalibratedMcm]


class Shared(NamedTuple):
    """What the other experiments say about the MCMs of one, by the place of the qubit."""

    borrowed: Mapping[int, CalibratedMcm]
    #: Why its own calibration is in doubt.
    disputed: Mapping[int, str]

    def __bool__(self) -> bool:
        return bool(self.borrowed or self.disputed)


NOTHING_SHARED = Shared({}, {})


def share(offers: Sequence[Offer]) -> list[Shared]:
    """Test that the gates of each qubit agree on its MCM, and lend it to the other experiments.

    The couplers of one kind of gate check each other. They do not lend to each other, which would
    hide the one that is asymmetric.
    """
    by_mcm: dict[Any, list[tuple[int, int]]] = defaultdict(list)
    for index, offer in enumerate(offers):
        for place in offer.calibrated:
            by_mcm[_mcm(offer.design, place)].append((index, place))
    tests = 2 * sum(len(members) for members in by_mcm.values())
    disputed: list[dict[int, str]] = [{} for _ in offers]
    lenders: dict[Any, list[tuple[Design, CalibratedMcm]]] = {}
    for mcm, members in by_mcm.items():
        # Once some gates are trusted, the others are no evidence against them.
        members = [member for member in members if offers[member[0]].trusted] or members
        found = [offers[index].calibrated[place] for index, place in members]
        odd = _outliers(found, threshold(tests, _FREEDOM))
        for k in odd:
            index, place = members[k]
            disputed[index][place] = _disagreement(mcm[0], found)
        lenders[mcm] = [
            (offers[index].design, found[k])
            for k, (index, _) in enumerate(members)
            if offers[index].trusted and k not in odd
        ]
    return [Shared(_borrowed(offer, lenders), disputed[k]) for k, offer in enumerate(offers)]


def _mcm(design: Design, place: int) -> tuple[Any, ...]:
    """Name a qubit's MCM: the qubit, and all the options that change what it does."""
    return design.qubits[place], design.mcm, design.settling_time, design.angle


def _borrowed(
    offer: Offer, lenders: Mapping[Any, list[tuple[Design, CalibratedMcm]]]
) -> dict[int, CalibratedMcm]:
    design, found = offer.design, {}
    if not offer.receptive:
        return {}
    for place in range(design.num_qubits):
        if offer.trusted and place in offer.calibrated:
            continue
        usable = [
            mcm
            for lender, mcm in lenders.get(_mcm(design, place), ())
            if not (
                offer.trusted and (lender.gate, lender.protocol) == (design.gate, design.protocol)
            )
        ]
        if usable:
            found[place] = _mean(usable)
    return found


def _mean(found: Sequence[CalibratedMcm]) -> CalibratedMcm:
    """Average some calibrations by the inverses of their variances."""

    def mean(estimates: list[Measured]) -> Measured:
        values, errors = np.transpose(estimates)
        weights = np.maximum(errors, 1e-12) ** -2
        return Measured(float(np.average(values, weights=weights)), float(weights.sum() ** -0.5))

    return CalibratedMcm(
        mean([mcm.after for mcm in found]),
        mean([mcm.room for mcm in found]),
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
            gap = abs(mcm.after.value - others.after.value) - mcm.allowance - others.allowance
            pulls.append(gap / np.hypot(mcm.after.error, others.after.error))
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

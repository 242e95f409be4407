"""Depths for a run that has no goal, from the errors that a backend reports."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ..design.design import Design
from ..design.settings import Setting
from .calibration import TypicalDevice, errors_by_block

_LADDERS = (
    (2, 4, 6, 8, 10),
    (2, 4, 8, 12, 16),
    (2, 6, 12, 20, 32),
    (2, 8, 20, 40, 64),
    (2, 12, 40, 80, 128),
)
#: A pair that is more than so many times worse than the median pair does not set a run's size.
OUTLIER = 3.0
#: A gate may be so many times noisier than its calibration says.
_HOT_SPOT = 30
#: Such a gate has to show at two depths, where it leaves an eighth of the signal.
_MOST_DECAY = 2.1


class Ladders(NamedTuple):
    """The depths of an experiment's settings."""

    with_mcms: Sequence[int]
    without_mcms: Sequence[int]

    def of(self, setting: Setting) -> list[int]:
        """Return those of one setting, in whole periods."""
        return setting.depths(self.with_mcms if setting.measured else self.without_mcms)


def gate_losses(design: Design, device: TypicalDevice) -> list[float]:
    """Return what each block of qubits loses in the bare gate: 4r/3 for each infidelity r."""
    return [4 / 3 * sum(filter(None, errors)) for errors in errors_by_block(design, device)]


def cycle_losses(
    design: Design,
    settings: list[Setting],
    device: TypicalDevice,
    parity: bool,
) -> list[float]:
    """Estimate the share of a signal that each block of qubits loses in its noisiest cycle.

    Misreads count where decays are fitted, which ``parity`` forces everywhere. The likelihood of
    a small block recognises them, and loses nothing.

    An MCM of duration t loses t/T1 + 2q + 1 − cos θ.
    """

    def mcm_loss(qubit: int, whole_record: bool) -> float:
        # Asked for in any case, so that the device notes a value that it had to guess.
        reported = device.reported("error", design.mcm_instruction, [qubit])
        misread = 0.0 if whole_record else reported
        return device.relaxation(qubit, design) + 2 * misread + 1 - math.cos(design.angle)

    losses = []
    for block, gates in zip(design.model.blocks, gate_losses(design, device), strict=True):
        whole_record = len(block) <= 2 and not parity
        mcms = max(
            sum(mcm_loss(qubit, whole_record) for qubit in setting.measured if qubit in block)
            for setting in settings
        )
        losses.append(gates + mcms)
    return losses


def default_depths(loss: float) -> tuple[int, ...]:
    """Return five depths, the last of which leaves about 1/e of the signal.

    There are few ladders to choose from, so that similar qubits run in step when in parallel.
    """
    return min(_LADDERS, key=lambda ladder: abs(math.log(ladder[-1] * max(loss, 1e-6))))


def deepest_safe_depth(reported: Sequence[float]) -> float:
    """Return the most that the second depth may be, for gates with some ``reported`` losses.

    Each has to show at two depths even as a hot spot. One that is reported far noisier than the
    median gate is a hot spot already, and may only be twice as bad.
    """
    losses = [loss for loss in reported if loss] or [1e-6]
    hottest = max(_HOT_SPOT * max(_without_outliers(losses)), 2 * max(losses))
    return _MOST_DECAY / -math.log(max(1 - hottest, 1e-3))


def _without_outliers(losses: Sequence[float]) -> list[float]:
    median = statistics.median(losses)
    return [loss for loss in losses if loss <= OUTLIER * median]


def ready_for_hot_spots(depths: tuple[int, ...], reported: Sequence[float]) -> tuple[int, ...]:
    """Lower a ladder's second depth to the :func:`deepest_safe_depth`.

    If even 4 is too deep, the depth 0 is added. It gives a decay's amplitude however fast that is.
    """
    first, second, *deeper = depths
    safe = 2 * int(deepest_safe_depth(reported) / 2)
    return (first, min(second, safe), *deeper) if safe >= 4 else (0, first, 4, *deeper)


def ladders_of_groups(
    of_cycles: Sequence[float], of_gates: Sequence[float], groups: Sequence[Sequence[int]]
) -> list[tuple[Ladders, bool]]:
    """Return the depths of each group of a survey, given each pair's loss with MCMs and without.

    They are the median pair's, with shallower ones where a noisy pair needs them. The flag tells
    whether it is a gate that needs them.
    """
    usual = default_depths(statistics.median(of_cycles))
    depths, found = ready_for_hot_spots(usual, _without_outliers(of_gates)), []
    for group in groups:
        ladders = Ladders(
            with_mcms=_with_shallow_depths(depths, max(of_cycles[k] for k in group), step=1),
            without_mcms=_with_shallow_depths(depths, max(of_gates[k] for k in group), step=2),
        )
        found.append((ladders, ladders.without_mcms != depths))
    return found


def _with_shallow_depths(depths: tuple[int, ...], loss: float, step: int) -> tuple[int, ...]:
    """Add depths around 1/``loss``, in multiples of ``step``, if the second is beyond that."""
    _, second, *_ = filter(None, depths)
    if second * loss < 1.25:
        return depths
    shallow = (step * max(round(lifetimes / loss / step), 1) for lifetimes in (0.4, 0.8, 1.2))
    return tuple(sorted({*depths, *shallow}))

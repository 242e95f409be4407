"""Depths for a run that has no goal, from the errors that a backend reports.

A *loss* is 1 − λ ≈ −log λ for a fidelity λ per cycle, so a signal falls to 1/e at the depth 1/loss.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from ..design.design import Design
from ..design.settings import Setting
from .calibration import TypicalDevice, errors_by_subsystem

_DEPTH_LISTS = (
    (2, 4, 6, 8, 10),
    (2, 4, 8, 12, 16),
    (2, 6, 12, 20, 32),
    (2, 8, 20, 40, 64),
    (2, 12, 40, 80, 128),
)
#: A pair whose loss exceeds the median pair's by this factor does not decide a run's depths.
OUTLIER = 3.0
#: One whose statistical error does by this factor would take six times as long as the median pair,
#: and is not held to a run's goal.
TOO_NOISY = 2.5
#: The depths must suit a *hot spot*: a gate that is noisier than reported by up to this factor.
_HOT_SPOT = 30
#: The largest depth × loss at which a decay can be fitted: e^−2.1 is an eighth of the signal.
_MOST_DECAY = 2.1


class DepthLists(NamedTuple):
    """The depths of an experiment's settings."""

    with_mcms: Sequence[int]
    without_mcms: Sequence[int]

    def of(self, setting: Setting) -> list[int]:
        """Return the depths of one setting, rounded up to multiples of its period."""
        return setting.depths(self.with_mcms if setting.measured else self.without_mcms)


def gate_losses(design: Design, device: TypicalDevice) -> list[float]:
    """Return each subsystem's loss in the bare gate: 4r/3 for each reported infidelity r."""
    return [4 / 3 * sum(filter(None, errors)) for errors in errors_by_subsystem(design, device)]


def cycle_losses(
    design: Design, settings: list[Setting], device: TypicalDevice, parity: bool
) -> list[float]:
    """Estimate each subsystem's loss in the noisiest cycle of some settings.

    An MCM of duration t, misread rate q and rotation angle θ adds t/T1 + 2q + 1 − cos θ. The term
    2q is left out for up to two qubits, whose likelihood fit recognises misreads, unless ``parity``
    says that decays are fitted everywhere.
    """

    def mcm_loss(qubit: int, whole_record: bool) -> float:
        # Asked for in any case, so that the device notes a value that it had to guess.
        reported = device.reported("error", design.mcm_instruction, [qubit])
        misread = 0.0 if whole_record else reported
        return device.relaxation(qubit, design) + 2 * misread + 1 - math.cos(design.angle)

    losses = []
    for subsystem, gates in zip(design.model.subsystems, gate_losses(design, device), strict=True):
        whole_record = len(subsystem) <= 2 and not parity
        mcms = max(
            sum(mcm_loss(qubit, whole_record) for qubit in setting.measured if qubit in subsystem)
            for setting in settings
        )
        losses.append(gates + mcms)
    return losses


def default_depths(loss: float) -> tuple[int, ...]:
    """Return five depths, the last of which leaves about 1/e of the signal.

    There are only a few lists to choose from, so that similar qubits get equal depths in parallel.
    """
    return min(_DEPTH_LISTS, key=lambda depths: abs(math.log(depths[-1] * max(loss, 1e-6))))


def deepest_safe_depth(reported: Sequence[float]) -> float:
    """Return the largest second depth at which gates with some ``reported`` losses keep a signal.

    A fit needs signal at two depths, even if a gate turns out to be a hot spot. For a gate that is
    already reported far noisier than the median one, only twice its loss is allowed for.
    """
    losses = [loss for loss in reported if loss] or [1e-6]
    hottest = max(_HOT_SPOT * max(_without_outliers(losses)), 2 * max(losses))
    return _MOST_DECAY / -math.log(max(1 - hottest, 1e-3))


def _without_outliers(losses: Sequence[float]) -> list[float]:
    median = statistics.median(losses)
    return [loss for loss in losses if loss <= OUTLIER * median]


def ready_for_hot_spots(depths: tuple[int, ...], reported: Sequence[float]) -> tuple[int, ...]:
    """Lower the second depth of a list to the :func:`deepest_safe_depth`.

    If even 4 is too deep, the depth 0 is added, which gives the amplitude of any decay.
    """
    first, second, *deeper = depths
    safe = 2 * int(deepest_safe_depth(reported) / 2)
    return (first, min(second, safe), *deeper) if safe >= 4 else (0, first, 4, *deeper)


def depths_of_groups(
    of_cycles: Sequence[float], of_gates: Sequence[float], groups: Sequence[Sequence[int]]
) -> list[tuple[DepthLists, bool]]:
    """Return the depths of each group of a survey, given each pair's loss with MCMs and without.

    All groups get the median pair's depths, and shallower ones if they hold a noisy pair. The flag
    beside each group's depths says whether its settings without an MCM got shallower ones.
    """
    usual = default_depths(statistics.median(of_cycles))
    depths, found = ready_for_hot_spots(usual, _without_outliers(of_gates)), []
    for group in groups:
        depth_lists = DepthLists(
            with_mcms=_with_shallow_depths(depths, max(of_cycles[k] for k in group), step=1),
            without_mcms=_with_shallow_depths(depths, max(of_gates[k] for k in group), step=2),
        )
        found.append((depth_lists, depth_lists.without_mcms != depths))
    return found


def _with_shallow_depths(depths: tuple[int, ...], loss: float, step: int) -> tuple[int, ...]:
    """Add depths near 1/``loss``, in multiples of ``step``, if the second depth is too deep."""
    _, second, *_ = filter(None, depths)
    if second * loss < 1.25:
        return depths
    shallow = (step * max(round(lifetimes / loss / step), 1) for lifetimes in (0.4, 0.8, 1.2))
    return tuple(sorted({*depths, *shallow}))


def next_shallower(depth: int) -> int:
    """Return the even depth that is nearest to a third of another, but at least 4."""
    return max(2 * round(depth / 3 / 2), 4)

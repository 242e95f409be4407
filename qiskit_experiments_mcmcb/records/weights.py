"""Weighting the circuits of a record by their information."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design.settings import PauliPath, Setting
from . import Record, Run

#: The values that are tried for the variance between twirls, over that of one shot.
_RATIOS = np.geomspace(1e-7, 1, 29)


def weighted_records(run: Run, setting: Setting) -> list[Record]:
    """Return a setting's records, with counts that are proportional to their information.

    A depth with one twirl is left out: it says nothing about the variation between twirls.
    """
    records = [record for record in run.shots(setting) if np.ptp(record.cluster)]
    return [_weighted(r, run.design.paths(setting)) if np.ptp(r.shots) else r for r in records]


def _weighted(record: Record, paths: Sequence[PauliPath]) -> Record:
    r"""Give a twirl of n shots the weight :math:`n / (1 + ρ n)`, the inverse of its variance.

    ρ is the variance between twirls over that of one shot. It is averaged over its (restricted)
    likelihood, so that a few long twirls cannot outweigh the rest by agreeing by chance. The counts
    are scaled to add up to the number of equal shots that would be as precise.
    """
    twirl = np.unique(record.cluster, return_inverse=True)[1]
    shots, ones = np.bincount(twirl, record.shots), record.totals(record.parities(paths))
    means = ones @ np.eye(len(shots))[twirl] / shots  # axes: path, twirl
    overall = (ones.sum(axis=1) + 1) / (shots.sum() + 2)
    logs = []
    for ratio in _RATIOS:
        weights = shots / (1 + ratio * shots)
        residual = means - (means @ weights / weights.sum())[:, None]
        chisq = (residual**2 @ weights / (overall * (1 - overall))).sum()
        logs.append((len(paths) * (np.log(weights).sum() - np.log(weights.sum())) - chisq) / 2)
    ratio = np.average(_RATIOS, weights=_RATIOS * np.exp(np.array(logs) - max(logs)))
    factors = 1 / (1 + ratio * shots)
    factors *= (factors @ shots) / (factors**2 @ shots)
    return record.recounted(record.counts * factors[twirl[record.circuit]])

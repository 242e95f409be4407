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
    return [
        _weighted(record, run.design.paths(setting)) if np.ptp(record.shots) else record
        for record in records
    ]


def _weighted(record: Record, paths: Sequence[PauliPath]) -> Record:
    r"""Give a twirl of n shots the weight :math:`n / (1 + ρ n)`, the inverse of its variance.

    ρ is the variance between twirls over that of one shot. It is averaged over its (restricted)
    likelihood, so that a few long twirls cannot outweigh the rest by agreeing by chance. The counts
    are scaled to add up to the number of equal shots that would be as precise.

    With those weights w, a path whose parity is 1 in the share p of the shots has the restricted
    log-likelihood (Σ log w − log Σw − χ²)/2. Here χ² = Σ w (m − m̄)²/(p(1 − p)) over the twirls'
    means m. Shots with the factors f are as precise as (Σf)²/Σf² equal ones.
    """
    twirl = np.unique(record.cluster, return_inverse=True)[1]
    shots = np.bincount(twirl, record.shots)
    ones = record.totals(record.parities(paths))  # axes: path, circuit
    means = ones @ np.eye(len(shots))[twirl] / shots  # axes: path, twirl
    overall = (ones.sum(axis=1) + 1) / (shots.sum() + 2)
    logs = []
    for ratio in _RATIOS:
        weights = shots / (1 + ratio * shots)
        residual = means - (means @ weights / weights.sum())[:, None]
        chisq = (residual**2 @ weights / (overall * (1 - overall))).sum()
        logs.append((len(paths) * (np.log(weights).sum() - np.log(weights.sum())) - chisq) / 2)
    # The ratios are spaced geometrically, so a prior that is flat in ρ weighs each by itself.
    ratio = np.average(_RATIOS, weights=_RATIOS * np.exp(np.array(logs) - max(logs)))
    factors = 1 / (1 + ratio * shots)
    factors *= (factors @ shots) / (factors**2 @ shots)
    return record.recounted(record.counts * factors[twirl[record.circuit]])

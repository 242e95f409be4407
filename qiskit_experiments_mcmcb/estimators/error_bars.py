"""Keeping error bars honest where the scatter between twirls cannot give them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..records import Record, total_cycles

#: Fewer degrees of freedom between twirls than this leave the error bars themselves uncertain.
MIN_FREEDOM = 8


def one_error(records: Sequence[Record]) -> float:
    """Return 2/N, by which one error in the N cycles of some records moves a log rate."""
    return 2 / total_cycles(records)


def widened(
    influence: np.ndarray, least: float | np.ndarray, records: Sequence[Record]
) -> np.ndarray:
    """Add an independent error to each row whose standard error is below ``least``."""
    rows = np.arange(len(influence))
    lacking = np.maximum(least**2 - (influence**2).sum(axis=1), 0)
    wider = influence.copy()
    wider[rows, spare_clusters(len(rows), records)] += np.sqrt(lacking)
    return wider


def spare_clusters(count: int, records: Sequence[Record]) -> np.ndarray:
    """Return columns of an influence for errors that are not from twirls: the records' first."""
    return (records[0].cluster[0] + np.arange(count)) % records[0].clusters


def too_few_twirls(records: Sequence[Record]) -> str | None:
    """Return the problem if there are too few circuits to estimate an error."""
    count = sum(record.num_twirls for record in records)
    if count - len(records) < MIN_FREEDOM:
        return f"{count} circuits in a setting are too few for an error bar; raise num_samples"
    return None

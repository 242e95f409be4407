"""Descriptive arrays, which need no fitted chain."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..records import LoneRecord
from .clouds import Clouds
from .counting import histogram_of
from .readouts import Readouts

_CHUNK = 8192


def summarise(readouts: Readouts, record: LoneRecord) -> dict[str, dict[str, Any]]:
    """Return the artifacts. Fitted curves are NaN, and tables empty, until a fit fills them."""
    flips = np.arange(record.depth)
    signs = readouts.neighbour
    chances, shots = np.unique(record.counted.sum(axis=1), return_counts=True)
    rate = record.flip_counts.sum() / max(chances @ shots, 1)
    return {
        "flip_histogram": {
            "flips": flips,
            "counts": histogram_of(record),
            "binomial": shots / shots.sum() @ stats.binom.pmf(flips, chances[:, None], rate),
            **{curve: np.full(record.depth, np.nan) for curve in ("markov", "leakage", "tail")},
        },
        "run_lengths": _run_lengths(record),
        "flip_covariance": _covariance(record),
        "neighbour_expectation": {} if signs is None else _neighbour(readouts.whole(), signs),
        "rates_over_time": {},
        "stretches": {},
        "iq_clouds": {} if readouts.clouds is None else _clouds(readouts.clouds),
    }


def _run_lengths(record: LoneRecord) -> dict[str, Any]:
    """Count the shots with exactly two flips, by the rounds between them.

    Independent flips fall on any two of the N slots alike, and N − k pairs are k apart.
    """
    complete = record.counted.all(axis=1)
    pairs = complete & (record.flip_counts[0] == 2)
    _, flip_rounds = np.nonzero(np.diff(record.readings[0, pairs]))
    first, second = flip_rounds.reshape(-1, 2).T
    runs = second - first
    of_ones = record.readings[0, pairs, 0] == 0
    slots = record.depth - 1
    lengths = np.arange(1, slots)
    return {
        "shots": int(complete.sum()),
        "lengths": lengths,
        "ones": np.bincount(runs[of_ones], minlength=slots)[1:],
        "zeros": np.bincount(runs[~of_ones], minlength=slots)[1:],
        "binomial": (slots - lengths) / max(special.comb(slots, 2), 1),
        **{curve: np.full(len(lengths), np.nan) for curve in ("chain_ones", "chain_zeros")},
    }


def _products(rows: np.ndarray) -> np.ndarray:
    """Return how many rows are true in both of each two columns."""
    together = np.zeros((rows.shape[1],) * 2)
    for first in range(0, len(rows), _CHUNK):
        chunk = rows[first : first + _CHUNK].astype(np.float32)
        together += chunk.T @ chunk
    return together


def _covariance(record: LoneRecord) -> dict[str, Any]:
    """Return the covariance of flips. If they are independent, its variance is σ²σ′²/shots."""
    slots = record.depth - 1
    together = _products(record.flips)
    shots = np.full((slots, slots), len(record.counts))
    if record.present is not None:
        shots = np.maximum(_products(record.counted), 1)
    rate = np.diag(together / shots)
    matrix = together / shots - np.outer(rate, rate)
    lags = np.arange(1, slots)
    noise = np.outer(np.diag(matrix), np.diag(matrix)) / shots
    return {
        "flip_rate": rate,
        "matrix": matrix,
        "lags": lags,
        "by_lag": np.array([np.diagonal(matrix, lag).mean() for lag in lags]),
        "by_lag_noise": np.sqrt([np.trace(noise, lag) for lag in lags]) / (slots - lags),
    }


def _neighbour(record: LoneRecord, signs: np.ndarray) -> dict[str, Any]:
    """Return the neighbour's mean sign by the flips of a shot, and that of independent rounds.

    If each of N rounds is independent, the shots with f flips add S C(N, f) (1 − b)^(N − f) b^f to
    the mean sign. This signed binomial is fixed by its sum S and its first moment S N b.
    """
    flips = np.arange(record.depth)
    slots = record.depth - 1
    group = record.group
    groups = record.clusters
    shots = len(signs)
    histogram = histogram_of(record)
    # The sum of the signs. Axes: group, flip count.
    by_group = np.bincount(
        group * record.depth + record.flip_counts[0], signs, minlength=groups * record.depth
    ).reshape(groups, -1)
    signed = by_group.sum(axis=0) / shots
    scatter = np.sum((by_group - np.outer(np.bincount(group), signed)) ** 2, axis=0)
    # The scatter between groups, and no less than shot noise.
    variance = np.maximum(scatter * groups / max(groups - 1, 1), histogram - shots * signed**2)
    total = signed.sum()
    model = np.full(record.depth, np.nan)
    if slots and abs(total) > 5 / np.sqrt(shots) and record.present is None:
        b = flips @ signed / (slots * total)
        # b may be negative, so the sizes come from a true binomial and the signs are put back.
        norm = abs(1 - b) + abs(b)
        sign = np.sign(1 - b) ** (slots - flips) * np.sign(b) ** flips
        logs = stats.binom.logpmf(flips, slots, abs(b) / norm) + slots * np.log(norm)
        model = total * sign * np.exp(np.minimum(logs, 700))
    return {
        "flips": flips,
        "counts": histogram,
        "signed": signed,
        "signed_error": np.sqrt(variance) / shots,
        "signed_binomial": model,
        "expectation": signed * shots / np.where(histogram, histogram, np.nan),
    }


def _clouds(clouds: Clouds) -> dict[str, Any]:
    names = ("means", "covariances", "weights", "separation", "cells", "counts", "step")
    return {name: getattr(clouds, name) for name in names}

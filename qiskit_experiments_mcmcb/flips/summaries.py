"""Descriptive arrays, which need no fitted chain."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..records import SingleQubitRecord
from .histogram import histogram_of
from .readouts import Readouts

_BATCH_ROWS = 8192
_OF_CLOUDS = ("means", "covariances", "weights", "separation", "cells", "counts", "step")


def summarise(readouts: Readouts, record: SingleQubitRecord) -> dict[str, dict[str, Any]]:
    """Return the artifacts. Fitted curves are NaN, and tables empty, until a fit fills them."""
    flips = np.arange(record.depth)
    signs = readouts.neighbour
    clouds = readouts.clouds
    pairs, shots = np.unique(record.counted.sum(axis=1), return_counts=True)
    rate = record.flip_counts.sum() / max(pairs @ shots, 1)
    return {
        "flip_histogram": {
            "flips": flips,
            "counts": histogram_of(record),
            "binomial": shots / shots.sum() @ stats.binom.pmf(flips, pairs[:, None], rate),
            **{curve: np.full(record.depth, np.nan) for curve in ("markov", "leakage", "tail")},
        },
        "run_lengths": _run_lengths(record),
        "flip_covariance": _covariance(record),
        "neighbour_expectation": {} if signs is None else _neighbour(readouts.whole(), signs),
        "rates_over_time": {},
        "stretches": {},
        "iq_clouds": {} if clouds is None else {name: getattr(clouds, name) for name in _OF_CLOUDS},
    }


def _run_lengths(record: SingleQubitRecord) -> dict[str, Any]:
    """Count the shots with exactly two flips, by the rounds between them.

    Independent flips fall on any two of the N pairs of readings alike, and N − k choices are k
    apart.
    """
    complete = record.counted.all(axis=1)
    two_flips = complete & (record.flip_counts[0] == 2)
    _, flip_rounds = np.nonzero(np.diff(record.readings[0, two_flips]))
    first, second = flip_rounds.reshape(-1, 2).T
    runs = second - first
    of_ones = record.readings[0, two_flips, 0] == 0
    num_pairs = record.depth - 1
    lengths = np.arange(1, num_pairs)
    return {
        "shots": int(complete.sum()),
        "lengths": lengths,
        "ones": np.bincount(runs[of_ones], minlength=num_pairs)[1:],
        "zeros": np.bincount(runs[~of_ones], minlength=num_pairs)[1:],
        "binomial": (num_pairs - lengths) / max(special.comb(num_pairs, 2), 1),
        **{curve: np.full(len(lengths), np.nan) for curve in ("chain_ones", "chain_zeros")},
    }


def _products(rows: np.ndarray) -> np.ndarray:
    """Return, for each two columns, the number of rows in which both are true."""
    together = np.zeros((rows.shape[1],) * 2)
    for first in range(0, len(rows), _BATCH_ROWS):
        batch = rows[first : first + _BATCH_ROWS].astype(np.float32)
        together += batch.T @ batch
    return together


def _covariance(record: SingleQubitRecord) -> dict[str, Any]:
    """Return the covariance of flips between rounds, as in Appendix E of the paper.

    For independent flips of the variances σ² and σ′², its own variance is σ²σ′²/shots.
    """
    num_pairs = record.depth - 1
    together = _products(record.flips)
    shots = np.full((num_pairs, num_pairs), len(record.counts))
    if record.present is not None:
        shots = np.maximum(_products(record.counted), 1)
    rate = np.diag(together / shots)
    matrix = together / shots - np.outer(rate, rate)
    lags = np.arange(1, num_pairs)
    noise = np.outer(np.diag(matrix), np.diag(matrix)) / shots
    return {
        "flip_rate": rate,
        "matrix": matrix,
        "lags": lags,
        "by_lag": np.array([np.diagonal(matrix, lag).mean() for lag in lags]),
        "by_lag_noise": np.sqrt([np.trace(noise, lag) for lag in lags]) / (num_pairs - lags),
    }


def _neighbour(record: SingleQubitRecord, signs: np.ndarray) -> dict[str, Any]:
    """Return the neighbour's mean sign by the flips of a shot, and that of independent rounds.

    If N rounds are independent, the shots with f flips add S C(N, f) (1 − b)^(N − f) b^f to the
    mean sign, as in Eq. (37) of the paper. Its sum S and its first moment S N b fix this signed
    binomial.
    """
    flips = np.arange(record.depth)
    num_pairs = record.depth - 1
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
    if num_pairs and abs(total) > 5 / np.sqrt(shots) and record.present is None:
        b = flips @ signed / (num_pairs * total)
        # b may be negative, so the sizes come from a true binomial and the signs are put back.
        norm = abs(1 - b) + abs(b)
        sign = np.sign(1 - b) ** (num_pairs - flips) * np.sign(b) ** flips
        logs = stats.binom.logpmf(flips, num_pairs, abs(b) / norm) + num_pairs * np.log(norm)
        model = total * sign * np.exp(np.minimum(logs, 700))
    return {
        "flips": flips,
        "counts": histogram,
        "signed": signed,
        "signed_error": np.sqrt(variance) / shots,
        "signed_binomial": model,
        "expectation": signed * shots / np.where(histogram, histogram, np.nan),
    }

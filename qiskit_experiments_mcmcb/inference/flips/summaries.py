"""Descriptive arrays, which need no fitted chain."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from .readouts import Readouts

_CHUNK = 8192


def summarise(data: Readouts, neighbour: np.ndarray | None) -> dict[str, dict[str, Any]]:
    """Return the artifacts. The histogram's fitted curves are NaN until a fit fills them."""
    flips, slots = np.arange(data.rounds), data.rounds - 1
    return {
        "flip_histogram": {
            "flips": flips,
            "counts": data.histogram,
            "binomial": stats.binom.pmf(flips, slots, data.flip_counts.mean() / max(slots, 1)),
            **{curve: np.full(data.rounds, np.nan) for curve in ("markov", "leakage", "tail")},
        },
        "run_lengths": _run_lengths(data),
        "flip_covariance": _covariance(data),
        "neighbour_expectation": {} if neighbour is None else _neighbour(data, neighbour),
    }


def _run_lengths(data: Readouts) -> dict[str, Any]:
    pairs = data.flip_counts == 2
    first, second = np.nonzero(data.flips[pairs])[1].reshape(-1, 2).T
    of_ones = data.bits[pairs, 0] == 0
    slots = data.rounds - 1
    lengths, runs = np.arange(1, slots), second - first
    return {
        "lengths": lengths,
        "ones": np.bincount(runs[of_ones], minlength=slots)[1:],
        "zeros": np.bincount(runs[~of_ones], minlength=slots)[1:],
        "binomial": (slots - lengths) / max(special.comb(slots, 2), 1),
    }


def _covariance(data: Readouts) -> dict[str, Any]:
    slots = data.rounds - 1
    together = np.zeros((slots, slots))
    for first in range(0, data.shots, _CHUNK):
        chunk = data.flips[first : first + _CHUNK].astype(np.float32)
        together += chunk.T @ chunk
    rate = np.diag(together) / data.shots
    matrix = together / data.shots - np.outer(rate, rate)
    lags, variance = np.arange(1, slots), np.diag(matrix)
    noise = np.array([variance[lag:] @ variance[:-lag] for lag in lags])
    return {
        "flip_rate": rate,
        "matrix": matrix,
        "lags": lags,
        "by_lag": np.array([np.diagonal(matrix, lag).mean() for lag in lags]),
        "by_lag_noise": np.sqrt(noise / data.shots) / (slots - lags),
    }


def _neighbour(data: Readouts, signs: np.ndarray) -> dict[str, Any]:
    flips, slots, groups = np.arange(data.rounds), data.rounds - 1, len(data.group_sizes)
    by_group = np.bincount(
        data.group * data.rounds + data.flip_counts, signs, minlength=groups * data.rounds
    ).reshape(groups, -1)
    signed = by_group.sum(axis=0) / data.shots
    scatter = np.sum((by_group - np.outer(data.group_sizes, signed)) ** 2, axis=0)
    variance = np.maximum(
        scatter * groups / max(groups - 1, 1), data.histogram - data.shots * signed**2
    )
    # The signed binomial C(N, f) a^(N - f) b^f is fixed by its sum and its first moment.
    total, model = signed.sum(), np.full(data.rounds, np.nan)
    if slots and abs(total) > 5 / np.sqrt(data.shots):
        share = flips @ signed / (slots * total)
        model = total * np.polynomial.polynomial.polypow([1 - share, share], slots, slots)
        model = np.pad(model, (0, data.rounds - len(model)))
    return {
        "flips": flips,
        "counts": data.histogram,
        "signed": signed,
        "signed_error": np.sqrt(variance) / data.shots,
        "signed_binomial": model,
        "expectation": signed * data.shots / np.where(data.histogram, data.histogram, np.nan),
    }

"""Descriptive arrays, which need no fitted chain."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special, stats

from ..records import Record
from .counting import histogram_of

_CHUNK = 8192


def summarise(record: Record, neighbour: np.ndarray | None) -> dict[str, dict[str, Any]]:
    """Return the artifacts. The histogram's fitted curves are NaN until a fit fills them."""
    flips, slots = np.arange(record.depth), record.depth - 1
    return {
        "flip_histogram": {
            "flips": flips,
            "counts": histogram_of(record),
            "binomial": stats.binom.pmf(flips, slots, record.flip_counts[0].mean() / max(slots, 1)),
            **{curve: np.full(record.depth, np.nan) for curve in ("markov", "leakage", "tail")},
        },
        "run_lengths": _run_lengths(record),
        "flip_covariance": _covariance(record),
        "neighbour_expectation": {} if neighbour is None else _neighbour(record, neighbour),
    }


def _run_lengths(record: Record) -> dict[str, Any]:
    pairs = record.flip_counts[0] == 2
    first, second = np.nonzero(np.diff(record.readings[0, pairs]))[1].reshape(-1, 2).T
    of_ones = record.readings[0, pairs, 0] == 0
    slots = record.depth - 1
    lengths, runs = np.arange(1, slots), second - first
    return {
        "lengths": lengths,
        "ones": np.bincount(runs[of_ones], minlength=slots)[1:],
        "zeros": np.bincount(runs[~of_ones], minlength=slots)[1:],
        "binomial": (slots - lengths) / max(special.comb(slots, 2), 1),
    }


def _covariance(record: Record) -> dict[str, Any]:
    slots = record.depth - 1
    together = np.zeros((slots, slots))
    for first in range(0, len(record.counts), _CHUNK):
        chunk = (np.diff(record.readings[0, first : first + _CHUNK]) != 0).astype(np.float32)
        together += chunk.T @ chunk
    rate = np.diag(together) / len(record.counts)
    matrix = together / len(record.counts) - np.outer(rate, rate)
    lags, variance = np.arange(1, slots), np.diag(matrix)
    noise = np.array([variance[lag:] @ variance[:-lag] for lag in lags])
    return {
        "flip_rate": rate,
        "matrix": matrix,
        "lags": lags,
        "by_lag": np.array([np.diagonal(matrix, lag).mean() for lag in lags]),
        "by_lag_noise": np.sqrt(noise / len(record.counts)) / (slots - lags),
    }


def _neighbour(record: Record, signs: np.ndarray) -> dict[str, Any]:
    flips, slots, groups = np.arange(record.depth), record.depth - 1, record.clusters
    group, shots, histogram = record.time[record.circuit], len(signs), histogram_of(record)
    by_group = np.bincount(
        group * record.depth + record.flip_counts[0], signs, minlength=groups * record.depth
    ).reshape(groups, -1)
    signed = by_group.sum(axis=0) / shots
    scatter = np.sum((by_group - np.outer(np.bincount(group), signed)) ** 2, axis=0)
    variance = np.maximum(scatter * groups / max(groups - 1, 1), histogram - shots * signed**2)
    # The signed binomial C(N, f) a^(N - f) b^f is fixed by its sum and its first moment.
    total, model = signed.sum(), np.full(record.depth, np.nan)
    if slots and abs(total) > 5 / np.sqrt(shots):
        share = flips @ signed / (slots * total)
        model = total * np.polynomial.polynomial.polypow([1 - share, share], slots, slots)
        model = np.pad(model, (0, record.depth - len(model)))
    return {
        "flips": flips,
        "counts": histogram,
        "signed": signed,
        "signed_error": np.sqrt(variance) / shots,
        "signed_binomial": model,
        "expectation": signed * shots / np.where(histogram, histogram, np.nan),
    }

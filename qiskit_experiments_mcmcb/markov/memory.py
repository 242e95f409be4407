"""Tests for memory within a shot, on the residuals of a fitted chain.

The rounds are grouped in *bins*. A bin's *residual* is the flips seen in it less those that the
chain predicts from all earlier readings. If the chain is right, nothing known before the bin
predicts its residual, and each test tries one predictor. Shots are compared only within a circuit,
and trends only against the scatter between circuits, so twirls may differ freely.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..records import Record
from . import engine
from .fitting import Fit


@dataclass(frozen=True)
class Finding:
    """The outcome of one test. ``size`` is in flips per round, or their square for a covariance."""

    p_value: float = 1.0
    size: float = 0.0
    error: float = float("nan")

    @property
    def tested(self) -> bool:
        """Whether the data allowed the test."""
        return bool(np.isfinite(self.error))


class FlipResiduals:
    """One measured qubit's residuals in bins of two to five rounds. Arrays' axes: bin, outcome.

    Only the *pairs* of successive readings inside a bin count, so that no two bins share a reading.
    Without a ``fit`` the residual is the flip count, which suits a twirled qubit that keeps its
    value.
    """

    def __init__(self, record: Record, qubit: int, fit: Fit | None):
        self._record = record
        bin_rounds = min(max(record.depth // 3, 2), 5)
        # Bins are counted back from the last round, so only the first can be shorter.
        self._ends = np.arange(record.depth, 0, -bin_rounds)[::-1]
        self._firsts = np.append(0, self._ends[:-1])
        self._pairs = self._ends - self._firsts - 1
        row = record.setting.measured.index(qubit)
        readings = np.ascontiguousarray(record.readings[row].T)
        flipped = np.zeros_like(readings)
        flipped[1:] = readings[1:] ^ readings[:-1]
        flipped[self._firsts] = 0
        # The share of a bin's pairs whose readings are both present.
        counted = np.ones(1, np.float32)
        if record.present is not None:
            both = record.present.T & np.roll(record.present.T, 1, axis=0)
            both[self._firsts] = False
            flipped = flipped & both
            counted = np.add.reduceat(both, self._firsts, dtype=np.float32)
            counted /= np.maximum(self._pairs, 1)[:, None]
        self._flips = np.add.reduceat(flipped, self._firsts, dtype=np.uint8)
        self._last_readings = readings[self._ends - 1]
        self._residual = self._flips.astype(np.float32)
        if fit is not None:
            forecast = self._forecast(fit, fit.model.qubits.index(qubit), record.twirl[row])
            self._residual -= counted * forecast

    def _forecast(self, fit: Fit, index: int, twirl: np.ndarray) -> np.ndarray:
        """Return the flips expected in each bin, given all readings before it.

        With z the mean physical reading (±1) of each state and x, x′ two successive twirls (±1),
        the state s expects (1 − x x′ z(s) [zᵀT](s))/2 flips in one step. Later steps add
        recursively.
        """
        chain = fit.model.chain(fit.parameters)
        sequences = fit.sequences[list(fit.records).index(self._record)]
        z = fit.model.signs(index) @ chain.emissions[0]
        agreement = z * (z @ chain.transitions)
        # Axes: circuit, bin, state. It is built up from each bin's last round to its first.
        expected = np.zeros((len(twirl), len(self._ends), len(z)))
        for ahead in range(self._pairs.max(), 0, -1):
            bins = np.flatnonzero(self._pairs >= ahead)
            rounds = self._firsts[bins] + ahead
            kinds = sequences.transitions[:, rounds]
            signs = 1.0 - 2 * (twirl[:, rounds] ^ twirl[:, rounds - 1])
            later = np.einsum("cbt,cbts->cbs", expected[:, bins], chain.transitions[kinds])
            expected[:, bins] = later + (1 - signs[..., None] * agreement[kinds]) / 2
        return engine.forecasts(chain, sequences, self._firsts, expected)

    @property
    def per_round(self) -> np.ndarray:
        """Each outcome's residual, per pair of readings."""
        return self._residual.sum(axis=0, dtype=float) / self._pairs.sum()

    def findings(self, groups: np.ndarray | None = None) -> dict[str, Finding]:
        """Run the tests, comparing outcomes within ``groups``; by default, circuits."""
        flips, pairs = self._flips, self._pairs
        groups = self._record.circuit if groups is None else groups
        # A shot is compared with those of its group that last read the same value.
        strata = 2 * groups.astype(np.int32) + self._last_readings[:-1]
        earlier = np.cumsum(flips, axis=0, dtype=np.float32)
        earlier_pairs = np.cumsum(pairs)
        # A burst test pairs a bin with the one before; a long-range test, with all before that one.
        return {
            "burst": self._covariance(flips[:-1], pairs[:-1], strata),
            "long_range": self._covariance(earlier[:-2], earlier_pairs[:-2], strata[1:]),
            "round_drift": self._round_drift(),
        }

    def _covariance(self, past: np.ndarray, past_pairs: np.ndarray, strata: np.ndarray) -> Finding:
        """Test the covariance of the last bins' residuals with the flips in a ``past`` of each.

        The statistic is Σ x y / √(Σ x² y²) over the shots, with the past x and the residual y each
        centred within its stratum of comparable shots. Taking out the mean of n shots shrinks Σ x y
        by (n − 1)/n, which is undone. Were the y shuffled within a stratum, that corrected sum
        would have the variance Σx² Σy² n²/(n − 1)³.
        """
        counts = self._record.counts
        first = len(self._ends) - len(past)
        shuffled_variance = 0.0
        by_outcome = np.zeros(len(counts))
        for before, residual, labels in zip(past, self._residual[first:], strata, strict=True):
            labels = labels.astype(np.intp)
            sizes = np.maximum(np.bincount(labels, counts), 1e-9)
            x = before - (np.bincount(labels, before * counts) / sizes)[labels]
            y = residual - (np.bincount(labels, residual * counts) / sizes)[labels]
            freedom = np.maximum(sizes - 1, 1)
            by_outcome += x * y * (sizes / freedom)[labels]
            x_squares = np.bincount(labels, x * x * counts)
            y_squares = np.bincount(labels, y * y * counts)
            shuffled_variance += x_squares @ (y_squares * sizes**2 / freedom**3)
        total = counts @ by_outcome
        # Coincidences are rare and skewed. The observed variance keeps the upper tail conservative,
        # and the variance under shuffling the lower one.
        error = max(counts @ by_outcome**2, shuffled_variance) ** 0.5
        if error < 1e-6:
            return Finding()
        products = counts.sum() * (past_pairs @ self._pairs[first:])
        return Finding(2 * special.ndtr(-abs(total) / error), total / products, error / products)

    def _round_drift(self) -> Finding:
        """Test for a linear or quadratic trend of the residual along the rounds.

        The residuals are projected on polynomials that are orthonormal over the rounds, and each
        coefficient c over its error σ is tested with Student's t. The size is the trend's r.m.s.
        without what noise adds to it, √(Σc² − Σσ²).
        """
        record = self._record
        pairs = self._pairs
        orders = min(int(np.count_nonzero(pairs)) - 1, 2)
        powers = np.vander((self._firsts + self._ends) / 2, orders + 1, increasing=True)
        _, triangle = np.linalg.qr(powers * np.sqrt(pairs / pairs.sum())[:, None])
        # The polynomials without the constant one. Axes: bin, order.
        shapes = (powers @ np.linalg.inv(triangle))[:, 1:].astype(np.float32)
        terms = (shapes.T @ self._residual).astype(float) / (pairs.sum() * record.counts.sum())
        sizes = terms @ record.counts
        errors = np.sqrt(np.diag(record.covariance(terms)))
        if not errors.all():
            return Finding()
        freedom = (record.num_twirls - 1) or record.counts.sum() - 1
        p_value = min(2 * orders * special.stdtr(freedom, -np.abs(sizes / errors).max()), 1)
        size = np.sqrt(max(sizes @ sizes - errors @ errors, 0))
        return Finding(p_value, size, errors[np.abs(sizes).argmax()])

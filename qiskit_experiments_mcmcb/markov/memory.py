"""Tests for memory within a shot, on the flips that a fitted chain fails to forecast.

If the chain is right, nothing known before a block of rounds predicts its *surprise*: the flips
seen in it less the flips forecast. Each test tries one predictor. Shots are compared only within a
circuit, and trends only against the scatter between circuits, so twirls may differ freely.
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


class Surprises:
    """One measured qubit's flips in blocks of two to five rounds. Arrays' axes: block, outcome.

    Only flips inside a block count, so that no two counts share a reading. Without a ``fit``
    nothing is forecast, which is fair for a twirled qubit that keeps its value.
    """

    def __init__(self, record: Record, qubit: int, fit: Fit | None):
        self._record = record
        block_rounds = min(max(record.depth // 3, 2), 5)
        # Blocks are counted back from the last round, so only the first can be shorter.
        self._ends = np.arange(record.depth, 0, -block_rounds)[::-1]
        self._firsts = np.append(0, self._ends[:-1])
        self._chances = self._ends - self._firsts - 1
        slot = record.setting.measured.index(qubit)
        readings = np.ascontiguousarray(record.readings[slot].T)
        flipped = np.zeros_like(readings)
        flipped[1:] = readings[1:] ^ readings[:-1]
        flipped[self._firsts] = 0
        # The share of a block's chances to flip whose readings are both present.
        counted = np.ones(1, np.float32)
        if record.present is not None:
            both = record.present.T & np.roll(record.present.T, 1, axis=0)
            both[self._firsts] = False
            flipped = flipped & both
            counted = np.add.reduceat(both, self._firsts, dtype=np.float32)
            counted /= np.maximum(self._chances, 1)[:, None]
        self._flips = np.add.reduceat(flipped, self._firsts, dtype=np.uint8)
        self._last_readings = readings[self._ends - 1]
        self._surprise = self._flips.astype(np.float32)
        if fit is not None:
            forecast = self._forecast(fit, fit.model.qubits.index(qubit), record.twirl[slot])
            self._surprise -= counted * forecast

    def _forecast(self, fit: Fit, index: int, twirl: np.ndarray) -> np.ndarray:
        """Return the flips expected in each block, given all readings before it.

        With z the mean physical reading (±1) of each state and x the twirls (±1), the state s
        expects (1 − x x' z(s) [zᵀT](s))/2 flips up to the next round, and the rest after that.
        """
        chain = fit.model.chain(fit.parameters)
        sequences = fit.sequences[list(fit.records).index(self._record)]
        z = fit.model.signs(index) @ chain.emissions[0]
        agreement = z * (z @ chain.transitions)
        # Axes: circuit, block, state. It is built up from each block's last round to its first.
        expected = np.zeros((len(twirl), len(self._ends), len(z)))
        for ahead in range(self._chances.max(), 0, -1):
            blocks = np.flatnonzero(self._chances >= ahead)
            rounds = self._firsts[blocks] + ahead
            kinds = sequences.transitions[:, rounds]
            signs = 1.0 - 2 * (twirl[:, rounds] ^ twirl[:, rounds - 1])
            later = np.einsum("cbt,cbts->cbs", expected[:, blocks], chain.transitions[kinds])
            expected[:, blocks] = later + (1 - signs[..., None] * agreement[kinds]) / 2
        return engine.forecasts(chain, sequences, self._firsts, expected)

    @property
    def per_round(self) -> np.ndarray:
        """Each outcome's surprise, per chance to flip."""
        return self._surprise.sum(axis=0, dtype=float) / self._chances.sum()

    def findings(self, groups: np.ndarray | None = None) -> dict[str, Finding]:
        """Run the tests, comparing outcomes within ``groups``; by default, circuits."""
        flips, chances = self._flips, self._chances
        groups = self._record.circuit if groups is None else groups
        # A shot is compared with those of its group that last read the same value.
        alike = 2 * groups.astype(np.int32) + self._last_readings[:-1]
        earlier = np.cumsum(flips, axis=0, dtype=np.float32)
        earlier_chances = np.cumsum(chances)
        # A block is paired with the one before it, or with all those before that one.
        return {
            "burst": self._covariance(flips[:-1], chances[:-1], alike),
            "long_range": self._covariance(earlier[:-2], earlier_chances[:-2], alike[1:]),
            "round_drift": self._round_drift(),
        }

    def _covariance(self, past: np.ndarray, past_chances: np.ndarray, alike: np.ndarray) -> Finding:
        """Test the covariance of the last blocks' surprises with a ``past`` for each of them.

        The statistic is Σ x y / √(Σ x² y²) over the shots, with the past x and the surprise y each
        less its mean among the shots that are ``alike``. Taking out the mean of n shots shrinks
        Σ x y by (n − 1)/n, which is undone. Were the y shuffled among them, that corrected sum
        would have the variance Σx² Σy² n²/(n − 1)³.
        """
        counts = self._record.counts
        first = len(self._ends) - len(past)
        shuffled_variance = 0.0
        by_outcome = np.zeros(len(counts))
        for before, surprise, labels in zip(past, self._surprise[first:], alike, strict=True):
            labels = labels.astype(np.intp)
            sizes = np.maximum(np.bincount(labels, counts), 1e-9)
            x = before - (np.bincount(labels, before * counts) / sizes)[labels]
            y = surprise - (np.bincount(labels, surprise * counts) / sizes)[labels]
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
        pairs = counts.sum() * (past_chances @ self._chances[first:])
        return Finding(2 * special.ndtr(-abs(total) / error), total / pairs, error / pairs)

    def _round_drift(self) -> Finding:
        """Test for a linear or quadratic trend of the surprise along the rounds.

        The surprises are projected on polynomials that are orthonormal over the rounds, and each
        coefficient c over its error σ is tested with Student's t. The size is the trend's r.m.s.
        without what noise adds to it, √(Σc² − Σσ²).
        """
        record = self._record
        chances = self._chances
        orders = min(int(np.count_nonzero(chances)) - 1, 2)
        powers = np.vander((self._firsts + self._ends) / 2, orders + 1, increasing=True)
        _, triangle = np.linalg.qr(powers * np.sqrt(chances / chances.sum())[:, None])
        # The polynomials without the constant one. Axes: block, order.
        shapes = (powers @ np.linalg.inv(triangle))[:, 1:].astype(np.float32)
        terms = (shapes.T @ self._surprise).astype(float) / (chances.sum() * record.counts.sum())
        sizes = terms @ record.counts
        errors = np.sqrt(np.diag(record.covariance(terms)))
        if not errors.all():
            return Finding()
        freedom = (record.num_twirls - 1) or record.counts.sum() - 1
        p_value = min(2 * orders * special.stdtr(freedom, -np.abs(sizes / errors).max()), 1)
        size = np.sqrt(max(sizes @ sizes - errors @ errors, 0))
        return Finding(p_value, size, errors[np.abs(sizes).argmax()])

"""What the data say about linear combinations of parameters, and results derived from that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination

from ..design.models import Terms


class Source(NamedTuple):
    """Where a row comes from: a name, the pattern of its qubits, and what is wrong with it."""

    label: str
    pattern: int
    problem: str | None = None


def first_problem(sources: Sequence[Source], pattern: int) -> str | None:
    """Return the problem of the first source that touches a pattern."""
    return next((source.problem for source in sources if source.pattern & pattern), None)


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of the linear system: each of ``terms`` was measured to be its ``values`` entry.

    ``influence`` has a row of independent errors for each (see ``Record.influence``) and alone sets
    the error bars. ``covariance``, or only its diagonal, sets the weights.
    """

    terms: list[Terms]
    values: np.ndarray
    influence: np.ndarray
    covariance: np.ndarray
    sources: list[Source]

    @classmethod
    def independent(
        cls, terms: list[Terms], values: np.ndarray, influence: np.ndarray, sources: list[Source]
    ) -> Observations:
        """Return rows that are weighted by their own variances."""
        return cls(terms, values, influence, (influence**2).sum(axis=1), sources)

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.influence, axis=1)

    def measuring(self, *kinds: str) -> np.ndarray:
        """Tell which rows are first of all about a parameter of one of these kinds."""
        return np.array([any(key[0] in kinds for key in list(row)[:1]) for row in self.terms], bool)

    def select(self, keep: np.ndarray) -> Observations:
        """Return some of the rows."""
        rows = np.flatnonzero(keep)
        return Observations(
            [self.terms[i] for i in rows],
            self.values[rows],
            self.influence[rows],
            self.covariance[np.ix_(*[rows] * self.covariance.ndim)],
            [self.sources[i] for i in rows],
        )

    def replaced(self, places: list[int], rows: Observations) -> Observations:
        """Return rows that are weighted one by one, with other measurements of some of them."""
        arrays = [array.copy() for array in (self.values, self.influence, self.covariance)]
        for array, new in zip(arrays, (rows.values, rows.influence, rows.covariance), strict=True):
            array[places] = new
        changed = dict(zip(places, rows.sources, strict=True))
        sources = [changed.get(k, source) for k, source in enumerate(self.sources)]
        return Observations(self.terms, arrays[0], arrays[1], arrays[2], sources)

    def given_zero(self, known: np.ndarray) -> Observations:
        """Return the other rows as they are once some rows are known to be exactly 0.

        For a Gaussian, y_u → y_u − C_uk C_kk⁻¹ y_k and C_uu → C_uu − C_uk C_kk⁻¹ C_ku.
        """
        if self.covariance.ndim == 1 or not known.any():
            return self.select(~known)
        gain = self.covariance[:, known] @ np.linalg.pinv(self.covariance[np.ix_(known, known)])
        return replace(
            self,
            values=self.values - gain @ self.values[known],
            influence=self.influence - gain @ self.influence[known],
            covariance=self.covariance - gain @ self.covariance[known],
        ).select(~known)

    def flagged(self, problem: str, pattern: int = -1) -> Observations:
        """Return the rows with a problem noted on those that touch a pattern and have none yet."""
        sources = [
            source._replace(problem=source.problem or problem)
            if source.pattern & pattern
            else source
            for source in self.sources
        ]
        return replace(self, sources=sources)


@dataclass(frozen=True, eq=False)
class Quantities:
    """Estimates with their errors, and with two kinds of probe that linear maps carry along.

    ``unknown`` is each one's response to random directions of the null space, and vanishes only if
    the data determine it. ``suspect_influence`` is its response to the rows that have a problem.
    """

    values: np.ndarray
    influence: np.ndarray
    unknown: np.ndarray
    suspect_influence: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        """The standard errors."""
        return np.linalg.norm(self.influence, axis=1)

    @property
    def determined(self) -> np.ndarray:
        """Which of the estimates the data determine."""
        return np.abs(self.unknown).max(axis=1, initial=0) < 1e-6

    @property
    def rests_on_suspects(self) -> np.ndarray:
        """Which estimates owe a quarter or more of their error to rows that have a problem."""
        return np.linalg.norm(self.suspect_influence, axis=1) > self.errors / 4

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.values, self.influence, self.unknown, self.suspect_influence

    def __add__(self, other: Quantities) -> Quantities:
        return Quantities(*map(np.add, self._arrays, other._arrays))

    def __sub__(self, other: Quantities) -> Quantities:
        return Quantities(*map(np.subtract, self._arrays, other._arrays))

    def select(self, index: Any) -> Quantities:
        """Return some of the estimates, by a slice or a list of their places."""
        return Quantities(*(array[index] for array in self._arrays))

    def times(self, factors: np.ndarray) -> Quantities:
        """Multiply each estimate by its factor. A factor of 0 leaves an exact, determined 0."""
        parts = (factors[:, None] * array for array in self._arrays[1:])
        return Quantities(factors * self.values, *parts)

    def linear(self, matrix: Any, offset: float = 0.0) -> Quantities:
        """Return ``offset + matrix @ self``."""
        parts = (matrix @ part for part in (self.influence, self.unknown, self.suspect_influence))
        return Quantities(offset + matrix @ self.values, *parts)

    def affine(self, factor: float, offset: float = 0.0) -> Quantities:
        """Return ``offset + factor * self``."""
        return self.mapped(offset + factor * self.values, np.full(len(self.values), factor))

    def exp(self) -> Quantities:
        """Return the exponentials."""
        values = np.exp(np.minimum(self.values, 50))
        return self.mapped(values, values)

    def mapped(self, values: np.ndarray, slopes: np.ndarray) -> Quantities:
        """Return functions of one estimate each, given their values and derivatives."""
        slopes = slopes[:, None]
        return Quantities(
            values, slopes * self.influence, self.unknown, slopes * self.suspect_influence
        )


def correlated(
    values: np.ndarray, influence: np.ndarray, units: list[UFloat] | None = None
) -> list[UFloat]:
    """Return ufloats that share a variable of unit variance for each column of ``influence``."""
    if units is None:
        if 0 < len(values) < influence.shape[1]:
            influence = np.linalg.qr(influence.T).R.T
        units = [ufloat(0, 1) for _ in range(influence.shape[1])]
    return [
        AffineScalarFunc(value, LinearCombination(dict(zip(units, row, strict=True))))
        if np.isfinite(value)
        else ufloat(np.nan, np.nan)
        for value, row in zip(values.tolist(), influence.tolist(), strict=True)
    ]

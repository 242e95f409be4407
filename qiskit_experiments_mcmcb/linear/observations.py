"""The rows of the linear system: measured linear combinations of log fidelities."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..design.parameters import Terms


class Role(Enum):
    """What a row measures, which decides how a solution uses it."""

    #: The log of the factor by which some cycles multiply an observable.
    FIDELITY = auto()
    #: The same for cycles of single-qubit gates alone.
    LAYER = auto()
    #: With a qubit's net relaxation g after the projection and v before it: −log(1 + g), the
    #: measurable part of its log post-projection fidelity; and log(1 − v).
    RELAXATION_AFTER = auto()
    RELAXATION_BEFORE = auto()
    MISREAD = auto()
    JOINT_MISREAD = auto()
    LEAK = auto()
    #: Something that no fidelity rests on, such as how long a leak lasts.
    DESCRIPTION = auto()
    #: No measurement, but a choice of gauge.
    GAUGE = auto()


class Source(NamedTuple):
    """A row's name, the pattern of its qubits, any reason to distrust it, and its role."""

    label: str
    pattern: int
    problem: str | None = None
    role: Role = Role.FIDELITY


class Remark(NamedTuple):
    """A note or a problem that applies to the qubits of a pattern."""

    pattern: int
    text: str


def first_problem(sources: Sequence[Source], pattern: int) -> str | None:
    """Return the problem of the first source that touches a pattern."""
    return next((source.problem for source in sources if source.pattern & pattern), None)


@dataclass(frozen=True, eq=False)
class Observations:
    """Rows of the linear system: the combination ``terms[i]`` was measured to be ``values[i]``.

    ``influence`` (axes: row, cluster of twirls; see ``Record.influence``) alone sets the error
    bars. ``covariance``, which is a matrix or only its diagonal, sets the weights of the fit.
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

    def has_role(self, *roles: Role) -> np.ndarray:
        """Tell which rows have one of some roles."""
        return np.array([source.role in roles for source in self.sources], dtype=bool)

    def touching(self, pattern: int) -> np.ndarray:
        """Tell which rows are about any of the qubits of a pattern."""
        return np.array([bool(source.pattern & pattern) for source in self.sources], dtype=bool)

    def only(self, *roles: Role) -> Observations:
        """Return the rows that have one of some roles."""
        return self.select(self.has_role(*roles))

    def without(self, *roles: Role) -> Observations:
        """Return the rows that have none of some roles."""
        return self.select(~self.has_role(*roles))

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

    def replaced(self, chosen: np.ndarray, rows: Observations) -> Observations:
        """Return the rows with those ``chosen`` (a mask) replaced by other measurements of them.

        Unless all are chosen, both sets of rows must have a diagonal ``covariance``.
        """
        if chosen.all():
            return rows
        values, influence = self.values.copy(), self.influence.copy()
        variances = self.covariance.copy()
        values[chosen] = rows.values
        influence[chosen] = rows.influence
        variances[chosen] = rows.covariance
        new = iter(rows.sources)
        sources = [
            next(new) if flag else old for flag, old in zip(chosen, self.sources, strict=True)
        ]
        return Observations(self.terms, values, influence, variances, sources)

    def given_zero(self, known: np.ndarray) -> Observations:
        """Return the other rows, conditioned on the true values of the rows ``known`` being 0.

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

    def flagged(self, problems: Iterable[Remark]) -> Observations:
        """Return the rows, each with the first problem of its qubits unless it has one already."""
        sources = self.sources
        for pattern, problem in problems:
            sources = [
                source._replace(problem=source.problem or problem)
                if source.pattern & pattern
                else source
                for source in sources
            ]
        return replace(self, sources=sources)

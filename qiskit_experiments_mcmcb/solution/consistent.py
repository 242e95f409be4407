"""One linear system for preparation, gate, MCMs and last readout, with no gauge preferred.

As the paper proposes, the decay rates in its Eqs. (39), (40) and (43) are rows of the design matrix
of self-consistent Pauli noise learning. The means of shallow circuits add the SPAM.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from uncertainties import UFloat, ufloat

from ..clifford import paulis
from ..design.parameters import Kind, Parameter, Terms, each_alone
from ..estimators.single_depths import ShallowPoints
from ..linear.observations import Observations, Role
from ..linear.system import System, columns_of
from ..significance import SIGNIFICANT
from .equations import Equations


class ConsistentSolution:
    """A run's decay rates, solved together with the means of its shallow circuits."""

    def __init__(self, equations: Equations, points: Sequence[ShallowPoints]):
        self._equations, evidence = equations, equations.evidence
        of_relaxation = Role.RELAXATION_AFTER, Role.RELAXATION_BEFORE
        rates = [*evidence.standard, *(rows.without(*of_relaxation) for rows in evidence.extra)]
        first = System(
            [*rates, *(rows for rows, _ in points)], equations.clusters, equations.absent
        )
        self._rows = [*rates, *_reweighted(points, first)]

    @cached_property
    def free(self) -> System:
        """The solution with the gauge left open."""
        return System(self._rows, self._equations.clusters, self._equations.absent)

    @cached_property
    def anchors(self) -> list[Parameter]:
        """For each measured qubit, a log post-projection fidelity that the gauge can bring to 0.

        The gauge is a depolarising channel on each qubit, put before every layer and undone after
        it. Two experiments whose anchors are the same physical error are then in the same gauge. A
        qubit's anchor is in its MCM of the fewest qubits.
        """
        parameters = columns_of([terms for rows in self._rows for terms in rows.terms])
        posts = [parameter for parameter in parameters if parameter.kind is Kind.POST]
        posts.sort(key=lambda post: -len(post.measured))
        return list({post.qubit: post for post in posts}.values())

    @cached_property
    def anchored(self) -> System:
        """The solution in the gauge in which the anchors are 0."""
        assumed = [*self._equations.absent, *self.anchors]
        return System(self._rows, self._equations.clusters, assumed)

    @cached_property
    def units(self) -> list[UFloat]:
        """The independent ufloats of unit variance through which all its values are correlated."""
        return [ufloat(0, 1) for _ in range(self._equations.clusters)]

    def null_space(self) -> np.ndarray:
        """Return an orthonormal basis of the directions that no data fix, as columns."""
        count = 16
        while True:
            vectors, strengths, _ = np.linalg.svd(
                self.free.null_vectors(count), full_matrices=False
            )
            if (rank := int((strengths > 1e-5).sum())) < count:
                return vectors[:, :rank]
            count *= 4

    def excess_terms(self, measured: tuple[int, ...], beta: int) -> tuple[Terms, bool]:
        """Return the excess on β after an MCM, and whether a significant one was not measured."""
        terms: Terms = {}
        lacking = False
        for subsystem in self._equations.design.model.subsystems:
            if not (on_subsystem := paulis.masked(beta, paulis.pattern(subsystem))):
                continue
            excesses = self._excesses[measured, subsystem]
            if excess := next((each for each in excesses if on_subsystem in each.orbit), None):
                terms[excess] = 1
            elif excesses:
                losses = self.anchored.evaluate(each_alone(excesses, -1))
                lacking |= bool((losses.values > SIGNIFICANT * losses.errors).any())
        return terms, lacking

    @cached_property
    def _excesses(self) -> dict[tuple[Any, Any], list[Parameter]]:
        """The measured excesses, by the qubits of their MCM and by their subsystem."""
        design, found = self._equations.design, defaultdict(list)
        for excess in self._equations.excesses:
            found[excess.measured, design.subsystem_of(excess.orbit[0])].append(excess)
        return found


def _reweighted(points: Sequence[ShallowPoints], fit: System) -> list[Observations]:
    """Weight points by the shot noise of their fitted means m, which is (1 − m²)/(N m²).

    Weights from a point's own scatter would favour those that happened to have few errors, and
    make preparation and readout look better than they are. The variation between twirls comes in
    as one factor for all the points.
    """
    variances, ratios = [], [1.0]
    for rows, shots in points:
        squares = np.exp(2 * np.minimum(fit.evaluate(rows.terms).values, 0))
        variances.append((1 - squares + 2 / shots) / (shots * squares))
        ratios += (rows.errors**2 / variances[-1]).tolist()
    factor = max(np.mean(ratios), 1)
    pairs = zip(points, variances, strict=True)
    return [replace(found.rows, covariance=factor * variance) for found, variance in pairs]

r"""The scatter between the twirls of one setting's decays, which is the mark of coherent error.

A twirl gives a wrong rotation by θ a random sign in each cycle. An observable that it turns is left
with :math:`\cos(θ \sum ±1)`, and so loses about :math:`(θ \sum ±1)^2/2` in d cycles. That is
:math:`θ^2 d/2` on average, but most twirls lose less and a few lose much more. About their mean m,
the twirls have the variance

.. math:: m^2 \sinh^2(κ d)

with the *scatter* :math:`κ = θ^2/2` for two such angles, and about :math:`θ^2/\sqrt{2}` for one.
Noise that merely depends on the state, such as relaxation, adds a variance that grows only as d.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..clifford import paulis
from ..noise.channels import anticommutation
from ..records import Record
from ..significance import WORTH_MODELLING
from .decays import Decays

#: The depths are weighted as is best for a κ of this share of the loss.
_USUAL_SHARE = 0.5


class VarianceSum(NamedTuple):
    """A weighted sum of variances between twirls. Those of different settings add up.

    Without coherent error, it has at most the mean ``expected`` and the variance ``variance``.
    """

    observed: float
    expected: float
    variance: float

    @property
    def chance(self) -> float:
        """The chance of so large a sum, for a scaled χ² of that mean and variance."""
        if not self.variance:
            return 1.0
        freedom = 2 * self.expected**2 / self.variance
        return float(special.chdtrc(freedom, freedom * self.observed / self.expected))


class TwirlScatter:
    """How the twirls of some ``decays`` scatter. Arrays have the axes decay and depth."""

    def __init__(self, decays: Decays, records: Sequence[Record]):
        self.decays, self.records = decays, records
        points, curves = decays.points, decays.curves
        #: Each decay's loss L in a cycle.
        self.losses = np.maximum(-curves.log_rates, 0)
        means, depths = np.clip(curves.values, 1e-3, 1), points.depths
        spam_losses = -np.log(means) - np.outer(self.losses, depths)

        # These are variances of a point, over m².
        observed = np.einsum("pdk,pdk->pd", points.influence, points.influence) / means**2
        of_shots = points.shot_variance(means) / means**2
        # Relaxation adds ±L to a mean in each cycle, by the state that the twirl has chosen, and
        # what it adds then decays. That gives the variance L(1 − exp(−2Ld))/2. Preparation and
        # readout add at most ± their loss.
        of_cycles = -self.losses[:, None] * np.expm1(-2 * np.outer(self.losses, depths)) / 2
        of_states = (of_cycles + spam_losses**2) / means**2
        incoherent = of_shots + of_states / points.twirls
        usual = points.coherent_variance(_USUAL_SHARE * self.losses)
        usual *= of_shots < WORTH_MODELLING**-2  # where the fitted curve has signal
        self._ratios, self._weights = observed / incoherent, usual / (usual + incoherent)
        # A variance from R twirls has the relative variance 2/(R − 1), and counting n errors in
        # all of them adds 1/n.
        samples = np.minimum(points.circuits, points.influence.any(axis=0).sum(axis=1))
        num_errors = points.shots * (1 - means) / 2 + 1
        self._relative_variances = 2 / np.maximum(samples - 1, 1) + 1 / num_errors

        sinh_squared = (observed - of_shots) * points.twirls
        by_depth = np.sign(sinh_squared) * np.arcsinh(np.abs(sinh_squared) ** 0.5) ** 2
        squared_depths = np.maximum(depths, 1) ** 2
        by_depth /= squared_depths
        weights = (usual / (usual + of_shots)) ** 2 / self._relative_variances
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        #: Each decay's own κ²: the mean over the depths, each weighted by its inverse variance.
        self.squares = (weights * by_depth).sum(axis=1)
        #: The κ² that would scatter as much as the shots do.
        self.shot_squares = (weights * of_shots * points.twirls / squared_depths).sum(axis=1)

    @property
    def by_subsystem(self) -> dict[int, list[int]]:
        """The decays that can show coherent error within each subsystem, by its pattern.

        An MCM lets no rotation of its own qubits add up, so those decays are left out.
        """
        decays, inside = self.decays, defaultdict(list)
        measured = paulis.pattern(decays.setting.measured)
        for k in np.flatnonzero(decays.usable).tolist():
            path = decays.paths[k]
            if measured and (path.start & measured or not path.is_steady):
                continue
            if subsystem := decays.estimator.design.subsystem_of(path.pattern):
                inside[paulis.pattern(subsystem)].append(k)
        return inside

    def exposure(self, chosen: Iterable[int], axes: Sequence[int]) -> np.ndarray:
        """Return the squared share of the cycles in which a rotation turns each of some decays.

        A rotation turns the Paulis that anticommute with its axis. Axes: decay, rotation.
        """
        setting, shares = self.decays.setting, []
        after_gate = setting.has_gate and not setting.measured
        for k in chosen:
            met = [t.beta if after_gate else t.at_mcm for t in self.decays.paths[k].transfers]
            shares.append(anticommutation(met, axes).mean(axis=0))
        return np.array(shares) ** 2

    def variance_sum(self, chosen: list[int]) -> VarianceSum:
        """Sum the variances of some decays' points, each over the most that is incoherent.

        The decays share their shots. If two points have the correlation ρ, their variances have ρ².
        """
        weights, influence = self._weights[chosen], self._unit_influence(chosen)
        correlations = np.einsum("pdk,qdk->dpq", influence, influence)
        correlations[:, range(len(chosen)), range(len(chosen))] = 1
        spreads = weights * self._relative_variances[chosen] ** 0.5
        return VarianceSum(
            observed=(weights * self._ratios[chosen]).sum(),
            expected=weights.sum(),
            variance=np.einsum("pd,dpq,qd->", spreads, correlations**2, spreads),
        )

    def deviations(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return each circuit's time, and a weighted mean of how far it raises some decays."""
        moves = np.einsum("pd,pdk->dk", self._weights[chosen], self._unit_influence(chosen))
        of_circuits = [of_depth[r.cluster] for of_depth, r in zip(moves, self.records, strict=True)]
        times = np.concatenate([record.time for record in self.records])
        return times, np.concatenate(of_circuits) / len(chosen)

    def _unit_influence(self, chosen: list[int]) -> np.ndarray:
        influence = self.decays.points.influence[chosen]
        return influence / np.maximum(np.linalg.norm(influence, axis=2, keepdims=True), 1e-300)

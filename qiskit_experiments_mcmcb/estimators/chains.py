r"""The estimator that fits a hidden Markov chain to a region's records by maximum likelihood.

To forecast its Fisher information, errors are taken to be rare and independent. Each is labelled by
its *flip*, the bit mask of the qubits that it flips. Its rate depends on the *cell*: the physical
state of the measured qubits as one projection leaves them and as they enter the next. That
dependence is what measures relaxation.

The readings show which measured qubits have flipped. Errors that give the same readings, at the
total rate r, carry the information :math:`∇r ∇r^⊤ / r` in each round. So if all qubits are
measured, each round gives a loss L = −log F with the variance 2L, however deep the shot.

The other qubits are read once. Given the errors seen, their parity has the mean
:math:`μ = μ_0 \prod ρ`, where each error's ρ is the probability that it left the parity alone less
the probability that it changed it. That bit carries

.. math:: \frac{∇μ ∇μ^⊤}{1 - μ^2} = \sum_{j ≥ 1} μ^{2j}\, ∇\log μ\, ∇\log μ^⊤

and the mean of each term over Poisson numbers of errors has a closed form.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Parameter, each_alone
from ..linear.observations import Observations, Role, Source
from ..markov.fitting import Fit, fit_chain
from ..markov.gate_cycle import GateCycle
from ..markov.models import JOINT_MISREAD, ChainParameter, ChainParameters
from ..noise.expected import ExpectedNoise
from ..noise.mcm import McmNoise
from ..records import Record
from .chain_rows import QUBIT_ROWS, ChainRow, chain_rows, fit_with_leakage, parity_terms
from .estimator import (
    Estimator,
    JointInformation,
    error_floor,
    spare_clusters,
    too_few_twirls,
    widened,
)
from .regions import Region

#: The powers j at which the series is sampled, and how many terms each one stands for.
_POWERS = np.unique(np.geomspace(1, 2000, 24).round())
_TERMS = np.gradient(_POWERS)
#: No kind of error is expected to be rarer than this, since two others in a row can mimic it.
_LEAST_RATE = 1e-5
_FIRST_GUESS, _FIRST_JOINT_MISREAD = 4e-3, 2e-5
#: No rate starts lower, since one that is near 0 takes many steps to grow.
_LEAST_GUESS = 3e-4


class RareErrors:
    """The rare errors of one region, and their Fisher information. Rates have the axes flip, cell.

    The parameters are log F_y for each parity y, then each measured qubit's −g, then each one's −v,
    where g and v are its net relaxation after and before the projection.
    """

    def __init__(self, region: Region):
        # The empty flip is left out, so the flip or parity f has the index f − 1.
        flips = np.arange(1, 2 ** len(region.qubits))
        self._states = 2**region.num_measured
        #: Whether a flip changes a parity. Axes: parity, flip.
        self._odd = np.bitwise_count(flips[:, None] & flips) % 2
        #: Whether a flip is read as a change of each set of measured qubits. Axes: set, flip.
        self._shows_as = flips % self._states == np.arange(self._states)[:, None]
        # A flip before the gate changes a parity if its image changes that parity's image.
        of_images = self._odd[[region.parity(transfer.at_mcm) - 1 for transfer in region.transfers]]
        matches = (self._odd.T[:, None] == of_images.T).all(axis=2)
        #: The image under the gate of each flip or state.
        self._images = np.append(0, flips[matches.argmax(axis=1)])

        left, entering = np.transpose(list(product(range(self._states), repeat=2)))
        # Only a 1 can relax, and relaxation after a projection passes through the gate before it is
        # seen. Axes: measured qubit, flip, cell.
        after_projection = np.zeros((region.num_measured, len(flips), len(left)))
        before_projection = np.zeros_like(after_projection)
        for qubit in range(region.num_measured):
            flip = 1 << qubit
            after_projection[qubit, self._images[flip] - 1] = (left >> qubit) & 1
            before_projection[qubit, flip - 1] = (entering >> qubit) & 1
        #: Where each g, and then each v, adds to the rates.
        self._relaxations = np.concatenate([after_projection, before_projection])
        # −log F_y = 2 Σ p_e over the flips that change y, and ∂p/∂log F inverts that.
        by_fidelity = np.multiply.outer(-np.linalg.inv(2.0 * self._odd).T, np.ones(len(left)))
        #: The derivatives of the rates. At fixed F_y, relaxation leaves a rate's mean over the
        #: cells unchanged. Axes: parameter, flip, cell.
        self._slopes = np.concatenate(
            [by_fidelity, self._relaxations.mean(axis=-1, keepdims=True) - self._relaxations]
        )

    def mean_rates(self, losses: np.ndarray) -> np.ndarray:
        """Solve L_y = 2 Σ p_e, over the flips e that change the parity y, for the p_e."""
        return np.linalg.solve(2.0 * self._odd, losses)

    def rates(self, base: np.ndarray, relaxation_rates: np.ndarray) -> np.ndarray:
        """Add each qubit's relaxation, equal on both sides of the projection, to ``base`` rates."""
        return base[:, None] + np.tensordot(np.tile(relaxation_rates, 2), self._relaxations, 1)

    def occupation(self, rates: np.ndarray, depths: np.ndarray, twirled: bool) -> np.ndarray:
        """Return the share of the rounds in each cell. Axes: depth, cell.

        Twirls fill all cells evenly. Without them, the state that a projection leaves enters the
        next as its image under the gate, and the flips move it as a Markov chain that starts in 0.
        """
        states = self._states
        if twirled:
            return np.full((len(depths), states**2), 1 / states**2)
        following = self._images[:states] % states
        cells = np.arange(states) * states + following
        shown = self._shows_as @ rates  # axes: set of measured qubits, cell
        shown[0] = 1 - shown[1:].sum(axis=0)
        step = np.zeros((states, states))  # axes: next state, state
        for state, cell in enumerate(cells):
            step[following[state] ^ np.arange(states), state] = shown[:, cell]
        history = [np.eye(states)[0] + 1e-3]  # a few shots start in the wrong state
        while len(history) < depths.max():
            history.append(step @ history[-1])
        shares = np.zeros((len(depths), states**2))
        shares[:, cells] = np.cumsum(history, axis=0)[depths.astype(int) - 1] / depths[:, None]
        return shares

    def in_readings(self, rates: np.ndarray, rounds: np.ndarray) -> np.ndarray:
        """Return the information in the MCM readings, given the ``rounds`` by depth and cell."""
        seen = self._shows_as[1:] @ rates
        slopes = self._shows_as[1:] @ self._slopes
        return np.tensordot(rounds, np.einsum("psc,qsc->cpq", slopes / seen, slopes), 1)

    def in_last_readout(
        self, rates: np.ndarray, rounds: np.ndarray, parity: int, amplitude: float
    ) -> np.ndarray:
        """Return the information in a parity that is read once; its log amplitude comes last.

        Errors of one kind have ρ = 1 − 2c/r, where r is their rate and c that of those which change
        the parity. Their number n is Poisson with the mean N, so ⟨ρ^(kn)⟩ = exp(N(ρ^k − 1)), which
        gives the weight ⟨μ^k⟩ of the term k = 2j. Under that weight, n has the mean Nρ^k. So
        ∇log μ = ∇log μ_0 + Σ n ∇ρ/ρ has the mean ∇log μ_0 + Σ N ρ^(k−1) ∇ρ, and the covariance
        Σ N ρ^(k−2) ∇ρ ∇ρᵀ. The axes of the result are depth, parameter and parameter.
        """
        slopes = np.concatenate([self._slopes, np.zeros((1, *rates.shape))])
        changes = self._shows_as * self._odd[parity - 1]
        # Unseen flips make μ_0. Axes: depth, and for the gradient then the parameter.
        log_mean = np.log(amplitude) - 2 * rounds @ (changes[0] @ rates)
        gradient = -2 * rounds @ (changes[0] @ slopes).T + np.eye(len(slopes))[-1]
        # The kinds of error that are seen differ in the readings that they flip, and in their cell.
        seen = self._shows_as[1:] @ rates
        changing = changes[1:] @ rates
        seen_slopes = self._shows_as[1:] @ slopes
        changing_slopes = changes[1:] @ slopes
        rho = (1 - 2 * changing / seen).ravel()
        rho_slopes = -2 * (changing_slopes - changing / seen * seen_slopes) / seen
        rho_slopes = rho_slopes.reshape(len(slopes), -1)
        numbers = (rounds[:, None] * seen).reshape(len(rounds), -1)

        powers = 2 * _POWERS[:, None].astype(int)
        # Axes: depth, power, and for the mean then the parameter.
        weights = _TERMS * np.exp(log_mean[:, None] * powers.T + numbers @ (rho**powers - 1).T)
        mean = gradient[:, None] + (numbers[:, None] * rho ** (powers - 1)) @ rho_slopes.T
        scatter = numbers * (weights @ rho ** (powers - 2))
        information = (weights[..., None] * mean).swapaxes(1, 2) @ mean
        return information + (rho_slopes * scatter[:, None]) @ rho_slopes.T


#: The pairs of a survey have the same regions.
_rare_errors = lru_cache(maxsize=32)(RareErrors)


@dataclass(frozen=True, eq=False)
class ChainEstimator(Estimator):
    """The maximum-likelihood estimator for the hidden Markov chain of one region."""

    region: Region

    def fit(self, records: Sequence[Record], start: ChainParameters | None = None) -> ChainFit:
        """Maximise the likelihood, with a leaked state for each qubit that may have leaked.

        ``start`` has the rates that another setting found for the same qubits, which saves steps.
        """
        region = self.region
        model = GateCycle(
            qubits=region.qubits,
            num_measured=region.num_measured,
            levels=(2,) * len(region.qubits),
            images=(0, *(region.parity(transfer.at_mcm) for transfer in region.transfers)),
        )
        guess = dict.fromkeys(model.names, _FIRST_GUESS)
        if start:
            guess = {name: max(start[name], _LEAST_GUESS) for name in guess}
        guess[JOINT_MISREAD] = _FIRST_JOINT_MISREAD
        fit, unseen = fit_with_leakage(model, [r.on(region.qubits) for r in records], guess)
        return ChainFit(self.design, region, fit, unseen)

    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> list[JointInformation]:
        """Return the information on each log F_y, then on each −g, −v and log(1 − 2q).

        The amplitude of each parity that is read only at the end comes last.
        """
        design, setting, region = self.design, self.setting, self.region
        terms = [parity_terms(design, setting, transfer) for transfer in region.by_parity]
        roles = [Role.FIDELITY] * len(terms)
        for role, kind in QUBIT_ROWS.items():
            terms += each_alone(Parameter(kind, setting.measured, q) for q in region.measured)
            roles += [role] * region.num_measured
        of_errors = [k for k, role in enumerate(roles) if role is not Role.MISREAD]
        of_misreads = [k for k, role in enumerate(roles) if role is Role.MISREAD]

        errors = _rare_errors(region)
        rates = self._error_rates(errors, noise)
        occupation = errors.occupation(rates, depths, design.twirls_mcms(setting))
        unread = paulis.subpatterns(region.neighbours)[1:]
        size, every_depth = len(terms) + len(unread), range(len(depths))
        matrices = np.zeros((len(depths), size, size))
        # The first round's errors cannot be told from those of the preparation.
        later_rounds = depths - 1
        matrices[np.ix_(every_depth, of_errors, of_errors)] = errors.in_readings(
            rates, occupation * later_rounds[:, None]
        )
        for amplitude, pattern in enumerate(unread, start=len(terms)):
            about = [*of_errors, amplitude]
            matrices[np.ix_(every_depth, about, about)] += errors.in_last_readout(
                rates,
                occupation * depths[:, None],
                region.parity(pattern),
                noise.final_contrast(pattern),
            )
        # A misread changes one reading and not the next, as no other single error does. Counting
        # those, at the rate q, gives log(1 − 2q) with the variance 4q in a round.
        per_round = [1 / (4 * noise.misread(q)) for q in region.measured]
        matrices[:, of_misreads, of_misreads] = np.outer(later_rounds, per_round)
        return [JointInformation(terms, roles, matrices)]

    def _error_rates(self, errors: RareErrors, noise: ExpectedNoise) -> np.ndarray:
        """Return the expected rate of each flip in each cell."""
        region = self.region
        losses = [noise.flip_loss(self.setting, transfer) for transfer in region.by_parity]
        flips = errors.mean_rates(np.array(losses))
        of_one_measured_qubit = [2**k - 1 for k in range(region.num_measured)]
        flips[of_one_measured_qubit] += math.sin(self.design.angle / 2) ** 2
        on_each_side = np.array([noise.relaxation(q) / 2 for q in region.measured])
        return errors.rates(np.maximum(flips, _LEAST_RATE), on_each_side)


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A region's fitted chain."""

    design: Design
    region: Region
    fit: Fit
    #: The standard error of each leakage rate that the model leaves out, and so takes to be 0.
    unseen_leaks: dict[ChainParameter, float]

    @cached_property
    def noise(self) -> dict[int, McmNoise]:
        """The noise of each measured qubit, by its index in the experiment."""
        qubits = self.fit.model.noise(self.fit.parameters).qubits
        return dict(zip(self.region.measured, qubits, strict=False))

    @cached_property
    def rows(self) -> Observations:
        """The chain's rows of the linear system, with errors from how each twirl moves the fit.

        A twirl whose shots have the summed score s moves a row f(p) by (∂ log f/∂p) I⁻¹ s, with I
        the Fisher information. The squares of these moves add up to the sandwich estimate of the
        variance.
        """
        fit, model = self.fit, self.fit.model
        assert isinstance(model, GateCycle)

        def rows_at(parameters: ChainParameters) -> list[ChainRow]:
            return chain_rows(self.design, self.region, model, model.noise(parameters))

        values, slopes = fit.derived(lambda nudged: [row.factor for row in rows_at(nudged)])
        log_slopes = slopes / values[:, None]
        logs = np.log(np.where(values > 0, values, np.nan))
        # Rates held at 0 bias the fit, which a Newton step past the bounds undoes. The step can be
        # long where the data say little, so it is taken in the logarithms, as the system is.
        logs += np.maximum(log_slopes @ fit.unconstrained_step(), -np.log(2))
        response = log_slopes @ fit.covariance
        influence = np.zeros((len(logs), fit.records[0].clusters))
        for record, scores in zip(fit.records, fit.scores, strict=True):
            influence += record.influence(response @ record.totals(scores))
        # A parameter that only its prior fixes does not scatter, so add the prior's uncertainty.
        from_priors = response @ np.sqrt(fit.prior_information) * model.towards_more_jumps
        influence[:, spare_clusters(len(fit.parameters), fit.records)] += from_priors
        described, problem = rows_at(fit.parameters), too_few_twirls(fit.records)
        return Observations(
            [row.terms for row in described],
            logs,
            widened(influence, error_floor(fit.records), fit.records),
            response @ log_slopes.T,
            [Source(row.label, row.pattern, problem, row.role) for row in described],
        )

    def refit(self, records: Sequence[Record], pattern: int) -> ChainFit:
        """Fit the same model to some of the shots, starting from this fit."""
        on_region = [record.on(self.region.qubits) for record in records]
        return replace(self, fit=fit_chain(self.fit.model, on_region, self.fit.parameters))

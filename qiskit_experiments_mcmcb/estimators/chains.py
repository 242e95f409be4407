"""The estimator that maximises the likelihood of a region's whole records.

It sees the errors of its measured qubits as rare events, and those of the others in their last
readout; see ``events.py``. If all qubits are measured, a round gives a loss L with the variance 2L,
however deep the shot.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.parameters import Parameter, each_alone
from ..linear.observations import Observations, Role, Source
from ..markov.fitting import Fit, fit_chain
from ..markov.gate_cycle import GateCycle
from ..markov.parameters import JOINT_MISREAD, ChainParameter, Parameters
from ..noise.expected import ExpectedNoise
from ..noise.mcm import McmNoise
from ..records import Record
from .chain_rows import QUBIT_ROWS, ChainRow, chain_rows, parity_terms
from .error_bars import one_error, spare_clusters, too_few_twirls, widened
from .estimator import Estimator, JointInformation
from .events import Events
from .leakage import fit_with_leakage
from .regions import Region

_FIRST_GUESS, _FIRST_JOINT_MISREAD = 4e-3, 2e-5
#: No kind of error is expected to be rarer than this, since two others in a row can pose as it.
_LEAST_RATE = 1e-5


@dataclass(frozen=True, eq=False)
class ChainEstimator(Estimator):
    """The Markov chain of one region."""

    region: Region

    def fit(self, records: Sequence[Record]) -> ChainFit:
        """Maximise the likelihood, with a leaked state for each qubit that may have leaked."""
        region = self.region
        model = GateCycle(
            qubits=region.qubits,
            num_measured=region.num_measured,
            levels=(2,) * len(region.qubits),
            images=(0, *(region.parity(passage.at_mcm) for passage in region.passages)),
        )
        guess = dict.fromkeys(model.names, _FIRST_GUESS) | {JOINT_MISREAD: _FIRST_JOINT_MISREAD}
        fit, unseen = fit_with_leakage(model, [r.on(region.qubits) for r in records], guess)
        return ChainFit(self.design, region, fit, unseen)

    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> list[JointInformation]:
        """Return the information on each log F_y, then on each −g, −v and log(1 − 2q).

        The amplitude of each parity that is read only at the end comes last.
        """
        design, setting, region = self.design, self.setting, self.region
        terms = [parity_terms(design, setting, passage) for passage in region.by_parity]
        roles = [Role.FIDELITY] * len(terms)
        for role, kind in QUBIT_ROWS.items():
            terms += each_alone(Parameter(kind, setting.measured, q) for q in region.measured)
            roles += [role] * region.num_measured
        of_events = [k for k, role in enumerate(roles) if role is not Role.MISREAD]
        of_misreads = [k for k, role in enumerate(roles) if role is Role.MISREAD]

        events = Events(region)
        rates = self._event_rates(events, noise)
        occupation = events.occupation(rates, depths, design.twirls_mcms(setting))
        unread = paulis.subpatterns(region.neighbours)[1:]
        size, every_depth = len(terms) + len(unread), range(len(depths))
        matrices = np.zeros((len(depths), size, size))
        # The first round's errors cannot be told from those of the preparation.
        later_rounds = depths - 1
        matrices[np.ix_(every_depth, of_events, of_events)] = events.in_readings(
            rates, occupation * later_rounds[:, None]
        )
        for amplitude, pattern in enumerate(unread, start=len(terms)):
            about = [*of_events, amplitude]
            matrices[np.ix_(every_depth, about, about)] += events.in_last_readout(
                rates,
                occupation * depths[:, None],
                region.parity(pattern),
                noise.final_contrast(pattern),
            )
        # A misread is a blip, which no other single error resembles. Counting blips of the rate q
        # gives log(1 − 2q) with the variance 4q a round.
        per_round = [1 / (4 * noise.misread(q)) for q in region.measured]
        matrices[:, of_misreads, of_misreads] = np.outer(later_rounds, per_round)
        return [JointInformation(terms, roles, matrices)]

    def _event_rates(self, events: Events, noise: ExpectedNoise) -> np.ndarray:
        """Return the expected rate of each flip in each cell."""
        region = self.region
        losses = [noise.flip_loss(self.setting, passage) for passage in region.by_parity]
        flips = events.mean_rates(np.array(losses))
        of_one_measured_qubit = [2**k - 1 for k in range(region.num_measured)]
        flips[of_one_measured_qubit] += math.sin(self.design.angle / 2) ** 2
        on_each_side = np.array([noise.relaxation(q) / 2 for q in region.measured])
        return events.rates(np.maximum(flips, _LEAST_RATE), on_each_side)


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A region's fitted chain."""

    design: Design
    region: Region
    fit: Fit
    #: The standard error of each leak rate that was left at 0.
    unseen_leaks: dict[ChainParameter, float]

    @cached_property
    def noise(self) -> dict[int, McmNoise]:
        """The noise of each measured qubit, by its place."""
        qubits = self.fit.model.noise(self.fit.parameters).qubits
        return dict(zip(self.region.measured, qubits, strict=False))

    @cached_property
    def rows(self) -> Observations:
        """Its rows, with errors from how each twirl moves the fit.

        A twirl whose shots have the summed score s moves a row f(p) by (∂ log f/∂p) I⁻¹ s, with I
        the Fisher information. The squares of these moves add up to the sandwich estimate of the
        variance.
        """
        fit, model = self.fit, self.fit.model
        assert isinstance(model, GateCycle)

        def rows_at(parameters: Parameters) -> list[ChainRow]:
            return chain_rows(self.design, self.region, model, model.noise(parameters))

        values, slopes = fit.derived(lambda nudged: [row.factor for row in rows_at(nudged)])
        log_slopes = slopes / values[:, None]
        logs = np.log(np.where(values > 0, values, np.nan))
        # The step is linear in the logarithms, as the system is: it is long where data say little.
        logs += np.maximum(log_slopes @ fit.past_the_bounds(), -np.log(2))
        response = log_slopes @ fit.covariance
        influence = np.zeros((len(logs), fit.records[0].clusters))
        for record, scores in zip(fit.records, fit.scores, strict=True):
            influence += record.influence(response @ record.totals(scores))
        # Where the data say little, the twirls hardly move a fit that is uncertain all the same.
        from_priors = response @ np.sqrt(fit.prior_information) * model.towards_more_jumps
        influence[:, spare_clusters(len(fit.parameters), fit.records)] += from_priors
        described, problem = rows_at(fit.parameters), too_few_twirls(fit.records)
        return Observations(
            [row.terms for row in described],
            logs,
            widened(influence, one_error(fit.records), fit.records),
            response @ log_slopes.T,
            [Source(row.label, row.pattern, problem, row.role) for row in described],
        )

    def again(self, records: Sequence[Record], pattern: int) -> ChainFit:
        """Fit the same model to some of the shots, starting from this fit."""
        on_region = [record.on(self.region.qubits) for record in records]
        return replace(self, fit=fit_chain(self.fit.model, on_region, self.fit.parameters))

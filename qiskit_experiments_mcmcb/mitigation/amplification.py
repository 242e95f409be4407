r"""Probabilistic error amplification (PEA): running a circuit with its noise multiplied by gains.

A generator of rate x is the error with the probability :math:`(1 - e^{-2x})/2`, and rates add. Each
learned rate is split as :math:`r = r_+ - r_-`, with neither part negative. At the gain G the error
is inserted at the rate

.. math:: x = (G - 1) r_+ + r_-

which brings the circuit's own to :math:`G r_+`. So a negative rate, which a gauge can have and
which no error could amplify, is cancelled at every gain, and no sample has a sign. The preparation
has generators like any layer, and the last readout is divided out in the same gauge. At G = 0 no
noise is left; ``curves.py`` goes there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .circuit import LayeredCircuit
from .correction import Averages, BasisSamples, ModelInfluences
from .curves import Curves
from .extrapolation import Extrapolation
from .insertion import Insertion
from .noise_factors import FitOf
from .sums import PauliSums

#: Where the gains lie between 1 and the highest.
_SPACING = np.array([0, 0.25, 0.55, 1])
#: The highest gain makes a typical Pauli decay by a further exp(−2), if it lies between these two.
_ADDED_DECAY, _HIGHEST_GAIN = 2.0, (1.5, 4.0)
#: A rate within this many of its standard errors of 0 gets as much for r₊. Its error is then drawn
#: now and again, so that the samples show how the value depends on it.
_LEAST_AMPLIFIED = 0.25


class Amplification(Insertion):
    """The PEA of some Paulis after one circuit. Its ``overheads`` are only the last readout's."""

    def __init__(self, circuit: LayeredCircuit, sums: PauliSums, fit_of: FitOf):
        super().__init__(circuit, sums, fit_of)
        self._rates = rates = self._in_cheapest_gauge()
        least = _LEAST_AMPLIFIED * self._errors
        amplified = np.where(np.abs(rates) < least, least, np.maximum(rates, 0))
        of_generators = amplified[self._rate_of]
        #: Σr₊ in each Pauli's light cone. A Pauli decays with the gain at up to twice that rate.
        self._in_cone = self._matters @ of_generators
        certain = self._is_certain @ of_generators
        # Of the errors that are not bound to, about a quarter flip a local observable. Half flip a
        # scrambled one, give or take the scatter from those that share a rate.
        self._typical_decays = 2 * certain + (self._in_cone - certain) / 2
        scatter = np.linalg.norm(self._by_rate(self._matters * of_generators), axis=1)
        self._likely_limits = 1.1 * (self._in_cone + certain) + 1.5 * scatter
        typical = max(self._shares @ self._typical_decays, 1e-9)
        highest = np.clip(1 + _ADDED_DECAY / typical, *_HIGHEST_GAIN)
        self.gains = np.round(1 + (highest - 1) * _SPACING, 2)
        inserted = np.outer(self.gains, amplified) - rates
        #: Axes: gain, rate.
        self._chances_by_rate = -np.expm1(-2 * inserted) / 2
        self._chances = self._chances_by_rate[:, self._rate_of]
        self._readouts = self._readout_fidelities(rates)
        self.overheads = self.in_own_gauge = self._readouts**-2

    def _usual_weights(self, members: np.ndarray) -> np.ndarray:
        return 1 / self._readouts[members]

    def weights(self, samples: BasisSamples, members: np.ndarray) -> np.ndarray:
        """Divide by the readout fidelity."""
        return self._usual_weights(members)

    def _curves(
        self, coefficients: sparse.csr_array, of_paulis: np.ndarray, variances: np.ndarray
    ) -> Curves:
        """Set up the fits of some sums, from the Paulis' points and the sums' variances."""
        sizes = abs(coefficients)
        norms = sizes.sum(axis=1)
        return Curves(
            self.gains,
            points=coefficients @ of_paulis,
            variances=variances,
            norms=norms,
            signals=sizes @ np.abs(of_paulis[:, 0]),
            typical_sizes=np.sqrt(sizes.power(2).sum(axis=1)),
            cone_rates=sizes @ self._in_cone / np.where(norms, norms, 1),
            likely_limits=sizes @ self._likely_limits / np.where(norms, norms, 1),
            has_one_path=self.circuit.is_clifford & ((sizes > 0).sum(axis=1) == 1),
        )

    def _of_sums(self, of_paulis: np.ndarray, variances: np.ndarray) -> Curves:
        return self._curves(self.sums.coefficients, of_paulis, self.sums.total(variances))

    def extrapolation(self, averages: Averages) -> Extrapolation:
        """Set up the fits of each sum and of each Pauli."""
        each = sparse.csr_array(sparse.diags_array(np.ones(len(self.sums.observed))))
        return Extrapolation(
            self._of_sums(averages.of_paulis, averages.variances),
            self._curves(each, averages.of_paulis, averages.variances_of_paulis),
            self.sums.coefficients,
        )

    def levers(self, of_paulis: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return those of one exponential through the points."""
        return self._of_sums(of_paulis, variances).levers

    def model_influences(
        self, by_basis: Sequence[BasisSamples], averages: Averages
    ) -> ModelInfluences:
        r"""Yield the influence of the rates, from the samples in which each error was inserted.

        A rate that was learned too high by δ leaves −δ at the gain 0. If an error is drawn with the
        probability p, its covariance with a sample's value is p(1 − p)/(1 − 2p) times that value's
        derivative by the rate. The derivatives are taken to decay as the value does, by
        :math:`e^{-κG}`, and are fitted to all the gains by least squares.
        """
        sums = self.sums
        decay_rates = self._of_sums(averages.of_paulis, averages.variances).at_zero.decay_rates
        decays = np.exp(-np.outer(decay_rates, self.gains))  # axes: sum, gain
        fitted = np.zeros((len(sums), len(self._rates)))
        for basis, every in zip(sums.bases, by_basis, strict=True):
            members = basis.members
            for gain in range(len(self.gains)):
                samples = every.select(np.flatnonzero(every.gain == gain))
                values = self._usual_weights(members) * samples.means
                deviations = (values - averages.of_paulis[members, gain]) / (len(values) - 1)
                covariances = self._matters[members] * (samples.fired.T @ deviations).T
                of_sums = basis.coefficients @ self._by_rate(covariances)
                fitted[basis.sums] += decays[basis.sums, gain, None] * of_sums
        chances = self._chances_by_rate
        information = decays**2 @ np.maximum(chances * (1 - chances) / (1 - 2 * chances), 0)
        slopes = -fitted / np.maximum(information, 1e-300)
        of_readout = sums.coefficients @ (2 * averages.of_paulis[:, :1] * self._in_readout)
        return self._influences_of(slopes + of_readout / decays[:, :1])

    def _typical_scatter(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Take the shots of the Paulis to be independent, and each Pauli to be about ½.

        The errors that are inserted flip all shots of a sample alike.
        """
        sums, rates = self.sums, self._typical_decays
        of_paulis = np.exp(-np.outer(rates, self.gains)) / 2
        sigmas = np.sqrt(np.maximum(of_paulis[:, :1] ** 2 - of_paulis**2, 0))
        of_shots = np.outer(sums.by_part(self.overheads, 2), np.ones(len(self.gains)))
        return of_shots, sums.by_part(sigmas, 1) ** 2, of_paulis

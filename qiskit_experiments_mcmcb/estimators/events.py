r"""The Fisher information of a chain, with its errors taken as rare and independent events.

An error is known by the *flip* that it leaves: a set of qubits, as a number whose bits they are.
Its rate depends on the *cell*, which is the physical state of the measured qubits as one projection
leaves them and as they enter the next. That dependence is what measures relaxation.

The readings show which measured qubits a flip holds. Events that look alike, at the rate r, carry
the information :math:`∇r ∇r^⊤ / r` in each round.

The other qubits are read once. Given the events seen, their parity has the mean
:math:`μ = μ_0 \prod ρ`, where each event's ρ is the chance that it left the parity alone less the
chance that it changed it. That bit carries

.. math:: \frac{∇μ ∇μ^⊤}{1 - μ^2} = \sum_{j ≥ 1} μ^{2j}\, ∇\log μ\, ∇\log μ^⊤

and each term has a closed mean over Poisson numbers of events.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from .regions import Region

#: The powers j at which the series is sampled, and how many terms each one stands for.
_POWERS = np.unique(np.geomspace(1, 2000, 24).round())
_TERMS = np.gradient(_POWERS)


class Events:
    """The errors of one region. Rates have the axes: flip, cell.

    Information is about each log F_y, then each measured qubit's −g, then each one's −v.
    """

    def __init__(self, region: Region):
        flips, self._states = np.arange(1, 2 ** len(region.qubits)), 2**region.num_measured
        #: Whether a flip changes a parity. Axes: parity, flip.
        self._odd = np.bitwise_count(flips[:, None] & flips) % 2
        #: Whether a flip shows as each set of measured qubits, the empty one first.
        self._shows_as = flips % self._states == np.arange(self._states)[:, None]
        # A flip before the gate changes a parity if its image changes that parity's image.
        of_images = self._odd[[region.parity(passage.at_mcm) - 1 for passage in region.passages]]
        matches = (self._odd.T[:, None] == of_images.T).all(axis=2)
        #: What the gate makes of each flip or state.
        self._images = np.append(0, flips[matches.argmax(axis=1)])

        left, entering = np.transpose(list(product(range(self._states), repeat=2)))
        decays = np.zeros((2, region.num_measured, len(flips), len(left)))
        for k in range(region.num_measured):  # a decay needs a 1
            decays[0, k, self._images[1 << k] - 1] = left >> k & 1
            decays[1, k, (1 << k) - 1] = entering >> k & 1
        self._decays = decays.reshape(-1, len(flips), len(left))
        by_fidelity = np.multiply.outer(-np.linalg.inv(2.0 * self._odd).T, np.ones(len(left)))
        #: The derivatives of the rates. A decay adds nothing to a rate's mean over the cells.
        self._slopes = np.concatenate(
            [by_fidelity, self._decays.mean(axis=-1, keepdims=True) - self._decays]
        )

    def mean_rates(self, losses: np.ndarray) -> np.ndarray:
        """Solve L_y = 2 Σ p_e, over the flips e that change the parity y, for the p_e."""
        return np.linalg.solve(2.0 * self._odd, losses)

    def rates(self, base: np.ndarray, decay_rates: np.ndarray) -> np.ndarray:
        """Add to each flip's ``base`` rate the decays, with the ``decay_rates`` on both sides."""
        return base[:, None] + np.tensordot(np.tile(decay_rates, 2), self._decays, 1)

    def occupation(self, rates: np.ndarray, depths: np.ndarray, twirled: bool) -> np.ndarray:
        """Return the share of the rounds in each cell. Axes: depth, cell."""
        states = self._states
        if twirled:
            return np.full((len(depths), states**2), 1 / states**2)
        following = self._images[:states] % states
        cells = np.arange(states) * states + following
        step, shown = np.zeros((states, states)), self._shows_as @ rates
        shown[0] = 1 - shown[1:].sum(axis=0)
        for state, cell in enumerate(cells):
            step[following[state] ^ np.arange(states), state] = shown[:, cell]
        history = [np.eye(states)[0] + 1e-3]  # a few shots start in the wrong state
        while len(history) < depths.max():
            history.append(step @ history[-1])
        shares = np.zeros((len(depths), states**2))
        shares[:, cells] = np.cumsum(history, axis=0)[depths.astype(int) - 1] / depths[:, None]
        return shares

    def in_readings(self, rates: np.ndarray, rounds: np.ndarray) -> np.ndarray:
        """Return the information in the events seen, given the ``rounds`` by depth and cell."""
        seen, slopes = self._shows_as[1:] @ rates, self._shows_as[1:] @ self._slopes
        return np.tensordot(rounds, np.einsum("psc,qsc->cpq", slopes / seen, slopes), 1)

    def in_last_readout(
        self, rates: np.ndarray, rounds: np.ndarray, parity: int, amplitude: float
    ) -> np.ndarray:
        """Return the information in a parity that is read once; its log amplitude comes last."""
        slopes = np.concatenate([self._slopes, np.zeros((1, *rates.shape))])
        changes = self._shows_as * self._odd[parity - 1]
        # Unseen flips make μ_0. Axes: depth, and for the gradient then the parameter.
        log_mean = np.log(amplitude) - 2 * rounds @ (changes[0] @ rates)
        gradient = -2 * rounds @ (changes[0] @ slopes).T + np.eye(len(slopes))[-1]
        # Each kind of event that is seen, by what it shows as and by its cell.
        seen, changing = self._shows_as[1:] @ rates, changes[1:] @ rates
        by_changing, by_seen = changes[1:] @ slopes, self._shows_as[1:] @ slopes
        rho = (1 - 2 * changing / seen).ravel()
        rho_slopes = (-2 * (by_changing - changing / seen * by_seen) / seen).reshape(
            len(slopes), -1
        )
        numbers = (rounds[:, None] * seen).reshape(len(rounds), -1)

        powers = 2 * _POWERS[:, None].astype(int)
        weights = _TERMS * np.exp(log_mean[:, None] * powers.T + numbers @ (rho**powers - 1).T)
        mean = gradient[:, None] + (numbers[:, None] * rho ** (powers - 1)) @ rho_slopes.T
        scatter = numbers * (weights @ rho ** (powers - 2))
        information = (weights[..., None] * mean).swapaxes(1, 2) @ mean
        return information + (rho_slopes * scatter[:, None]) @ rho_slopes.T

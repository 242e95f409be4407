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
        # The empty flip is left out, so the flip or parity f has the index f − 1.
        flips = np.arange(1, 2 ** len(region.qubits))
        self._states = 2**region.num_measured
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
        # Axes: measured qubit, flip, cell. A decay needs a 1, and one after a projection goes
        # through the gate before it is seen.
        after_projection = np.zeros((region.num_measured, len(flips), len(left)))
        before_projection = np.zeros_like(after_projection)
        for qubit in range(region.num_measured):
            flip = 1 << qubit
            after_projection[qubit, self._images[flip] - 1] = (left >> qubit) & 1
            before_projection[qubit, flip - 1] = (entering >> qubit) & 1
        #: Where each g, and then each v, adds to the rates.
        self._decays = np.concatenate([after_projection, before_projection])
        # −log F_y = 2 Σ p_e over the flips that change y, and ∂p/∂log F inverts that.
        by_fidelity = np.multiply.outer(-np.linalg.inv(2.0 * self._odd).T, np.ones(len(left)))
        #: The derivatives of the rates. A decay adds nothing to a rate's mean over the cells.
        #: Axes: parameter, flip, cell.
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
        """Return the information in the events seen, given the ``rounds`` by depth and cell."""
        seen = self._shows_as[1:] @ rates
        slopes = self._shows_as[1:] @ self._slopes
        return np.tensordot(rounds, np.einsum("psc,qsc->cpq", slopes / seen, slopes), 1)

    def in_last_readout(
        self, rates: np.ndarray, rounds: np.ndarray, parity: int, amplitude: float
    ) -> np.ndarray:
        """Return the information in a parity that is read once; its log amplitude comes last.

        Events of one kind have ρ = 1 − 2c/r, where r is their rate and c that of those which change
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
        # Each kind of event that is seen, by what it shows as and by its cell.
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

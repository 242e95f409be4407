"""The flips that a lone qubit's chain implies for a shot: how many, and how far apart."""

from __future__ import annotations

import numpy as np

from ..markov.engine import Chain
from ..markov.models import round_kinds
from ..records import LoneRecord

_SHOTS_AVERAGED = 32


def histogram_of(record: LoneRecord) -> np.ndarray:
    """Return the number of shots with each flip count."""
    return np.bincount(record.flip_counts[0], minlength=record.depth)


def sample_twirls(record: LoneRecord) -> np.ndarray:
    """Return a few twirls spread over the run."""
    twirls = record.twirl[0]
    return twirls[:: -(-len(twirls) // _SHOTS_AVERAGED)] if twirls.any() else twirls[:1]


def count_distribution(chain: Chain, record: LoneRecord) -> np.ndarray:
    """Return the probability of each flip count, averaged over a sample of twirls and gaps.

    It is the inverse Fourier transform of ⟨z^flips⟩ at the roots of unity.
    """
    twirls = sample_twirls(record)
    counted = np.ones((len(twirls), record.depth - 1), bool)
    if record.present is not None:
        shots = np.linspace(0, len(record.counts) - 1, 4 * _SHOTS_AVERAGED).astype(int)
        twirls = record.twirl[0, record.circuit[shots]]
        counted = record.counted[shots]
    points = np.exp(-2j * np.pi * np.fft.rfftfreq(record.depth))
    transform = _generating_function(chain, twirls, counted, points).mean(axis=0)
    return np.maximum(np.fft.irfft(transform, record.depth), 0)


def _generating_function(
    chain: Chain, twirls: np.ndarray, counted: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Return the mean of z ** (flips where ``counted``), for each twirl and z in ``points``.

    This is the forward algorithm with the last reading as part of the state, and a factor z for
    every flip.
    """
    kinds = round_kinds(twirls, 1)
    reads = chain.emissions[0]  # axes: physical reading, state
    # Axes: twirl, state, last physical reading, point.
    weight = chain.transitions[kinds[:, 0], :, :1, None] * reads.T[..., None] + 0 * points
    for t in range(1, twirls.shape[1]):
        flat = weight.reshape(*weight.shape[:2], -1).view(float)
        moved = (chain.transitions[kinds[:, t]] @ flat).view(complex).reshape(weight.shape)
        # A change of twirl turns an equal physical reading into a flip.
        changed = (twirls[:, t] != twirls[:, t - 1])[:, None, None, None]
        z = np.where(counted[:, t - 1, None, None, None], points, 1)
        weight = np.where(changed, z, 1) * moved + np.where(changed, 1, z) * moved[:, :, ::-1]
        weight *= reads.T[..., None]
    return weight.sum(axis=(1, 2))


def odd_probability(chain: Chain, twirls: np.ndarray) -> np.ndarray:
    """Return the chance that the first and last readings differ, under each twirl (the last axis).

    With z each state's mean physical reading (±1) and x the twirls (±1), their mean product is
    x_0 x_N zᵀ T_N … T_1 diag(z) T_0 |0⟩.
    """
    kinds = round_kinds(twirls, 1)
    # P(0) − P(1) of the MCM, whose axis of length 1 broadcasts over the twirls.
    z = chain.emissions[..., :1, 0, :] - chain.emissions[..., :1, 1, :]
    weight = z * chain.transitions[..., 0][..., kinds[:, 0], :]
    for t in range(1, twirls.shape[1]):
        weight = np.einsum("...ts,...s->...t", chain.transitions[..., kinds[:, t], :, :], weight)
    twirl_signs = 1.0 - 2 * (twirls[:, 0] ^ twirls[:, -1])
    return (1 - twirl_signs * (z * weight).sum(axis=-1)) / 2


def run_distribution(chain: Chain, record: LoneRecord) -> np.ndarray:
    """Return the probability of exactly two flips. Axes: first reading, rounds between them − 1.

    A shot with the readings r has the probability 1ᵀ Π diag(e(r_t)) T_t |0⟩, summed here over the
    places of the run.
    """
    twirls = sample_twirls(record)
    kinds = round_kinds(twirls, 1)
    rounds = record.depth
    states = chain.emissions.shape[-1]
    probabilities = np.zeros((2, rounds - 2))
    for outer in (0, 1):
        # Each round's matrix diag(e) T, for reading the value outside the run and that inside it.
        # Axes: round, twirl, next state, state.
        outside, inside = (
            (chain.emissions[0][twirls ^ bit][..., None] * chain.transitions[kinds]).swapaxes(0, 1)
            for bit in (outer, 1 - outer)
        )
        rest = np.ones((rounds + 1, len(twirls), 1, states))  # of staying outside from each round
        for t in range(rounds - 1, 0, -1):
            rest[t] = rest[t + 1] @ outside[t]
        before = outside[0][..., :1]
        running = np.zeros((len(twirls), states, 0))  # the last axis is the run's length so far
        for t in range(1, rounds - 1):
            running = inside[t] @ np.concatenate([before, running], axis=-1)
            before = outside[t] @ before
            probabilities[outer, :t] += (rest[t + 1] @ running).mean(axis=(0, 1))
    return probabilities

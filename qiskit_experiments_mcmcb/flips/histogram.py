"""The histogram of flips in a shot: what a chain predicts, the binomial test, and the tail."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from ..markov.engine import Chain
from ..markov.models import ChainParameter, round_kinds
from ..records import SingleQubitRecord
from .selection import PiecewiseFit

#: Upper limits hold for leakage that lasts at least this many rounds.
LIMIT_LIFETIME = 5.0
#: The most twirls that a predicted distribution is averaged over.
_SAMPLED_TWIRLS = 32
#: The fewest shots that a bin of the χ² test must expect, and that a tail must hold.
_LEAST_EXPECTED = _LEAST_TAIL_SHOTS = 10


def histogram_of(record: SingleQubitRecord) -> np.ndarray:
    """Return the number of shots with each flip count."""
    return np.bincount(record.flip_counts[0], minlength=record.depth)


def sample_twirls(record: SingleQubitRecord) -> np.ndarray:
    """Return a few twirls spread over the run."""
    twirls = record.twirl[0]
    return twirls[:: -(-len(twirls) // _SAMPLED_TWIRLS)] if twirls.any() else twirls[:1]


def count_distribution(chain: Chain, record: SingleQubitRecord) -> np.ndarray:
    """Return the probability of each flip count, averaged over sampled twirls and missing rounds.

    It is the inverse Fourier transform of ⟨z^flips⟩ at the roots of unity.
    """
    twirls = sample_twirls(record)
    counted = np.ones((len(twirls), record.depth - 1), bool)
    if record.present is not None:
        shots = np.linspace(0, len(record.counts) - 1, 4 * _SAMPLED_TWIRLS).astype(int)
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


def run_distribution(chain: Chain, record: SingleQubitRecord) -> np.ndarray:
    """Return the probability of exactly two flips. Axes: first reading, rounds between them − 1.

    A shot with the readings r has the probability 1ᵀ Π diag(e(r_t)) T_t |0⟩, summed here over the
    round at which the run between the two flips begins.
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


class Tail(NamedTuple):
    """The term ``amplitude * decay**flips`` of a histogram, fitted from the count ``first`` on.

    These are εA and λ_d in Eq. (62) of the paper.
    """

    amplitude: float
    decay: float
    first: int
    #: A shot's influence on the amplitude and the decay. Axes: its flip count, parameter.
    influence: np.ndarray


def binomial_p_value(record: SingleQubitRecord) -> float:
    """Test the histogram against the binomial, Eq. (38) of the paper; NaN if it is too narrow.

    Each group has its own rate. Given its total, the flip counts are hypergeometric, so no rate has
    to be fitted: a shot with n of its group's N pairs of readings has k of its K flips with the
    probability C(K, k) C(N − K, n − k)/C(N, n). Pearson's χ² compares their sum with the data.
    """
    pairs = record.counted.sum(axis=1)
    group_pairs = np.rint(np.bincount(record.group, pairs)).astype(int)
    group_flips = np.rint(np.bincount(record.group, record.flip_counts[0])).astype(int)
    # Shots of one group with equally many pairs of readings have the same distribution.
    keys, repeats = np.unique(record.group * record.depth + pairs, return_counts=True)
    flips = np.arange(record.depth)
    expected = np.zeros(record.depth)
    for batch in np.array_split(np.arange(len(keys)), 1 + len(keys) // 1000):
        groups, shot_pairs = np.divmod(keys[batch, None], record.depth)
        logs = stats.hypergeom.logpmf(
            flips, np.maximum(group_pairs[groups], 1), group_flips[groups], shot_pairs
        )
        expected += repeats[batch] @ np.exp(logs)

    # Counts are merged into bins that each expect enough shots for χ² to hold.
    edges = [0]
    filled = 0.0
    remaining = float(len(record.counts))
    for count, shots in enumerate(expected):
        filled += shots
        remaining -= shots
        if min(filled, remaining) >= _LEAST_EXPECTED:
            edges.append(count + 1)
            filled = 0.0
    if len(edges) < 3:
        return float("nan")
    seen = np.add.reduceat(histogram_of(record), edges)
    expected = np.add.reduceat(expected, edges)
    freedom = len(edges) - 2  # The numbers of shots and of flips are both given.
    return float(stats.chi2.sf(np.sum((seen - expected) ** 2 / expected), freedom))


def fit_tail(record: SingleQubitRecord, body: np.ndarray) -> Tail | None:
    """Fit ``body + amplitude * decay**flips`` to the counts at which the tail dominates.

    Return ``None`` if no decaying tail stands clear of ``body``.

    The fit maximises the Poisson likelihood Σ (n log m − m), for the counts n and their means m.
    Its parameters are the logarithms of the tail's shots at the first count, and of the decay. One
    more shot moves them by I⁻¹ ∇m/m, with the information I = Σ ∇m ∇mᵀ/m.
    """
    beyond = _tail_sums(histogram_of(record))
    clear = np.flatnonzero(beyond > 10 * len(record.counts) * _tail_sums(body))
    if not clear.size or beyond[clear[0]] < _LEAST_TAIL_SHOTS:
        return None
    first = int(clear[0])
    seen = histogram_of(record)[first:]
    background = len(record.counts) * body[first:] + 1e-12
    if np.count_nonzero(seen) < 3:
        return None
    steps = np.arange(len(seen))
    design = np.vander(steps, 2, increasing=True)

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        tail = np.exp(design @ logs)
        mean = background + tail
        return mean.sum() - seen @ np.log(mean), design.T @ (tail * (1 - seen / mean))

    # A geometric distribution with the mean k has the ratio k/(1 + k).
    slope = -np.log1p(seen.sum() / (seen @ steps))
    guess = [np.log(seen.sum() * -np.expm1(slope)), slope]
    logs = optimize.minimize(cost, guess, jac=True, bounds=[(-10, 30), (-5, 0)]).x
    if not -5 < logs[1] < 0:
        return None
    tail = np.exp(design @ logs)
    scores = design * (tail / (background + tail))[:, None]
    influence = np.zeros((record.depth, 2))
    influence[first:] = scores @ np.linalg.inv(scores.T @ (design * tail[:, None]))
    # The amplitude is a share of the shots at 0 flips, so its log lacks first × log(decay).
    to_origin = np.array([[1, 0], [-first, 1]])
    values = np.exp(logs @ to_origin) / [len(record.counts), 1]
    return Tail(values[0], values[1], first, influence @ to_origin * values)


def leakage_limits(
    record: SingleQubitRecord, memoryless: PiecewiseFit, body: np.ndarray, significance: float
) -> tuple[float, float] | None:
    """Return upper limits on the leakage rate and the tail's amplitude, if the data set any.

    Every shot beyond some flip count is attributed to leakage that reads as a coin toss. The count
    is the one at which the ``memoryless`` chain, of histogram ``body``, expects the best limit.

    If n of N shots lie beyond it, and a leak puts a shot there with the efficiency ε, at most the
    share f = U(n)/(Nε) has leaked, with U Poisson's upper limit. The rate is −log(1 − f)/depth. A
    leak that stays with the probability s has a tail that decays by s/(2 − s) per flip, and the
    amplitude is that of such a tail with the share fε beyond the count.
    """
    stay = 1 - 1 / LIMIT_LIFETIME
    probe = 0.01  # the share of shots that are made to leak, to measure ε
    rate = probe / record.depth
    leaks = {ChainParameter("leakage_per_mcm"): rate, ChainParameter("leakage_stay"): stay}
    leaky = np.zeros(record.depth)
    for stretch, share in zip(memoryless.stretches, memoryless.shares, strict=True):
        chain = stretch.model.with_leakage(0).chain_of_bits(stretch.fit.parameters | leaks)
        leaky += share * count_distribution(chain, stretch.record)
    efficiency = _tail_sums(leaky - (1 - probe) * body) / probe
    efficiency = np.maximum(efficiency, 1e-12)
    expected = stats.gamma.isf(significance, 1 + len(record.counts) * _tail_sums(body))
    cut = np.argmin(expected / efficiency)
    leaked = stats.gamma.isf(significance, 1 + histogram_of(record)[cut:].sum())
    leaked /= len(record.counts) * efficiency[cut]
    if leaked >= 1:
        return None
    decay = stay / (2 - stay)
    amplitude = leaked * efficiency[cut] * (1 - decay) / decay**cut
    return float(-np.log1p(-leaked) / record.depth), float(min(amplitude, 1))


def _tail_sums(histogram: np.ndarray) -> np.ndarray:
    """Return the sum over each flip count and all higher ones."""
    return np.cumsum(histogram[::-1])[::-1]

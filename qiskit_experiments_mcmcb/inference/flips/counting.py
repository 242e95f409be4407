"""The distribution of the number of flips in a shot, under a lone qubit's chain."""

from __future__ import annotations

import numpy as np

from ..markov.engine import Chain
from ..markov.models import round_kinds
from ..records import Record

_TWIRLS_AVERAGED = 32


def histogram_of(record: Record) -> np.ndarray:
    """Return the number of shots with each flip count."""
    return np.bincount(record.flip_counts[0], minlength=record.depth)


def sample_twirls(record: Record) -> np.ndarray:
    """Return a few twirls spread over the run."""
    twirls = record.twirl[0]
    return twirls[:: -(-len(twirls) // _TWIRLS_AVERAGED)] if twirls.any() else twirls[:1]


def count_distribution(chain: Chain, record: Record) -> np.ndarray:
    """Return the probability of each flip count, averaged over a sample of the twirls."""
    points = np.exp(-2j * np.pi * np.fft.rfftfreq(record.depth))
    transform = _generating_function(chain, sample_twirls(record), points).mean(axis=0)
    return np.maximum(np.fft.irfft(transform, record.depth), 0)


def odd_probability(chain: Chain, twirls: np.ndarray) -> np.ndarray:
    """Return the probability of an odd flip count under each twirl (the last axis)."""
    return (1 - _generating_function(chain, twirls, np.array([-1.0]))[..., 0]) / 2


def _generating_function(chain: Chain, twirls: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the mean of z ** (flip count), for each twirl and each z in ``points``."""
    kinds, reads = round_kinds(twirls, 1), chain.emissions[..., :1, None, :, :]
    # Axes: twirl, point, last physical reading, state.
    weight = chain.transitions[..., 0][..., kinds[:, 0], None, None, :] * reads
    for t in range(1, twirls.shape[1]):
        moved = weight @ chain.transitions[..., kinds[:, t], None, :, :].swapaxes(-1, -2)
        # A change of twirl turns an equal physical reading into a flip.
        changed = (twirls[:, t] != twirls[:, t - 1])[:, None, None, None]
        z = points[:, None, None]
        weight = np.where(changed, z, 1) * moved + np.where(changed, 1, z) * moved[..., ::-1, :]
        weight = weight * reads
    return weight.sum(axis=(-2, -1)) * np.ones(len(points))

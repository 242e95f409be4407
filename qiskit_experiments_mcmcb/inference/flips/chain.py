"""The hidden Markov chain of a qubit that is read again and again.

The hidden states are 0 and 1, with the twirl undone, and optionally "leaked". The parameters are
probabilities that refer to the physical state. The likelihood advances a block of rounds at a
time, by looking up the block's transfer matrix under its twirl and readout bits.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .readouts import Readouts

FLIP = slice(0, 4)
"""Flips between rounds: from physical 0 and 1 if the twirl bit stays, then if it changes."""
MISREAD = slice(4, 6)
"""Misreads of physical 0 and 1."""
START = slice(6, 8)
"""Being in 1 at round 0, by that round's twirl bit."""
LEAK, STAY, LEAKED_READS_ONE = 8, 9, 10
"""Leakage. A parameter vector that ends before these describes the two-state chain."""

_CHUNK = 1000
"""Shots handled at once, so that the working arrays fit the cache."""
_COMPLEX_STEP = 1e-30
_TWIRLS_AVERAGED = 32


@dataclass(frozen=True)
class Blocks:
    """The readouts cut into blocks of rounds; only the first block may be shorter."""

    lengths: np.ndarray
    symbols: np.ndarray
    """Blocks by shots: the row of the transfer table."""

    @classmethod
    def cut(cls, data: Readouts) -> Blocks:
        """Cut ``data`` into blocks of two to five rounds."""
        length = min(max(data.rounds // 3, 2), 5)
        ends = np.arange(data.rounds, 0, -length)[::-1]
        lengths = np.diff(ends, prepend=0)
        symbols = np.empty((len(ends), data.shots), np.int16)
        for row, end, size in zip(symbols, ends, lengths, strict=True):
            twirl = _pack(data.twirls[:, max(end - size - 1, 0) : end])
            row[:] = (twirl << size)[data.twirl_index] + _pack(data.bits[:, end - size : end])
        symbols[0] += 2 * 4**length
        return cls(lengths, symbols)

    def flips(self) -> np.ndarray:
        """Count the flips inside each block, so that no two counts share a readout."""
        masks = (2 ** (self.lengths[:, None] - 1) - 1).astype(np.int16)
        return np.bitwise_count((self.symbols ^ (self.symbols >> 1)) & masks)


@dataclass(frozen=True)
class Likelihood:
    """The chain's account of every shot."""

    log: float
    scores: np.ndarray
    """Shots by free parameters: the gradient of the shot's log likelihood."""
    forecast: np.ndarray
    """Blocks by shots: the flips expected in the block, given all earlier readouts."""


def likelihood(theta: np.ndarray, free: np.ndarray, blocks: Blocks) -> Likelihood:
    """Run the forward-backward algorithm; ``free`` indexes the parameters to differentiate."""
    tables, expected = _tables(theta + 1j * _COMPLEX_STEP * np.eye(len(theta))[free], blocks)
    states = tables.shape[-1]
    table = np.ascontiguousarray(tables[0].real.transpose(1, 2, 0))
    slopes = np.ascontiguousarray(tables.imag.reshape(len(free), -1).T) / _COMPLEX_STEP
    count, shots = blocks.symbols.shape
    log, scores = 0.0, np.empty((shots, len(free)))
    forecast = np.empty((count, shots), np.float32)
    for first in range(0, shots, _CHUNK):
        part = slice(first, first + _CHUNK)
        symbols = blocks.symbols[:, part].astype(np.intp)
        size = symbols.shape[1]
        transfer = [table.take(row, axis=2) for row in symbols]
        before, after = np.empty((2, count, states, size))
        norms = np.empty((count, size))
        state = np.full((states, size), 1 / states)
        for block in range(count):
            before[block] = state
            state = np.einsum("is,ijs->js", state, transfer[block])
            norms[block] = state.sum(axis=0)
            state /= norms[block]
        state = np.ones((states, size))
        for block in reversed(range(count)):
            after[block] = state / norms[block]
            state = np.einsum("ijs,js->is", transfer[block], after[block])
        log += np.log(norms).sum()
        forecast[:, part] = np.einsum("bis,ibs->bs", before, expected.take(symbols, axis=1))
        # The gradient by each table entry, chained with the entry's gradient by the parameters.
        weights = (before[:, :, None] * after[:, None]).reshape(-1, size).T.ravel()
        entries = symbols.T.astype(np.int32).ravel()
        entries = np.add.outer(np.arange(states**2, dtype=np.int32), entries * states**2).T.ravel()
        starts = np.arange(size + 1, dtype=np.int32) * (count * states**2)
        scores[part] = sparse.csr_array((weights, entries, starts), (size, len(slopes))) @ slopes
    return Likelihood(log, scores, forecast)


def count_distribution(theta: np.ndarray, data: Readouts) -> np.ndarray:
    """Return the probability of each flip count, averaged over a sample of the twirls."""
    points = np.exp(-2j * np.pi * np.fft.rfftfreq(data.rounds))
    transform = _generating_function(theta, sample_twirls(data), points).mean(axis=0)
    return np.maximum(np.fft.irfft(transform, data.rounds), 0)


def odd_probability(theta: np.ndarray, twirls: np.ndarray) -> np.ndarray:
    """Return the probability of an odd flip count under each twirl."""
    return (1 - _generating_function(theta, twirls, np.array([-1.0]))[:, 0]) / 2


def sample_twirls(data: Readouts) -> np.ndarray:
    """Return a few twirls spread over the run."""
    return data.twirls[:: -(-len(data.twirls) // _TWIRLS_AVERAGED)]


def _pack(bits: np.ndarray) -> np.ndarray:
    packed = np.zeros(len(bits), np.uint8)
    for column in bits.T:
        packed = 2 * packed + column
    return packed.astype(np.int16)


def _matrices(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return start[twirl, s], move[earlier twirl, twirl, s, s'] and emit[twirl, readout, s]."""
    states = 3 if len(theta) > LEAK else 2
    leak, stay, one = theta[LEAK:] if states == 3 else (0, 0, 0)
    start, move, emit = (np.empty(s, theta.dtype) for s in [(2, 3), (2, 2, 3, 3), (2, 2, 3)])
    start[:, 2], move[..., 2], move[..., 2, :] = leak, leak, [(1 - stay) / 2, (1 - stay) / 2, stay]
    start[:, :2] = (1 - leak) * np.stack([1 - theta[START], theta[START]], axis=1)
    for earlier, twirl, state in np.ndindex(2, 2, 2):
        flip = theta[FLIP][2 * (earlier ^ twirl) + (state ^ earlier)]
        move[earlier, twirl, state, [state, 1 - state]] = (1 - leak) * (1 - flip), (1 - leak) * flip
    for twirl, state in np.ndindex(2, 2):
        misread = theta[MISREAD][state ^ twirl]
        emit[twirl, [state, 1 - state], state] = 1 - misread, misread
        emit[twirl, state, 2] = one if state ^ twirl else 1 - one
    return start[:, :states], move[..., :states, :states], emit[..., :states]


def _tables(thetas: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return each vector's transfer matrices by symbol, and expected flips by state and symbol."""
    start, move, emit = (np.stack(part) for part in zip(*map(_matrices, thetas), strict=True))
    batch, _, states = start.shape
    step = move[:, :, :, None] * emit[:, None, :, :, None, :]
    opening = np.repeat((start[:, :, None] * emit)[:, :, :, None], states, axis=3)
    identity = np.broadcast_to(np.eye(states), (batch, 2, 1, states, states))
    tables, expected = [], []
    for table, steps in [(identity, blocks.lengths[-1]), (opening, blocks.lengths[0] - 1)]:
        for _ in range(steps):  # The axes are: vector, twirl bits, readout bits, state, state.
            twirls, readouts = table.shape[1:3]
            following = step[:, np.arange(twirls) % 2].transpose(0, 1, 4, 2, 3, 5)
            table = table.reshape(batch, twirls, -1, states) @ following.reshape(
                batch, twirls, states, -1
            )
            table = table.reshape(batch, twirls, readouts, states, 2, 2, states)
            table = table.transpose(0, 1, 4, 2, 5, 3, 6).reshape(
                batch, 2 * twirls, 2 * readouts, states, states
            )
        patterns = np.arange(table.shape[2])
        flips = np.bitwise_count((patterns ^ (patterns >> 1)) % (len(patterns) // 2))
        mean = np.einsum("wyij,y->iw", table[0].real, flips)
        expected.append(np.repeat(mean, len(patterns), axis=1))
        tables.append(table.reshape(batch, -1, states, states))
    return np.concatenate(tables, axis=1), np.concatenate(expected, axis=1)


def _generating_function(theta: np.ndarray, twirls: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the mean of z ** (flip count), for each twirl and each z in ``points``."""
    start, move, emit = _matrices(theta)
    z = points[:, None, None]
    weight = (start[:, None] * emit)[twirls[:, 0], None] * np.ones_like(z)
    for earlier, twirl in zip(twirls.T[:-1], twirls.T[1:], strict=True):
        moved = weight.reshape(len(twirls), -1, move.shape[-1]) @ move[earlier, twirl]
        moved = moved.reshape(weight.shape)
        weight = (moved + z * moved[:, :, ::-1]) * emit[twirl, None]
    return weight.sum(axis=(2, 3))

r"""The hidden Markov chain behind a setting's record, and the probabilities of records.

The state is the bits of the measured qubits. The other qubits are read only at the end, so in
their Fourier basis the chain splits into independent *sectors*, one for each parity of them.

A round permutes the parities as the gate does and scales parity :math:`y` by :math:`F_y`, which
holds all the symmetric noise of a cycle. Each measured qubit is then pulled toward physical 0 by
:math:`v`, read with contrast :math:`c = 1 - 2q` and asymmetry :math:`e`, and pulled by :math:`g`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

_CHUNK = 4096


class Records(NamedTuple):
    """Outcomes of one depth.

    A digit of ``rounds`` holds two bits per measured qubit: its reading, then its twirl. ``final``
    holds the last readouts, the measured qubits lowest.
    """

    rounds: np.ndarray
    final: np.ndarray
    counts: np.ndarray


class Chain:
    """A chain whose gate takes parity ``x`` to ``images[x]``; measured qubits are the low bits.

    The parameters are :math:`F_y` for each y ≠ 0, then ``c``, ``g``, ``v`` and ``e``, each for
    every measured qubit, then the fidelities of each prepared parity and each last readout.
    """

    def __init__(self, images: Sequence[int], num_measured: int):
        self.size, self.num_measured = len(images), num_measured
        self.states = s = 2**num_measured
        self.sectors = self.size // s
        self._origins = np.argsort(images)[1:] - 1
        self._parts = [
            self.size - 1,
            2 * num_measured,
            4 * num_measured,
            self.size - 1,
            num_measured,
        ]
        self._signs = linalg.hadamard(s).astype(float)

        self._transitions = np.zeros((self.size, self.sectors, s, s))
        for x, y in enumerate(images):
            self._transitions[y, x // s] = np.outer(self._signs[y % s], self._signs[x % s]) / s

    def guess(self) -> np.ndarray:
        """Return the probabilities of a typical device."""
        return np.repeat([3e-3, 1e-2, 2e-3, 5e-3, 1e-2], self._parts)

    def parameters(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the parameters for some probabilities of elementary errors, a row for each set.

        The errors are: each joint flip in a cycle; misreads of 0 and of 1; changes from 0 and from
        1, before and after the projection; each joint flip in preparation; and last misreads.
        Unlike the parameters they are redundant, but any positive values make a valid chain.
        """
        flips, misreads, changes, prepared, last = np.split(
            probabilities, np.cumsum(self._parts[:-1]), axis=1
        )
        zero, one = np.split(misreads, 2, axis=1)
        rise_before, fall_before, rise_after, fall_after = np.split(changes, 4, axis=1)
        after = 1 - rise_after - fall_after
        holds = np.arange(1, self.size)[:, None] >> np.arange(self.num_measured) & 1
        before_of, after_of = (
            np.where(holds, scale[:, None], 1).prod(axis=2)
            for scale in (1 - rise_before - fall_before, after)
        )
        anticommutes = 1 - linalg.hadamard(self.size)[1:, 1:]
        return np.hstack(
            [
                (1 - flips @ anticommutes) * before_of * after_of[:, self._origins],
                1 - zero - one,
                (fall_after - rise_after) / after,
                fall_before - rise_before,
                one - zero,
                (1 - prepared @ anticommutes) / after_of,
                (1 - 2 * last) * after,
            ]
        )

    def matrices(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the matrices of a round, of the preparation and of the last readout.

        Each has shape (parameter sets, symbols, sectors, states, states).
        """
        m, s, sets = self.num_measured, self.states, len(theta)
        one = np.ones((sets, 1))
        fidelities, local, prepared, last = np.split(
            theta, np.cumsum([self.size - 1, 4 * m, self.size - 1]), axis=1
        )
        rounds, readout = np.ones((2, sets, 1, 1, 1))
        reading, twirl = np.array([[1, -1, 1, -1], [1, 1, -1, -1]])[:, None, :, None, None]
        z, pull = np.diag([1.0, -1.0]), np.array([[0.5, 0.5], [-0.5, -0.5]])
        for j in range(m):
            c, g, v, e = local.reshape(sets, 4, m)[:, :, j].T[:, :, None, None, None]
            read = (np.eye(2) + reading * (c * z + e * twirl * np.eye(2))) / 2
            instrument = (np.eye(2) + g * twirl * pull) @ read @ (np.eye(2) + v * twirl * pull)
            rounds = _kron(instrument, rounds)
            contrast = last[:, j, None, None, None]
            readout = _kron((np.eye(2) + reading[:, :2] * contrast * z) / 2, readout)
        gate = np.einsum("py,yuab->puab", np.hstack([one, fidelities]), self._transitions)
        start = np.hstack([one, prepared]).reshape(sets, self.sectors, s) @ self._signs / s
        parities = linalg.hadamard(self.sectors)[None, :, None, :, None, None] / self.sectors
        return (
            rounds[:, :, None] @ gate[:, None],
            start[:, None, :, :, None] * np.eye(s),
            (parities * readout[:, None, :, None]).reshape(sets, -1, self.sectors, s, s),
        )


def _kron(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Join two qubits' instruments, each with shape (sets, symbols, states, states)."""
    joint = np.einsum("pxab,pycd->pxyacbd", high, low)
    size = high.shape[-1] * low.shape[-1]
    return joint.reshape(len(joint), -1, size, size)


class Likelihood:
    """The forward-backward algorithm for some records, several rounds at a step.

    The product for every possible block of rounds is tabulated, with its derivatives. A record
    then costs one small product per block, and its score one sparse sum over the table.
    """

    def __init__(self, chain: Chain, records: Sequence[Records]):
        self.chain, self._alphabet = chain, 4**chain.num_measured
        many = sum(len(part.counts) for part in records) > 50_000
        self._block = max((6 if many else 4) // chain.num_measured, 1)
        self._offsets = np.cumsum([0] + [self._alphabet**k for k in range(1, self._block + 1)])
        self._symbols = [self._encode(part) for part in records if len(part.counts)]
        self.counts = np.concatenate([part.counts for part in records])

    def _encode(self, records: Records) -> np.ndarray:
        depth, prepare = records.rounds.shape[1], self._offsets[-1]
        rounds = np.ascontiguousarray(records.rounds.T)
        symbols = np.zeros((2 + -(-depth // self._block), len(records.counts)), dtype=np.int32)
        for row, first in zip(symbols[1:], range(0, depth, self._block), strict=False):
            block = rounds[first : first + self._block]
            for digit in block[::-1]:
                row *= self._alphabet
                row += digit
            row += self._offsets[len(block) - 1]
        symbols[0], symbols[-1] = prepare, prepare + 1 + records.final
        return symbols

    def _table(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table and its derivatives, which a complex step gives exactly."""
        rounds, prepare, readout = self.chain.matrices(theta + 1e-30j * np.eye(len(theta)))
        blocks = [rounds]
        for _ in range(1, self._block):
            later, earlier = rounds[:, :, None], blocks[-1][:, None]
            product = sum(
                later[..., :, k, None] * earlier[..., k, None, :] for k in range(rounds.shape[-1])
            )
            blocks.append(np.reshape(product, (len(theta), -1, *rounds.shape[2:])))
        table = np.concatenate([*blocks, prepare, readout], axis=1)
        slopes = np.ascontiguousarray(table.imag.reshape(len(theta), -1).T) * 1e30
        return np.ascontiguousarray(np.moveaxis(table[0].real, 0, -1)), slopes

    def evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray] | None:
        """Return the log-likelihood and each record's score, or ``None`` if one is impossible."""
        table, slopes = self._table(theta)
        logs, scores = [], []
        with np.errstate(all="ignore"):
            for symbols in self._symbols:
                for first in range(0, symbols.shape[1], _CHUNK):
                    log, score = _forward_backward(
                        table, slopes, symbols[:, first : first + _CHUNK]
                    )
                    if not np.isfinite(log).all():
                        return None
                    logs.append(log)
                    scores.append(score)
        return float(self.counts @ np.concatenate(logs)), np.concatenate(scores)


def _forward_backward(
    table: np.ndarray, slopes: np.ndarray, symbols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (steps, count), (sectors, states) = symbols.shape, table.shape[:2]
    forward = np.ones((steps + 1, sectors, states, count))
    scales = np.ones((steps, count))
    matrices = [table.take(row, axis=-1) for row in symbols]
    for k in range(steps):
        np.einsum("uabn,ubn->uan", matrices[k], forward[k], out=forward[k + 1])
        if k % 4 == 3:  # often enough that nothing underflows
            scales[k] = np.abs(forward[k + 1, 0]).sum(axis=0)
            forward[k + 1] /= scales[k]
    total = forward[-1].sum(axis=(0, 1))
    backward = np.ones((sectors, states, count)) / total
    entries = sectors * states * states
    outer = np.empty((count, steps, entries))
    for k in reversed(range(steps)):
        if k % 4 == 3:
            backward /= scales[k]
        outer[:, k] = (backward[:, :, None] * forward[k][:, None]).reshape(entries, count).T
        backward = np.einsum("uabn,uan->ubn", matrices[k], backward)
    columns = np.arange(len(slopes), dtype=np.int32).reshape(-1, entries).take(symbols.T, axis=0)
    ends = np.arange(count + 1, dtype=np.int32) * np.int32(steps * entries)
    weights = sparse.csr_array((outer.ravel(), columns.ravel(), ends), shape=(count, len(slopes)))
    return np.log(total) + np.log(scales[3::4]).sum(axis=0), weights @ slopes

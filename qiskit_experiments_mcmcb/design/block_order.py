r"""The order of a shot's blocks.

Blocks of all lengths must share one amplitude. But a block's amplitude depends on what came before
it: leaked population builds up along a shot, and more so after long blocks. All twirls of a setting
have one order, so that a random one would leave a bias. The order is therefore shuffled until each
length has nearly the same mean *history*

.. math:: h_j = \sum_{i<j} s^{j-i-1} x_i

for any chance s that a leak outlasts a block, with :math:`x_i` the cycles of block i, or else 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import signal

#: The values of s.
_STAYS = (0.0, 0.5, 0.8, 0.94, 1.0)
#: So often the best of so many exchanges of two blocks is made.
_STEPS, _EXCHANGES = 60, 48


@lru_cache(maxsize=64)
def balanced_order(part: Sequence[int], num_parts: int) -> tuple[int, ...]:
    """Return the lengths of a shot's blocks: those of a ``part``, shuffled anew for each part."""
    rng = np.random.default_rng(0)  # runs with the same lengths can then share their decays
    size, rows = len(part), np.arange(1, _EXCHANGES)
    best = np.concatenate([rng.permutation(part) for _ in range(num_parts)])
    for _ in range(_STEPS):
        orders = np.tile(best, (_EXCHANGES, 1))  # of which the first stays as it is
        starts = size * rng.integers(num_parts, size=len(rows))
        first, second = starts + rng.integers(size, size=(2, len(rows)))
        orders[rows, first], orders[rows, second] = best[second], best[first]
        best = orders[_imbalance(orders).argmin()]
    return tuple(best.tolist())


def _imbalance(orders: np.ndarray) -> np.ndarray:
    """Return Σ n (h̄_k/h̄ − 1)² over the histories, and over the lengths k, each with n blocks.

    The axes of ``orders`` are the order and the block.
    """
    total = np.zeros(len(orders))
    is_of_length = [orders == length for length in np.unique(orders[0])]
    for stay in _STAYS:
        for added in (orders, np.ones(orders.shape)):
            history = signal.lfilter([0, 1], [1, -stay], added, axis=1)
            deviation = history / history.mean(axis=1, keepdims=True) - 1
            for chosen in is_of_length:
                total += (deviation * chosen).sum(axis=1) ** 2 / chosen[0].sum()
    return total

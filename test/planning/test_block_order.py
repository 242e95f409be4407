"""The order of a shot's blocks."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb.planning.blocks import balanced_order

PART = (4, 4, 4, 8, 26, 80, 80, 80, 80)


@pytest.mark.parametrize("seed", range(5))
def test_every_part_has_the_same_lengths(seed):
    rng = np.random.default_rng(seed)
    part, num_parts = tuple(rng.choice([2, 4, 12, 40], 7).tolist()), int(rng.integers(1, 6))
    order = np.reshape(balanced_order(part, num_parts), (num_parts, -1))
    assert (np.sort(order, axis=1) == sorted(part)).all()


def bias_from_leaks(order, per_gate, per_mcm, stay):
    """Return the slope that a block's amplitude has with its length, as leaks build up."""
    leaked, amplitudes = 0.0, []
    for length in order:
        amplitudes.append(1 - leaked)
        leaked = stay * (leaked + (1 - leaked) * (per_gate * length + per_mcm))
    return np.polyfit(order, np.log(amplitudes), 1)[0]


@pytest.mark.parametrize("leaks", [(2.5e-4, 0, 0.87), (0, 1e-3, 0.94), (1e-4, 3e-4, 0.997)])
@pytest.mark.parametrize("num_parts", [3, 6])
def test_leaks_that_build_up_bias_it_less_than_a_random_order(leaks, num_parts):
    rng = np.random.default_rng(1)
    of_random = [bias_from_leaks(rng.permutation(PART * num_parts), *leaks) for _ in range(100)]
    balanced = bias_from_leaks(balanced_order(PART, num_parts), *leaks)
    # No order can balance the very first block, which has no leaks before it at all.
    assert abs(balanced) < min(np.std(of_random) / 2, 3e-5)

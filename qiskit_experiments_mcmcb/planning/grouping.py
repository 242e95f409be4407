"""Which couplers of a survey run at the same time.

A group runs for as long as its noisiest pair needs, at the pace of its slowest gate. So the groups
are a colouring of the couplers' conflicts in which noisy pairs, and slow ones, are together.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import rustworkx as rx
from qiskit.transpiler import Target

from .calibration import TypicalDevice, rough_noise
from .couplers import Couplers, GateOnCoupler
from .depths import TOO_NOISY
from .idling import LEAST_WAIT

#: The lengths, in cycles, that are tried for a long block.
_LENGTHS = np.geomspace(4, 256, 13)
#: What a group costs however quiet it is, for its job, its angles and its idle rates. The unit of
#: all times here is that of the median pair.
_OVERHEAD = 1.3
#: A group's time is the maximum over its pairs. The search takes this p-norm for it, which also
#: falls when one of several noisy pairs leaves the group.
_NORM = 12
#: The temperature of each pass of the search, and the chance that a pass tries an exchange.
_TEMPERATURES, _TRIED = 0.1 * np.linspace(1, 0, 60) ** 2, 0.7
#: The greedy colouring is kept unless the search saves this share of its time.
_LEAST_SAVING = 0.02


def parallel_groups(couplers: Couplers, distance: int, target: Target) -> list[list[int]]:
    """Return the indices of the gates that run together, which have one name and are not near."""
    conflicts, times = _conflicts(couplers, distance), _GroupTimes(couplers.gates, target)
    colour_of = rx.graph_greedy_color(conflicts, strategy=rx.ColoringStrategy.Saturation)
    greedy = np.array([colour_of[k] for k in range(len(couplers.gates))])
    best = min(_annealed(greedy, conflicts, times), key=times.of_colouring)
    if times.of_colouring(best) > (1 - _LEAST_SAVING) * times.of_colouring(greedy):
        best = greedy
    return sorted(np.flatnonzero(best == colour).tolist() for colour in np.unique(best))


def _annealed(
    colours: np.ndarray, conflicts: rx.PyGraph, times: _GroupTimes
) -> Iterator[np.ndarray]:
    """Yield the colouring after each pass of simulated annealing, which exchanges *Kempe chains*.

    Such a chain is the gates of two colours that conflicts connect. They can swap their colours,
    and still not conflict.
    """
    rng = np.random.default_rng(0)  # the groups depend on the calibration alone
    for temperature in _TEMPERATURES:
        for two in combinations(np.unique(colours).tolist(), 2):
            current = sum(times.of(colours == colour, _NORM) for colour in two)
            for chain in _kempe_chains(conflicts, np.isin(colours, two)):
                if rng.random() < _TRIED:
                    trial = colours.copy()
                    trial[chain] = sum(two) - colours[chain]
                    changed = sum(times.of(trial == colour, _NORM) for colour in two)
                    if changed < current + temperature * rng.exponential():
                        colours, current = trial, changed
        yield colours


def _conflicts(couplers: Couplers, distance: int) -> rx.PyGraph:
    """Return the graph whose edges join the gates that differ in name or are too near."""
    device, conflicts = rx.PyGraph(), rx.PyGraph()
    device.extend_from_edge_list([(a, b) for a, b in couplers.edges])
    apart = rx.distance_matrix(device, null_value=float("inf"))
    np.fill_diagonal(apart, 0)
    names, pairs = map(np.array, zip(*couplers.gates, strict=True))
    nearest = apart[pairs[:, None, :, None], pairs[None, :, None, :]].min(axis=(2, 3))
    in_conflict = np.triu((nearest < distance) | (names[:, None] != names), 1)
    conflicts.add_nodes_from(range(len(names)))
    conflicts.add_edges_from_no_data([(a, b) for a, b in np.argwhere(in_conflict).tolist()])
    return conflicts


def _kempe_chains(conflicts: rx.PyGraph, among: np.ndarray) -> list[list[int]]:
    subgraph = conflicts.subgraph(np.flatnonzero(among).tolist())
    chains = (sorted(subgraph[k] for k in nodes) for nodes in rx.connected_components(subgraph))
    return sorted(chains)


class _GroupTimes:
    r"""The QPU time in which a group reaches a precision, up to a factor that all groups share.

    A block of k cycles takes the time :math:`t_k`, and gives :math:`\log m = \log A - Lk` with the
    variance :math:`v_k = 1/m^2 - 1`. With the best division of the time T between the lengths 0 and
    k, the loss L has :math:`σ^2 T = (\sqrt{v_0 t_0} + \sqrt{v_k t_k})^2 / k^2`.
    """

    def __init__(self, gates: list[GateOnCoupler], target: Target):
        pairs = [rough_noise(name, TypicalDevice(target, qubits)) for name, qubits in gates]
        loss, amplitude, cycle, mcm, idle_rate = np.array(pairs).T[..., None, None]
        paces, self._pace_of = np.unique(cycle.ravel(), return_inverse=True)
        # Axes: pair, the cycle's duration in its group, and the length k.
        waits = np.maximum(paces[:, None] - cycle, 0)

        def time(loss: np.ndarray, seconds: np.ndarray | float) -> np.ndarray:
            at_0 = np.sqrt((amplitude**-2 - 1) * mcm)
            variances = np.exp(np.minimum(2 * loss * _LENGTHS, 50)) / amplitude**2 - 1
            at_k = np.sqrt(variances * (mcm + seconds * _LENGTHS))
            return ((at_0 + at_k) ** 2 / _LENGTHS**2).min(axis=2, keepdims=True)

        of_gate = time(loss + idle_rate * waits, paces[:, None])
        # A wait is taken out by the idle rates, whose settings need time too. Two variances that
        # add, and that take the times a and b alone, take (√a + √b)² together.
        of_wait = time(idle_rate * LEAST_WAIT, LEAST_WAIT) * (waits / LEAST_WAIT) ** 2
        #: Axes: pair, the cycle's duration in its group.
        self._times = ((np.sqrt(of_gate) + np.sqrt(of_wait)) ** 2)[..., 0]
        alone = self._times[range(len(gates)), self._pace_of]
        self._times /= np.median(alone)
        self._times[alone > TOO_NOISY**2 * np.median(alone)] = 0  # no plan holds these to its goal

    def of(self, members: np.ndarray, norm: float | None = None) -> float:
        """Return the time of the gates that a mask selects: their largest, or else a p-norm."""
        if not members.any():
            return 0.0
        of_pairs = self._times[members, self._pace_of[members].max()]
        return _OVERHEAD + float((of_pairs**norm).sum() ** (1 / norm) if norm else of_pairs.max())

    def of_colouring(self, colours: np.ndarray) -> float:
        """Return the time of all groups."""
        return sum(self.of(colours == colour) for colour in np.unique(colours))

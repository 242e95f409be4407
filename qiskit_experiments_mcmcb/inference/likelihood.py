"""Maximum-likelihood fits of whole records, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.settings import Hop, Path, Setting
from .chain import Chain, Likelihood, Records
from .decays import path_label, too_few_twirls
from .observations import Observations, Source
from .records import Shots
from .relaxation import relaxation_label

#: A chain's qubits plus its measured qubits; the work grows as 2 to this power.
_MAX_SIZE = 4
#: Newton's method runs on samples of about these many records before it sees them all.
_STAGES = (1500, 20_000)
_MAX_STEPS = 60
#: The weight of each imagined record; see :func:`_imagined`.
_IMAGINED_WEIGHT = 0.01


@dataclass(frozen=True)
class Region:
    """Qubits whose bits form a Markov chain of their own, the measured ones first.

    ``hops[x - 1]`` carries the parity ``x`` of them through a cycle and back to itself.
    """

    qubits: tuple[int, ...]
    num_measured: int
    hops: tuple[Hop, ...]

    @property
    def pattern(self) -> int:
        """The region's qubits."""
        return paulis.pattern(self.qubits)

    def parity(self, pauli: int) -> int:
        """Return the number of a Pauli's pattern within the region."""
        return paulis.subpatterns(self.qubits).index(paulis.support(pauli))


def regions(design: Design, setting: Setting, paths: Sequence[Path]) -> list[Region]:
    """Return the chains of a setting: whole blocks where they are small, else single qubits."""
    steady = {path.start: path.hops[0] for path in paths if len(path.hops) == 1}

    def region(measured: list[int], others: list[int]) -> list[Region]:
        qubits = (*measured, *others)
        if not measured or len(qubits) + len(measured) > _MAX_SIZE:
            return []
        patterns = paulis.subpatterns(qubits)[1:]
        if not all(x in steady and paulis.support(steady[x].held) in patterns for x in patterns):
            return []
        return [Region(qubits, len(measured), tuple(steady[x] for x in patterns))]

    found = []
    for block in design.model.blocks:
        measured = [q for q in block if q in setting.measured]
        whole = region(measured, [q for q in block if q not in measured])
        found += whole or [single for q in measured for single in region([q], [])]
    return found


@dataclass(frozen=True, eq=False)
class ChainFit:
    """A fitted chain. ``shares`` holds, for each depth, how each circuit moves the parameters."""

    region: Region
    chain: Chain
    groups: Sequence[Shots]
    theta: np.ndarray
    covariance: np.ndarray
    shares: list[np.ndarray]

    def observations(self, design: Design) -> Observations:
        """Return rows for each log F_y, then each log(1 − 2q), then each log(1 − γ)."""
        setting, region, m = self.groups[0].setting, self.region, self.region.num_measured
        problem = too_few_twirls(self.groups)
        terms, sources = [], []
        for hop in sorted(region.hops, key=lambda hop: region.parity(hop.held)):
            row = design.terms(setting.measured, [hop])
            terms.append({key: value for key, value in row.items() if key[0] != "misread"})
            label = path_label(design, setting, Path(hop.end, (hop,)))
            sources.append(Source(label, region.pattern, problem))
        for kind, q in product(("misread", "post"), region.qubits[:m]):
            terms.append({(kind, setting.measured, q): 1})
            misreads = f"the misreads of qubit {design.qubits[q]}"
            label = relaxation_label(design, q) if kind == "post" else misreads
            sources.append(Source(label, paulis.pattern([q]), problem))
        size = len(terms)
        signs = np.where(np.arange(size) < size - m, 1.0, -1.0)
        arguments = self.theta[:size] + (signs < 0)
        slopes = signs / arguments
        influence = sum(
            g.influence(s[:size]) for g, s in zip(self.groups, self.shares, strict=True)
        )
        return Observations(
            terms,
            signs * np.log(arguments),
            slopes[:, None] * influence,
            np.outer(slopes, slopes) * self.covariance[:size, :size],
            sources,
        )


def fit_chain(region: Region, groups: Sequence[Shots]) -> ChainFit | None:
    """Maximise the likelihood of a region's records; return ``None`` if that fails."""
    chain = Chain([0, *(region.parity(hop.held) for hop in region.hops)], region.num_measured)
    records = [_records(region, group) for group in groups]
    imagined = _imagined(chain, groups[-1].depth, twirled=bool(groups[-1].twirl.any()))
    total, theta = sum(len(part.counts) for part in records), chain.guess()
    for stride in [*(total // size for size in _STAGES if total > 2 * size), 1]:
        sample = [Records(*(array[::stride] for array in part)) for part in records]
        likelihood = Likelihood(chain, imagined + sample)
        guards = sum(len(part.counts) for part in imagined)
        if (found := _maximise(likelihood, theta, guards, 1.0 if stride == 1 else 10.0)) is None:
            return None
        theta, covariance, scores, step = found
    theta = theta + step
    m, size = region.num_measured, chain.size - 1
    if theta[: size + m].min() <= 0 or theta[size + m : size + 2 * m].min() <= -1:
        return None
    edges = guards + np.cumsum([0] + [len(group.counts) for group in groups])
    shares = [
        covariance @ group.totals(scores[first:last].T)
        for group, first, last in zip(groups, edges, edges[1:], strict=False)
    ]
    return ChainFit(region, chain, groups, theta, covariance, shares)


def _records(region: Region, group: Shots) -> Records:
    rounds = np.zeros(group.rounds.shape[1:], dtype=np.uint8)
    for j, q in enumerate(region.qubits[: region.num_measured]):
        slot = group.setting.measured.index(q)
        rounds += group.rounds[slot] * np.uint8(4**j)
        rounds += (group.twirl[slot] * np.uint8(2 * 4**j))[group.circuit]
    final = (1 << np.arange(len(region.qubits))) @ group.final[list(region.qubits)]
    return Records(rounds, final, group.counts)


def _imagined(chain: Chain, depth: int, twirled: bool) -> list[Records]:
    """Return a record for each single error, to be counted as a small fraction of a shot.

    They keep the probability of an error that never occurred above 0, and so keep the maximum
    finite. Together they weigh about as much as one error.
    """
    readings = ["0000", "0010", "0011", "1111", "1101", "1100"]
    twirls = ["0000", "1111", "0101", "1010"] if twirled else ["0000"]
    short = [
        [(int(r) + 2 * int(t)) * 4**j for r, t in zip(reading, twirl, strict=True)]
        for j, reading, twirl in product(range(chain.num_measured), readings, twirls)
    ]
    found = []
    for rounds in (np.array(short), 2 * twirled * (np.arange(depth)[None] % 2)):
        final = np.tile(np.arange(chain.size), len(rounds))
        weights = np.full(len(final), _IMAGINED_WEIGHT)
        found.append(Records(rounds.repeat(chain.size, axis=0).astype(np.uint8), final, weights))
    return found


def _maximise(
    likelihood: Likelihood, theta: np.ndarray, guards: int, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None:
    """Run Newton's method, with the scores' outer product for the curvature.

    It stops when the next step's χ² is below ``tolerance``, and returns the parameters, their
    covariance, the scores and that step. The first ``guards`` records are the imagined ones.
    """
    counts, current = likelihood.counts, likelihood.evaluate(theta)
    for _ in range(10):  # a fit to a sample can rule out a record that it has not seen
        if current is not None:
            break
        theta = theta + 0.2 * (likelihood.chain.guess() - theta)
        current = likelihood.evaluate(theta)
    for _ in range(_MAX_STEPS):
        if current is None:
            break
        height, scores = current
        information = (scores.T * counts) @ scores
        scale = np.outer(*[np.maximum(np.diag(information), 1e-30) ** -0.5] * 2)
        covariance = np.linalg.inv(information * scale + 1e-12 * np.eye(len(theta))) * scale
        gradient = counts @ scores
        step = covariance @ gradient
        if step @ gradient < tolerance:
            return theta, covariance, scores, step
        # Go at most nine tenths of the way to where an error's probability would vanish.
        step /= max(1.0, -(scores[:guards] @ step).min() / 0.9)
        for _ in range(12):
            if (current := likelihood.evaluate(theta + step)) is not None and current[0] > height:
                theta = theta + step
                break
            current, step = None, step / 2
    return None

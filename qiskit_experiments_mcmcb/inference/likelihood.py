"""Maximum-likelihood fits of whole records, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..design import paulis
from ..design.design import Design
from ..design.settings import Hop, Path, Setting
from .chain import Chain, Likelihood, Records
from .decays import at_least_one_error, path_label, too_few_twirls
from .observations import Observations, Source
from .records import Shots
from .relaxation import relaxation_label

#: A chain's qubits plus its measured qubits; the work grows as 2 to this power.
_MAX_SIZE = 4
#: Newton's method runs on samples of about these many shots before it sees them all.
_STAGES = (2500, 40_000)
_MAX_STEPS = 60
_DAMPING = 1e-3
#: The largest χ² of the last, unbounded step.
_MAX_FREE_STEP = 10.0
#: The weight of each imagined record; see :func:`_imagined`.
_IMAGINED_WEIGHT = 0.02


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
            at_least_one_error(slopes[:, None] * influence, self.groups),
            np.outer(slopes, slopes) * self.covariance[:size, :size],
            sources,
        )


def fit_chain(region: Region, groups: Sequence[Shots]) -> ChainFit | None:
    """Maximise the likelihood of a region's records; return ``None`` if that fails."""
    chain = Chain([0, *(region.parity(hop.held) for hop in region.hops)], region.num_measured)
    records = [_records(region, group) for group in groups]
    imagined = _imagined(chain, groups[0].depth, groups[-1].depth, bool(groups[-1].twirl.any()))
    total, probabilities = sum(len(part.counts) for part in records), chain.guess()
    shots = sum(int(part.counts.sum()) for part in records)
    for stride in [*(shots // size for size in _STAGES if total > size and shots > 2 * size), 1]:
        sample = [_thinned(part, stride) for part in records] if stride > 1 else records
        likelihood = Likelihood(chain, imagined + sample)
        if (peak := _climb(likelihood, probabilities, 0.5 if stride == 1 else 10.0)) is None:
            return None
        probabilities = peak.probabilities + peak.step
    assert peak is not None
    theta, covariance = _estimate(likelihood, peak)
    if theta[: chain.size - 1 + region.num_measured].min() <= 0 or theta.min() <= -1:
        return None
    guards = sum(len(part.counts) for part in imagined)
    edges = guards + np.cumsum([0] + [len(group.counts) for group in groups])
    shares = [
        covariance @ group.totals(peak.scores[first:last].T)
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


def _thinned(records: Records, stride: int) -> Records:
    """Keep every ``stride``-th shot."""
    counts = np.diff(np.cumsum(records.counts) // stride, prepend=0)
    return Records(*(array[counts > 0] for array in records._replace(counts=counts)))


def _imagined(chain: Chain, shallow: int, deep: int, twirled: bool) -> list[Records]:
    """Return a record for each kind of error, to be counted as a small fraction of a shot.

    They give an error that never occurred a rate just above 0 and a curvature to match, so that
    its error bar is finite and small. Together they weigh about as much as one error.
    """
    time, middle = np.arange(deep), deep // 2
    readings = np.array([time < 0, time == middle, time >= middle], dtype=int)
    readings = np.vstack([readings, 1 - readings])
    twirls = [0 * time, 0 * time + 1, time % 2, 1 - time % 2] if twirled else [0 * time]
    events = [
        ((reading + 2 * twirl) * 4**j, reading[-1] * 2**j + sector * chain.states)
        for j, reading, twirl in product(range(chain.num_measured), readings, twirls)
        for sector in range(chain.sectors)
    ]
    everyone = 2 * sum(4**j for j in range(chain.num_measured))
    endings = [(everyone * t[:shallow], final) for t in twirls[:2] for final in range(chain.size)]
    found = []
    for records in (events, endings):
        rounds, final = (np.array(part) for part in zip(*records, strict=True))
        found.append(Records(rounds.astype(np.uint8), final, np.full(len(final), _IMAGINED_WEIGHT)))
    return found


class _Peak(NamedTuple):
    """The last point of a climb, the scores there, and the step that would have come next."""

    probabilities: np.ndarray
    scores: np.ndarray
    information: np.ndarray
    step: np.ndarray


def _climb(likelihood: Likelihood, probabilities: np.ndarray, tolerance: float) -> _Peak | None:
    """Run Newton's method on the elementary errors, with the scores' products for the curvature.

    No step takes a probability below a tenth of its value, so the chain always stays valid. The
    climb ends when the next step's χ² is below ``tolerance``, or falls so fast that the one after
    it would be far below.
    """
    chain, counts, last_gain = likelihood.chain, likelihood.counts, 0.0
    nudges = 1e-30j * np.eye(len(probabilities))
    current = likelihood.evaluate(chain.parameters(probabilities[None])[0])
    for _ in range(_MAX_STEPS):
        if current is None:
            break
        height, scores = current
        information = (scores.T * counts) @ scores
        # The damping holds the redundant directions still. Its unit does not shrink with a
        # probability, so that one near 0 can recover.
        units = np.maximum(probabilities, 1e-3)
        slopes = chain.parameters(probabilities + nudges).imag * 1e30 * units[:, None]
        room = 0.9 * probabilities / units
        gradient = slopes @ (counts @ scores)
        curvature = slopes @ information @ slopes.T + _DAMPING * np.eye(len(slopes))
        root = linalg.cholesky(curvature)
        goal = linalg.solve_triangular(root, gradient, trans="T") + root @ room
        change = optimize.nnls(root, goal, maxiter=1000)[0] - room
        step, gain = change * units, 2 * gradient @ change - change @ curvature @ change
        if gain < tolerance or gain**2 < 0.1 * tolerance * last_gain:
            return _Peak(probabilities, scores, information, step)
        for _ in range(12):
            current = likelihood.evaluate(chain.parameters((probabilities + step)[None])[0])
            if current is not None and current[0] > height:
                probabilities, last_gain = probabilities + step, gain
                break
            current, step = None, step / 2
    return None


def _estimate(likelihood: Likelihood, peak: _Peak) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters and their covariance, freed from the bounds on the flips.

    A flip rate that is truly 0 would be held at 0 in half of all runs, and so be biased. One free
    Newton step undoes that. It is long only where there are too few errors for it to be right.
    """
    chain, information = likelihood.chain, peak.information
    here, theta = chain.parameters(np.array([peak.probabilities, peak.probabilities + peak.step]))
    scale = np.outer(*[np.maximum(np.diag(information), 1e-30) ** -0.5] * 2)
    covariance = np.linalg.inv(information * scale + 1e-12 * np.eye(len(theta))) * scale
    pull = likelihood.counts @ peak.scores - information @ (theta - here)
    m = chain.num_measured
    pull *= np.repeat([1, 0, 1, 0], [chain.size - 1, m, 2 * m, chain.size - 1 + 2 * m])
    free = covariance @ pull
    return theta + free * (free @ pull < _MAX_FREE_STEP), covariance

"""Coherent angles, from how the phase of a block grows with its length; see ``design/angles``."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..clifford import paulis
from ..design.angles import probes
from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..records import Run
from ..significance import FALSE_ALARM, SIGNIFICANT

#: The points for each branch of the longest block's phase, on the grid that picks the branch.
_GRID = 32


class FittedAngle(NamedTuple):
    """The angle that one cycle adds about a ``generator``, in radians, and why it may be wrong."""

    generator: int
    #: The cycle: the gate or the MCM with its layer, or the layer with a ``wait`` of some seconds.
    kind: SettingKind
    wait: float
    value: float
    error: float
    problem: str | None


class _Quadrature(NamedTuple):
    """The blocks of one generator, length and quadrature: each one's mean, and its shots."""

    means: list[float]
    shots: list[float]

    @property
    def mean(self) -> float:
        return float(np.average(self.means, weights=self.shots))

    @property
    def shot_variance(self) -> float:
        """The variance of one shot, which is kept above 0 where all shots agree."""
        return 1 - self.mean**2 + 1 / sum(self.shots)

    @property
    def chisq(self) -> float:
        """The scatter between the blocks, in units of their shot noise."""
        deviations = np.subtract(self.means, self.mean)
        return float(self.shots @ deviations**2 / self.shot_variance)


#: The cosine and the sine of each length.
_Ladder = dict[int, tuple[_Quadrature, _Quadrature]]


def fitted_angles(run: Run) -> tuple[FittedAngle, ...]:
    """Fit every generator of every cycle that a run has blocks for."""
    ladders: dict[tuple[SettingKind, float], dict[int, _Ladder]] = defaultdict(dict)
    for setting in run.angle_settings:
        for generator, length, is_sine, means, shots in _blocks(run, setting):
            ladder = ladders[setting.kind, setting.wait].setdefault(generator, {})
            quadratures = ladder.setdefault(length, (_Quadrature([], []), _Quadrature([], [])))
            quadratures[is_sine].means.extend(means)
            quadratures[is_sine].shots.extend(shots)
    found = []
    for (kind, wait), by_generator in ladders.items():
        for generator, ladder in by_generator.items():
            pattern = paulis.support(generator)
            near = [x for other, x in by_generator.items() if paulis.support(other) & pattern]
            # The odd length of a joint generator has the factor cos θ of its first qubit's.
            modulo_pi = pattern.bit_count() > 1
            fit = _fit(ladder, _excess_scatter(near), modulo_pi)
            found.append(FittedAngle(generator, kind, wait, *fit))
    return tuple(found)


def _blocks(run: Run, setting: Setting) -> Iterator[tuple[int, int, bool, np.ndarray, np.ndarray]]:
    """Yield each probe's generator, length and quadrature, and its mean and shots in each circuit.

    The reading before a block tells the sign of the state that it starts in.
    """
    readings, counts, starts = run.between_blocks(setting)
    shots = np.add.reduceat(counts, starts)
    for block, probe in probes(setting):
        length = setting.blocks[block]
        parity = readings[probe.qubit, block] ^ readings[probe.qubit, block + 1]
        if probe.reads_partner(setting, length):
            parity = parity ^ readings[probe.partner, block + 1]
        means = 1 - 2 * np.add.reduceat(parity * counts, starts) / shots
        yield probe.generator(setting), length, probe.is_sine, means, shots


def _excess_scatter(ladders: list[_Ladder]) -> dict[int, float]:
    """Return for each length the variance between blocks over their shot noise, but at least 1."""
    by_length: dict[int, list[_Quadrature]] = defaultdict(list)
    for ladder in ladders:
        for length, quadratures in ladder.items():
            by_length[length] += quadratures
    return {
        length: max(sum(x.chisq for x in own) / max(sum(len(x.means) - 1 for x in own), 1), 1.0)
        for length, own in by_length.items()
    }


def _fit(
    ladder: _Ladder, scatter: Mapping[int, float], modulo_pi: bool
) -> tuple[float, float, str | None]:
    r"""Return θ, its error and any problem, from the phases kθ + φ₀ of the lengths k with signal.

    With the weights w = 1/Var φ, the branch is the highest peak of the log likelihood
    :math:`|\sum_k w_k e^{i(φ_k - kθ)}|`. On that branch θ is the slope of a weighted line.
    """
    lengths = np.array([k for k in ladder if not (modulo_pi and k % 2)])
    cosine, sine = np.array([[x.mean for x in ladder[k]] for k in lengths]).T
    of_cosine, of_sine = np.array(
        [[scatter[k] * x.shot_variance / sum(x.shots) for x in ladder[k]] for k in lengths]
    ).T
    squares = cosine**2 + sine**2
    seen = squares > SIGNIFICANT**2 * np.maximum(of_cosine, of_sine)
    if seen.sum() < 2:
        return np.nan, np.nan, "its blocks have lost their signal"
    weights = squares[seen] ** 2 / (cosine**2 * of_sine + sine**2 * of_cosine)[seen]
    lengths, phases = lengths[seen], np.arctan2(sine, cosine)[seen]

    period = np.pi if modulo_pi else 2 * np.pi
    grid = np.linspace(-period / 2, period / 2, _GRID * lengths.max(), endpoint=False)
    sums = np.exp(1j * (phases - np.outer(grid, lengths))) @ weights
    likelihood = np.abs(sums)
    is_peak = (likelihood > np.roll(likelihood, 1)) & (likelihood >= np.roll(likelihood, -1))
    best, *others = sorted(np.flatnonzero(is_peak).tolist(), key=lambda peak: -likelihood[peak])

    def line_near(peak: int) -> tuple[float, float, float]:
        """Return the slope on one branch, its error, and the line's χ²."""
        residuals = np.angle(np.exp(1j * (phases - lengths * grid[peak])) / sums[peak])
        residuals -= np.average(residuals, weights=weights)
        centred = lengths - np.average(lengths, weights=weights)
        information = weights @ centred**2
        slope = weights @ (centred * residuals) / information
        return grid[peak] + slope, information**-0.5, weights @ (residuals - slope * centred) ** 2

    (angle, error, chisq), *rivals = sorted(map(line_near, [best, *others[:4]]), key=lambda x: x[2])
    problem = None
    if rivals and rivals[0][2] - chisq < SIGNIFICANT**2:
        problem = (
            f"too few lengths of its blocks have signal to tell it from {rivals[0][0]:.2f} rad"
        )
    elif len(lengths) > 2 and stats.chi2.sf(chisq, len(lengths) - 2) < FALSE_ALARM:
        problem = "the phase of its blocks does not grow in proportion to their length"
    return float(angle), float(error), problem

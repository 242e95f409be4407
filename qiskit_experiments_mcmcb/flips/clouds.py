r"""IQ points as two or three Gaussian clouds.

The points have the density

.. math:: f(z) = \sum_k w_k \, \mathcal{N}(z; \mu_k, \Sigma_k) + w / A

whose last term spreads stray points evenly over the area A of the data. The fit is by expectation
maximisation, on a grid much finer than a cloud, so that its cost hardly grows with the record.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ..records import Symbols

#: Twice the log-likelihood that a further cloud, of six parameters, has to add.
_LEAST_GAIN = 30.0
#: How many standard deviations a second cloud, and a third, must lie from the others. Decays during
#: a readout leave a bridge of points between two clouds, which is at most 2.5 from them.
_SECOND_APART, _THIRD_APART = 1.0, 3.5
#: A prior, worth this many points, draws each cloud's covariance to that of the fullest cloud.
_SHAPE_WEIGHT = 10.0
_CELLS_PER_SIGMA = 5
#: The cells on each side of the grid's origin.
_MOST_CELLS = 2**20
_MAX_STEPS = 300
#: A fit stops once a step changes the log-likelihood by less than this.
_TOLERANCE = 0.02
#: The number of centres that are tried for a new cloud.
_SEEDS = 40


@dataclass(frozen=True)
class Clouds:
    """A mixture, and the grid cells that it is fitted to. The axis of length 2 is I and Q."""

    cells: np.ndarray
    #: The points in each cell.
    counts: np.ndarray
    #: The side of a cell.
    step: float
    means: np.ndarray
    covariances: np.ndarray
    #: Each cloud's share of the points; the rest are stray.
    weights: np.ndarray

    @property
    def densities(self) -> np.ndarray:
        """Each cloud's density, and last that of stray points. Axes: cloud, cell."""
        area = np.prod(np.ptp(self.cells, axis=0) + 10 * _CELLS_PER_SIGMA * self.step)
        gaussians = map(_gaussian, self.cells - self.means[:, None], self.covariances)
        return np.array([*gaussians, np.full(len(self.cells), 1 / area)])

    @property
    def shares(self) -> np.ndarray:
        """The ``weights``, and last the share of stray points."""
        return np.append(self.weights, max(1 - self.weights.sum(), 1e-12))

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of all the points."""
        return float(self.counts @ np.log(self.shares @ self.densities))

    @property
    def separation(self) -> float:
        """The least distance between two clouds, in their mean standard deviation along it.

        That is √(Δμᵀ Σ⁻¹ Δμ), with Σ the mean of the two covariances.
        """
        distances = []
        for a, b in combinations(range(len(self.means)), 2):
            difference = self.means[a] - self.means[b]
            spread = self.covariances[[a, b]].mean(axis=0)
            distances.append(np.sqrt(difference @ np.linalg.solve(spread, difference)))
        return float(min(distances, default=0))

    def reordered(self, order: list[int]) -> Clouds:
        """Return the mixture with its clouds in another order."""
        return replace(
            self,
            means=self.means[order],
            covariances=self.covariances[order],
            weights=self.weights[order],
        )

    def symbols(self) -> Symbols:
        """Return the cells as the chain's symbols. A cell's bit is the likelier of 0 and 1."""
        densities = self.densities
        shares = self.shares
        # A stray point is as likely from any cloud, and so says nothing.
        likelihoods = densities[:-1] + shares[-1] * densities[-1]
        missing = np.ones(len(likelihoods))
        table = np.vstack([(likelihoods / likelihoods.max(axis=0)).T, missing])
        # The share of each cloud's points that lies in each cell. Axes: cloud, cell.
        members = self.counts * shares[:-1, None] * densities[:-1] / (shares @ densities)
        members /= members.sum(axis=1, keepdims=True)
        # The threshold runs through some cells, and a share of each lies on either side of it.
        # The log ratio has the gradient Σ⁻¹(μ₁ − μ₀), which turns it into a distance in cells.
        log_ratio = np.log(likelihoods[1] / likelihoods[0])
        slope = np.linalg.solve(self.covariances[:2].mean(axis=0), self.means[1] - self.means[0])
        past = members @ np.clip(0.5 + log_ratio / (np.linalg.norm(slope) * self.step), 0, 1)
        bits = (log_ratio > 0).astype(int)
        return Symbols(
            likelihoods=table,
            bits=np.append(bits, 0),
            reads_1=members @ bits,
            confusion=np.array([1 - past, past]),
        )


def _gaussian(offsets: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    squares = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1)
    return np.exp(-squares / 2) / (2 * np.pi * np.sqrt(np.linalg.det(covariance)))


def fit_clouds(points: np.ndarray, twirl: np.ndarray) -> tuple[Clouds, np.ndarray]:
    """Return one to three clouds, by level, and each point's cell. Axes: shot, round.

    The cell of a missing point is one past the last.
    """
    present = ~np.isnan(points)
    clouds, cell = _on_a_grid(points[present])
    seen = np.full(points.shape, len(clouds.cells), np.uint32)
    seen[present] = cell
    clouds = _maximise(clouds)
    for apart in (_SECOND_APART, _THIRD_APART):
        tried = map(_maximise, _with_one_more(clouds))
        larger = max(tried, key=lambda mixture: mixture.log_likelihood)
        gain = 2 * (larger.log_likelihood - clouds.log_likelihood)
        if gain < _LEAST_GAIN or larger.separation < apart:
            break
        clouds = larger
    if len(clouds.means) > 1:
        clouds = _in_order_of_levels(_refit_with_context(clouds, seen, twirl), seen, twirl)
    return clouds, seen


def _on_a_grid(points: np.ndarray) -> tuple[Clouds, np.ndarray]:
    """Bin the points; return a first cloud where they are densest, and each point's cell."""
    sample = points[:: 1 + len(points) // 100_000].astype(complex)
    # Two points of one cloud are within r with the probability 1 − exp(−r²/4σ²), so a quarter of
    # the distances are under 1.07σ.
    distances = np.abs(np.diff(sample))
    sigma = np.quantile(distances, 0.25) / 1.07 if distances.size else 0.0
    sigma = sigma or np.abs(sample - sample[0]).max() / 100 or 1.0
    step = sigma / _CELLS_PER_SIGMA
    origin = np.median([sample.real, sample.imag], axis=1)
    # A cell's key has its indices along I and Q as two digits, in the base 2 * _MOST_CELLS.
    keys = np.zeros(len(points), np.int64)
    for quadrature, centre in zip((points.real, points.imag), origin, strict=True):
        index = np.clip(np.rint((quadrature - centre) / step), 1 - _MOST_CELLS, _MOST_CELLS - 1)
        keys = keys * 2 * _MOST_CELLS + index.astype(np.int64) + _MOST_CELLS
    keys, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    cells = origin + step * (np.transpose(np.divmod(keys, 2 * _MOST_CELLS)) - _MOST_CELLS)
    trials = cells[cell[:: 1 + len(cell) // _SEEDS]]
    shape = sigma**2 * np.eye(2)
    densest = max(trials, key=lambda trial: counts @ _gaussian(cells - trial, shape))
    return Clouds(cells, counts, step, densest[None], shape[None], np.array([0.9])), cell


def _maximise(clouds: Clouds, by_context: np.ndarray | None = None) -> Clouds:
    """Fit the mixture by expectation maximisation.

    ``by_context`` splits the counts (axes: context, cell) into sets with weights of their own.

    A cloud's share of the point z is w_k N(z; μ_k, Σ_k)/f(z). Its new weight, mean and covariance
    are the sum and the moments of the points with those shares.
    """
    counts = clouds.counts[None] if by_context is None else by_context
    shares = np.tile(clouds.shares, (len(counts), 1))
    blur = np.eye(2) * (clouds.step / 30) ** 2  # for a cloud within one cell
    previous = -np.inf
    for _ in range(_MAX_STEPS):
        densities = clouds.densities
        density = shares @ densities
        log_likelihood = np.sum(counts * np.log(density))
        if abs(log_likelihood - previous) < _TOLERANCE:
            break
        previous = log_likelihood
        # The points of each cell that belong to each cloud. Axes: cloud, cell.
        members = (densities * (shares.T @ (counts / density)))[:-1]
        shares = shares * ((counts / density) @ densities.T)
        shares[:, -1] += 1 / len(counts)  # one point's worth stays stray
        shares /= shares.sum(axis=1, keepdims=True)
        sizes = members.sum(axis=1) + 1e-9
        means = members @ clouds.cells / sizes[:, None]
        offsets = clouds.cells - means[:, None]
        moments = (offsets * members[..., None]).swapaxes(1, 2) @ offsets
        usual = moments[sizes.argmax()] / sizes.max()
        covariances = (moments + _SHAPE_WEIGHT * usual) / (sizes + _SHAPE_WEIGHT)[:, None, None]
        weights = sizes / (clouds.counts.sum() + 1)
        clouds = replace(clouds, means=means, covariances=covariances + blur, weights=weights)
    return clouds


def _labels(clouds: Clouds, seen: np.ndarray) -> np.ndarray:
    """Return each point's likeliest cloud, or for a missing one the number of clouds."""
    likeliest = (clouds.weights[:, None] * clouds.densities[:-1]).argmax(axis=0)
    return np.append(likeliest, len(clouds.means)).astype(np.uint8)[seen]


def _refit_with_context(clouds: Clouds, seen: np.ndarray, twirl: np.ndarray) -> Clouds:
    """Fit again, with separate weights for each *context*: the readings before and after a point.

    Clouds that overlap are poorly determined by their sum. The context nearly tells a point's
    level, and says nothing about where in that level's cloud it falls.
    """
    no_cloud = len(clouds.means)
    cells_or_missing = len(clouds.cells) + 1
    # Each shot gets a missing reading at both ends. Axes: shot, round.
    label = np.pad(_labels(clouds, seen), ((0, 0), (1, 1)), constant_values=no_cloud)
    changed = np.pad(twirl[:, 1:] ^ twirl[:, :-1], ((0, 0), (1, 1)))
    # A neighbour is known by its cloud, and by whether its twirl differs from the point's.
    before = 2 * label[:, :-2] + changed[:, :-1]
    after = 2 * label[:, 2:] + changed[:, 1:]
    context = before.astype(np.intp) * 2 * (no_cloud + 1) + after
    entries = (context * cells_or_missing + seen).ravel()
    counts = np.bincount(entries, minlength=(context.max() + 1) * cells_or_missing)
    by_context = counts.reshape(-1, cells_or_missing)[:, :-1]
    return _maximise(clouds, by_context[by_context.any(axis=1)])


def _with_one_more(clouds: Clouds) -> list[Clouds]:
    """List starts for a fit: each cloud cut in two, and a new one where points are unexplained.

    The halves of a Gaussian have their means √(2/π) σ = 0.8σ from its centre. A new cloud of the
    density g and the weight w adds Σ log(1 + w(g/f − 1)) to the log-likelihood of the mixture f.
    """

    def extended(means: np.ndarray, covariances: np.ndarray, weights: np.ndarray) -> Clouds:
        weights = weights * (0.999 / weights.sum())
        return replace(clouds, means=means, covariances=covariances, weights=weights)

    starts = []
    count = len(clouds.means)
    for k in range(count):
        variances, axes = np.linalg.eigh(clouds.covariances[k])
        shift = 0.8 * np.sqrt(variances[1]) * axes[:, 1]  # along the cloud's long axis
        doubled = [*range(count), k]
        means = clouds.means[doubled]
        covariances = clouds.covariances[doubled]
        means[[k, -1]] += [shift, -shift]
        covariances[[k, -1]] -= np.outer(shift, shift)
        starts.append(extended(means, covariances, clouds.weights[doubled]))

    densities = clouds.densities
    density = clouds.shares @ densities
    shape = clouds.covariances[clouds.weights.argmax()]
    total = clouds.counts.sum()
    # Most seeds are among the points that the clouds explain worst.
    rarest = np.argsort(clouds.weights @ densities[:-1])
    ranks = np.searchsorted(np.cumsum(clouds.counts[rarest]), np.geomspace(1, total / 2, _SEEDS))
    trial_weights = np.geomspace(2 / (total + 4), 0.5, 8)
    trials = []
    for seed in clouds.cells[rarest[np.minimum(ranks, len(rarest) - 1)]]:
        excess = _gaussian(clouds.cells - seed, shape) / density - 1
        gains = np.log1p(np.outer(trial_weights, excess)) @ clouds.counts
        trials.append((gains.max(), trial_weights[gains.argmax()], seed))
    _, weight, seed = max(trials, key=lambda trial: trial[0])
    means = np.vstack([clouds.means, seed])
    covariances = np.array([*clouds.covariances, shape])
    return [*starts, extended(means, covariances, np.append(clouds.weights, weight))]


def _in_order_of_levels(clouds: Clouds, seen: np.ndarray, twirl: np.ndarray) -> Clouds:
    """Decide which cloud is which level, from each shot's cells and twirl.

    The leaked level is the one that ignores the twirls, or without them the rarest. Level 0 is the
    one in which most shots start, or if that is not clear the one that is left less often.
    """
    count = len(clouds.means)
    label = _labels(clouds, seen)
    # Axes: whether the twirl changed, a reading's cloud or none, the next reading's.
    steps = ((twirl[:, 1:] ^ twirl[:, :-1]) * (count + 1) + label[:, :-1]) * (count + 1)
    table = np.bincount((steps + label[:, 1:]).ravel(), minlength=2 * (count + 1) ** 2)
    same, changed = table.reshape(2, count + 1, -1)[:, :count, :count]
    order = list(np.argsort(-clouds.weights))
    if count == 3 and changed.any():
        leaked = np.argmax(np.diag(changed) / np.maximum(changed.sum(axis=1), 1))
        order.sort(key=lambda k: k == leaked)
    a, b = order[:2]
    first_cloud = label[:, 0]
    inverted = twirl[:, 0] == 1
    # The shots that start in each, before the first twirl.
    in_a = np.sum(first_cloud == np.where(inverted, b, a))
    in_b = np.sum(first_cloud == np.where(inverted, a, b))
    if abs(in_a - in_b) > max(0.4 * (in_a + in_b), 3 * np.sqrt(in_a + in_b)):
        a_is_0 = in_a > in_b
    else:
        a_is_0 = same[a, b] * same[b].sum() <= same[b, a] * same[a].sum()
    return clouds.reordered([a, b, *order[2:]] if a_is_0 else [b, a, *order[2:]])

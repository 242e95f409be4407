"""Fits of A·r^d to the observables of a setting, all at once.

Each decay is fitted alone, with weights from the fitted curve. Its error, and its correlation with
the others, follow from how each twirl moves the fit. The last readout is twirled, so there is no
offset to fit. An observable that alternates between two Paulis has one amplitude for even depths
and one for odd depths.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..design import paulis
from ..design.design import Design
from ..design.settings import Path, Setting
from .observations import Observations, Source
from .records import Record, total_cycles
from .windows import window_lengths, window_means

#: A point carries signal if it is this many standard errors above 0.
SIGNAL = 4.0
#: A decay with a lower p-value does not fit. A run has dozens of decays, and a layer thousands.
_MISFIT = 1e-6
#: A fit ends once no log rate moves by this much, which is far below any standard error.
_CONVERGED = 1e-8
#: Fewer degrees of freedom between twirls than this leave the error bars themselves uncertain.
MIN_FREEDOM = 8


def decay(x: np.ndarray, amplitude: float, rate: float) -> np.ndarray:
    """Return A·r^d at the depths ``x``."""
    return amplitude * rate**x


@dataclass(frozen=True, eq=False)
class Points:
    """Means of some observables at each depth; arrays have shape (observables, depths, ...)."""

    depths: np.ndarray
    shots: np.ndarray
    #: The number of equal circuits that would be as precise.
    circuits: np.ndarray
    values: np.ndarray
    #: The means of the squares, which are below 1 only under post-selection.
    squares: np.ndarray
    influence: np.ndarray

    @classmethod
    def of(
        cls,
        groups: Sequence[Record],
        paths: Sequence[Path],
        leads: Sequence[int] | None = None,
        postselect: bool = False,
    ) -> Points:
        """Average the paths' observables; ``postselect`` counts a shot as 0 if an MCM read 1."""
        values, squares, influence = [], [], []
        for group in groups:
            kept = np.ones(len(group.counts), dtype=np.uint8)
            if postselect:
                kept[group.readings.any(axis=(0, 2))] = 0
            shots, survivors = group.counts.sum(), group.totals(kept)
            totals = survivors - 2 * group.totals(group.parities(paths, leads) & kept)
            values.append(totals.sum(axis=1) / shots)
            squares.append(np.full(len(paths), survivors.sum() / shots))
            influence.append(group.influence(totals) / shots)
        return cls(
            np.array([group.depth for group in groups]),
            np.array([group.counts.sum() for group in groups]),
            np.array([group.shots.sum() ** 2 / (group.shots @ group.shots) for group in groups]),
            *(np.stack(part, axis=1) for part in (values, squares, influence)),
        )

    @classmethod
    def of_windows(
        cls, groups: Sequence[Record], paths: Sequence[Path], lengths: list[int]
    ) -> Points:
        """Average the observables over windows inside the shots; see ``windows.py``."""
        groups = [group for group in groups if group.depth > 1.4 * lengths[-1]]
        rounds = np.array([group.counts.sum() * (group.depth - lengths[-1]) for group in groups])
        values, influence = [], []
        for group, share in zip(groups, rounds / rounds.sum(), strict=True):
            totals = group.totals(window_means(group, paths, lengths))
            values.append(totals.sum(axis=-1) / group.counts.sum())
            influence.append(share * group.influence(totals) / group.counts.sum())
        means = np.average(values, axis=0, weights=rounds)
        return cls(
            np.array(lengths),
            sum(group.counts.sum() for group in groups) + rounds.sum() / np.array(lengths),
            np.full(len(lengths), sum(group.num_circuits for group in groups)),
            means,
            np.ones_like(means),
            np.sum(influence, axis=0),
        )

    def shot_variance(self, values: np.ndarray) -> np.ndarray:
        """Return the variance that shot noise alone gives a mean; never quite 0."""
        return (np.maximum(self.squares - values**2, 0) + 2 / self.shots) / self.shots

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors from the scatter between twirls, and at least the shot noise."""
        scatter = np.einsum("pdk,pdk->pd", self.influence, self.influence)
        return np.sqrt(np.maximum(scatter, self.shot_variance(self.values)))

    @property
    def signal(self) -> np.ndarray:
        """Which points are clearly above 0."""
        return self.values > SIGNAL * self.errors


@dataclass(frozen=True, eq=False)
class Decays:
    """The fitted decays of one setting. ``amplitudes`` has a column per parity of the depth."""

    setting: Setting
    paths: list[Path]
    points: Points
    usable: np.ndarray
    amplitudes: np.ndarray
    fitted: np.ndarray
    log_rates: np.ndarray
    influence: np.ndarray
    variance: np.ndarray
    chisq: np.ndarray
    freedom: np.ndarray
    sources: list[Source]

    def observations(self, design: Design) -> Observations:
        """Return each decay rate, usable or not, as a row of the linear system."""
        terms = [
            {k: v / len(p.hops) for k, v in design.terms(self.setting.measured, p.hops).items()}
            for p in self.paths
        ]
        return Observations(terms, self.log_rates, self.influence, self.variance, self.sources)


def fit_decays(
    design: Design, groups: Sequence[Record], paths: list[Path], postselect: bool = False
) -> Decays:
    """Fit the decay of each path."""
    setting = groups[0].setting
    if lengths := window_lengths(design, groups):
        points = Points.of_windows(groups, paths, lengths)
    else:
        points = Points.of(groups, paths, postselect=postselect)
    depths, y = points.depths, points.values
    alternates = np.array([len(p.hops) > 1 and bool(setting.measured) for p in paths])
    odd = alternates[:, None] & (depths % 2 == 1)
    classes = np.stack([~odd, odd], axis=1).astype(float)
    usable = np.einsum("pcd,pd->pc", classes, points.signal).max(axis=1) > 1

    # Start from a straight line through the logarithms of the points that have signal.
    weights = points.signal * (y / points.errors) ** 2
    start = _gain(classes, np.broadcast_to(depths, y.shape), weights)
    log_rates = np.where(usable, (start * np.log(np.maximum(y, 1e-9))).sum(axis=1), 0.0)
    # Twirls scatter roughly in proportion to the signal; one factor per decay allows for that.
    scatter = (points.errors**2 - points.shot_variance(y)).sum(axis=1, keepdims=True)
    scatter /= np.maximum((y**2 / points.circuits).sum(axis=1, keepdims=True), 1e-9)
    model = y
    for _ in range(12):
        weights = 1 / (points.shot_variance(model) + scatter * model**2 / points.circuits)
        shapes = classes * np.exp(log_rates[:, None] * depths)[:, None]
        amplitudes = _project(shapes, y, weights)
        model = np.einsum("pc,pcd->pd", amplitudes, shapes)
        gain = _gain(shapes, model * depths, weights) * usable[:, None]
        step = (gain * (y - model)).sum(axis=1)
        log_rates = np.minimum(log_rates + np.clip(step, -0.1, 0.1), 1 / depths[-1])
        if np.abs(step).max() < _CONVERGED:
            break
    influence = at_least_one_error(np.einsum("pd,pdk->pk", gain, points.influence), groups)

    # The misfit that is left once the parameters have adapted to the points' real errors.
    weights, residual = points.errors**-2, y - model
    residual = residual - (_gain(shapes, model * depths, weights) * residual).sum(
        axis=1, keepdims=True
    ) * (model * depths)
    residual -= np.einsum("pc,pcd->pd", _project(shapes, residual, weights), shapes)
    chisq = (weights * residual**2).sum(axis=1)
    freedom = len(depths) - 1 - classes.any(axis=2).sum(axis=1)
    least = np.maximum(freedom, 1)
    misfit = special.fdtrc(least, 2 * max(points.circuits.min() - 1, 1), chisq / least) < _MISFIT

    sources = []
    for k, path in enumerate(paths):
        label, problem = path_label(design, setting, path), too_few_twirls(groups)
        if not usable[k]:
            problem = f"the decay of {label} has signal at fewer than two depths"
        elif misfit[k] and freedom[k] > 0:
            problem = f"the decay of {label} is not exponential (χ² = {chisq[k]:.0f})"
        sources.append(Source(label, path_pattern(path), problem))
    variance = ((gain * points.errors) ** 2).sum(axis=1)
    return Decays(
        setting,
        paths,
        points,
        usable,
        amplitudes,
        model,
        log_rates,
        influence,
        variance,
        chisq,
        freedom,
        sources,
    )


def _project(shapes: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the best amplitudes of shapes that share no depth."""
    norms = np.einsum("pcd,pd->pc", shapes**2, weights)
    return np.einsum("pcd,pd->pc", shapes, weights * y) / np.where(norms > 0, norms, 1)


def _gain(shapes: np.ndarray, slope: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return how the fitted coefficient of ``slope`` follows each point, with free amplitudes."""
    rest = slope - np.einsum("pc,pcd->pd", _project(shapes, slope, weights), shapes)
    norms = (weights * rest**2).sum(axis=1, keepdims=True)
    return weights * rest / np.where(norms > 0, norms, 1)


def at_least_one_error(influence: np.ndarray, groups: Sequence[Record]) -> np.ndarray:
    """Widen the errors of rates to one error in the whole record: agreement is not exactness."""
    return widened(influence, 2 / total_cycles(groups), groups)


def widened(
    influence: np.ndarray, least: float | np.ndarray, groups: Sequence[Record]
) -> np.ndarray:
    """Add an independent error to each row whose standard error is below ``least``."""
    rows, wider = np.arange(len(influence)), influence.copy()
    lacking = np.maximum(least**2 - (influence**2).sum(axis=1), 0)
    wider[rows, (groups[0].cluster[0] + rows) % groups[0].clusters] += np.sqrt(lacking)
    return wider


def too_few_twirls(groups: Sequence[Record]) -> str | None:
    """Return the problem if there are too few circuits to estimate an error."""
    count = sum(group.num_twirls for group in groups)
    if count - len(groups) < MIN_FREEDOM:
        return f"{count} circuits in a setting are too few for an error bar; raise num_samples"
    return None


def path_pattern(path: Path) -> int:
    """Return the qubits that a path touches."""
    pattern = path.start
    for hop in path.hops:
        pattern |= paulis.support(hop.held) | hop.toggle
    return pattern


def path_label(design: Design, setting: Setting, path: Path) -> str:
    """Name a path by its Paulis, and by the qubits that are measured."""
    hops = path.hops if len(set(path.hops)) > 1 else path.hops[:1]
    names = "·".join(design.label(hop.beta if setting.turns else hop.held) for hop in hops)
    if not setting.measured:
        return names + " (one-qubit layer)" * (setting.kind == "layer")
    touched = path_pattern(path) if design.num_qubits > 4 else paulis.pattern(setting.measured)
    qubits = [design.qubits[q] for q in setting.measured if paulis.letter(touched, q)]
    where = f"MCM on {','.join(map(str, qubits))}" if qubits else "MCM"
    return f"{names} ({'gate, ' if setting.turns else ''}{where})"

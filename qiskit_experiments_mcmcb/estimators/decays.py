"""A setting's decays, fitted and tested, as rows of the linear system.

A rate's error, and its correlation with the others, follow from how each twirl moves the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..design import paulis
from ..design.design import Design
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Source
from ..records import Record, total_cycles
from ..significance import FALSE_ALARM
from .exponentials import Exponentials, first_guess, fit_together
from .points import Points
from .windows import window_lengths

#: Fewer degrees of freedom between twirls than this leave the error bars themselves uncertain.
MIN_FREEDOM = 8

#: Fits decays one by one, given their points, labels and numbers, and the curves' form and weights.
Refit = Callable[[Points, Sequence[str], Sequence[int], Exponentials], Exponentials]


@dataclass(frozen=True, eq=False)
class Decays:
    """The fitted decays of one setting."""

    setting: Setting
    paths: list[PauliPath]
    #: Each one's place among the run's decays.
    numbers: Sequence[int]
    points: Points
    #: Which have signal enough for a rate.
    usable: np.ndarray
    curves: Exponentials
    #: That of the log rates. Axes: decay, cluster.
    influence: np.ndarray
    chisq: np.ndarray
    freedom: np.ndarray
    sources: list[Source]

    def observations(self, design: Design) -> Observations:
        """Return each decay rate, usable or not, as a row of the linear system."""
        terms = []
        for path in self.paths:
            whole = design.cycle_terms(self.setting, path.passages)
            terms.append({key: count / len(path.passages) for key, count in whole.items()})
        variance = ((self.curves.response[:, 0] * self.points.errors) ** 2).sum(axis=1)
        return Observations(terms, self.curves.log_rates, self.influence, variance, self.sources)


def fit_decays(
    design: Design,
    records: Sequence[Record],
    paths: list[PauliPath],
    numbers: Sequence[int],
    refit: Refit | None,
    postselect: bool = False,
) -> Decays:
    """Fit the decay of each path. With ``refit``, the joint fit gives only the weights."""
    setting = records[0].setting
    if lengths := window_lengths(design, records):
        points = Points.of_windows(records, paths, lengths)
    else:
        points = Points.of(records, paths, postselect=postselect)
    alternates = np.array([len(p.passages) > 1 and bool(setting.measured) for p in paths])
    odd = alternates[:, None] & (points.depths % 2 == 1)
    guess = first_guess(points.depths, points.values, points.errors, points.signal, odd)
    curves = unsteered = fit_together(points, guess)
    usable = guess.free[:, 0]
    labels = [path_label(design, setting, path) for path in paths]
    if refit is not None and usable.any():
        curves = refit(points, labels, numbers, curves)

    chisq, freedom = _chi_squared(points, curves), len(points.depths) - curves.free.sum(axis=1)
    # The errors come from the scatter of the twirls, so χ² per degree of freedom is F distributed.
    least, twirls = np.maximum(freedom, 1), max(points.circuits.min() - 1, 1)
    misfit = special.fdtrc(least, 2 * twirls, chisq / least) < FALSE_ALARM / len(paths)
    converged, few_twirls = curves.converged(points.values), too_few_twirls(records)
    sources = []
    for k, (path, label) in enumerate(zip(paths, labels, strict=True)):
        problem = few_twirls
        if not usable[k]:
            problem = f"the decay of {label} has signal at fewer than two depths"
        elif curves.on_bound[k].any():
            problem = f"the fit of {label} ended on one of its bounds"
        elif misfit[k] and freedom[k] > 0:
            fixed = (curves.free[k] != guess.free[k]).any()
            fault = "does not have the fixed_parameters" if fixed else "is not exponential"
            problem = f"the decay of {label} {fault} (χ² = {chisq[k]:.0f})"
        elif not converged[k]:
            problem = f"the fit of {label} did not converge"
        sources.append(Source(label, path_pattern(path), problem))
    influence = np.einsum("pd,pdk->pk", curves.response[:, 0], points.influence)
    # A rate that was steered against its data is as uncertain as it is far from them.
    doubted = np.array([source.problem is not None for source in sources])
    influence = widened(influence, doubted * (curves.log_rates - unsteered.log_rates), records)
    influence = at_least_one_error(influence, records)
    return Decays(
        setting, paths, numbers, points, usable, curves, influence, chisq, freedom, sources
    )


def _chi_squared(points: Points, curves: Exponentials) -> np.ndarray:
    """Return χ² = Σ ((y − m)/σ)², once the parameters have adapted to the points' own errors σ."""
    own = replace(curves, sigmas=points.errors)
    adapted = own.values + np.einsum("pa,pad->pd", own.step(points.values), own.slopes)
    return (((points.values - adapted) / points.errors) ** 2).sum(axis=1)


def at_least_one_error(influence: np.ndarray, records: Sequence[Record]) -> np.ndarray:
    """Widen the errors of rates to one error in the whole record: agreement is not exactness.

    One error in N cycles moves a log rate by 2/N.
    """
    return widened(influence, 2 / total_cycles(records), records)


def widened(
    influence: np.ndarray, least: float | np.ndarray, records: Sequence[Record]
) -> np.ndarray:
    """Add an independent error to each row whose standard error is below ``least``."""
    rows, wider = np.arange(len(influence)), influence.copy()
    lacking = np.maximum(least**2 - (influence**2).sum(axis=1), 0)
    wider[rows, (records[0].cluster[0] + rows) % records[0].clusters] += np.sqrt(lacking)
    return wider


def too_few_twirls(records: Sequence[Record]) -> str | None:
    """Return the problem if there are too few circuits to estimate an error."""
    count = sum(record.num_twirls for record in records)
    if count - len(records) < MIN_FREEDOM:
        return f"{count} circuits in a setting are too few for an error bar; raise num_samples"
    return None


def path_pattern(path: PauliPath) -> int:
    """Return the qubits that a path touches."""
    pattern = path.start
    for passage in path.passages:
        pattern |= paulis.support(passage.at_mcm) | passage.feed_forward
    return pattern


def path_label(design: Design, setting: Setting, path: PauliPath) -> str:
    """Name a path by its Paulis, and by the qubits that are measured."""
    passages = path.passages if len(set(path.passages)) > 1 else path.passages[:1]
    names = "·".join(
        design.label(passage.beta if setting.turns else passage.at_mcm) for passage in passages
    )
    if not setting.measured:
        return names + " (one-qubit layer)" * (setting.kind == "layer")
    touched = path_pattern(path) if design.num_qubits > 4 else paulis.pattern(setting.measured)
    qubits = [design.qubits[q] for q in setting.measured if paulis.letter(touched, q)]
    where = f"MCM on {','.join(map(str, qubits))}" if qubits else "MCM"
    return f"{names} ({'gate, ' if setting.turns else ''}{where})"

"""Choosing a chain, with or without leakage, for each stretch between steps in the rates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ..markov.drift import Timeline
from ..markov.fitting import Fit, fit_chain
from ..markov.memory import Finding, FlipResiduals
from ..markov.single_qubit import SingleQubitChain
from ..noise.mcm import McmNoise
from ..records import SingleQubitRecord
from .steps import RESIDUAL, execution_order, find_steps, signals_of, time_drift

#: The names of the tests for memory, by what they detect.
CLUSTERING = ("burst", "long_range")
DRIFTS = ("time_drift", "round_drift")
WITHIN_SHOTS = (*CLUSTERING, "round_drift")
_STRETCH_RATES = ("flip_fidelity", "flip_from_0", "flip_from_1", "readout_error", "leakage_rate")


class StretchFit(NamedTuple):
    """A chain fitted to one stretch of the shots, and the tests for memory on its residuals."""

    record: SingleQubitRecord
    model: SingleQubitChain
    fit: Fit
    findings: dict[str, Finding]
    #: The result of ``signals_of``, in which drift is sought. Axes: signal, outcome.
    signals: np.ndarray

    @property
    def qubit(self) -> McmNoise:
        """The fitted noise."""
        return self.model.qubit(self.fit.parameters)


@dataclass(frozen=True)
class PiecewiseFit:
    """One model, fitted separately to each stretch of a record, and the pooled tests for memory."""

    stretches: list[StretchFit]
    findings: dict[str, Finding]

    @property
    def leaky(self) -> bool:
        """Whether the chain has a leaked state."""
        return self.stretches[0].model.levels == (3,)

    @property
    def shares(self) -> np.ndarray:
        """Each stretch's share of the shots."""
        return _shares(self.stretches)

    def p_value(self, names: Sequence[str] | None = None) -> float:
        """Return the least p-value of some tests or of all, times the number made (Bonferroni)."""
        made = {name: finding.p_value for name, finding in self.findings.items() if finding.tested}
        least = min((p for name, p in made.items() if names is None or name in names), default=1)
        return float(min(max(len(made), 1) * least, 1))


def _shares(stretches: Sequence[StretchFit]) -> np.ndarray:
    shots = np.array([len(stretch.record.counts) for stretch in stretches])
    return shots / shots.sum()


def flip_fraction(bits: np.ndarray, present: np.ndarray | None, lag: int) -> float:
    """Return how often two readings differ that lie ``lag`` apart along the last axis."""
    differs = bits[:, lag:] != bits[:, :-lag]
    if present is not None:
        differs = differs[present[:, lag:] & present[:, :-lag]]
    return np.count_nonzero(differs) / max(differs.size, 1)


def _symmetric_guess(record: SingleQubitRecord) -> McmNoise:
    """Solve the symmetric chain, whose agreement at lag k is a_k = (1 − 2q)² λ^k.

    So the fidelity is λ = a₂/a₁, and the misread rate q follows from (1 − 2q)² = a₁²/a₂.
    """
    near = 1 - 2 * flip_fraction(record.readings[0], record.present, 1)
    far = max(1 - 2 * flip_fraction(record.readings[0], record.present, 2), 0.05)
    fidelity = np.copysign(far / max(abs(near), far), near)
    least = 0.02 * np.clip(1 - near, 1e-6, 1)
    flip = np.clip((1 - fidelity) / 2, least, 0.99)
    misread = np.clip((1 - abs(near) / np.sqrt(far)) / 2, least, 0.4)
    # Only twirls tell the projection's sides apart, and 1 − 2 flip = (1 − 2 before)(1 − 2 after).
    after = min(flip, 1 - flip) / 2 if record.twirl.any() else 0.0
    before = (flip - after) / (1 - 2 * after)
    counts = record.result_counts
    reads_2 = (counts[2:].sum() + 1) / (counts.sum() + 2)
    return McmNoise(
        excitation_before=before,
        relaxation_before=before,
        excitation_after=after,
        relaxation_after=after,
        misread_0=misread,
        misread_1=misread,
        reads_2_from_0=reads_2,
        reads_2_from_1=reads_2,
        preparation_error=np.clip(record.readings[0, :, 0].mean(), 1e-3, 0.999),
    )


def _fit_stretch(
    record: SingleQubitRecord, model: SingleQubitChain, guess: McmNoise, significance: float
) -> StretchFit:
    """Fit a chain to one stretch, and test its residuals for memory."""
    fit = fit_chain(model, [record], model.starting_from(guess))
    residuals = FlipResiduals(record, 0, fit)
    timeline = Timeline([record])
    groups = record.group
    signals = signals_of(fit, residuals.per_round)
    # Drift between the shots of a circuit must not be counted again as memory within them.
    if timeline.ordered:
        labels = timeline.stretches([timeline.by_slot([signals[RESIDUAL]])], significance / 4)
        if labels is not None:
            groups = groups * (labels.max() + 1) + timeline.by_outcome(labels)[0].astype(int)
    findings = {"time_drift": time_drift(timeline, signals), **residuals.findings(groups)}
    if record.pieces > 1:
        findings["round_drift"] = _drift_along_pieces(record, signals[RESIDUAL])
    return StretchFit(record, model, fit, findings, signals)


def _drift_along_pieces(record: SingleQubitRecord, residual: np.ndarray) -> Finding:
    """Test for a linear or quadratic trend along long shots, against the scatter between them.

    Each shot's pieces are projected on orthonormal polynomials, and t = mean/(s/√shots).
    """
    shot = record.number // record.pieces
    whole = residual[(np.bincount(shot) == record.pieces)[shot]].reshape(-1, record.pieces)
    if len(whole) < 3:
        return Finding()
    powers = np.vander(np.arange(record.pieces), min(record.pieces, 3), increasing=True)
    polynomials, _ = np.linalg.qr(powers)
    trends = whole @ polynomials[:, 1:] / np.sqrt(record.pieces)  # axes: shot, order
    sizes = trends.mean(axis=0)
    errors = trends.std(axis=0, ddof=1) / np.sqrt(len(whole))
    if not errors.all():
        return Finding()
    t_values = np.abs(sizes / errors)
    p_value = min(2 * len(sizes) * special.stdtr(len(whole) - 1, -t_values.max()), 1)
    size = np.sqrt(max(sizes @ sizes - errors @ errors, 0))
    return Finding(p_value, size, errors[t_values.argmax()])


def _pooled(stretches: list[StretchFit]) -> PiecewiseFit:
    """Pool the tests. Clustering adds up over the stretches, and a drift may be in any of them.

    The pooled size is Σ s_k x_k with the error √Σ (s_k σ_k)², for the shares s_k of the shots.
    """
    findings = {}
    for name in ("burst", *DRIFTS, "long_range"):
        tested = [stretch for stretch in stretches if stretch.findings[name].tested]
        if len(tested) < 2:
            findings[name] = (tested or stretches)[0].findings[name]
            continue
        of_stretches = [stretch.findings[name] for stretch in tested]
        shares = _shares(tested)
        size = shares @ [finding.size for finding in of_stretches]
        error = np.linalg.norm(shares * [finding.error for finding in of_stretches])
        if name in CLUSTERING:
            p_value = 2 * special.ndtr(-abs(size) / error)
        else:
            p_value = min(len(tested) * min(finding.p_value for finding in of_stretches), 1)
        findings[name] = Finding(p_value, size, float(error))
    return PiecewiseFit(stretches, findings)


def _with_leakage(null: StretchFit, significance: float) -> StretchFit:
    """Refit a stretch with a leaked state, from a guess that its memoryless fit suggests."""
    record = null.record
    guess = _symmetric_guess(record)
    # About the rate that gives this clustering, or so many readings of 2, for a typical leak.
    burst = null.findings["burst"].size / 6
    from_twos = guess.reads_2_from_1 / 10 if null.model.resolves_level_2 else 0
    rate = float(np.clip(max(burst, from_twos), 1e-7, 0.05))
    # The leaks take over some of the readings that seemed to be wrong.
    misread = max(guess.misread_0 - 4 * rate, guess.misread_0 / 10)
    reads_2 = max(guess.reads_2_from_0 - 10 * rate, guess.reads_2_from_0 / 10)
    guess = replace(
        guess,
        misread_0=misread,
        misread_1=misread,
        reads_2_from_0=reads_2,
        reads_2_from_1=reads_2,
        leakage_from_0=rate,
        leakage_from_1=rate,
        starts_leaked=10 * rate,
        leaked_reads_2=0.8,
    )
    return _fit_stretch(record, null.model.with_leakage(0), guess, significance)


def choose_chain(
    records: Sequence[SingleQubitRecord], significance: float
) -> tuple[PiecewiseFit, PiecewiseFit]:
    """Return the memoryless fit to some stretches, and the chosen fit, which may be the same.

    A leaked state is chosen if flips cluster, and if it is significant and removes over half of the
    clustering. Where level 2 can be read, it is also chosen if those readings persist. That is a
    fifth test, of the likelihood ratio, against a χ² with a degree of freedom per added parameter.
    """
    reads_1 = tuple(records[0].symbols.reads_1)
    model = SingleQubitChain(
        twirled=bool(records[0].twirl.any()), reads_1=reads_1, in_pieces=records[0].pieces > 1
    )
    null = _pooled(
        [_fit_stretch(record, model, _symmetric_guess(record), significance) for record in records]
    )
    findings = null.findings
    clustered = [name for name in CLUSTERING if null.p_value([name]) < significance]
    if clustered and min(findings["burst"].size, findings[clustered[0]].size) <= 0:
        clustered = []
    if not clustered and not model.resolves_level_2:
        return null, null
    leaky = _pooled([_with_leakage(stretch, significance) for stretch in null.stretches])
    gains = [
        2 * (larger.fit.log_likelihood - smaller.fit.log_likelihood)
        for larger, smaller in zip(leaky.stretches, null.stretches, strict=True)
    ]
    added = len(records) * (len(leaky.stretches[0].model.names) - len(model.names))
    p_value = float(stats.chi2.sf(sum(gains), added))
    if model.resolves_level_2:
        clearest = leaky.stretches[int(np.argmax(gains))]
        is_level_2 = clearest.qubit.leaked_reads_2 > 0.5
        lasting = Finding(p_value if is_level_2 else 1.0, 0.0, 0.0)
        null = PiecewiseFit(null.stretches, {**findings, "level_2": lasting})
        if null.p_value(["level_2"]) < significance:
            return null, leaky
    if not clustered:
        return null, null
    explains = leaky.findings[clustered[0]].size < findings[clustered[0]].size / 2
    significant = p_value * len(null.findings) < significance
    if significant and explains and null.p_value() < significance:
        return null, leaky
    return null, null


@dataclass(frozen=True)
class FitOverTime:
    """The fits to a record, as a whole and between the steps in its rates."""

    record: SingleQubitRecord
    #: The memoryless chain with steady rates, on whose tests the verdict rests.
    steady: PiecewiseFit
    #: The chain chosen for the stretches. Its ``time_drift`` is that of the whole record.
    chosen: PiecewiseFit
    #: The memoryless chain of the stretches.
    memoryless: PiecewiseFit
    #: The outcomes in the order of time, and the positions in it that bound the ticks and
    #: stretches.
    order: np.ndarray
    ticks: np.ndarray
    edges: list[int]
    #: Whether the rates change over the run, in steps or smoothly.
    drifts: bool

    @property
    def _is_single_trace(self) -> bool:
        return len(self.order) == self.record.pieces

    @property
    def unit(self) -> str:
        """What time is counted in: shots, or the rounds of a single trace."""
        return "round" if self._is_single_trace else "shot"

    def times(self, ranks: Any) -> np.ndarray:
        """Convert positions in ``order`` to that ``unit``."""
        scale = self.record.depth if self._is_single_trace else 1 / self.record.pieces
        return np.asarray(ranks) * scale

    @property
    def change_points(self) -> tuple[int, ...]:
        """The times at which a new stretch begins."""
        return tuple(np.rint(self.times(self.edges[1:-1])).astype(int).tolist())

    def _flip_rates(self, edges: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the flips seen per round between some edges, with their standard errors."""
        flips = self.record.flip_counts[0][self.order]
        pairs = self.record.counted.sum(axis=1)[self.order]
        firsts = np.asarray(edges)[:-1]
        totals = np.maximum(np.add.reduceat(pairs, firsts), 1)
        rates = np.add.reduceat(flips, firsts) / totals
        residuals = flips - np.repeat(rates, np.diff(edges)) * pairs
        return rates, np.sqrt(np.add.reduceat(residuals**2, firsts)) / totals

    def rates_over_time(self) -> dict[str, Any]:
        """Return the artifact with the flips per round in each tick."""
        rates, errors = self._flip_rates(self.ticks)
        middles = self.times((self.ticks[1:] + self.ticks[:-1]) / 2)
        about = {"unit": self.unit, "drifts": self.drifts}
        return {**about, "time": middles, "flip_rate": rates, "flip_rate_error": errors}

    def stretches(self, values: list[dict[str, Any]], reasons: list[str | None]) -> dict[str, Any]:
        """Return the artifact with each stretch's rates, given its ``values`` and its flaws."""
        times = self.times(self.edges)
        rates, errors = self._flip_rates(self.edges)
        table: dict[str, Any] = {"start": times[:-1], "end": times[1:]}
        table |= {"flip_rate": rates, "flip_rate_error": errors}
        for name in _STRETCH_RATES:
            if name in values[0]:
                table[name] = np.array([of_stretch[name].n for of_stretch in values])
                table[f"{name}_error"] = np.array([of_stretch[name].s for of_stretch in values])
        return {**table, "reason": reasons}


def fit_over_time(record: SingleQubitRecord, significance: float) -> FitOverTime:
    """Fit the whole record; if its rates change over time and do so in steps, each stretch too."""
    steady, chosen = choose_chain([record], significance)
    memoryless = steady
    signals = chosen.stretches[0].signals
    drifts = chosen.p_value(["time_drift"]) < significance
    if drifts:
        order, ticks = execution_order(record, signals, significance)
        steps = find_steps(signals[:, order], ticks, significance)
    else:  # With steady rates, no signal can tell which clock is right.
        order, ticks = execution_order(record, signals[:0], significance)
        steps = []
    edges = [0, *steps, len(order)]
    if steps:
        drift = chosen.findings["time_drift"]
        rank = np.argsort(order)
        stretches = [
            record.recounted(((start <= rank) & (rank < end)).astype(float))
            for start, end in pairwise(edges)
        ]
        memoryless, chosen = choose_chain(stretches, significance)
        chosen = PiecewiseFit(chosen.stretches, {**chosen.findings, "time_drift": drift})
    return FitOverTime(record, steady, chosen, memoryless, order, ticks, edges, drifts)

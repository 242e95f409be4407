"""Choosing the chain that a qubit's readings support, by the memory that each leaves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from ..markov.drift import Timeline
from ..markov.fitting import Fit, fit_chain
from ..markov.lone_qubit import LoneQubit
from ..markov.memory import Finding, Surprises
from ..noise.mcm import McmNoise
from ..records import LoneRecord
from .steps import SURPRISE, signals_of, time_drift

CLUSTERING = ("burst", "long_range")
DRIFTS = ("time_drift", "round_drift")
WITHIN_SHOTS = (*CLUSTERING, "round_drift")


class Stretch(NamedTuple):
    """A chain fitted to some of the shots, and what the tests for memory find in what it misses."""

    record: LoneRecord
    model: LoneQubit
    fit: Fit
    findings: dict[str, Finding]
    #: See ``steps.py``.
    signals: np.ndarray

    @property
    def qubit(self) -> McmNoise:
        """The fitted noise."""
        return self.model.qubit(self.fit.parameters)


@dataclass(frozen=True)
class Description:
    """One kind of chain, fitted to each stretch of a record, and the tests of all together."""

    stretches: list[Stretch]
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
        """Return the least p-value of some tests or of all, times the number of tests made."""
        made = {name: finding.p_value for name, finding in self.findings.items() if finding.tested}
        least = min((p for name, p in made.items() if names is None or name in names), default=1)
        return float(min(max(len(made), 1) * least, 1))


def _shares(stretches: Sequence[Stretch]) -> np.ndarray:
    shots = np.array([len(stretch.record.counts) for stretch in stretches])
    return shots / shots.sum()


def flip_fraction(bits: np.ndarray, present: np.ndarray | None, lag: int) -> float:
    """Return how often two readings differ that lie ``lag`` apart along the last axis."""
    differs = bits[:, lag:] != bits[:, :-lag]
    if present is not None:
        differs = differs[present[:, lag:] & present[:, :-lag]]
    return np.count_nonzero(differs) / max(differs.size, 1)


def _symmetric_guess(record: LoneRecord) -> McmNoise:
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


def _stretch(record: LoneRecord, model: LoneQubit, guess: McmNoise, significance: float) -> Stretch:
    fit = fit_chain(model, [record], model.starting_from(guess))
    surprises = Surprises(record, 0, fit)
    timeline = Timeline([record])
    groups = record.group
    signals = signals_of(fit, surprises.per_round)
    # Drift between the shots of a circuit must not be counted again as memory within them.
    if timeline.ordered:
        labels = timeline.stretches([timeline.by_slot([signals[SURPRISE]])], significance / 4)
        if labels is not None:
            groups = groups * (labels.max() + 1) + timeline.by_outcome(labels)[0].astype(int)
    findings = {"time_drift": time_drift(timeline, signals), **surprises.findings(groups)}
    if record.pieces > 1:
        findings["round_drift"] = _drift_along_pieces(record, signals[SURPRISE])
    return Stretch(record, model, fit, findings, signals)


def _drift_along_pieces(record: LoneRecord, surprise: np.ndarray) -> Finding:
    """Test for a linear or quadratic trend along long shots, against the scatter between them.

    Each shot's pieces are projected on orthonormal polynomials, and t = mean/(s/√shots).
    """
    shot = record.number // record.pieces
    whole = surprise[(np.bincount(shot) == record.pieces)[shot]].reshape(-1, record.pieces)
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
    return Finding(
        p_value, np.sqrt(max(sizes @ sizes - errors @ errors, 0)), errors[t_values.argmax()]
    )


def _described(stretches: list[Stretch]) -> Description:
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
    return Description(stretches, findings)


def _with_leakage(null: Stretch, significance: float) -> Stretch:
    record = null.record
    guess = _symmetric_guess(record)
    # About the rate that gives this clustering, or so many readings of 2, for a typical leak.
    burst = null.findings["burst"].size / 6
    from_twos = guess.reads_2_from_1 / 10 if null.model.sees_2 else 0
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
    return _stretch(record, null.model.with_leakage(0), guess, significance)


def choose_chain(
    records: Sequence[LoneRecord], significance: float
) -> tuple[Description, Description]:
    """Return the memoryless chain for some stretches, and the chosen one.

    A leaked state is chosen if flips cluster, and it is significant and removes most of that. Where
    level 2 can be read, it is also chosen if those readings last, which is a fifth test: twice the
    gain in log-likelihood is at most χ² distributed, with the added parameters for its freedom.
    """
    reads_1 = tuple(records[0].symbols.reads_1)
    model = LoneQubit(
        twirled=bool(records[0].twirl.any()), reads_1=reads_1, cut=records[0].pieces > 1
    )
    null = _described(
        [_stretch(record, model, _symmetric_guess(record), significance) for record in records]
    )
    findings = null.findings
    clustered = [name for name in CLUSTERING if null.p_value([name]) < significance]
    if clustered and min(findings["burst"].size, findings[clustered[0]].size) <= 0:
        clustered = []
    if not clustered and not model.sees_2:
        return null, null
    leaky = _described([_with_leakage(stretch, significance) for stretch in null.stretches])
    gains = [
        2 * (larger.fit.log_likelihood - smaller.fit.log_likelihood)
        for larger, smaller in zip(leaky.stretches, null.stretches, strict=True)
    ]
    added = len(records) * (len(leaky.stretches[0].model.names) - len(model.names))
    p_value = float(stats.chi2.sf(sum(gains), added))
    if model.sees_2:
        clearest = leaky.stretches[int(np.argmax(gains))]
        is_level_2 = clearest.qubit.leaked_reads_2 > 0.5
        lasting = Finding(p_value if is_level_2 else 1.0, 0.0, 0.0)
        null = Description(null.stretches, {**findings, "level_2": lasting})
        if null.p_value(["level_2"]) < significance:
            return null, leaky
    if not clustered:
        return null, null
    explains = leaky.findings[clustered[0]].size < findings[clustered[0]].size / 2
    significant = p_value * len(null.findings) < significance
    if significant and explains and null.p_value() < significance:
        return null, leaky
    return null, null

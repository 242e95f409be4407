"""Choosing the chain that a qubit's readings support, by the memory that each leaves."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..markov.drift import Timeline
from ..markov.fitting import Fit, fit_chain
from ..markov.memory import Finding, Surprises
from ..markov.models import LoneQubit
from ..records import Record


class Tested(NamedTuple):
    """A fitted chain, and what the four tests for memory find in what it misses."""

    fit: Fit
    findings: dict[str, Finding]


def agreement(record: Record, lag: int) -> float:
    """Return the mean product of the signs read ``lag`` rounds apart."""
    differs = record.readings[0, :, lag:] != record.readings[0, :, :-lag]
    return 1 - 2 * np.count_nonzero(differs) / differs.size


def _first_guess(record: Record) -> dict[str, float]:
    """Solve the symmetric chain, whose agreement at lag k is (1 - 2 misread)^2 fidelity^k."""
    near, far = agreement(record, 1), agreement(record, 2)
    fidelity = np.copysign(far / max(abs(near), far), near)
    least = 0.02 * min(1 - near, 1)
    flip, misread = (1 - fidelity) / 2, (1 - abs(near) / np.sqrt(far)) / 2
    flip, misread = np.clip(flip, least, 0.99), np.clip(misread, least, 0.4)
    after = min(flip, 1 - flip) / 2 * record.twirl.any()
    return {
        **dict.fromkeys(
            ("excitation_before_0", "decay_before_0"), (flip - after) / (1 - 2 * after)
        ),
        **dict.fromkeys(("excitation_after_0", "decay_after_0"), after),
        **dict.fromkeys(("misread_0_0", "misread_1_0"), misread),
        "start_0": np.clip(record.readings[0, :, 0].mean(), 1e-3, 0.999),
    }


def _tested(fit: Fit, significance: float) -> Tested:
    (record,) = fit.records
    surprises, timeline = Surprises(record, 0, fit), Timeline([record])
    groups, rates = record.time[record.circuit], timeline.by_slot([surprises.per_round])
    clocks = [finding for finding in timeline.drift(rates).values() if finding.tested]
    drift = Finding()
    if clocks:
        sizes, errors = np.linalg.norm([[c.size, c.error] for c in clocks], axis=0)
        drift = Finding(min(len(clocks) * min(c.p_value for c in clocks), 1), sizes, errors)
    # Drift between the shots of a circuit must not be counted again as memory within them.
    if timeline.ordered and (labels := timeline.stretches([rates], significance / 4)) is not None:
        groups = groups * (labels.max() + 1) + timeline.by_outcome(labels)[0].astype(int)
    within = surprises.findings(groups)
    return Tested(fit, {"burst": within["burst"], "time_drift": drift, **within})


def level_of_each(findings: dict[str, Finding], significance: float) -> float:
    """Return the significance that each test gets by Bonferroni's rule."""
    return significance / max(sum(finding.tested for finding in findings.values()), 1)


def choose_chain(record: Record, significance: float) -> tuple[Tested, Tested]:
    """Return the memoryless chain, and the chosen one.

    A leaked state is chosen if flips cluster, and it is significant and removes most of that.
    """
    model, guess = LoneQubit(twirled=bool(record.twirl.any())), _first_guess(record)
    null = _tested(fit_chain(model, [record], guess), significance)
    findings, level = null.findings, level_of_each(null.findings, significance)
    clustered = [n for n in ("burst", "long_range") if findings[n].p_value < level]
    if not clustered or min(findings["burst"].size, findings[clustered[0]].size) <= 0:
        return null, null
    rate = min(findings["burst"].size / 6, 0.05)  # about that, for a typical leak
    for name in ("misread_0_0", "misread_1_0"):
        guess[name] = max(guess[name] - 4 * rate, guess[name] / 10)
    guess.update(dict.fromkeys(model.leaks(0), rate))
    leaky = _tested(fit_chain(model.with_leakage(0), [record], guess), significance)
    gain = 2 * (leaky.fit.log_likelihood - null.fit.log_likelihood)
    significant = gain > stats.chi2.isf(level, len(leaky.fit.parameters) - len(model.names))
    explains = leaky.findings[clustered[0]].size < findings[clustered[0]].size / 2
    return null, leaky if significant and explains else null

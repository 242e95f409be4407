"""Giving a chain the leaked states that its records call for, and the rows that measure leakage."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..design.design import leak_keys
from ..design.models import Terms
from ..design.settings import Setting
from .markov import engine
from .markov.fitting import Fit, fit_chain
from .markov.models import Model, Parameters
from .records import Record

#: A probe tries the rate that would give this many leaks in all the records.
_PROBE_LEAKS = 3.0
#: A leaked state is added if a probe gains this much log-likelihood, or this many standard errors.
_EVIDENCE = 3.0
#: Neighbours get a leaked state in chains of at most this many qubits; the work triples with each.
_MAX_LEAKY_QUBITS = 2
_FIRST_GUESS = 2e-4


def fit_with_leakage(
    model: Model, records: Sequence[Record], guess: Parameters
) -> tuple[Fit, dict[str, float]]:
    """Fit a chain, with a leaked state for each qubit that shows leaks.

    Also returns, by parameter name, the standard error of each rate that is left at 0. A leaked
    state that is not needed does no harm, so the bar is low.
    """
    small = len(model.qubits) <= _MAX_LEAKY_QUBITS
    candidates = range(len(model.qubits) if small else model.num_measured)
    errors: dict[str, float] = {}

    def extend(fit: Fit) -> tuple[Model, Parameters] | None:
        leaky = []
        for index in (k for k in candidates if fit.model.levels[k] == 2):
            # A twirled qubit is in each state half of the time, so one probe serves both.
            names = model.leaks(index)
            for probed in [names] if records[-1].twirl.any() else [[name] for name in names]:
                error = _probe(fit, index, probed) * len(probed) ** 0.5
                errors.update(dict.fromkeys(probed, error))
                leaky += [index] * math.isnan(error)
        rates = {name: _FIRST_GUESS for index in leaky for name in model.leaks(index)}
        return (fit.model.with_leakage(*leaky), rates) if leaky else None

    fit = fit_chain(model, records, guess, extend)
    return fit, {name: error for name, error in errors.items() if name not in fit.parameters}


def _probe(fit: Fit, index: int, names: Sequence[str]) -> float:
    """Return the standard error of a leak rate that is consistent with 0, and NaN if it is not.

    Each shot's gain in log-likelihood from a tiny rate is a score for that rate. The part of it
    that the other parameters can absorb is taken out.
    """
    model = fit.model.with_leakage(index)
    rate = min(_PROBE_LEAKS / sum(r.counts.sum() * r.depth for r in fit.records), 0.01)
    chain = model.chain(
        {**model.usual_leaked_state, **fit.parameters, **dict.fromkeys(names, rate)}
    )
    parts = list(zip(fit.records, fit.logs, fit.scores, strict=True))
    gains = [engine.log_likelihoods(chain, model.sequences(r)) - logs for r, logs, _ in parts]
    overlap = sum(s @ (gain * r.counts) for gain, (r, _, s) in zip(gains, parts, strict=True))
    absorbed = np.linalg.solve(fit.score_products + fit.prior_information, overlap)
    total = variance = 0.0
    for gain, (record, _, scores) in zip(gains, parts, strict=True):
        left = gain - absorbed @ scores
        total, variance = (
            total + left @ record.counts,
            variance + record.covariance(left[None]).item(),
        )
    if total > _EVIDENCE * min(variance**0.5, 1):
        return np.nan
    # Without any sign of a leak the log-likelihood falls in a straight line, by 1 for each leak.
    return min(rate / max(-total, variance**0.5, 1e-12), 1.0)


def leak_terms(setting: Setting, qubit: int) -> list[Terms]:
    """Return log(1 − the chance to leak in a cycle) for a measured qubit in 0, and in 1.

    The gate's twirl is independent of the MCM's, so the gate adds the same to both.
    """
    gate: Terms = {("gate_leak", qubit): 1} if setting.turns else {}
    return [{key: 1, **gate} for key in leak_keys(setting.measured, qubit)]

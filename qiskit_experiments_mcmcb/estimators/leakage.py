"""Giving a chain the leaked states that its records call for, and the rows that measure leakage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design.design import leak_keys
from ..design.models import Terms
from ..markov import engine
from ..markov.fitting import Fit, fit_chain
from ..markov.models import Model
from ..markov.parameters import ChainParameter, Parameters
from ..records import Record, total_cycles
from ..significance import WORTH_MODELLING

#: A probe tries the rate that would give this many leaks in all the records.
_PROBE_LEAKS = 3.0
#: Neighbours get a leaked state in chains of at most this many qubits; the work triples with each.
_MAX_LEAKY_QUBITS = 2
_FIRST_LEAK_RATE = 2e-4


def fit_with_leakage(
    model: Model, records: Sequence[Record], guess: Parameters
) -> tuple[Fit, dict[ChainParameter, float]]:
    """Fit a chain, with a leaked state for each qubit that may have leaked.

    Also returns, by parameter name, the standard error of each rate that is left at 0. A leaked
    state that is not needed costs only time, so the bar is low. Without twirls a leaked state can
    hide behind the state 1, and so it is always there.
    """
    small = len(model.qubits) <= _MAX_LEAKY_QUBITS
    candidates = range(len(model.qubits) if small else model.num_measured)
    errors: dict[ChainParameter, float] = {}

    def extend(fit: Fit) -> tuple[Model, Parameters] | None:
        leaky = []
        for index in (k for k in candidates if fit.model.levels[k] == 2):
            measured, names = index < model.num_measured, model.leaks(index)
            if measured and not records[-1].twirl.any():
                leaky.append(index)
                continue
            rate, gain, spread = _probe(fit, index)
            # A neighbour's leaks show only in its last readout, and have to stand out.
            if gain > (0 if measured else WORTH_MODELLING * spread):
                leaky.append(index)
            # Without a sign of a leak, the log-likelihood falls by 1 for each leak expected.
            errors.update(
                dict.fromkeys(names, rate / max(-gain, spread, 1e-12) * len(names) ** 0.5)
            )
        rates = {name: _FIRST_LEAK_RATE for index in leaky for name in model.leaks(index)}
        return (fit.model.with_leakage(*leaky), rates) if leaky else None

    fit = fit_chain(model, records, guess, extend)
    return fit, {name: error for name, error in errors.items() if name not in fit.parameters}


def _probe(fit: Fit, index: int) -> tuple[float, float, float]:
    """Try a tiny leak rate; return it, the gain in log-likelihood, and the error of that gain.

    Each shot's gain is a score for the rate. The part of it that the other parameters can absorb
    is taken out.

    With the gains u and the other scores s, that leaves u − ⟨u sᵀ⟩⟨s sᵀ⟩⁻¹ s for each shot.
    """
    model = fit.model.with_leakage(index)
    rate = min(_PROBE_LEAKS / total_cycles(fit.records), 0.01)
    rates = dict.fromkeys(model.leaks(index), rate)
    chain = model.chain({**model.usual_leaked_state, **fit.parameters, **rates})
    parts = list(zip(fit.records, fit.logs, fit.scores, strict=True))
    pairs = zip(fit.sequences, fit.logs, strict=True)
    gains = [engine.log_likelihoods(chain, sequences) - logs for sequences, logs in pairs]
    overlap = sum(s @ (gain * r.counts) for gain, (r, _, s) in zip(gains, parts, strict=True))
    free = fit.gradient**2 <= np.diag(fit.score_products)  # the others are pressed against 0
    information = fit.score_products * np.outer(free, free) + fit.prior_information
    absorbed = np.linalg.solve(information, overlap * free)
    total = variance = 0.0
    for gain, (record, _, scores) in zip(gains, parts, strict=True):
        left = gain - absorbed @ scores
        total += left @ record.counts
        variance += record.covariance(left[None]).item()
    return rate, total, variance**0.5


def leak_terms(measured: tuple[int, ...], qubit: int, with_gate: bool) -> list[Terms]:
    """Return log(1 − the chance to leak in a cycle) for a measured qubit in 0, and in 1.

    The gate's twirl is independent of the MCM's, so the gate adds the same to both.
    """
    gate: Terms = {("gate_leak", qubit): 1} if with_gate else {}
    return [{key: 1, **gate} for key in leak_keys(measured, qubit)]

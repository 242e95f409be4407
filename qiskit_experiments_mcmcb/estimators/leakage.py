"""Giving a chain the leaked states that its records call for, and the rows that measure leakage."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import or_

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..linear.observations import Observations, Role, Source
from ..markov import engine
from ..markov.fitting import Fit, fit_chain
from ..markov.models import Model
from ..markov.parameters import ChainParameter, Parameters
from ..records import Record, total_cycles
from ..significance import SIGNIFICANT, WORTH_MODELLING
from .chain_rows import leak_terms
from .error_bars import one_error, widened
from .labels import qubit_label
from .regions import Region

#: A probe tries the rate that would give this many leaks in all the records.
_PROBE_LEAKS = 3.0
#: Neighbours get a leaked state in chains of at most this many qubits; the work triples with each.
_MAX_LEAKY_QUBITS = 2
_FIRST_LEAK_RATE = 2e-4
#: A leak rate with a larger error is from a state that the qubit was hardly ever in.
_MAX_LEAK_ERROR = 0.01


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
    gains = [
        engine.log_likelihoods(chain, sequences) - logs
        for sequences, logs in zip(fit.sequences, fit.logs, strict=True)
    ]
    by_record = list(zip(fit.records, gains, fit.scores, strict=True))
    overlap = sum(scores @ (gain * record.counts) for record, gain, scores in by_record)
    free = fit.gradient**2 <= np.diag(fit.score_products)  # the others are pressed against 0
    information = fit.score_products * np.outer(free, free) + fit.prior_information
    absorbed = np.linalg.solve(information, overlap * free)
    total = variance = 0.0
    for record, gain, scores in by_record:
        left = gain - absorbed @ scores
        total += left @ record.counts
        variance += record.covariance(left[None]).item()
    return rate, total, variance**0.5


def no_leaks(
    design: Design,
    region: Region,
    records: Sequence[Record],
    errors: Mapping[ChainParameter, float] | None,
) -> Observations:
    """Return a row of 0 for each measured qubit's leak rates that have one of the ``errors``.

    Records without any error need no chain, and no ``errors``: one leak would have shown.
    """
    terms, least, sources = [], [], []
    for index, q in enumerate(region.measured):
        source = Source(qubit_label("leakage", design, q), paulis.pattern([q]), role=Role.LEAK)
        by_state = zip(
            ("leakage_from_0", "leakage_from_1"), leak_terms(region.setting, q), strict=True
        )
        for name, row in by_state:
            error = (
                one_error(records) if errors is None else errors.get(ChainParameter(name, index))
            )
            if error is not None and error < _MAX_LEAK_ERROR:
                terms.append(row)
                least.append(error)
                sources.append(source)
    influence = widened(np.zeros((len(terms), records[0].clusters)), np.array(least), records)
    return Observations.independent(terms, np.zeros(len(terms)), influence, sources)


def descriptions_of_clear_leaks(rows: Observations) -> tuple[Observations, ...]:
    """Return a chain's rows that describe leaks, for the qubits whose leaks are significant.

    Each kind of parameter is a group by itself, so that none enters the weights of another.
    """
    leaks = rows.only(Role.LEAK)
    clear = leaks.select(-leaks.values > SIGNIFICANT * leaks.errors)
    leaking = reduce(or_, (source.pattern for source in clear.sources), 0)
    descriptions = rows.select(rows.has_role(Role.DESCRIPTION) & rows.touching(leaking))
    kinds = [parameter.kind for (parameter,) in descriptions.terms]
    return tuple(
        descriptions.select(np.array([other is kind for other in kinds]))
        for kind in dict.fromkeys(kinds)
    )

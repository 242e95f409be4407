"""The rows that a fitted hidden Markov chain adds to the linear system, and its search for leakage.

F_y is the fidelity of the parity y in one cycle. It is the decay rate in Eq. (43) of the paper
without the factors 1 − 2q, since a chain fits misreads, and leakage in an MCM, separately.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import MCM_LEAKS, Kind, Parameter, Terms, mcm_leaks
from ..design.settings import PauliPath, PauliTransfer, Setting
from ..linear.observations import Observations, Role, Source
from ..markov import engine
from ..markov.fitting import Fit, fit_chain
from ..markov.gate_cycle import GateCycle
from ..markov.models import ChainModel, ChainNoise, ChainParameter, ChainParameters
from ..noise.mcm import McmNoise
from ..records import Record, total_cycles
from ..significance import SIGNIFICANT, WORTH_MODELLING
from .estimator import error_floor, path_label, qubit_label, widened
from .regions import Region

#: The rows that a chain gives for each measured qubit.
QUBIT_ROWS = {
    Role.RELAXATION_AFTER: Kind.POST,
    Role.RELAXATION_BEFORE: Kind.PRE,
    Role.MISREAD: Kind.MISREAD,
}
#: The terms of a decay that a chain keeps apart from its F_y.
_NOT_IN_F = (Kind.MISREAD, Kind.JOINT_MISREAD, *MCM_LEAKS)
#: The test for leakage tries the rate that would give this many leaks in all the records.
_PROBE_LEAKS = 3.0
#: Neighbours get a leaked state in chains of at most this many qubits; the work triples with each.
_MAX_LEAKY_QUBITS = 2
_FIRST_LEAK_RATE = 2e-4
#: A leak rate with a larger error is from a state that the qubit was hardly ever in.
_MAX_LEAK_ERROR = 0.01


class ChainRow(NamedTuple):
    """The equation ``terms`` = log ``factor``. The other fields are those of a ``Source``."""

    terms: Terms
    factor: Any
    role: Role
    label: str
    pattern: int


def parity_terms(design: Design, setting: Setting, transfer: PauliTransfer) -> Terms:
    """Return log F_y, the factor that a cycle puts on a parity of the qubits' true states."""
    terms = design.cycle_terms(setting, [transfer])
    return {parameter: x for parameter, x in terms.items() if parameter.kind not in _NOT_IN_F}


def leak_terms(setting: Setting, qubit: int) -> list[Terms]:
    """Return log(1 − the chance to leak in a cycle) for a measured qubit in 0, and in 1.

    The gate's twirl is independent of the MCM's, so the gate adds the same to both.
    """
    gate: Terms = {Parameter(Kind.GATE_LEAK, qubit=qubit): 1} if setting.has_gate else {}
    return [{leak: 1, **gate} for leak in mcm_leaks(setting.measured, qubit)]


def leak_chances(noise: McmNoise) -> list[Any]:
    """Return the probabilities to leak from 0 and from 1, with or without a flip of the partner."""
    return [
        noise.leakage_from_0 + noise.leak_with_flip,
        noise.leakage_from_1 + noise.leak_with_flip,
    ]


def chain_rows(
    design: Design, region: Region, model: GateCycle, noise: ChainNoise
) -> list[ChainRow]:
    """List the rows of a region's chain."""
    leaky = [region.qubits[index] for index in model.leaky if index < region.num_measured]
    qubits = dict(zip(region.qubits, noise.qubits, strict=True))
    rows = [
        _parity_row(design, region, transfer, fidelity, qubits, leaky)
        for transfer, fidelity in zip(region.by_parity, model.fidelities(noise), strict=True)
    ]
    read_together = 1 - 2 * noise.joint_misread
    if region.num_measured == 2:
        joint = Parameter(Kind.JOINT_MISREAD, region.setting.measured, pauli=region.pattern)
        label = f"the joint misreads of qubits {list(design.physical(region.qubits))}"
        rows.append(ChainRow({joint: 1}, read_together, Role.JOINT_MISREAD, label, region.pattern))
    for q in region.measured:
        rows += _qubit_rows(design, region.setting, q, qubits[q], read_together, q in leaky)
    # The partner's flip shows only in a parity that does not involve the leaked qubit.
    for q in leaky:
        spared = any(not paulis.letter(design.met(transfer), q) for transfer in region.transfers)
        if region.setting.has_gate and region.num_measured == 2 and spared:
            terms: Terms = {Parameter(Kind.LEAK_WITH_FLIP, qubit=q): 1}
            label, factor = qubit_label("leakage", design, q), 1 - qubits[q].leak_with_flip
            rows.append(ChainRow(terms, factor, Role.DESCRIPTION, label, paulis.pattern([q])))
    return rows


def _parity_row(
    design: Design,
    region: Region,
    transfer: PauliTransfer,
    fidelity: Any,
    qubits: dict[int, McmNoise],
    leaky: list[int],
) -> ChainRow:
    """Return the row of one parity, whose ``fidelity`` is for a cycle without a leak.

    As in standard CB, λ includes the gate's leakage on each qubit where the Pauli is not I. The
    chain fits that separately for a measured qubit, so its term is subtracted. A neighbour's
    leakage is a loss of signal like any other, and is multiplied into the fidelity. So is the flip
    that a leak gives to a partner, for a Pauli that is on the partner alone.
    """
    setting, met = region.setting, paulis.qubits_of(design.met(transfer))
    terms = parity_terms(design, setting, transfer)
    if setting.has_gate:
        terms |= {Parameter(Kind.GATE_LEAK, qubit=q): -1 for q in leaky if q in met}
    for q in region.neighbours:
        if paulis.letter(transfer.at_mcm, q):
            fidelity = fidelity * (1 - qubits[q].leakage_per_mcm)
    for q in region.measured:
        if q not in met:
            fidelity = fidelity * (1 - 2 * qubits[q].leak_with_flip)
    label = path_label(design, setting, PauliPath(transfer.end, (transfer,)))
    return ChainRow(terms, fidelity, Role.FIDELITY, label, region.pattern)


def _qubit_rows(
    design: Design, setting: Setting, qubit: int, noise: McmNoise, read_together: Any, leaks: bool
) -> Iterator[ChainRow]:
    """Yield the rows of one measured qubit. Its contrast 1 − 2q includes the joint misreads."""

    def row(terms: Terms, factor: Any, role: Role, what: str) -> ChainRow:
        return ChainRow(
            terms, factor, role, qubit_label(what, design, qubit), paulis.pattern([qubit])
        )

    for role, factor, what in (
        (Role.MISREAD, noise.contrast * read_together, "misreads"),
        (Role.RELAXATION_AFTER, 1 / (1 + noise.net_relaxation_after), "relaxation"),
        (Role.RELAXATION_BEFORE, 1 - noise.net_relaxation_before, "relaxation"),
    ):
        yield row({Parameter(QUBIT_ROWS[role], setting.measured, qubit): 1}, factor, role, what)
    if leaks:
        for terms, chance in zip(leak_terms(setting, qubit), leak_chances(noise), strict=True):
            yield row(terms, 1 - chance, Role.LEAK, "leakage")
        kind = Kind.RETURN_WITH_GATE if setting.has_gate else Kind.RETURN
        returns: Terms = {Parameter(kind, setting.measured, qubit): 1}
        yield row(returns, 1 - noise.leakage_stay, Role.DESCRIPTION, "leakage")


def fit_with_leakage(
    model: ChainModel, records: Sequence[Record], guess: ChainParameters
) -> tuple[Fit, dict[ChainParameter, float]]:
    """Fit a chain, with a leaked state for each qubit that may have leaked.

    Also returns, by parameter name, the standard error of each rate that is left at 0. A needless
    leaked state costs only time, so weak evidence is enough to add one. Without twirls, a leaked
    qubit can be mistaken for one in 1, so a measured qubit then always gets a leaked state.
    """
    small = len(model.qubits) <= _MAX_LEAKY_QUBITS
    candidates = range(len(model.qubits) if small else model.num_measured)
    errors: dict[ChainParameter, float] = {}

    def extend(fit: Fit) -> tuple[ChainModel, ChainParameters] | None:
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
    """Make a score test for leakage: return a tiny rate, its gain in log-likelihood, and its error.

    Each shot's gain u is proportional to its score for the rate. The other parameters, with the
    scores s, could absorb a part of it, so what counts is u − ⟨u sᵀ⟩⟨s sᵀ⟩⁻¹ s.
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
    free = fit.gradient**2 <= np.diag(fit.score_products)  # the others are on the bound 0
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
    """Return rows that set a measured qubit's unseen leakage rates to 0 within their ``errors``.

    Records without a single error have no chain, so ``errors`` is None. One leak would have shown.
    """
    terms, least, sources = [], [], []
    for index, q in enumerate(region.measured):
        source = Source(qubit_label("leakage", design, q), paulis.pattern([q]), role=Role.LEAK)
        by_state = zip(
            ("leakage_from_0", "leakage_from_1"), leak_terms(region.setting, q), strict=True
        )
        for name, row in by_state:
            error = (
                error_floor(records) if errors is None else errors.get(ChainParameter(name, index))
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

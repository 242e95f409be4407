"""Maximum-likelihood fits of whole records, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import Terms
from ..design.planner import keeps_value
from ..design.settings import PauliPath
from ..linear.observations import Observations, Source
from ..markov.fitting import Fit, fit_chain
from ..markov.gate_cycle import GateCycle
from ..markov.parameters import JOINT_MISREAD, ChainParameter, Parameters
from ..noise.mcm import McmNoise
from ..records import Record, total_cycles
from ..significance import SIGNIFICANT
from .decays import at_least_one_error, path_label, too_few_twirls, widened
from .diagnostics import disagreement, memory_left
from .drift import Stretches
from .leakage import fit_with_leakage, leak_terms
from .moments import asymmetry_excess, relaxation_label
from .regions import Region

_FIRST_GUESS, _FIRST_JOINT_MISREAD = 4e-3, 2e-5
#: A leak rate with a larger error is from a state that the qubit was hardly ever in.
_MAX_LEAK_ERROR = 0.01
#: The terms of a decay that a chain keeps apart from its F_y.
_NOT_IN_F = ("misread", "joint_misread", "leak_from_0", "leak_from_1")


class RegionRows(NamedTuple):
    """What a region's chain has measured."""

    #: Rows for the fidelities, and for all that they depend on.
    rows: Observations
    #: Rows for the rates of leaking, seen or not.
    leakage: list[Observations]
    #: Rows for the chance to return, where the leaks are significant.
    returns: Observations
    #: For each measured qubit, as in ``Relaxation``.
    excess: dict[int, float]
    #: For each measured qubit, its chain's ``_DESCRIPTIVE`` parameters.
    chains: dict[int, McmNoise]
    #: Why the chain does not describe its records, if it does not.
    misfit: str | None


def fit_region(
    design: Design,
    region: Region,
    records: Sequence[Record],
    stretches: Stretches | None,
    decays: Observations,
) -> RegionRows | None:
    """Maximise the likelihood of a region's records; return ``None`` if that fails.

    The chain is tested for memory that it lacks, and against the region's ``decays``.
    """
    model = GateCycle(
        qubits=region.qubits,
        num_measured=region.num_measured,
        levels=(2,) * len(region.qubits),
        images=(0, *(region.parity(passage.at_mcm) for passage in region.passages)),
    )
    guess = {**dict.fromkeys(model.names, _FIRST_GUESS), JOINT_MISREAD: _FIRST_JOINT_MISREAD}
    whole, unseen = fit_with_leakage(model, [record.on(region.qubits) for record in records], guess)
    setting, fits = region.setting, [whole]
    if stretches is not None:
        each = ([record.on(region.qubits) for record in own] for own in stretches.records(setting))
        fits = [fit_chain(whole.model, own, whole.parameters) for own in each]
    parts = [_fitted_rows(design, region, fit) for fit in fits]
    rows = parts[0] if stretches is None else stretches.mean(parts)
    if not (all(fit.converged for fit in fits) and np.isfinite(rows.values).all()):
        return None
    returns, leaks = rows.measuring("return"), rows.measuring("leak_from_0", "leak_from_1")
    leakage = [rows.select(leaks), no_leaks(design, region, records, unseen)]
    clear = rows.select(leaks & (-rows.values > SIGNIFICANT * rows.errors)).sources
    lifetimes = rows.select(returns & [source in clear for source in rows.sources])
    rows, excess, chains, allowance = rows.select(~returns), {}, {}, 0.0
    fitted = whole.model.noise(whole.parameters).qubits[: region.num_measured]
    for q, qubit in zip(region.qubits, fitted, strict=False):
        g, v, e, c = _asymmetries(qubit)
        excess[q], chains[q] = asymmetry_excess(g, v, e, c), qubit
        allowance += (abs(g) + abs(v)) * (abs(g) + abs(v) + abs(e))
        allowance += (qubit.leakage_from_0 + qubit.leakage_from_1) / 2 + qubit.leak_with_flip

    problems = [
        memory_left(design, fit.records[-1], q, fit, part.errors[: len(region.passages)].max())
        for fit, part in zip(fits, parts, strict=True)
        for q in region.qubits[: region.num_measured]
        if design.protocol != "monitored" or keeps_value(setting, design.gate, q)
    ]
    if design.twirls_mcms(setting):
        twirls = min(record.num_circuits for record in records)
        problems.append(disagreement(rows, decays, allowance, twirls))
    return RegionRows(rows, leakage, lifetimes, excess, chains, next(filter(None, problems), None))


def _asymmetries(qubit: McmNoise) -> tuple[Any, Any, Any, Any]:
    """Return g, v, e and c, as ``relaxation.py`` defines them."""
    return (
        qubit.net_relaxation_after,
        qubit.net_relaxation_before,
        qubit.misread_asymmetry,
        qubit.contrast,
    )


def _fitted_rows(design: Design, region: Region, fit: Fit) -> Observations:
    """Return the rows of one fit, with errors from how each twirl moves it.

    A twirl whose shots have the summed score s moves a row f(p) by (∂ log f/∂p) I⁻¹ s, with I the
    Fisher information. The squares of these moves add up to the sandwich estimate of the variance.
    """
    problem = too_few_twirls(fit.records)
    terms, labels, patterns, _ = zip(*_measured(design, region, fit, fit.parameters), strict=True)
    values, slopes = fit.derived(lambda p: [row[-1] for row in _measured(design, region, fit, p)])
    # The step is linear in the logarithms, as the system is: it can be long where data say little.
    slopes = slopes / values[:, None]
    logs = np.log(np.where(values > 0, values, np.nan))
    logs += np.maximum(slopes @ fit.past_the_bounds(), -np.log(2))
    response = slopes @ fit.covariance
    pairs = zip(fit.records, fit.scores, strict=True)
    influence = np.sum([r.influence(response @ r.totals(scores)) for r, scores in pairs], axis=0)
    # Where the data say little, the twirls hardly move a fit that is uncertain all the same.
    places = (fit.records[0].cluster[0] + np.arange(len(fit.parameters))) % influence.shape[1]
    influence[:, places] += response @ np.sqrt(fit.prior_information)
    return Observations(
        list(terms),
        logs,
        at_least_one_error(influence, fit.records),
        response @ slopes.T,
        [Source(label, pattern, problem) for label, pattern in zip(labels, patterns, strict=True)],
    )


def _measured(
    design: Design, region: Region, fit: Fit, parameters: Parameters
) -> list[tuple[Terms, str, int, Any]]:
    """List each row's terms, label and qubits, and the number whose logarithm it is.

    A leak in the gate counts against each Pauli that meets the qubit, as in standard CB. The
    chain's F_y is for a cycle without a leak, so its row leaves a measured qubit's gate leak out.
    A neighbour's leak is a loss of signal like any other, and goes into F_y. So does the flip that
    a leak gives to a partner, for a Pauli that is on the partner alone.
    """
    assert isinstance(fit.model, GateCycle)
    setting, noise = region.setting, fit.model.noise(parameters)
    qubits = list(zip(region.qubits, noise.qubits, strict=True))
    leaky = [region.qubits[k] for k in fit.model.leaky if k < region.num_measured]
    passages = sorted(region.passages, key=lambda passage: region.parity(passage.at_mcm))
    found = []
    for passage, fidelity in zip(passages, fit.model.fidelities(noise), strict=True):
        terms = design.cycle_terms(setting, [passage])
        terms = {key: value for key, value in terms.items() if key[0] not in _NOT_IN_F}
        if setting.turns:
            terms |= {("gate_leak", q): -1 for q in leaky if paulis.letter(design.met(passage), q)}
        for q, qubit in qubits[region.num_measured :]:
            if paulis.letter(passage.at_mcm, q):
                fidelity = fidelity * (1 - qubit.leakage_per_mcm)
        for q, qubit in qubits[: region.num_measured]:
            if not paulis.letter(design.met(passage), q):
                fidelity = fidelity * (1 - 2 * qubit.leak_with_flip)
        label = path_label(design, setting, PauliPath(passage.end, (passage,)))
        found.append((terms, label, region.pattern, fidelity))
    together = 1 - 2 * noise.joint_misread
    if region.num_measured == 2:
        label = f"the joint misreads of qubits {[design.qubits[q] for q in region.qubits]}"
        key = "joint_misread", setting.measured, tuple(sorted(region.qubits))
        found.append(({key: 1}, label, region.pattern, together))
    for q, qubit in qubits[: region.num_measured]:
        g, v, _, alone = _asymmetries(qubit)
        c = alone * together
        own: list[tuple[Terms, str, Any]] = [
            ({("misread", setting.measured, q): 1}, f"the misreads of qubit {design.qubits[q]}", c),
            ({("post", setting.measured, q): 1}, relaxation_label(design, q), 1 / (1 + g)),
            ({("pre", setting.measured, q): 1}, relaxation_label(design, q), 1 - v),
        ]
        if q in leaky:
            label = _leak_label(design, q)
            from_0, from_1 = leak_terms(setting.measured, q, bool(setting.turns))
            own += [
                (from_0, label, 1 - qubit.leakage_from_0 - qubit.leak_with_flip),
                (from_1, label, 1 - qubit.leakage_from_1 - qubit.leak_with_flip),
                ({("return", setting.measured, q, setting.kind): 1}, label, 1 - qubit.leakage_stay),
            ]
        found += [(terms, label, paulis.pattern([q]), value) for terms, label, value in own]
    return found


def _leak_label(design: Design, qubit: int) -> str:
    return f"the leakage of qubit {design.qubits[qubit]}"


def no_leaks(
    design: Design,
    region: Region,
    records: Sequence[Record],
    errors: dict[ChainParameter, float] | None,
) -> Observations:
    """Return a row of 0 for each measured qubit's leak rates that have one of the ``errors``.

    Records without any error need no chain, and no ``errors``: one leak would have shown.
    """
    terms, least, sources, setting = [], [], [], records[0].setting
    one_leak = 2 / total_cycles(records)
    for index, q in enumerate(region.qubits[: region.num_measured]):
        for state, row in enumerate(leak_terms(setting.measured, q, bool(setting.turns))):
            error = (
                one_leak
                if errors is None
                else errors.get(ChainParameter(f"leakage_from_{state}", index))
            )
            if error is not None and error < _MAX_LEAK_ERROR:
                terms.append(row)
                least.append(error)
                sources.append(Source(_leak_label(design, q), paulis.pattern([q])))
    influence = widened(np.zeros((len(terms), records[0].clusters)), np.array(least), records)
    return Observations.independent(terms, np.zeros(len(terms)), influence, sources)

"""Maximum-likelihood fits of whole records, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import Terms
from ..design.settings import Hop, Path, Setting
from .decays import at_least_one_error, path_label, too_few_twirls, widened
from .diagnostics import disagreement, memory_left
from .leakage import fit_with_leakage, leak_terms
from .markov.fitting import Fit, fit_chain
from .markov.models import GateCycle, Parameters, Transmon
from .observations import SIGNIFICANT, Observations, Source
from .records import Record
from .relaxation import pull_excess, relaxation_label
from .stretches import Stretches

#: A chain's qubits plus its measured qubits; the work grows as 2 to this power.
_MAX_SIZE = 4
_FIRST_GUESS = 4e-3
#: A leak rate with a larger error is from a state that the qubit was hardly ever in.
_MAX_LEAK_ERROR = 0.01
#: The terms of a decay that a chain keeps apart from its F_y.
_NOT_IN_F = ("misread", "leak_from_0", "leak_from_1")


@dataclass(frozen=True)
class Region:
    """Qubits whose bits form a Markov chain of their own, the measured ones first.

    ``hops[x - 1]`` carries the parity ``x`` of them through a cycle and back to itself.
    """

    qubits: tuple[int, ...]
    num_measured: int
    hops: tuple[Hop, ...]

    @property
    def pattern(self) -> int:
        """The region's qubits."""
        return paulis.pattern(self.qubits)

    def parity(self, pauli: int) -> int:
        """Return the number of a Pauli's pattern within the region."""
        return paulis.subpatterns(self.qubits).index(paulis.support(pauli))


def regions(design: Design, setting: Setting, paths: Sequence[Path]) -> list[Region]:
    """Return the chains of a setting: whole blocks where they are small, else single qubits."""
    steady = {path.start: path.hops[0] for path in paths if len(path.hops) == 1}

    def region(measured: list[int], others: list[int]) -> list[Region]:
        qubits = (*measured, *others)
        if not measured or len(qubits) + len(measured) > _MAX_SIZE:
            return []
        patterns = paulis.subpatterns(qubits)[1:]
        if not all(x in steady and paulis.support(steady[x].held) in patterns for x in patterns):
            return []
        return [Region(qubits, len(measured), tuple(steady[x] for x in patterns))]

    found = []
    for block in design.model.blocks:
        measured = [q for q in block if q in setting.measured]
        whole = region(measured, [q for q in block if q not in measured])
        found += whole or [single for q in measured for single in region([q], [])]
    return found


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


def fit_region(
    design: Design,
    region: Region,
    records: Sequence[Record],
    stretches: Stretches | None,
    decays: Observations,
) -> RegionRows | None:
    """Maximise the likelihood of a region's records; return ``None`` if that fails.

    The rows have a problem if the chain does not fit, or contradicts the region's ``decays``.
    """
    model = GateCycle(
        qubits=region.qubits,
        num_measured=region.num_measured,
        levels=(2,) * len(region.qubits),
        images=(0, *(region.parity(hop.held) for hop in region.hops)),
    )
    guess = dict.fromkeys(model.names, _FIRST_GUESS)
    whole, unseen = fit_with_leakage(model, records, guess)
    setting, fits = records[0].setting, [whole]
    if stretches is not None:
        fits = [fit_chain(whole.model, own, whole.parameters) for own in stretches.records(setting)]
    parts = [_rows(design, region, fit) for fit in fits]
    if not all(
        fit.converged and np.isfinite(p.values).all() for fit, p in zip(fits, parts, strict=True)
    ):
        return None
    rows = parts[0] if stretches is None else stretches.mean(parts)
    returns, leaks = rows.measuring("return"), rows.measuring("leak_from_0", "leak_from_1")
    leakage = [rows.select(leaks), no_leaks(design, region, records, unseen)]
    clear = rows.select(leaks & (-rows.values > SIGNIFICANT * rows.errors)).sources
    lifetimes = rows.select(returns & [source in clear for source in rows.sources])
    rows, excess, allowance = rows.select(~returns), {}, 0.0
    for qubit in whole.model.transmons(whole.parameters)[: region.num_measured]:
        g, v, e, c = _asymmetries(qubit)
        excess[region.qubits[qubit.index]] = pull_excess(g, v, e, c)
        allowance += (abs(g) + abs(v)) * (abs(g) + abs(v) + abs(e))
        allowance += (qubit["leak_from_0"] + qubit["leak_from_1"]) / 2

    problems = [
        memory_left(design, fit.records[-1], q, fit, part.errors[: len(region.hops)].max())
        for fit, part in zip(fits, parts, strict=True)
        for q in region.qubits[: region.num_measured]
    ]
    if design.twirled:
        twirls = min(record.num_circuits for record in records)
        problems.append(disagreement(rows, decays, allowance, twirls))
    problem = next(filter(None, problems), None)
    return RegionRows(rows.flagged(problem) if problem else rows, leakage, lifetimes, excess)


def _asymmetries(qubit: Transmon) -> tuple[Any, Any, Any, Any]:
    """Return g, v, e and c, as ``relaxation.py`` defines them."""
    return (
        (qubit["decay_after"] - qubit["excitation_after"]) / qubit.fidelity("after"),
        qubit["decay_before"] - qubit["excitation_before"],
        qubit["misread_1"] - qubit["misread_0"],
        1 - qubit["misread_0"] - qubit["misread_1"],
    )


def _rows(design: Design, region: Region, fit: Fit) -> Observations:
    """Return the rows of one fit, with errors from how each twirl moves it."""
    problem = too_few_twirls(fit.records)
    terms, labels, patterns, _ = zip(*_measured(design, region, fit, fit.parameters), strict=True)
    values, slopes = fit.derived(lambda p: [row[-1] for row in _measured(design, region, fit, p)])
    values = np.maximum(values + slopes @ fit.past_the_bounds(), values / 2)
    response = slopes / values[:, None] @ fit.covariance
    pairs = zip(fit.records, fit.scores, strict=True)
    influence = np.sum([r.influence(response @ r.totals(scores)) for r, scores in pairs], axis=0)
    # Where the data say little, the twirls hardly move a fit that is uncertain all the same.
    places = (fit.records[0].cluster[0] + np.arange(len(fit.parameters))) % influence.shape[1]
    influence[:, places] += response @ np.sqrt(fit.prior_information)
    return Observations(
        list(terms),
        np.log(np.where(values > 0, values, np.nan)),
        at_least_one_error(influence, fit.records),
        response @ (slopes / values[:, None]).T,
        [Source(label, pattern, problem) for label, pattern in zip(labels, patterns, strict=True)],
    )


def _measured(
    design: Design, region: Region, fit: Fit, parameters: Parameters
) -> list[tuple[Terms, str, int, Any]]:
    """List each row's terms, label and qubits, and the number whose logarithm it is.

    A leak in the gate counts against each Pauli that meets the qubit, as in standard CB. The
    chain's F_y is for a cycle without a leak, so its row leaves a measured qubit's gate leak out.
    A neighbour's leak is a loss of signal like any other, and goes into F_y.
    """
    assert isinstance(fit.model, GateCycle)
    setting, qubits = fit.records[0].setting, fit.model.transmons(parameters)
    leaky = [region.qubits[q.index] for q in qubits[: region.num_measured] if q.levels == 3]
    hops = sorted(region.hops, key=lambda hop: region.parity(hop.held))
    found = []
    for hop, fidelity in zip(hops, fit.model.fidelities(parameters), strict=True):
        terms = design.terms(setting.measured, [hop])
        terms = {key: value for key, value in terms.items() if key[0] not in _NOT_IN_F}
        for q in leaky if setting.turns else ():
            terms.update({("gate_leak", q): -1} if paulis.letter(design.met(hop), q) else {})
        for qubit in qubits[region.num_measured :]:
            if paulis.letter(hop.held, region.qubits[qubit.index]):
                fidelity = fidelity * (1 - qubit["leak"])
        label = path_label(design, setting, Path(hop.end, (hop,)))
        found.append((terms, label, region.pattern, fidelity))
    for qubit, q in zip(qubits[: region.num_measured], region.qubits, strict=False):
        g, v, _, c = _asymmetries(qubit)
        own: list[tuple[Terms, str, Any]] = [
            ({("misread", setting.measured, q): 1}, f"the misreads of qubit {design.qubits[q]}", c),
            ({("post", setting.measured, q): 1}, relaxation_label(design, q), 1 / (1 + g)),
            ({("pre", setting.measured, q): 1}, relaxation_label(design, q), 1 - v),
        ]
        if q in leaky:
            label, (from_0, from_1) = (
                _leak_label(design, q),
                leak_terms(setting.measured, q, bool(setting.turns)),
            )
            own += [
                (from_0, label, 1 - qubit["leak_from_0"]),
                (from_1, label, 1 - qubit["leak_from_1"]),
                ({("return", setting.measured, q, setting.kind): 1}, label, qubit["return"]),
            ]
        found += [(terms, label, paulis.pattern([q]), value) for terms, label, value in own]
    return found


def _leak_label(design: Design, qubit: int) -> str:
    return f"the leakage of qubit {design.qubits[qubit]}"


def no_leaks(
    design: Design, region: Region, records: Sequence[Record], errors: dict[str, float] | None
) -> Observations:
    """Return a row of 0 for each measured qubit's leak rates that have one of the ``errors``.

    Records without any error need no chain, and no ``errors``: one leak would have shown.
    """
    terms, least, sources, setting = [], [], [], records[0].setting
    one_leak = 2 / sum(record.counts.sum() * record.depth for record in records)
    for index, q in enumerate(region.qubits[: region.num_measured]):
        for state, row in enumerate(leak_terms(setting.measured, q, bool(setting.turns))):
            error = one_leak if errors is None else errors.get(f"leak_from_{state}_{index}")
            if error is not None and error < _MAX_LEAK_ERROR:
                terms.append(row)
                least.append(error)
                sources.append(Source(_leak_label(design, q), paulis.pattern([q])))
    influence = widened(np.zeros((len(terms), records[0].clusters)), np.array(least), records)
    return Observations.independent(terms, np.zeros(len(terms)), influence, sources)

"""Fitting the settings with an MCM, which make all fidelities learnable (Theorem 6 of the paper).

A chain that does not fit makes its results bad. Decays do not replace it, since leakage, drift or
coherent error bias them as much. Decays take a qubit's leakage and relaxation from its chain.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from statistics import fmean

import numpy as np

from ..clifford import paulis
from ..design.settings import PauliPath
from ..linear.observations import Observations, Remark, Role
from ..markov.models import ChainParameters
from ..records import Record
from .chain_rows import descriptions_of_clear_leaks, no_leaks
from .chains import ChainEstimator
from .choice import SettingEstimators
from .coherent import CoherentError, with_scatter_of
from .decays import Decays
from .diagnostics import disagreement_with_decays, memory_beyond_chain, unexplained_memory
from .drift import Drift
from .evidence import Evidence, FittedChain, SettingGroup, usable_and_lost
from .moments import MomentEstimator, correlation_gain

#: By a region's qubits: the parameters of its last chain, from which the next setting's starts.
_Starts = dict[tuple[int, ...], ChainParameters]


@dataclass(frozen=True, eq=False)
class _Findings:
    """What one chain has found, or the moments of one setting."""

    evidence: Evidence = field(default_factory=Evidence)
    #: Problems, which apply to every setting that measures the same qubits.
    problems: Sequence[Remark] = ()
    #: The ``correlation_gain`` of each measured qubit.
    gains: Mapping[int, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class _SettingFit:
    """One setting's fits. Its ``rows`` are those of the decays that no chain replaces."""

    decays: Decays
    findings: list[_Findings]
    paths: list[PauliPath]
    rows: Observations
    usable: np.ndarray


def evidence_with_mcms(group: SettingGroup) -> Evidence:
    """Fit the settings that measure one set of qubits."""
    drift = Drift.of(group.design, group.records)
    chosen = [SettingEstimators.of(group.design, s, group.estimator) for s in group.records]
    first_fits = group.fitted(estimators.decays for estimators in chosen)
    coherent = CoherentError.of(group, first_fits, drift)
    starts: _Starts = {}
    fits = [
        _fit_setting(estimators, coherent.refitted(decays, records), records, drift, starts)
        for estimators, decays, records in zip(
            chosen, first_fits, group.records.values(), strict=True
        )
    ]
    findings = [found for fit in fits for found in fit.findings]
    gains = {
        q: fmean([found.gains[q] for found in findings if q in found.gains] or [0])
        for q in group.measured
    }
    evidence = Evidence(mcm_settings=tuple(group.records), notes=drift.notes) + coherent.evidence
    for fit in fits:
        gained = [_gain_of_path(path, gains) for path in fit.paths]
        rows, lost = usable_and_lost(replace(fit.rows, values=fit.rows.values - gained), fit.usable)
        evidence = sum((found.evidence for found in fit.findings), evidence)
        evidence += Evidence(extra=(rows,), decays=(fit.decays,), lost=lost)
    problems = [problem for found in findings for problem in found.problems]
    if not group.design.twirled:
        problems += _leaks_in_untwirled_decays(group, evidence, fits)
    return replace(
        evidence,
        extra=tuple(rows.flagged(problems) for rows in evidence.extra),
        leakage=tuple(rows.flagged(problems) for rows in evidence.leakage),
        descriptions=tuple(rows.flagged(problems) for rows in evidence.descriptions),
    )


def _fit_setting(
    estimators: SettingEstimators,
    decays: Decays,
    records: Sequence[Record],
    drift: Drift,
    starts: _Starts,
) -> _SettingFit:
    rows, refits = drift.averaged(decays, decays.setting)
    usable = decays.usable_in(refits)
    checks = rows.select(usable)
    findings = [
        _of_chain(chain, records, drift, decays, checks, starts) for chain in estimators.chains
    ]
    in_chains = [chain.region for found in findings for chain in found.evidence.chains]
    findings.append(_of_moments(estimators.moments(in_chains), records, drift, checks))
    left = estimators.left_to_decays(in_chains)
    paths = list(compress(decays.paths, left))
    return _SettingFit(decays, findings, paths, rows.select(left), usable[left])


def _of_chain(
    estimator: ChainEstimator,
    records: Sequence[Record],
    drift: Drift,
    decays: Decays,
    checks: Observations,
    starts: _Starts,
) -> _Findings:
    """Fit a region's chain if it has both errors and signal, and compare it with the decays."""
    design, region = estimator.design, estimator.region
    qubits, inside = list(design.physical(region.qubits)), ~decays.rows.touching(~region.pattern)
    if (decays.points.values[inside] == 1).all():  # without a single error, decays are exact
        return _Findings(Evidence(leakage=(no_leaks(design, region, records, None),)))
    if not decays.points.signal[inside].any(axis=1).all():
        note = f"qubits {qubits} have too little signal for the likelihood"
        return _Findings(Evidence(notes=(Remark(region.pattern, note),)))

    whole = estimator.fit(records, starts.get(region.qubits))
    if whole.fit.converged:
        starts[region.qubits] = whole.fit.parameters
    mean, refits = drift.averaged(whole, estimator.setting)
    fits = refits or [whole]
    if not (all(chain.fit.converged for chain in fits) and np.isfinite(mean.values).all()):
        failure = (
            f"the likelihood of qubits {qubits} has no clear maximum, as with a readout that "
            "hardly tells 0 from 1, or with too few shots"
        )
        return _Findings(problems=[Remark(region.pattern, failure)])
    rows = with_scatter_of(decays, mean.without(Role.DESCRIPTION))
    evidence = Evidence(
        extra=(rows,),
        leakage=(rows.only(Role.LEAK), no_leaks(design, region, records, whole.unseen_leaks)),
        descriptions=descriptions_of_clear_leaks(mean),
        chains=(FittedChain(region, whole.noise),),
    )
    of_region = checks.select(~checks.touching(~region.pattern))
    problem = memory_beyond_chain(fits) or disagreement_with_decays(whole, rows, of_region, records)
    problems = [Remark(region.pattern, problem)] if problem else []
    gains = {
        q: correlation_gain(
            noise.net_relaxation_after,
            noise.net_relaxation_before,
            noise.misread_asymmetry,
            noise.contrast,
        )
        for q, noise in whole.noise.items()
    }
    return _Findings(evidence, problems, gains)


def _of_moments(
    estimator: MomentEstimator, records: Sequence[Record], drift: Drift, checks: Observations
) -> _Findings:
    """Take some qubits' relaxation from moments, and check that they do not leak."""
    problems = []
    for q in estimator.qubits:
        pattern = paulis.pattern([q])
        error = checks.errors[checks.touching(pattern)].min(initial=1)
        for stretch in drift.records_by_stretch(estimator.setting, pattern) or [list(records)]:
            if problem := unexplained_memory(estimator.design, stretch[-1], q, None, error):
                problems.append(Remark(pattern, problem))
    if (moments := estimator.fit(records)) is None:
        return _Findings(problems=problems)
    rows, _ = drift.averaged(moments, estimator.setting)
    return _Findings(Evidence(extra=(rows,)), problems, moments.gains)


def _gain_of_path(path: PauliPath, gains: Mapping[int, float]) -> float:
    """Return a path's mean ``correlation_gain`` in a cycle, from readings that take I to Z."""
    total = 0.0
    for transfer in path.transfers:
        started = transfer.feed_forward & ~paulis.support(transfer.at_mcm)
        total += sum(gains[q] for q in paulis.qubits_of(started))
    return total / len(path.transfers)


def _leaks_in_untwirled_decays(
    group: SettingGroup, evidence: Evidence, fits: Sequence[_SettingFit]
) -> list[Remark]:
    """Return a remark on each qubit that leaks significantly and is in a decay without a chain."""
    problems = []
    for q in group.measured:
        pattern = paulis.pattern([q])
        leaks = any(rows.touching(pattern).any() for rows in evidence.descriptions)
        if leaks and any(fit.rows.touching(pattern).any() for fit in fits):
            text = f"qubit {group.design.qubits[q]} leaks, which untwirled decays cannot allow for"
            problems.append(Remark(pattern, text))
    return problems

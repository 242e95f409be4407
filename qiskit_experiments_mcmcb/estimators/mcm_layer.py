"""The settings with an MCM: chains where they can serve, and decays for what is left.

Nothing falls back. A chain that does not fit makes its results bad, since decays are no more right
under leakage, drift or coherent error. Decays take a qubit's leakage and relaxation from its chain.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np

from ..design import paulis
from ..design.planner import keeps_value
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Source
from ..records import Record
from .chains import fit_region, no_leaks
from .diagnostics import memory_left
from .drift import Stretches
from .evidence import Evidence
from .moments import fit_relaxation
from .regions import Region, regions

ESTIMATORS = ("auto", "decay", "likelihood")


def add_mcm_layer(
    evidence: Evidence, records: Mapping[Setting, Sequence[Record]], estimator: str
) -> None:
    """Add the rows of the settings that measure one set of qubits."""
    design, measured = evidence.design, next(iter(records)).measured
    evidence.layers.append(measured)
    evidence.interleaved += [setting for setting in records if setting.turns]
    drifting = evidence.look_for_drift(records)
    fits = [_SettingFit(evidence, own, drifting, estimator) for own in records.values()]
    # What is wrong with a qubit in one setting is wrong in those that it is compared with.
    problems = [problem for fit in fits for problem in fit.problems]
    leaking = {source.pattern for fit in fits for rows in fit.returns for source in rows.sources}
    by_decays = [s.pattern for fit in fits for s in fit.decays.select(~fit.covered).sources]
    for q in measured if not design.twirled else ():
        if (own := paulis.pattern([q])) in leaking and any(own & x for x in by_decays):
            problem = f"qubit {design.qubits[q]} leaks, which untwirled decays cannot allow for"
            problems.append(Source("", own, problem))

    def flagged(rows: Observations) -> Observations:
        for _, pattern, reason in problems:
            rows = rows.flagged(str(reason), pattern)
        return rows

    excess = {q: fmean([f.excess[q] for f in fits if q in f.excess] or [0]) for q in measured}
    for fit in fits:
        gained = [_path_excess(path, excess) for path in fit.paths]
        rows, left = replace(fit.decays, values=fit.decays.values - gained), ~fit.covered
        decays = evidence.keep(rows.select(left), fit.usable[left])
        evidence.extra += map(flagged, [*fit.rows, decays])
        evidence.leakage += map(flagged, fit.leakage)
        evidence.returns += map(flagged, fit.returns)


def _path_excess(path: PauliPath, excess: Mapping[int, float]) -> float:
    gained = (
        q
        for h in path.passages
        for q in paulis.qubits_of(h.feed_forward & ~paulis.support(h.at_mcm))
    )
    return sum(excess[q] for q in gained) / len(path.passages)


class _SettingFit:
    """One setting's ``decays``, and the ``rows`` from its chains and its moments.

    ``covered`` tells which decays a chain replaces, and ``problems`` what cannot be trusted.
    ``leakage`` and ``returns`` are as in ``Evidence``.
    """

    def __init__(
        self,
        evidence: Evidence,
        records: Sequence[Record],
        drifting: Sequence[Stretches],
        estimator: str,
    ):
        self._evidence, self._records, self._drifting = evidence, records, drifting
        design, setting = evidence.design, records[0].setting
        self.decays, self.usable = evidence.decay_rows(records, drifting)
        self.paths, self._points = evidence.decays[-1].paths, evidence.decays[-1].points
        self.covered = np.zeros(len(self.paths), dtype=bool)
        self.rows: list[Observations] = []
        self.leakage: list[Observations] = []
        self.returns: list[Observations] = []
        self.problems: list[Source] = []
        self.excess: dict[int, float] = {}
        for region in regions(design, setting, self.paths) if estimator != "decay" else ():
            self._add_chain(region)
        kept = [q for q in setting.measured if keeps_value(setting, design.gate, q)]
        self._add_without_chain([q for q in kept if q not in self.excess])

    def _stretches_of(self, pattern: int) -> Stretches | None:
        return next((own for own in self._drifting if own.pattern & pattern), None)

    def _add_chain(self, region: Region) -> None:
        evidence, design, records = self._evidence, self._evidence.design, self._records
        inside = np.array([not s.pattern & ~region.pattern for s in self.decays.sources])
        qubits = [design.qubits[q] for q in region.qubits]
        if (self._points.values[inside] == 1).all():  # without a single error, decays are exact
            self.leakage.append(no_leaks(design, region, records, None))
            return
        if not self._points.signal[inside].any(axis=1).all():
            note = f"qubits {qubits} have too little signal for the likelihood"
            evidence.notes.append(Source("", region.pattern, note))
            return
        stretches = self._stretches_of(region.pattern)
        decays = self.decays.select(inside & self.usable)
        if (found := fit_region(design, region, records, stretches, decays)) is None:
            problem = f"the likelihood of qubits {qubits} has no clear maximum"
            self.problems.append(Source("", region.pattern, problem))
            return
        self.rows.append(found.rows)
        self.leakage += found.leakage
        self.returns.append(found.returns)
        if found.misfit:
            self.problems.append(Source("", region.pattern, found.misfit))
        evidence.likelihood |= region.pattern
        if not records[0].setting.turns:
            leaks = found.rows.select(found.rows.measuring("leak_from_0", "leak_from_1"))
            evidence.leaks.update(key for row in leaks.terms for key in row)
        for q, parameters in found.chains.items():
            evidence.chains[region.setting.measured, q, region.setting.kind] = parameters
        self.covered |= inside
        self.excess.update(found.excess)

    def _add_without_chain(self, qubits: list[int]) -> None:
        """Take some qubits' relaxation from moments, and check that they do not leak."""
        design, records, setting = self._evidence.design, self._records, self._records[0].setting
        if relaxation := fit_relaxation(design, records, qubits):
            rows = relaxation.rows
            for stretches in self._drifting:
                inside = [k for k, s in enumerate(rows.sources) if s.pattern & stretches.pattern]
                own = [q for q in relaxation.excess if paulis.letter(stretches.pattern, q)]
                parts = [fit_relaxation(design, part, own) for part in stretches.records(setting)]
                alike = [part.rows for part in parts if part and list(part.excess) == own]
                if len(alike) == len(parts):
                    rows = rows.replaced(inside, stretches.mean(alike))
            self.rows.append(rows)
            self.excess.update(relaxation.excess)
        for q in qubits:
            pattern = paulis.pattern([q])
            own_decays = [bool(s.pattern & pattern) for s in self.decays.sources] & self.usable
            error = self.decays.errors[own_decays].min(initial=1)
            own_stretches = self._stretches_of(pattern)
            for part in own_stretches.records(setting) if own_stretches else [records]:
                if problem := memory_left(design, part[-1], q, None, error):
                    self.problems.append(Source("", pattern, problem))

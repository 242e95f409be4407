"""Turning a run into rows of the linear system, by the estimator that suits each setting."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import Key, combine
from ..design.planner import postselected_pair
from ..design.settings import Hop, Path, Setting
from ..progress import progress
from .decays import Decays, Points, fit_decays, path_label, path_pattern, too_few_twirls
from .diagnostics import misfit
from .likelihood import Region, fit_chain, regions
from .observations import Observations, Source
from .postselection import split_pair
from .records import Run, Shots
from .relaxation import fit_relaxation
from .system import System

ESTIMATORS = ("auto", "decay", "likelihood")


@dataclass
class Evidence:
    """All that a run has measured.

    ``standard`` rows come from circuits without an MCM, and ``extra`` rows from the others.
    ``lost`` lists what could not be measured. ``likelihood`` is the pattern of the qubits whose
    records were fitted whole, and ``fallbacks`` says why others' were not.
    """

    design: Design
    clusters: int
    gaps: str | None
    standard: list[Observations] = field(default_factory=list)
    extra: list[Observations] = field(default_factory=list)
    decays: list[Decays] = field(default_factory=list)
    lost: list[Source] = field(default_factory=list)
    layers: list[tuple[int, ...]] = field(default_factory=list)
    likelihood: int = 0
    fallbacks: list[Source] = field(default_factory=list)

    def keep(self, rows: Observations, usable: np.ndarray) -> Observations:
        """Return the usable rows, and note the others as lost."""
        self.lost += rows.select(~usable).sources
        return rows.select(usable)


def gather(run: Run, estimator: str) -> Evidence:
    """Fit every setting of a run."""
    design = run.design
    evidence = Evidence(design, run.clusters, run.gaps)
    measured = _MeasuredSettings(evidence, estimator)
    postselected = {}
    for setting in progress(run.settings, "Fitting"):
        groups, paths = run.shots(setting), design.paths(setting)
        if setting.kind in ("direct", "readout"):
            evidence.extra.append(evidence.keep(*point_rows(design, groups, paths)))
        elif setting.kind == "standard":
            evidence.decays.append(decays := fit_decays(design, groups, paths))
            evidence.standard.append(evidence.keep(decays.observations(design), decays.usable))
        elif design.protocol == "postselected":
            neighbour = paulis.everywhere(2) ^ paulis.pattern(setting.measured)
            paths = [path for path in paths if path.start == neighbour][:1]
            postselected[setting] = fit_decays(design, groups, paths, postselect=True)
        else:
            measured.add(groups, paths)
    measured.finish()
    _split_pairs(evidence, postselected)
    return evidence


def point_rows(
    design: Design, groups: Sequence[Shots], paths: Sequence[Path], leads: Sequence[int] = ()
) -> tuple[Observations, np.ndarray]:
    """Return a row for each path at each depth, SPAM included, and which rows have signal.

    A path with a lead starts from the pattern that differs by the lead, and toggles it in the
    first round. That is only possible without a gate.
    """
    setting, points = groups[0].setting, Points.of(groups, paths, leads or None)
    terms, sources = [], []
    for k, path in enumerate(paths):
        lead, label = leads[k] if leads else 0, path_label(design, setting, path)
        for d, group in enumerate(groups):
            hops = [path.hops[i % len(path.hops)] for i in range(group.depth)]
            if lead:
                hops[0] = Hop(0, setting.basis & 3 * (path.start ^ lead), lead)
            spam = design.spam_terms(path.start ^ lead, path.end(group.depth))
            terms.append(combine([design.terms(setting.measured, hops), spam]))
            problem = too_few_twirls(groups) if points.signal[k, d] else f"{label} has no signal"
            sources.append(Source(f"{label} at depth {group.depth}", path_pattern(path), problem))
    values = np.maximum(points.values, 1e-9).ravel()
    influence = points.influence.reshape(len(terms), -1) / values[:, None]
    variance = (points.errors.ravel() / values) ** 2
    return Observations(terms, np.log(values), influence, variance, sources), points.signal.ravel()


def _split_pairs(evidence: Evidence, fitted: dict[Setting, Decays]) -> None:
    design = evidence.design
    evidence.decays += fitted.values()
    for setting, decays in fitted.items():
        alone = fitted.get(Setting.in_z("mcm", 2, (), setting.measured))
        if setting.turns and alone:
            pair = [path.hops[0].beta for path in postselected_pair(design, setting)]
            standard = System(evidence.standard, evidence.clusters)
            split = split_pair(design, pair, decays, alone, standard)
            if isinstance(split, Source):
                evidence.lost.append(split)
            else:
                evidence.extra.append(split)


class _MeasuredSettings:
    """Collects the settings with an MCM, and chooses their estimator once it has seen them all.

    If one chain of a block does not fit, the whole block goes back to decays: a bias that is
    common to calibration and interleaved circuits cancels only between like estimators.
    """

    def __init__(self, evidence: Evidence, estimator: str):
        self._evidence, self._design, self._estimator = evidence, evidence.design, estimator
        self._fitted: list[tuple[Decays, Observations | None, dict[int, Observations]]] = []
        self._excess: dict[Key, list[float]] = defaultdict(list)
        self._fallen = 0

    def add(self, groups: list[Shots], paths: list[Path]) -> None:
        design, setting = self._design, groups[0].setting
        decays, relaxation = fit_decays(design, groups, paths), fit_relaxation(design, groups)
        for q, excess in relaxation.excess.items() if relaxation else ():
            self._excess[setting.measured, q].append(excess)
        chains = {}
        for region in regions(design, setting, paths) if self._estimator != "decay" else ():
            if (rows := self._chain_rows(region, groups, decays)) is not None:
                chains[region.pattern] = rows
        self._fitted.append((decays, relaxation.rows if relaxation else None, chains))

    def _chain_rows(
        self, region: Region, groups: list[Shots], decays: Decays
    ) -> Observations | None:
        design = self._design
        if region.pattern & self._fallen:
            return None
        inside = [not path_pattern(path) & ~region.pattern for path in decays.paths]
        if (decays.points.values[inside] == 1).all():
            return None  # without a single error, the decays are exact
        qubits = [design.qubits[q] for q in region.qubits]
        if not decays.points.signal[inside].any(axis=1).all():
            problem: str | None = f"qubits {qubits} have too little signal for the likelihood"
        elif (fit := fit_chain(region, groups)) is None:
            problem = f"the likelihood of qubits {qubits} has no clear maximum"
        else:
            rows = fit.observations(design)
            if (problem := misfit(design, fit, rows, decays)) is None:
                return rows
            if self._estimator == "likelihood":
                return rows.flagged(f"the likelihood does not fit: {problem}")
        block = next(paulis.pattern(b) for b in design.model.blocks if region.qubits[0] in b)
        self._fallen |= block
        self._evidence.fallbacks.append(Source("", block, f"decays were used, because {problem}"))
        return None

    def finish(self) -> None:
        evidence = self._evidence
        for decays, relaxation, chains in self._fitted:
            chains = {x: rows for x, rows in chains.items() if not x & self._fallen}
            evidence.decays.append(decays)
            evidence.layers += {decays.setting.measured} - set(evidence.layers)
            evidence.extra += chains.values()
            for pattern in chains:
                evidence.likelihood |= pattern
            rows = decays.observations(self._design)
            excess = [self._path_excess(decays.setting, path) for path in decays.paths]
            rows = replace(rows, values=rows.values - excess)
            uncovered = _outside(rows, chains)
            evidence.extra.append(evidence.keep(rows.select(uncovered), decays.usable[uncovered]))
            if relaxation is not None:
                evidence.extra.append(relaxation.select(_outside(relaxation, chains)))

    def _path_excess(self, setting: Setting, path: Path) -> float:
        gained = [
            q for h in path.hops for q in paulis.qubits_of(h.toggle & ~paulis.support(h.held))
        ]
        known = (self._excess.get((setting.measured, q), [0.0]) for q in gained)
        return sum(sum(values) / len(values) for values in known) / len(path.hops)


def _outside(rows: Observations, chains: dict[int, Observations]) -> np.ndarray:
    """Tell which rows reach outside every chain, so that no chain has replaced them."""
    return np.array([all(s.pattern & ~x for x in chains) for s in rows.sources], dtype=bool)

"""Going through a run's settings, each by the protocol that it belongs to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import combine
from ..design.planner import postselected_pair
from ..design.settings import Passage, PauliPath, Setting
from ..linear.observations import Observations, Source
from ..linear.system import System
from ..progress import progress
from ..records import Record, Run
from ..records.weights import weighted_records
from .decays import Refit, path_label, path_pattern, too_few_twirls
from .evidence import Evidence
from .mcm_layer import add_mcm_layer
from .points import Points
from .postselection import split_pair


def gather(run: Run, estimator: str, refit: Refit | None) -> Evidence:
    """Fit every setting of a run; those that measure the same qubits are fitted together."""
    design, evidence = run.design, Evidence(run.design, run.clusters, run.omissions, refit)
    by_layer = defaultdict(list)
    for setting in run.settings:
        by_layer[setting.measured, setting.kind == "layer"].append(setting)
    for measured, bare in progress(sorted(by_layer), "Fitting"):  # those without an MCM come first
        records = {s: own for s in by_layer[measured, bare] if (own := weighted_records(run, s))}
        if not records:
            continue
        if design.protocol == "direct":
            rows = (point_rows(design, own, design.paths(s)) for s, own in records.items())
            evidence.extra += [evidence.keep(*part) for part in rows]
        elif not measured:
            drifting = evidence.look_for_drift(records)
            for own in records.values():
                evidence.standard.append(evidence.keep(*evidence.decay_rows(own, drifting)))
        elif design.protocol == "postselected":
            _split_pairs(evidence, records)
        else:
            add_mcm_layer(evidence, records, estimator)
    return evidence


def point_rows(
    design: Design,
    groups: Sequence[Record],
    paths: Sequence[PauliPath],
    first_readings: Sequence[int] = (),
) -> tuple[Observations, np.ndarray]:
    """Return a row for each path at each depth, SPAM included, and which rows have signal.

    ``first_readings`` gives each path a pattern of qubits whose first reading is multiplied in, so
    that it starts from the other pattern on them. That is only possible without a gate.
    """
    setting, points = groups[0].setting, Points.of(groups, paths, first_readings or None)
    terms, sources = [], []
    for k, path in enumerate(paths):
        first_reading, label = (
            first_readings[k] if first_readings else 0,
            path_label(design, setting, path),
        )
        for d, group in enumerate(groups):
            passages = [path.passages[i % len(path.passages)] for i in range(group.depth)]
            if first_reading:
                entering = paulis.masked(setting.basis, path.start ^ first_reading)
                passages[0] = Passage(0, entering, first_reading)
            spam = design.spam_terms(path.start ^ first_reading, path.end(group.depth))
            first = design.terms(setting.measured, passages[:1])  # which follows no MCM
            terms.append(combine([first, design.cycle_terms(setting, passages[1:]), spam]))
            problem = too_few_twirls(groups) if points.signal[k, d] else f"{label} has no signal"
            sources.append(Source(f"{label} at depth {group.depth}", path_pattern(path), problem))
    values = np.maximum(points.values, 1e-9).ravel()
    influence = points.influence.reshape(len(terms), -1) / values[:, None]
    variance = (points.errors.ravel() / values) ** 2
    return Observations(terms, np.log(values), influence, variance, sources), points.signal.ravel()


def _split_pairs(evidence: Evidence, records: dict[Setting, list[Record]]) -> None:
    design, fitted = evidence.design, {}
    for setting, own in records.items():
        neighbour = paulis.everywhere(2) ^ paulis.pattern(setting.measured)
        paths = [path for path in design.paths(setting) if path.start == neighbour][:1]
        fitted[setting] = evidence.add_decays(own, paths, postselect=True)
    for setting, decays in fitted.items():
        alone = fitted.get(Setting.in_z("mcm", 2, (), setting.measured))
        if setting.turns and alone:
            pair = [path.passages[0].beta for path in postselected_pair(design, setting)]
            standard = System(evidence.standard, evidence.clusters)
            split = split_pair(design, pair, decays, alone, standard)
            if isinstance(split, Source):
                evidence.lost.append(split)
            else:
                evidence.extra.append(split)

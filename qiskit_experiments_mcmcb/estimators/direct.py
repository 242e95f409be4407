"""Rows from the means at single depths, which hold the preparation and the last readout too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.parameters import Terms, combine
from ..design.settings import Passage, PauliPath, Setting
from ..linear.observations import Observations, Source
from ..records import Record
from .error_bars import too_few_twirls
from .evidence import Evidence, usable_and_lost
from .group import SettingGroup
from .labels import path_label
from .points import Points


def direct_evidence(group: SettingGroup) -> Evidence:
    """Return the means of settings that run the gate once, or not at all."""
    evidence = Evidence()
    for setting, records in group.records.items():
        rows, lost = usable_and_lost(
            *point_rows(group.design, records, group.design.paths(setting))
        )
        evidence += Evidence(extra=(rows,), lost=lost)
    return evidence


def point_rows(
    design: Design,
    records: Sequence[Record],
    paths: Sequence[PauliPath],
    first_readings: Sequence[int] | None = None,
) -> tuple[Observations, np.ndarray]:
    """Return a row for each path at each depth, and which rows have signal.

    ``first_readings`` gives each path a pattern of qubits whose first reading is multiplied in, so
    that it starts from the other pattern on them. That is only possible without a gate.
    """
    setting, points = records[0].setting, Points.of(records, paths, first_readings)
    few_twirls = too_few_twirls(records)
    terms, sources = [], []
    for k, path in enumerate(paths):
        label = path_label(design, setting, path)
        first_reading = first_readings[k] if first_readings else 0
        for record, has_signal in zip(records, points.signal[k], strict=True):
            terms.append(_log_mean(design, setting, path, record.depth, first_reading))
            problem = few_twirls if has_signal else f"{label} has no signal"
            sources.append(Source(f"{label} at depth {record.depth}", path.pattern, problem))
    values = np.maximum(points.values, 1e-9).ravel()
    influence = points.influence.reshape(len(terms), -1) / values[:, None]
    variances = (points.errors.ravel() / values) ** 2
    return Observations(terms, np.log(values), influence, variances, sources), points.signal.ravel()


def _log_mean(
    design: Design, setting: Setting, path: PauliPath, depth: int, first_reading: int
) -> Terms:
    """Return the logarithm of an observable's mean, from its preparation to its last readout."""
    passages = [path.passages[cycle % len(path.passages)] for cycle in range(depth)]
    start = path.start ^ first_reading
    if first_reading:
        passages[0] = Passage(0, paulis.masked(setting.basis, start), first_reading)
    first = design.terms(setting.measured, passages[:1])  # which follows no MCM
    later = design.cycle_terms(setting, passages[1:])
    return combine([first, later, design.spam_terms(start, path.end(depth))])

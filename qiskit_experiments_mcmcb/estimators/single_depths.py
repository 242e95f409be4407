"""Rows from the mean of an observable at one depth, which includes the SPAM errors.

``protocol="direct"`` takes its fidelities from such rows. Otherwise they are only read to learn the
preparation and the last readout, for the noise models that need those.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.parameters import Terms, combine
from ..design.settings import PauliPath, PauliTransfer, Setting
from ..linear.observations import Observations, Source
from ..records import Record, Run
from ..records.run import weighted_records
from .estimator import path_label, too_few_twirls
from .evidence import Evidence, SettingGroup, usable_and_lost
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

    ``first_readings`` gives each path a pattern of qubits whose first reading is multiplied in,
    which trades I for Z on them in the prepared Pauli. That is only possible without a gate.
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
    transfers = [path.transfers[cycle % len(path.transfers)] for cycle in range(depth)]
    start = path.start ^ first_reading
    if first_reading:
        transfers[0] = PauliTransfer(0, paulis.masked(setting.basis, start), first_reading)
    first = design.terms(setting.measured, transfers[:1])  # which follows no MCM
    later = design.cycle_terms(setting, transfers[1:])
    return combine([first, later, design.spam_terms(start, path.end(depth))])


class ShallowPoints(NamedTuple):
    """The rows of one setting's points that have signal, and the shots of each."""

    rows: Observations
    shots: np.ndarray


def shallow_points(run: Run) -> list[ShallowPoints]:
    """Return the means at each setting's first two depths.

    A point that multiplies in an MCM's first reading starts from one pattern and ends in another,
    which ties preparation and last readout to the gauge of the gate. That needs twirled MCMs.
    """
    design, found = run.design, []
    for setting in run.settings:
        if setting.kind in (SettingKind.LAYER, SettingKind.WAITING) or setting.blocks:
            continue  # a block holds no SPAM
        if setting.resets:
            continue  # and a reset erases the preparation
        if setting.measured and not design.has_twirled_mcms:
            continue
        if not (records := weighted_records(run, setting)):
            continue
        paths = design.paths(setting)
        if design.protocol.measures_all_qubits and setting.measured:
            found.append(_first_round(design, records, paths))
        elif setting.kind is SettingKind.MCM:
            found.append(_with_first_readings(design, records[:2], paths))
        else:
            found.append(_points(design, records[:2], paths))
    return [points for points in found if len(points.rows)]


def _points(
    design: Design,
    records: Sequence[Record],
    paths: Sequence[PauliPath],
    first_readings: Sequence[int] | None = None,
) -> ShallowPoints:
    rows, signal = point_rows(design, records, paths, first_readings)
    shots = np.tile([record.counts.sum() for record in records], len(paths))
    return ShallowPoints(rows.select(signal), shots[signal])


def _with_first_readings(
    design: Design, records: Sequence[Record], paths: Sequence[PauliPath]
) -> ShallowPoints:
    """Return the points of an MCM alone: as they are, and times each qubit's first reading."""
    identity = PauliPath(0, (PauliTransfer(0, 0),))
    observables, first_readings = list(paths), [0] * len(paths)
    for path in [identity, *(path for path in paths if path.is_steady)]:
        for qubit in records[0].setting.measured:
            if design.subsystem_of(path.start | paulis.pattern([qubit])):
                observables.append(path)
                first_readings.append(paulis.pattern([qubit]))
    return _points(design, records, observables, first_readings)


def _first_round(
    design: Design, records: Sequence[Record], paths: Sequence[PauliPath]
) -> ShallowPoints:
    """Return the points of monitored shots' first round, with its MCM as the last readout."""
    ended = []
    for path in (path for path in paths if path.is_steady):
        (transfer,) = path.transfers
        read = transfer._replace(feed_forward=paulis.support(transfer.at_mcm))
        ended.append(PauliPath(path.start, (read,)))
    first = [replace(r, readings=r.readings[..., :1], twirl=r.twirl[..., :1]) for r in records]
    return _points(design, first, ended)


def final_misread_asymmetries(run: Run) -> list[float]:
    """Return each qubit's final_misread_1 − final_misread_0, or NaN.

    The twirl flips the qubit before the last readout in half the circuits. So its state cancels
    from the mean of the two halves' physical readings (±1), which leaves this difference.
    """
    shallowest = [run.shots(setting)[0] for setting in run.settings if not setting.blocks]
    return [_final_asymmetry(shallowest, qubit) for qubit in range(run.design.num_qubits)]


def _final_asymmetry(records: Sequence[Record], qubit: int) -> float:
    estimates, weights = [], []
    for record in records:
        inverted = record.final_twirl[qubit] == 1
        if inverted.all() or not inverted.any():
            continue
        totals = record.totals(1.0 - 2 * record.final[qubit])
        shots = np.array([record.shots[half].sum() for half in (~inverted, inverted)])
        means = np.array([totals[half].sum() for half in (~inverted, inverted)]) / shots
        estimates.append((means[0] - means[1]) / 2)
        weights.append(1 / np.sum((1 - means**2 + 2 / shots) / shots))
    return float(np.average(estimates, weights=weights)) if estimates else np.nan

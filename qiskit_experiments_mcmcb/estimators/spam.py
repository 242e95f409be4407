"""What the shallowest circuits say about the preparation and the last readout.

No fidelity rests on this, so it is only read for the models that need it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.settings import Passage, PauliPath
from ..linear.observations import Observations
from ..records import Record, Run
from ..records.weights import weighted_records
from .direct import point_rows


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
        if setting.kind in ("layer", "waiting") or setting.blocks:  # a block holds no SPAM
            continue
        if setting.measured and not design.has_twirled_mcms:
            continue
        if not (records := weighted_records(run, setting)):
            continue
        paths = design.paths(setting)
        if design.protocol.monitors and setting.measured:
            found.append(_first_round(design, records, paths))
        elif setting.kind == "mcm":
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
    identity = PauliPath(0, (Passage(0, 0),))
    observables, first_readings = list(paths), [0] * len(paths)
    for path in [identity, *(path for path in paths if path.is_steady)]:
        for qubit in records[0].setting.measured:
            if design.block_of(path.start | paulis.pattern([qubit])):
                observables.append(path)
                first_readings.append(paulis.pattern([qubit]))
    return _points(design, records, observables, first_readings)


def _first_round(
    design: Design, records: Sequence[Record], paths: Sequence[PauliPath]
) -> ShallowPoints:
    """Return the points of the first round of monitored shots, whose readings end an observable."""
    ended = []
    for path in (path for path in paths if path.is_steady):
        (passage,) = path.passages
        read = passage._replace(feed_forward=paulis.support(passage.at_mcm))
        ended.append(PauliPath(path.start, (read,)))
    first = [replace(r, readings=r.readings[..., :1], twirl=r.twirl[..., :1]) for r in records]
    return _points(design, first, ended)


def final_misread_asymmetries(run: Run) -> list[float]:
    """Return each qubit's final_misread_1 − final_misread_0, or NaN.

    The twirl inverts the last readout of half the circuits. Whatever the qubit holds cancels from
    the mean of the two halves' physical readings (±1), and leaves this difference.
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

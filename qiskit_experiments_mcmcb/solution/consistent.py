"""One linear system for preparation, gate, MCMs and last readout, with no gauge preferred."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import Key
from ..design.settings import Passage, PauliPath
from ..estimators.evidence import Evidence
from ..estimators.gathering import point_rows
from ..linear.observations import Observations
from ..linear.system import System, columns_of
from ..records import Record, Run
from ..records.weights import weighted_records


def consistent_rows(run: Run, evidence: Evidence) -> list[Observations]:
    """Join a run's decay rates with its shallow points, which hold the SPAM as well.

    A point that multiplies in an MCM's first reading starts from one pattern and ends in another,
    which ties preparation and last readout to the gauge of the gate. That needs twirled MCMs.
    """
    design = run.design
    rows = [*evidence.standard, *(b.select(~b.measuring("post", "pre")) for b in evidence.extra)]
    points = []
    for setting in run.settings:
        paths, records = design.paths(setting), weighted_records(run, setting)
        unfit = setting.measured and not design.has_twirled_mcms
        if not records or setting.kind == "layer" or unfit:
            continue
        if design.protocol == "monitored" and setting.measured:
            points.append(_first_round(design, records, paths))
            continue
        records = records[:2]
        first_readings = [0] * len(paths)
        if setting.kind == "mcm":
            for path in [
                PauliPath(0, (Passage(0, 0),)),
                *(p for p in paths if len(p.passages) == 1),
            ]:
                for first_reading in (paulis.pattern([q]) for q in setting.measured):
                    if design.block_of(path.start | first_reading):
                        paths.append(path)
                        first_readings.append(first_reading)
        points.append(_points(design, records, paths, first_readings))
    first = System([*rows, *(own for own, _ in points)], run.clusters, evidence.absent)
    return [*rows, *_reweighted([pair for pair in points if len(pair[0])], first)]


def _points(
    design: Design,
    records: Sequence[Record],
    paths: Sequence[PauliPath],
    first_readings: Sequence[int] = (),
) -> tuple[Observations, np.ndarray]:
    """Return the rows of the points that have signal, and the shots of each."""
    rows, signal = point_rows(design, records, paths, first_readings)
    shots = np.tile([record.counts.sum() for record in records], len(paths))
    return rows.select(signal), shots[signal]


def _reweighted(points: list[tuple[Observations, np.ndarray]], fit: System) -> list[Observations]:
    """Weight points by the shot noise of their fitted means m, which is (1 − m²)/(N m²).

    Weights from a point's own scatter would favour those that happened to have few errors, and
    make preparation and readout look better than they are. The variation between twirls comes in
    as one factor for all the points.
    """
    variances, ratios = [], [1.0]
    for rows, shots in points:
        squares = np.exp(2 * np.minimum(fit.evaluate(rows.terms).values, 0))
        variances.append((1 - squares + 2 / shots) / (shots * squares))
        ratios += (rows.errors**2 / variances[-1]).tolist()
    factor = max(np.mean(ratios), 1)
    return [
        replace(rows, covariance=factor * v) for (rows, _), v in zip(points, variances, strict=True)
    ]


def anchors(rows: list[Observations]) -> list[Key]:
    """Return, for each measured qubit, a log post that the gauge can bring to 0.

    The gauge is a depolarising channel on each qubit, put before every layer and undone after it.
    Two experiments whose anchors are the same physical error are then in the same gauge.
    """
    keys = columns_of([row for part in rows for row in part.terms])
    posts = sorted((key for key in keys if key[0] == "post"), key=lambda key: -len(key[1]))
    return list({key[2]: key for key in posts}.values())


def _first_round(
    design: Design, records: list[Record], paths: list[PauliPath]
) -> tuple[Observations, np.ndarray]:
    """Return rows for the first round of monitored shots, whose readings end an observable."""
    passages = [(path.start, path.passages[0]) for path in paths if len(path.passages) == 1]
    ended = [
        PauliPath(start, (passage._replace(feed_forward=paulis.support(passage.at_mcm)),))
        for start, passage in passages
    ]
    first = [replace(r, readings=r.readings[..., :1], twirl=r.twirl[..., :1]) for r in records]
    return _points(design, first, ended)


def null_space(system: System) -> np.ndarray:
    """Return an orthonormal basis of the null space, as columns."""
    count = 16
    while True:
        vectors, strengths, _ = np.linalg.svd(system.null_vectors(count), full_matrices=False)
        if (rank := int((strengths > 1e-5).sum())) < count:
            return vectors[:, :rank]
        count *= 4


def parameter_name(design: Design, key: Key) -> str:
    """Name a parameter for people."""
    kind, *about = key
    if kind == "local":
        return f"gate {about[0]} {paulis.to_label(about[1], 2)}"
    if kind in ("gate", "rate"):
        return f"{kind} {design.label(about[0])}"
    if kind in ("gate_leak", "layer"):
        return f"{kind} qubit {design.qubits[about[0]]}"
    if kind in ("preparation", "readout"):
        return f"{kind} {design.label(about[0] * paulis.Z)}"
    measured, what = about
    layer = ",".join(str(design.qubits[q]) for q in measured[:4]) + "…" * (len(measured) > 4)
    if kind == "excess":
        return f"excess({layer}) {'*'.join(map(design.label, what))}"
    if kind == "joint_misread":
        return f"joint_misread({layer}) qubits {[design.qubits[q] for q in what]}"
    return (
        f"{kind}({layer}) {design.label(what) if kind == 'mcm' else f'qubit {design.qubits[what]}'}"
    )

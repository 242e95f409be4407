"""Taking a drifting run apart, so that each result is the run's mean.

A mean of exponentials is not the exponential of the mean. Worse, a qubit's flips and its
neighbour's loss of signal rise together when T1 drops, which looks like an error that hits both. So
each stretch of steady noise is fitted alone, and the fits are averaged by their share of the time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.special import xlogy

from ..clifford import paulis
from ..design.design import Design
from ..design.planner import keeps_value
from ..design.settings import Setting
from ..linear.observations import Observations, Remark
from ..markov.drift import MAX_SLOTS, UNORDERED, Timeline
from ..records import Record
from ..records.run import ASSUMED_ORDER
from ..significance import FALSE_ALARM
from .estimator import MIN_FREEDOM, FitT

#: A stretch with a smaller share of the shots is not fitted alone.
_MIN_SHARE = 0.04
#: Each subsystem is searched separately, so a wide layer uses fewer time slots, for speed.
_FEW_SUBSYSTEMS, _SLOTS_OF_A_LAYER = 8, 32


@dataclass(frozen=True)
class Stretches:
    """One subsystem's stretches of steady noise. ``labels`` gives the stretch of each time slot."""

    pattern: int
    timeline: Timeline
    labels: np.ndarray

    @cached_property
    def _records(self) -> list[list[Record]]:
        return [self.timeline.records(self.labels == k) for k in range(self.labels.max() + 1)]

    @cached_property
    def _shares(self) -> np.ndarray:
        return np.array([self.timeline.share(self.labels == k) for k in range(len(self._records))])

    def records(self, setting: Setting) -> list[list[Record]]:
        """Return a setting's records in each stretch."""
        return [[r for r in stretch if r.setting == setting] for stretch in self._records]

    def mean(self, by_stretch: Sequence[Observations]) -> Observations:
        """Average the same rows from each stretch.

        With the shares s_k of the time, the mean is Σ s_k y_k. An error e_k in a share adds e_k
        (y_k − mean) to its influence.
        """
        shares, errors = self._shares.T
        values = shares @ np.array([rows.values for rows in by_stretch])
        influence = np.tensordot(shares, [rows.influence for rows in by_stretch], 1)
        for k, rows in enumerate(by_stretch):  # the same error in every setting, so that it cancels
            influence[:, k] += errors[k] * (rows.values - values)
        covariance = np.tensordot(shares**2, [rows.covariance for rows in by_stretch], 1)
        sources = [
            next((source for source in alike if source.problem), alike[0])
            for alike in zip(*(rows.sources for rows in by_stretch), strict=True)
        ]
        return Observations(by_stretch[0].terms, values, influence, covariance, sources)


@dataclass(frozen=True)
class Drift:
    """The drift in a group of settings, which share stretches since their results are compared."""

    #: The subsystems that have more than one stretch.
    drifting: Sequence[Stretches]
    notes: tuple[Remark, ...]

    @classmethod
    def of(cls, design: Design, records: Mapping[Setting, Sequence[Record]]) -> Drift:
        """Look for drift in each subsystem."""
        notes = []
        if any(record.order is None for record in chain(*records.values())):
            notes.append(Remark(paulis.everywhere(design.num_qubits), UNORDERED))
        drifting = _find_stretches(design, records)
        for stretches in drifting:
            qubits = list(design.physical(paulis.qubits_of(stretches.pattern)))
            note = f"the noise of qubits {qubits} drifts during the run, and this is its mean"
            notes.append(Remark(stretches.pattern, note))
            if stretches.timeline.ordered and not stretches.timeline.timed:
                notes.append(Remark(stretches.pattern, ASSUMED_ORDER))
        return cls([stretches for stretches in drifting if stretches.labels.any()], tuple(notes))

    def records_by_stretch(self, setting: Setting, pattern: int) -> list[list[Record]]:
        """Return a setting's records in each stretch of a pattern's qubits; none without drift."""
        found = (each.records(setting) for each in self.drifting if each.pattern & pattern)
        return next(found, [])

    def averaged(self, whole: FitT, setting: Setting) -> tuple[Observations, list[FitT]]:
        """Return a fit's rows, with those of drifting qubits as means over their stretches.

        The fits of those stretches come second. Rows that a stretch cannot give stay as they are.
        """
        rows, refits = whole.rows, []
        for stretches in self.drifting:
            if not (touched := rows.touching(stretches.pattern)).any():
                continue
            attempts = [
                whole.refit(records, stretches.pattern) for records in stretches.records(setting)
            ]
            fits = [fit for fit in attempts if fit is not None]
            if len(fits) == len(attempts):
                rows = rows.replaced(touched, stretches.mean([fit.rows for fit in fits]))
                refits += fits
        return rows, refits


def _find_stretches(design: Design, records: Mapping[Setting, Sequence[Record]]) -> list[Stretches]:
    """Return the stretches of each subsystem whose noise drifts in some settings."""
    everything = list(chain(*records.values()))
    wide = len(design.model.subsystems) > _FEW_SUBSYSTEMS
    timeline = Timeline(everything, _SLOTS_OF_A_LAYER if wide else MAX_SLOTS)
    first_of_setting = np.cumsum([0, *map(len, records.values())])[:-1]

    def enough(chosen: np.ndarray) -> bool:
        circuits = timeline.circuits(chosen)
        freedom = np.add.reduceat(circuits - 1, first_of_setting)
        share, _ = timeline.share(chosen)
        return bool(circuits.min() > 1 and freedom.min() >= MIN_FREEDOM and share > _MIN_SHARE)

    by_record = list(chain(*(_errors(design, setting, records[setting]) for setting in records)))
    found = []
    for subsystem in design.model.subsystems:
        signals = []
        for name in sorted({name for errors in by_record for name in errors[subsystem]}):
            pairs = zip(by_record, everything, strict=True)
            counts = [errors[subsystem].get(name, 0 * record.counts) for errors, record in pairs]
            signals.append(timeline.by_slot(counts))
        if (labels := timeline.stretches(signals, FALSE_ALARM, enough)) is not None:
            found.append(Stretches(paulis.pattern(subsystem), timeline, labels))
    return found


def _errors(
    design: Design, setting: Setting, records: Sequence[Record]
) -> list[dict[tuple[int, ...], dict[str, np.ndarray]]]:
    """Count each outcome's wrong parities and flips, for each record and subsystem.

    The counts are scaled so that their mean changes by x when all error rates grow by the factor
    1 + x. A parity whose mean is m = exp(−r) is wrong with probability (1 − m)/2, which grows by
    −x·m·ln(m)/2.
    """
    paths = [
        path for path in design.paths(setting) if path.start and design.subsystem_of(path.start)
    ]
    members = defaultdict(list)
    for k, path in enumerate(paths):
        members[design.subsystem_of(path.start)].append(k)
    kept = [q for q in setting.measured if keeps_value(setting, design.gate, q)]
    found = []
    for record in records:
        errors: dict[tuple[int, ...], dict[str, np.ndarray]] = defaultdict(dict)
        wrong, shots = record.parities(paths), record.counts.sum()
        means = np.clip(1 - 2 * wrong @ record.counts / shots, 0, 1)
        for subsystem, inside in members.items():
            growth = -xlogy(means[inside], means[inside]).sum() / 2
            scale = 1 / growth if growth > 1e-9 else 0.0  # a coin toss shows no drift
            errors[subsystem or ()]["parities"] = scale * wrong[inside].sum(axis=0)
        for q in kept:
            flips = record.flip_counts[setting.measured.index(q)]
            subsystem = design.subsystem_of(paulis.pattern([q])) or ()
            errors[subsystem][f"flips of {q}"] = flips / max(flips @ record.counts / shots, 1e-9)
        found.append(errors)
    return found

"""Taking a drifting run apart, so that each result is the run's mean.

A mean of exponentials is not the exponential of the mean. Worse, a qubit's flips and its
neighbour's loss of signal rise together when T1 drops, which looks like an error that hits both. So
each stretch of steady noise is fitted alone, and the fits are averaged by their share of the time.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..design import paulis
from ..design.design import Design
from ..design.planner import keeps_value
from ..design.settings import Setting
from ..linear.observations import Observations
from ..markov.drift import MAX_SLOTS, Timeline
from ..records import Record
from ..significance import FALSE_ALARM
from .decays import MIN_FREEDOM

#: A stretch with a smaller share of the shots is not fitted alone.
_MIN_SHARE = 0.04
#: A layer of many blocks has a search for each, and so follows a job's shots in fewer slots.
_FEW_BLOCKS, _SLOTS_OF_A_LAYER = 8, 32


@dataclass(frozen=True)
class Stretches:
    """The stretches of one block of qubits, which settings that are compared must share."""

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
        return [[record for record in part if record.setting == setting] for part in self._records]

    def mean(self, parts: Sequence[Observations]) -> Observations:
        """Average the same rows from each stretch.

        With the shares s_k of the time, the mean is Σ s_k y_k. An error e_k in a share adds e_k
        (y_k − mean) to its influence.
        """
        shares, errors = self._shares.T
        values = shares @ np.array([part.values for part in parts])
        influence = np.tensordot(shares, [part.influence for part in parts], 1)
        for k, part in enumerate(parts):  # the same error in every setting, so that it cancels
            influence[:, k] += errors[k] * (part.values - values)
        sources = [
            next((source for source in alike if source.problem), alike[0])
            for alike in zip(*(part.sources for part in parts), strict=True)
        ]
        covariance = np.tensordot(shares**2, [part.covariance for part in parts], 1)
        return replace(
            parts[0], values=values, influence=influence, covariance=covariance, sources=sources
        )


def find_stretches(design: Design, records: Mapping[Setting, Sequence[Record]]) -> list[Stretches]:
    """Return the stretches of each block whose noise drifts in some settings."""
    everything = [record for own in records.values() for record in own]
    wide = len(design.model.blocks) > _FEW_BLOCKS
    timeline = Timeline(everything, _SLOTS_OF_A_LAYER if wide else MAX_SLOTS)
    firsts = np.cumsum([0, *map(len, records.values())])[:-1]

    def enough(chosen: np.ndarray) -> bool:
        circuits = timeline.circuits(chosen)
        freedom = np.add.reduceat(circuits - 1, firsts)
        share = timeline.share(chosen)[0]
        return bool(circuits.min() > 1 and freedom.min() >= MIN_FREEDOM and share > _MIN_SHARE)

    by_record = [
        errors for setting, own in records.items() for errors in _errors(design, setting, own)
    ]
    found = []
    for block in design.model.blocks:
        signals = [
            timeline.by_slot(
                [
                    e[block].get(name, 0 * r.counts)
                    for e, r in zip(by_record, everything, strict=True)
                ]
            )
            for name in sorted({name for errors in by_record for name in errors[block]})
        ]
        if (labels := timeline.stretches(signals, FALSE_ALARM, enough)) is not None:
            found.append(Stretches(paulis.pattern(block), timeline, labels))
    return found


def _errors(
    design: Design, setting: Setting, records: Sequence[Record]
) -> list[dict[tuple[int, ...], dict[str, np.ndarray]]]:
    """Count each outcome's errors, for each record and block: wrong parities, and flips.

    The counts are scaled so that their mean changes by x when all error rates grow by the factor
    1 + x. A parity whose mean is m = exp(−r) is wrong with probability (1 − m)/2, which grows by
    −x·m·ln(m)/2.
    """
    paths = [path for path in design.paths(setting) if path.start and design.block_of(path.start)]
    members = defaultdict(list)
    for k, path in enumerate(paths):
        members[design.block_of(path.start)].append(k)
    kept = [q for q in setting.measured if keeps_value(setting, design.gate, q)]
    found = []
    for record in records:
        errors: dict[tuple[int, ...], dict[str, np.ndarray]] = defaultdict(dict)
        wrong, shots = record.parities(paths), record.counts.sum()
        means = np.clip(1 - 2 * wrong @ record.counts / shots, 0, 1)
        for block, own in members.items():
            growth = -xlogy(means[own], means[own]).sum() / 2
            errors[block or ()]["parities"] = wrong[own].sum(axis=0) / max(growth, 1e-9)
        for q in kept:
            flips = record.flip_counts[setting.measured.index(q)]
            block = design.block_of(paulis.pattern([q])) or ()
            errors[block][f"flips of {q}"] = flips / max(flips @ record.counts / shots, 1e-9)
        found.append(errors)
    return found

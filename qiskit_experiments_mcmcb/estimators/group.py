"""Settings that are fitted together, because their results are compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from ..design.design import Design
from ..design.settings import Setting
from ..records import Record
from .decays import DecayEstimator
from .evidence import Evidence
from .steering import Steering


@dataclass(frozen=True, eq=False)
class SettingGroup:
    """The ``records`` of the settings that measure one set of qubits, and how to fit them."""

    design: Design
    records: Mapping[Setting, Sequence[Record]]
    #: The option ``estimator``, and what a ``DecayEstimator`` takes.
    estimator: str
    steering: Steering | None
    #: The evidence of the groups before this one.
    earlier: Evidence

    @property
    def measured(self) -> tuple[int, ...]:
        """The qubits of the MCMs."""
        return next(iter(self.records)).measured

    def numbered(self, estimator: DecayEstimator, after: int) -> DecayEstimator:
        """Give an estimator its steering, and the numbers ``after`` so many of this group's."""
        first = self.earlier.num_decays + after
        numbers = range(first, first + len(estimator.paths))
        return replace(estimator, numbers=numbers, steering=self.steering)

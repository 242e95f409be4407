"""The evidence of a run, which is its rows of the linear system, and the input for fitting it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ..design.design import Design
from ..design.settings import Setting
from ..linear.observations import Observations, Remark, Source
from ..noise.mcm import McmNoise
from ..records import Record
from .angles import FittedAngle
from .decays import DecayEstimator, Decays
from .exponentials import FitConstraints
from .regions import Region


class FittedChain(NamedTuple):
    """A region with a chain, and its measured qubits' noise by their index in the experiment."""

    region: Region
    noise: Mapping[int, McmNoise]


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that some settings have measured. The evidence of several is the sum of theirs."""

    #: The rows from standard CB, and those from all other circuits.
    standard: tuple[Observations, ...] = ()
    extra: tuple[Observations, ...] = ()
    #: The rows for leakage rates, even those found to be 0, and those with ``Role.DESCRIPTION``.
    leakage: tuple[Observations, ...] = ()
    descriptions: tuple[Observations, ...] = ()
    #: The fits that the rows come from.
    decays: tuple[Decays, ...] = ()
    chains: tuple[FittedChain, ...] = ()
    #: The settings with an MCM that were fitted without post-selection.
    mcm_settings: tuple[Setting, ...] = ()
    #: The rows that could not be measured, and what else a user should know.
    lost: tuple[Source, ...] = ()
    notes: tuple[Remark, ...] = ()
    #: The coherent angles, which are no part of the linear system.
    angles: tuple[FittedAngle, ...] = ()
    #: Notes for the results about the gate alone, and for the fidelities of MCMs and resets.
    gate_notes: tuple[Remark, ...] = ()
    mcm_notes: tuple[Remark, ...] = ()

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def num_decays(self) -> int:
        """The number of decays in all the settings."""
        return sum(len(decays.paths) for decays in self.decays)

    @property
    def layers(self) -> list[tuple[int, ...]]:
        """The sets of qubits that are measured together."""
        return list(dict.fromkeys(setting.measured for setting in self.mcm_settings))

    @property
    def interleaved(self) -> list[Setting]:
        """The settings with both the gate and an MCM."""
        return [setting for setting in self.mcm_settings if setting.has_gate]

    def chain_noise(
        self, measured: tuple[int, ...], qubit: int, with_gate: bool
    ) -> McmNoise | None:
        """Return a qubit's noise in the last chain of an MCM alone, or of one with the gate."""
        for region, noise in reversed(self.chains):
            alike = region.setting.measured == measured and region.setting.has_gate == with_gate
            if alike and qubit in noise:
                return noise[qubit]
        return None


def usable_and_lost(
    rows: Observations, usable: np.ndarray
) -> tuple[Observations, tuple[Source, ...]]:
    """Return the usable rows, and the sources of the others."""
    return rows.select(usable), tuple(rows.select(~usable).sources)


@dataclass(frozen=True, eq=False)
class SettingGroup:
    """The ``records`` of the settings that measure one set of qubits, and how to fit them."""

    design: Design
    records: Mapping[Setting, Sequence[Record]]
    #: The option ``estimator``, and the fit constraints if lmfit is to fit the decays.
    estimator: str
    constraints: FitConstraints | None
    #: The evidence of the groups before this one.
    earlier: Evidence

    @property
    def measured(self) -> tuple[int, ...]:
        """The qubits of the MCMs."""
        return next(iter(self.records)).measured

    def numbered(self, estimator: DecayEstimator, after: int) -> DecayEstimator:
        """Give an estimator the fit constraints, and number its decays ``after`` earlier ones."""
        first = self.earlier.num_decays + after
        numbers = range(first, first + len(estimator.paths))
        return replace(estimator, numbers=numbers, constraints=self.constraints)

    def fitted(self, estimators: Iterable[DecayEstimator]) -> list[Decays]:
        """Fit the decays of some of the settings, numbered in this order."""
        fits: list[Decays] = []
        for estimator in estimators:
            numbered = self.numbered(estimator, after=sum(len(fit.paths) for fit in fits))
            fits.append(numbered.fit(self.records[estimator.setting]))
        return fits

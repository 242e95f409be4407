"""What a run has measured, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ..design.settings import Setting
from ..linear.observations import Observations, Remark, Source
from ..noise.mcm import McmNoise
from .decays import Decays
from .regions import Region


class FittedChain(NamedTuple):
    """A region whose records were fitted whole, and each of its measured qubits' noise by place."""

    region: Region
    noise: Mapping[int, McmNoise]


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that some settings have measured. The evidence of several is the sum of theirs."""

    #: The rows from circuits without an MCM, and those from the others.
    standard: tuple[Observations, ...] = ()
    extra: tuple[Observations, ...] = ()
    #: The rows about the rates of leaking, seen or not, and those with ``Role.DESCRIPTION``.
    leakage: tuple[Observations, ...] = ()
    descriptions: tuple[Observations, ...] = ()
    #: The fits that the rows come from.
    decays: tuple[Decays, ...] = ()
    chains: tuple[FittedChain, ...] = ()
    #: The settings whose MCMs were read in full.
    mcm_settings: tuple[Setting, ...] = ()
    #: The rows that could not be measured, and what else a user should know.
    lost: tuple[Source, ...] = ()
    notes: tuple[Remark, ...] = ()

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
        return [setting for setting in self.mcm_settings if setting.turns]

    def chain_noise(
        self, measured: tuple[int, ...], qubit: int, with_gate: bool
    ) -> McmNoise | None:
        """Return a qubit's noise in the last chain of an MCM alone, or of one with the gate."""
        for region, noise in reversed(self.chains):
            alike = region.setting.measured == measured and bool(region.setting.turns) == with_gate
            if alike and qubit in noise:
                return noise[qubit]
        return None


def usable_and_lost(
    rows: Observations, usable: np.ndarray
) -> tuple[Observations, tuple[Source, ...]]:
    """Return the usable rows, and the sources of the others."""
    return rows.select(usable), tuple(rows.select(~usable).sources)

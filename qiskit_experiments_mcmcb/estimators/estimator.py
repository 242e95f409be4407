"""What every estimator does: fit a setting's records, and say beforehand how well it will."""

from __future__ import annotations

import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..design.design import Design
from ..design.parameters import Terms
from ..design.settings import Setting
from ..linear.observations import Observations, Role
from ..noise.expected import ExpectedNoise
from ..records import Record

F = TypeVar("F", bound="RowFit")


class RowFit(typing.Protocol):
    """What an estimator has fitted."""

    @property
    def rows(self) -> Observations:
        """Its rows of the linear system."""

    def again(self: F, records: Sequence[Record], pattern: int) -> F | None:
        """Fit the rows that touch a pattern to some of the shots, if those can give them all."""


class DecayInformation(NamedTuple):
    """Some decays. A shot gives log m with the inverse variance ``weights[decay, depth]``."""

    terms: list[Terms]
    weights: np.ndarray
    #: Whether the amplitudes have to be fitted from these shots too.
    free_amplitudes: bool


class JointInformation(NamedTuple):
    """A shot's Fisher information ``matrices[depth]``, on some rows and then on amplitudes."""

    terms: list[Terms]
    roles: list[Role]
    matrices: np.ndarray


Information = DecayInformation | JointInformation


@dataclass(frozen=True, eq=False)
class Estimator(ABC):
    """A way to turn one setting's shots into rows of the linear system."""

    design: Design
    setting: Setting

    @abstractmethod
    def fit(self, records: Sequence[Record]) -> RowFit | None:
        """Fit the setting's records, which come by increasing depth, if they can give any row."""

    @abstractmethod
    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> Sequence[Information]:
        """Return what :meth:`fit` will find in one shot, at each of some depths.

        Leakage and coherent error are not in a calibration, and so are left out.
        """

"""The interface of an estimator, and the error floors and row labels that all estimators share."""

from __future__ import annotations

import typing
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.parameters import Terms
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Role
from ..noise.expected import ExpectedNoise
from ..records import Record, total_cycles

#: Fewer degrees of freedom between twirls than this leave the error bars themselves uncertain.
MIN_FREEDOM = 8
FitT = TypeVar("FitT", bound="RowFit")


class RowFit(typing.Protocol):
    """What an estimator has fitted."""

    @property
    def rows(self) -> Observations:
        """Its rows of the linear system."""

    def refit(self: FitT, records: Sequence[Record], pattern: int) -> FitT | None:
        """Refit the rows that touch a pattern to a subset of the shots; None if any is lost."""


class DecayInformation(NamedTuple):
    """The information in decays: a shot gives log m with the variance 1/weights[decay, depth]."""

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
        """Forecast the Fisher information that one shot gives :meth:`fit`, at each of some depths.

        Leakage and coherent error are not in a calibration, and so are left out.
        """


def error_floor(records: Sequence[Record]) -> float:
    """Return 2/N, the change in a log rate from a single error in the records' N cycles."""
    return 2 / total_cycles(records)


def widened(
    influence: np.ndarray, least: float | np.ndarray, records: Sequence[Record]
) -> np.ndarray:
    """Add an independent error to each row whose standard error is below ``least``."""
    rows = np.arange(len(influence))
    lacking = np.maximum(least**2 - (influence**2).sum(axis=1), 0)
    wider = influence.copy()
    wider[rows, spare_clusters(len(rows), records)] += np.sqrt(lacking)
    return wider


def spare_clusters(count: int, records: Sequence[Record]) -> np.ndarray:
    """Choose ``count`` columns of an influence to hold errors that do not come from twirls."""
    return (records[0].cluster[0] + np.arange(count)) % records[0].clusters


def too_few_twirls(records: Sequence[Record]) -> str | None:
    """Return the problem if there are too few circuits to estimate an error."""
    count = sum(record.num_twirls for record in records)
    if count - len(records) < MIN_FREEDOM:
        return f"{count} circuits in a setting are too few for an error bar; raise num_samples"
    return None


def path_label(design: Design, setting: Setting, path: PauliPath) -> str:
    """Name a path by its Paulis, and by the qubits that are measured."""
    transfers = path.transfers if len(set(path.transfers)) > 1 else path.transfers[:1]
    names = "·".join(
        design.label(transfer.beta if setting.has_gate else transfer.at_mcm)
        for transfer in transfers
    )
    if setting.kind is SettingKind.LAYER:
        return f"{names} (single-qubit layer{' and wait' * bool(setting.wait)})"
    if setting.resets:
        return f"{names} (beside a reset)"
    if not setting.measured:
        return names
    qubits = shown_mcms(design, setting, path)
    where = f"MCM on {qubits}" if qubits else "MCM"
    return f"{names} (gate, {where})" if setting.has_gate else f"{names} ({where})"


def noisy_part(setting: Setting) -> str:
    """Name the operations of a setting's cycle that a message can blame for a bad decay."""
    if setting.kind is SettingKind.LAYER:
        return "an idle qubit" if setting.wait else "a single-qubit gate"
    if setting.resets:
        return "a qubit that waits for the reset"
    if not setting.measured:
        return "the gate"
    return "the gate or a readout" if setting.has_gate else "a readout"


def shown_mcms(design: Design, setting: Setting, path: PauliPath) -> str:
    """List the measured qubits; in a wide experiment, only those that a path touches."""
    shown = path.pattern if design.num_qubits > 4 else paulis.pattern(setting.measured)
    return ",".join(str(design.qubits[q]) for q in setting.measured if paulis.letter(shown, q))


def qubit_label(what: str, design: Design, qubit: int) -> str:
    """Name a row about one qubit, such as its ``"relaxation"``."""
    return f"the {what} of qubit {design.qubits[qubit]}"

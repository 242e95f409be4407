"""The parameters, priors and transitions that all chains of repeated MCMs share.

A chain steps from one projection to the next. The step depends on the twirls of both, so there is a
*kind* of transition for each pair of twirls. An unmeasured neighbour's twirls are not recorded, and
its level is kept with them undone.

Flips before and after the projection are independent, as in the separable instrument of Eq. (36) of
the paper, but here they depend on the state. Some parameters are redundant: no record tells a
symmetric flip after the projection from a flip in the next gate. They are kept so that any positive
values make a valid chain.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..noise.mcm import McmNoise
from ..records import Record
from . import matrices
from .engine import Chain, Sequences

M = TypeVar("M", bound="ChainModel")

#: The flips of a measured qubit, on each side of its projection.
FLIPS_BEFORE = ("excitation_before", "relaxation_before")
FLIPS_AFTER = ("excitation_after", "relaxation_after")
MISREADS = ("misread_0", "misread_1")
#: Some qubits flip together in a cycle, or as they are prepared. The subscript is their bit mask.
JOINT_FLIP, JOINT_PREPARATION = "joint_flip", "joint_preparation"


class ChainParameter(NamedTuple):
    """The field ``name`` of ``McmNoise`` for the chain's qubit ``subscript``, or a joint error."""

    name: str
    subscript: int = 0


#: Both readings of an MCM of two qubits are wrong.
JOINT_MISREAD = ChainParameter("joint_misread")

#: A value for each parameter. It may be an array, with an entry for each of several chains.
ChainParameters = Mapping[ChainParameter, Any]


@dataclass(frozen=True)
class ChainNoise:
    """A chain's parameters, sorted into each qubit's noise and the joint errors."""

    qubits: list[McmNoise]
    #: Keyed by the bit mask of the qubits that flip together.
    joint_flips: dict[int, Any]
    joint_preparations: dict[int, Any]
    joint_misread: Any


class Prior(NamedTuple):
    """A beta prior on a probability: its ``usual`` value, and the pseudocounts that it is worth."""

    usual: float
    weight: float


#: What a leaked state is taken to be like until leaks are seen.
_LEAKED_STATE = {
    "leakage_stay": Prior(0.9, 4.0),
    "leakage_returns_to_1": Prior(0.7, 2.0),
    "leaked_reads_1": Prior(0.7, 2.0),
}
#: Both outcomes of any other probability get 0.1, so that an unseen error has a finite error bar.
_WEAK_PRIOR = Prior(0.5, 0.2)


@dataclass(frozen=True, kw_only=True)
class ChainModel(ABC):
    """A parametrised chain for some ``qubits`` of a record, the measured ones first."""

    qubits: tuple[int, ...]
    num_measured: int
    #: 2 or 3 for each qubit.
    levels: tuple[int, ...]

    @abstractmethod
    def chain(self, parameters: ChainParameters) -> Chain:
        """Return the chain for some parameters; those that are not given have their defaults."""

    @abstractmethod
    def sequences(self, record: Record) -> Sequences:
        """Describe a record to the engine."""

    @abstractmethod
    def _errors(self) -> list[ChainParameter]:
        """List the parameters that have nothing to do with leakage."""

    @abstractmethod
    def _leak_effects(self, index: int) -> list[ChainParameter]:
        """List the further rates that a qubit with a leaked state needs."""

    def leaks(self, index: int) -> list[ChainParameter]:
        """List the rates at which a qubit can leak. A neighbour's state is not known."""
        if index < self.num_measured:
            return [ChainParameter(name, index) for name in ("leakage_from_0", "leakage_from_1")]
        return [ChainParameter("leakage_per_mcm", index)]

    @property
    def leaky(self) -> list[int]:
        """The indices of the qubits that have a leaked state."""
        return [index for index, levels in enumerate(self.levels) if levels == 3]

    @cached_property
    def _leaked_state(self) -> dict[ChainParameter, Prior]:
        """The parameters that describe a leaked state; a neighbour returns to a random level."""
        return {
            ChainParameter(name, index): prior
            for index in self.leaky
            for name, prior in _LEAKED_STATE.items()
            if index < self.num_measured or name != "leakage_returns_to_1"
        }

    @property
    def usual_leaked_state(self) -> dict[ChainParameter, float]:
        """The usual values of a leaked state, and next to 0 for the side effects of a leak."""
        effects = {effect: 1e-6 for index in self.leaky for effect in self._leak_effects(index)}
        return effects | {name: prior.usual for name, prior in self._leaked_state.items()}

    @cached_property
    def names(self) -> list[ChainParameter]:
        """The parameters to fit."""
        names = self._errors()
        for index in self.leaky:
            names += self.leaks(index) + self._leak_effects(index)
        return names + list(self._leaked_state)

    @cached_property
    def describes_leaked_state(self) -> np.ndarray:
        """Which of the ``names`` describe a leaked state, and so have a prior that matters."""
        return np.array([name in self._leaked_state for name in self.names])

    @cached_property
    def towards_more_jumps(self) -> np.ndarray:
        """+1 for each of the ``names`` that is the chance of a jump, and −1 for one to stay."""
        return np.array([-1 if name == "leakage_stay" else 1 for name, _ in self.names])

    @cached_property
    def pseudocounts(self) -> np.ndarray:
        """Counts that are added to the data. Axes: happening or not, parameter."""
        priors = [self._leaked_state.get(name, _WEAK_PRIOR) for name in self.names]
        usual, weight = np.transpose(priors)
        return weight * np.array([usual, 1 - usual])

    def with_leakage(self: M, *indices: int) -> M:
        """Return the model in which the qubits at ``indices`` have a leaked state too."""
        levels = tuple(3 if index in indices else count for index, count in enumerate(self.levels))
        return replace(self, levels=levels)

    def signs(self, index: int) -> np.ndarray:
        """Return a qubit's mean reading, as ±1, for each result of an MCM."""
        return 1 - 2 * (np.arange(2 ** len(self.qubits)) >> index & 1)

    def noise(self, parameters: ChainParameters) -> ChainNoise:
        """Sort parameters by qubit. Those not given have their defaults; an unknown one raises."""
        by_qubit: list[dict[str, Any]] = [{} for _ in self.qubits]
        joint: dict[str, dict[int, Any]] = {JOINT_FLIP: {}, JOINT_PREPARATION: {}}
        for parameter, value in parameters.items():
            if parameter.name in joint:
                joint[parameter.name][parameter.subscript] = value
            elif parameter != JOINT_MISREAD:
                by_qubit[parameter.subscript][parameter.name] = value
        return ChainNoise(
            qubits=[McmNoise(**named) for named in by_qubit],
            joint_flips=joint[JOINT_FLIP],
            joint_preparations=joint[JOINT_PREPARATION],
            joint_misread=parameters.get(JOINT_MISREAD, 0.0),
        )

    def _around_projection(self, noise: ChainNoise) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each twirl, the transition matrices before the projection and after it.

        The first has the twirl, the flips before the projection, and leakage. The second has the
        flips after it, and the twirl undone. Axes: twirl, next state, state.
        """
        twirls = matrices.inversions(self.levels)[: 2**self.num_measured]
        before, after = [], []
        for qubit, levels in zip(noise.qubits, self.levels, strict=True):
            leakage = matrices.leakage(qubit, levels)
            before.append(leakage @ matrices.before_projection(qubit, levels))
            after.append(matrices.after_projection(qubit, levels))
        entering = matrices.kronecker(before)[..., None, :, :] @ twirls
        leaving = twirls @ matrices.kronecker(after)[..., None, :, :]
        return entering, leaving


def between_projections(leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Return the transition for each pair of twirls, of which the later one varies fastest."""
    pairs = entering[..., None, :, :, :] @ leaving[..., :, None, :, :]
    return pairs.reshape(*pairs.shape[:-4], -1, *pairs.shape[-2:])


def round_kinds(twirl: np.ndarray, num_measured: int) -> np.ndarray:
    """Return the kind of transition that leads to each round. Axes: circuit, round.

    The first kinds lead to round 0, by its twirl; then come those of :func:`between_projections`.
    """
    num_twirls = 2**num_measured
    kinds = twirl.astype(int)
    kinds[:, 1:] += num_twirls + num_twirls * kinds[:, :-1]
    return kinds


def first_kind_after_rounds(num_measured: int) -> int:
    """Return the first number that :func:`round_kinds` does not use."""
    num_twirls = 2**num_measured
    return num_twirls + num_twirls**2

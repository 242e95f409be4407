"""What the chains of transmons that are measured again and again have in common.

A chain steps from one projection to the next. The step depends on the twirls of both, so there is a
*kind* of transition for each pair of twirls. An unmeasured neighbour's twirls are not recorded, and
its level is kept with them undone.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from ..records import Record
from . import matrices
from .engine import Chain, Sequences
from .parameters import ChainNoise, ChainParameter, Parameters

M = TypeVar("M", bound="Model")


class Prior(NamedTuple):
    """The ``usual`` value of a probability, and the number of events that it counts for."""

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
#: The flips of a measured qubit, on each side of its projection.
FLIPS_BEFORE = ("excitation_before", "relaxation_before")
FLIPS_AFTER = ("excitation_after", "relaxation_after")
MISREADS = ("misread_0", "misread_1")


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A chain for the qubits ``qubits`` of a record, of which the first are measured."""

    qubits: tuple[int, ...]
    num_measured: int
    #: 2 or 3 for each qubit.
    levels: tuple[int, ...]

    @abstractmethod
    def chain(self, parameters: Parameters) -> Chain:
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
            return [
                ChainParameter("leakage_from_0", index),
                ChainParameter("leakage_from_1", index),
            ]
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
        """Return the model in which some more qubits have a leaked state."""
        levels = tuple(3 if index in indices else count for index, count in enumerate(self.levels))
        return replace(self, levels=levels)

    def signs(self, index: int) -> np.ndarray:
        """Return a qubit's mean reading, as ±1, for each result of an MCM."""
        return 1 - 2 * (np.arange(2 ** len(self.qubits)) >> index & 1)

    def noise(self, parameters: Parameters) -> ChainNoise:
        """Return some parameters by the qubits that they belong to."""
        return ChainNoise.of(parameters, len(self.qubits))

    def _around_projection(self, noise: ChainNoise) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each twirl, the way into the projection and the way out of it.

        In: the twirl, the noise before the projection, and leakage. Out: the noise after it, and
        the twirl undone. Axes: twirl, next state, state.
        """
        twirls = matrices.inversions(self.levels)[: 2**self.num_measured]
        before, after = [], []
        for qubit, levels in zip(noise.qubits, self.levels, strict=True):
            before.append(
                matrices.leakage(qubit, levels) @ matrices.before_projection(qubit, levels)
            )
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

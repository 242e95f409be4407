"""The probabilities that describe one qubit's noise in a cycle of a gate and an MCM.

They are the flips and misreads of Eq. (11)-(13) of the paper, with relaxation and leakage added.
The simulator's ``DeviceNoise``, the Markov-chain fits and the planner all use these names.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any, Generic, TypeVar

#: What a field may hold instead of one number, such as a number for each qubit.
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Probabilities(Generic[T]):
    """The fields of one qubit, which :class:`.DeviceNoise` inherits."""

    #: An X, Y or Z error, all equally likely, after each pulse; rz is free of noise.
    one_qubit_error: T | float = 0.0
    #: Starting in 1 instead of 0, also after a reset that has no ``reset_error``.
    preparation_error: T | float = 0.0
    #: A flip just before the projection of an MCM.
    flip_before: T | float = 0.0
    #: A flip just after it.
    flip_after: T | float = 0.0
    #: Decay from 1 to 0 just before the projection.
    relaxation_before: T | float = 0.0
    #: Decay from 1 to 0 just after it.
    relaxation_after: T | float = 0.0
    #: Excitation from 0 to 1 just before the projection.
    excitation_before: T | float = 0.0
    #: Excitation from 0 to 1 just after it.
    excitation_after: T | float = 0.0
    #: An MCM reads a 0 as 1.
    misread_0: T | float = 0.0
    #: An MCM reads a 1 as 0.
    misread_1: T | float = 0.0
    #: The last readout reads a 0 as 1.
    final_misread_0: T | float = 0.0
    #: The last readout reads a 1 as 0.
    final_misread_1: T | float = 0.0
    #: Leaking just before an MCM. To other qubits, a leaked one is a random bit.
    leakage_per_mcm: T | float = 0.0
    #: Additional leaking before an MCM, only from 0.
    leakage_from_0: T | float = 0.0
    #: Additional leaking before an MCM, only from 1.
    leakage_from_1: T | float = 0.0
    #: Leaking in a two-qubit gate, which erases any Pauli on the qubit before or after the gate.
    leakage_per_gate: T | float = 0.0
    #: Leaking in such a gate while the partner flips, as in a CZ's 11 → 20. This leak lasts until
    #: the next measurement only with the chance ``leakage_stay``.
    leak_with_flip: T | float = 0.0
    #: Still being leaked at the next measurement.
    leakage_stay: T | float = 0.0
    #: A leaked qubit that returns, just before a projection, is in 1; a coin toss by default.
    leakage_returns_to_1: T | float = 0.5
    #: A leaked qubit reads 1; a coin toss by default.
    leaked_reads_1: T | float = 0.5


NAMES = tuple(field.name for field in fields(Probabilities))


@dataclass(frozen=True, kw_only=True)
class McmNoise(Probabilities[Any]):
    """One qubit's noise. Each probability may be an array, to describe several Markov chains.

    The letters g, v, e and c are those of the manual's page on the method.

    >>> noise = McmNoise(relaxation_before=0.004, excitation_before=0.001)
    >>> noise.fidelity_before, noise.net_relaxation_before
    (0.995, 0.003)
    """

    # The next four occur only in records imported from a lab; the simulator does not model them.

    #: A three-level readout reports 2, for a qubit in 0, in 1 and leaked. The misreads and
    #: ``leaked_reads_1`` are then conditional on a result other than 2.
    reads_2_from_0: Any = 0.0
    reads_2_from_1: Any = 0.0
    leaked_reads_2: Any = 0.0
    #: The qubit is already leaked at the start of a record that is cut from a longer shot.
    starts_leaked: Any = 0.0

    @property
    def fidelity_before(self) -> Any:
        """The factor on ⟨Z⟩ before the projection, (1 − 2 flip)(1 − excitation − relaxation)."""
        return (1 - 2 * self.flip_before) * (1 - self.excitation_before - self.relaxation_before)

    @property
    def fidelity_after(self) -> Any:
        """The same after the projection."""
        return (1 - 2 * self.flip_after) * (1 - self.excitation_after - self.relaxation_after)

    @property
    def net_relaxation_before(self) -> Any:
        """v, the mean ⟨Z⟩ that a qubit in a random state has as it enters the projection."""
        return self.relaxation_before - self.excitation_before

    @property
    def net_relaxation_after(self) -> Any:
        """g, the net relaxation after the projection, divided by ``fidelity_after``."""
        return (self.relaxation_after - self.excitation_after) / self.fidelity_after

    @property
    def misread_asymmetry(self) -> Any:
        """e, the mean reading, as ±1, of a qubit in a random state."""
        return self.misread_1 - self.misread_0

    @property
    def contrast(self) -> Any:
        """c, the factor that misreads put on a reading."""
        return 1 - self.misread_0 - self.misread_1

    @property
    def final_contrast(self) -> Any:
        """The same in the last readout."""
        return 1 - self.final_misread_0 - self.final_misread_1

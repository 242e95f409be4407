"""The chain of repeated cycles of a gate and an MCM, followed by a readout of all qubits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Any

import numpy as np

from ..records import Record
from . import matrices
from .engine import Chain, Sequences
from .models import (
    FLIPS_AFTER,
    FLIPS_BEFORE,
    JOINT_FLIP,
    JOINT_MISREAD,
    JOINT_PREPARATION,
    MISREADS,
    ChainModel,
    ChainNoise,
    ChainParameter,
    ChainParameters,
    between_projections,
    first_kind_after_rounds,
    round_kinds,
)

#: The two kinds of emission.
_MCM, _LAST_READOUT = 0, 1
#: The bit that the gate sees for each level; a leaked qubit is a random bit. Axes: bit, level.
_AS_BIT = np.array([[1, 0, 0.5], [0, 1, 0.5]])
#: The gate neither starts a leak nor ends one. Axes: level after, level before.
_KEEPS_LEAK = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
_LEAKS = np.array([[0, 0, 0], [0, 0, 0], [1, 1, 0]])


@dataclass(frozen=True, kw_only=True)
class GateCycle(ChainModel):
    """The chain of a few qubits whose basis states the gate permutes, in a setting's basis.

    The gate takes the parity of the qubits in the bit mask ``x`` to that of the qubits in
    ``images[x]``. For an MCM alone, ``images`` is the identity.
    """

    images: tuple[int, ...]

    def _errors(self) -> list[ChainParameter]:
        joint = product((JOINT_FLIP, JOINT_PREPARATION), range(1, len(self.images)))
        of_mcm = product(FLIPS_BEFORE + FLIPS_AFTER + MISREADS, range(self.num_measured))
        final = product(("final_misread_0", "final_misread_1"), range(len(self.qubits)))
        names = [ChainParameter(name, index) for name, index in (*joint, *of_mcm, *final)]
        return [*names, JOINT_MISREAD] if self.num_measured == 2 else names

    def _leak_effects(self, index: int) -> list[ChainParameter]:
        """A partner's flip during a leak can be seen only if both qubits are measured."""
        return [ChainParameter("leak_with_flip", index)] if self.num_measured == 2 else []

    def chain(self, parameters: ChainParameters) -> Chain:
        """Return the chain for some parameters; those that are not given have their defaults."""
        noise = self.noise(parameters)
        return Chain(self._transitions(noise), self._emissions(noise))

    def _transitions(self, noise: ChainNoise) -> np.ndarray:
        """Return the steps to the first MCM, between MCMs, and to the last readout.

        Axes: kind, next state, state. The kinds are in the order that :meth:`sequences` numbers.
        """
        entering, leaving = self._around_projection(noise)
        gate_errors = self._leaks_with_flip(noise) @ self._joint_flips(noise.joint_flips)
        gate = gate_errors @ self._ideal_gate
        gate_and_entering = entering @ gate[..., None, :, :]
        preparation = self._joint_flips(noise.joint_preparations)
        to_first_round = gate_and_entering @ preparation[..., None, :, :]
        # Undoing the last MCM's twirl and twirling the last readout act as one inversion.
        leaving_untwirled = leaving[..., :1, :, :]
        to_last_readout = matrices.inversions(self.levels) @ leaving_untwirled
        kinds = [to_first_round, between_projections(leaving, gate_and_entering), to_last_readout]
        return np.concatenate(kinds, axis=-3)

    def _emissions(self, noise: ChainNoise) -> np.ndarray:
        """Return the results of an MCM and of the last readout. Axes: kind, result, state."""
        of_mcm, of_last = [], []
        for index, (qubit, levels) in enumerate(zip(noise.qubits, self.levels, strict=True)):
            always_0 = np.array([np.ones(levels), np.zeros(levels)])
            is_measured = index < self.num_measured
            of_mcm.append(matrices.mcm_readout(qubit, levels) if is_measured else always_0)
            of_last.append(matrices.last_readout(qubit, levels))
        independent = matrices.kronecker(of_mcm)
        # With two measured qubits, reversing the order of the results inverts both readings.
        both_inverted = independent[..., ::-1, :]
        together = np.asarray(noise.joint_misread)[..., None, None]
        mcm = independent + together * (both_inverted - independent)
        return np.stack([mcm, matrices.kronecker(of_last)], axis=-3)

    @cached_property
    def _ideal_gate(self) -> np.ndarray:
        """The gate's matrix. A leaked qubit stays leaked, and is a random bit to the others."""
        bits = np.arange(len(self.images))
        parities = np.bitwise_count(bits[:, None] & bits) % 2  # axes: bits, parity
        # The gate takes b to b′ if each parity of b equals the image of that parity on b′.
        permutation = (parities[:, None, list(self.images)] == parities).all(axis=2)
        as_bits = matrices.kronecker([_AS_BIT[:, :count] for count in self.levels])
        same_leaks = matrices.kronecker([_KEEPS_LEAK[:count, :count] for count in self.levels])
        return same_leaks * ((as_bits > 0).T @ (permutation @ as_bits))

    def _joint_flips(self, probabilities: dict[int, Any]) -> np.ndarray:
        """Return the matrix in which each set of qubits flips together with its probability."""
        inversions = matrices.inversions(self.levels)
        matrix = identity = inversions[0]
        for flipped, probability in probabilities.items():
            matrix = matrix + np.multiply.outer(probability, inversions[flipped] - identity)
        return matrix

    def _leaks_with_flip(self, noise: ChainNoise) -> np.ndarray:
        """Return the matrix in which a qubit leaks and its partner flips, as in 11 → 20."""
        inversions = matrices.inversions(self.levels)
        matrix = inversions[0]
        for index in filter(self._leak_effects, self.leaky):
            factors = [np.eye(count) for count in self.levels]
            factors[index] = _LEAKS
            partner = 1 - index
            jump = inversions[1 << partner] @ matrices.kronecker(factors)
            change = jump - np.diag(jump.sum(axis=0))
            matrix = matrix + np.multiply.outer(noise.qubits[index].leak_with_flip, change)
        return matrix

    def sequences(self, record: Record) -> Sequences:
        """Describe a record's rounds and its last readout to the engine, as they were read."""
        qubits = list(self.qubits)
        rows = [record.setting.measured.index(q) for q in qubits[: self.num_measured]]
        twirl = _as_integer(record.twirl[rows])  # axes: circuit, round
        final_twirl = _as_integer(record.final_twirl[qubits])
        readings = _as_integer([record.readings[row] for row in rows]) ^ twirl[record.circuit]
        final = _as_integer(record.final[qubits]) ^ final_twirl[record.circuit]
        last_inversion = twirl[:, -1] ^ final_twirl
        to_last_readout = first_kind_after_rounds(self.num_measured) + last_inversion
        return Sequences(
            np.column_stack([round_kinds(twirl, self.num_measured), to_last_readout]),
            np.array([_MCM] * record.depth + [_LAST_READOUT]),
            np.column_stack([readings, final]),
            np.eye(len(self.images)),
            np.append(record.starts, len(readings)),
        )

    def fidelities(self, noise: ChainNoise) -> list[Any]:
        """Return the Pauli fidelity F_y of a cycle without a leak, for each parity y ≠ 0.

        It is the product of three fidelities: of the joint flips; before the projection, on the
        qubits of y; and after the projection, on those of the parity that the gate takes to y.
        """
        found = []
        for parity in range(1, len(self.images)):
            changing = (
                p for flip, p in noise.joint_flips.items() if (flip & parity).bit_count() % 2
            )
            fidelity = 1 - 2 * sum(changing)
            earlier = self.images.index(parity)
            for index, qubit in enumerate(noise.qubits):
                if parity >> index & 1:
                    fidelity = fidelity * qubit.fidelity_before
                if earlier >> index & 1:
                    fidelity = fidelity * qubit.fidelity_after
            found.append(fidelity)
        return found


def _as_integer(bits: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Read the first axis as the bits of a number, the lowest first."""
    return reduce(np.bitwise_or, (row << np.uint8(position) for position, row in enumerate(bits)))

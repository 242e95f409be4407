"""The state vectors of a few qubits, one for each shot, and the compiled loops that evolve them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..clifford import local

#: The kinds of instruction. Each is a row (kind, first qubit, second qubit, number) of a table:
#:
#: - ``RUN`` applies the Clifford that a circuit has for the run ``number`` to the first qubit;
#: - ``GATE`` applies the two-qubit unitary ``number``;
#: - ``ERROR`` applies X to the first qubit in the shots that row ``number`` of the errors marks,
#:   and Z in those that the next row marks.
RUN, GATE, ERROR = range(3)


class StateVectors:
    """Some qubits that start in 0, in each shot of each of several circuits.

    Qubit q is bit q of a basis state's index. One circuit's shots come after those of another.
    """

    def __init__(self, num_qubits: int, size: int):
        #: Axes: shot, basis state.
        self._amplitudes = np.zeros((size, 2**num_qubits), dtype=complex)
        self._amplitudes[:, 0] = 1

    def evolve(
        self, table: np.ndarray, cliffords: np.ndarray, gates: np.ndarray, errors: np.ndarray
    ) -> None:
        """Carry out a table of instructions.

        Args:
            table: Axes: instruction, and its four entries.
            cliffords: Numbers in ``local.py``. Axes: circuit, run.
            gates: Unitaries in Qiskit's order of the qubits. Axes: gate, row, column.
            errors: A bit for each shot, with the first shot lowest. Axes: row, byte.
        """
        _evolve(self._amplitudes, table, cliffords, local.UNITARIES, gates, errors)

    def project(self, qubit: int, rng: np.random.Generator) -> np.ndarray:
        """Measure a qubit in Z, and return each shot's outcome."""
        outcomes = np.empty(len(self._amplitudes), dtype=np.uint8)
        _project(self._amplitudes, 1 << qubit, rng.random(len(outcomes)), outcomes)
        return outcomes

    def reset(self, qubit: int, rng: np.random.Generator) -> None:
        """Measure a qubit, and leave it in 0."""
        self.project(qubit, rng)
        in_0, in_1 = self._by_state_of(qubit)
        in_0 += in_1
        in_1[:] = 0

    def rotate_z(self, qubit: int, angles: np.ndarray) -> None:
        """Apply exp(−iφZ/2), which is diag(1, exp(iφ)) up to a phase, with each shot's angle φ."""
        _, in_1 = self._by_state_of(qubit)
        in_1 *= np.exp(1j * angles)[:, None, None]

    def _by_state_of(self, qubit: int) -> np.ndarray:
        """Return a view. Axes: the qubit's state, shot, the higher qubits, the lower qubits."""
        return np.moveaxis(self._amplitudes.reshape(len(self._amplitudes), -1, 2, 2**qubit), 2, 0)


def _compiled(function: Callable[..., Any]) -> Any:
    """Compile a function when it is first called, and cache it on disk if that is possible."""
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    except RuntimeError:  # no folder can be written
        return numba.njit(nogil=True, error_model="numpy")(function)


@_compiled
def _evolve(
    amplitudes: np.ndarray,
    table: np.ndarray,
    cliffords: np.ndarray,
    unitary_of_clifford: np.ndarray,
    gates: np.ndarray,
    errors: np.ndarray,
) -> None:
    shots = len(amplitudes) // len(cliffords)
    for circuit in range(len(cliffords)):  # one at a time, so that its shots stay in the cache
        first_shot = circuit * shots
        states = amplitudes[first_shot : first_shot + shots]
        for row in range(len(table)):
            kind, number = table[row, 0], table[row, 3]
            first_bit, second_bit = 1 << table[row, 1], 1 << table[row, 2]
            if kind == RUN:
                _one_qubit_gate(states, unitary_of_clifford[cliffords[circuit, number]], first_bit)
            elif kind == GATE:
                _two_qubit_gate(states, gates[number], first_bit, second_bit)
            else:
                _pauli_errors(states, errors[number], errors[number + 1], first_shot, first_bit)


@_compiled
def _one_qubit_gate(states: np.ndarray, matrix: np.ndarray, bit: int) -> None:
    u00, u01, u10, u11 = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    for index in range(states.shape[1]):
        if index & bit:
            continue
        in_0, in_1 = states[:, index], states[:, index | bit]
        for shot in range(len(states)):
            a0, a1 = in_0[shot], in_1[shot]
            in_0[shot] = u00 * a0 + u01 * a1
            in_1[shot] = u10 * a0 + u11 * a1


@_compiled
def _two_qubit_gate(states: np.ndarray, u: np.ndarray, first_bit: int, second_bit: int) -> None:
    both_bits = first_bit | second_bit
    for index in range(states.shape[1]):
        if index & both_bits:
            continue
        in_00, in_01 = states[:, index], states[:, index | first_bit]
        in_10, in_11 = states[:, index | second_bit], states[:, index | both_bits]
        for shot in range(len(states)):
            a0, a1, a2, a3 = in_00[shot], in_01[shot], in_10[shot], in_11[shot]
            in_00[shot] = u[0, 0] * a0 + u[0, 1] * a1 + u[0, 2] * a2 + u[0, 3] * a3
            in_01[shot] = u[1, 0] * a0 + u[1, 1] * a1 + u[1, 2] * a2 + u[1, 3] * a3
            in_10[shot] = u[2, 0] * a0 + u[2, 1] * a1 + u[2, 2] * a2 + u[2, 3] * a3
            in_11[shot] = u[3, 0] * a0 + u[3, 1] * a1 + u[3, 2] * a2 + u[3, 3] * a3


@_compiled
def _pauli_errors(
    states: np.ndarray, x_errors: np.ndarray, z_errors: np.ndarray, first_shot: int, bit: int
) -> None:
    for shot in range(len(states)):
        byte, mask = (first_shot + shot) >> 3, 1 << ((first_shot + shot) & 7)
        has_x, has_z = x_errors[byte] & mask, z_errors[byte] & mask
        if not (has_x or has_z):
            continue
        for index in range(states.shape[1]):
            if index & bit:
                continue
            a0, a1 = states[shot, index], states[shot, index | bit]
            if has_z:
                a1 = -a1
            if has_x:
                a0, a1 = a1, a0
            states[shot, index], states[shot, index | bit] = a0, a1


@_compiled
def _project(amplitudes: np.ndarray, bit: int, uniform: np.ndarray, outcomes: np.ndarray) -> None:
    """Draw each outcome by Born's rule, from a ``uniform`` number in [0, 1), and renormalise."""
    for shot in range(len(amplitudes)):
        weight_0 = weight_1 = 0.0
        for index in range(amplitudes.shape[1]):
            amplitude = amplitudes[shot, index]
            weight = amplitude.real**2 + amplitude.imag**2
            if index & bit:
                weight_1 += weight
            else:
                weight_0 += weight
        is_1 = uniform[shot] * (weight_0 + weight_1) < weight_1
        scale = 1 / np.sqrt(weight_1 if is_1 else weight_0)
        for index in range(amplitudes.shape[1]):
            amplitudes[shot, index] *= scale * (((index & bit) != 0) == is_1)
        outcomes[shot] = is_1

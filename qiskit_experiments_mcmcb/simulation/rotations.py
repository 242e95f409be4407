"""A circuit as the simulator holds it: one schedule for all its twirls, which differ only in the
products of their runs of single-qubit gates.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from ..clifford import local, paulis
from ..clifford.gate import ROTATIONS, TWO_QUBIT_GATES
from ..program.instructions import Outline, matrix_of
from ..program.operations import ConditionalGate
from ..program.reader import Program
from ..program.schedule import Schedule, Timing

#: Stands for a run of single-qubit gates whose product is no Clifford.
NOT_CLIFFORD = local.NUM_CLIFFORDS

_STANDARD = get_standard_gate_name_mapping()
_WITHOUT_PULSES = {"rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id"}
_SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _bloch(unitary: np.ndarray) -> np.ndarray:
    """Return the rotation of the Bloch sphere that a unitary makes.

    R_ij = Tr[σ_i U σ_j U†]/2. Leading axes of ``unitary`` are kept.
    """
    adjoint = unitary.conj().swapaxes(-1, -2)
    images = unitary[..., None, :, :] @ _SIGMAS @ adjoint[..., None, :, :]  # U σ_j U† for each j
    return np.einsum("iab,...jba->...ij", _SIGMAS, images).real / 2


def _codes(rounded: np.ndarray) -> np.ndarray:
    """Number rotations whose nine entries R_k are −1, 0 or 1, as Σ (R_k + 1) 3^k."""
    return ((rounded.reshape(-1, 9) + 1) @ 3.0 ** np.arange(9)).astype(int)


_CLIFFORD_OF_CODE = np.full(3**9, NOT_CLIFFORD, dtype=np.uint8)
_CLIFFORD_CODES = _codes(np.rint([_bloch(unitary) for unitary in local.UNITARIES]))
_CLIFFORD_OF_CODE[_CLIFFORD_CODES] = range(local.NUM_CLIFFORDS)


def _clifford_of(rotations: np.ndarray) -> np.ndarray:
    """Return the Clifford that each rotation of the Bloch sphere is, or ``NOT_CLIFFORD``."""
    rounded = np.rint(rotations)
    cliffords = _CLIFFORD_OF_CODE[_codes(rounded)]
    # A product with ones sums the nine entries.
    distance = np.abs(rotations - rounded).reshape(-1, 9) @ np.ones(9)
    cliffords[distance > 1e-6] = NOT_CLIFFORD
    return cliffords


#: The Clifford of rz(kπ/2), for k from 0 to 3.
_OF_QUARTER_TURNS = _clifford_of(_bloch(np.array([np.diag([1, 1j**k]) for k in range(4)])))
#: As a mask, which is several times as fast as % on a run's millions of angles.
_MODULO_FOUR = 0b11
#: ``THEN``, with a row and a column in which ``NOT_CLIFFORD`` spreads to the product.
_THEN_OR_NOT_CLIFFORD = np.pad(local.THEN, (0, 1), constant_values=NOT_CLIFFORD)


@cache
def _fixed_rotation(name: str) -> np.ndarray | None:
    """Return the rotation of the Bloch sphere of a standard gate that has no angle."""
    gate = _STANDARD.get(name)
    return None if gate is None or gate.params else _bloch(gate.to_matrix())


class NotClifford(ValueError):
    """stim cannot simulate a circuit exactly."""


class Rotations(NamedTuple):
    """Each run's Clifford and, for those that are none, the direction that they turn into Z."""

    cliffords: np.ndarray
    axes: np.ndarray

    def up_to_paulis(self) -> tuple[bytes, bytes]:
        """Return what stays the same if a Pauli follows each run, which only changes signs."""
        permutations = self.cliffords // len(paulis.LETTERS)
        return permutations.tobytes(), np.abs(self.axes).round(9).tobytes()


class RunMultiplier:
    """Multiplies up all of a program's runs of single-qubit gates at once, for any angles.

    The gates stand in one row, run after run. A *slot* is a place in that row, and a gate's *kind*
    is the number of its name.
    """

    def __init__(self, program: Program):
        names, runs = program.names, program.runs
        #: The instructions that are two-qubit rotations.
        self._rotations = [k for k, name in enumerate(names) if name in ROTATIONS]
        #: The qubits of the conditional gates that are no Paulis.
        self._steered = [x.qubits[0] for x in program.operations if isinstance(x, ConditionalGate)]
        gates = [k for run in runs for k in run]
        #: The instruction at each slot.
        self._gates = np.array(gates, dtype=int)
        lengths = np.array([len(run) for run in runs], dtype=int)
        #: The slot of each run's first gate.
        self._starts = np.cumsum(lengths) - lengths
        #: The runs that have a second gate, those that have a third, and so on.
        self._longer = [np.flatnonzero(lengths > step) for step in range(1, lengths.max(initial=0))]

        distinct_names = dict.fromkeys(map(names.__getitem__, gates))
        kind_of_name = {name: kind for kind, name in enumerate(distinct_names)}
        #: The kind at each slot.
        self._kinds = np.array([kind_of_name[names[k]] for k in gates], dtype=np.uint16)
        fixed = [_fixed_rotation(name) for name in distinct_names]
        matrices = [np.eye(3) if matrix is None else matrix for matrix in fixed]
        #: Each kind's rotation of the Bloch sphere, or the identity if its name does not tell.
        self._matrices = np.array(matrices).reshape(-1, 3, 3)

        kind_has_pulse = np.array([name not in _WITHOUT_PULSES for name in distinct_names], int)
        #: The number of noisy pulses in each run.
        self.pulses = np.add.reduceat(kind_has_pulse[self._kinds], self._starts).tolist()

        is_rz = self._kinds == kind_of_name.get("rz", len(kind_of_name))
        kind_varies = np.array([matrix is None for matrix in fixed], bool)
        #: The slots of the rz gates, and of the other gates whose names do not fix them.
        self._rz = np.flatnonzero(is_rz)
        self._others = np.flatnonzero(kind_varies[self._kinds] & ~is_rz)
        #: The Clifford at each slot, apart from those of the rz gates.
        self._cliffords = _clifford_of(self._matrices)[self._kinds]
        self._cliffords[self._others] = NOT_CLIFFORD

    @property
    def num_rz(self) -> int:
        """The number of rz gates."""
        return len(self._rz)

    def rz_angles(self, instructions: Sequence[CircuitInstruction]) -> list[Any]:
        """Return the angle of each rz of a circuit with this structure."""
        return [instructions[k].params[0] for k in self._gates[self._rz].tolist()]

    def binds_only_rz(self, instructions: Sequence[CircuitInstruction]) -> bool:
        """Tell whether no other gate than rz has a parameter."""
        others = [*self._gates[self._others].tolist(), *self._rotations]
        return not any(instructions[k].is_parameterized() for k in others)

    def rotations(
        self, instructions: Sequence[CircuitInstruction], angles: np.ndarray
    ) -> list[Rotations]:
        """Multiply up the runs of circuits that differ by the ``angles`` of their rz gates.

        ``angles`` has the axes: circuit, rz gate. Where every gate is a Clifford, a table gives the
        products. Only the other circuits need matrices.
        """
        if self._steered:
            raise NotClifford(
                f"The 'if_else' on qubit {self._steered[0]} applies a gate that is no Pauli, and "
                "stim can condition only Paulis. MCMSimulator can run it."
            )
        for k in self._rotations:
            if abs(float(instructions[k].params[0]) - np.pi / 2) > 1e-9:
                raise NotClifford(
                    f"stim has {instructions[k].name!r} only at the angle π/2, not "
                    f"{instructions[k].params[0]}."
                )
        gates = np.tile(self._cliffords, (len(angles), 1))  # axes: circuit, slot
        for of_circuit, circuit_angles in zip(gates, angles, strict=True):  # to bound the memory
            quarter_turns = circuit_angles * (2 / np.pi)
            rounded = np.rint(quarter_turns)
            rz_cliffords = _OF_QUARTER_TURNS[rounded.astype(np.int64) & _MODULO_FOUR]
            rz_cliffords[np.abs(quarter_turns - rounded) > 1e-7] = NOT_CLIFFORD
            of_circuit[self._rz] = rz_cliffords
        products = gates[:, self._starts]  # axes: circuit, run
        for step, longer in enumerate(self._longer, start=1):
            next_gates = gates[:, self._starts[longer] + step]
            products[:, longer] = _THEN_OR_NOT_CLIFFORD[products[:, longer], next_gates]

        rotations = []
        for cliffords, circuit_angles in zip(products, angles, strict=True):
            if cliffords.max(initial=0) == NOT_CLIFFORD:
                rotations.append(self._from_matrices(instructions, circuit_angles))
            else:
                rotations.append(Rotations(cliffords, np.zeros((0, 3))))
        return rotations

    def _from_matrices(
        self, instructions: Sequence[CircuitInstruction], angles: np.ndarray
    ) -> Rotations:
        """Multiply up the runs of a circuit in which some gate is no Clifford.

        rz(θ) turns the Bloch sphere's x and y by [[cos θ, −sin θ], [sin θ, cos θ]]. A rotation R
        gives the vector v the height Σ_j R_zj v_j, so its row z is the direction that becomes Z.
        """
        x, y, z = range(3)
        gates = self._matrices[self._kinds]  # axes: slot, row, column
        sin = np.sin(angles)
        gates[self._rz, x, x] = gates[self._rz, y, y] = np.cos(angles)
        gates[self._rz, x, y] = -sin
        gates[self._rz, y, x] = sin
        if len(self._others):
            others = self._gates[self._others].tolist()
            gates[self._others] = _bloch(np.array([matrix_of(instructions[k]) for k in others]))
        products = gates[self._starts]  # axes: run, row, column
        for step, longer in enumerate(self._longer, start=1):
            products[longer] = gates[self._starts[longer] + step] @ products[longer]
        cliffords = _clifford_of(products)
        return Rotations(cliffords, products[cliffords == NOT_CLIFFORD, z])


class SimulatedCircuit:
    """All that a simulation needs of a circuit's outline: its schedule, and its runs' products.

    With a ``target``, each instruction has to be in it.
    """

    def __init__(
        self,
        outline: Outline,
        instructions: Sequence[CircuitInstruction],
        target: Target | None,
        timing: Timing,
    ):
        self.program = Program(outline)
        self.size = len(instructions)
        index = {qubit: k for k, qubit in enumerate(outline.all_qubits)}
        keys = zip(outline.names, outline.qubits, strict=True)
        for (_, qubits), instruction in dict(zip(keys, instructions, strict=True)).items():
            _check(instruction, tuple(index[qubit] for qubit in qubits), target)
        self.runs = RunMultiplier(self.program)
        self.schedule = Schedule(self.program, self.runs.pulses, timing)


def _check(instruction: CircuitInstruction, qubits: tuple[int, ...], target: Target | None) -> None:
    """Raise unless an instruction can be simulated exactly, and is in the target, if any."""
    name = instruction.name
    if name in ("barrier", "global_phase", "if_else"):
        return
    if target is not None and max(qubits, default=0) >= target.num_qubits:
        raise ValueError(f"The simulator has no qubit {max(qubits)}; it has {target.num_qubits}.")
    if len(qubits) == 1 and name.startswith(("reset", "measure_reset", "delay")):
        return
    if len(qubits) == 1 and not instruction.clbits:
        if instruction.is_parameterized() or matrix_of(instruction) is not None:
            return
    elif name.startswith("measure") or (len(qubits) == 2 and name in TWO_QUBIT_GATES):
        if target is None or target.instruction_supported(name, qubits):
            return
        raise ValueError(
            f"The simulator's target has no {name!r} on qubit(s) {list(qubits)}. Transpile the "
            "circuit for it."
        )
    simulator = "stim" if target is None else "MCMSimulator"
    raise ValueError(
        f"{simulator} cannot simulate {name!r} on qubit(s) {list(qubits)} exactly. It takes "
        "single-qubit gates, the usual two-qubit ones, measurements, resets and "
        "if_test. Transpile the circuit to those."
    )

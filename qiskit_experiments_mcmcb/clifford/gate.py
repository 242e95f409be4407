"""A user's gate as a sequence of Clifford steps, and how Paulis pass through it."""

from __future__ import annotations

import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator

from . import local, paulis

GateLike: TypeAlias = Gate | QuantumCircuit | Clifford

#: The two-qubit gates of a device about which nothing is known.
NATIVE_GATES = ("cx", "cz", "ecr")
#: The rotations that count as native at the angle π/2, where they are Cliffords.
ROTATIONS = ("rzz", "rxx", "ryy", "rzx")
#: The two-qubit gates with an angle that mitigation builds from a benchmarked gate.
WITH_AN_ANGLE = (*ROTATIONS, "cp", "cu1", "crx", "cry", "crz", "PauliEvolution")
#: ``CARRIERS`` are the native gates from which any other two-qubit gate can be compiled.
#: ``TWO_QUBIT_GATES`` adds those that are only benchmarked as they are.
CARRIERS = (*NATIVE_GATES, "cy", *ROTATIONS)
TWO_QUBIT_GATES = (*CARRIERS, "iswap", "dcx", "swap")

#: The widest gate that is recognised from its matrix when its parts are not Clifford.
_MATRIX_QUBITS = 5


@dataclass(frozen=True)
class Step:
    """One instruction of a gate, as a Clifford on its ``qubits``.

    ``images`` are the signed Paulis to which it takes X0, X1, ..., Z0, Z1, ..., in stim's notation.
    """

    name: str
    qubits: tuple[int, ...]
    images: tuple[str, ...]

    @classmethod
    def of(cls, name: str, qubits: Sequence[int], tableau: stim.Tableau) -> Step:
        """Describe a tableau that acts on ``qubits``."""
        width = range(len(tableau))
        outputs = [tableau.x_output(q) for q in width] + [tableau.z_output(q) for q in width]
        return cls(name, tuple(qubits), tuple(map(str, outputs)))

    @cached_property
    def tableau(self) -> stim.Tableau:
        """The step on its own qubits."""
        images = [stim.PauliString(text) for text in self.images]
        width = len(self.qubits)
        return stim.Tableau.from_conjugated_generators(xs=images[:width], zs=images[width:])

    @cached_property
    def alone(self) -> CliffordGate:
        """The step as a gate by itself, with its qubits renumbered from 0."""
        width = len(self.qubits)
        return CliffordGate(self.name, width, (Step(self.name, tuple(range(width)), self.images),))


@dataclass(frozen=True)
class CliffordGate:
    """A Clifford gate, in the steps that the user wrote. A barrier is a step on no qubits."""

    name: str
    num_qubits: int
    steps: tuple[Step, ...]

    @classmethod
    def parse(cls, gate: Any) -> CliffordGate:
        """Check and convert a user's ``Gate``, ``QuantumCircuit`` or ``Clifford``."""
        if not isinstance(gate, Instruction | QuantumCircuit | Clifford):
            raise TypeError(f"gate must be a Gate, a QuantumCircuit or a Clifford, not {gate!r}.")
        name = getattr(gate, "name", "clifford")
        if isinstance(gate, QuantumCircuit):
            circuit = gate
        else:
            circuit = QuantumCircuit(gate.num_qubits, gate.num_clbits)
            circuit.append(gate, circuit.qubits, circuit.clbits)
        if circuit.parameters:
            unbound = ", ".join(p.name for p in circuit.parameters)
            raise ValueError(f"Gate {name!r} has unbound parameters: {unbound}.")
        steps = tuple(_steps(circuit, range(circuit.num_qubits)))
        if anonymous := re.fullmatch(r"(clifford|circuit)(-[\d-]+)?", name):
            # Qiskit's automatic names change between runs; this one follows the content.
            name = f"{anonymous[1]}-{zlib.crc32(steps_key(steps).encode()):08x}"
        return cls(name, circuit.num_qubits, steps)

    def require_width(self, qubits: Sequence[int]) -> None:
        """Raise unless the gate has as many qubits as it is asked to act on."""
        if self.num_qubits != len(qubits):
            raise ValueError(
                f"Gate {self.name!r} acts on {self.num_qubits} qubit(s), but physical_qubits is "
                f"{list(qubits)}."
            )

    @cached_property
    def is_layer(self) -> bool:
        """Whether the gate consists of two-qubit gates that share no qubit."""
        used = [q for step in self.entangling_steps for q in step.qubits]
        return len(set(used)) == len(used) == 2 * len(self.entangling_steps)

    @cached_property
    def tableau(self) -> stim.Tableau:
        """The whole gate."""
        whole = stim.Tableau(self.num_qubits)
        for step in self.steps:
            if step.qubits:
                whole.append(step.tableau, step.qubits)
        return whole

    @cached_property
    def entangling_steps(self) -> tuple[Step, ...]:
        """The steps on two or more qubits."""
        return tuple(step for step in self.steps if len(step.qubits) > 1)

    @cached_property
    def ends(self) -> list[int]:
        """The single-qubit Clifford that ends the gate on each qubit, as in ``local.TABLEAUS``."""
        ends = [0] * self.num_qubits
        for step in self.steps:
            for q in step.qubits:
                if len(step.qubits) == 1:
                    ends[q] = int(local.THEN[ends[q], local.index_of(step.tableau)])
                else:
                    ends[q] = 0
        return ends

    @cached_property
    def _forward(self) -> list[tuple[int, int, int, int]]:
        return _packed_images(self.tableau)

    @cached_property
    def _backward(self) -> list[tuple[int, int, int, int]]:
        return _packed_images(self.tableau.inverse())

    def forward(self, pauli: int) -> int:
        """Return G P G†."""
        return _conjugate(self._forward, pauli)

    def backward(self, pauli: int) -> int:
        """Return G† P G."""
        return _conjugate(self._backward, pauli)

    def mismatch(self, beta: int) -> int:
        """Return the weight mismatch, Eq. (9) of the paper: where just one of β and G† β G is I."""
        return paulis.support(beta) ^ paulis.support(self.backward(beta))

    def orbit(self, beta: int, longest: int) -> tuple[int, ...] | None:
        """Return β, G β G†, ... until it repeats, or ``None`` if that is over ``longest``."""
        orbit = [beta]
        while (following := self.forward(orbit[-1])) != beta:
            if len(orbit) == longest:
                return None
            orbit.append(following)
        return tuple(orbit)

    def on(self, qubits: Sequence[int]) -> CliffordGate:
        """Return the steps that lie within ``qubits``, as a gate on those qubits alone."""
        index_of = {q: i for i, q in enumerate(qubits)}
        steps = tuple(
            Step(step.name, tuple(index_of[q] for q in step.qubits), step.images)
            for step in self.steps
            if step.qubits and all(q in index_of for q in step.qubits)
        )
        return CliffordGate(self.name, len(qubits), steps)


def steps_key(steps: Sequence[Step]) -> str:
    """Write steps as text. It seeds twirls and names unnamed circuits, so it must never change."""
    each = [f"Step(name={s.name!r}, qubits={s.qubits}, images={s.images})" for s in steps]
    return f"({each[0]},)" if len(each) == 1 else f"({', '.join(each)})"


def tableau_of(clifford: Clifford) -> stim.Tableau:
    """Convert Qiskit's Clifford to stim's."""
    return stim.Tableau.from_numpy(
        x2x=clifford.destab_x,
        x2z=clifford.destab_z,
        z2x=clifford.stab_x,
        z2z=clifford.stab_z,
        x_signs=clifford.destab_phase,
        z_signs=clifford.stab_phase,
    )


def _packed_images(tableau: stim.Tableau) -> list[tuple[int, int, int, int]]:
    """Return the images of I, X, Z and Y on each qubit, without signs. Axes: qubit, letter."""
    table = []
    for q in range(len(tableau)):
        x_image = _from_stim(tableau.x_output(q))
        z_image = _from_stim(tableau.z_output(q))
        table.append((0, x_image, z_image, x_image ^ z_image))
    return table


def _from_stim(pauli: stim.PauliString) -> int:
    # stim writes a sign and then qubit 0 first, with _ for I.
    letters = str(pauli)[1:].replace("_", "I")
    return paulis.from_label(letters[::-1])


def _conjugate(table: list[tuple[int, int, int, int]], pauli: int) -> int:
    """Return a Pauli's image, which is the product of the images of its letters."""
    image = 0
    for q in paulis.qubits_of(pauli):
        image ^= table[q][paulis.letter(pauli, q)]
    return image


def _steps(circuit: QuantumCircuit, gate_qubits: Sequence[int]) -> Iterator[Step]:
    """Yield a circuit's steps, with each run of single-qubit gates merged into one."""
    runs: dict[int, list[Any]] = {}

    def merge_runs(qubits: Sequence[int]) -> Iterator[Step]:
        for q in qubits:
            if run := runs.pop(q, None):
                matrix = np.eye(2)
                for operation in run:
                    matrix = Operator(operation).data @ matrix
                index = local.from_unitary(matrix)
                if index is None:
                    raise not_clifford(run, [q])
                yield Step.of("local", [q], local.TABLEAUS[index])

    for instruction in circuit.data:
        operation = instruction.operation
        qubits = [gate_qubits[circuit.find_bit(q).index] for q in instruction.qubits]
        if operation.name == "barrier":
            yield Step("barrier", (), ())
        elif not is_unitary(operation):
            raise ValueError(f"The gate may hold only unitary gates, not {operation.name!r}.")
        elif len(qubits) == 1:
            runs.setdefault(qubits[0], []).append(operation)
        elif qubits:
            yield from merge_runs(qubits)
            yield from operation_steps(operation, qubits)
    yield from merge_runs(list(runs))


def is_unitary(operation: Any) -> bool:
    """Tell whether an operation is a gate, or is made of gates and barriers."""
    if isinstance(operation, Gate | Clifford):
        return True
    definition = getattr(operation, "definition", None)
    return definition is not None and all(
        inner.name == "barrier" or is_unitary(inner.operation) for inner in definition.data
    )


def operation_steps(operation: Any, qubits: list[int]) -> list[Step]:
    """Return the steps of one operation: its parts if it is a wrapped circuit, else itself."""
    if type(operation) in (Gate, Instruction) and operation.definition is not None:
        try:
            return list(_steps(operation.definition, qubits))
        except ValueError:
            if len(qubits) > _MATRIX_QUBITS:
                raise
    return [whole_step(operation, qubits)]


def whole_step(operation: Any, qubits: list[int]) -> Step:
    """Return an operation as one step, or raise if it is not Clifford."""
    if isinstance(operation, Clifford):
        return Step.of("clifford", qubits, tableau_of(operation))
    try:
        if len(qubits) > _MATRIX_QUBITS:
            clifford = Clifford(operation)
        else:
            clifford = _clifford_of_matrix(Operator(operation).data.tobytes(), len(qubits))
    except QiskitError:
        raise not_clifford([operation], qubits) from None
    return Step.of(operation.name, qubits, tableau_of(clifford))


@lru_cache(maxsize=16)
def _clifford_of_matrix(entries: bytes, num_qubits: int) -> Clifford:
    """Convert a matrix, once for all the gates of a layer or a survey."""
    matrix = Operator(np.frombuffer(entries, complex).reshape(2**num_qubits, -1))
    clifford = Clifford.from_operator(matrix)
    if not matrix.equiv(clifford.to_operator()):
        raise QiskitError("only close to a Clifford")
    return clifford


def not_clifford(operations: list[Any], qubits: list[int]) -> ValueError:
    """Return the error for some operations that do not make a Clifford."""
    names = []
    for operation in operations:
        params = getattr(operation, "params", [])
        if params and all(isinstance(p, int | float) for p in params):
            angles = ", ".join(f"{angle:.6g}" for angle in params)
            names.append(f"{operation.name}({angles})")
        else:
            names.append(operation.name)
    message = f"The gate is not Clifford: it applies {', '.join(names)} to its qubit(s) {qubits}."
    if len(qubits) == 2 and operations[0].name in WITH_AN_ANGLE:
        angle = "π" if operations[0].name.startswith("c") else "π/2"
        message += (
            f" Benchmark a Clifford angle such as {angle}, or the device's own gate. "
            "ConsistentNoiseModel builds every other angle from that."
        )
    return ValueError(message)

"""The operations of a program, and how each takes an observable backward in time.

In the Heisenberg picture, reading P after a unitary U is reading U† P U before it. Each operation
says what it makes of an observable, and :func:`walk_back` applies those rules in turn.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import stim

from ..clifford import local, paulis
from ..clifford.gate import CliffordGate
from .conditions import Condition


class Observable(NamedTuple):
    """A Pauli times a ``sign``, and times the readings in some ``clbits``, each taken as ±1."""

    pauli: int
    clbits: frozenset[int] = frozenset()
    sign: int = 1


@dataclass(frozen=True)
class Operation:
    """Something that happens to some ``qubits``. This base leaves every Pauli as it is."""

    qubits: tuple[int, ...]

    def backward(self, observable: Observable) -> Observable:
        """Return the observable before this operation that equals the given one after it."""
        return observable

    def preimages(self, pauli: int) -> list[int]:
        """List the Paulis that U† P U is a sum of, for a unitary U. A Clifford has just one."""
        return [self.backward(Observable(pauli)).pauli]

    def images(self, pauli: int) -> list[int]:
        """List the Paulis that an error P before this operation is a sum of after it."""
        return [pauli]


@dataclass(frozen=True)
class UnboundGates(Operation):
    """Gates whose angles a program leaves open, so that all twirls of a circuit can share it."""

    def backward(self, observable: Observable) -> Observable:
        """Refuse, since only the operations of ``reader.bound_operations`` know their matrices."""
        raise TypeError(f"{self!r} has no matrix until it is bound.")


@dataclass(frozen=True)
class SingleQubitRun(UnboundGates):
    """Consecutive single-qubit gates, which are entry ``number`` of the program's ``runs``."""

    number: int


class RecentMcm(NamedTuple):
    """A qubit's last MCM, if it has had no two-qubit gate since, and the delays since then."""

    qubit: int
    instruction: str
    delay_seconds: float


@dataclass(frozen=True)
class MultiQubitGate(UnboundGates):
    """A gate on two or more qubits, which is the circuit's instruction number ``position``."""

    name: str
    position: int = field(compare=False)
    #: The photons of these MCMs may still be in their resonators.
    recent_mcms: tuple[RecentMcm, ...] = ()


def _local_preimage(clifford: int, letter: int) -> tuple[int, int]:
    before = local.TABLEAUS[clifford].inverse()(stim.PauliString(paulis.LETTERS[letter]))
    return paulis.from_label("IXYZ"[before[0]]), int(before.sign.real)


#: The letter and the sign of C† P C. Axes: Clifford C, letter P.
_LOCAL_PREIMAGES = [
    [_local_preimage(clifford, letter) for letter in range(len(paulis.LETTERS))]
    for clifford in range(local.NUM_CLIFFORDS)
]


@dataclass(frozen=True)
class LocalClifford(Operation):
    """A single-qubit Clifford C, by its number in ``local.py``."""

    clifford: int

    def backward(self, observable: Observable) -> Observable:
        """Return C† P C."""
        (qubit,), (pauli, clbits, sign) = self.qubits, observable
        after = paulis.letter(pauli, qubit)
        before, own_sign = _LOCAL_PREIMAGES[self.clifford][after]
        return Observable(pauli ^ paulis.single(after ^ before, qubit), clbits, sign * own_sign)

    def images(self, pauli: int) -> list[int]:
        """Return C P C†."""
        return LocalClifford(self.qubits, local.INVERSE[self.clifford]).preimages(pauli)


@dataclass(frozen=True, eq=False)
class Rotation(Operation):
    """A single-qubit gate U that is no Clifford, and so turns some letters into sums of them."""

    matrix: np.ndarray

    __eq__, __hash__ = object.__eq__, object.__hash__  # a matrix can do neither

    @cached_property
    def _overlaps(self) -> np.ndarray:
        """Whether Tr[P U Q U†] is other than 0. Axes: letter P, letter Q."""
        letters = local.UNITARIES[: len(paulis.LETTERS)]  # the Paulis, up to phases
        images = self.matrix @ letters @ self.matrix.conj().T
        return np.abs(np.einsum("pab,qba->pq", letters, images)) > 5e-10

    def _with_letters(self, pauli: int, overlaps: np.ndarray) -> list[int]:
        (qubit,) = self.qubits
        old = paulis.letter(pauli, qubit)
        new_letters = np.flatnonzero(overlaps[old]).tolist()
        return [pauli ^ paulis.single(old ^ new, qubit) for new in new_letters]

    def backward(self, observable: Observable) -> Observable:
        """Refuse, since the result is a sum; :meth:`preimages` lists its Paulis."""
        raise TypeError(f"The gate on qubit {self.qubits[0]} is no Clifford.")

    def preimages(self, pauli: int) -> list[int]:
        """List the Paulis of U† P U."""
        return self._with_letters(pauli, self._overlaps)

    def images(self, pauli: int) -> list[int]:
        """List the Paulis of U P U†."""
        return self._with_letters(pauli, self._overlaps.T)


def single_qubit_gate(qubits: tuple[int, ...], matrix: np.ndarray) -> LocalClifford | Rotation:
    """Return the operation with a matrix."""
    clifford = local.from_unitary(matrix)
    return Rotation(qubits, matrix) if clifford is None else LocalClifford(qubits, clifford)


@dataclass(frozen=True)
class CliffordOperation(Operation):
    """A Clifford ``gate`` G of any width, whose qubit i is ``qubits[i]``."""

    gate: CliffordGate

    @cached_property
    def _index(self) -> dict[int, int]:
        return {qubit: index for index, qubit in enumerate(self.qubits)}

    @cached_property
    def _pattern(self) -> int:
        return paulis.pattern(self.qubits)

    @cached_property
    def _inverse(self) -> stim.Tableau:
        return self.gate.tableau.inverse()

    def same_as(self, other: Operation) -> bool:
        """Tell whether another gate does the same to the same qubits, in any order of those."""
        if not isinstance(other, CliffordOperation) or set(self.qubits) != set(other.qubits):
            return False
        if self.qubits == other.qubits:
            return bool(self.gate.tableau == other.gate.tableau)
        reordered = stim.Tableau(len(self.qubits))
        reordered.append(other.gate.tableau, [self._index[qubit] for qubit in other.qubits])
        return bool(reordered == self.gate.tableau)

    def on_gate(self, pauli: int) -> int:
        """Return a Pauli's letters on this operation's qubits, in the gate's own numbering."""
        met = paulis.qubits_of(paulis.masked(pauli, self._pattern))
        return sum(paulis.single(paulis.letter(pauli, q), self._index[q]) for q in met)

    def _replaced(self, pauli: int, old: int, new: int) -> int:
        """Exchange a Pauli's letters ``old`` on the gate's qubits for ``new``."""
        for index in paulis.qubits_of(change := old ^ new):
            pauli ^= paulis.single(paulis.letter(change, index), self.qubits[index])
        return pauli

    def backward(self, observable: Observable) -> Observable:
        """Return G† P G."""
        pauli, clbits, sign = observable
        if not (after := self.on_gate(pauli)):
            return observable
        signed = stim.PauliString(len(self.qubits))
        for index in paulis.qubits_of(after):
            signed[index] = paulis.LETTERS[paulis.letter(after, index)]
        before = self._replaced(pauli, after, self.gate.backward(after))
        return Observable(before, clbits, sign * int(self._inverse(signed).sign.real))

    def preimages(self, pauli: int) -> list[int]:
        """Return G† P G without its sign."""
        after = self.on_gate(pauli)
        return [self._replaced(pauli, after, self.gate.backward(after))]

    def images(self, pauli: int) -> list[int]:
        """Return G P G†."""
        before = self.on_gate(pauli)
        return [self._replaced(pauli, before, self.gate.forward(before))]


@dataclass(frozen=True)
class TwoQubitRotation(Operation):
    """A gate such as rzz(θ) or crx(θ), which is diagonal if each qubit's axis is taken for its Z.

    It is then p(α) ⊗ p(β) · cp(λ), with the ``phases`` α and β and the ``controlled_phase`` λ.
    """

    name: str
    #: A letter for each qubit.
    axes: tuple[int, ...]
    phases: tuple[float, float]
    controlled_phase: float
    #: The same gate, if its angle makes it a Clifford.
    clifford: CliffordGate | None

    @property
    def as_clifford(self) -> CliffordOperation | None:
        """That Clifford on its qubits."""
        return CliffordOperation(self.qubits, self.clifford) if self.clifford else None

    def backward(self, observable: Observable) -> Observable:
        """Refuse, since the result is a sum; write it with Cliffords and single-qubit gates."""
        raise TypeError(f"The {self.name!r} on qubits {list(self.qubits)} is not written out.")


@dataclass(frozen=True)
class Measurement(Operation):
    """A measurement of one qubit in Z, by the backend's instruction ``name``."""

    name: str
    clbit: int
    #: In a schedule, the seconds of the waits that come straight before it.
    idle_seconds: float = 0.0

    def backward(self, observable: Observable) -> Observable:
        """Turn the reading, if it is multiplied in, into a Z on the qubit.

        This is the deferred feed-forward of Lemma 1 of the paper. An X or a Y on the qubit does not
        survive the projection, by its Eq. (16); the caller has to look for that.
        """
        pauli, clbits, sign = observable
        if self.clbit not in clbits:
            return observable
        with_z = pauli ^ paulis.single(paulis.Z, self.qubits[0])
        return Observable(with_z, clbits - {self.clbit}, sign)


@dataclass(frozen=True)
class Mcm(Measurement):
    """A measurement whose qubit is used again, that steers a condition, or that others wait for."""


@dataclass(frozen=True)
class LastReadout(Measurement):
    """A measurement that closes the circuit: nothing depends on it."""


@dataclass(frozen=True)
class Reset(Operation):
    """A reset to 0, which is taken to be a measurement and an X if that reads 1."""

    #: The instruction that it is, or that it is the second half of.
    name: str = "reset"
    #: The clbit that already holds the qubit's value, if it was measured just before.
    reading: int | None = None
    #: Whether nothing has acted on the qubit since the start, or since its last reset.
    from_ground: bool = False

    @property
    def measures(self) -> bool:
        """Whether it needs a measurement of its own, for which others then wait as for an MCM."""
        return self.reading is None and not self.from_ground

    def backward(self, observable: Observable) -> Observable:
        """Refuse, since that needs the measurement's clbit; write the reset out first."""
        raise TypeError(f"The reset of qubit {self.qubits[0]} has not been written out.")


@dataclass(frozen=True)
class ConditionalPauli(Operation):
    """The ``letter`` X or Z on one qubit, if a ``condition`` on the clbits holds. A Y is both."""

    letter: int
    condition: Condition

    def backward(self, observable: Observable) -> Observable:
        """Multiply in the readings of the condition, a parity, if the two Paulis anticommute."""
        pauli, clbits, sign = observable
        if not paulis.anticommute(paulis.letter(pauli, self.qubits[0]), self.letter):
            return observable
        condition = self.condition
        return Observable(pauli, clbits ^ condition.bits, -sign if condition.constant else sign)


@dataclass(frozen=True)
class ConditionalGate(Operation):
    """A single-qubit gate U that is no Pauli, if a ``condition`` on the clbits holds."""

    #: The matrix, row after row. An array could not be part of an outline, which is a key.
    entries: tuple[complex, ...]
    condition: Condition

    @classmethod
    def of(
        cls, qubits: tuple[int, ...], matrix: np.ndarray, condition: Condition
    ) -> ConditionalGate:
        """Return the gate with a matrix."""
        return cls(qubits, tuple(map(complex, matrix.ravel())), condition)

    @property
    def matrix(self) -> np.ndarray:
        """The matrix of U."""
        return np.reshape(self.entries, (2, 2))

    @cached_property
    def _applied(self) -> Rotation:
        return Rotation(self.qubits, self.matrix)

    def backward(self, observable: Observable) -> Observable:
        """Refuse, since the result depends on the readings by more than a sign."""
        raise TypeError(f"The conditional gate on qubit {self.qubits[0]} is no Pauli.")

    def preimages(self, pauli: int) -> list[int]:
        """List the Paulis of U† P U, and P for the shots without the gate."""
        return list(dict.fromkeys([pauli, *self._applied.preimages(pauli)]))

    def images(self, pauli: int) -> list[int]:
        """List the Paulis of U P U†, and P likewise."""
        return list(dict.fromkeys([pauli, *self._applied.images(pauli)]))


Conditional = ConditionalPauli | ConditionalGate


@dataclass(frozen=True)
class ResetPulse(ConditionalPauli):
    """The X with which the reset instruction ``name`` ends, if its measurement has read 1."""

    name: str


@dataclass(frozen=True)
class Delay(Operation):
    """A delay as the circuit has it. The ``duration`` is ``None`` for a stretch or a parameter."""

    duration: float | None
    #: ``"dt"``, or ``"s"`` for every unit of time.
    unit: str

    def seconds(self, dt: float | None) -> float:
        """Return its length on a backend whose clock ticks every ``dt``; 0 if that is unknown."""
        return (self.duration or 0.0) * ((dt or 0.0) if self.unit == "dt" else 1.0)


@dataclass(frozen=True)
class Barrier(Operation):
    """A barrier. In a schedule, ``layer`` has the qubits of the gates since the one before."""

    layer: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Wait(Operation):
    """The ``seconds`` that qubits idle; during another qubit's MCM if that has a ``name``."""

    name: str
    seconds: float = 0.0
    #: Whether its qubit is measured next, so that the measurement can take over its relaxation.
    before_measurement: bool = False


_AnyOperation = TypeVar("_AnyOperation", bound=Operation)


@dataclass(frozen=True)
class Crossing(Generic[_AnyOperation]):
    """An observable on each side of the operation at some ``position`` in a list."""

    position: int
    operation: _AnyOperation
    before: Observable
    after: Observable


def walk_back(
    operations: Sequence[_AnyOperation], observable: Observable
) -> Iterator[Crossing[_AnyOperation]]:
    """Follow an observable from after the last operation to before the first.

    >>> from qiskit.circuit.library import CXGate
    >>> cx = CliffordOperation((0, 1), CliffordGate.parse(CXGate()))
    >>> readings = Observable(pauli=0, clbits=frozenset([0]))
    >>> steps = walk_back([cx, Mcm((1,), "measure", clbit=0)], readings)
    >>> [paulis.to_label(step.before.pauli, 2) for step in steps]
    ['ZI', 'ZZ']
    """
    for position in reversed(range(len(operations))):
        before = operations[position].backward(observable)
        yield Crossing(position, operations[position], before, observable)
        observable = before


@lru_cache(maxsize=64)
def _operations_of(gate: CliffordGate) -> list[CliffordOperation]:
    return [CliffordOperation(step.qubits, step.alone) for step in gate.steps if step.qubits]


def through_steps(gate: CliffordGate, beta: int) -> list[Crossing[CliffordOperation]]:
    """Follow the Pauli that leaves a gate as β through its entangling steps, in time's order."""
    crossings = walk_back(_operations_of(gate), Observable(beta))
    return [crossing for crossing in crossings if len(crossing.operation.qubits) > 1][::-1]

"""The single-qubit gates in the branches of consecutive ``if``s, with the fewest conditions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..clifford import local, paulis
from .conditions import ALWAYS, Condition
from .operations import Conditional, ConditionalGate, ConditionalPauli


@dataclass
class _Choice:
    """The product of one qubit's gates where a condition holds, and where it does not."""

    qubits: tuple[int, ...]
    condition: Condition
    if_true: np.ndarray
    if_false: np.ndarray

    def operations(self) -> Iterator[Conditional]:
        """Write "U if it holds, else V" as V in any case, and then U V† if it holds."""
        difference = self.if_true @ self.if_false.conj().T
        for matrix, condition in ((self.if_false, ALWAYS), (difference, self.condition)):
            # The first four Cliffords are the Paulis, each with the number of its letter.
            if (letter := local.from_unitary(matrix)) is None or letter > paulis.Y:
                yield ConditionalGate.of(self.qubits, matrix, condition)
            else:
                parts = (part for part in (paulis.X, paulis.Z) if letter & part)
                yield from (ConditionalPauli(self.qubits, part, condition) for part in parts)


def simplified(gates: Iterable[ConditionalGate]) -> tuple[Conditional, ...]:
    """Multiply up each qubit's gates while they have one condition or its opposite.

    The products that are Paulis become ``ConditionalPauli``. Several of those in a row may add up
    to a parity, so they have one condition for each qubit and letter.
    """
    choices: list[_Choice] = []
    latest: dict[tuple[int, ...], _Choice] = {}
    for gate in gates:
        choice = latest.get(gate.qubits)
        if choice and gate.condition == choice.condition:
            choice.if_true = gate.matrix @ choice.if_true
        elif choice and gate.condition == ~choice.condition:
            choice.if_false = gate.matrix @ choice.if_false
        else:
            latest[gate.qubits] = _Choice(gate.qubits, gate.condition, gate.matrix, np.eye(2))
            choices.append(latest[gate.qubits])

    found: list[Conditional] = []
    # The position of each qubit's X and Z since its last other gate.
    open_paulis: dict[tuple[int, ...], dict[int, int]] = {}
    for operation in (operation for choice in choices for operation in choice.operations()):
        positions = open_paulis.setdefault(operation.qubits, {})
        if isinstance(operation, ConditionalGate):
            positions.clear()
        elif (k := positions.setdefault(operation.letter, len(found))) < len(found):
            found[k] = replace(operation, condition=found[k].condition ^ operation.condition)
            continue
        found.append(operation)
    return tuple(operation for operation in found if operation.condition)

"""Paulis as integers, without signs.

Qubit ``q`` owns bits ``2q`` (its X part) and ``2q + 1`` (its Z part), so a product is an XOR. A
Pauli's *letter* on a qubit is I, X, Z or Y, which are 0 to 3. Its *pattern* (the paper's weight
pattern) is the set of qubits on which it is not I, written as the Pauli with X on each of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .. import checks

LETTERS = "IXZY"
X, Z, Y = 1, 2, 3


def everywhere(num_qubits: int, letter: int = X) -> int:
    """Return the Pauli with the same letter on every qubit."""
    # In base 4 a Pauli has a digit for each qubit, and (4ⁿ − 1)/3 is 11…1.
    return letter * (((1 << 2 * num_qubits) - 1) // 3)


_X_BITS = everywhere(8192)


def from_label(label: str) -> int:
    """Read a label in Qiskit order."""
    return int(label.translate(str.maketrans(LETTERS, "0123")), 4)


def from_letters(letters: str, qubits: Sequence[int]) -> int:
    """Read Qiskit's sparse form, in which the first letter is on the first of the ``qubits``."""
    return sum(single(LETTERS.index(x), q) for x, q in zip(letters, qubits, strict=True))


def to_label(pauli: int, num_qubits: int) -> str:
    """Write a label in Qiskit order."""
    return "".join(LETTERS[letter(pauli, q)] for q in reversed(range(num_qubits)))


def upper_case(label: Any) -> Any:
    """Convert an all-lower-case label to upper case. In mixed case, an i is Qiskit's phase."""
    if isinstance(label, str) and label.isascii() and label.islower():
        return label.upper()
    return label


def checked(label: Any, num_qubits: int) -> int:
    """Read a user's ``Pauli``, or its label in either case."""
    text = label.to_label() if hasattr(label, "to_label") else upper_case(label)
    if not isinstance(text, str) or len(text) != num_qubits or set(text) - set(LETTERS):
        raise ValueError(
            f"{label!r} is not a Pauli label of {num_qubits} letter(s) from I, X, Y and Z."
        )
    return from_label(text)


def checked_list(labels: Any, num_qubits: int) -> tuple[int, ...]:
    """Read a user's list of labels, dropping repeats."""
    result = tuple(dict.fromkeys(checked(p, num_qubits) for p in checks.items(labels, "paulis")))
    if not result:
        raise ValueError("paulis is empty; name at least one, or pass None for all.")
    if 0 in result:
        raise ValueError(f"paulis holds the identity {'I' * num_qubits!r}, whose fidelity is 1.")
    return result


def all_on(num_qubits: int) -> list[int]:
    """List the Paulis other than the identity, in the order of their labels."""
    return sorted(range(1, 4**num_qubits), key=lambda p: to_label(p, num_qubits))


def letter(pauli: int, qubit: int) -> int:
    """Return the letter on one qubit."""
    return (pauli >> (2 * qubit)) & (X | Z)


def single(letter: int, qubit: int) -> int:
    """Return the Pauli with a letter on one qubit, and I on the others."""
    return letter << (2 * qubit)


def masked(pauli: int, pattern: int) -> int:
    """Return a Pauli with I on the qubits outside a pattern."""
    return pauli & (Y * pattern)  # Y has both of a qubit's bits


def x_part(pauli: int) -> int:
    """Return the pattern of the qubits that hold X or Y."""
    return pauli & _X_BITS


def support(pauli: int) -> int:
    """Return the pattern of the qubits that do not hold I."""
    return (pauli | (pauli >> 1)) & _X_BITS


def pattern(qubits: Iterable[int]) -> int:
    """Return the pattern of some qubits."""
    return sum(X << (2 * q) for q in qubits)


def qubits_of(pauli: int) -> list[int]:
    """List the qubits that do not hold I, in ascending order."""
    qubits = []
    remaining = support(pauli)
    while remaining:
        lowest_bit = remaining & -remaining
        qubits.append(lowest_bit.bit_length() // 2)  # bit 2q has the length 2q + 1
        remaining ^= lowest_bit
    return qubits


def subpatterns(qubits: Sequence[int]) -> list[int]:
    """List every pattern on ``qubits``; bit ``i`` of the position stands for ``qubits[i]``."""
    patterns = [0]
    for q in qubits:
        added = single(X, q)
        patterns += [without | added for without in patterns]
    return patterns


def restrict(pauli: int, qubits: Sequence[int]) -> int:
    """Return the part of a Pauli on ``qubits``, with those qubits renumbered from 0."""
    return sum(letter(pauli, q) << (2 * i) for i, q in enumerate(qubits))


def embed(pauli: int, qubits: Sequence[int]) -> int:
    """Undo :func:`restrict`: move a Pauli's letter ``i`` to ``qubits[i]``."""
    return sum(letter(pauli, i) << (2 * q) for i, q in enumerate(qubits))


def anticommute(a: int, b: int) -> bool:
    """Tell whether two Paulis anticommute.

    They do if Σ (x_a z_b + z_a x_b) over the qubits is odd.
    """
    # A shift by one puts each qubit's Z bit where its X bit was.
    return x_part((a & (b >> 1)) ^ (b & (a >> 1))).bit_count() % 2 == 1


def hadamard(num_qubits: int) -> np.ndarray:
    """Return the matrix of commutation signs, which takes error rates to fidelities.

    λ_P = Σ_E ±p_E, with − where P and E anticommute. This links the channel of Eq. (4) of the paper
    to the fidelities of Eq. (5). The sign is a product over the qubits.
    """
    one_qubit = np.array([[1.0 - 2 * anticommute(a, b) for a in range(4)] for b in range(4)])
    signs = np.ones((1, 1))
    for _ in range(num_qubits):
        signs = np.kron(one_qubit, signs)
    return signs

"""The 24 single-qubit Cliffords, and local Cliffords, which apply one of them to each qubit.

Clifford ``4 * k + p`` permutes X, Y and Z by ``PERMUTATIONS[k]`` and then applies the Pauli ``p``.
Settings ignore signs, so they write a local Clifford as one digit ``k`` per qubit, qubit 0 first:
``"10"`` exchanges X and Z on qubit 0, and leaves qubit 1 alone.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import stim

from .paulis import LETTERS, X, Y, Z, masked, single, x_part

#: The images of X and of Z.
PERMUTATIONS = ((X, Z), (Z, X), (Y, Z), (X, Y), (Z, Y), (Y, X))

#: ``IMAGES[k, letter]`` is the letter after permutation ``k``.
IMAGES = np.array([[0, x, z, x ^ z] for x, z in PERMUTATIONS], dtype=np.uint8)

TABLEAUS = [
    stim.Tableau.from_conjugated_generators(
        xs=[stim.PauliString(LETTERS[x])], zs=[stim.PauliString(LETTERS[z])]
    ).then(stim.Tableau.from_named_gate(pauli))
    for x, z in PERMUTATIONS
    for pauli in LETTERS
]
NUM_CLIFFORDS = len(TABLEAUS)
#: Each Clifford's permutation ``k``, and the Clifford that does the same without its Pauli.
PERMUTATION_OF = np.arange(NUM_CLIFFORDS, dtype=np.uint8) // len(LETTERS)
WITHOUT_PAULI = len(LETTERS) * PERMUTATION_OF
_INDEX = {(str(t.x_output(0)), str(t.z_output(0))): i for i, t in enumerate(TABLEAUS)}


def index_of(tableau: stim.Tableau, qubit: int = 0) -> int:
    """Return the Clifford that a product of single-qubit gates applies to ``qubit``."""

    def signed_letter(image: stim.PauliString) -> str:
        sign = "+" if image.sign == 1 else "-"
        return sign + "_XYZ"[image[qubit]]

    return _INDEX[signed_letter(tableau.x_output(qubit)), signed_letter(tableau.z_output(qubit))]


#: ``THEN[a, b]`` is ``a`` followed by ``b``.
THEN = np.array([[index_of(a.then(b)) for b in TABLEAUS] for a in TABLEAUS], dtype=np.uint8)
INVERSE = np.array([index_of(t.inverse()) for t in TABLEAUS], dtype=np.uint8)

#: ``FROM_Z[letter]`` takes +Z to that letter: by permutation 1 to X, and by permutation 3 to Y.
FROM_Z = np.array([0, 4, 0, 12], dtype=np.uint8)


def from_unitary(matrix: np.ndarray) -> int | None:
    """Return the Clifford with this matrix up to a phase, or ``None`` if there is none.

    For single-qubit unitaries, |Tr[C† U]| is at most 2, and is 2 only if U is C up to a phase.
    """
    overlaps = np.abs(np.einsum("kij,ij->k", UNITARIES.conj(), matrix))
    best = int(overlaps.argmax())
    return best if overlaps[best] > 2 - 1e-12 else None


def _unitary(tableau: stim.Tableau) -> np.ndarray:
    """Return the matrix in double precision; stim's is in single.

    The real and imaginary parts that are not 0 all have the same size, so their signs and the
    norm of a row give the matrix.
    """
    rough = tableau.to_unitary_matrix(endian="little")
    exact = np.sign(rough.real.round(3)) + 1j * np.sign(rough.imag.round(3))
    return exact.astype(complex) / np.linalg.norm(exact[0].astype(complex))


UNITARIES = np.array([_unitary(t) for t in TABLEAUS])


def cliffords_of(digits: str) -> np.ndarray:
    """Return each qubit's index in ``TABLEAUS``, for a local Clifford written as digits."""
    return np.array([4 * int(digit) for digit in digits], dtype=np.uint8)


@lru_cache(maxsize=4096)
def _images(digits: str) -> tuple[int, int]:
    """Return the images of X…X and of Z…Z under a local Clifford."""
    x_images = z_images = 0
    for q, digit in enumerate(digits):
        x_letter, z_letter = PERMUTATIONS[int(digit)]
        x_images |= single(x_letter, q)
        z_images |= single(z_letter, q)
    return x_images, z_images


def apply_local_cliffords(digits: str, pauli: int) -> int:
    """Conjugate a Pauli by a local Clifford: the image of its X part times that of its Z part."""
    x_images, z_images = _images(digits)
    with_x = x_part(pauli)
    with_z = x_part(pauli >> 1)
    return masked(x_images, with_x) ^ masked(z_images, with_z)

"""A user's observable as a sum of Paulis on the device's qubits.

A projector on one qubit is (I ± P)/2, so a product of k projectors is a sum of 2^k Paulis.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

from .. import checks
from ..clifford import paulis

#: Each projector's Pauli P, and the eigenvalue of P that it selects.
_PROJECTORS = {
    "0": (paulis.Z, 1),
    "1": (paulis.Z, -1),
    "+": (paulis.X, 1),
    "-": (paulis.X, -1),
    "r": (paulis.Y, 1),
    "l": (paulis.Y, -1),
}
#: The projectors of one observable may add as many Paulis as a product of so many has.
_MOST_PROJECTORS = 12
_LABEL = re.compile(r"[IXYZ01+\-rl]+")
#: Qiskit reads the start of such a label as a sign.
_SIGNED_PAULI = re.compile(r"[+-]?1?([IXYZ]+)")


def pauli_terms(observable: Any, placements: Sequence[Sequence[int]]) -> list[tuple[int, float]]:
    """Return an observable's Paulis with their coefficients.

    Its qubit i is entry i of the first of the ``placements`` that is as wide as it.

    >>> [(paulis.to_label(pauli, 2), c) for pauli, c in pauli_terms("1X", [[0, 1]])]
    [('IX', 0.5), ('ZX', -0.5)]
    """
    by_width = {len(qubits): qubits for qubits in reversed(placements) if qubits}
    operator = _operator(observable, list(by_width))
    try:
        coefficients = np.asarray(operator.coeffs).astype(complex)
    except TypeError:
        raise ValueError(f"{observable!r} needs numbers for coefficients.") from None
    if (np.abs(coefficients.imag) > 1e-12).any() or not np.isfinite(coefficients).all():
        raise ValueError(f"An observable needs real coefficients, not {coefficients}.")
    if (qubits := by_width.get(operator.num_qubits)) is None:
        width = len(placements[0])
        raise ValueError(f"{observable!r} is not a Pauli label of {width} letter(s), or a sum.")
    if isinstance(operator, SparseObservable):
        return _expanded(operator, qubits)
    return [
        (paulis.embed(paulis.from_label(label), qubits), float(coefficient.real))
        for label, coefficient in operator.to_list()
    ]


def _operator(observable: Any, widths: Sequence[int]) -> SparseObservable | SparsePauliOp:
    """Read a label. One such as "-Z" is a Pauli with a sign if that has one of the ``widths``."""
    if isinstance(observable, SparseObservable):
        return observable
    if not isinstance(observable, str | Pauli | SparsePauliOp):
        raise ValueError(
            f"{observable!r} is not a Pauli label, a Pauli, a SparsePauliOp or a SparseObservable."
        )
    label = paulis.upper_case(observable)
    if isinstance(label, str):
        if label != observable:
            label = label.replace("R", "r").replace("L", "l")
        signed = _SIGNED_PAULI.fullmatch(label)
        if not (signed and len(signed[1]) in widths):
            if _LABEL.fullmatch(label):
                return SparseObservable(label)
        elif signed[1] != label and len(label) in widths:
            checks.warn(
                f"{observable!r} is taken for the Pauli {signed[1]!r} with a sign. For projectors "
                f"on {len(label)} qubits, give SparseObservable({label!r})."
            )
    try:
        return SparsePauliOp(label)
    except QiskitError:
        raise ValueError(
            f"{observable!r} is not a Pauli label from I, X, Y and Z, or one with the projectors "
            "0, 1, +, -, r and l."
        ) from None


def _expanded(operator: SparseObservable, qubits: Sequence[int]) -> list[tuple[int, float]]:
    """Multiply out the projectors, and add up the coefficients of each Pauli."""
    most_paulis = operator.num_terms + 2**_MOST_PROJECTORS
    total: dict[int, float] = defaultdict(float)
    for letters, indices, coefficient in operator.to_sparse_list():
        if (count := sum(letter in _PROJECTORS for letter in letters)) > _MOST_PROJECTORS:
            raise _too_many(f"A product of {count} projectors is a sum of 2^{count} Paulis")
        terms = [(0, coefficient.real)]
        for letter, index in zip(letters, indices, strict=True):
            if letter in _PROJECTORS:
                axis, sign = _PROJECTORS[letter]
                factors = [(0, 0.5), (paulis.single(axis, qubits[index]), sign / 2)]
            else:
                factors = [(paulis.from_letters(letter, [qubits[index]]), 1.0)]
            terms = [(pauli | more, c * share) for pauli, c in terms for more, share in factors]
        for pauli, share in terms:
            total[pauli] += share
        if len(total) > most_paulis:
            raise _too_many(f"The observable's projectors make over {most_paulis:,} Paulis")
    return [(pauli, c) for pauli, c in total.items() if c] or [(0, 0.0)]


def _too_many(what: str) -> ValueError:
    return ValueError(
        f"{what}, each with a correction of its own. The limit is 2^{_MOST_PROJECTORS}: project "
        "fewer qubits."
    )

"""Observables as sums of Paulis, and the bases in which those are read together.

Each Pauli is read in one basis, and everything is kept basis by basis. So time and memory grow
linearly with the observables.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..clifford import paulis
from ..program.operations import Observable


class ReadoutBasis(NamedTuple):
    """A ``pauli`` to read out in, the numbers of the Paulis that it gives, and of their sums."""

    pauli: int
    members: np.ndarray
    sums: np.ndarray
    #: Axes: one of the ``sums``, one of the ``members``.
    coefficients: sparse.csr_array


class PauliSums:
    """Some sums of the ``observed`` Paulis. The terms of one sum in one basis are a *part*.

    Attributes:
        coefficients: Axes: sum, Pauli.
        constants: Each sum's coefficient of the identity.
        norms: Σ|c|, which is the most that a sum can differ from its constant.
        sum_of: Each part's sum. The parts are listed basis by basis.
        basis_of: Each part's basis.
    """

    def __init__(self, sums: Sequence[Sequence[tuple[float, Observable]]]):
        column = {Observable(0): 0}
        entries = [
            (coefficient, row, column.setdefault(one, len(column)))
            for row, terms in enumerate(sums)
            for coefficient, one in terms
        ]
        values, *where = np.reshape(entries, (-1, 3)).T
        matrix = sparse.csc_array((values, np.array(where, int)), shape=(len(sums), len(column)))
        self.constants = matrix[:, [0]].toarray().ravel()
        self.coefficients = sparse.csr_array(matrix[:, 1:])
        self.observed = list(column)[1:]
        self.norms = abs(self.coefficients).sum(axis=1)
        self.bases = []
        for pauli, members in _shared_bases([one.pauli for one in self.observed]):
            of_members = sparse.csr_array(matrix[:, 1 + np.array(members)])
            rows = np.flatnonzero(np.diff(of_members.indptr))
            self.bases.append(ReadoutBasis(pauli, np.array(members), rows, of_members[rows]))
        self.sum_of = np.concatenate([np.zeros(0, int), *(basis.sums for basis in self.bases)])
        self.basis_of = np.repeat(np.arange(len(self.bases)), [len(b.sums) for b in self.bases])

    def __len__(self) -> int:
        return len(self.constants)

    @property
    def sizes(self) -> np.ndarray:
        """Each Pauli's Σ|c| over the sums."""
        return abs(self.coefficients).sum(axis=0)

    def total(self, of_parts: np.ndarray) -> np.ndarray:
        """Add up the first axis over the parts of each sum."""
        totals = np.zeros((len(self), *of_parts.shape[1:]))
        np.add.at(totals, self.sum_of, of_parts)
        return totals

    def greatest(self, of_parts: np.ndarray) -> np.ndarray:
        """Return the greatest of some positive numbers among the parts of each basis."""
        greatest = np.zeros(len(self.bases))
        np.maximum.at(greatest, self.basis_of, of_parts)
        return greatest

    def by_part(self, of_paulis: np.ndarray, power: int) -> np.ndarray:
        """Return each part's Σ |c|^power · x, for a number x of each Pauli."""
        return np.concatenate(
            [
                abs(basis.coefficients).power(power) @ of_paulis[basis.members]
                for basis in self.bases
            ]
        )


def _shared_bases(observed: Sequence[int]) -> list[tuple[int, list[int]]]:
    """Let Paulis share a basis if they agree on every qubit that they share.

    In order of decreasing weight, each Pauli joins the first basis that it agrees with.
    """
    masks = [paulis.Y * paulis.support(pauli) for pauli in observed]
    bases: list[tuple[int, int]] = []  # each with the mask of its qubits
    members: list[list[int]] = []
    for number in sorted(range(len(observed)), key=lambda k: (-masks[k].bit_count(), observed[k])):
        pauli, mask = observed[number], masks[number]
        for k, (basis, of_basis) in enumerate(bases):
            if not (basis ^ pauli) & of_basis & mask:
                bases[k] = basis | pauli, of_basis | mask
                members[k].append(number)
                break
        else:
            bases.append((pauli, mask))
            members.append([number])
    return [(basis, numbers) for (basis, _), numbers in zip(bases, members, strict=True)]

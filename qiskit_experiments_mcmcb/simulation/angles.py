r"""Coherent errors: their unitaries, and what a Pauli twirl makes of them.

Angles θ_P, in radians, stand for the unitary

.. math:: U = \exp(-i \sum_P θ_P P / 2)

Written as a sum of Paulis, U = Σ_E u_E E, it is twirled into the error E with the probability
|u_E|². For example, the angle θ of ZZ alone gives a ZZ error with the probability sin²(θ/2).
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import Pauli
from scipy.linalg import expm

from ..clifford import paulis
from ..noise.channels import ErrorsByLabel, PauliChannel

#: The angle of each Pauli, by its label in Qiskit order.
AnglesByLabel = Mapping[str, float]

#: The matrices of the two-qubit Paulis, in the order of their numbers in ``paulis.py``.
_PAULIS = np.array([Pauli(paulis.to_label(pauli, 2)).to_matrix() for pauli in range(16)])


class PairRotation:
    """The coherent error of a two-qubit gate.

    >>> rotation = PairRotation.of({"IZ": math.pi / 3})
    >>> {label: round(chance, 6) for label, chance in rotation.twirled.items()}
    {'IZ': 0.25}

    Attributes:
        unitary: U, in Qiskit's order of the qubits.
        transfer_matrix: R_PQ = Tr[P U Q U†]/4, so that U† P U = Σ_Q R_PQ Q. Axes: P, Q.
        twirled: The Pauli channel whose fidelities are the diagonal of that matrix.
    """

    def __init__(self, angles: AnglesByLabel):
        generator = sum(angle * _PAULIS[paulis.from_label(p)] for p, angle in angles.items())
        self.unitary = expm(-0.5j * generator)
        images = self.unitary @ _PAULIS @ self.unitary.conj().T
        self.transfer_matrix = np.einsum("pab,qba->pq", _PAULIS, images).real / 4
        self.twirled = PauliChannel(self.transfer_matrix.diagonal()).to_errors()

    @staticmethod
    def of(angles: AnglesByLabel) -> PairRotation | None:
        """Return the rotation by some angles, or ``None`` if that is only a global phase."""
        acting = tuple((label, angle) for label, angle in angles.items() if angle and label != "II")
        return _shared_rotation(acting) if acting else None


@lru_cache(maxsize=4096)
def _shared_rotation(angles: tuple[tuple[str, float], ...]) -> PairRotation:
    return PairRotation(dict(angles))


class McmPhase(NamedTuple):
    """The rotation exp(−iφZ/2) that an MCM gives a waiting ``qubit``.

    φ = θ_Z + θ_ZZ if the measured qubit is projected on 0, and θ_Z − θ_ZZ if on 1.
    """

    qubit: int
    z_angle: float
    zz_angle: float

    @property
    def by_state(self) -> np.ndarray:
        """φ for a measured qubit in 0, and for one in 1."""
        return self.z_angle + self.zz_angle * np.array([1, -1])

    @property
    def twirled(self) -> ErrorsByLabel:
        """The Z error that leaves X the mean of cos φ over both states, cos θ_Z cos θ_ZZ."""
        return {"Z": (1 - math.cos(self.z_angle) * math.cos(self.zz_angle)) / 2}

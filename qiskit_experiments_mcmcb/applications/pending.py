"""Gathering one-qubit gates into layers, for many twirls of a circuit at once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from qiskit.circuit.library import RYGate

from ..circuits.pulses import PulseSequence, euler_angles
from ..circuits.twirl import ROTATED
from ..design.local import NUM_CLIFFORDS, THEN, UNITARIES


class PendingGates:
    """What each qubit's next layer has to do, and the angles of the layers so far.

    That is a Clifford, which differs between the twirls, and then any rotation, which does not. The
    layer ends with another Clifford. So a rotation has few variants, and each is worked out once.
    """

    def __init__(self, count: int, num_qubits: int, sequence: PulseSequence, mcm_angle: float):
        #: Axes: circuit, qubit.
        self.cliffords = np.zeros((count, num_qubits), np.uint8)
        self._rotations: dict[int, np.ndarray] = {}
        self._sequence, self._mcm_angle = sequence, mcm_angle
        #: The rows of three angles: the Cliffords' first, and then each rotation's variants.
        self._tables = [sequence.table(mcm_angle)]
        self._num_rows = len(self._tables[0])
        #: For each layer, each qubit's row. Axes: circuit, qubit.
        self._rows: list[np.ndarray] = []

    def has_rotation(self, place: int) -> bool:
        """Tell whether more than a Clifford is pending on a qubit."""
        return place in self._rotations

    def add_clifford(self, place: int, clifford: int) -> None:
        """Let a Clifford follow what is pending."""
        if place in self._rotations:
            self.add_rotation(place, UNITARIES[clifford])
        elif clifford:
            self.cliffords[:, place] = THEN[self.cliffords[:, place], clifford]

    def add_rotation(self, place: int, matrix: np.ndarray) -> None:
        """Let any gate follow it."""
        self._rotations[place] = matrix @ self._rotations.get(place, np.eye(2))

    def apply(self, places: list[int], last: np.ndarray, rotated: Sequence[int] = ()) -> None:
        """Make a layer of what is pending and the Cliffords ``last`` (axes: circuit, place).

        The columns ``rotated`` then get the rotation before an MCM. The caller sets what is
        pending afterwards.
        """
        first = self.cliffords[:, places]
        rows = THEN[first, last].astype(np.uint32)
        rotated = rotated if self._mcm_angle else ()
        rows[:, list(rotated)] += ROTATED
        for k, place in enumerate(places):
            if (rotation := self._rotations.pop(place, None)) is None:
                continue
            both = first[:, k].astype(int) * NUM_CLIFFORDS + last[:, k]
            variants = np.flatnonzero(np.bincount(both))
            before, after = UNITARIES[np.array(np.divmod(variants, NUM_CLIFFORDS))]
            if k in rotated:
                after = RYGate(self._mcm_angle).to_matrix() @ after
            angles = euler_angles(after @ rotation @ before)
            self._tables.append(np.transpose(self._sequence.angles(*angles.T)))
            rows[:, k] = self._num_rows + np.searchsorted(variants, both)
            self._num_rows += len(variants)
        self._rows.append(rows)

    def apply_alone(self, cliffords: np.ndarray) -> None:
        """Make a layer of some Cliffords, which is inside a gate and has nothing pending."""
        self._rows.append(cliffords)

    @cached_property
    def _finished(self) -> tuple[np.ndarray, np.ndarray]:
        return np.vstack(self._tables), np.hstack(self._rows)

    def angles(self, circuits: list[int]) -> np.ndarray:
        """Return the angles of all the layers, once those are made. Axes: circuit, angle."""
        table, rows = self._finished
        return table[rows[circuits]].reshape(len(circuits), -1)

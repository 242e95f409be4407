"""Trying a small circuit on state vectors, to learn how much its observables will scatter.

The variance of an energy differs fivefold between states, so no one size of run suits them all. A
rehearsal decides only how many samples are taken, and never enters a value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from ..clifford import local, paulis
from ..clifford.gate import Step
from ..program.operations import (
    ConditionalGate,
    ConditionalPauli,
    LocalClifford,
    Operation,
    Rotation,
)
from .cone import START, Spans, flip_sides
from .correction import InsertedLetters
from .layers import GateLayer, McmLayer
from .sums import PauliSums

#: The most amplitudes that are held, and the most that are updated, which takes about a second.
_MOST_HELD, _MOST_UPDATED = 2**22, 2 * 10**8
_ON_ONE_QUBIT = LocalClifford, Rotation, ConditionalPauli, ConditionalGate


class Rehearsal:
    """The layers within the light cone ``spans`` of some sums of Paulis.

    Attributes:
        most_states: How many state vectors it can afford to run.
    """

    def __init__(self, layers: Sequence[Operation], spans: Mapping[int, Spans], sums: PauliSums):
        self._sums = sums
        in_cone = [number for number, met in spans.items() if met and number != START]
        qubits = {q for basis in sums.bases for q in paulis.qubits_of(basis.pauli)}
        for number in in_cone:
            layer = layers[number]
            qubits.update(spans[number])
            qubits.update(
                layer.mcm.measured_qubits if isinstance(layer, McmLayer) else layer.qubits
            )
        self._axis = {qubit: axis for axis, qubit in enumerate(sorted(qubits))}
        self._layers = [
            (number, layer)
            for number, layer in enumerate(layers)
            if spans.get(number) or (isinstance(layer, _ON_ONE_QUBIT) and layer.qubits[0] in qubits)
        ]
        self._num_clbits = 1 + max(
            [0, *(c for layer in layers if isinstance(layer, McmLayer) for c in layer.clbits)]
        )
        steps = sum(len(layer.qubits) for _, layer in self._layers)
        steps += len(sums.bases) * (1 + len(qubits)) + len(sums.observed)
        self.most_states = min(_MOST_HELD, _MOST_UPDATED // steps) >> len(qubits)

    def run(
        self,
        errors: InsertedLetters,
        misreads: Mapping[int, float],
        count: int,
        rng: np.random.Generator,
        same_luck: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each Pauli's exact mean in ``count`` runs, and one shot. Axes: run, Pauli.

        ``misreads`` are the probabilities by qubit that the last readout is wrong. With
        ``same_luck`` all runs draw an MCM's outcome from one random number, so that they differ
        only by their ``errors``.
        """
        states = _States(self._axis, count)
        record = np.zeros((self._num_clbits, count), bool)
        none = np.zeros(count, np.uint8)
        for qubit in self._axis:
            states.apply_paulis(qubit, errors.get((START, qubit), none))
        for number, layer in self._layers:
            after = {q: errors[number, q] for q in layer.qubits if (number, q) in errors}
            if isinstance(layer, McmLayer):
                for qubit, clbit in zip(layer.mcm.measured_qubits, layer.clbits, strict=True):
                    flips_before, after[qubit] = flip_sides(after.get(qubit, none))
                    states.apply_paulis(qubit, flips_before)
                    record[clbit] = states.project(qubit, rng.random(1 if same_luck else count))
            elif isinstance(layer, GateLayer):
                for step in filter(lambda step: step.qubits, layer.gate.steps):
                    states.apply(_unitary(step), [layer.qubits[q] for q in step.qubits])
            elif isinstance(layer, ConditionalPauli):
                states.apply_paulis(layer.qubits[0], layer.letter * layer.condition.holds(record))
            elif isinstance(layer, ConditionalGate):
                states.apply_where(layer.matrix, layer.qubits[0], layer.condition.holds(record))
            elif isinstance(layer, LocalClifford) and layer.clifford:
                states.apply(local.UNITARIES[layer.clifford], layer.qubits)
            elif isinstance(layer, Rotation):
                states.apply(layer.matrix, layer.qubits)
            for qubit, letters in after.items():
                states.apply_paulis(qubit, letters)
        return self._read(states, record, misreads, rng)

    def _read(
        self,
        states: _States,
        record: np.ndarray,
        misreads: Mapping[int, float],
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        count, width = record.shape[1], len(self._axis)
        exact, one_shot = np.zeros((2, count, len(self._sums.observed)))
        bits = np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1  # axes: outcome, qubit
        chances = np.array([misreads.get(qubit, 0.0) for qubit in self._axis])
        for basis in self._sums.bases:
            observed = [self._sums.observed[number] for number in basis.members]
            in_parity = np.array(
                [[paulis.letter(one.pauli, q) > 0 for one in observed] for q in self._axis]
            ).reshape(width, len(observed))
            of_mcms = np.transpose([record[sorted(one.clbits)].sum(axis=0) for one in observed])
            probabilities = states.probabilities(basis.pauli)
            means = probabilities.T @ (1 - 2 * (bits @ in_parity % 2))
            fidelities = np.prod(1 - 2 * chances[:, None] * in_parity, axis=0)
            exact[:, basis.members] = (1 - 2 * (of_mcms % 2)) * fidelities * means
            outcomes = (np.cumsum(probabilities[:-1], axis=0) < rng.random(count)).sum(axis=0)
            read = bits[outcomes] ^ (rng.random((count, width)) < chances)
            one_shot[:, basis.members] = 1 - 2 * ((read @ in_parity + of_mcms) % 2)
        return exact, one_shot


@cache
def _unitary(step: Step) -> np.ndarray:
    return step.tableau.to_unitary_matrix(endian="big")


class _States:
    """Many state vectors. Their axes are each qubit's, as ``axis`` says, and then the run."""

    def __init__(self, axis: Mapping[int, int], count: int):
        self._axis = axis
        self._amplitudes = np.zeros((*[2] * len(axis), count), np.complex64)
        self._amplitudes[(0,) * len(axis)] = 1

    def _after(
        self, amplitudes: np.ndarray, matrix: np.ndarray, qubits: Sequence[int]
    ) -> np.ndarray:
        axes, first = [self._axis[q] for q in qubits], range(len(qubits))
        moved = np.moveaxis(amplitudes, axes, first)
        product = matrix.astype(np.complex64) @ moved.reshape(len(matrix), -1)
        return np.moveaxis(product.reshape(moved.shape), first, axes)

    def apply(self, matrix: np.ndarray, qubits: Sequence[int]) -> None:
        """Apply a unitary, whose highest bit is the first of the qubits."""
        self._amplitudes = self._after(self._amplitudes, matrix, qubits)

    def apply_where(self, matrix: np.ndarray, qubit: int, runs: np.ndarray) -> None:
        """Apply a single-qubit unitary in the marked runs."""
        self._amplitudes[..., runs] = self._after(self._amplitudes[..., runs], matrix, [qubit])

    def apply_paulis(self, qubit: int, letters: np.ndarray) -> None:
        """Apply each run's own letter."""
        view = np.moveaxis(self._amplitudes, self._axis[qubit], 0)
        view[1][..., np.flatnonzero(letters & paulis.Z)] *= -1
        flipped = np.flatnonzero(letters & paulis.X)
        view[..., flipped] = view[::-1][..., flipped]

    def project(self, qubit: int, uniform: np.ndarray) -> np.ndarray:
        """Measure a qubit, with outcomes drawn from ``uniform`` numbers, and return those."""
        view = np.moveaxis(self._amplitudes, self._axis[qubit], 0)
        weights = (np.abs(view) ** 2).reshape(2, -1, view.shape[-1]).sum(axis=1)
        is_1 = uniform * weights.sum(axis=0) < weights[1]
        norms = np.sqrt(np.where(is_1, weights[1], weights[0]))
        view[0] *= ~is_1 / norms
        view[1] *= is_1 / norms
        return is_1

    def probabilities(self, basis: int) -> np.ndarray:
        """Return those of a readout in a basis. Axes: outcome, run."""
        amplitudes = self._amplitudes
        for qubit in paulis.qubits_of(paulis.x_part(basis)):
            to_z = local.INVERSE[local.FROM_Z[paulis.letter(basis, qubit)]]
            amplitudes = self._after(amplitudes, local.UNITARIES[to_z], [qubit])
        return (np.abs(amplitudes) ** 2).reshape(-1, amplitudes.shape[-1])

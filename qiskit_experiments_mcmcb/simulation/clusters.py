"""The qubits with coherent errors, which have a state vector in each shot beside stim's frame.

A *cluster* is a set of qubits that a circuit's gates join, and on which some angle acts. A shot's
state there is F|ψ⟩. stim draws all Pauli noise and carries it along in the frame F, as it does for
any qubit. The vector |ψ⟩ takes the place of the reference sample: it goes through the ideal gates
and the rotations by the angles, and is projected in each measurement.

A Clifford takes F to another Pauli, but a rotation does not. So just before one, stim *hands over*
its qubits' part of F, which is applied to |ψ⟩ and cleared from the frame. Nothing is approximated,
and noise or feed-forward that reaches from one cluster to another does not join the two.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import stim
from scipy.cluster.hierarchy import DisjointSet

from .. import checks
from ..circuits.native import standard_gate
from ..program.operations import Measurement, MultiQubitGate, SingleQubitRun
from ..program.schedule import Schedule
from .angles import McmPhase
from .operation_noise import OperationNoise
from .rotations import Rotations
from .state_vectors import ERROR, GATE, RUN, StateVectors

#: The most qubits in a cluster. Each further one doubles the time of a gate.
_MOST_QUBITS = 12
#: The most amplitudes, and the most bits handed over, in one batch. Both bound the memory in use.
_BATCH_AMPLITUDES = 2**22
_BATCH_HANDED_OVER = 2**28


def _find_clusters(
    schedule: Schedule, active: Iterable[int], noise: OperationNoise
) -> list[list[int]]:
    if not noise.has_angles:
        return []
    joined, rotated = DisjointSet(active), set[int]()
    for gate in {x for x in schedule.operations if isinstance(x, MultiQubitGate)}:
        joined.merge(*gate.qubits)
        if noise.gate_rotation(gate):
            rotated.update(gate.qubits)
    for operations in schedule.levels.values():
        together = [x for x in operations if isinstance(x, Measurement)]
        rotated.update(phase.qubit for of_one in noise.mcm_phases(together) for phase in of_one)
    return sorted(sorted(qubits) for qubits in joined.subsets() if qubits & rotated)


class _Place(NamedTuple):
    """A qubit's cluster, and its number within that."""

    cluster: int
    qubit: int


class ClusterStep(NamedTuple):
    """What happens to the state vectors between two of stim's stops."""

    #: The instructions of :class:`StateVectors`, by cluster.
    tables: dict[int, np.ndarray]
    #: The entries of stim's record that hold the errors which those apply.
    handed_over: list[int]


class ClusterProgram:
    """Collects the operations on a circuit's clusters, step by step, for all of its twirls.

    ``index`` has stim's number for each of the device's qubits.
    """

    def __init__(self, schedule: Schedule, index: Mapping[int, int], noise: OperationNoise):
        self._index, self._noise = index, noise
        found = _find_clusters(schedule, index, noise)
        self.clusters = [qubits for qubits in found if len(qubits) <= _MOST_QUBITS]
        self._too_large = [qubits for qubits in found if len(qubits) > _MOST_QUBITS]
        self.places = {
            qubit: _Place(cluster, within)
            for cluster, qubits in enumerate(self.clusters)
            for within, qubit in enumerate(qubits)
        }
        #: Each distinct gate's unitary, with its rotation.
        self.gates: list[np.ndarray] = []
        self._gate_numbers: dict[tuple[str, tuple[int, ...]], int] = {}
        self._rows: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
        self._handed_over: list[int] = []
        self._total_handed_over = 0

    def __contains__(self, qubit: int) -> bool:
        return qubit in self.places

    def warn_of_large_clusters(self) -> None:
        """Warn of the clusters that are too large for state vectors, and so are left to stim."""
        for qubits in self._too_large:
            checks.warn(
                f"This circuit's gates join the {len(qubits)} qubits {qubits}, and coherent errors "
                f"are simulated on at most {_MOST_QUBITS}. Their gate_angles and mcm_angles are "
                "Pauli-twirled instead, so they do not add up from one gate or MCM to the next."
            )

    def add_run(self, run: SingleQubitRun) -> None:
        """Add a run of single-qubit gates on a cluster."""
        cluster, qubit = self.places[run.qubits[0]]
        self._rows[cluster].append((RUN, qubit, 0, run.number))

    def add_gate(self, gate: MultiQubitGate) -> None:
        """Add a gate on a cluster, and the rotation that follows it."""
        if (key := (gate.name, gate.qubits)) not in self._gate_numbers:
            ideal, rotation = standard_gate(gate.name).to_matrix(), self._noise.gate_rotation(gate)
            self._gate_numbers[key] = len(self.gates)
            self.gates.append(rotation.unitary @ ideal if rotation else ideal)
        (cluster, first), (_, second) = (self.places[qubit] for qubit in gate.qubits)
        self._rows[cluster].append((GATE, first, second, self._gate_numbers[key]))

    def hand_over(self, qubit: int, entry: int) -> str:
        """Return the text that moves a qubit's frame to the record's ``entry`` and the next.

        The X part of a frame flips a measurement in Z, and its Z part one in X. Each reset clears
        the part that was read, provided that stim does not randomise its frames.
        """
        cluster, within = self.places[qubit]
        self._rows[cluster].append((ERROR, within, 0, len(self._handed_over)))
        self._handed_over += entry, entry + 1
        return f"MR {self._index[qubit]}\nMRX {self._index[qubit]}\n"

    def close_step(self) -> ClusterStep:
        """Return all that was added since the last step."""
        tables = {cluster: np.array(rows, dtype=np.int32) for cluster, rows in self._rows.items()}
        step = ClusterStep(tables, self._handed_over)
        self._total_handed_over += len(self._handed_over)
        self._rows, self._handed_over = defaultdict(list), []
        return step

    @property
    def most_shots(self) -> int:
        """The size of the largest batch that fits in memory."""
        amplitudes = sum(2 ** len(qubits) for qubits in self.clusters)
        by_amplitudes = _BATCH_AMPLITUDES // max(amplitudes, 1)
        return max(min(by_amplitudes, _BATCH_HANDED_OVER // max(self._total_handed_over, 1)), 1)


class ClusterStates:
    """The state vectors of all clusters, for a batch of ``shots`` of each of some ``circuits``."""

    def __init__(
        self,
        program: ClusterProgram,
        circuits: Sequence[Rotations],
        shots: int,
        rng: np.random.Generator,
    ):
        self._places, self._rng = program.places, rng
        self._gates = np.array(program.gates, dtype=complex).reshape(-1, 4, 4)
        self._cliffords = np.array([circuit.cliffords for circuit in circuits])
        self._vectors = [
            StateVectors(len(qubits), len(circuits) * shots) for qubits in program.clusters
        ]

    def advance(self, step: ClusterStep, frames: stim.FlipSimulator) -> None:
        """Go through a step, after the ``frames`` have."""
        if not step.tables:
            return
        errors = np.empty((len(step.handed_over), (frames.batch_size + 7) // 8), dtype=np.uint8)
        for row, entry in enumerate(step.handed_over):
            errors[row] = frames.get_measurement_flips(record_index=entry, bit_packed=True)
        for cluster, table in step.tables.items():
            self._vectors[cluster].evolve(table, self._cliffords, self._gates, errors)

    def project(self, qubit: int) -> np.ndarray:
        """Measure a qubit of |ψ⟩. The frame's flip still has to be added to each shot's outcome."""
        cluster, within = self._places[qubit]
        return self._vectors[cluster].project(within, self._rng)

    def reset(self, qubits: Iterable[int]) -> None:
        """Reset some qubits of |ψ⟩."""
        for cluster, within in map(self._places.__getitem__, qubits):
            self._vectors[cluster].reset(within, self._rng)

    def add_phases(self, phases: Iterable[McmPhase], projected: np.ndarray) -> None:
        """Rotate waiting qubits, given the state that an MCM has ``projected`` each shot on."""
        for phase in phases:
            cluster, within = self._places[phase.qubit]
            self._vectors[cluster].rotate_z(within, phase.by_state[projected])

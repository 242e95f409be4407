"""Reading a circuit into a structure that its twirls share, and the Cliffords that differ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from ..circuits.device import seconds_of
from ..design import local, paulis
from ..design.gate import ROTATIONS, TWO_QUBIT_GATES

#: Stands for a *segment*, the consecutive one-qubit gates of a qubit, that is no Clifford.
NOT_CLIFFORD = local.NUM_CLIFFORDS

_STANDARD = get_standard_gate_name_mapping()
_WITHOUT_PULSES = {"rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id", "delay"}
_SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _bloch(unitary: np.ndarray) -> np.ndarray:
    """Return the rotation of the Bloch sphere that a unitary makes.

    R_ij = Tr[σ_i U σ_j U†]/2.
    """
    images = unitary[..., None, :, :] @ _SIGMAS @ unitary.conj().swapaxes(-1, -2)[..., None, :, :]
    return np.einsum("iab,...jba->...ij", _SIGMAS, images).real / 2


def _codes(rounded: np.ndarray) -> np.ndarray:
    """Number rotations whose nine entries R_k are −1, 0 or 1, as Σ (R_k + 1) 3^k."""
    return ((rounded.reshape(-1, 9) + 1) @ 3.0 ** np.arange(9)).astype(int)


_CLIFFORD_OF_CODE = np.full(3**9, NOT_CLIFFORD, dtype=np.uint8)
_CLIFFORD_CODES = _codes(np.rint([_bloch(unitary) for unitary in local.UNITARIES]))
_CLIFFORD_OF_CODE[_CLIFFORD_CODES] = range(local.NUM_CLIFFORDS)


def _clifford_of(rotations: np.ndarray) -> np.ndarray:
    """Return the Clifford that each rotation of the Bloch sphere is, or ``NOT_CLIFFORD``."""
    rounded = np.rint(rotations)
    cliffords = _CLIFFORD_OF_CODE[_codes(rounded)]
    cliffords[np.abs(rotations - rounded).reshape(-1, 9) @ np.ones(9) > 1e-6] = NOT_CLIFFORD
    return cliffords


_OF_QUARTER_TURNS = _clifford_of(_bloch(np.array([np.diag([1, 1j**k]) for k in range(4)])))
#: As a mask, which is several times as fast as % on a run's millions of angles.
_MODULO_FOUR = 0b11
_THEN_OR_NOT_CLIFFORD = np.pad(local.THEN, (0, 1), constant_values=NOT_CLIFFORD)


@cache
def _fixed_rotation(name: str) -> np.ndarray | None:
    if name == "delay":
        return np.eye(3)
    gate = _STANDARD.get(name)
    return None if gate is None or gate.params else _bloch(gate.to_matrix())


class Event(NamedTuple):
    """Something that happens to physical ``qubits``; events of one level share no qubit.

    ``kind`` is ``"segment"`` (one-qubit gates, ``number`` counts the segments), ``"gate"``,
    ``"mcm"`` or ``"readout"`` (``number`` is the clbit), ``"reset"``, ``"idle"`` (waiting for the
    MCM ``name``) or ``"layer"`` (a barrier closes the gates ``pairs``).

    A gate's ``after_mcms`` has each qubit that has had no gate since an MCM: the qubit, that MCM's
    name, and the seconds of its delays since.
    """

    kind: str
    qubits: tuple[int, ...]
    name: str = ""
    number: int = 0
    pairs: tuple[tuple[int, ...], ...] = ()
    after_mcms: tuple[tuple[int, str, float], ...] = ()


class Rotations(NamedTuple):
    """Each segment's Clifford and, for those that are none, the direction that they turn into Z."""

    cliffords: np.ndarray
    axes: np.ndarray

    def up_to_paulis(self) -> tuple[bytes, bytes]:
        """Return what stays the same if a Pauli follows each segment, which only changes signs."""
        permutations = self.cliffords // len(paulis.LETTERS)
        return permutations.tobytes(), np.abs(self.axes).round(9).tobytes()


@dataclass(frozen=True)
class Outline:
    """A circuit without its angles."""

    names: tuple[str, ...]
    qubits: tuple[tuple[object, ...], ...]
    clbits: tuple[tuple[object, ...], ...]
    all_qubits: tuple[object, ...]
    all_clbits: tuple[object, ...]
    #: The length and the unit of each delay.
    delays: tuple[tuple[object, str], ...]

    def __hash__(self) -> int:
        return hash((self.names, self.qubits[:64]))

    @classmethod
    def of(cls, circuit: QuantumCircuit, instructions: Sequence[CircuitInstruction]) -> Outline:
        """Read the outline of a circuit with these instructions."""
        names, qubits, clbits = (
            tuple(map(attrgetter(part), instructions)) for part in ("name", "qubits", "clbits")
        )
        waits = (i.operation for i in instructions if i.name == "delay") if "delay" in names else ()
        delays = tuple((delay.duration, delay.unit) for delay in waits)
        return cls(names, qubits, clbits, tuple(circuit.qubits), tuple(circuit.clbits), delays)

    def compacted(self) -> Outline:
        """Return an equal outline that holds each distinct entry once, to keep as a key."""
        once: dict[Any, Any] = {}
        names, qubits = (
            tuple(map(once.setdefault, part, part)) for part in (self.names, self.qubits)
        )
        return replace(self, names=names, qubits=qubits)


class Structure:
    """An outline's events by level, with consecutive one-qubit gates merged into segments."""

    def __init__(
        self, outline: Outline, instructions: Sequence[CircuitInstruction], target: Target | None
    ):
        place = {qubit: q for q, qubit in enumerate(outline.all_qubits)}
        clbit = {bit: c for c, bit in enumerate(outline.all_clbits)}
        places = {bits: tuple(place[bit] for bit in bits) for bits in set(outline.qubits)}
        qubits = [places[bits] for bits in outline.qubits]
        last_use = {
            q: k
            for k, (name, on) in enumerate(zip(outline.names, qubits, strict=True))
            if name != "barrier"
            for q in on
        }
        self.size, self.num_clbits = len(qubits), len(clbit)
        self.active = sorted(last_use)
        self.levels: dict[int, list[Event]] = defaultdict(list)
        #: The same in the order of the instructions.
        self.events: list[Event] = []
        self._clock = [0] * len(place)
        self._since_barrier: dict[int, list[Event]] = defaultdict(list)
        segments: list[list[int]] = []
        open_segments: dict[int, list[int]] = {}
        self._rotations = [k for k, name in enumerate(outline.names) if name in ROTATIONS]
        checked = set()
        since_mcm: dict[int, tuple[str, float]] = {}
        for k, (name, on) in enumerate(zip(outline.names, qubits, strict=True)):
            if (name, on) not in checked:
                _check(instructions[k], on, target)
                checked.add((name, on))
            if len(on) == 1 and name not in ("barrier", "reset") and not outline.clbits[k]:
                if on[0] not in open_segments:
                    self._add(Event("segment", on, number=len(segments)))
                    segments.append(open_segments.setdefault(on[0], []))
                open_segments[on[0]].append(k)
                if name == "delay" and on[0] in since_mcm:
                    mcm, waited = since_mcm[on[0]]
                    since_mcm[on[0]] = mcm, waited + seconds_of(instructions[k].operation, target)
                continue
            for q in on:
                open_segments.pop(q, None)
            if name == "barrier":
                self._add_barrier([q for q in on if q in last_use])
            elif outline.clbits[k]:
                kind = "readout" if last_use[on[0]] == k else "mcm"
                self._add(Event(kind, on, name, clbit[outline.clbits[k][0]]))
                since_mcm[on[0]] = name, 0.0
            elif name == "reset":
                self._add(Event("reset", on, name))
            elif on:
                after_mcms = tuple((q, *since_mcm.pop(q)) for q in on if q in since_mcm)
                self._add(Event("gate", on, name, after_mcms=after_mcms))
        self._index_segments(segments, outline.names)

    def _add(self, event: Event) -> None:
        level = max(map(self._clock.__getitem__, event.qubits))
        self.levels[level].append(event)
        self.events.append(event)
        for q in event.qubits:
            self._clock[q] = level + 1
        if event.kind in ("gate", "mcm"):
            self._since_barrier[event.qubits[0]].append(event)

    def _add_barrier(self, qubits: list[int]) -> None:
        closed = [event for q in qubits for event in self._since_barrier.pop(q, ())]
        level = max(map(self._clock.__getitem__, qubits), default=0)
        events = []
        if measured := closed and {e.qubits[0]: e.name for e in closed if e.kind == "mcm"}:
            waiting = tuple(q for q in qubits if q not in measured)
            events.append(Event("idle", waiting, next(iter(measured.values()))))
        if pairs := closed and tuple(e.qubits for e in closed if e.kind == "gate"):
            events.append(Event("layer", tuple(qubits), pairs=pairs))
        self.levels[level] += events
        self.events += events
        for q in qubits:
            self._clock[q] = level + bool(closed)

    def _index_segments(self, segments: list[list[int]], names: tuple[str, ...]) -> None:
        """Lay the one-qubit gates out so that all segments can be multiplied up together."""
        gates = [k for segment in segments for k in segment]
        lengths = np.array([len(segment) for segment in segments], dtype=int)
        self._firsts = np.cumsum(lengths) - lengths
        self._longer = [np.flatnonzero(lengths > step) for step in range(1, lengths.max(initial=0))]
        self._gates = np.array(gates, dtype=int)
        kinds = {name: i for i, name in enumerate(dict.fromkeys(map(names.__getitem__, gates)))}
        fixed = [_fixed_rotation(name) for name in kinds]
        self._matrices = np.array([np.eye(3) if m is None else m for m in fixed]).reshape(-1, 3, 3)
        self._kinds = np.array([kinds[names[k]] for k in gates], dtype=np.uint16)
        noisy = np.array([name not in _WITHOUT_PULSES for name in kinds], dtype=int)[self._kinds]
        #: The number of noisy pulses in each segment.
        self.pulses = np.add.reduceat(noisy, self._firsts).tolist()
        is_rz = self._kinds == kinds.get("rz", len(kinds))
        self._rz = np.flatnonzero(is_rz)
        self._others = np.flatnonzero(
            np.array([m is None for m in fixed], bool)[self._kinds] & ~is_rz
        )
        self._cliffords = _clifford_of(self._matrices)[self._kinds]
        self._cliffords[self._others] = NOT_CLIFFORD

    @property
    def num_rz(self) -> int:
        """The number of rz gates."""
        return len(self._rz)

    def rz_angles(self, instructions: Sequence[CircuitInstruction]) -> list[Any]:
        """Return the angle of each rz of a circuit with this structure."""
        return [instructions[k].params[0] for k in self._gates[self._rz].tolist()]

    def binds_only_rz(self, instructions: Sequence[CircuitInstruction]) -> bool:
        """Tell whether no other gate than rz has a parameter."""
        others = [*self._gates[self._others].tolist(), *self._rotations]
        return not any(instructions[k].is_parameterized() for k in others)

    def rotations(
        self, instructions: Sequence[CircuitInstruction], angles: np.ndarray
    ) -> list[Rotations]:
        """Multiply up the segments of circuits that differ by the ``angles`` of their rz gates."""
        for k in self._rotations:
            if abs(float(instructions[k].params[0]) - np.pi / 2) > 1e-9:
                raise ValueError(
                    f"MCMSimulator has {instructions[k].name!r} only at the angle π/2, not "
                    f"{instructions[k].params[0]}; use AerSimulator."
                )
        quarters = np.rint(turns := angles * (2 / np.pi))
        of_rz = _OF_QUARTER_TURNS[quarters.astype(np.int64) & _MODULO_FOUR]
        of_rz[np.abs(turns - quarters) > 1e-7] = NOT_CLIFFORD
        gates = np.tile(self._cliffords, (len(angles), 1))
        gates[:, self._rz] = of_rz
        total = gates[:, self._firsts]
        for step, longer in enumerate(self._longer, start=1):
            total[:, longer] = _THEN_OR_NOT_CLIFFORD[
                total[:, longer], gates[:, self._firsts[longer] + step]
            ]
        return [
            self._from_matrices(instructions, own)
            if cliffords.max(initial=0) == NOT_CLIFFORD
            else Rotations(cliffords, np.zeros((0, 3)))
            for cliffords, own in zip(total, angles, strict=True)
        ]

    def _from_matrices(
        self, instructions: Sequence[CircuitInstruction], angles: np.ndarray
    ) -> Rotations:
        """Multiply up the segments of a circuit in which some gate is no Clifford."""
        gates, cos, sin = self._matrices[self._kinds], np.cos(angles), np.sin(angles)
        gates[self._rz, 0, 0] = gates[self._rz, 1, 1] = cos
        gates[self._rz, 0, 1], gates[self._rz, 1, 0] = -sin, sin
        if len(self._others):
            others = self._gates[self._others].tolist()
            gates[self._others] = _bloch(np.array([instructions[k].matrix for k in others]))
        total = gates[self._firsts]
        for step, longer in enumerate(self._longer, start=1):
            total[longer] = gates[self._firsts[longer] + step] @ total[longer]
        cliffords = _clifford_of(total)
        return Rotations(cliffords, total[cliffords == NOT_CLIFFORD, 2])


def _check(instruction: CircuitInstruction, qubits: tuple[int, ...], target: Target | None) -> None:
    """Raise unless an instruction can be simulated exactly, and is in the target, if any."""
    name = instruction.name
    if name in ("barrier", "global_phase"):
        return
    if target is not None and max(qubits, default=0) >= target.num_qubits:
        raise ValueError(f"The simulator has no qubit {max(qubits)}; it has {target.num_qubits}.")
    if len(qubits) == 1 and not instruction.clbits:
        if name in ("reset", "delay", "rz") or instruction.is_parameterized():
            return
        if instruction.matrix is not None:
            return
    elif (name.startswith("measure") and "reset" not in name) or (
        len(qubits) == 2 and name in TWO_QUBIT_GATES
    ):
        if target is None or target.instruction_supported(name, qubits):
            return
        raise ValueError(f"The simulator's target has no {name!r} on qubit(s) {list(qubits)}.")
    raise ValueError(
        f"{'stim' if target is None else 'MCMSimulator'} cannot simulate {name!r} on qubit(s) "
        f"{list(qubits)} exactly. It takes "
        "Clifford gates on one or two qubits, measurements and resets; use AerSimulator for more."
    )

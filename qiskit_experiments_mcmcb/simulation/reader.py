"""Reading a circuit into a structure that its twirls share, and the Cliffords that differ."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import Target

from ..circuits.conditions import ALWAYS, Condition, ConditionalPauli, conditional_paulis, merged
from ..circuits.device import seconds_of
from ..design import local, paulis
from ..design.gate import ROTATIONS, TWO_QUBIT_GATES
from .waiting import McmClock, Wait, by_mcm

#: Stands for a *segment*, the consecutive one-qubit gates of a qubit, that is no Clifford.
NOT_CLIFFORD = local.NUM_CLIFFORDS

_STANDARD = get_standard_gate_name_mapping()
_WITHOUT_PULSES = {"rz", "p", "u1", "z", "s", "sdg", "t", "tdg", "id", "delay"}
_SIGMAS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _bloch(unitary: np.ndarray) -> np.ndarray:
    """Return the rotation of the Bloch sphere that a unitary makes.

    R_ij = Tr[σ_i U σ_j U†]/2. Leading axes of ``unitary`` are kept.
    """
    adjoint = unitary.conj().swapaxes(-1, -2)
    images = unitary[..., None, :, :] @ _SIGMAS @ adjoint[..., None, :, :]  # U σ_j U† for each j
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
    # A product with ones sums the nine entries.
    distance = np.abs(rotations - rounded).reshape(-1, 9) @ np.ones(9)
    cliffords[distance > 1e-6] = NOT_CLIFFORD
    return cliffords


#: The Clifford of rz(kπ/2), for k from 0 to 3.
_OF_QUARTER_TURNS = _clifford_of(_bloch(np.array([np.diag([1, 1j**k]) for k in range(4)])))
#: As a mask, which is several times as fast as % on a run's millions of angles.
_MODULO_FOUR = 0b11
#: ``THEN``, with a row and a column in which ``NOT_CLIFFORD`` spreads to the product.
_THEN_OR_NOT_CLIFFORD = np.pad(local.THEN, (0, 1), constant_values=NOT_CLIFFORD)


@cache
def _fixed_rotation(name: str) -> np.ndarray | None:
    """Return the rotation of the Bloch sphere of a standard gate that has no angle."""
    if name == "delay":
        return np.eye(3)
    gate = _STANDARD.get(name)
    return None if gate is None or gate.params else _bloch(gate.to_matrix())


class NotClifford(ValueError):
    """stim cannot simulate a circuit exactly."""


class Event(NamedTuple):
    """Something that happens to physical ``qubits``; events of one level share no qubit.

    ``kind`` is ``"segment"`` (one-qubit gates, ``number`` counts the segments), ``"gate"``
    (``number`` is its instruction), ``"mcm"`` or ``"readout"`` (``number`` is the clbit),
    ``"reset"``, ``"conditional"`` (the Pauli ``name`` if the ``condition`` holds), ``"idle"``
    (waiting for the MCM ``name``) or ``"layer"`` (a barrier closes the gates ``pairs``).

    A gate's ``after_mcms`` has each qubit that has had no gate since an MCM: the qubit, that MCM's
    name, and the seconds of its delays since.
    """

    kind: str
    qubits: tuple[int, ...]
    name: str = ""
    number: int = 0
    pairs: tuple[tuple[int, ...], ...] = ()
    after_mcms: tuple[tuple[int, str, float], ...] = ()
    condition: Condition = ALWAYS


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
    #: The Paulis of each ``if``.
    conditionals: tuple[tuple[ConditionalPauli, ...], ...]

    def __hash__(self) -> int:
        return hash((self.names, self.qubits[:64]))

    @classmethod
    def of(cls, circuit: QuantumCircuit, instructions: Sequence[CircuitInstruction]) -> Outline:
        """Read the outline of a circuit with these instructions."""
        names = tuple(map(attrgetter("name"), instructions))
        qubits = tuple(map(attrgetter("qubits"), instructions))
        clbits = tuple(map(attrgetter("clbits"), instructions))
        delays: tuple[tuple[object, str], ...] = ()
        if "delay" in names:  # which spares most circuits a slow pass
            waits = (entry.operation for entry in instructions if entry.name == "delay")
            delays = tuple((wait.duration, wait.unit) for wait in waits)
        conditionals: list[tuple[ConditionalPauli, ...]] = []
        if "if_else" in names:
            numbers = {clbit: k for k, clbit in enumerate(circuit.clbits)}
            for k, entry in enumerate(instructions):
                if entry.name != "if_else":
                    continue
                on = [circuit.find_bit(qubit).index for qubit in entry.qubits]
                found = conditional_paulis(entry.operation, on, numbers)
                if names[k - 1 : k] == ("if_else",):  # together they may be a parity
                    found, conditionals[-1] = merged([*conditionals[-1], *found]), ()
                conditionals.append(tuple(found))
        bits = tuple(circuit.qubits), tuple(circuit.clbits)
        return cls(names, qubits, clbits, *bits, delays, tuple(conditionals))

    def compacted(self) -> Outline:
        """Return an equal outline that holds each distinct entry once, to keep as a key."""
        # setdefault(x, x) returns the first object seen that is equal to x.
        first_seen: dict[Any, Any] = {}
        names = tuple(map(first_seen.setdefault, self.names, self.names))
        qubits = tuple(map(first_seen.setdefault, self.qubits, self.qubits))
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
        # Each qubit's last instruction; a measurement there is its last readout, and no MCM.
        last_use = {}
        for k, (name, on) in enumerate(zip(outline.names, qubits, strict=True)):
            if name != "barrier":
                for q in on:
                    last_use[q] = k
        self.size = len(qubits)
        self.num_clbits = len(clbit)
        self.active = sorted(last_use)
        self.levels: dict[int, list[Event]] = defaultdict(list)
        #: The same in the order of the instructions.
        self.events: list[Event] = []
        #: The first level at which each qubit is free, and each clbit.
        self._clock = [0] * len(place)
        self._clbit_clock = [0] * len(clbit)
        self._mcm_clock = McmClock(len(place))
        #: Where each qubit would wait, as a level and a place in ``events``; see :meth:`_wait`.
        self._resting: dict[int, tuple[int, int]] = {}
        self._waits_at: dict[int, list[Event]] = defaultdict(list)
        conditionals = iter(outline.conditionals)
        #: The gates and MCMs that no barrier has closed yet, by their first qubit.
        self._since_barrier: dict[int, list[Event]] = defaultdict(list)
        #: The instructions that are two-qubit rotations.
        self._rotations = [k for k, name in enumerate(outline.names) if name in ROTATIONS]
        # The instructions of each segment, and by qubit those of the segments that can still grow.
        segments: list[list[int]] = []
        open_segments: dict[int, list[int]] = {}
        checked = set()
        resets = {name for name in set(outline.names) if "reset" in name}
        no_gates = {"barrier", "if_else", *resets}
        # For each qubit without a gate since an MCM: that MCM's name, and the seconds waited.
        since_mcm: dict[int, tuple[str, float]] = {}
        for k, (name, on) in enumerate(zip(outline.names, qubits, strict=True)):
            if (name, on) not in checked:
                _check(instructions[k], on, target)
                checked.add((name, on))
            if len(on) == 1 and name not in no_gates and not outline.clbits[k]:
                if on[0] not in open_segments:
                    self._add(Event("segment", on, number=len(segments)))
                    open_segments[on[0]] = []
                    segments.append(open_segments[on[0]])
                open_segments[on[0]].append(k)
                if name == "delay" and on[0] in since_mcm:
                    mcm, waited = since_mcm[on[0]]
                    since_mcm[on[0]] = mcm, waited + seconds_of(instructions[k].operation, target)
                continue
            for q in on:
                open_segments.pop(q, None)
            if name == "barrier":
                self._add_barrier([q for q in on if q in last_use])
            elif name == "if_else":
                self._add_conditionals(next(conditionals))
            elif outline.clbits[k]:
                kind = "readout" if last_use[on[0]] == k and name not in resets else "mcm"
                number = clbit[outline.clbits[k][0]]
                self._add(Event(kind, on, name, number), [number])
                since_mcm[on[0]] = name, 0.0
                if kind == "mcm":
                    self._mcm_clock.measure(on[0], name, number)
            elif on and name not in resets:
                self._wait(self._mcm_clock.meet(on))
                after_mcms = tuple((q, *since_mcm.pop(q)) for q in on if q in since_mcm)
                self._add(Event("gate", on, name, k, after_mcms=after_mcms))
            if name in resets:
                self._add(Event("reset", on, "reset"))
        read_last = {event.qubits[0] for event in self.events if event.kind == "readout"}
        self._wait(self._mcm_clock.end(read_last))
        for position in sorted(self._waits_at, reverse=True):
            self.events[position:position] = self._waits_at[position]
        self._index_segments(segments, outline.names)

    def _add(self, event: Event, clbits: Collection[int] = ()) -> None:
        level = max(map(self._clock.__getitem__, event.qubits))
        if clbits:
            level = max(level, *map(self._clbit_clock.__getitem__, clbits))
            for clbit in clbits:
                self._clbit_clock[clbit] = level + 1
        self.levels[level].append(event)
        self.events.append(event)
        for q in event.qubits:
            self._clock[q] = level + 1
            if event.kind not in ("segment", "readout"):
                self._resting[q] = level + 1, len(self.events)
        if event.kind in ("gate", "mcm"):
            self._since_barrier[event.qubits[0]].append(event)

    def _add_conditionals(self, conditionals: Sequence[ConditionalPauli]) -> None:
        for qubits, letter, condition in conditionals:
            self._wait(self._mcm_clock.read(qubits[0], condition.bits))
            event = Event("conditional", qubits, paulis.LETTERS[letter], condition=condition)
            self._add(event, condition.bits)

    def _wait(self, waits: list[Wait]) -> None:
        """Add waits where a schedule that is as late as possible has them, as IBM's is.

        That is before a qubit's latest one-qubit gates. A qubit that has had nothing else starts
        late, and does not wait.
        """
        for qubit, name in waits:
            if qubit in self._resting:
                level, position = self._resting[qubit]
                event = Event("idle", (qubit,), name)
                self.levels[level].insert(0, event)
                self._waits_at[position].append(event)

    def _add_barrier(self, qubits: list[int]) -> None:
        """Align some qubits, and add the noise of waiting and of a layer for what this closes."""
        closed = [event for q in qubits for event in self._since_barrier.pop(q, ())]
        level = max(map(self._clock.__getitem__, qubits), default=0)
        events = []
        if waits := self._mcm_clock.meet(qubits):
            events += [Event("idle", waiting, name) for waiting, name in by_mcm(waits)]
        if closed and (pairs := tuple(event.qubits for event in closed if event.kind == "gate")):
            events.append(Event("layer", tuple(qubits), pairs=pairs))
        self.levels[level] += events
        self.events += events
        resting = level + bool(closed or events), len(self.events)
        for q in qubits:
            self._clock[q], self._resting[q] = resting[0], resting

    def _index_segments(self, segments: list[list[int]], names: tuple[str, ...]) -> None:
        """Lay the one-qubit gates out so that all segments can be multiplied up together.

        The gates stand in one row, segment after segment. A *position* is a place in that row, and
        a gate's *kind* is the number of its name.
        """
        gates = [k for segment in segments for k in segment]
        #: The instruction at each position.
        self._gates = np.array(gates, dtype=int)
        lengths = np.array([len(segment) for segment in segments], dtype=int)
        #: The position of each segment's first gate.
        self._starts = np.cumsum(lengths) - lengths
        #: The segments that have a second gate, those that have a third, and so on.
        self._longer = [np.flatnonzero(lengths > step) for step in range(1, lengths.max(initial=0))]

        distinct_names = dict.fromkeys(map(names.__getitem__, gates))
        kind_of_name = {name: kind for kind, name in enumerate(distinct_names)}
        #: The kind at each position.
        self._kinds = np.array([kind_of_name[names[k]] for k in gates], dtype=np.uint16)
        fixed = [_fixed_rotation(name) for name in distinct_names]
        matrices = [np.eye(3) if matrix is None else matrix for matrix in fixed]
        #: Each kind's rotation of the Bloch sphere, or the identity if its name does not tell.
        self._matrices = np.array(matrices).reshape(-1, 3, 3)

        kind_has_pulse = np.array([name not in _WITHOUT_PULSES for name in distinct_names], int)
        #: The number of noisy pulses in each segment.
        self.pulses = np.add.reduceat(kind_has_pulse[self._kinds], self._starts).tolist()

        is_rz = self._kinds == kind_of_name.get("rz", len(kind_of_name))
        kind_varies = np.array([matrix is None for matrix in fixed], bool)
        #: The positions of the rz gates, and of the other gates whose names do not fix them.
        self._rz = np.flatnonzero(is_rz)
        self._others = np.flatnonzero(kind_varies[self._kinds] & ~is_rz)
        #: The Clifford at each position, apart from those of the rz gates.
        self._cliffords = _clifford_of(self._matrices)[self._kinds]
        self._cliffords[self._others] = NOT_CLIFFORD

    def gates_of(self, segment: Event) -> list[int]:
        """Return the instructions of a segment."""
        start, *later = self._starts[segment.number : segment.number + 2].tolist()
        return self._gates[start : later[0] if later else None].tolist()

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
        """Multiply up the segments of circuits that differ by the ``angles`` of their rz gates.

        ``angles`` has the axes: circuit, rz gate. Where every gate is a Clifford, a table gives the
        products. Only the other circuits need matrices.
        """
        for k in self._rotations:
            if abs(float(instructions[k].params[0]) - np.pi / 2) > 1e-9:
                raise NotClifford(
                    f"stim has {instructions[k].name!r} only at the angle π/2, not "
                    f"{instructions[k].params[0]}."
                )
        gates = np.tile(self._cliffords, (len(angles), 1))  # axes: circuit, position
        for of_circuit, circuit_angles in zip(gates, angles, strict=True):  # to bound the memory
            quarter_turns = circuit_angles * (2 / np.pi)
            rounded = np.rint(quarter_turns)
            rz_cliffords = _OF_QUARTER_TURNS[rounded.astype(np.int64) & _MODULO_FOUR]
            rz_cliffords[np.abs(quarter_turns - rounded) > 1e-7] = NOT_CLIFFORD
            of_circuit[self._rz] = rz_cliffords
        products = gates[:, self._starts]  # axes: circuit, segment
        for step, longer in enumerate(self._longer, start=1):
            next_gates = gates[:, self._starts[longer] + step]
            products[:, longer] = _THEN_OR_NOT_CLIFFORD[products[:, longer], next_gates]

        rotations = []
        for cliffords, circuit_angles in zip(products, angles, strict=True):
            if cliffords.max(initial=0) == NOT_CLIFFORD:
                rotations.append(self._from_matrices(instructions, circuit_angles))
            else:
                rotations.append(Rotations(cliffords, np.zeros((0, 3))))
        return rotations

    def _from_matrices(
        self, instructions: Sequence[CircuitInstruction], angles: np.ndarray
    ) -> Rotations:
        """Multiply up the segments of a circuit in which some gate is no Clifford.

        rz(θ) turns the Bloch sphere's x and y by [[cos θ, −sin θ], [sin θ, cos θ]]. A rotation R
        gives the vector v the height Σ_j R_zj v_j, so its row z is the direction that becomes Z.
        """
        x, y, z = range(3)
        gates = self._matrices[self._kinds]  # axes: position, row, column
        sin = np.sin(angles)
        gates[self._rz, x, x] = gates[self._rz, y, y] = np.cos(angles)
        gates[self._rz, x, y] = -sin
        gates[self._rz, y, x] = sin
        if len(self._others):
            others = self._gates[self._others].tolist()
            gates[self._others] = _bloch(np.array([instructions[k].matrix for k in others]))
        products = gates[self._starts]  # axes: segment, row, column
        for step, longer in enumerate(self._longer, start=1):
            products[longer] = gates[self._starts[longer] + step] @ products[longer]
        cliffords = _clifford_of(products)
        return Rotations(cliffords, products[cliffords == NOT_CLIFFORD, z])


def _check(instruction: CircuitInstruction, qubits: tuple[int, ...], target: Target | None) -> None:
    """Raise unless an instruction can be simulated exactly, and is in the target, if any."""
    name = instruction.name
    if name in ("barrier", "global_phase", "if_else"):
        return
    if target is not None and max(qubits, default=0) >= target.num_qubits:
        raise ValueError(f"The simulator has no qubit {max(qubits)}; it has {target.num_qubits}.")
    if len(qubits) == 1 and name.startswith(("reset", "measure_reset")):
        return
    is_measurement = name.startswith("measure")
    is_two_qubit_clifford = len(qubits) == 2 and name in TWO_QUBIT_GATES
    if len(qubits) == 1 and not instruction.clbits:
        if name in ("delay", "rz") or instruction.is_parameterized():
            return
        if instruction.matrix is not None:
            return
    elif is_measurement or is_two_qubit_clifford:
        if target is None or target.instruction_supported(name, qubits):
            return
        raise ValueError(
            f"The simulator's target has no {name!r} on qubit(s) {list(qubits)}. Transpile the "
            "circuit for it."
        )
    simulator = "stim" if target is None else "MCMSimulator"
    raise ValueError(
        f"{simulator} cannot simulate {name!r} on qubit(s) {list(qubits)} exactly. It takes "
        "one-qubit gates, the usual two-qubit ones, measurements, resets and Paulis under if_test. "
        "Transpile the circuit to those."
    )

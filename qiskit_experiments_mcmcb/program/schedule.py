"""When the operations of a program run, and how long each qubit waits between them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..clifford import paulis
from .clock import QubitClocks
from .conditions import Condition
from .operations import (
    Barrier,
    Conditional,
    Delay,
    LastReadout,
    Mcm,
    Measurement,
    MultiQubitGate,
    Operation,
    RecentMcm,
    Reset,
    ResetPulse,
    SingleQubitRun,
    Wait,
)
from .reader import Program

#: The instruction whose idle noise others have while they wait for a reset that has none of its
#: own.
_MCM_OF_A_RESET = "measure"
#: The names under which a ``Timing`` has a single-qubit pulse, and the latency of feed-forward.
PULSE, LATENCY = "sx", "if_else"


class Timing(NamedTuple):
    """What a schedule has to know of a device."""

    #: The seconds of an instruction on some qubits. Without it, only the MCMs are counted.
    seconds_of: Callable[[str, tuple[int, ...]], float] | None
    #: The backend's tick, in seconds.
    dt: float | None
    #: Whether a reset instruction on a qubit has noise of its own.
    describes_reset: Callable[[str, int], bool]


class _IdleFrom(NamedTuple):
    """Where a qubit's next wait goes: its level, and its position in the operations."""

    level: int
    position: int
    #: Whether nothing has acted on the qubit yet, so that time does not harm it.
    untouched: bool


class Schedule:
    """A program's operations, with a ``Wait`` wherever a qubit idles.

    Qubits that meet, at a gate, a barrier, a condition or the last readout, have to be at one time,
    and those that are early have waited. ``pulses`` is their number in each single-qubit run.

    A reset that the ``timing`` describes is written out as an ``Mcm`` and a ``ResetPulse``. Unless
    it returns its reading, that goes to a hidden clbit after the circuit's own.

    Attributes:
        operations: In the order of the instructions. Each gate has its ``recent_mcms``, and a
            barrier is kept only if it closes a ``layer`` of gates.
        levels: The same operations by their depth in the circuit, where each comes as early as it
            can. The measurements of one level can be simulated together.
        num_clbits: The circuit's clbits and the hidden ones.
    """

    def __init__(self, program: Program, pulses: Sequence[int], timing: Timing):
        self._timing, self._active = timing, set(program.active)
        self._seconds_of = timing.seconds_of or (lambda name, qubits: 0.0)
        self.num_clbits = program.num_clbits
        self._hidden_clbits: dict[int, int] = {}
        #: Each operation with its level, and the waits that are still to go in at each position.
        self._placed: list[tuple[int, Operation]] = []
        self._waits_at: dict[int, list[tuple[int, Operation]]] = defaultdict(list)
        width = 1 + max(program.active, default=0)
        #: The first level at which each qubit is free, and each clbit.
        self._qubit_level = [0] * width
        self._clbit_level: dict[int, int] = defaultdict(int)
        self._clock = QubitClocks(width)
        self._idle_from: dict[int, _IdleFrom] = {}
        self._touched: set[int] = set()
        #: The positions of each qubit's delays since its last MCM, or its last wait for one.
        self._delays: dict[int, list[int]] = defaultdict(list)
        #: The gates and MCMs that no barrier has closed yet, by their first qubit.
        self._since_barrier: dict[int, list[Operation]] = defaultdict(list)
        self._recent_mcms: dict[int, RecentMcm] = {}
        last_use = {
            qubit: position
            for position, operation in enumerate(program.operations)
            if not isinstance(operation, Delay)
            for qubit in operation.qubits
        }
        for position, operation in enumerate(program.operations):
            if isinstance(operation, SingleQubitRun):
                self._append(operation)
                if timing.seconds_of:
                    seconds = pulses[operation.number] * timing.seconds_of(PULSE, operation.qubits)
                    self._clock.seconds[operation.qubits[0]] += seconds
            elif isinstance(operation, Barrier):
                self._add_barrier([q for q in operation.qubits if q in self._active])
            elif isinstance(operation, MultiQubitGate):
                self._add_gate(operation)
            elif isinstance(operation, Measurement):
                self._add_measurement(operation)
            elif isinstance(operation, Reset):
                self._add_reset(operation)
            elif isinstance(operation, Conditional):
                self._add_conditional(operation)
            elif isinstance(operation, Delay) and operation.qubits[0] in self._active:
                self._add_delay(operation, position > last_use.get(operation.qubits[0], -1))
        read_last = {x.qubits[0] for x in program.operations if isinstance(x, LastReadout)}
        self._insert(self._clock.end(read_last))
        self._finish()

    def _finish(self) -> None:
        for position in sorted(self._waits_at, reverse=True):
            self._placed[position:position] = self._waits_at[position]
        self.operations = [operation for _, operation in self._placed]
        if any(isinstance(x, Wait) and not x.name for x in self.operations):
            _mark_waits_before_measurements(self.operations)
        self.levels: dict[int, list[Operation]] = defaultdict(list)
        for (level, _), operation in zip(self._placed, self.operations, strict=True):
            self.levels[level].append(operation)
        del self._placed

    def _append(self, operation: Operation, clbits: Collection[int] = ()) -> None:
        level = max(map(self._qubit_level.__getitem__, operation.qubits))
        if clbits:
            level = max(level, *map(self._clbit_level.__getitem__, clbits))
            for clbit in clbits:
                self._clbit_level[clbit] = level + 1
        self._placed.append((level, operation))
        self._touched.update(operation.qubits)
        for qubit in operation.qubits:
            self._qubit_level[qubit] = level + 1

    def _idle_from_now(self, qubits: Iterable[int]) -> None:
        for qubit in qubits:
            untouched = qubit not in self._touched
            self._idle_from[qubit] = _IdleFrom(
                self._qubit_level[qubit], len(self._placed), untouched
            )

    def _insert(self, waits: Iterable[Wait]) -> None:
        """Put waits where a schedule that is as late as possible has them, as IBM's is.

        That is before a qubit's latest single-qubit gates. A qubit that has had nothing else starts
        late, and does not wait.
        """
        for wait in waits:
            place = self._idle_from.get(wait.qubits[0])
            if place and (wait.name or not place.untouched):
                self._waits_at[place.position].append((place.level, wait))
        while self._clock.overlaps:
            self._shorten_delays(*self._clock.overlaps.popitem())

    def _shorten_delays(self, qubit: int, seconds: float) -> None:
        """Take out of a qubit's last delays the seconds that count as waiting for MCMs."""
        for position in reversed(self._delays.pop(qubit, [])):
            level, wait = self._placed[position]
            assert isinstance(wait, Wait)
            left = max(wait.seconds - seconds, 0.0)
            self._placed[position] = level, replace(wait, seconds=round(left, 12))
            seconds -= wait.seconds - left

    def _add_gate(self, gate: MultiQubitGate) -> None:
        self._insert(self._clock.meet(gate.qubits))
        if recent := [self._recent_mcms.pop(q) for q in gate.qubits if q in self._recent_mcms]:
            gate = MultiQubitGate(gate.qubits, gate.name, gate.position, tuple(recent))
        self._append(gate)
        self._idle_from_now(gate.qubits)
        self._since_barrier[gate.qubits[0]].append(gate)
        seconds = self._seconds_of(gate.name, gate.qubits)
        for qubit in gate.qubits:
            self._clock.seconds[qubit] += seconds

    def _add_measurement(self, measurement: Measurement) -> None:
        self._append(measurement, [measurement.clbit])
        if isinstance(measurement, Mcm):
            self._count_as_mcm(measurement, measurement.name, [measurement.clbit])

    def _count_as_mcm(self, operation: Mcm | Reset, name: str, clbits: Iterable[int]) -> None:
        (qubit,) = operation.qubits
        self._idle_from_now(operation.qubits)
        self._delays.pop(qubit, None)
        self._clock.measure(qubit, name, self._seconds_of(operation.name, (qubit,)), clbits)
        self._recent_mcms[qubit] = RecentMcm(qubit, name, 0.0)
        self._since_barrier[qubit].append(operation)

    def _add_reset(self, reset: Reset) -> None:
        (qubit,), name = reset.qubits, reset.name
        has_measured = name.startswith("measure")
        if self._timing.describes_reset(name, qubit):
            clbit = reset.reading
            if not has_measured or clbit is None:
                clbit = self._hidden_clbits.setdefault(qubit, self.num_clbits)
                self.num_clbits = max(self.num_clbits, clbit + 1)
                self._add_measurement(Mcm(reset.qubits, name, clbit))
            self._append(ResetPulse(reset.qubits, paulis.X, Condition.bit(clbit), name), [clbit])
        else:
            self._append(reset)
            if reset.measures:
                self._count_as_mcm(reset, _MCM_OF_A_RESET, ())
            elif not has_measured:
                self._clock.seconds[qubit] += self._seconds_of(name, reset.qubits)
        self._idle_from_now(reset.qubits)

    def _add_conditional(self, gate: Conditional) -> None:
        bits, latency = gate.condition.bits, self._seconds_of(LATENCY, ())
        self._insert(self._clock.read(gate.qubits[0], bits, latency))
        self._append(gate, bits)
        self._idle_from_now(gate.qubits)

    def _add_delay(self, delay: Delay, is_padding: bool) -> None:
        """Add a delay. The gates before it cannot run late, so a later wait comes after them.

        A scheduler pads each qubit from its last operation to the circuit's end. Nothing waits for
        that padding.
        """
        (qubit,), seconds = delay.qubits, delay.seconds(self._timing.dt)
        if self._timing.seconds_of:
            if not is_padding:
                self._clock.seconds[qubit] += seconds
            if qubit in self._touched:
                self._delays[qubit].append(len(self._placed))
                self._placed.append((self._qubit_level[qubit], Wait(delay.qubits, "", seconds)))
        if self._qubit_level[qubit]:
            self._idle_from_now(delay.qubits)
        if recent := self._recent_mcms.get(qubit):
            self._recent_mcms[qubit] = recent._replace(delay_seconds=recent.delay_seconds + seconds)

    def _add_barrier(self, qubits: list[int]) -> None:
        """Align some qubits. The waits for MCMs come at the barrier, after all their gates."""
        closed = [x for qubit in qubits for x in self._since_barrier.pop(qubit, ())]
        level = max(map(self._qubit_level.__getitem__, qubits), default=0)
        added: list[Operation] = []
        if waits := self._clock.meet(qubits):
            self._insert(wait for wait in waits if not wait.name)
            added += _by_instruction(wait for wait in waits if wait.name)
        if closed and (layer := tuple(x.qubits for x in closed if isinstance(x, MultiQubitGate))):
            added.append(Barrier(tuple(qubits), layer))
        self._placed += [(level, operation) for operation in added]
        for qubit in qubits:
            self._qubit_level[qubit] = level + bool(closed or added)
        self._idle_from_now(qubits)


def _by_instruction(waits: Iterable[Wait]) -> list[Wait]:
    """Join the waits for each MCM instruction. A qubit is listed as often as it waits."""
    qubits: dict[tuple[str, float], list[int]] = defaultdict(list)
    for wait in waits:
        qubits[wait.name, wait.seconds] += wait.qubits
    return [Wait(tuple(waiting), *mcm) for mcm, waiting in qubits.items()]


def _mark_waits_before_measurements(operations: list[Operation]) -> None:
    """Mark the waits that come straight before a measurement, and give it their seconds."""
    measured_next: dict[int, int] = {}  # the measurement's position, by its qubit
    for position in reversed(range(len(operations))):
        operation = operations[position]
        if isinstance(operation, Measurement):
            measured_next[operation.qubits[0]] = position
        elif not isinstance(operation, Wait | Barrier):
            for qubit in operation.qubits:
                measured_next.pop(qubit, None)
        if not isinstance(operation, Wait) or operation.name:
            continue
        if (later := measured_next.get(operation.qubits[0])) is not None:
            measurement = operations[later]
            assert isinstance(measurement, Measurement)
            seconds = measurement.idle_seconds + operation.seconds
            operations[later] = replace(measurement, idle_seconds=seconds)
            operations[position] = replace(operation, before_measurement=True)

"""Native instructions of a setting, with gaps for the angles that a twirl decides."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    Clbit,
    Delay,
    Gate,
    Measure,
    ParameterVector,
    Qubit,
)
from qiskit.circuit.library import XGate

from ..design.design import Design
from ..design.settings import Setting
from .device import Device, seconds_of
from .jobs import Cost, instruction_weight
from .native import NativeGate, standard_gate
from .pace import exact_delay, halves
from .pulses import VIRTUAL, PulseSequence

#: The angles of a ``PulseSequence``, which follow each other in a circuit.
_GAPS_PER_CLIFFORD = 3
#: Fewer seconds than these are an error of rounding.
_NO_TIME = 1e-12


class Operation(NamedTuple):
    """An instruction on an experiment's qubits. If it is a ``gap``, a twirl decides its angle."""

    instruction: Any
    qubits: tuple[int, ...]
    gap: bool = False


class Template:
    """The operations of one cycle of a setting, of the MCM between its blocks, and of the ending.

    Every one-qubit layer has the same pulses whatever it does, so that its noise is the same.
    Barriers keep a scheduler from moving a layer away from the operation that it twirls. The MCMs
    have the options of the design ``mcms``, and its ``waits`` are added. Half of a gate's wait is
    on each side of it, which keeps a symmetric gate symmetric.
    """

    def __init__(self, setting: Setting, native: NativeGate | None, device: Device, mcms: Design):
        self._device = device
        self._setting = setting
        self._waits = mcms.waits
        everyone = tuple(range(setting.num_qubits))
        self._barrier = Operation(Barrier(len(everyone)), everyone)
        self.cycle: list[Operation] = []
        if native is not None and setting.turns:
            before, after = halves(mcms.waits.gate, device)
            self.cycle += self._layer(everyone, before)
            for moment in native.moments:
                if moment.layer:
                    self.cycle += self._layer(moment.layer)
                for step in moment.gates:
                    self.cycle.append(Operation(standard_gate(step.name), step.qubits))
                self.cycle.append(self._barrier)
            self.cycle += self._waiting(everyone, after)
        if setting.kind == "layer":
            self.cycle += self._layer(everyone)
        if setting.measured:
            self.cycle += self._mcm(mcms)
        self.between_blocks = self._mcm(mcms) if setting.blocks else []
        self.ending = self._layer(everyone, mcms.waits.readout)
        self.ending += [Operation(Measure(), (q,)) for q in everyone]
        self.cycle_cost = self._cost(self.cycle)
        self.between_blocks_cost = self._cost(self.between_blocks)
        self.ending_cost = self._cost(self.ending)

    def _mcm(self, mcms: Design) -> list[Operation]:
        """Return a layer, the MCM that it twirls, and any waiting after that."""
        device, read, everyone = self._device, self._setting.read, self._barrier.qubits
        device.require(mcms.mcm_instruction, read)
        measure = device.measurement(mcms.mcm_instruction)
        operations = self._layer(everyone) + [Operation(measure, (q,)) for q in read]
        if mcms.decoupled:
            operations += self._decoupling(mcms.mcm_instruction)
        operations.append(self._barrier)
        if mcms.settling_time:
            device.require("delay", everyone)
            delay = device.delay(mcms.settling_time)
            operations += [Operation(delay, (q,)) for q in everyone]
            operations.append(self._barrier)
        return operations + self._waiting(everyone, self._waits.mcm)

    def _waiting(self, qubits: Iterable[int], seconds: float) -> list[Operation]:
        if seconds < _NO_TIME:
            return []
        return [Operation(exact_delay(seconds, self._device), (q,)) for q in qubits]

    def _layer(self, qubits: Iterable[int], wait: float = 0.0) -> list[Operation]:
        """Return the gates of a one-qubit Clifford on each of some qubits, and a barrier."""
        sequence = self._device.sequence
        gates = sequence.gates
        is_gap = [not isinstance(step, Gate) for step in sequence.steps]
        operations = [
            Operation(gate, (q,), gap)
            for q in qubits
            for gate, gap in zip(gates, is_gap, strict=True)
        ]
        return [*operations, *self._waiting(qubits, self._waits.layer + wait), self._barrier]

    def _decoupling(self, mcm_instruction: str) -> list[Operation]:
        """Return two X pulses for each qubit that waits while the others are measured."""
        device = self._device
        measured = self._setting.read
        wait = max(device.reported("duration", mcm_instruction, [q]) or 0 for q in measured)
        operations = []
        for q in sorted(set(range(self._setting.num_qubits)) - set(measured)):
            device.require("x", [q])
            device.require("delay", [q])
            first, middle, last = (Delay(dt) for dt in device.decoupling_delays(q, wait))
            operations += [Operation(op, (q,)) for op in (first, XGate(), middle, XGate(), last)]
        return operations

    def _cost(self, operations: list[Operation]) -> Cost:
        """Add up some operations, each of which starts when all its qubits are free.

        The seconds are NaN if the backend does not report some duration.
        """
        weight = np.zeros(self._setting.num_qubits)
        clock = np.zeros(self._setting.num_qubits)
        for instruction, qubits, _ in operations:
            name = instruction.name
            where = list(qubits)
            weight[where] += instruction_weight(name, len(qubits))
            seconds: float | None
            if name == "delay":
                seconds = seconds_of(instruction, self._device.target)
            elif name in (*VIRTUAL, "barrier"):
                seconds = 0.0
            else:
                seconds = self._device.reported("duration", name, qubits)
            clock[where] = clock[where].max() + (np.nan if seconds is None else seconds)
        clbits = sum(op.instruction.num_clbits for op in operations)
        angles = sum(op.gap for op in operations)
        return Cost(int(weight.max()), len(operations), clbits, float(clock.max()), angles)

    def cost(self, depth: int) -> Cost:
        """Return what a circuit of this depth asks of a job."""
        mcms = self._setting.rounds(depth)
        parts = zip(self.cycle_cost, self.between_blocks_cost, self.ending_cost, strict=True)
        return Cost._make(depth * cycle + mcms * mcm + ending for cycle, mcm, ending in parts)

    @property
    def operations(self) -> list[Operation]:
        """Those of the cycle, of the MCM between blocks and of the ending, in a row."""
        return self.cycle + self.between_blocks + self.ending

    def order(self, depth: int) -> np.ndarray:
        """Return which of the ``operations`` stands at each position of a circuit."""
        edges = np.cumsum([len(self.cycle), len(self.between_blocks)])
        cycle, mcm, ending = np.split(np.arange(len(self.operations)), edges)
        parts = [mcm]  # which is empty without blocks
        for length in self._setting.blocks or [depth]:
            parts += [np.tile(cycle, length), mcm]
        return np.concatenate([*parts, ending])


class Gaps:
    """The instructions that fill the gaps on a circuit's ``qubits``: with angles, or parameters.

    A Clifford has three gaps in a row. Instructions are made once, and shared between circuits.
    The parameters are a vector with the ``name``, for the ``most`` gaps that a circuit has.
    """

    def __init__(
        self,
        qubits: Sequence[Qubit],
        sequence: PulseSequence,
        rotation: float,
        name: str,
        most: int,
    ):
        self.qubits = qubits
        self._name = name
        self._most = most
        self._makers = [step for step in sequence.steps if not isinstance(step, Gate)]
        #: Axes: Clifford, gap.
        self.angles = sequence.table(rotation)
        self._with_parameter: dict[int, CircuitInstruction] = {}

    @cached_property
    def _with_angle(self) -> np.ndarray:
        """Axes: qubit, Clifford, gap."""
        table = np.empty((len(self.qubits), *self.angles.shape), dtype=object)
        for gap, make in enumerate(self._makers):
            angles, angle_of_clifford = np.unique(self.angles[:, gap], return_inverse=True)
            gates = [make(angle) for angle in angles.tolist()]
            instructions = np.empty(len(gates), dtype=object)
            for q, qubit in enumerate(self.qubits):
                for k, gate in enumerate(gates):
                    instructions[k] = CircuitInstruction(gate, (qubit,))
                table[q, :, gap] = instructions[angle_of_clifford]
        return table

    @cached_property
    def _parameters(self) -> list[Any]:
        return list(ParameterVector(self._name, self._most))

    def forget_parameters(self) -> None:
        """Free the parametrised instructions, of which a survey would hold hundreds of MB."""
        self._with_parameter.clear()
        vars(self).pop("_parameters", None)

    def bound(self, qubit_of_gap: np.ndarray, cliffords: np.ndarray) -> np.ndarray:
        """Return the instructions that fill the gaps of some Cliffords."""
        qubit_of_clifford = qubit_of_gap[::_GAPS_PER_CLIFFORD]
        return self._with_angle[qubit_of_clifford, cliffords].ravel()

    def parametrised(self, qubit_of_gap: np.ndarray) -> np.ndarray:
        """Return instructions in which gap k has the parameter k."""
        # A key is a qubit and a gap in one integer, which NumPy can make for all gaps at once.
        keys = (qubit_of_gap * self._most + np.arange(len(qubit_of_gap))).tolist()
        cached = self._with_parameter
        for key in set(keys) - cached.keys():
            q, gap = divmod(key, self._most)
            gate = self._makers[gap % _GAPS_PER_CLIFFORD](self._parameters[gap])
            cached[key] = CircuitInstruction(gate, (self.qubits[q],))
        return np.fromiter(map(cached.__getitem__, keys), dtype=object, count=len(keys))


class Skeleton:
    """Some ``operations`` in the ``order`` of a circuit, on its own qubits and clbits."""

    def __init__(
        self, operations: list[Operation], order: np.ndarray, gaps: Gaps, clbits: Sequence[Clbit]
    ):
        self._gaps = gaps
        built = np.empty(len(operations), dtype=object)
        for k, (instruction, qubits, gap) in enumerate(operations):
            if not gap:
                built[k] = CircuitInstruction(instruction, [gaps.qubits[q] for q in qubits])
        self._instructions = built[order]

        is_measurement = np.array([op.instruction.num_clbits for op in operations])
        for position, clbit in zip(np.flatnonzero(is_measurement[order]), clbits, strict=True):
            self._instructions[position] = self._instructions[position].replace(clbits=(clbit,))

        is_gap = np.array([op.gap for op in operations])
        first_qubit = np.array([op.qubits[0] for op in operations])
        self._gap_positions = np.flatnonzero(is_gap[order])
        self._qubit_of_gap = first_qubit[order[self._gap_positions]]

    def fill(self, cliffords: np.ndarray | None) -> list[CircuitInstruction]:
        """Return the instructions of one twirl, or without its ``cliffords`` those of any."""
        instructions = self._instructions.copy()
        if cliffords is None:
            instructions[self._gap_positions] = self._gaps.parametrised(self._qubit_of_gap)
        else:
            instructions[self._gap_positions] = self._gaps.bound(self._qubit_of_gap, cliffords)
        return list(instructions.tolist())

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
from .pulses import VIRTUAL, PulseSequence


class Operation(NamedTuple):
    """An instruction on an experiment's qubits. If it is a ``gap``, a twirl decides its angle."""

    instruction: Any
    qubits: tuple[int, ...]
    gap: bool = False


class Template:
    """The operations of one cycle of a setting, and of the ending.

    Every one-qubit layer has the same pulses whatever it does, so that its noise is the same.
    Barriers keep a scheduler from moving a layer away from the operation that it twirls. The MCMs
    have the options of the design ``mcms``.
    """

    def __init__(self, setting: Setting, native: NativeGate | None, device: Device, mcms: Design):
        self._device = device
        self._setting = setting
        everyone = tuple(range(setting.num_qubits))
        self._barrier = Operation(Barrier(len(everyone)), everyone)
        self.cycle: list[Operation] = []
        if native is not None and setting.turns:
            self.cycle += self._layer(everyone)
            for moment in native.moments:
                self.cycle += self._layer(moment.layer) if moment.layer else []
                self.cycle += [Operation(standard_gate(s.name), s.qubits) for s in moment.gates]
                self.cycle.append(self._barrier)
        if setting.kind == "layer":
            self.cycle += self._layer(everyone)
        if setting.measured:
            device.require(mcms.mcm_instruction, setting.measured)
            measure = device.measurement(mcms.mcm_instruction)
            self.cycle += self._layer(everyone)
            self.cycle += [Operation(measure, (q,)) for q in setting.measured]
            self.cycle += self._decoupling(mcms.mcm_instruction) if mcms.decoupled else []
            self.cycle.append(self._barrier)
            if mcms.settling_time:
                device.require("delay", everyone)
                delay = device.delay(mcms.settling_time)
                self.cycle += [*(Operation(delay, (q,)) for q in everyone), self._barrier]
        self.ending = self._layer(everyone) + [Operation(Measure(), (q,)) for q in everyone]
        #: Of the cycle, and of the ending.
        self.costs = [self._cost(part) for part in (self.cycle, self.ending)]

    def _layer(self, qubits: Iterable[int]) -> list[Operation]:
        sequence = self._device.sequence
        steps = [
            (g, not isinstance(s, Gate))
            for g, s in zip(sequence.gates, sequence.steps, strict=True)
        ]
        return [Operation(gate, (q,), gap) for q in qubits for gate, gap in steps] + [self._barrier]

    def _decoupling(self, mcm_instruction: str) -> list[Operation]:
        device, measured = self._device, self._setting.measured
        wait = max(device.reported("duration", mcm_instruction, [q]) or 0 for q in measured)
        operations = []
        for q in sorted(set(range(self._setting.num_qubits)) - set(measured)):
            device.require("x", [q])
            device.require("delay", [q])
            first, middle, last = (Delay(dt) for dt in device.decoupling_delays(q, wait))
            operations += [Operation(op, (q,)) for op in (first, XGate(), middle, XGate(), last)]
        return operations

    def _cost(self, operations: list[Operation]) -> Cost:
        weight, clock = np.zeros((2, self._setting.num_qubits))
        for instruction, qubits, _ in operations:
            name, where = instruction.name, list(qubits)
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
        return Cost(*(depth * a + b for a, b in zip(*self.costs, strict=True)))


class Gaps:
    """The instructions that fill the gaps on a circuit's ``qubits``: with angles, or parameters.

    A Clifford has three gaps in a row. Instructions are made once, and shared between circuits.
    """

    def __init__(
        self,
        qubits: Sequence[Qubit],
        sequence: PulseSequence,
        rotation: float,
        name: str,
        most: int,
    ):
        self.qubits, self._name, self._most = qubits, name, most
        self._makers = [step for step in sequence.steps if not isinstance(step, Gate)]
        #: Axes: Clifford, gap.
        self.angles = sequence.table(rotation)
        self._with_parameter: dict[int, CircuitInstruction] = {}

    @cached_property
    def _with_angle(self) -> np.ndarray:
        """Axes: qubit, Clifford, gap."""
        table = np.empty((len(self.qubits), *self.angles.shape), dtype=object)
        for gap, make in enumerate(self._makers):
            angles, choice = np.unique(self.angles[:, gap], return_inverse=True)
            made, gates = np.empty(len(angles), dtype=object), list(map(make, angles.tolist()))
            for q, qubit in enumerate(self.qubits):
                for k, gate in enumerate(gates):
                    made[k] = CircuitInstruction(gate, (qubit,))
                table[q, :, gap] = made[choice]
        return table

    @cached_property
    def _parameters(self) -> list[Any]:
        return list(ParameterVector(self._name, self._most))

    def forget_parameters(self) -> None:
        """Free the parametrised instructions, of which a survey would hold hundreds of MB."""
        self._with_parameter.clear()
        vars(self).pop("_parameters", None)

    def bound(self, owners: np.ndarray, cliffords: np.ndarray) -> np.ndarray:
        """Return the instructions of some Cliffords; ``owners`` has the qubit of each gap."""
        return self._with_angle[owners[::3], cliffords].ravel()

    def parametrised(self, owners: np.ndarray) -> np.ndarray:
        """Return instructions in which gap k has the parameter k."""
        keys, made = (owners * self._most + np.arange(len(owners))).tolist(), self._with_parameter
        for key in set(keys) - made.keys():
            q, k = divmod(key, self._most)
            gate = self._makers[k % 3](self._parameters[k])
            made[key] = CircuitInstruction(gate, (self.qubits[q],))
        return np.fromiter(map(made.__getitem__, keys), dtype=object, count=len(keys))


class Skeleton:
    """A cycle repeated to a depth and an ending, on a circuit's own qubits and clbits."""

    def __init__(
        self,
        cycle: list[Operation],
        depth: int,
        ending: list[Operation],
        gaps: Gaps,
        clbits: Sequence[Clbit],
    ):
        self._gaps = gaps
        operations = cycle + ending
        built = np.empty(len(operations), dtype=object)
        for k, (instruction, qubits, gap) in enumerate(operations):
            if not gap:
                built[k] = CircuitInstruction(instruction, [gaps.qubits[q] for q in qubits])
        order = np.append(
            np.tile(np.arange(len(cycle)), depth), np.arange(len(cycle), len(operations))
        )
        self._instructions = built[order]
        reads = np.array([op.instruction.num_clbits for op in operations])
        for position, clbit in zip(np.flatnonzero(reads[order]), clbits, strict=True):
            self._instructions[position] = self._instructions[position].replace(clbits=(clbit,))
        self._places = np.flatnonzero(np.array([op.gap for op in operations])[order])
        self._owners = np.array([op.qubits[0] for op in operations])[order[self._places]]

    def fill(self, cliffords: np.ndarray | None) -> list[CircuitInstruction]:
        """Return the instructions of one twirl, or without its ``cliffords`` those of any."""
        instructions = self._instructions.copy()
        if cliffords is None:
            instructions[self._places] = self._gaps.parametrised(self._owners)
        else:
            instructions[self._places] = self._gaps.bound(self._owners, cliffords)
        return list(instructions.tolist())

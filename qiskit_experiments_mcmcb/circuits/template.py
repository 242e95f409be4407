"""Native instructions of a setting, with gaps for the angles that a twirl decides."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Clbit, Delay, Measure, Qubit
from qiskit.circuit.library import RYGate, RZGate, SXGate, XGate
from qiskit.synthesis import OneQubitEulerDecomposer

from ..design import local
from ..design.settings import Setting
from .device import Device
from .jobs import Cost, instruction_weight
from .native import NativeGate, standard_gate


class Operation(NamedTuple):
    """An instruction on an experiment's qubits; an rz is ``None`` until a twirl is drawn."""

    instruction: Any
    qubits: tuple[int, ...]


@cache
def _pulse_angles(rotation: float) -> np.ndarray:
    """Return the angles of rz sx rz sx rz for each Clifford, then for each one rotated."""
    angles = np.zeros((48, 3))
    sx = SXGate().to_matrix()
    for turns in product((np.pi, -np.pi / 2, np.pi / 2, 0.0), repeat=3):
        a, b, c = (RZGate(angle).to_matrix() for angle in turns)
        angles[local.from_unitary(c @ sx @ b @ sx @ a)] = turns
    for index, unitary in enumerate(local.UNITARIES):
        theta, phi, lam = OneQubitEulerDecomposer().angles(RYGate(rotation).to_matrix() @ unitary)
        angles[24 + index] = lam, theta + np.pi, phi + np.pi
    return angles


class Template:
    """The operations of one cycle of a setting, and of the ending.

    Every one-qubit layer has the same pulses whatever it does, so that its noise is the same.
    Barriers keep a scheduler from moving a layer away from the operation that it twirls.
    """

    def __init__(
        self,
        setting: Setting,
        native: NativeGate | None,
        device: Device,
        mcm_instruction: str,
        decouple: bool,
    ):
        self._device = device
        self._setting = setting
        everyone = tuple(range(setting.num_qubits))
        self._fence = Operation(Barrier(len(everyone)), everyone)
        self.cycle: list[Operation] = []
        if native is not None and setting.turns:
            self.cycle += self._layer(everyone)
            for moment in native.moments:
                self.cycle += self._layer(moment.layer) if moment.layer else []
                self.cycle += [Operation(standard_gate(s.name), s.qubits) for s in moment.gates]
                self.cycle.append(self._fence)
        if setting.kind == "layer":
            self.cycle += self._layer(everyone)
        if setting.measured:
            device.require(mcm_instruction, setting.measured)
            measure = device.measurement(mcm_instruction)
            self.cycle += self._layer(everyone)
            self.cycle += [Operation(measure, (q,)) for q in setting.measured]
            self.cycle += self._decoupling(mcm_instruction) if decouple else []
            self.cycle.append(self._fence)
        self.ending = self._layer(everyone) + [Operation(Measure(), (q,)) for q in everyone]
        self._costs = [self._cost(part) for part in (self.cycle, self.ending)]

    def _layer(self, qubits: Iterable[int]) -> list[Operation]:
        pulses = (None, SXGate(), None, SXGate(), None)
        return [Operation(pulse, (q,)) for q in qubits for pulse in pulses] + [self._fence]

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
        for instruction, qubits in operations:
            name, where = getattr(instruction, "name", "rz"), list(qubits)
            weight[where] += instruction_weight(name, len(qubits))
            if name == "delay":
                seconds = instruction.duration * getattr(self._device.target, "dt", 0)
            elif name in ("rz", "barrier"):
                seconds = 0.0
            else:
                seconds = self._device.reported("duration", name, qubits)
            clock[where] = clock[where].max() + (np.nan if seconds is None else seconds)
        clbits = sum(getattr(op.instruction, "num_clbits", 0) for op in operations)
        return Cost(int(weight.max()), len(operations), clbits, float(clock.max()))

    def cost(self, depth: int) -> Cost:
        """Return what a circuit of this depth asks of a job."""
        return Cost(*(depth * a + b for a, b in zip(*self._costs, strict=True)))


class Pulses:
    """The rz instructions of every Clifford on each of a circuit's ``qubits``."""

    def __init__(self, qubits: Sequence[Qubit], rotation: float):
        self.qubits = qubits
        angles, self._choice = np.unique(_pulse_angles(rotation), return_inverse=True)
        self._choice = self._choice.reshape(-1, 3)
        self._table = np.empty((len(qubits), len(angles)), dtype=object)
        for (q, qubit), (k, angle) in product(enumerate(qubits), enumerate(angles)):
            self._table[q, k] = CircuitInstruction(RZGate(float(angle)), (qubit,))

    def rotations(self, owners: np.ndarray, cliffords: np.ndarray) -> np.ndarray:
        """Return three instructions for each Clifford; ``owners`` has the qubit of each."""
        return self._table[owners, self._choice[cliffords].ravel()]


class Skeleton:
    """A template repeated to a depth, on a circuit's own qubits and clbits."""

    def __init__(self, template: Template, depth: int, pulses: Pulses, clbits: Sequence[Clbit]):
        self._pulses = pulses
        operations = template.cycle + template.ending
        built = np.empty(len(operations), dtype=object)
        for k, (instruction, qubits) in enumerate(operations):
            if instruction is not None:
                built[k] = CircuitInstruction(instruction, [pulses.qubits[q] for q in qubits])
        cycle = np.arange(len(template.cycle))
        order = np.append(np.tile(cycle, depth), np.arange(len(cycle), len(operations)))
        self._instructions = built[order]
        reads = np.array([getattr(op.instruction, "num_clbits", 0) for op in operations])
        for position, clbit in zip(np.flatnonzero(reads[order]), clbits, strict=True):
            self._instructions[position] = self._instructions[position].replace(clbits=(clbit,))
        self._gaps = np.flatnonzero(np.array([op.instruction is None for op in operations])[order])
        self._owners = np.array([op.qubits[0] for op in operations])[order[self._gaps]]

    def fill(self, cliffords: np.ndarray) -> list[CircuitInstruction]:
        """Return the instructions of one twirl."""
        instructions = self._instructions.copy()
        instructions[self._gaps] = self._pulses.rotations(self._owners, cliffords)
        return list(instructions.tolist())

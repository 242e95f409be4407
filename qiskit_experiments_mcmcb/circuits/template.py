"""The native instructions of a setting, with parameter slots for the angles of the twirls."""

from __future__ import annotations

import math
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
    Instruction,
    Measure,
    ParameterVector,
    Qubit,
)
from qiskit.circuit.library import XGate

from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..program.clock import NO_TIME
from .device import Device
from .jobs import Cost, instruction_weight
from .native import NativeGate, standard_gate
from .pace import exact_delay, shares
from .pulses import VIRTUAL, PulseSequence

#: The angles of a ``PulseSequence``, which follow each other in a circuit.
_SLOTS_PER_CLIFFORD = 3


class NativeStep(NamedTuple):
    """An instruction on an experiment's qubits. In a parameter slot, a twirl sets its angle."""

    instruction: Any
    qubits: tuple[int, ...]
    is_slot: bool = False


class Template:
    """The operations of one cycle of a setting, of the MCM between its blocks, and of the ending.

    Every single-qubit layer has the same pulses whatever it does, so that its noise is the same.
    Barriers keep a scheduler from moving a layer away from the operation that it twirls. The
    ``design`` gives the options of the MCMs, and the ``waits``. Half of a gate's wait is on each
    side of it, which keeps the noise of a symmetric gate symmetric.
    """

    def __init__(self, setting: Setting, native: NativeGate | None, device: Device, design: Design):
        self._device = device
        self._setting = setting
        self._waits = design.waits
        all_qubits = tuple(range(setting.num_qubits))
        self._barrier = NativeStep(Barrier(len(all_qubits)), all_qubits)
        self.cycle: list[NativeStep] = []
        if native is not None and setting.has_gate:
            before, after = shares(design.waits.gate, 2, device)
            self.cycle += self._layer(all_qubits, before)
            for moment in native.moments:
                if moment.layer:
                    self.cycle += self._layer(moment.layer)
                for step in moment.gates:
                    self.cycle.append(NativeStep(standard_gate(step.name), step.qubits))
                self.cycle.append(self._barrier)
            self.cycle += self._waiting(all_qubits, after)
        if setting.kind in (SettingKind.LAYER, SettingKind.LAYER_ANGLE):
            self.cycle += self._layer(all_qubits, setting.wait)
        if setting.measured:
            self.cycle += self._mcm(design, design.mcm_instruction, setting.measured)
        if setting.resets:
            self.cycle += self._mcm(design, design.reset_instruction, setting.resets)
        self.between_blocks: list[NativeStep] = []
        if setting.blocks:
            self.between_blocks = self._mcm(design, design.mcm_instruction, all_qubits)
        self.ending = self._layer(all_qubits, design.waits.readout)
        self.ending += [NativeStep(Measure(), (q,)) for q in all_qubits]
        self.cycle_cost = self._cost(self.cycle)
        self.between_blocks_cost = self._cost(self.between_blocks)
        self.ending_cost = self._cost(self.ending)

    def _mcm(self, design: Design, name: str, qubits: Sequence[int]) -> list[NativeStep]:
        """Return a layer, the MCM or the reset that it twirls, and any waiting after that."""
        device, all_qubits = self._device, self._barrier.qubits
        device.require(name, qubits)
        instruction = device.non_unitary(name)
        operations = self._layer(all_qubits) + [NativeStep(instruction, (q,)) for q in qubits]
        if design.decoupled:
            operations += self._decoupling(name, qubits)
        operations.append(self._barrier)
        if design.settling_time:
            device.require("delay", all_qubits)
            delay = device.delay(design.settling_time)
            operations += [NativeStep(delay, (q,)) for q in all_qubits]
            operations.append(self._barrier)
        return operations + self._waiting(all_qubits, self._waits.mcm)

    def _waiting(self, qubits: Iterable[int], seconds: float) -> list[NativeStep]:
        if seconds < NO_TIME:
            return []
        return [NativeStep(exact_delay(seconds, self._device), (q,)) for q in qubits]

    def _layer(self, qubits: Iterable[int], wait: float = 0.0) -> list[NativeStep]:
        """Return the gates of a single-qubit Clifford on each of some qubits, and a barrier."""
        sequence = self._device.sequence
        gates = sequence.gates
        are_slots = [not isinstance(step, Gate) for step in sequence.steps]
        operations = [
            NativeStep(gate, (q,), is_slot)
            for q in qubits
            for gate, is_slot in zip(gates, are_slots, strict=True)
        ]
        return [*operations, *self._waiting(qubits, self._waits.layer + wait), self._barrier]

    def _decoupling(self, mcm_instruction: str, measured: Sequence[int]) -> list[NativeStep]:
        """Return two X pulses for each qubit that waits while the others are measured."""
        device = self._device
        wait = max(device.reported("duration", mcm_instruction, [q]) or 0 for q in measured)
        operations = []
        for q in sorted(set(range(self._setting.num_qubits)) - set(measured)):
            device.require("x", [q])
            device.require("delay", [q])
            first, middle, last = (Delay(dt) for dt in device.decoupling_delays(q, wait))
            operations += [NativeStep(op, (q,)) for op in (first, XGate(), middle, XGate(), last)]
        return operations

    def _cost(self, operations: list[NativeStep]) -> Cost:
        """Add up some operations, each of which starts when all its qubits are free.

        The seconds are NaN if the backend does not report some duration.
        """
        weight, clock = [0] * self._setting.num_qubits, [0.0] * self._setting.num_qubits
        total = 0.0  # which is NaN after any unknown duration
        for instruction, qubits, _ in operations:
            name = instruction.name
            seconds = self._seconds(instruction, name, qubits)
            end, added = (
                max(map(clock.__getitem__, qubits)) + seconds,
                instruction_weight(name, len(qubits)),
            )
            total += seconds
            for q in qubits:
                clock[q] = end
                weight[q] += added
        duration = math.nan if math.isnan(total) else max(clock)
        clbits = sum(op.instruction.num_clbits for op in operations)
        angles = sum(op.is_slot for op in operations)
        return Cost(max(weight), len(operations), clbits, duration, angles)

    def _seconds(self, instruction: Instruction, name: str, qubits: Sequence[int]) -> float:
        if name == "barrier" or name in VIRTUAL:
            return 0.0
        if name == "delay":
            return instruction.duration * (self._device.dt if instruction.unit == "dt" else 1)
        reported = self._device.reported("duration", name, qubits)
        return math.nan if reported is None else reported

    def cost(self, depth: int) -> Cost:
        """Return what a circuit of this depth asks of a job."""
        rounds = self._setting.rounds(depth)
        parts = zip(self.cycle_cost, self.between_blocks_cost, self.ending_cost, strict=True)
        return Cost._make(depth * cycle + rounds * mcm + ending for cycle, mcm, ending in parts)

    @property
    def operations(self) -> list[NativeStep]:
        """The operations of the cycle, then of the MCM between blocks, then of the ending."""
        return self.cycle + self.between_blocks + self.ending

    def order(self, depth: int) -> np.ndarray:
        """Return which of the ``operations`` stands at each position of a circuit."""
        edges = np.cumsum([len(self.cycle), len(self.between_blocks)])
        cycle, mcm, ending = np.split(np.arange(len(self.operations)), edges)
        parts = [mcm]  # which is empty without blocks
        for length in self._setting.blocks or [depth]:
            parts += [np.tile(cycle, length), mcm]
        return np.concatenate([*parts, ending])


class ParameterSlots:
    """The instructions for the parameter slots on a circuit's ``qubits``, bound or parametrised.

    Each Clifford has three consecutive slots. Instructions are made once, and shared between
    circuits. The parameters are a vector called ``name``, of the length ``max_slots``.
    """

    def __init__(
        self,
        qubits: Sequence[Qubit],
        sequence: PulseSequence,
        rotation: float,
        name: str,
        max_slots: int,
    ):
        self.qubits = qubits
        self._name = name
        self._max_slots = max_slots
        self._makers = [step for step in sequence.steps if not isinstance(step, Gate)]
        #: Axes: Clifford, slot.
        self.angles = sequence.table(rotation)
        self._with_parameter: dict[int, CircuitInstruction] = {}

    @cached_property
    def _with_angle(self) -> np.ndarray:
        """Axes: qubit, Clifford, slot."""
        table = np.empty((len(self.qubits), *self.angles.shape), dtype=object)
        for slot, make in enumerate(self._makers):
            angles, angle_of_clifford = np.unique(self.angles[:, slot], return_inverse=True)
            gates = [make(angle) for angle in angles.tolist()]
            instructions = np.empty(len(gates), dtype=object)
            for q, qubit in enumerate(self.qubits):
                for k, gate in enumerate(gates):
                    instructions[k] = CircuitInstruction(gate, (qubit,))
                table[q, :, slot] = instructions[angle_of_clifford]
        return table

    @cached_property
    def _parameters(self) -> list[Any]:
        return list(ParameterVector(self._name, self._max_slots))

    def forget_parameters(self) -> None:
        """Free the parametrised instructions, of which a survey would hold hundreds of MB."""
        self._with_parameter.clear()
        vars(self).pop("_parameters", None)

    def bound(self, qubit_of_slot: np.ndarray, cliffords: np.ndarray) -> np.ndarray:
        """Return the instructions that fill the slots of some Cliffords."""
        qubit_of_clifford = qubit_of_slot[::_SLOTS_PER_CLIFFORD]
        return self._with_angle[qubit_of_clifford, cliffords].ravel()

    def parametrised(self, qubit_of_slot: np.ndarray) -> np.ndarray:
        """Return instructions in which slot k has the parameter k."""
        # A key is a qubit and a slot in one integer, which NumPy can make for all slots at once.
        keys = (qubit_of_slot * self._max_slots + np.arange(len(qubit_of_slot))).tolist()
        cached = self._with_parameter
        for key in set(keys) - cached.keys():
            q, slot = divmod(key, self._max_slots)
            gate = self._makers[slot % _SLOTS_PER_CLIFFORD](self._parameters[slot])
            cached[key] = CircuitInstruction(gate, (self.qubits[q],))
        return np.fromiter(map(cached.__getitem__, keys), dtype=object, count=len(keys))


class Skeleton:
    """A circuit's instructions on its own qubits and clbits, with the parameter slots empty."""

    def __init__(
        self,
        operations: list[NativeStep],
        order: np.ndarray,
        slots: ParameterSlots,
        clbits: Sequence[Clbit],
    ):
        self._slots = slots
        built = np.empty(len(operations), dtype=object)
        for k, (instruction, qubits, is_slot) in enumerate(operations):
            if not is_slot:
                built[k] = CircuitInstruction(instruction, [slots.qubits[q] for q in qubits])
        self._instructions = built[order]

        is_measurement = np.array([op.instruction.num_clbits for op in operations])
        for position, clbit in zip(np.flatnonzero(is_measurement[order]), clbits, strict=True):
            self._instructions[position] = self._instructions[position].replace(clbits=(clbit,))

        slot_mask = np.array([op.is_slot for op in operations])
        first_qubit = np.array([op.qubits[0] for op in operations])
        self._slot_positions = np.flatnonzero(slot_mask[order])
        self._qubit_of_slot = first_qubit[order[self._slot_positions]]

    def fill(self, cliffords: np.ndarray | None) -> list[CircuitInstruction]:
        """Fill the slots with the angles of a twirl's ``cliffords``, or else with parameters."""
        instructions = self._instructions.copy()
        if cliffords is None:
            instructions[self._slot_positions] = self._slots.parametrised(self._qubit_of_slot)
        else:
            instructions[self._slot_positions] = self._slots.bound(self._qubit_of_slot, cliffords)
        return list(instructions.tolist())

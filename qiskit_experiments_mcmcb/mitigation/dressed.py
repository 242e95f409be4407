"""A user's circuit, twirled and dressed like the benchmarks' so that it has their noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import qiskit
from qiskit.circuit import Gate, QuantumCircuit, QuantumRegister, library
from qiskit.circuit.library import RYGate, RZGate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..circuits import metadata
from ..circuits.circuit_set import LazyCircuits, Pub, blank_circuit
from ..circuits.device import Device
from ..circuits.jobs import Cost
from ..circuits.native import NativeGate, basis_layer, compile_gate
from ..circuits.pace import exact_delay, shares
from ..circuits.pulses import PulseSequence, euler_angles
from ..circuits.template import NativeStep, ParameterSlots, Skeleton, Template
from ..circuits.twirl import ROTATED, through_gate
from ..clifford import local, paulis
from ..clifford.local import INVERSE, NUM_CLIFFORDS, THEN, UNITARIES
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.settings import Setting
from ..design.timing import Waits
from ..program.clock import NO_TIME, start_times
from ..program.conditions import Condition
from ..program.operations import (
    ConditionalGate,
    ConditionalPauli,
    Delay,
    LocalClifford,
    Operation,
    Rotation,
)
from ..running import devices
from .cone import START, flip_sides
from .layers import FrameLayer, GateLayer, IdleLayer, McmLayer

#: The ways to write an X and a Z, the best first.
_PAULIS = {
    paulis.X: [
        [library.XGate()],
        [library.SXGate()] * 2,
        [library.RXGate(np.pi)],
        [library.RGate(np.pi, 0)],
    ],
    paulis.Z: [[library.RZGate(np.pi)], [library.PhaseGate(np.pi)], [library.ZGate()]],
}


def conditional_gates(target: Target) -> dict[int, list[Gate]]:
    """Return the gates of a conditional X and Z, or raise if the device has no feed-forward."""
    names = set(target.operation_names)
    found = {
        letter: next((gates for gates in ways if gates[0].name in names), [])
        for letter, ways in _PAULIS.items()
    }
    if "if_else" not in names or not all(found.values()):
        raise ValueError(
            "A conditional gate or a reset needs real feed-forward, unless it is a Pauli that only "
            "Cliffords follow. The backend lacks 'if_else' or a Pauli: "
            f"it has {sorted(names)}."
        )
    return found


class _RealGate(NamedTuple):
    """Gates that the device applies before one of the operations, if the readings say so."""

    position: int
    place: int
    condition: Condition
    #: A Pauli's letter, or else 0 and the angle of an rz.
    letter: int
    angle: float = 0.0


class DressedCircuits(LazyCircuits):
    """Twirls of some layers, each read out in one of ``bases``, which are Paulis on the device.

    Circuit ``i`` has the basis ``i % len(bases)``. Its clbits are the MCMs' readings in order, and
    then the last readout of ``qubits``.

    Args:
        mcms: A design whose MCMs all benchmarks share.
        errors: The letter that each circuit inserts, by the number of the layer that it follows and
            the qubit. On a measured qubit ``cone.flip_sides`` says what it does.
        real: The conditions, on the readings, of the layers that need real feed-forward. Other
            conditional Paulis are left out.
    """

    def __init__(
        self,
        layers: Sequence[Operation],
        bases: Sequence[int],
        mcms: Design,
        backend: BackendV2,
        *,
        count: int,
        rng: np.random.Generator,
        errors: Mapping[tuple[int, int], np.ndarray],
        real: Mapping[int, Condition],
    ):
        self._target = backend.target
        super().__init__(QuantumRegister(self._target.num_qubits, "q"))
        self._mcms = replace(mcms, waits=Waits())
        observed = {q for basis in bases for q in paulis.qubits_of(basis)}
        pulsed = (layer.qubits for layer in layers if isinstance(layer, GateLayer | McmLayer))
        self.qubits = sorted(observed.union(*pulsed))
        self.has_mcms = any(isinstance(layer, McmLayer) for layer in layers)
        self._place = {qubit: place for place, qubit in enumerate(self.qubits)}
        self._device = device = Device(self._target, tuple(self.qubits))
        for name in device.one_qubit_instructions:
            device.require(name, range(len(self.qubits)))
        self._rng, self._count, self._errors = rng, count, errors
        self._cycle, self._native = cache(self._cycle_of), cache(self._native_of)
        self._operations: list[NativeStep] = []
        self._costs: list[Cost] = []
        self._flips: list[np.ndarray] = []
        self._real_gates: list[_RealGate] = []
        self._pending = PendingGates(count, len(self.qubits), device.sequence, mcms.angle)
        self._pending.cliffords[:] = self._inserted(START, self.qubits)
        durations = []
        for number, layer in enumerate(layers):
            first_cost = len(self._costs)
            if isinstance(layer, GateLayer):
                self._add_gate(number, layer.benchmark.design)
            elif isinstance(layer, McmLayer):
                self._add_mcm(number, layer)
            elif isinstance(layer, FrameLayer):
                self._add_conditional_phase(number, layers[number + 1], real[number + 1])
            elif isinstance(layer, IdleLayer):
                self._add_idling(number, layer)
            elif layer.qubits[0] in self._place:
                self._add_on_one_qubit(layer, real.get(number))
            durations.append(sum(cost.seconds for cost in self._costs[first_cost:]))
        self._add_readout(bases)
        _, seconds = start_times(layers, np.nan_to_num(durations).tolist(), [()] * len(layers), 0.0)
        #: The clbits that the twirls invert. Axes: circuit, clbit.
        self.flips = np.hstack(self._flips)
        in_a_row = Cost(*(sum(field) for field in zip(*self._costs, strict=True)))
        self._cost = in_a_row._replace(
            seconds=seconds + self._costs[-1].seconds,
            broadcasts=sum(len(gate.condition.bits) for gate in self._real_gates),
        )
        width = devices.register_width(backend)
        self._blank = blank_circuit(self._target.num_qubits, self._cost.clbits, width)
        self._template = cache(self._template_of)
        #: The readings whose twirls change a condition, and so the template.
        self._deciding = sorted(
            {
                k
                for one in self._real_gates
                if not one.condition.is_parity
                for k in one.condition.bits
            }
        )

    def _random(self, high: int, *shape: int) -> np.ndarray:
        return self._rng.integers(high, size=(self._count, *shape), dtype=np.uint8)

    def _inserted(self, number: int, qubits: Sequence[int]) -> np.ndarray:
        """Return the errors after a layer. Axes: circuit, qubit."""
        letters = np.zeros((self._count, len(qubits)), np.uint8)
        for k, qubit in enumerate(qubits):
            if (number, qubit) in self._errors:
                letters[:, k] = self._errors[number, qubit]
        return letters

    def _native_of(self, design: Design) -> NativeGate:
        return compile_gate(design.model.gate, Device(self._target, design.qubits))

    def _cycle_of(
        self, setting: Setting, qubits: tuple[int, ...], design: Design
    ) -> tuple[list[NativeStep], Cost]:
        native = self._native(design) if setting.has_gate else None
        template = Template(setting, native, Device(self._target, qubits), design)
        places = [self._place[q] for q in qubits]
        operations = [
            operation._replace(qubits=tuple(places[q] for q in operation.qubits))
            for operation in template.cycle or template.ending
        ]
        return operations, template.cycle_cost if template.cycle else template.ending_cost

    def _append(self, setting: Setting, qubits: Sequence[int], design: Design) -> list[int]:
        """Add a cycle of a setting on some qubits, or else its ending; return their places."""
        operations, cost = self._cycle(setting, tuple(qubits), design)
        self._operations += operations
        self._costs.append(cost)
        return [self._place[q] for q in qubits]

    def _add_gate(self, number: int, design: Design) -> None:
        native, n = self._native(design), design.num_qubits
        setting = Setting.in_z(SettingKind.STANDARD, n, local_cliffords=(("0" * n, "0" * n),))
        places = self._append(setting, design.qubits, design)
        twirl = self._random(4, n)
        self._pending.apply(places, THEN[native.entry, twirl])
        inner_layers, twirl_after_gate = through_gate(design, native, twirl, self._random)
        for cliffords in inner_layers:
            self._pending.apply_alone(cliffords)
        after_gate = THEN[twirl_after_gate, native.exit]
        self._pending.cliffords[:, places] = THEN[after_gate, self._inserted(number, design.qubits)]

    def _add_mcm(self, number: int, layer: McmLayer) -> None:
        """Add an MCM, twirled as in :meth:`Twirler.draw`."""
        qubits, measured = layer.qubits, list(layer.mcm.measured)
        places = self._append(
            Setting.in_z(SettingKind.MCM, len(qubits), (), measured), qubits, self._mcms
        )
        twirl = self._random(4, len(qubits))
        after = self._inserted(number, qubits)
        before = np.zeros_like(after)
        before[:, measured], after[:, measured] = flip_sides(after[:, measured])
        self._pending.apply(places, twirl ^ before, rotated=measured)
        self._flips.append(twirl[:, measured] & paulis.X)  # an X or a Y inverts the reading
        twirl[:, measured] ^= self._random(4, len(measured)) & paulis.Z
        self._pending.cliffords[:, places] = twirl ^ after

    def _add_idling(self, number: int, layer: IdleLayer) -> None:
        """Add the pieces of a gap, each a twirled layer and a delay as in the benchmark."""
        if layer.benchmark is None or layer.qubits[0] not in self._place:
            return
        place, pending = self._place[layer.qubits[0]], self._pending
        for seconds in shares(layer.seconds, max(layer.num_layers, 1), self._device):
            if layer.num_layers:
                self._append(
                    Setting.in_z(SettingKind.LAYER, 1), layer.qubits, layer.benchmark.design
                )
                twirl = self._random(4, 1)
                pending.apply([place], twirl)
                pending.cliffords[:, [place]] = twirl
            if layer.is_delay and seconds > NO_TIME:
                self._device.require("delay", [place])
                self._operations.append(NativeStep(exact_delay(seconds, self._device), (place,)))
                self._costs.append(Cost(1, 1, 0, seconds, 0))
        errors = self._inserted(number, layer.qubits)
        pending.cliffords[:, [place]] = THEN[pending.cliffords[:, [place]], errors]

    def _add_on_one_qubit(self, layer: Operation, real: Condition | None) -> None:
        place = self._place[layer.qubits[0]]
        if isinstance(layer, LocalClifford):
            self._pending.add_clifford(place, layer.clifford)
        elif isinstance(layer, Rotation):
            self._pending.add_rotation(place, layer.matrix)
        elif isinstance(layer, Delay):
            self._add_delay(place, layer)
        elif isinstance(layer, ConditionalPauli) and real is not None:
            self._add_feed_forward(place, layer.letter, real)

    def _add_delay(self, place: int, delay: Delay) -> None:
        """Add a delay in the backend's ticks, since the upload to IBM drops any other unit."""
        if delay.duration is None:
            raise ValueError(
                f"The circuit's delay on qubit {delay.qubits[0]} is a stretch, whose length would "
                "change with the pulses that the twirls add. Give it a fixed length."
            )
        if not delay.duration:
            return
        self._device.require("delay", [place])
        if delay.unit == "dt":
            native = qiskit.circuit.Delay(round(delay.duration))
        else:
            native = self._device.delay(delay.duration)
        self._operations.append(NativeStep(native, (place,)))
        self._costs.append(Cost(1, 1, 0, delay.seconds(self._target.dt), 0))

    def _add_feed_forward(self, place: int, letter: int, condition: Condition) -> None:
        """Apply a conditional Pauli now, as what it was before the gates that are pending.

        The device sees readings that the twirls have inverted. That changes a parity by a bit which
        is known beforehand, so the next layer makes up for it.
        """
        pending = self._pending
        if pending.has_rotation(place):
            self._append(Setting.in_z(SettingKind.LAYER, 1), [self.qubits[place]], self._mcms)
            pending.apply([place], np.zeros((self._count, 1), np.uint8))
            pending.cliffords[:, place] = 0
        if condition.is_parity:
            inverted = self._on_twirls(condition)  # its constant is applied here too
            pending.cliffords[inverted, place] = THEN[pending.cliffords[inverted, place], letter]
            condition = ~condition if condition.constant else condition
        if condition.bits:
            undone = local.PERMUTATION_OF[INVERSE[pending.cliffords[0, place]]]
            earlier = int(local.IMAGES[undone, letter])
            self._real_gates.append(_RealGate(len(self._operations), place, condition, earlier))

    def _on_twirls(self, condition: Condition) -> np.ndarray:
        """Evaluate a condition for each circuit, with 1 for the readings that its twirls invert."""
        return condition.holds(np.hstack([np.zeros((self._count, 0), np.uint8), *self._flips]).T)

    def _add_conditional_phase(self, number: int, gate: Operation, condition: Condition) -> None:
        """Add a ``FrameLayer``, and the conditional rz(θ) after it.

        Where a twirl inverts a parity f, the device sees 1 − f. The layer then applies rz(θ) and an
        X, which reverses the device's rz: θ − (1 − f)θ = fθ. So all twirls share a template, and
        the qubit is twirled while it waits. Any other condition has a template for each twirl of
        its readings. The first of those decides on the X, and the template reverses θ to match.
        """
        assert isinstance(gate, ConditionalGate)
        if (place := self._place.get(gate.qubits[0])) is None:
            return
        angle = float(np.angle(gate.matrix[1, 1] / gate.matrix[0, 0]))
        self._append(Setting.in_z(SettingKind.LAYER, 1), gate.qubits, self._mcms)
        if condition.is_parity:
            with_x = with_phase = self._on_twirls(condition)
            condition = ~condition if condition.constant else condition
        else:
            with_x = self._on_twirls(Condition.bit(min(condition.bits)))
            with_phase = np.zeros_like(with_x)
        frame = with_x[:, None].astype(np.uint8) * paulis.X | self._random(4, 1) & paulis.Z
        self._pending.add_rotation_where(place, RZGate(angle).to_matrix(), with_phase)
        self._pending.apply([place], frame ^ self._inserted(number, gate.qubits))
        self._pending.cliffords[:, [place]] = frame
        if condition.bits:
            self._real_gates.append(_RealGate(len(self._operations), place, condition, 0, angle))

    def _add_readout(self, bases: Sequence[int]) -> None:
        n = len(self.qubits)
        places = self._append(Setting.in_z(SettingKind.READOUT, n), self.qubits, self._mcms)
        from_z = np.array([basis_layer(paulis.restrict(basis, self.qubits), n) for basis in bases])
        to_z = np.tile(INVERSE[from_z], (self._count // len(bases), 1))  # axes: circuit, qubit
        flips = self._random(2, n)  # I or X
        self._flips.append(flips)
        self._pending.apply(places, THEN[to_z, flips])

    def __len__(self) -> int:
        return self._count

    def _inverted(self, index: int) -> frozenset[int]:
        return frozenset(k for k in self._deciding if self.flips[index, k])

    def _template_of(self, inverted: frozenset[int]) -> QuantumCircuit:
        """Return the circuit with parameters, for the twirls that invert some readings."""
        circuit = self._blank.copy_empty_like("mcmcb_mitigation")
        qubits = [circuit.qubits[q] for q in self.qubits]
        slots = ParameterSlots(
            qubits, self._device.sequence, self._mcms.angle, "t", self._cost.angles
        )
        in_a_row = np.arange(len(self._operations))
        instructions = Skeleton(self._operations, in_a_row, slots, circuit.clbits).fill(None)
        done = 0
        for position, place, condition, letter, angle in self._real_gates:
            circuit._data.extend(instructions[done:position])
            done = position
            if not condition.is_parity:
                angle *= -1 if min(condition.bits) in inverted else 1
                condition = condition.with_inverted(inverted)
            with circuit.if_test(condition.in_qiskit(circuit.clbits)):
                for gate in self._native_gates(letter, angle):
                    circuit.append(gate, [qubits[place]])
        circuit._data.extend(instructions[done:])
        return circuit

    def _native_gates(self, letter: int, angle: float) -> list[Gate]:
        """Return the device's gates for a Pauli, or else for an rz."""
        of_paulis = conditional_gates(self._target)
        if letter:
            return [gate for part, gates in of_paulis.items() if letter & part for gate in gates]
        if not (z := of_paulis[paulis.Z][0]).params:
            raise ValueError(
                "A conditional gate that is no Pauli needs 'rz' or 'p' on the backend."
            )
        return [z.base_class(angle)]

    def _describe(self, indices: list[int]) -> dict[str, Any]:
        return {"mitigation": True, **metadata.of_twirls(indices, self.flips[indices])}

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        (angles,) = self._pending.angles([index])
        circuit = self._template(self._inverted(index)).assign_parameters(angles)
        circuit.name = f"mcmcb_{index}"
        circuit.metadata = metadata.row(self._describe([index]), 0)
        return circuit

    def pubs(self, job: slice, in_turns: bool = False) -> Iterator[Pub]:
        """Yield the circuits of a job as one template, unless a condition is no parity."""
        alike = defaultdict(list)
        for index in range(len(self))[job]:
            alike[self._inverted(index)].append(index)
        for inverted, indices in alike.items():
            about = metadata.of_template(self._describe(indices), indices)
            yield Pub(self._template(inverted).copy(), self._pending.angles(indices), about)

    def cost(self, index: int) -> Cost:
        """Return the cost that all circuits have."""
        return self._cost

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the one cost, with the number of circuits."""
        return [(self._cost, len(self))]


class PendingGates:
    """The single-qubit gates that each qubit's next layer has to do, for many twirls at once.

    That is a Clifford, which differs between the twirls, and then any rotation, which does not. The
    layer ends with another Clifford. So a rotation has few variants, and each is worked out once.
    """

    def __init__(self, count: int, num_qubits: int, sequence: PulseSequence, mcm_angle: float):
        #: Axes: circuit, qubit.
        self.cliffords = np.zeros((count, num_qubits), np.uint8)
        self._rotations: dict[int, np.ndarray] = {}
        #: A further rotation that only some twirls have, and which those are.
        self._optional: dict[int, tuple[np.ndarray, np.ndarray]] = {}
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

    def add_rotation_where(self, place: int, matrix: np.ndarray, circuits: np.ndarray) -> None:
        """Let a gate follow it in the marked ``circuits``. The qubit's layer has to come next."""
        self.add_rotation(place, np.eye(2))
        self._optional[place] = matrix, circuits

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
            optional, has_it = self._optional.pop(place, (np.eye(2), False))
            shape = 2, NUM_CLIFFORDS, NUM_CLIFFORDS
            choices = np.ravel_multi_index((has_it, first[:, k], last[:, k]), shape)
            variants = np.flatnonzero(np.bincount(choices))
            which, before, after = np.unravel_index(variants, shape)
            middle = np.array([rotation, optional @ rotation])[which]
            ending = RYGate(self._mcm_angle).to_matrix() if k in rotated else np.eye(2)
            angles = euler_angles(ending @ UNITARIES[after] @ middle @ UNITARIES[before])
            self._tables.append(np.transpose(self._sequence.angles(*angles.T)))
            rows[:, k] = self._num_rows + np.searchsorted(variants, choices)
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

"""A user's circuit, twirled and dressed like the benchmarks' so that it has their noise."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister
from qiskit.transpiler import Target

from ..circuits import metadata
from ..circuits.circuit_set import LazyCircuits, Pub
from ..circuits.device import Device
from ..circuits.jobs import Cost
from ..circuits.native import NativeGate, basis_layer, compile_gate
from ..circuits.template import Gaps, Operation, Skeleton, Template
from ..circuits.twirl import ROTATED, through_gate
from ..design import paulis
from ..design.design import Design, Waits
from ..design.local import INVERSE, THEN
from ..design.settings import Setting
from .instructions import Local
from .matching import Gated, Layer, Measured


class DressedCircuits(LazyCircuits):
    """Twirls of some layers, each read out in each of ``bases``, which are Paulis on the device.

    Circuit ``i`` has the basis ``i % len(bases)``. Its clbits are the MCMs' readings in order, and
    then the last readout of ``qubits``. ``mcms`` is a design whose MCMs all benchmarks share.
    """

    def __init__(
        self,
        layers: Sequence[Layer],
        qubits: set[int],
        bases: Sequence[int],
        mcms: Design,
        target: Target,
        num_samples: int,
        seed: int | None,
    ):
        super().__init__(QuantumRegister(target.num_qubits, "q"))
        self._mcms = replace(mcms, waits=Waits())
        self._target = target
        self.qubits = sorted(qubits.union(*map(_pulsed_qubits, layers)))
        device = Device(target, tuple(self.qubits))
        for name in device.one_qubit_instructions:
            device.require(name, range(len(self.qubits)))
        self._rng = np.random.default_rng(seed)
        self._count = num_samples * len(bases)
        self._natives: dict[Design, NativeGate] = {}
        self._operations: list[Operation] = []
        self._costs: list[Cost] = []
        self._cliffords: list[np.ndarray] = []
        self._flips: list[np.ndarray] = []
        #: What each qubit's next layer has to do before its own twirl. Axes: circuit, qubit.
        self._pending = np.zeros((self._count, len(self.qubits)), np.uint8)
        for layer in layers:
            if isinstance(layer, Gated):
                self._add_gate(layer.benchmark.design)
            elif isinstance(layer, Measured):
                self._add_mcm(layer)
            elif isinstance(layer, Local) and layer.qubits[0] in self.qubits:
                place = self.qubits.index(layer.qubits[0])
                self._pending[:, place] = THEN[self._pending[:, place], layer.clifford]
        self._add_readout(bases)
        #: The clbits that the twirls invert. Axes: circuit, clbit.
        self.flips = np.hstack(self._flips)
        self._drawn = np.hstack(self._cliffords)
        self._cost = Cost(*(sum(field) for field in zip(*self._costs, strict=True)))
        self._blank = QuantumCircuit(target.num_qubits, self._cost.clbits)
        circuit_qubits = [self._blank.qubits[q] for q in self.qubits]
        self._gaps = Gaps(circuit_qubits, device.sequence, mcms.angle, "t", self._cost.angles)
        in_a_row = np.arange(len(self._operations))
        self._skeleton = Skeleton(self._operations, in_a_row, self._gaps, self._blank.clbits)

    def _random(self, high: int, *shape: int) -> np.ndarray:
        return self._rng.integers(high, size=(self._count, *shape), dtype=np.uint8)

    def _append(
        self,
        setting: Setting,
        qubits: Sequence[int],
        native: NativeGate | None = None,
        design: Design | None = None,
    ) -> list[int]:
        """Add a cycle of a setting on some qubits, or else its ending; return their places."""
        device = Device(self._target, tuple(qubits))
        template = Template(setting, native, device, design or self._mcms)
        places = [self.qubits.index(q) for q in qubits]
        if template.cycle:
            operations = template.cycle
            self._costs.append(template.cycle_cost)
        else:
            operations = template.ending
            self._costs.append(template.ending_cost)
        for operation in operations:
            on = tuple(places[q] for q in operation.qubits)
            self._operations.append(operation._replace(qubits=on))
        return places

    def _add_gate(self, design: Design) -> None:
        if design not in self._natives:
            device = Device(self._target, design.qubits)
            self._natives[design] = compile_gate(design.model.gate, device)
        native = self._natives[design]
        n = design.num_qubits
        no_turn = "0" * n
        setting = Setting.in_z("standard", n, turns=((no_turn, no_turn),))
        places = self._append(setting, design.qubits, native, design)
        twirl = self._random(4, n)
        self._cliffords.append(THEN[THEN[self._pending[:, places], native.entry], twirl])
        inner_layers, twirl_after_gate = through_gate(design, native, twirl, self._random)
        self._cliffords += inner_layers
        self._pending[:, places] = THEN[twirl_after_gate, native.exit]

    def _add_mcm(self, layer: Measured) -> None:
        """Add an MCM, twirled as in :meth:`Twirler.draw`."""
        qubits = _pulsed_qubits(layer)
        measured = list(layer.mcm.measured)
        places = self._append(Setting.in_z("mcm", len(qubits), (), measured), qubits)
        twirl = self._random(4, len(qubits))
        self._cliffords.append(THEN[self._pending[:, places], twirl])
        if self._mcms.angle:
            self._cliffords[-1][:, measured] += ROTATED
        self._flips.append(twirl[:, measured] & paulis.X)  # an X or a Y inverts the reading
        dephasing = self._random(4, len(measured)) & paulis.Z
        twirl[:, measured] ^= dephasing
        self._pending[:, places] = twirl

    def _add_readout(self, bases: Sequence[int]) -> None:
        n = len(self.qubits)
        self._append(Setting.in_z("readout", n), self.qubits)
        from_z = np.array([basis_layer(paulis.restrict(basis, self.qubits), n) for basis in bases])
        to_z = np.tile(INVERSE[from_z], (self._count // len(bases), 1))  # axes: circuit, qubit
        flips = self._random(2, n)  # I or X
        self._flips.append(flips)
        self._cliffords.append(THEN[THEN[self._pending, to_z], flips])

    def __len__(self) -> int:
        return self._count

    def _assemble(self, cliffords: np.ndarray | None) -> QuantumCircuit:
        circuit = self._blank.copy_empty_like("mcmcb_mitigation")
        circuit._data.extend(self._skeleton.fill(cliffords))
        return circuit

    def _describe(self, indices: list[int]) -> dict[str, Any]:
        return {"mitigation": True, **metadata.of_twirls(indices, self.flips[indices])}

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        circuit = self._assemble(self._drawn[index])
        circuit.name = f"mcmcb_{index}"
        circuit.metadata = metadata.row(self._describe([index]), 0)
        return circuit

    def pubs(self, job: slice, in_turns: bool = False) -> Iterator[Pub]:
        """Yield the circuits of a job as one template."""
        indices = list(range(len(self))[job])
        angles = self._gaps.angles[self._drawn[job]].reshape(len(indices), -1)
        template_metadata = metadata.of_template(self._describe(indices), indices)
        yield Pub(self._assemble(None), angles, template_metadata)

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost, as if no two layers ran at the same time."""
        return self._cost

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the one cost, with the number of circuits."""
        return [(self._cost, len(self))]


def _pulsed_qubits(layer: Layer) -> tuple[int, ...]:
    """Return the qubits that get pulses in a layer."""
    if isinstance(layer, Measured):
        return *layer.mcm.benchmark.design.qubits, *layer.waiting
    return layer.benchmark.design.qubits if isinstance(layer, Gated) else ()

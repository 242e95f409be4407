"""The benchmarked gates and MCMs that a mitigated circuit is made of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Terms, combine
from ..design.timing import Durations, Reported, idle_terms, layer_terms
from ..program.operations import CliffordOperation, Mcm, Observable, Operation


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """An experiment, with the number of bases that each of its MCMs was calibrated in."""

    design: Design
    #: By the measured qubits' indices in the experiment.
    mcms: dict[tuple[int, ...], int]
    reported: Reported | None
    #: The seconds of the wait that it has measured idle rates with, or 0.
    idle_wait: float

    @cached_property
    def durations(self) -> Durations:
        """Its durations, or typical ones if the run has not kept any."""
        kept = self.reported.durations if self.reported else None
        return kept or Durations.typical(self.design.model.gate)

    @property
    def layer_seconds(self) -> float:
        """The seconds of its layers of single-qubit gates."""
        return self.durations.layer + self.design.waits.layer

    @cached_property
    def as_layer(self) -> GateLayer:
        """Its gate, on its qubits."""
        return GateLayer(self.design.qubits, self.design.model.gate, self)


@dataclass(frozen=True)
class GateLayer(CliffordOperation):
    """A benchmark's gate, which follows a layer of single-qubit gates as it did there."""

    benchmark: Benchmarked

    @cached_property
    def pairs(self) -> list[tuple[int, ...]]:
        """The qubits of each two-qubit gate in ascending order, if those gates share none."""
        gates = self.benchmark.design.placed_gates if self.gate.is_layer else []
        return [tuple(sorted(gate.qubits)) for gate in gates]


class BenchmarkedMcm(NamedTuple):
    """The MCM of a benchmark that measures the qubits with the indices ``measured`` in it."""

    benchmark: Benchmarked
    measured: tuple[int, ...]

    @property
    def measured_qubits(self) -> tuple[int, ...]:
        """The device's qubits that it measures."""
        return self.benchmark.design.physical(self.measured)

    @property
    def num_bases(self) -> int:
        """The number of bases that it was calibrated in."""
        return self.benchmark.mcms[self.measured]


@dataclass(frozen=True)
class McmLayer(Operation):
    """A benchmarked MCM, on the ``qubits`` of its benchmark and on those that are ``waiting``."""

    mcm: BenchmarkedMcm
    measurements: tuple[Mcm, ...]
    #: Each other qubit in use, with an MCM beside which its idle noise was learned.
    waiting: tuple[tuple[int, BenchmarkedMcm], ...]
    #: The qubits in use for which there is none.
    unknown: tuple[int, ...]

    @property
    def clbits(self) -> list[int]:
        """The clbit of each measured qubit."""
        return [measurement.clbit for measurement in self.measurements]

    def backward(self, observable: Observable) -> Observable:
        """Turn each reading that is multiplied in into a Z on its qubit."""
        for measurement in self.measurements:
            observable = measurement.backward(observable)
        return observable

    def images(self, pauli: int) -> list[int]:
        """Drop an error's Z part on the measured qubits, where it is only a phase."""
        return [pauli & ~(paulis.Z * paulis.pattern(self.mcm.measured_qubits))]


@dataclass(frozen=True)
class IdleLayer(Operation):
    """Some ``seconds`` that a qubit idles, cut by a number of twirled layers of single-qubit gates.

    Each of the ``num_layers`` is followed by an equal share of the seconds, as in the ``benchmark``
    that has measured both. Without a benchmark the noise is not known, and nothing is cut.
    """

    seconds: float
    benchmark: Benchmarked | None = None
    num_layers: int = 0
    #: Whether the circuit has a delay for it. If not, the device waits by itself.
    is_delay: bool = True

    def log_fidelity(self, pauli: int) -> Terms:
        """Return the logarithm of its factor on a Pauli of its benchmark's that is on its qubit."""
        (qubit,) = paulis.qubits_of(pauli)
        layers = combine([layer_terms(qubit, paulis.letter(pauli, qubit))], self.num_layers)
        return combine([layers, idle_terms(pauli, self.seconds)])


@dataclass(frozen=True)
class FrameLayer(IdleLayer):
    """The layer of single-qubit gates straight before a conditional rz.

    A twirl's X would reverse that rz, so the layer sets the Pauli frame in which the rz acts.
    """

    #: Whether its gates leave the Z axis alone, so that a wait has the same noise on either side.
    keeps_z: bool = False

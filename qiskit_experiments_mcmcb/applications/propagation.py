"""Following an observable back through a circuit that is made of benchmarked layers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Pauli, SparsePauliOp

from .. import checks
from ..circuits.conditions import ConditionalPauli
from ..design import local, paulis
from ..design.parameters import Kind, Parameter, Terms
from ..design.settings import Passage
from .instructions import Local, Rotation, Wait, flatten
from .matching import Benchmarked, Gated, Layer, Measured, layers_of, without_last_readout

#: Our number for each of stim's letters, which are I, X, Y and Z.
_FROM_STIM = (0, paulis.X, paulis.Y, paulis.Z)


class Factor(NamedTuple):
    """The logarithm of a factor that noise puts on an observable, and where in the circuit."""

    benchmark: Benchmarked
    terms: Terms
    where: str
    #: Of a gate that follows an MCM: the places that were measured, and the Pauli after the gate.
    after_mcm: tuple[tuple[int, ...], int] | None = None


class Observed(NamedTuple):
    """A Pauli on the device's qubits at the end, times the readings in some clbits."""

    pauli: int
    clbits: frozenset[int]


class Term(NamedTuple):
    """What is observed after a Clifford circuit: some readings, a last readout and a ``sign``."""

    sign: int
    #: The MCMs' readings that are multiplied in, numbered in their order in the layers.
    readings: tuple[int, ...]
    #: Its expectation without noise: +1, −1 or 0.
    ideal: int
    #: None if the expectation is 0.
    factors: list[Factor]
    #: The qubits on which it waits for an MCM, with noise that no benchmark has learned.
    unknown: set[int]
    #: Those on which it waits in a delay.
    delayed: set[int]


class ReadCircuit:
    """A user's circuit as benchmarked ``layers`` on the device's qubits.

    If ``own_qubits`` are given and the circuit is as wide, its qubit i is ``own_qubits[i]``. Else,
    and always for a transpiled circuit, its qubits are the device's.
    """

    def __init__(
        self, circuit: Any, benchmarks: Sequence[Benchmarked], own_qubits: Sequence[int] | None
    ):
        if not isinstance(circuit, QuantumCircuit):
            raise ValueError(f"circuit must be a QuantumCircuit, not {circuit!r}.")
        self._benchmarks = benchmarks
        self._layout = circuit.layout
        self._physical: Sequence[int] = range(circuit.num_qubits)
        if own_qubits and len(own_qubits) == circuit.num_qubits and circuit.layout is None:
            self._physical = own_qubits
        elif own_qubits and circuit.num_qubits <= max(own_qubits):
            raise ValueError(
                f"circuit must be a QuantumCircuit of {len(own_qubits)} qubits or of the device's "
                f"width, not one of {circuit.num_qubits}."
            )
        of_measure_all = (
            c for register in circuit.cregs if register.name == "meas" for c in register
        )
        named = {circuit.find_bit(clbit).index for clbit in of_measure_all}
        items, self._last = without_last_readout(
            flatten(circuit, self._physical), benchmarks, named
        )
        self.layers: list[Layer] = layers_of(items, benchmarks)
        self.just_measured = _just_measured(self.layers)
        self.width = 1 + max(*self._physical, *(max(b.design.qubits) for b in benchmarks))

    @property
    def is_clifford(self) -> bool:
        """Whether a Pauli stays one throughout, which a condition other than a parity prevents."""
        conditions = (x.condition for x in self.layers if isinstance(x, ConditionalPauli))
        has_rotations = any(isinstance(layer, Rotation) for layer in self.layers)
        return not has_rotations and all(condition.is_parity for condition in conditions)

    def observed(self, observable: Any, parity: Iterable[int]) -> list[tuple[float, Observed]]:
        """List an observable's Paulis with their coefficients, each times the clbits ``parity``."""
        clbits = set(checks.integers(parity, "parity"))
        written = {c for layer in self.layers if isinstance(layer, Measured) for c in layer.clbits}
        if stray := sorted(clbits - written - self._last.keys()):
            raise ValueError(f"parity names the clbits {stray}, which no measurement writes.")
        read_last = paulis.pattern(self._last[clbit] for clbit in clbits & self._last.keys())
        found = []
        for label, coefficient in self._operator(observable).to_list():
            pauli = paulis.embed(paulis.from_label(label), self._physical)
            if clash := paulis.qubits_of(paulis.x_part(pauli) & read_last):
                raise ValueError(f"{label!r} has X or Y on qubit {clash[0]}, which parity reads.")
            end = pauli ^ paulis.Z * read_last
            of_mcms = frozenset(clbits - self._last.keys())
            found.append((float(coefficient.real), Observed(end, of_mcms)))
        return found

    def _operator(self, observable: Any) -> SparsePauliOp:
        if not isinstance(observable, str | Pauli | SparsePauliOp):
            raise ValueError(f"{observable!r} is not a Pauli label, a Pauli or a SparsePauliOp.")
        try:
            operator = SparsePauliOp(paulis.upper_case(observable))
            coefficients = operator.coeffs.astype(complex)
        except (QiskitError, TypeError):
            raise ValueError(
                f"{observable!r} is not a Pauli label from I, X, Y and Z, or a sum of them with "
                "numbers for coefficients."
            ) from None
        if np.abs(coefficients.imag).max() > 1e-12 or not np.isfinite(coefficients).all():
            raise ValueError(f"An observable needs real coefficients, not {coefficients}.")
        width, layout = len(self._physical), self._layout
        if layout and operator.num_qubits == len(layout.final_index_layout()) != width:
            return operator.apply_layout(layout)
        if operator.num_qubits != width:
            raise ValueError(f"{observable!r} is not a Pauli label of {width} letter(s), or a sum.")
        return operator

    def followed(self, observed: Observed) -> Term:
        """Go back through the layers of a Clifford circuit."""
        end, pending = observed  # those are the clbits whose readings are still due
        observable = stim.PauliString(paulis.to_label(end, self.width)[::-1])
        count = sum(len(layer.clbits) for layer in self.layers if isinstance(layer, Measured))
        factors: list[Factor] = []
        readings: list[int] = []
        unknown: set[int] = set()
        delayed: set[int] = set()
        sign, vanishes = 1, False
        for number, layer in reversed(list(enumerate(self.layers))):
            if isinstance(layer, Local):
                observable = observable.before(local.TABLEAUS[layer.clifford], layer.qubits)
            elif isinstance(layer, ConditionalPauli):
                if paulis.anticommute(_on(observable, layer.qubits), layer.letter):
                    pending ^= layer.condition.bits
                    sign *= -1 if layer.condition.constant else 1
            elif isinstance(layer, Wait):
                delayed.update(q for q in layer.qubits if observable[q])
            elif isinstance(layer, Gated):
                design = layer.benchmark.design
                where = f"{design.model.gate.name!r} on qubits {list(design.qubits)}"
                beta, measured = _on(observable, design.qubits), self.just_measured[number]
                after_mcm = (measured, beta) if measured else None
                factors.append(Factor(layer.benchmark, design.model.terms(beta), where, after_mcm))
                observable = observable.before(design.model.gate.tableau, design.qubits)
            elif isinstance(layer, Measured):
                benchmark, measured = layer.mcm
                qubits = benchmark.design.physical(measured)
                count -= len(measured)
                vanishes |= bool(paulis.x_part(_on(observable, qubits)))
                used = [k for k, clbit in enumerate(layer.clbits) if clbit in pending]
                readings += [count + k for k in used]
                pending = pending - set(layer.clbits)
                for k in used:  # a reading trades I for Z; with X or Y there, the term is 0 anyway
                    observable[qubits[k]] ^= 3
                factors += _of_mcm(layer, observable, [measured[k] for k in used])
                unknown.update(q for q in layer.unknown if observable[q])
        start = _on(observable, range(self.width))
        if vanishes or paulis.x_part(start):
            self._of_spam(0, end, factors)  # which checks that the qubits can be read
            return Term(sign, tuple(readings), 0, [], set(), set())
        factors += self._of_spam(start, end, factors)
        ideal = sign * int(observable.sign.real)
        return Term(sign, tuple(readings), ideal, factors, unknown, delayed)

    def homes(self, used: Sequence[Benchmarked]) -> Callable[[int], Benchmarked]:
        """Return the benchmark from which each qubit's preparation and last readout are taken.

        That is one that is ``used`` if possible, and one whose gate acts on the qubit, since only
        those know its gauge.
        """
        ordered = list(dict.fromkeys([*used, *self._benchmarks]))
        home: dict[int, Benchmarked] = {}
        for benchmark in ordered:
            for step in benchmark.design.model.gate.entangling_steps:
                home = dict.fromkeys(benchmark.design.physical(step.qubits), benchmark) | home
        for benchmark in ordered:
            home = dict.fromkeys(benchmark.design.qubits, benchmark) | home

        def home_of(qubit: int) -> Benchmarked:
            if qubit not in home:
                raise ValueError(f"The observable is on qubit {qubit}, which no benchmark has.")
            return home[qubit]

        return home_of

    def _of_spam(self, start: int, end: int, factors: list[Factor]) -> list[Factor]:
        home_of = self.homes([factor.benchmark for factor in reversed(factors)])
        qubits = paulis.qubits_of(start | end)
        home = {qubit: home_of(qubit) for qubit in qubits}
        found = []
        for benchmark in dict.fromkeys(home[q] for q in qubits):
            design = benchmark.design
            at_home = paulis.pattern(q for q in qubits if home[q] is benchmark)
            ends = (
                paulis.restrict(paulis.support(p) & at_home, design.qubits) for p in (start, end)
            )
            found.append(
                Factor(benchmark, design.spam_terms(*ends), "preparation and last readout")
            )
        return found


def _just_measured(layers: Sequence[Layer]) -> dict[int, tuple[int, ...]]:
    """Return, by each gate's number among the layers, its qubits that come from an MCM."""
    found: dict[int, tuple[int, ...]] = {}
    read: set[int] = set()
    for number, layer in enumerate(layers):
        if isinstance(layer, Measured):
            read.update(layer.mcm.benchmark.design.physical(layer.mcm.measured))
        elif isinstance(layer, Gated):
            qubits = layer.benchmark.design.qubits
            found[number] = tuple(place for place, q in enumerate(qubits) if q in read)
            read.difference_update(qubits)
    return found


def _on(observable: stim.PauliString, qubits: Iterable[int]) -> int:
    """Return the letters on some qubits as a Pauli of that width."""
    return sum(paulis.single(_FROM_STIM[observable[q]], i) for i, q in enumerate(qubits))


def _of_mcm(layer: Measured, entering: stim.PauliString, fed_forward: list[int]) -> list[Factor]:
    benchmark, measured = layer.mcm
    where = f"'measure' of qubit(s) {list(benchmark.design.physical(measured))}"
    passage = Passage(0, _on(entering, benchmark.design.qubits), paulis.pattern(fed_forward))
    factors = [Factor(benchmark, benchmark.design.terms(measured, [passage]), where)]
    for q, (lender, beside) in layer.waiting.items():
        if at_mcm := paulis.single(_on(entering, [q]), lender.design.qubits.index(q)):
            factors.append(Factor(lender, {Parameter(Kind.MCM, beside, pauli=at_mcm): 1}, where))
    return factors

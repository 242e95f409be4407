"""Learned noise for the layers of IBM's Estimator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cache

from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..clifford import paulis
from ..design.kinds import ExperimentKind
from ..fitted import FittedRun
from ..noise.channels import Generator, box_qubits
from ..pooling import Fits, Pooled
from ..program.clock import NO_TIME
from ..program.instructions import flatten
from ..program.operations import CliffordOperation, LocalClifford, Observable, Operation, walk_back
from ..program.reader import Program, clifford_operations
from .channels import checked_channel
from .idling import IdleRates, durations_of


def to_layer_noise_model(
    data: ExperimentData | Sequence[ExperimentData], layers: Iterable[CircuitInstruction]
) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    """Return the Estimator's ``options.resilience.layer_noise_model`` for some of its layers.

    Each map is as wide as its layer, and is indexed by the layer's qubits in ascending order. A
    layer that was benchmarked whole has its cross-talk and the noise of its idle qubits. One that
    is put together from smaller benchmarks has no cross-talk, and a warning says so. Its qubits get
    their ``idle_rate`` for as long as they wait for its slowest gate, if that was measured.

    Gauge-dependent fidelities are right only together with preparation and readout errors in the
    same gauge. The Estimator's own readout mitigation uses another gauge; see the manual's page on
    mitigation.

    Args:
        data: A run or a list of runs of :class:`CliffordMCMCycleBenchmark` or of a survey.
        layers: What the Estimator's ``find_unique_layers`` gives for circuits on the device's
            qubits. Layers without a two-qubit gate are left out.

    >>> from qiskit import QuantumCircuit
    >>> from qiskit.circuit.library import CXGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(gate_errors={("cx", (1, 0)): {"IX": 0.02}})  # X on qubit 1
    >>> experiment = CliffordMCMCycleBenchmark([1, 0], CXGate(), depths=[2, 6, 16], seed=1)
    >>> data = experiment.run(MCMSimulator(noise, seed=1))
    >>> circuit = QuantumCircuit(2)
    >>> with circuit.box():
    ...     _ = circuit.cx(1, 0)
    >>> ((_, lindblad),) = to_layer_noise_model(data, circuit.data)
    >>> [(letters, on) for letters, on, rate in lindblad.to_sparse_list() if rate > 0.005]
    [('X', [1])]
    """
    fits = Fits(data)
    benchmarks = [
        experiment
        for experiment in fits.of_kind(ExperimentKind.CLIFFORD)
        if experiment.design.model.gate.is_layer and experiment.design.placed_gates
    ]
    benchmarks.sort(key=lambda found: (-len(found.design.placed_gates), -found.design.num_qubits))
    generators_of: dict[Pooled, list[Generator]] = {}
    found, incomplete = [], []
    unmeasured: dict[int, float] = {}
    idle = cache(lambda: IdleRates([fits.alone(e) for e in fits.of_kind(ExperimentKind.CLIFFORD)]))
    for layer in layers:
        qubits = box_qubits(layer)
        outline, instructions = flatten(layer.operation.body)
        # Only the entangling gates are read, so the single-qubit ones may have parameters.
        gates = clifford_operations(Program(outline, qubits), instructions)
        if not gates:
            continue
        chosen, generators = _cover(gates, benchmarks), []
        for experiment in chosen:
            if experiment not in generators_of:
                generators_of[experiment] = layer_generators(fits.together(experiment))
            generators += generators_of[experiment]
        if len(chosen) > 1 or set(qubits) - set(chosen[0].design.qubits):
            incomplete.append([list(gate.qubits) for gate in gates])
            idling, lacking = _idling([fits.alone(e) for e in chosen], gates, qubits, idle())
            generators += idling
            unmeasured |= lacking
        if any(getattr(note, "site", None) == "before" for note in layer.operation.annotations):
            generators = _moved_before(generators, gates)
        found.append((layer, _on_qubits(generators, sorted(qubits))))
    if incomplete:
        of_idling = ""
        if unmeasured:
            of_idling = (
                f" So is the noise of the idle qubit(s) {sorted(unmeasured)}, likely up to "
                f"{max(unmeasured.values()):.1g} a layer, which calibrate_all_bases=True learns."
            )
        checks.warn(
            f"{len(incomplete)} layer(s), such as that of the gates on {incomplete[0]}, were not "
            "benchmarked whole. The cross-talk of their gates is left out, which model='sparse' "
            f"learns.{of_idling}"
        )
    return found


def _idling(
    fits: list[FittedRun], gates: list[CliffordOperation], qubits: list[int], idle: IdleRates
) -> tuple[list[Generator], dict[int, float]]:
    """Return the generators of the time that some benchmarks wait for the slowest, in one layer.

    A qubit in none of them has its single-qubit layer too. Waits come before the gates, as late as
    those can run. The likely loss of each qubit that has no idle rates is returned second.
    """
    busy = {q: max(durations_of(fit).steps) for fit in fits for q in fit.design.qubits}
    longest, generators, lacking = max(busy.values()), [], {}
    for qubit in qubits:
        if (seconds := longest - busy.get(qubit, 0.0)) < NO_TIME:
            continue
        if qubit not in idle.by_qubit:
            lacking[qubit] = seconds * idle.likely_loss(qubit)
            continue
        for letter in "XYZ":
            rate = seconds * idle.rate(qubit, letter)
            rate += 0.0 if qubit in busy else idle.of_layers[qubit][letter]
            error = paulis.from_letters(letter, [qubit])
            for gate in (gate for gate in gates if qubit in gate.qubits):
                (error,) = gate.images(error)
            generators.append(_generator(error, rate))
    return generators, lacking


def _generator(pauli: int, rate: float) -> Generator:
    on = paulis.qubits_of(pauli)
    return "".join(paulis.LETTERS[paulis.letter(pauli, q)] for q in on), on, rate


def _on_qubits(generators: list[Generator], qubits: list[int]) -> PauliLindbladMap:
    """Return the map whose qubit i is ``qubits[i]``; what lies on other qubits is traced out."""
    terms = []
    for letters, on, rate in generators:
        inside = {
            qubits.index(q): letter for letter, q in zip(letters, on, strict=True) if q in qubits
        }
        if inside and rate:
            terms.append(("".join(inside.values()), list(inside), rate))
    return PauliLindbladMap.from_sparse_list(terms, len(qubits)).simplify()


def _cover(gates: list[CliffordOperation], benchmarks: list[Pooled]) -> list[Pooled]:
    """Choose experiments whose gates together are those of a layer, the largest first."""
    left, chosen = list(gates), []
    taken: set[int] = set()
    for experiment in benchmarks:
        design = experiment.design
        matches = [next(filter(own.same_as, left), None) for own in design.placed_gates]
        busy = {q for gate in gates if gate not in matches for q in gate.qubits}
        if None not in matches and (busy | taken).isdisjoint(design.qubits):
            left = [gate for gate in left if gate not in matches]
            chosen.append(experiment)
            taken.update(design.qubits)
    if left:
        raise ValueError(
            f"The data have no benchmark of {left[0].gate.name!r} on qubits "
            f"{list(left[0].qubits)}, alone or in the layer of gates on "
            f"{[list(gate.qubits) for gate in gates]}."
        )
    return chosen


def layer_generators(fit: FittedRun) -> list[Generator]:
    """Return the generators that follow an experiment's two-qubit gates, on the device's qubits."""
    design = fit.design
    lindblad = checked_channel(fit.results).to_lindblad_map()
    placed = [(a, list(design.physical(on)), r) for a, on, r in lindblad.to_sparse_list()]
    ends = zip(design.model.gate.ends, design.qubits, strict=True)
    return _moved_before(placed, [LocalClifford((q,), end) for end, q in ends if end])


def _moved_before(generators: list[Generator], gates: Sequence[Operation]) -> list[Generator]:
    """Return G† P G for each generator P that follows some gates G on disjoint qubits."""
    found = []
    for letters, on, rate in generators:
        observable = Observable(paulis.from_letters(letters, on))
        for crossing in walk_back([g for g in gates if set(g.qubits) & set(on)], observable):
            observable = crossing.before
        found.append(_generator(observable.pauli, rate))
    return found

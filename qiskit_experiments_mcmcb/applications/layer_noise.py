"""Learned noise for the layers of IBM's Estimator."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import stim
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap
from qiskit_experiments.framework import ExperimentData

from ..design import local
from ..design.design import Design
from ..design.gate import Step
from ..fitted.cycle import FittedRun
from ..noise.channels import Generator, box_qubits
from ..storage.fits import Fits
from ..storage.pooling import Pooled
from .exports import checked_channel, lindblad_map
from .instructions import flatten
from .matching import same_gate


def to_layer_noise_model(
    data: ExperimentData | Sequence[ExperimentData], layers: Iterable[CircuitInstruction]
) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    """Return the Estimator's ``options.resilience.layer_noise_model`` for some of its layers.

    Each map is as wide as its layer, and is indexed by the layer's qubits in ascending order. A
    layer that was benchmarked whole has its cross-talk and the noise of its idle qubits. One that
    is put together from smaller benchmarks has neither, and a warning says so.

    An unlearnable split is only right beside preparation and readout in the same gauge, which the
    Estimator's own readout mitigation is not; see the manual's page on mitigation.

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
        for experiment in fits.of_kind("clifford")
        if experiment.design.model.gate.is_layer and gates_of(experiment.design)
    ]
    benchmarks.sort(key=lambda found: (-len(gates_of(found.design)), -found.design.num_qubits))
    generators_of: dict[Pooled, list[Generator]] = {}
    found, incomplete = [], []
    for layer in layers:
        qubits = box_qubits(layer)
        gates = [item for item in flatten(layer.operation.body, qubits) if isinstance(item, Step)]
        if not gates:
            continue
        chosen, generators = _cover(gates, benchmarks), []
        for experiment in chosen:
            if experiment not in generators_of:
                generators_of[experiment] = layer_generators(fits.together(experiment))
            generators += generators_of[experiment]
        if any(getattr(note, "site", None) == "before" for note in layer.operation.annotations):
            generators = _moved_before(generators, [(g.tableau, g.qubits) for g in gates])
        found.append((layer, _on_qubits(generators, sorted(qubits))))
        if len(chosen) > 1 or set(qubits) - set(chosen[0].design.qubits):
            incomplete.append([list(gate.qubits) for gate in gates])
    if incomplete:
        warnings.warn(
            f"{len(incomplete)} layer(s), such as that of the gates on {incomplete[0]}, were not "
            "benchmarked whole. Their idle qubits are taken to be free of noise, and their gates "
            "of cross-talk; model='sparse' learns both.",
            stacklevel=2,
        )
    return found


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


def gates_of(design: Design) -> list[Step]:
    """Return an experiment's gates on two or more qubits, placed on the device."""
    steps = design.model.gate.entangling_steps
    return [Step(step.name, design.physical(step.qubits), step.images) for step in steps]


def _cover(gates: list[Step], benchmarks: list[Pooled]) -> list[Pooled]:
    """Choose experiments whose gates together are those of a layer, the largest first."""
    left, chosen = list(gates), []
    taken: set[int] = set()
    for experiment in benchmarks:
        design = experiment.design
        matches = [next((g for g in left if same_gate(g, step)), None) for step in gates_of(design)]
        busy = {q for gate in gates if gate not in matches for q in gate.qubits}
        if None not in matches and (busy | taken).isdisjoint(design.qubits):
            left = [gate for gate in left if gate not in matches]
            chosen.append(experiment)
            taken.update(design.qubits)
    if left:
        raise ValueError(
            f"The data have no benchmark of {left[0].name!r} on qubits {list(left[0].qubits)}, "
            f"alone or in the layer of gates on {[list(gate.qubits) for gate in gates]}."
        )
    return chosen


def layer_generators(fit: FittedRun) -> list[Generator]:
    """Return the generators that follow an experiment's two-qubit gates, on the device's qubits."""
    design = fit.design
    lindblad = lindblad_map(checked_channel(fit.results), nonnegative=True)
    placed = [(a, list(design.physical(on)), r) for a, on, r in lindblad.to_sparse_list()]
    ends = zip(design.model.gate.ends, design.qubits, strict=True)
    return _moved_before(placed, [(local.TABLEAUS[end], [q]) for end, q in ends if end])


def _moved_before(
    generators: list[Generator], gates: Sequence[tuple[stim.Tableau, Any]]
) -> list[Generator]:
    """Return G† P G for each generator P that follows some gates G on disjoint qubits."""
    found = []
    for letters, on, rate in generators:
        pauli = stim.PauliString(1 + max([*on, *(q for _, qubits in gates for q in qubits)]))
        for letter, q in zip(letters, on, strict=True):
            pauli[q] = letter
        for tableau, qubits in gates:
            pauli = pauli.before(tableau, qubits) if set(qubits) & set(on) else pauli
        moved = pauli.pauli_indices()
        found.append(("".join("IXYZ"[pauli[q]] for q in moved), moved, rate))
    return found

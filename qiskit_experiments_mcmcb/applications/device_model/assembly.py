"""Putting the parts of a device's model together."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from qiskit.quantum_info import PauliLindbladMap
from qiskit_experiments.framework import ExperimentData

from ...simulation import DeviceNoise
from ...solution.assumptions import default_assumption
from ...storage.fits import experiments_in
from .gates import add_pulses_and_leaks, gate_noise
from .gauges import move_to_physical
from .mcms import add_markovianity_test, add_mcms, mcm_fields
from .parts import McmEstimates, Numbers
from .spam import add_spam, spam_fields

_MOST_WARNINGS = 4


def to_device_noise(data: ExperimentData | Sequence[ExperimentData]) -> DeviceNoise:
    """Return a model of the device, for :class:`MCMSimulator` and :func:`to_stim_circuit`.

    It has the gates, the MCMs' flips, relaxation, misreads, leakage and noise on neighbours, the
    preparation and the last readout, all in one gauge: that of the runs' assumption, or if
    that has negative error rates the nearest without. A qubit that is in several experiments gets
    their mean. Whatever no experiment has measured is free of noise, and a
    warning names what is bad or was left out. The manual's page on mitigation lists the
    approximations.

    Args:
        data: A run or a list of runs of any of this package's experiments, live or loaded.

    >>> from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
    >>> device = MCMSimulator(DeviceNoise(relaxation_after=0.02, misread_1=0.05), seed=1)
    >>> noise = to_device_noise(MCMCycleBenchmark([3], seed=1).run(device, shots=1000))
    >>> print(f"{noise.at('relaxation_after', 3):.2f} {noise.at('misread_1', 3):.2f}")
    0.02 0.05
    """
    parts = experiments_in(data)
    cycles = [part for part in parts if part.design.experiment != "markov"]
    doubts: list[str] = []
    numbers, spam = Numbers(), Numbers()
    for part in cycles:
        if part.assumption == "none":  # preparation and readout need a gauge that an MCM gives
            part.assumption = default_assumption(part.design.protocol)
        add_pulses_and_leaks(part, numbers, doubts.append)
    if moved := move_to_physical(cycles):
        doubts.append(
            f"the assumption gives negative error rates on qubits {moved}, so their split is the "
            "nearest one without any, and differs from the results"
        )
    by_instruction: dict[str, McmEstimates] = defaultdict(McmEstimates)
    gates: dict[Any, Any] = {}
    layers = {}
    # A gate has the channel that was learned alone, if there is one, and else that in a layer.
    for part in sorted(cycles, key=lambda part: -part.design.num_qubits):
        design = part.design
        if design.gate is not None:
            channels, generators = gate_noise(part, numbers, doubts.append)
            gates |= channels
            if generators:
                lindblad = PauliLindbladMap.from_sparse_list(generators, 1 + max(design.qubits))
                layers[tuple(sorted(pair for _, pair in channels))] = lindblad
        if part.evidence.layers:
            add_mcms(part, numbers, by_instruction[design.mcm_instruction], doubts.append)
        add_spam(part, numbers, spam, doubts.append)
    benchmarked = {
        (part.design.mcm_instruction, q)
        for part in cycles
        for measured in part.evidence.layers
        for q in part.benchmark.physical(measured)
    }
    for part in (part for part in parts if part not in cycles):
        name = part.design.mcm_instruction
        qubits = [
            q for q in part.benchmark.physical(part.design.measured) if (name, q) not in benchmarked
        ]
        add_markovianity_test(part, qubits, by_instruction[name], doubts.append)
    variants = {name: mcm_fields(found) for name, found in by_instruction.items()}
    plain = variants.pop("measure", None) or next(iter(variants.values()), {})
    if doubts := list(dict.fromkeys(doubts)):
        more = f"; and {len(doubts) - _MOST_WARNINGS} more" * (len(doubts) > _MOST_WARNINGS)
        warnings.warn(f"In this model, {'; '.join(doubts[:_MOST_WARNINGS])}{more}.", stacklevel=2)
    everyone = {q for part in cycles for q in part.design.qubits}
    fields: dict[str, Any] = {**numbers.fields(), **spam_fields(spam, everyone), **plain}
    return DeviceNoise(
        gate_errors=gates, layer_errors=list(layers.items()), by_instruction=variants, **fields
    )

"""Putting a device's model together."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_experiments.framework import ExperimentData

from ...fitted.cycle import FittedRun, with_calibrated_mcms
from ...simulation import DeviceNoise
from ...solution.assumptions import default_assumption
from ...storage.fits import Fits
from .estimates import Doubts, McmEstimates
from .gates import gate_noise, pulses_and_leaks
from .gauges import in_physical_gauge
from .mcms import add_mcms, add_tested_qubit
from .spam import SpamEstimates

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
    fits, doubts = Fits(data), Doubts()
    cycles = with_calibrated_mcms(
        [_with_a_gauge(fits.alone(e)) for e in fits.of_kind("clifford", "mcm")]
    )
    of_gates = pulses_and_leaks(cycles, doubts)
    cycles = in_physical_gauge(cycles, doubts)
    # A gate has the channel that was learned alone, if there is one, and else that in a layer.
    cycles.sort(key=lambda fit: -fit.design.num_qubits)
    gates: dict[Any, Any] = {}
    layers = {}
    by_instruction: dict[str, McmEstimates] = defaultdict(McmEstimates)
    spam = SpamEstimates()
    for fit in cycles:
        if fit.design.gate is not None:
            channels, generators = gate_noise(fit, of_gates, doubts)
            gates |= channels
            if generators:
                lindblad = PauliLindbladMap.from_sparse_list(generators, 1 + max(fit.design.qubits))
                layers[tuple(sorted(pair for _, pair in channels))] = lindblad
        if fit.evidence.layers:
            add_mcms(fit, of_gates, by_instruction[fit.design.mcm_instruction], doubts)
        spam.add(fit, of_gates, doubts)
    _add_tests(fits, cycles, by_instruction, doubts)
    variants = {name: estimates.fields() for name, estimates in by_instruction.items()}
    plain = variants.pop("measure", None)
    if plain is None and variants:
        name, plain = next(iter(variants.items()))
        doubts.append(f"'measure' was not benchmarked, and has the noise of {name!r}")
    doubts[:0] = _on_waiting(cycles, by_instruction)  # first, as it is a code's largest error
    _warn(doubts)
    fields: dict[str, Any] = {**of_gates.fields(), **spam.fields(), **(plain or {})}
    return DeviceNoise(
        gate_errors=gates, layer_errors=list(layers.items()), by_instruction=variants, **fields
    )


def _on_waiting(cycles: Sequence[FittedRun], by_instruction: dict[str, McmEstimates]) -> list[str]:
    """Name the qubits of gates whose noise beside another qubit's MCM was not learned."""
    in_gates = {qubit for fit in cycles if fit.design.gate for qubit in fit.design.qubits}
    found = []
    for estimates in by_instruction.values():
        learned = {
            qubit
            for qubit, waits in estimates.waiting.items()
            if any(np.isfinite(wait.rates).all() for wait in waits)
        }
        if lacking := sorted(in_gates.union(estimates.waiting) - learned):
            what = "dephasing" if estimates.waiting.keys() >= set(lacking) else "noise"
            which = str(lacking) if len(lacking) < 9 else f"{len(lacking)} in all"
            found.append(
                f"the {what} of waiting qubits is left out ({which}), which "
                "calibrate_all_bases=True or an MCMCycleBenchmark learns"
            )
    return found


def _with_a_gauge(fit: FittedRun) -> FittedRun:
    """Preparation and readout need a gauge, which a convention for the gate does not give."""
    if fit.assumption.splits_by_convention:
        return fit.assuming(default_assumption(fit.design))
    return fit


def _add_tests(
    fits: Fits, cycles: Sequence[FittedRun], by_instruction: dict[str, McmEstimates], doubts: Doubts
) -> None:
    """Add what Markovianity tests say about the MCMs that no cycle benchmark has."""
    benchmarked = {
        (fit.design.mcm_instruction, qubit)
        for fit in cycles
        for qubit in fit.design.physical(chain(*fit.evidence.layers))
    }
    for experiment in fits.of_kind("markov"):
        design = experiment.design
        estimates = by_instruction[design.mcm_instruction]
        if design.gate is not None:
            doubts.append(
                f"the Markovianity test on {list(design.qubits)} is left out, as it has a gate"
            )
            continue
        for tested in fits.test(experiment).qubits:
            if (design.mcm_instruction, tested.qubit) not in benchmarked:
                add_tested_qubit(design, tested, estimates, doubts)


def _warn(doubts: Doubts) -> None:
    distinct = list(dict.fromkeys(doubts))
    shown = distinct[:_MOST_WARNINGS]
    if len(distinct) > len(shown):
        shown.append(f"and {len(distinct) - len(shown)} more")
    if shown:
        warnings.warn(f"In this model, {'; '.join(shown)}.", stacklevel=3)

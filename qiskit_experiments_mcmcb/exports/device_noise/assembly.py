"""Combining the fits of several experiments into one ``DeviceNoise``."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_experiments.framework import ExperimentData

from ... import checks
from ...design.kinds import ExperimentKind, ModelKind
from ...fitted import FittedRun, with_calibrated_mcms
from ...pooling import Fits
from ...program.schedule import LATENCY, PULSE
from ...simulation import DeviceNoise
from ...solution.assumptions import default_assumption
from ..idling import IdleRates
from .estimates import Caveats, McmEstimates
from .gates import as_standard_gate, gate_noise, no_model_of, pulses_and_leaks
from .gauge import SpamEstimates, in_physical_gauge
from .mcms import add_mcms, add_tested_qubit
from .resets import add_reset

_MOST_WARNINGS = 4


def to_device_noise(data: ExperimentData | Sequence[ExperimentData]) -> DeviceNoise:
    """Return a model of the device, for :class:`MCMSimulator` and :func:`to_stim_circuit`.

    The model covers the gates, the preparation, the last readout, idle qubits, resets, and the MCMs
    with their flips, relaxation, misreads, leakage and noise on neighbours. All are in the gauge
    that the runs' assumption fixes or, if that makes an error rate negative, in the nearest gauge
    that does not. Estimates of the same qubit are averaged over the experiments. Whatever no
    experiment has measured is free of noise, and a warning names what is bad or was left out. The
    manual's page on mitigation lists the approximations.

    Args:
        data: A run or a list of runs of any of this package's experiments, live or loaded.

    >>> from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
    >>> device = MCMSimulator(DeviceNoise(relaxation_after=0.02, misread_1=0.05), seed=1)
    >>> noise = to_device_noise(MCMCycleBenchmark([3], seed=1).run(device, shots=1000))
    >>> print(f"{noise.at('relaxation_after', 3):.2f} {noise.at('misread_1', 3):.2f}")
    0.02 0.05
    """
    fits, caveats = Fits(data), Caveats()
    cycles = with_calibrated_mcms(
        [
            _with_a_gauge(fits.alone(e))
            for e in fits.of_kind(ExperimentKind.CLIFFORD, ExperimentKind.MCM)
        ]
    )
    gate_estimates = pulses_and_leaks(cycles, caveats)
    cycles = in_physical_gauge(cycles, caveats)
    # Wide experiments come first, so a gate's own benchmark overwrites its channel in a layer.
    cycles.sort(key=lambda fit: -fit.design.num_qubits)
    gates: dict[Any, Any] = {}
    layers, in_layers = {}, Counter[Any]()
    by_instruction: dict[str, McmEstimates] = defaultdict(McmEstimates)
    spam, idle = SpamEstimates(), IdleRates(cycles)
    for fit in cycles:
        if any(stray.pauli | stray.inverted for stray in fit.run.strays.of_readouts.values()):
            raise no_model_of(fit)
        if fit.design.gate is not None:
            channels, generators = gate_noise(fit, gate_estimates, idle, caveats)
            if fit.design.model_kind is ModelKind.SPARSE:
                in_layers.update(channels.keys())
            gates |= channels
            if generators:
                lindblad = PauliLindbladMap.from_sparse_list(generators, 1 + max(fit.design.qubits))
                layers[tuple(sorted(pair for _, pair in channels))] = lindblad
        if fit.evidence.layers:
            add_mcms(fit, gate_estimates, by_instruction[fit.design.mcm_instruction], caveats)
        if reset := fit.design.reset_instruction:
            add_reset(fit, gate_estimates, by_instruction[reset], caveats)
        spam.add(fit, gate_estimates, caveats)
    if repeated := sorted(pair for (_, pair), count in in_layers.items() if count > 1):
        caveats.append(
            f"the gates on {repeated} are in several layers, and have one channel in all of them"
        )
    _add_markovianity_tests(fits, cycles, by_instruction, caveats)
    variants = {name: estimates.fields() for name, estimates in by_instruction.items()}
    plain = variants.pop("measure", None)
    if plain is None and variants:
        name, plain = next(iter(variants.items()))
        caveats.append(f"'measure' was not benchmarked, and has the noise of {name!r}")
    # Idling during MCMs is the largest error of an error-correcting code, so it is named first.
    in_gates = {qubit for fit in cycles if fit.design.gate for qubit in fit.design.qubits}
    caveats[:0] = _unlearned_idle_noise(in_gates, by_instruction) + idle.caveats(in_gates)
    _warn(caveats)
    fields: dict[str, Any] = {**gate_estimates.fields(), **spam.fields(), **(plain or {})}
    return DeviceNoise(
        gate_errors=gates,
        layer_errors=list(layers.items()),
        idle_rates=idle.by_qubit,
        durations=_durations(cycles),
        reset_error={},  # so that a reset that was not learned draws a warning
        by_instruction=variants,
        **fields,
    )


def _durations(cycles: Sequence[FittedRun]) -> dict[str, Any]:
    """Return the durations that the runs have kept, as that field of ``DeviceNoise``."""
    found: dict[str, Any] = defaultdict(dict)
    for fit in cycles:
        design, durations = fit.design, fit.equations.durations
        if durations is None:
            continue
        of_each_qubit = {
            PULSE: durations.layer / 2,
            "measure": durations.readout,
            design.mcm_instruction: durations.mcm,
            design.reset_instruction or "reset": durations.reset,
        }
        for name, seconds in of_each_qubit.items():
            found[name].update(dict.fromkeys(zip(design.qubits), seconds))
        # The MCMs within a gate's benchmark have its durations, but none of its steps.
        for step, seconds in zip(design.placed_gates, durations.steps, strict=False):
            if standard := as_standard_gate(step):
                found[standard[0]][step.qubits] = seconds
        given = {"dt": durations.dt, LATENCY: durations.latency}
        found.update({name: seconds for name, seconds in given.items() if seconds})
    return dict(found)


def _unlearned_idle_noise(in_gates: set[int], by_instruction: dict[str, McmEstimates]) -> list[str]:
    """Name the qubits whose noise while they wait for another qubit's MCM was not learned."""
    found = []
    for estimates in (x for name, x in by_instruction.items() if "reset" not in name):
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
    """Switch to the default assumption if the fit's own fixes no gauge for the SPAM errors."""
    if fit.assumption.splits_by_convention:
        return fit.assuming(default_assumption(fit.design))
    return fit


def _add_markovianity_tests(
    fits: Fits,
    cycles: Sequence[FittedRun],
    by_instruction: dict[str, McmEstimates],
    caveats: Caveats,
) -> None:
    """Add what Markovianity tests say about the MCMs that no cycle benchmark has."""
    benchmarked = {
        (fit.design.mcm_instruction, qubit)
        for fit in cycles
        for qubit in fit.design.physical(chain(*fit.evidence.layers))
    }
    for experiment in fits.of_kind(ExperimentKind.MARKOV):
        design = experiment.design
        estimates = by_instruction[design.mcm_instruction]
        if design.gate is not None:
            caveats.append(
                f"the Markovianity test on {list(design.qubits)} is left out, as it has a gate"
            )
            continue
        for tested in fits.test(experiment).qubits:
            if (design.mcm_instruction, tested.qubit) not in benchmarked:
                add_tested_qubit(design, tested, estimates, caveats)


def _warn(caveats: Caveats) -> None:
    distinct = list(dict.fromkeys(caveats))
    shown = distinct[:_MOST_WARNINGS]
    if len(distinct) > len(shown):
        shown.append(f"and {len(distinct) - len(shown)} more")
    if shown:
        checks.warn(f"In this model, {'; '.join(shown)}.")

"""The learned errors, in the form in which Qiskit's transpiler reads a calibration."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from statistics import fmean

from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ExperimentData

from ..design.symmetry import is_native
from ..fitted.cycle import FittedRun
from ..storage.fits import Fits

#: These differ only by one-qubit gates, so that a benchmark of one runs as the device's own.
_LIKE_A_CZ = ("cz", "ecr", "cx")
#: What a calibration counts as a readout's error, and the share of the prepared states that has it.
_READOUT = {"readout_error": 1.0, "pre_measurement_decay": 0.5, "pre_measurement_excitation": 1.0}
#: An instruction's name, its qubits, and its error, which is None if the result is bad.
_Learned = tuple[str, tuple[int, ...], float | None]


def to_target(data: ExperimentData | Sequence[ExperimentData], backend: BackendV2) -> Target:
    """Return a copy of a backend's target with the learned errors, for ``transpile(target=...)``.

    A two-qubit gate gets its ``gate_error``, in both directions. A run that is not monitored has
    only the dressed gate's error, which is used with a warning. The MCM instruction that was
    benchmarked gets its misreads and its flips before the projection, averaged over 0 and 1.
    Several runs give their mean. What was not learned, or is bad, keeps the calibration's error.

    Raises:
        ValueError: If the runs have learned nothing that the target has.

    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMCycleBenchmark, MCMSimulator
    >>> today = MCMSimulator(DeviceNoise(misread_0=0.02, misread_1=0.04), seed=1)
    >>> data = MCMCycleBenchmark([0], depths=[2, 4, 8], seed=1).run(today)
    >>> round(to_target(data, MCMSimulator())["measure"][0,].error, 2)
    0.03
    """
    if not isinstance(getattr(backend, "target", None), Target):
        raise TypeError(f"backend must be a BackendV2, not {backend!r}.")
    fits, target = Fits(data), deepcopy(backend.target)
    errors, bad = defaultdict(list), set()
    for fit in map(fits.together, fits.of_kind("clifford", "mcm")):
        for name, qubits, error in (*_gates(fit), *_readouts(fit)):
            if name in target and qubits in target[name]:
                if error is None:
                    bad.add((name, qubits))
                else:
                    errors[name, qubits].append(max(error, 0.0))
    if not errors:
        raise ValueError(f"The runs have no good result for any instruction of {backend.name}.")
    if kept := sorted({tuple(sorted(qubits)) for _, qubits in bad - errors.keys()}):
        warnings.warn(f"The results on {kept} are bad, so the calibration's stay.", stacklevel=2)
    for (name, qubits), values in errors.items():
        duration = getattr(target[name][qubits], "duration", None)
        properties = InstructionProperties(duration, fmean(values))
        target.update_instruction_properties(name, qubits, properties)
    return target


def _gates(fit: FittedRun) -> Iterator[_Learned]:
    gate, results = fit.design.gate, fit.results
    if gate is None or not is_native(gate):
        return
    found = [(row, row.value.n) for row in results.named("gate_error")]
    if not found and (row := results.process_fidelity) and len(row.qubits) == 2:
        warnings.warn(
            f"protocol={fit.design.protocol.name!r} does not measure the bare gate, so the errors "
            "include a layer of one-qubit gates. protocol='monitored' separates them.",
            stacklevel=3,
        )
        found = [(row, 0.8 * (1 - row.value.n))]
    for row, error in found:
        for name in _LIKE_A_CZ:
            for qubits in (row.qubits, row.qubits[::-1]):
                yield name, qubits, None if row.reason else error


def _readouts(fit: FittedRun) -> Iterator[_Learned]:
    totals: dict[tuple[int, ...], float] = defaultdict(float)
    for row in fit.results.named(*_READOUT):
        totals[row.qubits] += 0 if row.reason else _READOUT[row.name] * row.value.n
    misreads = fit.results.named("readout_error")
    for row in misreads:
        layers = sum(other.qubits == row.qubits for other in misreads)
        error = None if row.reason else totals[row.qubits] / layers
        yield fit.design.mcm_instruction, row.qubits, error

"""The learned errors, in the form in which Qiskit's transpiler reads a calibration."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import deepcopy
from statistics import fmean

from qiskit.providers import BackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..design.kinds import ExperimentKind
from ..design.symmetry import is_native
from ..fitted import FittedRun
from ..pooling import Fits, runs_of

#: These differ only by single-qubit gates, so that a benchmark of one runs as the device's own.
_LIKE_A_CZ = ("cz", "ecr", "cx")
#: What a calibration counts as a readout's error, and the share of the prepared states that has it.
_READOUT = {"readout_error": 1.0, "pre_measurement_decay": 0.5, "pre_measurement_excitation": 1.0}
#: The names of our simulator and of Aer, with the device that they were made from, if any.
_SIMULATOR = re.compile(r"(mcm|aer)_simulator\w*(\((?P<device>.+)\))?")
#: An instruction's name, its qubits, and its error, which is None if the result is bad.
_Learned = tuple[str, tuple[int, ...], float | None]


def to_target(data: ExperimentData | Sequence[ExperimentData], backend: BackendV2) -> Target:
    """Return a copy of a backend's target with the learned errors, for ``transpile(target=...)``.

    A two-qubit gate gets its ``gate_error``, in both directions. A run that is not monitored has
    only the dressed gate's error, which is used with a warning. The MCM instruction that was
    benchmarked gets its misreads and its flips before the projection, averaged over 0 and 1,
    and a reset its ``reset_error``. Several runs give their mean. What was not learned, or is bad,
    keeps the calibration's error.

    Raises:
        ValueError: If the runs are of another device, or have learned nothing that the target has.

    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMCycleBenchmark, MCMSimulator
    >>> today = MCMSimulator(DeviceNoise(misread_0=0.02, misread_1=0.04), seed=1)
    >>> data = MCMCycleBenchmark([0], depths=[2, 4, 8], seed=1).run(today)
    >>> round(to_target(data, MCMSimulator())["measure"][0,].error, 2)
    0.03
    """
    if not isinstance(getattr(backend, "target", None), Target):
        raise TypeError(f"backend must be a BackendV2, not {backend!r}.")
    runs = runs_of(data)
    _require_same_device({run.backend_name for run in runs if run.backend_name}, backend.name)
    fits, target = Fits(runs), deepcopy(backend.target)
    errors, bad = defaultdict(list), set()
    for fit in map(fits.together, fits.of_kind(ExperimentKind.CLIFFORD, ExperimentKind.MCM)):
        for name, qubits, error in (*_gates(fit), *_readouts(fit)):
            if name in target and qubits in target[name]:
                if error is None:
                    bad.add((name, qubits))
                else:
                    errors[name, qubits].append(max(error, 0.0))
    if not errors:
        raise ValueError(f"The runs have no good result for any instruction of {backend.name}.")
    if kept := sorted({tuple(sorted(qubits)) for _, qubits in bad - errors.keys()}):
        checks.warn(f"The results on {kept} are bad, so the calibration's stay.")
    for (name, qubits), values in errors.items():
        duration = getattr(target[name][qubits], "duration", None)
        properties = InstructionProperties(duration, fmean(values))
        target.update_instruction_properties(name, qubits, properties)
    return target


def _device_behind(name: str) -> str | None:
    """Return the device that a backend of this name is or simulates, unless it does not say."""
    if simulator := _SIMULATOR.fullmatch(name):
        return simulator["device"] and _device_behind(simulator["device"])
    return name


def _require_same_device(of_runs: set[str], of_backend: str) -> None:
    """Refuse another device's runs, and warn if a simulator's name leaves that open."""
    for name in sorted(of_runs - {of_backend}):
        learned_on, wanted = _device_behind(name), _device_behind(of_backend)
        if learned_on is None or wanted is None:
            checks.warn(f"The runs are of {name!r}, which is taken to be {of_backend!r}.")
        elif learned_on != wanted:
            raise ValueError(
                f"The runs are of {name!r}, so their errors are not those of {of_backend!r}."
            )


def _gates(fit: FittedRun) -> Iterator[_Learned]:
    gate, results = fit.design.gate, fit.results
    if gate is None or not is_native(gate):
        return
    for row in (row for row in results.named("gate_error") if len(row.qubits) == 2):
        error = row.value.n
        if row.extra["includes_layer"]:
            checks.warn(
                f"protocol={fit.design.protocol.name!r} does not measure the bare gate, so the "
                "errors include a layer of single-qubit gates. protocol='auto' separates them."
            )
        elif (of_waits := row.extra["systematic_error"]) > row.value.s:
            checks.warn(
                f"Up to {of_waits:.2g} of the error {error:.2g} on qubits {list(row.qubits)} may "
                "be a wait for slower gates, whose noise the run did not measure. Run it again."
            )
        for name in _LIKE_A_CZ:
            for qubits in (row.qubits, row.qubits[::-1]):
                yield name, qubits, None if row.reason else error


def _readouts(fit: FittedRun) -> Iterator[_Learned]:
    if reset := fit.design.reset_instruction:
        # A calibration's error of a measurement with reset is that of its reading.
        for row in fit.results.named("readout_error") or fit.results.named("reset_error"):
            yield reset, row.qubits, None if row.reason else row.value.n
        return
    totals: dict[tuple[int, ...], float] = defaultdict(float)
    for row in fit.results.named(*_READOUT):
        totals[row.qubits] += 0 if row.reason else _READOUT[row.name] * row.value.n
    misreads = fit.results.named("readout_error")
    for row in misreads:
        layers = sum(other.qubits == row.qubits for other in misreads)
        error = None if row.reason else totals[row.qubits] / layers
        yield fit.design.mcm_instruction, row.qubits, error

"""The commands that run an experiment on a simulated or real device."""

from __future__ import annotations

import shlex
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..circuits.device import Device
from ..circuits.native import standard_gate
from ..experiments.cycle_benchmarks import CliffordMCMCycleBenchmark
from ..experiments.markovianity import BinomialMarkovianityTest
from ..experiments.plan import Plan
from ..experiments.submission import SubmittingExperiment
from ..experiments.survey import LayerSurvey, device_survey
from ..running import dry_runs
from ..running.target_backend import TargetBackend
from ..simulation import MCMSimulator
from ..storage.records import live_data
from ..storage.result_table import results_in
from . import backends, output, readout_files
from .interruption import on_interruption
from .saving import saved_first, service_for_saving

DEFAULT_FAKE = "FakePittsburgh"
#: A run on a real device costs QPU time, so it is always saved: here, unless --database is given.
_DEFAULT_DATABASE = Path("results.db")
#: MCM noise that no calibration reports. The paper's MCMs excite a qubit with probability 0.0009.
#: When is unknown, so the split is an uneven one, which no assumption has. The leakage is typical.
_EXCITATION_BEFORE, _EXCITATION_AFTER = 0.0002, 0.0007
_LEAKAGE = 0.0006
#: The native gate's angles about its first qubit's axis, its second's, and both. The last is a
#: conditional phase of 37 mrad, the median in the calibration of Willow that cirq-google ships.
_ANGLES = (0.02, -0.016, -0.0185)
_GENERATORS = {"cz": ("IZ", "ZI", "ZZ"), "cx": ("IZ", "XI", "XZ"), "ecr": ("IZ", "XI", "XZ")}
_TYPICAL_MCM = {
    "excitation_before": _EXCITATION_BEFORE,
    "excitation_after": _EXCITATION_AFTER,
    "leakage_from_1": _LEAKAGE,
    "leakage_stay": 0.94,
    "leakage_returns_to_1": 1.0,
    "leaked_reads_1": 0.8,
}


def run_gate(options: Namespace) -> None:
    """Learn one two-qubit gate."""
    device, gate = _device(options), standard_gate(options.gate)
    qubits = list(options.qubits or backends.best_pair(device))
    backend = _backend(options, device, gate_angles=_angles(device, qubits), **_TYPICAL_MCM)
    experiment = CliffordMCMCycleBenchmark(
        qubits,
        gate,
        protocol=options.protocol,
        num_samples=options.num_samples,
        precision=options.precision,
        qpu_seconds=options.qpu_seconds,
        seed=options.seed,
        backend=backend,
    )

    def show(data: ExperimentData) -> None:
        truth = None if options.ibm else backend.true_fidelities(gate, qubits)
        output.print_summary(results_in(data))
        output.print_fidelities(data, truth)

    title = f"{gate.name} on qubits {qubits} of {device.name}"
    angles = ", ".join(f"{1e3 * angle:g}" for angle in _ANGLES)
    added = (
        f",\nwith coherent angles of {angles} mrad, and MCMs that leak from 1 by {_LEAKAGE}\n"
        f"and excite by {_EXCITATION_BEFORE} before the projection and {_EXCITATION_AFTER} after it"
    )
    _run(experiment, options, title, show, suffix=f"_{gate.name}", added=added)


def _angles(device: BackendV2, qubits: list[int]) -> dict[Any, dict[str, float]]:
    """Return the ``gate_angles`` of a pair's native gate, if it has one."""
    if not set(qubits) <= set(range(device.num_qubits)) or len(set(qubits)) != 2:
        return {}  # the experiment names what is wrong
    name, pair = Device(device.target, tuple(qubits)).native_gate(0, 1) or ("", ())
    if name not in _GENERATORS:
        return {}
    on = tuple(qubits[index] for index in pair)
    return {(name, on): dict(zip(_GENERATORS[name], _ANGLES, strict=True))}


def run_survey(options: Namespace) -> None:
    """Learn the native gate of all couplers, or of those among some qubits."""
    device = _device(options)
    backend = _backend(options, device)
    couplers = options.couplers
    if options.qubits and couplers:
        raise ValueError("--qubits and --couplers both choose the couplers; give one of them.")
    if options.qubits:
        edges = device.target.build_coupling_map() or ()
        couplers = [edge for edge in edges if set(edge) <= set(options.qubits)]
        if uncoupled := sorted(set(options.qubits).difference(*couplers)):
            raise ValueError(f"The qubits {uncoupled} are coupled to no other of {options.qubits}.")
    survey = device_survey(
        backend,
        couplers,
        model=options.model,
        protocol=options.protocol,
        precision=options.precision,
        qpu_seconds=options.qpu_seconds,
        seed=options.seed,
        **output.given_flags(options, "distance"),
    )
    if options.num_samples is not None:
        survey.set_experiment_options(num_samples=options.num_samples)
    survey.analysis.set_options(**output.given_flags(options, "workers"))
    surveyed = f"{survey.num_experiments} couplers"
    if isinstance(survey, LayerSurvey):
        surveyed = f"{sum(map(len, survey.layers))} couplers in {len(survey.layers)} layer(s)"
    _run(survey, options, f"Survey of {surveyed} of {device.name}", output.print_results)


def run_markov(options: Namespace) -> None:
    """Test some qubits' readouts for memory, or those in a file."""
    if options.record:
        readout_files.run(options)
        return
    readout_files.require_no_flags(options)
    device = _device(options)
    backend = _backend(options, device)
    gate = standard_gate(options.gate) if options.gate else None
    best = backends.best_pair(device) if gate else [backends.best_qubit(device)]
    qubits = list(options.qubits or best)
    test = BinomialMarkovianityTest(
        qubits,
        qubits[:1] if gate else qubits,
        gate=gate,
        depth=options.depth,
        num_samples=options.num_samples,
        seed=options.seed,
        backend=backend,
    )
    title = f"Markovianity test on qubits {qubits} of {device.name}"
    _run(test, options, title, output.print_results)


def _device(options: Namespace) -> BackendV2:
    """Return the real device or the snapshot that is named. Circuits for files need neither."""
    if options.format and not options.save_circuits:
        raise ValueError(f"--format {options.format} is for the files of --save-circuits.")
    if options.ibm:
        return backends.ibm_backend(options.ibm, options.account, options.calibration_id)
    for flag in ("account", "calibration-id", "yes", "dry-run"):
        if getattr(options, flag.replace("-", "_")):
            raise ValueError(f"--{flag} is for a real device; name one with --ibm.")
    if options.save_circuits and not options.backend:
        return _described_device(options)
    return backends.fake_backend(options.backend or DEFAULT_FAKE)


def _described_device(options: Namespace) -> BackendV2:
    """Return a device that has just the qubits, the couplers and the gate that the flags name."""
    qubits = options.qubits or []
    if "couplers" not in options:
        couplers = [qubits if len(qubits) == 2 else (0, 1)]
    elif not (couplers := options.couplers):
        raise ValueError("Name the survey's --couplers, or a device with --backend or --ibm.")
    return TargetBackend.of_couplers(couplers, getattr(options, "gate", None) or "cz", qubits)


def _backend(options: Namespace, device: BackendV2, **noise: Any) -> BackendV2:
    """Return what runs the circuits. A simulator gets some ``noise`` beside the calibration's."""
    if options.ibm or options.save_circuits:
        return device
    return MCMSimulator.from_backend(device, seed=options.seed, **noise)


def _run(
    experiment: SubmittingExperiment,
    options: Namespace,
    title: str,
    show: Callable[[ExperimentData], None],
    suffix: str = "",
    added: str = "",
) -> None:
    """Plan, run, analyse and save.

    The figures' files end in ``suffix``, and ``added`` says what a simulator has beyond its
    calibration.
    """
    experiment.set_run_options(**output.given_flags(options, "shots", "max_execution_time"))
    experiment.set_experiment_options(
        **output.given_flags(options, "mcm_instruction", "allow_faulty")
    )
    experiment.analysis.set_options(**output.analysis_flags(options))
    plan = experiment.plan()
    if options.save_circuits:
        _save_circuits(experiment, options, f"{title}\n{plan}")
        return
    database = options.database or (_DEFAULT_DATABASE if options.ibm else None)
    if not database and (options.tag or options.note):
        checks.warn("--tag and --note have no effect without --database.")
    if options.calibration_id:
        title += f" with the calibration {options.calibration_id}"
    print(title + ("" if options.ibm else f", simulated from its calibration{added}"))
    if options.plan or options.ibm:
        print(plan)
    if options.plan:
        print("That is the plan; nothing was run or written.")
        return
    if options.dry_run:
        _dry_run(experiment, plan)
        return
    output.require_figure_folder(options.figures)
    if options.ibm and not options.yes:
        _ask(plan, options.ibm)
    service = service_for_saving(database) if database else None
    options.figures.mkdir(parents=True, exist_ok=True)

    size = f"{plan.num_circuits} circuits of {plan.shots} shots"
    verb = "Submitting" if options.ibm else "Simulating"
    print(f"[1/3] {verb} {size}, {_cost(plan)} on a QPU", flush=True)
    data = _submit(experiment, options, database)
    _require_results(data)
    print("[2/3] Analysing", flush=True)
    data = experiment.analysis.run(data).block_for_results()
    print("[3/3] Saving", flush=True)
    with saved_first(data, service, options):  # even if the analysis has failed
        on_interruption(None)
        if errors := data.analysis_errors():
            raise QiskitError(errors)
        show(data)
        output.warn_of_unused(options, data)
        output.write_figures(data, options.figures, suffix)


def _save_circuits(experiment: SubmittingExperiment, options: Namespace, heading: str) -> None:
    for flag in ("plan", "dry_run", "yes", "database", "tag", "note"):
        if getattr(options, flag):
            raise ValueError(f"--{flag.replace('_', '-')} has no use beside --save-circuits.")
    print(heading, flush=True)
    manifest = experiment.save_circuits(options.save_circuits, format=options.format or "qasm3")
    print(f"Wrote the circuits. {manifest} says how to run them and to save their shots. Then:")
    print("  " + shlex.join(["mcmcb", "analyze", str(options.save_circuits)]))


def _submit(
    experiment: SubmittingExperiment, options: Namespace, database: Path | None
) -> ExperimentData:
    """Send the jobs, and say at each moment how to fetch those that IBM has."""
    if not options.ibm:
        return experiment.run(analysis=None)

    def fetching(*arguments: str) -> str:
        account = ["--account", options.account] if options.account else []
        return "  " + shlex.join(["mcmcb", "analyze", str(database), *account, *arguments])

    def announce(run_id: str) -> None:
        on_interruption(f"Any jobs that were sent still run; fetch them with\n{fetching(run_id)}")

    data = experiment._submit(None, None, announce)
    print("Waiting for the jobs. If you stop here, fetch them later with")
    print(fetching("--jobs", *data.job_ids), flush=True)
    return data


def _require_results(data: ExperimentData) -> None:
    """Wait for the jobs, and raise if none of them has given a circuit."""
    if not live_data(data.block_for_results()):
        raise QiskitError(f"No job has returned data: {' '.join(data.job_ids)}.{data.job_errors()}")


def _dry_run(experiment: SubmittingExperiment, plan: Plan) -> None:
    experiment.set_run_options(dry_run=True)
    data = experiment._submit(None, None)
    print(f"Waiting for the dry run's jobs: {' '.join(data.job_ids)}", flush=True)
    _require_results(data)
    if errors := data.job_errors():
        raise QiskitError(f"Some jobs of the dry run have failed:{errors}")
    print("IBM took the jobs. Their bits are random, so nothing was analysed or written.")
    print(f"{dry_runs.record_usage(data)} The plan has {_cost(plan)}.")


def _cost(plan: Plan) -> str:
    return "an unknown time" if plan.qpu_seconds is None else f"about {plan.qpu_seconds:.0f} s"


def _ask(plan: Plan, device: str) -> None:
    try:
        answer = input(f"Spend {_cost(plan)} of QPU time on {device}? [y/N] ")
    except EOFError:
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise ValueError("Nothing was submitted. Answer y, or pass --yes.")

"""The commands that run an experiment, on a simulated device or on a real one."""

from __future__ import annotations

import shlex
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from ..circuits.native import standard_gate
from ..experiments.cycle_benchmarks import CliffordMCMCycleBenchmark
from ..experiments.markovianity import BinomialMarkovianityTest
from ..experiments.plan import Plan
from ..experiments.submission import SubmittingExperiment
from ..experiments.survey import device_survey
from ..simulation import MCMSimulator
from ..storage.shots import live_data
from ..storage.stored_results import results_in
from . import backends, output, own_record
from .interruption import on_interruption

DEFAULT_FAKE = "FakePittsburgh"
#: What was paid for is saved, here unless the user names a database.
_DEFAULT_DATABASE = Path("results.db")
#: What a calibration does not report. The paper's MCMs flip a qubit in 0 by 0.0009, on a side of
#: the projection that nobody knows, so half is put on each. The leakage is a typical transmon's.
_EXCITATION = 0.0009
_LEAKAGE = 0.0006
_TYPICAL_MCM = {
    "excitation_before": _EXCITATION / 2,
    "excitation_after": _EXCITATION / 2,
    "leakage_from_1": _LEAKAGE,
    "leakage_stay": 0.94,
    "leakage_returns_to_1": 1.0,
    "leaked_reads_1": 0.8,
}


def run_gate(options: Namespace) -> None:
    """Learn one two-qubit gate."""
    device, backend = _device(options, **_TYPICAL_MCM)
    gate = standard_gate(options.gate)
    qubits = list(options.qubits or backends.best_pair(device))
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
    added = (
        f",\nwith MCMs that excite by {_EXCITATION}, half on each side of the projection, and leak "
        f"from 1 by {_LEAKAGE}"
    )
    _run(experiment, options, title, show, suffix=f"_{gate.name}", added=added)


def run_survey(options: Namespace) -> None:
    """Learn the native gate of all couplers, or of those among some qubits."""
    device, backend = _device(options)
    couplers = None
    if options.qubits:
        edges = device.target.build_coupling_map() or ()
        couplers = [edge for edge in edges if set(edge) <= set(options.qubits)]
        if lonely := sorted(set(options.qubits).difference(*couplers)):
            raise ValueError(f"The qubits {lonely} are coupled to no other of {options.qubits}.")
    survey = device_survey(
        backend,
        couplers,
        distance=options.distance,
        protocol=options.protocol,
        precision=options.precision,
        qpu_seconds=options.qpu_seconds,
        seed=options.seed,
    )
    if options.num_samples is not None:
        survey.set_experiment_options(num_samples=options.num_samples)
    title = f"Survey of {survey.num_experiments} couplers of {device.name}"
    _run(survey, options, title, output.print_results)


def run_markov(options: Namespace) -> None:
    """Test some qubits' readouts for memory, or those in a file."""
    if options.record:
        own_record.run_on_record(options)
        return
    if options.array:
        raise ValueError(f"--array {options.array} needs an NPZ file to take it from.")
    device, backend = _device(options)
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


def _device(options: Namespace, **noise: Any) -> tuple[BackendV2, BackendV2]:
    """Return the device that is named, and the backend that runs the circuits.

    A simulator gets some ``noise`` beside that of the calibration.
    """
    if options.ibm:
        device = backends.ibm_backend(options.ibm, options.account)
        return device, device
    for flag in ("account", "yes", "dry-run"):
        if getattr(options, flag.replace("-", "_")):
            raise ValueError(f"--{flag} is for a real device; name one with --ibm.")
    device = backends.fake_backend(options.backend or DEFAULT_FAKE)
    return device, MCMSimulator.from_backend(device, seed=options.seed, **noise)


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
    experiment.set_run_options(**_given(options, "shots", "max_execution_time"))
    experiment.set_experiment_options(**_given(options, "mcm_instruction", "allow_faulty"))
    experiment.analysis.set_options(**output.analysis_flags(options))
    plan = experiment.plan()
    database = options.database or (_DEFAULT_DATABASE if options.ibm else None)
    if not database and (options.tag or options.note):
        warnings.warn("--tag and --note have no effect without --database.", stacklevel=2)
    print(title + ("" if options.ibm else f", simulated from its calibration{added}"))
    if options.plan or options.ibm:
        print(plan)
    if options.plan:
        print("That is the plan; nothing was run or written.")
        return
    if options.dry_run:
        _dry_run(experiment)
        return
    output.require_figure_folder(options.figures)
    if options.ibm and not options.yes:
        _ask(plan, options.ibm)
    service = output.service_for_saving(database) if database else None
    options.figures.mkdir(parents=True, exist_ok=True)

    size = f"{plan.num_circuits} circuits of {plan.shots} shots"
    verb = "Submitting" if options.ibm else "Simulating"
    print(f"[1/3] {verb} {size}, {_cost(plan)} on a QPU", flush=True)
    data = _submit(experiment, options, database)
    _require_results(data)
    print("[2/3] Analysing", flush=True)
    data = experiment.analysis.run(data).block_for_results()
    print("[3/3] Saving", flush=True)
    if service is not None:  # first, and even if the analysis has failed
        output.save(data, service, options)
    on_interruption(None)
    if errors := data.analysis_errors():
        raise QiskitError(errors)
    show(data)
    output.warn_of_unused(options, data)
    output.write_figures(data, options.figures, suffix)


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    flags = {name: getattr(options, name) for name in names}
    return {
        name: value for name, value in flags.items() if value is not None and value is not False
    }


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


def _dry_run(experiment: SubmittingExperiment) -> None:
    experiment.set_run_options(dry_run=True)
    data = experiment._submit(None, None)
    print(f"Waiting for the dry run's jobs: {' '.join(data.job_ids)}", flush=True)
    _require_results(data)
    if errors := data.job_errors():
        raise QiskitError(f"Some jobs of the dry run have failed:{errors}")
    print("IBM took the jobs. Their bits are random, so nothing was analysed or written.")


def _cost(plan: Plan) -> str:
    return "an unknown time" if plan.qpu_seconds is None else f"about {plan.qpu_seconds:.0f} s"


def _ask(plan: Plan, device: str) -> None:
    try:
        answer = input(f"Spend {_cost(plan)} of QPU time on {device}? [y/N] ")
    except EOFError:
        answer = ""
    if answer.strip().lower() not in ("y", "yes"):
        raise ValueError("Nothing was submitted. Answer y, or pass --yes.")

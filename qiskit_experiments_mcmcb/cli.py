"""The command line: learn a gate on a simulated device, and browse a database of runs."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from . import checks
from .circuits.device import Device
from .circuits.native import standard_gate
from .design.design import PROTOCOLS
from .experiments.cycle_benchmarks import CliffordMCMCycleBenchmark
from .experiments.submission import DEFAULT_SHOTS
from .inference.estimators import ESTIMATORS
from .inference.solution import ASSUMPTIONS
from .simulation import MCMSimulator
from .storage import SQLiteExperimentService, write_report

_GATES = ("cz", "cx", "cy", "ecr", "swap", "iswap", "dcx")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m qiskit_experiments_mcmcb",
        description="Learn all 15 Pauli fidelities of a two-qubit gate on a simulation of an IBM "
        "device's calibration snapshot, and print them beside the simulator's true values.",
    )
    add = parser.add_argument
    add("--backend", default="FakePittsburgh", help="a fake IBM backend (default: %(default)s)")
    add("--qubits", type=int, nargs=2, metavar="Q", help="a coupled pair (default: the best)")
    add("--gate", type=str.lower, choices=_GATES, default="cz", help="(default: %(default)s)")
    add("--protocol", choices=PROTOCOLS, default="monitored", help="(default: %(default)s)")
    add("--shots", type=int, default=DEFAULT_SHOTS, help="shots per twirl (default: %(default)s)")
    add("--precision", type=float, help="the largest statistical error wanted")
    add("--qpu-seconds", type=float, help="the QPU time to spend instead")
    add("--num-samples", type=int, help="twirls per setting and depth instead")
    add("--assumption", choices=ASSUMPTIONS, help="(default: the protocol's)")
    add("--estimator", choices=ESTIMATORS, default=ESTIMATORS[0])
    add("--seed", type=int, help="makes the run repeatable")
    add(
        "--figures", type=Path, default="mcmcb-output", metavar="DIR", help="(default: %(default)s)"
    )
    add("--database", type=Path, metavar="FILE", help="save the run in this SQLite file")
    add("--tag", action="append", default=[], help="a tag for the saved run; may be repeated")
    add("--note", help="a note for the saved run")
    parser.set_defaults(command=_learn)
    commands = parser.add_subparsers(title="other commands", metavar="[list | report]")
    listing = commands.add_parser("list", help="list the runs in a database")
    report = commands.add_parser("report", help="write a database's HTML report")
    for command, action in ((listing, _list), (report, _report)):
        command.add_argument("file", type=Path, help="the database")
        command.set_defaults(command=action)
    report.add_argument("--output", type=Path, default="report.html", help="(default: %(default)s)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        options.command(options)
    except (ValueError, OSError, MemoryError, QiskitError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    return 0


def _fake_backend(name: str) -> BackendV2:
    from qiskit_ibm_runtime import fake_provider  # slow to import

    def plain(text: str) -> str:
        return (
            text.lower()
            .replace("_", "")
            .removeprefix("fake")
            .removeprefix("ibm")
            .removesuffix("v2")
        )

    classes = {n: c for n, c in vars(fake_provider).items() if isinstance(c, type)}
    known = {plain(n): c for n, c in classes.items() if issubclass(c, BackendV2)}
    if plain(name) not in known:
        raise ValueError(
            f"There is no fake backend {name!r}; choose from {', '.join(sorted(known))}."
        )
    return known[plain(name)]()


def _best_pair(backend: BackendV2) -> tuple[int, int]:
    """Return the coupler with the least gate and readout error."""
    device = Device(backend.target, tuple(range(backend.num_qubits)))
    gates = [gate for edge in device.edges if (gate := device.native_gate(*edge))]
    if not gates:
        raise ValueError(f"{backend.name} has no two-qubit gate.")

    def error(gate: tuple[str, tuple[int, int]]) -> float:
        parts = [gate, *(("measure", (q,)) for q in gate[1])]
        return sum(device.reported("error", *part) or 0 for part in parts)

    return min(gates, key=error)[1]


def _learn(options: argparse.Namespace) -> None:
    backend, gate = _fake_backend(options.backend), standard_gate(options.gate)
    simulator = MCMSimulator.from_backend(backend, seed=options.seed)
    qubits = list(options.qubits or _best_pair(backend))
    experiment = CliffordMCMCycleBenchmark(
        qubits,
        gate,
        protocol=options.protocol,
        num_samples=options.num_samples,
        precision=options.precision,
        qpu_seconds=options.qpu_seconds,
        seed=options.seed,
        backend=simulator,
    )
    experiment.set_run_options(shots=options.shots)
    experiment.analysis.set_options(estimator=options.estimator)
    if options.assumption:
        experiment.analysis.set_options(assumption=options.assumption)
    plan = experiment.plan()
    where = "_".join(f"Q{q}" for q in qubits)
    for name in ("decays", "fidelities"):
        path = options.figures / f"{name}_{where}_{gate.name}.png"
        checks.replaceable(path, "a PNG image", [b"\x89PNG"])
    service = SQLiteExperimentService(options.database) if options.database else None
    options.figures.mkdir(parents=True, exist_ok=True)

    print(f"{gate.name} on qubits {qubits} of {backend.name}, simulated from its calibration")
    size = f"{len(plan.settings)} settings, {plan.num_circuits} circuits of {plan.shots} shots"
    print(f"[1/3] Simulating {size}, about {plan.qpu_seconds:.0f} s on a QPU", flush=True)
    data = experiment.run(analysis=None).block_for_results()
    print("[2/3] Analysing", flush=True)
    data = experiment.analysis.run(data).block_for_results()
    if errors := data.errors():
        raise QiskitError(errors)
    print("[3/3] Saving", flush=True)
    saved = []
    for name in data.figure_names:
        saved.append(options.figures / f"{name.rpartition('_')[0]}_{gate.name}.png")
        data.figure(name).figure.savefig(saved[-1], dpi=130)
    _print_fidelities(data, simulator.true_fidelities(gate, qubits))
    print("Figures:", ", ".join(map(str, saved)))
    if service is not None:
        data.tags, data.notes, data.service = options.tag, options.note, service
        data.save(suppress_errors=False)
        print(f"Saved as {data.experiment_id} in {options.database}")


def _print_fidelities(data: ExperimentData, truth: dict[str, float]) -> None:
    table = data.analysis_results("pauli_fidelity", dataframe=True)
    print(
        f"\n{'Pauli':<7}{'learned':<21}{'true':<10}{'off by':<9}{'systematic':<12}"
        f"{'standard CB':<14}quality"
    )
    for row in table.itertuples():
        value, true, systematic = row.value, truth[row.pauli], row.systematic_error
        print(
            f"{row.pauli:<7}{f'{value.n:.5f} ± {value.s:.5f}':<21}{true:<10.5f}"
            f"{f'{(value.n - true) / max(value.s, 1e-12):+.1f} σ':<9}"
            f"{f'{systematic:.5f}' if pd.notna(systematic) else 'unknown':<12}"
            f"{'learns it' if row.learnable else 'product only':<14}{row.quality}"
        )
    notes = [part for note in table.note.dropna() for part in note.split("; ")]
    for remark in dict.fromkeys([*table.reason.dropna(), *notes]):
        print(f"Note: {remark}.")
    print()


def _list(options: argparse.Namespace) -> None:
    runs = SQLiteExperimentService(options.file, create=False).runs()
    if runs.empty:
        print(f"{options.file} holds no runs.")
        return
    columns = ["experiment_id", "experiment_type", "backend", "results", "bad", "complete"]
    table: pd.DataFrame = runs[columns].assign(
        qubits=[f"{len(q)} qubits" if len(q) > 4 else ",".join(map(str, q)) for q in runs.qubits],
        tags=[",".join(tags) for tags in runs.tags],
    )
    if runs.verdict.any():
        table["verdict"] = runs.verdict
    table.insert(0, "started (UTC)", runs.started.dt.strftime("%Y-%m-%d %H:%M"))
    print(table.to_string(index=False))


def _report(options: argparse.Namespace) -> None:
    print(f"Wrote {write_report(options.file, options.output)}")

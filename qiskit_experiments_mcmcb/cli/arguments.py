"""The commands and their flags."""

from __future__ import annotations

import re
from argparse import (
    REMAINDER,
    ArgumentParser,
    ArgumentTypeError,
    Namespace,
    RawDescriptionHelpFormatter,
)
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import checks
from ..design.protocols import PROTOCOLS
from ..estimators.choice import ESTIMATORS
from ..exchange import CIRCUIT_FORMATS
from ..running.options import DEFAULT_SHOTS
from ..solution.assumptions import ASSUMPTIONS
from ..storage.export import FORMATS
from ..version import __version__
from . import measuring, readout_files, stored

_GATES = ("cz", "cx", "cy", "ecr", "swap", "iswap", "dcx")
_DEFAULT = "(default: %(default)s)"
_SUMMARY = """\
Without a command, learn all 15 Pauli fidelities of a two-qubit gate. The device is a
simulation of an IBM calibration, whose true values are shown too, unless --ibm names a real one."""
_COMMANDS = {
    "survey": (measuring.run_survey, "learn the native gate of every coupler"),
    "markov": (measuring.run_markov, "test some qubits' readouts for memory, or those in a file"),
    "list": (stored.list_runs, "list the runs in a database"),
    "show": (stored.show_run, "print a stored run's options and results"),
    "analyze": (stored.analyze_runs, "analyse stored runs, IBM's jobs or a folder of shots"),
    "compare": (stored.compare_runs, "list what changed significantly between two stored runs"),
    "export": (stored.export_runs, "write stored results as CSV or JSON"),
    "report": (stored.report_runs, "write a database's HTML report"),
}


def parse(arguments: list[str]) -> Namespace:
    """Read the arguments. Flags before a command count as that command's."""
    arguments, parser = list(_normalised(arguments)), _main_parser()
    options = parser.parse_args(arguments)
    if not options.command:
        return options
    name, *after = options.command
    if (name := name.lower()) not in _COMMANDS:
        parser.error(f"there is no command {name!r}; choose from {', '.join(_COMMANDS)}")
    parser, before = _command_parser(name), arguments[: -len(options.command)]
    if name not in ("list", "report"):
        return parser.parse_args(after + before)
    # Scripts may pass the gate's flags before these two commands, and have to keep working.
    parser.parse_args(after)
    options, unused = parser.parse_known_args(after + before)
    if unused:
        checks.warn(f"{name} has no use for {' '.join(unused)}.")
    return options


def _normalised(arguments: list[str]) -> Iterator[str]:
    """Put flags in lower case, and write qubits like ``1,2`` or ``[Q1, Q2]`` as ``1 2``."""
    flag = ""
    for argument in arguments:
        if re.fullmatch(r"--[A-Za-z-]+(=.*)?", argument, re.DOTALL):
            flag, equals, argument = argument.partition("=")
            flag = flag.lower()
            if not (equals and flag == "--qubits"):
                yield flag + equals + argument
                continue
            yield flag
        if flag == "--qubits" and re.fullmatch(r"[\[(]?[ ,]*([qQ]?\d+[ ,]*)*[\])]?", argument):
            yield from re.findall(r"\d+", argument)
        else:
            flag = ""
            yield argument


def _coupler(text: str) -> tuple[int, int]:
    if not (qubits := re.fullmatch(r"\D*(\d+)\D+(\d+)\D*", text)):
        raise ArgumentTypeError(f"a coupler is two qubits, like 0,1, and not {text!r}")
    return int(qubits[1]), int(qubits[2])


def _main_parser() -> ArgumentParser:
    lines = [f"  {name:<10}{text}" for name, (_, text) in _COMMANDS.items()]
    parser = ArgumentParser(
        prog="mcmcb",
        usage="%(prog)s [command] [flags]",
        description="\n".join([_SUMMARY, "", "commands, each with its own --help:", *lines]),
        formatter_class=RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--version", action="version", version=f"mcmcb {__version__}")
    add("--qubits", type=int, nargs=2, metavar="Q", help="a coupled pair (default: the best)")
    add("--gate", type=str.lower, choices=_GATES, default="cz", help=_DEFAULT)
    _add_goal(parser)
    _add_run(parser)
    add("command", nargs=REMAINDER, help="one of those above, with its own arguments")
    parser.set_defaults(action=measuring.run_gate)
    return parser


def _command_parser(name: str) -> ArgumentParser:
    action, text = _COMMANDS[name]
    parser = ArgumentParser(prog=f"mcmcb {name}", description=text[0].upper() + text[1:] + ".")
    parser.set_defaults(action=action)
    add = parser.add_argument
    qubits: dict[str, Any] = {"type": int, "nargs": "+", "metavar": "Q"}
    if action.__module__ == stored.__name__:
        or_folder = ", or a folder of --save-circuits with its shots" * (name == "analyze")
        add("file", type=Path, help=f"the database{or_folder}")
    if name == "survey":
        add("--qubits", help="only the couplers among these (default: all)", **qubits)
        add("--couplers", type=_coupler, nargs="+", metavar="A,B", help="only these couplers")
        add(
            "--model",
            type=str.lower,
            choices=("full", "sparse"),
            default="full",
            help=f"full learns each pair apart, and sparse whole layers with cross-talk {_DEFAULT}",
        )
        add("--distance", type=int, help="couplers between parallel pairs, for full (default: 2)")
        add("--workers", type=int, help="processes of the analysis (default: up to one a core)")
        _add_goal(parser)
        _add_run(parser)
    elif name == "markov":
        readout_files.add_flags(parser)
        add("--qubits", help="to measure together (default: the least readout error)", **qubits)
        add("--gate", type=str.lower, choices=_GATES, help="before each MCM, on two --qubits")
        add("--depth", type=int, help="MCMs in a row (default: 75)")
        add("--num-samples", type=int, help="twirls (default: 250)")
        _add_significance(parser)
        _add_run(parser)
    elif name == "show":
        add("run", nargs="?", help="its id, or the start of it (default: the last saved)")
        add("--qubits", help="only the results on these qubits, also of a survey", **qubits)
        add("--figures", type=Path, metavar="DIR", help="write the run's figures there")
    elif name == "analyze":
        add(
            "runs",
            nargs="*",
            help="runs to pool: folders of shots, or ids in the file or else at IBM (default: the "
            "last saved)",
        )
        add("--jobs", nargs="+", metavar="ID", help="jobs or runs to fetch from IBM, and pool")
        add("--account", metavar="NAME", help="the saved IBM account (default: the default one)")
        _add_analysis(parser)
        _add_significance(parser)
        add("--figures", type=Path, metavar="DIR", help="write the new figures there")
        _add_labels(parser)
    elif name == "compare":
        add("before", nargs="?", help="a run's id, or its start (default: the previous such run)")
        add("after", nargs="?", help="the same (default: the last saved)")
    elif name == "export":
        add("runs", nargs="*", help="the ids of runs, or their starts (default: all)")
        add("--output", type=Path, metavar="FILE", help="(default: results.csv or results.json)")
        add("--format", type=str.lower, choices=FORMATS, help="(default: by the file's ending)")
        for column in ("name", "pauli", "quality"):
            add(f"--{column}", action="append", help="only results that have it; may be repeated")
    elif name == "report":
        add("--output", type=Path, default="report.html", metavar="FILE", help=_DEFAULT)
    if name in ("list", "export", "report"):
        _add_filters(parser)
    return parser


def _add_goal(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--protocol", type=str.lower, choices=PROTOCOLS, default="auto", help=_DEFAULT)
    add("--precision", type=float, help="the largest statistical error wanted")
    add("--qpu-seconds", type=float, help="the QPU time to spend instead")
    add("--num-samples", type=int, help="twirls per setting and depth instead")
    _add_analysis(parser)


def _add_analysis(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--assumption",
        type=str.lower,
        choices=ASSUMPTIONS,
        help="(default: the run's, or else its protocol's)",
    )
    add(
        "--estimator", type=str.lower, choices=ESTIMATORS, help="(default: the run's, or else auto)"
    )


def _add_significance(parser: ArgumentParser) -> None:
    parser.add_argument("--significance", type=float, help="of a test for memory (default: 0.01)")


def _add_run(parser: ArgumentParser) -> None:
    where, add = parser.add_mutually_exclusive_group().add_argument, parser.add_argument
    where("--backend", help=f"a fake IBM backend to simulate (default: {measuring.DEFAULT_FAKE})")
    where(
        "--ibm",
        type=str.lower,
        metavar="NAME",
        help="a real device; shows the cost, and asks before it runs",
    )
    add("--account", metavar="NAME", help="the saved IBM account (default: the default one)")
    add("--calibration-id", metavar="ID", help="such as slow_gates_ac (default: the device's own)")
    add("--yes", action="store_true", help="spend the QPU time without asking")
    add("--plan", action="store_true", help="show the settings, cost and errors, and stop")
    add("--save-circuits", type=Path, metavar="DIR", help="write the circuits there, and stop")
    add("--format", type=str.lower, choices=CIRCUIT_FORMATS, help="of those (default: qasm3)")
    add("--dry-run", action="store_true", help="let IBM check the jobs and give their cost")
    add("--max-execution-time", type=int, metavar="SECONDS", help="the usage that cancels a job")
    add(
        "--mcm-instruction",
        type=str.lower,
        metavar="NAME",
        help="such as measure_2 (default: measure)",
    )
    add("--allow-faulty", action="store_true", help="run a coupler that is reported to be dead")
    add("--shots", type=int, help=f"shots per twirl (default: {DEFAULT_SHOTS}, or as planned)")
    add("--seed", type=int, help="makes the twirls and a simulation repeatable")
    add("--figures", type=Path, default="mcmcb-output", metavar="DIR", help=_DEFAULT)
    add("--database", type=Path, metavar="FILE", help="save the run (with --ibm: results.db)")
    _add_labels(parser)


def _add_labels(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--tag", action="append", default=[], help="a tag for the saved run; may be repeated")
    add("--note", help="a note for the saved run")


def _add_filters(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("filters").add_argument
    for name in ("backend", "experiment-type", "gate", "assumption"):
        add(f"--{name}", action="append", help="if repeated, any of them")
    add("--tag", action="append", dest="tags", metavar="TAG", help="if repeated, all of them")
    add("--qubits", type=int, nargs="+", metavar="Q", help="one among others, or exactly several")
    for name in ("since", "until"):
        add(f"--{name}", metavar="DATE", help="like 2026-03-01 or 2026-03-01T12:00, inclusively")

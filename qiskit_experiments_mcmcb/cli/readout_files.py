"""The command ``markov`` on a file of the user's own readouts."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .. import checks
from ..flips import flip_statistics
from ..flips.files import read_file
from ..results.rows import ResultRow, Results
from . import output

#: The flags of ``markov`` that make no sense for readouts from a file.
_FLAGS_OF_RUNS = (
    *("qubits", "gate", "depth", "num_samples", "backend", "ibm"),
    *("plan", "dry_run", "shots", "database", "tag", "note"),
)


def add_flags(parser: ArgumentParser) -> None:
    """Add the file, and the flags that say how to read it."""
    add = parser.add_argument
    add("record", nargs="?", type=Path, help="your own readouts, as CSV, NPY or NPZ")
    add("--array", metavar="NAME", help="which of an NPZ file's arrays")


def require_no_flags(options: Namespace) -> None:
    """Raise if a flag says how to read a file, and no file is named."""
    if options.array:
        raise ValueError(f"--array {options.array} needs an NPZ file to take it from.")


def run(options: Namespace) -> None:
    """Print the verdict on a file's readouts and their rates, and draw them."""
    if given := [name for name in _FLAGS_OF_RUNS if getattr(options, name)]:
        raise ValueError(
            f"--{given[0].replace('_', '-')} is for a run, not for '{options.record}'."
        )
    output.require_figure_folder(options.figures)
    try:
        record = read_file(options.record, options.array)
        statistics = flip_statistics(record, **output.analysis_flags(options))
    except TypeError as error:
        raise ValueError(str(error)) from error
    print(f"{options.record}: an array of the shape {record.shape}")
    rows = (
        ResultRow(name, found.value, (), found.reason, found.extra)
        for name, found in statistics.estimates.items()
        if name in ("markovian", "markov_p_value")
    )
    output.print_summary([Results("", tuple(rows))])
    print("\n" + str(statistics).partition("\n")[2])
    options.figures.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, figure in statistics.figures(options.record.name).items():
        paths.append(options.figures / f"{name}_{options.record.stem}.png")
        checks.replaceable(paths[-1], *output.IMAGE_FILES[".png"])
        figure.savefig(paths[-1], dpi=130)
    print("Figures:", ", ".join(map(str, paths)) or "none")

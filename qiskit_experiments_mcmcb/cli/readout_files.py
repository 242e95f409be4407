"""The command ``markov`` on a file of the user's own readouts."""

from __future__ import annotations

import textwrap
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from .. import checks
from ..flips import FlipStatistics, statistics_of
from ..flips.files import read_file
from ..flips.layout import READINGS, RecordLayout
from ..flips.readouts import checked, in_words, of_readings
from ..results.rows import ResultRow, Results
from . import output

#: The flags of ``markov`` that make no sense for readouts from a file.
_FLAGS_OF_RUNS = (
    *("gate", "depth", "num_samples", "backend", "ibm"),
    *("plan", "dry_run", "shots", "database", "tag", "note"),
)
#: The flags that say how a file is laid out. ``--qubits``, which runs have too, is another.
_FLAGS_OF_LAYOUT = ("header", "columns", "readings", "rows", "rounds", "first_round", "decimal")
_TOPICS = ("Format", "Axes", "Columns", "Readings", "Rows", "Skipped", "Order")


def add_flags(parser: ArgumentParser) -> None:
    """Add the file, and the flags that say how to read it."""
    parser.add_argument(
        "record",
        nargs="?",
        type=Path,
        help="your own readouts, as text, NPY, NPZ, MATLAB, HDF5 or netCDF",
    )
    add = parser.add_argument_group("how to read a file (default: as it says)").add_argument
    add("--array", metavar="NAME", help="which of its arrays, or two for I and Q, as in I,Q")
    add("--header", metavar="NAMES", help="name the columns, as in shot,round,value")
    add("--columns", help="those with readings, by name, pattern or position: I,Q or 'r*' or 2-21")
    add("--readings", type=str.lower, choices=READINGS, help="what the numbers are")
    add("--rows", type=str.lower, choices=("shots", "rounds"), help="what each row is")
    add("--rounds", type=int, help="in a shot, to cut one long series or to unpack bytes")
    add("--first-round", type=str.lower, choices=("left", "right"), help="where round 0 is")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def require_no_flags(options: Namespace) -> None:
    """Raise if a flag says how to read a file, and no file is named."""
    for name, value in output.given_flags(options, "array", *_FLAGS_OF_LAYOUT).items():
        raise ValueError(f"{_flag(name)} {value} needs a file of readouts to apply to.")


def run(options: Namespace) -> None:
    """Print how a file was read, the verdict on its readouts and their rates, and draw them."""
    if given := [name for name in _FLAGS_OF_RUNS if getattr(options, name)]:
        raise ValueError(f"{_flag(given[0])} is for a run, not for '{options.record}'.")
    if options.rounds is not None:
        checks.integer(options.rounds, "--rounds", 1)
    output.require_figure_folder(options.figures)
    try:
        statistics = _analyse(options)
    except MemoryError as error:
        size = options.record.stat().st_size
        raise ValueError(
            f"The memory does not suffice for '{options.record}', which has {size / 1e9:.2g} GB. "
            "Save a part of the shots."
        ) from error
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
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # of a name in another script
            output.write_figure(figure, paths[-1])
    print("Figures:", ", ".join(map(str, paths)) or "none")


def _analyse(options: Namespace) -> FlipStatistics:
    """Read the file, print how, and analyse it."""
    flags = output.given_flags(options, "qubits", *_FLAGS_OF_LAYOUT)
    layout = RecordLayout(dict(flags))
    values = read_file(options.record, options.array, layout)
    if unused := [name for name in flags if name not in layout.used]:
        raise ValueError(f"{_flag(unused[0])} does not apply to what '{options.record}' holds.")
    readings = checked(values, options.readings)
    print(f"{options.record}: {in_words(readings)}")
    lines = textwrap.TextWrapper(100, subsequent_indent=" " * 16, break_on_hyphens=False)
    for topic in (topic for topic in _TOPICS if topic in layout.notes):
        text = " ".join(dict.fromkeys(layout.notes[topic]))
        print(lines.fill(f"{topic:<16}{text}"))
    return statistics_of(of_readings(readings, layout.ordered), **output.analysis_flags(options))

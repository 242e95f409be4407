"""What the commands print and draw of a run."""

from __future__ import annotations

import re
import textwrap
from argparse import Namespace
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from qiskit_experiments.framework import ExperimentData
from uncertainties import UFloat, ufloat

from .. import checks
from ..estimators.choice import DEFAULT_ESTIMATOR
from ..experiments.survey_analysis import survey_table
from ..results.findings import Comparison, Trend
from ..results.rows import Results
from ..results.summary import by_coupler, in_words, summary
from ..storage.result_table import family_of, results_in, table_cells
from ..whole_files import written_whole

#: By a file's ending: its description in messages, and the bytes that such a file begins with.
IMAGE_FILES = {".png": ("a PNG image", [b"\x89PNG"]), ".svg": ("an SVG image", [b"<?xml"])}
_wrapped = partial(textwrap.fill, width=100, break_on_hyphens=False)


def given_flags(options: Namespace, *names: str) -> dict[str, Any]:
    """Return the values of those of some flags that were given."""
    flags = {name: getattr(options, name, None) for name in names}
    return {name: x for name, x in flags.items() if x is not None and x is not False}


def analysis_flags(options: Namespace) -> dict[str, Any]:
    """Return the analysis options that were given as flags."""
    return given_flags(options, "assumption", "estimator", "significance")


def warn_of_unused(options: Namespace, data: ExperimentData) -> None:
    """Warn of an assumption or an estimator that the run's protocol had no use for."""
    rows = [row for results in results_in(data) for row in results.rows]
    for name, wanted in analysis_flags(options).items():
        used = {row.extra[name] for row in rows if name in row.extra}
        if name != "significance" and wanted not in {DEFAULT_ESTIMATOR, *used}:
            instead = f"; they have {', '.join(sorted(used))}" if used else ""
            checks.warn(f"--{name} {wanted} applies to no result{instead}.")


def require_figure_folder(folder: Path) -> None:
    """Raise before a run starts if its figures could overwrite files that are not images."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--figures names '{folder}', which is not a folder.")
    for path in (*folder.glob("*_Q[0-9]*.png"), *folder.glob("device_map.png")):
        checks.replaceable(path, *IMAGE_FILES[".png"])


def write_figures(data: ExperimentData, folder: Path, suffix: str = "") -> None:
    """Write a live run's figures as PNG, and a loaded run's as they were stored."""
    folder.mkdir(parents=True, exist_ok=True)
    written: list[Path] = []
    for member in family_of(data):
        for name in member.figure_names:
            figure = member.figure(name).figure
            stem = name.removesuffix(".svg").removesuffix(f"_{member.experiment_id[:8]}")
            stem = re.sub(r"[^\w-]", "_", stem) + suffix
            ending = ".png" if isinstance(figure, Figure) or figure[1:4] == b"PNG" else ".svg"
            if (path := folder / f"{stem}{ending}") in written:
                path = folder / f"{stem}_{len(written)}{ending}"
            write_figure(figure, path)
            written.append(path)
    listed = ", ".join(map(str, written)) if len(written) < 5 else f"{len(written)} in {folder}"
    print("Figures:", listed or "none")


def write_figure(figure: Figure | bytes, path: Path) -> None:
    """Write a figure as PNG, or a stored one as it is, in the place of no file but an image."""
    checks.replaceable(path, *IMAGE_FILES[path.suffix])
    with written_whole(path) as file:
        if isinstance(figure, Figure):
            figure.savefig(file, format="png", dpi=130)
        else:
            file.write(figure)


def print_summary(experiments: Sequence[Results]) -> None:
    """Print the main findings of some experiments, with a line or two for each topic."""
    print()
    for topic, text in summary(experiments):
        print(_wrapped(text, initial_indent=f"{topic:<16}", subsequent_indent=" " * 16))


def print_changes(comparison: Comparison) -> None:
    """Print how many results changed, what that says of each gate, and the changes themselves."""
    print(comparison.headline)
    for qubits, trend, sentence in comparison.findings():
        if trend is not Trend.UNCHANGED:
            print(_wrapped(f"On {in_words(qubits)}, {sentence}", subsequent_indent="  "))
    lines = [
        {
            "name": change.subject.name,
            "qubits": qubit_text(change.subject.qubits),
            "pauli": change.subject.pauli,
            "cause": change.subject.cause,
            "before": _value_text(change.before.value, digits=5),
            "after": _value_text(change.after.value, digits=5),
            "change": _value_text(ufloat(change.size, change.error)),
        }
        for change in comparison.changes
        if change.significant
    ]
    if lines:
        _print_table(lines, [])


def print_results(data: ExperimentData, qubits: Sequence[int] | None = None) -> None:
    """Print a survey's pairs, or else every result. ``qubits`` keeps only those within them."""
    if not qubits:
        print_summary(results_in(data))
    elif of_coupler := by_coupler(results_in(data)).get(tuple(sorted(qubits))):
        print_summary(of_coupler)
    pairs = survey_table(data)
    if not qubits and (pairs.benchmark.nunique() > 1 or data.experiment_type == "DeviceSurvey"):
        _print_pairs(pairs)
        return
    rows = [row for member in family_of(data) for row in table_cells(member)]
    if qubits:
        wanted = {f"Q{q}" for q in qubits}
        rows = [row for row in rows if {*map(str, row.get("components", ["none"]))} <= wanted]
        if not rows:
            raise ValueError(f"The run has no results on the qubits {list(qubits)}.")
    lines = [
        {
            "name": row["name"],
            "qubits": qubit_text([str(c).removeprefix("Q") for c in row.get("components", ())]),
            "pauli": row.get("pauli", ""),
            "cause": row.get("cause", ""),
            "value": _value_text(row["value"], digits=6),
            "systematic": _value_text(row.get("systematic_error", "")),
            "quality": row.get("quality", ""),
        }
        for row in rows
    ]
    _print_table(lines, [row.get(key) for key in ("reason", "note") for row in rows])


def _print_pairs(pairs: pd.DataFrame) -> None:
    def measured(value: float, error: float) -> str:
        return "" if pd.isna(value) else f"{value:.5f} ± {error:.5f}"

    lines = [
        {
            "qubits": qubit_text(pair.qubits),
            "gate": pair.gate,
            "layer": pair.layer,
            "gate error": measured(pair.gate_error, pair.gate_error_error),
            "cross-talk": measured(pair.crosstalk, pair.crosstalk_error),
            "process infidelity": measured(pair.process_infidelity, pair.process_infidelity_error),
            "coherent error": "" if pd.isna(x := pair.gate_error_coherent) else f"{x:.5f}",
            "clearest split": pair.pair,
            "asymmetry": measured(pair.pair_asymmetry, pair.pair_asymmetry_error),
            "systematic": _value_text(pair.systematic_error),
            "quality": pair.quality,
        }
        for pair in pairs.itertuples()
    ]
    flawed = pairs[pairs.reason.notna()]
    reasons = [f"{qubit_text(pair.qubits)}: {pair.reason}" for pair in flawed.itertuples()]
    kinds = (
        "a gate error is an average infidelity, and the process infidelity is the dressed gate's"
    )
    _print_table(lines, [kinds, *reasons])


def print_fidelities(data: ExperimentData, truth: dict[str, float] | None) -> None:
    """Print a gate's fidelities, beside the ``truth`` if a simulator knows it."""
    table, lines = data.analysis_results("pauli_fidelity", dataframe=True), []
    for row in table.itertuples():
        value, systematic = row.value, row.systematic_error
        line = {"Pauli": row.pauli, "learned": f"{value.n:.5f} ± {value.s:.5f}"}
        if truth:
            line["true"] = f"{truth[row.pauli]:.5f}"
            line["off by"] = f"{(value.n - truth[row.pauli]) / max(value.s, 1e-12):+.1f} σ"
        line["systematic"] = f"{systematic:.5f}" if pd.notna(systematic) else "unknown"
        line["standard CB"] = "learns it" if row.learnable else "product only"
        lines.append({**line, "quality": row.quality})
    cross_checks = (found.named("excess_after_mcm") for found in results_in(data))
    findings = [row.extra.get("note") for rows in cross_checks for row in rows]
    _print_table(lines, [*table.reason, *table.note, *findings])


def _print_table(lines: list[dict[str, Any]], remarks: Sequence[Any]) -> None:
    """Print the columns that are not empty, and each distinct remark."""
    print()
    table = pd.DataFrame(lines).fillna("").astype(str)
    columns = [[name, *table[name]] for name in table if table[name].str.len().any()]
    widths = [max(map(len, column)) + 2 for column in columns]
    for cells in zip(*columns, strict=True):
        print("".join(map(str.ljust, cells, widths)).rstrip())
    clauses = (clause for text in remarks if isinstance(text, str) for clause in text.split("; "))
    for remark in dict.fromkeys(clauses):
        print(f"Note: {remark.removesuffix('.')}.")
    print("" if lines else "There are no results.")


def qubit_text(qubits: Sequence[Any]) -> str:
    """List a few qubits, or count many."""
    return f"{len(qubits)} qubits" if len(qubits) > 4 else ",".join(map(str, qubits))


def _value_text(value: Any, digits: int = 2) -> str:
    if isinstance(value, UFloat):
        return f"{value:.2uP}".replace("±", " ± ")
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.{digits}g}"
    return " ".join(str(value).split())[:60]

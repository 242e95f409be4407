"""The commands that work on a database of runs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from ..exchange import read_folder
from ..experiments.reanalysis import analyze
from ..exports.comparison import comparison_of
from ..storage import SQLiteExperimentService, database, write_report
from ..storage.description import READ_AS, description
from ..storage.export import FORMATS, export_results
from ..storage.queries import Filters
from ..storage.timeline import RunTimeline
from . import backends, output
from .saving import saved_first, service_for_saving


def _open(options: Namespace) -> SQLiteExperimentService:
    return SQLiteExperimentService(options.file, create=False)


def _filter_flags(options: Namespace) -> dict[str, Any]:
    given = output.given_flags(options, *(field.name for field in fields(Filters)))
    if len(given.get("qubits", ())) == 1:
        (given["qubits"],) = given["qubits"]
    return given


def _run_id(service: SQLiteExperimentService, start: str | None) -> str:
    """Return the one id that begins with ``start``, or by default that of the run saved last."""
    with service._database.transaction() as db:
        ids = database.column(db, "SELECT id FROM runs ORDER BY rowid")
        children = set(database.column(db, "SELECT child_id FROM children"))
    if start is None:
        top_level = [run_id for run_id in ids if run_id not in children]
        if not top_level:
            raise ValueError(f"{service.path} holds no runs.")
        return top_level[-1]
    matches = [run_id for run_id in ids if run_id.startswith(start.lower())]
    if len(matches) != 1:
        raise ValueError(
            f"{len(matches)} runs have an id that begins with {start!r}; see 'mcmcb list'."
        )
    return matches[0]


def _is_stored(options: Namespace, run_id: str) -> bool:
    if not options.file.exists():
        return False
    return not _open(options).runs(experiment_id=run_id.lower(), children=True).empty


def list_runs(options: Namespace) -> None:
    """Print a line for each run."""
    filters = _filter_flags(options)
    runs = _open(options).runs(**filters)
    if runs.empty:
        absent = "such runs" if filters else "runs"
        print(f"{options.file} holds no {absent}.")
        return
    columns = ["experiment_id", "experiment_type", "backend", "results", "bad", "complete"]
    table: pd.DataFrame = runs[columns].assign(
        qubits=[output.qubit_text(qubits) for qubits in runs.qubits],
        tags=[",".join(tags) for tags in runs.tags],
    )
    if runs.verdict.any():
        table["verdict"] = runs.verdict
    table.insert(0, "started (UTC)", runs.started.dt.strftime("%Y-%m-%d %H:%M"))
    print(table.to_string(index=False))


def show_run(options: Namespace) -> None:
    """Print one run, and write its figures if that is asked for."""
    service = _open(options)
    data = ExperimentData.load(_run_id(service, options.run), service)
    with service._database.transaction() as db:
        for name, text in description(db, data.experiment_id):
            print(f"{name:<12}{text}")
    output.print_results(data, options.qubits)
    if options.figures:
        output.write_figures(data, options.figures)


def analyze_runs(options: Namespace) -> None:
    """Pool stored runs, jobs and folders of shots, and save their analysis as a new run."""
    if options.file.is_dir():
        _analyze_folders(options)
        return
    folders = [Path(text) for text in options.runs if Path(text).is_dir()]
    starts = [text for text in options.runs if Path(text) not in folders]
    to_fetch = [
        text for text in starts if backends.is_run_id(text) and not _is_stored(options, text)
    ]
    starts = [start for start in starts if start not in to_fetch]
    to_fetch += options.jobs or []
    if options.account and not to_fetch:
        raise ValueError("--account is for fetching jobs; name them with --jobs.")
    if options.figures:
        output.require_figure_folder(options.figures)
    if options.file.exists():
        service_for_saving(options.file, create=bool(to_fetch or folders))
    sources = backends.ibm_jobs(to_fetch, options.account) if to_fetch else []
    sources += _read_folders(folders)
    service = SQLiteExperimentService(options.file, create=not starts and bool(sources))
    if not starts and not sources:
        starts = [None]  # the run saved last
    for start in starts:
        sources.append(ExperimentData.load(_run_id(service, start), service))
    _analyze(sources, service, options)


def _analyze_folders(options: Namespace) -> None:
    """Analyse folders without a database."""
    for flag in ("jobs", "account", "tag", "note"):
        if getattr(options, flag):
            raise ValueError(f"--{flag} needs a database: mcmcb analyze results.db FOLDER.")
    if options.figures:
        output.require_figure_folder(options.figures)
    _analyze(_read_folders([options.file, *map(Path, options.runs)]), None, options)


def _read_folders(folders: list[Path]) -> list[ExperimentData]:
    runs = list(map(read_folder, folders))
    for run in runs:
        print(f"Read {run.metadata[READ_AS]}.")
    return runs


def _analyze(
    sources: list[Any], service: SQLiteExperimentService | None, options: Namespace
) -> None:
    try:
        data = analyze(sources, **output.analysis_flags(options))
    except (AttributeError, RuntimeError) as error:  # an option that it lacks, or a failure
        raise ValueError(str(error)) from error
    with saved_first(data, service, options):
        output.print_results(data)
        output.warn_of_unused(options, data)
        if options.figures:
            output.write_figures(data, options.figures)


def compare_runs(options: Namespace) -> None:
    """Print what changed between two runs."""
    service = _open(options)
    after = _run_id(service, options.after)
    before = _run_id(service, options.before) if options.before else _run_before(service, after)
    runs = [ExperimentData.load(run_id, service) for run_id in (before, after)]
    print(f"From {before} to {after}:")
    output.print_changes(comparison_of(*runs))


def _run_before(service: SQLiteExperimentService, run_id: str) -> str:
    with service._database.transaction() as db:
        baseline = RunTimeline(db).baseline(run_id)
    if baseline is None:
        raise ValueError(
            f"No run before {run_id} measured the same with other shots, on its backend and with "
            "its calibration_id; name two runs."
        )
    return baseline.run_id


def export_runs(options: Namespace) -> None:
    """Write results as CSV or JSON."""
    path = options.output or Path(f"results.{options.format or FORMATS[0]}")
    ending = path.suffix.lower().removeprefix(".")
    form = options.format or ending
    if form not in FORMATS:
        raise ValueError(f"'{path}' ends in neither .csv nor .json; name its --format.")
    if ending in FORMATS and ending != form:
        raise ValueError(f"--format {form} contradicts the ending of '{path}'.")
    service = _open(options)
    filters = _filter_flags(options)
    if options.runs:
        filters["experiment_id"] = [_run_id(service, start) for start in options.runs]
    print(f"Wrote {export_results(service, path, form, **filters)} results to {path}")


def report_runs(options: Namespace) -> None:
    """Write the HTML report."""
    print(f"Wrote {write_report(options.file, options.output, **_filter_flags(options))}")

"""Analysing finished runs without the experiments that made them."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import ExperimentData

from ..solution.assumptions import ASSUMPTIONS
from ..storage import records
from ..storage.configuration import set_analysis_options
from ..storage.pooling import Pooled, pooled, runs_of
from .analysis import RecordAnalysis, own_results, result_rows
from .cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .markovianity import BinomialMarkovianityAnalysis
from .survey_analysis import SurveyAnalysis, as_component

_KINDS = {
    "clifford": ("CliffordMCMCycleBenchmark", CliffordMCMCycleAnalysis),
    "mcm": ("MCMCycleBenchmark", MCMCycleAnalysis),
    "markov": ("BinomialMarkovianityTest", BinomialMarkovianityAnalysis),
}
#: The metadata that describe a run's make-up, which new data have their own of.
_STRUCTURE = (records.KEY, "component_", "child_data_ids", "artifact_files", "_source")


def analyze(source: Any, **options: Any) -> ExperimentData:
    """Analyse one run afresh or pool several, from jobs or from data that are live or loaded.

    The circuits' metadata say which experiments they belong to, so this works in a new process and
    for composite runs, whose results come flattened. Experiments that differ only in their depths,
    twirls and shots are pooled. The results' ``note`` counts circuits that are missing, and those
    that were given twice.

    Args:
        source: An ``ExperimentData``, a job, or a list of either, all from one device. They are
            left as they are.
        options: Analysis options, such as ``assumption`` and ``estimator``. Those that are not
            named stay as they were last set for the run.

    Returns:
        New data, with the analysis finished. They keep the job ids, dates, tags and notes, and the
        results of other packages' experiments.

    >>> from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
    >>> jobs = MCMCycleBenchmark([0], num_samples=5).run(MCMSimulator(), analysis=None).jobs()
    >>> data = analyze(jobs, estimator="decay", plot=False)
    >>> data.analysis_results("mcm_fidelity", dataframe=True).value.item().n
    1.0
    """
    runs = runs_of(source)
    parts = pooled(runs)
    used = _assumptions_used(runs) if any(not part.options for part in parts) else {}
    analyses = [_analysis(part, used.get(part.design.qubits, set())) for part in parts]
    data = _blank(runs)
    names = [_KINDS[part.design.experiment][0] for part in parts]
    data.metadata.update(_where([q for part in parts for q in part.design.qubits]))
    if len(parts) == 1:
        data.experiment_type, analysis = names[0], analyses[0]
        data.add_data(parts[0].circuits)
    else:
        kinds = {run.experiment_type for run in runs} - {"", None, *names}
        data.experiment_type = kinds.pop() if len(kinds) == 1 else "CompositeExperiment"
        analysis = SurveyAnalysis(analyses)
        analysis.set_options(plot=any(own.options.plot for own in analyses))
        data.metadata["component_types"] = names
        data.metadata["component_metadata"] = [_where(part.design.qubits) for part in parts]
        data.add_data([d for k, part in enumerate(parts) for d in as_component(k, part.circuits)])
    data = analysis.run(data, **options).block_for_results()
    if errors := data.analysis_errors():
        raise RuntimeError(f"The analysis failed:{errors}")
    if len(runs) == 1 and runs[0].experiment is not None:
        data._experiment = runs[0].experiment.copy()
        set_analysis_options(data.experiment, data.metadata)
    for run in runs:
        for member in family_of(run):
            _keep_foreign(member, data)
    return data


def _assumptions_used(runs: Sequence[ExperimentData]) -> dict[tuple[int, ...], set[str]]:
    """Return the assumptions that the runs' results name, by their qubits."""
    used: dict[tuple[int, ...], set[str]] = {}
    for row in (row for run in runs for row in own_results(run)):
        if (assumption := row.extra.get("assumption")) in ASSUMPTIONS:
            used.setdefault(row.qubits, set()).add(assumption)
    return used


def _analysis(part: Pooled, used: set[str]) -> RecordAnalysis:
    """Return an experiment's analysis, with the options that it last had.

    Runs of earlier releases kept no options, but their results name the assumption ``used``.
    """
    analysis = _KINDS[part.design.experiment][1]()
    named = {name: value for name, value in part.options.items() if name in analysis.options}
    assumes = part.design.protocol == "mcm" and part.design.twirled
    if not part.options and assumes and len(used) == 1 and "assumption" in analysis.options:
        (named["assumption"],) = used
    analysis.set_options(**named)
    return analysis


def _blank(runs: Sequence[ExperimentData]) -> ExperimentData:
    """Return data without circuits or results that are described as these runs are."""
    starts = [run.start_datetime.astimezone() for run in runs if run.start_datetime]
    ends = [run.end_datetime.astimezone() for run in runs if run.end_datetime]
    jobs = {job_id: run._jobs.get(job_id, None) for run in runs for job_id in run.job_ids}
    data = ExperimentData(start_datetime=min(starts, default=None), job_ids=list(jobs))
    for job_id, job in jobs.items():
        data._jobs[job_id] = job
    data.end_datetime = max(ends, default=None)
    # A loaded run knows only its backend's name.
    data._db_data.backend = next((run.backend_name for run in runs if run.backend_name), None)
    data.tags = [tag for run in runs for tag in run.tags]
    data.notes = "\n".join(dict.fromkeys(run.notes for run in runs if run.notes)) or None
    for run in reversed(runs):
        kept = {k: v for k, v in run.metadata.items() if not str(k).startswith(_STRUCTURE)}
        data.metadata.update(copy.deepcopy(kept))
    return data


def _where(qubits: Sequence[int]) -> dict[str, Any]:
    distinct = list(dict.fromkeys(qubits))
    return {"physical_qubits": distinct, "device_components": [Qubit(q) for q in distinct]}


def family_of(run: ExperimentData) -> Iterator[ExperimentData]:
    """Yield a run and its descendants."""
    yield run
    for child in run.child_data():
        yield from family_of(child)


def _keep_foreign(run: ExperimentData, data: ExperimentData) -> None:
    """Copy the results, figures and artifacts of experiments that are not this package's."""
    every = result_rows(run)
    rows = [row for row, ours in every if not ours]
    for row in rows:
        data.add_analysis_results(**{**row, "result_id": None, "experiment_id": data.experiment_id})
    kinds = {row["experiment"] for row in rows} - {run.experiment_type, None}
    alone = bool(rows) and len(rows) == len(every)
    for name in run.figure_names:
        if alone or name.startswith(tuple(f"{kind}_" for kind in kinds)):
            data.add_figures(run.figure(name), name, overwrite=True)
    data.add_artifacts(
        [a for a in run.artifacts() if alone or a.experiment in kinds], overwrite=True
    )

"""Analysing finished runs without the experiments that made them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from itertools import chain
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import ExperimentData

from .. import checks
from ..circuits.metadata import of_calibration
from ..design.kinds import ExperimentKind
from ..pooling import Pooled, calibration_of, pooled, runs_of
from ..running.manifest import add_manifests, manifests_in
from ..storage import records
from ..storage.configuration import set_analysis_options
from ..storage.result_table import assumptions_named, family_of, is_own_result, table_cells
from .analysis import RecordAnalysis
from .cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .markovianity import BinomialMarkovianityAnalysis
from .survey_analysis import SurveyAnalysis, as_component

_KINDS = {
    ExperimentKind.CLIFFORD: ("CliffordMCMCycleBenchmark", CliffordMCMCycleAnalysis),
    ExperimentKind.MCM: ("MCMCycleBenchmark", MCMCycleAnalysis),
    ExperimentKind.MARKOV: ("BinomialMarkovianityTest", BinomialMarkovianityAnalysis),
}
#: The prefixes of metadata keys that describe a run's structure, and are not copied to a new run.
_STRUCTURE = (records.KEY, "component_", "child_data_ids", "artifact_files", "_source")


def analyze(source: Any, **options: Any) -> ExperimentData:
    """Analyse one run afresh or pool several, from jobs, files, or data that are live or loaded.

    The circuits' metadata say which experiments they belong to, so this works in a new process and
    for composite runs, whose results come flattened. Experiments that differ only in their depths,
    twirls and shots are pooled. The results' ``note`` counts circuits that are missing, and those
    that were given twice. A warning names the jobs that are missing.

    Args:
        source: An ``ExperimentData``, a job, a folder of ``save_circuits`` with the shots saved in
            it, or a list of those, all from one device and with one ``calibration_id``. They are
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
    experiments = pooled(runs)
    named = {} if all(found.options for found in experiments) else assumptions_named(runs)
    analyses = [_analysis(found, named.get(found.design.qubits, set())) for found in experiments]
    designs = [found.design for found in experiments]
    names = [_KINDS[design.experiment][0] for design in designs]
    data = _empty_data(runs)
    data.metadata.update(of_calibration(calibration_of(experiments)))
    qubit_sets = [design.qubits for design in designs]
    for qubits in _missing_experiments(data, qubit_sets):  # each gets a bad row
        qubit_sets.append(qubits)
        names.append(_KINDS[ExperimentKind.CLIFFORD][0])
        analyses.append(CliffordMCMCycleAnalysis())
    data.metadata.update(_qubit_metadata([q for qubits in qubit_sets for q in qubits]))
    if len(qubit_sets) == 1:
        data.experiment_type = names[0]
        data.add_data(experiments[0].circuits)
        analysis = analyses[0]
    else:
        kinds = {run.experiment_type for run in runs} - {"", None, *names}
        data.experiment_type = kinds.pop() if len(kinds) == 1 else "CompositeExperiment"
        data.metadata["component_types"] = names
        data.metadata["component_metadata"] = list(map(_qubit_metadata, qubit_sets))
        components = (as_component(k, found.circuits) for k, found in enumerate(experiments))
        data.add_data(list(chain(*components)))
        analysis = SurveyAnalysis(analyses)
        analysis.set_options(plot=any(one.options.plot for one in analyses[: len(experiments)]))
    data = analysis.run(data, **options).block_for_results()
    if errors := data.analysis_errors():
        raise RuntimeError(f"The analysis failed:{errors}")
    if len(runs) == 1 and runs[0].experiment is not None:
        data._experiment = runs[0].experiment.copy()
        set_analysis_options(data.experiment, data.metadata)
    for run in runs:
        for member in family_of(run):
            _copy_other_results(member, data)
    return data


def _analysis(experiment: Pooled, in_results: set[str]) -> RecordAnalysis:
    """Return an experiment's analysis, with the options that it last had.

    If the run has no stored options, it gets the assumption ``in_results``, if there is just one.
    """
    design = experiment.design
    analysis = _KINDS[design.experiment][1]()
    options = dict(experiment.options)
    if not options and design.has_twirled_mcms and len(in_results) == 1:
        (options["assumption"],) = in_results
    analysis.set_options(**{name: x for name, x in options.items() if name in analysis.options})
    return analysis


def _empty_data(runs: Sequence[ExperimentData]) -> ExperimentData:
    """Return data with these runs' jobs, dates, tags and notes, but no circuits or results."""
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
    add_manifests(data.metadata, [found for run in runs for found in manifests_in(run.metadata)])
    return data


def _missing_experiments(
    data: ExperimentData, found: Sequence[tuple[int, ...]]
) -> list[tuple[int, ...]]:
    """Warn of the runs' missing jobs, and list the qubits of the experiments that have no data."""
    missing: list[tuple[int, ...]] = []
    for manifest in manifests_in(data.metadata):
        if not (jobs := manifest.missing_jobs):
            continue
        absent = [qubits for qubits in map(tuple, manifest.experiments) if qubits not in found]
        missing += absent
        checks.warn(
            f"Of the {manifest.num_jobs} jobs of the run {manifest.run}, number(s) "
            f"{', '.join(map(str, jobs))} failed or were not given."
            + (f" The qubits {', '.join(map(str, absent))} have no data." if absent else "")
            + f" service.jobs(job_tags=[{manifest.run!r}], limit=None, instance=crn) finds all that"
            " IBM has in the instance with that CRN."
        )
    return list(dict.fromkeys(missing))


def _qubit_metadata(qubits: Sequence[int]) -> dict[str, Any]:
    distinct = list(dict.fromkeys(qubits))
    return {"physical_qubits": distinct, "device_components": [Qubit(q) for q in distinct]}


def _copy_other_results(run: ExperimentData, data: ExperimentData) -> None:
    """Copy the results, figures and artifacts of experiments that are not this package's."""
    every = table_cells(run)
    rows = [cells for cells in every if not is_own_result(cells)]
    for row in rows:
        data.add_analysis_results(**{**row, "result_id": None, "experiment_id": data.experiment_id})
    kinds = {row["experiment"] for row in rows} - {run.experiment_type, None}
    all_foreign = bool(rows) and len(rows) == len(every)
    for name in run.figure_names:
        if all_foreign or name.startswith(tuple(f"{kind}_" for kind in kinds)):
            data.add_figures(run.figure(name), name, overwrite=True)
    data.add_artifacts(
        [a for a in run.artifacts() if all_foreign or a.experiment in kinds], overwrite=True
    )

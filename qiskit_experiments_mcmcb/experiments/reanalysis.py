"""Analysing a finished run without the experiment that made it."""

from __future__ import annotations

from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import ExperimentData

from ..circuits import metadata
from ..design.design import Design
from ..inference.records import Datum, split_components
from ..storage.records import stored_records
from .cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .markovianity import BinomialMarkovianityAnalysis
from .submission import TolerantData
from .survey_analysis import SurveyAnalysis, as_component

_KINDS = {
    "clifford": ("CliffordMCMCycleBenchmark", CliffordMCMCycleAnalysis),
    "mcm": ("MCMCycleBenchmark", MCMCycleAnalysis),
    "markov": ("BinomialMarkovianityTest", BinomialMarkovianityAnalysis),
}


def experiments_in(data: ExperimentData) -> list[tuple[Design, list[Datum]]]:
    """Return the design and the circuits of each of this package's experiments in a run."""
    data.block_for_results()
    stored = [] if len(data._result_data) else [r.data for r in stored_records(data.metadata)]
    parts = stored or [part for _, part in sorted(split_components(data.data()).items())]
    if not parts:
        raise ValueError("There are no data from this package's experiments to analyse.")
    for part in parts:
        metadata.check_version(part[0]["metadata"])
    return [(Design.decode(part[0]["metadata"]["design"]), part) for part in parts]


def analyze(source: Any, **options: Any) -> ExperimentData:
    """Analyse a run afresh, from its jobs or from data that are live or loaded.

    The circuits' metadata say which experiments they belong to, so this works in a new process and
    for composite runs, whose results come flattened. Jobs that failed are left out, and the
    results' ``note`` counts the missing circuits.

    Args:
        source: An ``ExperimentData``, a job, or a list of jobs. It is left as it is.
        options: Analysis options, such as ``assumption`` and ``estimator``.

    Returns:
        New data, with the analysis finished.

    >>> from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
    >>> jobs = MCMCycleBenchmark([0], num_samples=5).run(MCMSimulator(), analysis=None).jobs()
    >>> data = analyze(jobs, estimator="decay", plot=False)
    >>> data.analysis_results("mcm_fidelity", dataframe=True).value.item().n
    1.0
    """
    if not isinstance(source, ExperimentData):
        jobs = list(source) if isinstance(source, list | tuple) else [source]
        if wrong := [job for job in jobs if not hasattr(job, "job_id")]:
            raise TypeError(f"analyze takes an ExperimentData or jobs, not {wrong[0]!r}.")
        source = TolerantData()
        source.add_jobs(jobs)
    designs, parts = zip(*experiments_in(source), strict=True)
    names, classes = zip(*(_KINDS[design.experiment] for design in designs), strict=True)

    data = ExperimentData(start_datetime=source.start_datetime)
    data._db_data.backend = source.backend_name  # a loaded run knows only its backend's name
    data.metadata.update(_where(tuple(dict.fromkeys(q for d in designs for q in d.qubits))))
    if len(parts) == 1:
        data.experiment_type, analysis = names[0], classes[0]()
        data.add_data(list(parts[0]))
    else:
        data.experiment_type = source.experiment_type or "CompositeExperiment"
        analysis = SurveyAnalysis([cls() for cls in classes])
        data.metadata.update(
            {k: v for k, v in source.metadata.items() if k in ("skipped", "couplers")}
        )
        data.metadata["component_types"] = list(names)
        data.metadata["component_metadata"] = [_where(design.qubits) for design in designs]
        data.add_data([d for index, part in enumerate(parts) for d in as_component(index, part)])
    data = analysis.run(data, **options).block_for_results()
    if errors := data.analysis_errors():
        raise RuntimeError(f"The analysis failed:{errors}")
    return data


def _where(qubits: tuple[int, ...]) -> dict[str, Any]:
    return {"physical_qubits": list(qubits), "device_components": [Qubit(q) for q in qubits]}

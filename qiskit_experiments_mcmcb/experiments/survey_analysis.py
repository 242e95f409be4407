"""Analysing many experiments that ran together, and summarising them by pair."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import ArtifactData, CompositeAnalysis, ExperimentData, FigureData

from .. import checks
from ..fitted import FittedRun
from ..garbage import manual_garbage_collection
from ..outcomes import Datum, with_fields
from ..plotting.device_map import device_map
from ..progress import progress
from ..records import Run
from ..results.pairs import pair_table
from ..results.rows import ResultRow, Results
from ..solution.carry_over import CalibrationOffer, SharedCalibrations, share
from ..storage import records
from ..storage.records import benchmarks_in, live_data
from ..storage.result_table import finished, results_of_runs
from ..workers import default_workers, in_workers
from .analysis import AnalysisOutput, RecordAnalysis, publish, table_rows
from .cycle_analysis import fidelity_figures

#: The errors that make a bad row of one component, and leave the others their results.
_FAILURES = (ValueError, ArithmeticError, RuntimeError)


class SurveyAnalysis(CompositeAnalysis):
    """Runs each component's analysis into one table; one that fails leaves a bad row.

    The components' options, such as ``assumption`` and ``estimator``, can be set here for all.
    ``plot`` draws the device map, and ``plot_components`` every component's own figures. Gates that
    share a qubit must agree on the noise of its MCM, which is tested. With ``"symmetric_gate"``
    they also calibrate that MCM for the other experiments.

    ``workers`` is the number of processes that fit the components, on which no result depends. By
    default a small survey is fitted in this process, and a large one on all cores.
    """

    def __init__(self, analyses: list[RecordAnalysis]):
        super().__init__(analyses, flatten_results=True)
        self._options.update_options(plot=True, plot_components=False, workers=None)
        for analysis in analyses:
            analysis._num_experiments = len(analyses)

    def set_options(self, **fields: Any) -> None:
        """Set options of this analysis, or of every component that has them."""
        fields.pop("broadcast", None)
        if fields.get("workers") is not None:
            fields["workers"] = checks.integer(fields["workers"], "workers", 1)
        for name, value in fields.items():
            if name not in ("plot", "plot_components", "figure_names", "workers"):
                takers = [a for a in self._analyses if hasattr(a.options, name)]
                for analysis in takers or self._analyses:
                    analysis.set_options(**{name: value})
        super().set_options(**fields)

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse data, also those loaded from a database; see ``BaseAnalysis.run``."""
        if experiment_data.provider is None and not len(experiment_data._result_data):
            for benchmark in benchmarks_in(experiment_data.metadata, []):
                experiment_data.add_data(as_component(benchmark.place[0], benchmark.circuits))
        return super().run(experiment_data, replace_results, **options)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        components = experiment_data.metadata["component_metadata"]
        plot = self.options.plot and self._generate_figures != "never"
        draw = plot and self.options.plot_components
        num_qubits = sum(len(component["physical_qubits"]) for component in components)
        workers = self.options.workers or default_workers(num_qubits)
        with manual_garbage_collection() as collect:
            runs, outputs = self._runs(experiment_data)
            tasks = [(self._analyses[index], index, run, draw) for index, run in runs.items()]
            analysed = progress(in_workers(_analysed, tasks, workers), "Analysing", len(tasks))
            offers = {}
            for (output, offer), index in zip(analysed, runs, strict=True):
                output.keep_in(components[index])
                outputs[index] = replace(output, fit=None)
                if offer is not None:
                    offers[index] = offer
                collect()

            shared = zip(offers, share(list(offers.values())), strict=True)
            revisions = {
                index: (*components[index][records.KEY].fits, calibrations, draw)
                for index, calibrations in shared
                if calibrations
            }
            revised = in_workers(_revised, list(revisions.values()), workers)
            revised_with_bar = progress(revised, "Comparing the MCMs", len(revisions))
            for (results, figures), index in zip(revised_with_bar, revisions, strict=True):
                figures = {**outputs[index].figures, **figures}
                outputs[index] = replace(outputs[index], results=results, figures=figures)
                collect()
            return self._publish(experiment_data, [outputs[k] for k in sorted(outputs)], plot)

    def _runs(self, data: ExperimentData) -> tuple[dict[int, Run], dict[int, AnalysisOutput]]:
        """Return the records of each component that has usable ones, and the others' bad rows."""
        circuits, runs, failed = _by_component(data), {}, {}
        for index, analysis in enumerate(progress(self._analyses, "Reading shots")):
            component = data.metadata["component_metadata"][index]
            try:
                runs[index] = analysis._run_of(component, circuits.pop(index, []))
                component[records.KEY].options["plot"] = self.options.plot
            except _FAILURES as error:
                failed[index] = _failure(index, component["physical_qubits"], error)
        return runs, failed

    def _publish(
        self, data: ExperimentData, outputs: Sequence[AnalysisOutput], plot: bool
    ) -> tuple[list[Any], list[FigureData]]:
        metadata = data.metadata
        rows: list[ResultRow] = []
        artifacts: list[ArtifactData] = []
        figures: dict[str, Figure] = {}
        for index, output in enumerate(outputs):
            metadata["component_metadata"][index][records.KEY].results = output.results
            extra = {} if output.results.failed else self._analyses[index].options.extra
            rows += table_rows(output.results, extra)
            artifacts += output.artifacts
            figures |= {f"{name}_{index}": figure for name, figure in output.figures.items()}
        results = [output.results for output in outputs]
        pairs = pair_table(results, metadata.get("skipped", ()), metadata.get("layers", ()))
        if plot and len(pairs):
            figures["device_map"] = device_map(pairs, metadata.get("couplers", []))
        return publish(data, rows, artifacts, figures)


def _by_component(data: ExperimentData) -> dict[int, list[Datum]]:
    """Return the live circuits of each component."""
    circuits: dict[int, list[Datum]] = defaultdict(list)
    benchmarks = benchmarks_in(data.metadata, live_data(data))
    if stray := sum(len(benchmark.live) for benchmark in benchmarks if not benchmark.place):
        raise ValueError(
            f"{stray} circuits belong to none of the components; analyze() takes them too."
        )
    for benchmark in (benchmark for benchmark in benchmarks if benchmark.place):
        circuits[benchmark.place[0]] += benchmark.live
    return circuits


def _analysed(
    analysis: RecordAnalysis, index: int, run: Run, plot: bool
) -> tuple[AnalysisOutput, CalibrationOffer | None]:
    """Analyse one component, and say what it found of its MCMs."""
    try:
        output = analysis._analyse(run, plot)
    except _FAILURES as error:
        return _failure(index, run.design.qubits, error), None
    for artifact in output.artifacts:
        artifact.device_components = [Qubit(q) for q in run.design.qubits]
    offer = output.fit.solution.offer if isinstance(output.fit, FittedRun) else None
    return output.without_decays(), offer


def _failure(index: int, qubits: Sequence[int], error: Exception) -> AnalysisOutput:
    return AnalysisOutput(Results.of_failure(f"component {index}", tuple(qubits), error))


def _revised(
    fit: FittedRun, shared: SharedCalibrations, plot: bool
) -> tuple[Results, dict[str, Figure]]:
    """Fix an experiment's gauge again, with what the other experiments found for its MCMs."""
    fit = fit.sharing(shared)
    return fit.results, fidelity_figures(fit) if plot else {}


def as_component(index: int, data: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Mark one experiment's circuits as those of a batch's component."""
    return [
        with_fields(
            datum, metadata={"composite_index": [index], "composite_metadata": [datum["metadata"]]}
        )
        for datum in data
    ]


def survey_table(data: ExperimentData | Sequence[ExperimentData]) -> pd.DataFrame:
    """Summarise the two-qubit gates of a survey, or of any runs, in a row for each.

    ``pair_asymmetry`` is the most significant difference within a pair of unlearnable fidelities,
    and ``pair`` names it. ``statistical_error`` and ``systematic_error`` are the largest among the
    row's fidelities. ``process_infidelity`` is the dressed gate's, and ``gate_error`` the bare
    gate's as a calibration gives it. ``gate_leakage_rate_0`` is the first qubit's in the gate, and
    ``leakage_rate_0``, ``mcm_relaxation_0`` and ``readout_error_0`` are its MCM's. ``benchmark`` is
    the label that a row's results have. Couplers that a survey skipped have the quality
    ``"skipped"``.

    A gate of a sparse model has a row for each ``layer`` that it is in. Its ``gate_error`` is then
    the sum of its ``own_error`` and its ``crosstalk``, the errors that it shares with neighbouring
    qubits. ``crosstalk_coupler`` has most of those, if any coupler clearly has some.

    >>> from qiskit_experiments_mcmcb import MCMSimulator, device_survey
    >>> simulator = MCMSimulator(num_qubits=3, two_qubit_gate="cz", coupling_map=[(0, 1), (1, 2)])
    >>> survey = device_survey(simulator, depths=[2, 4, 8], num_samples=4, seed=1)
    >>> table = survey_table(survey.run().block_for_results())
    >>> table.qubits.tolist(), table.quality.tolist()
    ([(0, 1), (1, 2)], ['good', 'good'])
    """
    runs = finished(data)
    skipped = [pair for run in runs for pair in run.metadata.get("skipped", ())]
    layers = [layer for run in runs for layer in run.metadata.get("layers", ())]
    return pair_table(results_of_runs(runs), skipped, layers)

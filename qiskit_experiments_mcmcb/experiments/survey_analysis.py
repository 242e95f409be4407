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

from ..fitted import FittedRun
from ..garbage import manual_garbage_collection
from ..outcomes import Datum, with_fields
from ..plotting.device_map import device_map
from ..progress import progress
from ..results.pairs import pair_table
from ..results.rows import ResultRow, Results
from ..solution.carry_over import SharedCalibrations, share
from ..storage import records
from ..storage.records import benchmarks_in, live_data
from ..storage.result_table import finished, results_of_runs
from .analysis import AnalysisOutput, RecordAnalysis, publish, table_rows
from .cycle_analysis import fidelity_figures


class SurveyAnalysis(CompositeAnalysis):
    """Runs each component's analysis into one table; one that fails leaves a bad row.

    The components' options, such as ``assumption`` and ``estimator``, can be set here for all.
    ``plot`` draws the device map, and ``plot_components`` every component's own figures. Gates that
    share a qubit must agree on the noise of its MCM, which is tested. With ``"symmetric_gate"``
    they also calibrate that MCM for the other experiments.
    """

    def __init__(self, analyses: list[RecordAnalysis]):
        super().__init__(analyses, flatten_results=True)
        self._options.update_options(plot=True, plot_components=False)
        for analysis in analyses:
            analysis._num_experiments = len(analyses)

    def set_options(self, **fields: Any) -> None:
        """Set options of this analysis, or of every component that has them."""
        fields.pop("broadcast", None)
        for name, value in fields.items():
            if name not in ("plot", "plot_components", "figure_names"):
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
        metadata = experiment_data.metadata
        plot = self.options.plot and self._generate_figures != "never"
        with manual_garbage_collection() as collect:
            circuits = _by_component(experiment_data)
            outputs, offers = [], {}
            for index in progress(range(len(self._analyses)), "Analysing"):
                output = self._component_output(index, metadata, circuits.pop(index, []), plot)
                if isinstance(output.fit, FittedRun):
                    offers[index] = output.fit.solution.offer
                    output = replace(output, fit=output.fit.without_decays())
                outputs.append(output)
                collect()
            for index, shared in zip(offers, share(list(offers.values())), strict=True):
                if shared:
                    outputs[index] = _revised(outputs[index], shared)
            return self._publish(experiment_data, outputs, plot)

    def _component_output(
        self, index: int, metadata: dict[str, Any], circuits: Sequence[Datum], plot: bool
    ) -> AnalysisOutput:
        component = metadata["component_metadata"][index]
        qubits = tuple(component["physical_qubits"])
        try:
            draw = plot and self.options.plot_components
            output = self._analyses[index]._analyse_and_keep(component, circuits, draw)
        except (ValueError, ArithmeticError, RuntimeError) as error:
            return AnalysisOutput(Results.of_failure(f"component {index}", qubits, error))
        component[records.KEY].options["plot"] = self.options.plot
        for artifact in output.artifacts:
            artifact.device_components = [Qubit(q) for q in qubits]
        return output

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


def _revised(output: AnalysisOutput, shared: SharedCalibrations) -> AnalysisOutput:
    """Fix an experiment's gauge again, with what the other experiments found for its MCMs."""
    assert isinstance(output.fit, FittedRun)
    fit = output.fit.sharing(shared)
    figures = {**output.figures, **fidelity_figures(fit)} if output.figures else {}
    return replace(output, results=fit.results, figures=figures)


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

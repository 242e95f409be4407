"""Analysing many experiments that ran together, and summarising them by pair."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import CompositeAnalysis, ExperimentData, FigureData
from uncertainties import ufloat

from ..garbage import collecting_by_hand
from ..outcomes import with_fields
from ..plotting.device_map import device_map
from ..progress import progress
from ..results import ResultRow
from ..results.benchmarks import FAILED, pair_table
from ..solution.carry_over import share
from ..storage import records
from ..storage.shots import benchmarks_in, live_data
from .analysis import AnalysisOutput, RecordAnalysis, own_results


class SurveyAnalysis(CompositeAnalysis):
    """Runs each component's analysis into one table; one that fails leaves a bad row.

    The components' options, such as ``assumption`` and ``estimator``, can be set here for all.
    ``plot`` draws the device map, and ``plot_components`` every component's own figures. The
    gates of a qubit are tested for agreement on its MCM, and with ``"symmetric_gate"`` they
    calibrate it for the other experiments.
    """

    def __init__(self, analyses: list[RecordAnalysis]):
        super().__init__(analyses, flatten_results=True)
        self._options.update_options(plot=True, plot_components=False)
        for analysis in analyses:
            analysis._among = len(analyses)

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
        with collecting_by_hand() as collect:
            return self._analyse(experiment_data, collect).publish(experiment_data)

    def _analyse(
        self, experiment_data: ExperimentData, collect: Callable[[], object]
    ) -> AnalysisOutput:
        about, outputs = experiment_data.metadata, []
        shots: dict[tuple[int, ...], list[dict[str, Any]]] = defaultdict(list)
        for benchmark in benchmarks_in(about, live_data(experiment_data)):
            shots[benchmark.place[:1]] += benchmark.live
        if stray := shots.pop((), None):
            raise ValueError(
                f"{len(stray)} circuits belong to none of the components; analyze() takes them too."
            )
        plot = self.options.plot and self._generate_figures != "never"
        for index in progress(range(len(self._analyses)), "Analysing"):
            own = about["component_metadata"][index]
            qubits = tuple(own["physical_qubits"])
            try:
                output = self._analyses[index]._analyse_and_keep(
                    own, shots.pop((index,), []), plot and self.options.plot_components
                )
                own[records.KEY].options["plot"] = self.options.plot
            except (ValueError, ArithmeticError, RuntimeError) as error:
                reason = f"{FAILED}: {error}"
                label = {"benchmark": f"component {index}"}
                output = AnalysisOutput(
                    [ResultRow("process_fidelity", ufloat(np.nan, np.nan), qubits, reason, label)]
                )
            for artifact in output.artifacts:
                artifact.device_components = [Qubit(q) for q in qubits]
            outputs.append(output)
            collect()
        self._share_mcms(outputs)
        total = AnalysisOutput()
        for index, output in enumerate(outputs):
            total.results += output.results
            total.artifacts += output.artifacts
            total.figures.update({f"{name}_{index}": f for name, f in output.figures.items()})
        table = pair_table(total.results, about.get("skipped", ()))
        if plot and len(table):
            total.figures["device_map"] = device_map(table, about.get("couplers", []))
        return total

    def _share_mcms(self, outputs: list[AnalysisOutput]) -> None:
        """Revise the experiments whose MCMs another has calibrated, or contradicts."""
        offers = {k: output.offer for k, output in enumerate(outputs) if output.offer}
        for index, shared in zip(offers, share(list(offers.values())), strict=True):
            output = outputs[index]
            if output.revised and (shared.borrowed or shared.disputed):
                label = output.results[0].extra["benchmark"]
                revised = self._analyses[index]._labelled(output.revised(shared), label)
                output.results = revised.results
                output.figures.update(revised.figures)
            output.revised = None


def as_component(index: int, data: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Mark one experiment's circuits as those of a batch's component."""
    return [
        with_fields(
            datum, metadata={"composite_index": [index], "composite_metadata": [datum["metadata"]]}
        )
        for datum in data
    ]


def survey_table(data: ExperimentData) -> pd.DataFrame:
    """Summarise the two-qubit gates of a survey, or of any composite run, in a row for each.

    ``pair_asymmetry`` is the most significant difference within a pair of unlearnable fidelities,
    and ``pair`` names it. ``statistical_error`` and ``systematic_error`` are the largest among the
    row's fidelities. ``readout_error_0`` and ``leakage_rate_0`` are those of the row's first qubit.
    ``benchmark`` is the label that its results have. Couplers that a survey skipped
    have the quality ``"skipped"``.

    >>> from qiskit_experiments_mcmcb import MCMSimulator, device_survey
    >>> simulator = MCMSimulator(num_qubits=3, two_qubit_gate="cz", coupling_map=[(0, 1), (1, 2)])
    >>> survey = device_survey(simulator, depths=[2, 4, 8], num_samples=4, seed=1)
    >>> table = survey_table(survey.run().block_for_results())
    >>> table.qubits.tolist(), table.quality.tolist()
    ([(0, 1), (1, 2)], ['good', 'good'])
    """
    return pair_table(own_results(data.block_for_results()), data.metadata.get("skipped", ()))

"""What the analyses share: finding the shots, and handing results to ``ExperimentData``."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import pandas as pd
from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    AnalysisResultTable,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
)

from .. import checks
from ..garbage import collecting_by_hand
from ..records import Datum, Run, unfolded
from ..results import ResultRow
from ..results.benchmarks import is_own_result, name_benchmarks
from ..solution.carry_over import Offer, Shared
from ..storage import records
from ..storage.result_table import set_results
from ..storage.shots import live_data, with_stored

_KEPT_OPTIONS = (
    *("assumption", "estimator", "significance", "plot"),
    *("p0", "bounds", "fixed_parameters", "extra"),
)
#: The columns that this package writes into results and reads from them again.
_RESERVED = (
    *("pauli", "gate", "gate_index", "measured_qubits", "depth", "setting", "benchmark"),
    *("reason", "note", "estimator", "assumption", "learnable", "convention"),
    *("lower", "upper", "cptp_lower", "cptp_upper", "systematic_error"),
)


@dataclass
class AnalysisOutput:
    """What an analysis found; ``figures`` are keyed by name."""

    results: list[ResultRow] = field(default_factory=list)
    artifacts: list[ArtifactData] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)
    #: What a cycle benchmark brings to the others of one analysis, and its results and figures
    #: once it has heard from them.
    offer: Offer | None = None
    revised: Callable[[Shared], AnalysisOutput] | None = None

    def publish(self, data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        """Add the results to ``data``, and return the rest in the form of ``_run_analysis``."""
        rows = [_result_data(result, data) for result in self.results]
        if rows and not data.auto_save:
            set_results(data, [row.as_table_element() for row in rows])
            rows = []
        figures = [
            FigureData(figure, f"{name}_{data.experiment_id[:8]}.svg")
            for name, figure in self.figures.items()
        ]
        return [*rows, *self.artifacts], figures


def _result_data(result: ResultRow, data: ExperimentData) -> AnalysisResultData:
    return AnalysisResultData(
        result.name,
        result.value,
        experiment=data.experiment_type,
        quality="good" if result.reason is None else "bad",
        experiment_id=data.experiment_id,
        backend=data.backend_name,
        run_time=data.running_time,
        created_time=datetime.now().astimezone(),
        extra={**result.extra, "reason": result.reason},
        device_components=[Qubit(q) for q in result.qubits],
    )


def result_rows(data: ExperimentData) -> list[tuple[dict[str, Any], bool]]:
    """Return a run's rows without their empty cells, and whether each is this package's."""
    found = []
    for row in data.analysis_results(columns="all", dataframe=True).to_dict("records"):
        cells = {k: v for k, v in row.items() if not (pd.api.types.is_scalar(v) and pd.isna(v))}
        found.append(({"value": row["value"], "experiment": None, **cells}, is_own_result(cells)))
    return found


def own_results(data: ExperimentData) -> list[ResultRow]:
    """Return this package's results in a run and its children, each with its ``benchmark``."""
    found: list[ResultRow] = []
    for row in (row for row, ours in result_rows(data) if ours):
        qubits = tuple(component.index for component in row["components"])
        found.append(ResultRow(row["name"], row["value"], qubits, row.get("reason"), row))
    name_benchmarks(found)
    return found + [result for child in data.child_data() for result in own_results(child)]


def named_options(analysis: BaseAnalysis | None) -> dict[str, Any]:
    """Return the options that were set on an analysis, of those that a run keeps."""
    named = getattr(analysis, "_set_options", ())
    return {name: getattr(analysis, "options", {})[name] for name in _KEPT_OPTIONS if name in named}


def _extra_columns(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"extra must be a dictionary by column name, not {given!r}.")
    if taken := sorted(given.keys() & {*AnalysisResultTable.DEFAULT_COLUMNS, *_RESERVED}):
        raise ValueError(f"extra cannot have the columns {taken}, which the results need.")
    return dict(given)


class RecordAnalysis(BaseAnalysis):
    """An analysis of counts and circuit metadata alone."""

    #: The number of experiments that are analysed in one go, this one included.
    _among = 1

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            plot (bool): Whether to draw figures.
            extra (dict): Columns to add to every result.
        """
        options = super()._default_options()
        options.plot, options.extra = True, {}
        return options

    def _check_option(self, name: str, value: Any) -> Any:
        """Return an option's value if it is valid."""
        if name == "extra":
            return _extra_columns(value)
        return checks.flag(value, name) if name == "plot" else value

    def set_options(self, **fields: Any) -> None:
        """Check and set analysis options."""
        fields.pop("broadcast", None)  # a composite analysis hands this down with the others
        for name in fields:
            if not hasattr(self.options, name):
                raise AttributeError(
                    f"{type(self).__name__} has no option {name!r}; it has {sorted(self.options)}."
                )
        super().set_options(**{name: self._check_option(name, v) for name, v in fields.items()})

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse data, also those loaded from a database; see ``BaseAnalysis.run``."""
        stored = experiment_data.metadata.get(records.KEY)
        if isinstance(stored, records.ShotRecords) and stored and experiment_data.provider is None:
            experiment_data.add_data([] if len(experiment_data._result_data) else stored.data)
        return super().run(experiment_data, replace_results, **options)

    @abstractmethod
    def _analyse(self, run: Run, plot: bool) -> AnalysisOutput:
        """Analyse one experiment's records."""

    def _analyse_and_keep(
        self, about: dict[str, Any], live: Sequence[Datum], plot: bool
    ) -> AnalysisOutput:
        """Analyse the ``live`` circuits with those stored in an experiment's metadata.

        All of them are then kept there, to be saved with it.
        """
        if not isinstance(about.get(records.KEY), records.ShotRecords):
            about[records.KEY] = records.ShotRecords()
        stored = about[records.KEY]
        stored.fill(run := Run(with_stored(list(unfolded(live)), stored)))
        others = {name: x for name, x in stored.options.items() if name not in self.options}
        stored.options = {**others, "plot": self.options.plot, **named_options(self)}
        return self._labelled(self._analyse(run, plot), run.label)

    def _labelled(self, output: AnalysisOutput, label: str) -> AnalysisOutput:
        """Add the columns that all of an experiment's results share."""
        for result in output.results:
            result.extra.update(self.options.extra, benchmark=label)
        return output

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        plot = self.options.plot and getattr(self, "_generate_figures", "always") != "never"
        with collecting_by_hand():
            live = live_data(experiment_data)
            output = self._analyse_and_keep(experiment_data.metadata, live, plot)
            return output.publish(experiment_data)

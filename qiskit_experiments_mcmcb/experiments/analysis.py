"""The base of the analyses: it finds the shots, and hands the results to ``ExperimentData``."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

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
from ..estimators.exponentials import CONSTRAINT_OPTIONS
from ..fitted import FittedRun, FittedTest
from ..garbage import manual_garbage_collection
from ..records import Datum, Run, split_templates
from ..results.rows import ResultRow, Results
from ..storage import records
from ..storage.records import live_data, with_stored
from ..storage.result_table import set_results
from ..version import ANALYSED_BY, __version__

_KEPT_OPTIONS = (
    *("assumption", "estimator", "significance", "plot"),
    *CONSTRAINT_OPTIONS,
    "extra",
)
#: The columns that this package writes into results and reads from them again.
_RESERVED = (
    *("pauli", "gate", "gate_index", "measured_qubits", "depth", "setting", "benchmark"),
    *("reason", "note", "estimator", "assumption", "learnable", "convention"),
    *("lower", "upper", "cptp_lower", "cptp_upper", "systematic_error"),
)


@dataclass(frozen=True)
class AnalysisOutput:
    """One experiment's results, the fit behind them, its artifacts, and its figures by name."""

    results: Results
    fit: FittedRun | FittedTest | None = None
    artifacts: Sequence[ArtifactData] = ()
    figures: Mapping[str, Figure] = field(default_factory=dict)

    def without_decays(self) -> AnalysisOutput:
        """Return the output with as much of its fit as the exports need."""
        if isinstance(self.fit, FittedRun):
            return replace(self, fit=self.fit.without_decays())
        return self

    def keep_in(self, metadata: dict[str, Any]) -> None:
        """Leave the results and the fit with an experiment's shots, where the exports find them."""
        stored = metadata[records.KEY]
        stored.results = self.results
        # A fit from another process has its own copy of the shots.
        stored.fits = (replace(self.fit, run=stored.run),) if self.fit else ()


def publish(
    data: ExperimentData,
    rows: Sequence[ResultRow],
    artifacts: Sequence[ArtifactData],
    figures: Mapping[str, Figure],
) -> tuple[list[Any], list[FigureData]]:
    """Put results in the table of ``data``, and return what ``_run_analysis`` has yet to add.

    Under ``auto_save`` that includes the results, since the framework saves each as it adds it.
    """
    data.metadata[ANALYSED_BY] = __version__
    results = [_result_data(row, data) for row in rows]
    if results and not data.auto_save:
        set_results(data, [result.as_table_element() for result in results])
        results = []
    suffix = data.experiment_id[:8]
    named = [FigureData(figure, f"{name}_{suffix}.svg") for name, figure in figures.items()]
    return [*results, *artifacts], named


def table_rows(results: Results, extra: Mapping[str, Any]) -> list[ResultRow]:
    """Return an experiment's results with the columns that they all share."""
    shared = {**extra, "benchmark": results.benchmark}
    return [replace(row, extra={**row.extra, **shared}) for row in results.rows]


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


def named_options(analysis: BaseAnalysis | None) -> dict[str, Any]:
    """Return the options that the user has set on an analysis, of those saved with a run."""
    named = getattr(analysis, "_set_options", ())
    return {name: getattr(analysis, "options", {})[name] for name in _KEPT_OPTIONS if name in named}


def _extra_columns(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(f"extra must be a dictionary by column name, not {given!r}.")
    if taken := sorted(given.keys() & {*AnalysisResultTable.DEFAULT_COLUMNS, *_RESERVED}):
        raise ValueError(f"extra cannot have the columns {taken}, which the results need.")
    return dict(given)


class RecordAnalysis(BaseAnalysis):
    """An analysis that needs only the shots and the circuits' metadata, not the experiment."""

    #: The number of experiments that are analysed in one go, this one included.
    _num_experiments = 1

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

    def _run_of(self, metadata: dict[str, Any], live: Sequence[Datum]) -> Run:
        """Join the ``live`` circuits with those stored in an experiment's metadata.

        The metadata then hold all the circuits and this analysis's options, to be saved.
        """
        if not isinstance(metadata.get(records.KEY), records.ShotRecords):
            metadata[records.KEY] = records.ShotRecords()
        stored = metadata[records.KEY]
        run = Run(with_stored(list(split_templates(live)), stored))
        stored.fill(run)
        others = {name: x for name, x in stored.options.items() if name not in self.options}
        stored.options = {**others, "plot": self.options.plot, **named_options(self)}
        return run

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        plot = self.options.plot and getattr(self, "_generate_figures", "always") != "never"
        with manual_garbage_collection():
            run = self._run_of(experiment_data.metadata, live_data(experiment_data))
            output = self._analyse(run, plot)
            output.without_decays().keep_in(experiment_data.metadata)
            rows = table_rows(output.results, self.options.extra)
            return publish(experiment_data, rows, output.artifacts, output.figures)

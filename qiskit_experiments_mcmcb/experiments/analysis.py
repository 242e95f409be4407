"""What the analyses share: finding the shots, and handing results to ``ExperimentData``."""

from __future__ import annotations

import uuid
from abc import abstractmethod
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
from ..inference.records import Datum, Run
from ..inference.results import Result
from ..storage import records


@dataclass
class Outcome:
    """What an analysis found; ``figures`` are keyed by name."""

    results: list[Result] = field(default_factory=list)
    artifacts: list[ArtifactData] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)

    def publish(self, data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        """Add the results to ``data``, and return the rest in the form of ``_run_analysis``."""
        rows = [_row(result, data) for result in self.results]
        if rows and not data.auto_save:
            # ExperimentData copies its table for each row added: a layer's would take minutes.
            data._analysis_results = _table([row.as_table_element() for row in rows])
            rows = []
        figures = [
            FigureData(figure, f"{name}_{data.experiment_id[:8]}.svg")
            for name, figure in self.figures.items()
        ]
        return [*rows, *self.artifacts], figures


def _row(result: Result, data: ExperimentData) -> AnalysisResultData:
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


def _table(rows: list[dict[str, Any]]) -> AnalysisResultTable:
    ids: dict[str, str] = {}
    while len(ids) < len(rows):
        fresh = str(uuid.uuid4())
        ids[fresh[:8]] = fresh
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = [
        [result_id if key == "result_id" else row.get(key) for key in columns]
        for row, result_id in zip(rows, ids.values(), strict=True)
    ]
    return AnalysisResultTable.from_dataframe(pd.DataFrame(cells, list(ids), columns, dtype=object))


def results_in(data: ExperimentData) -> list[Result]:
    """Return the results of a run and of its children."""
    found = []
    for row in data.analysis_results(dataframe=True).to_dict("records"):
        extra = {key: v for key, v in row.items() if isinstance(v, list) or not pd.isna(v)}
        qubits = tuple(component.index for component in row["components"])
        found.append(Result(row["name"], row["value"], qubits, extra.get("reason"), extra))
    return found + [result for child in data.child_data() for result in results_in(child)]


def shots_of(data: ExperimentData) -> list[Datum]:
    """Return one experiment's circuits: from its jobs, or else from its stored records."""
    stored = data.metadata.get(records.KEY)
    return data.data() or (stored.data if isinstance(stored, records.ShotRecords) else [])


def keep_shots(about: dict[str, Any], run: Run) -> None:
    """Put an experiment's records in its metadata, with which they are saved."""
    if not isinstance(about.get(records.KEY), records.ShotRecords):
        about[records.KEY] = records.ShotRecords()
    about[records.KEY].fill(run)


class RecordAnalysis(BaseAnalysis):
    """An analysis of counts and circuit metadata alone."""

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            plot (bool): Whether to draw figures.
        """
        options = super()._default_options()
        options.plot = True
        return options

    def _check_option(self, name: str, value: Any) -> Any:
        """Return an option's value if it is valid."""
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
    def _analyse(self, run: Run, plot: bool) -> Outcome:
        """Analyse one experiment's records."""

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[FigureData]]:
        keep_shots(experiment_data.metadata, run := Run(shots_of(experiment_data)))
        plot = self.options.plot and getattr(self, "_generate_figures", "always") != "never"
        return self._analyse(run, plot).publish(experiment_data)

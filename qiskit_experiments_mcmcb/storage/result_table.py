"""Filling a run's table of results at once.

``ExperimentData`` copies its table for each row added, which takes minutes for a survey or a layer.
"""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import DbAnalysisResultData, ResultQuality, to_component
from qiskit_experiments.framework import AnalysisResultTable, ExperimentData


def set_results(data: ExperimentData, rows: Sequence[dict[str, Any]]) -> None:
    """Replace a run's results. Rows without a ``result_id`` get one."""
    by_short_id: dict[str, dict[str, Any]] = {}
    for row in rows:
        result_id = row.get("result_id")
        while result_id is None or result_id[:8] in by_short_id:
            result_id = str(uuid.uuid4())
        by_short_id[result_id[:8]] = {**row, "result_id": result_id}
    columns = list(dict.fromkeys(key for row in by_short_id.values() for key in row))
    columns += [key for key in AnalysisResultTable.DEFAULT_COLUMNS if key not in columns]
    cells = [[row.get(key) for key in columns] for row in by_short_id.values()]
    frame = pd.DataFrame(cells, list(by_short_id), columns, dtype=object)
    data._analysis_results = AnalysisResultTable.from_dataframe(frame)


def table_row(result: DbAnalysisResultData) -> dict[str, Any]:
    """Return a stored result as ``ExperimentData.load`` would put it in the table."""
    return {
        "name": result.result_type,
        "value": result.result_data["_value"],
        "quality": ResultQuality.to_str(result.quality),
        "components": [to_component(name) for name in result.device_components],
        "experiment_id": result.experiment_id,
        "result_id": result.result_id,
        "tags": result.tags,
        "backend": result.backend_name,
        "created_time": result.creation_datetime,
        **result.result_data["_extra"],
        **({} if result.chisq is None else {"chisq": result.chisq}),
    }

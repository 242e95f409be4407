"""Write a database out as one HTML page that works offline."""

from __future__ import annotations

import base64
import hashlib
import os
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ... import checks
from ...whole_files import written_whole
from ..export import NOT_PLAIN_TEXT
from ..queries import Filters
from ..service import SQLiteExperimentService
from .blocks import as_json
from .contents import ReportContents

#: The page's scripts, which are joined into one in this order, and so share their names.
_SCRIPTS = (
    *("elements", "numbers", "address", "data", "controls", "table", "figures", "charts", "map"),
    *("results", "changes", "history", "device", "coupler", "runs", "run", "main"),
)
#: Text at the start of every report, by which a file is recognised as one that may be replaced.
_REPORT_MARKS = (b"<!DOCTYPE html>", b"script-src 'sha256-", b"<title>Experiment results</title>")


def write_report(
    service_or_path: SQLiteExperimentService | str | os.PathLike[str],
    output_path: str | os.PathLike[str],
    **filters: Any,
) -> Path:
    """Write a page with each device as last measured, its runs, and each quantity's history.

    Args:
        service_or_path: The database, which must exist.
        output_path: The HTML file to write. Only an earlier report is replaced.
        **filters: Those of :meth:`SQLiteExperimentService.runs`, to report on some runs only.

    Returns:
        The absolute path of the page.

    Example:
        >>> import tempfile
        >>> from qiskit_experiments.framework import ExperimentData
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     data = ExperimentData()
        ...     SQLiteExperimentService(f"{folder}/results.db").save(data)
        ...     page = write_report(f"{folder}/results.db", f"{folder}/report.html")
        ...     data.experiment_id in page.read_text(encoding="utf-8")
        True
    """
    service = service_or_path
    if not isinstance(service, SQLiteExperimentService):
        service = SQLiteExperimentService(service, create=False)
    output = Path(output_path).expanduser().resolve()
    if output.exists() and output.samefile(service.path):
        raise ValueError(f"The report '{output}' would overwrite the database.")
    checks.replaceable(output, "a report", _REPORT_MARKS)

    with service._database.transaction() as db:
        contents = ReportContents(db, Filters.of(filters))
    index = {"title": service.path.name, "notPlainText": NOT_PLAIN_TEXT.pattern, **contents.index}
    script = "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])
    head = Template(_asset("page.html")).substitute(
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        index=as_json(index),
    )
    with written_whole(output) as file:
        # The blocks come last, so that the first screen is drawn before a browser has read them.
        for part in (head, *contents.blocks.elements, "</body>\n</html>\n"):
            file.write(part.encode())
    return output


def _asset(name: str) -> str:
    return files(__package__).joinpath("page").joinpath(name).read_text(encoding="utf-8")

"""Convert values, times and analysis results to table rows, and back."""

from __future__ import annotations

import json
import math
import re
import sqlite3
import struct
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timezone
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.database_service import DbAnalysisResultData, ResultQuality
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder
from scipy import sparse
from uncertainties import UFloat, ufloat
from uncertainties.core import AffineScalarFunc, LinearCombination

Encoder = type[json.JSONEncoder] | None
Decoder = type[json.JSONDecoder] | None

#: The index of an independent source of error, and the shift of a value by one σ of that source.
_ERROR_TERM = struct.Struct("<Id")
_ERROR_TERMS = np.dtype([("source", "<u4"), ("size", "<f8")])
_LONG_BASE64 = re.compile(rb'("[A-Za-z0-9+/=_-]{2048,}")')


def dumps(value: Any, encoder: Encoder = None) -> str:
    """Return JSON, also for the NumPy and pandas scalars that the framework's encoder garbles."""
    fallback = (encoder or ExperimentEncoder)().default

    def default(item: Any) -> Any:
        if isinstance(item, np.bool_):
            return bool(item)
        return None if item is pd.NA or item is pd.NaT else fallback(item)

    return json.dumps(value, default=default, separators=(",", ":"))


def loads(text: str | bytes, decoder: Decoder = None) -> Any:
    """Return the value that :func:`dumps` wrote."""
    return json.loads(text, cls=decoder or ExperimentDecoder)


def split_metadata(metadata: dict[str, Any], encoder: Encoder) -> list[bytes]:
    """Cut the metadata's JSON around long base64 strings, so that runs can share their shots."""
    return _LONG_BASE64.split(dumps(metadata, encoder).encode())


def time_to_text(time: datetime) -> str:
    """Return ISO text in UTC, which sorts chronologically. A time without a zone is local."""
    return time.astimezone(timezone.utc).isoformat(timespec="microseconds")


def text_to_time(text: str | None) -> datetime | None:
    """Return a stored time in the local zone."""
    return None if text is None else datetime.fromisoformat(text).astimezone()


def result_to_row(result: DbAnalysisResultData, encoder: Encoder) -> dict[str, Any]:
    """Return the columns of the ``results`` table, without correlations."""
    data = dict(result.result_data or {})
    value = data.pop("_value", None)
    extra = data.pop("_extra", {})
    nominal = std_dev = None
    if isinstance(value, UFloat):
        nominal = value.nominal_value
        std_dev = value.std_dev
    elif isinstance(value, Real) and not isinstance(value, bool):
        nominal = float(value)
    components = result.device_components or []
    if not isinstance(components, list | tuple):
        components = [components]
    details = {
        "result_data": data,
        "verified": result.verified,
        "chisq": result.chisq,
        "creation_datetime": result.creation_datetime,
        "updated_datetime": result.updated_datetime,
    }
    quality = getattr(result.quality, "value", result.quality)
    return {
        "id": result.result_id,
        "run_id": result.experiment_id,
        "name": result.result_type,
        "experiment_type": extra.get("experiment"),
        "backend": result.backend_name,
        "components": dumps([str(component) for component in components]),
        "pauli": None if extra.get("pauli") is None else str(extra["pauli"]),
        "quality": ResultQuality.from_str(quality).value,
        "tags": dumps(list(result.tags or [])),
        "nominal": nominal,
        "std_dev": std_dev,
        "value": dumps(value, encoder),
        "extra": dumps(extra, encoder),
        "details": dumps(details, encoder),
        "error_terms": None,
    }


def error_terms(results: Iterable[DbAnalysisResultData]) -> list[bytes | None]:
    """Return each value's error as a sum over independent sources that the values share.

    A value f has the term σ_i ∂f/∂x_i for each source x_i. The covariance of two values is the sum
    of the products of their terms, so the terms keep every correlation.
    """
    sources: dict[UFloat, int] = {}
    packed: list[bytes | None] = []
    for result in results:
        value = result.result_data.get("_value")
        if isinstance(value, UFloat) and math.isfinite(value.nominal_value + value.std_dev):
            terms = []
            for source, slope in value.derivatives.items():
                size = slope * source.std_dev
                if source.std_dev and size:
                    number = sources.setdefault(source, len(sources))
                    terms.append(_ERROR_TERM.pack(number, size))
            packed.append(b"".join(terms) or None)
        else:
            packed.append(None)
    return packed


def error_matrix(packed: Sequence[bytes | None]) -> sparse.csr_array:
    """Unpack the :func:`error_terms` of some values of one run. Axes: value, source."""
    terms = [np.frombuffer(of_value or b"", _ERROR_TERMS) for of_value in packed]
    joined, starts = np.concatenate(terms), np.cumsum([0, *map(len, terms)])
    shape = len(terms), int(joined["source"].max(initial=0)) + 1
    return sparse.csr_array((joined["size"].copy(), joined["source"].astype(int), starts), shape)


def rows_to_results(rows: Iterable[sqlite3.Row], decoder: Decoder) -> list[DbAnalysisResultData]:
    """Return the results in these rows, those of one run correlated as when they were saved."""
    sources: dict[tuple[str, int], UFloat] = defaultdict(lambda: ufloat(0, 1))
    results = []
    for row in rows:
        if row["error_terms"]:
            terms = _ERROR_TERM.iter_unpack(row["error_terms"])
            slopes = {sources[row["run_id"], number]: size for number, size in terms}
            value = AffineScalarFunc(row["nominal"], LinearCombination(slopes))
        else:
            value = loads(row["value"], decoder)
        details = loads(row["details"], decoder)
        details["result_data"].update(_value=value, _extra=loads(row["extra"], decoder))
        results.append(
            DbAnalysisResultData(
                result_id=row["id"],
                experiment_id=row["run_id"],
                result_type=row["name"],
                device_components=json.loads(row["components"]),
                quality=ResultQuality(row["quality"]),
                tags=json.loads(row["tags"]),
                backend_name=row["backend"],
                **details,
            )
        )
    return results

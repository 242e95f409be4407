"""Telling the experiments in a table of results apart, and summarising those of pairs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from uncertainties import ufloat

from .collector import ResultRow

FAILED = "the analysis failed"
#: Too few leaks for a lifetime, or a vague excess, say nothing against a pair's other results.
_INCIDENTAL = ("leakage_lifetime", "excess_after_mcm")
#: Earlier releases wrote no ``benchmark``. Their rows have one of these sets of columns instead.
_OWN_COLUMNS = ({"benchmark"}, {"estimator"}, {"depth", "setting"}, {"depth", "measured_qubits"})


def is_own_result(cells: dict[str, Any]) -> bool:
    """Tell by its filled cells whether a result is this package's."""
    failed = str(cells.get("reason")).startswith(FAILED)
    return failed or any(columns <= cells.keys() for columns in _OWN_COLUMNS)


def name_benchmarks(results: Sequence[ResultRow]) -> None:
    """Give a ``benchmark`` to the rows that were saved without one, by their order."""
    for previous, result in zip([None, *results], results, strict=False):
        if "benchmark" not in result.extra:
            if previous is None or _starts_benchmark(result, previous):
                result.extra["benchmark"] = f"#{result.extra['result_id'][:8]}"
            else:
                result.extra["benchmark"] = previous.extra["benchmark"]


def _starts_benchmark(result: ResultRow, previous: ResultRow) -> bool:
    """Tell where one experiment's rows end, in a run that was saved without their ``benchmark``."""

    def comes_first(row: ResultRow) -> bool:
        return row.name == "pauli_fidelity" and "gate_index" not in row.extra

    failed = (result.reason or "").startswith(FAILED)
    other_kind = result.extra["experiment"] != previous.extra["experiment"]
    return failed or other_kind or (comes_first(result) and not comes_first(previous))


def pair_table(results: Sequence[ResultRow], skipped: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Return a row for each two-qubit gate's benchmark, and each (qubit, qubit, reason) skipped."""
    by_benchmark = defaultdict(list)
    for result in results:
        by_benchmark[result.extra["benchmark"]].append(result)
    rows = []
    for own in by_benchmark.values():
        qubits = max((result.qubits for result in own), key=len)
        failed = len(own) == 1 and own[0].reason
        if len(qubits) == 2 and (failed or any(r.name == "pauli_fidelity" for r in own)):
            whole = next((r.qubits for r in own if r.name == "process_fidelity"), qubits)
            rows.append(_summary(whole, own))
    for *pair, reason in skipped:
        rows.append({"qubits": tuple(pair), "quality": "skipped", "reason": reason})
    return pd.DataFrame(rows, columns=list(_summary((0, 1), [])))


def _summary(qubits: tuple[int, ...], results: list[ResultRow]) -> dict[str, Any]:
    def named(name: str, on: tuple[int, ...] = qubits) -> list[ResultRow]:
        return [result for result in results if result.name == name and result.qubits == on]

    def first(name: str, on: tuple[int, ...] = qubits) -> Any:
        return next((result.value for result in named(name, on)), ufloat(np.nan, np.nan))

    fidelity = {result.extra["pauli"]: result.value for result in named("pauli_fidelity")}
    pairs = [result.extra["pauli"].split("*") for result in named("pauli_fidelity_product")]
    gaps = {
        f"{p[0]} - {p[1]}": fidelity[p[0]] - fidelity[p[1]]
        for p in pairs
        if len(p) == 2 and fidelity.keys() >= set(p)
    }
    pair = max(gaps, key=lambda name: abs(gaps[name].n) / (gaps[name].s or 1), default=None)
    gap, infidelity = gaps[pair] if pair else ufloat(np.nan, np.nan), 1 - first("process_fidelity")
    systematic = {
        result.extra["pauli"]: result.extra.get("systematic_error")
        for result in named("pauli_fidelity")
    }
    of_pair = np.array([systematic[p] for p in pair.split(" - ")] if pair else [None], dtype=float)
    reasons = [r.reason for r in results if r.reason and r.name not in _INCIDENTAL]
    return {
        "qubits": qubits,
        "gate": next((result.extra["gate"] for result in results if "gate" in result.extra), None),
        "process_infidelity": infidelity.n,
        "process_infidelity_error": infidelity.s,
        "pair": pair,
        "pair_asymmetry": gap.n,
        "pair_asymmetry_error": gap.s,
        **{f"readout_error_{k}": first("readout_error", (q,)).n for k, q in enumerate(qubits)},
        "bad_results": len(reasons),
        "quality": "bad" if reasons else "good",
        "reason": reasons[0] if reasons else None,
        "pair_asymmetry_systematic_error": of_pair.sum(),
        "statistical_error": pd.Series([value.s for value in fidelity.values()], dtype=float).max(),
        "systematic_error": pd.Series(list(systematic.values()), dtype=float).max(),
        **{f"leakage_rate_{k}": first("leakage_rate", (q,)).n for k, q in enumerate(qubits)},
        "benchmark": next((result.extra["benchmark"] for result in results), None),
    }

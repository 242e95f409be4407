"""Summarising the experiments on pairs of qubits, in a row for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from uncertainties import UFloat, ufloat

from .rows import ResultRow, Results
from .summary import relaxation

#: Too few leaks for a lifetime, or a vague excess, say nothing against a pair's other results. What
#: is wrong with the one-qubit layer shows in the fidelities that rest on it.
_INCIDENTAL = ("leakage_lifetime", "excess_after_mcm", "gate_error", "one_qubit_layer_fidelity")


def pair_table(experiments: Sequence[Results], skipped: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Return a row for each two-qubit gate's benchmark, and each (qubit, qubit, reason) skipped."""
    table = []
    for results in experiments:
        qubits = max((row.qubits for row in results.rows), key=len, default=())
        if len(qubits) == 2 and (results.failed or results.fidelities):
            in_order = next((row.qubits for row in results.named("process_fidelity")), qubits)
            table.append(_summary(in_order, results))
    for *pair, reason in skipped:
        table.append({"qubits": tuple(pair), "quality": "skipped", "reason": reason})
    return pd.DataFrame(table, columns=list(_summary((0, 1), Results("", ()))))


def _summary(qubits: tuple[int, ...], results: Results) -> dict[str, Any]:
    def value(name: str, on: tuple[int, ...]) -> UFloat:
        values = (row.value for row in results.named(name) if row.qubits == on)
        return next(values, ufloat(np.nan, np.nan))

    fidelities = {row.pauli: row for row in results.fidelities if row.qubits == qubits}
    systematic = {label: row.extra.get("systematic_error") for label, row in fidelities.items()}
    pair, gap = _clearest_split(fidelities, results.products)
    of_pair = np.array([systematic[label] for label in pair] or [None], dtype=float)
    infidelity = 1 - value("process_fidelity", qubits)
    reasons = [row.reason for row in results.rows if row.reason and row.name not in _INCIDENTAL]
    bare = next((row.value for row in results.named("gate_error") if not row.reason), None)
    relaxes = {row.qubits: row.value.n for row in relaxation(results.rows)}
    return {
        "qubits": qubits,
        "gate": next((row.extra["gate"] for row in results.rows if "gate" in row.extra), None),
        "process_infidelity": infidelity.n,
        "process_infidelity_error": infidelity.s,
        "pair": " - ".join(pair) or None,
        "pair_asymmetry": gap.n,
        "pair_asymmetry_error": gap.s,
        **{f"readout_error_{k}": value("readout_error", (q,)).n for k, q in enumerate(qubits)},
        "bad_results": len(reasons),
        "quality": "bad" if reasons else "good",
        "reason": reasons[0] if reasons else None,
        "pair_asymmetry_systematic_error": of_pair.sum(),
        "statistical_error": pd.Series(
            [row.value.s for row in fidelities.values()], dtype=float
        ).max(),
        "systematic_error": pd.Series(list(systematic.values()), dtype=float).max(),
        **{f"leakage_rate_{k}": value("leakage_rate", (q,)).n for k, q in enumerate(qubits)},
        "benchmark": results.benchmark,
        "gate_error": np.nan if bare is None else bare.n,
        "gate_error_error": np.nan if bare is None else bare.s,
        **{
            f"gate_leakage_rate_{k}": value("gate_leakage_rate", (q,)).n
            for k, q in enumerate(qubits)
        },
        **{f"mcm_relaxation_{k}": relaxes.get((q,), np.nan) for k, q in enumerate(qubits)},
    }


def _clearest_split(
    fidelities: dict[str, ResultRow], products: Sequence[ResultRow]
) -> tuple[tuple[str, ...], UFloat]:
    """Return the pair of fidelities whose difference is the most significant, and that."""
    gaps = {}
    for product in products:
        if len(product.factors) == 2 and fidelities.keys() >= set(product.factors):
            first, second = (fidelities[label].value for label in product.factors)
            gaps[product.factors] = first - second
    if not gaps:
        return (), ufloat(np.nan, np.nan)
    return max(gaps.items(), key=lambda item: abs(item[1].n) / (item[1].s or 1))

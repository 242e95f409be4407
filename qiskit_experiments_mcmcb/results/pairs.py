"""A table with a row for each two-qubit gate, whether it was benchmarked alone or in a layer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from uncertainties import UFloat, ufloat

from ..clifford import paulis
from .budget import CAUSES
from .rows import ResultRow, Results

#: These do not decide a pair's quality. A poorly known lifetime or excess says nothing against its
#: other results, and a bad layer or idle rate shows in the fidelities that depend on it.
_INCIDENTAL = (
    "leakage_lifetime",
    "excess_after_mcm",
    "gate_error",
    "one_qubit_layer_fidelity",
    "one_qubit_pauli_fidelity",
    "idle_rate",
    "coherent_angle",
    "gate_error_part",
)


def relaxation(rows: Sequence[ResultRow]) -> list[ResultRow]:
    """Return each MCM's relaxation on both sides of its projection together, where it is good."""
    before, after = (
        [row for row in rows if row.name == f"{side}_measurement_decay"] for side in ("pre", "post")
    )
    return [
        replace(first, name="mcm_relaxation", value=first.value + second.value)
        for first, second in zip(before, after, strict=False)
        if first.qubits == second.qubits and not (first.reason or second.reason)
    ]


def pair_table(
    experiments: Sequence[Results],
    skipped: Sequence[Sequence[Any]],
    layers: Sequence[Sequence[Any]] = (),
) -> pd.DataFrame:
    """Return a row for each two-qubit gate's benchmark, and each (qubit, qubit, reason) skipped.

    ``layers`` has the (name, pairs) of a survey's layers, so that one without results gets rows.
    """
    table: list[dict[str, Any]] = []
    failures = []
    for results in experiments:
        qubits = max((row.qubits for row in results.rows), key=len, default=())
        if results.lindblad_rates:
            table += _rows_of_layer(results)
        elif results.failed and layers and len(qubits) > 2:
            failures.append(results.rows[0].reason)
        elif len(qubits) == 2 and (results.failed or results.fidelities):
            in_order = next((row.qubits for row in results.named("process_fidelity")), qubits)
            table.append(_pair_row(in_order, results))
    analysed, reasons = {(row["layer"], row["qubits"]) for row in table}, iter(failures)
    for name, pairs in layers:
        if lost := [tuple(pair) for pair in pairs if (name, tuple(pair)) not in analysed]:
            flaw = {"quality": "bad", "reason": next(reasons, "its layer has no results")}
            table += [{"qubits": pair, "layer": name, **flaw} for pair in lost]
    for *pair, reason in skipped:
        table.append({"qubits": tuple(pair), "quality": "skipped", "reason": reason})
    return pd.DataFrame(table, columns=list(_pair_row((0, 1), Results("", ()))))


def _rows_of_layer(layer: Results) -> Iterator[dict[str, Any]]:
    """Yield a row for each gate of a sparse model, from the results that lie within its pair."""
    by_qubits = defaultdict(list)
    for row in layer.rows:
        if row.name != "process_fidelity":  # which is that of the whole layer
            by_qubits[frozenset(row.qubits)].append(row)
    for total in layer.named("gate_error"):
        first, second = pair = total.qubits
        within = (row for on in ({first}, {second}, pair) for row in by_qubits[frozenset(on)])
        rows = [_on_pair(row, pair) if row.name == "pauli_fidelity" else row for row in within]
        # The chance of no error on the pair is the mean of its 16 fidelities.
        fidelities = [1, *(row.value for row in rows if row.name == "pauli_fidelity")]
        if len(fidelities) == 16:
            rows.append(ResultRow("process_fidelity", sum(fidelities) / 16, pair))
        yield _pair_row(pair, Results(layer.benchmark, tuple(rows)), total.extra["gate"])


def _on_pair(row: ResultRow, pair: tuple[int, ...]) -> ResultRow:
    """Write the label of a row that is on one or both qubits of a pair on that pair."""
    letters = dict(zip(row.qubits, reversed(row.pauli), strict=True))
    label = "".join(letters.get(q, "I") for q in reversed(pair))
    return replace(row, qubits=pair, extra={**row.extra, "pauli": label})


def _pair_row(
    qubits: tuple[int, ...], results: Results, layer: str | None = None
) -> dict[str, Any]:
    def value(name: str, on: tuple[int, ...]) -> UFloat:
        values = (row.value for row in results.named(name) if row.qubits == on)
        return next(values, ufloat(np.nan, np.nan))

    fidelities = {row.pauli: row for row in results.fidelities if row.qubits == qubits}
    systematic = {label: row.extra.get("systematic_error") for label, row in fidelities.items()}
    pair, difference = _most_asymmetric_pair(fidelities, results.products)
    of_pair = np.array([systematic[label] for label in pair] or [None], dtype=float)
    infidelity = 1 - value("process_fidelity", qubits)
    reasons = [row.reason for row in results.rows if row.reason and row.name not in _INCIDENTAL]
    bare = next((row.value for row in results.named("gate_error") if not row.reason), None)
    relaxes = {row.qubits: row.value.n for row in relaxation(results.rows)}
    names = (row.extra.get(key) for key in ("pair_gate", "gate") for row in results.rows)
    return {
        "qubits": qubits,
        "gate": next(filter(None, names), None),
        "process_infidelity": infidelity.n,
        "process_infidelity_error": infidelity.s,
        "pair": " - ".join(pair) or None,
        "pair_asymmetry": difference.n,
        "pair_asymmetry_error": difference.s,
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
        **_budget_columns(results),
        "layer": layer,
        **_crosstalk_columns(results, bare),
    }


def _crosstalk_columns(results: Results, gate_error: UFloat | None) -> dict[str, Any]:
    """Split the error of a gate in a layer into its own and what it shares with its neighbours."""
    shared = own = ufloat(np.nan, np.nan)
    coupler = None
    for row in results.named("crosstalk"):
        if not row.reason:
            shared, coupler = row.value, row.extra.get("coupler")
            own = own if gate_error is None else gate_error - shared
    return {
        "own_error": own.n,
        "own_error_error": own.s,
        "crosstalk": shared.n,
        "crosstalk_error": shared.s,
        "crosstalk_coupler": coupler and tuple(coupler),
    }


def _budget_columns(results: Results) -> dict[str, float]:
    """Return the good parts of a pair's error, and its angles: each qubit's, and the joint one."""
    good = [row for row in results.named("gate_error_part", "coherent_angle") if not row.reason]
    parts = {row.extra["cause"]: row.value.n for row in good if row.name == "gate_error_part"}
    angles = {
        paulis.support(paulis.from_label(row.pauli)): row.value.n
        for row in good
        if row.name == "coherent_angle"
    }
    patterns = {"0": paulis.pattern([0]), "1": paulis.pattern([1]), "joint": paulis.pattern([0, 1])}
    return {
        **{f"gate_error_{cause}": parts.get(cause, np.nan) for cause in CAUSES},
        **{f"coherent_angle_{name}": angles.get(x, np.nan) for name, x in patterns.items()},
    }


def _most_asymmetric_pair(
    fidelities: dict[str, ResultRow], products: Sequence[ResultRow]
) -> tuple[tuple[str, ...], UFloat]:
    """Return the pair of fidelities whose difference is most significant, and that difference."""
    differences = {}
    for product in products:
        if len(product.factors) == 2 and fidelities.keys() >= set(product.factors):
            first, second = (fidelities[label].value for label in product.factors)
            differences[product.factors] = first - second
    if not differences:
        return (), ufloat(np.nan, np.nan)
    return max(differences.items(), key=lambda item: abs(item[1].n) / (item[1].s or 1))

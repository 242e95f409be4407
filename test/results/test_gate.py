"""What the analysis of one gate reports."""

import numpy as np
import pytest
from qiskit_experiments.curve_analysis import CurveFitResult, ScatterTable

from qiskit_experiments_mcmcb import analyze
from test.helpers import (
    CHANNEL,
    PAIRS,
    assert_close,
    assert_recovered,
    collect_cx,
    noise,
    qubits_of,
    rows,
)
from test.truth import eigenvalue, labels


@pytest.fixture(scope="module")
def cx_run():
    return analyze(collect_cx(noise(one_qubit_error=0), shots=3000, num_samples=20))


def test_error_rates_products_and_process_fidelity(cx_run):
    rates = {**dict.fromkeys(labels(2), 0.0), **CHANNEL, "II": 1 - sum(CHANNEL.values())}
    assert_recovered(rows(cx_run, "pauli_error_rate"), rates, 1e-4)
    assert_close(rows(cx_run, "process_fidelity").value.item(), rates["II"], 1e-4)
    products = {f"{a}*{b}": eigenvalue(CHANNEL, a) * eigenvalue(CHANNEL, b) for a, b in PAIRS}
    table = rows(cx_run, "pauli_fidelity_product")
    assert set(table.index) == set(products)
    assert_recovered(table, products, 0.001)
    assert set(rows(cx_run).query("learnable == False").index) == set(np.ravel(PAIRS))


def test_values_keep_their_correlations(cx_run):
    fidelities = rows(cx_run).value
    process = rows(cx_run, "process_fidelity").value.item()
    assert ((1 + sum(fidelities)) / 16 - process).s < 1e-6 * process.s
    assert sum(rows(cx_run, "pauli_error_rate").value).s < 1e-6 * process.s


def test_mcm_results_stand_beside_the_gates(cx_run):
    for name, truth in (
        ("readout_error", [0.005, 0.011]),
        ("post_measurement_decay", [0.008, 0.004]),
    ):
        table = rows(cx_run, name)
        assert [qubits_of(row) for row in table.itertuples()] == [(0,), (1,)]
        for value, true in zip(table.value, truth, strict=True):
            assert_close(value, true, 2e-4)


def test_artifacts_and_figures(cx_run):
    curves, summary = (cx_run.artifacts(name).data for name in ("curve_data", "fit_summary"))
    assert isinstance(curves, ScatterTable) and isinstance(summary, CurveFitResult)
    assert summary.success and summary.covar.shape == (len(summary.var_names),) * 2
    assert [name.split("_Q")[0] for name in cx_run.figure_names] == [
        "decays",
        "fidelities",
        "error_rates",
    ]
    legend = {text.get_text() for text in cx_run.figure(1).figure.legends[0].texts}
    assert {"geometric mean, from standard CB", "allowed by complete positivity"} < legend

"""The sentences on what changed, for results whose changes are known."""

import pytest
from uncertainties import ufloat

from qiskit_experiments_mcmcb.results.changes import readings
from qiskit_experiments_mcmcb.results.findings import Comparison
from qiskit_experiments_mcmcb.results.rows import ResultRow, Results

DRESSED = {"error": 0.006, "includes_layer": True, "systematic_error": 0.006}


def gate(pair=(4, 5), error=0.004, leaks=0.0, misreads=0.01, reason=None, **extra):
    def row(name, value, qubits, **more):
        return ResultRow(name, ufloat(value, 1e-4), qubits, reason, more)

    return Results(
        "cz",
        (
            row("gate_error", error, pair, gate="cz", **extra),
            row("gate_error_part", leaks, pair, gate="cz", cause="leakage"),
            row("readout_error", misreads, pair[1:], measured_qubits=pair),
        ),
    )


def compared(before, after):
    return Comparison(readings(before), readings(after))


@pytest.mark.parametrize(
    ("after", "trend", "words"),
    [
        ({}, "unchanged", "the bare gate is unchanged."),
        ({"error": 0.0045}, "unchanged", "may be worse (from 0.0040 to 0.0045, which is not"),
        ({"error": 0.002}, "better", "is better (its error went from 0.0040 to 0.0020)."),
        ({"error": 0.008, "leaks": 0.003}, "worse", "to 0.0080, mostly by leakage)."),
        ({"error": 0.002, "misreads": 0.02}, "worse", "and qubit 5's misreads are worse."),
        ({"reason": "it leaks"}, "turned bad", "3 of 3 results turned bad (it leaks)."),
        (DRESSED, "not judged", "only one of the runs measured the bare gate."),
    ],
)
def test_a_gate_gets_its_trend_and_its_cause(after, trend, words):
    (finding,) = compared([gate()], [gate(**after)]).findings()
    assert finding.qubits == (4, 5) and finding.trend == trend and words in finding.sentence


def test_a_result_that_is_bad_in_either_run_is_not_unchanged():
    good, bad, other = gate(), gate(reason="it leaks"), gate((6, 7))
    for before, after in ((good, bad), (bad, good), (bad, bad)):
        assert compared([before], [after]).headline.startswith("None of the 3 shared results")
        comparison = compared([before, other], [after, other])
        assert comparison.headline.startswith("0 of 3 shared results changed significantly; 3 more")
        assert [one.trend == "unchanged" for one in comparison.findings()] == [False, True]


def test_a_gate_whose_analysis_failed_does_not_vanish():
    failed = Results.of_failure("cz", (5, 4), ValueError("no shots"))
    first, _ = compared([gate(), gate((6, 7))], [failed, gate((6, 7))]).findings()
    assert first == ((4, 5), "turned bad", "the analysis failed: no shots.")


def test_the_noise_between_a_layers_gates_is_not_that_of_a_gate_there():
    def layer(name, pairs, fidelity):
        rows = [
            ResultRow("gate_error", ufloat(0.004, 1e-4), x, None, {"gate": name}) for x in pairs
        ]
        for result, value in (("pauli_lindblad_rate", 0), ("pauli_fidelity", fidelity)):
            extra = {"gate": name, "pauli": "XX"}
            rows.append(ResultRow(result, ufloat(value, 1e-4), (1, 2), None, extra))
        return Results(name, tuple(rows))

    middle = layer("layer_1", [(1, 2)], 0.99)
    before, after = ([layer("layer_0", [(0, 1), (2, 3)], x), middle] for x in (0.99, 0.9))
    comparison = compared(before, after)
    assert comparison.headline.startswith("1 of 7")
    trends = {finding.qubits: finding.trend for finding in comparison.findings()}
    assert trends == dict.fromkeys([(0, 1), (1, 2), (2, 3)], "unchanged")

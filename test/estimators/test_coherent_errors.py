"""Error bars and notes under coherent error, against transmons that share no code with them."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMCycleBenchmark
from qiskit_experiments_mcmcb.estimators.gathering import FitOptions
from qiskit_experiments_mcmcb.fitted import FittedRun
from qiskit_experiments_mcmcb.records import Run
from qiskit_experiments_mcmcb.solution.assumptions import default_assumption
from test.helpers import analysed, calibrated, on_transmons, rows
from test.physical import EVERYTHING, PHYSICAL, with_gate_errors_times
from test.transmons import REFERENCE, in_stretches

SIZE = {"depths": [2, 12, 36], "num_samples": 12}
#: A conditional phase of 0.12 rad and a Z of 0.08 rad, which are most of the gate's error.
DETUNED = replace(PHYSICAL, gate_rotation={"IZ": 0.14, "ZI": 0.06, "ZZ": -0.06})


def cz(seed=1, protocol="standard", **arguments):
    arguments = {**SIZE, "backend": calibrated(PHYSICAL), **arguments}
    return on_transmons(
        CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol=protocol, seed=seed, **arguments)
    )


@cache
def deep_cz():
    return cz(depths=[2, 12, 40, 80])


def mcm(seed):
    size = {"depths": [2, 8, 20, 40], "num_samples": 12}
    return on_transmons(MCMCycleBenchmark([0, 1], [0], seed=seed, backend=calibrated(), **size))


def fitted(data):
    run = Run(data)
    return FittedRun.of(run, FitOptions(), default_assumption(run.design))


def names_with_the_note(fit):
    return {row.name for row in fit.results.rows if "coherent" in (row.extra.get("note") or "")}


def is_reweighted(fit):
    return any(decays.estimator.scatter for decays in fit.evidence.decays)


def test_a_coherent_error_is_named_in_the_results_that_it_affects():
    data = analysed(cz(protocol="monitored").run([DETUNED], 50, 1))
    for name in ("pauli_fidelity", "process_fidelity", "gate_error"):
        assert rows(data, name).note.str.contains("coherent error.*option coherent_errors").all()
    for name in ("mcm_fidelity", "readout_error"):
        assert not rows(data, name).note.fillna("").str.contains("coherent").any()


def test_a_waiting_qubits_phase_is_named():
    fit = fitted(mcm(1).run([replace(REFERENCE, stark_shift=0.15)], 100, 1))
    assert names_with_the_note(fit) == {"mcm_fidelity", "process_fidelity"}


@pytest.mark.parametrize(
    "device",
    [EVERYTHING, replace(PHYSICAL, gate_errors={}, coherence=((10e-6, 1.0),) * 2)],
    ids=["everything", "relaxation alone"],
)
def test_other_noise_keeps_its_error_bars_however_many_the_shots(device):
    fit = fitted(deep_cz().run([device], 1000, 1))
    assert not names_with_the_note(fit) and not is_reweighted(fit)


@pytest.mark.parametrize(("circuits", "is_followed"), [(100, True), (5, False)])
def test_drift_is_not_called_coherent(circuits, is_followed):
    which = in_stretches(len(deep_cz().metadata), 300, np.random.default_rng(1), length=circuits)
    fit = fitted(deep_cz().run([PHYSICAL, with_gate_errors_times(3)], 300, 1, which))
    assert not names_with_the_note(fit)
    assert is_reweighted(fit) != is_followed


@pytest.mark.thorough
def test_error_bars_hold_with_a_dozen_twirls():
    """A decay's own scatter gives these runs a mean pull of 0.7, and a largest one of 6.9.

    The standard error of a mean pull is about 0.08 here, and 0.16 for the process fidelity.
    """
    truth, single, process = DETUNED.fidelities, [], []
    for seed in range(40):
        results = fitted(cz(seed).run([DETUNED], 100, seed)).results
        for row in (row for row in results.fidelities if set(row.pauli) <= set("XY")):
            assert not row.reason
            single.append((row.value.n - truth[row.pauli]) / row.value.s)
        value = results.process_fidelity.value
        process.append((value.n - (1 + sum(truth.values())) / 16) / value.s)
    assert abs(np.mean(single)) < 0.3 and abs(np.mean(process)) < 0.5
    assert np.mean(np.abs(single) < 2) >= 0.9 and np.abs(single).max() < 4.3
    assert np.std(single) > 0.7  # the error bars are not merely wide


def test_a_chain_has_the_scatter_of_its_decays():
    """All twirls of the X basis have nearly the same loss here, as if they had been lucky."""
    shifted, circuits = replace(REFERENCE, stark_shift=0.15), mcm(1)
    data = circuits.run([shifted], 1000, 1)
    weaker = circuits.run([replace(shifted, stark_shift=0.1)], 1000, 1)
    mixed = [
        lucky if "Xz" in datum["metadata"]["setting"] else datum
        for datum, lucky in zip(data, weaker, strict=True)
    ]
    beside_y, alone = (rows(analysed(x), "mcm_fidelity").value["XI"] for x in (mixed, weaker))
    assert beside_y.s > 1.3 * alone.s

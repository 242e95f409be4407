"""A finished fit is a value."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest

from qiskit_experiments_mcmcb.estimators.evidence import Evidence
from qiskit_experiments_mcmcb.estimators.gathering import FitOptions
from qiskit_experiments_mcmcb.fitted import FittedRun
from qiskit_experiments_mcmcb.records import Run
from qiskit_experiments_mcmcb.solution.assumptions import ASSUMPTIONS
from test.helpers import CX_TRUTH, Z_PAIR, assert_close, collect_cx, noise


@pytest.fixture(scope="module")
def fit():
    run = Run(collect_cx(noise(), paulis=Z_PAIR).data())
    return FittedRun.of(run, FitOptions(), ASSUMPTIONS["clean_ground_state"])


def values(fit):
    return {row.pauli: row.value for row in fit.results.fidelities}


def test_a_variant_leaves_the_fit_as_it_was(fit):
    """A CX takes ZZ to ZI, so qubit 0's gauge moves the two oppositely."""
    moved, clean = fit.with_gauge_moved({0: 0.003}), fit.assuming(ASSUMPTIONS["clean_projection"])
    for label, sign in (("ZI", -1), ("ZZ", 1)):
        assert_close(values(clean)[label], CX_TRUTH[label] * (1 - 0.008) ** -sign, 0.002)
        assert np.log(values(moved)[label].n / values(fit)[label].n) == pytest.approx(
            sign * 0.003, rel=0.01
        )
        assert_close(values(fit)[label], CX_TRUTH[label], 0.002)
    assert moved.evidence is clean.evidence is fit.evidence


def test_it_cannot_be_changed(fit):
    for value, name in (
        (fit, "assumption"),
        (fit.evidence, "extra"),
        (fit.results.rows[0], "reason"),
    ):
        with pytest.raises(FrozenInstanceError):
            setattr(value, name, None)


def test_evidence_adds(fit):
    evidence = fit.evidence
    halves = Evidence(standard=evidence.standard), Evidence(extra=evidence.extra)
    alone, total = (
        FittedRun(fit.run, fit.options, some, fit.assumption)
        for some in (halves[0], halves[0] + halves[1])
    )
    assert np.isnan(values(alone)["ZI"].n)
    assert_close(values(total)["ZI"], CX_TRUTH["ZI"], 0.002)

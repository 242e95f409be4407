"""The range of the gauge, from exact rows that dense matrices of two bits give."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.clifford.gate import CliffordGate
from qiskit_experiments_mcmcb.design.design import Design
from qiskit_experiments_mcmcb.design.kinds import ExperimentKind
from qiskit_experiments_mcmcb.design.parameters import Kind, Parameter
from qiskit_experiments_mcmcb.design.protocols import PROTOCOLS
from qiskit_experiments_mcmcb.estimators.evidence import Evidence
from qiskit_experiments_mcmcb.linear.observations import Observations, Role, Source
from qiskit_experiments_mcmcb.solution.equations import Equations
from qiskit_experiments_mcmcb.solution.gauge import Gauge

BOTH = (0, 1)
#: The signs of the parities I, Z on qubit 0, Z on qubit 1 and ZZ, on the states of two bits.
PARITIES = np.kron(*[[[1, 1], [1, -1]]] * 2)
#: The probabilities are below 0.005, and the range is first order in them.
SECOND_ORDER = 3e-5


def side(relaxation=0.0, excitation=0.0, joint=0.0):
    """Return the stochastic matrix of one side of the projection, where only qubit 0 is warm."""
    thermal = np.kron(np.eye(2), [[1 - excitation, relaxation], [excitation, 1 - relaxation]])
    return ((1 - joint) * np.eye(4) + joint * np.eye(4)[::-1]) @ thermal


def transfer(matrix):
    return PARITIES @ matrix @ PARITIES / 4


def gauge_of(before, after, layer=1.0, without=()):
    """Return qubit 0's gauge for some noise, and its true log post."""
    pre, post = transfer(before), transfer(after)
    measured = {
        Parameter(Kind.POST, BOTH, 0): (1 / (1 + post[1, 0] / post[1, 1]), Role.RELAXATION_AFTER),
        Parameter(Kind.PRE, BOTH, 0): (1 - pre[1, 0], Role.RELAXATION_BEFORE),
        Parameter(Kind.LAYER, qubit=0): (layer, Role.LAYER),
    }
    for parity, label in enumerate(["IZ", "ZI", "ZZ"], start=1):
        delta = pre[parity, parity] * post[parity, parity] * layer ** (parity & 1)
        measured[Parameter(Kind.MCM, BOTH, pauli=paulis.from_label(label))] = delta, Role.FIDELITY
    measured = {key: entry for key, entry in measured.items() if key.kind not in without}
    rows = Observations.independent(
        [{parameter: 1} for parameter in measured],
        np.log([factor for factor, _ in measured.values()]),
        1e-7 * np.eye(len(measured), 8),
        [Source("", 1, role=role) for _, role in measured.values()],
    )
    design = Design(
        ExperimentKind.CLIFFORD, BOTH, CliffordGate.parse(CZGate()), protocol=PROTOCOLS["monitored"]
    )
    run = SimpleNamespace(
        design=design, settings=[], strays=None, clusters=8, omissions=None, aim=None, reported=None
    )
    gauge = Gauge(Equations(run, Evidence(extra=(rows,))), [Parameter(Kind.POST, BOTH, 0)])
    # A fidelity feels the ratio of a parity with the qubit to the same without it.
    return gauge, np.log(post[3, 3] / post[2, 2])


def ends(gauge):
    return (gauge.highest - gauge.widths).item(), gauge.highest.item()


@pytest.mark.parametrize("seed", range(20))
def test_the_range_holds_the_truth_wherever_the_flips_are(seed):
    rng = np.random.default_rng(seed)
    sides = [side(*rng.uniform([0.002, 0, 0], [0.005, 0.001, 0.0005])) for _ in range(2)]
    gauge, truth = gauge_of(*sides, layer=rng.uniform(0.998, 1))
    lowest, highest = ends(gauge)
    assert lowest - SECOND_ORDER < truth < highest + SECOND_ORDER


@pytest.mark.parametrize(
    ("before", "after", "end", "width"),
    [
        ({"excitation": 0.001}, {}, 1, 0.002),
        ({}, {"excitation": 0.001}, 0, 0.002),
        ({"joint": 0.001}, {}, 0, 0.002),
        ({}, {"joint": 0.001}, 1, 0.002),
        ({}, {}, 1, 0),
    ],
)
def test_the_range_is_no_wider_than_the_flips_allow(before, after, end, width):
    gauge, truth = gauge_of(side(0.003, **before), side(0.004, **after), layer=0.999)
    assert ends(gauge)[end] == pytest.approx(truth, abs=SECOND_ORDER)
    assert gauge.widths.item() == pytest.approx(width, abs=SECOND_ORDER)


def test_steady_rates_find_the_truth_where_they_hold():
    gauge, truth = gauge_of(side(0.001, 0.0002), side(0.005, 0.001))
    found = (gauge.log_post + gauge.steady_shifts()).values.item()
    assert found == pytest.approx(truth, abs=SECOND_ORDER)


@pytest.mark.parametrize(
    ("without", "width"), [([Kind.LAYER], 0.001), ([Kind.POST], 0.008), ([Kind.PRE], 0.008)]
)
def test_what_was_not_measured_stays_in_the_range(without, width):
    gauge, truth = gauge_of(side(0.003), side(0.004), layer=0.999, without=without)
    lowest, highest = ends(gauge)
    assert lowest - SECOND_ORDER < truth < highest + SECOND_ORDER
    assert gauge.widths.item() == pytest.approx(width, abs=SECOND_ORDER)

"""The devices that serve other tests as their truth."""

import pytest

from test.physical import PHYSICAL
from test.transmons import REFERENCE, UNLEARNABLE, Transmons
from test.truth import eigenvalue


def test_a_physical_cz_is_split_by_its_pulses_alone():
    bare, dressed = PHYSICAL.bare.fidelities, PHYSICAL.fidelities
    for light, heavy in zip(UNLEARNABLE[:4], UNLEARNABLE[4:], strict=True):
        assert abs(bare[light] - bare[heavy]) < 1e-6
        assert dressed[light] / dressed[heavy] == pytest.approx((1 - 4e-4) ** 2, abs=1e-6)
    assert bare["ZI"] > bare["XI"] + 5e-5  # the Lindblad equation is not just depolarising


def test_the_truth_is_the_device_that_it_describes():
    truth = REFERENCE.fidelities
    assert truth == pytest.approx({p: eigenvalue(REFERENCE.gate_errors, p) for p in truth})
    assert (truth["IX"] - truth["ZX"], truth["XI"] - truth["XZ"]) == pytest.approx((3e-4, 7e-4))
    leaky = Transmons(gate_errors={}, gate_leak=0.004).fidelities
    expected = {"IZ": 0.999, "ZI": 0.998, "XI": 0.999, "XZ": 0.999}
    assert {label: leaky[label] for label in expected} == pytest.approx(expected, abs=2e-6)

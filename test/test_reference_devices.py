"""The devices that serve other tests as their truth."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

from test.physical import PHYSICAL
from test.transmons import PHOTON_LIFETIME, PULSE, REFERENCE, UNLEARNABLE, Circuits, Transmons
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


QUIET = {"gate_errors": {}, "relaxation": (0, 0), "misread": (0, 0), "preparation": 0}
#: The angles of ``rz sx rz sx rz`` for the identity, X and H.
LAYERS = {"i": (0, np.pi, np.pi), "x": (0, 0, 0), "h": (0, np.pi / 2, 0)}


def ones_at_the_end(device, *steps):
    """Run both transmons through layers, CZs, MCMs and delays in dt, and return each P(1)."""
    circuit, clbit = QuantumCircuit(2, 2 * steps.count("measure") + 2), 0
    for step in (*steps, "measure"):
        if step == "measure":
            circuit.measure([0, 1], [clbit, clbit + 1])
            clbit += 2
        elif step == "cz":
            circuit.cz(0, 1)
        elif step in LAYERS:
            for k, angle in enumerate(LAYERS[step]):
                circuit.rz(angle, [0, 1])
                if k < 2:
                    circuit.sx([0, 1])
        else:
            circuit.delay(step, [0, 1])
        circuit.barrier()
    (datum,) = Circuits([circuit]).run([device], 40_000, seed=1)
    return [np.mean([shot[place] == "1" for shot in datum["memory"]]) for place in (1, 0)]


def test_transmons_idle_in_delays_and_pulses():
    t1, t_phi = np.array([20e-6, 40e-6]), np.array([30e-6, 10e-6])
    device = Transmons(**QUIET, idle_coherence=tuple(zip(t1, t_phi, strict=True)))
    relaxed = ones_at_the_end(device, "x", 1000, "cz", 1000, "i", 500, "i")
    assert relaxed == pytest.approx(np.exp(-10.1e-6 / t1), abs=0.01)
    dephased = ones_at_the_end(device, "h", 1250, "i", 1250, "h")
    assert dephased == pytest.approx((1 - np.exp(-10.1e-6 * (0.5 / t1 + 1 / t_phi))) / 2, abs=0.01)
    assert ones_at_the_end(device, "x", "measure", 2500, "i") == pytest.approx([1, 1], abs=0.01)
    assert device.bare.fidelities == pytest.approx(Transmons(**QUIET).fidelities)


@pytest.mark.parametrize("wait", [0, 25])
def test_photons_decay_in_a_delay_that_follows_the_settling(wait):
    device = Transmons(**QUIET, photon_dephasing=0.4)
    share = np.exp(-(40e-9 + wait * 4e-9 + PULSE / 2) / PHOTON_LIFETIME)
    share *= 1 - np.exp(-PULSE / PHOTON_LIFETIME)
    flipped = ones_at_the_end(device, "i", "measure", 10, wait, "i")
    assert flipped == pytest.approx([(1 - 0.2**share) / 2] * 2, abs=0.006)

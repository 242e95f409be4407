"""One vocabulary for noise, and one parameter's way through simulator, chain and export."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    to_device_noise,
)
from qiskit_experiments_mcmcb.exports.device_noise.estimates import QubitEstimates
from qiskit_experiments_mcmcb.markov.models import ChainParameter
from qiskit_experiments_mcmcb.markov.single_qubit import SingleQubitChain
from qiskit_experiments_mcmcb.noise.mcm import NAMES, McmNoise
from test.helpers import analysed, assert_close, rows
from test.stim_shots import SHOTS, in_stim, sampled
from test.transmons import Circuits, Transmons


@pytest.mark.parametrize(
    "use",
    [
        lambda name: McmNoise(**{name: 0.1}),
        lambda name: getattr(McmNoise(), name),
        lambda name: DeviceNoise(**{name: 0.1}),
        lambda name: DeviceNoise().at(name, 0),
        lambda name: SingleQubitChain(twirled=True).chain({ChainParameter(name): 0.1}),
        lambda name: QubitEstimates().add(0, **{name: np.nan}),
        lambda name: QubitEstimates().mean(name, 0),
    ],
)
def test_an_unknown_name_raises(use):
    use("relaxation_after")
    with pytest.raises((TypeError, AttributeError, KeyError), match="decay_after"):
        use("decay_after")


def test_a_device_gives_each_qubit_its_own_values_and_the_defaults():
    values = dict(zip(NAMES, np.random.default_rng(1).uniform(size=len(NAMES)), strict=True))
    device = DeviceNoise(**{name: {3: value} for name, value in values.items()})
    assert device.of_qubit(3) == McmNoise(**values)
    assert device.of_qubit(0) == McmNoise()


@pytest.mark.parametrize("shots_of", [sampled, in_stim])
@pytest.mark.parametrize(("gate", "partner_in_x"), [("cz", False), ("cx", True)])
@pytest.mark.parametrize(("name", "flips"), [("leak_with_flip", 0.03), ("leakage_per_gate", 0)])
def test_only_a_leak_with_a_flip_changes_what_the_gate_leaves_alone(
    shots_of, gate, partner_in_x, name, flips
):
    circuit = QuantumCircuit(2, 2)
    turned = [1] if partner_in_x else []
    for q in turned:
        circuit.h(q)
    getattr(circuit, gate)(0, 1)
    for q in turned:
        circuit.h(q)
    circuit.measure([0, 1], [0, 1])
    leaked, partner = shots_of(circuit, DeviceNoise(**{name: {0: 0.03}}, leakage_stay=0.5)).mean(
        axis=0
    )
    assert partner == pytest.approx(flips, abs=4 * np.sqrt(flips / SHOTS))
    assert leaked == pytest.approx(0.015, abs=4 * np.sqrt(0.015 / SHOTS))  # it reads at random


@pytest.mark.thorough
def test_a_cz_that_leaks_from_11_is_exported_as_a_leak_with_a_flip():
    """A twirled pair is in 11 a quarter of the time, and every such leak flips qubit 1."""
    device = Transmons(gate_leak=0.008, readout_stay=0.9)
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="monitored", depths=[2, 12, 48], num_samples=24, seed=1
    )
    data = analysed(Circuits(experiment.circuits()).run([device], 300, 1))
    learned, measured = to_device_noise(data), rows(data, "gate_leakage_rate").value.iloc[0]
    assert learned.at("leak_with_flip", 0) == pytest.approx(0.002, rel=0.1)
    assert learned.at("leakage_per_gate", 0) < 0.0002
    assert learned.at("leak_with_flip", 1) == learned.at("leakage_per_gate", 1) == 0

    # The model gives the same results again, so the flip is not counted in the channel too.
    again = experiment.run(MCMSimulator(learned, seed=1), shots=300)
    assert_close(rows(again, "gate_leakage_rate").value.iloc[0] - measured, 0, 2e-4)
    for label, value in rows(again).value.items():
        assert_close(value - rows(data).value[label], 0, 0.001)

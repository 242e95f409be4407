"""The protocol and the assumption ``"auto"``, and what the defaults say of them."""

import warnings

import pytest
from qiskit.circuit.library import CZGate, SwapGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey
from test.helpers import (
    TINY,
    analysed,
    assert_close,
    assert_recovered,
    calibrated,
    on_transmons,
    rows,
)
from test.physical import EVERYTHING, PHYSICAL, gate_error, split_by
from test.storage.round_trips import through_json
from test.vendor import Vendor


@pytest.mark.parametrize(
    ("device", "taken"), [(EVERYTHING, "symmetric_gate"), (split_by(0.003), "steady_rates")]
)
@pytest.mark.thorough
def test_the_symmetry_is_taken_only_where_the_mcms_allow_it(device, taken):
    """The other gauge is off by 0.0009 on the first device, and by 0.0015 on the second."""
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="auto", precision=1.5e-4, seed=1, backend=calibrated(PHYSICAL)
    )
    experiment.set_experiment_options(coherent_errors=False)
    data = analysed(on_transmons(experiment).run([device], experiment.plan().shots, seed=1))
    assert set(rows(data).assumption) == {taken}
    assert_recovered(rows(data), device.fidelities, 3.5e-4)
    assert rows(data, "gate_asymmetry").note.str.contains("is taken").all()
    assert len(rows(data, "idle_rate")) == 6


@pytest.mark.thorough
def test_a_short_run_still_resolves_an_asymmetry_as_large_as_the_gates_error():
    """With the cross-check at 1.5 times this precision, the error would be 0.00056."""
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="auto", precision=2e-4, seed=1, backend=calibrated(PHYSICAL)
    )
    experiment.set_experiment_options(coherent_errors=False)
    circuits, shots, errors = on_transmons(experiment), experiment.plan().shots, []
    for seed in range(4):
        data = analysed(circuits.run([split_by(0.003)], shots, seed=seed))
        assert set(rows(data).assumption) == {"steady_rates"}
        errors.append(rows(data, "gate_asymmetry").value["XI,YI/XZ,YZ"].s)
    assert sum(errors) / len(errors) < 0.003 / 6


@pytest.mark.parametrize(
    ("gate", "protocol", "taken"),
    [(SwapGate(), "auto", "steady_rates"), (CZGate(), "mcm", "clean_ground_state")],
)
def test_without_a_measured_native_gate_it_is_the_protocols_default(gate, protocol, taken):
    experiment = CliffordMCMCycleBenchmark([0, 1], gate, protocol=protocol, seed=1, **TINY)
    experiment.analysis.set_options(assumption="auto", plot=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert set(rows(experiment.run(MCMSimulator(seed=1))).assumption) == {taken}
    notes = " ".join(experiment.plan(MCMSimulator()).notes)
    assert ("No coherent angles are measured" in notes) == (protocol == "auto")


def test_its_options_are_its_defaults():
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="auto")
    experiment.set_experiment_options(coherent_errors=False)
    assert not through_json(experiment).experiment_options.coherent_errors
    experiment.set_experiment_options(coherent_errors=None)
    for twin in (experiment, experiment.copy(), through_json(experiment)):
        assert (
            twin.experiment_options.coherent_errors and twin.analysis.options.assumption == "auto"
        )
    assert not CliffordMCMCycleBenchmark([0, 1], CZGate()).experiment_options.coherent_errors


def test_it_is_planned_under_the_symmetry():
    backend, seconds = calibrated(PHYSICAL), {}
    for protocol in ("auto", "monitored"):
        experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol=protocol, precision=1e-4)
        seconds[protocol] = experiment.plan(backend).qpu_seconds
    assert seconds["auto"] < 0.7 * seconds["monitored"]


@pytest.mark.parametrize(
    "build",
    [
        lambda **options: CliffordMCMCycleBenchmark(
            [95, 99], CZGate(), backend=FakePittsburgh(), **options
        ),
        lambda **options: device_survey(FakePittsburgh(), [(0, 1), (95, 99)], **options),
    ],
)
def test_the_default_plan_says_what_auto_would_cost(build):
    plan = build().plan()
    precision, _, _, seconds, _ = plan.notes[-1].split("precision=")[1].split()
    auto = build(protocol="auto", precision=float(precision)).plan()
    assert float(seconds) == round(auto.qpu_seconds) < plan.qpu_seconds / 4
    assert "auto" not in str(build(protocol="mcm").plan())


@pytest.mark.parametrize("named", [{}, {"protocol": "mcm"}])
@pytest.mark.parametrize("real", [False, True])
def test_a_real_device_is_warned_of_the_default(named, real):
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["IZ"], **TINY, **named)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        experiment.run(Vendor(MCMSimulator()) if real else MCMSimulator(), analysis=None, shots=1)
    warned = any("No protocol was named" in str(warning.message) for warning in caught)
    assert warned == (real and not named)


@pytest.mark.parametrize("protocol", ["mcm", "standard", "direct"])
@pytest.mark.parametrize("reported", [False, True])
def test_every_protocol_has_a_gate_error_whose_systematic_error_holds_the_layer(protocol, reported):
    size = {"depths": [2, 16, 64], "num_samples": 8, "seed": 1}
    backend = calibrated(PHYSICAL) if reported else None
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol=protocol, backend=backend, **size
    )
    data = analysed(on_transmons(experiment).run([PHYSICAL], 1000, seed=1), estimator="decay")
    (row,) = rows(data, "gate_error").itertuples()
    assert "the layer of single-qubit gates" in row.note
    assert row.value.n - row.systematic_error <= gate_error(PHYSICAL) + 4 * row.value.s
    if protocol != "direct":
        assert_close(row.value, sum(1 - x for x in PHYSICAL.fidelities.values()) / 20, 1e-4)
        assert (row.systematic_error < 0.9 * row.value.n) == reported

"""The files of ``save_circuits``, read by other parsers and run by another stack."""

import json
import shutil

import numpy as np
import pytest
import stim
from qiskit import qasm2, qasm3, qpy
from qiskit.circuit import Measure, Parameter
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RGate, iSwapGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import Target

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    analyze,
    device_survey,
)
from test.helpers import TINY, assert_recovered, calibrated, rows, z_pair
from test.truth import dense_fidelities


def manifest_of(folder):
    return json.loads((folder / "manifest.json").read_text(encoding="utf-8"))


def with_pulses_only(gate):
    target = Target(num_qubits=2)
    target.add_instruction(gate, {(0, 1): None})
    for other in (RGate(Parameter("a"), Parameter("b")), Measure()):
        target.add_instruction(other, {(0,): None, (1,): None})
    return target


def listed(circuit):
    return [
        (
            one.name,
            np.round(one.params, 9).tolist(),
            [circuit.find_bit(bit).index for bit in (*one.qubits, *one.clbits)],
        )
        for one in circuit.data
    ]


LOADERS = {
    "qasm2": lambda path: qasm2.load(path, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS),
    "qasm3": lambda path: qasm3.loads(path.read_text()),
    "qpy": lambda path: qpy.load(path.open("rb"))[0],
}


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("form", LOADERS)
@pytest.mark.parametrize(
    ("gate", "target", "options"),
    [
        (CXGate(), None, {"rotation_angle": 0.3}),
        (CZGate(), with_pulses_only(ECRGate()), {}),
        (CZGate(), GenericBackendV2(2, seed=1).target, {"settling_time": 1e-7}),
    ],
)
def test_a_file_is_the_circuit_that_run_would_send(form, gate, target, options, tmp_path):
    experiment = CliffordMCMCycleBenchmark([0, 1], gate, paulis=["ZZ"], seed=1, **TINY)
    experiment.set_experiment_options(**options)
    experiment.set_run_options(shots=37)
    assert experiment.save_circuits(tmp_path, target, form) == tmp_path / "manifest.json"
    manifest, circuits = manifest_of(tmp_path), experiment._checked_copy(target).circuits()
    assert manifest["shots"] == 37 and experiment.backend is None
    assert [entry["metadata"] for entry in manifest["circuits"]] == [c.metadata for c in circuits]
    assert len(circuits) == experiment.plan(target).num_circuits == len([*tmp_path.iterdir()]) - 1
    for entry, circuit in list(zip(manifest["circuits"], circuits, strict=True))[::13]:
        assert listed(LOADERS[form](tmp_path / entry["file"])) == listed(circuit)
        assert entry["clbits"] == circuit.num_clbits


def test_a_delay_without_a_clock_keeps_its_length_in_every_format(tmp_path):
    experiment = MCMCycleBenchmark([0], **TINY)
    experiment.set_experiment_options(settling_time=2.5e-7)

    def first_file(form):
        experiment.save_circuits(tmp_path / form, format=form)
        return next((tmp_path / form).glob("0000.*"))

    assert "delay[2.5e-07s] q[0];" in first_file("qasm3").read_text()
    assert "I[delay 250 ns] 0" in first_file("stim").read_text()
    text = first_file("qasm2").read_text()
    assert "delay(2.5e-07) q[0];" in text and "in units of 1 s" in text
    with first_file("qpy").open("rb") as file:
        delay = qpy.load(file)[0].get_instructions("delay")[0].operation.duration.value
    assert (delay.value(), delay.unit()) == (2.5e-7, "s")


def mcm_with(instruction):
    experiment = MCMCycleBenchmark([1, 2], [2], seed=1, **TINY)
    experiment.set_experiment_options(mcm_instruction=instruction)
    return experiment


@pytest.mark.parametrize(
    ("experiment", "target", "name", "ideal"),
    [
        (CliffordMCMCycleBenchmark([3, 1], iSwapGate(), **TINY), None, "pauli_fidelity", 1),
        (z_pair(**TINY), with_pulses_only(ECRGate()), "pauli_fidelity", 1),
        (mcm_with("measure_2"), None, "mcm_fidelity", 1),
        (mcm_with("measure_reset"), None, "reset_error", 0),
        (BinomialMarkovianityTest([2], depth=20, num_samples=20), None, "flip_fidelity", 1),
        (
            device_survey(None, [(0, 1), (1, 2), (3, 4)], paulis=["ZZ"], **TINY),
            None,
            "pauli_fidelity",
            1,
        ),
    ],
)
def test_stim_without_noise_gives_the_ideal_results(experiment, target, name, ideal, tmp_path):
    experiment.set_experiment_options(seed=1)
    experiment.save_circuits(tmp_path, target, "stim")
    for path in tmp_path.glob("*.stim"):
        sampler = stim.Circuit.from_file(path).compile_sampler(seed=1)
        sampler.sample_write(30, filepath=str(path.with_suffix(".01")))
    data = analyze(tmp_path, plot=False)
    assert data.experiment_type == experiment.experiment_type and data.notes is None
    values = [value.n for value in rows(data, name).value]
    assert values and values == pytest.approx([ideal] * len(values), abs=1e-3)


def test_a_gate_that_is_learned_through_cirq_is_right(tmp_path):
    pytest.importorskip("stimcirq")
    from test import cirq_lab

    paulis = ["IX", "ZX", "YI", "YZ", "ZZ"]
    experiment = CliffordMCMCycleBenchmark(
        [4, 2], CZGate(), paulis=paulis, depths=[2, 6, 16], num_samples=4, seed=1
    )
    experiment.set_run_options(shots=3000)
    experiment.save_circuits(tmp_path, format="qasm2")
    cirq_lab.run(tmp_path, seed=1)
    channel = {label[::-1]: chance for label, chance in cirq_lab.CZ_ERRORS.items()}
    truth = dense_fidelities(CZGate(), {("cz", (0, 1)): channel}, cirq_lab.PULSE_ERROR)
    # An even split of a pair, or qubits in the wrong order, would be far off.
    assert min(abs(truth["YI"] - truth[other]) for other in ("YZ", "IY")) > 0.004
    table = rows(analyze(tmp_path, plot=False))
    assert set(paulis) <= set(table.index)
    assert_recovered(table, truth, 1.2e-3)


def test_a_target_is_enough_to_plan_for_but_not_to_run_on():
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol="mcm", **TINY)
    slow, quick = (experiment.plan(calibrated(gate_seconds=t).target) for t in (9e-6, 9e-8))
    assert slow.qpu_seconds > quick.qpu_seconds
    with pytest.raises(ValueError, match=r"only describes a device.*save_circuits"):
        device_survey(calibrated().target, **TINY).run()


@pytest.mark.parametrize(
    ("options", "form", "message"),
    [
        ({}, "quil", "format must be one of.*'quil'"),
        ({"rotation_angle": 0.3}, "stim", "stim cannot express rz.*no Clifford"),
        ({"mcm_instruction": "measure_2"}, "qasm2", "cannot express 'measure_2'.*qasm3"),
    ],
)
def test_what_a_format_cannot_hold_leaves_no_files(options, form, message, tmp_path):
    experiment = z_pair(**TINY)
    experiment.set_experiment_options(**options)
    with pytest.raises(ValueError, match=message):
        experiment.save_circuits(tmp_path, format=form)
    assert not list(tmp_path.iterdir())


def test_a_folder_in_use_and_a_small_disk_are_refused(tmp_path, monkeypatch):
    (tmp_path / "0000.npy").write_bytes(b"a day's work")
    with pytest.raises(ValueError, match="not an empty folder"):
        z_pair(**TINY).save_circuits(tmp_path)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ValueError, match=r"take about .* GB, and .* has 1e-06 GB free"):
        z_pair(**TINY).save_circuits(tmp_path / "new")
    with pytest.raises(TypeError, match="a Qiskit backend or a Target, not 'qasm2'"):
        z_pair(**TINY).save_circuits(tmp_path / "new", "qasm2")

"""``analyze(folder)``: the forms that shots come in, and the ways in which they get mixed up."""

import io
import json
import re
import shutil
import tarfile
import warnings
from collections import Counter

import numpy as np
import pytest
from qiskit import qpy
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    __version__,
    analyze,
    device_survey,
    survey_table,
)
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.exchange import read_folder
from test.helpers import (
    CX_TRUTH,
    FROZEN,
    LINE,
    TINY,
    analysed,
    assert_recovered,
    collect,
    noise,
    rows,
    z_pair,
)


def measured(experiment, folder, device, shots=100, **simulator):
    """Save an experiment, and beside its files the shots that the same circuits give in a run."""
    experiment.set_run_options(shots=shots)
    backend = experiment.backend or MCMSimulator(device, seed=1, **simulator)
    experiment.save_circuits(folder, backend, "stim")
    entries = json.loads((folder / "manifest.json").read_bytes())["circuits"]
    data = collect(experiment, backend, shots).data()
    for number, (entry, datum) in enumerate(zip(entries, data, strict=True)):
        assert entry["metadata"] == datum["metadata"]
        numbers = [int(shot, 16 if "x" in shot else 2) for shot in datum["memory"]]
        text = "".join(f"{shot:0{entry['clbits']}b}"[::-1] for shot in numbers)
        bits = np.frombuffer(text.encode(), np.uint8).reshape(shots, -1) == ord("1")
        np.save(folder / f"{number:04}.npy", bits)
    return folder


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    experiment = z_pair(depths=[2, 8, 32], num_samples=8)
    experiment.analysis.set_options(estimator="decay")
    return measured(experiment, tmp_path_factory.mktemp("original"), noise(), shots=400)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def fidelities(source):
    return [value.n for value in rows(analyze(source)).value]


@pytest.fixture(scope="module")
def expected(original):
    data = analyze(original)
    assert_recovered(rows(data), CX_TRUTH, 2e-3)
    assert set(rows(data).estimator) == {"decay"} and not data.figure_names
    assert data.experiment.experiment_options.depths == [2, 8, 32]
    return pytest.approx([value.n for value in rows(data).value], abs=1e-9)


def strings(bits):
    return ["".join(map(str, shot[::-1].astype(int))) for shot in bits]


def rewrite(folder, write):
    for path in sorted(folder.glob("*.npy")):
        bits = np.load(path)
        path.unlink()
        write(path, bits)


def as_text(ending, make):
    return lambda path, bits: path.with_suffix(ending).write_bytes(make(strings(bits)).encode())


FORMS = [
    lambda path, bits: np.save(path.with_stem(str(int(path.stem))), bits.astype(float)),
    lambda path, bits: np.save(
        path.with_suffix(".stim.npy"), np.asfortranarray(bits.astype(">i2"))
    ),
    lambda path, bits: np.save(path, strings(bits)),
    as_text(".txt", "\n".join),
    as_text(
        ".TXT", lambda shots: "\ufeff" + "".join(f"{s[0]} {s[1:]}\r\n" for s in shots) + "\r\n"
    ),
    as_text(".01", lambda shots: "".join(shot[::-1] + "\n" for shot in shots)),
    as_text(".json", lambda shots: json.dumps(Counter(shots))),
    as_text(".json", lambda shots: json.dumps({"counts": Counter(hex(int(s, 2)) for s in shots)})),
    as_text(".json", lambda shots: json.dumps({"memory": shots})),
]


@pytest.mark.filterwarnings("error::UserWarning")
def test_every_form_of_the_shots_gives_the_same(folder, expected):
    rewrite(folder, lambda path, bits: FORMS[int(path.stem) % len(FORMS)](path, bits))
    assert fidelities(str(folder)) == expected


def test_memory_without_counts_is_analysed(original, expected):
    circuits = [
        {key: x[key] for key in ("memory", "metadata")} for x in read_folder(original).data()
    ]
    assert [value.n for value in rows(analysed(circuits, estimator="decay")).value] == expected


def test_reversed_bits_are_named_and_read_the_right_way(folder, expected):
    rewrite(folder, lambda path, bits: np.save(path, bits[:, ::-1]))
    with pytest.warns(UserWarning, match=r"only with their bits reversed.*column k for clbit k"):
        data = analyze(folder)
    assert [value.n for value in rows(data).value] == expected and "reversed" in data.notes


def by_width(folder):
    found = {}
    for path in sorted(folder.glob("*.npy")):
        found.setdefault(np.load(path).shape[1], []).append(path)
    return found


def permute(paths, order):
    for path, content in zip(paths, [paths[k].read_bytes() for k in order], strict=True):
        path.write_bytes(content)


def test_two_exchanged_files_and_a_reversed_one_are_named_and_left_out(folder):
    first, second, third, *_ = max(by_width(folder).items())[1]
    permute([first, second], [1, 0])
    np.save(third, np.load(third)[:, ::-1])
    with pytest.warns(UserWarning, match="left out") as caught:
        data = analyze(folder)
    assert re.findall(r"\d+\.npy[^,)]*", str(caught[0].message)) == [
        f"{first.name} (fits {second.stem}.stim",
        f"{second.name} (fits {first.stem}.stim",
        f"{third.name} (has its bits reversed",
    ]
    assert_recovered(rows(data), CX_TRUTH, 2e-3)
    assert all("3 of" in note for note in rows(data).note)


def test_files_that_are_all_mixed_up_are_refused(folder):
    for paths in by_width(folder).values():
        permute(paths, np.roll(range(len(paths)), 1))
    with pytest.raises(ValueError, match=r"mixed up: the shots in \d+.npy \(fits \d+.stim\)"):
        analyze(folder)


def test_the_shots_of_other_twirls_are_refused(original, tmp_path):
    z_pair(depths=[2, 8, 32], num_samples=8, seed=2).save_circuits(tmp_path, format="stim")
    for path in original.glob("*.npy"):
        shutil.copy(path, tmp_path)
    with pytest.raises(ValueError, match="of another folder's circuits"):
        analyze(tmp_path)


def test_a_mix_up_of_circuits_without_mcms_is_named(tmp_path):
    experiment = z_pair(protocol="standard", depths=[2, 4, 8], num_samples=10)
    paths = sorted(measured(experiment, tmp_path, noise()).glob("*.npy"))
    np.save(paths[5], ~np.load(paths[5]))  # as another twirl's shots are
    with pytest.warns(UserWarning, match=f"The shots in {paths[5].name} do not follow"):
        read_folder(tmp_path)
    permute(paths, np.roll(range(len(paths)), 1))
    with pytest.warns(UserWarning, match="mixed up"):
        read_folder(tmp_path)


FAULTY_DEVICES = {
    "a stray Pauli": {"gate_errors": {("cz", (0, 1)): {"IX": 0.99}}},
    "a dead readout": {"misread_1": {0: 1.0}, "final_misread_1": {0: 1.0}},
    "a dead gate": {"gate_errors": {("cz", (0, 1)): dict.fromkeys(["XX", "YZ", "ZY"], 0.25)}},
    "leakage": {"leakage_per_mcm": 0.02, "leakage_stay": 0.99},
    "a wrong phase": {"gate_angles": {("cz", (0, 1)): {"ZZ": 0.15, "IZ": -0.1}}},
    "phases of a radian": {"gate_angles": {("cz", (0, 1)): {"ZI": 1.1, "IZ": -1.5}}},
}


@pytest.mark.parametrize("protocol", ["mcm", "monitored"])
@pytest.mark.parametrize("fault", FAULTY_DEVICES)
def test_a_faulty_device_is_not_taken_for_a_mix_up(fault, protocol, tmp_path):
    size = {"depths": [2, 8, 24], "num_samples": 8 if protocol == "mcm" else 2, "seed": 1}
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), paulis=["IX", "ZX"], protocol=protocol, **size
    )
    experiment.set_experiment_options(allow_faulty=True)
    device = noise("cz", **FAULTY_DEVICES[fault])
    with warnings.catch_warnings(record=True) as caught:
        data = read_folder(measured(experiment, tmp_path, device, shots=50, two_qubit_gate="cz"))
    assert len(data.data()) == len(list(tmp_path.glob("*.npy")))
    said = [text for text in (str(x.message) for x in caught) if "twirls" in text]
    assert not said or ("radian" in fault and all("the gate that ran is far" in x for x in said))


def test_a_survey_is_read_also_with_its_bits_reversed(tmp_path):
    simulator = MCMSimulator(
        noise(gate_errors=LINE), num_qubits=5, coupling_map=[(0, 1), (1, 2), (3, 4)], seed=1
    )
    survey = device_survey(simulator, paulis=["ZI", "ZZ"], seed=1, **TINY)
    survey.analysis.set_options(plot=False)
    measured(survey, tmp_path, None)
    of_run = survey_table(survey.run().block_for_results())
    rewrite(tmp_path, lambda path, bits: np.save(path, bits[:, ::-1]))
    with pytest.warns(UserWarning, match="bits reversed"):
        data = analyze(tmp_path)
    assert data.experiment_type == "DeviceSurvey" and data.backend_name == simulator.name
    of_files = survey_table(data)
    assert of_files.qubits.tolist() == of_run.qubits.tolist() == [(0, 1), (1, 2), (3, 4)]
    errors = np.hypot(of_files.statistical_error, of_run.statistical_error)
    ours, theirs = (rows(one).value for one in (data, survey.run()))
    assert all(abs(a.n - b.n) < 4 * errors.max() for a, b in zip(ours, theirs, strict=True))


def test_missing_files_are_named(folder):
    for name in ("0003.npy", "0011.npy"):
        (folder / name).unlink()
    with pytest.warns(UserWarning, match=r"2 of \d+ circuits have no shots: 0003.stim, 0011.stim"):
        assert_recovered(rows(analyze(folder)), CX_TRUTH, 2e-3)
    for path in folder.glob("*.npy"):
        path.rename(path.with_suffix(".csv"))
    with pytest.raises(ValueError, match=r"has no shots.*\.npy, .*0000.csv"):
        analyze(folder)


def replaced(ending, content):
    def change(path, bits):
        path.unlink()
        path.with_suffix(ending).write_bytes(content)

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda path, bits: np.save(path, bits[:, 1:]), r"\d+ bits a shot where its circuit has"),
        (lambda path, bits: np.save(path, bits.T), "has 400 bits.*transposed"),
        (lambda path, bits: np.save(path, np.packbits(bits, axis=1)), "packed"),
        (lambda path, bits: np.save(path, 1 - 2 * bits), "holds the value -1"),
        (lambda path, bits: np.save(path, bits + 0.5j), "holds complex128"),
        (lambda path, bits: np.save(path, bits[:0]), "has no shots"),
        (lambda path, bits: np.save(path, bits.astype(object)), "is damaged, or is not an array"),
        (lambda path, bits: path.write_bytes(path.read_bytes()[:200]), "is damaged"),
        (replaced(".txt", b"01\n"), "has 2 bits a shot"),
        (replaced(".txt", b"0x" + b"f" * 99), "has 396 bits a shot"),
        (replaced(".01", b"0,1\n"), "which is no string of bits"),
        (replaced(".json", b'{"0x1": 0.25}'), "has the count 0.25"),
        (replaced(".json", b"{"), "is damaged"),
    ],
)
def test_a_wrong_file_is_named(change, message, folder):
    path = max(by_width(folder).items())[1][0]
    change(path, np.load(path))
    with pytest.raises(ValueError, match=f"1 of the .* cannot be read: {path.stem}.*{message}"):
        analyze(folder)


def test_files_that_no_circuit_can_take_are_named(folder):
    shutil.copy(folder / "0001.npy", folder / "1.npy")
    with pytest.raises(ValueError, match=r"there are 0001.npy and 1.npy"):
        analyze(folder)
    (folder / "1.npy").rename(folder / "9999.npy")
    with pytest.raises(ValueError, match=r"no circuit for 9999.npy.*numbered from 0"):
        analyze(folder)
    manifest = folder / "manifest.json"
    whole = manifest.read_text()
    manifest.write_text(re.sub(r'(?<="flips": ").', "+", whole, count=5))  # other twirls
    with pytest.raises(ValueError, match=r"manifest.json' is damaged or edited"):
        analyze(folder)
    manifest.write_text(whole.replace('"version": 1,', '"version": 2,'))
    with pytest.raises(ValueError, match=r"has version 2.*Upgrade"):
        analyze(folder)
    with pytest.raises(FileNotFoundError, match=r"no folder with the manifest.json"):
        analyze(folder.parent)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_damaged_files_give_results_or_clear_errors(tmp_path):
    folder = measured(z_pair(depths=[2, 4, 6], num_samples=2), tmp_path, noise(), shots=20)
    rewrite(folder, lambda path, bits: FORMS[int(path.stem) % len(FORMS)](path, bits))
    shots = sorted(path for path in folder.iterdir() if path.suffix != ".stim")
    rng, refused = np.random.default_rng(1), 0
    for path in rng.choice([*shots, *[folder / "manifest.json"] * 20], 150):
        content = bytearray(whole := path.read_bytes())
        for place in rng.integers(len(content), size=rng.integers(1, 4)):
            content[place] = rng.choice([rng.integers(256), *b'01",:[]{} \n'])
        path.write_bytes(content[: rng.choice([len(content), rng.integers(len(content))])])
        try:
            assert read_folder(folder).data()
        except ValueError as error:
            refused += 1
            assert path.name in str(error) and "\n" not in str(error)
        path.write_bytes(whole)
    assert refused > 75


def test_the_command_line_does_both_halves(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--qubits 3 1 --gate cx --protocol standard --num-samples 4 --shots 2000 --format qpy"
    assert main([*flags.split(), "--save-circuits", "out", "--seed", "1"]) == 0
    assert "mcmcb analyze out" in capsys.readouterr().out
    backend = MCMSimulator(noise(gate_errors={("cx", (3, 1)): LINE["cx", (0, 1)]}), seed=1)
    paths = sorted((tmp_path / "out").glob("*.qpy"))
    circuits = [qpy.load(io.BytesIO(path.read_bytes()))[0] for path in paths]
    for path, counts in zip(
        paths, backend.run(circuits, shots=2000).result().get_counts(), strict=True
    ):
        path.with_suffix(".json").write_text(json.dumps(counts))
    assert main(["analyze", "results.db", "out", "--tag", "lab"]) == 0
    printed = capsys.readouterr()
    assert "with clbit 0 rightmost (.json)" in printed.out and not printed.err
    table = SQLiteExperimentService("results.db").query(name="pauli_fidelity", tags="lab")
    learned = table[table.learnable.astype(bool)]
    assert len(learned) == 7 and set(learned.qubits) == {(3, 1)}
    assert all(
        abs(x.value - CX_TRUTH[x.pauli]) < 4 * x.std_dev < 0.01 for x in learned.itertuples()
    )
    assert main(["show", "results.db"]) == 0
    assert re.search(f"files .*'out'.*\nversion +{__version__}", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("--format stim", "is for the files of --save-circuits"),
        ("survey --save-circuits out", "Name the survey's --couplers"),
        ("markov --save-circuits out --database a.db", "--database has no use"),
        ("analyze .", "no folder with the manifest"),
        ("analyze . --tag a", "--tag needs a database"),
    ],
)
def test_flags_that_cannot_work_are_named(command, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_the_frozen_folder_of_version_1_opens(tmp_path, capsys):
    with tarfile.open(FROZEN / "circuit_folder_v1.tar.gz") as archive:
        for member in archive:
            (tmp_path / member.name).write_bytes(archive.extractfile(member).read())
    data = analyze(tmp_path)
    assert_recovered(rows(data), CX_TRUTH, 4e-3)
    assert data.metadata["mcmcb_version"] == "0.4.0" and data.experiment.physical_qubits == (0, 1)
    assert main(["analyze", str(tmp_path)]) == 0
    assert (
        len(re.findall(r"^pauli_fidelity +0,1 +Z[IZ] .*good", capsys.readouterr().out, re.M)) == 2
    )

"""Files are read by what they say, and the command tells how. Each truth is what was written."""

import gzip
import os
import pickle
import re
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io
import stim
from qiskit.primitives import BitArray

from qiskit_experiments_mcmcb import flip_statistics
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.flips.files import read_file
from qiskit_experiments_mcmcb.flips.layout import RecordLayout
from test.helpers import assert_close

SHOTS, ROUNDS = 1000, 20
RNG = np.random.default_rng(1)


def relaxing_bits():
    """Start in 1, and flip by 0.003 up and 0.03 down, so that the order of the rounds matters."""
    state, rounds = np.ones(SHOTS, bool), []
    for _ in range(ROUNDS):
        state = state ^ (RNG.random(SHOTS) < np.where(state, 0.03, 0.003))
        rounds.append(state ^ (RNG.random(SHOTS) < 0.01))
    return np.transpose(rounds).astype(int)


BITS = relaxing_bits()
VOLTS = np.round(2 * BITS - 1 + 0.25 * RNG.normal(size=BITS.shape), 4)
POINTS = VOLTS + 1j * np.round(0.25 * RNG.normal(size=BITS.shape), 4)
GAPPY = np.where(RNG.random(BITS.shape) < 0.02, np.nan, VOLTS)
PAIRS = np.stack([POINTS.real, POINTS.imag], axis=-1).reshape(SHOTS, -1)
HALVES = np.hstack([POINTS.real, POINTS.imag])
#: In Qiskit's order, with round 0 on the right.
STRINGS = ["".join(map(str, shot[::-1])) for shot in BITS]
TIMES = np.arange(SHOTS) * 250e-6
SHOT, ROUND = np.divmod(np.arange(BITS.size), ROUNDS)


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(name, array=None, **flags):
    return read_file(name, array, RecordLayout(flags))


def written(content, name="record.csv"):
    with open(name, "wb") as file:
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def wide(table, prefix="r", **others):
    return pd.concat([pd.DataFrame(others), pd.DataFrame(table).add_prefix(prefix)], axis=1)


def long(**values):
    return pd.DataFrame({"shot": SHOT, "round": ROUND, **{k: x.ravel() for k, x in values.items()}})


def bare(table):
    return pd.DataFrame(table).to_csv(header=False, index=False)


TABLES = {
    "time": (wide(BITS, time_s=TIMES), BITS),
    "dates": (wide(BITS, timestamp=pd.date_range("2026-01-02", periods=SHOTS, freq="s")), BITS),
    "a last column of time": (wide(VOLTS).assign(**{"t (us)": TIMES}), VOLTS),
    "prepared state": (wide(BITS, shot=range(SHOTS), prepared=np.ones(SHOTS, int)), BITS),
    "names sorted as text": (wide(BITS).sort_index(axis=1), BITS),
    "gaps": (wide(GAPPY, "round "), GAPPY),
    "I,Q": (pd.DataFrame({"I": VOLTS.ravel(), "Q": POINTS.imag.ravel()}), POINTS.ravel()),
    "Q,I": (pd.DataFrame({"Q [V]": POINTS.imag.ravel(), "I [V]": VOLTS.ravel()}), POINTS.ravel()),
    "I0,Q0": (pd.DataFrame(PAIRS, columns=[f"{p}{k}" for k in range(20) for p in "IQ"]), POINTS),
    "I0,I1": (pd.DataFrame(HALVES, columns=[f"{p}_{k}" for p in "IQ" for k in range(20)]), POINTS),
    "long": (long(value=BITS).sample(frac=1, random_state=1), BITS),
    "long by time": (
        long(value=BITS).rename(columns={"round": "time"}).sample(frac=1, random_state=1),
        BITS,
    ),
    "long with gaps": (long(value=GAPPY).dropna(), GAPPY),
    "long I,Q": (long(I=POINTS.real, Q=POINTS.imag), POINTS),
    "a column for each shot": (wide(BITS.T, "shot ", round=range(ROUNDS)), BITS),
    "bit strings": (pd.DataFrame({"shot": range(SHOTS), "bits": STRINGS}), BITS),
}
SAVED_AS = {
    "plain": {"index": False},
    "with an index": {},
    "German": {"sep": ";", "decimal": ",", "encoding": "utf-8-sig", "lineterminator": "\r\n"},
    "Unicode text": {"sep": "\t", "encoding": "utf-16", "index": False, "quoting": 1},
}


@pytest.mark.parametrize("name", TABLES)
def test_the_header_decides(name):
    table, truth = TABLES[name]
    for options in SAVED_AS.values():
        table.to_csv("record.csv", **options)
        np.testing.assert_array_equal(read("record.csv"), truth, str(options))


def test_a_dataframe_is_read_as_its_file_is():
    expected = flip_statistics(BITS).flip_fidelity.n
    for name in ("time", "long", "bit strings"):
        assert flip_statistics(TABLES[name][0]).flip_fidelity.n == expected


def test_an_index_or_a_time_needs_no_name():
    kept = np.delete(np.arange(SHOTS), [3, 77, 500])
    for text, truth in (
        (pd.Series(BITS.ravel()).to_csv(), BITS.ravel()),
        (pd.DataFrame(BITS).loc[kept].to_csv(), BITS[kept]),
        (bare(np.c_[TIMES, VOLTS]), VOLTS),
        (bare(np.c_[np.random.default_rng(2).permutation(SHOTS), BITS, TIMES]), BITS),
    ):
        np.testing.assert_array_equal(read(written(text)), truth)
    with pytest.warns(UserWarning, match="column 1 runs one way"):
        assert_close(flip_statistics(np.c_[TIMES, BITS]).readout_error, 0.01, 0.002)


def test_titles_units_and_comments_are_skipped():
    header, *rows = wide(VOLTS, time=TIMES).to_csv(index=False).splitlines()
    units = ",".join(["s"] + ["V"] * ROUNDS)
    lines = ["Cool-down 7, 20 µs", "", header, units, *rows[:700], "# refilled", ",,", *rows[700:]]
    np.testing.assert_array_equal(read(written("\r\n".join(lines).encode("cp1252"))), VOLTS)


TWO_QUBITS = pd.concat([long(value=1 - BITS).assign(qubit=3), long(value=BITS).assign(qubit=5)])
THOUSANDS = np.rint(VOLTS * 1000)
#: A file with two readings, the refusal that it gets, the flags that settle it, and its truth.
AMBIGUOUS = {
    "I and Q in turn": (bare(PAIRS), "--readings iq-pairs", {"readings": "iq-pairs"}, POINTS),
    "all I, all Q": (bare(HALVES), "--readings iq-halves", {"readings": "iq-halves"}, POINTS),
    "long form": (bare(long(value=BITS)), "--header", {"header": "shot,round,value"}, BITS),
    "names in German": (
        long(value=BITS).to_csv(index=False, header=["Schuss", "Runde", "Wert"]),
        "--header",
        {"header": "shot,round,value"},
        BITS,
    ),
    "a count that restarts": (bare(np.c_[ROUND, BITS.ravel()]), "--rounds", {"rounds": 20}, BITS),
    "polar": (
        long(amplitude=VOLTS, phase=np.angle(POINTS)).to_csv(index=False),
        "angle.*--columns",
        {"columns": "amplitude"},
        VOLTS,
    ),
    "qubits in rows": (TWO_QUBITS.to_csv(index=False), "--qubits", {"qubits": [5]}, BITS),
    "qubits in columns": (
        long(q0=1 - BITS, q1=BITS).to_csv(index=False),
        "--columns",
        {"columns": "q1"},
        BITS,
    ),
    "two series": (
        wide(BITS, "a").join(wide(1 - BITS, "b")).to_csv(index=False),
        "--columns",
        {"columns": "a*"},
        BITS,
    ),
    "lost zeros": ("\n".join(str(int(s)) for s in STRINGS), "--rounds", {"rounds": ROUNDS}, BITS),
    "thousands": (
        "\n".join(";".join(f"{x:,.0f}" for x in shot) for shot in THOUSANDS),
        "--decimal",
        {"decimal": "."},
        THOUSANDS,
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_a_refusal_names_the_flag_that_settles_it(name):
    text, flag, flags, truth = AMBIGUOUS[name]
    with pytest.raises(ValueError, match=flag):
        read(written(text))
    np.testing.assert_array_equal(read("record.csv", **flags), truth)


@pytest.mark.parametrize(
    ("table", "flags"),
    [
        (BITS.T, {"rows": "rounds"}),
        (BITS[:, ::-1], {"first_round": "right"}),
        (BITS.ravel(), {"rounds": ROUNDS}),
        (np.c_[BITS[:, 7], BITS], {"columns": "2-"}),
    ],
)
def test_flags_say_what_a_file_cannot(table, flags):
    np.testing.assert_array_equal(read(written(bare(table)), **flags), BITS)


def test_a_row_of_means_does_not_turn_bits_into_voltages():
    with pytest.raises(ValueError, match=r"Row 1001 .* a sum or a mean"):
        read(written(bare(np.vstack([BITS, BITS.mean(axis=0)]))))


def test_the_order_of_bit_strings():
    registers = [f"{s[:10]} {s[10:]}" for s in STRINGS]
    for strings in (STRINGS, registers):
        np.testing.assert_array_equal(read(written("\n".join(strings))), BITS)
    np.testing.assert_array_equal(read("record.csv", first_round="left"), BITS[:, ::-1])
    stim.write_shot_data_file(data=BITS > 0, path="s.01", format="01", num_measurements=ROUNDS)
    np.testing.assert_array_equal(read("s.01"), BITS)


def test_counts_have_no_order():
    counts, layout = pd.Series(STRINGS, name="bits").value_counts(), RecordLayout({})
    found = read_file(written(counts.to_csv()), None, layout)
    assert sorted(found.tolist()) == sorted(BITS.tolist()) and not layout.ordered


@pytest.mark.parametrize("separator", ["", ",", " "])
def test_a_trace_in_one_long_line(separator):
    trace = np.tile(BITS.ravel(), 10)
    found = read(written(separator.join(map(str, trace))), first_round="left")
    np.testing.assert_array_equal(found.ravel(), trace)


@pytest.mark.parametrize(
    ("packing", "packed"),
    [
        ("qiskit-bytes", BitArray.from_samples(STRINGS, ROUNDS).array),
        ("stim-bytes", np.packbits(BITS, axis=1, bitorder="little")),
        ("numpy-bytes", np.packbits(BITS, axis=1)),
    ],
)
def test_packed_bytes_are_no_voltages(packing, packed):
    with pytest.raises(ValueError, match=r"packed.*unpackbits"):
        flip_statistics(packed)
    np.save("packed.npy", packed)
    with pytest.raises(ValueError, match=f"packed.*{packing}"):
        read("packed.npy")
    for name in ("packed.npy", written(packed.tobytes(), "packed.b8")):
        np.testing.assert_array_equal(read(name, readings=packing, rounds=ROUNDS), BITS)


def test_the_bytes_of_a_digitiser_are_voltages_and_that_is_said():
    with pytest.warns(UserWarning, match="taken for voltages"):
        found = flip_statistics(np.rint(128 + 40 * VOLTS).astype(np.uint8))
    assert_close(found.flip_fidelity, 0.967, 0.005)


def test_twirled_voltages_are_not_taken_for_i_and_q():
    twirl = np.arange(ROUNDS) // 2 % 2  # Pairs of columns agree, as I and Q may.
    rng = np.random.default_rng(2)
    state = np.cumsum(rng.random(BITS.shape) < 0.005, axis=1) % 2
    volts = (state ^ twirl) + 0.1 * rng.normal(size=BITS.shape)
    with pytest.raises(ValueError, match="I and Q in turn"):
        flip_statistics(volts)
    assert_close(flip_statistics(volts, twirl=twirl).flip_fidelity, 0.99, 0.002)


def test_numpy_and_matlab():
    np.savez("iq.npz", Q=POINTS.imag, I=POINTS.real, times=TIMES, amplitude=0.3)
    scipy.io.savemat("iq.mat", {"run": {"points": POINTS, "power": -20}}, do_compression=True)
    scipy.io.savemat("old.mat", {"points": POINTS}, format="4")
    for name in ("iq.npz", "iq.mat", "old.mat"):
        np.testing.assert_array_equal(read(name), POINTS, name)
    np.testing.assert_array_equal(read("iq.npz", "I"), VOLTS)


def test_a_matlab_file_that_crashes_scipy_is_only_damaged():
    scipy.io.savemat("bits.mat", {"x": BITS})
    with open("bits.mat", "r+b") as file:
        file.seek(176)  # the type of the array's numbers
        file.write(b"\0")
    with pytest.raises(ValueError, match="damaged, or no whole MATLAB file"):
        read("bits.mat")


def test_netcdf_by_its_axes_and_its_conventions():
    with scipy.io.netcdf_file("volts.nc", "w") as file:
        file.createDimension("round", ROUNDS)
        file.createDimension("shot", SHOTS)
        file.createVariable("shot", "i", ("shot",))[:] = np.arange(SHOTS)
        stored = file.createVariable("y0", "h", ("round", "shot"))
        stored[:] = np.nan_to_num(np.rint(GAPPY.T * 1e4), nan=-32767)
        stored._FillValue, stored.scale_factor = -32767, 1e-4
    np.testing.assert_allclose(read("volts.nc"), GAPPY, atol=1e-6)


def test_hdf5_and_matlab_7_3(monkeypatch):
    h5py = pytest.importorskip("h5py")
    with h5py.File("run.h5", "w") as file:
        file["q0/iq"], file["q1/bits"] = POINTS, BITS.T
        file["q1/bits"].dims[0].label, file["q1/bits"].dims[1].label = "cycle", "repetition"
    with pytest.raises(ValueError, match=r"\['q0/iq', 'q1/bits'\]; choose one with --array"):
        read("run.h5")
    np.testing.assert_array_equal(read("run.h5", "q0/iq"), POINTS)
    np.testing.assert_array_equal(read("run.h5", "/q1/bits"), BITS)
    # MATLAB puts its text before the HDF5, and stores columns first.
    with h5py.File("run.mat", "w", userblock_size=512) as file:
        file["z"] = np.rec.fromarrays([POINTS.T.real, POINTS.T.imag], names="real,imag")
        file["z"].attrs["MATLAB_class"] = np.bytes_("double")
    with open("run.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    np.testing.assert_array_equal(read("run.mat"), POINTS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"needs h5py.*mcmcb\[hdf5\]"):
        read("run.h5")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe():
    os.mkfifo("pipe")
    threading.Thread(target=written, args=(bare(BITS), "pipe"), daemon=True).start()
    np.testing.assert_array_equal(read("pipe"), BITS)


def test_reading_takes_little_memory():
    size = os.path.getsize(written(bare(BITS) * 25))
    tracemalloc.start()
    read("record.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * size  # The array of doubles alone takes 4 times the file.


def refusal(capsys, *arguments):
    assert main(["markov", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps(BITS), "Python pickle"),
        (gzip.compress(b"0,1,0\n"), "compressed"),
        ('{"samples": ["' + "01" * 100_000 + '"]}', "JSON"),
        (b"PK\x03\x04" + bytes(range(200)), "damaged, or no whole NPZ"),
        (b"\x93NUMPY\x01\x00", "damaged, or no whole NPY"),
        (bytes(range(256)), "binary file of no known format"),
    ],
    ids=["pickle", "gzip", "JSON", "NPZ", "NPY", "bytes"],
)
def test_a_foreign_or_damaged_file_gets_one_line(content, message, capsys):
    assert re.search(f"'record.csv'.*{message}", refusal(capsys, written(content)))


def test_a_huge_array_is_refused_by_its_header(capsys):
    with open("huge.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 100)}
        np.lib.format.write_array_header_1_0(file, header)
    assert re.search("10,000,000,000,000 readings.* GB", refusal(capsys, "huge.npy"))


def test_memory_that_runs_out_is_named(capsys, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np, "loadtxt", fail)
    assert "memory does not suffice for 'record.csv'" in refusal(capsys, written(bare(BITS)))


def test_a_flag_without_effect_is_refused(capsys):
    np.save("bits.npy", BITS)
    assert "--decimal does not apply" in refusal(capsys, "bits.npy", "--decimal", ",")
    assert "--rows shots needs a file" in refusal(capsys, "--rows", "shots")


def test_the_command_says_how_it_read_a_file(capsys, tmp_path):
    TABLES["I0,Q0"][0].assign(time=TIMES).to_csv("run_$i_$j.csv", sep=";", index=False)
    assert main(["markov", "run_$i_$j.csv", "--figures", "."]) == 0
    text = " ".join(capsys.readouterr().out.split())
    for fact in (
        "1,000 shots of 20 rounds of IQ points",
        "separated by semicolons",
        "and Q in 'Q0', 'Q1'",
        "No readings: 'time' (a time)",
        "Round 0 is the first",
        "show no memory",
    ):
        assert fact in text
    assert (tmp_path / "clouds_run_$i_$j.png").exists()


def test_spaced_bits_are_columns_and_that_is_said(capsys, monkeypatch):
    monkeypatch.setattr("qiskit_experiments_mcmcb.flips.FlipStatistics.figures", lambda *_: {})
    command = ["markov", written("\n".join(map(" ".join, STRINGS))), "--figures", "."]
    assert main(command) == 0
    assert "leftmost column; for Qiskit's strings pass --first-round" in capsys.readouterr().out
    assert main([*command, "--first-round", "right"]) == 0
    assert "show no memory" in capsys.readouterr().out


@pytest.mark.parametrize("level", [0, 1])
def test_a_record_of_one_state_has_no_good_rates(level):
    estimates = flip_statistics(np.full((2000, 30), level)).estimates
    for name in ("flip_fidelity", "readout_error", "leakage_rate", "accuracy_floor", "markovian"):
        assert estimates[name].quality == "bad", name

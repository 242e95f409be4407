"""Damaged files and stray flags end in readings or in one clear line."""

import warnings
from importlib.util import find_spec

import numpy as np
import pandas as pd
import scipy.io

from qiskit_experiments_mcmcb.flips.files import read_file
from qiskit_experiments_mcmcb.flips.layout import READINGS, RecordLayout
from qiskit_experiments_mcmcb.flips.readouts import checked, in_words

PIECES = [
    *(bytes([character]) for character in b",;\t \n\r\"'#-.0123eijIQ\0\xff"),
    *(b"nan", b"inf", b"1e999", b"1e300", b"\r\n", b"shot", b"round", b"time", b"9" * 30),
]
FLAGS = {
    "readings": READINGS,
    "rows": ["shots", "rounds"],
    "rounds": [1, 6, 10**9],
    "first_round": ["left", "right"],
    "decimal": [".", ","],
    "columns": ["1", "2-", "I,Q", "r*", "0", ""],
    "header": ["shot,round,value", "I,Q", "bits,count", ","],
    "qubits": [[0], [1, 2]],
}


def sound_files(folder):
    """Return the bytes of a small file in each format and layout."""
    rng = np.random.default_rng(1)
    bits = np.cumsum(rng.random((30, 6)) < 0.2, axis=1) % 2
    volts = np.round(bits + 0.1 * rng.normal(size=bits.shape), 2)
    shot, round_ = np.divmod(np.arange(bits.size), 6)
    strings = pd.Series(["".join(map(str, row)) for row in bits], name="bits")
    texts = [
        pd.DataFrame(bits).to_csv(index=False, header=False),
        pd.DataFrame(volts).add_prefix("r").to_csv(sep=";", decimal=","),
        pd.DataFrame(volts, columns=["I0", "Q0", "I1", "Q1", "I2", "Q2"]).to_csv(sep=" "),
        pd.DataFrame(volts + 1j * bits).to_csv(index=False, header=False),
        pd.DataFrame({"shot": shot, "round": round_, "value": bits.ravel()}).to_csv(index=False),
        pd.DataFrame({"qubit": "Q0", "t": shot, "I": volts.ravel(), "Q": 0.5}).to_csv(index=False),
        strings.value_counts().to_csv(),
        "\n".join(strings),
    ]
    np.save(folder / "a.npy", volts)
    np.savez_compressed(folder / "a.npz", I=volts, Q=bits)
    scipy.io.savemat(folder / "a.mat", {"run": {"bits": bits, "name": "q0"}, "z": 1j})
    with scipy.io.netcdf_file(folder / "a.nc", "w") as file:
        file.createDimension("shot", 30)
        file.createDimension("round", 6)
        file.createVariable("y", "d", ("shot", "round"))[:] = volts
    if find_spec("h5py"):
        import h5py

        with h5py.File(folder / "a.h5", "w") as file:
            file["run/volts"] = volts
    return [text.encode() for text in texts] + [p.read_bytes() for p in sorted(folder.iterdir())]


def damaged(content, rng):
    """Replace, insert or drop a few pieces, most often near the start, and perhaps cut the end."""
    content = bytearray(content)
    for _ in range(rng.integers(4)):
        at = int(len(content) * rng.random() ** 2)
        piece = PIECES[rng.integers(len(PIECES))] if rng.random() < 0.8 else rng.bytes(1)
        content[at : at + rng.choice([0, len(piece), len(piece), 7])] = piece
    return content[: int(len(content) * rng.random() ** 3)] if rng.random() < 0.15 else content


def outcome(path, rng):
    """Read a file with some flags; return "read", or the message that refuses it."""
    flags = {name: x[rng.integers(len(x))] for name, x in FLAGS.items() if rng.random() < 0.06}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            readings = checked(read_file(path, None, RecordLayout(flags)), flags.get("readings"))
        except ValueError as error:
            cause = error.__cause__ or error
            # The message is ours, and is not NumPy's or Python's on a case that was overlooked.
            frame = cause.__traceback__
            while frame.tb_next:
                frame = frame.tb_next
            assert "qiskit_experiments_mcmcb" in frame.tb_frame.f_globals["__name__"], cause
            assert str(error).endswith(".") and "\n" not in str(error), cause
            assert len(str(error)) < 500 + len(str(path))
            return str(error)
    assert readings.ndim == 2 and readings.size and "rounds" in in_words(readings)
    return "read"


def test_damaged_files_end_in_readings_or_in_one_line(tmp_path):
    rng, outcomes = np.random.default_rng(2), []
    for content in sound_files(tmp_path):
        for _ in range(5 if content.startswith(b"MATLAB") else 40):  # Each starts a process.
            (tmp_path / "record").write_bytes(damaged(content, rng))
            outcomes.append(outcome(tmp_path / "record", rng))
    assert 0.2 < outcomes.count("read") / len(outcomes) < 0.8

"""A lab's own records: voltages, two ancillas, and the files that they are saved in."""

import re

import numpy as np
import pandas as pd
import pytest

from qiskit_experiments_mcmcb import flip_statistics
from qiskit_experiments_mcmcb.cli import main
from qiskit_experiments_mcmcb.flips.files import read_file
from test.helpers import assert_close

RNG = np.random.default_rng(1)
STATES = np.cumsum(RNG.random((3000, 20)) < 0.01, axis=1) % 2
BITS = STATES ^ (RNG.random(STATES.shape) < 0.02)
#: The threshold is 2σ from each level, which misreads 0.02275.
VOLTS = -0.3 + 0.004 * STATES + 0.001 * RNG.normal(size=STATES.shape)


@pytest.mark.parametrize("record", [VOLTS, np.rint(VOLTS * 2e4).astype(np.int16)])
def test_voltages(record):
    found = flip_statistics(record)
    assert found.markovian and found.estimates["flip_fidelity"].quality == "good"
    assert_close(found.flip_fidelity, 0.98, 0.002)
    assert found.readout_error.n == pytest.approx(0.02275, abs=0.003)
    assert len(found.figures()["clouds"].axes[0].lines) == 2


@pytest.mark.parametrize("kind", [bool, np.uint8, float])
def test_two_ancillas_are_not_iq_points(kind):
    with pytest.raises(ValueError, match=r"\(3000, 20, 2\).*record\[\.\.\., 0\]"):
        flip_statistics(np.stack([BITS, STATES], axis=-1).astype(kind))


def test_no_impossible_value_is_good():
    """Readings that are nearly coin flips divide by (1 − 2q)², which is about 0."""
    rng = np.random.default_rng(1)
    for chance in np.linspace(0.4, 0.5, 6):
        record = STATES[:600] ^ (rng.random((600, 20)) < chance)
        floor = flip_statistics(record).estimates["accuracy_floor"]
        assert floor.quality == "bad" or (0 <= floor.value.n <= 1 and floor.value.s <= 1)


WRITERS = {
    "numpy": lambda path, table: np.savetxt(path, table, header="volts"),
    "pandas": lambda path, table: pd.DataFrame(table).to_csv(path),
    "names": lambda path, table: pd.DataFrame(table).add_prefix("round ").to_csv(path, index=False),
    "german": lambda path, table: pd.DataFrame(table).to_csv(
        path, sep=";", decimal=",", encoding="utf-8-sig", lineterminator=";\r\n", index=False
    ),
    "unicode text": lambda path, table: pd.DataFrame(table).to_csv(
        path, sep="\t", encoding="utf-16", header=False, index=False
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("table", [BITS[:9], VOLTS[:9], np.where(BITS[:9], np.nan, VOLTS[:9])])
def test_tables_as_people_save_them(writer, table, tmp_path):
    WRITERS[writer](tmp_path / "record.csv", table)
    np.testing.assert_allclose(read_file(tmp_path / "record.csv"), table)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0011\n0100\n", [[1, 1, 0, 0], [0, 0, 1, 0]]),
        ("volts\n0.5\n-1e-3\n", [0.5, -0.001]),
        ("TRUE,FALSE\nFALSE,FALSE\n", [[1, 0], [0, 0]]),
        ("1+2i, 3-1i\n(0+1j), 2\n", [[1 + 2j, 3 - 1j], [1j, 2]]),
    ],
)
def test_other_forms(text, expected, tmp_path):
    (tmp_path / "record.txt").write_text(text)
    assert read_file(tmp_path / "record.txt").tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1,0\n0,1,0\n0,1\n", "Line 3 .* 2 readings"),
        ("0,1,0\n0,x,0\n", "Line 2 .* 'x'"),
        ("0,1,0\n#DIV/0!,1,0\n", "Line 2 .* '#DIV/0!'"),
        ("1,2,5\n1,(2),5\n", r"Line 2 .* '\(2\)'"),
        ("shot,round,bit\n0,0,1\n#REF!,1,1\n1,0,0\n1,1,0\n", "Line 3 .* '#REF!'"),
        ("", "no readings"),
    ],
)
def test_a_flaw_is_named(text, message, tmp_path):
    (tmp_path / "record.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_file(tmp_path / "record.csv")


def test_the_command_gives_a_sentence(tmp_path, capsys):
    leaky = BITS | (np.cumsum(np.random.default_rng(2).random(BITS.shape) < 0.01, axis=1) > 0) & (
        np.random.default_rng(3).random(BITS.shape) < 0.5
    )
    np.savez(tmp_path / "both.npz", calm=BITS, leaky=leaky)
    command = ["markov", str(tmp_path / "both.npz"), "--figures", str(tmp_path)]
    assert main(command) == 2
    assert "['calm', 'leaky']; choose one with --array" in capsys.readouterr().err
    for name, verdict in (
        ("calm", "show no memory"),
        ("leaky", "are not Markovian: they show leak"),
    ):
        assert main([*command, "--array", name]) == 0
        assert re.search(f"Verdict +the readouts {verdict}", capsys.readouterr().out)
    assert list(tmp_path.glob("*_both.png"))

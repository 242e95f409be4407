"""The time and the memory that a 10 MB file of readouts takes to read, against numpy.loadtxt.

Run as ``python -m benchmarks.reading``. It takes a minute, and fails if a ratio exceeds 3.
``numpy.loadtxt`` is told the layout, and only parses. The reader has to find the layout, and also
arranges the readings as shots by rounds.
"""

import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from qiskit_experiments_mcmcb.flips.files import read_file

SIZE, ROUNDS, TARGET = 10**7, 50, 3
CSV = {"delimiter": ",", "skiprows": 1}


def files():
    """Yield each file's name, its text, and what ``numpy.loadtxt`` has to be told of it."""
    rng = np.random.default_rng(1)
    bits = np.cumsum(rng.random((1000, ROUNDS)) < 0.02, axis=1) % 2
    volts, quadrature = bits + 0.2 * rng.normal(size=bits.shape), 0.2 * rng.normal(size=bits.shape)

    def filled(table, header=True, **options):
        """Repeat a table's rows to fill the file."""
        text = pd.DataFrame(table).to_csv(index=False, header=header, **options)
        head, _, rows = text.partition("\n") if header else ("", "", text)
        return (head and head + "\n") + rows * round(SIZE / len(rows))

    yield "bits", filled(bits, header=False), {"delimiter": ","}
    yield "voltages", filled(volts, header=False, sep=" ", float_format="%.18e"), {}
    points = np.stack([volts, quadrature], axis=-1).reshape(len(bits), -1)
    names = [f"{part}{k}" for k in range(ROUNDS) for part in "IQ"]
    yield "I0,Q0,I1,Q1", filled(pd.DataFrame(points, columns=names), float_format="%.5f"), CSV
    yield "one trace of bits", filled(bits.ravel(), header=False), {}
    trace = {"I": volts.ravel(), "Q": quadrature.ravel()}
    yield "one trace of I,Q", filled(trace, float_format="%.5f"), CSV
    strings = ["".join(map(str, shot)) for shot in bits]
    yield "bit strings", filled(strings, header=False), {"dtype": f"U{ROUNDS}"}
    gaps = np.where(rng.random(bits.shape) < 0.01, np.nan, volts)
    yield "voltages with nan", filled(gaps, float_format="%.5f", na_rep="nan"), CSV
    # loadtxt needs a converter for these two.
    empty = {**CSV, "converters": lambda cell: float(cell or "nan")}
    yield "voltages with empty cells", filled(gaps, float_format="%.5f"), empty
    commas = {**CSV, "delimiter": ";", "converters": lambda cell: float(cell.replace(",", "."))}
    yield "decimal commas", filled(volts, float_format="%.5f", sep=";", decimal=","), commas
    timed = pd.DataFrame(np.tile(bits, (93, 1))).add_prefix("r")
    timed.insert(0, "time_s", np.arange(len(timed)) / 4000)
    yield "bits and a time", timed.to_csv(index=False), CSV
    shot, round_ = np.divmod(np.arange(19 * bits.size), ROUNDS)
    long_form = pd.DataFrame({"shot": shot, "round": round_, "value": np.tile(bits.ravel(), 19)})
    yield "shot,round,value", long_form.to_csv(index=False), CSV


def cost(read):
    """Return the least CPU seconds of three reads, and the peak of the memory allocated in one."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read()
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([min(seconds), peak])


def main():
    print(f"{'file':<28}{'MB':>6}{'CPU s':>8}{'ratio':>7}{'peak MB':>9}{'ratio':>7}")
    worst = 0
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "record.csv")
        for name, text, options in files():
            path.write_text(text)
            seconds, peak = ours = cost(partial(read_file, path))
            ratios = ours / cost(partial(np.loadtxt, path, **options))
            worst = max(worst, *ratios)
            print(
                f"{name:<28}{len(text) / 1e6:6.1f}{seconds:8.2f}{ratios[0]:7.1f}"
                f"{peak / 1e6:9.0f}{ratios[1]:7.1f}",
                flush=True,
            )
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())

"""Check that a change leaves the seeded outputs of ``recorded.py`` as they are at a commit.

python -m benchmarks.unchanged COMMIT [CASE ...]
"""

import math
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import PROJECT, checkout, print_table

#: Rounding moves an iterated fit by no more than this, which is 1% of a small standard error.
ABSOLUTE, RELATIVE = 1e-7, 1e-5
MOST_SHOWN = 5


def record(folder, cases):
    """Run ``recorded.py`` on the package in a folder."""
    environment = {**os.environ, "PYTHONPATH": str(folder), "OMP_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "recorded")
        command = [sys.executable, PROJECT / "benchmarks" / "recorded.py", file, *cases]
        subprocess.run(command, env=environment, check=True)
        return pickle.loads(file.read_bytes())


def differences(old, new, where=""):
    """Yield a line for each place where two outputs differ by more than rounding."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in {**old, **new}.keys() - {"seconds"}:
            yield from differences(old.get(key, "absent"), new.get(key, "absent"), f"{where}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{where}/{index}")
    elif not same(old, new):
        yield f"{where}: {str(old)[:200]} → {str(new)[:200]}"


def same(old, new):
    if not (isinstance(old, float) and isinstance(new, float)):
        return old == new
    both_nan = math.isnan(old) and math.isnan(new)
    return both_nan or math.isclose(old, new, rel_tol=RELATIVE, abs_tol=ABSOLUTE)


def report(old, new):
    """Print each case's differences and its time; return whether there is no difference."""
    table = []
    for case in new:
        found = sorted(differences(old[case], new[case], case))
        for line in found[:MOST_SHOWN]:
            print(line)
        timed = "seconds" in new[case]
        ratio = f"{new[case]['seconds'] / old[case]['seconds']:.2f}" if timed else ""
        table.append([case, len(found), ratio])
    print_table("Against the commit", ["case", "differences", "analysis, times as long"], table)
    return not any(count for _, count, _ in table)


if __name__ == "__main__":
    commit, *cases = sys.argv[1:]
    with checkout(commit) as folder:
        sys.exit(not report(record(folder, cases), record(PROJECT, cases)))

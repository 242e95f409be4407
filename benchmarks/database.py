"""Time queries on a database of 100,000 results: ``python -m benchmarks.database``.

Each query is set against reading every result, which filtering in pandas would need, and against
the same query on a database a tenth the size.
"""

import tempfile
import timeit
from datetime import datetime, timedelta, timezone
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from qiskit_experiments.database_service import (
    DbAnalysisResultData,
    DbExperimentData,
    ResultQuality,
)
from uncertainties import ufloat

from qiskit_experiments_mcmcb.storage import SQLiteExperimentService

RUNS, PAIRS = 2000, 100
START = datetime(2026, 1, 1, tzinfo=timezone.utc)
PAULIS = ["".join(letters) for letters in product("IXYZ", repeat=2)]
NAMES = ["pauli_fidelity", "pauli_error_rate", "mcm_fidelity"]
RESULTS = [*product(NAMES, PAULIS), ("process_fidelity", None), ("readout_error", None)]
QUERIES = {
    "one fidelity of one pair": {"name": "pauli_fidelity", "pauli": "ZZ", "qubits": [6, 7]},
    "one fidelity of all pairs": {"name": "pauli_fidelity", "pauli": "ZZ"},
    "one Pauli": {"pauli": "ZZ"},
    "one qubit": {"qubits": 6},
    "experiment type": {"experiment_type": "MCMCycleBenchmark"},
    "backend": {"backend": "device_3"},
    "bad quality": {"quality": "bad"},
    "tag": {"tags": "cool-down"},
    "one day": {"since": START, "until": START + timedelta(hours=23)},
}


def fill(path: Path, runs: int) -> SQLiteExperimentService:
    service, rng = SQLiteExperimentService(path), np.random.default_rng(1)
    for index in range(runs):
        qubits = [2 * (index % PAIRS), 2 * (index % PAIRS) + 1]
        run = DbExperimentData(
            experiment_type="CliffordMCMCycleBenchmark" if index % 40 else "MCMCycleBenchmark",
            backend=f"device_{index % 20}",
            tags=[] if index % 50 else ["cool-down"],
            start_datetime=START + timedelta(hours=index),
            metadata={"physical_qubits": qubits},
        )
        service.create_or_update_experiment(run)
        results = []
        for name, pauli in RESULTS:
            value = rng.normal(0.99, 0.002)
            extra = {"pauli": pauli, "gate": "cx", "learnable": False, "reason": None}
            extra |= {"assumption": "clean_ground_state", "estimator": "likelihood"}
            extra |= dict.fromkeys(["lower", "cptp_lower"], value - 0.004)
            extra |= dict.fromkeys(["upper", "cptp_upper"], value + 0.004)
            results.append(
                DbAnalysisResultData(
                    experiment_id=run.experiment_id,
                    result_type=name,
                    result_data={"_value": ufloat(value, 0.002), "_extra": extra},
                    device_components=[f"Q{qubit}" for qubit in qubits],
                    quality=ResultQuality.BAD if rng.random() < 0.02 else ResultQuality.GOOD,
                )
            )
        service.create_analysis_results(results)
    return service


def seconds(search: partial) -> float:
    return min(timeit.repeat(search, number=1, repeat=3))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        large = fill(Path(folder, "large.db"), RUNS)
        small = fill(Path(folder, "small.db"), RUNS // 10)
        searches = {"all results": ("query", {}), "list of runs": ("runs", {})}
        searches |= {label: ("query", filters) for label, filters in QUERIES.items()}
        print("| Query | Rows | Time (ms) | Against all results | Against a tenth of the data |")
        print("|---|--:|--:|--:|--:|")
        everything = None
        for label, (method, filters) in searches.items():
            search = partial(getattr(large, method), **filters)
            time, base = seconds(search), seconds(partial(getattr(small, method), **filters))
            everything = everything or time
            print(
                f"| {label} | {len(search()):,} | {1000 * time:.0f} | {time / everything:.3f} "
                f"| {time / base:.1f} |"
            )


if __name__ == "__main__":
    main()

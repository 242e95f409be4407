"""The simulator's time with coherent errors, over its time on the same device without them.

python -m benchmarks.coherent_speed [pair] [survey]
"""

import sys

from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey

from .common import peak_gigabytes, print_table, timed

LEAKAGE = {"leakage_from_1": 0.0006, "leakage_stay": 0.94, "leakage_returns_to_1": 1.0}


def angles(backend):
    """Return angles for every CZ, and for what every MCM does to each neighbour."""
    pairs = list(backend.target["cz"])
    of_mcms = {}
    for measured, waiting in pairs:
        of_mcms.setdefault(measured, {})[measured, waiting] = {"ZI": 0.05, "ZZ": 0.03}
    of_gate = {"IZ": 0.02, "ZI": -0.016, "ZZ": 0.024}
    return {
        "gate_angles": {("cz", (a, b)): of_gate for a, b in pairs if a < b},
        "mcm_angles": of_mcms,
    }


def pair(backend):
    return CliffordMCMCycleBenchmark(
        [95, 99], CZGate(), protocol="monitored", precision=1e-4, seed=1, backend=backend
    )


def survey(backend):
    return device_survey(backend, protocol="monitored", seed=1)


def seconds(make_experiment, **noise):
    """Return the CPU seconds that the simulator takes for all jobs of an experiment."""
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1, **LEAKAGE, **noise)
    run, times = simulator.run, []

    def timed_run(*args, **kwargs):
        time, job = timed(run, *args, **kwargs)
        times.append(time)
        return job

    simulator.run = timed_run
    make_experiment(simulator).run(analysis=None).block_for_results()
    return sum(times)


if __name__ == "__main__":
    coherent, rows = angles(FakePittsburgh()), []
    seconds(pair, **coherent)  # to compile
    for name in sys.argv[1:] or ["pair", "survey"]:
        make_experiment = {"pair": pair, "survey": survey}[name]
        without, with_angles = seconds(make_experiment), seconds(make_experiment, **coherent)
        rows.append([name, f"{without:.1f}", f"{with_angles:.1f}", f"{with_angles / without:.1f}"])
    print_table("Simulation, in CPU seconds", ["", "without angles", "with", "ratio"], rows)
    print(f"\n{peak_gigabytes():.2f} GB")

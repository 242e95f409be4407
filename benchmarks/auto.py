"""The coherent angles, the error budget and ``"auto"``, against the exact transmons.

python -m benchmarks.auto [--twirl-sets 4] [angles] [budget] [gauge]
"""

import argparse
import zlib
from functools import lru_cache
from itertools import chain

import numpy as np
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark
from qiskit_experiments_mcmcb.pooling import Fits
from qiskit_experiments_mcmcb.results.budget import coherent_error
from test import physical
from test.helpers import TINY, analysed, calibrated, on_transmons, rows
from test.lindblad import GATE_SECONDS
from test.physical import ANGLE_CASES, MISCALIBRATED, PHYSICAL, PHYSICAL_CASES

from .common import in_workers, print_table
from .physical import PRECISION, REPEATS, accuracy, runs_on, summary

PARTS = ("angles", "budget", "gauge")
GAUGE_CASES = {**PHYSICAL_CASES, "a cold gate, split by 0.003": physical.split_by(0.003)}


def benchmark(seed, **arguments):
    backend = calibrated(PHYSICAL, GATE_SECONDS)
    arguments = arguments or {"protocol": "auto", "precision": PRECISION}
    return CliffordMCMCycleBenchmark([0, 1], CZGate(), backend=backend, seed=seed, **arguments)


@lru_cache(maxsize=1)
def planned(seed):
    return on_transmons(benchmark(seed)), benchmark(seed).plan().shots


def results_on(device, seed, name):
    for data in runs_on(planned(seed), device, [seed, zlib.crc32(name.encode())]):
        fits = Fits(data)
        yield fits.alone(*fits.experiments).results


def errors_of_angles(seed, shots):
    """Run the circuits for the angles, with twirls of their own, beside hardly any others."""
    experiment = benchmark(seed, protocol="standard", paulis=["ZZ"], **TINY)
    experiment.set_experiment_options(coherent_errors=True)
    experiment.set_run_options(shots=shots)
    circuits, found = on_transmons(experiment), {}
    for name, device in ANGLE_CASES.items():
        data = analysed(circuits.run([device], shots, [seed, zlib.crc32(name.encode())]))
        table = rows(data, "coherent_angle").loc[list(device.angles)]
        assert set(table.quality) == {"good"}
        found[name] = [(x.n - device.angles[label], x.s) for label, x in table.value.items()]
    return found


def angles(twirl_sets):
    without, plan = benchmark(0), benchmark(0).plan()
    without.set_experiment_options(coherent_errors=False)
    seeds, table = range(REPEATS * twirl_sets), []
    by_seed = in_workers(errors_of_angles, seeds, [plan.shots] * len(seeds))
    for name in ANGLE_CASES:
        error, sigma = 1e3 * np.array([found[name] for found in by_seed]).T  # axes: angle, seed
        bias = max(error.mean(axis=1), key=abs)
        covered = np.mean(np.abs(error) <= 2 * sigma)
        table.append([name, f"{sigma.mean(axis=1).max():.2f}", f"{bias:+.2f}", f"{covered:.0%}"])
    title = f"Angles in mrad, for {plan.qpu_seconds - without.plan().qpu_seconds:.2f} s more"
    print_table(title, ["device", "largest σ", "worst bias", "within 2σ"], table)


def errors_of_budgets(seed):
    found = []
    for results in results_on(MISCALIBRATED, seed, "budget"):
        parts = {row.extra["cause"]: row.value for row in results.named("gate_error_part")}
        truths = physical.budget(MISCALIBRATED)
        learned = {row.pauli: row.value for row in results.named("coherent_angle")}
        for name, labels in (("local phases", ("IZ", "ZI")), ("all phases", tuple(learned))):
            left = [0.0 if label in labels else angle for label, angle in learned.items()]
            after = physical.corrected(MISCALIBRATED, {p: learned[p].n for p in labels})
            key = f"gain from correcting {name}"
            parts[key] = coherent_error(list(learned.values())) - coherent_error(left)
            truths[key] = physical.gate_error(MISCALIBRATED) - physical.gate_error(after)
        found.append({key: (truths[key], value.n, value.s) for key, value in parts.items()})
    return found


def budget(twirl_sets):
    runs, table = list(chain(*in_workers(errors_of_budgets, range(twirl_sets)))), []
    for key in runs[0]:
        true, value, sigma = np.array([run[key] for run in runs]).T
        means = (f"{x.mean():.6f}" for x in (true, value, sigma))
        table.append([key, *means, f"{np.mean(np.abs(value - true) <= 2 * sigma):.0%}"])
    title = f"A gate error of {physical.gate_error(MISCALIBRATED):.5f}"
    print_table(title, ["part", "true", "mean", "σ", "within 2σ"], table)


def fidelities(seed):
    return {
        name: [
            summary(results.rows, device.fidelities)
            | {"taken": results.fidelities[0].extra["assumption"]}
            for results in results_on(device, seed, name)
        ]
        for name, device in GAUGE_CASES.items()
    }


def gauge(twirl_sets):
    by_seed, table = in_workers(fidelities, range(twirl_sets)), []
    for name in GAUGE_CASES:
        runs = [run for of_seed in by_seed for run in of_seed[name]]
        symmetric = sum(run["taken"] == "symmetric_gate" for run in runs)
        table.append([name, *accuracy(runs), symmetric])
        for reason in sorted(set().union(*(run["reasons"] for run in runs))):
            print(f"{name}: {reason}")
    header = [
        "added",
        "worst bias",
        "σ",
        "within 2σ",
        "runs with a bad result",
        "took the symmetry",
    ]
    print_table('`"auto"`', header, table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="part")
    parser.add_argument("--twirl-sets", type=int, default=4)
    options = parser.parse_args()
    print(f"{REPEATS * options.twirl_sets} seeds")
    for part in options.parts:
        {"angles": angles, "budget": budget, "gauge": gauge}[part](options.twirl_sets)


if __name__ == "__main__":
    main()

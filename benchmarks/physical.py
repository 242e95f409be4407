"""The two gauges on a physical CZ, and readouts that disturb it, against the exact fidelities.

python -m benchmarks.physical [--twirl-sets 4] [gauges] [readouts] [asymmetry] [composite]
"""

import argparse
import zlib
from collections import defaultdict
from functools import lru_cache

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, analyze
from qiskit_experiments_mcmcb.pooling import Fits
from qiskit_experiments_mcmcb.solution.assumptions import ASSUMPTIONS
from test.helpers import calibrated, on_transmons, rows
from test.physical import (
    DISTURBED_CASES,
    PHYSICAL,
    PHYSICAL_CASES,
    composite,
    composite_fidelities,
    split_by,
)
from test.transmons import LABELS, UNLEARNABLE

from .common import as_runs, in_workers, print_table

PARTS = ("gauges", "readouts", "asymmetry", "composite")
SPLIT = 0.001
#: The goals of most runs, of those that are to show the split, and of the composite gate.
PRECISION, FOR_SPLIT, FOR_COMPOSITE = 2e-4, 1e-4, 3e-4
#: The runs that share a set of twirls.
REPEATS = 10
DEFAULT, SYMMETRIC = "steady_rates", "symmetric_gate"
REPLANNED = "everything, planned for the symmetry"
DEVICES = {
    "gauges": {**PHYSICAL_CASES, REPLANNED: PHYSICAL_CASES["everything"]},
    "readouts": DISTURBED_CASES,
    "asymmetry": {f"a bare split of {SPLIT}": split_by(SPLIT)},
    "composite": {"excitation after": PHYSICAL_CASES["excitation after"]},
}
_IS_UNLEARNABLE = np.isin(LABELS, UNLEARNABLE)


@lru_cache(maxsize=3)
def planned(seed, precision, assumption=DEFAULT, gate=CZGate):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1],
        gate(),
        protocol="monitored",
        precision=precision,
        backend=calibrated(PHYSICAL),
        seed=seed,
    )
    experiment.analysis.set_options(assumption=assumption)
    return on_transmons(experiment), experiment.plan().shots


def runs_on(plan, device, seed):
    circuits, shots = plan
    for run in as_runs(circuits.run([device], REPEATS * shots, seed), REPEATS):
        data = ExperimentData()
        data.add_data(run)
        yield data


def summary(results, truth):
    def named(name):
        return [result for result in results if result.name == name]

    by_label = {result.extra["pauli"]: result for result in named("pauli_fidelity")}
    fidelities = [by_label[label] for label in LABELS]
    values, true = np.array([r.value.n for r in fidelities]), np.array([truth[p] for p in LABELS])
    lower, upper = (np.array([r.extra[end] for r in fidelities]) for end in ("lower", "upper"))
    return {
        "error": values - true,
        "sigma": [r.value.s for r in fidelities],
        "outside": np.maximum(lower - true, true - upper),
        "width": upper - lower,
        "mean": np.abs(np.sqrt(values * partners(by_label)) - true)[_IS_UNLEARNABLE].max(),
        "reasons": {result.reason for result in results} - {None},
        "asymmetric": any("disagree" in r.extra["note"] for r in named("gate_asymmetry")),
        **{
            name: [(r.value.n, r.value.s) for r in named(name)]
            for name in ("post_measurement_excitation", "joint_misread", "excess_after_mcm")
        },
    }


def partners(by_label):
    partner = dict(zip(UNLEARNABLE, UNLEARNABLE[4:] + UNLEARNABLE[:4], strict=True))
    return np.array([by_label[partner.get(label, label)].value.n for label in LABELS])


def one_case(seed, part, name):
    """Return the runs of one device on one set of twirls, by how they are analysed."""
    device, found = DEVICES[part][name], defaultdict(list)
    precision = FOR_SPLIT if part == "asymmetry" else PRECISION
    plan = planned(seed, precision, SYMMETRIC if name == REPLANNED else DEFAULT)
    runs = runs_on(plan, device, [seed, zlib.crc32(name.encode())])
    if part == "composite":
        others = runs_on(planned(seed, FOR_COMPOSITE, gate=composite), device, seed)
        for data, other in zip(runs, others, strict=True):
            pooled = analyze([data, other], assumption=SYMMETRIC, plot=False)
            found[part, "pooled"].append(of_composite(pooled, device))
            found[part, "alone"].append(of_composite(analyze(other, plot=False), device))
        return found
    for data in runs:
        fits = Fits(data)
        fit = fits.alone(*fits.experiments)  # which serves both assumptions
        for assumption in (DEFAULT, SYMMETRIC) if part == "gauges" else (DEFAULT,):
            results = fit.assuming(ASSUMPTIONS[assumption]).results.rows
            found[name, assumption].append(summary(results, device.fidelities))
    return found


def of_composite(analysed, device):
    table, truth = rows(analysed), composite_fidelities(device)
    table = table[table.gate == composite().name].loc[LABELS]
    return {
        "error": [value.n - truth[label] for label, value in table.value.items()],
        "sigma": [value.s for value in table.value],
        "reasons": set(table.reason.dropna()),
    }


def column(runs, key):
    return np.array([run[key] for run in runs])


def worst_bias(errors):
    worst = errors[:, np.abs(errors.mean(axis=0)).argmax()]
    return f"{worst.mean():+.5f} ± {worst.std(ddof=1) / len(worst) ** 0.5:.5f}"


def accuracy(runs):
    """Return the worst bias, the largest σ, the coverage and the runs with a bad result."""
    error, sigma = column(runs, "error"), column(runs, "sigma")
    covered = np.mean(np.abs(error) <= 2 * sigma)
    bad = sum(bool(run["reasons"]) for run in runs)
    return [worst_bias(error), f"{sigma.mean(axis=0).max():.5f}", f"{covered:.0%}", bad]


def estimate(runs, name, truth):
    value, sigma = column(runs, name).reshape(-1, 2).T
    covered = np.mean(np.abs(value - truth) <= 2 * sigma)
    return [f"{truth:.5f}", f"{value.mean():.5f}", f"{sigma.mean():.5f}", f"{covered:.0%}"]


def ranges(runs):
    error, sigma = column(runs, "error"), column(runs, "sigma")
    outside = (column(runs, "outside") / sigma)[:, _IS_UNLEARNABLE]
    learnable = ~_IS_UNLEARNABLE
    return [
        worst_bias(error[:, learnable]),
        f"{np.mean((np.abs(error) <= 2 * sigma)[:, learnable]):.0%}",
        worst_bias(error[:, _IS_UNLEARNABLE]),
        f"{column(runs, 'width')[:, _IS_UNLEARNABLE].mean():.5f}",
        f"{np.mean(outside <= 2):.0%}",
        f"{outside.max():+.1f}σ",
        f"{column(runs, 'excess_after_mcm')[..., 0].mean(axis=0).max():.5f}",
        f"{column(runs, 'joint_misread')[..., 0].mean():.5f}",
        sum(bool(run["reasons"]) for run in runs),
    ]


def report(parts, runs):
    quality = ["worst bias", "σ", "within 2σ", "runs with a bad result"]
    if "gauges" in parts:
        print_table(
            f'`"{SYMMETRIC}"`, and the excitation after the projection',
            ["added", *quality, "geometric mean's worst error", "true", "mean", "σ", "within 2σ"],
            [
                [
                    name,
                    *accuracy(own := runs[name, SYMMETRIC]),
                    f"{column(own, 'mean').mean():.5f}",
                    *estimate(own, "post_measurement_excitation", device.flips_after_projection),
                ]
                for name, device in DEVICES["gauges"].items()
            ],
        )
    names = [name for part in parts if part in PARTS[:2] for name in DEVICES[part]]
    header = ["learnable: worst bias", "within 2σ", "unlearnable: worst bias", "range"]
    header += ["truth in it, within 2σ", "worst miss", "largest excess", "joint misread", "bad"]
    if names:
        table = [[name, *ranges(runs[name, DEFAULT])] for name in names]
        print_table("The default assumption", ["added", *header], table)
    names = dict.fromkeys(
        name for p in parts if p in ("gauges", "asymmetry") for name in DEVICES[p]
    )
    table = [[name, sum(run["asymmetric"] for run in runs[name, DEFAULT])] for name in names]
    print_table("Runs that show the gate to be asymmetric", ["added", "runs"], table)
    if "composite" in parts:
        table = [[key, *accuracy(runs["composite", key])] for key in ("pooled", "alone")]
        print_table("Two CZs as one gate, with excitation after", ["analysed", *quality], table)
    for (name, assumption), own in runs.items():
        for reason in sorted(set().union(*(run["reasons"] for run in own))):
            print(f"{name}, {assumption}: {reason}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="part")
    parser.add_argument("--twirl-sets", type=int, default=4)
    options = parser.parse_args()
    named = [(part, name) for part in options.parts for name in DEVICES[part]]
    cases = [(seed, *case) for seed in range(options.twirl_sets) for case in named]
    runs = defaultdict(list)
    for found in in_workers(one_case, *zip(*cases, strict=True)):
        for key, of_case in found.items():
            runs[key] += of_case
    print(f"{REPEATS * options.twirl_sets} seeds")
    report(options.parts, runs)


if __name__ == "__main__":
    main()

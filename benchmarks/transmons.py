"""A CZ on three-level transmons that leak, drift and heat, against their exact fidelities.

python -m benchmarks.transmons [--seeds 40] [--monitored] [case ...]
"""

import argparse
from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark
from test.helpers import analysed, calibrated, on_transmons, rows
from test.transmons import CASES, UNLEARNABLE, in_stretches

from .common import as_runs, in_workers, print_table

DEPTHS = [2, 12, 40, 80, 128]
#: Each case's devices, the order of execution, and whether the MCMs are twirled.
VARIANTS = {
    **{name: (devices, "circuit", True) for name, devices in CASES.items()},
    "drift in IBM's order": (CASES["drift"], "shot", True),
    "untwirled, both leakages": (
        [replace(CASES["readout leakage"][0], gate_leak=0.001)],
        "circuit",
        False,
    ),
}
MONITORED_REPEATS = 10
THERMAL = ("warm", "ring-down", "everything")


def experiment_for(monitored, seed):
    """Return the experiment and its shots; a monitored one is planned for the reference device."""
    if not monitored:
        return CliffordMCMCycleBenchmark([0, 1], CZGate(), depths=DEPTHS, seed=seed), 1000
    options = {"protocol": "monitored", "precision": 2e-4, "backend": calibrated()}
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), seed=seed, **options)
    return experiment, experiment.plan().shots


def one_seed(names, monitored, seed):
    """Return each case's runs on one set of twirls, of which a monitored set has several."""
    circuits, found = {}, defaultdict(list)
    repeats = MONITORED_REPEATS if monitored else 1
    for name in names:
        devices, order, twirled = VARIANTS[name]
        if twirled not in circuits:
            experiment, shots = experiment_for(monitored, seed)
            experiment.set_experiment_options(twirl_measurements=twirled)
            circuits[twirled] = on_transmons(experiment)
        rng = np.random.default_rng([seed, list(VARIANTS).index(name)])
        size, which = len(circuits[twirled].metadata), None
        if len(devices) > 1:
            length = size // 10 if monitored else 250
            which = np.hstack(
                [in_stretches(size, shots, rng, order, length) for _ in range(repeats)]
            )
        for data in as_runs(circuits[twirled].run(devices, repeats * shots, rng, which), repeats):
            run = summary(analysed(data), devices[0])
            if name in THERMAL:
                steady = None if monitored else analysed(data, assumption="steady_rates")
                run["steady"] = summary(steady, devices[0]) if steady else dict(run)
            found[name].append(run)
    return found


def summary(data, device):
    table = rows(data).loc[UNLEARNABLE + [p for p in device.fidelities if p not in UNLEARNABLE]]
    truth = np.array([device.fidelities[label] for label in table.index])
    everything = data.analysis_results(dataframe=True)
    return {
        "error": [value.n for value in table.value] - truth,
        "sigma": [value.s for value in table.value],
        "outside": np.maximum(table.lower - truth, truth - table.upper).to_numpy(float),
        "width": (table.upper - table.lower).to_numpy(float),
        "bad": (everything.quality == "bad").any(),
        "reasons": set(everything.reason.dropna()),
        **{
            name: [(v.n, v.s) for v in everything[everything.name == name].value]
            for name in ("leakage_rate", "gate_leakage_rate", "leakage_lifetime", "excitation_rate")
        },
    }


def worst_bias(runs):
    errors = np.array([run["error"] for run in runs])
    worst = errors[:, np.abs(errors.mean(axis=0)).argmax()]
    return f"{worst.mean():+.5f} ± {worst.std(ddof=1) / len(worst) ** 0.5:.5f}"


def accuracy_row(name, runs):
    error, sigma = (np.array([run[key] for run in runs]) for key in ("error", "sigma"))
    within = np.abs(error) <= 2 * sigma
    return [
        name,
        worst_bias(runs),
        f"{sigma[:, :8].mean():.5f}",
        f"{within[:, :8].mean():.0%}",
        f"{within.mean():.0%}",
        sum(run["bad"] for run in runs),
    ]


def range_row(name, runs):
    outside, sigma, width = (
        np.array([run[key] for run in runs])[:, :8] for key in ("outside", "sigma", "width")
    )
    device = VARIANTS[name][0][0]
    return [
        name,
        f"{2 * (2 * device.excitation + device.ring_down):.5f}",
        f"{width.mean():.5f}",
        f"{np.mean(outside <= 2 * sigma):.0%}",
        f"{(outside / sigma).max():+.1f}σ",
        worst_bias([run["steady"] for run in runs]),
    ]


def rate_rows(name, runs):
    device = VARIANTS[name][0][0]
    truths = {
        "leakage_rate": (device.readout_leak / 2, slice(None)),
        "gate_leakage_rate": (device.gate_leak / 4, slice(1)),
        "leakage_lifetime": (bool(device.readout_leak) / (1 - device.readout_stay), slice(None)),
        "excitation_rate": (2 * device.excitation + device.ring_down, slice(None)),
    }
    for result, (truth, qubits) in truths.items():
        if truth and (found := [pair for run in runs for pair in run[result][qubits]]):
            value, sigma = np.transpose(found)
            covered = np.mean(np.abs(value - truth) <= 2 * sigma)
            numbers = f"{truth:.3g}", f"{value.mean():.3g}", f"{sigma.mean():.2g}"
            yield [name, f"`{result}`", *numbers, f"{covered:.0%}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(VARIANTS), metavar="case")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--monitored", action="store_true")
    options = parser.parse_args()
    twirl_sets = options.seeds // MONITORED_REPEATS if options.monitored else options.seeds
    seeds = in_workers(partial(one_seed, options.cases, options.monitored), range(twirl_sets))
    runs = {name: [run for seed in seeds for run in seed[name]] for name in options.cases}
    print_table(
        f"Default analysis, {options.seeds} seeds",
        ["device", "worst bias", "σ, unlearnable", "within 2σ", "all 15", "runs with a bad result"],
        [accuracy_row(*item) for item in runs.items()],
    )
    print_table(
        "Ranges",
        ["device", "2 × excitation", "width", "within 2σ", "worst miss", '`"steady_rates"` bias'],
        [range_row(*item) for item in runs.items() if item[0] in THERMAL],
    )
    print_table(
        "Rates",
        ["device", "result", "true", "mean", "σ", "within 2σ"],
        [row for item in runs.items() for row in rate_rows(*item)],
    )
    for name, own in runs.items():
        for reason in sorted(set().union(*(run["reasons"] for run in own))):
            print(f"{name}: {reason}")


if __name__ == "__main__":
    main()

"""False alarms, detection, error bars and speed of ``flip_statistics`` on simulated readouts.

Run ``python -m benchmarks.markovianity``. A pull is (estimate - truth) / reported error; honest
errors give pulls of mean 0 and standard deviation 1.
"""

import argparse
from dataclasses import replace

import numpy as np

from qiskit_experiments_mcmcb.inference.flips import flip_statistics
from test.flip_records import Device

from .common import print_table, timed

PLAIN = Device(before=(0.001, 0.001), after=(0.001, 0.001))
MISREADS = replace(PLAIN, misread=(0.003, 0.02))
RELAXING = Device(before=(0.004, 0.010), after=(0.001, 0.009), misread=(0.003, 0.007))
UNEQUAL = replace(RELAXING, circuit_spread=0.3, round_spread=0.5)
LEAKY = replace(RELAXING, leak=0.0003, stay=0.94)

MEMORYLESS = {
    "flips only": PLAIN,
    "asymmetric misreads, twirled": MISREADS,
    "asymmetric misreads, untwirled": replace(MISREADS, twirled=False),
    "relaxation, twirled": RELAXING,
    "relaxation, untwirled": replace(RELAXING, twirled=False),
    "12° rotation, untwirled": replace(MISREADS, rotation=np.radians(12), twirled=False),
    "rates vary 30% by twirl": UNEQUAL,
}
LEAKAGE = {
    "0.0003 a round, misreads 0.5%": LEAKY,
    "the same, rates vary 30% by twirl": replace(UNEQUAL, leak=0.0003),
    "0.00003 a round": replace(LEAKY, leak=0.00003),
}
DRIFT = {
    "±10% over the run": replace(RELAXING, time_drift=0.1),
    "±20% over the run": replace(RELAXING, time_drift=0.2),
    "±50% over the run, rates vary 30% by twirl": replace(UNEQUAL, time_drift=0.5),
    "±10% along the rounds": replace(RELAXING, round_drift=0.1),
}


def trials(cases, seeds, first_stream):
    """Yield each case with its estimates; no two cases share random numbers."""
    for stream, (name, device) in enumerate(cases.items(), first_stream):
        runs = [flip_statistics(**device.run([stream, seed])).estimates for seed in range(seeds)]
        yield name, device, runs


def count(flags):
    return f"{sum(flags)}/{len(flags)}"


def blamed(runs, kind):
    return count([kind in run["markovian"].extra["memory"] for run in runs])


def below(runs, name, level):
    return count([run[name].value < level for run in runs])


def pulls(runs, name, truth):
    values = [run[name].value for run in runs if run[name].quality == "good"]
    found = [(value.n - truth) / value.s for value in values if value.n]
    return f"{np.mean(found):+.2f} ± {np.std(found):.2f}" if found else "none"


def mean(runs, name):
    return f"{np.nanmean([run[name].value.n for run in runs]):.3g}"


def false_alarms(seeds):
    print_table(
        "Memoryless devices",
        ["case", "alarms at 0.01", "alarms at 0.05", "binomial rejected at 0.01"]
        + [f"pull of {name}" for name in ("flip_fidelity", "readout_error", "odd_flip_bias")],
        (
            [
                name,
                below(runs, "markov_p_value", 0.01),
                below(runs, "markov_p_value", 0.05),
                below(runs, "binomial_p_value", 0.01),
                pulls(runs, "flip_fidelity", device.flip_fidelity),
                pulls(runs, "readout_error", device.readout_error),
                pulls(runs, "odd_flip_bias", 0),
            ]
            for name, device, runs in trials(MEMORYLESS, seeds, 0)
        ),
    )


def leakage(seeds):
    print_table(
        "Leakage that stays with probability 0.94",
        ["case", "called leakage", "also called drift", "mean tail_decay"]
        + [f"pull of {name}" for name in ("leakage_rate", "leakage_lifetime", "flip_fidelity")],
        (
            [
                name,
                blamed(runs, "leakage"),
                blamed(runs, "drift"),
                mean(runs, "tail_decay"),
                pulls(runs, "leakage_rate", device.leak),
                pulls(runs, "leakage_lifetime", device.lifetime),
                pulls(runs, "flip_fidelity", device.flip_fidelity),
            ]
            for name, device, runs in trials(LEAKAGE, seeds // 2, 100)
        ),
    )


def drift(seeds):
    print_table(
        "Linear drift of the flip rate",
        ["case", "not Markovian", "called drift", "called leakage"],
        (
            [
                name,
                below(runs, "markov_p_value", 0.01),
                blamed(runs, "drift"),
                blamed(runs, "leakage"),
            ]
            for name, _, runs in trials(DRIFT, seeds // 4, 200)
        ),
    )


def speed(_seeds):
    def rows():
        for name, device in [("memoryless", RELAXING), ("leaky", LEAKY)]:
            costs = []
            for shots in (62_500, 250_000, 1_000_000):
                arguments = device.run(0, circuits=250, shots=shots // 250, rounds=120)
                seconds, _ = timed(flip_statistics, **arguments)
                costs.append(seconds / shots)
                yield name, f"{shots:,}", f"{seconds:.1f}", f"{costs[-1] / costs[0]:.2f}"

    print_table(
        "Time at depth 120", ["device", "shots", "CPU seconds", "relative time a shot"], rows()
    )


def main():
    parts = {part.__name__: part for part in (false_alarms, leakage, drift, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="for each memoryless case")
    parser.add_argument("--only", choices=parts, help="print one table")
    options = parser.parse_args()
    print("Simulated: 250 circuits of 100 shots, depth 75, unless a table says otherwise.")
    for name in [options.only] if options.only else parts:
        parts[name](options.seeds)


if __name__ == "__main__":
    main()

"""False alarms, detection, error bars and speed of ``flip_statistics`` on simulated readouts.

Run ``python -m benchmarks.markovianity``. A pull is (estimate - truth) / reported error; honest
errors give pulls of mean 0 and standard deviation 1.
"""

import argparse
import tracemalloc
from dataclasses import replace

import numpy as np

from qiskit_experiments_mcmcb.flips import flip_statistics
from test.flip_records import Device, as_iq, in_turn, thresholded, trace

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
    found = [(value.n - truth) / value.s for value in values if abs(value.n) > 0]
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


def steps(seeds):
    def rows():
        for stream, (name, device) in enumerate({**MEMORYLESS, **DRIFT}.items(), 300):
            runs = [device.run([stream, seed], rounds=20) for seed in range(seeds)]
            yield name, count([bool(flip_statistics(**run).change_points) for run in runs]), ""
        for stream, factor in enumerate((1.1, 1.3, 2), 400):
            higher = replace(
                RELAXING,
                before=(0.004 * factor, 0.01 * factor),
                after=(0.001 * factor, 0.009 * factor),
            )
            runs = [
                in_turn([(RELAXING, 100), (higher, 150)], 1000 * stream + s)
                for s in range(seeds // 4)
            ]
            found = [flip_statistics(**run).change_points for run in runs]
            misses = [abs(points[0] - 10_000) for points in found if len(points) == 1]
            yield (
                f"flips step by {factor - 1:.0%}",
                count(list(map(bool, found))),
                f"{np.median(misses):.0f}",
            )

    print_table(
        "Steps; depth 20 where there are none", ["case", "with steps", "median miss, shots"], rows()
    )


def iq(seeds):
    """Find the shots with which 80% of records show leakage, from IQ points and from their bits."""
    sizes, seeds = 50 * 2 ** np.arange(9), seeds // 4

    def needed(device, form):
        shares = []
        for shots in sizes:
            runs = (as_iq(device.run([shots, s], shots // 10, 10), s) for s in range(seeds))
            verdicts = [flip_statistics(**form(run)).estimates["markovian"] for run in runs]
            shares.append(
                np.mean(
                    [not (v.value or v.reason) and "leakage" in v.extra["memory"] for v in verdicts]
                )
            )
            if shares[-1] >= 0.8:
                return 2 ** np.interp(0.8, shares[-2:], np.log2(sizes[: len(shares)][-2:]))
        return np.inf

    def rows():
        for twirled in (True, False):
            device = replace(RELAXING, leak=0.0003, reads_two=(0, 0, 1), twirled=twirled)
            points, bits = needed(device, dict), needed(device, thresholded)
            healthy = (as_iq(replace(device, leak=0).run(s, 50, 10), s) for s in range(4 * seeds))
            alarms = count([not flip_statistics(**run).markovian for run in healthy])
            yield twirled, f"{points:.0f}", f"{bits:.0f}", f"{bits / points:.1f}", alarms

    header = ["twirled", "IQ", "bits", "bits / IQ", "IQ false alarms, 500 shots"]
    print_table(f"Shots to detect leakage of 0.0003 in 80% of {seeds} records", header, rows())


def long_records(_seeds):
    def rows():
        flip_statistics(RELAXING.run(0, circuits=5)["record"])
        for shape in [(60, 10_000), (60, 100_000), (1, 600_000), (1, 6_000_000)]:
            record = trace(0, np.prod(shape), [[0, 0.004], [0.02, 0]], [0.003, 0.99]).reshape(shape)
            seconds, _ = timed(flip_statistics, record)
            tracemalloc.start()
            flip_statistics(record)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield (
                "{:,} × {:,}".format(*shape),
                f"{seconds / record.size * 1e6:.2f}",
                f"{peak / record.size:.0f}",
            )

    print_table("Long records", ["shots × rounds", "CPU µs a reading", "bytes a reading"], rows())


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
    parts = {
        part.__name__: part
        for part in (false_alarms, leakage, drift, steps, iq, long_records, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="for each memoryless case")
    parser.add_argument("--only", choices=parts, help="print one table")
    options = parser.parse_args()
    print("Simulated: 250 circuits of 100 shots, depth 75, unless a table says otherwise.")
    for name in [options.only] if options.only else parts:
        parts[name](options.seeds)


if __name__ == "__main__":
    main()

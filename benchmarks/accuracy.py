"""Bias, ranges, efficiency and error bars of the CX benchmark, on the simulator.

Name parts on the command line to run only those: bias, ranges, efficiency, coverage, consistent.
"""

import sys

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import ConsistentNoiseModel, DeviceNoise
from test.truth import cramer_rao_sigma, dense_expectation, unseen_circuit

from .common import (
    CHANNEL,
    CX_PAIRS,
    device_noise,
    fidelities,
    in_workers,
    print_table,
    pulls,
    run_cx,
)
from .common import coverage as shares

UNLEARNABLE = [label for pair in CX_PAIRS for label in pair]
DEPTHS = [2, 8, 20, 40]


def bias_errors(seed):
    data, truth = run_cx(device_noise(), seed, shots=1000, depths=DEPTHS, num_samples=20)
    direct, _ = run_cx(device_noise(), seed, shots=20_000, protocol="direct", num_samples=20)
    tables = {
        "default": fidelities(data),
        'default, `estimator="decay"`': fidelities(data, estimator="decay"),
        '`"clean_projection"`': fidelities(data, assumption="clean_projection"),
        '`protocol="direct"`': fidelities(direct),
        'symmetric split (`"none"`)': fidelities(data, assumption="none"),
    }
    return {k: [t.value[p].n - truth[p] for p in UNLEARNABLE] for k, t in tables.items()}


def bias(seeds=40):
    runs, rows = in_workers(bias_errors, range(seeds)), []
    for name in runs[0]:
        errors = np.array([run[name] for run in runs])
        worst = np.abs(errors.mean(axis=0)).argmax()
        mean, spread = errors[:, worst].mean(), errors[:, worst].std(ddof=1)
        rows.append([name, UNLEARNABLE[worst], f"{mean:+.5f} ± {spread / np.sqrt(seeds):.5f}"])
    print_table(f"Bias on the CX pairs, {seeds} seeds", ["method", "worst Pauli", "its bias"], rows)


def range_misses(seed):
    noise = device_noise(relaxation_after=0, flip_after=0.002)
    data, truth = run_cx(noise, seed, shots=300, depths=DEPTHS, num_samples=20)
    rows = fidelities(data).loc[UNLEARNABLE].itertuples()
    return [
        [
            max(r.lower - truth[r.Index], truth[r.Index] - r.upper) / r.value.s,
            r.upper - r.lower,
            abs(r.value.n - truth[r.Index]),
            r.quality == "bad",
        ]
        for r in rows
    ]


def ranges(seeds=40):
    miss, width, error, bad = np.concatenate(in_workers(range_misses, range(seeds))).T
    print_table(
        f"Symmetric flips of 0.002 after the projection, {seeds} seeds",
        [
            "mean error of the value",
            "marked bad",
            "mean width of the range",
            "truth inside",
            "largest miss",
        ],
        [
            [
                f"{error.mean():.4f}",
                f"{bad.mean():.0%}",
                f"{width.mean():.4f}",
                f"{np.mean(miss <= 0):.0%}",
                f"{max(miss.max(), 0):.1f}σ",
            ]
        ],
    )


GATE_FLIPS, MCM_FLIPS = (0.002, 0.0007, 0.0005), (0.0015, 0.0015, 0.0001)
EVEN_DEPTHS = [2, 20, 40, 60, 80, 100, 120]


def zz_estimates(misread, depths, seed):
    """Return λ_ZZ and its σ by each estimator, from 21,000 shots with the gate and without."""
    noise = DeviceNoise(
        gate_errors={("cx", (0, 1)): dict(zip(("IX", "XI", "XX"), GATE_FLIPS, strict=True))},
        mcm_errors={0: {(0, 1): dict(zip(("IX", "XI", "XX"), MCM_FLIPS, strict=True))}},
        preparation_error=0.003,
        **dict.fromkeys(("misread_0", "misread_1", "final_misread_0", "final_misread_1"), misread),
    )
    data, _ = run_cx(noise, seed, paulis=["ZZ"], depths=depths, num_samples=210 // len(depths))
    measured = ExperimentData()
    measured.add_data([d for d in data.data() if "standard" not in d["metadata"]["setting"]])
    values = (
        fidelities(measured, assumption="clean_projection", estimator=estimator).value["ZZ"]
        for estimator in ("decay", "likelihood")
    )
    return [[value.n, value.s] for value in values]


def efficiency(seeds=150):
    rows, best_rows = [], []
    for q in (0.003, 0.01, 0.03):
        runs = np.array(in_workers(zz_estimates, [q] * seeds, [EVEN_DEPTHS] * seeds, range(seeds)))
        decay, whole = runs[:, :, 0].std(axis=0, ddof=1)
        bound = cramer_rao_sigma(GATE_FLIPS, MCM_FLIPS, 0.003, q, EVEN_DEPTHS, 3000, seed=1)
        sigmas = (f"{s:.5f}" for s in (decay, whole, runs[:, 1, 1].mean(), bound))
        rows.append([f"{q:.1%}", *sigmas, f"{whole / bound:.2f}", f"{(decay / whole) ** 2:.1f}"])

        deepest = [8, 14, 24, 40, 64, 100, 160, 250, 400]
        depth_lists = [[2, d - 2, d] for d in deepest for _ in range(4)]
        runs = np.array(
            in_workers(zz_estimates, [q] * len(depth_lists), depth_lists, range(len(depth_lists)))
        )
        errors = np.nan_to_num(runs[:, :, 1], nan=1.0).reshape(-1, 4, 2).mean(axis=1)
        decay, whole = errors.min(axis=0)
        at = [deepest[k] for k in errors.argmin(axis=0)]
        best_rows.append(
            [
                f"{q:.1%}",
                f"{decay:.5f} at {at[0]}",
                f"{whole:.5f} at {at[1]}",
                f"{(decay / whole) ** 2:.1f}",
            ]
        )
    print_table(
        f"Scatter of λ_ZZ at depths 2 to 120, {seeds} seeds",
        [
            "q",
            "decay",
            "likelihood",
            "its reported σ",
            "Cramér-Rao bound",
            "likelihood / bound",
            "shots saved, times",
        ],
        rows,
    )
    print_table(
        "Reported σ of λ_ZZ with depths 2, d − 2 and d, at the best d",
        ["q", "decay", "likelihood", "shots saved, times"],
        best_rows,
    )


def coverage_pulls(assumption, seed):
    noise = device_noise(relaxation_after=0.008 * (assumption == "clean_ground_state"))
    data, truth = run_cx(noise, seed, depths=DEPTHS, num_samples=20)
    found = []
    for estimator in ("decay", "likelihood"):
        table = fidelities(data, assumption=assumption, estimator=estimator)
        values = [*table.value, *(table.value[a] - table.value[b] for a, b in CX_PAIRS)]
        truths = [*map(truth.get, table.index), *(truth[a] - truth[b] for a, b in CX_PAIRS)]
        found.append([*pulls(values, truths), (table.quality == "bad").any()])
    return found


def coverage(seeds=200):
    rows = []
    for assumption in ("clean_ground_state", "clean_projection"):
        runs = np.array(in_workers(coverage_pulls, [assumption] * seeds, range(seeds)))
        for estimator, z in zip(("decay", "likelihood"), runs.transpose(1, 0, 2), strict=True):
            each = np.mean(np.abs(z[:, :19]) <= 1, axis=0)
            spread = f"{each.min():.0%} to {each.max():.0%}"
            rows.append(
                [
                    assumption,
                    estimator,
                    *shares(z[:, :15]),
                    *shares(z[:, 15:19]),
                    spread,
                    int(z[:, 19].sum()),
                ]
            )
    print_table(
        f"Coverage, {seeds} seeds",
        [
            *("assumption", "estimator", "fidelities, 1σ", "2σ", "pair differences, 1σ", "2σ"),
            *("1σ, each of the 19 alone", "runs with a bad fidelity"),
        ],
        rows,
    )


def prediction_errors(seed):
    rates = {"preparation": 0.002, "before": 0.003, "after": 0.005, "misread": 0.01, "last": 0.01}
    noise = DeviceNoise(
        gate_errors={("cx", (0, 1)): CHANNEL},
        preparation_error=rates["preparation"],
        flip_before=rates["before"],
        flip_after=rates["after"],
        **dict.fromkeys(("misread_0", "misread_1", "final_misread_0", "final_misread_1"), 0.01),
    )
    options = {"calibrate_all_bases": True}
    data, _ = run_cx(noise, seed, shots=5000, depths=DEPTHS, num_samples=20, options=options)
    model, rng = ConsistentNoiseModel(data), np.random.default_rng(seed)
    found = []
    for length in range(1, 11):
        case = unseen_circuit(rng, length)
        predicted, true = model.predict(*case), dense_expectation(*case, CHANNEL, **rates)
        found.append([predicted.n - true, predicted.s])
    return found


def consistent(seeds=40):
    error, sigma = np.concatenate(in_workers(prediction_errors, range(seeds))).T
    error, sigma = error[sigma > 0], sigma[sigma > 0]
    print_table(
        f"Predictions of random circuits of 1 to 10 layers, {seeds} seeds",
        ["circuits", "r.m.s. error", "r.m.s. pull", "within 1σ", "within 2σ"],
        [
            [
                len(error),
                f"{np.sqrt(np.mean(error**2)):.4f}",
                f"{np.sqrt(np.mean((error / sigma) ** 2)):.2f}",
                *shares(error / sigma),
            ]
        ],
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (bias, ranges, efficiency, coverage, consistent)}
    for name in sys.argv[1:] or parts:
        parts[name]()

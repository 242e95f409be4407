"""The QPU time that each protocol needs for all 15 fidelities of a CZ, on three-level transmons.

python -m benchmarks.qpu_time [times] [others] [plan] [devices] [bound]
"""

import sys
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import (
    FakeKolkataV2,
    FakeMiami,
    FakePittsburgh,
    FakeSherbrooke,
)

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey
from qiskit_experiments_mcmcb.circuits.jobs import JOB_SECONDS
from qiskit_experiments_mcmcb.planning.shares import CandidatePoints
from test.helpers import analysed, calibrated, on_transmons, rows
from test.physical import EVERYTHING, PHYSICAL
from test.transmons import COHERENT

from .common import PAPER_DEPTHS, coverage, in_workers, print_table

GOAL = 1e-4
DEVICES = {
    "physical": PHYSICAL,
    "everything": EVERYTHING,
    "everything and coherent error": replace(EVERYTHING, **COHERENT),
}
#: The constructor's arguments, further experiment options, and the analysis options.
OTHERS = {
    "the paper's protocol as written": (
        {"depths": PAPER_DEPTHS},
        {},
        {"estimator": "decay", "assumption": "clean_projection"},
    ),
    '`"mcm"`, default depths': ({}, {}, {}),
    '`"mcm"`, planned': ({"qpu_seconds": 90}, {}, {}),
}
_MONITORED = {"protocol": "monitored", "precision": GOAL}
MONITORED = {
    '`"monitored"`': (_MONITORED, {}, {}),
    '`"monitored"`, `"symmetric_gate"`': (_MONITORED, {}, {"assumption": "symmetric_gate"}),
}


def without_jobs(plan):
    return plan.qpu_seconds - plan.num_sub_jobs * JOB_SECONDS


def run(method, devices, seed, repeats=1):
    """Return the plan, and the errors and standard errors. Axes: device, repeat, Pauli, which.

    The plan is from a calibration of the physical device. Repeats share their twirls.
    """
    arguments, options, analysis = method
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), seed=seed, backend=calibrated(PHYSICAL), **arguments
    )
    experiment.set_experiment_options(**options)
    experiment.analysis.set_options(**analysis)
    circuits, plan, found = on_transmons(experiment), experiment.plan(), []
    for device, repeat in product(devices, range(repeats)):
        values = rows(
            analysed(circuits.run([device], plan.shots, [seed, repeat]), **analysis)
        ).value
        found.append([(value.n - device.fidelities[p], value.s) for p, value in values.items()])
    found = np.reshape(found, (len(devices), repeats, -1, 2))
    return without_jobs(plan), plan.expected_errors.to_numpy(), found


def compare_times(methods, seeds=4):
    table = []
    for name, method in methods.items():
        runs = in_workers(partial(run, method, list(DEVICES.values())), range(seeds))
        table.append([name])
        for of_device in np.concatenate([found for *_, found in runs], axis=1):
            errors, sigmas = of_device.T
            seconds = runs[0][0] * (sigmas**2).mean(axis=1).max() / GOAL**2
            pull = np.sqrt(np.mean((errors / sigmas) ** 2))
            table[-1].append(f"{seconds:,.1f} (pull {pull:.1f})")
    print_table(f"QPU seconds for σ ≤ {GOAL}, from {seeds} seeds", ["method", *DEVICES], table)


def plan_devices():
    miami = FakeMiami()
    _, best_pair = min((gate.error, pair) for pair, gate in miami.target["cz"].items())
    experiments = {
        f"FakeMiami's best pair to {GOAL}": CliffordMCMCycleBenchmark(
            best_pair, CZGate(), protocol="monitored", precision=GOAL, backend=miami
        ),
        f"FakePittsburgh's survey to {2 * GOAL}": device_survey(
            FakePittsburgh(), protocol="monitored", precision=2 * GOAL
        ),
    }
    plans = {name: experiment.plan() for name, experiment in experiments.items()}
    table = [[name, f"{without_jobs(plan):.0f}", plan.num_jobs] for name, plan in plans.items()]
    print_table("Plans", ["run", "QPU seconds", "jobs"], table)
    table = []
    for protocol in ("auto", "mcm"):
        experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), protocol=protocol, precision=GOAL)
        table.append([protocol, f"{experiment.plan(calibrated(PHYSICAL)).qpu_seconds:.0f}"])
    print_table(f"The physical device to {GOAL}, with jobs", ["protocol", "QPU seconds"], table)


def check_plan(twirl_sets=10, repeats=4):
    table = []
    for protocol, precision in (("monitored", GOAL), ("mcm", 2 * GOAL)):
        method = {"protocol": protocol, "precision": precision}, {}, {}
        runs = in_workers(partial(run, method, [PHYSICAL], repeats=repeats), range(twirl_sets))
        errors, sigmas = np.concatenate([found[0] for *_, found in runs]).T
        seconds, expected, _ = runs[0]
        ratios, z = sigmas.mean(axis=1) / expected, errors / sigmas
        each = np.mean(np.abs(z) <= 1, axis=1)
        table.append(
            [
                f'`"{protocol}"`, `precision={precision}`',
                f"{seconds:.0f}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{np.mean(sigmas.max(axis=0) <= precision):.0%}",
                *coverage(z),
                f"{each.min():.0%} to {each.max():.0%}",
                f"{max(errors.mean(axis=1), key=abs):+.5f}",
            ]
        )
    header = ["QPU seconds", "σ / planned", "runs that meet it", "1σ", "2σ", "1σ, one by one"]
    title = f"The physical device, {twirl_sets * repeats} seeds"
    print_table(title, ["goal", *header, "worst bias"], table)


def least_seconds(plan):
    """Return the Cramér-Rao bound on the time of a plan's circuits, for the calibration's noise.

    That is the time at which the Fisher information gives the worst fidelity the error ``GOAL``,
    with the best shares of the circuits, and with no shots for any check.
    """
    (group,), (schedule,) = plan._forecast.groups, plan._forecast.schedules
    points = CandidatePoints(group, {k: list(twirls) for k, (_, twirls) in enumerate(schedule)})
    (forecast,) = points.forecasts
    tolerances = np.where(np.arange(len(forecast.betas)) < 15, 1, np.inf)  # not the cross-check
    shots = points.best_shots([tolerances])
    return (shots * points.seconds).sum() * forecast.variances(shots)[:15].max() / GOAL**2


def beside_the_bound(seeds=4):
    table = []
    for backend, name in (
        (FakePittsburgh(), "cz"),
        (FakeSherbrooke(), "ecr"),
        (FakeKolkataV2(), "cx"),
    ):
        _, pair = min((gate.error, pair) for pair, gate in backend.target[name].items())
        pair, gate = (95, 99) if name == "cz" else pair, backend.target.operation_from_name(name)
        experiment = CliffordMCMCycleBenchmark(pair, gate, protocol="auto", precision=GOAL, seed=1)
        plan = experiment.plan(backend)
        simulators = (MCMSimulator.from_backend(backend, seed=seed) for seed in range(seeds))
        runs = (experiment.run(simulator, shots=plan.shots) for simulator in simulators)
        variance = np.mean([[value.s**2 for value in rows(run).value] for run in runs], axis=0)
        (planned,) = plan._forecast.planned.seconds
        seconds = plan.qpu_seconds, without_jobs(plan), planned, planned * variance.max() / GOAL**2
        cells = (f"{x:.1f}" for x in (*seconds, least_seconds(plan)))
        table.append([f"{name} on {backend.name} {pair}", *cells])
    header = ["charged", "without jobs", "for the fidelities", "scaled to the σ reached", "bound"]
    print_table(f'`"auto"` to {GOAL}, in QPU seconds', ["gate", *header], table)


PARTS = {
    "times": partial(compare_times, MONITORED),
    "others": partial(compare_times, OTHERS),
    "plan": check_plan,
    "devices": plan_devices,
    "bound": beside_the_bound,
}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()

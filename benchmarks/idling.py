"""Surveys, mitigation and exports on a device with a clock: ``python -m benchmarks.idling``."""

import warnings

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from benchmarks.common import in_workers, print_table
from qiskit_experiments_mcmcb import ConsistentNoiseModel, device_survey
from test import clocked
from test.clocked import QUICK, SLOW

SEEDS = range(20)


def pulls(seed):
    warnings.simplefilter("ignore")
    found = {f"`{name}`": z for name, z in clocked.pulls_of_a_survey(seed).items()}
    device = clocked.clocked_line(6, seconds=(QUICK, QUICK, SLOW))
    data, sampler = clocked.surveyed(device, seed, all_bases=False)
    model = ConsistentNoiseModel(data, estimator="decay")
    found["Trotter circuit"] = clocked.trotter_pulls(model, sampler, seed)
    data, sampler = clocked.surveyed(clocked.clocked_line(3, seconds=(QUICK, SLOW)), seed)
    found["teleportation"] = clocked.teleportation_pulls(ConsistentNoiseModel(data), sampler, seed)
    return found


def errors_of_detection_rates(seed):
    warnings.simplefilter("ignore")
    return clocked.errors_of_detection_rates(seed)


def added_qpu_time(**goal):
    plan = device_survey(FakePittsburgh(), protocol="monitored", **goal).plan()
    added = clocked.added_by_idle_rates(plan)
    return [goal or "default", f"{plan.qpu_seconds:.0f}", f"{added:.1%}"]


def main():
    by_seed, rows = in_workers(pulls, SEEDS), []
    for name in by_seed[0]:
        z = np.array([of_seed[name] for of_seed in by_seed])
        rows.append([name, z.size, f"{z.mean():+.2f}", f"{np.sqrt(np.mean(z**2)):.2f}"])
    print_table("Pulls", ["of", "values", "mean pull", "r.m.s. pull"], rows)
    rows = [added_qpu_time(), added_qpu_time(precision=2e-4)]
    print_table("FakePittsburgh", ["goal", "QPU seconds", "added by the idle rates"], rows)
    by_seed, rows = in_workers(errors_of_detection_rates, SEEDS), []
    for instructions in by_seed[0]:
        errors = np.array([of_seed[instructions] for of_seed in by_seed])
        worst = np.abs(errors).max(axis=1)
        shares = np.abs(errors.mean(axis=0)).max(), np.median(worst), worst.max()
        rows.append([", ".join(instructions), *(f"{share:.1%}" for share in shares)])
    header = ["ancillas", "worst bias", "worst detector: median seed", "worst seed"]
    print_table("Surface code", header, rows)


if __name__ == "__main__":
    main()

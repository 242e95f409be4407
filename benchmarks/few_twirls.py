"""Error bars with 12 twirls under coherent error, and how often a note names such an error.

python -m benchmarks.few_twirls [--seeds 40] [--workers 2] [protocols] [control] [notes]
"""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMCycleBenchmark
from qiskit_experiments_mcmcb.estimators.gathering import FitOptions
from qiskit_experiments_mcmcb.fitted import FittedRun
from qiskit_experiments_mcmcb.records import Run
from qiskit_experiments_mcmcb.solution.assumptions import ASSUMPTIONS, default_assumption
from test.helpers import calibrated, on_transmons
from test.physical import EVERYTHING, PHYSICAL, with_gate_errors_times, with_phase
from test.transmons import REFERENCE, UNLEARNABLE, in_stretches

from .common import in_workers, print_table

PARTS = ("protocols", "control", "notes")
TWIRLS, PHASE = 12, 0.15
PROTOCOLS = {
    '`"standard"`': {"protocol": "standard"},
    '`"mcm"`': {"protocol": "mcm"},
    '`"monitored"`, in blocks': {"protocol": "monitored"},
    '`"monitored"`, depths 2, 12 and 36': {"protocol": "monitored", "depths": [2, 12, 36]},
    '`"postselected"`': {"protocol": "postselected"},
    '`"direct"`': {"protocol": "direct"},
}
#: Without these, the default assumptions about the gauge hold.
AGAINST_THE_ASSUMPTIONS = (
    *("excitation_before", "excitation_after", "photon_dephasing", "photon_shift"),
    *("exchange", "preparation"),
)
DEVICES = {
    "protocols": with_phase(PHASE),
    "control": replace(with_phase(PHASE), **dict.fromkeys(AGAINST_THE_ASSUMPTIONS, 0.0)),
}
_DRIFTING = [PHYSICAL, with_gate_errors_times(2.5)]
_DRIFTING_T1 = [REFERENCE, REFERENCE.with_shorter_t1(2.5, 2.5)]
#: Whether the gate or the MCM is benchmarked, the devices, the circuits in each one's turn, and the
#: shots.
NOTES = {
    "a conditional phase of 0.15": (True, [with_phase(PHASE)], 0, 100),
    "a conditional phase of 0.06": (True, [with_phase(0.06)], 0, 1000),
    "no coherent error in the gate": (True, [EVERYTHING], 0, 1000),
    "drift in stretches of 60 circuits": (True, _DRIFTING, 60, 300),
    "drift in stretches of 5 circuits": (True, _DRIFTING, 5, 300),
    "an MCM with a Stark shift of 0.15": (False, [replace(REFERENCE, stark_shift=0.15)], 0, 100),
    "an MCM without": (False, [REFERENCE], 0, 300),
    "an MCM whose T1 drifts in stretches of 60": (False, _DRIFTING_T1, 60, 300),
}


def cz(seed, **arguments):
    return CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), num_samples=TWIRLS, seed=seed, backend=calibrated(PHYSICAL), **arguments
    )


def fitted(data, estimator="auto"):
    run = Run(data)
    return FittedRun.of(run, FitOptions(estimator), default_assumption(run.design))


def good_fidelities(fit, truth):
    """Return each good fidelity's miss, its error, its systematic error, and if it is learnable."""
    return [
        (
            row.value.n - truth[row.pauli],
            row.value.s,
            row.extra["systematic_error"] or 0,
            row.pauli not in UNLEARNABLE,
        )
        for row in fit.results.fidelities
        if not row.reason
    ]


def of_protocol(seed, name, parts):
    experiment, found = cz(seed, **PROTOCOLS[name]), {}
    circuits = on_transmons(experiment)
    for part in parts:
        device = DEVICES[part]
        fit = fitted(circuits.run([device], experiment.plan().shots, seed))
        found[part, name] = good_fidelities(fit, device.fidelities)
        if part == "protocols" and fit.design.protocol.measures_layer:
            symmetric = fit.assuming(ASSUMPTIONS["symmetric_gate"])
            found[part, f'{name}, `"symmetric_gate"`'] = good_fidelities(
                symmetric, device.fidelities
            )
    return found


def of_notes(seed):
    """Return for each case whether coherent error is named, and the gate's good fidelities."""
    mcm = MCMCycleBenchmark([0, 1], [0], num_samples=TWIRLS, seed=seed, backend=calibrated())
    circuits = {True: on_transmons(cz(seed, protocol="standard")), False: on_transmons(mcm)}
    found = {}
    for name, (has_gate, devices, turn, shots) in NOTES.items():
        own, rng = circuits[has_gate], np.random.default_rng(seed)
        which = in_stretches(len(own.metadata), shots, rng, length=turn) if turn else None
        fit = fitted(own.run(devices, shots, seed, which), estimator="decay")
        named = any("coherent" in (row.extra.get("note") or "") for row in fit.results.rows)
        widened = any(decays.estimator.scatter for decays in fit.evidence.decays)
        steady = has_gate and not turn
        found[name] = named, widened, good_fidelities(fit, devices[0].fidelities) if steady else []
    return found


def pull_and_coverage(miss, sigma):
    return [f"{np.mean(miss / sigma):+.2f}", f"{np.mean(np.abs(miss) <= 2 * sigma):.0%}"]


def accuracy(fidelities, seeds):
    miss, sigma, systematic, learnable = np.transpose(fidelities)
    return [
        f"{len(miss) / 15 / seeds:.0%}",
        *pull_and_coverage(miss, sigma),
        f"{np.mean(np.abs(miss) <= 2 * sigma + systematic):.0%}",
        *pull_and_coverage(miss[learnable > 0], sigma[learnable > 0]),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="part")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    seeds = range(options.seeds)
    if parts := [part for part in options.parts if part in DEVICES]:
        cases = [(seed, name, parts) for name in PROTOCOLS for seed in seeds]
        runs = defaultdict(list)
        for found in in_workers(of_protocol, *zip(*cases, strict=True), workers=options.workers):
            for key, fidelities in found.items():
                runs[key] += fidelities
        header = ["protocol", "good", "mean pull", "within 2σ", "with the systematic error"]
        header += ["learnable: mean pull", "within 2σ"]
        for part in parts:
            table = [
                [name, *accuracy(x, len(seeds))] for (of, name), x in runs.items() if of == part
            ]
            print_table(part, header, table)
    if "notes" in options.parts:
        found, table = in_workers(of_notes, seeds, workers=options.workers), []
        for name in NOTES:
            named, widened, fidelities = zip(*(of_seed[name] for of_seed in found), strict=True)
            rows = np.array([row for of_seed in fidelities for row in of_seed])
            quality = pull_and_coverage(*rows.T[:2]) if len(rows) else ["", ""]
            table.append([name, sum(named), sum(widened), *quality])
        print_table("notes", ["device", "named", "reweighted", "mean pull", "within 2σ"], table)


if __name__ == "__main__":
    main()

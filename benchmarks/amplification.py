"""Probabilistic error amplification beside IBM's Estimator, and its fit on exact curves.

It needs ``pip install qiskit-noise-learning``. IBM's client does all of its PEA, so only the
sampling of its circuits is replaced, by the same truth as ours. A part's name may be followed by a
number of seeds, as in ``chain=4``.
"""

import sys
from functools import partial
from itertools import pairwise

import numpy as np
import stim
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime import Estimator
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result

from qiskit_experiments_mcmcb.mitigation.mitigation import CorrectedSums
from test.amplified import each_z, fits_to_exact_curves, harsh_line, harsh_noise
from test.rotations import kicked_ising, learned
from test.timed import TimedDevice
from test.trajectories import Trajectories

from .common import in_workers, print_table
from .mitigation import gate_layers, native, on_the_truth, with_one_cz
from .peer import execute, on_simulator

EXTRAPOLATORS = ("exponential", "double_exponential", "polynomial_degree_2", "linear")
#: Both tools run four gains. IBM's are near the best for a decay by exp(−0.8), as here.
SAMPLES, SHOTS, FACTORS = 400, 30, (1, 1.5, 2, 2.5)


class Stabilizers(Trajectories):
    """The same device in stim, for Clifford templates whose measurements are all at the end."""

    def sample(self, circuit, angles, shots):
        """Return the clbits. Axes: row of the angles, shot, clbit."""
        lines = [f"X_ERROR({self.preparation_error}) {q}" for q in range(circuit.num_qubits)]
        column_of, columns = {p: k for k, p in enumerate(circuit.parameters)}, []
        read = {}
        for step in circuit.data:
            on = [circuit.find_bit(q).index for q in step.qubits]
            if step.name == "cz":
                channel = self.gate_errors["cz", tuple(on)]
                chances = [channel.get(b + a, 0) for a in "IXYZ" for b in "IXYZ"][1:]
                lines += [
                    f"{name} {on[0]} {on[1]}" for name in ("CZ", f"PAULI_CHANNEL_2{(*chances,)}")
                ]
            elif step.name == "measure":
                read[circuit.find_bit(*step.clbits).index] = on[0]
            elif step.name == "rz" and step.params[0] in column_of:
                columns.append(column_of[step.params[0]])
                lines.append(f"%s {on[0]}")
            elif step.name == "rz":
                lines.append(f"{_phase_gates(step.params[0])} {on[0]}")
            elif step.name not in ("barrier", "delay"):
                lines.append({"sx": "SQRT_X", "x": "X"}[step.name] + f" {on[0]}")
        text = "\n".join([*lines, "M " + " ".join(str(read[c]) for c in sorted(read))])
        bits = np.array(
            [
                stim.Circuit(text % (*_phase_gates(row[columns]),))
                .compile_sampler(seed=int(self._rng.integers(2**63)))
                .sample(shots)
                for row in np.asarray(angles)
            ]
        )
        wrong = np.where(bits, self.final_misread_1, self.final_misread_0)
        return bits ^ (self._rng.random(bits.shape) < wrong)


def _phase_gates(angles):
    quarters = np.asarray(angles, float) / (np.pi / 2)
    assert np.allclose(quarters, np.rint(quarters), atol=1e-4)
    return np.array(["I", "S", "Z", "S_DAG"], object)[np.rint(quarters).astype(int) % 4]


def chain(seed):
    """Return a kicked Ising chain of 8 qubits, with gates that fail 2% of the time."""
    noise = harsh_noise(8, 3)
    device = TimedDevice(
        8,
        {pair: (68e-9, channel) for (_, pair), channel in noise["gate_errors"].items()},
        preparation_error=noise["preparation_error"],
        misread_0=noise["final_misread_0"],
        misread_1=noise["final_misread_1"],
    )
    circuit = kicked_ising(8, 15, 0.3)
    ideal = [Statevector(circuit).expectation_value(z).real for z in each_z(8)]
    return circuit, ideal, harsh_line(8, 3, seed)[0], device.sampler(seed)


def echo(seed):
    """Return 8 Clifford steps on 35 qubits and their inverse, with gates that fail 0.7%."""
    backend, forward = harsh_line(35, 1, seed)[0], kicked_ising(35, 8, np.pi / 2)
    circuit = forward.copy()
    circuit.barrier()
    circuit.compose(forward.inverse(), inplace=True)
    return circuit, [1] * 35, backend, Stabilizers(backend, **harsh_noise(35, 1), seed=seed)


def in_layers(circuit, backend):
    """Transpile a chain, with barriers that keep its gates in two layers for IBM's Estimator."""
    layered = circuit.copy_empty_like()
    gates = [step for step in circuit.data if step.name != "barrier"]
    for step, following in pairwise([*gates, gates[0]]):
        layered.append(step)
        first, second = (circuit.find_bit(x.qubits[0]).index for x in (step, following))
        if len(step.qubits) == 2 and (len(following.qubits) == 1 or (first - second) % 2):
            layered.barrier()
    placed = native(with_one_cz(layered), backend)
    assert placed.count_ops()["cz"] == circuit.count_ops()["rzz"]
    return placed


def compared(case, seed):
    """Return each tool's errors and σ for each Z and their mean, two overheads, the bad share."""
    circuit, ideal, backend, device = case(seed)
    each, ideal = each_z(circuit.num_qubits), np.r_[ideal, np.mean(ideal)]
    observables = [*each, SparsePauliOp.sum(each) / len(each)]
    model = learned(backend, seed, shots=500, all_bases=False)
    mitigation = model._mitigation(circuit, observables, method="pea")  # all from the same samples
    run = mitigation.plan(device, SAMPLES, SHOTS, np.random.default_rng(seed))
    run.submit()
    ours = CorrectedSums(mitigation, run.read()[0][0])
    found = {"this package": (ours.values - ideal, np.hypot(ours.own_errors, ours.model_errors))}

    placed = in_layers(circuit, backend)
    bits = device.sample(placed.measure_all(inplace=False), np.zeros((1, 0)), 4000)[0]
    means = 1 - 2 * bits.mean(axis=0)
    found["unmitigated"] = np.r_[means, means.mean()] - ideal, np.full(len(ideal), np.nan)

    pubs = [(placed, observables)]
    zne = {"amplifier": "pea", "noise_factors": FACTORS, "extrapolator": EXTRAPOLATORS}
    options = {
        "resilience": {"zne_mitigation": True, "zne": zne, "measure_mitigation": True},
        "twirling": {"num_randomizations": SAMPLES, "shots_per_randomization": SHOTS},
        "simulator": {"layer_noise_model": []},
    }
    estimator = Estimator(backend, options=options)
    estimator.options.resilience.measure_noise_learning.num_randomizations = SAMPLES
    layers = gate_layers(estimator.find_unique_layers(pubs))
    program = prepare_vanilla_program(backend, layers)
    noise, _, _ = process_vanilla_result(execute(program, on_simulator(backend), seed))
    estimator.options.resilience.layer_noise_model = list(zip(layers, noise, strict=True))
    data = on_the_truth(estimator, pubs, device, seed)
    for k, name in enumerate(EXTRAPOLATORS):
        at_zero = data.evs_extrapolated[:, k, 0] - ideal, data.stds_extrapolated[:, k, 0]
        found[f"IBM's Estimator, {name}"] = at_zero

    overheads = [model.sampling_overhead(circuit, z) for z in (each[0], each[len(each) // 2])]
    return found, [*overheads, np.mean(list(map(bool, ours.reasons)))]


def beside_ibm(case, seeds):
    runs, sizes = zip(*in_workers(partial(compared, case), range(seeds)), strict=True)
    edge, middle, share_bad = np.mean(sizes, axis=0)
    rows = []
    for tool in runs[0]:
        errors, sigmas = np.transpose([run[tool] for run in runs], (1, 0, 2))
        of_seeds, row = errors[:, :-1].mean(axis=1), [tool]
        row.append(f"{of_seeds.mean():+.3f} ± {of_seeds.std(ddof=1) / seeds**0.5:.3f}")
        for part in (slice(-1), -1):
            covered = np.abs(errors[:, part]) < 2 * sigmas[:, part]
            row.append(f"{np.sqrt(np.mean(errors[:, part] ** 2)):.3f}")
            row += [f"{np.median(sigmas[:, part]):.3f}", f"{covered.mean():.0%}"]
        rows.append(row)
    print_table(
        f"{case.__name__}, {seeds} seeds: {4 * SAMPLES} circuits of {SHOTS} shots; PEC's "
        f"overhead is {edge:.3g} at the edge and {middle:.3g} in the middle; {share_bad:.0%} bad",
        ["tool", "bias of a Z", "r.m.s.", "σ", "within 2σ", "their mean: r.m.s.", "σ", "within 2σ"],
        rows,
    )


def curves(seeds):
    rows = []
    for total_rate, highest in ((0.3, 4), (1, 4), (2, 3)):
        gains = 1 + (highest - 1) * np.array([0, 0.25, 0.55, 1])
        for sigma in (0.01, 0.001):
            fits = [fits_to_exact_curves(k, 5, total_rate, sigma, gains) for k in range(seeds)]
            errors, sigmas, unmitigated, is_bad = np.hstack(fits)
            good = is_bad == 0
            sizes = (f"{np.sqrt(np.mean(x[good] ** 2)):.3f}" for x in (unmitigated, errors, sigmas))
            covered = np.abs(errors[good]) < 2 * sigmas[good]
            rows.append([total_rate, sigma, f"{good.mean():.0%}", *sizes, f"{covered.mean():.0%}"])
    header = ["Σ rates", "a point's σ", "good", "unmitigated", "r.m.s. error", "σ", "within 2σ"]
    print_table(f"The 10 largest Paulis of {seeds} random circuits on 5 qubits", header, rows)


if __name__ == "__main__":
    parts = {
        "chain": (partial(beside_ibm, chain), 6),
        "echo": (partial(beside_ibm, echo), 2),
        "curves": (curves, 20),
    }
    for name, _, count in (part.partition("=") for part in sys.argv[1:] or parts):
        function, usual = parts[name]
        function(int(count or usual))

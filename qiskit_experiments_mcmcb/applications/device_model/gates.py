"""The noise of two-qubit gates and of layers, from the fidelities of what was benchmarked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...circuits.native import standard_step
from ...design import paulis
from ...design.design import Design
from ...design.gate import TWO_QUBIT_GATES, Step
from ...design.parameters import Kind, Parameter
from ...fitted.cycle import FittedRun
from ...linear.system import System
from ...noise.channels import Generator, of_rates
from ...significance import SIGNIFICANT
from ..exports import error_weights
from ..layer_noise import gates_of, layer_generators
from ..matching import same_gate
from .estimates import Doubts, QubitEstimates
from .rates import clashes_of, fitted_rates, logs_of

Gate = tuple[str, tuple[int, ...]]


class GateNoise(NamedTuple):
    """Each gate's channel, and the generators that act only when all the gates run together."""

    channels: dict[Gate, dict[str, float]]
    of_layer: list[Generator]


def pulses_and_leaks(fits: Sequence[FittedRun], doubts: Doubts) -> QubitEstimates:
    """Return what the experiments have measured of the pulses' error and of the gates' leaks."""
    found = QubitEstimates()
    for fit in fits:
        for qubit, rate in _leaks(fit, fit.equations.descriptions, Kind.LEAK_WITH_FLIP).items():
            if rate > 0:
                found.add(qubit, leak_with_flip=rate)
    for fit in fits:
        for qubit, rate in _leaks(fit, fit.equations.leakage, Kind.GATE_LEAK).items():
            found.add(qubit, leakage_per_gate=max(rate - found.mean("leak_with_flip", qubit), 0))
        design = fit.design
        layers = (Parameter(Kind.LAYER, qubit=q) for q in range(design.num_qubits))
        for qubit, log in zip(
            design.qubits, logs_of(fit.equations.standard, layers)[0], strict=True
        ):
            if np.isnan(log) and design.protocol.monitors and fit.evidence.layers:
                doubts.append(
                    f"the pulses of qubit {qubit} could not be measured, and their error is in "
                    "its gates"
                )
            found.add(qubit, one_qubit_error=-0.75 * np.expm1(log / 2))  # ℓ = (1 − 4p/3)²
    return found


def _leaks(fit: FittedRun, system: System, kind: Kind) -> dict[int, float]:
    """Return the measured chances of a leak in each two-qubit gate; 0 if one is not significant."""
    design, found = fit.design, {}
    logs, errors = logs_of(system, (Parameter(kind, qubit=q) for q in range(design.num_qubits)))
    num_gates = Counter(qubit for step in gates_of(design) for qubit in step.qubits)
    for qubit, log, error in zip(design.qubits, logs, errors, strict=True):
        if num_gates[qubit] and np.isfinite(log):
            found[qubit] = -np.expm1(log) / num_gates[qubit] if -log > SIGNIFICANT * error else 0.0
    return found


def gate_noise(fit: FittedRun, of_gates: QubitEstimates, doubts: Doubts) -> GateNoise:
    """Return an experiment's noise, less the pulses and leaks that are in ``of_gates``."""
    design = fit.design
    what = f"{design.model.gate.name!r} on {list(design.qubits)}"
    names = [_standard(step) for step in gates_of(design)]
    gates = [name for name in names if name is not None]
    if not gates or len(gates) < len(names):
        doubts.append(f"{what} is left out, as it is not written in Qiskit's two-qubit gates")
        return GateNoise({}, [])
    fidelities = fit.results.fidelities
    if reason := next((row.reason for row in fidelities if row.reason), None):
        doubts.append(f"some fidelities of {what} are bad: {reason}")
    if design.model_name == "sparse":
        return _of_layer(fit, gates, of_gates)
    by_beta = dict(zip(design.model.wanted, (row.value for row in fidelities), strict=True))
    betas = [beta for beta, fidelity in by_beta.items() if fidelity.n > 0]
    if not betas:
        return GateNoise({}, [])
    if design.chosen is not None:
        doubts.append(
            f"only {len(betas)} fidelities of {what} were learned, and the others are a guess"
        )
    values = np.array([by_beta[beta].n / _other_losses(design, beta, of_gates) for beta in betas])
    errors = np.array([by_beta[beta].s for beta in betas])
    # Each Pauli as it is after each two-qubit gate. Axes: Pauli, gate.
    afters = np.array([[after for _, after in passage_of(design, beta)] for beta in betas])
    if design.num_qubits == 2 and len(gates) == 1 and len(betas) == 15:
        order = np.argsort(afters[:, 0])
        weights = error_weights(1 - values[order], np.maximum(errors[order], 1e-9), True, "channel")
        channel = {paulis.to_label(p, 2): w for p, w in enumerate(weights.tolist(), 1) if w}
        return GateNoise({gates[0]: channel}, [])
    # Each distinct two-qubit gate gets the rates that give the whole its fidelities.
    distinct = list(dict.fromkeys(gates))
    clashes = np.zeros((len(betas), len(distinct), 16))
    for gate, after in zip(gates, afters.T.tolist(), strict=True):
        clashes[:, distinct.index(gate)] += clashes_of(after, range(16))
    matrix, logs = clashes.reshape(len(betas), -1), np.log(values)
    rates = fitted_rates(matrix, logs, errors / values)
    if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors + 1e-9).any():
        doubts.append(f"{what} has noise that its two-qubit gates cannot hold; model='sparse' can")
    return GateNoise(dict(zip(distinct, map(of_rates, rates.reshape(-1, 16)), strict=True)), [])


def _standard(step: Step) -> Gate | None:
    """Return the standard gate that a step is, preferably under its own name."""
    for name in sorted(TWO_QUBIT_GATES, key=lambda name: name != step.name):
        standard = standard_step(name)
        if standard and same_gate(step, Step(name, step.qubits[:2], standard.images)):
            return name, step.qubits
    return None


def passage_of(design: Design, beta: int) -> Iterator[tuple[int, int]]:
    """Yield a Pauli on the qubits of each two-qubit gate in turn, before it and after it."""
    gate = design.model.gate
    pauli = gate.backward(beta)
    for step in gate.steps:
        before = paulis.restrict(pauli, step.qubits)
        after = step.alone.forward(before) if before else 0
        pauli ^= paulis.embed(before ^ after, step.qubits)
        if len(step.qubits) == 2:
            yield before, after


def _other_losses(design: Design, beta: int, of_gates: QubitEstimates) -> float:
    """Return the factor in a learned fidelity that is from pulses and from leaks."""
    gates, factor = gates_of(design), 1.0
    entering = design.physical(paulis.qubits_of(design.model.gate.backward(beta)))
    for idle in set(entering) - {q for step in gates for q in step.qubits}:
        factor *= of_gates.layer_fidelity(idle)
    for step, (before, after) in zip(gates, passage_of(design, beta), strict=True):
        factor *= _losses_in(step, before, after, of_gates)
    return factor


def _losses_in(step: Step, before: int, after: int, of_gates: QubitEstimates) -> float:
    """Return the same for one gate: its pulses act before it, and a leak on either side.

    A leak loses a Pauli that meets its qubit. One on the partner alone changes sign if that flips.
    """
    factor = 1.0
    for place, q in enumerate(step.qubits):
        with_flip = of_gates.mean("leak_with_flip", q)
        if paulis.letter(before, place):
            factor *= of_gates.layer_fidelity(q)
        if paulis.letter(before | after, place):
            factor *= 1 - of_gates.mean("leakage_per_gate", q) - with_flip
        elif before:
            factor *= 1 - 2 * with_flip
    return factor


def _of_layer(fit: FittedRun, gates: list[Gate], of_gates: QubitEstimates) -> GateNoise:
    """Give each gate the generators on its qubits, and leave the others to the layer.

    An idle qubit's pulses, of fidelity f, are the rate −log(f)/4 on each of its three letters.
    """
    rates = {gate: np.zeros(16) for gate in gates}
    others = []
    gate_of = {q: gate for gate in gates for q in gate[1]}
    for letters, on, rate in layer_generators(fit):
        if on[0] in gate_of and set(on) <= set(pair := gate_of[on[0]][1]):
            places = [pair.index(q) for q in on]
            rates[gate_of[on[0]]][paulis.embed(paulis.from_label(letters[::-1]), places)] += rate
        elif len(on) == 1:
            others.append((letters, on, rate + np.log(of_gates.layer_fidelity(on[0])) / 4))
        else:
            others.append((letters, on, rate))
    clashes = clashes_of(range(1, 16), range(16))
    for gate, step in zip(gates, gates_of(fit.design), strict=True):
        logs = -2 * clashes @ rates[gate]
        for after in range(1, 16):
            passage = step.alone.backward(after), after
            logs[after - 1] -= np.log(_losses_in(step, *passage, of_gates))
        rates[gate] = fitted_rates(clashes, logs, np.ones(15))
    channels = {gate: of_rates(by_pauli) for gate, by_pauli in rates.items()}
    return GateNoise(channels, [generator for generator in others if generator[2] > 0])

"""The noise of two-qubit gates and of layers, from the fidelities of what was benchmarked."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...circuits.native import standard_step
from ...design import paulis
from ...design.gate import TWO_QUBIT_GATES, Step
from ...noise.channels import Generator, fidelity_of_pulses, of_rates
from ...significance import SIGNIFICANT
from ...storage.fits import Fitted
from ..exports import error_weights
from ..layer_noise import gates_of, layer_generators
from ..matching import same_gate
from .parts import Numbers, clashes_of, fitted_rates, logs_of

Gate = tuple[str, tuple[int, ...]]


class GateNoise(NamedTuple):
    """Each gate's channel, and the generators that act only when all the gates run together."""

    channels: dict[Gate, dict[str, float]]
    of_layer: list[Generator]


def gate_noise(part: Fitted, numbers: Numbers, warn: Callable[[str], None]) -> GateNoise:
    """Return an experiment's noise, less the pulses and leaks that are in ``numbers``."""
    design, gate = part.design, part.design.model.gate
    what = f"{gate.name!r} on {list(design.qubits)}"
    names = [_standard(step) for step in gates_of(part)]
    gates = [name for name in names if name is not None]
    if not gates or len(gates) < len(names):
        warn(f"{what} is left out, as it is not written in Qiskit's two-qubit gates")
        return GateNoise({}, [])
    results = [
        r for r in part.results if r.name == "pauli_fidelity" and "gate_index" not in r.extra
    ]
    if reason := next((r.reason for r in results if r.reason), None):
        warn(f"some fidelities of {what} are bad: {reason}")
    if design.model_name == "sparse":
        return _of_layer(part, gates, numbers)
    known = [r for r in results if r.value.n > 0]
    if not known:
        return GateNoise({}, [])
    if design.chosen is not None:
        warn(f"only {len(known)} fidelities of {what} were learned, and the others are a guess")
    betas = [paulis.from_label(r.extra["pauli"]) for r in known]
    values, errors = np.transpose([(r.value.n, r.value.s) for r in known])
    passages = [list(passage_of(part, beta)) for beta in betas]
    values /= [
        _other_losses(part, beta, own, numbers) for beta, own in zip(betas, passages, strict=True)
    ]
    if design.num_qubits == 2 and len(gates) == 1 and len(known) == 15:
        order = np.argsort([own[0][1] for own in passages])
        weights = error_weights(1 - values[order], np.maximum(errors[order], 1e-9), True, "channel")
        channel = {paulis.to_label(p, 2): w for p, w in enumerate(weights.tolist(), 1) if w}
        return GateNoise({gates[0]: channel}, [])
    # Each distinct two-qubit gate gets the rates that give the whole its fidelities.
    distinct = list(dict.fromkeys(gates))
    clashes = np.zeros((len(betas), len(distinct), 16))
    for row, passage in zip(clashes, passages, strict=True):
        for name, (_, after) in zip(gates, passage, strict=True):
            row[distinct.index(name)] += clashes_of([after], range(16))[0]
    matrix, logs = clashes.reshape(len(betas), -1), np.log(values)
    rates = fitted_rates(matrix, logs, errors / values)
    if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors + 1e-9).any():
        warn(f"{what} has noise that its two-qubit gates cannot hold; model='sparse' can")
    return GateNoise(dict(zip(distinct, map(of_rates, rates.reshape(-1, 16)), strict=True)), [])


def _standard(step: Step) -> Gate | None:
    """Return the standard gate that a step is, preferably under its own name."""
    for name in sorted(TWO_QUBIT_GATES, key=lambda name: name != step.name):
        standard = standard_step(name)
        if standard and same_gate(step, Step(name, step.qubits[:2], standard.images)):
            return name, step.qubits
    return None


def passage_of(part: Fitted, beta: int) -> Iterator[tuple[int, int]]:
    """Yield a Pauli on the qubits of each two-qubit gate in turn, before it and after it."""
    gate = part.design.model.gate
    pauli = gate.backward(beta)
    for step in gate.steps:
        before = paulis.restrict(pauli, step.qubits)
        after = step.alone.forward(before) if before else 0
        pauli ^= paulis.embed(before ^ after, step.qubits)
        if len(step.qubits) == 2:
            yield before, after


def _other_losses(
    part: Fitted, beta: int, passage: list[tuple[int, int]], numbers: Numbers
) -> float:
    """Return the factor in a learned fidelity that is from pulses and from leaks."""
    design, factor = part.design, 1.0
    gates = gates_of(part)
    entering = part.benchmark.physical(paulis.qubits_of(design.model.gate.backward(beta)))
    for q in set(entering) - {q for step in gates for q in step.qubits}:
        factor *= layer_fidelity(numbers, q)
    for step, (before, after) in zip(gates, passage, strict=True):
        factor *= _losses_in(step, before, after, numbers)
    return factor


def _losses_in(step: Step, before: int, after: int, numbers: Numbers) -> float:
    """Return the same for one gate: its pulses act before it, and a leak on either side."""
    factor = 1.0
    for place, q in enumerate(step.qubits):
        if paulis.letter(before, place):
            factor *= layer_fidelity(numbers, q)
        if paulis.letter(before | after, place):
            factor *= 1 - numbers.mean("leakage_per_gate", q)
    return factor


def layer_fidelity(numbers: Numbers, qubit: int) -> float:
    """Return the fidelity of a layer of one-qubit gates, which has two pulses."""
    return fidelity_of_pulses(max(numbers.mean("one_qubit_error", qubit), 0), 2)


def add_pulses_and_leaks(part: Fitted, numbers: Numbers, warn: Callable[[str], None]) -> None:
    """Add what an experiment has measured of the pulses' error and of the gate's leaks."""
    design, solution = part.design, part.solution
    layers, _ = logs_of(solution.standard, [{("layer", q): 1} for q in range(design.num_qubits)])
    leaks, errors = logs_of(
        solution.leakage, [{("gate_leak", q): 1} for q in range(design.num_qubits)]
    )
    for place, q in enumerate(design.qubits):
        if np.isnan(layers[place]) and design.protocol == "monitored" and part.evidence.layers:
            warn(f"the pulses of qubit {q} could not be measured, and their error is in its gates")
        gates = sum(q in step.qubits for step in gates_of(part))
        leak = -np.expm1(leaks[place]) * (-leaks[place] > SIGNIFICANT * errors[place])
        numbers.add(q, one_qubit_error=-0.75 * np.expm1(layers[place] / 2))
        numbers.add(q, leakage_per_gate=leak / gates if gates else np.nan)


def _of_layer(part: Fitted, gates: list[Gate], numbers: Numbers) -> GateNoise:
    """Give each gate the generators on its qubits, and leave the others to the layer.

    An idle qubit's pulses, of fidelity f, are the rate −log(f)/4 on each of its three letters.
    """
    rates, others = {gate: np.zeros(16) for gate in gates}, []
    gate_of = {q: gate for gate in gates for q in gate[1]}
    for letters, on, rate in layer_generators(part):
        if on[0] in gate_of and set(on) <= set(pair := gate_of[on[0]][1]):
            places = [pair.index(q) for q in on]
            rates[gate_of[on[0]]][paulis.embed(paulis.from_label(letters[::-1]), places)] += rate
        elif len(on) == 1:
            others.append((letters, on, rate + np.log(layer_fidelity(numbers, on[0])) / 4))
        else:
            others.append((letters, on, rate))
    clashes = clashes_of(range(1, 16), range(16))
    for gate, step in zip(gates, gates_of(part), strict=True):
        logs = -2 * clashes @ rates[gate]
        for after in range(1, 16):
            passage = step.alone.backward(after), after
            logs[after - 1] -= np.log(_losses_in(step, *passage, numbers))
        rates[gate] = fitted_rates(clashes, logs, np.ones(15))
    channels = {gate: of_rates(own) for gate, own in rates.items()}
    return GateNoise(channels, [generator for generator in others if generator[2] > 0])

"""The noise of two-qubit gates and of layers, from the fidelities of what was benchmarked."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...circuits.native import standard_step
from ...clifford import paulis
from ...clifford.gate import TWO_QUBIT_GATES
from ...design.design import Design
from ...design.kinds import ModelKind
from ...design.parameters import Kind, Parameter, combine
from ...design.planner import BASES
from ...design.timing import IdleTimes
from ...fitted import FittedRun
from ...linear.system import System
from ...noise.channels import Generator, PauliChannel, anticommutation
from ...program.operations import CliffordOperation, through_steps
from ...significance import SIGNIFICANT
from ..idling import IdleRates, durations_of
from ..layer_noise import layer_generators
from .estimates import Caveats, QubitEstimates, errors_of_rates, fitted_rates, logs_of, values_of

NamedGate = tuple[str, tuple[int, ...]]


class GateNoise(NamedTuple):
    """Each gate's channel, and the generators that act only when all the gates run together."""

    channels: dict[NamedGate, dict[str, float]]
    of_layer: list[Generator]


def pulses_and_leaks(fits: Sequence[FittedRun], caveats: Caveats) -> QubitEstimates:
    """Estimate each qubit's error per single-qubit pulse, and its leakage per two-qubit gate."""
    found = QubitEstimates()
    for fit in fits:
        for qubit, rate in _leaks(fit, fit.equations.descriptions, Kind.LEAK_WITH_FLIP).items():
            if rate > 0:
                found.add(qubit, leak_with_flip=rate)
    for fit in fits:
        for qubit, rate in _leaks(fit, fit.equations.leakage, Kind.GATE_LEAK).items():
            found.add(qubit, leakage_per_gate=max(rate - found.mean("leak_with_flip", qubit), 0))
        design = fit.design
        layers = []
        for q in range(design.num_qubits):  # the mean over the bases that were measured
            letters = BASES if q in fit.equations.with_idle_rates else (paulis.Z,)
            layers.append(
                combine((fit.equations.layer_alone(q, x) for x in letters), 1 / len(letters))
            )
        logs, _ = values_of(fit.equations.standard, layers)
        for qubit, log in zip(design.qubits, logs, strict=True):
            if np.isnan(log) and design.protocol.measures_layer and fit.evidence.layers:
                caveats.append(
                    f"the pulses of qubit {qubit} could not be measured, and their error is in "
                    "its gates"
                )
            found.add(qubit, one_qubit_error=-0.75 * np.expm1(log / 2))  # ℓ = (1 − 4p/3)²
    return found


def _leaks(fit: FittedRun, system: System, kind: Kind) -> dict[int, float]:
    """Return each qubit's leakage probability per two-qubit gate, or 0 if not significant."""
    design, found = fit.design, {}
    logs, errors = logs_of(system, (Parameter(kind, qubit=q) for q in range(design.num_qubits)))
    num_gates = Counter(qubit for step in design.placed_gates for qubit in step.qubits)
    for qubit, log, error in zip(design.qubits, logs, errors, strict=True):
        if num_gates[qubit] and np.isfinite(log):
            found[qubit] = -np.expm1(log) / num_gates[qubit] if -log > SIGNIFICANT * error else 0.0
    return found


def gate_noise(
    fit: FittedRun, gate_estimates: QubitEstimates, idle: IdleRates, caveats: Caveats
) -> GateNoise:
    """Return the Pauli channels of an experiment's two-qubit gates.

    The learned fidelities include the single-qubit pulses, leakage, and the idling of qubits beside
    other steps of the gate. The simulator adds those separately, from ``gate_estimates`` and the
    ``idle`` rates, so they are divided out here.
    """
    design = fit.design
    what = f"{design.model.gate.name!r} on {list(design.qubits)}"
    names = [as_standard_gate(step) for step in design.placed_gates]
    gates = [name for name in names if name is not None]
    if not gates or len(gates) < len(names):
        caveats.append(f"{what} is left out, as it is not written in Qiskit's two-qubit gates")
        return GateNoise({}, [])
    fidelities = fit.results.fidelities
    if reason := next((row.reason for row in fidelities if row.reason), None):
        caveats.append(f"some fidelities of {what} are bad: {reason}")
    added = _AddedBySimulator(
        design, gate_estimates, idle, IdleTimes.of(design.model.gate, durations_of(fit))
    )
    if design.model_kind is ModelKind.SPARSE:
        return _sparse_layer_noise(fit, gates, added)
    signs = fit.run.strays.of_gate.signs(design.model.wanted)
    magnitudes = (sign * row.value for sign, row in zip(signs.tolist(), fidelities, strict=True))
    by_beta = dict(zip(design.model.wanted, magnitudes, strict=True))
    betas = [beta for beta, fidelity in by_beta.items() if fidelity.n > 0]
    if not betas:
        return GateNoise({}, [])
    if design.chosen is not None:
        caveats.append(
            f"only {len(betas)} fidelities of {what} were learned, and the others are a guess"
        )
    values = np.array([by_beta[beta].n / added.factor(beta) for beta in betas])
    errors = np.array([by_beta[beta].s for beta in betas])
    # Each Pauli as it is after each two-qubit gate. Axes: Pauli, gate.
    after_gates = np.array([[after for _, after in at_each_gate(design, beta)] for beta in betas])
    if design.num_qubits == 2 and len(gates) == 1 and len(betas) == 15:
        order = np.argsort(after_gates[:, 0])
        learned = PauliChannel(np.append(1.0, values[order]))
        channel = learned.nearest_physical(np.maximum(errors[order], 1e-9))
        channel = PauliChannel(channel.fidelities * np.append(1.0, signs[order]))
        return GateNoise({gates[0]: channel.to_errors()}, [])
    if fit.run.strays.of_gate.pauli:
        raise no_model_of(fit)
    # Otherwise fit Lindblad rates to each distinct gate, so that together they give the fidelities.
    distinct = list(dict.fromkeys(gates))
    anticommuting = np.zeros((len(betas), len(distinct), 16))
    for gate, after in zip(gates, after_gates.T.tolist(), strict=True):
        anticommuting[:, distinct.index(gate)] += anticommutation(after, range(16))
    matrix, logs = anticommuting.reshape(len(betas), -1), np.log(values)
    rates = fitted_rates(matrix, logs, errors / values)
    if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors + 1e-9).any():
        caveats.append(f"{what} has noise outside its two-qubit gates, which needs model='sparse'")
    return GateNoise(
        dict(zip(distinct, map(errors_of_rates, rates.reshape(-1, 16)), strict=True)), []
    )


def no_model_of(fit: FittedRun) -> ValueError:
    """Return the error for a stray Pauli that is not in the whole channel of one two-qubit gate."""
    return ValueError(
        f"In the benchmark of qubits {list(fit.design.qubits)}, {fit.run.strays.first_found}, "
        "which this model cannot hold. Correct the calibration, or leave that benchmark out."
    )


def as_standard_gate(placed: CliffordOperation) -> NamedGate | None:
    """Return the name and qubits of an equal Qiskit gate, trying the gate's own name first."""
    for name in sorted(TWO_QUBIT_GATES, key=lambda name: name != placed.gate.name):
        standard = standard_step(name)
        if standard and placed.same_as(CliffordOperation(placed.qubits[:2], standard.alone)):
            return name, placed.qubits
    return None


def at_each_gate(design: Design, beta: int) -> list[tuple[int, int]]:
    """List a Pauli's letters on the qubits of each two-qubit gate, before that gate and after."""
    return [
        (x.operation.on_gate(x.before.pauli), x.operation.on_gate(x.after.pauli))
        for x in through_steps(design.model.gate, beta)
    ]


class _AddedBySimulator(NamedTuple):
    """The noise in a benchmark's fidelities that is no part of its gates' channels."""

    design: Design
    estimates: QubitEstimates
    idle: IdleRates
    times: IdleTimes

    def factor(self, beta: int) -> float:
        """Return its factor in the learned fidelity λ_β."""
        design, factor = self.design, 1.0
        alpha, busy = (
            design.model.gate.backward(beta),
            {q for step in design.placed_gates for q in step.qubits},
        )
        for index in paulis.qubits_of(alpha):
            if (qubit := design.qubits[index]) not in busy:
                factor *= self.estimates.layer_fidelity(qubit)
                factor *= self.idle.fidelity(
                    qubit, paulis.letter(beta, index), self.times.without_steps
                )
        for number, (before, after) in enumerate(at_each_gate(design, beta)):
            factor *= self.factor_in_step(number, before, after)
        return factor

    def factor_in_step(self, number: int, before: int, after: int) -> float:
        """Return that factor for one gate, which takes the Pauli ``before`` to ``after``.

        The pulses precede the gate, so they act on ``before``. A leak erases a Pauli that is on the
        leaking qubit before or after the gate, which gives 1 − p. A leak that flips the partner
        inverts a Pauli that is on the partner alone, which gives 1 − 2p.
        """
        factor = 1.0
        for index, q in enumerate(self.design.placed_gates[number].qubits):
            with_flip = self.estimates.mean("leak_with_flip", q)
            if paulis.letter(before, index):
                factor *= self.estimates.layer_fidelity(q)
            if paulis.letter(before | after, index):
                factor *= 1 - self.estimates.mean("leakage_per_gate", q) - with_flip
            elif before:
                factor *= 1 - 2 * with_flip
            for pauli, seconds in zip(
                (before, after), self.times.around_steps[number][index], strict=True
            ):
                factor *= self.idle.fidelity(q, paulis.letter(pauli, index), seconds)
        return factor


def _sparse_layer_noise(
    fit: FittedRun, gates: list[NamedGate], added: _AddedBySimulator
) -> GateNoise:
    """Assign a sparse model's generators to the gates that contain them, or else to the layer.

    On an idle qubit, pulses of fidelity f amount to the rate −log(f)/4 for each of X, Y and Z. That
    is subtracted, and so are its idle rates times the layer's duration.
    """
    rates = {gate: np.zeros(16) for gate in gates}
    others = []
    gate_of = {q: gate for gate in gates for q in gate[1]}
    for letters, on, rate in layer_generators(fit):
        if on[0] in gate_of and set(on) <= set(pair := gate_of[on[0]][1]):
            indices = [pair.index(q) for q in on]
            rates[gate_of[on[0]]][paulis.from_letters(letters, indices)] += rate
        elif len(on) == 1:
            of_pulses = -np.log(added.estimates.layer_fidelity(on[0])) / 4
            of_idling = added.idle.rate(on[0], letters) * added.times.without_steps
            others.append((letters, on, rate - of_pulses - of_idling))
        else:
            others.append((letters, on, rate))
    anticommuting = anticommutation(range(1, 16), range(16))
    for number, (gate, step) in enumerate(zip(gates, fit.design.placed_gates, strict=True)):
        logs = -2 * anticommuting @ rates[gate]
        for after in range(1, 16):
            transfer = step.gate.backward(after), after
            logs[after - 1] -= np.log(added.factor_in_step(number, *transfer))
        rates[gate] = fitted_rates(anticommuting, logs, np.ones(15))
    channels = {gate: errors_of_rates(by_pauli) for gate, by_pauli in rates.items()}
    return GateNoise(channels, [generator for generator in others if generator[2] > 0])

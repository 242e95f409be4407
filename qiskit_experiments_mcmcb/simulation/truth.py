"""The exact fidelities of a noise description, as the experiments define them."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np

from ..circuits.device import Device
from ..circuits.native import Moment, compile_gate
from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..noise.channels import ErrorsByLabel, fidelity_of_pulses
from ..program.operations import (
    CliffordOperation,
    Crossing,
    LocalClifford,
    Observable,
    Operation,
    Wait,
    walk_back,
)
from ..program.schedule import PULSE
from .noise import DeviceNoise
from .operation_noise import OperationNoise

#: The weight of each Pauli in an observable.
_PauliSum = dict[int, float]
#: Smaller entries of a transfer matrix are errors of rounding.
_ROUNDING = 1e-15


def gate_fidelities(
    noise: DeviceNoise, device: Device, gate: CliffordGate, betas: Iterable[int]
) -> list[float]:
    """Follow Paulis back through the dressed native gate, and multiply up the noise that they meet.

    In each moment of the gate a Pauli meets

    - the Lindblad generators after the whole moment, with exp(−2r) for each one of the rate r that
      anticommutes with it;
    - the channel after each two-qubit gate that it touches;
    - the pulses of the single-qubit layer, on each qubit where it is not I;
    - the time that each of its qubits idles, beside slower pulses and beside slower gates.

    A coherent error U turns a Pauli P into the sum U† P U = Σ_Q R_PQ Q, whose terms go on apart.
    The twirl around the whole gate keeps those that end as the ideal gate's Pauli does.

    The Cliffords at the gate's exit merge into the next layer, whose noise is not this gate's.
    """
    native, everyone = compile_gate(gate, device), tuple(range(gate.num_qubits))
    place = {q: i for i, q in enumerate(device.qubits)}
    # The first moment's layer is the entry, on all qubits. Without two-qubit gates it is all.
    first_gates = native.moments[0].gates if native.moments else []
    moments = [Moment(dict(enumerate(native.entry)), first_gates), *native.moments[1:]]
    operations: list[Operation] = []
    noise_at = {}
    seconds_of = OperationNoise(noise).timing(device.target).seconds_of if noise.has_clock else None

    def waits(busy: dict[tuple[int, ...], str], repeats: int = 1) -> list[Wait]:
        """Return the waits for the slowest of some instructions, which are listed by qubits."""
        if seconds_of is None or not busy:
            return []
        own = {
            q: repeats * seconds_of(name, device.physical(on))
            for on, name in busy.items()
            for q in on
        }
        longest = max(own.values())
        return [
            Wait((q,), "", longest - own.get(q, 0.0)) for q in everyone if own.get(q) != longest
        ]

    for moment in moments:
        operations += waits({(q,): PULSE for q in moment.layer}, len(device.sequence.pulses))
        operations += [LocalClifford((q,), c) for q, c in moment.layer.items() if c]
        noise_at[len(operations)] = moment, _generators_after(moment, noise, device, place)
        at_once = CliffordGate("", len(everyone), tuple(moment.gates))
        operations.append(CliffordOperation(everyone, at_once))
        operations += waits({step.qubits: step.name for step in moment.gates})
    operations += [LocalClifford((q,), c) for q, c in enumerate(native.exit) if c]

    gates_of_qubit = Counter(q for moment in moments for step in moment.gates for q in step.qubits)

    def damped(position: int, after: int, weight: float) -> float:
        """Return a Pauli's weight, times its fidelity under the Pauli noise after an operation."""
        if isinstance(wait := operations[position], Wait) and paulis.letter(after, wait.qubits[0]):
            on = device.physical(wait.qubits)
            weight *= _eigenvalue(noise.idle_channel(on[0], wait.seconds), on, place, after)
        if position not in noise_at:
            return weight
        moment, generators = noise_at[position]
        rates = (rate for error, rate in generators if paulis.anticommute(error, after))
        weight *= math.exp(-2 * sum(rates))
        met = set(paulis.qubits_of(after))
        for step in (step for step in moment.gates if not met.isdisjoint(step.qubits)):
            on, channel = noise.of_gate(step.name, device.physical(step.qubits))
            weight *= _eigenvalue(channel, on, place, after)
        return weight

    def through(ideal: Crossing[Operation], terms: _PauliSum) -> _PauliSum:
        """Take a sum of Paulis back through the operation of a crossing, and through its noise."""
        position = ideal.position
        terms = {pauli: damped(position, pauli, weight) for pauli, weight in terms.items()}
        moment = noise_at[position][0] if position in noise_at else Moment()
        for step in moment.gates if noise.gate_angles else ():
            if rotation := noise.rotation_of_gate(step.name, device.physical(step.qubits)):
                matrix = rotation.transfer_matrix
                if all(gates_of_qubit[q] == 1 for q in step.qubits):
                    # No other rotation can turn a changed Pauli back, so it is lost.
                    matrix = np.diag(matrix.diagonal())
                terms = _transferred(terms, matrix, step.qubits)
        earlier = {}
        for pauli, weight in terms.items():
            after = Observable(pauli, sign=ideal.after.sign)
            before = ideal.before if after == ideal.after else ideal.operation.backward(after)
            for q in moment.layer.keys() & paulis.qubits_of(before.pauli):
                weight *= _pulses_fidelity(noise, device, q)
            earlier[before.pauli] = after.sign * before.sign * weight
        return earlier

    def fidelity(beta: int) -> float:
        terms, ideal = {beta: 1.0}, Observable(beta)
        for crossing in walk_back(operations, ideal):
            terms, ideal = through(crossing, terms), crossing.before
        return ideal.sign * terms.get(ideal.pauli, 0.0)

    return list(map(fidelity, betas))


def _transferred(terms: _PauliSum, matrix: np.ndarray, qubits: Sequence[int]) -> _PauliSum:
    """Replace each term's part P on two ``qubits`` by Σ_Q R_PQ Q, for the transfer ``matrix`` R."""
    transferred: _PauliSum = defaultdict(float)
    for pauli, weight in terms.items():
        old = paulis.restrict(pauli, qubits)
        for new in np.flatnonzero(np.abs(matrix[old]) > _ROUNDING).tolist():
            transferred[pauli ^ paulis.embed(old ^ new, qubits)] += weight * matrix[old, new]
    return transferred


def _generators_after(
    moment: Moment, noise: DeviceNoise, device: Device, place: dict[int, int]
) -> list[tuple[int, float]]:
    """Return the Pauli and the rate of each Lindblad generator that follows a moment's gates."""
    if not moment.gates:
        return []
    pairs = [device.physical(step.qubits) for step in moment.gates]
    return [
        (_placed(letters, qubits, place), rate) for letters, qubits, rate in noise.of_layer(pairs)
    ]


def mcm_fidelity(
    noise: DeviceNoise, device: Device, measured: Sequence[int], instruction: str, pauli: int
) -> float:
    """Return δ_P of the twirled, dressed MCM of the physical qubits ``measured``.

    On each side of its projection, a measured qubit of P gives (1 − 2 p_flip)(1 − p_10 − p_01).
    A qubit idles for as long as it is ahead of the slowest, unless it has ``idle_errors`` for that.
    """
    seconds_of = OperationNoise(noise).timing(device.target).seconds_of
    seconds = {q: seconds_of(instruction, (q,)) if seconds_of else 0.0 for q in measured}
    place = {q: i for i, q in enumerate(device.qubits)}
    fidelity = 1.0
    for q in device.physical(paulis.qubits_of(pauli)):
        fidelity *= _pulses_fidelity(noise, device, place[q])
        idling = noise.idle_channel(q, max(seconds.values()) - seconds.get(q, 0.0))
        if q in measured:
            qubit = noise.of_qubit(q)
            fidelity *= qubit.fidelity_before * qubit.fidelity_after
        else:
            idling = noise.idle_errors.get(q, idling)
        fidelity *= _eigenvalue(idling, (q,), place, pauli)
    for q in measured:
        for errors in (noise.mcm_errors, noise.mcm_errors_after):
            for on, channel in errors.get(q, {}).items():
                fidelity *= _eigenvalue(channel, on, place, pauli)
    with_x_or_y = device.physical(paulis.qubits_of(paulis.x_part(pauli)))
    return fidelity * _phases_fidelity(noise, measured, set(with_x_or_y).difference(measured))


def _phases_fidelity(noise: DeviceNoise, measured: Sequence[int], waiting: set[int]) -> float:
    """Return the fidelity of X or Y on some ``waiting`` qubits under the ``mcm_angles``.

    It is the mean of Π_w cos φ_w over the states of the measured qubits, where φ_w is the sum of
    the phases that they give the qubit w.
    """
    phases = [(q, x) for q in measured for x in noise.phases_of_mcm(q) if x.qubit in waiting]
    sources = sorted({q for q, _ in phases})
    fidelities = []
    for states in product((0, 1), repeat=len(sources)):
        total: dict[int, float] = defaultdict(float)
        for q, phase in phases:
            total[phase.qubit] += phase.by_state[states[sources.index(q)]]
        fidelities.append(math.prod(map(math.cos, total.values())))
    return sum(fidelities) / len(fidelities)


def _pulses_fidelity(noise: DeviceNoise, device: Device, place: int) -> float:
    """Return the fidelity of one layer of single-qubit gates on a qubit."""
    error = noise.at("one_qubit_error", device.qubits[place])
    return fidelity_of_pulses(error, len(device.sequence.pulses))


def _placed(letters: str, qubits: Sequence[int], place: dict[int, int]) -> int:
    """Return letters on physical qubits as a Pauli of the experiment, dropping those outside it."""
    return sum(
        paulis.single(paulis.LETTERS.index(letter), place[q])
        for letter, q in zip(letters, qubits, strict=True)
        if q in place
    )


def _eigenvalue(
    channel: ErrorsByLabel, qubits: Sequence[int], place: dict[int, int], pauli: int
) -> float:
    """Return 1 − 2 Σ p_E, over the errors E that anticommute with a Pauli."""
    return 1 - 2 * sum(
        probability
        for label, probability in channel.items()
        if paulis.anticommute(_placed(label[::-1], qubits, place), pauli)
    )

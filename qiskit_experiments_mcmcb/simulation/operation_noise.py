"""Which noise belongs to an operation, for the simulator and the stim export alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

from qiskit.transpiler import Target

from .. import checks
from ..circuits.device import Device
from ..circuits.native import standard_clifford
from ..circuits.pulses import PULSE_NAMES
from ..clifford import paulis
from ..design.timing import TYPICAL_SECONDS, typical_seconds
from ..noise.channels import ErrorsByLabel, Generator
from ..noise.mcm import McmNoise
from ..program.operations import (
    Barrier,
    Mcm,
    Measurement,
    MultiQubitGate,
    Operation,
    Reset,
    ResetPulse,
    Wait,
)
from ..program.schedule import PULSE, Timing
from .angles import McmPhase, PairRotation
from .noise import DeviceNoise
from .projection import ByState, Projection

#: A channel and its qubits.
PlacedChannel = tuple[tuple[int, ...], ErrorsByLabel]


class PauliNoise(NamedTuple):
    """The Pauli noise on one side of an operation; for an MCM, of its projection."""

    channels: Sequence[PlacedChannel] = ()
    #: The chance of an X on the operation's qubit.
    flip: float = 0.0
    generators: Sequence[Generator] = ()


class NoiseAround(NamedTuple):
    """The Pauli noise before an operation and after it."""

    before: PauliNoise = PauliNoise()
    after: PauliNoise = PauliNoise()


class OperationNoise:
    """A device's noise, by the operation that it comes with."""

    def __init__(self, noise: DeviceNoise):
        self._noise = noise
        # Making an instruction's variant checks the whole device again.
        self._of_instruction = cache(noise.of_instruction)
        self._idle_channel = cache(noise.idle_channel)
        self._rotation_of_gate = cache(noise.rotation_of_gate)
        self._phases: dict[tuple[int, str], list[McmPhase]] = {}
        #: Whether any gate or MCM may have a coherent error.
        self.has_angles = bool(noise.gate_angles or noise.mcm_angles) or any(
            fields.get("mcm_angles") for fields in noise.by_instruction.values()
        )
        #: The typical durations that a :meth:`timing` has had to take, by the instruction.
        self.guessed_durations: dict[str, float] = {}
        self._qubits: dict[tuple[int, str], McmNoise] = {}

    def of_qubit(self, qubit: int, instruction: str = "") -> McmNoise:
        """Return a qubit's noise, as it is under an MCM instruction if one is named."""
        key = qubit, instruction if instruction in self._noise.by_instruction else ""
        if key not in self._qubits:
            self._qubits[key] = self._of_instruction(instruction).of_qubit(qubit)
        return self._qubits[key]

    def around(self, operation: Operation) -> NoiseAround:
        """Return the Pauli noise of an operation, but for that of pulses and of lasting leaks."""
        qubits = operation.qubits
        if isinstance(operation, MultiQubitGate):
            halves = [self._half_of_excess(*recent) for recent in operation.recent_mcms]
            own = self._noise.of_gate(operation.name, qubits)
            after = [own, *halves, *self._brief_leaks(operation)]
            return NoiseAround(PauliNoise(halves), PauliNoise(after))
        if isinstance(operation, Wait):
            return NoiseAround(
                after=PauliNoise([((q,), self._of_wait(operation, q)) for q in qubits])
            )
        if isinstance(operation, Barrier):
            return NoiseAround(after=PauliNoise(generators=self._noise.of_layer(operation.layer)))
        if isinstance(operation, Reset):
            return NoiseAround(after=PauliNoise(flip=self.of_qubit(qubits[0]).preparation_error))
        if isinstance(operation, ResetPulse) and operation.name.startswith("measure"):
            flip = sum(self._reset_errors(operation.name, qubits[0])) / 2
            return NoiseAround(after=PauliNoise(flip=flip))
        if isinstance(operation, Mcm):
            noise, (qubit,) = self._of_instruction(operation.name), qubits
            if not operation.name.startswith("measure"):  # a reset, whose flips are in its error
                return NoiseAround(PauliNoise([*noise.mcm_errors.get(qubit, {}).items()]))
            own_noise = self.of_qubit(qubit, operation.name)
            return NoiseAround(
                PauliNoise([*noise.mcm_errors.get(qubit, {}).items()], own_noise.flip_before),
                PauliNoise([*noise.mcm_errors_after.get(qubit, {}).items()], own_noise.flip_after),
            )
        return NoiseAround()

    def gate_rotation(self, gate: MultiQubitGate) -> PairRotation | None:
        """Return the coherent error that comes between a gate and the Pauli noise after it."""
        return self._rotation_of_gate(gate.name, gate.qubits)

    def mcm_phases(self, together: Sequence[Measurement]) -> list[list[McmPhase]]:
        """List, for each of some simultaneous measurements, its phases on the qubits that wait.

        A qubit that is measured itself has no phase to change, and a last readout gives none.
        """
        measured = {measurement.qubits[0] for measurement in together}
        return [
            [phase for phase in self._phases_of(x) if phase.qubit not in measured] for x in together
        ]

    def _phases_of(self, measurement: Measurement) -> list[McmPhase]:
        if not (self.has_angles and isinstance(measurement, Mcm)):
            return []
        qubit, name = key = measurement.qubits[0], measurement.name
        if key not in self._phases:
            self._phases[key] = self._of_instruction(name).phases_of_mcm(qubit)
        return self._phases[key]

    def _of_wait(self, wait: Wait, qubit: int) -> ErrorsByLabel:
        """Return a qubit's ``idle_errors`` if it waits for an MCM and has them; else go by time."""
        idle_errors = self._of_instruction(wait.name).idle_errors
        if wait.name and qubit in idle_errors:
            return idle_errors[qubit]
        return self._idle_channel(qubit, wait.seconds, not wait.before_measurement)

    def _reset_errors(self, instruction: str, qubit: int) -> ByState:
        noise = self._of_instruction(instruction)
        from_0 = noise.at("reset_error", qubit)
        return from_0, min(from_0 + noise.at("reset_error_from_1", qubit), 1.0)

    def projection(self, measurement: Measurement, index: int) -> Projection:
        """Return the noise that depends on the state, for the qubit simulated at ``index``.

        A reset leaves a 1 just where its hidden measurement misreads, so those are its errors.
        """
        (qubit,), name = measurement.qubits, measurement.name
        noise = self.of_qubit(qubit, name)
        if not name.startswith("measure"):
            projection = Projection(index, noise, misread=self._reset_errors(name, qubit))
        elif isinstance(measurement, Mcm):
            projection = Projection.of_mcm(noise, index)
        else:
            projection = Projection.of_last_readout(noise, index)
        if not measurement.idle_seconds:
            return projection
        survival = math.exp(-measurement.idle_seconds / self._noise.at("t1", qubit))
        excitation, relaxation = projection.flip_before
        return projection._replace(flip_before=(excitation, 1 - survival * (1 - relaxation)))

    def timing(self, target: Target | None) -> Timing:
        """Return the durations of the noise, then those of a ``target``, and then typical ones."""
        noise, device = self._noise, Device(target, tuple(range(getattr(target, "num_qubits", 0))))
        pulse = next((name for name in PULSE_NAMES if target and name in target), PULSE)

        @cache
        def seconds_of(name: str, qubits: tuple[int, ...]) -> float:
            seconds = noise.seconds_of(name, qubits)
            if seconds is None and qubits:
                seconds = device.reported("duration", pulse if name == PULSE else name, qubits)
            if seconds is None:
                seconds = self.guessed_durations[name] = typical_seconds(name, len(qubits))
            return seconds

        def describes_reset(name: str, qubit: int) -> bool:
            return self._of_instruction(name).has_reset_error(qubit)

        dt = device.dt or noise.seconds_of("dt", ())
        if noise.has_clock:
            return Timing(seconds_of, dt or TYPICAL_SECONDS["dt"], describes_reset)
        return Timing(None, dt, describes_reset)

    def warn_of_unlearned_resets(self, operations: Sequence[Operation]) -> None:
        """Warn if a noise that lists its qubits' resets, as a learned one does, lacks some."""
        resets = [x for x in operations if isinstance(x, Reset) and not x.from_ground]
        lacking = [x for x in resets if self._of_instruction(x.name).reset_error is not None]
        if not lacking:
            return
        name, qubits = lacking[0].name, sorted({reset.qubits[0] for reset in lacking})
        noises = [self.of_qubit(qubit) for qubit in qubits]
        taken = max(noise.preparation_error for noise in noises)
        likely = max(1 - noise.contrast * noise.fidelity_after for noise in noises) / 2
        checks.warn(
            f"The noise has no reset_error for {name!r} on qubit(s) {qubits}, which gets the "
            f"preparation error of up to {taken:.2g}. A reset that acts on a reading would fail "
            f"about {likely:.2g} of the time, and others idle meanwhile. An MCMCycleBenchmark with "
            f"mcm_instruction={name!r} learns both."
        )

    def gate_leaks(self, gate: MultiQubitGate) -> list[tuple[int, ErrorsByLabel]]:
        """List the qubits that a gate can leave leaked until they are read, with its errors."""
        found = []
        for place, qubit in enumerate(gate.qubits):
            noise = self.of_qubit(qubit)
            lasting = noise.leak_with_flip * noise.leakage_stay
            if channel := _leak_channel(gate.name, place, noise.leakage_per_gate, lasting):
                found.append((qubit, channel))
        return found

    def _brief_leaks(self, gate: MultiQubitGate) -> Iterator[PlacedChannel]:
        """Yield the errors of the leaks with a flip that end before any reading can show them."""
        for place, qubit in enumerate(gate.qubits):
            noise = self.of_qubit(qubit)
            if brief := noise.leak_with_flip * (1 - noise.leakage_stay):
                yield gate.qubits, _leak_channel(gate.name, place, 0.0, brief)

    def _half_of_excess(self, qubit: int, instruction: str, waited: float) -> PlacedChannel:
        """Return half of what is left of an MCM's excess, exp(−t/τ), after a wait of t."""
        noise = self._of_instruction(instruction)
        share = math.exp(-waited / noise.ring_down_time) / 2
        channel = noise.excess_after_mcm.get(qubit, {})
        return (qubit,), {label: share * probability for label, probability in channel.items()}

    def joint_misreads(self, together: Sequence[Operation]) -> list[tuple[Mcm, Mcm, float]]:
        """List the pairs among simultaneous MCMs that can both be wrong, with that chance."""
        mcms = {mcm.qubits[0]: mcm for mcm in together if isinstance(mcm, Mcm)}
        return [
            (mcms[first], mcms[second], probability)
            for name in dict.fromkeys(mcm.name for mcm in mcms.values())
            for (first, second), probability in self._of_instruction(name).joint_misreads.items()
            if first in mcms and second in mcms and mcms[first].name == name and probability
        ]


def _leak_channel(gate_name: str, place: int, alone: float, with_flip: float) -> ErrorsByLabel:
    """Return the errors after a gate, given its qubit's chances to leak alone and with a flip.

    A leak loses each Pauli that is on its qubit before the gate or after it. So does a random Pauli
    on that qubit on each side, which is P·GQG† after the gate; that may be the identity. A CZ then
    spares only Z on the partner, and the remaining errors are those that flip it.
    """
    if not (alone or with_flip):
        return {}
    gate = standard_clifford(gate_name)
    letters = [paulis.single(letter, place) for letter in range(4)]
    sparing = sorted({after ^ gate.forward(before) for after in letters for before in letters})
    flipping = [error for error in range(16) if error not in sparing] or sparing
    channel: dict[str, float] = defaultdict(float)
    for errors, chance in ((sparing, alone), (flipping, with_flip)):
        if chance:
            for error in errors:
                channel[paulis.to_label(error, 2)] += chance / len(errors)
    return channel

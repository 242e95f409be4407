"""Sampling circuits that differ only by Paulis, with stim.

Each circuit gets one ideal reference sample. The noise does not depend on the Paulis, so a single
``FlipSimulator`` finds how the shots of all of them differ from their references. Noise that
depends on a qubit's value acts next to a projection, where that value is a classical bit.

Qubits with coherent errors have a reference for each shot instead, as ``clusters.py`` describes.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import stim

from ..clifford import local, paulis
from ..noise.channels import ErrorsByLabel
from ..program.operations import (
    ConditionalPauli,
    Measurement,
    MultiQubitGate,
    Operation,
    Reset,
    ResetPulse,
    SingleQubitRun,
)
from .angles import McmPhase
from .clusters import ClusterProgram, ClusterStates, ClusterStep
from .noise import DeviceNoise
from .operation_noise import OperationNoise, PauliNoise
from .projection import Projection
from .rotations import NOT_CLIFFORD, NotClifford, Rotations, SimulatedCircuit
from .stim_text import (
    NAMES,
    exclusive_errors,
    flip_error,
    gate_text,
    generator_errors,
    pauli_text,
    pulse_errors,
)

#: For the X, Y and Z axis, the Clifford that turns it into Z.
_TO_Z = local.INVERSE[local.FROM_Z[[1, 3, 2]]]

_STIM_Z = 3

#: The text of a round recurs, and is parsed once. Those of whole circuits and of blocks would only
#: fill memory.
_LONGEST_RECURRING = 100_000
_recurring = lru_cache(maxsize=64)(stim.Circuit)


def _parsed(text: str) -> stim.Circuit:
    return stim.Circuit(text) if len(text) > _LONGEST_RECURRING else _recurring(text)


class _NoisyMeasurement(NamedTuple):
    clbit: int
    projection: Projection
    #: The entries of stim's record that tell of a leak in the gates before.
    heralds: list[int]
    #: The device's qubit, and the phases that it gives qubits in clusters.
    qubit: int
    phases: list[McmPhase]


class _SamplingStep(NamedTuple):
    """What runs without a stop, and what it then stops for."""

    circuit: stim.Circuit
    on_clusters: ClusterStep
    measurements: Sequence[_NoisyMeasurement]
    conditionals: Sequence[ConditionalPauli]
    #: The device's qubits that are reset in clusters.
    resets: Sequence[int]


class StimSampler:
    """A circuit with its noise, for all twirls whose runs are those of ``twirl`` up to Paulis."""

    def __init__(self, circuit: SimulatedCircuit, twirl: Rotations, noise: DeviceNoise):
        self._circuit = circuit
        active = circuit.program.active
        #: stim's number for each of the device's qubits.
        self._index = {q: i for i, q in enumerate(active)}
        self._noise = OperationNoise(noise)
        self._noise.warn_of_unlearned_resets(circuit.schedule.operations)
        self._clusters = ClusterProgram(circuit.schedule, self._index, self._noise)
        # The texts of the noise recur in every cycle, so each is written once.
        self._pulse_texts: dict[tuple[int, int], str] = {}
        self._texts_around: dict[object, tuple[str, str]] = {}
        self._leak_texts: dict[MultiQubitGate, list[tuple[int, str]]] = {}
        self._projections: dict[object, Projection] = {}
        #: The measurements in stim's record so far, and for each qubit those among them that tell
        #: whether it has leaked in a gate since its last readout.
        self._recorded = 0
        self._heralds: dict[int, list[int]] = defaultdict(list)
        self._cliffords = twirl.cliffords.tolist()
        #: The line of each single-qubit Clifford. Axes: qubit, Clifford.
        self._tokens = np.array(
            [f"{NAMES[c]} {i}\n" for i in self._index.values() for c in range(local.NUM_CLIFFORDS)],
            dtype=object,
        ).reshape(-1, local.NUM_CLIFFORDS)
        others = np.flatnonzero(twirl.cliffords == NOT_CLIFFORD)
        #: For each run that is no Clifford, the direction that it turns into Z.
        self._directions = dict(zip(others.tolist(), twirl.axes, strict=True))
        self._axes = dict.fromkeys(self._directions, 2)
        self._awaiting_readout: set[int] = set()
        self._state = stim.TableauSimulator(seed=0)
        self._ideal: list[str] = []
        self._runs: list[tuple[int, int]] = [(0, 0)] * len(twirl.cliffords)
        self._steps: list[_SamplingStep] = []
        #: Two clbits, and the chance that both are wrong.
        self._joint_misreads: list[tuple[int, int, float]] = []

        #: The text since the last step.
        self._pending = [
            flip_error(self._noise.of_qubit(qubit).preparation_error, index)
            for qubit, index in self._index.items()
        ]
        self._pending.append(self._random_phases(active))
        for _, operations in sorted(circuit.schedule.levels.items()):
            self._add_level(operations)
        self._require_not_rotated(active)
        self._clusters.warn_of_large_clusters()
        #: For each run, its place among the ideal operations, and its qubit.
        self._run_places = np.array(self._runs, dtype=int).reshape(-1, 2).T
        self._ideal_tokens = np.array(self._ideal, dtype=object)
        #: The most shots that :meth:`sample` should be given at once.
        self.most_shots = self._clusters.most_shots
        #: Tells this circuit from others, the same way in every process.
        self.fingerprint = hashlib.blake2b(f"{active}{self._ideal}".encode()).digest()

    def _add_level(self, operations: list[Operation]) -> None:
        """Add simultaneous operations. stim stops for conditions, and after measurements.

        It also stops after a reset in a cluster, which measures the state vectors.
        """
        measurements, conditionals = [], []
        for operation in operations:
            if isinstance(operation, SingleQubitRun):
                self._pending.append(self._run_text(operation))
            elif isinstance(operation, Measurement):
                measurements.append(operation)
            elif isinstance(operation, ConditionalPauli):
                conditionals.append(operation)
            else:
                self._pending.append(self._text(operation))
                if isinstance(operation, Reset) and operation.qubits[0] in self._clusters:
                    self._stop(resets=operation.qubits)
        if conditionals:
            self._require_not_rotated([pauli.qubits[0] for pauli in conditionals])
            self._stop(conditionals=conditionals)
            self._pending = [
                self._noise_around(x)[1] for x in conditionals if isinstance(x, ResetPulse)
            ]
        if measurements:
            qubits = [measurement.qubits[0] for measurement in measurements]
            self._awaiting_readout.difference_update(qubits)
            before, after = zip(*map(self._noise_around, measurements), strict=True)
            self._pending += before
            phases = list(map(self._prepare_phases, self._noise.mcm_phases(measurements)))
            projection = self._ideally(f"M {' '.join(str(self._index[q]) for q in qubits)}\n")
            self._pending.append(projection)
            self._stop(measurements=list(map(self._with_noise, measurements, phases)))
            self._recorded += len(measurements)
            for first, second, chance in self._noise.joint_misreads(measurements):
                self._joint_misreads.append((first.clbit, second.clbit, chance))
            self._pending = [*after, self._random_phases(qubits)]

    def _stop(
        self,
        measurements: Sequence[_NoisyMeasurement] = (),
        conditionals: Sequence[ConditionalPauli] = (),
        resets: Sequence[int] = (),
    ) -> None:
        """Make a step of the pending text."""
        circuit, on_clusters = _parsed("".join(self._pending)), self._clusters.close_step()
        self._steps.append(_SamplingStep(circuit, on_clusters, measurements, conditionals, resets))
        self._pending = []

    def _random_phases(self, qubits: Iterable[int]) -> str:
        """Return a random Z on qubits that have just been projected, unless stim adds it itself.

        That Z is what makes later outcomes random. A cluster's frames must hold only errors, so
        with any cluster stim's own is turned off.
        """
        if not self._clusters.places:
            return ""
        targets = " ".join(str(self._index[q]) for q in qubits if q not in self._clusters)
        return f"Z_ERROR(0.5) {targets}\n" if targets else ""

    def _hand_over(self, qubit: int) -> str:
        """Return the text that passes a qubit's errors so far to its cluster's state vectors."""
        text = self._clusters.hand_over(qubit, entry=self._recorded)
        self._recorded += 2
        return text

    def _prepare_phases(self, phases: list[McmPhase]) -> list[McmPhase]:
        """Return the phases that act on clusters, and add the others as twirled."""
        for phase in phases:
            if phase.qubit in self._clusters:
                self._pending.append(self._hand_over(phase.qubit))
            else:
                self._pending.append(self._channel_text((phase.qubit,), phase.twirled))
        return [phase for phase in phases if phase.qubit in self._clusters]

    def _ideally(self, text: str) -> str:
        """Note a noiseless operation, which the reference sample has too."""
        self._ideal.append(text)
        if self._directions:
            self._state.do(_parsed(text))
        return text

    def _channel_text(self, qubits: tuple[int, ...], channel: ErrorsByLabel) -> str:
        return exclusive_errors(
            (pauli_text(label[::-1], qubits, self._index), p) for label, p in channel.items()
        )

    def _noise_text(self, noise: PauliNoise, operation: Operation) -> str:
        text = "".join(self._channel_text(*placed) for placed in noise.channels)
        if noise.flip:
            text += flip_error(noise.flip, self._index[operation.qubits[0]])
        return text + generator_errors(noise.generators, self._index)

    def _text(self, operation: Operation) -> str:
        """Return a gate, a reset, a wait or a barrier with its noise, in stim's language."""
        before, after = self._noise_around(operation)
        if isinstance(operation, Reset):
            self._awaiting_readout.discard(operation.qubits[0])
            reset = self._ideally(f"R {self._index[operation.qubits[0]]}\n")
            return reset + self._random_phases(operation.qubits) + after
        if isinstance(operation, MultiQubitGate):
            self._require_not_rotated(operation.qubits)
            return before + self._gate_with_rotation(operation) + after + self._leaks(operation)
        return after

    def _gate_with_rotation(self, gate: MultiQubitGate) -> str:
        """Return a gate. Its coherent error is left to its cluster, or else is twirled."""
        text = self._ideally(gate_text(gate.name, *(self._index[q] for q in gate.qubits)))
        rotation = self._noise.gate_rotation(gate)
        if gate.qubits[0] not in self._clusters:
            return text + self._channel_text(gate.qubits, rotation.twirled) if rotation else text
        handing_over = "".join(map(self._hand_over, gate.qubits)) if rotation else ""
        self._clusters.add_gate(gate)
        return handing_over + text

    def _leaks(self, gate: MultiQubitGate) -> str:
        """Return a gate's leaks. Each also flips a spare qubit, whose reading heralds it."""
        if (texts := self._leak_texts.get(gate)) is None:
            spare, texts = len(self._index), self._leak_texts.setdefault(gate, [])
            for q, channel in self._noise.gate_leaks(gate):
                errors = (
                    (f"{pauli_text(label[::-1], gate.qubits, self._index)} X{spare}", chance)
                    for label, chance in channel.items()
                )
                texts.append((q, f"{exclusive_errors(errors)}MR {spare}\n"))
        for q, _ in texts:
            self._heralds[q].append(self._recorded)
            self._recorded += 1
        return "".join(text for _, text in texts)

    def _noise_around(self, operation: Operation) -> tuple[str, str]:
        """Return the Pauli noise before and after an operation, or an MCM's projection."""
        key = _without_clbit(operation) if isinstance(operation, Measurement) else operation
        if isinstance(operation, ResetPulse):
            key = operation.name, operation.qubits
        if (texts := self._texts_around.get(key)) is None:
            before, after = (self._noise_text(x, operation) for x in self._noise.around(operation))
            texts = self._texts_around[key] = before, after
        return texts

    def _run_text(self, run: SingleQubitRun) -> str:
        (qubit,), number = run.qubits, run.number
        i, flip = self._index[qubit], ""
        self._require_not_rotated(run.qubits)
        if qubit in self._clusters:
            if number in self._directions:
                raise _inexact(qubit, "coherent errors")
            self._clusters.add_run(run)
        if number in self._directions:
            # On a Pauli eigenstate that is measured next, any rotation is a chance to flip:
            # (1 − |cos θ|)/2, with θ between the state's axis and the one that is turned into Z.
            if not (axis := self._state.peek_bloch(i)[0]):
                raise _inexact(qubit, "is entangled")
            self._axes[number] = axis - 1
            self._cliffords[number] = _TO_Z[axis - 1]
            cosine = self._directions[number][axis - 1]
            flip = f"X_ERROR({max(1 - abs(cosine), 0) / 2}) {i}\n"
            self._awaiting_readout.add(qubit)
        self._runs[number] = len(self._ideal), i
        text = self._ideally(self._tokens[i, local.WITHOUT_PAULI[self._cliffords[number]]]) + flip
        pulses = self._circuit.runs.pulses[number]
        if (key := (qubit, pulses)) not in self._pulse_texts:
            error = self._noise.of_qubit(qubit).one_qubit_error
            self._pulse_texts[key] = pulse_errors(error, pulses, i)
        return text + self._pulse_texts[key]

    def _require_not_rotated(self, qubits: tuple[int, ...] | list[int]) -> None:
        if self._awaiting_readout and (stray := self._awaiting_readout.intersection(qubits)):
            raise _inexact(min(stray), "is not measured next")

    def _with_noise(self, measurement: Measurement, phases: list[McmPhase]) -> _NoisyMeasurement:
        (qubit,) = measurement.qubits
        if (key := _without_clbit(measurement)) not in self._projections:
            self._projections[key] = self._noise.projection(measurement, self._index[qubit])
        heralds = self._heralds.pop(qubit, [])
        return _NoisyMeasurement(measurement.clbit, self._projections[key], heralds, qubit, phases)

    def _reference(self, rotations: Rotations) -> np.ndarray:
        """Return one ideal outcome of each measurement. Those in clusters are not used."""
        if len(self._clusters.places) == len(self._index):
            return np.zeros(sum(len(step.measurements) for step in self._steps), dtype=bool)
        cliffords = rotations.cliffords
        if self._axes:
            axes, cliffords = np.array(list(self._axes.values())), cliffords.copy()
            downward = rotations.axes[np.arange(len(axes)), axes] < 0
            cliffords[list(self._axes)] = local.THEN[_TO_Z[axes], downward.astype(int)]
        tokens = self._ideal_tokens.copy()
        tokens[self._run_places[0]] = self._tokens[self._run_places[1], cliffords]
        return stim.Circuit("".join(tokens.tolist())).reference_sample()

    def sample(self, circuits: list[Rotations], shots: int, rng: np.random.Generator) -> np.ndarray:
        """Return the clbits of every shot, with shape (clbits, circuits × shots)."""
        size = len(circuits) * shots
        references = iter(np.array([self._reference(c) for c in circuits], dtype=np.uint8).T)
        frames = stim.FlipSimulator(
            batch_size=size,
            num_qubits=len(self._index),
            seed=int(rng.integers(2**63)),
            disable_stabilizer_randomization=bool(self._clusters.places),
        )
        states = ClusterStates(self._clusters, circuits, shots, rng)
        record = np.zeros((self._circuit.schedule.num_clbits, size), dtype=np.uint8)
        leaked = [np.zeros(0, dtype=int) for _ in self._index]
        for circuit, on_clusters, measurements, conditionals, resets in self._steps:
            frames.do(circuit)
            states.advance(on_clusters, frames)
            states.reset(resets)
            # The references lack the conditional Paulis, which are thus like errors.
            for letter in {pauli.letter for pauli in conditionals}:
                mask = np.zeros((len(self._index), size), dtype=bool)
                for pauli in (pauli for pauli in conditionals if pauli.letter == letter):
                    mask[self._index[pauli.qubits[0]]] = pauli.condition.holds(record)
                frames.broadcast_pauli_errors(pauli=paulis.LETTERS[letter], mask=mask)
            for back, measurement in enumerate(measurements, start=-len(measurements)):
                reference = next(references).repeat(shots)
                if measurement.qubit in self._clusters:
                    reference = states.project(measurement.qubit)
                packed = frames.get_measurement_flips(record_index=back, bit_packed=True)
                bits = reference ^ np.unpackbits(packed, count=size, bitorder="little")
                clbit, projection = measurement.clbit, measurement.projection
                qubit = projection.qubit
                record[clbit], projected, changed, leaked[qubit] = projection.read(
                    bits, leaked[qubit], _heralded(frames, measurement.heralds), rng
                )
                states.add_phases(measurement.phases, projected)
                if not len(changed):
                    continue
                # stim counts I, X, Y, Z as 0 to 3. A measured qubit's Z frame must stay random.
                phases = _STIM_Z * rng.integers(2, size=len(changed))
                codes = bits[changed] ^ reference[changed] ^ phases
                for shot, code in zip(changed.tolist(), codes.tolist(), strict=True):
                    frames.set_pauli_flip(code, qubit_index=qubit, instance_index=shot)
        for first, second, chance in self._joint_misreads:
            wrong = rng.choice(size, rng.binomial(size, chance), replace=False)
            record[first, wrong] ^= 1
            record[second, wrong] ^= 1
        return record[: self._circuit.program.num_clbits]


def _without_clbit(measurement: Measurement) -> tuple[object, ...]:
    """Return all that a measurement's noise depends on."""
    return type(measurement), measurement.name, measurement.qubits, measurement.idle_seconds


def _heralded(frames: stim.FlipSimulator, heralds: list[int]) -> np.ndarray:
    """Return the shots in which any of some entries of the record is 1."""
    if not heralds:
        return np.zeros(0, dtype=int)
    each = [frames.get_measurement_flips(record_index=k, bit_packed=True) for k in heralds]
    packed = np.bitwise_or.reduce(each)
    return np.flatnonzero(np.unpackbits(packed, count=frames.batch_size, bitorder="little"))


def _inexact(qubit: int, why: str) -> NotClifford:
    return NotClifford(f"Qubit {qubit} has a rotation that is no Clifford, and {why}.")

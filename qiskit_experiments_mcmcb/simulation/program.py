"""Sampling circuits that differ only by Paulis, with stim.

Each circuit gets one ideal reference sample. The noise does not depend on the Paulis, so a single
``FlipSimulator`` finds how the shots of all of them differ from their references. Noise that
depends on a qubit's value acts next to a projection, where that value is a classical bit.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import stim

from ..design import local
from .event_noise import EventNoise, Side
from .noise import DeviceNoise
from .projection import Projection
from .reader import NOT_CLIFFORD, Event, NotClifford, Rotations, Structure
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


class _Reading(NamedTuple):
    clbit: int
    projection: Projection
    #: The entries of stim's record that tell of a leak in the gates before.
    heralds: list[int]


class Program:
    """A structure with its noise, for the circuits whose segments are ``sample``'s up to Paulis."""

    def __init__(self, structure: Structure, sample: Rotations, noise: DeviceNoise):
        self._structure = structure
        self._index = {q: i for i, q in enumerate(structure.active)}
        self._texts: dict[object, str] = {}
        self._around: dict[object, tuple[str, str]] = {}
        self._projections: dict[object, Projection] = {}
        self._event_noise = EventNoise(noise)
        #: The measurements in stim's record so far, and for each qubit those among them that tell
        #: whether it has leaked in a gate since its last readout.
        self._recorded = 0
        self._heralds: dict[int, list[int]] = defaultdict(list)
        self._gate_leaks: dict[Event, list[tuple[int, str]]] = {}
        self._cliffords = sample.cliffords.tolist()
        #: The line of each one-qubit Clifford. Axes: qubit, Clifford.
        self._tokens = np.array(
            [f"{NAMES[c]} {i}\n" for i in self._index.values() for c in range(local.NUM_CLIFFORDS)],
            dtype=object,
        ).reshape(-1, local.NUM_CLIFFORDS)
        others = np.flatnonzero(sample.cliffords == NOT_CLIFFORD)
        #: For each segment that is no Clifford, the direction that it turns into Z.
        self._directions = dict(zip(others.tolist(), sample.axes, strict=True))
        self._axes = dict.fromkeys(self._directions, 2)
        self._awaiting_readout: set[int] = set()
        self._state = stim.TableauSimulator(seed=0)
        self._ideal: list[str] = []
        self._segments: list[tuple[int, int]] = [(0, 0)] * len(sample.cliffords)
        self._steps: list[tuple[stim.Circuit, list[_Reading], list[Event]]] = []
        #: Two clbits, and the chance that both are wrong.
        self._joint_misreads: list[tuple[int, int, float]] = []

        pending = [
            flip_error(self._event_noise.of_qubit(qubit).preparation_error, index)
            for qubit, index in self._index.items()
        ]
        for level in sorted(structure.levels):
            events = structure.levels[level]
            reads = [e for e in events if e.kind in ("mcm", "readout")]
            pending += [self._text(e) for e in events if e.kind not in ("mcm", "readout")]
            if conditionals := [event for event in events if event.kind == "conditional"]:
                self._require_not_rotated([event.qubits[0] for event in conditionals])
                self._steps.append((_parsed("".join(pending)), [], conditionals))
                pending = []
            if reads:
                self._awaiting_readout.difference_update(event.qubits[0] for event in reads)
                before, after = zip(*map(self._noise_around, reads), strict=True)
                projection = self._ideally(f"M {' '.join(self._targets(e) for e in reads)}\n")
                circuit = _parsed("".join((*pending, *before, projection)))
                self._steps.append((circuit, [self._reading(e) for e in reads], []))
                self._recorded += len(reads)
                for first, second, chance in self._event_noise.joint_misreads(reads):
                    self._joint_misreads.append((first.number, second.number, chance))
                pending = list(after)
        self._require_not_rotated(structure.active)
        #: For each segment, its place among the ideal operations, and its qubit.
        self._segment_places = np.array(self._segments, dtype=int).reshape(-1, 2).T
        self._ideal_tokens = np.array(self._ideal, dtype=object)
        #: Tells this program from others, the same way in every process.
        self.fingerprint = hashlib.blake2b(f"{structure.active}{self._ideal}".encode()).digest()

    def _targets(self, event: Event) -> str:
        return " ".join(str(self._index[q]) for q in event.qubits)

    def _ideally(self, text: str) -> str:
        """Note a noiseless operation, which the reference sample has too."""
        self._ideal.append(text)
        if self._directions:
            self._state.do(_parsed(text))
        return text

    def _side_text(self, side: Side, event: Event) -> str:
        text = "".join(
            exclusive_errors(
                (pauli_text(label[::-1], qubits, self._index), p) for label, p in channel.items()
            )
            for qubits, channel in side.channels
        )
        if side.flip:
            text += flip_error(side.flip, self._index[event.qubits[0]])
        return text + generator_errors(side.generators, self._index)

    def _text(self, event: Event) -> str:
        """Return an event other than a measurement in stim's language."""
        if event.kind == "segment":
            return self._segment_text(event)
        ideal = ""
        if event.kind == "reset":
            ideal = self._ideally(f"R {self._targets(event)}\n")
            self._awaiting_readout.discard(event.qubits[0])
        elif event.kind == "gate":
            self._require_not_rotated(event.qubits)
            ideal = self._ideally(gate_text(event.name, *(self._index[q] for q in event.qubits)))
        before, after = self._noise_around(event)
        return before + ideal + after + (self._leaks(event) if event.kind == "gate" else "")

    def _leaks(self, gate: Event) -> str:
        """Return a gate's leaks. Each also flips a spare qubit, whose reading heralds it."""
        gate = gate._replace(number=0)
        if gate not in self._gate_leaks:
            spare, self._gate_leaks[gate] = len(self._index), []
            for q, channel in self._event_noise.gate_leaks(gate):
                errors = (
                    (f"{pauli_text(label[::-1], gate.qubits, self._index)} X{spare}", chance)
                    for label, chance in channel.items()
                )
                self._gate_leaks[gate].append((q, f"{exclusive_errors(errors)}MR {spare}\n"))
        for q, _ in self._gate_leaks[gate]:
            self._heralds[q].append(self._recorded)
            self._recorded += 1
        return "".join(text for _, text in self._gate_leaks[gate])

    def _noise_around(self, event: Event) -> tuple[str, str]:
        """Return the Pauli noise before and after an event, or an MCM's projection."""
        if (key := event._replace(number=0)) not in self._around:
            before, after = self._event_noise.around(event)
            self._around[key] = self._side_text(before, event), self._side_text(after, event)
        return self._around[key]

    def _segment_text(self, event: Event) -> str:
        (qubit,), segment = event.qubits, event.number
        i, flip = self._index[qubit], ""
        self._require_not_rotated(event.qubits)
        if segment in self._directions:
            # On a Pauli eigenstate that is measured next, any rotation is a chance to flip:
            # (1 − |cos θ|)/2, with θ between the state's axis and the one that is turned into Z.
            if not (axis := self._state.peek_bloch(i)[0]):
                raise _inexact(qubit, "is entangled")
            self._axes[segment] = axis - 1
            self._cliffords[segment] = _TO_Z[axis - 1]
            cosine = self._directions[segment][axis - 1]
            flip = f"X_ERROR({max(1 - abs(cosine), 0) / 2}) {i}\n"
            self._awaiting_readout.add(qubit)
        self._segments[segment] = len(self._ideal), i
        text = self._ideally(self._tokens[i, local.WITHOUT_PAULI[self._cliffords[segment]]]) + flip
        pulses = self._structure.pulses[segment]
        if (key := (qubit, pulses)) not in self._texts:
            error = self._event_noise.of_qubit(qubit).one_qubit_error
            self._texts[key] = pulse_errors(error, pulses, i)
        return text + self._texts[key]

    def _require_not_rotated(self, qubits: tuple[int, ...] | list[int]) -> None:
        if self._awaiting_readout and (stray := self._awaiting_readout.intersection(qubits)):
            raise _inexact(min(stray), "is not measured next")

    def _reading(self, event: Event) -> _Reading:
        """Return a measurement's clbit and its noise."""
        (qubit,) = event.qubits
        if (key := (event.kind, event.name, qubit)) not in self._projections:
            self._projections[key] = self._event_noise.projection(event, self._index[qubit])
        return _Reading(event.number, self._projections[key], self._heralds.pop(qubit, []))

    def _reference(self, rotations: Rotations) -> np.ndarray:
        cliffords = rotations.cliffords
        if self._axes:
            axes, cliffords = np.array(list(self._axes.values())), cliffords.copy()
            downward = rotations.axes[np.arange(len(axes)), axes] < 0
            cliffords[list(self._axes)] = local.THEN[_TO_Z[axes], downward.astype(int)]
        tokens = self._ideal_tokens.copy()
        tokens[self._segment_places[0]] = self._tokens[self._segment_places[1], cliffords]
        return stim.Circuit("".join(tokens.tolist())).reference_sample()

    def sample(self, circuits: list[Rotations], shots: int, rng: np.random.Generator) -> np.ndarray:
        """Return the clbits of every shot, with shape (clbits, circuits × shots)."""
        size = len(circuits) * shots
        references = iter(np.array([self._reference(c) for c in circuits], dtype=np.uint8).T)
        frames = stim.FlipSimulator(
            batch_size=size, num_qubits=len(self._index), seed=int(rng.integers(2**63))
        )
        record = np.zeros((self._structure.num_clbits, size), dtype=np.uint8)
        leaked = [np.zeros(0, dtype=int) for _ in self._index]
        for circuit, readings, conditionals in self._steps:
            frames.do(circuit)
            for event in conditionals:  # which the references lack, and so are like errors
                mask = np.zeros((len(self._index), size), dtype=bool)
                mask[self._index[event.qubits[0]]] = event.condition.holds(record)
                frames.broadcast_pauli_errors(pauli=event.name, mask=mask)
            for back, (clbit, projection, heralds) in enumerate(readings, start=-len(readings)):
                packed = frames.get_measurement_flips(record_index=back, bit_packed=True)
                reference, qubit = next(references), projection.qubit
                bits = np.unpackbits(packed, count=size, bitorder="little")
                bits.reshape(-1, shots)[:] ^= reference[:, None]
                record[clbit], changed, leaked[qubit] = projection.read(
                    bits, leaked[qubit], _heralded(frames, heralds), rng
                )
                if not len(changed):
                    continue
                # stim counts I, X, Y, Z as 0 to 3. A measured qubit's Z frame must stay random.
                phases = _STIM_Z * rng.integers(2, size=len(changed))
                codes = bits[changed] ^ reference[changed // shots] ^ phases
                for shot, code in zip(changed.tolist(), codes.tolist(), strict=True):
                    frames.set_pauli_flip(code, qubit_index=qubit, instance_index=shot)
        for first, second, chance in self._joint_misreads:
            wrong = rng.choice(size, rng.binomial(size, chance), replace=False)
            record[first, wrong] ^= 1
            record[second, wrong] ^= 1
        return record


def _heralded(frames: stim.FlipSimulator, heralds: list[int]) -> np.ndarray:
    """Return the shots in which any of some entries of the record is 1."""
    if not heralds:
        return np.zeros(0, dtype=int)
    each = [frames.get_measurement_flips(record_index=k, bit_packed=True) for k in heralds]
    packed = np.bitwise_or.reduce(each)
    return np.flatnonzero(np.unpackbits(packed, count=frames.batch_size, bitorder="little"))


def _inexact(qubit: int, why: str) -> NotClifford:
    return NotClifford(f"Qubit {qubit} has a rotation that is no Clifford, and {why}.")

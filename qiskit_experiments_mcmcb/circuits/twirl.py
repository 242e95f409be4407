"""The one-qubit Cliffords of a twirled circuit, drawn for all its cycles at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import stim

from ..design import local, paulis
from ..design.design import Design
from ..design.local import INVERSE, THEN
from ..design.settings import Setting
from .native import NativeGate, append_to, basis_layer, image_table

#: Added to a Clifford's index when ``rotation_angle`` follows it.
ROTATED = local.NUM_CLIFFORDS


class Twirls(NamedTuple):
    """For each of some circuits, every layer's ``cliffords`` in order, and each clbit's flip."""

    cliffords: np.ndarray
    flips: np.ndarray


class Twirler:
    """Draws the twirls of one setting.

    A cycle is a layer on all qubits and the gate, then a layer on all qubits and the MCM; either
    half may be absent, and a ``"layer"`` setting has one layer alone. A last layer precedes the
    last readout.
    """

    def __init__(self, design: Design, setting: Setting, native: NativeGate | None):
        self._design = design
        self._measured, self._bare = list(setting.measured), setting.kind == "layer"
        self._twirled = design.twirls_mcms(setting)
        self._native = native if setting.turns else None
        self._prepare = basis_layer(setting.basis, design.num_qubits)
        if self._native is not None:
            enter, leave = (
                np.array([local.cliffords_of(turn[side]) for turn in setting.turns])
                for side in (0, 1)
            )
            leave[-1] = THEN[leave[-1], self._sign_correction(enter, leave)]
            self._before = THEN[enter, self._native.entry]
            self._after = THEN[self._native.exit, leave]

    def _sign_correction(self, enter: np.ndarray, leave: np.ndarray) -> np.ndarray:
        """Return the Paulis after one period that make every observable +1."""
        period = stim.Tableau(self._design.num_qubits)
        append_to(period, self._prepare)
        for before, after in zip(enter, leave, strict=True):
            append_to(period, before)
            period = period.then(self._design.model.gate.tableau)
            append_to(period, after)
        append_to(period, INVERSE[self._prepare])
        simulator = stim.TableauSimulator(seed=0)
        simulator.do_tableau(period, range(len(period)))
        # Any possible outcome has the right parities; take 0 wherever there is a choice.
        ones = np.zeros(len(period), dtype=np.uint8)
        for q in range(len(period)):
            ones[q] = simulator.peek_z(q) == -1
            simulator.postselect_z(q, desired_value=bool(ones[q]))
        return THEN[THEN[INVERSE[self._prepare], ones], self._prepare]

    def draw(self, depth: int, rngs: Sequence[np.random.Generator]) -> Twirls:
        """Draw a circuit from each generator. Layers have the axes: circuit, cycle, qubit."""

        def random(high: int, *shape: int) -> np.ndarray:
            return np.array([rng.integers(high, size=shape, dtype=np.uint8) for rng in rngs])

        n, measured = self._design.num_qubits, self._measured
        gate_twirl, mcm_twirl, phases = random(4, 3, depth, n).swapaxes(0, 1)
        # Each layer is known up to what the operation before it leaves to be undone, ``to_undo``.
        layers: list[np.ndarray] = []
        to_undo = np.zeros_like(gate_twirl)
        if self._native is not None:
            slot = np.arange(depth) % len(self._before)
            inner, frame = through_gate(self._design, self._native, gate_twirl.copy(), random)
            layers += [THEN[self._before[slot], gate_twirl], *inner]
            to_undo = THEN[frame, self._after[slot]]
        if self._bare:
            layers, to_undo = [gate_twirl], gate_twirl
        if measured:
            if not self._twirled:
                mcm_twirl[..., measured] &= paulis.Z
            layers.append(THEN[to_undo, mcm_twirl])
            to_undo = mcm_twirl.copy()
            to_undo[..., measured] ^= phases[..., measured] & paulis.Z
        to_undo = np.concatenate([np.tile(self._prepare, (len(rngs), 1, 1)), to_undo], axis=1)
        last_flips = random(2, n)
        last = THEN[THEN[to_undo[:, -1], INVERSE[self._prepare]], last_flips]
        if not layers:
            return Twirls(last, last_flips)
        layers[0] = THEN[to_undo[:, :-1], layers[0]]
        if measured and self._design.angle:
            layers[-1][..., measured] += ROTATED
        cycles, flips = np.concatenate(layers, axis=2), mcm_twirl[..., measured] & paulis.X
        return Twirls(
            np.hstack([cycles.reshape(len(rngs), -1), last]),
            np.hstack([flips.reshape(len(rngs), -1), last_flips]),
        )


def through_gate(
    design: Design, native: NativeGate, frame: np.ndarray, random: Callable[..., np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the layers inside the gate, and what the twirl ``frame`` becomes in it.

    A Pauli P before a Clifford G is G P G† after it, and that is what the next layer undoes.
    """
    layers = []
    for moment in native.moments:
        if moment.layer:
            qubits = list(moment.layer)
            base = np.array(list(moment.layer.values()), dtype=np.uint8)
            fresh = np.zeros_like(frame[..., qubits])
            if design.model_name == "local":  # each gate's noise is twirled apart
                fresh = random(4, *fresh.shape[1:])
            layers.append(THEN[base, fresh])
            turned = local.IMAGES[local.PERMUTATION_OF[base], frame[..., qubits]]
            frame[..., qubits] = turned ^ fresh
        a, b = np.array([step.qubits for step in moment.gates]).T
        tables = np.array([image_table(step.images) for step in moment.gates])
        images = tables[np.arange(len(a)), frame[..., a] + 4 * frame[..., b]]
        frame[..., b], frame[..., a] = np.divmod(images, 4)
    return layers, frame

"""The single-qubit Cliffords of a twirled circuit, drawn for all its cycles at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import stim

from ..clifford import local, paulis
from ..clifford.local import INVERSE, THEN
from ..design.design import Design
from ..design.kinds import ModelKind, SettingKind
from ..design.settings import Setting
from .native import NativeGate, append_to, basis_layer, image_table

#: Added to a Clifford's index when ``rotation_angle`` follows it.
ROTATED = local.NUM_CLIFFORDS


class Twirls(NamedTuple):
    """Some twirled circuits: the ``cliffords`` of their layers, and the clbits that they invert.

    Axes: circuit, and Clifford or clbit.
    """

    cliffords: np.ndarray
    flips: np.ndarray


class Twirler:
    """Draws the Pauli twirls of one setting, which sample the average in Eq. (2) of the paper.

    A cycle is a layer on all qubits and the gate, then a layer on all qubits and the MCM; either
    half may be absent, and a ``"layer"`` setting has one layer alone. A reset has a layer of its
    own, and so has the last readout. Between blocks there is a layer and an MCM.

    Each layer is one Clifford on each qubit: the product of what undoes the last twirl, the
    setting's local Cliffords, and the next twirl. The Paulis I, X, Z and Y are the Cliffords 0 to
    3, so they index ``THEN`` as they are, and multiply by XOR.
    """

    def __init__(self, design: Design, setting: Setting, native: NativeGate | None):
        self._design = design
        self._measured = list(setting.measured)
        self._resets = list(setting.resets)
        self._reset_reads = setting.kind is SettingKind.MEASURE_RESET
        self._blocks = setting.blocks
        self._layers_only = setting.kind is SettingKind.LAYER
        self._twirls_mcms = design.twirls_mcms(setting)
        self._native = native if setting.has_gate else None
        self._prepare = basis_layer(setting.basis, design.num_qubits)
        if self._native is not None:
            # Axes: cycle of the setting's period, qubit.
            local_before = np.array(
                [local.cliffords_of(before) for before, _ in setting.local_cliffords]
            )
            local_after = np.array(
                [local.cliffords_of(after) for _, after in setting.local_cliffords]
            )
            correction = self._sign_correction(local_before, local_after)
            local_after[-1] = THEN[local_after[-1], correction]
            self._before = THEN[local_before, self._native.entry]
            self._after = THEN[self._native.exit, local_after]

    def _sign_correction(self, local_before: np.ndarray, local_after: np.ndarray) -> np.ndarray:
        """Return the Paulis after one period that make every observable +1.

        A period takes each observable back to itself up to a sign. Run without noise from the
        prepared state, it gives readings whose parities are those signs. Flipping each qubit that
        read 1 makes all the parities even.
        """
        period = stim.Tableau(self._design.num_qubits)
        append_to(period, self._prepare)
        for before, after in zip(local_before, local_after, strict=True):
            append_to(period, before)
            period = period.then(self._design.model.gate.tableau)
            append_to(period, after)
        append_to(period, INVERSE[self._prepare])
        simulator = stim.TableauSimulator(seed=0)
        simulator.do_tableau(period, range(len(period)))
        # Any possible outcome has the right parities; take 0 wherever there is a choice.
        readings = np.zeros(len(period), dtype=np.uint8)
        for q in range(len(period)):
            readings[q] = simulator.peek_z(q) == -1
            simulator.postselect_z(q, desired_value=bool(readings[q]))
        # As a Clifford, a reading of 1 is X. It acts in the frame of the readout.
        return THEN[THEN[INVERSE[self._prepare], readings], self._prepare]

    def draw(self, depth: int, rngs: Sequence[np.random.Generator]) -> Twirls:
        """Draw a circuit from each generator. Layers have the axes: circuit, cycle, qubit.

        An MCM is twirled by a Pauli P before it and P again after it, so its reading is inverted
        where P is X or Y. A random Z after it removes any coherence that the MCM has left. An X at
        random before the last readout symmetrises the misreads of 0 and of 1.
        """

        def random(high: int, *shape: int) -> np.ndarray:
            return np.array([rng.integers(high, size=shape, dtype=np.uint8) for rng in rngs])

        n = self._design.num_qubits
        measured = self._measured
        num_circuits = len(rngs)
        # Three random Paulis for each cycle and qubit, in one draw.
        gate_twirl, mcm_twirl, dephasing = random(4, 3, depth, n).swapaxes(0, 1)

        # ``pending`` is the Clifford that the next layer must begin with, to undo the last twirl.
        layers: list[np.ndarray] = []
        pending = np.zeros_like(gate_twirl)
        if self._native is not None:
            cycle_in_period = np.arange(depth) % len(self._before)
            inner_layers, twirl_after_gate = through_gate(
                self._design, self._native, gate_twirl.copy(), random
            )
            layers.append(THEN[self._before[cycle_in_period], gate_twirl])
            layers += inner_layers
            pending = THEN[twirl_after_gate, self._after[cycle_in_period]]
        if self._layers_only:
            layers = [gate_twirl]
            pending = gate_twirl
        if measured:
            if not self._twirls_mcms:
                mcm_twirl[..., measured] &= paulis.Z  # only I or Z, which leave a 0 alone
            layers.append(THEN[pending, mcm_twirl])
            pending = mcm_twirl.copy()
            pending[..., measured] ^= dephasing[..., measured] & paulis.Z
        mcm_flips = mcm_twirl[..., measured] & paulis.X
        if resets := self._resets:
            # The reset finds a qubit as the MCM left it, so that the MCM's twirl tells its state.
            reset_twirl = gate_twirl.copy()
            reset_twirl[..., measured] = mcm_twirl[..., measured]
            layers.append(THEN[pending, reset_twirl])
            if self._reset_reads:
                mcm_flips = np.concatenate([mcm_flips, reset_twirl[..., resets] & paulis.X], axis=2)
            pending = reset_twirl
            pending[..., resets] = 0

        if self._blocks:
            return self._in_blocks(layers, pending, random)

        # Each cycle starts with what the one before it left, and the first with the preparation.
        preparation = np.tile(self._prepare, (num_circuits, 1, 1))
        pending = np.concatenate([preparation, pending], axis=1)
        pending_at_cycle = pending[:, :-1]
        pending_at_readout = pending[:, -1]
        readout_flips = random(2, n)  # I or X
        readout_layer = THEN[THEN[pending_at_readout, INVERSE[self._prepare]], readout_flips]
        if not depth:
            return Twirls(readout_layer, readout_flips)
        layers[0] = THEN[pending_at_cycle, layers[0]]
        if measured and self._design.angle:
            layers[-2 if resets else -1][..., measured] += ROTATED  # the layer before the MCM

        cycles = np.concatenate(layers, axis=2)
        return Twirls(
            cliffords=np.hstack([cycles.reshape(num_circuits, -1), readout_layer]),
            flips=np.hstack([mcm_flips.reshape(num_circuits, -1), readout_flips]),
        )

    def _in_blocks(
        self, layers: list[np.ndarray], pending: np.ndarray, random: Callable[..., np.ndarray]
    ) -> Twirls:
        """Put an MCM before each block of cycles, and after the last.

        The layer before it rotates the setting's basis to Z, and the next one rotates it back. So
        an MCM is both the readout of one block and the state preparation of the next.
        """
        n, num_circuits = self._design.num_qubits, len(pending)
        edges = np.cumsum([0, *self._blocks])
        # Axes: circuit, MCM, qubit.
        mcm_twirl, dephasing = random(4, 2, len(edges), n).swapaxes(0, 1)
        before_mcm = np.zeros_like(mcm_twirl)  # the first finds the qubits in 0
        before_mcm[:, 1:] = THEN[pending[:, edges[1:] - 1], INVERSE[self._prepare]]
        mcm_layers = THEN[before_mcm, mcm_twirl]
        after_mcm = mcm_twirl ^ (dephasing & paulis.Z)

        pending_at_cycle = np.roll(pending, 1, axis=1)
        pending_at_cycle[:, edges[:-1]] = THEN[after_mcm[:, :-1], self._prepare]
        cycles = np.concatenate([THEN[pending_at_cycle, layers[0]], *layers[1:]], axis=2)
        readout_flips = random(2, n)
        cliffords = [mcm_layers[:, 0]]
        for mcm, (start, stop) in enumerate(pairwise(edges), start=1):
            cliffords += [cycles[:, start:stop].reshape(num_circuits, -1), mcm_layers[:, mcm]]
        cliffords.append(THEN[after_mcm[:, -1], readout_flips])
        mcm_flips = (mcm_twirl & paulis.X).reshape(num_circuits, -1)
        return Twirls(np.hstack(cliffords), np.hstack([mcm_flips, readout_flips]))


def through_gate(
    design: Design, native: NativeGate, frame: np.ndarray, random: Callable[..., np.ndarray]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the layers inside the gate, and what the twirl ``frame`` becomes in it.

    A Pauli P before a Clifford G is G P G† after it, and that is what the next layer undoes.

    ``frame`` holds letters, and is changed in place. Its first axis is the circuit and its last the
    qubit. ``random(high, *shape)`` draws integers of that shape for each circuit.
    """
    layers = []
    for moment in native.moments:
        if moment.layer:
            qubits = list(moment.layer)
            cliffords = np.array(list(moment.layer.values()), dtype=np.uint8)
            new_twirl = np.zeros_like(frame[..., qubits])
            if design.model_kind is ModelKind.LOCAL:  # each gate's noise has its own twirl
                new_twirl = random(4, *new_twirl.shape[1:])
            layers.append(THEN[cliffords, new_twirl])
            conjugated = local.IMAGES[local.PERMUTATION_OF[cliffords], frame[..., qubits]]
            frame[..., qubits] = conjugated ^ new_twirl
        first_qubits, second_qubits = np.array([step.qubits for step in moment.gates]).T
        # Axes: gate, Pauli. The letters a and b on a gate's two qubits are the Pauli a + 4b.
        tables = np.array([image_table(step.images) for step in moment.gates])
        entering = frame[..., first_qubits] + 4 * frame[..., second_qubits]
        leaving = tables[np.arange(len(tables)), entering]
        frame[..., second_qubits], frame[..., first_qubits] = np.divmod(leaving, 4)
    return layers, frame

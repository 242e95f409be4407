"""The single-qubit Cliffords of the blocks that measure coherent angles; see ``design/angles``."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import stim

from ..clifford import local, paulis
from ..clifford.local import INVERSE, THEN
from ..design.angles import Probe, probes
from ..design.design import Design
from ..design.settings import Setting
from .native import NativeGate, append_to, basis_layer
from .twirl import Twirls, through_gate

#: A power of a gate that keeps an axis on each qubit depends only on the exponent modulo this.
_ORDER = 4
_S = local.index_of(stim.Tableau.from_named_gate("S"))


class AngleTwirler:
    """Draws the frames of one setting, under which one generator's angle adds up.

    A frame is a Pauli, and at random a rotation by π/2 about the qubit's axis. That gives the two
    quadratures the same decay, without which their ratio would not be the phase.

    The layer's own settings leave the native gate out and keep all else, so their layers have the
    same pulses as the gate's, and the same coherent error.
    """

    def __init__(self, design: Design, setting: Setting, native: NativeGate | None):
        self._design, self._setting, self._native = design, setting, native
        n = design.num_qubits
        self._entry: np.ndarray = native.entry if native else np.zeros(n, dtype=np.uint8)
        self._exit: np.ndarray = native.exit if native else self._entry
        to_axes = basis_layer(setting.basis, n)
        self._to_native_axes = THEN[to_axes, self._entry]
        self._axes = [_pauli(n, q, paulis.letter(setting.basis, q)) for q in range(n)]
        gate = design.model.gate.tableau
        #: 1 for each qubit whose axis the gate reverses, as an ECR does on its control.
        self._reversed = np.array([gate(axis) == -axis for axis in self._axes], dtype=np.uint8)
        cycle = gate
        if not setting.has_gate:
            append_to(cycle := stim.Tableau(n), THEN[self._entry, self._exit])
        self._powers = [cycle**exponent for exponent in range(_ORDER)]
        #: Each qubit's rotation before a cycle, and what undoes it after; none outside the pairs.
        in_pairs = np.isin(range(n), setting.pairs)
        self._rotation = THEN[THEN[INVERSE[to_axes], _S], to_axes] * in_pairs
        is_reversed = [cycle(axis) == -axis for axis in self._axes]
        self._unrotation = np.where(is_reversed, self._rotation, INVERSE[self._rotation])

        # Axes: block, qubit. They take +Z to the prepared Pauli, and the observable to +Z.
        self._prepare = np.tile(to_axes, (len(setting.blocks), 1))
        self._read = INVERSE[self._prepare]
        self._probes = list(probes(setting))
        for block, probe in self._probes:
            cliffords = self._preparation_and_readout(probe, setting.blocks[block])
            self._prepare[block, probe.qubit], self._read[block, probe.qubit] = cliffords

    def _preparation_and_readout(self, probe: Probe, length: int) -> tuple[int, int]:
        """Return the Cliffords that prepare Q on a probe's qubit, and that read its quadrature."""
        q, n = probe.qubit, self._design.num_qubits
        letter = paulis.Z if paulis.letter(self._setting.basis, q) == paulis.X else paulis.X
        observable = self._powers[length % _ORDER](_pauli(n, q, letter))
        if probe.is_sine:
            joint = self._axes[q] * self._axes[probe.partner]
            observable = -1j * (joint if probe.is_joint else self._axes[q]) * observable
        to_z = INVERSE[local.FROM_Z[paulis.LETTERS.index("IXYZ"[observable[q]])]]
        return local.FROM_Z[letter], THEN[to_z, paulis.X * (observable.sign == -1)]

    def draw(self, depth: int, rngs: Sequence[np.random.Generator]) -> Twirls:
        """Draw a circuit from each generator."""
        cliffords, flips = zip(*(self._circuit(depth, rng) for rng in rngs), strict=True)
        return Twirls(np.array(cliffords), np.array(flips))

    def _frames(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return 1 where a frame flips a qubit's axis, and where that inverts a block's reading.

        The signs are drawn as the end of the block sees them. Axes: cycle or block, and qubit.
        """
        blocks, n = self._setting.blocks, self._design.num_qubits
        balanced = [np.arange(k)[:, None] + rng.integers(2, size=n) & 1 for k in blocks]
        flips = [rng.permuted(of_block, axis=0) for of_block in balanced]
        signs = rng.integers(2, size=(len(blocks), n))
        inverted = np.zeros(signs.shape, dtype=np.uint8)
        for block, (qubit, partner, is_joint, is_sine) in self._probes:
            sign = signs[block, qubit]
            flips[block][:, qubit] = sign ^ (flips[block][:, partner] if is_joint else 0)
            inverted[block, qubit] = sign * is_sine
        later_gates = np.concatenate([np.arange(k)[::-1] for k in blocks])
        return np.concatenate(flips) ^ (later_gates[:, None] & self._reversed), inverted

    def _circuit(self, depth: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return one circuit's Cliffords, and the clbits that they invert."""
        setting, n = self._setting, self._design.num_qubits
        flips, inverted = self._frames(rng)
        frames = paulis.X * flips + paulis.Z * rng.integers(2, size=(depth, n))
        twirl = after = local.IMAGES[local.PERMUTATION_OF[self._to_native_axes], frames]
        if setting.has_gate and self._native:
            _, after = through_gate(self._design, self._native, twirl.copy(), rng.integers)
        is_rotated = rng.integers(2, size=(depth, n))
        pending = THEN[THEN[after, self._exit], self._unrotation * is_rotated]

        edges = np.cumsum([0, *setting.blocks])
        mcm_twirl, dephasing = rng.integers(4, size=(2, len(edges), n), dtype=np.uint8)
        after_mcm = mcm_twirl ^ (dephasing & paulis.Z)
        before_cycle = np.roll(pending, 1, axis=0)
        before_cycle[edges[:-1]] = THEN[after_mcm[:-1], self._prepare]
        cycles = THEN[THEN[THEN[before_cycle, self._rotation * is_rotated], self._entry], twirl]
        readout = THEN[THEN[pending[edges[1:] - 1], self._read], paulis.X * inverted]
        readout_flips = rng.integers(2, size=n, dtype=np.uint8)

        cliffords, clbits = [mcm_twirl[0]], [mcm_twirl[0]]
        for block, (start, stop) in enumerate(pairwise(edges)):
            cliffords += [cycles[start:stop], THEN[readout[block], mcm_twirl[block + 1]]]
            clbits += [twirl[start:stop, list(setting.measured)], mcm_twirl[block + 1]]
        cliffords.append(THEN[after_mcm[-1], readout_flips])
        clbits.append(readout_flips)
        return np.concatenate(cliffords, axis=None), np.concatenate(clbits, axis=None) & paulis.X


def _pauli(num_qubits: int, qubit: int, letter: int) -> stim.PauliString:
    pauli = stim.PauliString(num_qubits)
    pauli[qubit] = paulis.LETTERS[letter]
    return pauli

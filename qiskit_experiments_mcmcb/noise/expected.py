"""The noise that an experiment is expected to have, from which its error bars are forecast."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.settings import PauliPath, PauliTransfer, Setting
from .channels import fidelity_of_pulses
from .mcm import McmNoise

#: The infidelity of today's two-qubit gates, which stands in where none is reported.
TYPICAL_GATE_ERROR = 0.004


@dataclass(frozen=True)
class ExpectedNoise:
    """One experiment's noise. A *loss* is −log of a fidelity."""

    #: Pairs (β, −log λ_β), for the gate together with its layer of single-qubit gates.
    gate: tuple[tuple[int, float], ...]
    #: By the qubit's index in the experiment. A waiting qubit relaxes as much as a measured one.
    qubits: tuple[McmNoise, ...]
    #: The pulses in a layer of single-qubit gates.
    pulses: int
    #: Each qubit's T1 and T2.
    coherence: tuple[tuple[float, float], ...]

    @cached_property
    def _gate_losses(self) -> dict[int, float]:
        return dict(self.gate)

    def gate_loss(self, beta: int) -> float:
        """Return −log λ_β."""
        return self._gate_losses[beta] if beta else 0.0

    def layer_loss(self, qubit: int) -> float:
        """Return the loss in a layer of single-qubit gates."""
        return -math.log(fidelity_of_pulses(self.qubits[qubit].one_qubit_error, self.pulses))

    def relaxation(self, qubit: int) -> float:
        """Return the loss of Z in the time of an MCM."""
        return self.qubits[qubit].relaxation_before + self.qubits[qubit].relaxation_after

    def misread(self, qubit: int) -> float:
        """Return the chance of a wrong reading in a twirled MCM."""
        return (self.qubits[qubit].misread_0 + self.qubits[qubit].misread_1) / 2

    def final_contrast(self, pattern: int) -> float:
        """Return the factor that the last readout puts on the parity of some qubits."""
        return math.prod(self.qubits[q].final_contrast for q in paulis.qubits_of(pattern))

    def block_contrast(self, pattern: int) -> float:
        """Return the amplitude of a block's decay, from two readings, one MCM and its pulses."""
        return math.prod(
            self.qubits[q].contrast ** 2 * math.exp(-self.relaxation(q) - self.layer_loss(q))
            for q in paulis.qubits_of(pattern)
        )

    def flip_loss(self, setting: Setting, transfer: PauliTransfer) -> float:
        """Return a Pauli's loss in one cycle, without misreads and measured qubits' relaxation."""
        loss = self.gate_loss(transfer.beta)
        if setting.kind is SettingKind.STANDARD:  # gate_loss includes its only single-qubit layer
            return loss
        for q in paulis.qubits_of(transfer.at_mcm):
            t1, t2 = self.coherence[q]
            lifetime = t1 if paulis.letter(transfer.at_mcm, q) == paulis.Z else t2
            loss += self.layer_loss(q) + setting.wait / lifetime
            if setting.measured and q not in setting.measured:
                loss += self.relaxation(q)
        return loss

    def path_loss(self, design: Design, setting: Setting, path: PauliPath) -> float:
        """Return L, the loss per cycle of a Pauli's path, averaged over the path's period.

        Each cycle costs its :meth:`flip_loss`, and −log(1 − 2q) for each reading that is fed
        forward with the misread rate q. Relaxation counts before or after a projection wherever the
        Pauli has Z on the measured qubit. A rotation by θ adds θ²/2 for each measured qubit.
        """
        measured, total = paulis.pattern(setting.measured), 0.0
        for transfer in path.transfers:
            total += self.flip_loss(setting, transfer)
            for q in paulis.qubits_of(transfer.feed_forward):
                total -= math.log(self.qubits[q].contrast)
            for q in paulis.qubits_of(paulis.support(transfer.at_mcm) & measured):
                total += self.qubits[q].relaxation_before
            for q in paulis.qubits_of(transfer.end & measured):
                total += self.qubits[q].relaxation_after
        total += (path.pattern & measured).bit_count() * design.angle**2 / 2
        return total / len(path.transfers)

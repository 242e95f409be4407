"""The noise that an experiment is expected to meet, from which its errors are foreseen."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from ..design import paulis
from ..design.design import Design
from ..design.settings import Passage, PauliPath, Setting
from .channels import fidelity_of_pulses
from .mcm import McmNoise

#: The infidelity of today's two-qubit gates, which stands in where none is reported.
TYPICAL_GATE_ERROR = 0.004


@dataclass(frozen=True)
class ExpectedNoise:
    """One experiment's noise. A *loss* is −log of a fidelity."""

    #: The loss of each Pauli that the settings carry through the dressed gate.
    gate: tuple[tuple[int, float], ...]
    #: By the place of the qubit. One that waits for an MCM relaxes as much as one that is read.
    qubits: tuple[McmNoise, ...]
    #: The pulses in a layer of one-qubit gates.
    pulses: int

    @cached_property
    def _gate_losses(self) -> dict[int, float]:
        return dict(self.gate)

    def gate_loss(self, beta: int) -> float:
        """Return −log λ_β."""
        return self._gate_losses[beta] if beta else 0.0

    def layer_loss(self, qubit: int) -> float:
        """Return the loss in a layer of one-qubit gates."""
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
        """Return the amplitude of a block: two readings, and one MCM and its layer between them."""
        return math.prod(
            self.qubits[q].contrast ** 2 * math.exp(-self.relaxation(q) - self.layer_loss(q))
            for q in paulis.qubits_of(pattern)
        )

    def flip_loss(self, setting: Setting, passage: Passage) -> float:
        """Return a passage's loss without misreads and without the measured qubits' relaxation."""
        loss = self.gate_loss(passage.beta)
        if setting.kind == "standard":  # whose only one-qubit layer is the dressed gate's
            return loss
        for q in paulis.qubits_of(passage.at_mcm):
            loss += self.layer_loss(q)
            if setting.measured and q not in setting.measured:
                loss += self.relaxation(q)
        return loss

    def path_loss(self, design: Design, setting: Setting, path: PauliPath) -> float:
        """Return L, the loss of a path in one cycle, as the mean over its period.

        A passage has its flips' loss, −log(1 − 2q) for each reading that is fed forward, and the
        relaxation of each side of a projection that the Pauli is on. A rotation by θ before the
        projection adds θ²/2 for each measured qubit.
        """
        measured, total = paulis.pattern(setting.measured), 0.0
        for passage in path.passages:
            total += self.flip_loss(setting, passage)
            for q in paulis.qubits_of(passage.feed_forward):
                total -= math.log(self.qubits[q].contrast)
            for q in paulis.qubits_of(paulis.support(passage.at_mcm) & measured):
                total += self.qubits[q].relaxation_before
            for q in paulis.qubits_of(passage.end & measured):
                total += self.qubits[q].relaxation_after
        total += (path.pattern & measured).bit_count() * design.angle**2 / 2
        return total / len(path.passages)

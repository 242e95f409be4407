"""Each qubit's idle rates, from all the benchmarks that have measured them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from ..clifford import paulis
from ..design.timing import TYPICAL_COHERENCE, Durations, likely_idle_loss
from ..fitted import FittedRun
from ..noise.channels import PauliChannel

_LETTERS = "XYZ"


def durations_of(fit: FittedRun) -> Durations:
    """Return the durations that a run has kept, or else typical ones."""
    return fit.equations.durations or Durations.typical(fit.design.model.gate)


class IdleRates:
    """The means of the good estimates in some fits. A negative mean is taken to be 0.

    Attributes:
        by_qubit: The rate of X, Y and Z per second, for each qubit that has all three.
        of_layers: The same for one of its layers of single-qubit gates.
    """

    def __init__(self, fits: Sequence[FittedRun]):
        self.by_qubit: dict[int, dict[str, float]] = {}
        self.of_layers: dict[int, dict[str, float]] = {}
        self._likely_losses: dict[int, float] = {}
        estimates = defaultdict(list)
        for fit in fits:
            for index, qubit in enumerate(fit.design.qubits):
                self._likely_losses[qubit] = likely_idle_loss(fit.equations.reported, index)
            rows = fit.results.named("idle_rate", "one_qubit_pauli_fidelity")
            for row in (row for row in rows if not row.reason):
                estimates[row.name, row.qubits[0], row.pauli].append(row.value.n)
        means = {key: float(np.mean(values)) for key, values in estimates.items()}
        for qubit in sorted(self._likely_losses):
            rates = [means.get(("idle_rate", qubit, letter), np.nan) for letter in _LETTERS]
            layer = [
                means.get(("one_qubit_pauli_fidelity", qubit, p), np.nan)
                for p in paulis.LETTERS[1:]
            ]
            if np.isfinite([*rates, *layer]).all():
                self.by_qubit[qubit] = _nonnegative(dict(zip(_LETTERS, rates, strict=True)))
                of_layer = PauliChannel(np.array([1.0, *layer])).rates[1:].tolist()
                self.of_layers[qubit] = _nonnegative(
                    dict(zip(paulis.LETTERS[1:], of_layer, strict=True))
                )

    def rate(self, qubit: int, error: str) -> float:
        """Return the rate of an error on a qubit, or 0 if that was not measured."""
        return self.by_qubit.get(qubit, {}).get(error, 0.0)

    def fidelity(self, qubit: int, letter: int, seconds: float) -> float:
        """Return exp(−2t Σ r_E), over the errors that anticommute with a Pauli."""
        others = [error for error in _LETTERS if letter and error != paulis.LETTERS[letter]]
        return math.exp(-2 * seconds * sum(self.rate(qubit, error) for error in others))

    def likely_loss(self, qubit: int) -> float:
        """Return the loss per second of a qubit's worst Pauli, by its T1 and T2."""
        return self._likely_losses.get(qubit, 1 / TYPICAL_COHERENCE)

    def caveats(self, qubits: Collection[int]) -> list[str]:
        """Say which of some qubits have no rates, and how much they are likely to lose."""
        found = []
        if lacking := sorted(set(qubits) - self.by_qubit.keys()):
            which = str(lacking) if len(lacking) < 9 else f"{len(lacking)} in all"
            loss = 1e-6 * max(map(self.likely_loss, lacking))
            found.append(
                f"qubits have no noise in delays and beside the gates of others ({which}), where "
                f"they are likely to lose up to {loss:.1g} a microsecond; calibrate_all_bases=True "
                "learns it"
            )
        return found


def _nonnegative(rates: dict[str, float]) -> dict[str, float]:
    return {error: max(rate, 0.0) for error, rate in rates.items()}

"""Running the twirls of a circuit, and reading each Pauli's mean from them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.providers import Backend
from uncertainties import UFloat

from .. import checks
from ..clifford import paulis
from ..linear.quantities import correlated
from ..outcomes import Outcomes
from ..records.reading import outcomes_of
from ..running import devices
from ..running.data import TolerantData
from ..running.routes import Route
from ..running.submission import plan_on_route, submit
from .dressed import DressedCircuits
from .feed_forward import FeedForward


def device_of(backend: Any) -> tuple[Backend, Any]:
    """Return the backend and no Sampler, or a Sampler's backend and the Sampler."""
    device = backend if isinstance(backend, Backend) else devices.backend_of(backend)
    if getattr(device, "target", None) is None:
        raise TypeError(f"backend must be a BackendV2, or a Sampler on one, not {backend!r}.")
    sampler = None if device is backend else backend
    return device, sampler


class TwirledRun:
    """Some twirls of a circuit, with their jobs planned, for the Paulis of some ``bases``."""

    def __init__(
        self,
        circuits: DressedCircuits,
        bases: SharedBases,
        feed_forward: FeedForward,
        route: Route,
    ):
        self._circuits, self._feed_forward, self._route = circuits, feed_forward, route
        self._observed, self._bases, self._basis_of = bases
        self._plan = plan_on_route(route, circuits, circuits.qubits, None)
        self._data = TolerantData()

    def submit(self) -> None:
        """Send the jobs."""
        submit(self._plan, self._route, self._data)

    def sums(self, readings: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
        """Wait, and return the sums of ±1 and the numbers of shots. Axes: circuit, Pauli.

        A shot gives −1 if a Pauli's clbits have odd parity once the twirl's flips are undone. They
        are its ``readings``, and the last readout of its qubits. A Pauli has shots only in the
        circuits of its basis.
        """
        circuits, observed = self._circuits, self._observed
        num_clbits = circuits.flips.shape[1]
        first_readout = num_clbits - len(circuits.qubits)
        in_parity = np.zeros((len(observed), num_clbits), np.uint8)
        for row, pauli, of_mcms in zip(in_parity, observed, readings, strict=True):
            readouts = [first_readout + circuits.qubits.index(q) for q in paulis.qubits_of(pauli)]
            row[[*of_mcms, *readouts]] = 1

        sums, counts = np.zeros((2, len(circuits), len(observed)))
        for datum in self._data.block_for_results().data():
            index = datum["metadata"]["index"]
            outcomes = outcomes_of(datum, num_clbits)
            repeats = np.ones(len(outcomes.packed)) if outcomes.counts is None else outcomes.counts
            bits = (Outcomes.joined([outcomes]) ^ circuits.flips[index]).T  # axes: clbit, outcome
            inverted = self._feed_forward.apply(bits, observed)
            in_basis = np.equal(self._basis_of, index % len(self._bases))
            sums[index] = in_basis * ((1.0 - 2 * ((in_parity @ bits) & 1 ^ inverted)) @ repeats)
            counts[index] = in_basis * repeats.sum()
        if np.count_nonzero(counts, axis=0).min() < 2:
            raise RuntimeError(
                f"The jobs {self._data.job_ids} returned too few circuits for a value."
            )
        if lost := np.count_nonzero(~counts.any(axis=1)):
            checks.warn(f"{lost} of {len(circuits)} circuits are missing.")
        return sums, counts

    def means(self, readings: Sequence[Sequence[int]]) -> list[UFloat]:
        """Wait, and return each Pauli's mean."""
        sums, counts = self.sums(readings)
        found: dict[int, UFloat] = {}
        for basis in range(len(self._bases)):
            rows = slice(basis, None, len(self._bases))
            columns = np.flatnonzero(np.equal(self._basis_of, basis))
            means = _means(sums[rows, columns], counts[rows, columns[0]])
            found.update(zip(columns, means, strict=True))
        return [found[k] for k in range(len(self._observed))]


class SharedBases(NamedTuple):
    """Some ``observed`` Paulis, the ``bases`` to read out in, and the one that each is in."""

    observed: Sequence[int]
    bases: list[int]
    basis_of: list[int]

    @classmethod
    def of(cls, observed: Sequence[int]) -> SharedBases:
        """Let Paulis share a basis if they agree on every qubit that they share.

        In order of decreasing weight, each Pauli joins the first basis that it agrees with.
        """
        bases: list[int] = []
        basis_of = {}
        for pauli in sorted(set(observed), key=lambda p: (-paulis.support(p).bit_count(), p)):
            for k, basis in enumerate(bases):
                shared_qubits = paulis.support(basis) & paulis.support(pauli)
                if paulis.masked(basis, shared_qubits) == paulis.masked(pauli, shared_qubits):
                    bases[k] |= pauli
                    basis_of[pauli] = k
                    break
            else:
                basis_of[pauli] = len(bases)
                bases.append(pauli)
        return cls(observed, bases, [basis_of[pauli] for pauli in observed])


def _means(sums: np.ndarray, shots: np.ndarray) -> list[UFloat]:
    """Average ±1 values, given their sums (axes: twirl, term).

    The errors are from the scatter between the twirls, and at least the shot noise.

    For R twirls with the sums S_r of n_r shots, N = Σ n_r, the mean is m = Σ S_r/N. Twirl r moves
    it by (S_r − n_r m)/N, so σ² = R/(R − 1) · Σ (S_r − n_r m)²/N².

    The shot noise of a ±1 value is (1 − m²)/N. Adding 2/N² keeps an error when all shots agree:
    1,000 equal shots give σ = 0.0014. What the scatter lacks of that is added to each term as an
    independent error.
    """
    total_shots = shots.sum()
    num_twirls = np.count_nonzero(shots)
    means = sums.sum(axis=0) / total_shots
    residuals = (sums - np.outer(shots, means)).T  # axes: term, twirl
    influence = residuals * np.sqrt(num_twirls / (num_twirls - 1)) / total_shots
    shot_variance = (1 - means**2 + 2 / total_shots) / total_shots
    lacking_variance = np.maximum(shot_variance - np.sum(influence**2, axis=1), 0)
    return correlated(means, np.c_[influence, np.diag(np.sqrt(lacking_variance))])

"""Measuring the terms of an observable with twirled circuits."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import Backend
from uncertainties import UFloat

from ..circuits import jobs
from ..circuits.memory import check_memory
from ..circuits.usage import ShotLimits
from ..design import paulis
from ..design.design import Design
from ..linear.quantities import correlated
from ..outcomes import Outcomes
from ..records.reading import outcomes_of
from ..running import devices, routes
from ..running.data import TolerantData
from ..running.sending import send
from .dressed import DressedCircuits
from .matching import Layer
from .propagation import Term


def device_of(backend: Any) -> tuple[Backend, Any]:
    """Return the backend and no Sampler, or a Sampler's backend and the Sampler."""
    device = backend if isinstance(backend, Backend) else devices.backend_of(backend)
    if getattr(device, "target", None) is None:
        raise TypeError(f"backend must be a BackendV2, or a Sampler on one, not {backend!r}.")
    sampler = None if device is backend else backend
    return device, sampler


def measure_terms(
    layers: Sequence[Layer],
    terms: Sequence[Term],
    mcms: Design,
    backend: Any,
    *,
    num_samples: int,
    shots: int,
    seed: int | None,
) -> list[UFloat]:
    """Run the layers, and return each term's mean without its coefficient.

    Terms that agree on every qubit that they share are read from the same shots.
    """
    device, sampler = device_of(backend)
    route = routes.choose(device, sampler, {"shots": shots})
    bases, basis_of = _shared_bases([term.pauli for term in terms])
    observed = {q for basis in bases for q in paulis.qubits_of(basis)}
    circuits = DressedCircuits(layers, observed, bases, mcms, device.target, num_samples, seed)
    has_mcms = circuits.flips.shape[1] > len(circuits.qubits)
    if has_mcms:
        devices.require_simulable(device, [mcms.mcm_instruction])
    check_memory(circuits, shots, route.form)
    pause = ShotLimits.of(device).delay(route.options.get("rep_delay"))
    costs = map(circuits.cost, range(len(circuits)))
    job_slices = jobs.split(costs, shots, pause, route.limits(len(circuits)))
    data = TolerantData()
    send(route, circuits, job_slices, data, None)

    sums, counts = _parity_sums(data.block_for_results().data(), circuits, terms)
    circuits_of_basis = [slice(basis, None, len(bases)) for basis in range(len(bases))]
    if min(np.count_nonzero(counts[rows]) for rows in circuits_of_basis) < 2:
        raise RuntimeError(f"The jobs {data.job_ids} returned too few circuits for a value.")
    if lost := np.count_nonzero(counts == 0):
        warnings.warn(f"{lost} of {len(circuits)} circuits are missing.", stacklevel=3)
    mean_of_term: dict[int, UFloat] = {}
    for basis, rows in enumerate(circuits_of_basis):
        terms_in_basis = np.flatnonzero(np.equal(basis_of, basis))
        means = _means(sums[rows, terms_in_basis], counts[rows])
        mean_of_term.update(zip(terms_in_basis, means, strict=True))
    return [mean_of_term[k] for k in range(len(terms))]


def _parity_sums(
    data: Sequence[Any], circuits: DressedCircuits, terms: Sequence[Term]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of ±1 over the shots (axes: circuit, term), and each circuit's shots.

    A shot gives −1 if a term's clbits have odd parity once the twirl's flips are undone. They are
    its MCM readings, and the last readout of the qubits of its Pauli. A sum has a meaning only in
    the circuits of the term's basis.
    """
    num_clbits = circuits.flips.shape[1]
    first_readout = num_clbits - len(circuits.qubits)
    in_parity = np.zeros((num_clbits, len(terms)), np.uint8)
    for k, term in enumerate(terms):
        readouts = [first_readout + circuits.qubits.index(q) for q in paulis.qubits_of(term.pauli)]
        in_parity[[*term.readings, *readouts], k] = 1

    sums = np.zeros((len(circuits), len(terms)))
    counts = np.zeros(len(circuits))
    for datum in data:
        index = datum["metadata"]["index"]
        outcomes = outcomes_of(datum, num_clbits)
        repeats = np.ones(len(outcomes.packed)) if outcomes.counts is None else outcomes.counts
        untwirled = Outcomes.joined([outcomes]) ^ circuits.flips[index]  # axes: outcome, clbit
        is_odd = (untwirled @ in_parity) & 1
        sums[index] = repeats @ (1.0 - 2 * is_odd)
        counts[index] = repeats.sum()
    return sums, counts


def _shared_bases(observed: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the Paulis to read out in, and which of them each observed one is a part of.

    From the heaviest on, each Pauli joins the first basis that has its letters wherever neither
    is I.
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
    return bases, [basis_of[pauli] for pauli in observed]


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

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
from ..linear.observations import correlated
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
    found = backend if isinstance(backend, Backend) else devices.backend_of(backend)
    if getattr(found, "target", None) is None:
        raise TypeError(f"backend must be a BackendV2, or a Sampler on one, not {backend!r}.")
    return found, None if found is backend else backend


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
    if circuits.flips.shape[1] > len(circuits.qubits):
        devices.require_simulable(device, [mcms.mcm_instruction])
    check_memory(circuits, shots, route.form)
    pause = ShotLimits.of(device).delay(route.options.get("rep_delay"))
    costs = map(circuits.cost, range(len(circuits)))
    parts = jobs.split(costs, shots, pause, route.limits(len(circuits)))
    send(route, circuits, parts, data := TolerantData(), None)

    width = circuits.flips.shape[1]
    clbits = np.zeros((width, len(terms)), np.uint8)
    for k, term in enumerate(terms):
        last = [
            circuits.qubits.index(q) - len(circuits.qubits) for q in paulis.qubits_of(term.pauli)
        ]
        clbits[[*term.readings, *last], k] = 1
    sums, counts = np.zeros((len(circuits), len(terms))), np.zeros(len(circuits))
    for datum in data.block_for_results().data():
        index, outcomes = datum["metadata"]["index"], outcomes_of(datum, width)
        repeats = np.ones(len(outcomes.packed)) if outcomes.counts is None else outcomes.counts
        odd = (Outcomes.joined([outcomes]) ^ circuits.flips[index]) @ clbits & 1
        sums[index], counts[index] = repeats @ (1.0 - 2 * odd), repeats.sum()
    if min(np.count_nonzero(counts[b :: len(bases)]) for b in range(len(bases))) < 2:
        raise RuntimeError(f"The jobs {data.job_ids} returned too few circuits for a value.")
    if lost := np.count_nonzero(counts == 0):
        warnings.warn(f"{lost} of {len(circuits)} circuits are missing.", stacklevel=3)
    found: dict[int, UFloat] = {}
    for b in range(len(bases)):
        own, rows = np.flatnonzero(np.equal(basis_of, b)), slice(b, None, len(bases))
        found |= zip(own, _means(sums[rows, own], counts[rows]), strict=True)
    return [found[k] for k in range(len(terms))]


def _shared_bases(observed: Sequence[int]) -> tuple[list[int], list[int]]:
    """Return the Paulis to read out in, and which of them each observed one is a part of."""
    bases: list[int] = []
    basis_of = {}
    for pauli in sorted(set(observed), key=lambda p: (-paulis.support(p).bit_count(), p)):
        on = paulis.support(pauli)
        agree = (not paulis.masked(b ^ pauli, paulis.support(b) & on) for b in bases)
        basis_of[pauli] = k = next((k for k, fits in enumerate(agree) if fits), len(bases))
        bases[k : k + 1] = [pauli | sum(bases[k : k + 1])]
    return bases, [basis_of[pauli] for pauli in observed]


def _means(sums: np.ndarray, shots: np.ndarray) -> list[UFloat]:
    """Average ±1 values, given their sums (axes: twirl, term).

    The errors are from the scatter between the twirls, and at least the shot noise.

    For R twirls with the sums S_r of n_r shots, σ² = R/(R − 1) · Σ (S_r − n_r m)²/N².
    """
    total, twirls = shots.sum(), np.count_nonzero(shots)
    means = sums.sum(axis=0) / total
    influence = (sums - np.outer(shots, means)).T * np.sqrt(twirls / (twirls - 1)) / total
    lacking = (1 - means**2 + 2 / total) / total - np.sum(influence**2, axis=1)
    return correlated(means, np.c_[influence, np.diag(np.sqrt(np.maximum(lacking, 0)))])

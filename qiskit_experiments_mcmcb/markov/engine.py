r"""The forward-backward algorithm, for any hidden Markov chain.

A chain starts in state 0. Each step moves it by a transition matrix :math:`T_t` and then reads it,
with the likelihood :math:`e_t(s)` of what was seen in state :math:`s`. A shot has the probability

.. math:: P = \mathbf{1}^\top \prod_t \mathrm{diag}(e_t)\, T_t \; |0\rangle

The shots of one circuit share their :math:`T_t`, so they go through the loops side by side.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

#: The shots that are processed together, one in each SIMD *lane*; few enough to fit in the cache.
_LANES = 128
#: The lanes are padded to a multiple of this, which fills the processor's vector registers.
_VECTOR = 16
#: The steps between two rescalings of the state, few enough that nothing underflows.
_RESCALE = 16


class Chain(NamedTuple):
    """A chain's probabilities. Their derivatives, or *slopes*, have a first axis of parameters."""

    #: Axes: kind of transition, next state, state.
    transitions: np.ndarray
    #: Axes: kind of readout, result, state.
    emissions: np.ndarray


class Sequences(NamedTuple):
    """The observations in the shots of some circuits of one length, and each step's matrices."""

    #: The kind of each transition. Axes: circuit, step.
    transitions: np.ndarray
    #: The kind of readout at each step.
    readouts: np.ndarray
    #: What was seen, as a row of ``likelihoods``. Axes: shot, step.
    seen: np.ndarray
    #: The likelihood of a thing seen, given each result. A bit has a row of the identity, a missing
    #: reading a row of ones, and an IQ point its density in each cloud.
    likelihoods: np.ndarray
    #: Where each circuit's shots begin, and where the last one's end.
    edges: np.ndarray


def log_likelihoods(chain: Chain, sequences: Sequences) -> np.ndarray:
    """Return each shot's log P, which is not finite if the shot is impossible."""
    logs, _, _ = _sweep(chain, sequences)
    return logs


def scores(chain: Chain, slopes: Chain, sequences: Sequences) -> tuple[np.ndarray, np.ndarray]:
    """Return each shot's log P, and its derivatives (axes: parameter, shot) for the ``slopes``."""
    logs, gradients, _ = _sweep(chain, sequences, slopes=slopes)
    return logs, gradients


def forecasts(
    chain: Chain, sequences: Sequences, steps: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Return the mean of a function of the state at some steps, given the readings before each.

    The axes of ``values`` are circuit, chosen step and state; the result's are step and shot.
    """
    _, _, expected = _sweep(chain, sequences, steps=steps, values=values)
    return expected


def _sweep(
    chain: Chain,
    sequences: Sequences,
    slopes: Chain | None = None,
    steps: np.ndarray | tuple[()] = (),
    values: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each shot's log P, its derivatives and its forecasts; those not asked for are empty.

    The arrays are given one type and layout, since the loops are compiled anew for each.
    """

    def floats(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(array, dtype=float)

    def integers(array: np.ndarray | tuple[()]) -> np.ndarray:
        return np.ascontiguousarray(array, dtype=np.int64)

    def by_kind(slope: np.ndarray) -> np.ndarray:
        """Go from the axes parameter, kind, row, column to kind, parameter, entry."""
        flat = slope.reshape(*slope.shape[:2], slope.shape[2] * slope.shape[3])
        return floats(flat.swapaxes(0, 1))

    slopes = slopes or Chain(*(np.zeros((0, *array.shape)) for array in chain))
    shots = len(sequences.seen)
    logs = np.zeros(shots)
    gradients = np.zeros((len(slopes.transitions), shots))
    expected = np.zeros((len(steps), shots), dtype=np.float32)
    _all_circuits(
        floats(chain.transitions),
        floats(chain.emissions),
        by_kind(slopes.transitions),
        by_kind(slopes.emissions),
        integers(sequences.transitions),
        integers(sequences.readouts),
        np.ascontiguousarray(sequences.seen),
        floats(sequences.likelihoods.T),
        integers(sequences.edges),
        integers(steps),
        floats(np.zeros((0, 0, 0)) if values is None else values),
        logs,
        gradients,
        expected,
    )
    return logs, gradients, expected


def _compiled(function: Callable[..., Any]) -> Any:
    """Compile a function when it is first called, and cache it on disk if that is possible."""
    # Reordering sums lets the compiler vectorise them; infinities keep their meaning.
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "arcp"},
    }
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written, as in a container without a home
        return numba.njit(**options)(function)


@_compiled
def _all_circuits(
    transitions: np.ndarray,
    emissions: np.ndarray,
    transition_slopes: np.ndarray,
    emission_slopes: np.ndarray,
    kinds: np.ndarray,
    readouts: np.ndarray,
    seen: np.ndarray,
    likelihoods: np.ndarray,
    edges: np.ndarray,
    chosen_steps: np.ndarray,
    values: np.ndarray,
    logs: np.ndarray,
    gradients: np.ndarray,
    expected: np.ndarray,
) -> None:
    """Fill ``logs``, ``gradients`` and ``expected``, a few shots of one circuit at a time."""
    steps = len(readouts)
    _, results, states = emissions.shape
    # The buffers are allocated once. Each batch reshapes their start into contiguous arrays.
    most_lanes = min(_LANES, _padded(np.diff(edges).max()))
    state_buffer = np.empty(3 * steps * states * most_lanes)
    result_buffer = np.empty(steps * results * most_lanes)
    for circuit in range(len(kinds)):
        for first in range(edges[circuit], edges[circuit + 1], _LANES):
            shots = min(_LANES, edges[circuit + 1] - first)
            batch = slice(first, first + shots)
            lanes = _padded(shots)
            work = state_buffer[: 3 * steps * states * lanes].reshape(3, steps, states, lanes)
            before, emitted, after = work[0], work[1], work[2]
            evidence = result_buffer[: steps * results * lanes].reshape(steps, results, lanes)
            _emit(emissions, readouts, seen[batch], likelihoods, evidence, emitted)
            scales = _forward(transitions, kinds[circuit], before, emitted, after)
            for lane in range(shots):
                for rescaling in range(len(scales)):
                    logs[first + lane] -= np.log(scales[rescaling, lane])
                for chosen, step in enumerate(chosen_steps):
                    total = weighted = 0.0
                    for state in range(states):
                        total += before[step, state, lane]
                        weighted += before[step, state, lane] * values[circuit, chosen, state]
                    expected[chosen, first + lane] = weighted / total
            if len(gradients):
                by_transition, by_emission = _backward(
                    transitions,
                    emissions,
                    kinds[circuit],
                    readouts,
                    evidence,
                    before,
                    emitted,
                    after,
                    scales,
                )
                _chain_rule(transition_slopes, by_transition, kinds[circuit], gradients[:, batch])
                _chain_rule(emission_slopes, by_emission, readouts, gradients[:, batch])


@_compiled
def _padded(shots: int) -> int:
    """Return the lanes for some shots: loops run fastest over whole vectors."""
    return shots if shots < _VECTOR // 4 else -(-shots // _VECTOR) * _VECTOR


@_compiled
def _occurs(emissions: np.ndarray, readout: int, result: int) -> bool:
    """Tell whether a readout has a result; one with fewer than another is padded with zeros."""
    total = 0.0
    for state in range(emissions.shape[2]):
        total += emissions[readout, result, state]
    return total != 0


@_compiled
def _emit(
    emissions: np.ndarray,
    readouts: np.ndarray,
    seen: np.ndarray,
    likelihoods: np.ndarray,
    evidence: np.ndarray,
    emitted: np.ndarray,
) -> None:
    """Fill ``evidence`` with each result's likelihood, and ``emitted`` with each state's, e_t.

    The axes of ``evidence`` are step, result and lane, and those of ``emitted`` step, state and
    lane. A lane without a shot holds missing readings.
    """
    steps, states, lanes = emitted.shape
    emitted.fill(0.0)
    for step in range(steps):
        for result in range(evidence.shape[1]):
            if _occurs(emissions, readouts[step], result):
                for lane in range(len(seen)):
                    evidence[step, result, lane] = likelihoods[result, seen[lane, step]]
                for lane in range(len(seen), lanes):
                    evidence[step, result, lane] = 1.0
                for state in range(states):
                    chance = emissions[readouts[step], result, state]
                    for lane in range(lanes):
                        emitted[step, state, lane] += chance * evidence[step, result, lane]


@_compiled
def _forward(
    transitions: np.ndarray,
    kinds: np.ndarray,
    before: np.ndarray,
    emitted: np.ndarray,
    after: np.ndarray,
) -> np.ndarray:
    """Fill in the states before each reading, p_t = T_t α_(t−1), and after it, α_t = e_t p_t.

    Returns the factors by which α_t was rescaled, every few steps and at the last one. Their
    product is 1/P, because the last α_t is scaled to add up to 1. Their axes are rescaling and
    lane; those of ``before``, ``emitted`` and ``after`` are step, state and lane.
    """
    steps, states, lanes = before.shape
    scales = np.zeros((-(-steps // _RESCALE), lanes))
    for state in range(states):
        for lane in range(lanes):
            before[0, state, lane] = transitions[kinds[0], state, 0]
    for step in range(steps):
        if step:
            np.dot(transitions[kinds[step]], after[step - 1], before[step])
        for state in range(states):
            for lane in range(lanes):
                after[step, state, lane] = before[step, state, lane] * emitted[step, state, lane]
        if (steps - 1 - step) % _RESCALE == 0:
            scale = scales[step // _RESCALE]
            for state in range(states):
                for lane in range(lanes):
                    scale[lane] += after[step, state, lane]
            for lane in range(lanes):
                scale[lane] = 1 / scale[lane]
            for state in range(states):
                for lane in range(lanes):
                    after[step, state, lane] *= scale[lane]
    return scales


@_compiled
def _backward(
    transitions: np.ndarray,
    emissions: np.ndarray,
    kinds: np.ndarray,
    readouts: np.ndarray,
    evidence: np.ndarray,
    before: np.ndarray,
    emitted: np.ndarray,
    after: np.ndarray,
    scales: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the derivatives of log P by every entry of the transitions and of the emissions.

    With β_t = ∂ log P / ∂α_t, step t adds e_t β_t α_(t−1)ᵀ to those of its transition, and a
    result's likelihood times p_t β_t to those of its emission. Then β_(t−1) = T_tᵀ e_t β_t.

    The axes of both results are kind, entry of the flattened matrix, and lane.
    """
    steps, states, lanes = before.shape
    results = evidence.shape[1]
    by_transition = np.zeros((len(transitions), states * states, lanes))
    by_emission = np.zeros((len(emissions), results * states, lanes))
    beta = np.ones((states, lanes))
    weighted = np.empty((states, lanes))  # e_t β_t
    for step in range(steps - 1, -1, -1):
        kind, readout = kinds[step], readouts[step]
        if (steps - 1 - step) % _RESCALE == 0:
            for state in range(states):
                for lane in range(lanes):
                    beta[state, lane] *= scales[step // _RESCALE, lane]
        for result in range(results):
            if _occurs(emissions, readout, result):
                for state in range(states):
                    for lane in range(lanes):
                        by_emission[readout, result * states + state, lane] += (
                            evidence[step, result, lane]
                            * before[step, state, lane]
                            * beta[state, lane]
                        )
        for state in range(states):
            for lane in range(lanes):
                weighted[state, lane] = emitted[step, state, lane] * beta[state, lane]
            # Before step 0 the chain is in state 0 for certain.
            for earlier in range(states if step else 1):
                for lane in range(lanes):
                    share = after[step - 1, earlier, lane] if step else 1.0
                    by_transition[kind, state * states + earlier, lane] += (
                        weighted[state, lane] * share
                    )
        np.dot(transitions[kind].T, weighted, beta)
    return by_transition, by_emission


@_compiled
def _chain_rule(
    slopes: np.ndarray, by_entry: np.ndarray, kinds: np.ndarray, gradients: np.ndarray
) -> None:
    """Add Σ (∂ entry / ∂ parameter)(∂ log P / ∂ entry) over the kinds that occurred."""
    done = np.zeros(len(slopes), dtype=np.bool_)
    for kind in kinds:
        if not done[kind]:
            done[kind] = True
            terms = np.dot(slopes[kind], by_entry[kind])
            for parameter in range(len(terms)):
                for lane in range(gradients.shape[1]):
                    gradients[parameter, lane] += terms[parameter, lane]

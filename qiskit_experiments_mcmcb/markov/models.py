"""The chains of transmons that are measured again and again.

A state is each qubit's level at a projection: 0, 1, or 2 if it is leaked. A twirl swaps 0 and 1 and
leaves 2 alone. An unmeasured neighbour's twirls are not recorded, so its level is kept with them
undone. Parameters are probabilities, named like ``decay_before_0`` for the chain's qubit 0:

=========================================  ======================================================
``excitation_before``, ``decay_before``    0 → 1 and 1 → 0 before the projection
``excitation_after``, ``decay_after``      the same after it
``misread_0``, ``misread_1``               an MCM reads 0 as 1, and 1 as 0
``joint_misread``                          both readings of an MCM of two qubits are wrong
``final_misread_0``, ``final_misread_1``   the same in the last readout
``leak_from_0``, ``leak_from_1``           0 → 2 and 1 → 2 in a round; ``leak`` for a neighbour
``leak_with_flip``                         a leak that flips the other of two measured qubits
``return``, ``returns_to_1``               leaving level 2 in a round, and landing in 1 then
``leaked_reads_1``                         level 2 reads as 1
``0_reads_2``, ``1_reads_2``,              a readout of three levels gives 2; the entries above then
``leaked_reads_2``                         apply to the other readouts
``flip``, ``preparation``                  numbered by the qubits that flip together, as bits
=========================================  ======================================================

Some are redundant: no record tells a symmetric flip after the projection from a flip in the next
gate. In return, any positive values make a valid chain.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from itertools import product
from typing import Any, TypeVar

import numpy as np

from ..records import LoneRecord, Record
from .engine import Chain, Sequences

#: Probabilities by name. Each may be an array, which holds a value for each of several chains.
Parameters = Mapping[str, Any]
M = TypeVar("M", bound="Model")

#: What a leaked state is taken to be like until leaks are seen, and how many leaks that is worth.
_LEAKED_STATE = {"return": (0.1, 4.0), "returns_to_1": (0.7, 2.0), "leaked_reads_1": (0.7, 2.0)}
#: Added to both outcomes of any other probability, so that an unseen error has a finite error bar.
_PSEUDOCOUNT = 0.1


def _jumps(levels: int, probabilities: dict[tuple[int, int], Any]) -> np.ndarray:
    """Return the matrix in which each jump (from, to) has its probability."""
    matrix = np.eye(levels)
    for (start, end), probability in probabilities.items():
        if max(start, end) < levels and not (isinstance(probability, float) and probability == 0):
            matrix = matrix + np.multiply.outer(probability, _jump(levels, start, end))
    return matrix


@cache
def _jump(levels: int, start: int, end: int) -> np.ndarray:
    change = np.zeros((levels, levels))
    change[end, start], change[start, start] = 1, -1
    return change


def _kronecker(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return the Kronecker product over the last two axes, with qubit 0 varying fastest."""

    def join(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        joint = high[..., :, None, :, None] * low[..., None, :, None, :]
        return joint.reshape(*joint.shape[:-4], high.shape[-2] * low.shape[-2], -1)

    return reduce(join, matrices)


@cache
def _inversions(levels: tuple[int, ...]) -> np.ndarray:
    pairs = [(np.eye(n), np.eye(3)[[1, 0, 2]][:n, :n]) for n in levels]
    return np.array([_kronecker(choice[::-1]) for choice in product(*pairs[::-1])])


def _rounds(leaving: np.ndarray, entering: np.ndarray) -> np.ndarray:
    """Return the transitions between two projections, for each pair of their twirls."""
    pairs = entering[..., None, :, :, :] @ leaving[..., :, None, :, :]
    return pairs.reshape(*pairs.shape[:-4], -1, *pairs.shape[-2:])


def round_kinds(twirl: np.ndarray, num_measured: int) -> np.ndarray:
    """Return the kind of transition that leads to each round. Axes: circuit, round.

    The first kinds lead to round 0, by its twirl; then come those of :func:`_rounds`.
    """
    kinds = twirl.astype(int)
    kinds[:, 1:] += 2**num_measured * (1 + kinds[:, :-1])
    return kinds


def _as_integer(bits: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Read the first axis as the bits of a number, the lowest first."""
    return reduce(np.bitwise_or, (row << np.uint8(place) for place, row in enumerate(bits)))


@dataclass(frozen=True)
class Transmon:
    """What happens to the chain's qubit ``index``. Matrices have the axes: level after, before."""

    parameters: Parameters
    index: int
    levels: int

    def __getitem__(self, name: str) -> Any:
        return self.parameters.get(f"{name}_{self.index}", 0.5 if name == "returns_to_1" else 0.0)

    def thermal(self, side: str) -> np.ndarray:
        """Return excitation and decay on one side of the projection."""
        jumps = {(0, 1): self[f"excitation_{side}"], (1, 0): self[f"decay_{side}"]}
        return _jumps(self.levels, jumps)

    def fidelity(self, side: str) -> Any:
        """Return the factor that :meth:`thermal` puts on ⟨Z⟩."""
        return 1 - self[f"excitation_{side}"] - self[f"decay_{side}"]

    def leakage(self) -> np.ndarray:
        """Return the jumps to and from level 2."""
        jumps = {
            (0, 2): self["leak_from_0"] + self["leak"],
            (1, 2): self["leak_from_1"] + self["leak"],
            (2, 0): self["return"] * (1 - self["returns_to_1"]),
            (2, 1): self["return"] * self["returns_to_1"],
        }
        return _jumps(self.levels, jumps)

    def readout(self, prefix: str = "") -> np.ndarray:
        """Return the probabilities of reading 0 and 1. Axes: reading, level."""
        ones = self[f"{prefix}misread_0"], 1 - self[f"{prefix}misread_1"], self["leaked_reads_1"]
        reads_1 = np.stack(np.broadcast_arrays(*ones[: self.levels]), axis=-1)
        return np.stack([1 - reads_1, reads_1], axis=-2)


@dataclass(frozen=True, kw_only=True)
class Model(ABC):
    """A chain for the qubits ``qubits`` of a record, of which the first are measured."""

    qubits: tuple[int, ...]
    num_measured: int
    #: 2 or 3 for each qubit.
    levels: tuple[int, ...]

    @abstractmethod
    def chain(self, parameters: Parameters) -> Chain:
        """Return the chain for some parameters; those that are not given are 0."""

    @abstractmethod
    def _errors(self) -> list[str]:
        """Return the names of the parameters that have nothing to do with leakage."""

    def leaks(self, index: int) -> list[str]:
        """Return the names of the rates at which a qubit can leak."""
        kinds = ("leak_from_0", "leak_from_1") if index < self.num_measured else ("leak",)
        return [f"{kind}_{index}" for kind in kinds]

    def _leak_effects(self, index: int) -> list[str]:
        """Return the names of further rates that a qubit with a leaked state needs."""
        return [f"leak_with_flip_{index}"] * (self.num_measured == 2)

    @cached_property
    def leaked_state(self) -> dict[str, tuple[float, float]]:
        """The usual value, and its weight, of each parameter that describes a leaked state."""
        return {
            f"{name}_{index}": usual
            for index, levels in enumerate(self.levels)
            for name, usual in _LEAKED_STATE.items()
            if levels == 3 and (index < self.num_measured or name != "returns_to_1")
        }

    @property
    def usual_leaked_state(self) -> dict[str, float]:
        """The usual values alone, and next to 0 for the side effects of a leak."""
        effects = {name: 1e-6 for name in self.names if name.startswith("leak_with_flip")}
        return effects | {name: value for name, (value, _) in self.leaked_state.items()}

    @cached_property
    def names(self) -> list[str]:
        """The parameters to fit."""
        leaky = [index for index, levels in enumerate(self.levels) if levels == 3]
        leaks = [name for k in leaky for name in (*self.leaks(k), *self._leak_effects(k))]
        return [*self._errors(), *leaks, *self.leaked_state]

    @cached_property
    def pseudocounts(self) -> np.ndarray:
        """Counts that are added to the data. Axes: happening or not, parameter."""
        usual, weight = np.transpose(
            [self.leaked_state.get(name, (0.5, 2 * _PSEUDOCOUNT)) for name in self.names]
        )
        return weight * np.array([usual, 1 - usual])

    def with_leakage(self: M, *indices: int) -> M:
        """Return the model in which some more qubits have a leaked state."""
        levels = tuple(3 if k in indices else n for k, n in enumerate(self.levels))
        return replace(self, levels=levels)

    def signs(self, index: int) -> np.ndarray:
        """Return a qubit's mean reading, as ±1, for each result of an MCM."""
        return 1 - 2 * (np.arange(2 ** len(self.qubits)) >> index & 1)

    def transmons(self, parameters: Parameters) -> list[Transmon]:
        """Return the qubits."""
        return [Transmon(parameters, index, levels) for index, levels in enumerate(self.levels)]

    @cached_property
    def _inversions(self) -> np.ndarray:
        """The matrix of an X on each set of qubits, by the number whose bits they are."""
        return _inversions(self.levels)

    def _around_projection(self, qubits: list[Transmon]) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each twirl, the way into the projection and the way out of it.

        In: the twirl, the noise before the projection, and leakage. Out: the noise after it, and
        the twirl undone. Axes: twirl, next state, state.
        """
        twirls = self._inversions[: 2**self.num_measured]
        before = _kronecker([q.leakage() @ q.thermal("before") for q in qubits])
        after = _kronecker([q.thermal("after") for q in qubits])
        return before[..., None, :, :] @ twirls, twirls @ after[..., None, :, :]

    @abstractmethod
    def sequences(self, record: Record) -> Sequences:
        """Describe a record to the engine."""


_OF_AN_MCM = (
    *("excitation_before", "decay_before", "excitation_after", "decay_after"),
    *("misread_0", "misread_1"),
)


@dataclass(frozen=True, kw_only=True)
class LoneQubit(Model):
    """One qubit that is only read. ``start_0`` is its chance to be in 1 at the first reading."""

    qubits: tuple[int, ...] = (0,)
    num_measured: int = 1
    levels: tuple[int, ...] = (2,)
    #: Without twirls the two sides of the projection are one, and only ``before`` is fitted.
    twirled: bool
    #: The chance of the bit 1 for each result of a readout, which is a level or an IQ cloud.
    reads_1: tuple[float, ...] = (0, 1)
    #: Whether the shots are pieces of longer ones, which begin leaked with ``start_leaked_0``.
    cut: bool = False

    @property
    def sees_2(self) -> bool:
        """Whether a readout has a result for level 2."""
        return len(self.reads_1) == 3

    def _errors(self) -> list[str]:
        names = (*_OF_AN_MCM, "start", *("0_reads_2", "1_reads_2") * self.sees_2)
        return [f"{name}_0" for name in names if self.twirled or "after" not in name]

    def _leak_effects(self, index: int) -> list[str]:
        return ["start_leaked_0"] * self.cut + ["leaked_reads_2_0"] * self.sees_2

    def signs(self, index: int) -> np.ndarray:
        """Return the mean bit, as ±1, for each result."""
        return 1 - 2 * np.array(self.reads_1)

    def readout(self, qubit: Transmon) -> np.ndarray:
        """Return the probability of each result. Axes: result, level."""
        if not self.sees_2:
            return qubit.readout()
        twos = [qubit[f"{level}_reads_2"] for level in ("0", "1", "leaked")[: qubit.levels]]
        reads_2 = np.stack(np.broadcast_arrays(*twos), axis=-1)[..., None, :]
        others = (1 - reads_2) * qubit.readout()
        return np.concatenate([others, reads_2 + 0 * others[..., :1, :]], axis=-2)

    def chain(self, parameters: Parameters) -> Chain:
        """Return the chain for some parameters; those that are not given are 0."""
        (qubit,) = self.transmons(parameters)
        leaked = qubit["start_leaked"] * (qubit.levels == 3)
        start = _jumps(qubit.levels, {(0, 1): qubit["start"] * (1 - leaked), (0, 2): leaked})
        first = qubit.leakage()[..., None, :, :] @ self._inversions @ start[..., None, :, :]
        entering, leaving = self._around_projection([qubit])
        transitions = np.concatenate([first, _rounds(leaving, entering)], axis=-3)
        return Chain(transitions, self.readout(qubit)[..., None, :, :])

    def chain_of_bits(self, parameters: Parameters) -> Chain:
        """Return the chain whose results are the bits that the flips are counted in."""
        transitions, emissions = self.chain(parameters)
        reads_1 = np.array(self.reads_1)
        return Chain(transitions, np.array([1 - reads_1, reads_1]) @ emissions)

    def sequences(self, record: Record) -> Sequences:
        """Describe a record's rounds to the engine."""
        assert isinstance(record, LoneRecord)
        return Sequences(
            round_kinds(record.twirl[0], 1),
            np.zeros(record.depth, int),
            record.seen,
            record.symbols.likelihoods,
            np.append(record.starts, len(record.seen)),
        )


@dataclass(frozen=True, kw_only=True)
class GateCycle(Model):
    """A gate and an MCM, over and over, and then a readout of all qubits.

    In the setting's basis the gate permutes the bits: it takes the parity of the qubits ``x`` to
    that of the qubits ``images[x]``. An MCM alone has the identity.
    """

    images: tuple[int, ...]

    def _errors(self) -> list[str]:
        joint = product(("flip", "preparation"), range(1, len(self.images)))
        mcm = product(_OF_AN_MCM, range(self.num_measured))
        final = product(("final_misread_0", "final_misread_1"), range(len(self.qubits)))
        names = [f"{name}_{index}" for name, index in (*joint, *mcm, *final)]
        return names + ["joint_misread"] * (self.num_measured == 2)

    @cached_property
    def _gate(self) -> np.ndarray:
        """The gate's matrix. A leaked qubit stays leaked, and is a random bit to the others."""
        bits = np.arange(len(self.images))
        parities = np.bitwise_count(bits[:, None] & bits) % 2
        permutation = (parities[:, None, list(self.images)] == parities).all(axis=2)
        as_bits = _kronecker([np.array([[1, 0, 0.5], [0, 1, 0.5]])[:, :n] for n in self.levels])
        same_leaks = _kronecker(
            [np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])[:n, :n] for n in self.levels]
        )
        return same_leaks * ((as_bits > 0).T @ (permutation @ as_bits))

    def _flips(self, parameters: Parameters, name: str) -> np.ndarray:
        """Return the matrix in which each set of qubits flips together with its probability."""
        identity = self._inversions[0]
        return identity + sum(
            np.multiply.outer(parameters.get(f"{name}_{flipped}", 0.0), inversion - identity)
            for flipped, inversion in enumerate(self._inversions[1:], start=1)
        )

    def _leaks_with_flip(self, qubits: list[Transmon]) -> np.ndarray:
        """Return the matrix in which a qubit leaks and its partner flips, as in 11 → 20."""
        matrix = self._inversions[0]
        for qubit in (q for q in qubits if q.levels == 3 and self._leak_effects(q.index)):
            factors = [np.eye(levels) for levels in self.levels]
            factors[qubit.index] = np.array([[0, 0, 0], [0, 0, 0], [1, 1, 0]])
            jump = self._inversions[2 >> qubit.index] @ _kronecker(factors)
            change = jump - np.diag(jump.sum(axis=0))
            matrix = matrix + np.multiply.outer(qubit["leak_with_flip"], change)
        return matrix

    def chain(self, parameters: Parameters) -> Chain:
        """Return the chain for some parameters; those that are not given are 0."""
        qubits = self.transmons(parameters)
        entering, leaving = self._around_projection(qubits)
        gate = self._leaks_with_flip(qubits) @ self._flips(parameters, "flip") @ self._gate
        entering = entering @ gate[..., None, :, :]
        first = entering @ self._flips(parameters, "preparation")[..., None, :, :]
        last = self._inversions @ leaving[..., :1, :, :]  # two twirls in a row act as one
        transitions = np.concatenate([first, _rounds(leaving, entering), last], axis=-3)
        unread = [np.array([np.ones(q.levels), np.zeros(q.levels)]) for q in qubits]
        mcm = [q.readout() for q in qubits[: self.num_measured]] + unread[self.num_measured :]
        apart = _kronecker(mcm)
        # With two measured qubits, reversing the order of the results inverts both readings.
        together = np.asarray(parameters.get("joint_misread", 0.0))[..., None, None]
        of_mcm = apart + together * (apart[..., ::-1, :] - apart)
        of_last = _kronecker([q.readout("final_") for q in qubits])
        return Chain(transitions, np.stack([of_mcm, of_last], axis=-3))

    def sequences(self, record: Record) -> Sequences:
        """Describe a record's rounds and its last readout to the engine."""
        slots = [record.setting.measured.index(q) for q in self.qubits[: self.num_measured]]
        twirl = _as_integer(record.twirl[slots])
        seen = _as_integer([record.readings[slot] for slot in slots]) ^ twirl[record.circuit]
        kinds = round_kinds(twirl, self.num_measured)
        qubits, count = list(self.qubits), 2**self.num_measured
        final_twirl = _as_integer(record.final_twirl[qubits])
        return Sequences(
            np.c_[kinds, count * (1 + count) + (twirl[:, -1] ^ final_twirl)],
            np.append(np.zeros(record.depth, int), 1),
            np.c_[seen, _as_integer(record.final[qubits]) ^ final_twirl[record.circuit]],
            np.eye(len(self.images)),
            np.append(record.starts, len(seen)),
        )

    def fidelities(self, parameters: Parameters) -> list[Any]:
        """Return the factor F_y that a cycle without a leak puts on each parity y ≠ 0.

        It is that of the joint flips, times that before the projection on the qubits of y, times
        that after the projection on the qubits of the parity which the gate takes to y.
        """
        found = []
        for y in range(1, len(self.images)):
            odd = [e for e in range(1, len(self.images)) if (e & y).bit_count() % 2]
            fidelity = 1 - 2 * sum(parameters[f"flip_{flipped}"] for flipped in odd)
            for qubit in self.transmons(parameters):
                for side, parity in (("before", y), ("after", self.images.index(y))):
                    fidelity = fidelity * (qubit.fidelity(side) if parity >> qubit.index & 1 else 1)
            found.append(fidelity)
        return found

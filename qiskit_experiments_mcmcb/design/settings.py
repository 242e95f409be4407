"""A setting is one cycle to repeat; a path is a Pauli followed through it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from . import paulis
from .gate import CliffordGate
from .local import apply_turn
from .parameters import Kind, Parameter

#: Begins the last word of a setting's text, if it runs in blocks.
_BLOCKS = "blocks="


@dataclass(frozen=True)
class Setting:
    """The circuits of one setting differ only in depth and twirl.

    Qubits are prepared and finally read in ``basis``. Cycle ``j`` is the turn ``turns[j][0]``,
    the gate, the turn ``turns[j][1]`` and an MCM of ``measured``; the list of turns repeats.
    Without turns there is no gate. Next to an MCM, a gate's qubits all rest in the Z basis, so
    one calibration serves every setting with the same measured qubits.

    ``kind`` is ``"standard"`` (gate only), ``"mcm"`` (MCM only), ``"interleaved"`` (both),
    ``"layer"`` (one-qubit gates only), ``"direct"`` (the gate once), ``"readout"`` (nothing) or
    ``"waiting"`` (an MCM of some qubits of a monitored run, which is a benchmark of its own).

    A setting whose cycles have no MCM can run in ``blocks`` of cycles, whose lengths are listed in
    their order in a shot. A twirled MCM of all qubits, in ``basis``, then comes before each block
    and after the last. The depth is the sum of the lengths.
    """

    kind: str
    num_qubits: int
    basis: int
    turns: tuple[tuple[str, str], ...] = ()
    measured: tuple[int, ...] = ()
    blocks: tuple[int, ...] = ()

    @classmethod
    def in_z(
        cls,
        kind: str,
        num_qubits: int,
        turns: tuple[tuple[str, str], ...] = (),
        measured: Iterable[int] = (),
    ) -> Setting:
        """Return a setting whose basis is Z on every qubit."""
        basis = paulis.everywhere(num_qubits, paulis.Z)
        return cls(kind, num_qubits, basis, turns, tuple(sorted(measured)))

    def encode(self) -> str:
        """Write the setting for circuit metadata; measured qubits are in lower case."""
        letters = list(paulis.to_label(self.basis, self.num_qubits))
        for q in self.measured:
            letters[-1 - q] = letters[-1 - q].lower()
        words = [self.kind, "".join(letters), *(":".join(turn) for turn in self.turns)]
        if self.blocks:
            words.append(_BLOCKS + ",".join(map(str, self.blocks)))
        return " ".join(words)

    @classmethod
    @lru_cache(maxsize=1024)
    def decode(cls, text: str) -> Setting:
        """Read what :meth:`encode` wrote."""
        text, _, blocks = text.partition(_BLOCKS)
        kind, letters, *turns = text.split()
        return cls(
            kind,
            len(letters),
            paulis.from_label(letters.upper()),
            tuple((turn.partition(":")[0], turn.partition(":")[2]) for turn in turns),
            tuple(q for q, char in enumerate(reversed(letters)) if char.islower()),
            tuple(map(int, blocks.split(","))) if blocks else (),
        )

    @property
    def read(self) -> tuple[int, ...]:
        """The qubits that the MCMs read, in every cycle or between blocks."""
        return tuple(range(self.num_qubits)) if self.blocks else self.measured

    def rounds(self, depth: int) -> int:
        """Return how often a shot reads them."""
        return len(self.blocks) + 1 if self.blocks else depth

    def depths(self, requested: Iterable[int]) -> list[int]:
        """Return the depths to run: those requested, rounded up to whole periods.

        A setting with an MCM in its cycle runs at least one.
        """
        if self.kind in ("direct", "readout"):
            return [len(self.turns)]
        if self.blocks:
            return [sum(self.blocks)]
        period = len(self.turns) or 1
        rounded = [0 if self.measured else -period]
        for depth in requested:
            rounded.append(max(-(-depth // period) * period, rounded[-1] + period))
        return rounded[1:]


class Passage(NamedTuple):
    """A Pauli's passage through one cycle.

    It is ``beta`` just after the gate (0 without one) and ``at_mcm`` as it enters the MCM. The
    readings of the qubits ``feed_forward`` are multiplied in, which trades I for Z on them.
    """

    beta: int
    at_mcm: int
    feed_forward: int = 0

    @property
    def end(self) -> int:
        """The pattern that the Pauli has after the cycle."""
        return paulis.support(self.at_mcm) ^ self.feed_forward


@dataclass(frozen=True)
class PauliPath:
    """An observable that is +1 without noise: its first pattern, and its repeated passages."""

    start: int
    passages: tuple[Passage, ...]

    @property
    def pattern(self) -> int:
        """The qubits that it touches."""
        pattern = self.start
        for passage in self.passages:
            pattern |= paulis.support(passage.at_mcm) | passage.feed_forward
        return pattern

    @property
    def is_steady(self) -> bool:
        """Whether it is the same Pauli after every cycle."""
        return len(self.passages) == 1

    def end(self, depth: int) -> int:
        """Return the qubits whose last readout is part of the observable."""
        return self.passages[(depth - 1) % len(self.passages)].end if depth else self.start


class Orbit(NamedTuple):
    """The ``patterns`` that a gate takes one into the next, and the Paulis ``betas`` on the way.

    A pattern that leaves the setting's observables before it returns is an orbit by itself.
    """

    measured: tuple[int, ...]
    patterns: tuple[int, ...]
    betas: tuple[int, ...]

    @property
    def excess(self) -> Parameter:
        """The parameter of its excess after an MCM: the mean log factor on each of its passages."""
        return Parameter(Kind.EXCESS, self.measured, orbit=self.betas)


def orbits(setting: Setting, observables: Iterable[PauliPath]) -> dict[int, Orbit]:
    """Return the orbit of each Pauli that an interleaved setting takes through the gate."""
    steady = {path.start: path.passages[0] for path in observables if path.is_steady}
    found = {}
    for start, passage in steady.items():
        patterns, following = [start], paulis.support(passage.at_mcm)
        while following != start and following in steady:
            patterns.append(following)
            following = paulis.support(steady[following].at_mcm)
        patterns = sorted(patterns) if following == start else [start]
        betas = sorted(steady[pattern].beta for pattern in patterns)
        found[passage.beta] = Orbit(setting.measured, tuple(patterns), tuple(betas))
    return found


def single_passage(setting: Setting, gate: CliffordGate | None, start: int) -> Passage | None:
    """Follow a pattern through a setting's first cycle, if it stays in the setting's basis."""
    beta, at_mcm = _through(setting, gate, 0, paulis.masked(setting.basis, start))
    in_basis = at_mcm == paulis.masked(setting.basis, paulis.support(at_mcm))
    return Passage(beta, at_mcm) if in_basis else None


def _through(setting: Setting, gate: CliffordGate | None, j: int, pauli: int) -> tuple[int, int]:
    if gate is None or not setting.turns:
        return 0, pauli
    enter, leave = setting.turns[j]
    beta = gate.forward(apply_turn(enter, pauli))
    return beta, apply_turn(leave, beta)


def paths(setting: Setting, gate: CliffordGate | None, starts: Iterable[int]) -> list[PauliPath]:
    """List the observables of a setting among the patterns ``starts``."""
    if setting.kind == "standard":
        return [path for x in starts if (path := _closed_path(setting, gate, x))]
    passages = {
        x: passage
        for x in (0, *starts)
        if (passage := single_passage(setting, gate, x)) is not None
    }
    if not setting.measured:
        return [PauliPath(x, (passage,)) for x, passage in passages.items() if x]
    return list(_measured_paths(passages, setting.measured))


def _closed_path(setting: Setting, gate: CliffordGate | None, start: int) -> PauliPath | None:
    pauli = first = paulis.masked(setting.basis, start)
    passages = []
    for j in range(len(setting.turns)):
        beta, pauli = _through(setting, gate, j, pauli)
        passages.append(Passage(beta, pauli))
    return PauliPath(start, tuple(passages)) if pauli == first else None


def _measured_paths(passages: dict[int, Passage], measured: tuple[int, ...]) -> Iterator[PauliPath]:
    """Yield the paths that keep their pattern, and those that alternate on a measured qubit."""
    mask = paulis.pattern(measured)
    usable = {x: passage for x, passage in passages.items() if not (passage.end ^ x) & ~mask}

    def passage_to(x: int, following: int) -> Passage:
        return usable[x]._replace(feed_forward=usable[x].end ^ following)

    for x in usable:
        if x:
            yield PauliPath(x, (passage_to(x, x),))
        for q in measured:
            if (other := x ^ paulis.pattern([q])) in usable:
                yield PauliPath(x, (passage_to(x, other), passage_to(other, x)))

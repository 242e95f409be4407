"""Settings, and the Pauli observables that can be followed through them.

A *setting* is a cycle to repeat, with the basis in which qubits are prepared and read. A *path* is
one observable's way through it, with a :class:`PauliTransfer` for each cycle until it repeats.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from ..clifford.local import apply_local_cliffords
from .kinds import SettingKind
from .parameters import Kind, Parameter


@dataclass(frozen=True)
class Setting:
    """A family of circuits that differ only in depth and twirl.

    Qubits are prepared and finally read in ``basis``. Cycle ``j`` is ``local_cliffords[j][0]``, the
    gate, ``local_cliffords[j][1]`` and an MCM of ``measured``. The list repeats, and if it is empty
    there is no gate. During an MCM all of a gate's qubits are in the Z basis, so one calibration
    serves every setting with the same measured qubits.

    A setting whose cycles have no MCM can run in ``blocks`` of cycles, whose lengths are listed in
    their order in a shot. A twirled MCM of all qubits, in ``basis``, then comes before each block
    and after the last. The depth is the sum of the lengths.

    A cycle that is only a layer may end in a ``wait`` of some seconds, and one without a gate in a
    reset of the qubits ``resets``.

    A setting for coherent angles has the ``pairs`` that they are measured on. Its ``basis`` is each
    qubit's axis, and it runs in blocks even if its cycle is an MCM; see ``angles.py``.

    A setting ``for_sign`` runs its cycle once, and gives nothing but the signs of fidelities.
    """

    kind: SettingKind
    num_qubits: int
    basis: int
    local_cliffords: tuple[tuple[str, str], ...] = ()
    measured: tuple[int, ...] = ()
    blocks: tuple[int, ...] = ()
    wait: float = 0.0
    resets: tuple[int, ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()
    for_sign: bool = False

    @classmethod
    def in_z(
        cls,
        kind: SettingKind,
        num_qubits: int,
        local_cliffords: tuple[tuple[str, str], ...] = (),
        measured: Iterable[int] = (),
    ) -> Setting:
        """Return a setting whose basis is Z on every qubit."""
        basis = paulis.everywhere(num_qubits, paulis.Z)
        return cls(kind, num_qubits, basis, local_cliffords, tuple(sorted(measured)))

    def encode(self) -> str:
        """Write the setting for circuit metadata; measured qubits are in lower case."""
        letters = list(paulis.to_label(self.basis, self.num_qubits))
        for q in self.measured:
            letters[-1 - q] = letters[-1 - q].lower()
        words = [self.kind, "".join(letters), *(":".join(pair) for pair in self.local_cliffords)]
        lists = {"blocks": self.blocks, "resets": self.resets, "pairs": sum(self.pairs, ())}
        words += [f"{name}={','.join(map(str, x))}" for name, x in lists.items() if x]
        if self.wait:
            words.append(f"wait={self.wait!r}")
        if self.for_sign:
            words.append("sign=1")
        return " ".join(words)

    @classmethod
    @lru_cache(maxsize=1024)
    def decode(cls, text: str) -> Setting:
        """Read what :meth:`encode` wrote."""
        kind, letters, *local_cliffords = (word for word in text.split() if "=" not in word)
        named = dict(word.split("=") for word in text.split() if "=" in word)

        def integers(name: str) -> tuple[int, ...]:
            return tuple(map(int, named[name].split(","))) if name in named else ()

        return cls(
            SettingKind(kind),
            len(letters),
            paulis.from_label(letters.upper()),
            tuple((pair.partition(":")[0], pair.partition(":")[2]) for pair in local_cliffords),
            tuple(q for q, char in enumerate(reversed(letters)) if char.islower()),
            integers("blocks"),
            float(named.get("wait", 0)),
            integers("resets"),
            tuple(zip(integers("pairs")[::2], integers("pairs")[1::2], strict=True)),
            "sign" in named,
        )

    @property
    def has_gate(self) -> bool:
        """Whether its cycle holds the benchmarked gate."""
        return bool(self.local_cliffords)

    @property
    def read(self) -> tuple[int, ...]:
        """The qubits that the MCMs or the resets read, in every cycle or between blocks."""
        if self.kind is SettingKind.MEASURE_RESET:
            return self.resets
        return tuple(range(self.num_qubits)) if self.blocks else self.measured

    def rounds(self, depth: int) -> int:
        """Return the number of MCM rounds in a shot of this depth, if the setting has MCMs."""
        if self.kind is SettingKind.MEASURE_RESET and self.measured:
            return 2 * depth  # the MCM's readings and the reset's alternate
        return len(self.blocks) + 1 if self.blocks else depth

    def num_clbits(self, depth: int) -> int:
        """Return the width of a shot, with its last readout."""
        within_blocks = len(self.measured) * depth if self.blocks else 0
        return len(self.read) * self.rounds(depth) + within_blocks + self.num_qubits

    def depths(self, requested: Iterable[int]) -> list[int]:
        """Return the depths to run: those requested, rounded up to whole periods.

        They are kept distinct, and a setting with an MCM in its cycle has no depth 0.
        """
        if self.kind in (SettingKind.DIRECT, SettingKind.READOUT):
            return [len(self.local_cliffords)]
        if self.blocks:
            return [sum(self.blocks)]
        period = len(self.local_cliffords) or 1
        rounded = [0 if self.measured or self.resets else -period]
        for depth in requested:
            rounded.append(max(-(-depth // period) * period, rounded[-1] + period))
        return rounded[1:]


class PauliTransfer(NamedTuple):
    """How a Pauli propagates through one cycle.

    It is ``beta`` just after the gate (0 without one) and ``at_mcm`` as it enters the MCM. The
    readings of the qubits ``feed_forward`` multiply the observable, which exchanges I and Z on
    them. This is the paper's stochastic CNOT (Theorem 5), deferred to the analysis (Lemma 1).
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
    """An observable that is +1 without noise: its first pattern, and one period of transfers."""

    start: int
    transfers: tuple[PauliTransfer, ...]

    @property
    def pattern(self) -> int:
        """The qubits that it touches."""
        pattern = self.start
        for transfer in self.transfers:
            pattern |= paulis.support(transfer.at_mcm) | transfer.feed_forward
        return pattern

    @property
    def is_steady(self) -> bool:
        """Whether it is the same Pauli after every cycle."""
        return len(self.transfers) == 1

    def end(self, depth: int) -> int:
        """Return the qubits whose last readout is part of the observable."""
        return self.transfers[(depth - 1) % len(self.transfers)].end if depth else self.start


class Orbit(NamedTuple):
    """The ``patterns`` that a gate takes one into the next, and the Paulis ``betas`` on the way.

    If the sequence reaches a pattern that the setting does not measure, the first pattern counts as
    an orbit by itself.
    """

    measured: tuple[int, ...]
    patterns: tuple[int, ...]
    betas: tuple[int, ...]

    @property
    def excess(self) -> Parameter:
        """The parameter for the gate's excess error on these Paulis when it follows an MCM."""
        return Parameter(Kind.EXCESS, self.measured, orbit=self.betas)


def orbits(setting: Setting, observables: Iterable[PauliPath]) -> dict[int, Orbit]:
    """Return the orbit of each Pauli that an interleaved setting takes through the gate."""
    steady = {path.start: path.transfers[0] for path in observables if path.is_steady}
    found = {}
    for start, transfer in steady.items():
        patterns, following = [start], paulis.support(transfer.at_mcm)
        while following != start and following in steady:
            patterns.append(following)
            following = paulis.support(steady[following].at_mcm)
        patterns = sorted(patterns) if following == start else [start]
        betas = sorted(steady[pattern].beta for pattern in patterns)
        found[transfer.beta] = Orbit(setting.measured, tuple(patterns), tuple(betas))
    return found


def single_transfer(
    setting: Setting, gate: CliffordGate | None, start: int
) -> PauliTransfer | None:
    """Follow a pattern through a setting's first cycle, if it stays in the setting's basis."""
    beta, at_mcm = _through(setting, gate, 0, paulis.masked(setting.basis, start))
    in_basis = at_mcm == paulis.masked(setting.basis, paulis.support(at_mcm))
    return PauliTransfer(beta, at_mcm) if in_basis else None


def _through(setting: Setting, gate: CliffordGate | None, j: int, pauli: int) -> tuple[int, int]:
    """Return a Pauli just after the gate of cycle ``j``, and after the next local Clifford."""
    if gate is None or not setting.has_gate:
        return 0, pauli
    before, after = setting.local_cliffords[j]
    beta = gate.forward(apply_local_cliffords(before, pauli))
    return beta, apply_local_cliffords(after, beta)


def paths(setting: Setting, gate: CliffordGate | None, starts: Iterable[int]) -> list[PauliPath]:
    """List the observables of a setting among the patterns ``starts``."""
    if setting.kind is SettingKind.STANDARD:
        return [path for x in starts if (path := _closed_path(setting, gate, x))]
    transfers = {
        x: transfer
        for x in (0, *starts)
        if (transfer := single_transfer(setting, gate, x)) is not None
    }
    if not setting.measured:
        return [PauliPath(x, (transfer,)) for x, transfer in transfers.items() if x]
    return list(_measured_paths(transfers, setting.measured))


def _closed_path(setting: Setting, gate: CliffordGate | None, start: int) -> PauliPath | None:
    """Follow a pattern through a period of standard CB, if its Pauli returns to itself."""
    pauli = first = paulis.masked(setting.basis, start)
    transfers = []
    for j in range(len(setting.local_cliffords)):
        beta, pauli = _through(setting, gate, j, pauli)
        transfers.append(PauliTransfer(beta, pauli))
    return PauliPath(start, tuple(transfers)) if pauli == first else None


def _measured_paths(
    transfers: dict[int, PauliTransfer], measured: tuple[int, ...]
) -> Iterator[PauliPath]:
    """Yield the paths that keep their pattern, and those that alternate on a measured qubit."""
    mask = paulis.pattern(measured)
    usable = {x: transfer for x, transfer in transfers.items() if not (transfer.end ^ x) & ~mask}

    def transfer_to(x: int, following: int) -> PauliTransfer:
        return usable[x]._replace(feed_forward=usable[x].end ^ following)

    for x in usable:
        if x:
            yield PauliPath(x, (transfer_to(x, x),))
        for q in measured:
            if (other := x ^ paulis.pattern([q])) in usable:
                yield PauliPath(x, (transfer_to(x, other), transfer_to(other, x)))

"""Everything that an analysis has to know about an experiment."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import combinations

from . import paulis
from .gate import CliffordGate, Step
from .models import (
    MAX_FULL_QUBITS,
    MAX_ORBIT,
    FullModel,
    Key,
    LocalModel,
    SparseModel,
    Terms,
    combine,
)
from .settings import Orbit, Passage, PauliPath, Setting, orbits, paths

PROTOCOLS = ("mcm", "monitored", "standard", "postselected", "direct")
MODELS = ("full", "local", "sparse")


def leak_keys(measured: tuple[int, ...], qubit: int) -> tuple[Key, Key]:
    """Name log(1 − the chance to leak in an MCM), for a qubit in 0 and for one in 1."""
    return ("leak_from_0", measured, qubit), ("leak_from_1", measured, qubit)


@dataclass(frozen=True)
class Design:
    """What is benchmarked, and how. Qubits are counted by their place in ``qubits``.

    ``experiment`` is ``"clifford"``, ``"mcm"`` or ``"markov"``.
    """

    experiment: str
    qubits: tuple[int, ...]
    gate: CliffordGate | None = None
    measured: tuple[int, ...] = ()
    chosen: tuple[int, ...] | None = None
    protocol: str = "mcm"
    model_name: str = "full"
    edges: tuple[tuple[int, int], ...] = ()
    twirled: bool = True
    angle: float = 0.0
    num_circuits: int = 0
    #: How the MCMs differ from a plain ``measure``; runs that differ in it are not pooled.
    mcm: str = field(default="", repr=False)
    #: The seconds of waiting after each MCM.
    settling_time: float = field(default=0.0, repr=False)

    def encode(self) -> str:
        """Write the design as compressed JSON, for circuit metadata."""
        optional = ("mcm", "settling_time")
        fields = {name: x for name, x in asdict(self).items() if name not in optional or x}
        if self.chosen is not None:
            fields["chosen"] = [paulis.to_label(p, self.num_qubits) for p in self.chosen]
        text = json.dumps(fields, separators=(",", ":"))
        return base64.b64encode(zlib.compress(text.encode(), 9)).decode()

    @classmethod
    def decode(cls, text: str) -> Design:
        """Read what :meth:`encode` wrote."""
        fields = json.loads(zlib.decompress(base64.b64decode(text)))
        if gate := fields["gate"]:
            steps = (Step(s["name"], tuple(s["qubits"]), tuple(s["images"])) for s in gate["steps"])
            fields["gate"] = CliffordGate(gate["name"], gate["num_qubits"], tuple(steps))
        if fields["chosen"] is not None:
            fields["chosen"] = tuple(map(paulis.from_label, fields["chosen"]))
        fields["edges"] = tuple(map(tuple, fields["edges"]))
        fields["qubits"], fields["measured"] = tuple(fields["qubits"]), tuple(fields["measured"])
        return cls(**fields)

    @property
    def num_qubits(self) -> int:
        """The width of the experiment."""
        return len(self.qubits)

    @property
    def mcm_instruction(self) -> str:
        """The backend's name of the MCMs."""
        return next((part for part in self.mcm.split(", ") if part != "decoupled"), "") or "measure"

    @property
    def decoupled(self) -> bool:
        """Whether waiting qubits get dynamical decoupling."""
        return "decoupled" in self.mcm.split(", ")

    @property
    def has_twirled_mcms(self) -> bool:
        """Whether every MCM is twirled and all its readings count, so that its noise is Pauli."""
        return self.protocol in ("mcm", "monitored") and self.twirled

    def twirls_mcms(self, setting: Setting) -> bool:
        """Tell whether a setting's MCMs are twirled.

        When monitored, the MCMs alone always are: without a gate no qubit would ever be in 1.
        """
        return self.twirled or (self.protocol == "monitored" and not setting.turns)

    @cached_property
    def model(self) -> FullModel:
        """The noise model of the gate; without a gate, that of an identity."""
        if self.gate is None:
            return FullModel(CliffordGate("mcm", self.num_qubits, ()), self._mcm_paulis())
        if self.model_name == "sparse":
            return SparseModel(self.gate, self.chosen, self.edges)
        return (LocalModel if self.model_name == "local" else FullModel)(self.gate, self.chosen)

    def _mcm_paulis(self) -> tuple[int, ...]:
        if self.chosen is not None:
            return self.chosen
        count = 4**self.num_qubits >> len(self.measured)
        if count > 4**MAX_FULL_QUBITS:
            raise ValueError(
                f"An MCM of {len(self.measured)} among {self.num_qubits} qubits has {count - 1} "
                f"fidelities; the limit is {4**MAX_FULL_QUBITS - 1}. Choose some with "
                "paulis=[...], or run smaller experiments in a ParallelExperiment."
            )
        mask = paulis.pattern(self.measured)
        return tuple(p for p in paulis.all_on(self.num_qubits) if not p & mask)

    @cached_property
    def _patterns(self) -> list[int]:
        """The patterns whose paths are followed."""
        if self.num_qubits <= MAX_FULL_QUBITS and self.model_name != "sparse":
            return paulis.subpatterns(range(self.num_qubits))[1:]
        probes, gate = self.model.probes, self.model.gate
        if self.model_name != "sparse":
            orbits = [p for beta in probes for p in gate.orbit(beta, MAX_ORBIT) or ()]
            probes = [*probes, *map(gate.backward, probes), *orbits]
        singles = (paulis.pattern([q]) for q in range(self.num_qubits))
        return sorted({*map(paulis.support, probes), *singles})

    def paths(self, setting: Setting) -> list[PauliPath]:
        """List the observables that are read from a setting."""
        if setting not in self._paths:
            self._paths[setting] = self._find_paths(setting)
        return list(self._paths[setting])

    @cached_property
    def _paths(self) -> dict[Setting, list[PauliPath]]:
        return {}

    def orbits(self, setting: Setting) -> dict[int, Orbit]:
        """Return the orbit of each Pauli β of a setting in which the gate follows an MCM."""
        if setting not in self._orbits:
            follows = setting.measured and setting.turns
            self._orbits[setting] = orbits(setting, self.paths(setting)) if follows else {}
        return self._orbits[setting]

    @cached_property
    def _orbits(self) -> dict[Setting, dict[int, Orbit]]:
        return {}

    def _find_paths(self, setting: Setting) -> list[PauliPath]:
        starts = self._patterns
        if setting.kind == "layer":
            starts = [paulis.pattern([q]) for q in range(self.num_qubits)]
        elif setting.kind != "standard":
            starts = [x for x in starts if self.block_of(x)]
        if self.protocol == "monitored" and setting.measured:  # a layer's idle qubits are not read
            starts = [x for x in starts if not x & ~paulis.pattern(setting.measured)]
        return paths(setting, self.gate, starts)

    @cached_property
    def _blocks(self) -> dict[int, tuple[int, ...]]:
        return {q: block for block in self.model.blocks for q in block}

    def _split(self, pauli: int) -> list[int]:
        """Cut a Pauli into its parts on the model's blocks."""
        blocks = {self._blocks[q] for q in paulis.qubits_of(pauli)}
        return [paulis.masked(pauli, paulis.pattern(block)) for block in sorted(blocks)]

    def block_of(self, pauli: int) -> tuple[int, ...] | None:
        """Return the model's block that holds all of a Pauli, if one does."""
        first, *others = {self._blocks[q] for q in paulis.qubits_of(pauli)}
        return None if others else first

    def label(self, pauli: int) -> str:
        """Name a Pauli for people: by its label, or for a wide one by its physical qubits."""
        if self.num_qubits <= 6:
            return paulis.to_label(pauli, self.num_qubits)
        letters = {q: paulis.LETTERS[paulis.letter(pauli, q)] for q in paulis.qubits_of(pauli)}
        return " ".join(f"{letter}{self.qubits[q]}" for q, letter in letters.items()) or "I"

    def terms(self, measured: tuple[int, ...], passages: Iterable[Passage]) -> Terms:
        r"""Return the logarithm of the factor that noise puts on an observable in some passages.

        A passage costs :math:`λ_β\,δ_P \prod_p (1 - 2 q_p)` over the qubits fed forward. Since
        :math:`δ_P` includes the flips after the projection on P, such a qubit also trades
        their fidelity in or out. Two readings that are wrong together, with the chance m, leave
        their product right, which gives back :math:`(1 - 2m)^2`. A leak of a measured qubit that
        the Pauli meets ends the signal.
        With neither a gate nor an MCM, a passage costs the fidelity of a layer of one-qubit gates.
        """
        parts = []
        for passage in passages:
            parts.append(self.model.terms(passage.beta))
            if measured:
                parts.append({("mcm", measured, part): 1 for part in self._split(passage.at_mcm)})
            elif not passage.beta:
                parts.append({("layer", q): 1 for q in paulis.qubits_of(passage.at_mcm)})
            for q in paulis.qubits_of(passage.feed_forward):
                sign = -1 if paulis.letter(passage.at_mcm, q) else 1
                parts.append({("misread", measured, q): 1, ("post", measured, q): sign})
            for pair in combinations(paulis.qubits_of(passage.feed_forward), 2):
                if self.block_of(paulis.pattern(pair)):
                    parts.append({("joint_misread", measured, pair): -2})
            for q in (
                paulis.qubits_of(self.met(passage) & paulis.pattern(measured)) if measured else ()
            ):
                parts.append(dict.fromkeys(leak_keys(measured, q), 0.5))
        return combine(parts)

    def joint_misread_keys(self, measured: tuple[int, ...]) -> list[Key]:
        """Name log(1 − 2m) for each two measured qubits of a block, which m misreads together."""
        blocks = (sorted(set(block).intersection(measured)) for block in self.model.blocks)
        return [
            ("joint_misread", measured, pair) for own in blocks for pair in combinations(own, 2)
        ]

    def cycle_terms(self, setting: Setting, passages: Sequence[Passage]) -> Terms:
        """Return :meth:`terms` with the excess that a gate has after the last round's MCM."""
        of_beta = self.orbits(setting)
        excess: list[Terms] = [{of_beta[p.beta].key: 1} for p in passages if p.beta in of_beta]
        return combine([self.terms(setting.measured, passages), *excess])

    def met(self, passage: Passage) -> int:
        """Return the qubits that a Pauli is on at any moment of a cycle."""
        met, pauli = paulis.support(passage.at_mcm) | passage.feed_forward, passage.beta
        if pauli and self.model_name != "sparse":  # a layer has no moments between its gates
            for step in reversed(self.model.gate.steps):
                if after := paulis.restrict(pauli, step.qubits):
                    pauli ^= paulis.embed(after ^ step.alone.backward(after), step.qubits)
                    met |= paulis.support(pauli)
        return met

    def spam_terms(self, start: int, end: int) -> Terms:
        """Return the logarithm of the factor from preparation and from the last readout."""
        ends = (("preparation", start), ("readout", end))
        return {(kind, part): 1 for kind, x in ends for part in self._split(x)}

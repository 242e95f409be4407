"""Everything that an analysis has to know about an experiment."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from . import paulis
from .gate import CliffordGate, Step
from .models import MAX_FULL_QUBITS, MAX_ORBIT, FullModel, LocalModel, SparseMcmModel, SparseModel
from .parameters import Kind, Parameter, Terms, combine, each_alone, mcm_leaks
from .protocols import MCM, Protocol, protocol_named
from .settings import Orbit, Passage, PauliPath, Setting, orbits, paths

MODELS = ("full", "local", "sparse")


class Aim(NamedTuple):
    """The ``precision`` that a run was planned for, or 0, and the QPU seconds of its shots."""

    precision: float
    seconds: float


class Waits(NamedTuple):
    """The seconds that an experiment waits for slower ones beside it, in each part of a circuit."""

    layer: float = 0.0
    gate: float = 0.0
    mcm: float = 0.0
    readout: float = 0.0


class Reported(NamedTuple):
    """What the backend said of itself when the circuits were made."""

    #: The infidelity of each block's two-qubit gates: 0 if it is not known, None without a gate.
    gate_errors: tuple[float | None, ...]
    simulated: bool
    #: The process infidelity that T1 and T2 give to the waits of one gate.
    error_of_waits: float = 0.0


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
    protocol: Protocol = MCM
    model_name: str = "full"
    edges: tuple[tuple[int, int], ...] = ()
    twirled: bool = True
    angle: float = 0.0
    num_circuits: int = 0
    #: How the MCMs differ from a plain ``measure``; runs that differ in it are not pooled.
    mcm: str = field(default="", repr=False)
    #: The seconds of waiting after each MCM.
    settling_time: float = field(default=0.0, repr=False)
    #: They are part of what is measured, so runs that differ in them are not pooled either.
    waits: Waits = field(default=Waits(), repr=False)
    #: Of a run that was planned.
    aim: Aim | None = field(default=None, repr=False)
    reported: Reported | None = field(default=None, repr=False)

    def encode(self) -> str:
        """Write the design as compressed JSON, for circuit metadata."""
        optional = ("mcm", "settling_time", "aim", "reported")
        fields = {name: x for name, x in asdict(self).items() if name not in optional or x}
        if not any(self.waits):
            del fields["waits"]
        fields["protocol"] = self.protocol.name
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
        if "aim" in fields:
            fields["aim"] = Aim(*fields["aim"])
        if "reported" in fields:
            gate_errors, *others = fields["reported"]
            fields["reported"] = Reported(tuple(gate_errors), *others)
        fields["waits"] = Waits(*fields.get("waits", ()))
        fields["edges"] = tuple(map(tuple, fields["edges"]))
        fields["qubits"] = tuple(fields["qubits"])
        fields["measured"] = tuple(fields["measured"])
        fields["protocol"] = protocol_named(fields["protocol"])
        return cls(**fields)

    @property
    def num_qubits(self) -> int:
        """The width of the experiment."""
        return len(self.qubits)

    def physical(self, places: Iterable[int]) -> tuple[int, ...]:
        """Translate places in the experiment to the device's qubits."""
        return tuple(self.qubits[place] for place in places)

    @property
    def mcm_instruction(self) -> str:
        """The backend's name of the MCMs."""
        return next((word for word in self.mcm.split(", ") if word != "decoupled"), "") or "measure"

    @property
    def decoupled(self) -> bool:
        """Whether waiting qubits get dynamical decoupling."""
        return "decoupled" in self.mcm.split(", ")

    @property
    def has_twirled_mcms(self) -> bool:
        """Whether every MCM is twirled and all its readings count, so that its noise is Pauli."""
        return self.protocol.feeds_forward and self.twirled

    def twirls_mcms(self, setting: Setting) -> bool:
        """Tell whether a setting's MCMs are twirled.

        When monitored, the MCMs alone always are: without a gate no qubit would ever be in 1.
        """
        return self.twirled or (self.protocol.monitors and not setting.turns)

    @cached_property
    def model(self) -> FullModel:
        """The noise model of the gate; without a gate, that of an identity."""
        if self.gate is None and self.model_name == "sparse":
            return SparseMcmModel(self.num_qubits, self.measured, self.chosen, self.edges)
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
                "paulis=[...], or use model='sparse'."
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
        elif setting.kind != "standard" and self.gate is not None:
            starts = [x for x in starts if self.block_of(x)]
        if self.protocol.monitors and setting.measured:  # a layer's idle qubits are not read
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
        factors = []
        for passage in passages:
            factors.append(self.model.terms(passage.beta))
            if measured:
                factors += self._mcm_terms(measured, passage)
            elif not passage.beta:
                on = paulis.qubits_of(passage.at_mcm)
                factors.append({Parameter(Kind.LAYER, qubit=q): 1 for q in on})
        return combine(factors)

    def delta_terms(self, measured: tuple[int, ...], pauli: int) -> Terms:
        """Return log δ_P: a term for each block, and one for each of the ``mcm_pairs`` in P."""
        terms: Terms = {Parameter(Kind.MCM, measured, pauli=p): 1 for p in self._split(pauli)}
        for pair in map(paulis.pattern, self.mcm_pairs):
            if paulis.support(pauli) & pair == pair:
                terms[Parameter(Kind.MCM_PAIR, measured, pauli=paulis.masked(pauli, pair))] = 1
        return terms

    @property
    def mcm_pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of qubits from two blocks whose errors in an MCM can come together."""
        return self.edges if self.gate is None else ()

    def of_waiting(self, measured: tuple[int, ...]) -> Design:
        """Return the benchmark of an MCM that a monitored run's ``"waiting"`` settings make up."""
        of_mcms = {name: getattr(self, name) for name in ("angle", "mcm", "settling_time")}
        model = "full" if self.num_qubits == 2 else "sparse"
        return Design("mcm", self.qubits, measured=measured, model_name=model, **of_mcms)

    def _mcm_terms(self, measured: tuple[int, ...], passage: Passage) -> list[Terms]:
        factors = [self.delta_terms(measured, passage.at_mcm)]
        fed_forward = paulis.qubits_of(passage.feed_forward)
        for q in fed_forward:
            # The reading ends a Z that δ has charged for both sides, or starts one that it has not.
            post = -1 if paulis.letter(passage.at_mcm, q) else 1
            factors.append(
                {Parameter(Kind.MISREAD, measured, q): 1, Parameter(Kind.POST, measured, q): post}
            )
        for pair in map(paulis.pattern, combinations(fed_forward, 2)):
            if self.block_of(pair):
                factors.append({Parameter(Kind.JOINT_MISREAD, measured, pauli=pair): -2})
        for q in paulis.qubits_of(self.met(passage) & paulis.pattern(measured)):
            factors.append(dict.fromkeys(mcm_leaks(measured, q), 0.5))  # twirled: 0 or 1 alike
        return factors

    def joint_misreads(self, measured: tuple[int, ...]) -> list[Parameter]:
        """List the joint misreads of each two measured qubits that are in one block."""
        pairs: list[tuple[int, int]] = []
        for block in self.model.blocks:
            pairs += combinations(sorted(set(block).intersection(measured)), 2)
        return [Parameter(Kind.JOINT_MISREAD, measured, pauli=paulis.pattern(p)) for p in pairs]

    def cycle_terms(self, setting: Setting, passages: Sequence[Passage]) -> Terms:
        """Return :meth:`terms` with the excess that a gate has after the last round's MCM."""
        orbit_of = self.orbits(setting)
        excess = each_alone(orbit_of[p.beta].excess for p in passages if p.beta in orbit_of)
        return combine([self.terms(setting.measured, passages), *excess])

    def met(self, passage: Passage) -> int:
        """Return the qubits that a Pauli is on at any moment of a cycle."""
        met = paulis.support(passage.at_mcm) | passage.feed_forward
        pauli = passage.beta
        if pauli and self.model_name != "sparse":  # a layer has no moments between its gates
            for step in reversed(self.model.gate.steps):
                if after := paulis.restrict(pauli, step.qubits):
                    pauli ^= paulis.embed(after ^ step.alone.backward(after), step.qubits)
                    met |= paulis.support(pauli)
        return met

    def spam_terms(self, start: int, end: int) -> Terms:
        """Return the logarithm of the factor from preparation and from the last readout."""
        prepared = [Parameter(Kind.PREPARATION, pauli=pattern) for pattern in self._split(start)]
        read = [Parameter(Kind.READOUT, pauli=pattern) for pattern in self._split(end)]
        return dict.fromkeys(prepared + read, 1)

    def describe(self, parameter: Parameter) -> str:
        """Name a parameter for people."""
        kind, pauli = parameter.kind, parameter.pauli
        if kind is Kind.LOCAL:
            return f"gate {parameter.step} {paulis.to_label(pauli, 2)}"
        name = kind.value
        if parameter.measured:
            shown = ",".join(map(str, self.physical(parameter.measured[:4])))
            name += f"({shown}…)" if len(parameter.measured) > 4 else f"({shown})"
        if kind is Kind.EXCESS:
            return f"{name} {'*'.join(map(self.label, parameter.orbit))}"
        if kind is Kind.JOINT_MISREAD:
            return f"{name} qubits {list(self.physical(paulis.qubits_of(pauli)))}"
        if kind in (Kind.PREPARATION, Kind.READOUT):
            return f"{name} {self.label(pauli * paulis.Z)}"
        if pauli:
            return f"{name} {self.label(pauli)}"
        return f"{name} qubit {self.qubits[parameter.qubit]}"

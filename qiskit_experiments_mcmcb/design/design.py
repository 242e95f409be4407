"""Everything that an analysis has to know about an experiment."""

from __future__ import annotations

import base64
import json
import zlib
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from itertools import combinations
from typing import Any, NamedTuple

from ..clifford import paulis
from ..clifford.gate import CliffordGate, Step, steps_key
from ..program.operations import CliffordOperation
from .kinds import ExperimentKind, ModelKind, SettingKind
from .models import MAX_FULL_QUBITS, MAX_ORBIT, FullModel, LocalModel, SparseMcmModel, SparseModel
from .parameters import Kind, Parameter, Terms, combine, each_alone, mcm_leaks
from .protocols import MCM, Protocol, protocol_named
from .settings import Orbit, PauliPath, PauliTransfer, Setting, orbits, paths
from .timing import Reported, Waits, idle_terms, layer_terms


class Aim(NamedTuple):
    """The ``precision`` that a run was planned for, or 0, and the QPU seconds of its shots."""

    precision: float
    seconds: float


@dataclass
class _Memo:
    """The model and the observables of a design, which all the pairs of a survey share."""

    model: FullModel | None = None
    paths: dict[Setting, list[PauliPath]] = field(default_factory=dict)
    orbits: dict[Setting, dict[int, Orbit]] = field(default_factory=dict)
    cycle_terms: dict[tuple[Setting, tuple[PauliTransfer, ...]], Terms] = field(
        default_factory=dict
    )


@lru_cache(maxsize=8)
def _memo_of(*structure: Hashable) -> _Memo:
    return _Memo()


@dataclass(frozen=True)
class Design:
    """What is benchmarked, and how.

    ``qubits`` are physical qubits. Everywhere else, a qubit is an index into that tuple.
    """

    experiment: ExperimentKind
    qubits: tuple[int, ...]
    gate: CliffordGate | None = None
    measured: tuple[int, ...] = ()
    chosen: tuple[int, ...] | None = None
    protocol: Protocol = MCM
    model_kind: ModelKind = ModelKind.FULL
    edges: tuple[tuple[int, int], ...] = ()
    twirled: bool = True
    angle: float = 0.0
    num_circuits: int = 0
    #: The backend's name of the MCMs. Runs that differ in any option of the MCMs are not pooled.
    mcm_instruction: str = "measure"
    #: The name of a reset that is benchmarked. The MCMs then only serve to read its outcome.
    reset_instruction: str = ""
    #: Whether the qubits that idle during an MCM get dynamical decoupling.
    decoupled: bool = False
    #: The seconds of waiting after each MCM.
    settling_time: float = 0.0
    #: The delays add to the noise that is measured, so runs that differ in them are not pooled.
    waits: Waits = field(default=Waits())
    #: ``None`` unless the run was planned.
    aim: Aim | None = None
    reported: Reported | None = None

    def encode(self) -> str:
        """Write the design as compressed JSON, for circuit metadata."""
        labels = self.chosen and [paulis.to_label(p, self.num_qubits) for p in self.chosen]
        fields: dict[str, Any] = {
            "experiment": self.experiment.value,
            "qubits": self.qubits,
            "gate": self.gate and asdict(self.gate),
            "measured": self.measured,
            "chosen": labels,
            "protocol": self.protocol.name,
            "model_name": self.model_kind.value,
            "edges": self.edges,
            "twirled": self.twirled,
            "angle": self.angle,
            "num_circuits": self.num_circuits,
        }
        mcm_words = [] if self.mcm_instruction == "measure" else [self.mcm_instruction]
        optional = {
            "mcm": ", ".join(mcm_words + ["decoupled"] * self.decoupled),
            "reset_instruction": self.reset_instruction,
            "settling_time": self.settling_time,
            "waits": any(self.waits) and self.waits,
            "aim": self.aim,
            "reported": self.reported,
        }
        fields |= {name: value for name, value in optional.items() if value}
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
            fields["reported"] = Reported.decode(fields["reported"])
        fields["waits"] = Waits(*fields.get("waits", ()))
        fields["edges"] = tuple(map(tuple, fields["edges"]))
        fields["qubits"] = tuple(fields["qubits"])
        fields["measured"] = tuple(fields["measured"])
        fields["protocol"] = protocol_named(fields["protocol"])
        fields["experiment"] = ExperimentKind(fields["experiment"])
        fields["model_kind"] = ModelKind(fields.pop("model_name"))
        mcm_words = set(fields.pop("mcm", "").split(", "))
        fields["decoupled"] = "decoupled" in mcm_words
        fields["mcm_instruction"] = min(mcm_words - {"", "decoupled"}, default="measure")
        return cls(**fields)

    @property
    def twirl_key(self) -> str:
        """The text that seeds the twirls together with the user's ``seed``.

        It must never change, or a seed would give other circuits than in earlier releases.
        """
        gate = self.gate and (
            f"CliffordGate(name={self.gate.name!r}, num_qubits={self.gate.num_qubits}, "
            f"steps={steps_key(self.gate.steps)})"
        )
        return (
            f"Design(experiment={self.experiment.value!r}, qubits={self.qubits}, gate={gate}, "
            f"measured={self.measured}, chosen={self.chosen}, protocol={self.protocol.name!r}, "
            f"model_name={self.model_kind.value!r}, edges={self.edges}, twirled={self.twirled}, "
            f"angle={self.angle!r}, num_circuits={self.num_circuits})"
        )

    @property
    def num_qubits(self) -> int:
        """The width of the experiment."""
        return len(self.qubits)

    def physical(self, indices: Iterable[int]) -> tuple[int, ...]:
        """Translate indices into ``qubits`` to physical qubits."""
        return tuple(self.qubits[index] for index in indices)

    @cached_property
    def placed_gates(self) -> list[CliffordOperation]:
        """The gate's entangling steps, on physical qubits."""
        steps = self.model.gate.entangling_steps
        return [CliffordOperation(self.physical(step.qubits), step.alone) for step in steps]

    @property
    def has_twirled_mcms(self) -> bool:
        """Whether all MCMs are twirled and none is post-selected, so that their noise is Pauli."""
        return self.protocol.feeds_forward and self.twirled

    def twirls_mcms(self, setting: Setting) -> bool:
        """Tell whether a setting's MCMs are twirled.

        The monitored protocol always twirls its settings without a gate. Otherwise their qubits
        would stay in 0, and the errors of a 1 would go unmeasured.
        """
        return self.twirled or (self.protocol.measures_all_qubits and not setting.has_gate)

    def is_for_idling(self, setting: Setting) -> bool:
        """Tell whether a setting is a layer that only the idle rates need, and not the protocol."""
        of_protocol = replace(setting, blocks=()) == Setting.in_z(setting.kind, self.num_qubits)
        is_layer = setting.kind is SettingKind.LAYER
        return is_layer and not (of_protocol and self.protocol.measures_layer)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _memo(self) -> _Memo:
        """What has been worked out for any design that differs only in its qubits or its run."""
        gate = self.gate, self.num_qubits, self.edges
        return _memo_of(*gate, self.measured, self.chosen, self.protocol, self.model_kind)

    @cached_property
    def model(self) -> FullModel:
        """The noise model of the gate; without a gate, that of an identity."""
        if self._memo.model is None:
            self._memo.model = self._new_model()
        return self._memo.model

    def _new_model(self) -> FullModel:
        if self.gate is None and self.model_kind is ModelKind.SPARSE:
            return SparseMcmModel(self.num_qubits, self.measured, self.chosen, self.edges)
        if self.gate is None:
            return FullModel(CliffordGate("mcm", self.num_qubits, ()), self._mcm_paulis())
        if self.model_kind is ModelKind.SPARSE:
            return SparseModel(self.gate, self.chosen, self.edges)
        return (LocalModel if self.model_kind is ModelKind.LOCAL else FullModel)(
            self.gate, self.chosen
        )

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
        """The patterns at which observables start: all of them, or only those the model needs."""
        if self.num_qubits <= MAX_FULL_QUBITS and self.model_kind is not ModelKind.SPARSE:
            return paulis.subpatterns(range(self.num_qubits))[1:]
        probes, gate = self.model.probes, self.model.gate
        if self.model_kind is not ModelKind.SPARSE:
            orbits = [p for beta in probes for p in gate.orbit(beta, MAX_ORBIT) or ()]
            probes = [*probes, *map(gate.backward, probes), *orbits]
        singles = (paulis.pattern([q]) for q in range(self.num_qubits))
        return sorted({*map(paulis.support, probes), *singles})

    def paths(self, setting: Setting) -> list[PauliPath]:
        """List the observables that are read from a setting."""
        if (found := self._memo.paths.get(setting)) is None:
            found = self._memo.paths[setting] = self._find_paths(setting)
        return list(found)

    def orbits(self, setting: Setting) -> dict[int, Orbit]:
        """Return the orbit of each Pauli β of a setting in which the gate follows an MCM."""
        if (found := self._memo.orbits.get(setting)) is None:
            follows = setting.measured and setting.has_gate
            found = orbits(setting, self.paths(setting)) if follows else {}
            self._memo.orbits[setting] = found
        return found

    def _find_paths(self, setting: Setting) -> list[PauliPath]:
        if setting.pairs:  # its angles are fitted apart from the fidelities
            return []
        starts = self._patterns
        if setting.resets:
            # A reset erases a Pauli on its qubit. After an MCM it is fitted by its readings alone.
            waiting = (x for x in starts if not x & paulis.pattern(setting.resets))
            starts = [] if setting.measured else list(waiting)
            return paths(replace(setting, measured=()), None, starts)
        if setting.kind is SettingKind.LAYER:
            starts = [paulis.pattern([q]) for q in range(self.num_qubits)]
        elif setting.kind is not SettingKind.STANDARD and self.gate is not None:
            starts = [x for x in starts if self.subsystem_of(x)]
        if self.protocol.measures_all_qubits and setting.measured:
            # The MCMs do not read a layer's idle qubits.
            starts = [x for x in starts if not x & ~paulis.pattern(setting.measured)]
        return paths(setting, self.gate, starts)

    @cached_property
    def subsystem_by_qubit(self) -> dict[int, tuple[int, ...]]:
        """The model's subsystem that each qubit is in."""
        return {q: subsystem for subsystem in self.model.subsystems for q in subsystem}

    def _factors(self, pauli: int) -> list[int]:
        """Factor a Pauli into its parts on the model's subsystems."""
        subsystems = {self.subsystem_by_qubit[q] for q in paulis.qubits_of(pauli)}
        return [paulis.masked(pauli, paulis.pattern(qubits)) for qubits in sorted(subsystems)]

    def subsystem_of(self, pauli: int) -> tuple[int, ...] | None:
        """Return the subsystem that contains a Pauli's support, or ``None`` if it spans several."""
        first, *others = {self.subsystem_by_qubit[q] for q in paulis.qubits_of(pauli)}
        return None if others else first

    def label(self, pauli: int) -> str:
        """Name a Pauli for people: by its label, or for a wide one by its physical qubits."""
        if self.num_qubits <= 6:
            return paulis.to_label(pauli, self.num_qubits)
        letters = {q: paulis.LETTERS[paulis.letter(pauli, q)] for q in paulis.qubits_of(pauli)}
        return " ".join(f"{letter}{self.qubits[q]}" for q, letter in letters.items()) or "I"

    def terms(self, measured: tuple[int, ...], transfers: Iterable[PauliTransfer]) -> Terms:
        r"""Return the logarithm of the factor by which an observable decays in some cycles.

        One cycle multiplies it by :math:`λ_β\,δ_P \prod_p (1 - 2 q_p)`. Here δ is the fidelity of
        the MCM (Theorem 2 of the paper), and each qubit p whose reading is fed forward brings its
        misread probability q (Theorem 5, Eq. (25)). Feed-forward removes or adds a Z on p, and with
        it the fidelity of p's flips after the projection, which :math:`δ_P` includes if P has that
        Z.

        If two readings are wrong together, with the probability m, their product is still right, so
        the factor is divided by :math:`(1 - 2m)^2`. The signal is lost if a measured qubit leaks in
        a cycle in which the Pauli acts on it. A cycle with neither a gate nor an MCM has only the
        fidelity of its layer of single-qubit gates.
        """
        factors = []
        for transfer in transfers:
            factors.append(self.model.terms(transfer.beta))
            if measured:
                factors += self._mcm_terms(measured, transfer)
            elif not transfer.beta:
                on = paulis.qubits_of(transfer.at_mcm)
                factors += [layer_terms(q, paulis.letter(transfer.at_mcm, q)) for q in on]
        return combine(factors)

    def delta_terms(self, measured: tuple[int, ...], pauli: int) -> Terms:
        """Return log δ_P: a term for each subsystem, and for each of the ``mcm_pairs`` in P."""
        terms: Terms = {Parameter(Kind.MCM, measured, pauli=p): 1 for p in self._factors(pauli)}
        for pair in map(paulis.pattern, self.mcm_pairs):
            if paulis.support(pauli) & pair == pair:
                terms[Parameter(Kind.MCM_PAIR, measured, pauli=paulis.masked(pauli, pair))] = 1
        return terms

    def reset_terms(self, pauli: int) -> Terms:
        """Return the same for a Pauli on the qubits that wait for the benchmarked reset."""
        kinds = {Kind.MCM: Kind.RESET, Kind.MCM_PAIR: Kind.RESET_PAIR}
        return {p._replace(kind=kinds[p.kind]): 1 for p in self.delta_terms(self.measured, pauli)}

    @property
    def mcm_pairs(self) -> tuple[tuple[int, int], ...]:
        """The pairs of qubits in different subsystems whose errors in an MCM may be correlated."""
        return self.edges if self.gate is None else ()

    def of_waiting(self, measured: tuple[int, ...]) -> Design:
        """Return the benchmark of an MCM that a monitored run's ``"waiting"`` settings make up."""
        mcm_options = {
            name: getattr(self, name)
            for name in ("angle", "mcm_instruction", "decoupled", "settling_time")
        }
        model = ModelKind.FULL if self.num_qubits == 2 else ModelKind.SPARSE
        return Design(
            ExperimentKind.MCM, self.qubits, measured=measured, model_kind=model, **mcm_options
        )

    def _mcm_terms(self, measured: tuple[int, ...], transfer: PauliTransfer) -> list[Terms]:
        factors = [self.delta_terms(measured, transfer.at_mcm)]
        fed_forward = paulis.qubits_of(transfer.feed_forward)
        for q in fed_forward:
            # δ counts the flips on both sides of the projection. A Z that the feed-forward removes
            # misses those after it, and a Z that it adds sees only those.
            post = -1 if paulis.letter(transfer.at_mcm, q) else 1
            factors.append(
                {Parameter(Kind.MISREAD, measured, q): 1, Parameter(Kind.POST, measured, q): post}
            )
        for pair in map(paulis.pattern, combinations(fed_forward, 2)):
            if self.subsystem_of(pair):
                factors.append({Parameter(Kind.JOINT_MISREAD, measured, pauli=pair): -2})
        for q in paulis.qubits_of(self.met(transfer) & paulis.pattern(measured)):
            # The twirl puts the qubit in 0 and in 1 equally often.
            factors.append(dict.fromkeys(mcm_leaks(measured, q), 0.5))
        return factors

    def joint_misreads(self, measured: tuple[int, ...]) -> list[Parameter]:
        """List the joint misread parameter of each pair of measured qubits in one subsystem."""
        pairs: list[tuple[int, int]] = []
        for subsystem in self.model.subsystems:
            pairs += combinations(sorted(set(subsystem).intersection(measured)), 2)
        return [Parameter(Kind.JOINT_MISREAD, measured, pauli=paulis.pattern(p)) for p in pairs]

    def cycle_terms(self, setting: Setting, transfers: Sequence[PauliTransfer]) -> Terms:
        """Return :meth:`terms`, plus any wait, and the excess of a gate that follows an MCM."""
        key = setting, tuple(transfers)
        if (found := self._memo.cycle_terms.get(key)) is None:
            found = self._memo.cycle_terms[key] = self._find_cycle_terms(setting, transfers)
        return dict(found)

    def _find_cycle_terms(self, setting: Setting, transfers: Sequence[PauliTransfer]) -> Terms:
        if setting.resets:
            return combine(self.reset_terms(transfer.at_mcm) for transfer in transfers)
        waits = [idle_terms(transfer.at_mcm, setting.wait) for transfer in transfers]
        orbit_of = self.orbits(setting)
        excess = each_alone(orbit_of[p.beta].excess for p in transfers if p.beta in orbit_of)
        return combine([self.terms(setting.measured, transfers), *waits, *excess])

    def met(self, transfer: PauliTransfer) -> int:
        """Return the pattern of the qubits on which a Pauli acts at any time during a cycle."""
        met = paulis.support(transfer.at_mcm) | transfer.feed_forward
        # The gates of a layer run at once, so no Pauli arises between them.
        if transfer.beta and self.model_kind is not ModelKind.SPARSE:
            met |= self.model.met(transfer.beta)
        return met

    def spam_terms(self, start: int, end: int) -> Terms:
        """Return the logarithm of the factor from preparation and from the last readout."""
        prepared = [Parameter(Kind.PREPARATION, pauli=pattern) for pattern in self._factors(start)]
        read = [Parameter(Kind.READOUT, pauli=pattern) for pattern in self._factors(end)]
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
        from_state = f" from {parameter.step}" if parameter.step >= 0 else ""
        return f"{name} qubit {self.qubits[parameter.qubit]}{from_state}"

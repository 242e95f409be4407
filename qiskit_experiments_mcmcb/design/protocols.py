"""The protocols, as tables of properties. Other code tests these, not a protocol's name."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

from .. import checks
from .kinds import SettingKind


class Scheme(Enum):
    """Which estimators read the settings that standard CB does not have."""

    #: Those that use every reading: Markov chains, moments, and decays with the feed-forward
    #: deferred (Lemma 1 of the paper).
    RECORDS = auto()
    #: Decays of the shots in which no MCM read 1 (Theorem 4 of the paper).
    POSTSELECTION = auto()
    #: Expectation values after a single gate, with no decay to fit.
    POINTS = auto()


@dataclass(frozen=True, eq=False, repr=False)
class Protocol:
    """A way to learn a gate's fidelities: its settings, its estimators and its assumptions."""

    #: As users give it, and as circuit metadata store it.
    name: str
    #: Whether standard CB comes first, and learns all that it can.
    standard_cycles: bool = True
    #: The kind of the settings that learn what standard CB cannot, if the protocol has any.
    closing_kind: SettingKind | None = SettingKind.INTERLEAVED
    #: Whether their MCMs measure every qubit, and not only those of the weight mismatch.
    measures_all_qubits: bool = False
    #: Whether the layer of single-qubit gates is benchmarked too, which gives the bare gate.
    measures_layer: bool = False
    #: Whether a planned run repeats the cycles without an MCM in blocks, with an MCM between them.
    runs_in_blocks: bool = False
    scheme: Scheme = Scheme.RECORDS
    #: The assumption that fixes the gauge when the user names none.
    default_assumption: str = "clean_ground_state"
    #: The assumptions that its data allow, or ``None`` if they allow all.
    only_assumptions: tuple[str, ...] | None = None
    #: If set, a run with neither a goal nor depths is planned too, with this many circuits.
    default_circuits: int | None = None
    #: Whether idle rates and coherent angles are measured unasked, and ``assumption="auto"`` holds.
    is_complete: bool = False

    def __repr__(self) -> str:
        return repr(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return protocol_named, (self.name,)

    @property
    def can_be_planned(self) -> bool:
        """Whether the standard errors of its estimators can be forecast."""
        return self.scheme is Scheme.RECORDS

    @property
    def serves_layers(self) -> bool:
        """Whether its settings can run side by side, for the sparse model."""
        return self.scheme is Scheme.RECORDS

    @property
    def feeds_forward(self) -> bool:
        """Whether it has MCMs, and uses all their readings."""
        return self.scheme is Scheme.RECORDS and self.closing_kind is not None

    def applied_assumption(self, wanted: str) -> str:
        """Return the assumption ``wanted`` if the protocol allows it, and else the default."""
        possible = self.only_assumptions is None or wanted in self.only_assumptions
        return wanted if possible else self.default_assumption


#: The paper's protocol. Experiments without a gate have it too.
MCM = Protocol("mcm")

_MONITORED = Protocol(
    "monitored",
    measures_all_qubits=True,
    measures_layer=True,
    runs_in_blocks=True,
    default_assumption="steady_rates",
    default_circuits=240,
)
AUTO = replace(_MONITORED, name="auto", is_complete=True)

PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        MCM,
        _MONITORED,
        AUTO,
        Protocol(
            "standard", closing_kind=None, default_assumption="none", only_assumptions=("none",)
        ),
        Protocol(
            "postselected",
            scheme=Scheme.POSTSELECTION,
            only_assumptions=("clean_ground_state", "none"),
        ),
        Protocol(
            "direct",
            standard_cycles=False,
            closing_kind=SettingKind.DIRECT,
            scheme=Scheme.POINTS,
            default_assumption="perfect_preparation",
            only_assumptions=("perfect_preparation",),
        ),
    )
}


class _Unnamed(str):
    """A default in a signature, which ``is`` tells from the same name given by the user."""

    def __reduce__(self) -> str:
        return "UNNAMED"  # so that a copy is the same object


UNNAMED = _Unnamed(MCM.name)


def protocol_named(name: Any) -> Protocol:
    """Look a protocol up, and raise if there is none of that name."""
    return PROTOCOLS[checks.choice(name, "protocol", PROTOCOLS)]

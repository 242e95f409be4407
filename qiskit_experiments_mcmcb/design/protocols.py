"""The protocols. All that sets one apart is here, and other code asks for these properties."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

from .. import checks


class Scheme(Enum):
    """Which estimators read the settings that standard CB does not have."""

    #: Chains, decays with deferred feed-forward, and moments.
    RECORDS = auto()
    #: Decays of the shots in which no MCM read 1.
    POSTSELECTION = auto()
    #: The means after a single gate, with no decay at all.
    POINTS = auto()


@dataclass(frozen=True, eq=False, repr=False)
class Protocol:
    """A way to learn a gate's fidelities: its settings, its estimators and its assumptions."""

    #: As users give it, and as circuit metadata store it.
    name: str
    #: Whether standard CB comes first, and learns all that it can.
    standard_cycles: bool = True
    #: The kind of the settings that learn what is left, if there are any.
    closing_kind: str | None = "interleaved"
    #: Whether those measure every qubit in every round, and the one-qubit layer is measured too.
    #: Its other settings then run in blocks, unless the depths are named.
    monitors: bool = False
    scheme: Scheme = Scheme.RECORDS
    #: The names of the assumption when the user gives none, and of all that the data can be read
    #: under if that is not every one.
    default_assumption: str = "clean_ground_state"
    only_assumptions: tuple[str, ...] | None = None
    #: If this is set, a run with no goal and no depths is planned too, and has so many circuits.
    default_circuits: int | None = None

    def __repr__(self) -> str:
        """Return the name alone: seeded twirls follow from the ``repr`` of a design."""
        return repr(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return protocol_named, (self.name,)

    @property
    def can_be_planned(self) -> bool:
        """Whether its estimators can foresee their errors."""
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
        """Return the name of the assumption that takes the place of one that is ``wanted``."""
        possible = self.only_assumptions is None or wanted in self.only_assumptions
        return wanted if possible else self.default_assumption


#: The paper's protocol. Experiments without a gate have it too.
MCM = Protocol("mcm")

PROTOCOLS = {
    protocol.name: protocol
    for protocol in (
        MCM,
        Protocol(
            "monitored", monitors=True, default_assumption="steady_rates", default_circuits=240
        ),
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
            closing_kind="direct",
            scheme=Scheme.POINTS,
            default_assumption="perfect_preparation",
            only_assumptions=("perfect_preparation",),
        ),
    )
}


def protocol_named(name: Any) -> Protocol:
    """Look a protocol up, and raise if there is none of that name."""
    return PROTOCOLS[checks.choice(name, "protocol", PROTOCOLS)]

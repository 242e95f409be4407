"""The probabilities that a chain is built from.

Some are redundant: no record tells a symmetric flip after the projection from a flip in the next
gate. In return, any positive values make a valid chain.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..noise.mcm import McmNoise

#: Some qubits flip together in a cycle, or as they are prepared. The ``place`` has a bit for each.
JOINT_FLIP, JOINT_PREPARATION = "joint_flip", "joint_preparation"


class ChainParameter(NamedTuple):
    """The field ``name`` of ``McmNoise`` for a chain's qubit ``place``, or a joint error."""

    name: str
    place: int = 0


#: Both readings of an MCM of two qubits are wrong.
JOINT_MISREAD = ChainParameter("joint_misread")

#: A value for each parameter. It may be an array, with an entry for each of several chains.
Parameters = Mapping[ChainParameter, Any]


def of_lone_qubit(**values: Any) -> dict[ChainParameter, Any]:
    """Return parameters of a chain's qubit 0, given by their names."""
    return {ChainParameter(name): value for name, value in values.items()}


@dataclass(frozen=True)
class ChainNoise:
    """A chain's parameters, sorted by what they belong to."""

    qubits: list[McmNoise]
    #: By the set of qubits that flip together, as the bits of a number.
    joint_flips: dict[int, Any]
    joint_preparations: dict[int, Any]
    joint_misread: Any

    @classmethod
    def of(cls, parameters: Parameters, num_qubits: int) -> ChainNoise:
        """Sort some parameters. The others have their defaults, and an unknown name raises."""
        by_qubit: list[dict[str, Any]] = [{} for _ in range(num_qubits)]
        joint: dict[str, dict[int, Any]] = {JOINT_FLIP: {}, JOINT_PREPARATION: {}}
        for parameter, value in parameters.items():
            if parameter.name in joint:
                joint[parameter.name][parameter.place] = value
            elif parameter != JOINT_MISREAD:
                by_qubit[parameter.place][parameter.name] = value
        return cls(
            qubits=[McmNoise(**named) for named in by_qubit],
            joint_flips=joint[JOINT_FLIP],
            joint_preparations=joint[JOINT_PREPARATION],
            joint_misread=parameters.get(JOINT_MISREAD, 0.0),
        )

"""The unknowns of the linear system, and linear combinations of them."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple


class Kind(str, Enum):
    """What a parameter is. But for ``RATE``, each is the logarithm of the number named here."""

    #: λ of a ``pauli`` after the whole gate.
    GATE = "gate"
    #: λ of a ``pauli`` after the two-qubit gate number ``step`` of a circuit.
    LOCAL = "local"
    #: The Lindblad rate of the generator ``pauli``.
    RATE = "rate"
    #: ℓ, the fidelity of a layer of one-qubit gates on a ``qubit``.
    LAYER = "layer"
    #: 1 − the chance that a ``qubit`` leaks in the gate, and that its partner flips too.
    GATE_LEAK = "gate_leak"
    LEAK_WITH_FLIP = "leak_with_flip"
    #: The fidelities of preparing and of finally reading the pattern ``pauli``.
    PREPARATION = "preparation"
    READOUT = "readout"

    # The rest belong to an MCM of the qubits ``measured``.

    #: δ of a ``pauli``.
    MCM = "mcm"
    #: In a sparse model, δ of a ``pauli`` on two coupled qubits, over the δ of its two letters.
    MCM_PAIR = "mcm_pair"
    #: The contrast 1 − 2q of a ``qubit``.
    MISREAD = "misread"
    #: 1 − 2m, for the chance m that both readings of the pattern ``pauli`` are wrong.
    JOINT_MISREAD = "joint_misread"
    #: The fidelity of a ``qubit``'s flips after the projection, which is the gauge.
    POST = "post"
    #: 1 − v, for a ``qubit``'s net relaxation v before the projection.
    PRE = "pre"
    #: 1 − the chance that a ``qubit`` leaks from 0, and from 1.
    LEAK_FROM_0 = "leak_from_0"
    LEAK_FROM_1 = "leak_from_1"
    #: The chance that a leaked ``qubit`` returns in a round of the MCM alone, and with the gate.
    RETURN = "return"
    RETURN_WITH_GATE = "return_with_gate"
    #: The mean factor on the Paulis of an ``orbit``, from the gate's following an MCM.
    EXCESS = "excess"
    #: Stands for something that no row measures, and so leaves an estimate undetermined.
    UNKNOWN = "unknown"


MCM_LEAKS = (Kind.LEAK_FROM_0, Kind.LEAK_FROM_1)


class Parameter(NamedTuple):
    """An unknown. Its ``kind`` says which other fields it has; qubits are places in a design.

    >>> Parameter(Kind.POST, measured=(0, 1), qubit=1).qubit
    1
    """

    kind: Kind
    measured: tuple[int, ...] = ()
    qubit: int = -1
    pauli: int = 0
    orbit: tuple[int, ...] = ()
    step: int = -1


#: A linear combination of parameters.
Terms = dict[Parameter, float]


def combine(summands: Iterable[Terms], factor: float = 1) -> Terms:
    """Add linear combinations up, and scale the sum."""
    total: Terms = {}
    for terms in summands:
        for parameter, coefficient in terms.items():
            total[parameter] = total.get(parameter, 0) + coefficient
    return {parameter: factor * value for parameter, value in total.items() if value}


def each_alone(parameters: Iterable[Parameter], coefficient: float = 1) -> list[Terms]:
    """Return a combination for each parameter that holds only that one."""
    return [{parameter: coefficient} for parameter in parameters]


def mcm_leaks(measured: tuple[int, ...], qubit: int) -> list[Parameter]:
    """Return the parameters of a qubit's leaks in an MCM, from 0 and from 1."""
    return [Parameter(kind, measured, qubit) for kind in MCM_LEAKS]

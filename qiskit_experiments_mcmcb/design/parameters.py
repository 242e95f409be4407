"""The unknowns of the linear system, their linear combinations, and the span of those.

The logarithm of each measured decay is a linear combination of parameters. A set of settings thus
determines exactly the combinations in the span of its decays, which :class:`Span` keeps track of.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple


class Kind(str, Enum):
    """What a parameter is. Except for ``RATE``, each is the logarithm of the number named here."""

    #: λ of a ``pauli`` after the whole gate.
    GATE = "gate"
    #: λ of a ``pauli`` after the two-qubit gate number ``step`` of a circuit.
    LOCAL = "local"
    #: The Lindblad rate of the generator ``pauli``.
    RATE = "rate"
    #: ℓ, the fidelity of a layer of single-qubit gates on a ``qubit``: of Z, or else of a
    #: ``pauli``.
    LAYER = "layer"
    #: The fidelity of a ``pauli`` on one ``qubit`` in a twirled wait of a microsecond.
    IDLE = "idle"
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
    #: The readout contrast 1 − 2q of a ``qubit`` that is misread with the probability q.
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
    #: The mean extra factor on the Paulis of an ``orbit`` when the gate directly follows an MCM.
    EXCESS = "excess"
    #: As ``MCM`` and ``MCM_PAIR``, for the qubits that wait while those ``measured`` are reset.
    RESET = "reset"
    RESET_PAIR = "reset_pair"
    #: 1 − 2p, for the chance p that a reset leaves a ``qubit`` in 1, and for the chance that it
    #: reads the qubit wrongly. The qubit was in the state ``step``.
    RESET_OUTPUT = "reset_output"
    RESET_READING = "reset_reading"
    #: The same for the chance that just one of those two happens.
    RESET_PARITY = "reset_parity"
    #: A placeholder that nothing measures, so that any estimate that contains it is undetermined.
    UNKNOWN = "unknown"


MCM_LEAKS = (Kind.LEAK_FROM_0, Kind.LEAK_FROM_1)


class Parameter(NamedTuple):
    """An unknown. Its ``kind`` says which fields apply; qubits index ``Design.qubits``.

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


#: Integer coefficients, by parameters or by any other keys that can be ordered.
Combination = Mapping[Any, float]

_PRIME = 2**61 - 1


class Span:
    """The span of integer combinations, kept by elimination modulo a large prime."""

    def __init__(self) -> None:
        self._rows: dict[Any, dict[Any, int]] = {}

    def copy(self) -> Span:
        """Return an independent copy."""
        other = Span()
        other._rows = dict(self._rows)
        return other

    def _remainder(self, terms: Combination) -> dict[Any, int]:
        rest = {key: int(value) % _PRIME for key, value in terms.items()}
        while rest and (pivot := max(rest)) in self._rows:
            factor = rest[pivot]
            for key, value in self._rows[pivot].items():
                if new := (rest.get(key, 0) - factor * value) % _PRIME:
                    rest[key] = new
                else:
                    rest.pop(key, None)
        return rest

    def __contains__(self, terms: Combination) -> bool:
        return not self._remainder(terms)

    def add(self, terms: Combination) -> bool:
        """Add a combination, and tell whether it was linearly independent of the earlier ones."""
        if not (rest := self._remainder(terms)):
            return False
        pivot = max(rest)
        inverse = pow(rest[pivot], -1, _PRIME)
        self._rows[pivot] = {key: value * inverse % _PRIME for key, value in rest.items()}
        return True

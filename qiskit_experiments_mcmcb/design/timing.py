r"""How long the parts of a benchmark take, and what a qubit loses while it idles.

A twirled wait of t multiplies a Pauli P on the qubit by

.. math:: f_P = \exp(-2t \sum_E r_E)

over the errors E that anticommute with P, where r_E is ``idle_rate``. Relaxation and dephasing give
r_X = r_Y = 1/(4 T1) and r_Z = 1/(2 T2) − 1/(4 T1), so that f_Z = exp(−t/T1) and f_X = exp(−t/T2).
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..clifford import local, paulis
from ..clifford.gate import CliffordGate
from ..program.clock import NO_TIME
from .parameters import Kind, Parameter, Terms, combine

#: The seconds of a Heron processor's instructions, which stand in where a backend reports none. The
#: latency is from the end of a measurement to a gate that is conditioned on it.
TYPICAL_SECONDS = {
    "pulse": 32e-9,
    "gate": 68e-9,
    "measurement": 1.56e-6,
    "latency": 600e-9,
    "dt": 4e-9,
}
#: The same for T1 and T2.
TYPICAL_COHERENCE = 100e-6
#: The wait whose log fidelity is a parameter, which is then of the size of the others.
_UNIT_WAIT = 1e-6


def typical_seconds(name: str, num_qubits: int) -> float:
    """Return the typical duration of an instruction; that of ``"if_else"`` is the latency."""
    if name.startswith(("measure", "reset")):
        return TYPICAL_SECONDS["measurement"]
    if name == "if_else":
        return TYPICAL_SECONDS["latency"]
    return TYPICAL_SECONDS["gate" if num_qubits > 1 else "pulse"]


class Waits(NamedTuple):
    """The delays, in seconds, that keep an experiment in step with slower ones in its circuits."""

    layer: float = 0.0
    gate: float = 0.0
    mcm: float = 0.0
    readout: float = 0.0

    @property
    def in_dressed_gate(self) -> float:
        """The wait in a layer of single-qubit gates and the gate that follows it."""
        return self.layer + self.gate


class Durations(NamedTuple):
    """The seconds of a benchmark's operations on their slowest qubit, without its ``Waits``."""

    #: A layer of single-qubit gates, each of the gate's two-qubit steps, and the dressed gate.
    layer: float
    steps: tuple[float, ...]
    dressed_gate: float
    #: The benchmark's MCM, the last readout, and its reset or else the usual one.
    mcm: float
    readout: float
    reset: float
    #: The tick of the clock and the latency of feed-forward; 0 if the backend does not give one.
    dt: float = 0.0
    latency: float = 0.0

    @classmethod
    def typical(cls, gate: CliffordGate) -> Durations:
        """Return the durations that stand in for a run that does not have its own."""
        layer, mcm = 2 * TYPICAL_SECONDS["pulse"], TYPICAL_SECONDS["measurement"]
        steps = (TYPICAL_SECONDS["gate"],) * len(gate.entangling_steps)
        num_moments = len(set(_moment_of_steps(gate)))
        return cls(layer, steps, num_moments * (layer + TYPICAL_SECONDS["gate"]), mcm, mcm, mcm)


class Reported(NamedTuple):
    """What was known of the backend at the time when the circuits were made."""

    #: The infidelity of each subsystem's two-qubit gates: 0 if unknown, None if it has no gate.
    gate_errors: tuple[float | None, ...]
    simulated: bool
    #: The process infidelity that T1 and T2 cause during the ``Waits`` of one dressed gate.
    error_of_waits: float = 0.0
    #: ``None`` if the backend reports none, and in circuit metadata before version 3.
    durations: Durations | None = None
    #: Each qubit's T1 and T2, with 0 for one that is not reported.
    coherence: tuple[tuple[float, float], ...] = ()
    #: Each qubit's Clifford before the native gates and after them, between which it waits.
    dressing: tuple[tuple[int, int], ...] = ()
    #: The neighbouring physical qubits whose experiments did not keep in step with this one.
    out_of_step: tuple[int, ...] = ()
    #: The process infidelity of each qubit's layer of single-qubit gates; 0 if unknown.
    layer_errors: tuple[float, ...] = ()

    @property
    def note_on_neighbours(self) -> str | None:
        """What it means for the results if some neighbours did not keep in step."""
        if not self.out_of_step:
            return None
        return (
            f"the experiments on the neighbouring qubits {list(self.out_of_step)} are not in step "
            "with this one, so that their MCMs may disturb some of its circuits and not others"
        )

    @classmethod
    def decode(cls, fields: Any) -> Reported:
        """Read the nested lists that JSON makes of one."""
        reported = cls(*_as_tuples(fields))
        return reported._replace(durations=reported.durations and Durations(*reported.durations))


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def likely_idle_loss(reported: Reported | None, qubit: int) -> float:
    """Return the loss per second of a qubit's worst Pauli, by its reported or typical T1 and T2."""
    times = reported.coherence[qubit] if reported and reported.coherence else (0.0, 0.0)
    return 1 / min(seconds or TYPICAL_COHERENCE for seconds in times)


def layer_terms(qubit: int, letter: int) -> Terms:
    """Return log ℓ_P, for a layer of single-qubit gates and the Pauli ``letter`` on a qubit."""
    pauli = 0 if letter == paulis.Z else paulis.single(letter, qubit)
    return {Parameter(Kind.LAYER, qubit=qubit, pauli=pauli): 1}


def idle_terms(pauli: int, seconds: float) -> Terms:
    """Return log f_P for a wait of each of a Pauli's qubits."""
    if abs(seconds) < NO_TIME:
        return {}
    letters = {q: paulis.single(paulis.letter(pauli, q), q) for q in paulis.qubits_of(pauli)}
    return {
        Parameter(Kind.IDLE, qubit=q, pauli=p): seconds / _UNIT_WAIT for q, p in letters.items()
    }


def idle_rate_terms(qubit: int, error: int) -> Terms:
    """Return r_E = (log f_E − log f_P − log f_Q)/4t, where P and Q are the other two letters."""
    signs = {letter: 1 if letter == error else -1 for letter in (paulis.X, paulis.Y, paulis.Z)}
    return combine(idle_terms(paulis.single(p, qubit), sign / 4) for p, sign in signs.items())


def wait_terms(gate: CliffordGate, waits: Waits, reported: Reported | None, beta: int) -> Terms:
    """Return the part of log λ_β that is due to waiting for slower experiments.

    The layer's wait and half of the gate's come before the native gates, and the other half after.
    """
    if not waits.in_dressed_gate:
        return {}
    before, after = gate.backward(beta), beta
    for q, (entry, exit_) in enumerate(reported.dressing if reported else ()):
        before, after = _conjugated(before, q, entry), _conjugated(after, q, local.INVERSE[exit_])
    halves = idle_terms(before, waits.layer + waits.gate / 2), idle_terms(after, waits.gate / 2)
    return combine(halves)


def _conjugated(pauli: int, qubit: int, clifford: int) -> int:
    old = paulis.letter(pauli, qubit)
    new = int(local.IMAGES[local.PERMUTATION_OF[clifford], old])
    return pauli ^ paulis.single(old ^ new, qubit)


def _moment_of_steps(gate: CliffordGate) -> list[int]:
    """Number each two-qubit step by the earliest moment in which it can run."""
    free_from, moments = [0] * gate.num_qubits, []
    for step in gate.entangling_steps:
        moments.append(max(free_from[q] for q in step.qubits))
        for q in step.qubits:
            free_from[q] = moments[-1] + 1
    return moments


class IdleTimes(NamedTuple):
    """The seconds that qubits idle within a gate of several steps, such as a layer."""

    #: For each two-qubit step and each of its qubits: before the step, and after it.
    around_steps: list[list[tuple[float, float]]]
    #: For a qubit that has no such step.
    without_steps: float

    @classmethod
    def of(cls, gate: CliffordGate, durations: Durations) -> IdleTimes:
        """Run the steps in moments, each as long as its slowest step and its layer before it.

        In a layer with gates of 68 and 208 ns, the quick one's qubits idle for 140 ns.
        """
        moments = _moment_of_steps(gate)
        slowest: dict[int, float] = {}
        for moment, seconds in zip(moments, durations.steps, strict=True):
            slowest[moment] = max(slowest.get(moment, 0.0), seconds)
        lengths = [slowest[k] + durations.layer * (k > 0) for k in range(len(slowest))]
        last_moment: dict[int, int] = {}
        steps = gate.entangling_steps
        final = {
            q: moment for step, moment in zip(steps, moments, strict=True) for q in step.qubits
        }
        around: list[list[tuple[float, float]]] = []
        for step, moment, seconds in zip(steps, moments, durations.steps, strict=True):
            around.append([])
            for q in step.qubits:
                before = sum(lengths[last_moment.get(q, -1) + 1 : moment])
                if moment and q not in last_moment:  # its one layer is the one before the gate
                    before += durations.layer
                to_the_end = sum(lengths[moment + 1 :]) if final[q] == moment else 0.0
                around[-1].append((before, slowest[moment] - seconds + to_the_end))
                last_moment[q] = moment
        return cls(around, sum(lengths))

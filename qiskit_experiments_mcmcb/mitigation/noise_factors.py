"""The factor that noise puts on a Pauli after a Clifford circuit, from the benchmarks' fits.

Followed back through the circuit, the Pauli meets one fidelity of each layer. Their product is the
same in every gauge, since the gauge cancels from the preparation to the last readout.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from uncertainties import UFloat, ufloat

from .. import checks
from ..clifford import paulis
from ..design.parameters import MCM_LEAKS, Kind, Parameter, Terms, combine
from ..design.settings import PauliTransfer
from ..fitted import FittedRun
from ..linear.quantities import Quantities, correlated
from ..program.operations import ConditionalPauli, Observable, walk_back
from .circuit import LayeredCircuit
from .cone import Cone
from .layers import Benchmarked, GateLayer, IdleLayer, McmLayer
from .matching import outside_the_layout

#: Gives a benchmark's fit.
FitOf = Callable[[Benchmarked], FittedRun]


class Factor(NamedTuple):
    """The logarithm of a factor that noise puts on an observable, and where in the circuit."""

    benchmark: Benchmarked
    terms: Terms
    where: str
    #: Of a gate that follows an MCM: the qubits that were measured, and the Pauli after the gate.
    after_mcm: tuple[tuple[int, ...], int] | None = None


class FollowedPauli(NamedTuple):
    """What a Pauli after a Clifford circuit is read from, and the noise that it meets.

    Conditional Paulis are not run. The Pauli's last readout is instead multiplied by the
    ``readings`` that steer them, and by a ``sign``.
    """

    sign: int
    #: The MCMs' readings are numbered in their order in the layers.
    readings: tuple[int, ...]
    #: Its expectation without noise: +1, −1 or 0. With 0, the other fields are empty.
    ideal: int
    factors: list[Factor]
    #: The qubits on which it waits for an MCM, with noise that no benchmark has learned.
    unknown: set[int]
    #: The idle layers that it meets.
    idle: list[IdleLayer]


def follow(circuit: LayeredCircuit, observable: Observable) -> FollowedPauli:
    """Take an observable back through a Clifford circuit, and collect its factors."""
    num_readings = sum(len(x.measurements) for x in circuit.layers if isinstance(x, McmLayer))
    factors: list[Factor] = []
    readings: list[int] = []
    unknown: set[int] = set()
    idle: list[IdleLayer] = []
    of_idling: list[Factor] = []
    start, sign, is_erased = observable, 1, False
    for crossing in walk_back(circuit.layers, observable):
        layer, start = crossing.operation, crossing.before
        if isinstance(layer, GateLayer):
            beta = layer.on_gate(crossing.after.pauli)
            factors.append(_of_gate(layer, beta, circuit.just_measured[crossing.position]))
        elif isinstance(layer, McmLayer):
            num_readings -= len(layer.measurements)
            used = [k for k, clbit in enumerate(layer.clbits) if clbit in crossing.after.clbits]
            readings += [num_readings + k for k in used]
            factors += _of_mcm(layer, start.pauli, used)
            unknown.update(q for q in layer.unknown if paulis.letter(start.pauli, q))
            is_erased |= bool(start.pauli & paulis.pattern(layer.mcm.measured_qubits))  # X or Y
        elif isinstance(layer, ConditionalPauli):
            sign *= start.sign * crossing.after.sign
        elif isinstance(layer, IdleLayer) and paulis.letter(start.pauli, layer.qubits[0]):
            idle.append(layer)
            of_idling += _of_idling(layer, start.pauli)
    source_of = spam_sources(circuit, [factor.benchmark for factor in reversed(factors)])
    if is_erased or paulis.x_part(start.pauli):
        _of_spam(0, observable.pauli, source_of)  # which checks that the qubits can be read
        return FollowedPauli(sign, tuple(readings), 0, [], set(), [])
    factors += _of_spam(start.pauli, observable.pauli, source_of) + of_idling
    return FollowedPauli(sign, tuple(readings), start.sign, factors, unknown, idle)


def _of_gate(layer: GateLayer, beta: int, just_measured: tuple[int, ...]) -> Factor:
    where = f"{layer.gate.name!r} on qubits {list(layer.qubits)}"
    after_mcm = (just_measured, beta) if just_measured else None
    return Factor(layer.benchmark, layer.benchmark.design.model.terms(beta), where, after_mcm)


def _of_mcm(layer: McmLayer, entering: int, used: list[int]) -> list[Factor]:
    """Return an MCM's factors on the Pauli that enters it, of which some readings are ``used``."""
    benchmark, measured = layer.mcm
    where = f"'measure' of qubit(s) {list(layer.mcm.measured_qubits)}"
    at_mcm = paulis.restrict(entering, benchmark.design.qubits)
    transfer = PauliTransfer(0, at_mcm, paulis.pattern(measured[k] for k in used))
    factors = [Factor(benchmark, benchmark.design.terms(measured, [transfer]), where)]
    for qubit, (other, beside) in layer.waiting:
        if alone := paulis.single(paulis.letter(entering, qubit), other.design.qubits.index(qubit)):
            factors.append(Factor(other, {Parameter(Kind.MCM, beside, pauli=alone): 1}, where))
    return factors


def _of_idling(layer: IdleLayer, pauli: int) -> list[Factor]:
    if not layer.benchmark:
        return []
    (qubit,) = layer.qubits
    own = paulis.single(paulis.letter(pauli, qubit), layer.benchmark.design.qubits.index(qubit))
    return [Factor(layer.benchmark, layer.log_fidelity(own), f"idling of qubit {qubit}")]


def spam_sources(
    circuit: LayeredCircuit, used: Sequence[Benchmarked]
) -> Callable[[int], Benchmarked]:
    """Return the benchmark from which each qubit's preparation and last readout are taken.

    That is one that is ``used`` if possible, and one whose gate acts on the qubit, since only
    those know its gauge.
    """
    ordered = list(dict.fromkeys([*used, *circuit.benchmarks]))
    sources: dict[int, Benchmarked] = {}
    for benchmark in reversed(ordered):
        sources.update(dict.fromkeys(benchmark.design.qubits, benchmark))
    for benchmark in reversed(ordered):
        for gate in benchmark.design.placed_gates:
            sources.update(dict.fromkeys(gate.qubits, benchmark))

    def source_of(qubit: int) -> Benchmarked:
        if qubit not in sources:
            what = f"The observable is on qubit {qubit}, which no benchmark has"
            raise outside_the_layout(what, circuit.benchmarks)
        return sources[qubit]

    return source_of


def _of_spam(start: int, end: int, source_of: Callable[[int], Benchmarked]) -> list[Factor]:
    """Return the factors of preparing the Pauli ``start``, and of reading the Pauli ``end``."""
    sources = {qubit: source_of(qubit) for qubit in paulis.qubits_of(start | end)}
    found = []
    for benchmark in dict.fromkeys(sources.values()):
        design = benchmark.design
        own = paulis.pattern(q for q, source in sources.items() if source is benchmark)
        ends = (paulis.restrict(paulis.support(p) & own, design.qubits) for p in (start, end))
        found.append(Factor(benchmark, design.spam_terms(*ends), "preparation and last readout"))
    return found


def log_factors(term: FollowedPauli, fit_of: FitOf) -> Iterator[tuple[Benchmarked, Quantities]]:
    """Yield what each experiment says about a Pauli's log factor, in the gauge that they share."""
    for benchmark in dict.fromkeys(factor.benchmark for factor in term.factors):
        fit = fit_of(benchmark)
        factors = [factor for factor in term.factors if factor.benchmark is benchmark]
        excess = [excess_terms(fit, *factor.after_mcm) for factor in factors if factor.after_mcm]
        if terms := combine([*(factor.terms for factor in factors), *excess]):
            yield benchmark, estimated(fit, [terms], factors)


def noise_factor(term: FollowedPauli, fit_of: FitOf) -> UFloat:
    """Multiply up a Pauli's factors."""
    found = [1 + 0 * ufloat(0, 1)]
    for benchmark, log_factor in log_factors(term, fit_of):
        factor = log_factor.exp()
        found += correlated(factor.values, factor.influence, fit_of(benchmark).consistent.units)
    return math.prod(found)


def excess_terms(fit: FittedRun, measured: tuple[int, ...], beta: int) -> Terms:
    """Return a gate's excess on β after an MCM, and warn if a significant one was not measured."""
    terms, lacking = fit.consistent.excess_terms(measured, beta)
    if lacking:
        checks.warn(
            "A gate that follows an MCM has an excess error, which was not measured for this "
            "observable and is not corrected. Learn the model with a settling_time."
        )
    return terms


def estimated(fit: FittedRun, rows: Sequence[Terms], factors: Sequence[Factor]) -> Quantities:
    """Evaluate some sums of ``factors``; raise if one is not determined, and warn if in doubt."""
    system = fit.consistent.anchored
    estimates = system.evaluate(rows)
    if not estimates.determined.all():
        raise _undetermined(fit, factors)
    if (suspect := estimates.rests_on_suspects).any():
        problem = system.suspects(estimates.suspect_influence[suspect.argmax()])[0].problem
        checks.warn(f"This prediction is in doubt: {problem}.")
    return estimates


def warn_of_unlearned(circuit: LayeredCircuit, met: Sequence[FollowedPauli | Cone]) -> None:
    """Name the qubits that hold any of some Paulis through noise that is not known."""
    if waiting := sorted({qubit for one in met for qubit in one.unknown}):
        checks.warn(
            f"Qubit(s) {waiting} hold the observable while they wait for an MCM, and what it does "
            "to them is not corrected. Add an MCMCycleBenchmark that includes them."
        )
    # A layer that several Paulis meet counts once.
    circuit.idling.warn(list({id(layer): layer for one in met for layer in one.idle}.values()))


def _undetermined(fit: FittedRun, factors: Sequence[Factor]) -> ValueError:
    where, unseen = "this circuit", []
    known = fit.consistent.free.columns
    for factor in factors:
        # Leaks that were never seen are taken to be 0.
        if missing := [p for p in factor.terms if p not in known and p.kind not in MCM_LEAKS]:
            where, unseen = f"the circuit's {factor.where}", missing
    names = list(map(fit.design.describe, unseen[:5]))
    return ValueError(
        f"The data do not determine the noise of {where} on this observable. Never measured: "
        f"{names or 'this combination of parameters'}. A gate needs all its paulis, and an MCM "
        "with a neighbour in X or Y needs the experiment option calibrate_all_bases=True."
    )

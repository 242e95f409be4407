r"""The errors within a light cone, as Lindblad generators with rates of either sign.

Within the cone an observable can be only N different Paulis P on a channel's qubits; these are
given by each qubit's *span* (see ``cone.py``). They distinguish N classes of errors E, whose rates
follow from the fidelities by a Walsh-Hadamard transform:

.. math:: \log f_P = -2 \sum_{E: EP = -PE} r_E \qquad r_E = \frac{1}{N} \sum_P ± \log f_P

with − where E and P anticommute. If P is I or Z, then f_Z = 0.98 gives r_X = 0.0101.

A gauge transformation adds :math:`s_q` to a log fidelity for each qubit q that the Pauli is on
after the layer, and subtracts it for each that it is on before. Over a whole circuit these cancel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..clifford import paulis
from ..design.models import MAX_FULL_QUBITS, SparseModel
from ..design.parameters import Kind, Parameter, Terms, combine
from ..design.settings import PauliTransfer
from ..linear.quantities import Quantities
from ..program.operations import Operation
from .circuit import LayeredCircuit
from .cone import ANY, START, Spans, can_anticommute, letters_in, z_sides
from .layers import Benchmarked, GateLayer, IdleLayer, McmLayer
from .noise_factors import Factor, FitOf, estimated, excess_terms, spam_sources

#: A quantity's derivative with respect to each qubit's gauge parameter.
Slopes = dict[int, float]


class GeneratorSet(NamedTuple):
    """Lindblad generators from one benchmark. The ``errors`` are Paulis on the device's qubits."""

    benchmark: Benchmarked
    errors: list[int]
    rates: Quantities
    #: The rates' derivatives with respect to the gauge. Axes: generator, physical qubit.
    slopes: sparse.csr_array


class _GeneratorBuilder:
    """Collects one benchmark's generators, with qubits numbered as in that benchmark."""

    def __init__(self, benchmark: Benchmarked, spans: Spans, where: str):
        self.benchmark, self.where = benchmark, where
        self._spans = [spans.get(qubit, 0) for qubit in benchmark.design.qubits]
        self._terms: dict[int, list[Terms]] = defaultdict(list)
        self._gauge_slopes: dict[int, Slopes] = defaultdict(lambda: defaultdict(float))

    def add_generator(self, error: int, rate: Terms) -> None:
        """Add an error's rate to the representative of all errors that act alike in the cone."""
        seen = 0
        for q in paulis.qubits_of(error):
            letter, span = paulis.letter(error, q), self._spans[q]
            if can_anticommute(letter, span):
                seen |= paulis.single(letter if span == ANY else _errors_in(span)[1], q)
        if seen:
            self._terms[seen].append(rate)

    def add_channel(
        self,
        indices: Sequence[int],
        log_fidelity: Callable[[int], Terms],
        gauge: Callable[[int], Slopes] = lambda _: {},
    ) -> None:
        """Add the generators of a channel on a few of the benchmark's qubits."""
        indices = [q for q in indices if self._spans[q]]
        if len(indices) > MAX_FULL_QUBITS:
            raise ValueError(
                f"The noise of the circuit's {self.where} is on over {MAX_FULL_QUBITS} qubits at "
                "once, which is too wide to cancel. Benchmark its gates apart, or model='sparse'."
            )

        def every(alphabet: Callable[[int], tuple[int, ...]]) -> list[int]:
            choices = product(*(alphabet(self._spans[q]) for q in indices))
            return [sum(map(paulis.single, letters, indices)) for letters in choices][1:]

        observed = {pauli: (log_fidelity(pauli), gauge(pauli)) for pauli in every(letters_in)}
        for error in every(_errors_in):
            rate: Terms = defaultdict(float)
            for pauli, (terms, slopes) in observed.items():
                weight = (-1 if paulis.anticommute(error, pauli) else 1) / (len(observed) + 1)
                for parameter, coefficient in terms.items():
                    rate[parameter] += weight * coefficient
                for q, slope in slopes.items():
                    self._gauge_slopes[error][q] += weight * slope
            self._terms[error].append(rate)

    def finish(self, fit_of: FitOf, width: int) -> GeneratorSet:
        qubits = self.benchmark.design.qubits
        rows = list(map(combine, self._terms.values()))
        factors = [Factor(self.benchmark, row, self.where) for row in rows]
        slopes = np.zeros((len(rows), width))
        for of_error, error in zip(slopes, self._terms, strict=True):
            for q, slope in self._gauge_slopes[error].items():
                of_error[qubits[q]] = slope
        errors = [paulis.embed(error, qubits) for error in self._terms]
        rates = estimated(fit_of(self.benchmark), rows, factors)
        return GeneratorSet(self.benchmark, errors, rates, sparse.csr_array(slopes))


def _errors_in(span: int) -> tuple[int, ...]:
    """List one error from each class that a span distinguishes: I and X for the span {I, Z}."""
    if span in (0, ANY):
        return letters_in(span)
    return 0, paulis.X if span == paulis.Z else paulis.Z


def _gauge_slopes(entering: int, leaving: int) -> Slopes:
    found: Slopes = defaultdict(float, dict.fromkeys(paulis.qubits_of(leaving), 1.0))
    for q in paulis.qubits_of(entering):
        found[q] -= 1
    return found


class NoiseInCone:
    """The channels of a circuit within some spans, and the factors of its last readout."""

    def __init__(self, circuit: LayeredCircuit, spans: dict[int, Spans], fit_of: FitOf):
        self._circuit, self._fit_of = circuit, fit_of
        used = (layer.benchmark for layer in circuit.layers if isinstance(layer, GateLayer))
        self._spam_source = spam_sources(circuit, list(used))
        #: Each channel with the numbers of the layers that it follows.
        self.channels: list[tuple[GeneratorSet, list[int]]] = []
        alike = defaultdict(list)
        for number, met in sorted(spans.items()):
            layer = None if number == START else circuit.layers[number]
            key = _kind_of(layer), circuit.just_measured.get(number), tuple(sorted(met.items()))
            alike[key].append(number)
        for numbers in alike.values():
            for rates in self._rates_at(numbers[0], spans[numbers[0]]):
                if (channel := rates.finish(fit_of, circuit.width)).errors:
                    self.channels.append((channel, numbers))

    def _rates_at(self, number: int, spans: Spans) -> Iterator[_GeneratorBuilder]:
        if number == START:
            yield from (self._of_spam(qubit, at_start=True) for qubit in spans)
        elif isinstance(layer := self._circuit.layers[number], GateLayer):
            yield self._of_gate(layer.benchmark, spans, self._circuit.just_measured[number])
        elif isinstance(layer, McmLayer):
            yield from self._of_mcm(layer, spans)
        elif isinstance(layer, IdleLayer) and layer.benchmark:
            rates = _GeneratorBuilder(layer.benchmark, spans, f"idling of qubit {layer.qubits[0]}")
            rates.add_channel(
                [layer.benchmark.design.qubits.index(*layer.qubits)], layer.log_fidelity
            )
            yield rates

    def _has_spam_split(self, qubit: int) -> bool:
        """Tell whether an MCM separates preparation from readout error; else all is readout's."""
        source = self._spam_source(qubit)
        anchors = self._fit_of(source).consistent.anchors
        return qubit in source.design.physical(anchor.qubit for anchor in anchors)

    def of_readout(self, qubit: int) -> GeneratorSet:
        """Return the one generator of a qubit's last readout."""
        return self._of_spam(qubit, at_start=False).finish(self._fit_of, self._circuit.width)

    def _of_spam(self, qubit: int, at_start: bool) -> _GeneratorBuilder:
        source = self._spam_source(qubit)
        rates = _GeneratorBuilder(source, {qubit: paulis.Z}, "preparation and last readout")
        index = source.design.qubits.index(qubit)
        pattern = paulis.pattern([index])
        prepared = pattern if self._has_spam_split(qubit) == at_start else 0
        terms = source.design.spam_terms(prepared, 0 if at_start else pattern)
        rates.add_channel([index], lambda _: terms, lambda _: {index: 1 if at_start else -1})
        return rates

    def _of_gate(
        self, benchmark: Benchmarked, spans: Spans, measured: tuple[int, ...]
    ) -> _GeneratorBuilder:
        design, fit = benchmark.design, self._fit_of(benchmark)
        model = design.model
        rates = _GeneratorBuilder(
            benchmark, spans, f"{model.gate.name!r} on qubits {list(design.qubits)}"
        )
        is_sparse = isinstance(model, SparseModel)
        if isinstance(model, SparseModel):
            for generator in model.generators:
                rates.add_generator(generator, {Parameter(Kind.RATE, pauli=generator): 1})

        def log_fidelity(beta: int) -> Terms:
            excess = excess_terms(fit, measured, beta) if measured else {}
            return excess if is_sparse else combine([model.terms(beta), excess])

        for subsystem in model.subsystems:
            rates.add_channel(
                subsystem, log_fidelity, lambda b: _gauge_slopes(model.gate.backward(b), b)
            )
        return rates

    def _of_mcm(self, layer: McmLayer, spans: Spans) -> Iterator[_GeneratorBuilder]:
        benchmark, measured = layer.mcm
        design = benchmark.design
        where = f"'measure' of qubit(s) {list(layer.mcm.measured_qubits)}"
        rates, mask = _GeneratorBuilder(benchmark, spans, where), paulis.pattern(measured)

        def log_fidelity(pauli: int) -> Terms:
            enters, leaves = z_sides(pauli, mask)
            at_mcm = pauli ^ paulis.masked(pauli, mask) | paulis.Z * enters
            return design.terms(measured, [PauliTransfer(0, at_mcm, enters ^ leaves)])

        for subsystem in design.model.subsystems:
            rates.add_channel(
                subsystem, log_fidelity, lambda pauli: _gauge_slopes(*z_sides(pauli, mask))
            )
        for pair in design.mcm_pairs:
            rates.add_channel(pair, lambda pauli: _of_pair(log_fidelity(pauli)))
        yield rates
        for qubit, (source, beside) in layer.waiting:
            waiting = _GeneratorBuilder(source, spans, where)
            index = source.design.qubits.index(qubit)
            waiting.add_channel([index], partial(source.design.delta_terms, beside))
            yield waiting


def _of_pair(terms: Terms) -> Terms:
    return {parameter: x for parameter, x in terms.items() if parameter.kind is Kind.MCM_PAIR}


def _kind_of(layer: Operation | None) -> object:
    """Return what a layer's noise depends on, which for an MCM is not its clbits."""
    if isinstance(layer, McmLayer):
        return layer.mcm, layer.waiting
    return layer.benchmark if isinstance(layer, GateLayer) else layer

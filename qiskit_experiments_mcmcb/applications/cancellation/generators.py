r"""The errors within a light cone, as Lindblad generators with rates of either sign.

A channel has a log fidelity for each of the N Paulis P that the spans allow. Its generators are as
many errors E that those Paulis can tell apart, and their rates follow by a Walsh transform:

.. math:: \log f_P = -2 \sum_{E: EP = -PE} r_E \qquad r_E = \frac{1}{N} \sum_P ± \log f_P

with − where E and P anticommute. A gauge adds :math:`s_q` to a log fidelity for each qubit that the
Pauli leaves on, and takes it off for each that it enters on. That cancels from start to end.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...design import paulis
from ...design.models import MAX_FULL_QUBITS, SparseModel
from ...design.parameters import Kind, Parameter, Terms, combine
from ...design.settings import Passage
from ...linear.quantities import Quantities
from ..matching import Benchmarked, Gated, Layer, Measured
from ..noise_factors import FitOf, estimated, excess_terms
from ..propagation import Factor, ReadCircuit
from .cone import ANY, ENTERS, LEAVES, START, Spans, clashes, letters_in

#: A quantity's change for a unit of each qubit's gauge.
Slopes = dict[int, float]


class Channel(NamedTuple):
    """Some generators, wherever in the circuit they act. ``errors`` are on the device's qubits."""

    benchmark: Benchmarked
    errors: list[int]
    rates: Quantities
    #: Axes: generator, physical qubit.
    slopes: sparse.csr_array


class _Rates:
    """Collects one benchmark's generators; its Paulis are on the places of its design."""

    def __init__(self, benchmark: Benchmarked, spans: Spans, where: str):
        self.benchmark, self.where = benchmark, where
        self._spans = [spans.get(qubit, 0) for qubit in benchmark.design.qubits]
        self._terms: dict[int, list[Terms]] = defaultdict(list)
        self._slopes: dict[int, Slopes] = defaultdict(lambda: defaultdict(float))

    def add_generator(self, error: int, rate: Terms) -> None:
        """Add an error as the one that the spans cannot tell from it."""
        seen = 0
        for q in paulis.qubits_of(error):
            letter, span = paulis.letter(error, q), self._spans[q]
            if clashes(letter, span):
                seen |= paulis.single(letter if span == ANY else _errors_in(span)[1], q)
        if seen:
            self._terms[seen].append(rate)

    def add_channel(
        self,
        places: Sequence[int],
        log_fidelity: Callable[[int], Terms],
        gauge: Callable[[int], Slopes] = lambda _: {},
    ) -> None:
        """Add the generators of a channel on a few places."""
        places = [q for q in places if self._spans[q]]
        if len(places) > MAX_FULL_QUBITS:
            raise ValueError(
                f"The noise of the circuit's {self.where} is on over {MAX_FULL_QUBITS} qubits at "
                "once, which is too wide to cancel. Benchmark its gates apart, or model='sparse'."
            )

        def every(alphabet: Callable[[int], tuple[int, ...]]) -> list[int]:
            choices = product(*(alphabet(self._spans[q]) for q in places))
            return [sum(map(paulis.single, letters, places)) for letters in choices][1:]

        observed = {pauli: (log_fidelity(pauli), gauge(pauli)) for pauli in every(letters_in)}
        for error in every(_errors_in):
            rate: Terms = defaultdict(float)
            for pauli, (terms, slopes) in observed.items():
                weight = (-1 if paulis.anticommute(error, pauli) else 1) / (len(observed) + 1)
                for parameter, coefficient in terms.items():
                    rate[parameter] += weight * coefficient
                for q, slope in slopes.items():
                    self._slopes[error][q] += weight * slope
            self._terms[error].append(rate)

    def finish(self, fit_of: FitOf, width: int) -> Channel:
        qubits = self.benchmark.design.qubits
        rows = list(map(combine, self._terms.values()))
        factors = [Factor(self.benchmark, row, self.where) for row in rows]
        slopes = np.zeros((len(rows), width))
        for of_error, error in zip(slopes, self._terms, strict=True):
            for q, slope in self._slopes[error].items():
                of_error[qubits[q]] = slope
        errors = [paulis.embed(error, qubits) for error in self._terms]
        rates = estimated(fit_of(self.benchmark), rows, factors)
        return Channel(self.benchmark, errors, rates, sparse.csr_array(slopes))


def _errors_in(span: int) -> tuple[int, ...]:
    """List as many errors as a span has letters, of which no two act alike on it."""
    if span in (0, ANY):
        return letters_in(span)
    return 0, paulis.X if span == paulis.Z else paulis.Z


def _slopes(entering: int, leaving: int) -> Slopes:
    found: Slopes = defaultdict(float, dict.fromkeys(paulis.qubits_of(leaving), 1.0))
    for q in paulis.qubits_of(entering):
        found[q] -= 1
    return found


class NoiseInCone:
    """The channels of a circuit within some spans, and the factors of its last readout."""

    def __init__(self, read: ReadCircuit, spans: dict[int, Spans], fit_of: FitOf):
        self._read, self._fit_of = read, fit_of
        used = (layer.benchmark for layer in read.layers if isinstance(layer, Gated))
        self._home = read.homes(list(dict.fromkeys(used)))
        #: Each channel with the numbers of the layers that it follows.
        self.channels: list[tuple[Channel, list[int]]] = []
        alike = defaultdict(list)
        for number, met in sorted(spans.items()):
            layer = None if number == START else read.layers[number]
            key = _kind_of(layer), read.just_measured.get(number), tuple(sorted(met.items()))
            alike[key].append(number)
        for numbers in alike.values():
            for rates in self._rates_at(numbers[0], spans[numbers[0]]):
                if (channel := rates.finish(fit_of, read.width)).errors:
                    self.channels.append((channel, numbers))

    def _rates_at(self, number: int, spans: Spans) -> Iterator[_Rates]:
        if number == START:
            yield from (self._of_spam(qubit, at_start=True) for qubit in spans)
        elif isinstance(layer := self._read.layers[number], Gated):
            yield self._of_gate(layer.benchmark, spans, self._read.just_measured[number])
        elif isinstance(layer, Measured):
            yield from self._of_mcm(layer, spans)

    def _is_anchored(self, qubit: int) -> bool:
        """Tell whether an MCM splits a qubit's SPAM. If none does, its readout gets all of it."""
        home = self._home(qubit)
        anchors = self._fit_of(home).consistent.anchors
        return qubit in home.design.physical(post.qubit for post in anchors)

    def of_readout(self, qubit: int) -> Channel:
        """Return the one generator of a qubit's last readout."""
        return self._of_spam(qubit, at_start=False).finish(self._fit_of, self._read.width)

    def _of_spam(self, qubit: int, at_start: bool) -> _Rates:
        home = self._home(qubit)
        rates = _Rates(home, {qubit: paulis.Z}, "preparation and last readout")
        place = home.design.qubits.index(qubit)
        alone = paulis.pattern([place])
        prepared = alone if self._is_anchored(qubit) == at_start else 0
        terms = home.design.spam_terms(prepared, 0 if at_start else alone)
        rates.add_channel([place], lambda _: terms, lambda _: {place: 1 if at_start else -1})
        return rates

    def _of_gate(self, benchmark: Benchmarked, spans: Spans, measured: tuple[int, ...]) -> _Rates:
        design, fit = benchmark.design, self._fit_of(benchmark)
        model = design.model
        rates = _Rates(benchmark, spans, f"{model.gate.name!r} on qubits {list(design.qubits)}")
        is_sparse = isinstance(model, SparseModel)
        if isinstance(model, SparseModel):
            for generator in model.generators:
                rates.add_generator(generator, {Parameter(Kind.RATE, pauli=generator): 1})

        def log_fidelity(beta: int) -> Terms:
            excess = excess_terms(fit, measured, beta) if measured else {}
            return excess if is_sparse else combine([model.terms(beta), excess])

        for block in model.blocks:
            rates.add_channel(block, log_fidelity, lambda b: _slopes(model.gate.backward(b), b))
        return rates

    def _of_mcm(self, layer: Measured, spans: Spans) -> Iterator[_Rates]:
        benchmark, measured = layer.mcm
        design = benchmark.design
        where = f"'measure' of qubit(s) {list(layer.mcm.measured_qubits)}"
        rates, mask = _Rates(benchmark, spans, where), paulis.pattern(measured)

        def sides(pauli: int) -> tuple[int, int]:
            """Return the patterns of the measured qubits that it enters on, and leaves on."""
            return (pauli & ENTERS * mask) // ENTERS, (pauli & LEAVES * mask) // LEAVES

        def log_fidelity(pauli: int) -> Terms:
            enters, leaves = sides(pauli)
            at_mcm = pauli ^ paulis.masked(pauli, mask) | paulis.Z * enters
            return design.terms(measured, [Passage(0, at_mcm, enters ^ leaves)])

        for block in design.model.blocks:
            rates.add_channel(block, log_fidelity, lambda pauli: _slopes(*sides(pauli)))
        for pair in design.mcm_pairs:
            rates.add_channel(pair, lambda pauli: _of_pair(log_fidelity(pauli)))
        yield rates
        for qubit, (lender, beside) in layer.waiting.items():
            yield _of_waiting(lender, beside, qubit, spans, where)


def _of_pair(terms: Terms) -> Terms:
    return {parameter: x for parameter, x in terms.items() if parameter.kind is Kind.MCM_PAIR}


def _of_waiting(
    lender: Benchmarked, measured: tuple[int, ...], qubit: int, spans: Spans, where: str
) -> _Rates:
    design = lender.design
    rates = _Rates(lender, spans, where)
    rates.add_channel([design.qubits.index(qubit)], lambda p: design.delta_terms(measured, p))
    return rates


def _kind_of(layer: Layer | None) -> object:
    """Return what a layer's noise depends on, which for an MCM is not its clbits."""
    return (layer.mcm, *layer.waiting.items()) if isinstance(layer, Measured) else layer

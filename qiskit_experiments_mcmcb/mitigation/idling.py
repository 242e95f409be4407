"""Finding the time that each qubit idles in a mitigated circuit, and making it a layer of its own.

The layers run as late as they can. Every gap between two of them is then written into the circuit,
so that the device's own scheduler has no choice left. Slow dephasing grows faster than linearly in
a wait, and a twirl echoes it. So a gap is cut by twirled layers of single-qubit gates, into pieces
no longer than the wait that its rates were learned with.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

from .. import checks
from ..clifford import paulis
from ..design.timing import TYPICAL_COHERENCE, TYPICAL_SECONDS, likely_idle_loss
from ..program.clock import NO_TIME, start_times
from ..program.operations import (
    ConditionalGate,
    ConditionalPauli,
    Delay,
    LocalClifford,
    Operation,
    Rotation,
)
from .layers import Benchmarked, FrameLayer, GateLayer, IdleLayer, McmLayer

#: Idling that is likely to cost less than this share of a value is not worth a warning.
_NEGLIGIBLE = 1e-5


class Idling:
    """The idle times in circuits of some benchmarks. The ``latency`` is 0 if it is not known."""

    def __init__(self, benchmarks: Sequence[Benchmarked], latency: float):
        #: The benchmark that gives each qubit's idle rates, and each one's likely loss per second.
        self._sources = {q: b for b in reversed(benchmarks) if b.idle_wait for q in b.design.qubits}
        self._likely_losses = {
            qubit: likely_idle_loss(benchmark.reported, index)
            for benchmark in reversed(benchmarks)
            for index, qubit in enumerate(benchmark.design.qubits)
        }
        self._known_latency = latency or benchmarks[0].durations.latency
        self._latency = self._known_latency or TYPICAL_SECONDS["latency"]
        self._layer_seconds = benchmarks[0].layer_seconds
        self._dt = benchmarks[0].durations.dt or TYPICAL_SECONDS["dt"]

    def with_idle_layers(
        self, layers: Sequence[Operation], real: Collection[int]
    ) -> list[Operation]:
        """Return the layers with an ``IdleLayer`` wherever a qubit idles.

        ``real`` has the positions of the conditional gates that the device applies.
        """
        marked = list(self._marked(layers, real))
        layers = [layer for layer, _ in marked]
        timed = {k: layer for k, (layer, takes_time) in enumerate(marked) if takes_time}
        seconds = list(map(self._seconds, timed.values()))
        clbits = [layer.clbits if isinstance(layer, McmLayer) else () for layer in timed.values()]
        starts, end = start_times(list(timed.values()), seconds, clbits, self._latency)

        gaps = _Gaps(self, layers)
        for (position, layer), start, duration in zip(timed.items(), starts, seconds, strict=True):
            if self._is_part_of_a_gap(layer):
                continue
            for qubit in layer.qubits:
                gaps.fill(qubit, start, position)
                gaps.note(qubit, start + duration, position)
        for qubit in list(gaps.after_pulses):
            gaps.fill(qubit, end, len(layers))
        found: list[Operation] = []
        for position, layer in enumerate(layers):
            found += gaps.added[position] + [layer] * (not self._is_part_of_a_gap(layer))
        return found + gaps.added[len(layers)]

    def _marked(
        self, layers: Sequence[Operation], real: Collection[int]
    ) -> Iterator[tuple[Operation, bool]]:
        """Yield the layers and whether each is timed, with the circuit's own delays cut up."""
        touched: set[int] = set()
        # Of the gates that no layer has applied yet, these qubits have one that is no Clifford,
        # and one that moves the Z axis.
        rotated: set[int] = set()
        tilted: set[int] = set()
        for position, layer in enumerate(layers):
            qubit = layer.qubits[0]
            if isinstance(layer, Delay):
                idle = self.idle_layer(qubit, layer.seconds(self._dt))
                layer = idle if idle.num_layers and qubit in touched else layer
                if not idle.benchmark and qubit in touched:
                    yield idle, False
            else:
                touched.update(layer.qubits)
            source = self._sources.get(qubit)
            pulses: IdleLayer | None = None
            if isinstance(layer, ConditionalGate):
                pulses = FrameLayer((qubit,), 0.0, source, 1, keeps_z=qubit not in tilted)
            elif position in real and qubit in rotated and source:
                pulses = IdleLayer((qubit,), 0.0, source, num_layers=1)
            if pulses:
                yield pulses, True
            if pulses or _has_pulses(layer):
                rotated.difference_update(layer.qubits)
                tilted.difference_update(layer.qubits)
            elif isinstance(layer, LocalClifford | Rotation):
                if isinstance(layer, Rotation):
                    rotated.add(qubit)
                if layer.preimages(z := paulis.single(paulis.Z, qubit)) != [z]:
                    tilted.add(qubit)
            yield layer, position in real or _has_pulses(layer) or isinstance(layer, Delay)

    def _is_part_of_a_gap(self, layer: Operation) -> bool:
        """Tell whether a layer is a delay that is not cut, and that a known gap stands in for."""
        return (
            isinstance(layer, Delay) and layer.duration is not None and self.knows(layer.qubits[0])
        )

    def is_latency(self, seconds: float, following: Operation) -> bool:
        """Tell whether a gap after an MCM is one that the device waits for a condition."""
        if isinstance(following, FrameLayer):
            return following.keeps_z and seconds < self._latency
        return isinstance(following, ConditionalPauli)

    def knows(self, qubit: int) -> bool:
        """Tell whether a qubit's idle rates were measured."""
        return qubit in self._sources

    def idle_layer(self, qubit: int, seconds: float, may_cut: bool = True) -> IdleLayer:
        """Return a gap, cut into the fewest pieces that are no longer than those measured."""
        if not (source := self._sources.get(qubit)):
            return IdleLayer((qubit,), seconds, is_delay=False)
        layer = source.layer_seconds
        needed = math.ceil(round(seconds / (layer + source.idle_wait), 6))
        count = min(needed, math.floor(round(seconds / layer, 6))) if layer else needed
        count *= may_cut
        return IdleLayer((qubit,), round(seconds - count * layer, 12), source, count, may_cut)

    def _seconds(self, layer: Operation) -> float:
        if isinstance(layer, GateLayer):
            benchmark = layer.benchmark
            return benchmark.durations.dressed_gate + benchmark.design.waits.in_dressed_gate
        if isinstance(layer, McmLayer):
            benchmark = layer.mcm.benchmark
            return (
                benchmark.durations.layer + benchmark.durations.mcm + benchmark.design.settling_time
            )
        if isinstance(layer, IdleLayer):
            each = layer.benchmark.layer_seconds if layer.benchmark else self._layer_seconds
            return layer.seconds + layer.num_layers * each
        return layer.seconds(self._dt) if isinstance(layer, Delay) else 0.0

    def _likely_loss(self, seconds: Mapping[int, float]) -> float:
        rates = (self._likely_losses.get(qubit, 1 / TYPICAL_COHERENCE) for qubit in seconds)
        return -math.expm1(-sum(rate * t for rate, t in zip(rates, seconds.values(), strict=True)))

    def warn(self, met: Sequence[IdleLayer]) -> None:
        """Name what is not known of the idle layers that an observable meets, with its size."""
        unknown: dict[int, float] = defaultdict(float)
        guessed: dict[int, float] = defaultdict(float)
        for layer in met:
            if not layer.benchmark:
                unknown[layer.qubits[0]] += layer.seconds
            elif not (layer.benchmark.reported and layer.benchmark.reported.durations):
                guessed[layer.qubits[0]] += layer.seconds
        if (loss := self._likely_loss(unknown)) > _NEGLIGIBLE:
            checks.warn(
                f"Qubit(s) {sorted(unknown)} hold the observable through a delay, or while others "
                f"are busy, for up to {1e6 * max(unknown.values()):.2g} µs each. That noise is not "
                f"corrected, and by T1 and T2 it lowers the value by up to {100 * loss:.2g}%. The "
                "experiment option calibrate_all_bases=True learns it."
            )
        if guessed:
            checks.warn(
                "The backend reported no durations, so the idle times of qubit(s) "
                f"{sorted(guessed)} rest on those of a typical superconducting device."
            )

    def warn_of_feed_forward(self, qubits: Sequence[int]) -> None:
        """Say what is not known of the latency that some qubits wait for."""
        unknown = [qubit for qubit in qubits if not self.knows(qubit)]
        if self._known_latency and not unknown:
            return
        loss = self._likely_loss(dict.fromkeys(unknown or qubits, self._latency))
        what = "Its noise is not corrected, since only calibrate_all_bases=True learns idle rates."
        if not unknown:
            what = "That is corrected for; give the device's own as backend.feed_forward_latency."
        whose = "the" if self._known_latency else "a typical"
        checks.warn(
            f"Qubit(s) {list(qubits)} need real feed-forward, in which {whose} latency of "
            f"{1e9 * self._latency:.0f} ns costs up to {100 * loss:.2g}% by T1 and T2. {what}"
        )


def _has_pulses(layer: Operation) -> bool:
    is_cut = isinstance(layer, IdleLayer) and layer.num_layers > 0
    return is_cut or isinstance(layer, GateLayer | McmLayer)


class _Gaps:
    """The idle layers to add to some ``layers``, which are gone through in their order."""

    def __init__(self, idling: Idling, layers: Sequence[Operation]):
        self._idling, self._layers = idling, layers
        #: What goes in before each position.
        self.added: dict[int, list[Operation]] = defaultdict(list)
        #: For each qubit, the position after its last pulses, its last timed layer, and its end.
        self.after_pulses: dict[int, int] = {}
        self._last: dict[int, Operation] = {}
        self._free_from: dict[int, float] = defaultdict(float)

    def note(self, qubit: int, end: float, position: int) -> None:
        """Let a qubit be busy until the ``end`` of the layer at a position."""
        layer = self._layers[position]
        self._free_from[qubit], self._last[qubit] = end, layer
        # A conditional rz counts as part of its FrameLayer, so that no gap comes between the two.
        if _has_pulses(layer) or isinstance(layer, ConditionalGate):
            self.after_pulses[qubit] = position + 1

    def fill(self, qubit: int, start: float, position: int) -> None:
        """Fill a qubit's gap up to the ``start`` of the layer at a position, or of the readout."""
        if (seconds := round(start - self._free_from[qubit], 12)) < NO_TIME:
            return
        if qubit not in self.after_pulses:  # it is still in 0, which time does not harm
            if self._idling.knows(qubit):
                self.added[position].append(Delay((qubit,), seconds, "s"))
            return
        # A device may start its latency only at the condition, so a delay there could double it.
        is_latency = isinstance(self._last[qubit], McmLayer) and any(
            self._idling.is_latency(seconds, layer)
            for layer in self._layers[position : position + 1]
        )
        idle = self._idling.idle_layer(qubit, seconds, may_cut=not is_latency)
        if idle.num_layers:
            self.after_pulses[qubit] = position
        # Without a layer of its own, it comes before the gates that are still to be applied.
        self.added[self.after_pulses[qubit]].append(idle)

"""A description of a device's noise."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer.noise import QuantumError

from .. import checks
from ..clifford import paulis
from ..noise.channels import ErrorsByLabel, PauliChannel, on_device
from ..noise.mcm import NAMES, McmNoise, Probabilities
from .angles import AnglesByLabel, McmPhase, PairRotation

#: The gates that are the same both ways round.
SYMMETRIC = ("cz", "rzz", "rxx", "ryy", "swap", "iswap")
#: In seconds. No qubit would outlast it, so a larger value must be in the wrong unit.
_LONGEST_INSTRUCTION = 1e-2


@dataclass(frozen=True, kw_only=True)
class DeviceNoise(Probabilities[Mapping[int, float]]):
    """The noise of an :class:`MCMSimulator`. Its numbers are probabilities, and 0 by default,
    but for the rates, the times and the angles, which are in 1/s, in seconds and in radians.

    A per-qubit field takes a number for all qubits, or ``{qubit: number}``. A channel is
    ``{label: probability}``, with the first of its qubits rightmost; a ``PauliLindbladMap`` or a
    Pauli ``QuantumError`` is turned into that. A measurement is mid-circuit if its qubit is used
    again, if a condition reads it, or if a barrier makes others wait for it. Any other is a last
    readout.

    >>> noise = DeviceNoise(
    ...     gate_errors={("cx", (0, 1)): {"IX": 0.002, "XI": 0.0007, "ZZ": 0.001}},
    ...     relaxation_after=0.008,
    ...     misread_1={0: 0.01, 1: 0.02},
    ... )
    >>> noise.at("misread_1", 1)
    0.02
    """

    #: The channel after a two-qubit gate, by the gate's name and qubits.
    gate_errors: Mapping[tuple[str, tuple[int, int]], ErrorsByLabel] = field(default_factory=dict)
    #: The coherent error of such a gate, as in ``{("cz", (0, 1)): {"ZZ": 0.02, "IZ": -0.01}}``.
    #: The gate is followed by exp(−i Σ θ_P P/2), and then by its ``gate_errors``.
    gate_angles: Mapping[tuple[str, tuple[int, int]], AnglesByLabel] = field(default_factory=dict)
    #: Pairs of a layer's gates, as qubit pairs, and a map on the device's qubits. The map acts at
    #: each barrier that closes exactly those gates. It may be from :func:`to_layer_noise_model`.
    layer_errors: Sequence[tuple[Sequence[Sequence[int]], PauliLindbladMap]] = ()
    #: ``{qubit: channel}`` on a qubit that waits for the MCM of another.
    idle_errors: Mapping[int, ErrorsByLabel] = field(default_factory=dict)
    #: ``{measured qubit: {qubits: channel}}``, acting just before each of its MCMs.
    mcm_errors: Mapping[int, Mapping[tuple[int, ...], ErrorsByLabel]] = field(default_factory=dict)
    #: The same just after the projection, such as ``{0: {(0, 1): {"XX": 0.0002}}}``.
    mcm_errors_after: Mapping[int, Mapping[tuple[int, ...], ErrorsByLabel]] = field(
        default_factory=dict
    )
    #: ``{measured qubit: {qubits: angles}}``, the phases that its MCMs give waiting qubits at the
    #: projection. In ``{0: {(0, 1): {"ZI": 0.1, "ZZ": 0.03}}}``, qubit 1 is rotated about Z by 0.13
    #: if qubit 0 is in 0, and by 0.07 if it is in 1.
    mcm_angles: Mapping[int, Mapping[tuple[int, ...], AnglesByLabel]] = field(default_factory=dict)
    #: ``{(qubit, qubit): probability}`` that the readings of simultaneous MCMs are both wrong.
    joint_misreads: Mapping[tuple[int, int], float] = field(default_factory=dict)
    #: ``{qubit: channel}`` in the first two-qubit gate after the qubit's MCM, as from photons left
    #: in its resonator. Half of it comes before the gate, and half after.
    excess_after_mcm: Mapping[int, ErrorsByLabel] = field(default_factory=dict)
    #: The delay in seconds after which that error has fallen to 1/e; by default it never falls.
    ring_down_time: float = math.inf
    #: ``{qubit: {"X": rate, "Y": rate, "Z": rate}}``, the Lindblad rates of a qubit that idles: in
    #: a delay, beside the gates of others, before feed-forward, and in an MCM that it has no
    #: ``idle_errors`` for. Gates and pulses have their own noise instead.
    idle_rates: Mapping[int, Mapping[str, float]] = field(default_factory=dict)
    #: The time in which an idle qubit relaxes, on top of those rates. This takes a 1 to 0 if the
    #: qubit is measured next, and is Pauli-twirled otherwise.
    t1: Mapping[int, float] | float = math.inf
    #: The seconds of instructions, as in ``{"sx": 32e-9, "cz": {(0, 1): 68e-9}}``. ``"sx"`` stands
    #: for every pulse, ``"if_else"`` for the latency of feed-forward, and ``"dt"`` for the tick of
    #: the clock. The others are the simulator's target's, or else typical ones.
    durations: Mapping[str, float | Mapping[tuple[int, ...], float]] = field(default_factory=dict)
    #: A reset leaves its qubit in 1. With this, ``measure_reset`` also does so where it misreads.
    reset_error: Mapping[int, float] | float | None = None
    #: What that chance is higher by, if the reset finds the qubit in 1.
    reset_error_from_1: Mapping[int, float] | float = 0.0
    #: Fields that differ for another MCM instruction, as in ``{"measure_2": {"misread_1": 0.02}}``,
    #: or for a reset.
    by_instruction: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in (
            *NAMES,
            "reset_error_from_1",
            *["reset_error"] * (self.reset_error is not None),
        ):
            for number in _numbers(getattr(self, name)):
                checks.number(number, name, 0, 1)
        self._check_times()
        for key in self.gate_errors:
            _check_gate_key(key, "gate_errors")
        for pair, probability in self.joint_misreads.items():
            if len(checks.qubits(pair, "A key of joint_misreads")) != 2:
                raise ValueError(f"A key of joint_misreads must be two qubits, not {pair!r}.")
            checks.number(probability, f"joint_misreads[{pair}]", 0, 1)
        if not checks.number(self.ring_down_time, "ring_down_time", 0, math.inf):
            raise ValueError("ring_down_time must be above 0; leave excess_after_mcm out instead.")
        gates = self.gate_errors.items()
        converted: dict[str, Any] = {
            "gate_errors": {k: _channel(c, k[1], f"gate_errors[{k}]") for k, c in gates},
            "gate_angles": _gate_angles(self.gate_angles),
            "mcm_angles": _mcm_angles(self.mcm_angles),
            "layer_errors": tuple(on_device(*entry) for entry in self.layer_errors),
        }
        for name in ("idle_errors", "excess_after_mcm"):
            by_qubit = getattr(self, name).items()
            converted[name] = {q: _channel(c, [q], f"{name}[{q}]") for q, c in by_qubit}
        for name in ("mcm_errors", "mcm_errors_after"):
            converted[name] = {
                q: {on: _channel(c, on, f"{name}[{q}][{on}]") for on, c in channels.items()}
                for q, channels in getattr(self, name).items()
            }
        for name, value in converted.items():
            object.__setattr__(self, name, value)
        for _, lindblad in self.layer_errors:
            if not isinstance(lindblad, PauliLindbladMap):
                raise TypeError(f"A layer's noise must be a PauliLindbladMap, not {lindblad!r}.")
            checks.number(min(lindblad.rates, default=0.0), "A rate of layer_errors", 0, math.inf)
        for name in self.by_instruction:
            self.of_instruction(name)

    def _check_times(self) -> None:
        if not all(checks.number(seconds, "t1", 0, math.inf) for seconds in _numbers(self.t1)):
            raise ValueError(f"t1 must be above 0, not {self.t1}.")
        for name, value in self.durations.items():
            for seconds in _numbers(value):
                checks.number(seconds, f"durations[{name!r}], in seconds,", 0, _LONGEST_INSTRUCTION)
            for qubits in value if isinstance(value, Mapping) else ():
                checks.qubits(qubits, f"A key of durations[{name!r}]")
        for qubit, rates in self.idle_rates.items():
            if not isinstance(rates, Mapping):
                raise TypeError(f"idle_rates[{qubit}] must map X, Y and Z to rates, not {rates!r}.")
            for letter, rate in rates.items():
                checks.choice(letter, f"A key of idle_rates[{qubit}]", ("X", "Y", "Z"))
                checks.number(rate, f"idle_rates[{qubit}][{letter!r}]", 0, math.inf)

    @property
    def has_clock(self) -> bool:
        """Whether time itself harms any qubit."""
        return bool(self.idle_rates) or min(_numbers(self.t1), default=math.inf) < math.inf

    def seconds_of(self, name: str, qubits: tuple[int, ...]) -> float | None:
        """Return an instruction's entry in ``durations``, with its qubits in either order."""
        value = self.durations.get(name)
        return value.get(qubits, value.get(qubits[::-1])) if isinstance(value, Mapping) else value

    def idle_channel(self, qubit: int, seconds: float, relaxes: bool = True) -> ErrorsByLabel:
        """Return the errors of a wait. Twirled relaxation has the rate 1/(4 T1) for X and for Y."""
        rates = np.zeros(len(paulis.LETTERS))
        for letter, rate in self.idle_rates.get(qubit, {}).items():
            rates[paulis.from_label(letter)] = rate
        rates[[paulis.X, paulis.Y]] += relaxes / (4 * self.at("t1", qubit))
        return PauliChannel.from_rates(seconds * rates).to_errors()

    def has_reset_error(self, qubit: int) -> bool:
        """Tell whether a qubit's resets have an error of their own."""
        given = self.reset_error
        return qubit in given if isinstance(given, Mapping) else given is not None

    def at(self, name: str, qubit: int) -> float:
        """Return a field's value on one qubit."""
        value = getattr(self, name)
        if isinstance(value, Mapping):
            return float(value.get(qubit, getattr(DeviceNoise, name)))
        return float(value)

    def of_qubit(self, qubit: int) -> McmNoise:
        """Return one qubit's values of all the per-qubit probabilities."""
        return McmNoise(**{name: self.at(name, qubit) for name in NAMES})

    def of_instruction(self, name: str) -> DeviceNoise:
        """Return the noise as it is for one MCM instruction."""
        if name not in self.by_instruction:
            return self
        return replace(self, **{**self.by_instruction[name], "by_instruction": {}})

    def of_gate(self, name: str, qubits: tuple[int, ...]) -> tuple[tuple[int, ...], ErrorsByLabel]:
        """Return the qubits and the channel after a gate; a CZ is the same both ways round."""
        return _entry_of_gate(self.gate_errors, name, qubits)

    def rotation_of_gate(self, name: str, qubits: tuple[int, ...]) -> PairRotation | None:
        """Return a gate's coherent error, if it has one, on ``qubits`` in the order given."""
        order, angles = _entry_of_gate(self.gate_angles, name, qubits)
        if order != qubits:
            angles = {label[::-1]: angle for label, angle in angles.items()}
        return PairRotation.of(angles)

    def phases_of_mcm(self, measured: int) -> list[McmPhase]:
        """Return the phase that a qubit's MCM gives each waiting qubit that has one."""
        z_angles: dict[int, float] = defaultdict(float)
        zz_angles: dict[int, float] = defaultdict(float)
        for qubits, angles in self.mcm_angles.get(measured, {}).items():
            for label, angle in angles.items():
                rotated = _qubits_under(label, qubits)
                for waiting in rotated - {measured} if angle else ():
                    (zz_angles if measured in rotated else z_angles)[waiting] += angle
        return [McmPhase(q, z_angles[q], zz_angles[q]) for q in sorted({*z_angles, *zz_angles})]

    def names_gate(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Tell whether a gate has errors or angles listed, even none, or is in a noisy layer."""
        in_layers = (set(pair) for layer, _ in self.layer_errors for pair in layer)
        keys = [(name, order) for order in orders_of_gate(name, qubits)]
        is_listed = any(key in self.gate_errors or key in self.gate_angles for key in keys)
        return is_listed or set(qubits) in in_layers

    def of_layer(self, pairs: Sequence[Sequence[int]]) -> list[tuple[str, list[int], float]]:
        """Return the letters, qubits and rate of each generator that follows these gates."""
        gates = set(map(frozenset, pairs))
        return [
            generator
            for layer, lindblad in self.layer_errors
            if set(map(frozenset, layer)) == gates
            for generator in lindblad.to_sparse_list()
        ]

    def named_qubits(self) -> set[int]:
        """Return every qubit that the description mentions."""
        named = {*self.idle_errors, *self.excess_after_mcm, *self.idle_rates}
        for name in (*NAMES, "t1", "reset_error", "reset_error_from_1"):
            named.update(value if isinstance(value := getattr(self, name), Mapping) else ())
        named.update(q for _, qubits in (*self.gate_errors, *self.gate_angles) for q in qubits)
        named.update(q for pair in self.joint_misreads for q in pair)
        for side in (self.mcm_errors, self.mcm_errors_after, self.mcm_angles):
            named.update(side, (q for on in side.values() for qubits in on for q in qubits))
        named.update(q for layer, _ in self.layer_errors for pair in layer for q in pair)
        named.update(lindblad.num_qubits - 1 for _, lindblad in self.layer_errors)
        return named


def orders_of_gate(name: str, qubits: tuple[int, ...]) -> list[tuple[int, ...]]:
    """List the orders of its qubits in which a gate is the same, with the one given first."""
    return [qubits, qubits[::-1]] if name in SYMMETRIC else [qubits]


def _entry_of_gate(
    by_gate: Mapping[Any, Mapping[str, float]], name: str, qubits: tuple[int, ...]
) -> tuple[tuple[int, ...], Mapping[str, float]]:
    for order in orders_of_gate(name, qubits):
        if (name, order) in by_gate:
            return order, by_gate[name, order]
    return qubits, {}


def _check_gate_key(key: Any, name: str) -> None:
    if not isinstance(key, tuple) or len(key) != 2 or not isinstance(key[0], str):
        raise ValueError(f"A key of {name} must be like ('cx', (0, 1)), not {key!r}.")


def _numbers(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _channel(channel: Any, qubits: Any, name: str) -> ErrorsByLabel:
    width = len(checks.qubits(qubits, f"The qubits of {name}"))
    if isinstance(channel, PauliLindbladMap | QuantumError):
        if (of_noise := channel.num_qubits) != width:
            raise ValueError(f"{name} is on {width} qubit(s), but its noise on {of_noise}.")
        if isinstance(channel, PauliLindbladMap):
            channel = PauliChannel.from_lindblad_map(channel).to_errors()
        else:
            channel = PauliChannel.from_quantum_error(channel, name).to_errors()
    if not isinstance(channel, Mapping):
        raise TypeError(f"{name} must map Pauli labels to probabilities, not {channel!r}.")
    for label, probability in (channel := _by_label(channel, width, name)).items():
        checks.number(probability, f"{name}[{label!r}]", 0, 1)
    if (total := sum(channel.values())) > 1 + 1e-9:
        raise ValueError(f"The probabilities of {name} add up to {total}, which is over 1.")
    return channel


def _by_label(by_pauli: Mapping[Any, Any], width: int, name: str) -> dict[str, Any]:
    try:
        labelled = {
            paulis.to_label(paulis.checked(p, width), width): x for p, x in by_pauli.items()
        }
    except ValueError as error:
        raise ValueError(f"In {name}, {error}") from None
    if len(labelled) < len(by_pauli):
        raise ValueError(f"{name} names a Pauli twice: {list(by_pauli)}.")
    return labelled


def _mapping(value: Any, name: str, content: str) -> Mapping[Any, Any]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must map {content}, not {value!r}.")
    return value


def _angles(angles: Any, qubits: Any, name: str) -> AnglesByLabel:
    width = len(checks.qubits(qubits, f"The qubits of {name}"))
    labelled = _by_label(_mapping(angles, name, "Pauli labels to angles"), width, name)
    return {
        label: checks.number(angle, f"{name}[{label!r}], in radians,", -math.pi, math.pi)
        for label, angle in labelled.items()
    }


def _gate_angles(given: Any) -> dict[Any, AnglesByLabel]:
    checked = {}
    for key, angles in _mapping(given, "gate_angles", "gates to their angles").items():
        _check_gate_key(key, "gate_angles")
        if len(checks.qubits(key[1], f"The qubits of gate_angles[{key}]")) != 2:
            raise ValueError(f"A key of gate_angles must name two qubits, not {key!r}.")
        checked[key] = _angles(angles, key[1], f"gate_angles[{key}]")
    return checked


def _mcm_angles(given: Any) -> dict[int, dict[Any, AnglesByLabel]]:
    checked: dict[int, dict[Any, AnglesByLabel]] = {}
    for measured, entries in _mapping(given, "mcm_angles", "measured qubits to entries").items():
        of_mcm = checked[checks.integer(measured, "A key of mcm_angles")] = {}
        by_qubits = _mapping(entries, f"mcm_angles[{measured}]", "qubits to angles")
        for qubits, angles in by_qubits.items():
            name = f"mcm_angles[{measured}][{qubits}]"
            of_mcm[qubits] = _angles(angles, qubits, name)
            for label in of_mcm[qubits]:
                if set(label) - set("IZ") or len(_qubits_under(label, qubits) - {measured}) != 1:
                    raise ValueError(
                        f"{name} has {label!r}, which is neither Z on one waiting qubit nor ZZ on "
                        f"that and the measured qubit {measured}. The first qubit is rightmost."
                    )
    return checked


def _qubits_under(label: str, qubits: Sequence[int]) -> set[int]:
    """Return those of its ``qubits`` on which a label is not I."""
    return {qubits[place] for place in paulis.qubits_of(paulis.from_label(label))}

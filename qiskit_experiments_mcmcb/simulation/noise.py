"""A description of a device's noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from qiskit.quantum_info import PauliLindbladMap

from .. import checks
from ..design import paulis
from ..noise.channels import PauliChannel, as_channel, on_device
from ..noise.mcm import NAMES, McmNoise, Probabilities

#: The gates that are the same both ways round.
SYMMETRIC = ("cz", "rzz", "rxx", "ryy", "swap", "iswap")


@dataclass(frozen=True, kw_only=True)
class DeviceNoise(Probabilities[Mapping[int, float]]):
    """The noise of an :class:`MCMSimulator`. Its numbers are probabilities, and 0 by default.

    A field of one qubit takes a number for all qubits, or ``{qubit: number}``. A channel is
    ``{label: probability}``, with the first of its qubits rightmost; a ``PauliLindbladMap`` or a
    Pauli ``QuantumError`` is turned into that. A measurement is mid-circuit if its qubit is used
    again, and is the last readout otherwise.

    >>> noise = DeviceNoise(
    ...     gate_errors={("cx", (0, 1)): {"IX": 0.002, "XI": 0.0007, "ZZ": 0.001}},
    ...     relaxation_after=0.008,
    ...     misread_1={0: 0.01, 1: 0.02},
    ... )
    >>> noise.at("misread_1", 1)
    0.02
    """

    #: The channel after a two-qubit gate, by the gate's name and qubits.
    gate_errors: Mapping[tuple[str, tuple[int, int]], PauliChannel] = field(default_factory=dict)
    #: Pairs of a layer's gates, as qubit pairs, and a map on the device's qubits. The map acts at
    #: each barrier that closes exactly those gates. It may be from :func:`to_layer_noise_model`.
    layer_errors: Sequence[tuple[Sequence[Sequence[int]], PauliLindbladMap]] = ()
    #: ``{qubit: channel}`` on a qubit that waits for the MCM of another.
    idle_errors: Mapping[int, PauliChannel] = field(default_factory=dict)
    #: ``{measured qubit: {qubits: channel}}``, acting just before each of its MCMs.
    mcm_errors: Mapping[int, Mapping[tuple[int, ...], PauliChannel]] = field(default_factory=dict)
    #: The same just after the projection, such as ``{0: {(0, 1): {"XX": 0.0002}}}``.
    mcm_errors_after: Mapping[int, Mapping[tuple[int, ...], PauliChannel]] = field(
        default_factory=dict
    )
    #: ``{(qubit, qubit): probability}`` that the readings of simultaneous MCMs are both wrong.
    joint_misreads: Mapping[tuple[int, int], float] = field(default_factory=dict)
    #: ``{qubit: channel}`` in the first two-qubit gate after the qubit's MCM, as from photons left
    #: in its resonator. Half of it comes before the gate, and half after.
    excess_after_mcm: Mapping[int, PauliChannel] = field(default_factory=dict)
    #: The seconds of delay in which that excess falls to 1/e; by default it does not fall.
    ring_down_time: float = math.inf
    #: Fields that differ for another MCM instruction, as in ``{"measure_2": {"misread_1": 0.02}}``.
    by_instruction: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in NAMES:
            value = getattr(self, name)
            for number in value.values() if isinstance(value, Mapping) else [value]:
                checks.number(number, name, 0, 1)
        for key in self.gate_errors:
            if not isinstance(key, tuple) or len(key) != 2 or not isinstance(key[0], str):
                raise ValueError(f"A key of gate_errors must be like ('cx', (0, 1)), not {key!r}.")
        for pair, probability in self.joint_misreads.items():
            if len(checks.qubits(pair, "A key of joint_misreads")) != 2:
                raise ValueError(f"A key of joint_misreads must be two qubits, not {pair!r}.")
            checks.number(probability, f"joint_misreads[{pair}]", 0, 1)
        if not checks.number(self.ring_down_time, "ring_down_time", 0, math.inf):
            raise ValueError("ring_down_time must be above 0; leave excess_after_mcm out instead.")
        gates = self.gate_errors.items()
        converted: dict[str, Any] = {
            "gate_errors": {k: _channel(c, k[1], f"gate_errors[{k}]") for k, c in gates},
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

    def at(self, name: str, qubit: int) -> float:
        """Return a field's value on one qubit."""
        value = getattr(self, name)
        if isinstance(value, Mapping):
            return float(value.get(qubit, getattr(DeviceNoise, name)))
        return float(value)

    def of_qubit(self, qubit: int) -> McmNoise:
        """Return the values on one qubit of all the fields that have a number for each."""
        return McmNoise(**{name: self.at(name, qubit) for name in NAMES})

    def of_instruction(self, name: str) -> DeviceNoise:
        """Return the noise as it is for one MCM instruction."""
        if name not in self.by_instruction:
            return self
        return replace(self, **{**self.by_instruction[name], "by_instruction": {}})

    def of_gate(self, name: str, qubits: tuple[int, ...]) -> tuple[tuple[int, ...], PauliChannel]:
        """Return the qubits and the channel after a gate; a CZ is the same both ways round."""
        for order in (qubits, qubits[::-1]) if name in SYMMETRIC else (qubits,):
            if (name, order) in self.gate_errors:
                return order, self.gate_errors[name, (order[0], order[1])]
        return qubits, {}

    def names_gate(self, name: str, qubits: tuple[int, ...]) -> bool:
        """Tell whether a gate has a channel, even an empty one, or is in a layer that has."""
        in_layers = (set(pair) for layer, _ in self.layer_errors for pair in layer)
        return (name, self.of_gate(name, qubits)[0]) in self.gate_errors or set(qubits) in in_layers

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
        named = {*self.idle_errors, *self.excess_after_mcm}
        for name in NAMES:
            named.update(value if isinstance(value := getattr(self, name), Mapping) else ())
        named.update(q for _, qubits in self.gate_errors for q in qubits)
        named.update(q for pair in self.joint_misreads for q in pair)
        for side in (self.mcm_errors, self.mcm_errors_after):
            named.update(side, (q for on in side.values() for qubits in on for q in qubits))
        named.update(q for layer, _ in self.layer_errors for pair in layer for q in pair)
        named.update(lindblad.num_qubits - 1 for _, lindblad in self.layer_errors)
        return named


def _channel(channel: Any, qubits: Any, name: str) -> PauliChannel:
    width = len(checks.qubits(qubits, f"The qubits of {name}"))
    channel = as_channel(channel, width, name)
    if not isinstance(channel, Mapping):
        raise TypeError(f"{name} must map Pauli labels to probabilities, not {channel!r}.")
    labelled = {paulis.to_label(paulis.checked(p, width), width): x for p, x in channel.items()}
    if len(labelled) < len(channel):
        raise ValueError(f"{name} names a Pauli twice: {list(channel)}.")
    for label, probability in (channel := labelled).items():
        checks.number(probability, f"{name}[{label!r}]", 0, 1)
    if (total := sum(channel.values())) > 1 + 1e-9:
        raise ValueError(f"The probabilities of {name} add up to {total}, which is over 1.")
    return channel

"""What a backend offers on the qubits of one experiment."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

from qiskit.circuit import Delay, Instruction, Measure, Reset
from qiskit.transpiler import Target

from ..clifford.gate import NATIVE_GATES, ROTATIONS, TWO_QUBIT_GATES
from .pulses import SEQUENCES, PulseSequence


@dataclass(frozen=True, eq=False)
class Device:
    """A target restricted to ``qubits``. Methods take a qubit as its index in that tuple.

    Without a target, every pair of qubits has every native gate.
    """

    target: Target | None
    qubits: tuple[int, ...]

    def physical(self, qubits: Sequence[int]) -> tuple[int, ...]:
        """Translate indices into ``qubits`` to physical qubits."""
        return tuple(map(self.qubits.__getitem__, qubits))

    @property
    def dt(self) -> float:
        """The seconds of one tick of the backend's clock, or 0 if it reports none."""
        return getattr(self.target, "dt", None) or 0.0

    def has(self, name: str, qubits: Sequence[int]) -> bool:
        """Tell whether an instruction can run on these qubits, in this order."""
        if self.target is None:
            return len(qubits) == 1 or name in NATIVE_GATES
        angles = {"parameters": [math.pi / 2]} if name in ROTATIONS else {}
        return bool(self.target.instruction_supported(name, self.physical(qubits), **angles))

    @cached_property
    def sequence(self) -> PulseSequence:
        """The gates that make a single-qubit Clifford. ``require`` checks them on each qubit."""
        if self.target is None:
            return SEQUENCES[0]
        names = set(self.target.operation_names)
        for sequence in SEQUENCES:
            if {gate.name for gate in sequence.gates} <= names:
                return sequence
        if "rz" in names:
            missing = "'sx'"
        elif "sx" in names:
            missing = "'rz'"
        else:
            missing = "'rz' and 'sx'"
        raise ValueError(
            f"The backend has no {missing}. Layers with equal pulses need 'rz' with one of 'sx', "
            f"'rx', 'ry' and 'r', or else 'r' or 'u' alone, and it has {sorted(names)}."
        )

    @property
    def one_qubit_instructions(self) -> list[str]:
        """The instructions that every qubit needs."""
        return list(dict.fromkeys([*(gate.name for gate in self.sequence.gates), "measure"]))

    def require(self, name: str, qubits: Sequence[int]) -> None:
        """Raise unless each of ``qubits`` has a single-qubit instruction."""
        size = None if self.target is None else self.target.num_qubits
        for q in qubits:
            if size is not None and self.qubits[q] >= size:
                raise ValueError(f"The backend has no qubit {self.qubits[q]}; it has {size}.")
            if not self.has(name, [q]):
                raise ValueError(f"The backend has no {name!r} on qubit {self.qubits[q]}.")

    def native_gate(
        self, a: int, b: int, names: Sequence[str] = TWO_QUBIT_GATES
    ) -> tuple[str, tuple[int, int]] | None:
        """Return an available gate among ``names`` with its qubits, preferably ``a`` then ``b``."""
        # One of the usual gates the other way round is preferred to an unusual one.
        usual = [name for name in names if name in NATIVE_GATES]
        for candidates in (usual, names):
            for pair in ((a, b), (b, a)):
                for name in candidates:
                    if self.has(name, pair):
                        return name, pair
        return None

    @cached_property
    def edges(self) -> tuple[tuple[int, int], ...]:
        """The coupled pairs."""
        coupling = None if self.target is None else self.target.build_coupling_map()
        if coupling is None:
            return tuple(combinations(range(len(self.qubits)), 2))
        index_of = {q: i for i, q in enumerate(self.qubits)}
        inside = [
            (index_of[a], index_of[b]) for a, b in coupling if a in index_of and b in index_of
        ]
        return tuple(sorted({(min(a, b), max(a, b)) for a, b in inside if self.native_gate(a, b)}))

    @property
    def noise_edges(self) -> tuple[tuple[int, int], ...]:
        """The pairs with correlated noise: those coupled, or a line if 5 or more are all-to-all."""
        n = len(self.qubits)
        if n > 4 and len(self.edges) == math.comb(n, 2):
            return tuple(pairwise(range(n)))
        return self.edges

    def reported(self, field: str, name: str, qubits: Sequence[int]) -> float | None:
        """Return the ``"error"`` or the ``"duration"`` of an instruction, if it is reported."""
        if self.target is None or name not in self.target:
            return None
        return getattr(self.target[name].get(self.physical(qubits)), field, None)

    def _property(self, name: str, qubit: int) -> float | None:
        properties = None if self.target is None else self.target.qubit_properties
        return getattr(properties[self.qubits[qubit]], name, None) if properties else None

    def t1(self, qubit: int) -> float | None:
        """Return a qubit's relaxation time, if it is reported."""
        return self._property("t1", qubit)

    def t2(self, qubit: int) -> float | None:
        """Return its coherence time likewise, cut to the 2 T1 that no channel can exceed."""
        t1, t2 = self.t1(qubit), self._property("t2", qubit)
        return min(t2, 2 * t1) if t1 and t2 else t2

    def non_unitary(self, name: str) -> Instruction:
        """Return the measurement or the reset of this name."""
        if name in ("measure", "reset"):
            return Measure() if name == "measure" else Reset()
        if self.target is None:
            return Instruction(name, 1, int(name.startswith("measure")), [])
        return self.target.operation_from_name(name)

    def delay(self, seconds: float) -> Delay:
        """Return the shortest delay that the backend's clock allows, of at least some seconds."""
        if self.target is None or not self.target.dt:
            return Delay(seconds, "s")
        target = self.target
        step = math.lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        # Without rounding, a float's last bit could lengthen the delay by a whole step.
        ticks = max(round(seconds / target.dt, 6), target.min_length)
        return Delay(step * math.ceil(ticks / step))

    def decoupling_delays(self, qubit: int, seconds: float) -> tuple[int, int, int]:
        """Return the delays, in dt, before, between and after two X pulses that fill a wait.

        They are τ/4, τ/2 and τ/4 of the time τ that the pulses leave. The qubit is then flipped for
        half of τ, so that a steady rotation about Z cancels.
        """
        pulse = self.reported("duration", "x", [qubit])
        if self.target is None or not self.target.dt or not seconds or pulse is None:
            raise ValueError(
                "dynamical_decoupling=True needs a backend that reports dt and the durations of "
                f"the MCM and of 'x' on qubit {self.qubits[qubit]}."
            )
        step = max(self.target.granularity, self.target.pulse_alignment)
        quarter = round((seconds - 2 * pulse) / self.target.dt) // (4 * step) * step
        if quarter < self.target.min_length:
            raise ValueError(f"An MCM of {seconds:g} s is too short for dynamical decoupling.")
        return quarter, 2 * quarter, quarter

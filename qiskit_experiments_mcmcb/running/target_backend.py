"""A device that is only described, to plan and build circuits that some other software runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NoReturn

from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import RZGate, SXGate, XGate
from qiskit.providers import Backend, BackendV2, Options
from qiskit.transpiler import Target

from .. import checks
from ..circuits.native import standard_gate


class TargetBackend(BackendV2):
    """A ``Target`` in the form of a backend. Its name is the target's ``description``."""

    def __init__(self, target: Target):
        super().__init__(name=target.description or "unnamed device")
        self._target = target

    @classmethod
    def of_couplers(
        cls, couplers: Iterable[Sequence[int]], gate: str = "cz", qubits: Iterable[int] = ()
    ) -> TargetBackend:
        """Describe a device with a ``gate`` on some couplers, RZ, SX and X, and no calibration.

        It has the couplers' qubits, any further ``qubits``, and all those of lower numbers.
        """
        pairs = [checks.qubits(pair, "A coupler") for pair in checks.items(couplers, "couplers")]
        if wrong := [list(pair) for pair in pairs if len(pair) != 2]:
            raise ValueError(f"A coupler has two qubits, not {wrong[0]}.")
        target = Target(num_qubits=1 + max([0, *qubits, *map(max, pairs)]))
        target.add_instruction(standard_gate(gate), dict.fromkeys(pairs))
        for other in (RZGate(Parameter("θ")), SXGate(), XGate(), Delay(Parameter("t")), Measure()):
            target.add_instruction(other, dict.fromkeys((q,) for q in range(target.num_qubits)))
        return cls(target)

    @property
    def target(self) -> Target:
        """The device's instructions, with any errors and durations."""
        return self._target

    @property
    def max_circuits(self) -> None:
        """There is no limit."""

    @classmethod
    def _default_options(cls) -> Options:
        return Options()

    def run(self, run_input: Any, **options: Any) -> NoReturn:
        """Raise, as there is nothing to run circuits on."""
        raise ValueError(
            "A Target only describes a device. Pass a backend to run(), or write the circuits to "
            "files with save_circuits()."
        )


def as_backend(device: Backend | Target) -> Backend:
    """Return a backend as it is, and a ``Target`` as a backend that cannot run."""
    if isinstance(device, Target):
        return TargetBackend(device)
    if not isinstance(device, Backend):
        raise TypeError(f"backend must be a Qiskit backend or a Target, not {device!r}.")
    return device

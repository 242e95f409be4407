"""A backend's limits on the shots, on the repetition delay and on the size of a circuit."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from qiskit.providers import Backend
from qiskit_aer import AerSimulator

from .. import checks
from .jobs import MAX_EXECUTIONS

#: Qiskit has no field for these limits. They are read from a backend or from its configuration.
_SIZE_LIMITS = {
    "clbits": "max_clbits",
    "register_width": "max_classical_register_width",
    "seconds": "max_circuit_duration",
}
#: In seconds. No qubit would outlast it, so a larger value must be in the wrong unit.
_LONGEST_LATENCY = 1e-2


class ShotLimits(NamedTuple):
    """The ranges of a backend's ``shots`` and ``rep_delay``, and its default delay."""

    shots: tuple[float, float] = (1, math.inf)
    rep_delay: tuple[float, float] = (0, math.inf)
    default_rep_delay: float = 250e-6
    #: The limits on one circuit: its clbits, those of one register, and its duration.
    clbits: float = math.inf
    register_width: float = math.inf
    seconds: float = math.inf

    @classmethod
    def of(cls, backend: Backend | None) -> ShotLimits:
        """Read a backend's configuration and the validators of its options, where it has them."""
        if isinstance(backend, AerSimulator):  # a simulator made from a device has its limits
            return getattr(backend, "_shot_limits", cls())._within_size(backend)
        configuration = getattr(backend, "configuration", lambda: None)()
        usual = cls()
        validators = getattr(getattr(backend, "options", None), "validator", {})
        fewest_shots = 1
        most_shots = getattr(configuration, "max_shots", None) or math.inf
        if isinstance(validators.get("shots"), tuple):
            fewest_shots = validators["shots"][0]
            most_shots = min(validators["shots"][1], most_shots)
        if any(kind.__module__.startswith("qiskit_ibm_runtime") for kind in type(backend).__mro__):
            most_shots = MAX_EXECUTIONS  # IBM still lists a lower limit, which it has dropped
        default = getattr(configuration, "default_rep_delay", None)
        default = usual.default_rep_delay if default is None else default
        delays = getattr(configuration, "rep_delay_range", None) or usual.rep_delay
        if getattr(configuration, "dynamic_reprate_enabled", True) is False:
            delays = (default, default)
        limits = cls((fewest_shots, most_shots), (delays[0], delays[1]), default)
        return limits._within_size(backend)._within_size(configuration)

    def _within_size(self, holder: Any) -> ShotLimits:
        """Lower the limits on a circuit's size to any that are attributes of the ``holder``."""
        listed = {name: getattr(holder, key, None) for name, key in _SIZE_LIMITS.items()}
        return self._replace(**{k: min(x, getattr(self, k)) for k, x in listed.items() if x})

    def check_shots(self, shots: int) -> None:
        """Raise unless the backend accepts this many shots of a circuit."""
        fewest, most = self.shots
        if not fewest <= shots <= most:
            raise ValueError(
                f"shots={shots} is outside the backend's range, from {fewest:,} to {most:,}."
            )

    @property
    def planned_delay(self) -> float:
        """The repetition delay that circuits are planned for, whatever delay the run has.

        The same circuits then always cost less at a shorter delay. It is the backend's default, or
        the usual one if that is longer: short shots would need many more circuits, each of which
        takes time to load, and in which a leak that outlasts the delay would weigh more.
        """
        return max(self.default_rep_delay, ShotLimits().default_rep_delay)

    def delay(self, rep_delay: Any) -> float:
        """Return the repetition delay that a run will have, given its option."""
        if rep_delay is None:
            return self.default_rep_delay
        shortest, longest = self.rep_delay
        # The ends of the range stay valid when a change of units has rounded them.
        low = shortest * (1 - 1e-9)
        high = longest * (1 + 1e-9)
        return checks.number(rep_delay, "rep_delay, in seconds on this backend,", low, high)


def feed_forward_latency(backend: Any) -> float:
    """Return the seconds from a reading to a gate that it steers; 0 if the backend does not say.

    Qiskit has no field for it, so it is an attribute of the backend, which a user can set.
    """
    latency = getattr(backend, "feed_forward_latency", None) or 0.0
    return checks.number(latency, "feed_forward_latency, in seconds,", 0, _LONGEST_LATENCY)

"""What is known about each measured qubit's projection, for an assumption to work from."""

from __future__ import annotations

from functools import cached_property
from itertools import compress

import numpy as np

from ..design import paulis
from ..linear.observations import Role, first_problem
from ..linear.quantities import Quantities
from .asymmetry import Asymmetry
from .carry_over import Shared
from .equations import Equations
from .gauge import Gauge


class Projections:
    """A run's gauges, with what its gate and other experiments say about them.

    Arrays, and every ``Quantities``, have an entry k for each of the ``gauge``'s posts.
    """

    def __init__(self, equations: Equations, shared: Shared):
        self.equations, self.design, self.shared = equations, equations.design, shared
        self.gauge = Gauge(equations, equations.posts)
        #: The place of each post's qubit.
        self.places = [post.qubit for post in equations.posts]
        self.zero = self.gauge.current.times(np.zeros(len(self.places)))

    @cached_property
    def asymmetry(self) -> Asymmetry:
        """The bare gate's asymmetry, as the MCMs measure it."""
        return Asymmetry(self.equations, self.gauge)

    def qubit(self, k: int) -> int:
        """Return a post's physical qubit."""
        return self.design.qubits[self.places[k]]

    def block(self, k: int) -> tuple[int, ...]:
        """Return the model's block that holds it."""
        return self.design.block_of(paulis.pattern([self.places[k]])) or ()

    def doubts(self, shifts: Quantities) -> list[str | None]:
        """Return what is wrong with the rows that each shift rests on."""
        system = self.equations.relaxed
        pairs = zip(shifts.rests_on_suspects, shifts.suspect_influence, strict=True)
        return [system.suspects(moves)[0].problem if suspect else None for suspect, moves in pairs]

    def lack(self, assumption: str, k: int, needed: str) -> str:
        """Say what an assumption lacks for a post: a one-qubit layer, or what is ``needed``."""
        block = self.block(k)
        without_layer = compress(self.places, self.gauge.layer_lost)
        if places := [place for place in without_layer if place in block]:
            needed = f"the error of the one-qubit layer on qubit {self.design.qubits[places[0]]}"
        lost = self.equations.evidence.lost
        of_layers = [source for source in lost if source.role is Role.LAYER]
        pattern = paulis.pattern(block)
        cause = first_problem(of_layers, pattern) or self.equations.cause_of_loss(pattern)
        problem = f"assumption={assumption!r} needs {needed}, which the data do not give"
        return f"{problem}: {cause}" if cause else problem

"""The results of one experiment, as rows that can be looked up by name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from uncertainties import ufloat

#: Begins the reason of the one row that an analysis leaves if it raises.
FAILED = "the analysis failed"


@dataclass(frozen=True)
class ResultRow:
    """One result: ``qubits`` are physical, and a ``reason`` makes its quality bad."""

    name: str
    value: Any
    qubits: tuple[int, ...]
    reason: str | None = None
    #: The further columns of the table of results.
    extra: Mapping[str, Any] = field(default_factory=dict)
    #: For a product of fidelities, the labels of its Paulis.
    factors: tuple[str, ...] = ()

    @property
    def pauli(self) -> str:
        """The label of its Pauli, on its ``qubits``."""
        return self.extra["pauli"]


@dataclass(frozen=True)
class Results:
    """One experiment's ``rows``. Its name, ``benchmark``, tells it from others on its qubits."""

    benchmark: str
    rows: tuple[ResultRow, ...]

    @classmethod
    def of_failure(cls, benchmark: str, qubits: tuple[int, ...], error: Exception) -> Results:
        """Return one bad row in place of the results of an experiment whose analysis raised."""
        nothing = ufloat(math.nan, math.nan)
        return cls(
            benchmark, (ResultRow("process_fidelity", nothing, qubits, f"{FAILED}: {error}"),)
        )

    @property
    def failed(self) -> bool:
        """Whether these are the results :meth:`of_failure`."""
        return len(self.rows) == 1 and (self.rows[0].reason or "").startswith(FAILED)

    def named(self, *names: str) -> list[ResultRow]:
        """Return the rows of some names, but for those about one gate within a circuit."""
        return [row for row in self.rows if row.name in names and "gate_index" not in row.extra]

    @property
    def fidelities(self) -> list[ResultRow]:
        """The Pauli fidelities of the whole gate."""
        return self.named("pauli_fidelity")

    @property
    def products(self) -> list[ResultRow]:
        """The products of unlearnable fidelities that standard CB gives."""
        return self.named("pauli_fidelity_product")

    @property
    def lindblad_rates(self) -> list[ResultRow]:
        """The rates of a sparse model."""
        return self.named("pauli_lindblad_rate")

    @property
    def process_fidelity(self) -> ResultRow | None:
        """The gate's process fidelity, if its whole channel was learned."""
        return next((row for row in self.named("process_fidelity") if "gate" in row.extra), None)

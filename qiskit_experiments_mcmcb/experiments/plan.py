"""What a run will consist of, before anything is submitted."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from ..circuits.batch import Batch
from ..design import paulis


@dataclass(frozen=True, eq=False)
class Plan:
    """The size of a run. Print it for a summary."""

    #: A row for each setting: its kind, measured qubits, the Paulis that it serves, and depths.
    settings: pd.DataFrame
    num_circuits: int
    #: The shots of each circuit.
    shots: int
    num_jobs: int
    #: The circuits' durations and repetition delays; ``None`` if the backend reports none.
    qpu_seconds: float | None

    @property
    def total_shots(self) -> int:
        """The shots of the whole run."""
        return self.num_circuits * self.shots

    def __repr__(self) -> str:
        time = "" if self.qpu_seconds is None else f", about {self.qpu_seconds:,.0f} s on a QPU"
        return (
            f"{self.settings.to_string(max_rows=30, max_colwidth=48)}\n"
            f"{self.num_circuits:,} circuits × {self.shots:,} shots = {self.total_shots:,} shots "
            f"in {self.num_jobs} job(s){time}"
        )


def settings_table(batch: Batch) -> pd.DataFrame:
    """Describe each setting of one experiment."""
    design, rows = batch.design, []
    for s, setting in enumerate(batch.settings):
        hops = [hop for path in design.paths(setting) for hop in path.hops]
        served = {hop.beta if setting.turns else hop.held for hop in hops} - {0}
        ordered = sorted(served, key=lambda p: paulis.to_label(p, design.num_qubits))
        rows.append(
            {
                "kind": setting.kind,
                "measured_qubits": [design.qubits[q] for q in setting.measured],
                "paulis": [design.label(p) for p in ordered],
                "depths": [depth for index, depth in batch.points if index == s],
                "twirls": batch.num_samples,
            }
        )
    return pd.DataFrame(rows)

"""Comparing runs of different days."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from ..pooling import warn_of_other_calibration
from ..results.changes import readings
from ..results.findings import Comparison
from ..storage.result_table import finished, results_of_runs


def compare(
    before: ExperimentData | Sequence[ExperimentData],
    after: ExperimentData | Sequence[ExperimentData],
) -> pd.DataFrame:
    """Set two analysed runs side by side, in a row for each measured result that both have.

    ``name``, ``qubits``, ``gate``, ``gate_index``, ``pauli``, ``measured_qubits`` and ``cause``
    identify a row. A CZ's qubits and labels are put in ascending order, however each run had them.
    A sparse model's results are compared only if the layer has the same gates in both. If it has
    not, each gate's error, cross-talk and angles still are, under that gate's own name.
    The ``change`` is ``after`` minus ``before``, with the standard error ``change_error``.

    If nothing has changed, only one table in 100,000 has a row that is ``significant``. Between
    runs with different assumptions a change has to exceed their systematic errors too. A result
    that is bad in either run is never significant, but is not known to be unchanged either, and
    ``reason`` says why it is bad.

    Args:
        before: A run, a survey or a list of them, live or loaded.
        after: The same, of a later time.

    Raises:
        ValueError: If the two share no result.

    >>> from qiskit.circuit.library import CZGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
    >>> def run(error):
    ...     device = MCMSimulator(DeviceNoise(gate_errors={("cz", (0, 1)): {"IX": error}}), seed=1)
    ...     options = {"paulis": ["IZ", "ZI"], "protocol": "standard", "seed": 1}
    ...     return CliffordMCMCycleBenchmark([0, 1], CZGate(), **options).run(device)
    >>> compare(run(0.002), run(0.006)).query("significant").pauli.tolist()
    ['IZ']
    """
    return pd.DataFrame([change.cells() for change in comparison_of(before, after).changes])


def comparison_of(
    before: ExperimentData | Sequence[ExperimentData],
    after: ExperimentData | Sequence[ExperimentData],
) -> Comparison:
    """Compare two runs, and raise if they share no result."""
    warn_of_other_calibration(finished(before), finished(after))
    sides = [readings(results_of_runs(runs)) for runs in (before, after)]
    if (comparison := Comparison(*sides)).changes:
        return comparison
    first, second = (sorted({subject.qubits for subject in side})[:6] for side in sides)
    raise ValueError(
        f"The runs share no result. The first has results on the qubits {first}, and the second "
        f"on {second}; a run without any has not been analysed."
    )

"""Whether a cycle benchmark's records are as its estimator takes them to be."""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from ..linear.observations import Observations
from ..linear.system import columns_of
from ..markov.fitting import Fit
from ..markov.memory import Surprises
from ..records import Record
from ..significance import FALSE_ALARM, threshold
from .windows import window_lengths

#: Fewer rounds than this make too few blocks to compare.
_MIN_BLOCK_DEPTH = 6


def memory_left(
    design: Design, record: Record, qubit: int, fit: Fit | None, error: float
) -> str | None:
    """Say what memory a qubit's flips have that the ``fit`` lacks, or that decays cannot allow for.

    Memory counts if it is significant, and could move a fidelity by its standard ``error``. Bursts
    move it by about twice the covariance of the flip rate between neighbouring blocks. A flip rate
    that varies between shots moves it by about that variance times the rounds over which a parity
    is followed: the depth, or a short window where every qubit is monitored.
    """
    if record.depth < _MIN_BLOCK_DEPTH:
        return None
    findings = Surprises(record if fit else record.on([qubit]), qubit, fit).findings()
    followed = max(window_lengths(design, [record]), default=record.depth)
    shifts = {"burst": 2, "long_range": followed, "round_drift": 1}
    seen = {
        name: finding.size
        for name, finding in findings.items()
        if finding.p_value < FALSE_ALARM and shifts[name] * finding.size > error
    }
    name = f"qubit {design.qubits[qubit]}"
    if seen.get("burst", 0) > 2 * max(findings["long_range"].size, 0):
        if fit is None:
            return f"{name} flips in bursts, as from leakage, which only the likelihood allows for"
        return f"{name} flips in bursts that a leaked state does not explain"
    if seen.keys() - {"round_drift"}:
        return (
            f"the flip rate of {name} differs from shot to shot, as from long-lived leakage or "
            "from drift that could not be followed"
        )
    return f"the flip rate of {name} changes along the rounds" if seen else None


def disagreement(
    chain: Observations, decays: Observations, allowance: float, twirls: int
) -> str | None:
    """Say which decay is not the one that a chain implies, but for an ``allowance`` in its rate.

    A decay's error comes mostly from the scatter of the ``twirls`` of two depths.

    The test is |y_decay − y_chain| > allowance + t·σ, with σ the error of the difference.
    """
    # Each decay is a sum of the chain's rows, with 0 for any parameter that the chain lacks.
    columns = columns_of(chain.terms)
    of_chain, of_decays = (
        np.array([[row.get(key, 0.0) for key in columns] for row in rows.terms]).reshape(
            -1, len(columns)
        )
        for rows in (chain, decays)
    )
    sums = of_decays @ np.linalg.pinv(of_chain, 1e-10)
    determined = np.abs(sums @ of_chain - of_decays).max(axis=1) < 1e-6
    spread = np.linalg.norm(sums @ chain.influence - decays.influence, axis=1)
    sigmas = threshold(tests=2, freedom=2 * (twirls - 1))
    margin = sigmas * np.maximum(spread, np.sqrt(decays.covariance))
    apart = determined & (np.abs(sums @ chain.values - decays.values) > allowance + margin)
    for source, differs in zip(decays.sources, apart, strict=True):
        if source.problem or differs:
            return source.problem or f"the likelihood and the decay of {source.label} disagree"
    return None

"""Whether a cycle benchmark's records are as its estimator takes them to be."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..design.design import Design
from ..design.planner import keeps_value
from ..linear.observations import Observations, Role
from ..linear.system import columns_of, to_matrix
from ..markov.fitting import Fit
from ..markov.memory import Surprises
from ..noise.mcm import McmNoise
from ..records import Record
from ..significance import FALSE_ALARM, threshold
from .chain_rows import leak_chances
from .chains import ChainFit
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
    followed = max(window_lengths(design, record.setting, record.depth), default=record.depth)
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
    if seen:
        return f"the flip rate of {name} changes along the rounds, as when readouts heat the qubit"
    return None


def memory_beyond_chain(fits: Sequence[ChainFit]) -> str | None:
    """Say what memory the flips have that a chain lacks, in the first stretch that has any."""
    for chain in fits:
        design, setting = chain.design, chain.region.setting
        error = chain.rows.only(Role.FIDELITY).errors.max()
        for q in chain.region.measured:
            if design.protocol.monitors and not keeps_value(setting, design.gate, q):
                continue
            if problem := memory_left(design, chain.fit.records[-1], q, chain.fit, error):
                return problem
    return None


def _allowance(qubits: Iterable[McmNoise]) -> float:
    """Return how far a decay's log rate may be from its chain's, with nothing wrong in either.

    A decay takes twirled errors to be independent. But relaxation on both sides, g and v, and the
    misreads' asymmetry e all follow one twirl, so their products survive it. Those of second order
    (see ``correlation_gain``) are among the terms of (|g| + |v|)(|g| + |v| + |e|). A leaked qubit
    returns with some of its signal, so a decay loses anything up to the mean rate of leaking.
    """
    total = 0.0
    for qubit in qubits:
        relaxation = abs(qubit.net_relaxation_after) + abs(qubit.net_relaxation_before)
        total += relaxation * (relaxation + abs(qubit.misread_asymmetry))
        total += sum(leak_chances(qubit)) / 2
    return total


def disagreement_with_decays(
    fit: ChainFit, chain: Observations, decays: Observations, records: Sequence[Record]
) -> str | None:
    """Say which decay is not the one that the rows of a ``chain`` imply.

    The test is |y_decay − y_chain| > allowance + t·σ, with σ the error of the difference. That
    comes mostly from the scatter of the twirls of two depths. Untwirled decays test nothing.
    """
    if not fit.design.twirls_mcms(fit.region.setting):
        return None
    allowance = _allowance(fit.noise.values())
    twirls = min(record.num_circuits for record in records)
    # Each decay is a sum of the chain's rows, with 0 for any parameter that the chain lacks.
    columns = columns_of(chain.terms)
    of_chain = to_matrix(chain.terms, columns).toarray()
    of_decays = to_matrix(decays.terms, columns).toarray()
    sums = of_decays @ np.linalg.pinv(of_chain, 1e-10)
    determined = np.abs(sums @ of_chain - of_decays).max(axis=1) < 1e-6
    spread = np.linalg.norm(sums @ chain.influence - decays.influence, axis=1)
    sigmas = threshold(tests=2, freedom=2 * (twirls - 1))
    margin = sigmas * np.maximum(spread, np.sqrt(decays.covariance))
    apart = determined & (np.abs(sums @ chain.values - decays.values) > allowance + margin)
    for source, differs in zip(decays.sources, apart, strict=True):
        if source.problem or differs:
            return source.problem or (
                f"the likelihood and the decay of {source.label} disagree, as when a readout's "
                "error depends on earlier rounds or on another qubit"
            )
    return None

"""Tests of the estimators' premises: Markovian flips, decays that match chains, gates that ran."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.planner import keeps_value
from ..design.timing import Reported
from ..linear.observations import Observations, Remark, Role
from ..linear.system import columns_of, to_matrix
from ..markov.fitting import Fit
from ..markov.memory import FlipResiduals
from ..noise.expected import TYPICAL_GATE_ERROR
from ..noise.mcm import McmNoise
from ..records import Record
from ..significance import FALSE_ALARM, SIGNIFICANT, WORTH_MODELLING, threshold
from .chain_rows import leak_chances
from .chains import ChainFit
from .points import window_lengths

#: Shots with fewer rounds are too short to test for memory.
_MIN_MEMORY_DEPTH = 6
#: No dressed gate is this many times better than its calibration.
_IMPLAUSIBLE = 10


def unexplained_memory(
    design: Design, record: Record, qubit: int, fit: Fit | None, error: float
) -> str | None:
    """Describe memory in a qubit's flips that the chain ``fit``, or else a decay, does not model.

    Memory counts if it is significant, and could move a fidelity by its standard ``error``. Bursts
    move it by about twice the covariance of the flip rate between neighbouring groups of rounds. A
    flip rate that varies between shots moves it by about that variance times the rounds over which
    a parity is followed: the depth, or a short window where every qubit is monitored.
    """
    if record.depth < _MIN_MEMORY_DEPTH:
        return None
    findings = FlipResiduals(record if fit else record.on([qubit]), qubit, fit).findings()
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
    """Describe the first unexplained memory in a chain's ``fits``, one for each stretch of time."""
    for chain in fits:
        design, setting = chain.design, chain.region.setting
        error = chain.rows.only(Role.FIDELITY).errors.max()
        for q in chain.region.measured:
            if design.protocol.measures_all_qubits and not keeps_value(setting, design.gate, q):
                continue
            if problem := unexplained_memory(design, chain.fit.records[-1], q, chain.fit, error):
                return problem
    return None


def _allowance(qubits: Iterable[McmNoise]) -> float:
    """Return how far a decay's log rate may be from its chain's, with nothing wrong in either.

    A decay takes twirled errors to be independent. But the relaxations g and v and the misreads'
    asymmetry e all depend on the same twirl, so their products do not average out. Those of second
    order (see ``correlation_gain``) are bounded by (|g| + |v|)(|g| + |v| + |e|). A leaked qubit
    returns with some of its signal, so a decay loses anything up to the mean leakage rate.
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
    """Describe the first decay whose rate is not the one that the rows of a ``chain`` imply.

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


def cancelled_gates(
    design: Design, reported: Reported | None, standard: Sequence[Observations]
) -> list[Remark]:
    """Return a remark on each subsystem of a real device whose gate is implausibly good.

    Some services drop barriers and optimise, so that repeated gates cancel and every fidelity is 1.
    A gate with the reported error r should lose 4r/3 in a cycle. It is flagged if its mean loss is
    significantly below half of that, and consistent with a tenth. Without r, a typical one is used.
    """
    if design.gate is None or reported is None or reported.simulated:
        return []
    found = []
    for subsystem, error in zip(design.model.subsystems, reported.gate_errors, strict=True):
        pattern = paulis.pattern(subsystem)
        inside = [
            rows.select(rows.has_role(Role.FIDELITY) & ~rows.touching(~pattern))
            for rows in standard
        ]
        if error is None or not sum(map(len, inside)):
            continue
        loss = -np.concatenate([rows.values for rows in inside]).mean()
        sigma = np.linalg.norm(np.vstack([rows.influence for rows in inside]).mean(axis=0))
        expected = 4 / 3 * (error or TYPICAL_GATE_ERROR)
        far_below = loss + SIGNIFICANT * sigma < expected / 2
        if far_below and loss - WORTH_MODELLING * sigma < expected / _IMPLAUSIBLE:
            qubits = list(design.physical(subsystem))
            whose = "its calibration" if error else "a typical gate"
            text = (
                f"the gate on qubits {qubits} loses {loss:.1g} ± {sigma:.1g} "
                f"a cycle, where {whose} gives {expected:.1g}: the service's compiler has probably "
                "dropped the barriers and cancelled the repeated gates, so turn off optimisation"
            )
            found.append(Remark(pattern, text))
    return found

"""Reasons to distrust the flip statistics, and the accuracy floor that memory puts on them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from uncertainties import ufloat

from ..records import SingleQubitRecord
from .readouts import LEAST_SHOTS, Readouts
from .results import Estimate
from .selection import CLUSTERING, DRIFTS, WITHIN_SHOTS, PiecewiseFit, StretchFit, flip_fraction

_LEAST_ROUNDS = 4
_LEAST_FLIPS = 50
#: The largest standard error of a rate.
_LARGEST_ERROR = 0.02
#: Two misread rates that differ by more than this may hide a leaked state.
_MAX_MISREAD_ASYMMETRY = 0.15
#: If the two flip rates differ by more than this, one state decays too fast to be characterised.
_MAX_FLIP_ASYMMETRY = 0.3
#: A coin toss is misread half of the time.
_MOST_MISREADS = 0.45
_NAMED_STEPS = 4


class Flaw(NamedTuple):
    """What is wrong with a fit's rates. If ``fatal``, all that rests on the fit is bad too."""

    reason: str
    fatal: bool


def unusable(readouts: Readouts, record: SingleQubitRecord) -> str | None:
    """Return why no chain can be fitted, if so."""
    if len(record.counts) < LEAST_SHOTS:
        reason = f"Too few shots: {len(record.counts)}, where at least {LEAST_SHOTS} are needed"
        reason += "; a long one counts as one for every 20 rounds. "
        return (reason + _transposed(readouts.whole())).strip()
    if record.depth < _LEAST_ROUNDS:
        return f"Too few rounds: {record.depth}, where at least {_LEAST_ROUNDS} are needed."
    if record.counted.sum() < LEAST_SHOTS * (_LEAST_ROUNDS - 1):
        return f"Too many readings are missing: only {record.counted.sum()} follow another one."
    if readouts.clouds is not None and len(readouts.clouds.means) == 1:
        return "The IQ points form a single cloud, so no two levels can be told apart."
    if readouts.ordered and (
        hint := _transposed(readouts.whole() if record.pieces > 1 else record)
    ):
        return hint
    return _unreadable(record)


def _unreadable(record: SingleQubitRecord) -> str | None:
    """Return the reason if the qubit is stuck, or its readings are close to random."""
    shares = record.result_counts / max(record.result_counts.sum(), 1)
    level = int(shares.argmax())
    twirled = 0.2 < record.twirl.mean() < 0.8
    if (level and shares[level] == 1) or (twirled and shares[level] > 0.98):
        return f"The qubit is stuck: {shares[level]:.1%} of its readouts are {level}."
    if flip_fraction(record.readings[0], record.present, 2) > 0.45:
        return "The readouts are close to coin tosses, so flips cannot be told from misreads."
    return None


def unseen_state(record: SingleQubitRecord) -> str | None:
    """Return the reason if one of the two physical states is never read, as in a dead readout."""
    symbols, results = record.symbols.likelihoods.shape
    if symbols > results + 1:  # These are the cells of IQ points, in which two clouds were found.
        return None
    for state in (0, 1):
        if not (record.seen == state).any():
            return f"State {state} is never read, so its flips and misreads are unknown."
    return None


def _transposed(record: SingleQubitRecord) -> str:
    """Return a warning if the array seems to have its shots and rounds swapped, or else "".

    Real rounds differ more often the further they are apart, and less often than two shots do.
    """
    bits = record.readings[0]
    present = record.present
    if min(bits.shape) < _LEAST_ROUNDS or record.twirl.any():
        return ""
    near = flip_fraction(bits, present, 2)
    distant = flip_fraction(bits, present, min(record.depth - 1, 8))
    across = flip_fraction(bits.T, None if present is None else present.T, 2)
    noise = 4 * np.sqrt(2 * near / bits.size)
    if abs(distant - near) > 0.1 * near + noise or across >= 0.9 * near - noise:
        return ""
    return (
        "Successive shots agree better than successive rounds do. The array may be transposed: it "
        f"was read as {len(bits):,} shots of {record.depth:,} rounds. Sorted rows, and twirls that "
        "were not undone, look the same."
    )


def too_few_flips(record: SingleQubitRecord) -> str | None:
    """Return the reason if a record has too few flips to be tested."""
    flips = int(record.flip_counts.sum())
    reason = f"Too few flips: {flips}, where at least {_LEAST_FLIPS} are needed."
    return reason if flips < _LEAST_FLIPS else None


def flaw_of(stretch: StretchFit, values: dict[str, Any]) -> Flaw | None:
    """Judge one stretch's fit by its own ``values``."""
    if reason := _unreadable(stretch.record):
        return Flaw(reason, fatal=True)
    if not stretch.fit.converged:
        return Flaw("The fit did not converge.", fatal=True)
    if values["readout_error"].n > _MOST_MISREADS:
        return Flaw("The readings say next to nothing of the state.", fatal=True)
    twirled = stretch.model.twirled
    rates = [values["flip_from_0"], values["flip_from_1"]]
    asymmetry = rates[1] - rates[0]
    asymmetric = abs(asymmetry.n) > _MAX_FLIP_ASYMMETRY
    resolved = asymmetry.s < _MAX_FLIP_ASYMMETRY / 3
    fast = 1 if rates[1].n > rates[0].n else 0
    imprecise = max(values[name].s for name in ("flip_fidelity", "readout_error")) > _LARGEST_ERROR
    # A state that never lasts is the same as a misread of the other one, and is not seen at all.
    if asymmetric and resolved and rates[fast].n + 4 * rates[fast].s < 0.9:
        reason = f"State {fast} is left after {rates[fast].n:.0%} of its readouts"
        return Flaw(f"{reason}, too fast to tell its flips from its misreads.", fatal=imprecise)
    misreads = [values["misread_0"], values["misread_1"]]
    may_hide_a_leak = not (twirled or stretch.model.resolves_level_2)
    erratic = may_hide_a_leak and abs(misreads[1].n - misreads[0].n) > _MAX_MISREAD_ASYMMETRY
    if erratic and max(misread.s for misread in misreads) < _MAX_MISREAD_ASYMMETRY:
        reason = "One state reads so erratically that it may be a leaked one; twirl the MCMs."
        return Flaw(reason, fatal=True)
    if not (imprecise or erratic or asymmetric):
        return None
    counts = stretch.record.result_counts[:2]
    if not twirled and counts.min() < 0.2 * counts.sum():
        reason = "One state is held too rarely to measure its flips and misreads; twirl the MCMs."
        return Flaw(reason, fatal=True)
    return Flaw("The data are too few or too noisy to tell flips from misreads.", fatal=True)


def misfit(chosen: PiecewiseFit, significance: float) -> str | None:
    """Return the reason if what happens within the shots rejects the chosen chain."""
    chain = "the chain with a leaked state" if chosen.leaky else "a memoryless chain"
    p_value = chosen.p_value(WITHIN_SHOTS)
    if p_value >= significance:
        return None
    if p_value < chosen.p_value(CLUSTERING):
        return f"The flip rate drifts along the rounds, which rejects {chain} (p = {p_value:.1g})."
    return (
        "The readouts have memory that neither leakage nor drift explains, which rejects "
        f"{chain} (p = {p_value:.1g})."
    )


def drift_note(change_points: tuple[int, ...], unit: str) -> str:
    """Return the note that the rates drift or step over the run."""
    if not change_points:
        return "The rates drift over the run, and this is only their mean."
    named = ", ".join(f"{point:,}" for point in change_points[:_NAMED_STEPS])
    more = " and later" if len(change_points) > _NAMED_STEPS else ""
    where = f"{unit} {named}{more}"
    return f"The rates step at {where}, and this is only their mean; see the stretches."


def accuracy_floor(
    estimates: dict[str, Estimate], chosen: PiecewiseFit, significance: float, ordered: bool
) -> Estimate:
    """Add the fidelity lost to leakage in a round and the r.m.s. variation of the fidelity.

    Two readings with the misread rate q differ at the rate (1 − (1 − 2q)² λ)/2. So a flip rate that
    varies by σ moves the fidelity λ by 2σ/(1 − 2q)². σ² has a part from each drift, and one between
    shots, which is the covariance of a shot's bins of rounds. The value has the significant parts,
    and the upper limit all the drift that the data allow. If the shots are not ``ordered``, only
    that covariance limits the drift, so the value too takes it at its upper limit.
    """
    findings = chosen.findings
    leakage = estimates["leakage_rate"]
    sigmas = stats.norm.isf(significance)
    seen = {name for name in findings if chosen.p_value([name]) < significance}
    lost = abs(estimates["flip_fidelity"].value.n) * leakage.value
    variance = 0.0
    most_variance = 0.0
    clustering = "burst" if seen & set(CLUSTERING) == {"burst"} else "long_range"
    for name in (clustering, *DRIFTS):
        finding = findings[name]
        if not finding.tested or (name == clustering and ordered and name not in seen):
            continue
        # The size of clustering is a variance already, and that of a drift is an r.m.s.
        power = 1 if name == clustering else 2
        highest = max(finding.size, 0) + sigmas * finding.error
        most_variance += highest**power
        if name == clustering and not ordered:
            variance += ufloat(highest, finding.error)
        elif name in seen and finding.size > 0:
            variance += ufloat(finding.size, finding.error) ** power
    factor = 2 / (1 - 2 * estimates["readout_error"].value.n) ** 2
    floor = lost + factor * variance**0.5
    if not (ordered or findings[clustering].tested):
        return Estimate(floor, "Without the order of the shots, the data set no limit on drift.")
    if leakage.reason is not None:
        return Estimate(floor, leakage.reason)
    limit = lost.n + sigmas * lost.s + factor * most_variance**0.5
    return Estimate(floor, extra={"upper_limit": float(limit)})

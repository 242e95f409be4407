"""Why readings cannot be analysed, and why a fitted chain's results are not to be trusted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..records import LoneRecord
from .readouts import LEAST_SHOTS, Readouts
from .selection import CLUSTERING, WITHIN_SHOTS, Description, Stretch, flip_fraction

_LEAST_ROUNDS = 4
_LEAST_FLIPS = 50
#: The largest standard error of a rate.
_LARGEST_ERROR = 0.02
#: The largest difference of the two misreads.
_ERRATIC = 0.15
#: A state that is left this much more often than the other one decays fast.
_FAST = 0.3
_NAMED_STEPS = 4


class Flaw(NamedTuple):
    """What is wrong with a fit's rates. If it is ``nonsense``, what rests on it is wrong too."""

    reason: str
    nonsense: bool


def unusable(readouts: Readouts, record: LoneRecord) -> str | None:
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
    if readouts.timed:
        reason = _transposed(readouts.whole() if record.pieces > 1 else record)
        if reason:
            return reason
    return _unreadable(record)


def _unreadable(record: LoneRecord) -> str | None:
    shares = record.result_counts / max(record.result_counts.sum(), 1)
    level = int(shares.argmax())
    twirled = 0.2 < record.twirl.mean() < 0.8
    if (level and shares[level] == 1) or (twirled and shares[level] > 0.98):
        return f"The qubit is stuck: {shares[level]:.1%} of its readouts are {level}."
    if flip_fraction(record.readings[0], record.present, 2) > 0.45:
        return "The readouts are close to coin tosses, so flips cannot be told from misreads."
    return None


def _transposed(record: LoneRecord) -> str:
    """Say so if the rounds look like independent shots, and the shots like successive rounds.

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


def too_few_flips(record: LoneRecord) -> str | None:
    """Return the reason if a record has too few flips to be tested."""
    flips = int(record.flip_counts.sum())
    reason = f"Too few flips: {flips}, where at least {_LEAST_FLIPS} are needed."
    return reason if flips < _LEAST_FLIPS else None


def flaw_of(stretch: Stretch, values: dict[str, Any]) -> Flaw | None:
    """Judge one stretch's fit by its own ``values``."""
    if reason := _unreadable(stretch.record):
        return Flaw(reason, nonsense=True)
    if not stretch.fit.converged:
        return Flaw("The fit did not converge.", nonsense=True)
    twirled = stretch.model.twirled
    rates = [values["flip_from_0"], values["flip_from_1"]]
    gap = rates[1] - rates[0]
    fast = 1 if rates[1].n > rates[0].n else 0
    vague = max(values[name].s for name in ("flip_fidelity", "readout_error")) > _LARGEST_ERROR
    # A state that never lasts is the same as a misread of the other one, and is not seen at all.
    if abs(gap.n) > _FAST and gap.s < _FAST / 3 and rates[fast].n + 4 * rates[fast].s < 0.9:
        reason = f"State {fast} is left after {rates[fast].n:.0%} of its readouts"
        return Flaw(f"{reason}, too fast to tell its flips from its misreads.", nonsense=vague)
    misreads = [values["misread_0"], values["misread_1"]]
    may_hide_a_leak = not (twirled or stretch.model.sees_2)
    erratic = may_hide_a_leak and abs(misreads[1].n - misreads[0].n) > _ERRATIC
    if erratic and max(misread.s for misread in misreads) < _ERRATIC:
        reason = "One state reads so erratically that it may be a leaked one; twirl the MCMs."
        return Flaw(reason, nonsense=True)
    if not (vague or erratic or abs(gap.n) > _FAST):
        return None
    counts = stretch.record.result_counts[:2]
    if not twirled and counts.min() < 0.2 * counts.sum():
        reason = "One state is held too rarely to measure its flips and misreads; twirl the MCMs."
        return Flaw(reason, nonsense=True)
    return Flaw("The data are too few or too noisy to tell flips from misreads.", nonsense=True)


def misfit(chosen: Description, significance: float) -> str | None:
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


def unsteady(change_points: tuple[int, ...], unit: str) -> str:
    """Say that rates change over the run."""
    if not change_points:
        return "The rates drift over the run, and this is only their mean."
    named = ", ".join(f"{point:,}" for point in change_points[:_NAMED_STEPS])
    more = " and later" if len(change_points) > _NAMED_STEPS else ""
    return (
        f"The rates step at {unit} {named}{more}, and this is only their mean; see the stretches."
    )

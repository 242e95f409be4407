"""The noise of MCMs: flips and relaxation, misreads, leaks, and errors on the qubits beside."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from ...design import paulis
from ...design.design import leak_keys
from ...design.models import Terms
from ...flips import of_qubit, statistics_of
from ...noise.channels import of_rates
from ...noise.mcm import McmNoise
from ...significance import SIGNIFICANT, WORTH_MODELLING
from ...storage.fits import Fitted
from .disturbance import add_excess, add_joint_misreads
from .gates import layer_fidelity
from .parts import Beside, McmEstimates, Numbers, clashes_of, fitted_rates, logs_of

_OF_A_TEST = ("flip_fidelity", "readout_error", "leakage_rate")
_OF_AN_MCM = ("mcm_fidelity", "readout_error", "post_measurement_excitation")


class _Flips(NamedTuple):
    """A measured qubit's own δ_Z, and the fidelity of its joint flips after the projection."""

    alone: float = np.nan
    together_after: float = 1.0


def add_mcms(
    part: Fitted, numbers: Numbers, found: McmEstimates, warn: Callable[[str], None]
) -> None:
    """Add the estimates of each MCM of a cycle benchmark."""
    design = part.design
    for result in part.results:
        if result.name in _OF_AN_MCM and result.reason:
            warn(f"the MCM on {list(result.qubits)} has a bad result: {result.reason}")
    for measured in part.evidence.layers:
        measured_paulis = defaultdict(list)
        for key in part.solution.main.columns:
            if key[:2] == ("mcm", measured):
                measured_paulis[design.block_of(key[2])].append(key[2])
        flips: dict[int, _Flips] = {}
        for own in measured_paulis.values():
            flips |= _add_block(part, measured, own, numbers, found, warn)
        together = add_joint_misreads(part, measured, found)
        for place in measured:
            own_flips = flips.get(place, _Flips())
            _add_qubit(part, measured, place, own_flips, together[place], found.numbers)
    add_excess(part, found, warn)


def _add_block(
    part: Fitted,
    measured: tuple[int, ...],
    measured_paulis: list[int],
    numbers: Numbers,
    found: McmEstimates,
    warn: Callable[[str], None],
) -> dict[int, _Flips]:
    """Fit errors on one and two qubits to some δ_P, and return each measured qubit's flips.

    Without the layer's pulses, log δ_P = −2 Σ r_E over the errors E that anticommute with P.
    """
    physical = part.design.qubits
    logs, errors = logs_of(part.solution.main, [{("mcm", measured, p): 1} for p in measured_paulis])
    known = ~np.isnan(logs)
    measured_paulis = [pauli for pauli, flag in zip(measured_paulis, known, strict=True) if flag]
    logs, errors = logs[known], errors[known]
    if not measured_paulis:
        return {}
    for k, pauli in enumerate(measured_paulis):
        logs[k] -= sum(
            math.log(layer_fidelity(numbers, physical[q])) for q in paulis.qubits_of(pauli)
        )
    places = sorted({q for pauli in measured_paulis for q in paulis.qubits_of(pauli)})
    # A phase error on a measured qubit does nothing.
    letters = {q: (paulis.X,) if q in measured else (paulis.X, paulis.Z, paulis.Y) for q in places}
    singles = [paulis.single(letter, q) for q in places for letter in letters[q]]
    pairs = [a | b for a in singles for b in singles if paulis.support(a) < paulis.support(b)]
    pairs = [pair for pair in pairs if paulis.support(pair) & paulis.pattern(measured)]
    clashes = clashes_of(measured_paulis, singles + pairs)
    # An error on two qubits is kept only if errors on one cannot explain the data.
    rates = np.append(fitted_rates(clashes[:, : len(singles)], logs, errors), [0] * len(pairs))
    if (np.abs(2 * clashes @ rates + logs) > WORTH_MODELLING * errors + 1e-12).any():
        rates = fitted_rates(clashes, logs, errors)
    rate_of = dict(zip(singles + pairs, rates.tolist(), strict=True))
    joint: dict[tuple[int, tuple[int, ...]], np.ndarray] = defaultdict(lambda: np.zeros(16))
    for pair in pairs:
        on = paulis.qubits_of(pair)
        owner = physical[next(q for q in on if q in measured)]
        joint[owner, part.benchmark.physical(on)][paulis.restrict(pair, on)] = rate_of[pair]
    together_after = dict.fromkeys(places, 1.0)
    for key, own in joint.items():
        on = [physical.index(q) for q in key[1]]
        after = _joint_flips_after(part, measured, on, own) if len(places) == 2 else np.zeros(16)
        found.joint[key].append(own - after)
        found.joint_after[key].append(after)
        together_after |= dict.fromkeys(on, math.exp(-2 * after.sum())) if after.any() else {}
    here = [physical[q] for q in places if q in measured]
    for q in (q for q in places if q not in measured):
        own = np.array([0, *(rate_of[paulis.single(letter, q)] for letter in letters[q])])
        if not any(paulis.letter(paulis.x_part(pauli), q) for pauli in measured_paulis):
            warn("the dephasing of waiting qubits is left out; calibrate_all_bases=True learns it")
            own[paulis.Z] = np.nan
        neighbour = here[0] if len(here) == 1 else None
        found.waiting[physical[q]].append(Beside(own, float(np.median(errors)), neighbour))
    seen = (q for q in places if q in measured)
    return {
        q: _Flips(math.exp(-2 * rate_of[paulis.single(paulis.X, q)]), together_after[q])
        for q in seen
    }


def _joint_flips_after(
    part: Fitted, measured: tuple[int, ...], pair: list[int], rates: np.ndarray
) -> np.ndarray:
    """Return the part of a pair's joint ``rates`` that has to come after the projection.

    Joint flips of the rate r there raise log post by 2r. Nothing else can raise it above the
    relaxation's, so they are the least that does.
    """
    rows: list[Terms] = [{("post", measured, q): 1} for q in pair if q in measured]
    above = logs_of(part.solution.main, rows)[0] - logs_of(part.solution.relaxed, rows)[0]
    both = np.array([paulis.x_part(pauli) == paulis.everywhere(2) for pauli in range(16)])
    if part.solution.assumption == "clean_projection" or not (total := rates[both].sum()):
        return np.zeros(16)
    return rates * both * np.clip(np.nan_to_num(above).max() / 2 / total, 0, 1)


def _add_qubit(
    part: Fitted,
    measured: tuple[int, ...],
    place: int,
    flips: _Flips,
    read_together: float,
    numbers: Numbers,
) -> None:
    """Share a qubit's δ_Z out to the two sides of the projection, and add misreads and leaks.

    The side after it has the fidelity post, and that before it δ_Z/(post · cos θ). Joint flips
    and joint misreads, whose factor is ``read_together``, are taken out.
    """
    solution, q = part.solution, part.design.qubits[place]
    rows = [{(kind, measured, place): 1.0} for kind in ("post", "pre", "misread")]
    post, _, contrast = np.exp(logs_of(solution.main, rows)[0])
    post, contrast = post * flips.together_after, contrast / read_together
    survival_after, survival_before, _ = np.nan_to_num(
        np.exp(logs_of(solution.relaxed, rows)[0]), nan=1
    )
    delta = min(flips.alone / math.cos(part.design.angle), 1)
    post = min(max(np.nan_to_num(post, nan=1), delta), 1)
    if not np.isnan(delta):
        numbers.add(q, **_side("before", delta / post, survival_before))
        numbers.add(q, **_side("after", post, survival_after))
    chains = [part.evidence.chains.get((measured, place, kind)) for kind in ("mcm", "interleaved")]
    chain = next(filter(None, chains), McmNoise())
    gap = np.clip(chain.misread_asymmetry, contrast - 1, 1 - contrast)
    numbers.add(q, misread_0=(1 - contrast - gap) / 2, misread_1=(1 - contrast + gap) / 2)

    keys = leak_keys(measured, place)
    leaks, errors = logs_of(solution.leakage, [{keys[0]: 1}, {keys[1]: 1}, dict.fromkeys(keys, 1)])
    leaks = -np.expm1(leaks[:2]) * (-leaks[2] > SIGNIFICANT * errors[2])
    numbers.add(q, leakage_from_0=leaks[0], leakage_from_1=leaks[1])
    for kind, chain_of_kind in zip(("mcm", "interleaved"), chains, strict=True):
        if chain_of_kind and ("return", measured, place, kind) in solution.returns.columns:
            numbers.add(q, leakage_stay=chain_of_kind.leakage_stay)
            numbers.add(q, leakage_returns_to_1=chain_of_kind.leakage_returns_to_1)
            numbers.add(q, leaked_reads_1=chain_of_kind.leaked_reads_1)
            break


def _side(side: str, fidelity: float, survival: float) -> dict[str, float]:
    """Split the fidelity (1 − 2 flip)(1 − relaxation) of one side of the projection.

    ``survival`` is the measured 1 − relaxation, which is over 1 if excitation outweighs it.
    """
    asymmetry = min(abs(1 - survival), 1 - fidelity)
    return {
        f"flip_{side}": (1 - fidelity / (1 - asymmetry)) / 2,
        f"relaxation_{side}": asymmetry * (survival < 1),
        f"excitation_{side}": asymmetry * (survival > 1),
    }


def add_markovianity_test(
    part: Fitted, qubits: list[int], found: McmEstimates, warn: Callable[[str], None]
) -> None:
    """Add the rates of some qubits' chains, with all flips put before the projection."""
    design, (setting,) = part.design, part.run.settings
    if design.gate is not None:
        warn(f"the Markovianity test on {list(design.qubits)} is left out, as it has a gate")
        return
    for q in qubits:
        readouts = of_qubit(part.run.shots(setting)[-1], design.qubits.index(q), None)
        stats = statistics_of(readouts, 0.01)
        flips, misreads, leak = (stats.estimates[name] for name in _OF_A_TEST)
        if flips.reason:
            warn(f"the Markovianity test on qubit {q} has bad rates: {flips.reason.rstrip('.')}")
        turned = math.sin(design.angle / 2) ** 2
        found.numbers.add(
            q,
            excitation_before=flips.extra.get("flip_from_0", np.nan) - turned,
            relaxation_before=flips.extra.get("flip_from_1", np.nan) - turned,
            misread_0=misreads.extra.get("misread_0", np.nan),
            misread_1=misreads.extra.get("misread_1", np.nan),
            leakage_per_mcm=leak.value.n,
            leakage_stay=1 - 1 / stats.leakage_lifetime.n,
            leaked_reads_1=leak.extra.get("leaked_reads_one", np.nan),
        )


def mcm_fields(found: McmEstimates) -> dict[str, Any]:
    """Average the estimates of one instruction.

    What a qubit suffers beside every MCM is its ``idle_errors``. What it suffers beside one
    neighbour's, clearly beyond that, is in the neighbour's ``mcm_errors``.
    """
    idle = {}
    rates = {key: np.mean(own, axis=0) for key, own in found.joint.items()}
    for q, estimates in found.waiting.items():
        flips = np.array([own.rates[paulis.X] + own.rates[paulis.Y] for own in estimates])
        phases = np.array([own.rates[paulis.Z] for own in estimates])
        errors = np.array([own.error for own in estimates])
        apart = np.array([own.neighbour is not None for own in estimates])
        higher = np.zeros(len(estimates), bool)
        for values in (flips, phases):
            higher |= apart & (values - np.fmin.reduce(values) > WORTH_MODELLING * errors)
        higher &= not higher.all()
        table = np.ma.masked_invalid([own.rates for own in estimates])
        usual = table[~higher].mean(axis=0).filled(0)
        idle[q] = of_rates(usual)
        for neighbour in {estimates[k].neighbour for k in np.flatnonzero(higher)}:
            assert neighbour is not None
            own = table[[own.neighbour == neighbour for own in estimates]].mean(axis=0)
            rates[neighbour, (q,)] = np.maximum(own - usual, 0).filled(0)
    after = {key: np.mean(own, axis=0) for key, own in found.joint_after.items()}
    return {
        **found.numbers.fields(),
        "idle_errors": idle,
        "mcm_errors": _by_measured_qubit(rates),
        "mcm_errors_after": _by_measured_qubit(after),
        "joint_misreads": {pair: fmean(own) for pair, own in found.joint_misreads.items()},
        "excess_after_mcm": {q: of_rates(np.mean(own, axis=0)) for q, own in found.excess.items()},
    }


def _by_measured_qubit(rates: dict[tuple[int, tuple[int, ...]], Any]) -> dict[int, Any]:
    """Write Lindblad rates in the form of ``mcm_errors``."""
    channels: dict[int, dict[tuple[int, ...], Any]] = defaultdict(dict)
    for (q, qubits), own in rates.items():
        if channel := of_rates(own):
            channels[q][qubits] = channel
    return dict(channels)

"""The weights and error bars that coherent error calls for, and the note that names it.

A decay whose few twirls miss those in which a rotation adds up has both too little loss and too
little scatter κ (see ``twirl_scatter.py``). Its own scatter would give it a small error bar and a
large weight just when it is too high. So the κ of all a subsystem's decays are fitted together, as

    κ² = Σ w_P,  w_P ≥ 0

over the axes P of the rotations that turn each one. For a CZ with wrong phases, the quiet IZ, ZI
and ZZ leave only three axes, and XX, XY, YX and YY then share one κ. This needs only the shots, and
not the Paulis of the twirls.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations

import numpy as np
from scipy import optimize, special

from ..clifford import paulis
from ..design.kinds import SettingKind
from ..design.planner import single_paulis
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Remark
from ..records import Record
from ..significance import FALSE_ALARM, WORTH_MODELLING
from .decays import Decays
from .drift import Drift
from .evidence import Evidence, SettingGroup
from .twirl_scatter import TwirlScatter, VarianceSum

#: The squares of normal numbers have a variance that is √7 times as uncertain as a normal one.
_HEAVY_TAIL = 7**0.5
#: The rounds of the fit, whose weights follow the fitted κ.
_ROUNDS = 6
#: Coherent error is named only if κ is at least this share of the loss. Leaks scatter as d² too.
_NAMED_SHARE = 0.2
_NOTE = (
    "the twirls scatter as under a coherent error, such as a wrong phase, which the experiment "
    "option coherent_errors measures as coherent_angle"
)


class _SubsystemScatter:
    """The decays within one subsystem, as their indices in each of some settings."""

    def __init__(self, pattern: int, members: Sequence[tuple[TwirlScatter, list[int]]]):
        self._pattern, self._members = pattern, members
        sums = [found.variance_sum(inside) for found, inside in members]
        sums.append(VarianceSum(*np.sum(sums, axis=0)))
        #: The chance of so much scatter without coherent error, in any setting or in all together.
        self.chance = len(sums) * min(each.chance for each in sums)

    @property
    def is_worth_modelling(self) -> bool:
        """Whether the scatter is clear enough to set weights and error bars."""
        return self.chance < special.ndtr(-WORTH_MODELLING)

    def _of_all(self, values: Callable[[TwirlScatter], np.ndarray]) -> np.ndarray:
        return np.concatenate([values(found)[inside] for found, inside in self._members])

    def _exposure(self, axes: Sequence[int]) -> np.ndarray:
        return np.vstack([found.exposure(inside, axes) for found, inside in self._members])

    @cached_property
    def rotations(self) -> dict[int, float]:
        """The w_P above 0, for the axes P on one or two of the qubits that are not measured."""
        measured = paulis.pattern(self._members[0][0].decays.setting.measured)
        singles = single_paulis(paulis.qubits_of(self._pattern & ~measured))
        pairs = (a | b for a, b in combinations(singles, 2) if not a & paulis.Y * paulis.support(b))
        axes = [*singles, *pairs]
        exposure = self._exposure(axes)
        squares = self._of_all(lambda found: found.squares)
        of_shots = self._of_all(lambda found: found.shot_squares) + 1e-12
        fitted = np.full(len(squares), max(squares.max(), 0))
        for _ in range(_ROUNDS):
            errors = _HEAVY_TAIL * fitted + of_shots
            unit = errors.max()
            weights, _ = optimize.nnls(
                exposure * unit / errors[:, None], squares / errors, maxiter=100 * len(axes)
            )
            weights *= unit
            fitted = exposure @ weights
        return {axis: w for axis, w in zip(axes, weights.tolist(), strict=True) if w}

    @property
    def is_coherent(self) -> bool:
        """Whether it is significant, large, and no drift that was too fast to follow.

        Under drift, the deviations z of circuits that run one after the other are alike, so that
        Σ z z′ is many times its error √Σ(z z′)².
        """
        if self.chance > FALSE_ALARM or not self.rotations:
            return False
        squares = self._exposure(list(self.rotations)) @ list(self.rotations.values())
        losses = self._of_all(lambda found: found.losses)
        # Each decay counts by its κ², so that those which no rotation turns do not.
        if squares @ squares < _NAMED_SHARE**2 * (squares @ losses**2):
            return False
        of_settings = (found.deviations(inside) for found, inside in self._members)
        times, deviations = map(np.concatenate, zip(*of_settings, strict=True))
        in_order = deviations[np.argsort(times, kind="stable")]
        products = in_order[1:] * in_order[:-1]
        return bool(products.sum() < WORTH_MODELLING * np.linalg.norm(products))


@dataclass(frozen=True)
class CoherentError:
    """The coherent error in a group of settings."""

    #: The scatter κ of the decays that have any, by their setting.
    scatter: Mapping[Setting, Mapping[PauliPath, float]]
    #: The notes for the results.
    evidence: Evidence

    @classmethod
    def of(cls, group: SettingGroup, fits: Sequence[Decays], drift: Drift) -> CoherentError:
        """Look for it in each subsystem, in the settings with the gate and in those without.

        Windows are left out, since they have an MCM of every qubit in every round.
        """
        scatter: dict[Setting, Mapping[PauliPath, float]] = {}
        notes: dict[bool, tuple[Remark, ...]] = {}
        for has_gate in (True, False):
            alike = [
                TwirlScatter(fit, group.records[fit.setting])
                for fit in fits
                if fit.setting.has_gate == has_gate and fit.paths and not fit.points.windowed
            ]
            subsystems = _by_subsystem(alike, drift).items()
            subsystems_seen = {on: found for on, found in subsystems if found.is_worth_modelling}
            rotations = {on: found.rotations for on, found in subsystems_seen.items()}
            scatter |= {found.decays.setting: _scatter_of(found, rotations) for found in alike}
            notes[has_gate] = tuple(
                Remark(on, _NOTE) for on, found in subsystems_seen.items() if found.is_coherent
            )
        # Beside an MCM, the gate's coherent error cannot be told from that of the MCM.
        of_gate = () if group.measured else notes[True]
        of_mcm = () if fits[0].setting.kind is SettingKind.LAYER else notes[False]
        return cls(scatter, Evidence(gate_notes=of_gate, mcm_notes=of_mcm))

    def refitted(self, decays: Decays, records: Sequence[Record]) -> Decays:
        """Return some decays with the weights and the least errors that their scatter gives."""
        if not (scatter := self.scatter.get(decays.setting)):
            return decays
        return replace(decays.estimator, scatter=scatter).fit(records)


def _by_subsystem(
    of_settings: Sequence[TwirlScatter], drift: Drift
) -> dict[int, _SubsystemScatter]:
    """Pool each subsystem's decays. Drift makes twirls differ too, so its stretches stay apart."""
    members: dict[int, list[tuple[TwirlScatter, list[int]]]] = defaultdict(list)
    for whole in of_settings:
        for pattern, inside in whole.by_subsystem.items():
            if not (stretches := drift.records_by_stretch(whole.decays.setting, pattern)):
                members[pattern].append((whole, inside))
            for records in stretches:
                part = TwirlScatter(whole.decays.refit(records, pattern), records)
                if usable := part.by_subsystem.get(pattern):
                    members[pattern].append((part, usable))
    return {pattern: _SubsystemScatter(pattern, own) for pattern, own in members.items()}


def _scatter_of(
    found: TwirlScatter, by_subsystem: Mapping[int, Mapping[int, float]]
) -> dict[PauliPath, float]:
    """Return the κ above 0 of a setting's decays, from the rotations of their subsystems."""
    scatter = {}
    for k, path in enumerate(found.decays.paths if by_subsystem else ()):
        near = (own.items() for on, own in by_subsystem.items() if on & path.pattern)
        rotations = dict(chain.from_iterable(near))
        if square := (found.exposure([k], list(rotations)) @ list(rotations.values())).item():
            scatter[path] = square**0.5
    return scatter


def with_scatter_of(decays: Decays, rows: Observations) -> Observations:
    """Give a chain's ``rows`` the scatter that is expected of its setting's refitted ``decays``.

    A chain weights the depths by their shot noise alone. With those weights a waiting qubit's decay
    has the influence u, and is expected to have the error f|u|. If f > 1, each row's influence is
    stretched by f along u. That leaves alone the ratios from which the rotation cancels.
    """
    scatter, points, curves = decays.estimator.scatter, decays.points, decays.curves
    if not scatter:
        return rows
    by_shots = replace(curves, sigmas=np.sqrt(points.shot_variance(curves.values))).response[:, 0]
    measured, influence = paulis.pattern(decays.setting.measured), rows.influence
    for k, path in enumerate(decays.paths):
        waits = not path.start & measured and path.is_steady
        if not (waits and path in scatter and rows.touching(path.start).any()):
            continue
        direction = by_shots[k] @ points.influence[k]
        observed = np.linalg.norm(direction)
        expected = np.linalg.norm(by_shots[k] * curves.sigmas[k])
        if expected > observed > 0:
            along = np.outer(influence @ direction, direction) / observed**2
            influence = influence + (expected / observed - 1) * along
    return replace(rows, influence=influence)

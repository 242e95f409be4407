"""Divide QPU time among settings and depths, so as to minimise the largest error."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from ..design.kinds import SettingKind
from ..design.parameters import Span
from ..design.planner import add_to_span
from .depths import next_shallower
from .forecast import Forecast, Group

#: The depths that are tried. Beyond them circuits grow, and the gain in QPU time is small.
_DEPTHS = np.array([2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
#: The largest depth for circuits of more than ``_WIDE`` qubits.
_WIDE_DEPTH, _WIDE = 256, 8
#: The fewest rounds of a monitored shot, however modest the goal, to measure how long leaks last.
LEAST_ROUNDS = 64
#: To test a decay's shape, its second-largest depth gets at least this share of the last's shots.
_SHAPE_SHARE = 0.2
#: Depths go down to this at least, in case a gate is several times worse than its calibration.
_SAFE_DEPTH = 100
#: The share of the time for circuits that only prepare and read out, which SPAM models need.
_SPAM_SHARE = 0.03
#: No calibration gives an MCM's excitation and leakage, so the forecast cannot ask for their shots.
#: In a run with blocks, the MCM alone gets at least this share of an interleaved setting's.
_MCM_SHARE = 0.8
#: A setting with less than this fraction of the mean time is dropped, if others can replace it.
_NEGLIGIBLE = 0.3
#: The most optimisations of the shares, each of which takes in more of a group's experiments.
_SEARCHES = 3
#: The most steps of one optimisation. With blocks there are no depths to choose, and few will do.
_STEPS, _STEPS_WITH_BLOCKS = 120, 30
#: The total of shots for which the shares are computed. Errors scale from there as 1/√shots.
_SHOTS = 1e6


class CandidatePoints:
    """Some of a group's settings at some depths. Arrays have the axes: setting, depth.

    Shorter lists of depths are padded, where ``used`` is false.
    """

    def __init__(self, group: Group, depths: Mapping[int, Sequence[int]]):
        self.group = group
        self.settings = [group.settings[index] for index in depths]
        lengths = np.array([len(of_setting) for of_setting in depths.values()])
        self.used = np.arange(lengths.max()) < lengths[:, None]
        self.depths = np.full(self.used.shape, 2)
        self.depths[self.used] = [depth for of_setting in depths.values() for depth in of_setting]
        cycle, rest = np.array([group.seconds[s] for s in depths]).T
        self.seconds = cycle[:, None] * self.depths + rest[:, None]
        self.forecasts = [Forecast(s, self.settings, self.depths) for s in group.experiment_models]

    @classmethod
    def to_choose_from(cls, group: Group) -> CandidatePoints:
        """Return every setting at every depth that it may have."""
        width = group.design.num_qubits * len(group.experiment_models)
        depths = (_DEPTHS if width <= _WIDE else _DEPTHS[_DEPTHS <= _WIDE_DEPTH]).tolist()
        if group.has_blocks:
            depths = [group.rounds]
        depth_lists = [setting.depths(depths) for setting in group.settings]
        return cls(group, dict(enumerate(depth_lists)))

    def errors(self, shots: np.ndarray) -> list[np.ndarray]:
        """Return the errors of each experiment's fidelities."""
        return [forecast.errors(shots) for forecast in self.forecasts]

    @property
    def equal_shots(self) -> np.ndarray:
        """The shots of a run that treats all points alike."""
        return self.used * _SHOTS / self.used.sum()

    def best_shots(self, tolerances: Sequence[np.ndarray]) -> np.ndarray:
        """Return the shots that minimise the largest error / tolerance, for a given QPU time.

        Only a few of many experiments limit that. So each pass adds the two with the largest errors
        to those that are optimised for, until the worst one is among them.
        """
        scales = [tolerance**-2.0 for tolerance in tolerances]
        pairs = list(zip(self.forecasts, scales, strict=True))
        shots = self.equal_shots
        deciding: set[int] = set()
        for _ in range(_SEARCHES):
            worst = np.array(
                [(forecast.variances(shots) * scale).max() for forecast, scale in pairs]
            )
            if int(worst.argmax()) in deciding:
                break
            deciding |= set(np.argsort(worst)[-2:].tolist())
            shots = self._minimax_shots([pairs[k] for k in sorted(deciding)])
        return shots

    def _minimax_shots(self, pairs: list[tuple[Forecast, np.ndarray]]) -> np.ndarray:
        """Minimise the largest scaled variance, by the multiplicative algorithm of optimal design.

        At the optimum, every point in use lowers the variance equally per second. So each step
        updates the shots as n_i → n_i √(G_i/t_i), for a point with the gain G_i and the time t_i
        per shot, and the importance of a fidelity of scaled variance V_k as w_k → w_k V_k^0.7.
        """
        scales = np.array([scale for _, scale in pairs])
        shots = self.equal_shots
        importance = np.ones_like(scales)  # axes: experiment, fidelity
        most_steps = _STEPS_WITH_BLOCKS if self.group.has_blocks else _STEPS
        for _ in range(int(np.clip(20_000 / scales.size, 12, most_steps))):
            by_experiment = [
                forecast.gains(shots, weights)
                for (forecast, _), weights in zip(pairs, importance * scales, strict=True)
            ]
            variances, gains = map(np.array, zip(*by_experiment, strict=True))
            importance *= np.abs(variances * scales) ** 0.7
            importance = np.maximum(importance / importance.max(), 1e-4)
            shots = shots * np.sqrt(np.maximum(gains.sum(axis=0), 0) / self.seconds)
            shots = self.used * np.maximum(_SHOTS * shots / shots.sum(), 1.0)
        return shots

    def chosen(self, shots: np.ndarray, equal_twirls: bool) -> CandidatePoints:
        """Keep the settings that are needed, each at its best depth and at shallower ones.

        The shallower depths test that the decay is exponential, and go down to where the noisiest
        observable still has signal. In a run with blocks one depth is enough, so a setting with
        MCMs gets a few for :meth:`with_rounds_for` to choose from. With ``equal_twirls``, which may
        be few, it runs at three depths, to have enough circuits for its error bars.
        """
        time = shots * self.seconds
        forecasts = () if self.group.has_blocks else self.forecasts
        lifetimes = np.array([forecast.lifetimes for forecast in forecasts])
        depths = {}
        for index in self._needed(time.sum(axis=1)):
            setting = self.settings[index]
            tried = self.depths[index]
            if self.group.has_blocks:
                eighths = [4, 6, 8] if equal_twirls else [1, 2, 3, 4, 5, 6, 8]
                eighths = eighths if setting.measured else [8]
                depths[index] = [int(tried[0]) * eighth // 8 for eighth in eighths]
                continue
            lifetime = lifetimes[:, index].min()
            # A setting that was given no time has no best depth; a decay is best measured near 1/e.
            gains = time[index] - 1e-12 * np.abs(np.log(tried / lifetime))
            gains[~self.used[index] | (tried < 8)] = -np.inf
            descending = [int(tried[gains.argmax()])]
            while len(descending) < 2 or descending[-1] > np.clip(lifetime, 4, _SAFE_DEPTH):
                descending.append(next_shallower(descending[-1]))
            shallowest = [1, 2] if lifetime < 4 else [2]
            depths[index] = setting.depths([*shallowest, *reversed(descending)])
        return CandidatePoints(self.group, depths)

    def _needed(self, time: np.ndarray) -> list[int]:
        """List the settings that have a fair share of the time, or that others cannot replace."""
        settings = self.settings
        small = time < _NEGLIGIBLE * time.mean()
        if self.group.has_blocks:  # which take so little time that dropping one saves none
            small &= [not setting.blocks for setting in settings]
            if self.group.mcms_only_check:  # for which one setting of each gauge is enough
                small |= [setting.kind is SettingKind.INTERLEAVED for setting in settings]
        needed = [
            index
            for index, setting in enumerate(settings)
            if not (small[index] and setting.has_gate)
        ]
        if len(needed) == len(time):
            return needed
        span = Span()
        longest_first = np.argsort(-time).tolist()
        # Standard settings come first, since products and ranges need their data alone.
        for kind in (SettingKind.STANDARD, SettingKind.INTERLEAVED):
            for index in longest_first:
                setting = settings[index]
                if setting.kind == kind and add_to_span(self.group.design, span, setting):
                    needed.append(index)
        # MCMs alone are of use only if a setting with the gate measures the same qubits.
        layers = {settings[index].measured for index in needed if settings[index].has_gate}
        return sorted({index for index in needed if settings[index].measured in {(), *layers}})

    def with_rounds_for(
        self, shots: np.ndarray, least: float
    ) -> tuple[CandidatePoints, np.ndarray]:
        """Keep one depth of each monitored setting, with shots for the same total of rounds.

        The largest depth takes the least time, unless the ``least`` shots of a setting would then
        give more rounds than it needs. Settings of one kind share a depth, and so a template.
        """
        kept, shots = copy.copy(self), shots.copy()
        kept.used = self.used.copy()
        for kind in {setting.kind for setting in self.settings if setting.measured}:
            rows = np.flatnonzero([setting.kind == kind for setting in self.settings])
            depths = self.depths[rows[0]]
            at_each_depth = (shots[rows] @ depths)[:, None] / depths
            seconds = (np.maximum(at_each_depth, least) * self.seconds[rows]).sum(axis=0)
            seconds[depths < min(LEAST_ROUNDS, depths.max())] = np.inf
            is_best = np.arange(len(depths)) == seconds.argmin()
            kept.used[rows], shots[rows] = is_best, is_best * at_each_depth
        return kept, shots

    def with_extra_shots(self, shots: np.ndarray) -> np.ndarray:
        """Add shots that the forecast does not ask for: for decay shapes, MCMs alone and SPAM."""
        last = self.used.sum(axis=1) - 1
        rows = np.flatnonzero((last > 1) & (not self.group.has_blocks))
        shots = shots.copy()
        between = (rows, last[rows] - 1)
        deepest = (rows, last[rows])
        shots[between] = np.maximum(shots[between], _SHAPE_SHARE * shots[deepest])
        interleaved, mcm_alone, for_spam = (
            np.array([setting.kind is kind for setting in self.settings])
            for kind in (SettingKind.INTERLEAVED, SettingKind.MCM, SettingKind.READOUT)
        )
        if self.group.has_blocks and interleaved.any():
            with_gate = shots[interleaved].mean(axis=0)
            shots[mcm_alone] = np.maximum(shots[mcm_alone], _MCM_SHARE * with_gate)
        shots[for_spam, 0] = _SPAM_SHARE * (shots * self.seconds).sum() / self.seconds[for_spam, 0]
        return shots

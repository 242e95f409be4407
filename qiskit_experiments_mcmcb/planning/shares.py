"""Sharing QPU time out among settings and depths, so that the worst error is least."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np

from ..design.planner import add_to_span
from ..design.span import Span
from .forecast import Forecast
from .groups import Group

#: The depths that are tried. Beyond them circuits grow, and the gain in QPU time is small.
_DEPTHS = np.array([2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512])
#: The deepest of them for more than so many qubits at once.
_WIDE_DEPTH, _WIDE = 256, 8
#: No goal makes a monitored shot shorter than this, which shows how long a leak lasts.
LEAST_ROUNDS = 64
#: The ratio of two depths in a row.
_RUNG = 3
#: The depth below the deepest gets at least this share of the deepest's twirls.
_SHAPE_SHARE = 0.2
#: Depths go down to this at least, in case a gate is several times worse than its calibration.
_SAFE_DEPTH = 100
#: The share of the time for a bare readout, which only models with SPAM read.
_SPAM_SHARE = 0.03
#: Beside blocks, the MCM alone gets this share of the shots of a setting with the gate and the MCM.
#: The excitation and the leakage that it measures are in no calibration.
_MCM_SHARE = 0.8
#: A setting is dropped if it has less than this part of an equal share, and others replace it.
_NEGLIGIBLE = 0.3
#: How often the shares are worked out again, for more of the experiments that run together.
_SEARCHES = 3
#: The shots that the shares are worked out for. Errors scale from there.
_SHOTS = 1e6


class Candidates:
    """Some of a group's settings at some depths. Arrays have the axes: setting, depth.

    Shorter lists of depths are padded, where ``used`` is false.
    """

    def __init__(self, group: Group, depths: Mapping[int, Sequence[int]]):
        self.group = group
        self.settings = [group.settings[index] for index in depths]
        lengths = np.array([len(ladder) for ladder in depths.values()])
        self.used = np.arange(lengths.max()) < lengths[:, None]
        self.depths = np.full(self.used.shape, 2)
        self.depths[self.used] = [depth for ladder in depths.values() for depth in ladder]
        cycle, rest = np.array([group.seconds[s] for s in depths]).T
        self.seconds = cycle[:, None] * self.depths + rest[:, None]
        self.forecasts = [Forecast(s, self.settings, self.depths) for s in group.subjects]

    @classmethod
    def to_choose_from(cls, group: Group) -> Candidates:
        """Return every setting at every depth that it may have."""
        width = group.design.num_qubits * len(group.subjects)
        depths = (_DEPTHS if width <= _WIDE else _DEPTHS[_DEPTHS <= _WIDE_DEPTH]).tolist()
        if group.has_blocks:
            depths = [group.rounds]
        ladders = [setting.depths(depths) for setting in group.settings]
        return cls(group, dict(enumerate(ladders)))

    def errors(self, shots: np.ndarray) -> list[np.ndarray]:
        """Return the errors of each experiment's fidelities."""
        return [forecast.errors(shots) for forecast in self.forecasts]

    @property
    def equal_shots(self) -> np.ndarray:
        """The shots of a run that treats all points alike."""
        return self.used * _SHOTS / self.used.sum()

    def best_shots(self, tolerances: Sequence[np.ndarray]) -> np.ndarray:
        """Return the shots that make the largest of error / tolerance least, for their time.

        Of many experiments only a few decide that: those are added that the shots serve worst.
        """
        scales = [tolerance**-2.0 for tolerance in tolerances]
        pairs = list(zip(self.forecasts, scales, strict=True))
        shots = self.equal_shots
        deciding: set[int] = set()
        for _ in range(_SEARCHES):
            badness = np.array(
                [(forecast.variances(shots) * scale).max() for forecast, scale in pairs]
            )
            if int(badness.argmax()) in deciding:
                break
            deciding |= set(np.argsort(badness)[-2:].tolist())
            shots = self._balanced([pairs[k] for k in sorted(deciding)])
        return shots

    def _balanced(self, pairs: list[tuple[Forecast, np.ndarray]]) -> np.ndarray:
        """Minimise the largest variance, each times its scale, by the multiplicative algorithm.

        At the optimum every point in use gains the same for a second. So each step moves time to
        the points that gain more, and importance to the fidelities that are worse off.

        In symbols, n_i → n_i √(G_i/t_i) for a point with the gain G_i and the time t_i a shot, and
        w_k → w_k V_k^0.7 for a fidelity with the scaled variance V_k.
        """
        scales = np.array([scale for _, scale in pairs])
        shots = self.equal_shots
        importance = np.ones_like(scales)  # axes: experiment, fidelity
        for _ in range(int(np.clip(20_000 / scales.size, 12, 120))):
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

    def chosen(self, shots: np.ndarray, equal_twirls: bool) -> Candidates:
        """Keep the settings that matter, each at its best depth and at shallower ones.

        Those show whether the decay is exponential, and go down to where the noisiest observable
        still has signal. Beside blocks one depth is enough, and a monitored setting has a few for
        :meth:`with_rounds_for` to choose from. With ``equal_twirls``, which may be few, it keeps
        three, so that it has enough circuits for its error bars.
        """
        time = shots * self.seconds
        reaches = np.min([forecast.reach for forecast in self.forecasts], axis=0)
        depths = {}
        for index in self._needed(time.sum(axis=1)):
            setting = self.settings[index]
            tried = self.depths[index]
            if self.group.has_blocks:
                eighths = [4, 6, 8] if equal_twirls else [1, 2, 3, 4, 5, 6, 8]
                eighths = eighths if setting.measured else [8]
                depths[index] = [int(tried[0]) * eighth // 8 for eighth in eighths]
                continue
            reach = reaches[index]
            # A setting that was given no time has no best depth; a decay is best measured near 1/e.
            gains = time[index] - 1e-12 * np.abs(np.log(tried / reach))
            gains[~self.used[index] | (tried < 8)] = -np.inf
            rungs = [int(tried[gains.argmax()])]
            while len(rungs) < 2 or rungs[-1] > np.clip(reach, 4, _SAFE_DEPTH):
                rungs.append(max(2 * round(rungs[-1] / _RUNG / 2), 4))  # the nearest even depth
            shallowest = [1, 2] if reach < 4 else [2]
            depths[index] = setting.depths([*shallowest, *reversed(rungs)])
        return Candidates(self.group, depths)

    def _needed(self, time: np.ndarray) -> list[int]:
        """List the settings that have a fair share of the time, or that others cannot replace."""
        settings = self.settings
        small = time < _NEGLIGIBLE * time.mean()
        if self.group.has_blocks:  # which take so little time that dropping one saves none
            small &= [not setting.blocks for setting in settings]
        needed = [
            index for index, setting in enumerate(settings) if not (small[index] and setting.turns)
        ]
        if len(needed) == len(time):
            return needed
        span = Span()
        longest_first = np.argsort(-time).tolist()
        for kind in ("standard", "interleaved"):  # products and ranges need standard data alone
            for index in longest_first:
                setting = settings[index]
                if setting.kind == kind and add_to_span(self.group.design, span, setting):
                    needed.append(index)
        # MCMs alone are of use only if a setting with the gate measures the same qubits.
        layers = {settings[index].measured for index in needed if settings[index].turns}
        return sorted({index for index in needed if settings[index].measured in {(), *layers}})

    def with_rounds_for(self, shots: np.ndarray, least: float) -> tuple[Candidates, np.ndarray]:
        """Keep one depth of each monitored setting, and return its shots for the same rounds.

        That is the deepest, unless the ``least`` shots that a setting must have would then give it
        more rounds than it needs. Settings of one kind share their depth, and so their template.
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

    def with_shape(self, shots: np.ndarray) -> np.ndarray:
        """Add the shots that no fidelity's error asks for.

        Those between a setting's ends get a share of those at its deepest, to test the shape.
        """
        last = self.used.sum(axis=1) - 1
        rows = np.flatnonzero((last > 1) & (not self.group.has_blocks))
        shots = shots.copy()
        between = (rows, last[rows] - 1)
        deepest = (rows, last[rows])
        shots[between] = np.maximum(shots[between], _SHAPE_SHARE * shots[deepest])
        kinds = np.array([setting.kind for setting in self.settings])
        if self.group.has_blocks and "interleaved" in kinds:
            with_gate = shots[kinds == "interleaved"].mean(axis=0)
            shots[kinds == "mcm"] = np.maximum(shots[kinds == "mcm"], _MCM_SHARE * with_gate)
        for_spam = kinds == "readout"
        shots[for_spam, 0] = _SPAM_SHARE * (shots * self.seconds).sum() / self.seconds[for_spam, 0]
        return shots

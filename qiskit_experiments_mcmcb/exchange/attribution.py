r"""Telling from the twirls whether some shots are those of the circuit that they are filed under.

Each twirl inverts a known, random set of clbits. With those undone, all the twirls of a setting and
depth have about the same mean for each *parity*: a reading of the first round, the change of a
reading from one round to the next, or a last readout. Under another circuit's inversions, or with
the bits reversed, a parity's mean keeps its size and gets a random sign. Incoherent noise only
shrinks a mean, and a stray Pauli gives every twirl the same sign.

A large coherent error of the gate gives random signs too. So only parities that no gate precedes
prove a mix-up, or a fit to another circuit, or one twirl against many that agree closely.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..circuits import metadata
from ..design.settings import Setting
from ..outcomes import Outcomes

#: A mean is *clear* if it has this size, and this many standard errors.
_CLEAR, _CLEAR_ERRORS = 0.4, 4.0
#: Shots misfit if this share of their clear parities have the wrong sign; chance gives a half.
_MISFIT = 0.25
#: They fit another circuit if at most this share of at least so many have. Chance gives 2e-5.
_FIT, _FEWEST_TO_FIT = 0.1, 24
#: One twirl stands against at least so many, whose scatter is at most this share of their mean.
_FEWEST_AGAINST, _CLOSE = 6, 1 / 6
#: At this depth, a gate's coherent error has to be over half a radian to change a sign.
_SHALLOW = 4
#: Bounds on the work: the outcomes of a circuit and the experiments in it that are looked at, and
#: the circuits whose shots are tried on all the others.
_MOST_OUTCOMES, _MOST_EXPERIMENTS, _MOST_TRIED = 1000, 4, 24


class Filed(NamedTuple):
    """Some shots, and the metadata of the circuit that they are said to be of."""

    outcomes: Outcomes
    metadata: Mapping[str, Any]

    def reversed(self) -> Filed:
        """Return the same with the order of each shot's bits reversed."""
        bits = Outcomes.joined([self.outcomes])[:, ::-1]
        return self._replace(outcomes=Outcomes.of_bits(bits, self.outcomes.counts))


class _Parities(NamedTuple):
    """One circuit's parities, for each of which there is an entry in the arrays."""

    #: The settings and depths of its experiments, which its other twirls share.
    point: tuple[Any, ...]
    #: The mean of ±1 with the twirl undone, and the sign that the twirl gave it.
    mean: np.ndarray
    twirl: np.ndarray
    is_clear: np.ndarray
    #: The gates that have run before it was read.
    gates: np.ndarray


def _parities(filed: Filed) -> _Parities:
    packed, width, counts, _ = filed.outcomes
    if counts is None:
        packed = packed[:_MOST_OUTCOMES]
    bits = Outcomes.joined([Outcomes(packed, width)])
    experiments = filed.metadata.get("composite_metadata", [filed.metadata])[:_MOST_EXPERIMENTS]
    point, means, twirls, gates = [], [], [], []
    for about in experiments:  # whose clbits follow each other
        setting, depth = Setting.decode(about["setting"]), int(about["xval"])
        flips = metadata.read_flips([about])
        own, bits = np.hsplit(bits, [flips.shape[1]])
        rows = np.vstack([flips, own ^ flips])
        step, end = len(setting.read), rows.shape[1] - setting.num_qubits
        rows[:, step:end] ^= rows[:, : end - step].copy()
        point.append((about["design"], about["setting"], depth))
        twirls.append(1.0 - 2 * rows[0])
        means.append(1 - 2 * np.average(rows[1:], axis=0, weights=counts))
        gates.append(np.full(rows.shape[1], depth * setting.has_gate))
        if setting.blocks:
            gates[-1][:step] = 0
    mean, shots = np.concatenate(means), len(packed) if counts is None else counts.sum()
    is_clear = np.abs(mean) >= max(_CLEAR, _CLEAR_ERRORS / shots**0.5)
    return _Parities(tuple(point), mean, np.concatenate(twirls), is_clear, np.concatenate(gates))


class _Signs(NamedTuple):
    """One circuit's parities against those of its other twirls."""

    is_judged: np.ndarray
    is_wrong: np.ndarray
    #: Whether a parity is the mirror image of many others that agree closely.
    is_outlier: np.ndarray
    gates: np.ndarray

    def wrong_share(self, most_gates: float = np.inf) -> float:
        """Return the share of wrong signs after at most some gates, or NaN if none is judged."""
        judged = self.is_judged & (self.gates <= most_gates)
        return float(self.is_wrong[judged].mean()) if judged.any() else np.nan


def _signs(parities: Mapping[int, _Parities]) -> dict[int, _Signs]:
    by_point = defaultdict(list)
    for number, own in parities.items():
        by_point[own.point].append(number)
    found = {}
    for numbers in (numbers for numbers in by_point.values() if len(numbers) > 1):
        means = np.array([parities[number].mean for number in numbers])  # axes: twirl, parity
        # A readout that is stuck gives the same bit whatever the twirl.
        as_read = means * [parities[number].twirl for number in numbers]
        follows_twirl = (as_read > 0).any(axis=0) & (as_read < 0).any(axis=0)
        sizes, total, squares = np.median(np.abs(means), axis=0), means.sum(0), (means**2).sum(0)
        others = len(numbers) - 1
        for number, mean in zip(numbers, means, strict=True):
            of_others = (total - mean) / others
            scatter = np.sqrt(np.maximum((squares - mean**2) / others - of_others**2, 0))
            is_judged = parities[number].is_clear & follows_twirl & (sizes >= _CLEAR)
            # The sign is + unless the others show a stray Pauli. Against one other, + is right.
            expected = np.where(of_others < -sizes / 2, -1, 1)
            is_wrong = is_judged & (mean * expected < 0) & ((mean < 0) | (others > 1))
            agree = (scatter <= _CLOSE * np.abs(of_others)) & (others >= _FEWEST_AGAINST)
            found[number] = _Signs(is_judged, is_wrong, is_wrong & agree, parities[number].gates)
    return found


def _negative_share(parities: _Parities) -> float:
    """Return the share of clear parities that are negative, or NaN if they are too few to tell."""
    clear = parities.mean[parities.is_clear]
    return float(np.mean(clear < 0)) if len(clear) >= _FEWEST_TO_FIT else np.nan


class Attribution:
    """The evidence on whether each circuit of a run, by its number, has its own shots.

    ``circuits`` has the width and the metadata of all the run's circuits, with or without shots.
    """

    def __init__(
        self, filed: Mapping[int, Filed], circuits: Mapping[int, tuple[int, Mapping[str, Any]]]
    ):
        self._filed, self._circuits = filed, circuits
        self._parities = {number: _parities(one) for number, one in filed.items()}
        self._signs = _signs(self._parities)

    @property
    def wrong_share(self) -> float:
        """The share of wrong signs in the mean circuit, which is 0 if none can be judged."""
        shares = [x for signs in self._signs.values() if not np.isnan(x := signs.wrong_share())]
        return float(np.mean(shares or [0.0]))

    def misfit_share(self, most_gates: int = _SHALLOW) -> float:
        """Return the share of circuits that misfit, by their parities after at most some gates."""
        shares = (signs.wrong_share(most_gates) for signs in self._signs.values())
        return float(np.mean([x >= _MISFIT for x in shares if not np.isnan(x)] or [False]))

    def foreign(self) -> dict[int, int | None]:
        """Return the circuits whose shots are not their own, each with the one that they fit.

        That is ``None`` if none is known, and the circuit itself if its bits are reversed.
        """
        found: dict[int, int | None] = {
            number: None
            for number, signs in self._signs.items()
            if signs.wrong_share(most_gates=0) >= _MISFIT or signs.is_outlier.any()
        }
        negative = [n for n, own in self._parities.items() if _negative_share(own) >= _MISFIT]
        for number in sorted(negative, key=lambda n: (n not in found, n))[:_MOST_TRIED]:
            if (owner := self._owner(number)) is not None:
                found[number] = owner
        return dict(sorted(found.items()))

    def _owner(self, number: int) -> int | None:
        outcomes = self._filed[number].outcomes
        for other, (width, about) in self._circuits.items():
            tried = self._filed[number].reversed() if other == number else Filed(outcomes, about)
            if width == outcomes.width and _negative_share(_parities(tried)) <= _FIT:
                return other
        return None

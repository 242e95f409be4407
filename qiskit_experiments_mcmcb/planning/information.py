r"""The Fisher information that one shot of a setting holds about the rows that it measures.

**A decay** with the mean :math:`m = A e^{-L d}` at depth d gives :math:`\log m` with the variance
:math:`1/m^2 - 1`. For example m = 1/e gives L to 2.5 L a shot.

**A chain** sees the errors of its measured qubits as rare events, and those of the others in their
last readout; see ``events.py``. If all qubits are measured, a round gives a loss L with the
variance 2L, however deep the shot.

Leakage and coherent error are not in a calibration, and so are left out.
"""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.models import Terms, combine
from ..design.planner import keeps_value
from ..design.settings import Passage, PauliPath, Setting
from ..estimators.decays import path_pattern
from ..estimators.events import Events
from ..estimators.regions import Region, regions
from ..estimators.windows import MIN_DEPTH, WINDOW_LENGTHS
from .calibration import Calibration

#: No kind of error is rarer than this, since two other errors in a row can pose as it.
_LEAST_RATE = 1e-5


class DecayInformation(NamedTuple):
    """A setting's decays. A shot gives log m with the inverse variance ``weights[path, depth]``."""

    terms: list[Terms]
    weights: np.ndarray
    #: Whether the amplitudes have to be fitted from these shots too.
    free_amplitudes: bool


class ChainInformation(NamedTuple):
    """``matrices[depth]`` is about the rows ``terms``, and then about some amplitudes."""

    terms: list[Terms]
    matrices: np.ndarray


class SettingInformation:
    """What a shot of a setting tells at each of ``depths``, as ``decays`` and ``chains``.

    ``reach`` is the depth at which its noisiest observable has fallen to 1/e.
    """

    def __init__(
        self,
        design: Design,
        setting: Setting,
        calibration: Calibration,
        depths: np.ndarray,
        estimator: str,
    ):
        self._design, self._setting, self._noise = design, setting, calibration
        self._depths, self._gate_loss = depths.astype(float), {0: 0.0, **dict(calibration.gate)}
        paths = design.paths(setting)
        found = regions(design, setting, paths) if setting.measured and estimator != "decay" else []
        self.chains = [self._chain(region) for region in found]
        in_chains = {q: region.pattern for region in found for q in region.qubits}
        self.chains += [
            self._moments(q)
            for q in setting.measured
            if q not in in_chains
            and design.twirls_mcms(setting)
            and keeps_value(setting, design.gate, q)
        ]
        losses = np.array([self._path_loss(path) for path in paths])
        #: Without MCMs, the loss per cycle of the observable on each pattern.
        self._losses = {path.start: loss for path, loss in zip(paths, losses, strict=True)}
        self.reach = 1 / losses.max()
        left = [
            k
            for k, touched in enumerate(map(path_pattern, paths))
            if touched & ~in_chains.get(paulis.qubits_of(touched)[0], 0)
        ]
        self.decays = self._decays([paths[k] for k in left], losses[left, None])

    def _contrast(self, pattern: int, misreads: tuple[float, ...]) -> float:
        return math.prod(1 - 2 * misreads[q] for q in paulis.qubits_of(pattern))

    def _flip_loss(self, passage: Passage) -> float:
        """Return a passage's loss without misreads and without the measured qubits' relaxation."""
        setting, noise, loss = self._setting, self._noise, self._gate_loss[passage.beta]
        for q in paulis.qubits_of(passage.at_mcm) if setting.kind != "standard" else ():
            waits = bool(setting.measured) and q not in setting.measured
            loss += noise.layer[q] + waits * noise.relaxation[q]
        return loss

    def _path_loss(self, path: PauliPath) -> float:
        """Return L, the loss of a path in one cycle.

        It is the mean over the period of the flips' loss, −log(1 − 2q) for each reading that is fed
        forward, and half of the relaxation for each side of a projection that the Pauli is on.
        """
        measured, total = paulis.pattern(self._setting.measured), 0.0
        for passage in path.passages:
            total += self._flip_loss(passage) - math.log(
                self._contrast(passage.feed_forward, self._noise.misread)
            )
            for side in (passage.at_mcm, passage.end):
                on = paulis.qubits_of(paulis.support(side) & measured)
                total += sum(self._noise.relaxation[q] for q in on) / 2
        if self._design.angle:
            total += (
                len(paulis.qubits_of(path_pattern(path) & measured)) * self._design.angle**2 / 2
            )
        return total / len(path.passages)

    def _decays(self, paths: list[PauliPath], losses: np.ndarray) -> DecayInformation:
        """Return the information in some decays.

        From windows of k rounds, a shot of depth d gives L with the variance 2(e^(Lk) − 1)/(k (d −
        k)).
        """
        measured, depths = self._setting.measured, self._depths
        terms = [
            combine([self._design.cycle_terms(self._setting, p.passages)], 1 / len(p.passages))
            for p in paths
        ]
        if self._design.protocol == "monitored" and measured and depths.max() >= MIN_DEPTH:
            # The slope between the shortest and the longest window decides.
            length = WINDOW_LENGTHS[-1]
            variance = np.expm1(np.minimum(losses * length, 50)) * 2 / length
            return DecayInformation(
                terms, np.maximum(depths - length, 0) / variance / depths**2, False
            )
        if not paths:
            return DecayInformation([], np.zeros((0, len(depths))), True)
        means = np.array([self._mean(p.start, loss) for p, loss in zip(paths, losses, strict=True)])
        variances = 1 - means**2
        # Two observables of the same product share their errors, and count for less than two.
        alike = defaultdict(list)
        for k, row in enumerate(terms if not measured else ()):
            alike[frozenset(row.items())].append(k)
        for j, k in (pair for own in alike.values() for pair in permutations(own, 2)):
            if (product := paths[j].start ^ paths[k].start) in self._losses:
                variances[j] += self._mean(product, self._losses[product]) - means[j] * means[k]
        return DecayInformation(terms, means**2 / variances, True)

    def _mean(self, start: int, loss: float) -> np.ndarray:
        return self._contrast(start, self._noise.final_misread) * np.exp(-loss * self._depths)

    def _moments(self, q: int) -> ChainInformation:
        """Return what the moments tell of relaxation: each takes every misread for a flip.

        A round gives g and v with the variance 2γ + 4ℓ + 8q, from the relaxation γ, the layer's
        loss ℓ and the misreads q.
        """
        noise, measured = self._noise, self._setting.measured
        variance = 2 * noise.relaxation[q] + 4 * noise.layer[q] + 8 * noise.misread[q]
        matrices = np.multiply.outer(np.maximum(self._depths - 2, 0) / variance, np.eye(2))
        return ChainInformation([{(side, measured, q): 1} for side in ("post", "pre")], matrices)

    def _chain(self, region: Region) -> ChainInformation:
        """Return the information on each log F_y, then on each −g, −v and log(1 − 2q)."""
        design, measured, noise = self._design, self._setting.measured, self._noise
        passages = sorted(region.passages, key=lambda passage: region.parity(passage.at_mcm))
        read = region.qubits[: region.num_measured]
        whole = (design.cycle_terms(self._setting, [passage]) for passage in passages)
        terms = [{key: x for key, x in row.items() if key[0] != "misread"} for row in whole]
        terms += [{(kind, measured, q): 1} for kind in ("post", "pre", "misread") for q in read]
        events = Events(region)
        base = events.mean_rates(np.array([self._flip_loss(passage) for passage in passages]))
        base[[2**k - 1 for k in range(len(read))]] += math.sin(design.angle / 2) ** 2
        decay_rates = np.array([noise.relaxation[q] / 2 for q in read])
        rates = events.rates(np.maximum(base, _LEAST_RATE), decay_rates)
        occupation = events.occupation(rates, self._depths, design.twirls_mcms(self._setting))
        unread = paulis.subpatterns(region.qubits[region.num_measured :])[1:]
        size, count = len(terms) + len(unread), len(passages) + 2 * len(read)
        matrices = np.zeros((len(self._depths), size, size))
        # The first round's errors cannot be told from those of the preparation.
        matrices[:, :count, :count] = events.in_readings(
            rates, occupation * (self._depths - 1)[:, None]
        )
        for k, pattern in enumerate(unread):
            places, amplitude = (
                [*range(count), len(terms) + k],
                self._contrast(pattern, noise.final_misread),
            )
            matrices[np.ix_(range(len(matrices)), places, places)] += events.in_last_readout(
                rates, occupation * self._depths[:, None], region.parity(pattern), amplitude
            )
        # A misread is a blip, which no other single error resembles.
        blips = np.arange(count, len(terms))
        matrices[:, blips, blips] = np.outer(
            self._depths - 1, [1 / (4 * noise.misread[q]) for q in read]
        )
        return ChainInformation(terms, matrices)

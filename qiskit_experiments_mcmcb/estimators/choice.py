"""The choice of estimators for a setting, which the analysis and the forecast share."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.planner import keeps_value
from ..design.settings import Setting
from ..noise.expected import ExpectedNoise
from .chains import ChainEstimator
from .decays import DecayEstimator
from .estimator import Information
from .moments import MomentEstimator
from .regions import Region, regions

#: The values of the option ``estimator``, the default first, and whether each uses chains.
ESTIMATORS = {"auto": True, "decay": False, "likelihood": True}
DEFAULT_ESTIMATOR = next(iter(ESTIMATORS))


def bears_on_fidelities(design: Design, setting: Setting) -> bool:
    """Tell whether a setting is fitted. Where standard CB runs, a bare readout only gives SPAM."""
    if setting.kind is SettingKind.WAITING or setting.pairs:
        return False
    return setting.kind is not SettingKind.READOUT or not design.protocol.standard_cycles


@dataclass(frozen=True)
class SettingEstimators:
    """A setting's estimators: a chain for each region, and decays and moments for the other qubits.

    Decays are fitted inside the regions too, as a check on the chains.
    """

    decays: DecayEstimator
    chains: Sequence[ChainEstimator]

    @classmethod
    def of(cls, design: Design, setting: Setting, estimator: str) -> SettingEstimators:
        """Choose for one value of the option ``estimator``."""
        paths = design.paths(setting)
        with_chains = bool(setting.measured) and ESTIMATORS[estimator]
        found = regions(design, setting, paths) if with_chains else []
        chains = [ChainEstimator(design, setting, region) for region in found]
        return cls(DecayEstimator(design, setting, paths), chains)

    def left_to_decays(self, in_chains: Collection[Region]) -> np.ndarray:
        """Tell which decays are needed, because none of the regions holds their whole path."""
        region_of = {q: region.pattern for region in in_chains for q in region.qubits}
        patterns = [path.pattern for path in self.decays.paths]
        outside = [
            pattern & ~region_of.get(paulis.qubits_of(pattern)[0], 0) for pattern in patterns
        ]
        return np.array([bool(pattern) for pattern in outside], dtype=bool)

    def moments(self, in_chains: Collection[Region]) -> MomentEstimator:
        """Return the estimator for the measured qubits that keep their value and have no chain."""
        design, setting = self.decays.design, self.decays.setting
        taken = {q for region in in_chains for q in region.qubits}
        left = [q for q in setting.measured if q not in taken]
        return MomentEstimator(
            design, setting, [q for q in left if keeps_value(setting, design.gate, q)]
        )

    def information(self, noise: ExpectedNoise, depths: np.ndarray) -> list[Information]:
        """Return one shot's Fisher information for each estimator, if every chain can be fitted."""
        if not bears_on_fidelities(self.decays.design, self.decays.setting):
            return []
        in_chains = [chain.region for chain in self.chains]
        paths = list(compress(self.decays.paths, self.left_to_decays(in_chains)))
        estimators = [*self.chains, self.moments(in_chains), replace(self.decays, paths=paths)]
        return [found for each in estimators for found in each.information(noise, depths)]

r"""The errors that an experiment's fidelities will have, as a function of its shots.

With :math:`n_i` shots at the point i, a setting and a depth, the parameters of the linear system
have the information :math:`N = \sum_i n_i I_i`, once each decay's amplitude is fitted away. A
fidelity whose logarithm is :math:`t·θ` then has the relative variance :math:`t^⊤ N^{-1} t`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..design import paulis
from ..design.design import Design
from ..design.models import MAX_ORBIT, Key, Terms, combine
from ..design.planner import add_to_span
from ..design.settings import Setting
from ..design.span import Span
from ..linear.system import columns_of, to_matrix
from .calibration import Calibration
from .information import SettingInformation

#: Added to N in proportion to its diagonal, so that directions that nothing measures are finite.
_RIDGE = 1e-10
#: The parameters that the assumption replaces, or that no calibration reports.
_LEFT_OUT = ("post", "leak_from_0", "leak_from_1", "joint_misread")


class Subject(NamedTuple):
    """An experiment, as far as its errors depend on it."""

    design: Design
    calibration: Calibration
    assumption: str
    estimator: str


class Forecast:
    """The errors of one experiment's wanted fidelities. Shots have the axes of ``depths``.

    Those are the setting, and a place in its list of depths.
    """

    def __init__(self, subject: Subject, settings: Sequence[Setting], depths: np.ndarray):
        design, calibration, _, estimator = self.subject = subject
        parts = [
            SettingInformation(design, setting, calibration, own, estimator)
            for setting, own in zip(settings, depths, strict=True)
        ]
        #: For each setting, the depth at which its noisiest observable has fallen to 1/e.
        self.reach = np.array([part.reach for part in parts])
        chains = [(s, chain) for s, part in enumerate(parts) for chain in part.chains]
        self._measured = {key for _, chain in chains for row in chain.terms for key in row}
        self._measured |= {
            key for p in parts for row in p.decays.terms for key in row if key[0] == "layer"
        }
        self._excess = _measured_excess(design, settings)
        decay_rows = [self._assumed(row) for part in parts for row in part.decays.terms]
        chain_rows = [[self._in_chain(row) for row in chain.terms] for _, chain in chains]
        wanted = [self._estimated(beta) for beta in design.model.wanted]
        columns = columns_of([*decay_rows, *(row for rows in chain_rows for row in rows), *wanted])

        self._decay_matrix = to_matrix(decay_rows, columns)
        self._decay_setting = np.repeat(range(len(parts)), [len(p.decays.terms) for p in parts])
        self._decay_weights = np.concatenate([part.decays.weights for part in parts])
        self._decay_depths = depths[self._decay_setting]
        self._free = np.array([part.decays.free_amplitudes for part in parts])[self._decay_setting]
        self._chains = []
        for (s, chain), rows in zip(chains, chain_rows, strict=True):
            own = columns_of(rows)
            places = np.array([columns[key] for key in own])
            self._chains.append((s, places, to_matrix(rows, own).toarray(), chain.matrices))
        losses = dict(calibration.gate)
        fidelities = np.exp([-losses.get(beta, 0.0) for beta in design.model.wanted])
        self._wanted = to_matrix(wanted, columns).toarray().T * fidelities
        self._shape = depths.shape

    def _estimated(self, beta: int) -> Terms:
        """Return what stands for log λ_β: without MCMs, the symmetric split of its orbit."""
        model = self.subject.design.model
        if self.subject.design.protocol != "standard" or not model.gate.mismatch(beta):
            return model.terms(beta)
        orbit = [p for p in model.gate.orbit(beta, MAX_ORBIT) or [beta] if model.gate.mismatch(p)]
        return combine(map(model.terms, orbit), 1 / len(orbit))

    def _in_chain(self, row: Terms) -> Terms:
        """Keep the row that measures −g as it is; in any other, post follows the assumption."""
        return row if [key[0] for key in row] == ["post"] else self._assumed(row)

    def _assumed(self, row: Terms) -> Terms:
        """Write a row with post as the assumption gives it, and without what is taken to be 0."""
        parts = [{key: x for key, x in row.items() if self._is_fitted(key)}]
        return combine([*parts, *(combine([self._post(k)], row[k]) for k in row if k[0] == "post")])

    def _is_fitted(self, key: Key) -> bool:
        return key in self._excess if key[0] == "excess" else key[0] not in _LEFT_OUT

    def _post(self, key: Key) -> Terms:
        (_, measured, q), assumption = key, self.subject.assumption
        if assumption == "clean_projection" or ("pre", measured, q) not in self._measured:
            return {}
        # A run for the symmetry is planned so that the MCMs can check it as precisely.
        if assumption not in ("steady_rates", "symmetric_gate"):
            return {key: 1}
        layer: Terms = {("layer", q): -0.5} if ("layer", q) in self._measured else {}
        flips = ("mcm", measured, paulis.single(paulis.Z, q))
        return {key: 0.5, ("pre", measured, q): -0.5, flips: 0.5, **layer}

    def _solve(self, shots: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray, list]:
        """Return N⁻¹t for each fidelity, and each decay's and chain's information for one shot."""
        weights = self._decay_weights * shots[self._decay_setting]
        total = np.maximum(weights.sum(axis=1), 1e-300)
        centre = self._free * (weights * self._decay_depths).sum(axis=1) / total
        of_decays = self._decay_weights * (self._decay_depths - centre[:, None]) ** 2
        of_rates = (of_decays * shots[self._decay_setting]).sum(axis=1)
        normal = (self._decay_matrix.T * of_rates @ self._decay_matrix).toarray()
        of_chains = []
        for s, places, matrix, matrices in self._chains:
            rows, whole = len(matrix), np.tensordot(shots[s], matrices, 1)
            amplitudes = whole[rows:, rows:] + 1e-9 * np.eye(len(whole) - rows)
            # How the rows, and the amplitudes that are fitted with them, follow the parameters.
            follow = np.vstack([matrix, -np.linalg.solve(amplitudes, whole[rows:, :rows] @ matrix)])
            of_chains.append(follow.T @ matrices @ follow)
            normal[np.ix_(places, places)] += follow.T @ whole @ follow
        normal[np.diag_indices_from(normal)] += ridge * (normal.diagonal() + 1)
        solved = linalg.lu_solve(linalg.lu_factor(normal, check_finite=False), self._wanted)
        return solved, of_decays, of_chains

    def variances(self, shots: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
        """Return the variance of each fidelity."""
        return np.einsum("pk,pk->k", self._wanted, self._solve(shots, ridge)[0])

    def errors(self, shots: np.ndarray) -> np.ndarray:
        """Return the standard error of each fidelity, or NaN if the shots do not determine it."""
        variances = self.variances(shots)
        determined = np.abs(self.variances(shots, 10 * _RIDGE) / variances - 1) < 0.1
        return np.where(determined, np.abs(variances) ** 0.5, np.nan)

    def gains(self, shots: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances, and how much one more shot at each point lowers their sum.

        The sum is weighted by ``importance``. Its fall is tᵀ N⁻¹ I_i N⁻¹ t, weighted alike.
        """
        solved, of_decays, of_chains = self._solve(shots, _RIDGE)
        weighted, gains = solved * np.sqrt(importance), np.zeros(self._shape)
        by_decay = ((self._decay_matrix @ weighted) ** 2).sum(axis=1)
        np.add.at(gains, self._decay_setting, by_decay[:, None] * of_decays)
        for (s, places, *_), matrices in zip(self._chains, of_chains, strict=True):
            gains[s] += np.tensordot(matrices, weighted[places] @ weighted[places].T, 2)
        return np.einsum("pk,pk->k", self._wanted, solved), gains


def _measured_excess(design: Design, settings: Sequence[Setting]) -> set[Key]:
    """Return the excesses after an MCM whose orbits the standard settings measure as well."""
    orbits = {orbit for setting in settings for orbit in design.orbits(setting).values()}
    if design.model_name == "sparse":  # a layer's settings measure all that standard CB can
        return {orbit.key for orbit in orbits}
    span = Span()
    for setting in (setting for setting in settings if setting.kind == "standard"):
        add_to_span(design, span, setting)
    return {o.key for o in orbits if combine(map(design.model.terms, o.betas)) in span}

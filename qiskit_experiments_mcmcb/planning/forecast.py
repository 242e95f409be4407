r"""The errors that an experiment's fidelities will have, as a function of its shots.

With :math:`n_i` shots at the point i, a setting and a depth, the parameters of the linear system
have the information :math:`N = \sum_i n_i I_i`, once each decay's amplitude is fitted away. A
fidelity whose logarithm is :math:`t·θ` then has the relative variance :math:`t^⊤ N^{-1} t`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..design.design import Design
from ..design.models import symmetric_split
from ..design.parameters import MCM_LEAKS, Kind, Parameter, Terms, combine
from ..design.planner import add_to_span
from ..design.settings import Setting
from ..design.span import Span
from ..estimators.choice import SettingEstimators
from ..estimators.estimator import DecayInformation, JointInformation
from ..linear.observations import Role
from ..linear.system import columns_of, to_matrix
from ..noise.expected import ExpectedNoise
from ..solution.placement import Assumption

#: Added to N in proportion to its diagonal, so that directions that nothing measures are finite.
_RIDGE = 1e-10
#: No calibration reports these, so they are taken to be 0.
_NOT_REPORTED = (*MCM_LEAKS, Kind.JOINT_MISREAD)
#: Where the MCMs only check the gauge, a fidelity in their gauge may have so many times the error.
_CHECK_TOLERANCE = 2.0


class Subject(NamedTuple):
    """An experiment, as far as its errors depend on it."""

    design: Design
    noise: ExpectedNoise
    assumption: Assumption
    estimator: str


class _Joint(NamedTuple):
    """One ``JointInformation``, in the parameters at some ``columns`` of N."""

    setting: int
    columns: np.ndarray
    #: Axes: row, column.
    rows: np.ndarray
    matrices: np.ndarray


class _Solved(NamedTuple):
    #: N⁻¹t. Axes: parameter, fidelity.
    responses: np.ndarray
    #: The information of one shot, once amplitudes are fitted away. Axes: decay, depth; and for
    #: each ``_Joint``: depth, column, column.
    of_decays: np.ndarray
    of_joints: list[np.ndarray]


class _Unknowns:
    """Writes rows in the parameters that the analysis will solve for."""

    def __init__(
        self, subject: Subject, settings: Sequence[Setting], measured: Collection[Parameter]
    ):
        self._assumption, self._measured = subject.assumption, measured
        self._excesses = _measured_excesses(subject.design, settings)

    def of_row(self, terms: Terms, role: Role = Role.FIDELITY) -> Terms:
        """Put in each post as the assumption gives it, and leave out what is taken to be 0."""
        if role is Role.RELAXATION_AFTER:  # which measures −g, and not the post itself
            return terms
        return combine(combine([self._of(parameter)], x) for parameter, x in terms.items())

    def _of(self, parameter: Parameter) -> Terms:
        if parameter.kind is Kind.POST:
            if parameter._replace(kind=Kind.PRE) not in self._measured:
                return {}  # without its relaxation, a projection is taken to be clean
            has_layer = Parameter(Kind.LAYER, qubit=parameter.qubit) in self._measured
            return self._assumption.expected_post(parameter, has_layer)
        untested = parameter.kind is Kind.EXCESS and parameter not in self._excesses
        return {} if untested or parameter.kind in _NOT_REPORTED else {parameter: 1}


class Forecast:
    """The errors of one experiment's wanted fidelities. Shots have the axes of ``depths``.

    Those are the setting, and a place in its list of depths. If the MCMs only check the gauge, the
    unlearnable fidelities follow once more in theirs, with their errors over ``_CHECK_TOLERANCE``.
    """

    def __init__(self, subject: Subject, settings: Sequence[Setting], depths: np.ndarray):
        design, noise = subject.design, subject.noise
        decays: list[tuple[int, DecayInformation]] = []
        joints: list[tuple[int, JointInformation]] = []
        every_row: list[Terms] = []
        for index, setting in enumerate(settings):
            estimators = SettingEstimators.of(design, setting, subject.estimator)
            for found in estimators.information(noise, depths[index]):
                every_row += found.terms
                if isinstance(found, DecayInformation):
                    decays.append((index, found))
                else:
                    joints.append((index, found))
        measured = columns_of(every_row)
        unknowns = _Unknowns(subject, settings, measured)
        decay_rows = [unknowns.of_row(row) for _, found in decays for row in found.terms]
        joint_rows = [list(map(unknowns.of_row, found.terms, found.roles)) for _, found in joints]
        #: The Pauli of each fidelity.
        self.betas = list(design.model.wanted)
        wanted = [_reported(design, beta) for beta in self.betas]
        if assumed := subject.assumption.expected_fidelities(design):
            checked = [k for k, beta in enumerate(self.betas) if design.model.gate.mismatch(beta)]
            wanted = assumed + [combine([wanted[k]], 1 / _CHECK_TOLERANCE) for k in checked]
            self.betas += [self.betas[k] for k in checked]
        columns = columns_of([*decay_rows, *chain(*joint_rows), *wanted])

        self._subject, self._settings, self._shape = subject, settings, depths.shape
        # These have an entry for each decay.
        self._decay_matrix = to_matrix(decay_rows, columns)
        self._decay_setting = np.array([index for index, found in decays for _ in found.terms], int)
        self._decay_depths = depths[self._decay_setting]
        self._decay_weights = np.reshape(
            [w for _, d in decays for w in d.weights], self._decay_depths.shape
        )
        self._free = np.array([found.free_amplitudes for _, found in decays for _ in found.terms])
        self._joints = []
        for (index, joint), rows in zip(joints, joint_rows, strict=True):
            involved = columns_of(rows)
            places = np.array([columns[parameter] for parameter in involved])
            matrix = to_matrix(rows, involved).toarray()
            self._joints.append(_Joint(index, places, matrix, joint.matrices))
        fidelities = np.exp([-noise.gate_loss(beta) for beta in self.betas])
        self._wanted = to_matrix(wanted, columns).toarray().T * fidelities

    @property
    def reach(self) -> np.ndarray:
        """For each setting, the depth at which its noisiest observable has fallen to 1/e."""
        design, noise = self._subject.design, self._subject.noise
        worst = [
            max(noise.path_loss(design, setting, path) for path in design.paths(setting))
            for setting in self._settings
        ]
        return 1 / np.array(worst)

    def _solve(self, shots: np.ndarray, ridge: float) -> _Solved:
        """Add up N and solve it.

        A straight line through points of the weights w_d has a slope with the information
        Σ w_d (d − d̄)², where d̄ is their mean depth; or 0, if the amplitude is known.
        """
        shots_of_decays = shots[self._decay_setting]
        weights = self._decay_weights * shots_of_decays
        total = np.maximum(weights.sum(axis=1), 1e-300)
        centre = self._free * (weights * self._decay_depths).sum(axis=1) / total
        of_decays = self._decay_weights * (self._decay_depths - centre[:, None]) ** 2
        of_rates = (of_decays * shots_of_decays).sum(axis=1)
        normal = (self._decay_matrix.T * of_rates @ self._decay_matrix).toarray()
        of_joints = []
        for joint in self._joints:
            count, summed = len(joint.rows), np.tensordot(shots[joint.setting], joint.matrices, 1)
            of_amplitudes = summed[count:, count:] + 1e-9 * np.eye(len(summed) - count)
            amplitudes = -np.linalg.solve(of_amplitudes, summed[count:, :count] @ joint.rows)
            # How the rows, and the amplitudes that are fitted with them, follow the parameters.
            follow = np.vstack([joint.rows, amplitudes])
            of_joints.append(follow.T @ joint.matrices @ follow)
            normal[np.ix_(joint.columns, joint.columns)] += follow.T @ summed @ follow
        normal[np.diag_indices_from(normal)] += ridge * (normal.diagonal() + 1)
        responses = linalg.lu_solve(linalg.lu_factor(normal, check_finite=False), self._wanted)
        return _Solved(responses, of_decays, of_joints)

    def variances(self, shots: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
        """Return the variance of each fidelity."""
        return np.einsum("pk,pk->k", self._wanted, self._solve(shots, ridge).responses)

    def errors(self, shots: np.ndarray) -> np.ndarray:
        """Return the standard error of each fidelity, or NaN if the shots do not determine it."""
        variances = self.variances(shots)
        determined = np.abs(self.variances(shots, 10 * _RIDGE) / variances - 1) < 0.1
        return np.where(determined, np.abs(variances) ** 0.5, np.nan)

    def gains(self, shots: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances, and how much one more shot at each point lowers their sum.

        The sum is weighted by ``importance``. Its fall is tᵀ N⁻¹ I_i N⁻¹ t, weighted alike.
        """
        solved = self._solve(shots, _RIDGE)
        weighted = solved.responses * np.sqrt(importance)
        gains = np.zeros(self._shape)
        by_decay = ((self._decay_matrix @ weighted) ** 2).sum(axis=1)
        np.add.at(gains, self._decay_setting, by_decay[:, None] * solved.of_decays)
        for joint, matrices in zip(self._joints, solved.of_joints, strict=True):
            involved = weighted[joint.columns]
            gains[joint.setting] += np.tensordot(matrices, involved @ involved.T, 2)
        return np.einsum("pk,pk->k", self._wanted, solved.responses), gains


def _reported(design: Design, beta: int) -> Terms:
    """Return what stands for log λ_β: the symmetric split, if no setting closes its gauge."""
    model = design.model
    if design.protocol.closing_kind is None and model.gate.mismatch(beta):
        return symmetric_split(model.gate, beta, model.terms)
    return model.terms(beta)


def _measured_excesses(design: Design, settings: Sequence[Setting]) -> set[Parameter]:
    """Return the excesses after an MCM whose orbits the standard settings measure as well."""
    orbits = {orbit for setting in settings for orbit in design.orbits(setting).values()}
    if design.model_name == "sparse":  # a layer's settings measure all that standard CB can
        return {orbit.excess for orbit in orbits}
    span = Span()
    for setting in (setting for setting in settings if setting.kind == "standard"):
        add_to_span(design, span, setting)
    return {o.excess for o in orbits if combine(map(design.model.terms, o.betas)) in span}

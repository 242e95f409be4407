r"""Forecast the statistical errors of an experiment's fidelities, as a function of its shots.

A *point* i is a setting at one depth. With :math:`n_i` shots at each, the parameters θ of the
linear system have the Fisher information :math:`N = \sum_i n_i I_i`, after marginalising over the
amplitudes. A fidelity with the logarithm :math:`t·θ` has the relative variance :math:`t^⊤N^{-1}t`.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..circuits.circuit_set import template_kind
from ..circuits.native import compile_gate
from ..circuits.template import Template
from ..design.design import Design
from ..design.kinds import ModelKind, SettingKind
from ..design.models import symmetric_split
from ..design.parameters import MCM_LEAKS, Kind, Parameter, Span, Terms, combine
from ..design.planner import add_to_span
from ..design.settings import Setting
from ..design.timing import wait_terms
from ..estimators.choice import SettingEstimators
from ..estimators.estimator import DecayInformation, JointInformation
from ..linear.observations import Role
from ..linear.system import columns_of, to_matrix
from ..noise.expected import ExpectedNoise
from ..solution.assumptions import applied_assumption
from ..solution.gauge_fixing import Assumption
from .calibration import TypicalDevice, expected_noise
from .depths import gate_losses

#: Added to N in proportion to its diagonal, so that directions that nothing measures are finite.
_RIDGE = 1e-10
#: Up to this many parameters, dense matrices are faster than sparse ones.
_MOST_DENSE = 100
#: No calibration reports these, so they are taken to be 0.
_NOT_REPORTED = (*MCM_LEAKS, Kind.JOINT_MISREAD)


class ExperimentModel(NamedTuple):
    """What an experiment's errors depend on: its design, expected noise and analysis options."""

    design: Design
    noise: ExpectedNoise
    assumption: Assumption
    estimator: str


class _JointTerm(NamedTuple):
    """The information on rows that are fitted jointly, and the ``columns`` of N that they hold."""

    setting: int
    columns: np.ndarray
    #: Axes: row, column.
    rows: np.ndarray
    matrices: np.ndarray

    def marginalised(self, shots: np.ndarray) -> np.ndarray:
        """Return one shot's information on the parameters. Axes: depth, column, column.

        The amplitudes are fitted to the ``shots`` of all the depths.
        """
        jacobian, count = self.rows, len(self.rows)
        if count < self.matrices.shape[1]:
            summed = _summed(shots, self.matrices)
            of_amplitudes = summed[count:, count:] + 1e-9 * np.eye(len(summed) - count)
            amplitudes = -np.linalg.solve(of_amplitudes, summed[count:, :count] @ self.rows)
            # The derivatives of the rows and of their best-fit amplitudes by the parameters.
            jacobian = np.vstack([self.rows, amplitudes])
        return jacobian.T @ self.matrices @ jacobian


def _summed(shots: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Return Σ n_d I_d over the depths d."""
    return (matrices.T @ shots).T


class _SolvedInformation(NamedTuple):
    #: N⁻¹t. Axes: parameter, fidelity.
    responses: np.ndarray
    #: The information of one shot, marginalised over amplitudes. Axes: decay, depth; and for
    #: each ``_JointTerm``: depth, column, column.
    of_decays: np.ndarray
    of_joints: list[np.ndarray]


class _Unknowns:
    """Rewrites rows of the linear system in the parameters that the analysis will solve for."""

    def __init__(
        self, model: ExperimentModel, settings: Sequence[Setting], measured: Collection[Parameter]
    ):
        self._assumption, self._measured = model.assumption, measured
        self._has_layers = model.design.protocol.measures_layer
        self._excesses = _measured_excesses(model.design, settings)

    def of_row(self, terms: Terms, role: Role = Role.FIDELITY) -> Terms:
        """Substitute the assumption's post-projection fidelities, and drop terms taken to be 0."""
        if role is Role.RELAXATION_AFTER:  # this row measures the relaxation g, and assumes nothing
            return terms
        return combine(combine([self._of(parameter)], x) for parameter, x in terms.items())

    def _of(self, parameter: Parameter) -> Terms:
        if parameter.kind is Kind.POST:
            if parameter._replace(kind=Kind.PRE) not in self._measured:
                return {}  # without its relaxation, a projection is taken to be clean
            has_layer = Parameter(Kind.LAYER, qubit=parameter.qubit) in self._measured
            return self._assumption.expected_post(parameter, has_layer and self._has_layers)
        untested = parameter.kind is Kind.EXCESS and parameter not in self._excesses
        return {} if untested or parameter.kind in _NOT_REPORTED else {parameter: 1}


class Forecast:
    """The errors of one experiment's wanted fidelities.

    ``depths`` and all arrays of shots have the axes (setting, index of the depth). If the
    assumption fixes the gauge without the MCMs, they cross-check it. Each unlearnable fidelity is
    then listed again, as its difference between the two gauges over the ``cross_check_tolerance``.
    """

    def __init__(
        self, experiment: ExperimentModel, settings: Sequence[Setting], depths: np.ndarray
    ):
        design, noise = experiment.design, experiment.noise
        decays: list[tuple[int, DecayInformation]] = []
        joints: list[tuple[int, JointInformation]] = []
        every_row: list[Terms] = []
        for index, setting in enumerate(settings):
            estimators = SettingEstimators.of(design, setting, experiment.estimator)
            for found in estimators.information(noise, depths[index]):
                every_row += found.terms
                if isinstance(found, DecayInformation):
                    decays.append((index, found))
                else:
                    joints.append((index, found))
        measured = columns_of(every_row)
        unknowns = _Unknowns(experiment, settings, measured)
        decay_rows = [unknowns.of_row(row) for _, found in decays for row in found.terms]
        joint_rows = [list(map(unknowns.of_row, found.terms, found.roles)) for _, found in joints]
        #: The Pauli of each fidelity.
        self.betas = list(design.model.wanted)
        wanted = [_reported_terms(design, beta) for beta in self.betas]
        if assumed := experiment.assumption.expected_fidelities(design):
            checked = [k for k, beta in enumerate(self.betas) if design.model.gate.mismatch(beta)]
            tolerance = experiment.assumption.cross_check_tolerance
            shifts = [combine([wanted[k], combine([assumed[k]], -1)]) for k in checked]
            wanted = assumed + [combine([shift], 1 / tolerance) for shift in shifts]
            self.betas += [self.betas[k] for k in checked]
        if any(setting.wait for setting in settings):  # the results then leave out the gate's wait
            waits = (wait_terms(design.model.gate, design.waits, None, beta) for beta in self.betas)
            wanted = [
                combine([row, combine([wait], -1)]) for row, wait in zip(wanted, waits, strict=True)
            ]
        columns = columns_of([*decay_rows, *chain(*joint_rows), *wanted])

        self._experiment, self._settings, self._shape = experiment, settings, depths.shape
        # These have an entry for each decay.
        self._decay_matrix: Any = to_matrix(decay_rows, columns)
        if len(columns) <= _MOST_DENSE:
            self._decay_matrix = self._decay_matrix.toarray()
        self._decay_setting = np.array([index for index, found in decays for _ in found.terms], int)
        self._depths_of_decays = depths[self._decay_setting]
        self._decay_weights = np.reshape(
            [w for _, d in decays for w in d.weights], self._depths_of_decays.shape
        )
        self._has_free_amplitude = np.array([d.free_amplitudes for _, d in decays for _ in d.terms])
        self._joints = []
        for (index, joint), rows in zip(joints, joint_rows, strict=True):
            involved = columns_of(rows)
            indices = np.array([columns[parameter] for parameter in involved])
            matrix = to_matrix(rows, involved).toarray()
            self._joints.append(_JointTerm(index, indices, matrix, joint.matrices))
        fidelities = np.exp([-noise.gate_loss(beta) for beta in self.betas])
        self._wanted = to_matrix(wanted, columns).toarray().T * fidelities

    @property
    def lifetimes(self) -> np.ndarray:
        """For each setting, the depth at which its noisiest observable has fallen to 1/e."""
        design, noise = self._experiment.design, self._experiment.noise
        worst = [
            max(noise.path_loss(design, setting, path) for path in design.paths(setting))
            for setting in self._settings
        ]
        return 1 / np.array(worst)

    def _solve(self, shots: np.ndarray, ridge: float) -> _SolvedInformation:
        """Sum the information N, and compute N⁻¹t for each fidelity.

        A straight line through points of the weights w_d has a slope with the information
        Σ w_d (d − d̄)². Here d̄ is their weighted mean depth, or 0 if the amplitude is known.
        """
        shots_of_decays = shots[self._decay_setting]
        weights = self._decay_weights * shots_of_decays
        total = np.maximum(weights.sum(axis=1), 1e-300)
        centre = self._has_free_amplitude * (weights * self._depths_of_decays).sum(axis=1) / total
        of_decays = self._decay_weights * (self._depths_of_decays - centre[:, None]) ** 2
        of_rates = (of_decays * shots_of_decays).sum(axis=1)
        normal = self._decay_matrix.T * of_rates @ self._decay_matrix
        normal = normal if isinstance(normal, np.ndarray) else normal.toarray()
        of_joints = [joint.marginalised(shots[joint.setting]) for joint in self._joints]
        for joint, matrices in zip(self._joints, of_joints, strict=True):
            normal[joint.columns[:, None], joint.columns] += _summed(shots[joint.setting], matrices)
        normal.flat[:: len(normal) + 1] += ridge * (normal.diagonal() + 1)
        return _SolvedInformation(np.linalg.solve(normal, self._wanted), of_decays, of_joints)

    def variances(self, shots: np.ndarray, ridge: float = _RIDGE) -> np.ndarray:
        """Return the variance of each fidelity."""
        return np.einsum("pk,pk->k", self._wanted, self._solve(shots, ridge).responses)

    def errors(self, shots: np.ndarray) -> np.ndarray:
        """Return the standard error of each fidelity, or NaN if the shots do not determine it."""
        variances = self.variances(shots)
        determined = np.abs(self.variances(shots, 10 * _RIDGE) / variances - 1) < 0.1
        return np.where(determined, np.abs(variances) ** 0.5, np.nan)

    def gains(self, shots: np.ndarray, importance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the variances, and how much one more shot at each point lowers their weighted sum.

        With the ``importance`` w_k, the gain of the point i is Σ w_k t_kᵀ N⁻¹ I_i N⁻¹ t_k.
        """
        solved = self._solve(shots, _RIDGE)
        weighted = solved.responses * np.sqrt(importance)
        gains = np.zeros(self._shape)
        by_decay = ((self._decay_matrix @ weighted) ** 2).sum(axis=1)
        np.add.at(gains, self._decay_setting, by_decay[:, None] * solved.of_decays)
        for joint, matrices in zip(self._joints, solved.of_joints, strict=True):
            involved = weighted[joint.columns]
            gains[joint.setting] += np.einsum("dij,ij->d", matrices, involved @ involved.T)
        return np.einsum("pk,pk->k", self._wanted, solved.responses), gains


def _reported_terms(design: Design, beta: int) -> Terms:
    """Return log λ_β as it is reported: as the symmetric split, if no setting fixes its gauge."""
    model = design.model
    if design.protocol.closing_kind is None and model.gate.mismatch(beta):
        return symmetric_split(model.gate, beta, model.terms)
    return model.terms(beta)


def _measured_excesses(design: Design, settings: Sequence[Setting]) -> set[Parameter]:
    """Return the excesses after an MCM whose orbits the standard settings measure as well."""
    orbits = {orbit for setting in settings for orbit in design.orbits(setting).values()}
    if design.model_kind is ModelKind.SPARSE:  # a layer's settings measure all that standard CB can
        return {orbit.excess for orbit in orbits}
    span = Span()
    for setting in (setting for setting in settings if setting.kind is SettingKind.STANDARD):
        add_to_span(design, span, setting)
    return {o.excess for o in orbits if combine(map(design.model.terms, o.betas)) in span}


class Member(NamedTuple):
    """An experiment with the settings that it may run, and the options of its analysis."""

    design: Design
    device: TypicalDevice
    settings: Sequence[Setting]
    assumption: Assumption
    estimator: str


@dataclass(frozen=True)
class Group:
    """Experiments that share their circuits, and so their settings, depths and twirls."""

    experiment_models: tuple[ExperimentModel, ...]
    settings: tuple[Setting, ...]
    #: For each setting, the seconds of a cycle and those of the rest of a shot.
    seconds: tuple[tuple[float, float], ...]
    #: The quantities that the backend does not report, for which typical values are used.
    guessed: tuple[str, ...]
    #: The seconds between two shots, and those of the MCM between two blocks (0 without blocks).
    pause: float
    mcm_seconds: float
    #: Each subsystem's loss in the bare gate, from the reported infidelities.
    gate_losses: tuple[float, ...]
    #: The rounds of a monitored shot, once they are chosen.
    rounds: int = 0

    @classmethod
    def of(
        cls, members: Sequence[Member], pause: float, ceiling: float = 0.0, in_blocks: bool = False
    ) -> Group:
        """Describe experiments that run side by side, with a ``pause`` after each shot.

        With a ``ceiling``, gates are given their worst channel, as in ``expected_noise``. The
        settings are to run ``in_blocks`` if that or their protocol says so.
        """
        experiment_models, seconds, losses, mcm_seconds = [], [], [], 0.0
        for design, device, settings, assumption, estimator in members:
            if (design.gate, design.chosen) != (members[0].design.gate, members[0].design.chosen):
                raise ValueError(
                    "Experiments that are planned side by side need the same gate and paulis. Set "
                    "options on the survey, not on one of its components."
                )
            native = compile_gate(design.model.gate, device)
            by_kind = {}
            for kind, setting in {template_kind(s): s for s in settings}.items():
                template = Template(setting, native, device, design)
                rest = template.cost(0).seconds
                by_kind[kind] = template.cost(1).seconds - rest, rest + pause
            seconds += [by_kind[template_kind(setting)] for setting in settings]
            if in_blocks or design.protocol.runs_in_blocks:
                template = Template(replace(settings[0], blocks=(1,)), native, device, design)
                mcm_seconds = max(mcm_seconds, template.between_blocks_cost.seconds)
            noise = expected_noise(design, settings, device, ceiling)
            losses += gate_losses(design, device)
            applied = applied_assumption(design, assumption)
            experiment_models.append(ExperimentModel(design, noise, applied, estimator))
        slowest = np.reshape(seconds, (len(members), -1, 2)).max(axis=0).tolist()
        guessed = sorted({name for member in members for name in member.device.guessed})
        return cls(
            experiment_models=tuple(experiment_models),
            settings=tuple(members[0].settings),
            seconds=tuple(map(tuple, slowest)),
            guessed=tuple(guessed),
            pause=pause,
            mcm_seconds=mcm_seconds,
            gate_losses=tuple(losses),
        )

    @property
    def design(self) -> Design:
        """The first experiment's design; the others differ by their qubits."""
        return self.experiment_models[0].design

    @property
    def has_blocks(self) -> bool:
        """Whether the run uses blocks, in which a shot holds a whole decay at a single depth."""
        return any(setting.blocks for setting in self.settings)

    @cached_property
    def mcms_only_check(self) -> bool:
        """Whether the gates' symmetry fixes the gauge, so that the MCMs only cross-check it."""
        return all(m.assumption.expected_fidelities(m.design) for m in self.experiment_models)

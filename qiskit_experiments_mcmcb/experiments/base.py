"""What the three experiments share: their options, and the way from options to circuits."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.providers import Backend, Options
from qiskit.quantum_info import Clifford
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment

from .. import checks
from ..circuits.circuit_set import CircuitSet, Scheduled
from ..circuits.device import Device
from ..circuits.pace import waits_in_step
from ..clifford.gate import CliffordGate
from ..design.design import Aim, Design
from ..design.kinds import ModelKind
from ..design.settings import Setting
from ..design.timing import Waits
from ..planning.calibration import TypicalDevice, faults, reported_for
from ..planning.depths import DepthLists
from ..planning.goals import Allocation
from ..running import devices
from ..simulation import MCMSimulator
from ..storage import records
from .analysis import named_options
from .parallel import simultaneous_with
from .submission import SubmittingExperiment

#: In seconds. No qubit stays coherent for longer, so a larger value must be in the wrong unit.
_LONGEST_SETTLING = 1e-2
#: A ``ParallelExperiment`` takes about ten seconds to join this many instructions.
_MANY_TO_JOIN = 3e6


def _seed(value: Any) -> int:
    if isinstance(value, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**53))
    return checks.integer(value, "seed")


def checked_instruction(value: Any, may_reset: bool = False) -> str:
    """Return the option ``mcm_instruction``, if it names a measurement or an allowed reset."""
    if not isinstance(value, str) or not value.startswith(("measure", "reset")):
        raise ValueError(f"mcm_instruction must be a name like 'measure_2', not {value!r}.")
    if "reset" in value and not may_reset:
        raise ValueError(
            f"mcm_instruction={value!r} resets its qubit, which only MCMCycleBenchmark takes."
        )
    return value


class RepeatedCycleExperiment(SubmittingExperiment):
    """An experiment that repeats twirled cycles of a gate, an MCM or both."""

    #: While a ``ParallelExperiment`` runs: the experiments that keep in step, this one among them,
    #: and the neighbouring qubits whose experiments cannot.
    _in_step: Sequence[Any] = ()
    _out_of_step: tuple[int, ...] = ()

    def __init__(
        self,
        design: Design,
        analysis: BaseAnalysis,
        backend: Backend | None,
        options: dict[str, Any],
    ):
        if backend is not None and not isinstance(backend, Backend):
            raise TypeError(f"backend must be a Qiskit backend, not {backend!r}.")
        super().__init__(design.qubits, analysis=analysis, backend=backend)
        self._initial_design = design
        self.set_experiment_options(**{k: v for k, v in options.items() if v is not None})
        # config() repeats the constructor's arguments, so keep them in a form that JSON can hold.
        self.__init_args__["physical_qubits"] = list(design.qubits)
        self.__init_kwargs__.update(dict.fromkeys(options))
        if self.__init_kwargs__.get("measured_qubits") is not None:
            self.__init_kwargs__["measured_qubits"] = list(self.measured_qubits)
        self._settings(self._design(self._device()))

    @staticmethod
    def _storable(gate: Any) -> Any:
        """Return a copy of a gate for config(); the framework's JSON cannot hold a Clifford."""
        return gate.to_dict() if isinstance(gate, Clifford) else copy.deepcopy(gate)

    @staticmethod
    def _parse_gate(gate: Any, qubits: tuple[int, ...]) -> CliffordGate:
        stored = isinstance(gate, dict) and "stabilizer" in gate
        parsed = CliffordGate.parse(Clifford.from_dict(gate) if stored else gate)
        parsed.require_width(qubits)
        return parsed

    @property
    def measured_qubits(self) -> tuple[int, ...]:
        """The physical qubits that are measured mid-circuit, in any setting."""
        settings = self._settings(self._design(self._device()))
        indices = sorted({q for setting in settings for q in setting.measured})
        return tuple(self.physical_qubits[q] for q in indices)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options.

        Experiment Options:
            num_samples (int): The twirls of each setting and depth, unless a planner chooses them.
            seed (int): Makes the twirls the same in every call of :meth:`circuits`.
            twirl_measurements (bool): Whether a random X, undone in the record, surrounds each
                MCM. Without it a measured qubit stays in 0 until noise flips it.
            rotation_angle (float): A Y rotation before each MCM, in radians.
            mcm_instruction (str): The backend's instruction for the MCMs, such as ``"measure_2"``.
                ``MCMCycleBenchmark`` also takes ``"reset"``, ``"measure_reset"`` and their like.
            dynamical_decoupling (bool): Whether idle qubits get two X pulses during each MCM.
            settling_time (float): The seconds that all qubits wait after each MCM, for its photons
                to leave the resonator. It is rounded up to the backend's clock.
            allow_faulty (bool): Whether to run a gate whose coupler is reported to be dead.
        """
        options = super()._default_experiment_options()
        options.update_options(
            num_samples=30,
            seed=None,
            twirl_measurements=True,
            rotation_angle=None,
            mcm_instruction="measure",
            dynamical_decoupling=False,
            settling_time=None,
            allow_faulty=False,
        )
        return options

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        """Return, for each option, a function that checks a value and returns a plain type."""
        return {
            "seed": _seed,
            "twirl_measurements": lambda v: checks.flag(v, "twirl_measurements"),
            "rotation_angle": lambda v: checks.number(
                v, "rotation_angle", -math.pi / 2, math.pi / 2
            ),
            "mcm_instruction": checked_instruction,
            "dynamical_decoupling": lambda v: checks.flag(v, "dynamical_decoupling"),
            "settling_time": lambda v: checks.number(
                v, "settling_time, in seconds,", 0, _LONGEST_SETTLING
            ),
            "allow_faulty": lambda v: checks.flag(v, "allow_faulty"),
            "max_circuits": lambda v: checks.integer(v, "max_circuits", 1),
        }

    def _own_defaults(self) -> Options:
        """Return the default experiment options, with any that depend on the constructor's."""
        return self._default_experiment_options()

    def set_experiment_options(self, **fields: Any) -> None:
        """Check and set experiment options; ``None`` restores an option's default."""
        defaults, check = self._own_defaults(), self._option_checks()
        super().set_experiment_options(
            **{
                name: defaults.get(name) if value is None else check.get(name, lambda v: v)(value)
                for name, value in fields.items()
            }
        )
        self._set_experiment_options -= {name for name, value in fields.items() if value is None}

    def _device(self) -> Device:
        return Device(None if self.backend is None else self.backend.target, self.physical_qubits)

    def _typical_device(self) -> TypicalDevice:
        return TypicalDevice(self._device().target, self.physical_qubits)

    def _design(self, device: Device) -> Design:
        options = self.experiment_options
        angle = options.rotation_angle or 0.0
        resets = "reset" in options.mcm_instruction
        return replace(
            self._initial_design,
            twirled=options.twirl_measurements,
            angle=angle,
            mcm_instruction="measure" if resets else options.mcm_instruction,
            reset_instruction=options.mcm_instruction if resets else "",
            decoupled=options.dynamical_decoupling,
            settling_time=options.settling_time or 0.0,
        )

    @abstractmethod
    def _settings(self, design: Design) -> list[Setting]:
        """Return the settings to run."""

    @abstractmethod
    def _depths(self, design: Design, settings: list[Setting]) -> Sequence[int]:
        """Return the depths to run these settings at."""

    def copy(self) -> Any:
        """Return a copy, which is not tied to the other components of a composite's run."""
        copied = super().copy()
        copied._in_step, copied._out_of_step = (), ()
        return copied

    def _shape(self) -> object:
        """Return what has to be equal for two experiments to have circuits of the same shapes."""
        own = ("seed", "max_circuits", "allow_faulty")
        options = {name: x for name, x in vars(self.experiment_options).items() if name not in own}
        design = replace(self._checked_design(), qubits=(0,) * self.num_qubits)
        # The rates of a sparse model would keep the noise of any waits.
        is_layer = design.gate and design.model_kind is ModelKind.SPARSE
        return id(self) if is_layer else (design, options, self._set_experiment_options - {*own})

    def _join(self, composite: BaseExperiment) -> None:
        """Keep in step with the like experiments beside this one, and warn of other neighbours."""
        aligned, others = (
            [e for e in experiments if isinstance(e, RepeatedCycleExperiment)]
            for experiments in simultaneous_with(self, composite)
        )
        self._in_step = [e for e in aligned if e._shape() == self._shape()]
        unlike = [e for e in (*aligned, *others) if not any(e is x for x in self._in_step)]
        both = Device(
            self.backend.target,
            self.physical_qubits + tuple(q for e in unlike for q in e.physical_qubits),
        )
        neighbours = {b for a, b in both.edges if a < self.num_qubits <= b}
        self._out_of_step = tuple(sorted(set(both.physical(sorted(neighbours)))))
        if self._out_of_step:
            checks.warn(
                f"{self.experiment_type} on {list(self.physical_qubits)} cannot keep in step with "
                f"the experiments on its neighbours {list(self._out_of_step)}, whose MCMs would "
                "disturb only some of its circuits. Give them the same gate and options, run them "
                "one after the other, or use device_survey."
            )

    def _warn_of_slow_joining(self) -> None:
        """Warn once for all that keep in step, if the stock class will take long to join them."""
        if len(self._in_step) < 2 or self._in_step[-1] is not self:
            return
        tally = self._lazy_circuits(self._allocation(), on_device=True).tally()
        instructions = len(self._in_step) * sum(count * cost.instructions for cost, count in tally)
        if instructions > _MANY_TO_JOIN:
            checks.warn(
                f"ParallelExperiment binds and copies the {instructions:,} "
                "instructions of these circuits one by one. device_survey(backend, couplers) runs "
                "pairs in parallel too, and is several times as quick, since it sends templates."
            )

    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> CircuitSet:
        group = self._in_step or [self]
        number = next(k for k, experiment in enumerate(group) if experiment is self)
        waits = [Waits()] * len(group)
        if len(group) > 1 and self._initial_design.gate:
            waits = waits_in_step([(e._checked_design(), e._device()) for e in group])
        schedule = planned.schedules[0] if planned else self._schedule(_median_depths(group))
        schedule = schedule + self._unplanned_settings(self._shots_of(planned))
        shots = self._shots_of(planned)
        schedule += self._shared_settings(group, waits, schedule, shots, self._pause)[number]
        layout = None if on_device else self.physical_qubits
        aim = planned.aim_of(0) if planned else None
        return self._circuit_set(layout, schedule, aim, waits=waits[number])

    def _unplanned_settings(self, shots: int) -> list[Scheduled]:
        """Return extra settings that no gate fidelity depends on, and the planner does not size."""
        return []

    def _shared_settings(
        self,
        group: Sequence[Any],
        waits: Sequence[Waits],
        schedule: list[Scheduled],
        shots: int,
        pause: float,
    ) -> list[list[Scheduled]]:
        """Return each experiment's settings for idle rates and angles, sized for the group."""
        return [[] for _ in group]

    def _checked_design(self) -> Design:
        device = self._device()
        for name in device.one_qubit_instructions:
            device.require(name, range(self.num_qubits))
        return self._design(device)

    def _cautions(self) -> list[str]:
        noise = self.backend.noise if isinstance(self.backend, MCMSimulator) else None
        couplers, readouts = faults(self._checked_design(), self._device(), noise)
        if self.experiment_options.allow_faulty:
            return []
        if couplers:
            raise ValueError(
                f"The backend reports a dead coupler: {couplers[0]}. Choose other qubits, or "
                "insist with set_experiment_options(allow_faulty=True)."
            )
        return [f"The backend reports a dead readout: {', '.join(readouts)}."] if readouts else []

    def _schedule(self, depth_lists: DepthLists) -> list[Scheduled]:
        """Return the settings with their twirls, for a run that is not planned."""
        design = self._checked_design()
        settings = self._settings(design)
        twirls = self.experiment_options.num_samples
        return [Scheduled(s, dict.fromkeys(depth_lists.of(s), twirls)) for s in settings]

    def _depth_lists(self) -> DepthLists:
        """Choose depths with MCMs and without; the latter decay more slowly, so can go deeper."""
        design = self._checked_design()
        settings = self._settings(design)
        with_mcms = [setting for setting in settings if setting.measured]
        without_mcms = [s for s in settings if not (s.measured or s.resets)]
        if design.model_kind is ModelKind.SPARSE or not (with_mcms and without_mcms):
            depths = self._depths(design, settings)
            return DepthLists(depths, depths)
        return DepthLists(self._depths(design, with_mcms), self._depths(design, without_mcms))

    def _circuit_set(
        self,
        layout: Sequence[int] | None,
        schedule: list[Scheduled],
        aim: Aim | None,
        number: int = 0,
        waits: Waits | None = None,
    ) -> CircuitSet:
        """Return the circuits, on the qubits ``layout`` or else on the whole device."""
        design = replace(self._checked_design(), aim=aim, waits=waits or Waits())
        reported = reported_for(
            design, self._device(), self.backend, devices.is_simulator(self.backend)
        )
        reported = reported and reported._replace(out_of_step=self._out_of_step)
        return CircuitSet(
            replace(design, reported=reported),
            schedule,
            self._device(),
            seed=self.experiment_options.seed,
            layout=layout,
            number=number,
            register_width=devices.register_width(self.backend),
            calibration_id=devices.calibration_id(self.backend),
        )

    def _metadata(self) -> dict[str, Any]:
        return {
            **super()._metadata(),
            records.KEY: records.ShotRecords(named_options(self.analysis)),
        }


def _median_depths(group: Sequence[RepeatedCycleExperiment]) -> DepthLists:
    """Return the depths of the median experiment, which are ready for a far noisier one too."""
    with_mcms, without_mcms = zip(*(e._depth_lists() for e in group), strict=True)
    by_deepest = (sorted(lists, key=max) for lists in (with_mcms, without_mcms))
    return DepthLists(*(lists[(len(group) - 1) // 2] for lists in by_deepest))

"""What the three experiments share: their options, and the way from options to circuits."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from qiskit.providers import Backend, Options
from qiskit.quantum_info import Clifford
from qiskit_experiments.framework import BaseAnalysis

from .. import checks
from ..circuits.circuit_set import CircuitSet, Scheduled
from ..circuits.device import Device
from ..design.design import Aim, Design, Waits
from ..design.gate import CliffordGate
from ..design.settings import Setting
from ..planning.calibration import TypicalDevice, faults, reported_for
from ..planning.goals import Allocation
from ..planning.ladders import Ladders
from ..planning.outlook import settings_table
from ..running import devices
from ..simulation import MCMSimulator
from ..storage import records
from .analysis import named_options
from .submission import SubmittingExperiment

#: No qubit outlives a longer wait in every round, so such a number is in the wrong unit.
_LONGEST_SETTLING = 1e-2


def _seed(value: Any) -> int:
    if isinstance(value, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(value).integers(2**53))
    return checks.integer(value, "seed")


def _instruction(value: Any) -> str:
    if not isinstance(value, str) or not value.startswith("measure"):
        raise ValueError(f"mcm_instruction must be a name like 'measure_2', not {value!r}.")
    if "reset" in value:
        raise ValueError(f"mcm_instruction={value!r} resets its qubit; an MCM has to leave it.")
    return value


class RepeatedCycleExperiment(SubmittingExperiment):
    """An experiment that repeats twirled cycles of a gate, an MCM or both."""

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
        places = sorted({q for setting in settings for q in setting.measured})
        return tuple(self.physical_qubits[q] for q in places)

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
        """Return, for each option, a function that checks a value and makes it plain."""
        return {
            "seed": _seed,
            "twirl_measurements": lambda v: checks.flag(v, "twirl_measurements"),
            "rotation_angle": lambda v: checks.number(
                v, "rotation_angle", -math.pi / 2, math.pi / 2
            ),
            "mcm_instruction": _instruction,
            "dynamical_decoupling": lambda v: checks.flag(v, "dynamical_decoupling"),
            "settling_time": lambda v: checks.number(
                v, "settling_time, in seconds,", 0, _LONGEST_SETTLING
            ),
            "allow_faulty": lambda v: checks.flag(v, "allow_faulty"),
            "max_circuits": lambda v: checks.integer(v, "max_circuits", 1),
        }

    def set_experiment_options(self, **fields: Any) -> None:
        """Check and set experiment options; ``None`` restores an option's default."""
        defaults, check = self._default_experiment_options(), self._option_checks()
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
        variant = [] if options.mcm_instruction == "measure" else [options.mcm_instruction]
        if options.dynamical_decoupling:
            variant.append("decoupled")
        return replace(
            self._initial_design,
            twirled=options.twirl_measurements,
            angle=angle,
            mcm=", ".join(variant),
            settling_time=options.settling_time or 0.0,
        )

    @abstractmethod
    def _settings(self, design: Design) -> list[Setting]:
        """Return the settings to run."""

    @abstractmethod
    def _depths(self, design: Design, settings: list[Setting]) -> Sequence[int]:
        """Return the depths to run these settings at."""

    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> CircuitSet:
        schedule = planned.schedules[0] if planned else self._schedule()
        schedule = schedule + self._beside_the_plan(self._shots_of(planned))
        layout = None if on_device else self.physical_qubits
        return self._circuit_set(layout, schedule, planned.aim_of(0) if planned else None)

    def _beside_the_plan(self, shots: int) -> list[Scheduled]:
        """Return the settings that no fidelity rests on, whose size the planner does not choose."""
        return []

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

    def _schedule(self, ladders: Ladders | None = None) -> list[Scheduled]:
        """Return the settings with their twirls, for a run that is not planned.

        A survey gives the ``ladders``.
        """
        design = self._checked_design()
        settings = self._settings(design)
        ladders = ladders or self._ladders(design, settings)
        twirls = self.experiment_options.num_samples
        return [Scheduled(s, dict.fromkeys(ladders.of(s), twirls)) for s in settings]

    def _ladders(self, design: Design, settings: list[Setting]) -> Ladders:
        """Circuits without an MCM keep their signal for longer, so a single gate's go deeper."""
        with_mcms = [setting for setting in settings if setting.measured]
        without_mcms = [setting for setting in settings if not setting.measured]
        if design.model_name == "sparse" or not (with_mcms and without_mcms):
            depths = self._depths(design, settings)
            return Ladders(depths, depths)
        return Ladders(self._depths(design, with_mcms), self._depths(design, without_mcms))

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
        reported = reported_for(design, self._device(), devices.is_simulator(self.backend))
        return CircuitSet(
            replace(design, reported=reported),
            schedule,
            self._device(),
            seed=self.experiment_options.seed,
            layout=layout,
            number=number,
            register_width=devices.register_width(self.backend),
        )

    def _settings_table(self, circuits: CircuitSet) -> pd.DataFrame:
        return settings_table(circuits)

    def _mcm_instructions(self) -> set[str]:
        return {self.experiment_options.mcm_instruction}

    def _metadata(self) -> dict[str, Any]:
        return {
            **super()._metadata(),
            records.KEY: records.ShotRecords(named_options(self.analysis)),
        }

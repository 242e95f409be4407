"""What a run has measured, as rows of the linear system."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..design import paulis
from ..design.design import Design, leak_keys
from ..design.models import Key, combine
from ..design.settings import PauliPath, Setting
from ..linear.observations import Observations, Source
from ..linear.system import System, columns_of
from ..markov.drift import UNORDERED
from ..noise.mcm import McmNoise
from ..records import Record
from .decays import Decays, Refit, fit_decays, path_pattern
from .drift import Stretches, find_stretches


@dataclass
class Evidence:
    """All that a run has measured.

    ``standard`` rows come from circuits without an MCM, and ``extra`` rows from the others.
    ``leakage`` and ``returns`` have the rows about leaking and returning. ``lost`` lists what could
    not be measured, and ``notes`` what else a user should know. ``likelihood`` is the pattern of
    the qubits whose records were fitted whole.
    """

    design: Design
    clusters: int
    omissions: str | None
    refit: Refit | None
    standard: list[Observations] = field(default_factory=list)
    extra: list[Observations] = field(default_factory=list)
    leakage: list[Observations] = field(default_factory=list)
    returns: list[Observations] = field(default_factory=list)
    decays: list[Decays] = field(default_factory=list)
    lost: list[Source] = field(default_factory=list)
    notes: list[Source] = field(default_factory=list)
    layers: list[tuple[int, ...]] = field(default_factory=list)
    #: The settings with both the gate and an MCM.
    interleaved: list[Setting] = field(default_factory=list)
    likelihood: int = 0
    #: The leak rates that a chain has found in an MCM alone.
    leaks: set[Key] = field(default_factory=set)
    #: Some parameters of a chain, by the qubits measured, the qubit and the kind of setting.
    chains: dict[Key, McmNoise] = field(default_factory=dict)

    def keep(self, rows: Observations, usable: np.ndarray) -> Observations:
        """Return the usable rows, and note the others as lost."""
        self.lost += rows.select(~usable).sources
        return rows.select(usable)

    # The properties below are for a run whose settings have all been added.

    @cached_property
    def standard_solution(self) -> System:
        """The solution of the circuits without an MCM."""
        widest = max((len(channel.terms) for channel in self.design.model.channels), default=0)
        return System(self.standard, self.clusters, probes=widest + 4)

    @cached_property
    def _extra_keys(self) -> list[Key]:
        return list(columns_of([row for rows in self.extra for row in rows.terms]))

    def parameters(self, kind: str) -> list[Key]:
        """List the parameters of one kind that the ``extra`` rows hold."""
        return [key for key in self._extra_keys if key[0] == kind]

    @cached_property
    def excess(self) -> list[Key]:
        """The excesses after an MCM that are measured, as standard CB has the gate alone."""
        keys = self.parameters("excess")
        products = [combine(map(self.design.model.terms, betas)) for *_, betas in keys]
        known = self.standard_solution.evaluate(products).determined
        return [key for key, flag in zip(keys, known, strict=True) if flag]

    @cached_property
    def absent(self) -> list[Key]:
        """The parameters that are taken to be 0.

        They are the leaks that no MCM alone has shown, and the excesses and joint misreads that
        the circuits cannot tell from the gate's own error.
        """
        leaks = (key for layer in self.layers for q in layer for key in leak_keys(layer, q))
        found = [key for key in leaks if key not in self.leaks]
        measured = set(self.excess)
        found += [key for key in self.parameters("excess") if key not in measured]
        return found + self._unmeasured_joint_misreads(found)

    def _unmeasured_joint_misreads(self, absent: list[Key]) -> list[Key]:
        """List those that neither a chain nor the decays give, if some parameters are 0."""
        direct = [rows.select(rows.measuring("joint_misread")).terms for rows in self.extra]
        measured = set(columns_of([row for rows in direct for row in rows]))
        if in_decays := [key for key in self.parameters("joint_misread") if key not in measured]:
            system = System([*self.standard, *self.extra], self.clusters, absent)
            known = system.evaluate([{key: 1} for key in in_decays]).determined
            measured.update(key for key, flag in zip(in_decays, known, strict=True) if flag)
        every = (key for layer in self.layers for key in self.design.joint_misread_keys(layer))
        return [key for key in every if key not in measured]

    def look_for_drift(self, records: Mapping[Setting, Sequence[Record]]) -> list[Stretches]:
        """Note any drift in settings that are compared, and return the stretches to fit apart."""
        design = self.design
        if any(record.order is None for own in records.values() for record in own):
            self.notes.append(Source("", paulis.everywhere(design.num_qubits), UNORDERED))
        found = find_stretches(design, records)
        for stretches in found:
            qubits = [design.qubits[q] for q in paulis.qubits_of(stretches.pattern)]
            note = f"the noise of qubits {qubits} drifts during the run, and this is its mean"
            self.notes.append(Source("", stretches.pattern, note))
        return [stretches for stretches in found if stretches.labels.any()]

    def add_decays(
        self, records: Sequence[Record], paths: list[PauliPath], postselect: bool = False
    ) -> Decays:
        """Fit and keep some decays of one setting, numbered after those so far."""
        first = sum(len(decays.paths) for decays in self.decays)
        numbers = range(first, first + len(paths))
        self.decays.append(fit_decays(self.design, records, paths, numbers, self.refit, postselect))
        return self.decays[-1]

    def decay_rows(
        self, records: Sequence[Record], drifting: Sequence[Stretches]
    ) -> tuple[Observations, np.ndarray]:
        """Fit one setting's decays; return a row for each path, and which rows are usable."""
        design, setting = self.design, records[0].setting
        whole = self.add_decays(records, design.paths(setting))
        rows, usable = whole.observations(design), whole.usable.copy()
        for stretches in drifting:
            inside = [k for k, p in enumerate(whole.paths) if path_pattern(p) & stretches.pattern]
            if paths := [whole.paths[k] for k in inside]:
                numbers = [whole.numbers[k] for k in inside]
                parts = [
                    fit_decays(design, part, paths, numbers, self.refit)
                    for part in stretches.records(setting)
                ]
                rows = rows.replaced(
                    inside, stretches.mean([p.observations(design) for p in parts])
                )
                usable[inside] = np.all([part.usable for part in parts], axis=0)
        return rows, usable

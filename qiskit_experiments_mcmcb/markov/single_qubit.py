"""The chain of one qubit that is measured repeatedly, with no gate in between."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..noise.mcm import McmNoise
from ..records import Record, SingleQubitRecord
from . import matrices
from .engine import Chain, Sequences
from .models import (
    FLIPS_AFTER,
    FLIPS_BEFORE,
    MISREADS,
    ChainModel,
    ChainParameter,
    ChainParameters,
    between_projections,
    round_kinds,
)


@dataclass(frozen=True, kw_only=True)
class SingleQubitChain(ChainModel):
    """One qubit. Its ``preparation_error`` is its chance to be in 1 at the first reading."""

    qubits: tuple[int, ...] = (0,)
    num_measured: int = 1
    levels: tuple[int, ...] = (2,)
    #: Only twirls tell flips after the projection from those before, so without them all go before.
    twirled: bool
    #: The chance of the bit 1 for each result of a readout, which is a level or an IQ cloud.
    reads_1: tuple[float, ...] = (0, 1)
    #: Whether the shots are pieces of longer ones, which may begin leaked.
    in_pieces: bool = False

    @property
    def resolves_level_2(self) -> bool:
        """Whether a readout has a result for level 2."""
        return len(self.reads_1) == 3

    def _errors(self) -> list[ChainParameter]:
        flips = FLIPS_BEFORE + FLIPS_AFTER if self.twirled else FLIPS_BEFORE
        names = [*flips, *MISREADS, "preparation_error"]
        if self.resolves_level_2:
            names += ["reads_2_from_0", "reads_2_from_1"]
        return [ChainParameter(name) for name in names]

    def _leak_effects(self, index: int) -> list[ChainParameter]:
        needed = {"starts_leaked": self.in_pieces, "leaked_reads_2": self.resolves_level_2}
        return [ChainParameter(name) for name, is_needed in needed.items() if is_needed]

    def signs(self, index: int) -> np.ndarray:
        """Return the mean bit, as ±1, for each result."""
        return 1 - 2 * np.array(self.reads_1)

    def qubit(self, parameters: ChainParameters) -> McmNoise:
        """Return the qubit's noise."""
        return self.noise(parameters).qubits[0]

    def starting_from(self, guess: McmNoise) -> ChainParameters:
        """Return the values for a fit to start from; a leaked state starts as it usually is."""
        rates = compress(self.names, ~self.describes_leaked_state)
        return {parameter: getattr(guess, parameter.name) for parameter in rates}

    def readout(self, qubit: McmNoise) -> np.ndarray:
        """Return the probability of each result. Axes: result, level."""
        (levels,) = self.levels
        of_bits = matrices.mcm_readout(qubit, levels)
        if not self.resolves_level_2:
            return of_bits
        by_level = [qubit.reads_2_from_0, qubit.reads_2_from_1, qubit.leaked_reads_2][:levels]
        reads_2 = np.stack(np.broadcast_arrays(*by_level), axis=-1)[..., None, :]
        reads_bit = (1 - reads_2) * of_bits
        reads_2 = np.broadcast_to(reads_2, reads_bit[..., :1, :].shape)
        return np.concatenate([reads_bit, reads_2], axis=-2)

    def chain(self, parameters: ChainParameters) -> Chain:
        """Return the chain for some parameters; those that are not given have their defaults."""
        noise = self.noise(parameters)
        (qubit,), (levels,) = noise.qubits, self.levels
        leaked = qubit.starts_leaked if levels == 3 else 0.0
        in_1 = qubit.preparation_error * (1 - leaked)
        start = matrices.jumps(levels, {(0, 1): in_1, (0, 2): leaked})[..., None, :, :]
        leakage = matrices.leakage(qubit, levels)[..., None, :, :]
        to_first_round = leakage @ matrices.inversions(self.levels) @ start
        entering, leaving = self._around_projection(noise)
        transitions = [to_first_round, between_projections(leaving, entering)]
        return Chain(np.concatenate(transitions, axis=-3), self.readout(qubit)[..., None, :, :])

    def chain_of_bits(self, parameters: ChainParameters) -> Chain:
        """Return the chain whose results are the bits that the flips are counted in."""
        transitions, emissions = self.chain(parameters)
        reads_1 = np.array(self.reads_1)
        return Chain(transitions, np.array([1 - reads_1, reads_1]) @ emissions)

    def sequences(self, record: Record) -> Sequences:
        """Describe a record's rounds to the engine."""
        assert isinstance(record, SingleQubitRecord)
        return Sequences(
            round_kinds(record.twirl[0], 1),
            np.zeros(record.depth, int),
            record.seen,
            record.symbols.likelihoods,
            np.append(record.starts, len(record.seen)),
        )

"""Simulated repeated readouts, drawn event by event and sharing no code with the analysis."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Device:
    """One qubit's noise per round. A pair holds the probabilities for physical 0 and 1."""

    before: tuple[float, float] = (0.0, 0.0)  # flips before the projection
    after: tuple[float, float] = (0.0, 0.0)  # flips after it
    misread: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0  # radians, before each readout
    start: float = 0.003  # probability of being prepared in 1
    twirled: bool = True
    circuit_spread: float = 0.0  # relative scatter of the flip rates between circuits
    round_spread: float = 0.0  # the same, drawn anew for each round of each circuit
    shot_spread: float = 0.0  # the same, drawn for each shot
    time_drift: float = 0.0  # the rates run from 1 - x to 1 + x of their mean over the circuits
    round_drift: float = 0.0  # the same along the rounds
    leak: float = 0.0
    stay: float = 0.94
    leaked_reads_one: float = 0.5

    @property
    def flip_fidelity(self):
        return (1 - sum(self.before)) * (1 - sum(self.after)) * np.cos(self.rotation)

    @property
    def readout_error(self):
        return sum(self.misread) / 2

    @property
    def lifetime(self):
        return 1 / (1 - self.stay)

    def run(self, seed, circuits=250, shots=100, rounds=75):
        """Return the arguments of ``flip_statistics``, by name."""
        rng = np.random.default_rng(seed)
        circuit = np.repeat(np.arange(circuits), shots)
        total = len(circuit)

        def happens(probability):
            return rng.random(total, dtype=np.float32) < probability

        def scatter(spread, size):
            return rng.gamma(spread**-2, spread**2, size) if spread else np.ones(size)

        twirl = rng.random((circuits, rounds)) < (0.5 if self.twirled else 0)
        slow = 1 + self.time_drift * np.linspace(-1, 1, circuits)
        level = (slow * scatter(self.circuit_spread, circuits))[circuit]
        level *= scatter(self.shot_spread, total)
        record = np.empty((rounds, total), bool)
        state, leaked = happens(self.start), np.zeros(total, bool)
        for step, ramp in enumerate(1 + self.round_drift * np.linspace(-1, 1, rounds)):
            scale = level * (ramp * scatter(self.round_spread, circuits))[circuit]
            flipped = twirl[circuit, step]
            state ^= flipped
            state ^= happens(scale * np.where(state, *self.before[::-1]))
            if self.rotation:
                state ^= happens(np.sin(self.rotation / 2) ** 2)
            if self.leak:
                state = np.where(leaked, happens(0.5), state)
                leaked = happens(np.where(leaked, self.stay, self.leak))
            reading = state ^ happens(np.where(state, *self.misread[::-1]))
            if self.leak:
                reading = np.where(leaked, happens(self.leaked_reads_one), reading)
            record[step] = reading ^ flipped
            state ^= happens(scale * np.where(state, *self.after[::-1]))
            state ^= flipped
        twirl = twirl if self.twirled else None
        return {"record": record.T.copy(), "circuit": circuit, "twirl": twirl}

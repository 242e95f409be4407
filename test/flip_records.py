"""Simulated repeated readouts, drawn event by event and sharing no code with the analysis."""

from dataclasses import dataclass

import numpy as np

#: The means and covariances of a transmon's IQ clouds for 0, 1 and 2. They are fitted to the
#: calibration shots of github.com/MarcSerraPeralta/iq_readout.
CLOUDS = [
    ([-0.075, 0.034], [[0.017, -0.0001], [-0.0001, 0.0167]]),
    ([0.547, -0.199], [[0.0187, -0.0012], [-0.0012, 0.0186]]),
    ([0.038, -0.716], [[0.0196, 0.0002], [0.0002, 0.0187]]),
]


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
    reads_two: tuple[float, float, float] = (0.0, 0.0, 0.0)  # from each level, whatever else

    @property
    def flip_fidelity(self):
        return (1 - sum(self.before)) * (1 - sum(self.after)) * np.cos(self.rotation)

    @property
    def flips(self):
        """The chance to leave physical 0 between two readouts, and physical 1."""
        turn = (np.sin(self.rotation / 2) ** 2,) * 2
        steps = [np.array([[1 - a, b], [a, 1 - b]]) for a, b in (turn, self.before, self.after)]
        matrix = np.linalg.multi_dot(steps)
        return matrix[1, 0], matrix[0, 1]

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
        record = np.empty((rounds, total), np.uint8 if any(self.reads_two) else bool)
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
            if any(self.reads_two):
                record[step, happens(np.take(self.reads_two, np.where(leaked, 2, state)))] = 2
            state ^= happens(scale * np.where(state, *self.after[::-1]))
            state ^= flipped
        twirl = twirl if self.twirled else None
        return {"record": record.T.copy(), "circuit": circuit, "twirl": twirl}


def in_turn(parts, seed, **size):
    """Return the record of some devices, each for its number of circuits."""
    runs = [device.run([seed, k], circuits=n, **size) for k, (device, n) in enumerate(parts)]
    firsts = np.cumsum([0, *(n for _, n in parts)])
    return {
        "record": np.vstack([run["record"] for run in runs]),
        "circuit": np.hstack([run["circuit"] + n for run, n in zip(runs, firsts, strict=False)]),
        "twirl": np.vstack([run["twirl"] for run in runs]) if parts[0][0].twirled else None,
    }


def with_twirl(levels, circuit, twirl):
    """Apply a twirl to levels, or undo it."""
    return levels if twirl is None else np.where(levels == 2, 2, levels ^ twirl[circuit])


def as_iq(arguments, seed, clouds=CLOUDS):
    """Replace each reading by a point from its level's cloud."""
    levels = with_twirl(arguments["record"], arguments["circuit"], arguments["twirl"])
    rng, points = np.random.default_rng(seed), np.empty(levels.shape, complex)
    for level, (mean, covariance) in enumerate(clouds):
        own = levels == level
        points[own] = rng.multivariate_normal(mean, covariance, own.sum()) @ [1, 1j]
    return {**arguments, "record": points}


def thresholded(arguments, clouds=CLOUDS):
    """Replace IQ points by bits, with a threshold halfway between the clouds of 0 and 1."""
    zero, one = (complex(*mean) for mean, _ in clouds[:2])
    bits = ((arguments["record"] - zero) / (one - zero)).real > 0.5
    return {**arguments, "record": with_twirl(bits, arguments["circuit"], arguments["twirl"])}


def trace(seed, rounds, jumps, reads_one):
    """Return one long untwirled trace. ``jumps[a][b]`` is the chance to go from level a to b."""
    rng, jumps = np.random.default_rng(seed), np.array(jumps)
    levels, now, level = np.empty(rounds, int), 0, 0
    while now < rounds:
        leaves = jumps[level].sum()
        stay = rng.geometric(leaves)
        levels[now : now + stay], now = level, now + stay
        level = np.searchsorted(np.cumsum(jumps[level]), rng.random() * leaves, side="right")
    return rng.random(rounds) < np.take(reads_one, levels)

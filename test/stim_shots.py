"""Sampling a circuit that was written for stim."""

import numpy as np

from qiskit_experiments_mcmcb import MCMSimulator, to_stim_circuit

SHOTS = 600_000


def sampled(circuit, device, seed=1, shots=SHOTS):
    """Return the shots of a circuit on the simulator. Axes: shot, clbit."""
    job = MCMSimulator(device, seed=seed).run(circuit, shots=shots)
    counts = job.result().get_counts()
    bits = [[int(bit) for bit in key.replace(" ", "")[::-1]] for key in counts]
    return np.repeat(bits, list(counts.values()), axis=0)


def in_stim(circuit, device, **options):
    return to_stim_circuit(circuit, device, **options).compile_sampler(seed=1).sample(SHOTS)

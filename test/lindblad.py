"""A CZ of two three-level transmons, from its Lindblad equation. Nothing here imports the package.

The state 11 makes one full turn through 20, in which qubit 0 is in level 2, and comes back with the
sign −1. The transmons relax and dephase all the while.
"""

import numpy as np
from scipy.linalg import expm

GATE_SECONDS = 68e-9
_LOWER = np.diag([1, 2**0.5], 1)


def at(qubit, matrix):
    """Place a matrix of one transmon on the pair; qubit 0 is the right-hand factor."""
    return np.kron(np.eye(3), matrix) if qubit == 0 else np.kron(matrix, np.eye(3))


def cz_superoperator(coherence):
    """Return exp(L t) on the flattened density matrix, given (T1, T_φ) for each transmon.

    L ρ = −i[H, ρ] + Σ (c ρ c† − {c†c, ρ}/2), with c = a/√T1 and c = a†a·√(2/T_φ).
    """
    both_excited, leaked, identity = np.eye(9)[4], np.eye(9)[2], np.eye(9)
    coupling = np.pi / GATE_SECONDS * np.outer(both_excited, leaked)
    hamiltonian = coupling + coupling.T
    generator = -1j * (np.kron(hamiltonian, identity) - np.kron(identity, hamiltonian))
    for qubit, (t1, t_phi) in enumerate(coherence):
        for operator in (_LOWER / t1**0.5, _LOWER.T @ _LOWER * (2 / t_phi) ** 0.5):
            jump = at(qubit, operator)
            rate = jump.T @ jump
            generator += np.kron(jump, jump)
            generator -= (np.kron(rate, identity) + np.kron(identity, rate)) / 2
    return expm(generator * GATE_SECONDS)

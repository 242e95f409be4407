"""The one linear system in log fidelities that every protocol and model is solved by."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import cached_property
from itertools import chain, repeat

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..design.parameters import Parameter, Terms
from ..significance import degrees_of_freedom, threshold
from .observations import Observations, Source
from .quantities import Quantities

#: For a stable solve, no row is weighted as if its error were below the largest over this factor.
_WEIGHT_RANGE = 1e3
#: The relative damping ε with which singular normal equations are factorised.
_RIDGE = 1e-11
#: The most columns of ``suspect_influence``. Further rows with a problem share them cyclically.
_MAX_SUSPECTS = 64


def to_matrix(rows: Sequence[Terms], columns: dict[Parameter, int]) -> sparse.csr_array:
    """Write linear combinations as a matrix, leaving out the keys that have no column."""
    indices = np.fromiter(map(columns.get, chain.from_iterable(rows), repeat(-1)), int)
    values = np.fromiter(chain.from_iterable(row.values() for row in rows), float)
    kept = indices >= 0
    # A row ends after as many entries as were kept of all the terms up to its last.
    ends = np.append(0, np.cumsum(kept))[np.cumsum([0, *map(len, rows)])]
    return sparse.csr_array((values[kept], indices[kept], ends), shape=(len(rows), len(columns)))


def columns_of(rows: Sequence[Terms]) -> dict[Parameter, int]:
    """Number the keys of some linear combinations."""
    return {key: i for i, key in enumerate(dict.fromkeys(chain.from_iterable(rows)))}


class _NormalEquations:
    """Solves normal equations that may be singular, by refining a slightly damped solution.

    Each step is x ← x + (N + ε diag N)⁻¹ (b − N x), which leaves the null space of N alone.
    """

    def __init__(self, matrix: sparse.sparray, ridge: float = _RIDGE):
        self._matrix = sparse.csr_array(matrix)
        damping = sparse.diags_array(ridge * matrix.diagonal())
        self._factor = splu(
            sparse.csc_array(matrix + damping),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def solve(self, rhs: np.ndarray, refinements: int = 2) -> np.ndarray:
        solution = self._factor.solve(rhs)
        for _ in range(refinements):
            solution += self._factor.solve(rhs - self._matrix @ solution)
        return solution


class System:
    r"""The weighted least-squares solution of some observations.

    With the rows' terms :math:`A`, values :math:`y` and inverse covariance :math:`W`,

    .. math:: x = (A^\top W A)^+ A^\top W y

    The same map takes the rows' influence to that of :math:`x`, so the errors hold for any weights.
    The parameters ``assumed`` are taken to be 0, which is a fidelity of 1.
    """

    def __init__(
        self,
        groups: Sequence[Observations],
        clusters: int,
        assumed: Collection[Parameter] = (),
        probes: int = 4,
    ):
        groups = [group for group in groups if len(group)]
        self._rows = [row for group in groups for row in group.terms]
        self._assumed = set(assumed)
        self._probes = probes
        self.sources = [source for group in groups for source in group.sources]
        keys = [key for key in columns_of(self._rows) if key not in self._assumed]
        self.columns = {key: i for i, key in enumerate(keys)}
        self.matrix = to_matrix(self._rows, self.columns)
        # Column 0 holds the rows' values and the others their influence, so one solve maps both.
        # The solution and the residual have the same columns.
        blocks = [np.column_stack([group.values, group.influence]) for group in groups]
        self._data = np.vstack([np.zeros((0, 1 + clusters)), *blocks])
        self._weighted_transpose = self.matrix.T @ _weights(groups)
        self._normal = self._weighted_transpose @ self.matrix
        self._solver = _NormalEquations(self._normal) if keys else None
        self._solution = self._fit(self._data)
        self._flag_contradictions()
        self._suspects = [i for i, source in enumerate(self.sources) if source.problem]
        # Moving each suspect row by its error shows which estimates rest on it.
        displacements = np.zeros((len(self._rows), min(len(self._suspects), _MAX_SUSPECTS)))
        for k, row in enumerate(self._suspects):
            displacements[row, k % _MAX_SUSPECTS] = np.linalg.norm(self._data[row, 1:])
        self._suspect_influence = self._fit(displacements)

    def _fit(self, data: np.ndarray) -> np.ndarray:
        if self._solver is None or not data.size:
            return np.zeros((len(self.columns), data.shape[1]))
        return self._solver.solve(self._weighted_transpose @ data)

    def _flag_contradictions(self) -> None:
        """Flag the rows that miss the solution significantly, and by thrice their own error."""
        residual = self._data - self.matrix @ self._solution
        miss = np.abs(residual[:, 0])
        miss_influence = residual[:, 1:]
        miss_error = np.linalg.norm(miss_influence, axis=1)
        row_error = np.maximum(np.linalg.norm(self._data[:, 1:], axis=1), 1e-7)
        tests = 2 * len(miss)  # each row can miss on either side
        # The normal threshold is the lower one, so only rows beyond it need Student's.
        for i in np.flatnonzero(miss > np.maximum(threshold(tests) * miss_error, 3 * row_error)):
            if miss[i] <= threshold(tests, degrees_of_freedom(miss_influence[i])) * miss_error[i]:
                continue
            source = self.sources[i]
            problem = (
                f"{source.label} contradicts the other settings under this noise model, as when "
                "a qubit leaks, the noise drifts, or a readout disturbs a neighbour"
            )
            self.sources[i] = source._replace(problem=source.problem or problem)

    def null_vectors(self, count: int) -> np.ndarray:
        """Return random vectors of the null space, as columns.

        A random v is projected to v − (AᵀA)⁺AᵀA v.
        """
        vectors = np.random.default_rng(0).standard_normal((len(self.columns), count))
        if not self.columns:
            return vectors
        gram = self.matrix.T @ self.matrix
        return vectors - _NormalEquations(gram, 1e-10).solve(gram @ vectors)

    @cached_property
    def _null(self) -> np.ndarray:
        return self.null_vectors(self._probes)

    def evaluate(self, rows: Sequence[Terms]) -> Quantities:
        """Estimate linear combinations of the parameters.

        A combination is determined if it is orthogonal to the null space, which a few random
        vectors probe. A parameter that is in no row, and is not assumed, is free as well.
        """
        matrix = to_matrix(rows, self.columns)
        unseen = [k for k in columns_of(rows) if k not in self.columns and k not in self._assumed]
        unknown = matrix @ self._null
        if unseen:
            free = np.random.default_rng(1).standard_normal((len(unseen), self._probes))
            unknown += to_matrix(rows, {key: i for i, key in enumerate(unseen)}) @ free
        solved = matrix @ self._solution
        return Quantities(solved[:, 0], solved[:, 1:], unknown, matrix @ self._suspect_influence)

    def bias(self, rows: Sequence[Terms], keys: Sequence[Parameter]) -> np.ndarray:
        """Return how far each estimate is off per unit of each assumed parameter in ``keys``.

        If those parameters have the terms B in the observations, the estimates T x move by T
        (AᵀWA)⁺AᵀW B. Axes: estimate, key.
        """
        shifts = to_matrix(self._rows, {key: i for i, key in enumerate(keys)}).toarray()
        return to_matrix(rows, self.columns) @ self._fit(shifts)

    def suspects(self, suspect_influence: np.ndarray) -> list[Source]:
        """Return the rows with a problem that move an estimate most."""
        column = np.abs(suspect_influence).argmax()
        return [self.sources[i] for i in self._suspects[column::_MAX_SUSPECTS]]

    def nonnegative(self, keys: Sequence[Parameter]) -> np.ndarray:
        """Return the parameters ``keys`` in the best fit in which none of them is negative."""
        indices = np.array([self.columns.get(key, -1) for key in keys])
        bounded = np.isin(np.arange(len(self.columns)), indices)
        rhs = self._weighted_transpose @ self._data[:, 0]
        best = _bounded_minimum(sparse.csr_array(self._normal), rhs, bounded)
        return np.append(best, 0)[indices]  # a key without a column has the index −1, and gets 0


def _weights(groups: Sequence[Observations]) -> sparse.csr_array:
    """Return W, block by block the inverse of the covariance with a floor on its diagonal."""
    variances = [
        group.covariance if group.covariance.ndim == 1 else np.diag(group.covariance)
        for group in groups
    ]
    floor = max([variance.max() for variance in variances] + [1e-24]) / _WEIGHT_RANGE**2
    entries = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]  # weights, rows, columns
    first = 0
    for group in groups:
        if group.covariance.ndim == 1:
            weights = 1 / (group.covariance + floor)
            rows = columns = np.arange(len(group))
        else:
            weights = np.linalg.inv(group.covariance + floor * np.eye(len(group))).ravel()
            rows, columns = np.divmod(np.arange(len(weights)), len(group))
        entries.append((weights, first + rows, first + columns))
        first += len(group)
    weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((weights, (rows, columns)), shape=(first, first))


def _bounded_minimum(normal: sparse.csr_array, rhs: np.ndarray, bounded: np.ndarray) -> np.ndarray:
    """Minimise x·normal·x/2 − rhs·x with x[bounded] ≥ 0.

    This is block principal pivoting (Portugal, Júdice and Vicente, 1994). It needs a few sparse
    factorisations, where SciPy's bounded solvers are dense or converge too slowly.

    Each x is either free or held at 0. It violates the optimality conditions if it is free and
    negative, or held although raising it would lower the cost. All violators switch at once. That
    can cycle, so once their number has not fallen for ten steps, only the last one switches.
    """
    free = np.ones(len(rhs), dtype=bool)
    fewest_wrong = len(rhs) + 1
    patience = 0
    slack = 1e-10 * normal.diagonal()
    x = np.zeros(len(rhs))
    for _ in range(20 * len(rhs)):
        x = np.zeros(len(rhs))
        if free.any():
            x[free] = _NormalEquations(normal[free][:, free]).solve(rhs[free])
        wrong = np.flatnonzero(bounded & np.where(free, x < -1e-10, normal @ x - rhs < -slack))
        if not len(wrong):
            break
        if len(wrong) < fewest_wrong:
            fewest_wrong = len(wrong)
            patience = 10
        else:
            patience -= 1
        swapped = wrong if patience > 0 else wrong[-1:]
        free[swapped] = ~free[swapped]
    return np.where(bounded, np.maximum(x, 0), x)

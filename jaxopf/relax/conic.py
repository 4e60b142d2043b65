"""A conic program over a box, solved by Clarabel, whose value is certified from the dual alone.

    minimise  sum of q x^2 + c'x + d   subject to  G x + h in K,  lower <= x <= upper

For any z in the dual cone, z'(G x + h) >= 0 at every feasible x. So the least value over the box of
the objective less that is a lower bound, however inexact z is, and it has a closed form.

Constraints are stated in `Affine` expressions, and K has zero, nonnegative, second-order (SOCP) and
semidefinite (SDP) cones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

#: Rounding in the certificate's own sums, as a share of their terms' magnitudes.
_ROUNDING = 1e-13
#: A bound this near to the solver's own value counts as the relaxation's optimum.
_EXACT = 2e-5
MAX_ITERATIONS = 300
#: The size of the objective's largest coefficient, and whether Clarabel rescales the rows. Where it
#: stalls short of the optimum depends on both.
_ATTEMPTS = ((100.0, False), (1.0, True), (1e4, True))


@dataclass(frozen=True)
class Affine:
    """A vector of affine expressions in real variables. Coefficients may be complex."""

    #: It has no columns for variables that were made after it.
    matrix: sparse.csr_array
    constant: np.ndarray

    def __len__(self) -> int:
        return len(self.constant)

    def with_columns(self, columns: int) -> sparse.csr_array:
        """Return the matrix, padded with zeros to so many variables."""
        matrix = self.matrix
        return sparse.csr_array(
            (matrix.data, matrix.indices, matrix.indptr), shape=(len(self), columns)
        )

    def __add__(self, other: "Affine | np.ndarray | float") -> "Affine":
        if not isinstance(other, Affine):
            return Affine(self.matrix, self.constant + other)
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Affine(
            self.with_columns(width) + other.with_columns(width), self.constant + other.constant
        )

    def __sub__(self, other: "Affine | np.ndarray | float") -> "Affine":
        return self + other * -1.0

    def __mul__(self, factor: np.ndarray | complex) -> "Affine":
        factors = np.broadcast_to(factor, len(self))
        matrix, counts = self.matrix, np.diff(self.matrix.indptr)
        scaled = (matrix.data * np.repeat(factors, counts), matrix.indices, matrix.indptr)
        return Affine(sparse.csr_array(scaled, shape=matrix.shape), self.constant * factors)

    def __getitem__(self, rows: np.ndarray) -> "Affine":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Affine(self.matrix[rows], self.constant[rows])

    def summed_at(self, targets: np.ndarray, size: int) -> "Affine":
        """Add each expression to its target row, of `size` rows."""
        places = targets, np.arange(len(self))
        gather = sparse.csr_array((np.ones(len(self)), places), shape=(size, len(self)))
        return Affine(gather @ self.matrix, gather @ self.constant)

    def _mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Affine":
        matrix = self.matrix
        data = np.array(function(matrix.data)), matrix.indices, matrix.indptr
        return Affine(sparse.csr_array(data, shape=matrix.shape), function(self.constant))

    @property
    def real(self) -> "Affine":
        return self._mapped(np.real)

    @property
    def imag(self) -> "Affine":
        return self._mapped(np.imag)

    def conj(self) -> "Affine":
        return self._mapped(np.conj)


def stacked(*parts: Affine) -> Affine:
    width = max(part.matrix.shape[1] for part in parts)
    matrix = sparse.vstack([part.with_columns(width) for part in parts], format="csr")
    return Affine(sparse.csr_array(matrix), np.concatenate([part.constant for part in parts]))


class Certified(NamedTuple):
    """A proven lower bound, and whether it is the relaxation's optimum."""

    #: Infinite if no point is feasible.
    value: float
    is_optimum: bool


def triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows, columns and factors with which Clarabel lists a symmetric matrix."""
    column, row = np.tril_indices(size)
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


class ConicProgram:
    """Collects variables, constraints and costs, and solves for a certified bound."""

    def __init__(self, equality_tolerance: float) -> None:
        """Start empty. The bound also covers points that miss each equality by the tolerance."""
        self._tolerance = equality_tolerance
        self.lower, self.upper, self._squares = np.zeros(0), np.zeros(0), np.zeros(0)
        nothing = Affine(sparse.csr_array((0, 1)), np.zeros(0))
        self._objective, self._zero, self._positive, self._box = ([nothing] for _ in range(4))
        #: Each with the size of its cones; a matrix's for the second.
        self._second_order: list[tuple[Affine, int]] = []
        self._semidefinite: list[tuple[Affine, int]] = []

    def variables(self, lower: np.ndarray, upper: np.ndarray, implied: bool = False) -> Affine:
        """Make variables with these ranges.

        A range that the constraints imply is for the certificate, and not for the solver.
        """
        first, count = len(self.lower), len(lower)
        self.lower, self.upper = np.r_[self.lower, lower], np.r_[self.upper, upper]
        self._squares = np.pad(self._squares, (0, count))
        made = Affine(
            sparse.eye_array(count, first + count, k=first, format="csr"), np.zeros(count)
        )
        if not implied:
            self._box += [made - lower, made * -1.0 + upper]
        return made

    def variables_for(
        self,
        values: Affine,
        lower: np.ndarray | float = -np.inf,
        upper: np.ndarray | float = np.inf,
    ) -> Affine:
        """Make variables that equal the values, within limits that may be infinite."""
        made = self.variables_within(*self.range_of_equals(values), lower, upper)
        self.require_zero(made - values)
        return made

    def variables_within(
        self,
        least: np.ndarray,
        most: np.ndarray,
        lower: np.ndarray | float,
        upper: np.ndarray | float,
    ) -> Affine:
        """Make variables from `least` to `most`, and within the limits `lower` and `upper`.

        The constraints imply the first range, so the solver gets only limits that cut it.
        """
        low, high = np.maximum(least, lower), np.minimum(most, upper)
        made = self.variables(low, high, implied=True)
        self._box += [(made - low)[low == lower], (made * -1.0 + high)[high == upper]]
        return made

    def range_of_equals(self, values: Affine) -> tuple[np.ndarray, np.ndarray]:
        """Return the range of anything that is required to equal the values."""
        least, most = self.range_of(values)
        return least - self._tolerance, most + self._tolerance

    def range_of(self, values: Affine) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest of the values over the box."""
        matrix = values.with_columns(len(self.lower))
        middle = matrix @ ((self.lower + self.upper) / 2) + values.constant
        radius = abs(matrix) @ np.abs(self.upper - self.lower) / 2
        return middle - radius, middle + radius

    def require_zero(self, values: Affine) -> None:
        self._zero.append(values)

    def require_nonnegative(self, values: Affine) -> None:
        self._positive.append(values)

    def require_within(self, radius: Affine, *coordinates: Affine) -> None:
        """Add second-order cones: each row's coordinates have a length within its radius."""
        size = 1 + len(coordinates)
        by_cone = np.arange(size * len(radius)).reshape(size, -1).T.ravel()
        self._second_order.append((stacked(radius, *coordinates)[by_cone], size))

    def require_under_product(self, value: Affine, first: Affine, second: Affine) -> None:
        """Add rotated second-order cones: |value|^2 <= first * second, for a complex value."""
        self.require_within(first + second, first - second, value.real * 2.0, value.imag * 2.0)

    def require_semidefinite(self, matrices: Affine, size: int) -> None:
        """Require matrices to be positive semidefinite.

        They come one after another, each in the order and with the factors of `triangle`.
        """
        self._semidefinite.append((matrices, size))

    def add_cost(self, values: Affine) -> None:
        self._objective.append(values)

    def add_squares(self, variables: Affine, factors: np.ndarray) -> None:
        """Add factor * x^2 to the cost, for bare variables and factors that are not negative."""
        self._squares[variables.matrix.indices] += factors

    def add_greatest(self, value: Affine, slopes: np.ndarray, intercepts: np.ndarray) -> None:
        """Add to the cost the greatest of some lines in one value."""
        at_ends = np.outer(np.r_[self.range_of(value)], slopes) + intercepts
        scale = np.abs(slopes).max() or 1.0
        least, most = at_ends.min(0).max(keepdims=True), at_ends.max(1).max(keepdims=True)
        height, same = self.variables(least / scale, most / scale, True), np.zeros(len(slopes), int)
        self.require_nonnegative(height[same] - (value[same] * slopes + intercepts) * (1 / scale))
        self.add_cost(height * scale)

    def solve(self, iterations: int = MAX_ITERATIONS) -> Certified:
        """Try several scalings until one reaches the optimum.

        Every attempt gives a bound, so the best stands.
        """
        if (self.lower > self.upper).any():
            return Certified(np.inf, True)
        best = -np.inf
        for size, equilibrates in _ATTEMPTS:
            value, is_optimum = self._attempt(iterations, size, equilibrates)
            best = max(best, value)
            if is_optimum:
                break
        return Certified(best, is_optimum)

    def _cones(self, n_zero: int, n_positive: int, n_box: int) -> Iterator[object]:
        yield from (clarabel.ZeroConeT(n_zero), clarabel.NonnegativeConeT(n_positive))
        for rows, size in self._second_order:
            yield from [clarabel.SecondOrderConeT(size)] * (len(rows) // size)
        for rows, size in self._semidefinite:
            yield from [clarabel.PSDTriangleConeT(size)] * (2 * len(rows) // (size * size + size))
        yield clarabel.NonnegativeConeT(n_box)

    def _attempt(self, iterations: int, objective_size: float, equilibrates: bool) -> Certified:
        """Run Clarabel once, and certify a bound or infeasibility from its dual."""
        size, objective = len(self.lower), stacked(*self._objective)
        slope = np.ones(len(objective)) @ objective.with_columns(size)
        zero, positive = stacked(*self._zero), stacked(*self._positive)
        constraints = stacked(
            zero, positive, *(rows for rows, _ in self._second_order + self._semidefinite)
        )
        with_box = stacked(constraints, *self._box)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_iter = False, iterations
        settings.chordal_decomposition_enable, settings.equilibrate_enable = False, equilibrates
        scale = (max(np.abs(slope).max(), self._squares.max()) or 1.0) / objective_size
        solution = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.diags_array(2 * self._squares / scale)),
            slope / scale,
            sparse.csc_matrix(-with_box.with_columns(size)),
            with_box.constant,
            list(self._cones(len(zero), len(positive), len(with_box) - len(constraints))),
            settings,
        ).solve()
        raw = np.nan_to_num(np.array(solution.z)[: len(constraints)], posinf=0, neginf=0) * scale
        dual = np.concatenate(list(self._in_dual_cones(raw, len(zero), len(positive))))
        if self._dual_bound(constraints, dual, len(zero), 0 * slope, 0 * slope) > 0:
            return Certified(np.inf, True)
        best = np.nanmax(
            [
                self._dual_bound(constraints, z, len(zero), slope, self._squares)
                for z in (dual, 0 * dual)
            ]
        )
        value, solver_value = (
            part + objective.constant.sum() for part in (best, solution.obj_val * scale)
        )
        is_near = str(solution.status) == "Solved" and solver_value - value <= _EXACT * abs(
            solver_value
        )
        return Certified(float(value), bool(is_near))

    def _in_dual_cones(self, z: np.ndarray, n_zero: int, n_positive: int) -> Iterator[np.ndarray]:
        """Move each part of the solver's dual into its dual cone."""
        counts = [
            n_zero,
            n_positive,
            *(len(rows) for rows, _ in self._second_order + self._semidefinite),
        ]
        free, positive, *others = np.split(z, np.cumsum(counts)[:-1])
        yield from (free, positive.clip(min=0))
        for (_, size), part in zip(self._second_order, others, strict=False):
            cones = part.reshape(-1, size).copy()
            cones[:, 0] = np.maximum(cones[:, 0], np.linalg.norm(cones[:, 1:], axis=1))
            yield cones.ravel()
        for (_, size), part in zip(
            self._semidefinite, others[len(self._second_order) :], strict=True
        ):
            row, column, factor = triangle(size)
            matrices = np.zeros((len(part) // len(row), size, size))
            matrices[:, row, column] = part.reshape(-1, len(row)) / factor
            values, vectors = np.linalg.eigh(matrices, "U")
            matrices = vectors * values.clip(min=0)[:, None] @ vectors.swapaxes(1, 2)
            yield (matrices[:, row, column] * factor).ravel()

    def _dual_bound(
        self,
        constraints: Affine,
        dual: np.ndarray,
        n_zero: int,
        slope: np.ndarray,
        squares: np.ndarray,
    ) -> float:
        """Return the Lagrangian's least value over the box, less rounding and tolerance."""
        matrix = constraints.with_columns(len(slope))
        net = slope - dual @ matrix
        vertex = np.divide(
            -net, 2 * squares, out=np.where(net > 0, -np.inf, np.inf), where=squares > 0
        )
        x, largest = vertex.clip(self.lower, self.upper), np.maximum(-self.lower, self.upper)
        size = (
            np.abs(dual) @ (abs(matrix) @ largest + np.abs(constraints.constant))
            + np.abs(slope * x).sum()
        )
        slack = _ROUNDING * size + self._tolerance * np.abs(dual[:n_zero]).sum()
        return float((squares * x + net) @ x - dual @ constraints.constant - slack)

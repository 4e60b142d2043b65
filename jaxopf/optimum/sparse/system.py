"""The KKT system of one topology, as a symmetric matrix with the grid's pattern.

A bus's 4x4 block is over (angle, log V, P multiplier, Q multiplier). Limits fold into the blocks
of what they depend on. Every other variable is a scalar pivot that touches one bus, or for a tap
two, and is eliminated first. At a minimum the matrix has two negative eigenvalues for each bus.

The sizes of placed devices may share a branch or a limit. They are a dense border, eliminated last.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxopf.algebra.ldl.blocks import LdlFactors, product, stacked
from jaxopf.algebra.ldl.pattern import Pattern
from jaxopf.algebra.phasor import add_at, take
from jaxopf.optimum.sparse import branches
from jaxopf.optimum.sparse.expansion import Expansion
from jaxopf.optimum.sparse.variables import Parts
from jaxopf.runtime.arrays import dot, joined

#: The curvature of a variable that is to be fixed.
FIXING_CURVATURE = 1e30
#: Pivots are static, so the step alone is regularised: each variable gets this curvature, and each
#: balance -delta_c on its diagonal. Neither moves the solution.
_LEAST_CURVATURE, _DELTA_C = 1e-8, 1e-11
#: A binding rating adds at most this curvature for each unit of its multiplier. More would drown
#: the rest of its blocks in rounding.
_MOST_CURVATURE = 3e12


class Pivots(NamedTuple):
    """The LDL' factors of the buses' blocks, and the pivots eliminated before and after them."""

    buses: LdlFactors
    scalars: Array
    ratio: Array
    #: With devices: how all else follows each size, and their Schur complement's Cholesky factor.
    sizes: "tuple[Solutions, Array] | None" = None


class Solutions(NamedTuple):
    """Solutions, with a last axis over right-hand sides. Voltages and ratios are logarithms."""

    #: [buses, 4, columns]
    buses: Array
    scalars: Array
    ratio: Array
    sizes: Array

    def with_sizes(self, size_response: "Solutions", sizes: Array) -> "Solutions":
        """Add a move of the sizes to a solution in which they were fixed."""
        grid = (
            part + dot(more, sizes)
            for part, more in zip(self[:-1], size_response[:-1], strict=True)
        )
        return Solutions._make([*grid, sizes])


class System:
    """The KKT matrix at one point, with its factorisation and solves.

    The rows' barriers are in it; those of the controls' bounds are the caller's to add.
    """

    def __init__(self, at: Expansion, pattern: Pattern, sigma_inv: Array, offset: Array) -> None:
        self.at, self.pattern, self.variables = at, pattern, at.variables
        self.network = network = at.variables.model.network
        cuts = len(at.separable.c) + len(network.from_bus) * np.arange(len(at.rows))
        self._separable_sigma_inv, *of_rows = jnp.split(sigma_inv, cuts)
        self._separable_offset, *offsets = jnp.split(offset, cuts)
        self._sigma = list(map(_row_sigma, at.rows, of_rows, at.row_prices))
        self._dz_offsets = list(map(jnp.multiply, offsets, self._sigma))

        # Where each row has one variable, a product with ones gives the diagonal.
        dx, d_state = map(jnp.ones_like, at.gradient)
        weighted, joint = (
            at.separable.forward(dx, d_state)[2] / self._separable_sigma_inv,
            at.joint_rows(),
        )
        single = len(weighted) - len(joint)
        diagonal = at.separable.curvature(dx, d_state, jnp.pad(weighted[:single], (0, len(joint))))
        #: In the controls' own units, and in the state.
        self.curvature = [part + _LEAST_CURVATURE for part in diagonal]
        from_offsets = at.separable.curvature(
            jnp.zeros_like(dx),
            jnp.zeros_like(d_state),
            self._separable_offset / self._separable_sigma_inv,
        )
        self._slope = list(map(jnp.add, from_offsets, at.gradient))

        hessian = branches.hessian(at.ends, at.end_prices, at.rows, at.row_prices, self._sigma)
        self._blocks = _branch_blocks(hessian, at.ends)
        # A tap enters as log V of its from bus does, with the other sign.
        near, far = (-take(self._blocks[k], network.tap_branch)[:, 1] for k in (0, 2))
        tap_buses = (take(ends, network.tap_branch) for ends in (network.from_bus, network.to_bus))
        self._tap_columns = list(zip(tap_buses, (near, far), strict=True))
        # A control is not its logarithm, whose curvature so comes off.
        self._ratio_curvature = -near[:, 1] - at.network_gradient.ratio

        if at.devices:
            self._border = at.devices.border(self._sigma)
            self._corner = self._border.corner + _contracted(
                joint / self._separable_sigma_inv[single:, None], joint
            )

    def slope(self) -> Parts:
        """Return the gradient that a step is to cancel, in logarithms of voltages and ratios."""
        zero = jnp.zeros(len(self.network.from_bus))
        d, a, b = branches.combined(self.at.rows, self._dz_offsets, (zero, zero, zero))
        from_rows = branches.at_buses(self.network, [d, a], [-d, b])
        separable, devices = self.at.in_logarithms(*self._slope), self.at.devices
        return Parts(
            separable.angle + from_rows[:, 0],
            separable.voltage + from_rows[:, 1],
            separable.scalars,
            separable.ratio - take(a, self.network.tap_branch),
            separable.sizes + devices.row_gradient(self._border, self._dz_offsets)
            if devices
            else separable.sizes,
        )

    def diagonal(self, in_controls: Array, in_state: Array | float) -> Parts:
        """Return each variable's own curvature, with these added."""
        return self.variables.apart(self.curvature[0] + in_controls, self.curvature[1] + in_state)

    def factorise(self, in_controls: Array, in_state: Array | float) -> tuple[Pivots, Array]:
        """Add these curvatures and factorise; also tell whether the inertia is a minimum's."""
        diagonal = self.diagonal(in_controls, in_state)
        pivots, is_minimum = self.factorise_grid(diagonal)
        if not self.at.devices:
            return pivots, is_minimum
        size_response, schur = self.schur_in_sizes(pivots, diagonal)
        factor = lax.linalg.cholesky(schur, symmetrize_input=False)
        return pivots._replace(sizes=(size_response, factor)), is_minimum & jnp.isfinite(
            factor[-1, -1]
        )

    def factorise_grid(self, diagonal: Parts) -> tuple[Pivots, Array]:
        """Factorise with the sizes fixed, and tell whether the inertia is a minimum's."""
        at, pattern, size = self.at, self.pattern, self.network.n_buses
        ratio = diagonal.ratio * at.ratio**2 + self._ratio_curvature
        angle = jnp.where(self.network.unknown[:, 0, 0], diagonal.angle, FIXING_CURVATURE)
        matrix = self._bus_blocks(angle, diagonal.voltage * at.dv_dlog**2)
        matrix = jnp.pad(matrix, [(0, pattern.n_blocks - size), (0, 0), (0, 0)])
        matrix = pattern.add(matrix, *self._blocks)
        columns = at.scalar_columns
        matrix = add_at(matrix, at.scalar_bus, -_outer(columns, columns, diagonal.scalars))
        if len(ratio):
            (_, near), (_, far) = self._tap_columns
            updates = (-_outer(*pair, ratio) for pair in ((near, near), (far, far), (near, far)))
            matrix = pattern.of_branches(self.network.tap_branch).add(matrix, *updates)
        factors = pattern.plan.factorise(matrix)
        negatives = factors.negative_eigenvalues + (jnp.append(diagonal.scalars, ratio) < 0).sum()
        return Pivots(factors, diagonal.scalars, ratio), negatives == 2 * size

    def schur_in_sizes(self, pivots: Pivots, diagonal: Parts) -> tuple[Solutions, Array]:
        """Return how all else follows each size, and the Schur complement in the sizes."""
        assert self.at.devices is not None
        count, buses = len(diagonal.sizes), self.at.devices.buses
        rhs = add_at(jnp.zeros((self.network.n_buses, 4, count)), buses, self._border.buses)
        size_response = self._solve_grid(
            pivots, rhs, jnp.zeros((len(diagonal.scalars), count)), self._border.ratio
        )
        schur = self._corner + jnp.diag(diagonal.sizes) + self.border_product(size_response)
        # Rounding in the largest entries must not pass for negative curvature.
        return size_response, schur + jnp.diag(1e-14 * jnp.abs(jnp.diag(self._corner)))

    def solve(self, pivots: Pivots, slope: Parts, balance: Array) -> Solutions:
        """Cancel slopes and [buses, 2] balances that have a last axis over right-hand sides."""
        rhs = _side_by_side(slope.angle, slope.voltage, balance[:, 0], balance[:, 1])
        moves = self._solve_grid(pivots, rhs, slope.scalars, slope.ratio)
        if pivots.sizes is None:
            return moves
        size_response, factor = pivots.sizes
        sizes = -cho_solve((factor, True), slope.sizes + self.border_product(moves))
        return moves.with_sizes(size_response, sizes)

    def _solve_grid(self, pivots: Pivots, rhs: Array, scalars: Array, ratio: Array) -> Solutions:
        """Solve with the sizes fixed: eliminate scalars and taps, and substitute them back."""
        scalars, ratio = scalars / pivots.scalars[:, None], ratio / pivots.ratio[:, None]
        columns, indices = (
            self.at.scalar_columns[..., None],
            jnp.arange(len(scalars), dtype=jnp.int32),
        )
        rhs = self.pattern.add_products(
            -rhs, self.at.scalar_bus, columns, scalars[:, None], indices
        )
        for buses, column in self._tap_columns:
            rhs = add_at(rhs, buses, column[..., None] * ratio[:, None])
        step = self.pattern.plan.solve(pivots.buses, rhs)
        on_scalars, on_ratio = self._column_products(step)
        scalars += on_scalars / pivots.scalars[:, None]
        return Solutions(step, -scalars, -ratio - on_ratio / pivots.ratio[:, None], ratio[:0])

    def border_product(self, moves: Solutions) -> Array:
        """Return the change of the sizes' gradient that moves of the grid cause."""
        assert self.at.devices is not None
        buses = _contracted(self._border.buses, take(moves.buses, self.at.devices.buses))
        return buses + _contracted(self._border.ratio, moves.ratio)

    def hessian_product(self, moves: Solutions) -> Parts:
        """Return how moves change the network's gradient.

        The effect of a control on an earlier kind of control is left out.
        """
        network, step, (at_from, at_to, from_to) = self.network, moves.buses, self._blocks
        zero, buses = jnp.zeros(network.n_buses), jnp.arange(network.n_buses, dtype=jnp.int32)
        near, far = network.from_bus, network.to_bus
        on_diagonal = add_at(
            self._bus_blocks(zero, zero)[:, 1],
            jnp.append(near, far),
            jnp.concatenate([at_from[:, 1], at_to[:, 1]]),
        )
        voltage = self.pattern.add_products(
            jnp.zeros_like(step[:, :1]),
            jnp.concatenate([buses, near, far]),
            jnp.concatenate([on_diagonal, from_to[:, 1], from_to[:, :, 1]])[:, None],
            step,
            jnp.concatenate([buses, far, near]),
        )[:, 0]
        scalars, ratio = self._column_products(step)
        ratio += self._ratio_curvature[:, None] * moves.ratio
        sizes = moves.sizes
        if self.at.devices:
            sizes = self.border_product(moves) + _contracted(self._corner, moves.sizes)
        return Parts(jnp.zeros_like(voltage), voltage, scalars, ratio, sizes)

    def finish(self, moves: Solutions, idle: Array) -> tuple[Array, Array, Array, Array]:
        """Return the change of the controls, the state, the prices and the rows' multipliers."""
        at, (step, scalars, ratio, sizes) = self.at, (part[..., 0] for part in moves)
        angle, log_v = step[:, 0], step[:, 1]
        parts = Parts(angle, log_v * at.dv_dlog, scalars, ratio * at.ratio, sizes)
        dx, d_state = self.variables.together(parts, idle)
        change = branches.arguments(self.network, angle, log_v, ratio)
        moved = [branches.along(row.gradient, change) for row in at.rows]
        if at.devices:
            moved = at.devices.moved_rows(self._border, sizes, moved)
        rows = zip(moved, self._sigma, self._dz_offsets, strict=True)
        dz = [
            (at.separable.forward(dx, d_state)[2] + self._separable_offset)
            / self._separable_sigma_inv,
            *(row * sigma + offset for row, sigma, offset in rows),
        ]
        return dx, d_state, step[:, 2:].T, joined(dz)

    def _column_products(self, step: Array) -> tuple[Array, Array]:
        """Return the change of the scalars' and the taps' gradients from the buses' step."""
        near, far = (_dot(column, take(step, buses)) for buses, column in self._tap_columns)
        scalars = self.pattern.products(self.at.scalar_columns[:, None], step, self.at.scalar_bus)
        return scalars[:, 0], near + far

    def _bus_blocks(self, angle: Array, voltage: Array) -> Array:
        """Return each bus's 4x4 diagonal block, without its branches' share."""
        at = self.at
        p, q = 2 * at.shunt.re, 2 * at.shunt.im
        voltage += 2 * (at.price.re * p + at.price.im * q)
        if at.load_slopes:
            first, second = at.load_slopes
            p, q, voltage = p + first.re, q + first.im, voltage + (at.price * second.conj()).re
        voltage -= jnp.where(self.variables.is_free, 0.0, at.network_gradient.voltage)
        o = jnp.zeros_like(p)
        soft = o - _DELTA_C
        return stacked([[angle, o, o, o], [o, voltage, p, q], [o, p, soft, o], [o, q, o, soft]])


def _row_sigma(row: branches.BranchLimit, sigma_inv: Array, price: Array) -> Array:
    """Return a branch limit's Sigma, which for a rating is capped by `_MOST_CURVATURE`."""
    if row.rated is None:
        return 1 / sigma_inv
    steepness = branches.along(row.gradient, row.gradient)
    return 1 / (sigma_inv + steepness / (_MOST_CURVATURE * jnp.maximum(price, 1)))


def _side_by_side(*parts: Array) -> Array:
    """Stack on a second axis. With `jnp.stack` a CPU would not vectorise over many columns."""
    if parts[0].shape[-1] == 1:
        return jnp.stack(parts, 1)
    place = jnp.arange(len(parts))[:, None]
    return reduce(jnp.add, (jnp.where(place == k, a[:, None], 0.0) for k, a in enumerate(parts)))


def _dot(vectors: Array, columns: Array) -> Array:
    return product(vectors[:, None], columns)[:, 0]


def _contracted(a: Array, b: Array) -> Array:
    """Sum the products over all axes but the last of each."""
    return jnp.tensordot(a, b, [tuple(range(a.ndim - 1))] * 2, precision="highest")


def _branch_blocks(hessian: branches.Hessian, ends: branches.Ends) -> tuple[Array, Array, Array]:
    """Return each branch's blocks at (from, from), (to, to) and (from, to)."""
    dd, da, aa, db, ab, bb = hessian
    (fd, fa, fb), (td, ta, tb) = (end.slopes for end in ends)
    o = jnp.zeros_like(dd)
    at_from = [
        [dd, da, fd.re, fd.im],
        [da, aa, fa.re, fa.im],
        [fd.re, fa.re, o, o],
        [fd.im, fa.im, o, o],
    ]
    at_to = [
        [dd, -db, -td.re, -td.im],
        [-db, bb, tb.re, tb.im],
        [-td.re, tb.re, o, o],
        [-td.im, tb.im, o, o],
    ]
    from_to = [
        [-dd, db, td.re, td.im],
        [-da, ab, ta.re, ta.im],
        [-fd.re, fb.re, o, o],
        [-fd.im, fb.im, o, o],
    ]
    return stacked(at_from), stacked(at_to), stacked(from_to)


def _outer(a: Array, b: Array, pivot: Array) -> Array:
    return a[:, :, None] * (b / pivot[:, None])[:, None]

"""The two halves of Hewer's iteration for small plants, one or a whole stack at a time.

X is held as its upper triangle x, with the diagonal first, and the second-moment operator as one
matrix on that. So one LU factorization prices a policy. Any array may have a first axis of members.
"""

from functools import cache
from typing import Any, Self

import numpy as np

from .._util import Array
from ..jump import RandomMatrix, proves_stable
from ..linalg import perron_each, solve_each, triangle
from .equation import Equation
from .q_function import Step
from .start import Assessment, continuation

MOST_STEPS = 40  # of the continuation, and of Hewer's iteration


@cache
def _state_block(n: int, size: int) -> Array:
    """Each entry of X alone as the state block of a flat H, and then nothing."""
    return np.pad(triangle(n).basis, ((0, 1), (0, size - n), (0, size - n))).reshape(-1, size**2)


class Hewer(Equation):
    """Policy evaluation and improvement on the upper triangle x.

    H is affine in x, so it is tabulated once: a flat row for each entry of x, and one for the cost.
    """

    def __init__(self, plant: Array, cost: Array, variance: Array, units: Array) -> None:
        super().__init__(plant, cost, variance, units)
        *stack, n, size = plant.shape
        self.triangle, self._stack = triangle(n), stack
        left, right = plant.take(self.triangle.rows, -2), plant.take(self.triangle.columns, -2)
        moved = left[..., None] * right[..., None, :]
        moved[..., n:, :, :] += moved[..., n:, :, :].mT  # an entry off the diagonal stands twice
        self._lossless = np.concatenate([moved, cost[..., None, :, :]], -3).reshape(
            *stack, -1, size**2
        )
        self._table = self._lossless * self.inflation.reshape(*stack, 1, -1)
        self._bellman = self._table - _state_block(n, size)  # H less X

    def part(self, members: Array) -> Self:
        """The equations of the members that are flagged."""
        variance = self.variance[members] if self.variance.ndim == 3 else self.variance
        return type(self)(self.plant[members], self.cost[members], variance, self.units[members])

    def _under(self, K: Array, table: Array) -> Array:
        """The upper triangle of P' H P for each row of the table, as columns."""
        P = self.policy(K)
        left, right = P.take(self.triangle.rows, -1), P.take(self.triangle.columns, -1)
        pairs = left[..., :, None, :] * right[..., None, :, :]
        return (table @ pairs.reshape(*self._stack, table.shape[-1], -1)).mT

    def cost_of(self, K: Array) -> Array:
        """The cost-to-go of a policy."""
        equations = self._under(K, self._bellman)
        return -solve_each(equations[..., :-1], equations[..., -1:])[..., 0]

    def solve(self, K: Array, W: Array) -> Array:
        stages = self.triangle.pack(W)
        cases_last = stages.transpose(*range(1, stages.ndim), 0)
        y = -solve_each(self._under(K, self._bellman)[..., :-1], cases_last)
        return self.triangle.unpack(y.transpose(-1, *range(y.ndim - 1)))

    def certify(self, step: Step, scales: Array, guess: Array | None = None) -> tuple[Array, Any]:
        (Y,) = self.solve(step.K, scales[None, ..., None] * self.identity)
        loop = RandomMatrix(step.Abar, self.plant[..., self.n :], step.K, self.variance)
        return Y, proves_stable(loop, Y, scales)

    def best_gain(self, x: Array, table: Array | None = None) -> Array:
        """Huu^-1 Hux."""
        n, size = self.plant.shape[-2:]
        rows = (self._table if table is None else table)[..., n * size :]
        H = (x[..., None, :] @ rows[..., :-1, :] + rows[..., -1:, :]).reshape(
            *self._stack, -1, size
        )
        return solve_each(H[..., n:], H[..., :n])

    def stabilized(self, K: Array) -> Array:
        """K after a continuation in the link's variance, which may fail for some members."""
        (n, size), count = self.plant.shape[-2:], self.triangle.size
        inputs = triangle(size - n)
        entries = inputs.pack(self.variance).reshape(-1, inputs.size)
        lossy = np.flatnonzero(entries.any(axis=0))
        if not lossy.size:
            return K
        # Losses add a weight on the inputs. Each distinct entry of it is priced as a stage cost.
        weights = np.zeros((*self._stack, len(lossy), size, size))
        weights[..., n:, n:] = inputs.basis[lossy]
        table = np.concatenate(
            [self._lossless - _state_block(n, size), weights.reshape(*self._stack, -1, size**2)], -2
        )
        noise = self._table - self._lossless
        added = noise.take((n + inputs.rows[lossy]) * size + n + inputs.columns[lossy], -1).mT
        identity, diagonal = np.eye(len(lossy)), 1.0 * (lossy < size - n)

        def assess(K: Array) -> Assessment:
            equations = self._under(K, table)
            costs = -solve_each(equations[..., :count], equations[..., count:])
            fed_back = added[..., :count] @ costs

            def improve(variance_scale: Array) -> Array:
                scale = variance_scale[..., None, None]
                source = scale * (fed_back[..., :1] + added[..., count:])
                weight = solve_each(identity - scale * fed_back[..., 1:], source)
                x = (costs[..., :1] + costs[..., 1:] @ weight)[..., 0]
                return self.best_gain(x, self._lossless + scale * noise)

            return perron_each(fed_back[..., 1:], diagonal), improve

        return continuation(K, assess, steps=MOST_STEPS)[0]

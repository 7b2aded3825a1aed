"""The two halves of Hewer's iteration for small plants, one or a whole stack at a time.

X is held as its upper triangle x, with the diagonal first, and the second-moment operator as one
matrix on that. So one LU factorization prices a policy. Any array may have a first axis of members.
"""

from functools import cache
from typing import Self

import numpy as np

from .._util import EPS, Array
from ..linalg import perron_each, solve_each, triangle
from .start import next_slack

MOST_STEPS = 40  # of the continuation, and of Hewer's iteration
_EDGE = 1e-9  # a margin of stability from which Hewer's iteration can start


@cache
def _state_block(n: int, size: int) -> Array:
    """Each entry of X alone as the state block of a flat H, and then nothing."""
    return np.pad(triangle(n).basis, ((0, 1), (0, size - n), (0, size - n))).reshape(-1, size**2)


class Hewer:
    """Policy evaluation and improvement, through the Q-function

        H = inflation o (cost + [A B]' X [A B])

    where the inflation is 1 + variance on the inputs' block, and 1 elsewhere. H is affine in x, so
    it is tabulated once: a flat row for each entry of x, and a last row for the cost.
    """

    def __init__(self, plant: Array, cost: Array, variance: Array) -> None:
        *stack, n, size = plant.shape
        self.n, self.plant, self.cost, self.variance = n, plant, cost, variance
        self.triangle, self._stack = triangle(n), stack
        self.inflation = np.ones(cost.shape)
        self.inflation[..., n:, n:] += variance
        left, right = plant.take(self.triangle.rows, -2), plant.take(self.triangle.columns, -2)
        moved = left[..., None] * right[..., None, :]
        moved[..., n:, :, :] += moved[..., n:, :, :].mT  # an entry off the diagonal stands twice
        self._lossless = np.concatenate([moved, cost[..., None, :, :]], -3).reshape(
            *stack, -1, size**2
        )
        self._table = self._lossless * self.inflation.reshape(*stack, 1, -1)
        self._bellman = self._table - _state_block(n, size)  # H less X
        self._policy = np.zeros((*stack, size, n))
        self._policy[..., :n, :] = -self.triangle.identity

    def part(self, members: Array) -> Self:
        """The same for the members that are flagged."""
        variance = self.variance[members] if self.variance.ndim == 3 else self.variance
        return type(self)(self.plant[members], self.cost[members], variance)

    def policy(self, K: Array) -> Array:
        """P with [x; u] = -P x. The array is reused by the next call."""
        self._policy[..., self.n :, :] = K
        return self._policy

    def _under(self, K: Array, table: Array) -> Array:
        """The upper triangle of P' H P for each row of the table, as columns."""
        P = self.policy(K)
        left, right = P.take(self.triangle.rows, -1), P.take(self.triangle.columns, -1)
        pairs = left[..., :, None, :] * right[..., None, :, :]
        return (table @ pairs.reshape(*self._stack, table.shape[-1], -1)).mT

    def cost_of(self, K: Array, stages: Array | None = None) -> Array:
        """The cost-to-go of a policy; or, as columns, that of each column of other stage costs."""
        equations = self._under(K, self._bellman)
        if stages is None:
            return -solve_each(equations[..., :-1], equations[..., -1:])[..., 0]
        return -solve_each(equations[..., :-1], stages)

    def best_gain(self, x: Array, table: Array | None = None) -> Array:
        """Huu^-1 Hux."""
        n, size = self.plant.shape[-2:]
        rows = (self._table if table is None else table)[..., n * size :]
        H = (x[..., None, :] @ rows[..., :-1, :] + rows[..., -1:, :]).reshape(
            *self._stack, -1, size
        )
        return solve_each(H[..., n:], H[..., :n])

    def stabilized(self, K: Array) -> Array:
        """Continuation, as on large plants: improve K for as much variance as it tolerates."""
        (n, size), count = self.plant.shape[-2:], len(self.triangle.rows)
        inputs = triangle(size - n)
        entries = self.variance[..., inputs.rows, inputs.columns].reshape(-1, len(inputs.rows))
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
        slack, previous, searching = np.array(0.1), np.array(np.inf), np.array(True)
        for _ in range(MOST_STEPS):
            equations = self._under(K, table)
            costs = -solve_each(equations[..., :count], equations[..., count:])
            fed_back = added[..., :count] @ costs
            excess = perron_each(fed_back[..., 1:], diagonal)
            slack = next_slack(slack, 1 - excess / previous)
            searching, previous = searching & (excess > 1 - _EDGE) & (slack > 10 * EPS), excess
            if not searching.any():
                break
            scale = ((1 - slack) / np.maximum(excess, 1))[..., None, None]
            source = scale * (fed_back[..., :1] + added[..., count:])
            weight = solve_each(identity - scale * fed_back[..., 1:], source)
            x = (costs[..., :1] + costs[..., 1:] @ weight)[..., 0]
            better = self.best_gain(x, self._lossless + scale * noise)
            K = np.where(searching[..., None, None], better, K)
        return K

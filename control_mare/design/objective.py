"""The cost of a linear controller as a function of its matrices, for a descent on them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._util import TINY, Array, positive_definite
from ..linalg import Basis
from ..loops import ClosedLoop, Controller, Setup, cost_gradient

_DAMPING = 1e-3  # of the strongest state of a balanced controller, so that the weakest moves calmly
_RIDGE = 1e-9  # added to a unit diagonal, for the directions that a redundant state leaves free


@dataclass(eq=False)
class CostAndGradient:
    """The logarithm of the cost, its gradient, and the two factors of its Gauss-Newton Hessian."""

    value: float
    gradient: Array
    weight: Array  # on what the controller puts out
    moment: Array  # of what it reads
    order: int  # of the controller, whose state comes first in both

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        return _inverse(self.weight, self.order), _inverse(self.moment, self.order)

    def natural(self, gradient: Array) -> Array:
        """A gradient as a step, in a way that does not depend on units or coordinates."""
        return self._inverses[0] @ gradient @ self._inverses[1]

    def balanced(self, theta: Array) -> Array:
        """The same controller, with a state whose weight and moment are equal and diagonal."""
        order = self.order
        H, Z = (
            M[:order, :order] + _RIDGE * np.diag(M.diagonal()[:order])
            for M in (self.weight, self.moment)
        )
        if not (positive_definite(H) and positive_definite(Z)):
            return theta
        left, right = np.linalg.cholesky(H), np.linalg.cholesky(Z)
        _, values, directions = np.linalg.svd(left.T @ right)
        T = right @ directions.T / np.sqrt(values)
        rows, columns = (Basis(block_diag(T, np.eye(size - order))) for size in theta.shape)
        return rows.map(theta, columns)


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost as a function of theta = [[A, B], [C, D]], which gives [next state; command]."""

    setup: Setup

    def closed(self, theta: Array, discount: float = 1.0, quick: bool = False) -> ClosedLoop:
        controller = Controller.of(theta, self.setup.network.commands)
        return ClosedLoop(self.setup, controller, discount, quick)

    def cost_and_gradient(self, theta: Array, discount: float = 1.0) -> CostAndGradient | None:
        """The cost with each step discounted, and its gradient. None if it is not proved finite."""
        loop = self.closed(theta, discount, quick=True)
        if loop.margin() <= 0 or not 0 <= loop.cost < np.inf:
            return None
        (gradient, weight, moment), cost = cost_gradient(loop), max(loop.cost, TINY)
        return CostAndGradient(
            np.log(cost), gradient / cost, weight / cost, moment, loop.controller.order
        )


def _inverse(W: Array, order: int) -> Array:
    W = W + np.diag((np.arange(len(W)) < order) * _DAMPING * W.diagonal()[:order].max())
    sizes = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), np.inf))
    return (
        np.linalg.inv(W / sizes / sizes[:, None] + _RIDGE * np.eye(len(W))) / sizes / sizes[:, None]
    )

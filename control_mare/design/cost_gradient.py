"""The exact cost of a linear controller over lossy links, and its gradient."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._util import TINY, Array, block_diagonal, positive_definite
from ..linalg import Basis
from ..links import Channel
from ..loops import Arrivals, ClosedLoop, Controller, OpenLoop, Steps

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

    open: OpenLoop

    def closed(self, theta: Array, discount: float = 1.0, quick: bool = False) -> ClosedLoop:
        controller = Controller.of(theta, self.open.plant.B.shape[1])
        return ClosedLoop(self.open, controller, discount, quick)

    @cached_property
    def _outcomes(self) -> Steps:
        """The kinds of step, once for each of some equally likely outcomes of the random losses."""
        network = self.open.network
        steps, links = network.kinds[0], []
        outcomes = list(itertools.product(*map(_sigma_points, network.channels)))
        for arrivals, passed in zip(steps[:2], zip(*outcomes, strict=True), strict=True):
            shares = np.repeat(np.transpose(passed), len(steps.timing), axis=1)
            links.append(Arrivals(np.tile(arrivals.ages, len(outcomes)), shares[None]))
        return Steps(links[0], links[1], np.tile(steps.timing, len(outcomes)))

    def _ports(self, theta: Array) -> tuple[Array, Array, Array]:
        """The loop's matrix M, and the P and I in dM = P dtheta I, as (outcome, state of chain).

        They come from one step of the loop, with spare controller states that add to theta's output
        and record its input.
        """
        (n, m), (rows, columns) = self.open.plant.B.shape, theta.shape
        order, spare = rows - m, rows + columns
        extended = np.zeros((rows + spare, columns + spare))
        own_rows, own_columns = (np.r_[:order, order + spare : size] for size in extended.shape)
        extended[np.ix_(own_rows, own_columns)] = theta
        extended[own_rows, order + np.arange(rows)] = 1
        extended[order + rows + np.arange(columns), own_columns] = 1
        M = self.open.matrices(Controller.of(extended, m), self._outcomes).mean
        M = M.reshape(-1, self.open.network.states, *M.shape[1:])
        ports = n + order + np.arange(spare)
        out, into = np.delete(M, ports, axis=-2), np.delete(M, ports, axis=-1)
        return np.delete(out, ports, axis=-1), out[..., ports[:rows]], into[..., ports[rows:], :]

    def cost_and_gradient(self, theta: Array, discount: float = 1.0) -> CostAndGradient | None:
        """The cost with each step discounted, and its gradient. None if it is not proved finite."""
        loop = self.closed(theta, discount, quick=True)
        if loop.margin() <= 0 or not 0 <= loop.cost < np.inf:
            return None
        (M, P, I), cost = self._ports(theta), max(loop.cost, TINY)  # noqa: E741
        # H weighs what a step puts out, and Z is the second moment of what goes into it.
        shares = loop.switching.shares[0, :, None, None]
        H = block_diagonal(loop.cost_to_go.by_kind[0] / discount, shares * loop.weights[0])
        Z = block_diagonal(loop.covariance.by_kind[0] / shares, np.eye(self.open.noises))

        def total(stack: Array) -> Array:
            return stack.mean(axis=0).sum(axis=0)

        PH, ZI = 2 / cost * P.mT @ H, Z @ I.mT
        gradient, weight, moment = total(PH @ M @ ZI), total(PH @ P), total(shares * I @ ZI)
        return CostAndGradient(np.log(cost), gradient, weight, moment, loop.controller.order)


def _sigma_points(channel: Channel) -> list[Array]:
    """Equally likely arrivals with the true mean and covariance, which alone decide the cost."""
    spread = channel.gammas * np.sqrt(channel.variance.diagonal())
    moves = [spread * (channel.groups == k) for k in np.unique(channel.groups[spread > 0])]
    points = [
        channel.gammas + sign * len(moves) ** 0.5 * move for move in moves for sign in (1, -1)
    ]
    return points or [channel.gammas]


def _inverse(W: Array, order: int) -> Array:
    W = W + np.diag((np.arange(len(W)) < order) * _DAMPING * W.diagonal()[:order].max())
    sizes = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), np.inf))
    return (
        np.linalg.inv(W / sizes / sizes[:, None] + _RIDGE * np.eye(len(W))) / sizes / sizes[:, None]
    )

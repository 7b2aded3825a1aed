"""The exact cost of a linear controller over lossy links, and its gradient."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from .._util import TINY, Array, finite, positive_definite
from ..jump import RandomMatrix, jump_loop
from ..linalg import Basis, even_norms
from ..links import Channel
from ..loops import ClosedLoop, LinearController

_SOLVED = 1e-12  # the cost must resolve the last steps of a descent
_DAMPING = 1e-3  # of the strongest state of a balanced controller, so that the weakest moves calmly
_RIDGE = 1e-9  # added to a unit diagonal, for the directions that a redundant state leaves free


@dataclass(eq=False)
class Slope:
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

    loop: ClosedLoop  # whose controller is to be replaced
    weight: Array  # on [x; u]

    def closed(self, theta: Array) -> ClosedLoop:
        return replace(self.loop, controller=LinearController.of(theta, self.loop.actuator.signals))

    @cached_property
    def _outcomes(self) -> tuple[list[tuple[Array, ...]], Array]:
        """Equally likely arrivals on the two links, and the two delays in each state."""
        links = self.loop.actuator.channel, self.loop.sensor.channel
        delays = np.array(list(itertools.product(*(link.delays for link in links))))
        return list(itertools.product(*map(_sigma_points, links))), delays

    def _matrices(self, theta: Array) -> tuple[Array, Array, Array]:
        """M, from [z; noise] to [next z; x; u], and the P and I in dM = P dtheta I.

        Each is a stack over the outcomes and the chain's states. They come from one step of the
        loop, with spare controller states that add to theta's output and record its input.
        """
        (n, m), (rows, columns) = self.loop.B.shape, theta.shape
        order, spare = rows - m, rows + columns
        extended = np.zeros((rows + spare, columns + spare))
        own_rows, own_columns = (np.r_[:order, order + spare : size] for size in extended.shape)
        extended[np.ix_(own_rows, own_columns)] = theta
        extended[own_rows, order + np.arange(rows)] = 1
        extended[order + rows + np.arange(columns), own_columns] = 1
        loop = self.closed(extended)

        arrivals, delays = self._outcomes
        distinct, state = np.unique(delays, axis=0, return_inverse=True)
        z, noise = np.split(np.eye(loop.order + loop.noises), [loop.order])
        steps = []
        for (commands, readings), (a, s) in itertools.product(arrivals, distinct):
            links = loop.actuator.weighted(a, commands), loop.sensor.weighted(s, readings)
            ahead, u = loop.step(z, noise, *links)
            steps.append(np.concatenate([ahead, z[:n], u]))
        M = np.reshape(steps, (len(arrivals), len(distinct), *steps[0].shape))[:, state.ravel()]
        ports = n + order + np.arange(spare)
        out, into = np.delete(M, ports, axis=-2), np.delete(M, ports, axis=-1)
        return np.delete(out, ports, axis=-1), out[..., ports[:rows]], into[..., ports[rows:], :]

    def slope(self, theta: Array, discount: float = 1.0) -> Slope | None:
        """That of the cost with each step discounted, or None if it is not proved finite."""
        M, P, I = self._matrices(theta)  # noqa: E741
        d, chain = M.shape[-2] - len(self.weight), self.loop.chain
        certain = len(M) == 1  # the loop's matrices are then at hand already
        F = RandomMatrix.constant(M[0, :, :d, :d]) if certain else self.closed(theta).backward.F
        units = even_norms(finite(np.abs(M[..., :d, :d]).max(axis=(0, 1))))
        F = F._replace(mean=F.mean / discount**0.5, left=F.left / discount**0.5).in_basis(
            Basis(units)
        )
        backward, forward = jump_loop(F, chain), jump_loop(F.T, chain.reversed())
        if backward.certificate(backward.identity(), rtol=1e-3).side <= 0:
            return None

        shape, scale = backward.F.mean.shape, np.outer(units, units)
        paid, entering = M[..., d:, :d], M[..., :d, d:] / discount**0.5
        stage = (paid.mT @ self.weight @ paid).mean(axis=0).reshape(shape)
        added = (entering @ entering.mT).mean(axis=0).reshape(shape)
        X = chain.expected(backward.solve(stage * scale, rtol=_SOLVED)) / scale / discount
        Z = forward.chain.expected(forward.solve(added / scale, rtol=_SOLVED)) * scale
        H = np.array([block_diag(X_i, self.weight) for X_i in X.reshape(-1, d, d)])
        Z = np.array([block_diag(Z_i, np.eye(self.loop.noises)) for Z_i in Z.reshape(-1, d, d)])

        def mean(stack: Array) -> Array:
            return np.tensordot(chain.stationary, stack.mean(axis=0), 1)

        HM, order = H @ M, len(theta) - self.loop.actuator.signals
        cost = float(mean(M[..., d:].mT @ HM[..., d:]).trace())
        if not 0 <= cost < np.inf:
            return None
        cost = max(cost, TINY)
        gradient = 2 * mean(P.mT @ HM @ Z @ I.mT) / cost
        return Slope(
            np.log(cost), gradient, 2 * mean(P.mT @ H @ P) / cost, mean(I @ Z @ I.mT), order
        )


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

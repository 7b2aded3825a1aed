"""Descent of a loop's cost in all of its controller's matrices, theta = [[A, B], [C, D]].

It is limited-memory BFGS on the logarithm of the cost. That starts from the Gauss-Newton Hessian,
so no step depends on units or coordinates.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from .._util import TINY, Array, Report, positive_definite
from ..linalg import Basis
from ..loops import ClosedLoop, Controller, cost_gradient
from .continuation import log_cost

_MEMORY = 60  # steps whose curvature is remembered
_REBALANCE = 150  # steps
_HALVINGS = 30
_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the gradient promises
_CONVERGED = 1e-13  # a promised relative decrease at the level of rounding in the cost
_DAMPING = 1e-3  # of the strongest state of a balanced controller, so that the weakest moves calmly
_RIDGE = 1e-9  # added to a unit diagonal, for the directions that a redundant state leaves free


class Slope:
    """The gradient of a stable loop's log cost, in the entries of theta that may change."""

    def __init__(self, loop: ClosedLoop) -> None:
        gradient, weight, moment = cost_gradient(loop)
        cost, order = loop.cost + TINY, loop.controller.order
        self._free = np.ones(gradient.shape)
        if loop.network.on_time and loop.plant.D.any():  # feedthrough would close an algebraic loop
            self._free[order:, order : order + len(loop.plant.D)] = 0
        self.gradient, self.factors = gradient / cost * self._free, (weight / cost, moment)
        self._left, self._right = (_damped_inverse(M, order) for M in self.factors)
        # The relative decrease that a Gauss-Newton step would bring.
        self.promised = float(np.vdot(self.gradient, self._natural(self.gradient))) / 2

    def _natural(self, gradient: Array) -> Array:
        """A gradient times the inverse of the Gauss-Newton Hessian."""
        return self._left @ gradient @ self._right * self._free

    def step(self, history: deque[tuple[Array, Array]]) -> Array:
        """By Nocedal's two loops over the last steps, and the changes in the gradient."""
        q, shares = self.gradient, []
        for step, change in reversed(history):
            shares.append(np.vdot(step, q) / np.vdot(step, change))
            q = q - shares[-1] * change
        q = self._natural(q)
        if history:
            step, change = history[-1]
            q = q * np.vdot(step, change) / np.vdot(change, self._natural(change))
        for (step, change), share in zip(history, reversed(shares), strict=True):
            q = q + (share - np.vdot(change, q) / np.vdot(step, change)) * step
        return -q


def descend(loop: ClosedLoop, steps: int, report: Report) -> ClosedLoop:
    """The loop under a better controller. One with no finite cost stays as it is."""
    if (value := log_cost(loop)) == np.inf:
        return loop
    slope, history = Slope(loop), deque[tuple[Array, Array]](maxlen=_MEMORY)
    for count in range(steps):
        # The descent drifts toward ill-conditioned coordinates for the controller's state.
        if count % _REBALANCE == 0 or not history:
            same = _balanced(loop, slope)
            if (same_value := log_cost(same)) < np.inf:
                loop, value, slope = same, same_value, Slope(same)
                history.clear()
        if slope.promised < _CONVERGED:
            break
        if found := _along(loop, value, slope.gradient, slope.step(history)):
            before, (loop, value, step) = slope, found
            slope = Slope(loop)
            if np.vdot(step, change := slope.gradient - before.gradient) > 0:
                history.append((step, change))
            report("cost" if loop.discount == 1 else "discounted cost", loop.cost)
        elif history:
            history.clear()
        else:
            break
    return loop


def _along(
    loop: ClosedLoop, value: float, gradient: Array, step: Array
) -> tuple[ClosedLoop, float, Array] | None:
    """Armijo's rule: the first loop with a clearly lower log cost, that value, and the step."""
    for _ in range(_HALVINGS):
        there = _under(loop, loop.controller.theta + step)
        decrease = -float(np.vdot(gradient, step))
        if (lower := log_cost(there)) <= value - _SUFFICIENT * decrease:
            return there, lower, step
        if decrease < _CONVERGED:
            break
        step = step / (2 if lower < np.inf else 4)
    return None


def _under(loop: ClosedLoop, theta: Array) -> ClosedLoop:
    return replace(loop, controller=Controller.of(theta, loop.network.commands))


def _balanced(loop: ClosedLoop, slope: Slope) -> ClosedLoop:
    """The same controller, with a state whose weight and moment are equal and diagonal."""
    theta, order = loop.controller.theta, loop.controller.order
    H, Z = (M[:order, :order] + _RIDGE * np.diag(M.diagonal()[:order]) for M in slope.factors)
    if not (positive_definite(H) and positive_definite(Z)):
        return loop
    left, right = np.linalg.cholesky(H), np.linalg.cholesky(Z)
    _, values, directions = np.linalg.svd(left.T @ right)
    T = right @ directions.T / np.sqrt(values)
    rows, columns = (Basis(block_diag(T, np.eye(size - order))) for size in theta.shape)
    return _under(loop, rows.map(theta, columns))


def _damped_inverse(W: Array, order: int) -> Array:
    W = W + np.diag((np.arange(len(W)) < order) * _DAMPING * W.diagonal()[:order].max())
    sizes = np.sqrt(np.where(W.diagonal() > 0, W.diagonal(), np.inf))
    unit = sizes * sizes[:, None]
    return np.linalg.inv(W / unit + _RIDGE * np.eye(len(W))) / unit

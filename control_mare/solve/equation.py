"""The Riccati equation as the verifier sees it, whichever backend holds its loop."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from .._util import EPS, Array, random_signs, symmetric
from ..jump import NO_MEMORY, JumpLoop
from .frame import Frame
from .problem import Problem
from .q_function import QFunction, Step

_DRAWS = 2  # of rounding errors in the data


class Equation(QFunction, ABC):
    """A Q-function with a backend, which solves with the second-moment operator L of a gain."""

    has_bounds = True  # whether a member's own residual bounds its error in the caller's units
    noise: tuple[Array, ...] = ()
    chain = NO_MEMORY

    def __init__(self, plant: Array, cost: Array, variance: Array, units: Array) -> None:
        """The caller's [x; u] is ``units`` times ours."""
        *stack, n, size = plant.shape
        self.n, self.plant, self.cost, self.variance, self.units = n, plant, cost, variance, units
        self.inflation, self.identity = np.ones(cost.shape), np.eye(n)
        self.inflation[..., n:, n:] += variance
        self._policy = np.zeros((*stack, size, n))
        self._policy[..., :n, :] = -self.identity

    @abstractmethod
    def solve(self, K: Array, W: Array) -> Array:
        """Y = L(Y) + W, for each W along a first axis of cases."""

    @abstractmethod
    def certify(self, step: Step, scales: Array, guess: Array | None = None) -> tuple[Array, Any]:
        """A Y that the step's loop decreases by about diag(scales), and whether it is proved."""

    def unwhitened(self) -> "tuple[Equation, Frame | None]":
        """This equation in the caller's coordinates, up to units, and any frame that leads here."""
        return self, None

    def scales(self, X: Array) -> Array:
        """Each state's own scale in X, squared."""
        return X.diagonal(0, -2, -1) + self.cost.diagonal(0, -2, -1)[..., : self.n]

    def policy(self, K: Array) -> Array:
        """P with [x; u] = -P x. The array is reused by the next call."""
        self._policy[..., self.n :, :] = K
        return self._policy

    def input_rows(self, dX: Array) -> Array:
        """The change in [Hux Huu] that a change in X causes."""
        n, ahead = self.n, self.ahead(dX)
        rows = sum(M[..., n:].mT @ ahead @ M for M in (self.plant, *self.noise))
        return self.inflation[..., n:, :] * rows

    def refined(self, step: Step, dX: Array | None = None) -> Step:
        """A step, or the one that is dX away, with an accurate gain and residual."""
        return self.step(step.X if dX is None else step.X + dX, wide=True)

    def roundings(self) -> tuple[Array, Array]:
        """Some draws of one rounding error in each entry of the plant and the cost."""
        n, size = self.plant.shape[-2:]
        errors = relative_roundings(self.plant.ndim, n + size, size)
        d_plant, d_cost = errors[..., :n, :] * self.plant, errors[..., n:, :] * self.cost
        # Random signs can miss the null space of a singular cost, which its diagonal cannot.
        d_cost[0] = EPS / 2 * self.cost * np.eye(size)
        return d_plant, symmetric(d_cost)


class FactoredEquation(Equation):
    """One plant of any size, with a factorized loop that is close to those asked about."""

    _white: Frame | None

    def __init__(self, problem: Problem, loop: JumpLoop) -> None:
        if problem.is_coupled:  # the caller gets only the mean X, so each is judged as it is here
            problem = replace(problem, origin=None)
        self._problem, self._loop = problem, loop
        self._scaled, self._white = problem.whitened or (problem, None)
        self.noise, self.chain = problem.noise, problem.chain
        self.has_bounds = not (self._white or problem.noise or problem.is_coupled)
        super().__init__(problem.plant, problem.cost, problem.channel.variance, self._scaled.units)

    def solve(self, K: Array, W: Array) -> Array:
        return np.array([self._loop.solve(case, rtol=1e-6) for case in W])

    def certify(self, step: Step, scales: Array, guess: Array | None = None) -> tuple[Array, Any]:
        # The gain counts as it is rounded on its way back to the caller.
        K = self._white.gain(self._white.restore_gain(step.K)) if self._white else step.K
        loop = self._problem.jump_loop(K) if K.ndim > 2 else self._problem.loop(K)
        side, Y = loop.certificate(
            scales[..., None] * self.identity, nearby=self._loop, guess=guess
        )
        return Y, np.bool_(side > 0)

    def scales(self, X: Array) -> Array:
        return self._problem.sizes(X) ** 2

    def refined(self, step: Step, dX: Array | None = None) -> Step:
        problem = self._problem
        return problem.recompute_precisely(step if dX is None else problem.step(step.X + dX))

    def unwhitened(self) -> tuple[Equation, Frame | None]:
        return (
            (FactoredEquation(self._scaled, self._loop), self._white)
            if self._white
            else (self, None)
        )

    def roundings(self) -> tuple[Array, Array]:
        d_plants, d_costs = map(list, super().roundings())
        if self._white:  # the data were rounded as the caller gave them, and again here
            for d_plant, d_cost in zip(*self.unwhitened()[0].roundings(), strict=True):
                moved = self._problem.with_maps(d_plant, d_cost).in_frame(self._white)
                d_plants.append(moved.plant)
                d_costs.append(moved.cost)
        return np.array(d_plants), np.array(d_costs)


def relative_roundings(ndim: int, rows: int, columns: int) -> Array:
    """Draws of half a unit in the last place with random signs, the same for each member."""
    return EPS / 2 * random_signs((_DRAWS, *[1] * (ndim - 2), rows, columns))

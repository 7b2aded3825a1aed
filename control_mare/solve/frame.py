"""Coordinates in which X and B'XB + omega are close to the identity.

Beside gamma_c, or with a Jordan block, X can span more orders of magnitude than double precision
holds, along directions that no change of units lines up with. In these coordinates it does not.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..arrays import Array, symmetric
from ..linalg import precise
from .problem import Problem, Step, input_sizes


@dataclass(frozen=True, eq=False)
class Frame:
    """The problem ``source`` in the coordinates x = T z and u = E v."""

    source: Problem
    T: Array
    E: Array

    @cached_property
    def problem(self) -> Problem:
        return self.transform(self.source)

    @cached_property
    def _inverses(self) -> tuple[Array, Array]:
        return self._solve(self.T, precise.exact(np.eye(len(self.T)))), np.linalg.inv(self.E)

    def transform(self, problem: Problem) -> Problem:
        """Change coordinates with extra digits, so that this adds no error of its own."""
        n, m = problem.B.shape
        V = np.block([[self.T, np.zeros((n, m))], [np.zeros((m, n)), self.E]])
        plant = precise.exact(np.hstack([problem.A, problem.B]))
        AB = self._solve(self.T, precise.product(plant, V))
        W = symmetric(np.add(*precise.congruence(V, precise.exact(problem.cost))))
        return Problem(AB[:, :n], AB[:, n:], W[:n, :n], W[n:, n:], W[:n, n:], problem.channel)

    def whitened(self, step: Step) -> tuple[Self, Array]:
        """A frame that evens out the step's X and M, and that X in the new frame."""
        T = _whitening(step.X)
        shared = self.source.channel.shared
        E = _whitening(step.M) if shared else np.diag(1 / input_sizes(step.M))
        return type(self)(self.source, self.T @ T, self.E @ E), symmetric(T.T @ step.X @ T)

    def restore_cost(self, X: Array) -> Array:
        return symmetric(self._inverses[0].T @ X @ self._inverses[0])

    def restore_weight(self, omega: Array) -> Array:
        return symmetric(self._inverses[1].T @ omega @ self._inverses[1])

    def restore_gain(self, K: Array) -> Array:
        return self.E @ K @ self._inverses[0]

    @staticmethod
    def _solve(T: Array, right: precise.Pair) -> Array:
        result = np.linalg.solve(T, np.add(*right))
        for _ in range(3):
            left_over = precise.add(right, precise.product(precise.exact(-T), result))
            result = result + np.linalg.solve(T, np.add(*left_over))
        return result


def _whitening(M: Array) -> Array:
    """V with V'MV = I, as far as rounding in M lets its small eigenvalues be trusted."""
    sizes = input_sizes(M)
    values, vectors = np.linalg.eigh(M / sizes / sizes[:, None])
    return vectors / np.sqrt(np.maximum(values, 1e-10)) / sizes[:, None]

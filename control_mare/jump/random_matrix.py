"""A matrix that depends on which packets arrive, known by its first two moments."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._util import Array, symmetric
from ..linalg import Basis


class RandomMatrix(NamedTuple):
    """M = mean + left diag(delta) right, where delta has mean zero and covariance ``variance``.

    The three factors may be stacks, with one matrix for each state of a chain.
    """

    mean: Array
    left: Array
    right: Array
    variance: Array

    @classmethod
    def constant(cls, M: Array) -> Self:
        return cls(M, M[..., :0], M[..., :0, :], np.zeros((0, 0)))

    def congruence(self, Y: Array) -> Array:
        """E[M' Y M]: one step of a second moment."""
        result = self.mean.mT @ Y @ self.mean
        if self.variance.size:
            result += self.spread(Y)
        return symmetric(result)

    def spread(self, Y: Array) -> Array:
        """What the random part adds to E[M' Y M]."""
        return self.right.mT @ (self.variance * (self.left.mT @ Y @ self.left)) @ self.right

    @property
    def T(self) -> Self:
        return type(self)(self.mean.mT, self.right.mT, self.left.mT, self.variance)

    def state(self, index: Any) -> Self:
        """A member of the stack, or several."""
        return type(self)(self.mean[index], self.left[index], self.right[index], self.variance)

    def part(self, rows: Any, columns: Any) -> Self:
        """A submatrix, without the entries of delta that do not touch it."""
        left, right = self.left[..., rows, :], self.right[..., columns]
        stack = tuple(range(left.ndim - 2))
        used = left.any(axis=(*stack, -2)) & right.any(axis=(*stack, -1))
        used &= self.variance.diagonal() > 0
        mean, variance = self.mean[..., rows, :][..., columns], self.variance[np.ix_(used, used)]
        return type(self)(mean, left[..., used], right[..., used, :], variance)

    def in_basis(self, basis: Basis) -> Self:
        """A square one in other coordinates."""
        left, right = self.left, self.right
        if self.variance.size:
            left, right = basis.map(left), Basis(np.ones(len(self.variance))).map(right, basis)
        return type(self)(basis.map(self.mean, basis), left, right, self.variance)

    def magnitude(self) -> Array:
        """A bound on the root mean square of each entry."""
        spread = np.sqrt(self.variance.diagonal(0, -2, -1))[..., None, :]
        return np.abs(self.mean) + (np.abs(self.left) * spread) @ np.abs(self.right)

"""Changes of coordinates that add no error of their own."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .._util import TINY, Array, symmetric
from . import precise
from .scaling import power_of_two

_TRUSTED = 1e-10  # a smaller eigenvalue of a form with a unit diagonal may be rounding error


@dataclass(frozen=True, eq=False)
class Basis:
    """New coordinates z, with x = T z.

    A vector T is a change of units by powers of two, which is exact. A matrix T is applied with
    extra digits.
    """

    T: Array

    @classmethod
    def scaling(cls, diagonal: Array) -> Self:
        """The units in which a quadratic form with this diagonal has one near 1."""
        return cls(1 / power_of_two(np.sqrt(np.abs(diagonal) + TINY)))

    @classmethod
    def whitening(cls, Y: Array) -> Self:
        """The coordinates in which the form Y is the identity, up to signs and rounding."""
        units = cls.scaling(Y.diagonal())
        values, vectors = np.linalg.eigh(units.form(Y))
        return units.then(cls(vectors / np.sqrt(np.maximum(np.abs(values), _TRUSTED))))

    @property
    def matrix(self) -> Array:
        return np.diag(self.T) if self.T.ndim == 1 else self.T

    @cached_property
    def inverse(self) -> Self:
        """The way back."""
        if self.T.ndim == 1:
            return type(self)(1 / self.T)
        return type(self)(self._solve(precise.exact(np.eye(len(self.T)))))

    def then(self, other: Self) -> Self:
        """This change followed by another."""
        if self.T.ndim == other.T.ndim == 1:
            return type(self)(self.T * other.T)
        return type(self)(self.matrix @ other.matrix)

    def map(self, M: Array, source: Self | None = None) -> Array:
        """T^-1 M U: a linear map into these coordinates, from those of the basis U, if any."""
        if self.T.ndim == 1 and (source is None or source.T.ndim == 1):
            return (M if source is None else M * source.T) / self.T[:, None]
        pair = precise.exact(M)
        return self._solve(pair if source is None else precise.product(pair, source.matrix))

    def form(self, W: Array, other: Self | None = None) -> Array:
        """T' W T for a symmetric W, or T' W U for a form between these coordinates and others."""
        second = other or self
        if self.T.ndim == second.T.ndim == 1:
            return W * second.T * self.T[:, None]
        high, low = precise.product(precise.exact(W), second.matrix)
        result = np.add(*precise.product((high.mT, low.mT), self.matrix)).mT
        return result if other else symmetric(result)

    def _solve(self, right: precise.Pair) -> Array:
        """T^-1 right, by iterative refinement."""
        T = self.matrix
        result = np.linalg.solve(T, np.add(*right))
        for _ in range(3):
            left_over = precise.add(right, precise.product(precise.exact(-T), result))
            result = result + np.linalg.solve(T, np.add(*left_over))
        return result

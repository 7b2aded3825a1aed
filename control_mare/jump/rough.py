"""A quick, rough solver for a large loop that is well inside its stable region.

Newton's method solves for corrections, and a proof of stability is checked by direct arithmetic,
so neither needs more than a few digits. Smith's squaring in single precision gives those by matrix
products alone, several times quicker than an eigenvalue decomposition.
"""

from collections.abc import Callable

import numpy as np

from .._util import Array, norm, symmetric
from ..linalg import Stein
from .memoryless import TENSOR_INPUTS, SecondMoment

ROUGH_ORDER = 80  # the order from which products beat eigenvectors
_SQUARINGS = 11  # so the mean loop must die out in about 2,000 steps
_NEGLIGIBLE = 3e-3  # the norm of a power of A, whose square is the error of the series
_TRANSIENT = 30  # growth of the powers, in norm, beyond which too few digits are left
_MARGIN = 0.02  # of stability; closer to the edge, the feedback magnifies the error too much


class _SingleStein(Stein):
    """Y = sum of (A^k)' W A^k, at r = 1, from the powers A, A^2, A^4, ...

    Each k is split into a short step, from the first powers, and a long one, from the others. The
    short steps of B and the long ones of K are thin, and give all the Markov parameters K A^k B.
    """

    def __init__(self, powers: list[Array], last_norm: float, B: Array, K: Array) -> None:
        (n, m), self.radius = B.shape, last_norm ** (2 / 2 ** len(powers))  # an upper bound
        split = min((n // m).bit_length() - 1, (len(powers) + 1) // 2)
        self._short, self._long = powers[:split], powers[split:]
        self._B, self._K, self._m = B.astype(np.float32), K.astype(np.float32), m
        for power in self._short:
            self._B = np.hstack([self._B, power @ self._B])
        for power in self._long:
            self._K = np.concatenate([self._K, self._K @ power])

    def solve(self, W: Array, r: float = 1.0) -> Array:
        size = norm(W) or 1.0
        Y = _series(self._short + self._long, (W / size).astype(np.float32))
        return size * symmetric(Y).astype(float)

    def coupling_tensor(self, B: Array, K: Array, r: float) -> Array:
        m, product = self._m, (self._K @ self._B).astype(float)
        markov = product.reshape(len(product) // m, m, -1, m).swapaxes(1, 2).reshape(-1, m * m)
        return (markov.T @ markov).reshape(m, m, m, m)

    def solve_coupled(
        self, W: Array, B: Array, K: Array, close: Callable[[Array], Array], r: float
    ) -> Array:
        m, n, size = self._m, len(W), norm(W) or 1.0
        Y = _series(self._long, (W / size).astype(np.float32))
        BYB = self._B.reshape(-1, m).T @ (Y @ self._B).reshape(-1, m)
        Z = close(symmetric(BYB.astype(float))).astype(np.float32)
        Y += self._K.T @ (Z @ self._K.reshape(-1, m, n)).reshape(-1, n)
        return size * symmetric(_series(self._short, Y)).astype(float)


def _series(powers: list[Array], Y: Array) -> Array:
    for power in powers:
        Y += power.T @ Y @ power
    return Y


def rough_loop(Abar: Array, B: Array, K: Array, variance: Array) -> SecondMoment:
    """The loop with the rough solver, for r = 1 alone, or the usual one where that will not do."""
    n, m = B.shape
    if n >= ROUGH_ORDER and m <= TENSOR_INPUTS:
        powers = [Abar.astype(np.float32)]
        while len(powers) <= _SQUARINGS and (size := norm(powers[-1])) < _TRANSIENT * n**0.5:
            if size < _NEGLIGIBLE:
                stein = _SingleStein(powers[:-1], size, B, K)
                loop = SecondMoment(Abar, B, K, variance, stein=stein)
                if loop.margin() > _MARGIN:
                    return loop
                break
            powers.append(powers[-1] @ powers[-1])
    return SecondMoment(Abar, B, K, variance)

"""The Stein equation r Y = A' Y A + W, for many symmetric W and any r > rho(A)^2."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from .._util import EPS, LARGE, Array, finite, norm, symmetric
from . import dense

# Solving in an eigenbasis loses up to the square of its condition number.
_CONDITION_LIMIT = 1e4

_Map = Callable[[Array], Array]


class Stein(ABC):
    """A factorization of A that serves every solve."""

    eigenvalues: Array

    @cached_property
    def radius(self) -> float:
        """rho(A)^2, which r must exceed."""
        return float(np.abs(self.eigenvalues).max()) ** 2

    @abstractmethod
    def solve(self, W: Array, r: float = 1.0) -> Array:
        """Y for one matrix W, or for each in a stack."""

    def coupling(self, B: Array, K: Array, r: float) -> _Map:
        """The map Z -> B' solve(K' Z K) B."""
        return lambda Z: B.T @ self.solve(K.T @ Z @ K, r) @ B

    def coupling_tensor(self, B: Array, K: Array, r: float) -> Array | None:
        """The coupling as T, with the value sum of T[a, i, b, j] Z[a, b], if that is cheap."""
        return None

    def solve_coupled(self, W: Array, B: Array, K: Array, close: _Map, r: float) -> Array:
        """solve(W + K' Z K), where Z = close(B' solve(W) B)."""
        Y = self.solve(W, r)
        return Y + self.solve(K.T @ close(B.T @ Y @ B) @ K, r)


class EigenStein(Stein):
    """In an eigenbasis the equation is a division, entry by entry.

    Conjugate rows of the modal solution give conjugate terms, so a large A keeps one per pair.
    """

    def __init__(self, eigenvalues: Array, V: Array, V_inverse: Array) -> None:
        self.eigenvalues, self._V, self._V_inverse = eigenvalues, V, V_inverse
        self._into, self._back, kept = V.T, V_inverse.T, eigenvalues
        if len(V) >= LARGE:
            half = eigenvalues.imag >= 0
            twice = 1 + (eigenvalues.imag[half] > 0)
            self._into, self._back, kept = V.T[half], V_inverse[half].T * twice, eigenvalues[half]
        self._products = kept[:, None] * eigenvalues
        self._last_kernel: tuple[float, Array] | None = None

    def _kernel(self, r: float) -> Array:
        if self._last_kernel is None or self._last_kernel[0] != r:
            self._last_kernel = r, 1 / (r - self._products)
        return self._last_kernel[1]

    def solve(self, W: Array, r: float = 1.0) -> Array:
        return self._restore((self._into @ W @ self._V) * self._kernel(r))

    def _restore(self, modal: Array) -> Array:
        return symmetric((self._back @ (modal @ self._V_inverse)).real)

    def coupling(self, B: Array, K: Array, r: float) -> _Map:
        into, right, kernel = self._into @ K.T, K @ self._V, self._kernel(r)
        back, out = B.T @ self._back, self._V_inverse @ B
        return lambda Z: (back @ (((into @ Z @ right) * kernel) @ out)).real

    def solve_coupled(self, W: Array, B: Array, K: Array, close: _Map, r: float) -> Array:
        kernel = self._kernel(r)
        modal = (self._into @ W @ self._V) * kernel
        Z = close((B.T @ self._back @ modal @ (self._V_inverse @ B)).real)
        return self._restore(modal + (self._into @ K.T @ Z @ (K @ self._V)) * kernel)

    def scaled(self, factor: float) -> Self:
        """The solver of r Y = factor A' Y A + W."""
        other = copy(self)
        other._products, other._last_kernel = factor * self._products, None
        return other

    def thin_solve(self, K: Array, B: Array, r: float) -> _Map:
        """The map Z -> solve(Z K + K' Z') B, in O(n^2) operations if K and B are thin."""
        into, right, out = self._into @ K.T, K @ self._V, self._V_inverse @ B

        def apply(Z: Array) -> Array:
            modal = np.hstack([self._into @ Z, into]) @ np.concatenate([right, Z.T @ self._V])
            return (self._back @ ((modal * self._kernel(r)) @ out)).real

        return apply

    def coupling_tensor(self, B: Array, K: Array, r: float) -> Array:
        m = len(K)
        left = (self._into @ K.T)[:, :, None] * (self._back.T @ B)[:, None]
        right = (K @ self._V).T[:, :, None] * (self._V_inverse @ B)[:, None]
        T = left.reshape(-1, m * m).T @ (self._kernel(r) @ right.reshape(-1, m * m))
        return T.real.reshape(m, m, m, m)


class SchurStein(Stein):
    """Kitagawa's substitution on the complex Schur form: the slowest, and backward stable."""

    def __init__(self, A: Array) -> None:
        A, _, _, d, _ = lapack.dgebal(finite(A), scale=1)
        self._T, U = scipy.linalg.schur(A, output="complex")
        self._into, self._back = d[:, None] * U, U.conj().T / d
        self.eigenvalues = self._T.diagonal()

    def solve(self, W: Array, r: float = 1.0) -> Array:
        T, n = self._T, len(self._T)
        TH, shifted = (np.array(T.conj().T, order="F") for _ in range(2))
        negligible, diagonal = EPS**2 * r / (norm(T) + 1), np.einsum("ii->i", shifted)
        # Y[j] holds column j of every matrix in the stack, and ahead[:, j] holds T^H times those.
        Y = np.moveaxis(self._into.conj().T @ W @ self._into, -1, 0).reshape(n, -1, n).copy()
        ahead = np.zeros((Y[0].size, n), dtype=complex, order="F")
        for j, pole in enumerate(self.eigenvalues.tolist()):
            known = blas.zgemv(1, ahead, T[:, j], 1, Y[j].ravel()).reshape(-1, n).T
            if abs(pole) > negligible:  # (r - pole T^H) y = known
                diagonal[:] = TH.diagonal() - r / pole
                column = blas.ztrsm(-1 / pole, shifted, known, lower=1)
            else:
                column = known / r
            Y[j], ahead[:, j] = column.T, blas.zgemm(1, TH, column).T.ravel()
        Y = np.moveaxis(Y, 0, -1).reshape(W.shape)
        return symmetric((self._back.conj().T @ Y @ self._back).real)


class SquaringStein(Stein):
    """Smith's squaring, which needs no eigenvectors. Where its series diverges, Schur's form."""

    def __init__(self, A: Array, eigenvalues: Array) -> None:
        self.eigenvalues, self._A = eigenvalues, A
        self._squares: tuple[float, list[Array]] | None = None

    @cached_property
    def _schur(self) -> Stein:
        return SchurStein(self._A)

    def _powers(self, r: float) -> list[Array]:
        if self._squares is None or self._squares[0] != r:
            powers = [self._A / r**0.5]
            while not norm(power := powers[-1] @ powers[-1]) < EPS:
                if len(powers) > 64:
                    raise np.linalg.LinAlgError("the powers of the closed loop do not decay")
                powers.append(power)
            self._squares = r, powers
        return self._squares[1]

    def solve(self, W: Array, r: float = 1.0) -> Array:
        if not r > self.radius:
            return self._schur.solve(W, r)
        Y = W / r
        for power in self._powers(r):
            Y = Y + power.T @ Y @ power
        return symmetric(Y)


def factor_stein(A: Array, careful: bool = False) -> Stein:
    """The quickest factorization that suits A, or the most accurate one."""
    if careful:
        return SchurStein(A)
    eigenvalues, V = dense.eigenvectors(A)
    with suppress(np.linalg.LinAlgError):
        V_inverse = dense.inverse(V)
        if np.abs(V_inverse).max() < _CONDITION_LIMIT:
            return EigenStein(eigenvalues, V, V_inverse)
    return SquaringStein(A, eigenvalues)

"""The Stein equation r Y = A' Y A + W, for many symmetric W and any r > rho(A)^2."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotResultWarning

from ..arrays import EPS, Array, norm, symmetric

# Solving in an eigenbasis loses up to the square of its condition number.
_CONDITION_LIMIT = 1e4


class Stein(ABC):
    """A factorization of A that serves every solve."""

    eigenvalues: Array

    @cached_property
    def floor(self) -> float:
        """rho(A)^2, which r must exceed."""
        return float(np.abs(self.eigenvalues).max()) ** 2

    @abstractmethod
    def solve(self, W: Array, r: float = 1.0) -> Array:
        """Y for one matrix W, or for each in a stack."""

    def coupling(self, B: Array, K: Array, r: float) -> Callable[[Array], Array]:
        """The map Z -> B' solve(K' Z K) B."""
        return lambda Z: B.T @ self.solve(K.T @ Z @ K, r) @ B

    def solve_coupled(self, W: Array, B: Array, K: Array, close: Callable[[Array], Array]) -> Array:
        """solve(W + K' Z K), where Z = close(B' solve(W) B)."""
        Y = self.solve(W)
        return Y + self.solve(K.T @ close(B.T @ Y @ B) @ K)


class EigenStein(Stein):
    """In an eigenbasis the equation is a division, entry by entry.

    Conjugate rows of the modal solution give conjugate terms, so only one of each pair is kept.
    """

    def __init__(self, eigenvalues: Array, V: Array, V_inverse: Array) -> None:
        half = eigenvalues.imag >= 0
        twice = 1 + (eigenvalues.imag[half] > 0)
        self.eigenvalues, self._V, self._V_inverse = eigenvalues, V, V_inverse
        self._into, self._back = V.T[half], V_inverse[half].T * twice
        self._products = eigenvalues[half, None] * eigenvalues
        self._unit_kernel = 1 / (1 - self._products)

    def _kernel(self, r: float) -> Array:
        return self._unit_kernel if r == 1 else 1 / (r - self._products)

    def solve(self, W: Array, r: float = 1.0) -> Array:
        return self._restore((self._into @ W @ self._V) * self._kernel(r))

    def _restore(self, modal: Array) -> Array:
        return symmetric((self._back @ (modal @ self._V_inverse)).real)

    def coupling(self, B: Array, K: Array, r: float) -> Callable[[Array], Array]:
        into, right, kernel = self._into @ K.T, K @ self._V, self._kernel(r)
        back, out = B.T @ self._back, self._V_inverse @ B
        return lambda Z: (back @ (((into @ Z @ right) * kernel) @ out)).real

    def solve_coupled(self, W: Array, B: Array, K: Array, close: Callable[[Array], Array]) -> Array:
        modal = (self._into @ W @ self._V) * self._unit_kernel
        Z = close((B.T @ self._back @ modal @ (self._V_inverse @ B)).real)
        return self._restore(modal + (self._into @ K.T @ Z @ (K @ self._V)) * self._unit_kernel)

    def coupling_tensor(self, B: Array, K: Array, r: float) -> Array:
        """The coupling as an array T, whose value at Z is the sum of T[a, i, b, j] Z[a, b]."""
        m = len(K)
        left = (self._into @ K.T)[:, :, None] * (self._back.T @ B)[:, None]
        right = (K @ self._V).T[:, :, None] * (self._V_inverse @ B)[:, None]
        T = left.reshape(-1, m * m).T @ (self._kernel(r) @ right.reshape(-1, m * m))
        return T.real.reshape(m, m, m, m)


class SquaringStein(Stein):
    """The series for Y, summed by repeated squaring. It needs no eigenvectors."""

    def __init__(self, A: Array, eigenvalues: Array) -> None:
        self.eigenvalues, self._A = eigenvalues, A
        self._squares: tuple[float, list[Array]] | None = None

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
        Y = W / r
        for power in self._powers(r):
            Y = Y + power.T @ Y @ power
        return symmetric(Y)


class SchurStein(Stein):
    """slycot's back substitution on the Schur form: the slowest, and backward stable."""

    def __init__(self, A: Array) -> None:
        A, (d, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
        self._units = np.outer(d, d)
        self._T, self._U = scipy.linalg.schur(A)
        self.eigenvalues = np.linalg.eigvals(self._T)

    def solve(self, W: Array, r: float = 1.0) -> Array:
        if W.ndim > 2:
            return np.array([self.solve(one, r) for one in W])
        with warnings.catch_warnings(action="ignore", category=SlycotResultWarning):
            Y, scale = slycot.sb03md57(
                self._T / r**0.5, self._U.copy(), -W * self._units / r, dico="D", fact="F"
            )[2:4]
        return symmetric(Y) / (scale * self._units)


def factor_stein(A: Array, careful: bool = False) -> Stein:
    """The quickest factorization that suits A, or the most accurate one."""
    if careful:
        return SchurStein(A)
    eigenvalues, V = np.linalg.eig(A)
    try:
        V_inverse = np.linalg.inv(V)
    except np.linalg.LinAlgError:
        return SquaringStein(A, eigenvalues)
    if np.abs(V_inverse).max() < _CONDITION_LIMIT:
        return EigenStein(eigenvalues, V, V_inverse)
    return SquaringStein(A, eigenvalues)

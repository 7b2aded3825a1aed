"""Factorizations of one matrix, with little call overhead, or of a stack of unrelated ones.

For a small matrix, numpy's wrappers cost several times the arithmetic, so LAPACK is called
directly. A large one stays with numpy: scipy has its own BLAS threads, and the two pools slow
each other down when calls alternate.
"""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._util import LARGE, Array, norm, positive_definite, read_only

_ONE_THREAD = 4000  # entries of a linear system, up to which LAPACK starts no threads


def everywhere(flags: Any) -> bool:
    """``flags.all()``, which costs as much as a small solve where there is one flag."""
    return bool(flags.all() if flags.ndim else flags)


@lru_cache(maxsize=8)
def identity(n: int) -> Array:
    """``np.eye(n)``, which costs as much again."""
    return read_only(np.eye(n))


def solve(M: Array, right: Array) -> Array:
    """M^-1 right. A singular M raises LinAlgError, but a singular member of a stack gets NaN."""
    if M.ndim == 2:
        if M.size + right.size > _ONE_THREAD:
            return np.linalg.solve(M, right)
        _, _, result, singular = (lapack.zgesv if M.dtype.kind == "c" else lapack.dgesv)(M, right)
        if singular:
            raise LinAlgError("a linear system was singular")
        return result
    if M.shape[-1] == 1:
        return right / M
    with suppress(LinAlgError):
        return np.linalg.solve(M, right)
    singular = np.linalg.slogdet(M).sign == 0
    return np.linalg.solve(np.where(singular[:, None, None], np.nan, M), right)


def inverse(M: Array) -> Array:
    return 1 / M if M.shape[-1] == 1 else solve(M, identity(M.shape[-1]))


def condition(M: Array, M_inverse: Array) -> Any:
    """About the condition number of a symmetric M in its best units.

    It is a norm of Bristol's relative gain array, which does not depend on units.
    """
    return np.maximum.reduce(np.vecdot(np.abs(M), np.abs(M_inverse)), axis=-1)


def definite_each(M: Array) -> Any:
    """Whether each has a Cholesky factor."""
    if M.ndim == 2:
        return np.bool_(positive_definite(M))
    with suppress(LinAlgError):
        return np.isfinite(np.linalg.cholesky(M).trace(0, -2, -1))
    return np.array([positive_definite(one) for one in M])


def eigenvectors(M: Array) -> tuple[Array, Array]:
    """The eigenvalues, and the eigenvectors as columns. They are real if they can be."""
    if len(M) >= LARGE or not math.isfinite(norm(M)):
        return np.linalg.eig(M)
    real, imaginary, _, V, failed = lapack.dgeev(M, compute_vl=0)
    if failed:
        raise LinAlgError("the eigenvalues did not converge")
    firsts = [j for j, part in enumerate(imaginary.tolist()) if part > 0]
    if not firsts:
        return real, V
    V = V.astype(complex)
    for j in firsts:  # LAPACK keeps a conjugate pair as its real and imaginary parts
        V.imag[:, j] = V.real[:, j + 1]
        V[:, j + 1] = V[:, j].conj()
    return real + 1j * imaginary, V


def spectral_radius(M: Array) -> float:
    if len(M) >= LARGE or not math.isfinite(norm(M)):
        return float(np.abs(np.linalg.eigvals(M)).max())
    real, imaginary, _, _, failed = lapack.dgeev(M, compute_vl=0, compute_vr=0)
    if failed:
        raise LinAlgError("the eigenvalues did not converge")
    return float(np.hypot(real, imaginary).max())

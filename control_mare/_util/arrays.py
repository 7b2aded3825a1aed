"""Array helpers that every layer shares."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from numpy.typing import NDArray
from scipy.linalg import lapack

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
LARGE = 32  # from this order on, arithmetic costs more than calling it


def symmetric(M: Array) -> Array:
    """The symmetric part of a matrix, or of each matrix in a stack."""
    return 0.5 * (M + M.mT)


def norm(M: Array) -> float:
    """The Frobenius norm, with less call overhead than numpy's."""
    return float(np.vdot(M, M).real) ** 0.5


def relative_change(change: Array, reference: Array) -> float:
    """The size of a change to a definite matrix, in units that make its diagonal 1."""
    root = np.sqrt(np.abs(reference.diagonal(0, -2, -1)) + TINY)[..., None]
    return norm(change / root / root.mT) / root.size**0.5


def square_root(covariance: Array) -> Array:
    """A factor F with F F' = covariance, or a stack of them. It may be singular, in mixed units."""
    std = np.sqrt(np.abs(covariance.diagonal(0, -2, -1)))[..., None]
    divisor, n = np.where(std > 0, std, 1.0), covariance.shape[-1]
    values, vectors = np.linalg.eigh(covariance / divisor / divisor.mT)
    # Rounding must decide neither the rank nor the signs, or one seed would give different noise.
    values = np.where(values > n * EPS * values[..., -1:], values, 0)
    signs = np.copysign(1, np.exp(-np.linspace(0, 1, n)) @ vectors)
    return std * vectors * (signs * np.sqrt(values))[..., None, :]


def finite(M: Any) -> Any:
    """M itself, unless something in it has overflowed. LAPACK can hang or print if given that."""
    if not np.isfinite(M).all():
        raise np.linalg.LinAlgError("a number overflows")
    return M


def read_only(M: Array) -> Array:
    M.flags.writeable = False
    return M


def positive_definite(M: Array) -> bool:
    """Whether a Cholesky factor exists: a test that does not depend on units."""
    if len(M) < LARGE:
        factor, failed = lapack.dpotrf(M)
        return not failed and math.isfinite(norm(factor))
    try:
        return math.isfinite(np.linalg.cholesky(M).trace())
    except LinAlgError:
        return False


def distinct(codes: Array) -> tuple[Array, Array]:
    """The whole numbers that occur, in order, and the index of each entry among them."""
    if codes.max() > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    occurs = np.bincount(codes) > 0  # counting is quicker than sorting
    return np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[codes]


def block_diagonal(first: Array, second: Array) -> Array:
    """Two stacks of square matrices, joined member by member."""
    n, size = first.shape[-1], first.shape[-1] + second.shape[-1]
    joined = np.zeros((*first.shape[:-2], size, size))
    joined[..., :n, :n], joined[..., n:, n:] = first, second
    return joined


def perturbed_by_rounding(M: Array, seed: int, size: float = EPS) -> Array:
    """M with this relative error in each entry, to show what such errors do to a result."""
    return M * (1 + size * random_signs(M.shape, seed))


@lru_cache(maxsize=16)  # drawing them costs a small plant as much as a step of Newton's method
def random_signs(shape: tuple[int, ...], seed: int = 0) -> Array:
    return read_only(np.random.default_rng(seed).choice(np.array([-1, 1], np.int8), shape))

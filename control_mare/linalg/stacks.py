"""Linear algebra on one small matrix, or on a stack of unrelated ones.

A member that fails gets NaN or False, and leaves the others alone.
"""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._util import EPS, TINY, Array, positive_definite
from . import dense

_FEW = 10  # the order up to which eigenvalues are quicker than the power method


def everywhere(flags: Any) -> bool:
    """``flags.all()``, which costs as much as a small solve where there is one flag."""
    return bool(flags.all() if flags.ndim else flags)


def solve_each(M: Array, right: Array) -> Array:
    if M.shape[-1] == 1:
        return right / M
    if M.ndim == right.ndim == 2:
        _, _, result, singular = lapack.dgesv(M, right)
        return result * np.nan if singular else result
    with suppress(LinAlgError):
        return np.linalg.solve(M, right)
    right = np.broadcast_to(right, (len(M), *right.shape[-2:]))
    return np.array([solve_each(*pair) for pair in zip(M, right, strict=True)])


def definite_each(M: Array) -> Any:
    """Whether each has a Cholesky factor."""
    if M.ndim == 2:
        return np.bool_(positive_definite(M))
    with suppress(LinAlgError):
        return np.isfinite(np.linalg.cholesky(M).trace(0, -2, -1))
    return np.array([positive_definite(one) for one in M])


def condition_each(M: Array) -> Any:
    """The condition number of a symmetric matrix, in units that make its diagonal 1."""
    if M.shape[-1] == 1:
        return 1.0
    root = np.sqrt(np.abs(M.diagonal(0, -2, -1)) + TINY**0.5)
    white = M / root[..., None] / root[..., None, :]
    white[~np.isfinite(white)] = 0
    values = dense.eigenvalues_symmetric(white) if M.ndim == 2 else np.linalg.eigvalsh(white)
    values = np.sort(np.abs(values))
    return values[..., -1] / np.maximum(values[..., 0], EPS**2)


def perron_each(T: Array, start: Array) -> Any:
    """The spectral radius of a positive map, for which ``start`` is inside the cone."""
    if T.shape[-1] == 1:
        return np.abs(T[..., 0, 0])
    if T.ndim == 2 and len(T) <= _FEW and np.isfinite(T).all():
        return np.float64(dense.spectral_radius(T))
    power = T
    for _ in range(3):  # the power method by squaring, 512 steps in all
        power = power / (np.abs(power).max(axis=(-2, -1), keepdims=True) + TINY)
        for _ in range(3):
            power = power @ power
    vector = power @ start[:, None]
    return ((T @ vector)[..., 0] @ start) / (vector[..., 0] @ start + TINY)

"""Diagonal scalings that take the units out of a problem."""

from contextlib import suppress

import numpy as np
from scipy.linalg import lapack

from .._util import Array
from . import dense

_DOUBLINGS = 50  # a horizon of 1e15 steps, beyond which no pole can be told from 1
_SETTLED = 0.8  # a cost that still builds up at least doubles with the horizon
_CANCELLING = 1e12  # with so much growth and feedback, the next step would be rounding error
_EXPONENTIAL = 1e4  # growth over the horizon that shows an unstable mode, and not a unit


def power_of_two(x: Array) -> Array:
    """The nearest powers of two, which scale without rounding error."""
    return np.exp2(np.rint(np.log2(x)))


def even_norms(M: Array) -> Array:
    """Units that give each row of M the norm of its column, leaving the diagonal out."""
    M = np.array(M, order="F")
    M.flat[:: len(M) + 1] = 0
    return lapack.dgebal(M, scale=1, overwrite_a=1)[3]


def cost_diagonal(A: Array, B: Array, q: Array, r: Array) -> Array:
    """Roughly the diagonal of the DARE's solution, for the diagonal weights q and r.

    It follows a change of units exactly, and ignores entries that are too small to matter. Each
    step of the doubling algorithm doubles the horizon of the cost H and of its dual G, so a
    long chain or fast sampling takes few. A state that the cost never sees is sized by how far
    the inputs move it.
    """
    n, weights, response = len(A), r + q @ B**2, B
    for _ in range(n):  # an input that is free is weighed by the first cost that it causes
        if weights.all():
            break
        response = A @ response
        weights = np.where(weights > 0, weights, q @ response**2)
    Z = B / np.sqrt(np.where(weights > 0, weights, 1.0))
    V, H = Z.T, np.diag(q)  # G = ZV, which starts with the rank of B
    sizes, reach = q, np.zeros(n)
    with suppress(np.linalg.LinAlgError):
        for _ in range(_DOUBLINGS):
            VHZ = V @ H @ Z
            if (loop_gain := abs(VHZ.trace())) > _CANCELLING and _growth(A) > _CANCELLING:
                # A mode that grew this far unchecked costs what it takes to stabilize it.
                sizes = sizes * max(1, _growth(A) / loop_gain)
                break
            damped = dense.solve(dense.identity(len(V)) + VHZ, V)
            HA = H @ A
            closed = A - Z @ (damped @ HA)  # (I + GH)^-1 A
            Z, V = np.concatenate([Z, A @ Z], axis=1), np.concatenate([V, damped @ A.T])
            if len(V) > n:
                Z, V = dense.identity(n), Z @ V
            A, H = A @ closed, H + HA.T @ closed
            before, sizes = sizes, np.abs(H.diagonal())
            if not sizes.all():
                growing = _growth(A) > _EXPONENTIAL
                reach = np.where(growing & (reach > 0), reach, np.abs((Z * V.T).sum(axis=1)))
                sizes = np.where((sizes == 0) & (reach > 0), 1 / reach, sizes)
            if not sizes.max() < np.inf:
                sizes = before
                break
            if (np.abs(sizes - before) <= _SETTLED * np.minimum(sizes, before)).all():
                break
    return np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)


def _growth(A: Array) -> float:
    """Roughly the square of the largest mode, in any units."""
    return float(np.abs(A * A.T).max())

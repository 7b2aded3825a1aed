"""Least squares on compressed data.

A triangular QR factor has the same inner products between its columns as the samples it stands
for, so every regression here runs on factors, and the samples are read once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from .._util import Array, finite

BLOCKS = 20  # contiguous, for the jackknife
RANK_TOLERANCE = 1e-11  # relative to a column's length
_FEW_SIGNALS = 8  # which have 36 products
_REWEIGHTINGS = 3  # more change the weights by less than their effect is worth


def triangle(M: Array) -> Array:
    """The triangular QR factor of a matrix, or of each in a stack."""
    return np.asarray(np.linalg.qr(M, mode="r"))


def compress(rows: Array, columns_of: Callable[[Array], Array]) -> Array:
    """The square triangular factor of ``columns_of(rows)``, formed in pieces that fit a cache."""
    width = columns_of(rows[:0]).shape[1]
    factor, piece = np.zeros((width, width)), max(8000 // width, 4 * width)
    for start in range(0, len(rows), 32 * piece):
        part = columns_of(rows[start : start + 32 * piece])
        whole = len(part) // piece * piece
        factors = triangle(part[:whole].reshape(-1, piece, width))
        factor = triangle(np.vstack([factor, *factors, part[whole:]]))
    return factor


def combine(factors: Array, leave_out: int | None = None) -> Array:
    """One factor for a stack of them."""
    kept = factors if leave_out is None else np.delete(factors, leave_out, axis=0)
    return triangle(kept.reshape(-1, factors.shape[-1]))


def lengths(columns: Array) -> Array:
    """The length of each column, or 1 if it is zero."""
    # LAPACK prints to the terminal if it is given an overflow.
    size = finite(np.linalg.norm(columns, axis=0))
    return np.where(size > 0, size, 1.0)


def regress(targets: Array, regressors: Array) -> Array:
    """The coefficients, as (regressor, target)."""
    size = lengths(regressors)
    return (
        np.linalg.lstsq(regressors / size, targets, rcond=RANK_TOLERANCE / 100)[0] / size[:, None]
    )


def span(columns: Array, size: Array | None = None) -> Array:
    """An orthonormal basis, without directions that are negligible against the columns' size."""
    size = lengths(columns) if size is None else size
    U, values, _ = np.linalg.svd(columns / size, full_matrices=False)
    return U[:, values > RANK_TOLERANCE]


def unexplained(targets: Array, regressors: Array) -> Array:
    basis = span(regressors)
    return targets - basis @ (basis.T @ targets)


def size_weights(samples: Array) -> Array:
    """1 / sqrt(s + median s) for each row's white size s, scaled to a mean square of 1.

    A few huge samples would decide what is white, so the weights also serve to whiten again.
    """
    weights = np.ones((len(samples), 1))
    for _ in range(_REWEIGHTINGS):
        sizes = np.sum((span(samples * weights) / weights) ** 2, axis=1, keepdims=True)
        weights = (sizes + np.median(sizes[sizes > 0])) ** -0.5
    return weights[:, 0] / np.mean(weights**2) ** 0.5


class Improvement(NamedTuple):
    p_value: float  # of the likelihood-ratio test that the extra regressors do nothing
    share: Array  # of each target's residual variance that they remove, beyond chance
    size: Array  # the root mean square of what they remove


def improvement(targets: Array, base: Array, extra: Array, samples: int) -> Improvement:
    """How much better the targets are predicted with the extra regressors than without."""
    residual = unexplained(targets, base)
    noisy = span(residual, lengths(targets))
    new = span(unexplained(extra, base), lengths(extra))
    a, b, free = noisy.shape[1], new.shape[1], samples - span(base).shape[1]
    if a == 0 or b == 0 or free <= a + b:
        return Improvement(1.0, np.zeros(targets.shape[1]), np.zeros(targets.shape[1]))
    correlations = np.linalg.svd(new.T @ noisy, compute_uv=False)
    wilks = np.log(np.maximum(1 - correlations**2, 1e-300)).sum()
    p_value = chdtrc(a * b, -(free - (a + b + 1) / 2) * wilks)  # Bartlett's approximation
    before = np.sum(residual**2, axis=0) / free
    after = np.sum((residual - new @ (new.T @ residual)) ** 2, axis=0) / (free - b)
    floor = (RANK_TOLERANCE * lengths(targets)) ** 2 / free
    removed = np.maximum(before - after, 0)
    return Improvement(float(p_value), removed / (before + floor), np.sqrt(removed))


def quadratic(z: Array) -> Array:
    """Features whose product with the upper triangle of H is z'Hz."""
    i, j = np.triu_indices(z.shape[1])
    return z[:, i] * z[:, j] * np.where(i == j, 1, 2)


def product_pairs(signals: int) -> tuple[Array, ...]:
    """The pairs of signals whose products a test tries: all of a few, or the squares of many."""
    return np.triu_indices(signals) if signals <= _FEW_SIGNALS else np.diag_indices(signals)


def products(z: Array) -> Array:
    i, j = product_pairs(z.shape[1])
    return z[:, i] * z[:, j]


def positive_part(covariance: Array) -> Array:
    """An estimated covariance without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * values.clip(min=0)) @ vectors.T

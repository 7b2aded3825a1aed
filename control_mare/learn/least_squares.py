"""Least squares on compressed data.

A triangular QR factor has the same inner products between its columns as the samples it stands
for, so every regression here runs on factors, and the samples are read once.
"""

import numpy as np
from scipy.special import chdtrc

from .._util import Array, finite
from ..linalg import Coordinates

BLOCKS = 20  # contiguous parts of a log, which the jackknife leaves out in turn
RANK_TOLERANCE = 1e-11  # relative to a column's length
_REWEIGHTINGS = 3  # more change the weights by less than their effect is worth


def compress(columns: Array) -> Array:
    """The triangular QR factor, which is square however few the rows are."""
    factor = np.linalg.qr(columns, mode="r")
    return np.pad(factor, ((0, columns.shape[1] - len(factor)), (0, 0)))


def lengths(columns: Array) -> Array:
    """The length of each column, or 1 if it is zero."""
    # LAPACK prints to the terminal if it is given an overflow.
    size = finite(np.linalg.norm(columns, axis=0))
    return np.where(size > 0, size, 1.0)


def regress(targets: Array, regressors: Array) -> Array:
    """The coefficients, as (regressor, target)."""
    size = lengths(regressors)
    scaled = np.linalg.lstsq(regressors / size, targets, rcond=RANK_TOLERANCE / 100)[0]
    return scaled / size[:, None]


def span(columns: Array, size: Array | None = None, cutoff: float = RANK_TOLERANCE) -> Array:
    """An orthonormal basis, without directions that are negligible against the columns' size."""
    size = lengths(columns) if size is None else size
    U, values, _ = np.linalg.svd(columns / size, full_matrices=False)
    return U[:, values > cutoff]


def unexplained(targets: Array, regressors: Array) -> Array:
    basis = span(regressors)
    return targets - basis @ (basis.T @ targets)


def whitening(columns: Array, cutoff: float = RANK_TOLERANCE) -> Array:
    """W, for which ``columns @ W`` is orthonormal."""
    size = lengths(columns)
    _, values, rows = np.linalg.svd(compress(columns / size))
    kept = values > cutoff * values.max(initial=0)
    return np.asarray((rows[kept] / size).T / values[kept])


def size_weights(samples: Array) -> Array:
    """A column of 1 / sqrt(s + median s), for each row's white size s, with a mean square of 1.

    A few huge samples would decide what is white, so the weights also serve to whiten again.
    """
    weights = np.ones((len(samples), 1))
    for _ in range(_REWEIGHTINGS):
        sizes = np.sum((samples @ whitening(samples * weights)) ** 2, axis=1, keepdims=True)
        weights = (sizes + np.median(sizes[sizes > 0])) ** -0.5
    return np.asarray(weights / np.mean(weights**2) ** 0.5)


def improvement(targets: Array, base: Array, extra: Array, samples: int) -> float:
    """The p-value of the likelihood-ratio test that the extra regressors predict nothing."""
    known = span(base)
    left, new = (span(M - known @ (known.T @ M), lengths(M)) for M in (targets, extra))
    a, b, free = left.shape[1], new.shape[1], samples - known.shape[1]
    if a == 0 or b == 0 or free <= a + b:
        return 1.0
    correlations = np.linalg.svd(new.T @ left, compute_uv=False)
    wilks = np.log(np.maximum(1 - correlations**2, 1e-300)).sum()
    return float(chdtrc(a * b, -(free - (a + b + 1) / 2) * wilks))  # Bartlett's approximation


def spread(replicates: Array) -> Array:
    """Terms whose outer products sum to the jackknife's covariance."""
    return np.asarray((replicates - replicates.mean(axis=0)) * (1 - 1 / len(replicates)) ** 0.5)


def deviations(replicates: Array, draws: int, random: np.random.Generator | None = None) -> Array:
    """Draws from Student's t with that covariance. They are seeded, and come in opposite pairs."""
    count, half, random = len(replicates), (draws + 1) // 2, random or np.random.default_rng(0)
    weights = random.standard_normal((half, count))
    weights /= np.sqrt(random.chisquare(count - 1, (half, 1)) / (count - 1))
    return np.tensordot(np.concatenate([weights, -weights])[:draws], spread(replicates), 1)


def quadratic(z: Array) -> Array:
    """Features whose product with the upper triangle of H is z'Hz."""
    entries = Coordinates(np.ones((z.shape[1],) * 2, dtype=bool))
    return z[:, entries.rows] * z[:, entries.columns] * (2 - entries.identity)

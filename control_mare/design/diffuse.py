"""The exact diffuse start of a Kalman filter (Durbin and Koopman, Time Series Analysis, ch. 5).

The state's error is S'e + U'd, where e is white, and nothing at all is known of d. A measurement
that sees a row of U is spent on fixing it, so U loses that row.
"""

import numpy as np

from .._util import Array

_CANCELLED = 1e-11  # of its terms: a sum this small is zero, but for the rounding of earlier steps


def measure(x: Array, S: Array, U: Array, C: Array, V: Array, y: Array) -> tuple[Array, ...]:
    """The new x, S and U, and flags for the measurements that are left. Their noise is V'e."""
    left = ~np.isnan(y)
    for j in np.flatnonzero(left) if len(U) else ():
        if (shown := _product(U, C[j])).any():
            i = np.abs(shown).argmax()
            gain, left[j] = U[i] / shown[i], False
            x, S = x + gain * (y[j] - C[j] @ x), S - np.outer(S @ C[j] + V[:, j], gain)
            U = np.delete(_difference(U, np.outer(shown, gain)), i, axis=0)
    return x, S, U, left


def advance(S: Array, U: Array, A: Array) -> tuple[Array, Array]:
    """S without its part along the unknown directions, and those, one step later.

    Gaussian elimination keeps them apart, where an outage would turn all to the fastest mode.
    """
    if not len(U):
        return S, U
    rest, old, rows = _product(U, A.T), U, []
    while rest.any():
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        rows.append(row := rest[i] / rest[i, j])
        rest, old = (_difference(M, np.outer(M[:, j], row)) for M in (rest, old))
        S = S - np.outer(S[:, j], row)
    # An invariant subspace stays as it is, or its rounding would grow into a sighting.
    return S, np.reshape(rows, (-1, len(A))) if old.any() else U


def _product(a: Array, b: Array) -> Array:
    return np.where(np.abs(a @ b) > _CANCELLED * (np.abs(a) @ np.abs(b)), a @ b, 0.0)


def _difference(a: Array, b: Array) -> Array:
    return np.where(np.abs(a - b) > _CANCELLED * np.abs(a), a - b, 0.0)

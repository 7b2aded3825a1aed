"""Linear maps of symmetric matrices that keep them positive semidefinite."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, gmres

from .._util import Array
from . import dense

_KRYLOV_VECTORS = 120
_ARNOLDI_VECTORS, _RESTARTS = 24, 300
_BATCH_ENTRIES = 1_000_000


class Coordinates:
    """The free entries of symmetric matrices, or stacks of them, that vanish off a pattern.

    Each matrix gives its diagonal first, and then the entries above it.
    """

    def __init__(self, pattern: Array) -> None:
        *blocks, rows, columns = upper = np.array(np.nonzero(np.triu(pattern)))
        *blocks, self.rows, self.columns = upper[:, np.lexsort([rows != columns, *blocks])]
        self._upper: Any = (..., *blocks, self.rows, self.columns)
        self.size, self.identity = len(rows), 1.0 * (self.rows == self.columns)
        places = np.zeros(pattern.shape, dtype=int)  # of each entry, in the vector
        places[self._upper] = places.mT[self._upper] = np.arange(self.size)
        self._places, self._gaps = places, None if pattern.all() else ~pattern

    def pack(self, Z: Array) -> Array:
        return Z[self._upper]

    def unpack(self, z: Array) -> Array:
        Z = z.take(self._places, axis=-1)
        return Z if self._gaps is None else np.where(self._gaps, 0.0, Z)

    @cached_property
    def basis(self) -> Array:
        """The matrix of each unit vector."""
        return self.unpack(np.eye(self.size))


@cache
def triangle(n: int) -> Coordinates:
    """Those of a small matrix with every entry."""
    return Coordinates(np.ones((n, n), dtype=bool))


class PositiveMap:
    """A positive map T, held as a matrix if that is small and applied in Krylov methods if not."""

    def __init__(self, coordinates: Coordinates, action: Array | Callable[[Array], Array]) -> None:
        self.coordinates, self._action = coordinates, action

    def tabulated(self, order: int) -> "PositiveMap":
        """This map as a matrix. One application works on arrays of the given order."""
        basis = np.eye(self.coordinates.size)
        batch = max(1, _BATCH_ENTRIES // order**2)
        images = [self._apply(basis[i : i + batch]) for i in range(0, len(basis), batch)]
        return PositiveMap(self.coordinates, np.concatenate(images).T)

    def _apply(self, z: Array) -> Array:
        assert callable(self._action)
        return self.coordinates.pack(self._action(self.coordinates.unpack(z)))

    @cached_property
    def radius(self) -> float:
        """The spectral radius. For a positive map it is the rightmost eigenvalue."""
        if not callable(self._action):
            if len(self._action) == 1:
                return abs(float(self._action[0, 0]))
            return dense.spectral_radius(self._action)
        return arnoldi_radius(self._apply, self.coordinates.identity)

    def resolve(self, W: Array, scale: float = 1.0, rtol: float = 1e-13) -> Array:
        """Solve Z = scale T(Z) + W. A Krylov solve aims at ``rtol``; callers check the outcome."""
        w = self.coordinates.pack(W)
        if callable(self._action):
            z = krylov_solve(lambda z: z - scale * self._apply(z), w, rtol)
        elif len(w) == 1:
            z = w / (1 - scale * self._action[0])
        else:
            z = dense.solve(dense.identity(len(w)) - scale * self._action, w)
        return self.coordinates.unpack(z)


def krylov_solve(apply: Callable[[Array], Array], right: Array, rtol: float) -> Array:
    """One cycle of GMRES. The caller refines its result."""
    operator = LinearOperator((len(right),) * 2, apply, dtype=float)
    return gmres(operator, right, rtol=rtol, restart=_KRYLOV_VECTORS, maxiter=1)[0]


def arnoldi_radius(apply: Callable[[Array], Array], identity: Array) -> float:
    """The spectral radius of a positive map, which is its rightmost eigenvalue."""
    start = apply(identity)
    if not start.any():
        return 0.0
    if len(start) <= _ARNOLDI_VECTORS:
        return dense.spectral_radius(np.array([apply(unit) for unit in np.eye(len(start))]))
    try:
        values = eigs(
            LinearOperator((len(start),) * 2, apply, dtype=float), 1, which="LR", v0=start,
            tol=1e-12, ncv=_ARNOLDI_VECTORS, maxiter=_RESTARTS, return_eigenvectors=False,
        )  # fmt: skip
    except ArpackError as error:
        raise np.linalg.LinAlgError("the Arnoldi iteration did not converge") from error
    return float(abs(values[0]))

"""Dense factorizations with little call overhead.

For a small matrix, numpy's wrappers cost several times the arithmetic, so LAPACK is called
directly. A large one stays with numpy: scipy has its own BLAS threads, and the two pools slow
each other down when calls alternate.
"""

import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._util import LARGE, Array, norm


def solve(M: Array, right: Array) -> Array:
    """M^-1 right, for a real M."""
    if len(M) >= LARGE:
        return np.linalg.solve(M, right)
    _, _, result, singular = lapack.dgesv(M, right)
    if singular:
        raise LinAlgError("a linear system was singular")
    return result


def spectral_radius(M: Array) -> float:
    if len(M) >= LARGE or not math.isfinite(norm(M)):
        return float(np.abs(np.linalg.eigvals(M)).max())
    real, imaginary, _, _, failed = lapack.dgeev(M, compute_vl=0, compute_vr=0)
    if failed:
        raise LinAlgError("the eigenvalues did not converge")
    return float(np.hypot(real, imaginary).max())

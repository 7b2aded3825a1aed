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


def eigenvalues_symmetric(M: Array) -> Array:
    """The eigenvalues of a symmetric M, in ascending order."""
    if len(M) >= LARGE:
        return np.linalg.eigvalsh(M)
    values, _, failed = lapack.dsyev(M, compute_v=0)
    if failed:
        raise LinAlgError("the eigenvalues did not converge")
    return values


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


def inverse(M: Array) -> Array:
    """The inverse of a real or a complex M."""
    if len(M) >= LARGE:
        return np.linalg.inv(M)
    _, _, result, singular = (lapack.dgesv if M.dtype == float else lapack.zgesv)(M, np.eye(len(M)))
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

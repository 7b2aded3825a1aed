"""slycot's and scipy's DARE solvers. Neither checks its answer, so callers must."""

import warnings

import numpy as np
import scipy.linalg
import slycot
from slycot.exceptions import SlycotError

from ..arrays import Array, symmetric


def backends(method: str | None) -> tuple[str, ...]:
    """The solvers to try, in order."""
    return ("slycot", "scipy") if method is None else (method,)


def dare(A: Array, B: Array, Q: Array, R: Array, S: Array, backend: str) -> Array:
    """A candidate solution of the DARE. Raises LinAlgError if the backend has none."""
    try:
        X = _slycot(A, B, Q, R, S) if backend == "slycot" else _scipy(A, B, Q, R, S)
    except (SlycotError, ValueError) as error:
        raise np.linalg.LinAlgError(f"{backend}'s DARE solver failed") from error
    if not np.isfinite(X).all():
        raise np.linalg.LinAlgError(f"{backend}'s DARE solver overflowed")
    return symmetric(X)


def _slycot(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    # slycot overwrites Fortran-ordered arguments, and divides by zero for infinite eigenvalues.
    A, B, Q, R, S = (np.array(M, order="F") for M in (A, B, Q, R, S))
    with np.errstate(all="ignore"):
        return slycot.sb02od(*B.shape, A, B, Q, R, "D", L=S)[0]


def _scipy(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        return scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)

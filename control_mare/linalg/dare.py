"""The DARE, by slycot, by scipy's QZ or by doubling. None checks its answer, so callers must."""

import math
from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._util import Array, finite, norm
from . import dense

try:
    import slycot
except ImportError:  # it has no wheels for some platforms
    slycot = None

_DOUBLINGS = 30  # a horizon of 1e9 steps
_ROUGH = 1e-2  # a relative change in X after which only its square is left to go


def backends(method: str | None) -> tuple[str, ...]:
    """The solvers to try, in order."""
    installed = ("scipy",) if slycot is None else ("slycot", "scipy")
    return installed if method is None else (method,)


def dare(A: Array, B: Array, Q: Array, R: Array, S: Array, method: str | None) -> Array:
    """A candidate solution of a well-scaled DARE, or of each of a stack.

    A failure raises LinAlgError, but leaves NaN for a member of a stack.
    """
    if A.ndim == 3:
        if method is None:
            return _doubling(A, B, Q, R, S)
        X = np.full_like(A, np.nan)
        for i in range(len(A)):
            with suppress(LinAlgError):
                X[i] = dare(A[i], B[i], Q[i], R[i], S[i], method)
        return X
    backend = backends(method)[0]
    try:
        if not math.isfinite(norm(np.concatenate([A, B, Q, R, S], None))):
            raise OverflowError  # LAPACK can hang or print if given that
        return finite((_slycot if backend == "slycot" else _scipy)(A, B, Q, R, S))
    except (ArithmeticError, ValueError) as error:  # slycot's own errors are among these
        raise LinAlgError(f"{backend}'s DARE solver failed") from error


def _slycot(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    # slycot overwrites Fortran-ordered arguments, and divides by zero for infinite eigenvalues.
    A, B, Q, R = A.copy("F"), B.copy("F"), Q.copy("F"), R.copy("F")
    with np.errstate(all="ignore"):
        return slycot.sb02od(*B.shape, A, B, Q, R, "D", L=S.copy("F"))[0]


def _doubling(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """The structure-preserving doubling algorithm, which numpy runs on a whole stack at once."""
    n = A.shape[-1]
    shifted = dense.solve(R, np.concatenate([S.mT, B.mT], axis=-1))
    A, G, X = A - B @ shifted[..., :n], B @ shifted[..., n:], Q - S @ shifted[..., :n]
    for _ in range(_DOUBLINGS):
        damped = dense.solve(np.eye(n) + G @ X, np.concatenate([A, G], axis=-1))
        ahead, change = A @ damped, A.mT @ X @ damped[..., :n]
        A, G, X = ahead[..., :n], G + ahead[..., n:] @ A.mT, X + change
        if not (change.diagonal(0, 1, 2) > _ROUGH * X.diagonal(0, 1, 2)).any():
            break
    return X


def _scipy(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """Van Dooren's method. scipy's own solver can warn, which only a global filter would stop."""
    (n, m), zeros = B.shape, np.zeros
    # The optimal state, costate and input satisfy  later @ [x; p; u]+ = now @ [x; p; u].
    now = np.block([[A, zeros((n, n)), B], [-Q, np.eye(n), -S], [S.T, zeros((m, n)), R]])
    later = zeros((2 * n + m, 2 * n))
    later[:n, :n], later[n:-m, n:], later[-m:, n:] = np.eye(n), A.T, -B.T
    without_input = np.linalg.qr(now[:, -m:], mode="complete")[0][:, m:].T
    *_, Z, _, failed = lapack.dgges(
        lambda real, imaginary, beta: math.hypot(real, imaginary) < abs(beta),
        without_input @ now[:, :-m], without_input @ later, jobvsl=0, sort_t=1,
    )  # fmt: skip
    if failed:
        raise LinAlgError("the stable eigenvalues could not be separated")
    return np.linalg.solve(Z[:n, :n].T, Z[n:, :n].T)

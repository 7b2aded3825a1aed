"""The DARE, by slycot, by scipy's QZ or by doubling. None checks its answer, so callers must."""

import math

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import lapack

from .._util import Array, norm, symmetric
from .stacks import solve_each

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


def dare(A: Array, B: Array, Q: Array, R: Array, S: Array, backend: str) -> Array:
    """A candidate solution of the DARE. Raises LinAlgError if the backend has none."""
    # Both solvers lose a cost that is small against A and B.
    scale = max(np.abs(Q).max(), np.abs(R).max()) or 1.0
    return scale * symmetric(_solve(A, B, Q / scale, R / scale, S / scale, backend))


def dare_each(A: Array, B: Array, Q: Array, R: Array, S: Array, method: str | None) -> Array:
    """A rough solution of the DARE of a well-scaled plant or a stack, with NaN for a failure."""
    if A.ndim == 3:
        if method is None:
            return _doubling(A, B, Q, R, S)
        return np.array([dare_each(*one, method) for one in zip(A, B, Q, R, S, strict=True)])
    try:
        return _solve(A, B, Q, R, S, backends(method)[0])
    except LinAlgError:
        return A * np.nan


def _solve(A: Array, B: Array, Q: Array, R: Array, S: Array, backend: str) -> Array:
    try:
        if not math.isfinite(norm(np.concatenate([A, B, Q, R, S], None))):
            raise OverflowError  # LAPACK can hang or print if given that
        X = _slycot(A, B, Q, R, S) if backend == "slycot" else _scipy(A, B, Q, R, S)
    except (ArithmeticError, ValueError) as error:  # slycot's own errors are among these
        raise LinAlgError(f"{backend}'s DARE solver failed") from error
    if not np.isfinite(X).all():
        raise LinAlgError(f"{backend}'s DARE solver overflowed")
    return X


def _slycot(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    # slycot overwrites Fortran-ordered arguments, and divides by zero for infinite eigenvalues.
    A, B, Q, R = A.copy("F"), B.copy("F"), Q.copy("F"), R.copy("F")
    with np.errstate(all="ignore"):
        return slycot.sb02od(*B.shape, A, B, Q, R, "D", L=S.copy("F"))[0]


def _doubling(A: Array, B: Array, Q: Array, R: Array, S: Array) -> Array:
    """The structure-preserving doubling algorithm, which numpy runs on a whole stack at once."""
    n = A.shape[-1]
    shifted = solve_each(R, np.concatenate([S.mT, B.mT], axis=-1))
    A, G, X = A - B @ shifted[..., :n], B @ shifted[..., n:], Q - S @ shifted[..., :n]
    for _ in range(_DOUBLINGS):
        damped = solve_each(np.eye(n) + G @ X, np.concatenate([A, G], axis=-1))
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

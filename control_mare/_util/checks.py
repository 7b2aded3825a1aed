"""Argument checks. Each names the argument, what was expected and what came."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension
from numpy.typing import ArrayLike

from .arrays import EPS, Array, norm, positive_definite, symmetric

Pairs = Sequence[tuple[ArrayLike, ArrayLike]]
Seed = int | np.random.Generator | None

_DEEPEST = 64  # numpy's limit on dimensions; a list that holds itself has none


def describe(value: object) -> str:
    """A short account of a value, for an error message."""
    text = repr(value)
    return text if len(text) <= 40 and "\n" not in text else f"a {type(value).__name__}"


def dimensions(value: Any) -> int:
    """How many an array of the value would have, without making one."""
    depth = 0
    while isinstance(value, list | tuple) and value and depth < _DEEPEST:
        value, depth = value[0], depth + 1
    return depth + getattr(value, "ndim", 0)


def real_array(name: str, value: Any, *, finite: bool = True) -> Array:
    """A float64 copy of the value, in its own shape."""
    if type(value) is np.ndarray and value.dtype == float and math.isfinite(norm(value)):
        return value.copy()  # the usual case, where the tests below would cost more than a solve
    if np.ma.is_masked(value):
        raise ValueError(f"{name} must be finite, but has masked entries")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} must be rectangular; got rows of unequal length") from None
    if array.dtype == object and all(isinstance(v, numbers.Number) for v in array.flat):
        array = array.astype(complex)
    if array.dtype.kind not in "biufc":
        raise ControlArgument(f"{name} must be an array of real numbers; got {describe(value)}")
    if finite and not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        bad = np.atleast_1d(array)[tuple(where)]
        raise ValueError(f"{name} must be finite, with no NaN or inf; got {bad} at {where}")
    if array.dtype.kind == "c" and array.imag.any():
        raise ValueError(f"{name} must be real; got the complex entry {array[array.imag != 0][0]}")
    return np.array(array.real, dtype=float, order="C")


def matrix(name: str, value: Any, rows: int | None = None, columns: int | None = None) -> Array:
    """A real matrix of the given size. A scalar or a vector passes where one reading fits."""
    array = real_array(name, value)
    given = array.shape
    if array.ndim < 2:
        as_row = rows == 1 or (rows is None and columns not in (None, 1))
        array = array.reshape((1, -1) if as_row else (-1, 1))
    fits = array.ndim == 2 and rows in (None, len(array)) and columns in (None, array.shape[1])
    if not fits or array.size == 0:
        wanted = ", ".join("1 or more" if size is None else str(size) for size in (rows, columns))
        raise ControlDimension(f"{name} must have shape ({wanted}); got shape {given}")
    return array


def square_matrix(name: str, value: Any) -> Array:
    array = real_array(name, value)
    if array.size == 1 and array.ndim <= 2:
        return array.reshape(1, 1)
    if array.ndim != 2 or array.shape[0] != array.shape[1] or array.size == 0:
        raise ControlDimension(f"{name} must be square and not empty; got shape {array.shape}")
    return array


def symmetric_matrix(name: str, value: Any, size: int) -> Array:
    """A matrix that is symmetric up to rounding, made exactly so."""
    M = matrix(name, value, size, size)
    if M.tobytes() == M.T.tobytes():
        return M
    skew = np.abs(M - M.T)
    root = np.sqrt(np.abs(M.diagonal()))
    rounding = 1e-5 if np.asarray(value).dtype == np.float32 else 1e-10
    allowed = rounding * np.maximum(np.outer(root, root), np.abs(M)) + 100 * EPS * np.abs(M).max()
    if (skew > allowed).any():
        i, j = np.argwhere(skew > allowed)[0]
        raise ValueError(
            f"{name} must be symmetric; got {name}[{i}, {j}] = {M[i, j]:.12g} "
            f"and {name}[{j}, {i}] = {M[j, i]:.12g}"
        )
    return symmetric(M)


def is_semidefinite(M: Array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding."""
    if positive_definite(M):
        return True
    diagonal = M.diagonal()
    # A diagonal entry that should be zero carries the rounding error of the largest.
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1e-4 * np.abs(M).max() or 1.0))
    lowest = np.linalg.eigvalsh(M / root / root[:, None])[0]
    return bool(lowest >= -1e-10 * len(M)) or _is_rounded_zero(M)


def _is_rounded_zero(M: Array) -> bool:
    """Whether M is semidefinite once rows that are nothing but rounding error are dropped."""
    real = np.abs(M).max(axis=1) > 100 * EPS * np.abs(M).max()
    return not real.all() and is_semidefinite(M[np.ix_(real, real)])


def semidefinite_matrix(name: str, value: Any, size: int) -> Array:
    M = symmetric_matrix(name, value, size)
    if not is_semidefinite(M):
        lowest = np.linalg.eigvalsh(M)[0]
        raise ValueError(f"{name} must be positive semidefinite; got the eigenvalue {lowest:.6g}")
    return M


def vector(name: str, value: Any, size: int, *, finite: bool = True) -> Array:
    """One number per signal. A single number stands for all of them."""
    array = real_array(name, value, finite=finite)
    if array.ndim == 0:
        return np.full(size, array)
    if array.shape not in ((size,), (size, 1), (1, size)):
        raise ControlDimension(
            f"{name} must be a number or {size} of them; got shape {array.shape}"
        )
    return array.ravel()


def number(name: str, value: Any) -> float:
    """A real scalar, which may still be NaN or infinite."""
    if isinstance(value, float):
        return float(value)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Complex):
        raise ControlArgument(f"{name} must be a number; got {describe(value)}")
    if not isinstance(value, numbers.Real):
        raise ValueError(f"{name} must be real; got the complex number {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if not 0 < result < np.inf:
        raise ValueError(f"{name} must be positive and finite; got {result}")
    return result


def probability(name: str, value: Any, *, zero: bool = False, one: bool = True) -> float:
    """A number between 0 and 1. The flags say which ends are allowed."""
    if isinstance(value, str) and value.rstrip().endswith("%"):
        raise ControlArgument(
            f"{name} must be a number; got {describe(value)}. Write a percentage as a fraction, "
            "such as 0.8 for 80%"
        )
    result = number(name, value)
    if not (0 < result < 1 or (zero and result == 0) or (one and result == 1)):
        interval = f"{'[' if zero else '('}0, 1{']' if one else ')'}"
        hint = f". If that is a percentage, write {result / 100:.10g}" if 2 <= result <= 100 else ""
        if one and 1 < result < 1 + 100 * EPS:
            hint = ". That looks like rounding error, which np.linspace would avoid"
        raise ValueError(f"{name} must lie in {interval}; got {result}{hint}")
    return result


def arrival_rate(name: str, value: Any) -> float:
    """The probability that a packet arrives."""
    if not isinstance(value, str) and number(name, value) == 0:
        raise ValueError(
            f"{name} must lie in (0, 1]; got 0.0. It is the probability that a packet arrives, and "
            "not the loss rate: a link that loses nothing has 1"
        )
    return probability(name, value)


def count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ControlArgument(f"{name} must be an integer; got {describe(value)}")
    if value < 1:
        raise ValueError(f"{name} must be at least 1; got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ControlArgument(f"{name} must be True or False; got {describe(value)}")
    return bool(value)


def choice(name: str, value: Any, options: Sequence[str | None]) -> Any:
    if not (value is None or isinstance(value, str)) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ControlArgument(f"{name} must be one of {listed}; got {describe(value)}")
    return value


def unused(reason: str, **options: object) -> None:
    """Refuse options that would have no effect."""
    for name, value in options.items():
        if value is not None:
            raise ControlArgument(f"{name} has no effect {reason}; leave it out")


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        kind = ControlArgument if isinstance(error, TypeError) else ValueError
        raise kind(f"rng must be a non-negative seed or a Generator; got {describe(rng)}") from None


def seconds(dt: Any) -> float | None:
    """A system's sample time, if it has a definite one."""
    return None if dt is True or dt is None else float(dt)


def same_sample_time(first: Any, second: Any, rtol: float = 1e-9) -> bool:
    """As in python-control, one that is not stated fits any."""
    a, b = seconds(first), seconds(second)
    return a is None or b is None or abs(a - b) <= rtol * a


def refuse_data(sys: Any) -> None:
    """Data and learned results say for themselves how a model comes of them."""
    if remedy := getattr(sys, "_in_place_of_a_model", None):
        raise ControlArgument(f"sys must be a model; got a {type(sys).__name__}. {remedy}")


def state_space(sys: Any, *, continuous: bool = False) -> ct.StateSpace:
    """A linear system. The flag says whether it may be in continuous time."""
    refuse_data(sys)
    if not isinstance(sys, ct.StateSpace):
        raise ControlArgument(
            f"sys must be a {'' if continuous else 'discrete-time '}StateSpace; got "
            f"{describe(sys)}. Convert a linear system with control.ss, and a "
            "nonlinear one with control.linearize(sys, x0, u0)"
        )
    if not continuous:
        discrete_time(sys)
    elif sys.dt is None:
        raise ControlArgument(
            "sys must say whether it is in continuous or discrete time; got one with dt=None. Make "
            "it with dt=0 for continuous time, or with its sample time, or dt=True, for discrete"
        )
    return sys


def discrete_time(sys: Any) -> None:
    if sys.dt is not None and sys.dt == 0:
        raise ControlArgument(
            "sys must be a discrete-time system; got a continuous-time one (dt=0). Sample it "
            "first, with control.c2d(sys, dt). For the best gain on the continuous plant, use "
            "lossy_dlqr(sys, Q, R, gamma, dt=dt)"
        )


def plant(A: Any, B: Any) -> tuple[Array, Array]:
    A = square_matrix("A", A)
    return A, matrix("B", B, len(A))


def multiplicative(value: Any, n: int, m: int) -> Array:
    """The matrices [A_i B_i] of multiplicative noise, as a stack, without those that are zero."""
    pairs = [] if value is None else value
    listed = isinstance(pairs, list | tuple)
    if not listed or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise ControlArgument(
            f"multiplicative must list pairs, as in [(A1, B1)] or [(A1, 0)]; got {describe(value)}"
        )
    terms = np.zeros((len(pairs), n, n + m))
    for i, (on_state, on_input) in enumerate(pairs):
        for name, given, part in ("A", on_state, terms[i, :, :n]), ("B", on_input, terms[i, :, n:]):
            name = f"the {name} of multiplicative[{i}]"
            if (given := real_array(name, given)).ndim or given:
                part[:] = matrix(name, given, *part.shape)
    return terms[terms.any(axis=(1, 2))]


def pairs(terms: Any) -> list[tuple[Array, Array]]:
    """The inverse of `multiplicative`: each [A_i B_i] as the pair that a caller would give."""
    return [(term[:, : len(term)].copy(), term[:, len(term) :].copy()) for term in terms]

"""Argument checks for stacks: plants and weights with leading dimensions."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from control.exception import ControlArgument, ControlDimension

from .._util import Array, MareError, checks, symmetric
from ..linalg import definite_each
from .problem import check_weights

_MOST_NUMBERS = 5e7  # in the joint weights of a stack together: 400 MB
_ROUNDING = 1e-12  # relative to a diagonal; weights nearer the edge get the checks of one plant

Index = tuple[int, ...]


def member_name(index: Index) -> str:
    return f"member {[int(i) for i in index]} of the stack"


@contextmanager
def naming(index: Index) -> Iterator[None]:
    """Put a member's index before the message of an error."""
    try:
        yield
    except (MareError, ValueError, ControlArgument) as error:
        if index:
            error.args = (f"{member_name(index)}: {error}",)
        raise


def _stack(name: str, value: Any) -> Array:
    """A finite array of any shape, with no empty leading dimension."""
    array = checks.real_array(name, value, finite=False)
    if 0 in array.shape[:-2]:
        raise ControlDimension(f"{name} must have a member; got shape {array.shape}")
    for index in map(tuple, np.argwhere(~np.isfinite(array))[:1, :-2]):
        with naming(index):
            checks.real_array(name, array[index])
    return array


def _sized(name: str, stack: Array, rows: int, columns: int | None = None) -> Array:
    """A stack whose members have this size, or else one matrix as `checks.matrix` reads it."""
    first = checks.matrix(name, _first(stack), rows, columns)
    return stack if stack.ndim > 2 else first


def _first(stack: Array) -> Array:
    return stack[(0,) * (stack.ndim - 2)]


def check_plants(A: Any, B: Any) -> tuple[Array, Array]:
    """The checked A and B, of which either may be a stack."""
    if checks.dimensions(A) < 3 and checks.dimensions(B) < 3:
        return checks.plant(A, B)
    A, B = _stack("A", A), _stack("B", B)
    n = len(checks.square_matrix("A", _first(A)))
    A, B = _broadcast({"A": _sized("A", A, n, n), "B": _sized("B", B, n)})
    return A, B


def check_problems(A: Array, B: Array, Q: Any, R: Any, S: Any, cross_name: str) -> list[Array]:
    """The checked plant with its weights. If any is a stack, all five are, with one shape."""
    n, m = B.shape[-2:]
    if (
        B.ndim < 3
        and checks.dimensions(Q) < 3
        and checks.dimensions(R) < 3
        and checks.dimensions(S) < 3
    ):
        return [A, B, *check_weights(n, m, Q, R, S, cross_name)]
    given = {"Q": Q, "R": R, cross_name: np.zeros((n, m)) if S is None else S}
    stacks = {name: _stack(name, value) for name, value in given.items()}
    for name, shape in zip(given, [(n, n), (m, m), (n, m)], strict=True):
        stacks[name] = _sized(name, stacks[name], *shape)
    for name, check in ("Q", checks.symmetric_matrix), ("R", checks.semidefinite_matrix):
        M = stacks[name]
        plain = _is_symmetric(M) & (name == "Q" or is_semidefinite_each(M))
        for index in map(tuple, np.argwhere(~plain)):
            with naming(index):  # in the caller's own precision, which sets what counts as rounding
                check(name, np.asarray(given[name])[index], M.shape[-1])
        stacks[name] = symmetric(M)
    return _broadcast({"the plant": A, "B": B, **stacks})


def _broadcast(stacks: dict[str, Array]) -> list[Array]:
    leading = {name: M.shape[:-2] for name, M in stacks.items() if M.ndim > 2}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        got = ", ".join(f"{dimensions} for {name}" for name, dimensions in leading.items())
        raise ControlDimension(f"the leading dimensions must broadcast; got {got}") from None
    n, m = stacks["B"].shape[-2:]
    if math.prod(shape) > (most := int(_MOST_NUMBERS / (n + m) ** 2)):
        raise ValueError(
            f"a stack with {n} states and {m} inputs may have {most} members; got the leading "
            f"dimensions {shape}. Solve it in parts"
        )
    return [np.broadcast_to(M, shape + M.shape[-2:]) for M in stacks.values()]


def _is_symmetric(M: Array) -> Array:
    root = np.sqrt(np.abs(M.diagonal(0, -2, -1)))
    with np.errstate(all="ignore"):
        allowed = _ROUNDING * root[..., None] * root[..., None, :]
        return (np.abs(M - M.mT) <= allowed).all(axis=(-2, -1))


def is_semidefinite_each(M: Array) -> Array:
    """True for each member that is so beyond doubt."""
    size = M.shape[-1]
    raised = np.where(M.any(axis=-1), _ROUNDING * M.diagonal(0, -2, -1), 1.0)
    with np.errstate(all="ignore"):
        flat = (M + raised[..., None] * np.eye(size)).reshape(-1, size, size)
        return definite_each(flat).reshape(M.shape[:-2])

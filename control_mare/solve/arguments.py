"""Checks on the parts of a problem. Plants and weights may be stacks, with leading dimensions."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented

from .._util import Array, MareError, checks
from ..linalg import definite_each
from ..links import Channel, as_channel
from .problem import Problem

_MOST_NUMBERS = 5e7  # in the joint weights of a stack together: 400 MB
_ROUNDING = 1e-12  # relative to a diagonal; weights nearer the edge get the checks of one plant

Index = tuple[int, ...]


def check_weights(
    n: int, m: int, Q: Any, R: Any, S: Any = None, cross_name: str = "S"
) -> tuple[Array, Array, Array]:
    Q, R = checks.symmetric_matrix("Q", Q, n), checks.semidefinite_matrix("R", R, m)
    return Q, R, np.zeros((n, m)) if S is None else checks.matrix(cross_name, S, n, m)


def check_channel(function: str, gamma: Any, m: int) -> Channel:
    channel = as_channel("gamma", gamma, m)
    if not channel.memoryless:
        raise ControlNotImplemented(
            f"{function} needs losses with no memory; got {checks.describe(gamma)} for gamma, "
            "which leads to coupled equations. Use lossy_dlqr, or for late packets "
            "lossy_lqg(..., acknowledged=False)"
        )
    return channel


def with_noise_and_discount(problem: Problem, discount: Any, multiplicative: Any) -> Problem:
    """The problem under these two arguments of a public function."""
    if multiplicative is not None:
        noise = checks.multiplicative(multiplicative, *problem.B.shape[-2:])
        problem = replace(problem, noise=tuple(noise))
    return problem.discounted(checks.probability("discount", discount))


def of_member(index: Index, message: object) -> str:
    """A message with the member's index before it. A single problem has none."""
    return f"member {[int(i) for i in index]} of the stack: " * bool(index) + str(message)


@contextmanager
def naming(index: Index) -> Iterator[None]:
    """Name the member in an error."""
    try:
        yield
    except (MareError, ValueError, ControlArgument) as error:
        error.args = (of_member(index, error),)
        raise


def check_plants(A: Any, B: Any) -> list[Array]:
    """The checked A and B, of which either may be a stack."""
    A = _each(checks.square_matrix, "A", A)
    return _broadcast({"A": A, "B": _each(checks.matrix, "B", B, A.shape[-1])})


def check_problems(A: Array, B: Array, Q: Any, R: Any, S: Any, cross_name: str) -> list[Array]:
    """The checked plant with its weights. If any is a stack, all five are, with one shape."""
    n, m = B.shape[-2:]
    Q, R = _each(checks.symmetric_matrix, "Q", Q, n), _each(checks.semidefinite_matrix, "R", R, m)
    S = np.zeros((n, m)) if S is None else _each(checks.matrix, cross_name, S, n, m)
    return _broadcast({"the plant": A, "B": B, "Q": Q, "R": R, cross_name: S})


def _each(check: Callable[..., Array], name: str, value: Any, *size: int) -> Array:
    """Check one matrix, or each member of a stack that is not plainly right."""
    if checks.dimensions(value) < 3:
        return check(name, value, *size)
    stack, given = checks.real_array(name, value, finite=False), np.asarray(value)
    if 0 in stack.shape[:-2]:
        raise ControlDimension(f"{name} must have a member; got shape {stack.shape}")
    plain = np.isfinite(stack).all(axis=(-2, -1))
    plain.flat[0] = False  # the first member shows the shape of all
    if name in ("Q", "R") and stack.shape[-2:] == 2 * size:
        plain &= (stack == stack.mT).all(axis=(-2, -1)) & is_semidefinite_each(stack)
    for index in map(tuple, np.argwhere(~plain)):
        with naming(index):  # in the caller's own precision, which sets what counts as rounding
            stack[index] = check(name, given[index], *size)
    return stack


def _broadcast(stacks: dict[str, Array]) -> list[Array]:
    leading = {name: M.shape[:-2] for name, M in stacks.items() if M.ndim > 2}
    if not leading:
        return list(stacks.values())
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


def is_semidefinite_each(M: Array) -> Array:
    """True for each member that is so beyond doubt."""
    size = M.shape[-1]
    raised = np.where(M.any(axis=-1), _ROUNDING * M.diagonal(0, -2, -1), 1.0)
    with np.errstate(all="ignore"):
        flat = (M + raised[..., None] * np.eye(size)).reshape(-1, size, size)
        return definite_each(flat).reshape(M.shape[:-2])

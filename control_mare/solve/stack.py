"""Many problems at once: a stack of plants and weights, or one plant at many rates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._util import Array, double_precision
from .arguments import Index, is_semidefinite_each, naming, of_member
from .options import Options
from .problem import Problem
from .small import solve_small, takes_small_path
from .solver import solve
from .verify import Solution

_BATCH_ENTRIES = 200_000  # of the tables that are worked on at one time, to stay in the cache
_NAMED = 3  # members whose doubts are given in full
_LISTED = 20  # further members, by index alone


def member(stack: Problem, index: Any) -> Problem:
    return _each_matrix(stack, lambda M: M[index].copy())


def _each_matrix(problem: Problem, change: Callable[[Array], Array]) -> Problem:
    A, B, Q, R, S = map(change, (problem.A, problem.B, problem.Q, problem.R, problem.S))
    return replace(problem, A=A, B=B, Q=Q, R=R, S=S, origin=None)


def solve_stack(stack: Problem, options: Options) -> Solution:
    """The verified solution of one problem, or of every member. Doubts name their members."""
    if stack.B.ndim == 2:
        return solve(stack, options)
    channel, doubts = stack.channel, {}
    solutions, settled = _solve_together(stack, channel.gammas, channel.variance, options)
    for index in map(tuple, np.argwhere(~settled).tolist()):
        with naming(index):
            one = solve(member(stack, index), options)
        _store(solutions, index, one)
        doubts[index] = one.doubts
    return solutions._replace(doubts=summarize(doubts))


def summarize(doubts: Mapping[Index, Sequence[str]]) -> tuple[str, ...]:
    """The doubts about members as messages, of which there are few however many are in doubt."""
    members = [index for index in doubts if doubts[index]]
    messages = [of_member(i, doubt) for i in members[:_NAMED] for doubt in doubts[i]]
    if others := [list(index) for index in members[_NAMED:]]:
        messages.append(
            f"{len(others)} more members of the stack are in doubt, among them {others[:_LISTED]}"
        )
    return tuple(messages)


@double_precision("solve the equations")
def solve_rates(problem: Problem, gammas: Array) -> tuple[Solution, Array]:
    """One plant at these rates of a shared link, and flags for the rates that are settled."""
    rates, m = gammas[:, None], problem.B.shape[1]
    variances = ((1 - rates) / rates)[..., None] * np.ones((m, m))
    stack = _each_matrix(problem, lambda M: np.broadcast_to(M, gammas.shape + M.shape))
    return _solve_together(stack, rates, variances, Options())


@double_precision("solve the equations")
def _solve_together(
    stack: Problem, gammas: Array, variance: Array, options: Options
) -> tuple[Solution, Array]:
    """What the small path finds, and flags for the members that it settles."""
    *shape, n, m = stack.B.shape
    sizes = (n, n), (m * stack.actuator.width, n), (m, m), (), ()
    X, G, omega, residual, amplification = (np.zeros((*shape, *size)) for size in sizes)
    solutions = Solution(X, G, omega, residual, np.zeros(shape, int), amplification, stack, G)
    settled = np.zeros(shape, dtype=bool)
    if stack.discount < 1 or not takes_small_path(stack, options):  # each gain needs a second proof
        return solutions, settled
    batch_size = max(_BATCH_ENTRIES // (n * (n + m)) ** 2, 16)
    for first in range(0, settled.size, batch_size):
        part = np.unravel_index(np.arange(first, min(first + batch_size, settled.size)), shape)
        batch, own_link = member(stack, part), part if variance.ndim > 2 else ...
        found, clear = solve_small(batch, gammas[own_link], variance[own_link], options.method)
        _store(solutions, part, found)
        settled[part] = clear & is_semidefinite_each(batch.cost)
    for values in (X, G, omega):
        settled &= np.isfinite(values).all(axis=(-2, -1))
    return solutions, settled


def _store(solutions: Solution, index: Any, found: Solution) -> None:
    for name in "X", "G", "omega", "residual", "iterations", "amplification":
        getattr(solutions, name)[index] = getattr(found, name)

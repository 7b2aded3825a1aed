"""Proofs that the cost, and not the link, rules out a stabilizing solution."""

from typing import Any

import numpy as np

from .._util import EPS, TINY, Array, NoSolutionError
from ..linalg import definite_each, everywhere
from ..stabilizability import format_mode, outer_modes
from .problem import Problem

# A loop that amplifies so much may hide a mode on the unit circle. Newton's method leaves such a
# pole within about the square root of its tolerance of the circle.
NEARLY_MARGINAL = 2e4
_DEFINITE = 1e-12  # of a diagonal: more than its rounding
_DOUBLINGS = 3  # of the horizon of the observability Gramian, so 8 steps


def sees_every_mode(A: Array, Q: Array) -> Any:
    """A quick proof that Q sees every mode, for each of a stack: a definite Gramian."""
    identity, magnitude, terms = np.eye(A.shape[-1]), np.abs(A), np.abs(Q)
    seen = definite_each(Q - _DEFINITE * terms * identity)
    for _ in range(_DOUBLINGS):
        if everywhere(seen):
            break
        Q, terms = Q + A.mT @ Q @ A, terms + magnitude.mT @ terms @ magnitude
        A, magnitude = A @ A, magnitude @ magnitude
        seen |= definite_each(Q - _DEFINITE * terms * identity)
    return seen


def require_visible_modes(problem: Problem) -> None:
    """Raise if the cost ignores a mode on the unit circle: its optimum leaves that mode alone."""
    A, Q, names = problem.A, problem.Q, problem.names
    # Only a perfect link lets feedback cancel the cross term at no cost.
    if problem.S.any() and problem.channel.perfect and not problem.noise:
        shift = np.linalg.lstsq(problem.R, problem.S.T)[0]
        A, Q = A - problem.B @ shift, Q - problem.S @ shift
        Q = Q * (np.abs(Q) > 100 * EPS * np.abs(problem.Q))
    if sees_every_mode(A, Q):
        return
    # A mode that drives multiplicative noise may be seen through that, or made unstable by it.
    seen = np.hstack([Q, *(term[:, : len(A)].T for term in problem.noise)])
    for cluster in outer_modes(A.T, seen).clusters:
        if cluster.doubt == np.inf and cluster.growth == 0:
            raise NoSolutionError(
                f"no stabilizing solution exists: {names.Q} does not {names.see} the mode at "
                f"{format_mode(cluster.eigenvalue)}, on the unit circle, so the cheapest gain "
                f"leaves it there. Give that mode some {names.weight}"
            )


def require_regular_weight(problem: Problem) -> None:
    """Raise if B'XB + R is singular for every X."""
    names = problem.names
    noise_inputs = [term[:, len(term) :] for term in problem.noise]
    stack = np.concatenate([problem.B, *noise_inputs, problem.R])
    stack = stack / (np.abs(stack).max(axis=1, keepdims=True) + TINY)  # the rank has no units
    lengths = np.abs(stack).max(axis=0)
    if problem.channel.shared and lengths.all():
        singular = np.linalg.matrix_rank(np.nan_to_num(stack / lengths)) < len(lengths)
    else:
        singular = not lengths.all()
    if singular:
        raise NoSolutionError(
            f"{names.input_weight} is singular for every {names.X}: a combination of "
            f"{names.input}s is absent from both {names.B} and {names.R}. Make {names.R} positive "
            f"definite, or drop the redundant {names.input}"
        )

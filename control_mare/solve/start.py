"""A mean-square stabilizing gain, from which Newton's method can start."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from ..arrays import Array, symmetric
from ..linalg.dare import dare
from ..linalg.modes import slow_quotient
from ..linalg.moments import SecondMoment
from .problem import Problem

_SLOW = 0.999  # modes inside this radius are left to Newton's method


class Slack:
    """How close to the edge of stability each easier problem in a continuation is placed.

    A fixed slack stalls short of the goal, and one that always shrinks wastes precision. So it
    shrinks, tenfold at most, to match the progress of the last step.
    """

    def __init__(self, on_stall: Callable[[], None]) -> None:
        self._slack, self._excess, self._stalls, self._on_stall = 0.1, np.inf, 0, on_stall

    def next(self, excess: float) -> float:
        """The slack, given the factor, 1 or more, by which the present gain is unstable."""
        progress, self._excess = 1 - excess / self._excess, excess
        self._slack = min(self._slack, max(progress, self._slack / 10))
        if progress < 1e-3 * (excess - 1) / excess:
            self._stalls += 1
            if self._stalls == 2:
                self._on_stall()
        if self._slack < 1e-15:
            raise LinAlgError("the search for a stabilizing gain stalled")
        return self._slack


def with_neutral_cost(problem: Problem) -> Problem:
    """Whether a gain stabilizes does not depend on the cost, so the search may use any."""
    n, m = problem.B.shape
    return replace(problem, Q=np.eye(n), R=np.eye(m), S=np.zeros((n, m)))


def slow_part(problem: Problem) -> tuple[Problem, Array]:
    """The problem for the coordinates W'x, which hold all that needs stabilizing, and W."""
    W, A = slow_quotient(problem.A, _SLOW)
    Q = symmetric(W.T @ problem.Q @ W)
    return replace(problem, A=A, B=W.T @ problem.B, Q=Q, S=W.T @ problem.S), W


def stabilize(
    problem: Problem, backend: str, careful: bool, on_stall: Callable[[], None]
) -> tuple[Array, SecondMoment]:
    """A stabilizing mean gain and its loop. Raises LinAlgError if none is found.

    The DARE's gain tolerates some loss. It is improved for a link that is as lossy as it can
    bear, which lets it bear more, until it bears the real one.
    """
    R, variance = problem.R, problem.channel.variance
    omega = R + variance * R
    X = dare(problem.A, problem.B, problem.Q, omega, problem.S, backend)
    K = problem.lossless(omega).step(X).K
    slack = Slack(on_stall)
    for _ in range(200):
        loop = problem.loop(K, careful)
        if not loop.floor < 1:
            raise LinAlgError("the search for a stabilizing gain met an unstable mean loop")
        excess = loop.feedback().radius
        if excess < 1 - 1e-12:
            return K, loop
        gain = (1 - slack.next(excess)) / max(excess, 1.0)
        X = loop.solve(problem.stage_cost(K, R + gain * variance * R), gain)
        K = problem.step(X, gain).K
    raise LinAlgError("the search for a stabilizing gain did not end")

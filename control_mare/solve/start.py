"""A mean-square stabilizing gain, from which Newton's method can start."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from control import ctrb
from numpy.linalg import LinAlgError

from .._util import EPS, LARGE, Array, finite, symmetric
from ..jump import SecondMoment
from ..linalg import Basis, dare, solve
from ..stabilizability import slow_quotient
from .frame import Frame
from .newton import evaluate
from .problem import Problem

_STEPS = 400  # of the continuation, where some tens are usual beside gamma_c
_RICCATI_STEPS = 24  # together they cost about as much as one of Newton's
_SLOW = 0.93  # a mode below this loses 97% of its energy in those steps
_EDGE = 1e-12  # a margin of stability that rounding could account for
_CAUTION = 2  # the factor on B'XB in the first input weight, which saved the most steps
_WHITE = 0.01  # how close to the identity X must come for a frame to have settled


def next_slack(slack: Any, progress: Any) -> Any:
    """How close to the edge of stability the next easier problem in a continuation is placed.

    A fixed slack stalls short of the goal, and one that always shrinks wastes precision. So it
    shrinks, a hundredfold at most, to stay below the progress of the last step.
    """
    return np.fmin(slack, np.maximum(progress / 10, slack / 100))


class Slack:
    """The slack of one continuation, which also tells when that has stalled."""

    def __init__(self, on_stall: Callable[[], None]) -> None:
        self._slack, self._excess, self._stalls, self._on_stall = 0.1, np.inf, 0, on_stall

    def next(self, excess: float) -> float:
        """The slack, given the factor, 1 or more, by which the present gain is unstable."""
        progress, self._excess = 1 - excess / self._excess, excess
        self._slack = float(next_slack(self._slack, progress))
        if progress < 1e-3 * (excess - 1) / excess:
            self._stalls += 1
            if self._stalls == 2:
                self._on_stall()
        if self._slack < 1e-15:
            raise LinAlgError("the search for a stabilizing gain stalled")
        return self._slack


def with_definite_cost(problem: Problem, neutral: bool) -> Problem:
    """Unit weights, or the problem's own made definite: stabilizing does not depend on the cost."""
    n, m = problem.B.shape
    if neutral:
        return replace(problem, Q=np.eye(n), R=np.eye(m), S=np.zeros((n, m)))
    Q, R = (M + 1e-8 * (np.abs(M).max() or 1.0) * np.eye(len(M)) for M in (problem.Q, problem.R))
    return replace(problem, Q=Q, R=R)


def stabilize_slow_modes(
    problem: Problem, backend: str, on_stall: Callable[[], None]
) -> tuple[Array, SecondMoment]:
    """As `stabilize`, but searching only on the slow modes: the others need no feedback."""
    # Riccati steps are no help with modes near the circle, so on a large plant the search takes
    # those too. With Q = 0 it must not: a stable mode then gets no gain at all.
    wide = _SLOW if len(problem.A) >= LARGE else 0.999
    W, A = slow_quotient(problem.A, wide if problem.Q.any() else 1 - _EDGE)
    K, X = np.zeros_like(problem.B.T), np.zeros_like(problem.A)
    if W.size:
        Q = symmetric(W.T @ problem.Q @ W)
        slow = replace(problem, A=A, B=W.T @ problem.B, Q=Q, S=W.T @ problem.S, origin=None)
        slow = with_definite_cost(slow, neutral=False)
        K_slow, loop = stabilize(slow, backend, on_stall)
        step = evaluate(slow, K_slow, loop)
        # A barely stabilizing gain costs far too much, and here it is cheap to improve.
        for _ in range(3 if W.shape[1] <= len(W) / 2 and len(W) >= LARGE else 0):
            step = evaluate(slow, step.K, slow.loop(step.K))
        K, X = K_slow @ W.T, W @ step.X @ W.T
    # Riccati steps bring in the other modes. Their gain is better, and nearly always stabilizes.
    swept = problem.riccati_steps(symmetric(X) + problem.Q, _RICCATI_STEPS)
    loop = problem.rough_loop(swept.K)
    return (swept.K, loop) if loop.margin() > _EDGE else (K, problem.loop(K))


def stabilize(
    problem: Problem, backend: str, on_stall: Callable[[], None]
) -> tuple[Array, SecondMoment]:
    """A stabilizing mean gain and its loop. Raises LinAlgError if none is found.

    The DARE's gain tolerates some loss. It is improved for a link that is as lossy as it can
    bear, which lets it bear more, until it bears the real one.
    """
    K, slack = _dare_gain(problem, backend), Slack(on_stall)
    for _ in range(_STEPS):
        loop = problem.loop(K)
        variance_scale = _tolerated_variance(loop, slack)
        if variance_scale == 1:
            return K, loop
        K = evaluate(problem, K, loop, variance_scale).K
    raise LinAlgError("the search for a stabilizing gain did not end")


def settle_frame(
    problem: Problem, backend: str, on_stall: Callable[[], None], reachable: bool
) -> tuple[Array, Frame]:
    """The same search in coordinates that follow X, carried on until they stop changing.

    Beside gamma_c, or with a Jordan block, X can span more orders of magnitude than double
    precision holds, along directions that no change of units lines up with. With ``reachable``
    the coordinates start as those in which the inputs reach every direction alike.
    """
    (n, m), slack = problem.B.shape, Slack(on_stall)
    frame = Frame.identity(n, m)
    if reachable:
        U, d, _ = np.linalg.svd(finite(ctrb(problem.A, problem.B)), full_matrices=False)
        d = np.maximum(d, EPS * d[0])
        frame = frame._replace(states=Basis(U * d))
    white = problem.in_frame(frame)
    K = _dare_gain(white, backend)
    for _ in range(_STEPS):
        loop = white.loop(K, careful=True)
        variance_scale = _tolerated_variance(loop, slack)
        step = evaluate(white, K, loop, variance_scale)
        # Inputs on different links must not be mixed.
        shared = problem.channel.shared
        inputs = Basis.whitening(step.M) if shared else Basis.scaling(step.M.diagonal())
        states = Basis.whitening(step.X)
        # Any rotation stays white. This one makes the axes orthogonal, so that a short one is not
        # the difference of long ones, which would cost the change of coordinates its digits.
        rotation = np.linalg.svd(finite(frame.states.then(states).matrix))[2].T
        change = Frame(states.then(Basis(rotation)), inputs)
        white = problem.in_frame(frame := frame.then(change))
        K = white.step(change.states.form(step.X), variance_scale).K
        if variance_scale == 1 and np.abs(step.X - np.eye(n)).max() < _WHITE:
            return K, frame
    raise LinAlgError("the search for a stabilizing gain did not end")


def first_weight(B: Array, R: Array, variance: Array) -> Array:
    """An omega for units in which X is near I. One on the high side makes a gain bear more loss."""
    return R + variance * (R + _CAUTION * B.mT @ B)


def _dare_gain(problem: Problem, backend: str) -> Array:
    omega = first_weight(problem.B, problem.R, problem.channel.variance)
    X = dare(problem.A, problem.B, problem.Q, omega, problem.S, backend)
    BX = problem.B.T @ X
    return solve(BX @ problem.B + omega, BX @ problem.A + problem.S.T)


def _tolerated_variance(loop: SecondMoment, slack: Slack) -> float:
    """A fraction of the link's variance under which the loop is stable: 1, if it can be."""
    if not loop.mean_loop_radius < 1:
        raise LinAlgError("the search for a stabilizing gain met an unstable mean loop")
    excess = loop.feedback().radius
    return 1.0 if excess < 1 - _EDGE else (1 - slack.next(max(excess, 1.0))) / max(excess, 1.0)

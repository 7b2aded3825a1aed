"""A mean-square stabilizing gain, from which Newton's method can start."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from control import ctrb
from numpy.linalg import LinAlgError

from .._util import EPS, LARGE, Array, finite, positive_definite, symmetric
from ..jump import ROUGH_ORDER, SecondMoment, stability
from ..linalg import Basis, backends, dare, dense, everywhere
from ..stabilizability import slow_quotient
from .cost_iteration import evaluate
from .frame import Frame
from .problem import Problem
from .q_function import QFunction, Step, greedy

_STEPS = 400  # of the continuation, where some tens are usual beside gamma_c
_RICCATI_STEPS = 24  # together they cost about as much as one of Newton's
_SLOW = 0.93  # a mode below this loses 97% of its energy in those steps
_EDGE = 1e-12  # a margin of stability that rounding could account for
_CAUTION = 2  # the factor on B'XB in the first input weight, since losses raise X above I
_LEAST_SLACK = 1e-15  # any less is lost in rounding
_MODEST = 1e3  # a scaled X up to here leaves single precision enough digits for a first gain
_NEARLY_SINGULAR = 1e-6  # the least eigenvalue of a cost with a unit diagonal
_GAP = 1e4  # a ratio of neighbouring eigenvalues of a cost that may set some modes apart
_WHITE = 0.01  # how close to the identity X must come for a frame to have settled

# Where the usual start fails, these follow. Each is beside the kind of plant that needs it.
RESCUES = (
    "whitened",  # X is nearly singular: a long delay, or beside gamma_c
    "reachable",  # a barely reachable mode
    "unit cost",  # weights that are many orders of magnitude apart
)

# The factor by which a gain is unstable, and a function that gives the next gain for a problem
# whose difficulty is multiplied by its argument.
Assessment = tuple[Any, Callable[[Any], Array]]


def first_step(problem: Problem, method: str | None, rescue: str | None) -> tuple[Problem, Step]:
    """The problem in the coordinates to go on in, and a step whose gain stabilizes."""
    if rescue is None:
        # With Q = 0 a stable mode must get no gain at all, which only the first search ensures.
        slow = problem.B.size >= LARGE or not problem.Q.any()
        return problem, (_stabilize_slow_modes if slow else _stabilize)(problem, method)
    search = with_definite_cost(problem, neutral=rescue == "unit cost")
    backend = backends(method)[0 if rescue == "whitened" else -1]
    K, frame = _settle_frame(search, backend, reachable=rescue == "reachable")
    white = problem.in_frame(frame)
    return white, evaluate(white, K, white.loop(K, careful=True))


def continuation(K: Array, assess: Callable[[Array], Assessment], steps: int = _STEPS) -> Array:
    """Improve a gain until it stabilizes, or raise LinAlgError. In a stack, members may fail.

    A gain that is unstable by some factor is stable on a problem that is easier by a little more:
    one with less variance in its link and its noise, or with a discount. Improving the gain for
    that problem lets it bear a harder one, and at last the real one.
    """
    slack, previous = np.array(0.1), np.array(np.inf)
    for _ in range(steps):
        excess, improve = assess(K)
        stable, excess = np.less(excess, 1 - _EDGE), np.maximum(excess, 1.0)
        progress, previous = 1 - excess / previous, excess
        # The slack limits how near the goal a gain can come, but each cut in it costs digits.
        # So it stays just below the last progress, and falls a hundredfold at most.
        slack = np.fmin(slack, np.maximum(progress / 10, slack / 100))
        searching = ~stable & (slack > _LEAST_SLACK) & (excess < np.inf)
        if everywhere(~searching):
            break
        K = np.where(searching[..., None, None], improve((1 - slack) / excess), K)
    if not (stable.ndim or stable):
        raise LinAlgError("the search for a stabilizing gain stalled")
    return K


def lower_radius(
    given: Problem, K: Array, frame: Frame, refute: Callable[[Array], None], steps: int
) -> Array:
    """Continuation in a discount: a cost divided by beta^k is finite for any radius below beta.

    Improving the gain for that cost lowers its radius, so beta can fall, until it reaches 1. If no
    gain stabilizes, the cost blows up along a proof of that, for which ``refute`` looks in each X.
    """

    def assess(K: Array) -> Assessment:
        problem = given.in_frame(frame)
        loop = problem.jump_loop(K)
        radius, _, high, _ = stability(loop)

        def improve(discount: float) -> Array:
            nonlocal frame
            X = finite(loop.solve(symmetric(problem.stage_cost(K, problem.R)), 1 / discount))
            refute(frame.inverse.states.form(X))
            change = whitening(problem, problem.chain.mean(X))
            frame = frame.then(change)
            return change.gain(problem.step(X).K)

        return 0.0 if high <= 1 else max(radius, 1.0), improve

    K = continuation(frame.gain(K), assess, steps)
    return frame.inverse.gain(K)


def whitening(problem: Problem, X: Array) -> Frame:
    """Coordinates that whiten this cost-to-go, if it is nearly singular."""
    frame = Frame.identity(*problem.B.shape[-2:])
    floor = np.diag(_NEARLY_SINGULAR * problem.scales(X))
    if positive_definite(X - floor):
        return frame
    return frame._replace(states=Basis.whitening(X + floor))


def dominant_parts(values: Array) -> list[int]:
    """In a cost's rising eigenvalues, 0 and each index from which they stand far above the rest.

    Where a continuation stalls, those are the modes that no gain may be able to hold.
    """
    return [0, *np.flatnonzero(values[1:] > _GAP * values[:-1]) + 1]


def with_definite_cost(problem: Problem, neutral: bool) -> Problem:
    """Unit weights, or the problem's own made definite: stabilizing does not depend on the cost."""
    n, m = problem.B.shape
    if neutral:
        return replace(problem, Q=np.eye(n), R=np.eye(m), S=np.zeros((n, m)))
    Q, R = (M + 1e-8 * (np.abs(M).max() or 1.0) * np.eye(len(M)) for M in (problem.Q, problem.R))
    return replace(problem, Q=Q, R=R)


def _stabilize_slow_modes(problem: Problem, method: str | None) -> Step:
    """The same as `_stabilize`, from a search on the slow modes alone."""
    # Riccati steps are no help with modes near the circle, so on a large plant the search takes
    # those too. With Q = 0 it must not: a stable mode then gets no gain at all.
    wide = _SLOW if len(problem.A) >= LARGE else 0.999
    W, A = slow_quotient(problem.A, wide if problem.Q.any() else 1 - _EDGE)
    K, X = np.zeros_like(problem.B.T), np.zeros_like(problem.A)
    if W.size:
        Q = symmetric(W.T @ problem.Q @ W)
        slow = replace(problem, A=A, B=W.T @ problem.B, Q=Q, S=W.T @ problem.S, origin=None)
        slow = with_definite_cost(replace(slow, noise=()), neutral=False)
        step = _stabilize(slow, method)
        # A barely stabilizing gain costs far too much, and here it is cheap to improve.
        for _ in range(3 if W.shape[1] <= len(W) / 2 and len(W) >= LARGE else 0):
            step = evaluate(slow, step.K, slow.loop(step.K))
        K, X = step.K @ W.T, W @ step.X @ W.T
    # Riccati steps bring in the other modes. Their gain is better, and nearly always stabilizes.
    swept = problem.step(_riccati_steps(problem, symmetric(X) + problem.Q))
    loop = problem.rough_loop(swept.K)
    if loop.margin() > _EDGE:
        return evaluate(problem, swept.K, loop)
    # Multiplicative noise couples all the modes, so the search on the slow ones is not enough.
    return _stabilize(problem, method) if problem.noise else evaluate(problem, K, problem.loop(K))


def _riccati_steps(problem: Problem, X: Array) -> Array:
    """X after some turns of the recursion in its textbook form, which is cheap and rough."""
    n, m = problem.B.shape
    if n >= ROUGH_ORDER and np.abs(X).max() < _MODEST:
        X, plant, cost = (M.astype(np.float32) for M in (X, problem.plant, problem.cost))
        problem = problem.with_maps(plant, cost)
    for _ in range(_RICCATI_STEPS):
        X = greedy(problem.with_losses(problem.q_function(X)), m)[1]
    return X.astype(float)


def _stabilize(problem: Problem, method: str | None) -> Step:
    """The step at the cost of a stabilizing gain, from a continuation in the variance."""
    loop: SecondMoment

    def assess(K: Array) -> Assessment:
        nonlocal loop
        loop = problem.loop(K)
        return _excess(loop), lambda scale: evaluate(problem, K, loop, scale).K

    K = continuation(finite(first_gain(problem, method)), assess)
    return evaluate(problem, K, loop)


def _settle_frame(problem: Problem, backend: str, reachable: bool) -> tuple[Array, Frame]:
    """A stabilizing mean gain, in coordinates that follow X until they stop changing.

    Beside gamma_c, or with a Jordan block, X can span more orders of magnitude than double
    precision holds, along directions that no change of units lines up with. With ``reachable``
    the coordinates start as those in which the inputs reach every direction alike.
    """
    frame = Frame.identity(*problem.B.shape)
    if reachable:
        U, d, _ = np.linalg.svd(finite(ctrb(problem.A, problem.B)), full_matrices=False)
        d = np.maximum(d, EPS * d[0])
        frame = frame._replace(states=Basis(U * d))
    white = problem.in_frame(frame)
    X: Array

    def assess(K: Array) -> Assessment:
        loop = white.loop(K, careful=True)
        return _excess(loop), partial(improve, K, loop)

    def improve(K: Array, loop: SecondMoment, variance_scale: float) -> Array:
        nonlocal white, frame, X
        step = evaluate(white, K, loop, variance_scale)
        # Inputs on different links must not be mixed.
        shared = problem.channel.shared
        inputs = Basis.whitening(step.M) if shared else Basis.scaling(step.M.diagonal())
        states = Basis.whitening(step.X)
        # Any rotation stays white. This one makes the axes orthogonal, so that a short one is not
        # the difference of long ones, which would cost the change of coordinates its digits.
        rotation = np.linalg.svd(finite(frame.states.then(states).matrix))[2].T
        change = Frame(states.then(Basis(rotation)), inputs)
        X, frame = step.X, frame.then(change)
        white = problem.in_frame(frame)
        return white.step(change.states.form(X), variance_scale).K

    K = finite(first_gain(white, backend))
    for _ in range(_STEPS):
        K = continuation(K, assess)
        K = improve(K, white.loop(K, careful=True), 1.0)
        if np.abs(X - np.eye(len(X))).max() < _WHITE:
            return K, frame
    raise LinAlgError("the search for a stabilizing gain did not end")


def first_gain(q: QFunction, method: str | None) -> Array:
    """The DARE's gain, in units where X is near I. A high input weight makes it bear more loss."""
    n = q.plant.shape[-2]
    A, B, R, S = q.plant[..., :n], q.plant[..., n:], q.cost[..., n:, n:], q.cost[..., :n, n:]
    omega = R + q.variance * (R + _CAUTION * B.mT @ B)
    BX = B.mT @ dare(A, B, q.cost[..., :n, :n], omega, S, method)
    return dense.solve(BX @ B + omega, BX @ A + S.mT)


def _excess(loop: SecondMoment) -> float:
    """The variance of link and noise over the most under which the loop is stable."""
    if not loop.mean_loop_radius < 1:
        raise LinAlgError("the search for a stabilizing gain met an unstable mean loop")
    return loop.feedback().radius

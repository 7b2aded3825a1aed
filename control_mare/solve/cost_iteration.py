"""The iterations on the cost X: Newton's method, which is policy iteration, and value iteration."""

import math

import numpy as np
from numpy.linalg import LinAlgError

from .._util import EPS, Array, ConvergenceError, norm, positive_definite, symmetric
from ..jump import JumpLoop, SecondMoment
from .history import Recorder
from .options import Options
from .problem import Problem
from .q_function import Step

_SETTLING = 1e-3  # a relative change in X below which a factorization is worth keeping
_CONTRACTING = 0.1  # a step that shrinks less than this earns a new factorization
_ROUNDING = 100 * EPS  # a relative residual that is mostly its own rounding error
_NEGLIGIBLE = 1e-7  # a change that the refinement in `verify` can finish
_REAL_RISE = 1e-6  # a smaller rise in X may be the inexact solve's


def evaluate(problem: Problem, K: Array, loop: SecondMoment, variance_scale: float = 1.0) -> Step:
    """The step at the exact cost of the policy K, on a link with its variance scaled."""
    omega = problem.R + variance_scale * problem.channel.variance * problem.R
    X = loop.solve(symmetric(problem.stage_cost(K, omega)), variance_scale=variance_scale)
    return problem.step(X, variance_scale)


def newton(
    problem: Problem,
    step: Step,
    loop: JumpLoop | None,
    options: Options,
    recorder: Recorder,
    *,
    careful: bool,
) -> tuple[Step, JumpLoop]:
    """Iterate from a step whose gain stabilizes, and whose loop may be at hand.

    Returns the last step, and a factorized loop that is close to its own.
    """
    change, contraction, rises, tol = np.inf, 1.0, 0, options.tol
    for iteration in range(options.maxiter):
        # Once the gain has all but settled, the last factorization serves again.
        fresh = change > _SETTLING or contraction > _CONTRACTING
        if loop is None or (fresh and iteration > 0):
            loop = _factorized(problem, step.K, careful)
        # Solving for the correction makes each step a step of iterative refinement too.
        correction = loop.solve(step.residual, rtol=1e-5)
        before, step = step, problem.step(step.X + correction)
        unit = problem.unit(step.X)
        previous, change, residual = change, norm(correction / unit), norm(step.residual / unit)
        recorder.add_step(before, step, residual)

        # In exact arithmetic X only falls.
        rises += change > _REAL_RISE and correction.trace(0, -2, -1).sum() > 0
        if rises > 3 or not math.isfinite(change):
            raise LinAlgError("rounding kept Newton's method from converging")
        contraction = change / previous if previous < np.inf else min(1.0, 10 * change)
        foreseen = change * min(1.0, contraction) ** (2 if fresh and previous < np.inf else 1)
        noisy = residual < _ROUNDING or contraction >= 1
        if (foreseen <= tol and residual <= 100 * tol) or (noisy and change < _NEGLIGIBLE):
            return step, loop
        if noisy and change > 1e-4 * previous:
            step = problem.precise_step(step.X)
    raise ConvergenceError(
        f"Newton's method did not converge in maxiter = {options.maxiter} steps: the last changed "
        f"{problem.names.X} by {change:.1e}, relatively"
    )


def _factorized(problem: Problem, K: Array, careful: bool) -> JumpLoop:
    if K.ndim > 2:  # a gain for each state of the link
        return problem.jump_loop(K)
    loop = problem.loop(K, careful) if careful else problem.rough_loop(K)
    if not loop.mean_loop_radius < 1:
        raise LinAlgError("rounding cost Newton's method its stabilizing gain")
    return loop


def value_iteration(problem: Problem, options: Options, recorder: Recorder) -> Step:
    """The Riccati recursion, run until it settles."""
    # The textbook's first iterate is Q. From a singular one the recursion can settle at a
    # solution that does not stabilize, so that start is raised, unless it is the answer: X = 0.
    definite = positive_definite(problem.Q - 1e-8 * np.diag(problem.Q.diagonal()))
    free = not problem.Q.any() and problem.loop(np.zeros_like(problem.B.T)).margin() > 0
    step = problem.step(problem.Q if definite or free else problem.Q + np.eye(len(problem.Q)))
    best, stale = np.inf, 0
    for _ in range(options.maxiter):
        before, step = step, problem.step(step.X + step.residual)
        residual = problem.relative(step.residual, step.X)
        recorder.add_step(before, step, residual)
        best, stale = (residual, 0) if residual < best else (best, stale + 1)
        if residual <= options.tol or (stale >= 200 and best < 1e-10):
            return step
    raise ConvergenceError(
        f"value iteration did not converge in maxiter = {options.maxiter} steps: the residual is "
        f"{residual:.1e}. Raise maxiter, or use algorithm='newton', which does not slow down near "
        "gamma_c"
    )

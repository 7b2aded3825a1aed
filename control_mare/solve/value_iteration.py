"""The textbook Riccati recursion."""

import numpy as np

from .._util import Array, ConvergenceError, positive_definite
from .history import Recorder
from .options import Options
from .problem import Problem


def value_iteration(problem: Problem, options: Options, recorder: Recorder) -> Array:
    """The Riccati recursion, run until it settles."""
    # The textbook's first iterate is Q. From a singular one the recursion can settle at a
    # solution that does not stabilize, so that start is raised.
    definite = positive_definite(problem.Q - 1e-8 * np.diag(problem.Q.diagonal()))
    step = problem.step(problem.Q if definite else problem.Q + np.eye(len(problem.Q)))
    best, stale = np.inf, 0
    for _ in range(options.maxiter):
        before, step = step, problem.step(step.X + step.residual)
        residual = problem.relative(step.residual, step.X)
        recorder.add_step(before, step, residual)
        best, stale = (residual, 0) if residual < best else (best, stale + 1)
        if residual <= options.tol or (stale >= 200 and best < 1e-10):
            return step.X
    raise ConvergenceError(
        f"value iteration did not converge in maxiter = {options.maxiter} steps: the residual is "
        f"{residual:.1e}. Raise maxiter, or use algorithm='newton', which does not slow down near "
        "gamma_c"
    )

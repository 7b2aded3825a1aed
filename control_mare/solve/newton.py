"""Newton's method: evaluate the policy exactly, improve it, and repeat."""

import numpy as np
from numpy.linalg import LinAlgError

from ..arrays import EPS, Array, relative_change
from ..errors import ConvergenceError
from ..linalg.moments import LARGE, SecondMoment
from .history import Recorder
from .options import Options
from .problem import Problem, Step

_SWEEPS = 16


def newton(
    problem: Problem,
    K: Array,
    loop: SecondMoment | None,
    options: Options,
    recorder: Recorder,
    *,
    careful: bool,
) -> tuple[Step, SecondMoment]:
    """Iterate from the stabilizing gain K, whose loop may be at hand.

    Returns the last step, and a factorized loop that is close to its own.
    """
    R, large = problem.R, len(problem.A) >= LARGE
    omega = R + problem.channel.variance * R
    loop = loop or problem.loop(K, careful)
    step = problem.step(loop.solve(problem.stage_cost(K, omega)))
    change, rises, tol, maxiter = np.inf, 0, options.tol, options.maxiter
    for _ in range(maxiter):
        if large and change > 1e-3:
            step = _sweep(problem, step)
        loop = problem.loop(step.K, careful)
        if not loop.floor < 1:
            raise LinAlgError("rounding cost Newton's method its stabilizing gain")
        # Solving for the correction makes each step a step of iterative refinement too.
        correction = loop.solve(step.residual)
        before, step = step, problem.step(step.X + correction)
        previous, change = change, problem.relative(correction, step.X)
        residual = problem.relative(step.residual, step.X)
        recorder.add(step.X, step.omega, relative_change(step.omega - before.omega, step.M), residual)
        # In exact arithmetic X only falls.
        rises += change > 1e-6 and correction.trace() > 0
        if rises > 3 or not np.isfinite(change):
            raise LinAlgError("rounding kept Newton's method from converging")
        # Convergence is quadratic, so the next change can be foreseen from the last two.
        foreseen = change * min(1.0, change / previous) ** 2 if previous < np.inf else change
        if foreseen <= tol and change <= tol**0.5:
            return step, loop
        if residual < 1e4 * EPS or change >= previous:
            if change < 1e-6 and change >= previous:
                return step, loop
            step = problem.sharpen(step)
    raise ConvergenceError(
        f"Newton's method did not converge in maxiter = {maxiter} steps: the last changed X by "
        f"{change:.1e}, relatively"
    )


def _sweep(problem: Problem, step: Step) -> Step:
    """Steps of the Riccati recursion. From a policy's cost they keep the gain stabilizing."""
    for _ in range(_SWEEPS):
        step = problem.step(step.X + step.residual)
    return step

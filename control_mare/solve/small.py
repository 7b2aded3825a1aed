"""The MARE of a small plant, or of a stack of them, by Hewer's iteration on the upper triangle.

What this path cannot prove and bound goes to the general one.
"""

import numpy as np

from .._util import EPS, Array
from ..linalg import dare_each, definite_each, everywhere
from .cost_checks import NEARLY_MARGINAL, sees_every_mode
from .hewer import MOST_STEPS, Hewer
from .history import Replay
from .options import Options
from .problem import Problem
from .q_function import WIDE
from .solution import Solution
from .start import first_gain
from .verify import DEGENERATE, ERROR_LIMIT, SETTLED, Verified, verify

_SMALL = 10  # the most states, and the most inputs: the operator then has 55 rows
_CONVERGED = 1e-7  # a relative fall in X after which only its square is left to go
_CLEAR = ERROR_LIMIT / 3  # an estimate from a few draws that is nearer the limit decides nothing
_WIDE_ROUNDING = float(np.finfo(WIDE).eps) / EPS  # where this is 1, more plants are sent on


def takes_small_path(problem: Problem, options: Options) -> bool:
    is_small = max(problem.B.shape[-2:]) <= _SMALL and not problem.noise
    return is_small and options.is_default and not problem.is_coupled


def solve_small(
    problem: Problem, gammas: Array, variance: Array, method: str | None
) -> tuple[Solution, Array]:
    """The answer, and flags for the members that it settles. Each may have its own link."""
    n, plant, cost = problem.A.shape[-1], problem.plant, problem.cost
    units = _units(plant, cost, n)
    row, column = units[..., None, :], units[..., None]
    hewer = Hewer(plant * row / column[..., :n, :], cost * row * column, variance, units)

    K = first_gain(hewer, dare_each, method)
    x = hewer.cost_of(K)
    # A definite cost-to-go all but proves that the start stabilizes. The answer gets a full proof.
    if not everywhere(stable := definite_each(hewer.triangle.unpack(x))):
        if stable.any():
            K[~stable] = hewer.part(~stable).stabilized(K[~stable])
        else:
            K = hewer.stabilized(K)
        x = hewer.cost_of(K)
    iterates = _iterate(hewer, x, MOST_STEPS)
    step = hewer.step(hewer.triangle.unpack(iterates[-1]))
    found = verify(hewer, step, polish=True, limit=_CLEAR)

    step, d, e = found.step, row[..., :n], row[..., n:]
    X, G, omega = step.X / d / d.mT, step.K * e.mT / d / gammas[..., None], step.omega / e / e.mT
    replay = Replay(problem, units, iterates, step.X)
    figures = found.residual, len(replay), found.amplification
    return Solution(X, G, omega, *figures, problem, G, replay), _settled(hewer, found)


def _settled(hewer: Hewer, found: Verified) -> Array:
    """Flags for the members that are proved stabilizing, and to which no warning can be due."""
    clear = (found.sensitivity <= _CLEAR) & (found.gain_error <= _CLEAR)
    clear &= _WIDE_ROUNDING * found.rounding <= _CLEAR
    regular = (found.weight_error < DEGENERATE) & (found.margin_error < DEGENERATE)
    if not everywhere(damped := found.amplification <= NEARLY_MARGINAL):
        A, Q = hewer.plant[..., : hewer.n], hewer.cost[..., : hewer.n, : hewer.n]
        regular &= damped | sees_every_mode(A, Q)
    return found.proved & (found.error <= SETTLED) & clear & regular


def _iterate(hewer: Hewer, x: Array, steps: int) -> list[Array]:
    """The costs of the policies from x on. They fall until they have converged."""
    iterates = [x]
    for left in reversed(range(steps)):
        before, x = x, hewer.cost_of(hewer.best_gain(x))
        iterates.append(x)
        falling = (before > (1 + _CONVERGED) * x)[..., : hewer.n]
        if not np.count_nonzero(falling):
            break
        # Once most of a stack has converged, the slow members go on by themselves.
        if x.ndim > 1 and (slow := np.asarray(falling.any(axis=1))).mean() < 0.5:
            rest = _iterate(hewer.part(slow), x[slow], left)
            x[slow] = rest[-1]
            return iterates + [x] * (len(rest) - 1)
    return iterates


def _units(plant: Array, cost: Array, n: int) -> Array:
    """The units in which each state and input costs about 1 over a few steps."""
    sizes, squares = cost.diagonal(0, -2, -1)[..., None, :], plant * plant
    for _ in range(2):
        sizes = sizes + sizes[..., :n] @ squares
    return np.ldexp(1.0, -np.frexp(sizes[..., 0, :])[1] // 2)

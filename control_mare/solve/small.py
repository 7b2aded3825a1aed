"""The MARE of a small plant, or of a stack of them, by Hewer's iteration on the upper triangle.

X is held as its upper triangle x, with the diagonal first, and the second-moment operator as one
matrix on that. So one LU factorization prices a policy. Any array may have a first axis of members.
What this path cannot prove and bound goes to the general one.
"""

import itertools
from functools import cache, partial
from typing import Any, Self

import numpy as np

from .._util import EPS, TINY, Array
from ..jump import RandomMatrix, proves_stable
from ..linalg import Basis, definite_each, dense, everywhere, identity, spectral_radius, triangle
from .cost_checks import NEARLY_MARGINAL, sees_every_mode
from .frame import Frame
from .history import History, Recorder
from .options import Options
from .problem import Problem
from .q_function import WIDE, QFunction, Step
from .start import Assessment, continuation, first_gain
from .verify import DEGENERATE, ERROR_LIMIT, SETTLED, Solution, Verified, verify

_SMALL = 10  # the most states, and the most inputs: the operator then has 55 rows
_STEPS = 40  # of the continuation, and of Hewer's iteration
_FEW = 10  # the order up to which eigenvalues are quicker than the power method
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

    K = first_gain(hewer, method)
    x = hewer.cost_of(K)
    # A definite cost-to-go all but proves that the start stabilizes. The answer gets a full proof.
    if not everywhere(stable := definite_each(hewer.triangle.unpack(x))):
        if stable.any():
            K[~stable] = hewer.part(~stable).stabilized(K[~stable])
        else:
            K = hewer.stabilized(K)
        x = hewer.cost_of(K)
    iterates = hewer.iterate(x, _STEPS)
    found = hewer.verified(iterates[-1])

    step, d, e = found.step, row[..., :n], row[..., n:]
    X, G, omega = step.X / d / d.mT, step.K * e.mT / d / gammas[..., None], step.omega / e / e.mT
    history = partial(_history, problem, units, iterates[:-1], step.X)
    figures = found.residual, len(iterates) - 1, found.amplification
    return Solution(X, G, omega, *figures, problem, G, history), hewer.settled(found)


def _units(plant: Array, cost: Array, n: int) -> Array:
    """The units in which each state and input costs about 1 over a few steps."""
    sizes, squares = cost.diagonal(0, -2, -1)[..., None, :], plant * plant
    for _ in range(2):
        sizes = sizes + sizes[..., :n] @ squares
    return np.ldexp(1.0, -np.frexp(sizes[..., 0, :])[1] // 2)


def _history(given: Problem, units: Array, iterates: list[Array], answer: Array) -> History:
    """The record of the iteration, which is worked out only if it is asked for."""
    n = len(answer)
    problem = given.in_frame(Frame(Basis(units[:n]), Basis(units[n:])))
    steps, recorder = map(problem.step, [*map(triangle(n).unpack, iterates), answer]), Recorder()
    for before, step in itertools.pairwise(steps):
        recorder.add_step(before, step, problem.relative(step.residual, step.X))
    return recorder.history(problem.way_back)


class Hewer(QFunction):
    """Policy evaluation and improvement on the upper triangle x.

    H is affine in x, so it is tabulated once: a flat row for each entry of x, and one for the cost.
    """

    def __init__(self, plant: Array, cost: Array, variance: Array, units: Array) -> None:
        self.plant, self.cost, self.variance, self.units = plant, cost, variance, units
        *stack, n, size = plant.shape
        self.n, self.triangle, self._stack = n, triangle(n), stack
        left, right = plant.take(self.triangle.rows, -2), plant.take(self.triangle.columns, -2)
        moved = left[..., None] * right[..., None, :]
        moved[..., n:, :, :] += moved[..., n:, :, :].mT  # an entry off the diagonal stands twice
        table = np.concatenate([moved, cost[..., None, :, :]], -3)
        self._lossless = table.reshape(*stack, -1, size**2).copy()
        table[..., n:, n:] *= 1 + variance[..., None, :, :]
        self._table = table.reshape(*stack, -1, size**2)
        self._bellman = self._table - _state_block(n, size)  # H less X

    def part(self, members: Array) -> Self:
        """The equations of the members that are flagged."""
        variance = self.variance[members] if self.variance.ndim == 3 else self.variance
        return type(self)(self.plant[members], self.cost[members], variance, self.units[members])

    def operator(self, K: Array, table: Array | None = None) -> Array:
        """The upper triangle of P' H P - X for each row of the table: L - I, and then the cost."""
        P, table = self.policy(K), self._bellman if table is None else table
        left, right = P.take(self.triangle.rows, -1), P.take(self.triangle.columns, -1)
        pairs = left[..., :, None, :] * right[..., None, :, :]
        return (table @ pairs.reshape(*self._stack, table.shape[-1], -1)).mT

    def cost_of(self, K: Array) -> Array:
        """The cost-to-go of a policy."""
        operator = self.operator(K)
        return -dense.solve(operator[..., :-1], operator[..., -1:])[..., 0]

    def best_gain(self, x: Array, table: Array) -> Array:
        """Huu^-1 Hux."""
        n, size = self.plant.shape[-2:]
        rows = x[..., None, :] @ table[..., :-1, n * size :] + table[..., -1:, n * size :]
        rows = rows.reshape(*self._stack, -1, size)
        return dense.solve(rows[..., n:], rows[..., :n])

    def iterate(self, x: Array, steps: int) -> list[Array]:
        """The costs of the policies from x on. They fall until they have converged."""
        iterates = [x]
        for left in reversed(range(steps)):
            before, x = x, self.cost_of(self.best_gain(x, self._table))
            iterates.append(x)
            falling = (before > (1 + _CONVERGED) * x)[..., : self.n]
            if not np.count_nonzero(falling):
                break
            # Once most of a stack has converged, the slow members go on by themselves.
            if x.ndim > 1 and (slow := np.asarray(falling.any(axis=1))).mean() < 0.5:
                rest = self.part(slow).iterate(x[slow], left)
                x[slow] = rest[-1]
                return iterates + [x] * (len(rest) - 1)
        return iterates

    def stabilized(self, K: Array) -> Array:
        """K after a continuation in the link's variance, which may fail for some members."""
        (n, size), count = self.plant.shape[-2:], self.triangle.size
        inputs, noise = triangle(size - n), self._table - self._lossless
        # Losses add a weight on the inputs. Each distinct entry of it is priced as a stage cost.
        added = noise.take((n + inputs.rows) * size + n + inputs.columns, -1).mT
        weights = np.zeros((*self._stack, inputs.size, size, size))
        weights[..., n:, n:] = inputs.basis
        rows = self._lossless - _state_block(n, size), weights.reshape(*self._stack, -1, size**2)
        table = np.concatenate(rows, -2)

        def assess(K: Array) -> Assessment:
            operator = self.operator(K, table)
            costs = -dense.solve(operator[..., :count], operator[..., count:])
            fed_back = added[..., :count] @ costs

            def improve(variance_scale: Array) -> Array:
                scale = variance_scale[..., None, None]
                source = scale * (fed_back[..., :1] + added[..., count:])
                weight = dense.solve(identity(inputs.size) - scale * fed_back[..., 1:], source)
                x = (costs[..., :1] + costs[..., 1:] @ weight)[..., 0]
                return self.best_gain(x, self._lossless + scale * noise)

            return _perron_root(fed_back[..., 1:], inputs.identity), improve

        return continuation(K, assess, _STEPS)

    def verified(self, x: Array) -> Verified:
        step = self.step(self.triangle.unpack(x))
        operator, B = self.operator(step.K)[..., :-1], self.plant[..., self.n :]

        def solve(W: Array) -> Array:
            stages = self.triangle.pack(W)
            y = -dense.solve(operator, stages.transpose(*range(1, stages.ndim), 0))
            return self.triangle.unpack(y.transpose(-1, *range(y.ndim - 1)))

        def certify(step: Step, scales: Array, Y: Array | None) -> tuple[Array, Any]:
            if Y is None:
                (Y,) = solve(scales[None, ..., None] * identity(self.n))
            return Y, proves_stable(RandomMatrix(step.Abar, B, step.K, self.variance), Y, scales)

        return verify(self, step, solve, certify, polish=True, limit=_CLEAR)

    def settled(self, found: Verified) -> Array:
        """Flags for the members that are proved stabilizing, and to which no warning can be due."""
        clear = (found.sensitivity <= _CLEAR) & (found.gain_error <= _CLEAR)
        clear &= _WIDE_ROUNDING * found.rounding <= _CLEAR
        regular = (found.weight_error < DEGENERATE) & (found.margin_error < DEGENERATE)
        if not everywhere(damped := found.amplification <= NEARLY_MARGINAL):
            A, Q = self.plant[..., : self.n], self.cost[..., : self.n, : self.n]
            regular &= damped | sees_every_mode(A, Q)
        return found.proved & (found.error <= SETTLED) & clear & regular


@cache
def _state_block(n: int, size: int) -> Array:
    """Each entry of X alone as the state block of a flat H, and then nothing."""
    return np.pad(triangle(n).basis, ((0, 1), (0, size - n), (0, size - n))).reshape(-1, size**2)


def _perron_root(T: Array, start: Array) -> Any:
    """The spectral radius of each positive map, for which ``start`` is inside the cone."""
    if T.shape[-1] == 1:
        return np.abs(T[..., 0, 0])
    if T.ndim == 2 and len(T) <= _FEW:
        return spectral_radius(T)
    power = T
    for _ in range(3):  # the power method by squaring, 512 steps in all
        power = power / (np.abs(power).max(axis=(-2, -1), keepdims=True) + TINY)
        power = np.linalg.matrix_power(power, 8)
    vector = power @ start[:, None]
    return ((T @ vector)[..., 0] @ start) / (vector[..., 0] @ start + TINY)

"""The check that every answer passes: it solves the equation, it stabilizes, and how well.

It serves one plant, a stack and a chain alike, and gives each figure for each member.
"""

from typing import Any, NamedTuple

import numpy as np

from .._util import EPS, TINY, Array, symmetric
from ..linalg import everywhere, solve_each
from .equation import Equation, relative_roundings
from .problem import gain_rounding, input_sizes
from .q_function import Step

ERROR_LIMIT = 1e-8  # a larger estimated error in X earns a warning
WRONG = 1e-3  # and with fewer than three correct digits, it is no answer
SETTLED = 3e-11  # an error bound that needs no closer look
# If the error in X moves the margin of stability or B'XB + R by this fraction, either may be zero.
# Where one is, a step of Newton's method removes up to half of it, however small it has become.
DEGENERATE = 0.01
_WIDE_MARGIN = 1e-8  # the gain's error over the margin, which is about 1 for a pole on the circle
_ZERO_GAIN = 1e-6  # of its natural size: a smaller gain is measured against this much
_REFINEMENTS = 10  # at most, each of which must halve the error


class Verified(NamedTuple):
    """A step with its relative errors. They mean nothing where it is not ``proved``."""

    step: Step
    proved: Any  # to stabilize in mean square
    residual: Any
    error: Any  # of X, against the solution for the data as given
    sensitivity: Any  # what one rounding error in the data does to X
    gain_error: Any  # what both do to the gain
    weight_error: Any  # and to B'XB + R
    margin_error: Any  # and to the margin of stability
    amplification: Any  # the norm of (I - L)^-1, in X's own units
    rounding: Any  # a bound on the error that arithmetic in double precision leaves

    def worst(self) -> "Verified":
        """One figure of each kind, for equations that have several members."""
        return Verified(self.step, self.proved.all(), *map(np.max, self[2:]))


class _Change(NamedTuple):
    """First-order changes in a step, with a first axis of cases."""

    X: Array
    K: Array
    M: Array


def verify(equation: Equation, step: Step, *, polish: bool, limit: float = ERROR_LIMIT) -> Verified:
    """Prove stability and bound the errors. Where the bounds are loose, estimate the errors.

    With ``polish``, X is refined against a precise residual wherever that can help. A bound
    on the effect of rounding that is below ``limit`` needs no estimate.
    """
    gauge = _Gauge(equation, step)
    scales, B = gauge.scales, equation.plant[..., equation.n :]
    Y, proved = equation.certify(step, scales)
    # (I - L)^-1 keeps the order of symmetric matrices, so Y bounds what a residual can do to X.
    y = Y.diagonal(0, -2, -1)
    amplification = np.maximum.reduce(y / scales, axis=-1)
    worst = np.maximum(amplification, _largest(Y * gauge.callers_cost))
    terms = (np.abs(equation.plant) @ np.abs(equation.policy(step.K))) ** 2
    rounding = EPS * (1 + np.vecdot(scales, (terms @ (1 / scales)[..., None])[..., 0]))
    residual = _norms(step.residual / gauge.unit)
    defect = residual + rounding
    # The gain follows X by M^-1 B' dX Abar, and M by B' dX B, so Y bounds those too.
    left = solve_each(step.M, B.mT)
    left_Y, in_solve = left @ Y, gain_rounding(step.M)
    gain_worst = gauge.gain(np.sqrt(np.abs(np.vecdot(left_Y, left)[..., None] * y[..., None, :])))
    weight_worst = np.add.reduce(np.abs(np.vecdot(left_Y, B.mT)), axis=-1)

    def bounded(defect: Array, most: float) -> bool:
        in_X, in_K = worst * defect + in_solve, np.maximum(gain_worst, weight_worst) * defect
        return equation.has_bounds and everywhere((in_X <= most) & (in_K <= ERROR_LIMIT))

    error, sensitivity, gain_error = worst * defect, worst * rounding, in_solve
    weight_error, margin_error = in_solve, np.zeros(())
    if (proved.any() if proved.ndim else proved) and not bounded(defect, SETTLED):
        step, change = _refine(equation, step, gauge, polish)
        Y, proved = equation.certify(step, scales, Y)
        error, residual = gauge.cost(change.X[0]), _norms(step.residual / gauge.unit)
        if not bounded(rounding, limit):
            rounded = _sensitivity(equation, step)
            sensitivity, gain_error = gauge.cost(rounded.X).max(axis=0), 0.0
            change = _Change(*map(np.concatenate, zip(change, rounded, strict=True)))
        gain_error = np.maximum(gain_error, gauge.gain(change.K).max(axis=0))
        weight_error = np.maximum(in_solve, _weight_change(step.M, change.M))
        if not everywhere(amplification * gain_error < _WIDE_MARGIN):
            margin_error = _margin_change(equation, step, Y, change.K)
    return Verified(
        step, proved, residual / gauge.size, error, sensitivity, gain_error, weight_error,
        margin_error, amplification, worst * rounding + in_solve,
    )  # fmt: skip


class _Gauge:
    """The relative size of a change to X or K, so that no scaling is its only judge.

    It is the larger of two: with each state and input in its own scale, and as the caller has them.
    """

    def __init__(self, equation: Equation, step: Step) -> None:
        n, X, K, M = equation.n, step.X, step.K, step.M
        self.scales = equation.scales(X)
        sizes, self.unit, self.size = _own_units(self.scales, X)
        self._unit, self._size = self.unit, self.size
        equation, self._white = equation.unwhitened()
        if white := self._white:  # whitened states have no meaning
            X, K, M = white.restore_cost(X), white.restore_gain(K), white.restore_weight(M)
            sizes, self._unit, self._size = _own_units(equation.scales(X), X)
        # Only the ratios of the caller's units count, and these cannot overflow.
        states, inputs = equation.units[..., None, :n], equation.units[..., n:, None]
        states = np.minimum.reduce(states, axis=-1, keepdims=True) / states
        cost = np.maximum(np.abs(X), np.abs(equation.cost[..., :n, :n]))
        self.callers_cost = _weights(states * states.mT, cost)
        own = input_sizes(M)[..., None] / sizes
        K = np.maximum(np.abs(K), _ZERO_GAIN / own)
        self._gain = np.maximum(_weights(own, K), _weights(inputs * states, K))

    def cost(self, dX: Array) -> Array:
        dX = self._white.restore_cost(dX) if self._white else dX
        return np.maximum(_norms(dX / self._unit) / self._size, _largest(dX * self.callers_cost))

    def gain(self, dK: Array) -> Array:
        return _largest((self._white.restore_gain(dK) if self._white else dK) * self._gain)


def _own_units(scales: Array, X: Array) -> tuple[Array, Array, Array]:
    """The size of each state as a row, that of each entry of X, and the norm of X in those."""
    sizes = np.sqrt(scales)[..., None, :]
    unit = sizes * sizes.mT
    return sizes, unit, np.maximum(_norms(X / unit), 1.0)


def _weights(units: Array, M: Array) -> Array:
    """Multiples of these units, entry by entry, in which the largest entry of M >= 0 is 1."""
    return units / (np.maximum.reduce(units * M, axis=(-2, -1), keepdims=True) + TINY)


def _norms(M: Array) -> Array:
    return np.sqrt(np.add.reduce(M * M, axis=(-2, -1)))


def _largest(M: Array) -> Array:
    return np.maximum.reduce(np.abs(M), axis=(-2, -1))


def _response(equation: Equation, step: Step, dX: Array, direct: Any = 0.0) -> _Change:
    """How the step follows a change in X, and a ``direct`` one in [Hux Huu]."""
    rows = direct + equation.input_rows(dX)
    inverse = solve_each(step.M, np.eye(step.M.shape[-1]))
    return _Change(dX, -inverse @ (rows @ equation.policy(step.K)), rows[..., equation.n :])


def _refine(equation: Equation, step: Step, gauge: _Gauge, apply: bool) -> tuple[Step, _Change]:
    """The step after iterative refinement, and the correction that remains."""
    step, error = equation.refined(step), np.array(np.inf)
    for remaining in reversed(range(_REFINEMENTS if apply else 1)):
        change = _response(equation, step, equation.solve(step.K, step.residual[None]))
        previous, error = error, np.maximum(gauge.cost(change.X), gauge.gain(change.K))
        if not (remaining and ((error > SETTLED / 10) & (error < previous / 2)).any()):
            break
        step = equation.refined(step, change.X[0])
    return step, change


def _sensitivity(equation: Equation, step: Step) -> _Change:
    """The changes in the step when each entry of the data moves by one rounding error."""
    n, P, (d_plant, d_cost) = equation.n, equation.policy(step.K), equation.roundings()
    dH = symmetric(2 * d_plant.mT @ equation.ahead(step.X) @ equation.plant + d_cost)
    for term in equation.noise:  # one rounding error in the size of each
        dH += EPS * symmetric(term.mT @ equation.ahead(step.X) @ term)
    dH *= equation.inflation
    dX = equation.solve(step.K, symmetric(P.mT @ dH @ P))
    # The gain also feels the rounding with which X is stored.
    stored = symmetric(relative_roundings(step.X.ndim, n, n) * step.X)
    dX[: len(stored)] += stored
    return _response(equation, step, dX, dH[..., n:, :])


def _weight_change(M: Array, dM: Array) -> Array:
    """The largest change in M against M itself, which is 1 or more if it can make M singular."""
    relative = solve_each(M, np.eye(M.shape[-1])) @ dM
    return np.sqrt(np.abs((relative * relative.mT).sum(axis=(-2, -1)))).max(axis=0)


def _margin_change(equation: Equation, step: Step, Y: Array, dK: Array) -> Array:
    """The largest relative change in the certificate Y, which grows like 1 / margin."""
    dL = symmetric(2 * dK.mT @ (equation.input_rows(Y) @ equation.policy(step.K)))
    dY = equation.solve(step.K, dL)
    return np.abs(dY.diagonal(0, -2, -1) / Y.diagonal(0, -2, -1)).max(axis=(0, -1))

"""The check that every answer passes: it solves the equation, it stabilizes, and how well."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._util import EPS, TINY, Array, norm, symmetric
from ..jump import SecondMoment
from ..linalg import solve
from .problem import Problem, Step, gain_rounding, input_sizes

ERROR_LIMIT = 1e-8  # a larger estimated error in X earns a warning
SETTLED = 3e-11  # an error bound that needs no closer look
_SINGULAR = 0.3  # a solve with this relative error has no correct digit
_ZERO_GAIN = 1e-6  # of its natural size: a smaller gain is measured against this much
_REFINEMENTS = 10  # at most, each of which must halve the error


class Verified(NamedTuple):
    step: Step
    residual: float
    error: float  # of X, against the solution for the data as given
    sensitivity: float  # what one rounding error in the data does to X
    gain_error: float  # and to the gain
    amplification: float  # the norm of (I - L)^-1, in X's own units


def verify(problem: Problem, step: Step, loop: SecondMoment, *, polish: bool) -> Verified:
    """Prove stability and estimate the error. Raises LinAlgError if the proof fails.

    ``loop`` need only be close to the step's own: it proposes, and direct arithmetic decides.
    With ``polish``, X is refined against a precise residual wherever that can help.
    """
    sizes, names = problem.sizes(step.X), problem.names
    unit, gauge = sizes * sizes[:, None], _Gauge(problem, step)
    Y = _prove_stable(problem, step, sizes, loop)
    # (I - L)^-1 keeps the order of symmetric matrices, so Y bounds what a residual can do.
    amplification = float((Y.diagonal() / unit.diagonal()).max())
    terms = np.abs(problem.A) + np.abs(problem.B) @ np.abs(step.K)
    rounding = EPS * (1 + norm(terms * sizes[:, None] / sizes) ** 2)
    worst = max(amplification, gauge.callers_cost(Y))
    residual = norm(step.residual / unit)
    defect = residual + rounding
    error, sensitivity = worst * defect, worst * rounding
    gain_error = float(gain_rounding(step.M))
    if not gain_error < _SINGULAR:
        raise LinAlgError(
            f"{names.input_weight} is singular to working precision; a larger {names.R} would "
            "cure that"
        )
    # The gain follows X by M^-1 B' dX Abar, which Y bounds too.
    left = solve(step.M, problem.B.T)
    gain_worst = gauge.gain(np.sqrt(np.abs((left @ Y * left).sum(axis=1)[:, None] * Y.diagonal())))
    bounded = not problem.whitened  # the bounds carry over a change of units, and no other
    if not (bounded and max(error, gain_error) <= SETTLED and gain_worst * defect <= ERROR_LIMIT):
        step, error, remaining = _refine(problem, step, loop, gauge, polish)
        _prove_stable(problem, step, sizes, loop, Y)
        if not (bounded and max(sensitivity, gain_error, gain_worst * rounding) <= ERROR_LIMIT):
            sensitivity, gain_error = _sensitivity(problem, step, loop, gauge)
        gain_error, residual = max(gain_error, remaining), norm(step.residual / unit)
    residual /= max(norm(step.X / unit), 1.0)
    return Verified(step, residual, error, sensitivity, gain_error, amplification)


def _prove_stable(
    problem: Problem, step: Step, sizes: Array, nearby: SecondMoment, Y: Array | None = None
) -> Array:
    """A Y > 0 that the step's loop decreases, by about each state's own scale in X."""
    K = step.K
    if problem.whitened:  # the gain as it is rounded on its way back to the caller
        K = problem.whitened[1].gain(problem.whitened[1].restore_gain(K))
    side, Y = problem.loop(K).certificate(np.diag(sizes**2), nearby=nearby, guess=Y)
    if side <= 0:
        raise LinAlgError("the gain that was found could not be proved mean-square stabilizing")
    return Y


class _Gauge:
    """The relative size of a change to X or K, so that no scaling is its only judge.

    It is the larger of two: with each state and input in its own scale, and as the caller has them.
    """

    def __init__(self, problem: Problem, step: Step) -> None:
        X, K, M, self._white = step.X, step.K, step.M, None
        if problem.whitened:  # whitened states have no meaning
            problem, white = problem.whitened
            X, K, M = white.restore_cost(X), white.restore_gain(K), white.restore_weight(M)
            self._white = white
        self._problem, self._X = problem, X
        self._natural = problem.sizes(X) / input_sizes(M)[:, None]
        K = np.maximum(np.abs(K), _ZERO_GAIN * self._natural)
        self._own_gain, self._gain = (K / self._natural).max(), problem.restore_gain(K).max()
        self._cost = max(_largest(problem.restore_cost(X)), _largest(problem.given.Q))

    def callers_cost(self, dX: Array) -> float:
        """For a dX in the scaled units."""
        return _largest(self._problem.restore_cost(dX)) / (self._cost + TINY)

    def cost(self, dX: Array) -> float:
        dX = self._white.restore_cost(dX) if self._white else dX
        return max(self._problem.relative(dX, self._X), self.callers_cost(dX))

    def gain(self, dK: Array) -> float:
        dK = self._white.restore_gain(dK) if self._white else dK
        callers = _largest(self._problem.restore_gain(dK)) / (self._gain + TINY)
        return float(max(_largest(dK / self._natural) / self._own_gain, callers))


def _largest(M: Array) -> float:
    """A norm that cannot overflow, whatever the caller's units."""
    return float(np.abs(M).max())


def _refine(
    problem: Problem, step: Step, loop: SecondMoment, gauge: _Gauge, apply: bool
) -> tuple[Step, float, float]:
    """The step after iterative refinement, and the corrections to X and K that remain."""
    step, error = problem.recompute_precisely(step), np.inf
    for remaining in reversed(range(_REFINEMENTS if apply else 1)):
        dX = loop.solve(step.residual, rtol=1e-6)
        in_X, in_K = gauge.cost(dX), gauge.gain(_gain_change(problem, step, dX))
        previous, error = error, max(in_X, in_K)
        if not (remaining and SETTLED / 10 < error < previous / 2):
            break
        step = problem.recompute_precisely(problem.step(step.X + dX))
    return step, in_X, in_K


def _gain_change(problem: Problem, step: Step, dX: Array) -> Array:
    """How K follows a small change in X."""
    BdX = problem.B.T @ dX
    return solve(step.M, BdX @ step.Abar - (problem.channel.variance * (BdX @ problem.B)) @ step.K)


def _sensitivity(
    problem: Problem, step: Step, loop: SecondMoment, gauge: _Gauge
) -> tuple[float, float]:
    """The changes in X and K when each entry of the data moves by one rounding error."""
    B, X, K, variance = problem.B, step.X, step.K, problem.channel.variance
    in_X, in_K, rng = 0.0, 0.0, np.random.default_rng(0)

    def rounding(value: Array) -> Array:
        return EPS * (rng.integers(2, size=value.shape) - 0.5) * value

    def rounding_of(data: Problem) -> Problem:
        dA, dB, dQ, dR, dS = map(rounding, (data.A, data.B, data.Q, data.R, data.S))
        return Problem(dA, dB, symmetric(dQ), symmetric(dR), dS, data.channel)

    moves = [rounding_of(problem) for _ in range(2)]
    if problem.whitened:  # the data were rounded as the caller gave them, and again here
        scaled, white = problem.whitened
        moves += [rounding_of(scaled).in_frame(white) for _ in range(2)]
    for moved in moves:
        dAbar, X_Abar = moved.A - moved.B @ K, X @ step.Abar
        d_omega = moved.R + variance * (2 * symmetric(moved.B.T @ X @ B) + moved.R)
        dX = loop.solve(symmetric(2 * dAbar.T @ X_Abar + moved.stage_cost(K, d_omega)), rtol=1e-3)
        # K feels the data directly, and through X, which is itself stored with rounding.
        dK = solve(step.M, moved.B.T @ X_Abar + B.T @ X @ dAbar + moved.S.T - d_omega @ K)
        dK += _gain_change(problem, step, dX + symmetric(rounding(X)))
        in_X, in_K = max(in_X, gauge.cost(dX)), max(in_K, gauge.gain(dK))
    return in_X, in_K

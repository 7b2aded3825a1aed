"""The check that every answer passes: it solves the equation, it stabilizes, and how well.

It serves one plant, a stack and a chain alike, and gives each figure for each member.
L is the second-moment operator of the answer's loop.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._util import EPS, TINY, Array, random_signs, symmetric
from ..jump import JumpLoop
from ..linalg import dense, everywhere, identity, precise
from .history import History
from .problem import Problem
from .q_function import QFunction, Step

ERROR_LIMIT = 1e-8  # a larger estimated error in X earns a warning
WRONG = 1e-3  # and with fewer than three correct digits, it is no answer
SETTLED = 3e-11  # an error bound that needs no closer look
# If the error in X moves the margin of stability or B'XB + R by this fraction, either may be zero.
# Where one is, a step of Newton's method removes up to half of it, however small it has become.
DEGENERATE = 0.01
_WIDE_MARGIN = 1e-8  # the gain's error over the margin, which is about 1 for a pole on the circle
_ZERO_GAIN = 1e-6  # of its natural size: a smaller gain is measured against this much
_REFINEMENTS = 10  # at most, each of which must halve the error
_DRAWS = 2  # of rounding errors in the data

# Y = L(Y) + W, for each W along a first axis of cases. The L of a nearby gain will do.
Solve = Callable[[Array], Array]
# From a step, a diagonal and perhaps a guess: a Y that the step's loop decreases by about that
# diagonal, and whether that is proved.
Certify = Callable[[Step, Array, Array | None], tuple[Array, Any]]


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


class Solution(NamedTuple):
    """A verified answer, as the solvers hand it on. A stack's dimensions are in front."""

    X: Array
    G: Array
    omega: Array
    residual: Any
    iterations: Any
    amplification: Any
    problem: Problem  # in the iteration's coordinates, which keep more digits than the caller's
    gain: Array  # G in those coordinates
    history: Callable[[], History] | None = None  # a stack keeps none
    doubts: tuple[str, ...] = ()


class _Change(NamedTuple):
    """First-order changes in a step, with a first axis of cases."""

    X: Array
    K: Array
    M: Array


def verify_problem(problem: Problem, step: Step, loop: JumpLoop, *, polish: bool) -> Verified:
    """`verify` for one plant, given a factorized loop near the step's. A chain's worst counts."""
    if problem.is_coupled:  # the caller gets only the mean X, so each is judged as it is here
        problem = replace(problem, origin=None)

    def solve(W: Array) -> Array:
        return np.array([loop.solve(case, rtol=1e-6) for case in W])

    def certify(step: Step, scales: Array, guess: Array | None) -> tuple[Array, Any]:
        K, W = step.K, scales[..., None] * identity(scales.shape[-1])
        if problem.whitened:  # the gain counts as it is rounded on its way back to the caller
            frame = problem.whitened[1]
            K = frame.gain(frame.inverse.gain(K))
        own = problem.jump_loop(K) if K.ndim > 2 else problem.loop(K)
        side, Y = own.certificate(W, nearby=loop, guess=guess)
        return Y, np.bool_(side > 0)

    found = verify(problem, step, solve, certify, polish=polish)
    return Verified(found.step, *map(np.max, found[1:])) if problem.is_coupled else found


def verify(
    q: QFunction, step: Step, solve: Solve, certify: Certify, *, polish: bool,
    limit: float = ERROR_LIMIT,
) -> Verified:  # fmt: skip
    """Prove stability and bound the errors. Where the bounds are loose, estimate the errors.

    With ``polish``, X is refined against a precise residual wherever that can help. A bound
    on the effect of rounding that is below ``limit`` needs no estimate.
    """
    gauge = _Gauge(q, step)
    scales, B = gauge.scales, q.plant[..., step.X.shape[-1] :]
    Y, proved = certify(step, scales, None)
    # (I - L)^-1 keeps the order of symmetric matrices, so Y bounds what a residual can do to X.
    y = Y.diagonal(0, -2, -1)
    amplification = np.maximum.reduce(y / scales, axis=-1)
    worst = np.maximum(amplification, _largest(Y * gauge.callers_cost))
    terms = (np.abs(q.plant) @ np.abs(q.policy(step.K))) ** 2
    rounding = EPS * (1 + np.vecdot(scales, (terms @ (1 / scales)[..., None])[..., 0]))
    residual = _norms(step.residual / gauge.unit)
    defect = residual + rounding
    # The gain follows X by M^-1 B' dX Abar, and M by B' dX B, so Y bounds those too.
    inverse = dense.inverse(step.M)
    left, in_solve = inverse @ B.mT, EPS * dense.condition(step.M, inverse)
    left_Y = left @ Y
    gain_worst = gauge.gain(np.sqrt(np.abs(np.vecdot(left_Y, left)[..., None] * y[..., None, :])))
    weight_worst = np.add.reduce(np.abs(np.vecdot(left_Y, B.mT)), axis=-1)
    # The bounds leave out noise and other states of the link, and hold only in the caller's axes.
    has_bounds = not (q.noise or len(q.chain) > 1 or q.whitened)

    def bounded(defect: Array, most: float) -> bool:
        in_X, in_K = worst * defect + in_solve, np.maximum(gain_worst, weight_worst) * defect
        return has_bounds and everywhere((in_X <= most) & (in_K <= ERROR_LIMIT))

    error, sensitivity, gain_error = worst * defect, worst * rounding, in_solve
    weight_error, margin_error = in_solve, np.zeros(())
    if not bounded(defect, SETTLED) and proved.any():
        step, change = _refine(q, step, solve, gauge, polish)
        Y, proved = certify(step, scales, Y)
        error, residual = gauge.cost(change.X[0]), _norms(step.residual / gauge.unit)
        if not bounded(rounding, limit):
            rounded = _sensitivity(q, step, solve)
            sensitivity, gain_error = gauge.cost(rounded.X).max(axis=0), 0.0
            change = _Change(*map(np.concatenate, zip(change, rounded, strict=True)))
        gain_error = np.maximum(gain_error, gauge.gain(change.K).max(axis=0))
        weight_error = np.maximum(in_solve, _weight_change(step.M, change.M))
        if not everywhere(amplification * gain_error < _WIDE_MARGIN):
            margin_error = _margin_change(q, step, solve, Y, change.K)
    return Verified(
        step, proved, residual / gauge.size, error, sensitivity, gain_error, weight_error,
        margin_error, amplification, worst * rounding + in_solve,
    )  # fmt: skip


class _Gauge:
    """The relative size of a change to X or K, so that no scaling is its only judge.

    It is the larger of two: with each state and input in its own scale, and as the caller has them.
    """

    def __init__(self, q: QFunction, step: Step) -> None:
        n, X, K, M = step.X.shape[-1], step.X, step.K, step.M
        self.scales = q.scales(X)
        sizes, self.unit, self.size = _own_units(self.scales, X)
        self._unit, self._size, self._back = self.unit, self.size, None
        if q.whitened:  # whitened states have no meaning
            q, frame = q.whitened
            self._back = back = frame.inverse
            X, K, M = back.states.form(X), back.gain(K), back.inputs.form(M)
            sizes, self._unit, self._size = _own_units(q.scales(X), X)
        # Only the ratios of the caller's units count, and these cannot overflow.
        states, inputs = q.units[..., None, :n], q.units[..., n:, None]
        states = np.minimum.reduce(states, axis=-1, keepdims=True) / states
        cost = np.maximum(np.abs(X), np.abs(q.cost[..., :n, :n]))
        self.callers_cost = _weights(states * states.mT, cost)
        own = np.sqrt(np.abs(M.diagonal(0, -2, -1)) + TINY**0.5)[..., None] / sizes
        K = np.maximum(np.abs(K), _ZERO_GAIN / own)
        self._gain = np.maximum(_weights(own, K), _weights(inputs * states, K))

    def cost(self, dX: Array) -> Array:
        dX = self._back.states.form(dX) if self._back else dX
        return np.maximum(_norms(dX / self._unit) / self._size, _largest(dX * self.callers_cost))

    def gain(self, dK: Array) -> Array:
        return _largest((self._back.gain(dK) if self._back else dK) * self._gain)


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


def _input_rows(q: QFunction, dX: Array) -> Array:
    """The change in [Hux Huu] that a change in X causes."""
    n, ahead = dX.shape[-1], q.ahead(dX)
    rows: Any = sum(M[..., n:].mT @ ahead @ M for M in (q.plant, *q.noise))
    return q.with_losses(rows)


def _response(q: QFunction, step: Step, dX: Array, direct: Any = 0.0) -> _Change:
    """How the step follows a change in X, and a ``direct`` one in [Hux Huu]."""
    rows = direct + _input_rows(q, dX)
    dK = -dense.inverse(step.M) @ (rows @ q.policy(step.K))
    return _Change(dX, dK, rows[..., dX.shape[-1] :])


def _refine(
    q: QFunction, step: Step, solve: Solve, gauge: _Gauge, apply: bool
) -> tuple[Step, _Change]:
    """The step after iterative refinement, and the correction that remains."""
    step, error = q.precise_step(step.X), np.array(np.inf)
    for remaining in reversed(range(_REFINEMENTS if apply else 1)):
        change = _response(q, step, solve(step.residual[None]))
        previous, error = error, np.maximum(gauge.cost(change.X), gauge.gain(change.K))
        if not (remaining and ((error > SETTLED / 10) & (error < previous / 2)).any()):
            break
        step = q.precise_step(step.X + change.X[0])
    return step, change


def _roundings(M: Array) -> Array:
    """Draws of half a unit in the last place of each entry, with the same signs for each member."""
    return EPS / 2 * random_signs((_DRAWS, *[1] * (M.ndim - 2), *M.shape[-2:])) * M


def _data_roundings(q: QFunction) -> tuple[Array, Array]:
    """Some draws of one rounding error in each entry of the plant and the cost."""
    n, size = q.plant.shape[-2:]
    errors = _roundings(np.concatenate([q.plant, q.cost], axis=-2))
    d_plant, d_cost = errors[..., :n, :], symmetric(errors[..., n:, :])
    # Random signs can miss the null space of a singular cost, which its diagonal cannot.
    d_cost[0] = EPS / 2 * q.cost * identity(size)
    if not q.whitened:
        return d_plant, d_cost
    # The data were rounded as the caller gave them, and again here.
    scaled, frame = q.whitened
    given = scaled.with_maps(*_data_roundings(scaled)).in_frame(frame)
    return np.concatenate([d_plant, given.plant]), np.concatenate([d_cost, given.cost])


def _sensitivity(q: QFunction, step: Step, solve: Solve) -> _Change:
    """The changes in the step when each entry of the data moves by one rounding error."""
    P, ahead, (d_plant, d_cost) = q.policy(step.K), q.ahead(step.X), _data_roundings(q)
    dH = symmetric(2 * d_plant.mT @ ahead @ q.plant + d_cost)
    for term in q.noise:  # one rounding error in the size of each
        dH += EPS * symmetric(term.mT @ ahead @ term)
    dH = q.with_losses(dH)
    # Even a precise residual has an error, which is all that there is of an X that should be 0.
    terms = np.abs(ahead.diagonal(0, -2, -1))[..., None, :] @ (np.abs(q.plant) @ np.abs(P)) ** 2
    dX = solve(symmetric(P.mT @ dH @ P) + precise.EPS * terms * identity(P.shape[-1]))
    dX[:_DRAWS] += symmetric(_roundings(step.X))  # the gain also feels how X is stored
    return _response(q, step, dX, dH[..., dX.shape[-1] :, :])


def _weight_change(M: Array, dM: Array) -> Array:
    """The largest change in M against M itself, which is 1 or more if it can make M singular."""
    relative = dense.inverse(M) @ dM
    return np.sqrt(np.abs((relative * relative.mT).sum(axis=(-2, -1)))).max(axis=0)


def _margin_change(q: QFunction, step: Step, solve: Solve, Y: Array, dK: Array) -> Array:
    """The largest relative change in the certificate Y, which grows like 1 / margin."""
    dY = solve(symmetric(2 * dK.mT @ (_input_rows(q, Y) @ q.policy(step.K))))
    return np.abs(dY.diagonal(0, -2, -1) / Y.diagonal(0, -2, -1)).max(axis=(0, -1))

"""The checks of `verify`, for a small plant or a stack of them."""

from functools import cache
from typing import NamedTuple

import numpy as np

from .._util import EPS, Array, symmetric
from ..jump import RandomMatrix, proves_stable
from ..linalg import everywhere, solve_each
from .hewer import Hewer
from .problem import Step, gain_rounding
from .verify import ERROR_LIMIT, SETTLED

# Where the platform has no wider type, the allowance for its rounding sends more plants on.
_WIDE = np.longdouble
_WIDE_EPS = float(np.finfo(_WIDE).eps)
_REFINEMENTS = 3  # each gains six digits or more on a problem that earns no warning
_DRAWS = 2  # of rounding errors in the data
_CLEAR = ERROR_LIMIT / 3  # an estimate from so few draws that is nearer the limit decides nothing


class Checked(NamedTuple):
    """As `Verified`, with arrays over the members."""

    step: Step
    residual: Array
    error: Array
    sensitivity: Array
    gain_error: Array
    amplification: Array
    settled: Array  # proved stabilizing, and so accurate that no warning can be due


class _Gauge:
    """The relative size of a change to X or K.

    X is judged with each state in its own scale, which bounds the error in any units. The gain is
    judged so, and in the caller's units too.
    """

    def __init__(self, scales: Array, step: Step, units: Array) -> None:
        n, sizes = scales.shape[-1], np.sqrt(scales)[..., None, :]
        self._unit = sizes * sizes.mT
        own = np.sqrt(step.M.diagonal(0, -2, -1))[..., None] / sizes
        callers, K = units[..., n:, None] / units[..., None, :n], np.abs(step.K)
        self._gain = np.maximum(own / _largest(K * own), callers / _largest(K * callers))

    def cost(self, dX: Array) -> Array:
        return _norms(dX / self._unit)

    def gain(self, dK: Array) -> Array:
        return np.maximum.reduce(np.abs(dK) * self._gain, axis=(-2, -1))


def verify_small(hewer: Hewer, x: Array, units: Array) -> Checked:
    """Prove stability and bound the error. Where the bound is loose, refine X and estimate it."""
    n, B = hewer.n, hewer.plant[..., hewer.n :]
    step = _step(hewer, hewer.triangle.matrix(x))
    scales = x[..., :n] + hewer.cost.diagonal(0, -2, -1)[..., :n]
    gauge = _Gauge(scales, step, units)
    # (I - L)^-1 keeps the order of symmetric matrices, so Y bounds what a residual can do.
    y = hewer.cost_of(step.K, hewer.triangle.on_diagonal @ scales[..., None])[..., 0]
    Y, amplification = hewer.triangle.matrix(y), (y[..., :n] / scales).max(axis=-1)
    terms = (np.abs(hewer.plant) @ np.abs(hewer.policy(step.K))) ** 2
    spread = 1 + np.vecdot(scales, (terms @ (1 / scales)[..., None])[..., 0])
    residual = gauge.cost(step.residual)
    defect = residual + EPS * spread
    error = sensitivity = amplification * defect
    # The gain follows X by M^-1 B' dX Abar, which Y bounds too.
    left = solve_each(step.M, B.mT)
    moves = np.sqrt(np.vecdot(left @ Y, left)[..., None] * y[..., None, :n])
    gain_error, in_solve = defect * gauge.gain(moves), gain_rounding(step.M)

    accurate = (error <= SETTLED) & (gain_error <= ERROR_LIMIT) & (in_solve <= SETTLED)
    if not everywhere(accurate):
        step, error, remaining = _refine(hewer, step, gauge)
        sensitivity, gain_error = _sensitivity(hewer, step, gauge)
        residual, gain_error = gauge.cost(step.residual), np.maximum(gain_error, remaining)
        # What the wide type's own rounding, and one correction of the gain, may have left.
        unseen = _WIDE_EPS * (amplification * spread + in_solve / EPS) + in_solve**2
        doubt = np.maximum(np.maximum(sensitivity, gain_error), unseen)
        accurate = (error <= SETTLED) & (doubt <= _CLEAR)
    proved = proves_stable(RandomMatrix(step.Abar, B, step.K, hewer.variance), Y, scales)
    return Checked(step, residual, error, sensitivity, gain_error, amplification, accurate & proved)


def _step(hewer: Hewer, X: Array, correct_gain: bool = False) -> Step:
    """`Problem.step`, with the residual in the wide type."""
    n, plant, wide_X = hewer.n, hewer.plant.astype(_WIDE), X.astype(_WIDE)
    rows = plant[..., n:].mT @ wide_X @ plant + hewer.cost[..., n:, :]  # of H, for the inputs
    added = hewer.variance * rows[..., n:]
    rows[..., n:] += added
    H = rows.astype(float)
    K = solve_each(H[..., n:], H[..., :n])
    if correct_gain:
        K = K - solve_each(H[..., n:], (rows @ hewer.policy(K)).astype(float))
    # This form adds terms where P'HP would subtract them.
    P, weight = hewer.policy(K).astype(_WIDE), hewer.cost.astype(_WIDE)
    weight[..., n:, n:] += added
    moved = plant @ P
    residual = (moved.mT @ wide_X @ moved + P.mT @ weight @ P - wide_X).astype(float)
    omega = symmetric(weight[..., n:, n:].astype(float))
    return Step(X, K, -moved.astype(float), omega, H[..., n:], residual)


def _response(hewer: Hewer, step: Step, dH: Array, residual: Array) -> tuple[Array, Array]:
    """To first order, the changes in X and K that a change in H and a residual cause.

    Both have a first axis of cases, before that of the members.
    """
    n, P, triangle = hewer.n, hewer.policy(step.K), hewer.triangle
    stages = (P.mT @ dH @ P + residual)[..., triangle.rows, triangle.columns]
    cases_last = (*range(1, stages.ndim), 0)
    dx = hewer.cost_of(step.K, stages.transpose(cases_last))
    dX = triangle.matrix(dx.transpose(-1, *range(stages.ndim - 1)))
    dH = dH + hewer.inflation * (hewer.plant.mT @ dX @ hewer.plant)
    return dX, solve_each(step.M, np.eye(step.M.shape[-1])) @ dH[..., n:, :] @ P


def _refine(hewer: Hewer, step: Step, gauge: _Gauge) -> tuple[Step, Array, Array]:
    """The step after iterative refinement, and the corrections to X and K that remain."""
    correction = _response(hewer, step, 0 * hewer.cost[None], step.residual)[0]
    for _ in range(_REFINEMENTS):
        step = _step(hewer, step.X + correction[0], correct_gain=True)
        correction, dK = _response(hewer, step, 0 * hewer.cost[None], step.residual)
        if not (gauge.cost(correction) > SETTLED / 10).any():
            break
    return step, gauge.cost(correction[0]), gauge.gain(dK[0])


@cache
def _roundings(shape: tuple[int, ...]) -> Array:
    """Relative errors of half a unit in the last place, with random signs."""
    return EPS * (np.random.default_rng(0).integers(2, size=(_DRAWS, *shape)) - 0.5)


def _sensitivity(hewer: Hewer, step: Step, gauge: _Gauge) -> tuple[Array, Array]:
    """The changes in X and K when each entry of the data moves by one rounding error."""
    n, plant = hewer.n, hewer.plant
    size = plant.shape[-1]
    errors = _roundings((1,) * (plant.ndim - 2) + (2 * n + size, size))
    d_plant, d_cost = errors[..., :n, :] * plant, errors[..., 2 * n :, :] * hewer.cost
    dH = hewer.inflation * symmetric(2 * d_plant.mT @ step.X @ plant + d_cost)
    dX, dK = _response(hewer, step, dH, np.zeros((n, n)))
    # K also feels the rounding with which X is stored.
    stored = plant[..., n:].mT @ symmetric(errors[..., n : 2 * n, :n] * step.X) @ plant
    stored = (hewer.inflation[..., n:, :] * stored) @ hewer.policy(step.K)
    dK = dK + solve_each(step.M, np.eye(size - n)) @ stored
    return gauge.cost(dX).max(axis=0), gauge.gain(dK).max(axis=0)


def _norms(M: Array) -> Array:
    return np.sqrt(np.add.reduce(M * M, axis=(-2, -1)))


def _largest(M: Array) -> Array:
    return np.maximum.reduce(M, axis=(-2, -1), keepdims=True)

"""The arrival rates at which a given controller is stable."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .._util import ConvergenceError
from ..links import Bundle
from ..loops import ClosedLoop

_SPACING = 0.025
_SCAN = [1e-8, *np.linspace(_SPACING, 1, 40).tolist()]
_END_ERROR = 1e-6  # the distance from an end at which both verdicts must be proved


def stable_rates(loop: ClosedLoop) -> tuple[float, float] | None:
    """The interval that holds the loop's own rate, or else the nearest one."""
    gammas = loop.network.gamma.only.gammas

    def at(rate: float) -> ClosedLoop:
        return loop.with_network(gamma=Bundle.bernoulli(rate, len(gammas)))

    margin = cache(lambda rate: at(rate).margin())
    nearest = sorted([float(gammas[0]), *_SCAN], key=lambda rate: abs(rate - gammas[0]))
    if (inside := next((rate for rate in nearest if margin(rate) > 0), None)) is None:
        inside = _best_rate(lambda rate: at(rate).stability.radius)
        if not margin(inside) > 0:
            if not all(margin(rate) for rate in [inside, *_SCAN[1:]]):
                raise ConvergenceError(
                    "double precision cannot tell whether any arrival rate makes the loop stable"
                )
            return None
    return _end(margin, inside, -1), _end(margin, inside, 1)


def _end(margin: Callable[[float], float], stable: float, side: int) -> float:
    """Where stability ends, below or above a stable rate."""
    for rate in [rate for rate in _SCAN[::side] if side * (rate - stable) > 0]:
        # With an integrator, the radius at the lowest rate is too near 1 for any proof.
        if margin(rate) > 0 or (margin(rate) == 0 and rate == _SCAN[0] and margin(_END_ERROR) > 0):
            stable = rate
            continue
        end = float(brentq(margin, stable, rate, xtol=1e-14))
        inner, outer = np.clip([end - side * _END_ERROR, end + side * _END_ERROR], _SCAN[0], 1)
        if margin(inner) == 0 or not margin(outer) < 0:
            raise ConvergenceError(
                f"double precision cannot tell just where, near {end:.6g}, gamma_range ends"
            )
        return end
    return 1.0 if side > 0 else 0.0


def _best_rate(radius: Callable[[float], float]) -> float:
    """The rate with the least radius, where a narrow interval may lie between two of the scan."""
    best = min(_SCAN[4::4], key=radius)
    around = max(best - 4 * _SPACING, _SCAN[0]), min(best + 4 * _SPACING, 1.0)
    return float(minimize_scalar(radius, bounds=around, options={"xatol": 1e-8}).x)

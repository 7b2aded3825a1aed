"""What both searches share: the cost that they lower, and the way to a stable start."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TypeVar

import numpy as np

from .._util import TINY
from ..loops import ClosedLoop

_SLACK = 0.02  # how far above the radius the first discount lies
_LEAST_SLACK = 1e-6
_DISCOUNTS = 60

Point = TypeVar("Point")


def log_cost(loop: ClosedLoop) -> float:
    """It is inf unless the loop is proved stable, and has a finite cost."""
    with suppress(ValueError):  # a singular equation, or an overflow
        if loop.margin() > 0 and loop.cost >= 0:
            return float(np.log(loop.cost + TINY))
    return np.inf


def stabilized(
    point: Point,
    loops: Callable[[Point], Sequence[ClosedLoop]],
    descended: Callable[[Point, float], Point],
) -> tuple[Point, float | None]:
    """Continuation: descend a cost that is discounted just enough to be finite, and repeat.

    Returns a point with a finite cost and None, or else the point of least radius and that radius.
    """
    slack, best, least = _SLACK, point, np.inf
    for _ in range(_DISCOUNTS):
        if max(map(log_cost, loops(point))) < np.inf:
            return point, None
        radius = max(loop.stability.radius for loop in loops(point))
        if max(radius, 1) > max(least, 1) * (1 - slack / 10):
            slack /= 4
        if radius < least:
            best, least = point, radius
        if slack < _LEAST_SLACK:
            break
        # Far from stability the radius has deep dips, and the discount must stay above their edges.
        point = descended(point, max(radius, 1.0) ** (1 + slack / _SLACK / 2) * (1 + slack))
    return best, least

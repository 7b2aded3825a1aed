"""A quasi-Newton search over a controller's parameters, on the exact gradient of the cost.

It is sequential quadratic programming on the logarithm of the worst plant's cost. The Hessian is
Gauss and Newton's, corrected by BFGS from the last steps, so a parameter's size plays no part.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from .._util import TINY, Array, Report, norm
from ..analysis import Boundary
from ..loops import ClosedLoop, cost_gradient
from .continuation import log_cost
from .quadratic import corrected, quadratic_step

# A difference quotient's step, in a unit that would change the cost by a factor of about 2.
_DIFFERENCE = 1e-5  # for the controller's matrices
_COST_DIFFERENCE = 1e-3  # for a cost or a margin
_JUMP = 0.05  # a relative change in a controller's matrix that no such step explains
_STEPS = 200
_ROUGH_STEPS = 30  # under a discount or under margins
_HALVINGS = 12
_SIMPLEX = 0.5  # its first size, which is far above the ripples in a radius
_SIMPLEX_STEPS = 30  # for each parameter
_SETTLED = 1e-8  # a relative decrease in the cost that a step still promises
_WORTH = 0.03  # the same, below which narrower differences would only follow the ripples
_ROUGHLY = 1e-3  # the same under a discount, or under margins, which are met only to about that


class Demand(NamedTuple):
    """On one of the plants. It is met if ``excess`` is negative, and the search aims at -1."""

    plant: int
    excess: Callable[[Boundary], float]
    ripple: float = 0.0  # if it is not smooth, the step across which its slopes are taken


class _Point(NamedTuple):
    x: Array
    loops: Sequence[ClosedLoop]
    costs: Array  # their logarithms
    excesses: Array

    def rank(self) -> tuple[float, float]:
        """The cost counts only once every demand is halfway to its aim."""
        return (self.excesses + 0.5).max(initial=0), self.costs.max()

    def merit(self, prices: Array) -> float:
        return float(self.costs.max() + prices @ np.maximum(self.excesses + 1, 0))


@dataclass(eq=False)
class Search:
    """``close`` gives each plant's loop for some parameters, or none where those make no sense."""

    close: Callable[[Array], Sequence[ClosedLoop]]
    low: Array
    high: Array
    scales: Array  # of the parameters: first their sizes, and then from the curvature
    report: Report
    demands: list[Demand] = field(default_factory=list)
    _width: float = field(default=0.0, init=False)  # of the differences that pass the ripples
    settled: bool = False  # whether the last search ended before its steps ran out

    def __post_init__(self) -> None:
        self._remembered = lru_cache(2 * len(self.low) + 4)(
            lambda key: self.close(np.frombuffer(key))
        )

    def checked(self, x: Array) -> Sequence[ClosedLoop]:
        return self._remembered(np.clip(x, self.low, self.high).tobytes())

    def excesses(self, x: Array) -> Array:
        return np.array([excess(Boundary.of(self.checked(x)[i])) for i, excess, _ in self.demands])

    def minimized(self, x: Array, discount: float = 1.0, roughly: bool = False) -> Array:
        """A local optimum, or the point that comes nearest to the demands."""
        if (here := self._at(x, discount)) is None:
            return x
        best, prices = here, np.zeros(len(self.demands))
        rough, self.settled = discount != 1 or bool(self.demands), True
        tolerance = _ROUGHLY if rough or roughly else _SETTLED
        history: deque[tuple[Array, Array]] = deque(maxlen=2 * len(x))
        self._width = max((one.ripple for one in self.demands), default=0.0)
        slopes, curvature = self._slopes(here, discount)
        for _ in range(_ROUGH_STEPS if rough else _STEPS):
            step, multipliers = quadratic_step(
                corrected(curvature, history),
                slopes,
                (here.costs - here.costs.max(), here.excesses + 1),
                (self.low - here.x, self.high - here.x),
            )
            # Powell's prices make the step one that lowers the merit.
            prices = np.maximum(2 * multipliers[len(here.costs) :], prices / 2)
            costs, excesses = np.split(slopes @ step, [len(here.costs)])
            model = here._replace(costs=here.costs + costs, excesses=here.excesses + excesses)
            promised = here.merit(prices) - model.merit(prices)
            if promised < tolerance and not here.rank()[0]:
                return best.x
            if (there := self._along(here, step, prices, discount)) is None:
                if not history:
                    if not self._width or promised < _WORTH:
                        return best.x
                    self._width = 0.0  # wide differences pass the ripples, but give coarse slopes
                    slopes, curvature = self._slopes(here, discount)
                history.clear()
                continue
            before, (slopes, curvature) = slopes, self._slopes(there, discount)
            wide = [bool(one.ripple and self._width) for one in self.demands]
            multipliers[len(costs) :][wide] = 0  # such slopes say nothing of the curvature
            history.append((there.x - here.x, multipliers @ (slopes - before)))
            here, best = there, min(best, there, key=_Point.rank)
            self.report("cost" if discount == 1 else "discounted cost", np.exp(here.costs.max()))
        self.settled = rough
        return best.x

    def within_the_demands(self, start: Array) -> Array | None:
        """Parameters that meet them, by Nelder and Mead's simplex, which no ripple misleads."""

        def missed(v: Array) -> float:
            point = self._at(np.clip(start + self.scales * v, self.low, self.high), 1.0)
            return point.rank()[0] if point else np.inf

        def stop(intermediate_result: OptimizeResult) -> None:
            if not intermediate_result.fun:
                raise StopIteration

        simplex = np.vstack([0 * start, -_SIMPLEX * np.diag(np.copysign(1, start))])
        options = {"initial_simplex": simplex, "maxfev": _SIMPLEX_STEPS * len(start)}
        found = minimize(missed, simplex[0], method="Nelder-Mead", callback=stop, options=options)
        return None if found.fun else np.clip(start + self.scales * found.x, self.low, self.high)

    def _along(self, here: _Point, step: Array, prices: Array, discount: float) -> _Point | None:
        """The first point with a lower merit, as the step is shortened."""
        for _ in range(_HALVINGS):
            there = self._at(np.clip(here.x + step, self.low, self.high), discount)
            if there and there.merit(prices) < here.merit(prices):
                return there
            step = step / (2 if there else 4)
            if (np.abs(step) < self._width / 4 * self.scales).all():
                break
        return None

    def _at(self, x: Array, discount: float) -> _Point | None:
        """None unless every loop is proved stable, and has a finite cost."""
        loops = [_discounted(one, discount) for one in self.checked(x)]
        costs = np.array([log_cost(loop) for loop in loops])
        return _Point(x, loops, costs, self.excesses(x)) if loops and costs.max() < np.inf else None

    def _slopes(self, here: _Point, discount: float) -> tuple[Array, Array]:
        """The gradients of the log costs and of the excesses, and the worst cost's curvature."""
        # Each parameter steps toward the side on which its bounds leave more room.
        sides = np.where(self.high - here.x >= here.x - self.low, 1.0, -1.0)
        sides *= self.low < self.high
        slopes, curvature = self._exact(here, sides) or self._by_differences(here, sides, discount)
        idle = ~(curvature.diagonal() > 0)
        curvature = curvature + np.diag(idle / self.scales**2)
        self.scales = curvature.diagonal() ** -0.5
        if not self.demands:
            return slopes, curvature
        sizes = max(_COST_DIFFERENCE, self._width) * self.scales
        points = [here.x + move for move in np.diag(sides * sizes)]
        changes = [self.excesses(x if self.checked(x) else here.x) - here.excesses for x in points]
        return np.vstack([slopes, np.transpose(changes) * sides / sizes]), curvature

    def _exact(self, here: _Point, sides: Array) -> tuple[Array, Array] | None:
        """Through the controller's matrices, if those move smoothly with the parameters."""
        sizes = _DIFFERENCE * self.scales
        near = [self.checked(here.x + move) for move in np.diag(sides * sizes)]
        if not all(one and _is_near(here.loops[0], one[0]) for one in near):
            return None
        slopes, curvatures = [], []
        for i, loop in enumerate(here.loops):
            moves = np.array([one[i].controller.theta for one in near]) - loop.controller.theta
            moves *= (sides / sizes)[:, None, None]
            (gradient, weight, moment), cost = cost_gradient(loop), loop.cost + TINY
            slopes.append(np.einsum("iab,ab", moves, gradient) / cost)
            curvatures.append(np.einsum("iab,jab", moves, weight @ moves @ moment) / cost)
        return np.array(slopes), curvatures[here.costs.argmax()]

    def _by_differences(self, here: _Point, sides: Array, discount: float) -> tuple[Array, Array]:
        """From a parabola through three costs along each parameter."""
        sizes, search = _COST_DIFFERENCE * self.scales, replace(self, demands=[])
        slopes, bends = np.zeros((len(here.costs), len(sides))), sizes**-2.0
        for i, move in enumerate(np.diag(sides * sizes)):
            once, twice = (search._at(here.x + k * move, discount) for k in (1, 2))
            if once and twice:
                first, second = once.costs - here.costs, twice.costs - 2 * once.costs + here.costs
                slopes[:, i] = (first - second / 2) * sides[i] / sizes[i]
                bends[i] *= (np.abs(second) + first**2)[here.costs.argmax()]
        return slopes, np.diag(bends)


def _discounted(loop: ClosedLoop, discount: float) -> ClosedLoop:
    """Under a discount a drifting load has a finite cost, as a state like any other."""
    if discount == 1:
        return loop
    return replace(loop.with_plant(replace(loop.plant, load=None)), discount=discount)


def _is_near(loop: ClosedLoop, other: ClosedLoop) -> bool:
    """Whether two controllers have the same state, and both costs are finite under drift."""
    if loop.controller.E is not None or loop.controller.order != other.controller.order:
        return False
    pairs = [(getattr(loop.controller, name), getattr(other.controller, name)) for name in "ABC"]
    if any(norm(M - N) > _JUMP * norm(M) > 0 for M, N in pairs):
        return False
    return loop.discount != 1 or not other.drifts(np.asarray(other.setup.weight)).any()

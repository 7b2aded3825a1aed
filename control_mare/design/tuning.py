"""Tuning the parameters of any controller for the least exact cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from control.exception import ControlArgument
from numpy.typing import ArrayLike

from .._util import Array, ConvergenceError, Reviewed, checks, double_precision, reporter, warn
from ..analysis import (
    HOLD,
    PERFECT_SENSORS,
    ZERO,
    AnyController,
    AnyPlant,
    Boundary,
    Checked,
    LossyAnalysis,
    LossyMargins,
    check_controller,
    check_loops,
)
from ..links import Link
from .parameter_search import Optimum, Search, Stress

_SPARE = 1e-3  # how much more margin is aimed at than was asked for, so that rounding takes none
_HALVINGS = 4  # of the interval in which the margins that can be had are sought
_MOST_STRESSES = 8  # for each plant; a band of instability inside the margins adds one
_MOST_PARAMETERS = 50  # each costs two more loops at every step


class Tuned(Reviewed):
    """What `lossy_tune` found."""

    def __init__(self, parameters: dict[str, float], K: Any, analysis: LossyAnalysis) -> None:
        self.parameters, self.K, self.analysis, self.cost = parameters, K, analysis, analysis.cost

    def _summary(self) -> list[str]:
        values = ", ".join(f"{name} = {value:.6g}" for name, value in self.parameters.items())
        return [f"Tuned: {values}, cost {self.cost:.6g}"]

    def _details(self) -> list[str]:
        return [*self.analysis._summary(), *self.analysis._details()]


def lossy_tune(
    sys: AnyPlant | Sequence[AnyPlant],
    controller: Callable[..., AnyController],
    initial: Mapping[str, float],
    gamma: Link,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    G: ArrayLike | None = None,
    drift: ArrayLike | None = None,
    sensor_gamma: Link = PERFECT_SENSORS,
    on_loss: str = ZERO,
    sensor_on_loss: str = HOLD,
    integral_action: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    gain_margin: float | None = None,
    delay_margin: float | None = None,
    progress: bool = False,
) -> Tuned:
    """Tune a controller's parameters for the least exact cost on its link.

    The start need not be stable. The result is a **local** optimum, is proved stable, and is the
    same on every run. Without ``drift``, nothing rewards integral action. See :doc:`/signoff`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction, or a list of them
        The plant. Of several, the worst counts, for the cost and for the margins.
    controller : callable
        ``controller(**parameters)`` returns anything that `lossy_analysis` takes as K.
    initial : dict
        A number for each parameter. They may be of any size.
    gamma : float or link
        The link to the actuators.
    Q, R, N, QN, RN, G, drift : array_like, optional
        The cost and the noise, as in `lossy_analysis`. Give at least one weight and one noise.
    sensor_gamma, on_loss, sensor_on_loss, integral_action, dt, timing : optional
        As in `lossy_analysis`.
    bounds : dict, optional
        (low, high) for any of the parameters, with None for no limit.
    gain_margin : float, optional
        The loop must stay stable for gains from ``1 / gain_margin`` to ``gain_margin``.
    delay_margin : float, optional
        The extra latency that it must bear, in the unit of `lossy_margins`.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    result
        With the dict ``parameters``, the controller ``K``, its ``cost``, and the ``analysis`` of
        its loop with the worst plant.

    Raises
    ------
    ConvergenceError
        If no parameters with a finite cost were found. The message gives the best radius reached.

    Warns
    -----
    MareWarning
        If the margins could not be kept. The message gives those that were reached.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> best = cm.lossy_tune(ct.ss(0, 1, 1, 0), lambda k: k, {"k": 5}, 1, Q=1, QN=1, dt=1)
    >>> round(best.parameters["k"], 3), round(best.cost, 4)
    (1.268, 0.7887)
    """
    if not callable(controller) or hasattr(controller, "ninputs"):
        raise ControlArgument(
            f"controller must be a function from the parameters to K; got "
            f"{checks.describe(controller)}"
        )
    if (Q is None and R is None) or (QN is None and RN is None and drift is None):
        raise ControlArgument("there is no cost to lower without Q or R, and QN, RN or drift")
    x, low, high = _check_parameters(initial, bounds)
    progress = checks.flag("progress", progress)

    def named(x: Array) -> dict[str, float]:
        return dict(zip(initial, x.tolist(), strict=True))

    loops = check_loops(
        sys, controller(**named(x)), gamma, Q=Q, R=R, N=N, QN=QN, RN=RN, G=G, drift=drift,
        sensor_gamma=sensor_gamma, on_loss=on_loss, sensor_on_loss=sensor_on_loss,
        integral_action=integral_action, dt=dt, timing=timing,
    )  # fmt: skip
    gain, delay = _check_margins(gain_margin, delay_margin, loops[0].dt)

    def close(K: Any, quick: bool) -> list[Checked]:
        laws = (check_controller(one.model, K, one.dt, on_loss) for one in loops)
        return [
            one._replace(loop=replace(one.loop, controller=law, quick=quick))
            for one, law in zip(loops, laws, strict=True)
        ]

    def trial(x: Array) -> list[Checked] | None:
        try:
            closed = close(controller(**named(x)), quick=True)
        except (ArithmeticError, ValueError):  # such as a time constant of zero
            return None
        return None if any(one.loop.algebraic for one in closed) else closed

    with reporter("lossy_tune", progress) as report, double_precision("tune the controller"):
        search = Search(trial, len(loops), low, high, report)
        x, growth = search.stabilized(x)
        if growth >= 0:
            raise ConvergenceError(_failure(growth, named(x)))
        (x, settled), kept = _with_margins(search, search.minimized(x), gain, delay)
        K = controller(**named(x))
        closed = close(K, quick=False)
        analysis = max((LossyAnalysis(one, True) for one in closed), key=lambda one: one.cost or 0)
        if not kept:
            reached = LossyMargins(closed)._in_words()
            warn(f"the margins that were asked for were not reached: the loop is {reached}")
    if not settled:
        warn(
            "the cost was still falling when the search stopped. Bound the parameters that run away"
        )
    return Tuned(named(x), K, analysis)


def _failure(growth: float, parameters: dict[str, float]) -> str:
    if growth == 0:
        return (
            "no parameters with a finite cost were found: the loop can be stable, but does not "
            "reject the drift. That takes integral action, and on_loss='hold' on a lossy link"
        )
    return (
        f"no stabilizing parameters were found: the best radius reached is {np.exp(growth):.6g}, "
        f"at {parameters}. That does not prove that none exist. Try another start or wider bounds"
    )


def _with_margins(search: Search, free: Optimum, gain: float, delay: float) -> tuple[Optimum, bool]:
    """The optimum that keeps the margins, or else the largest share of them that was found."""
    if found := _keeping(search, free, gain, delay):
        return found, True
    low, high = 0.0, 1.0
    for _ in range(_HALVINGS):
        share = (low + high) / 2
        if found := _keeping(search, free, gain**share, delay * share):
            free, low = found, share
        else:
            high = share
    return free, False


def _keeping(search: Search, best: Optimum, gain: float, delay: float) -> Optimum | None:
    """Each margin that falls short adds a stress that the loop must bear, until none does."""
    search.stresses = []
    for _ in range(_MOST_STRESSES):
        loops, missed = search.loops(best.x), []
        assert loops is not None
        for plant, one in enumerate(loops):
            missed += [
                Stress(plant, *point)
                for point in Boundary.of(one).unstable_within(gain, delay, _SPARE)
            ]
        if not missed:
            return best
        search.stresses += missed
        x, growth = search.stabilized(best.x)
        if growth >= 0:
            return None
        best = search.minimized(x)
    return None


def _check_parameters(initial: Any, bounds: Any) -> tuple[Array, Array, Array]:
    """The start, and the lowest and highest values."""
    if not (isinstance(initial, Mapping) and initial and all(isinstance(k, str) for k in initial)):
        raise ControlArgument(
            f"initial must be a dict with a number for each parameter; got "
            f"{checks.describe(initial)}"
        )
    if len(initial) > _MOST_PARAMETERS:
        raise ValueError(
            f"initial must have at most {_MOST_PARAMETERS} parameters; got {len(initial)}"
        )
    bounds = {} if bounds is None else bounds
    if not isinstance(bounds, Mapping) or not set(bounds) <= set(initial):
        raise ControlArgument(
            f"bounds must be a dict for some of {list(initial)}; got {checks.describe(bounds)}"
        )
    rows = []
    for name, value in initial.items():
        pair = bounds.get(name, (None, None))
        if not np.iterable(pair) or len(pair := list(pair)) != 2:
            raise ControlArgument(
                f"bounds[{name!r}] must be (low, high); got {checks.describe(pair)}"
            )
        low, high = (
            default if end is None else checks.number(f"bounds[{name!r}]", end)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        value = checks.number(f"initial[{name!r}]", value)
        if not (np.isfinite(value) and low <= value <= high):
            raise ValueError(f"initial[{name!r}] must be finite, from {low} to {high}; got {value}")
        rows.append((value, low, high))
    x, low_ends, high_ends = np.array(rows).T.copy()
    return x, low_ends, high_ends


def _check_margins(gain: Any, delay: Any, dt: float | None) -> tuple[float, float]:
    """The factor on the gain, and the delay in steps."""
    gain = 1.0 if gain is None else checks.positive("gain_margin", gain)
    if gain < 1:
        raise ValueError(f"gain_margin must be a factor of 1 or more, such as 2; got {gain}")
    none = delay is None or checks.number("delay_margin", delay) == 0
    return gain, 0.0 if none else checks.positive("delay_margin", delay) / (dt or 1.0)

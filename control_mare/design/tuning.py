"""Tuning the parameters of any controller for the least exact cost."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from control.exception import ControlArgument
from numpy.typing import ArrayLike

from .._util import Array, ConvergenceError, Reviewed, checks, double_precision, reporter
from ..analysis import (
    AnyController,
    AnyPlant,
    Boundary,
    LossyAnalysis,
    LossyMargins,
    check_controller,
    check_loops,
)
from ..links import Link, OnLoss
from ..loops import Assumptions, ClosedLoop, Criterion, TunedDesign
from .continuation import stabilized
from .kept_margins import check_margins, not_reached, with_margins
from .parameter_search import Search

_NUDGE = 1e-3  # a relative change in the parameters that leaves none of them at zero
_AT_ONE = 1e-7  # a pole this near 1 is an integrator; rounding splits a double one by about 1e-8
_SWITCHED_OFF = 1e-3  # an integrator that is this much slower than the rest of the loop is idle
_MOST_PARAMETERS = 50  # each costs two more loops at every step


class Tuned(TunedDesign, Reviewed):
    """What `lossy_tune` found. It serves as K, with the assumptions of its loop.

    Attributes
    ----------
    parameters : dict
        The best value of each.
    K : array_like or system
        The controller with those parameters.
    cost : float
        Its mean cost, with the worst plant.
    analysis : LossyAnalysis
        The analysis of that loop.
    """

    def __init__(self, parameters: dict[str, float], K: Any, analysis: LossyAnalysis) -> None:
        self.parameters, self.K, self.analysis, self.cost = parameters, K, analysis, analysis.cost
        self._assumed = analysis._setup.assumptions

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
    sensor_gamma: Link | None = None,
    on_loss: OnLoss = None,
    sensor_on_loss: str | None = None,
    integral_action: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    gain_margin: float | None = None,
    delay_margin: float | None = None,
    progress: bool = False,
    multiplicative: checks.Pairs | None = None,
    dead_time: float | None = None,
    max_sensitivity: float | None = None,
) -> Tuned:
    """Tune a controller's parameters for the least exact cost on its link.

    The start need not be stable. The result is a **local** optimum, is proved stable, and is the
    same on every run. It takes ``drift`` to reward integral action. See :doc:`/signoff`.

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
    sensor_gamma, on_loss, sensor_on_loss, integral_action, dt, timing, multiplicative, dead_time
        As in `lossy_analysis`.
    bounds : dict, optional
        (low, high) for any of the parameters, with None for no limit.
    gain_margin : float, optional
        The least ``independent_gain`` of `lossy_margins`. With one input, the loop must stay stable
        for gains from ``1 / gain_margin`` to ``gain_margin``.
    delay_margin : float, optional
        The extra latency that it must bear, in the unit of `lossy_margins`.
    max_sensitivity : float, optional
        The largest ``sensitivity`` of `lossy_margins`. Usual choices are 1.4 to 2.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Tuned
        With ``parameters``, ``K``, ``cost`` and ``analysis``. It serves as K itself.

    Raises
    ------
    ConvergenceError
        If no stable loop was found, or none with the margins. The message gives what was reached.
    ControlArgument
        If the least cost switches an integrator off, for want of ``drift``.

    See Also
    --------
    lossy_margins : The margins of the result.
    lossy_bound : The least cost of any controller.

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
    criterion = Criterion(Q, R, N, QN, RN, G, drift)
    if not (criterion.weighed and criterion.noisy):
        raise ControlArgument("there is no cost to lower without Q or R, and QN, RN or drift")
    x, low, high = _check_parameters(initial, bounds)
    progress = checks.flag("progress", progress)

    def named(x: Array) -> dict[str, float]:
        return dict(zip(initial, x.tolist(), strict=True))

    said = Assumptions.among(locals())
    loops = check_loops(sys, controller(**named(x)), gamma, said, criterion)
    asked = check_margins(gain_margin, delay_margin, max_sensitivity, loops[0].setup.dt)

    def close(K: Any, quick: bool) -> list[ClosedLoop]:
        return [ClosedLoop(one.setup, check_controller(one.setup, K), quick=quick) for one in loops]

    def trial(x: Array) -> list[ClosedLoop]:
        try:
            closed = close(controller(**named(x)), quick=True)
        except (ArithmeticError, ValueError):  # such as a time constant of zero
            return []
        return [] if any(one.algebraic for one in closed) else closed

    with reporter("lossy_tune", progress) as report, double_precision("tune the controller"):
        search = Search(trial, low, high, np.where(x != 0, np.abs(x), 1.0), report)
        x, radius = stabilized(x, search.checked, search.minimized)
        if radius is not None:
            if drift is None and radius < 1 + _NUDGE:
                _require_integrators(search, x, named(x))
            raise ConvergenceError(_failure(radius, named(x)))
        x, kept = with_margins(search, x, asked)
        K = controller(**named(x))
        closed = close(K, quick=False)
        if not kept:
            raise ConvergenceError(not_reached(LossyMargins(closed), asked, named(x)))
        if drift is None:
            _require_integrators(search, x, named(x))
        if not search.settled:
            raise ConvergenceError(
                f"the cost was still falling when the search stopped, at {named(x)}. Bound the "
                "parameters that run away, or start again from there"
            )
        analysis = LossyAnalysis(closed)
    return Tuned(named(x), K, analysis)


def _require_integrators(search: Search, x: Array, parameters: dict[str, float]) -> None:
    """Refuse an optimum at which an integrator of the controller no longer acts.

    Its pole then stays at 1 in the closed loop, or has dropped out. Nearby parameters show how many
    integrators the controller's form has.
    """

    def slowness(A: Array) -> Array:
        return np.sort(np.abs(np.linalg.eigvals(A) - 1))

    tuned = search.checked(x)[0]
    nearby = (search.close(x + _NUDGE * np.where(x == 0, 1, x)) or [tuned])[0]
    loop = Boundary.of(tuned).loop
    own, form = (
        np.sum(slowness(Boundary.of(one).loop.controller.A) < _AT_ONE) for one in (tuned, nearby)
    )
    poles = slowness(np.tensordot(loop.switching.shares, loop.switching.F.mean, 2))
    if own < form or (own and poles[0] < _SWITCHED_OFF * poles[own]):
        raise ControlArgument(
            "drift must be given to tune a controller with integral action: without a drifting "
            f"load the least cost switches the integrator off, at {parameters}. Pass drift=, or "
            "give the integral gain a lower bound, or leave the integrator out"
        )


def _failure(radius: float, parameters: dict[str, float]) -> str:
    if radius < 1:
        return (
            "no parameters with a finite cost were found: the loop can be stable, but does not "
            "reject the drift. That takes integral action, and an actuator that never falls back "
            "to zero: on_loss='hold', or a Watchdog or Buffer that outlasts every outage"
        )
    return (
        f"no stabilizing parameters were found: the best radius reached is {radius:.6g}, "
        f"at {parameters}. That does not prove that none exist. Try another start"
    )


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

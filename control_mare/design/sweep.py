"""The optimal cost across arrival rates."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from control.exception import ControlDimension
from numpy.typing import ArrayLike

from .._util import (
    Array,
    ConvergenceError,
    NoSolutionError,
    OneLine,
    Picture,
    Plotted,
    Table,
    calls,
    checks,
    double_precision,
    plotting,
    warn,
)
from ..links import ZERO, Channel, OnLoss, check_rule
from ..solve import (
    Options,
    Problem,
    check_weights,
    cost_under,
    simplest_actuator,
    solve,
    solve_rates,
)
from ..stabilizability import critical_rate, gamma_bounds, stabilizable_modes, too_few_packets
from .regulator import optimal_gain

_BRACKET, _WIDEST_BRACKET = 1e-6, 1e-5  # on a watchdog's gamma_c: the aim, and what will do
_REMEMBERED = 6  # solutions, from which the next is foreseen


class MareSweep(OneLine, Plotted):
    """The MARE's solutions across arrival rates. See `mare_sweep`.

    Its plot shows the optimal cost and the dlqr gain's against gamma, with gamma_c marked.

    Attributes
    ----------
    gammas : (k,) ndarray
        The arrival rates.
    X : (k, n, n) ndarray
        The solution at each. It is infinite at or below gamma_c.
    G : (k, m, n) ndarray
        The gain at each, with m rows for each entry of a `Buffer`. It is NaN at or below gamma_c.
    cost : (k,) ndarray
        ``trace(X)``: the expected cost from a random state with unit covariance.
    gamma_c : float
        The critical arrival rate.
    """

    def __init__(
        self, lossless: Problem, gammas: Array, X: Array, G: Array, gamma_c: float
    ) -> None:
        self._lossless, self.gammas, self.X, self.G, self.gamma_c = lossless, gammas, X, G, gamma_c
        with double_precision("add up the cost"):
            self.cost = np.trace(X, axis1=1, axis2=2)

    @cached_property
    def dlqr_cost(self) -> Array:
        """The same cost for the gain of `control.dlqr`. It is infinite where that is unstable.

        A `Buffer` is filled with the inputs that this gain predicts.
        """
        problem, costs = self._lossless, []
        gain = solve(problem.lossless(problem.R), Options(any_gain=True)).G
        for gamma in self.gammas:
            lossy = _at_rate(problem, gamma)
            lossy = replace(lossy, actuator=simplest_actuator(lossy) if gamma < 1 else ZERO)
            with double_precision("price the dlqr gain"):
                costs.append(cost_under(lossy, gain).trace())
        return np.array(costs)

    def _draw(self, picture: Picture) -> None:
        (axis,), order = picture.panels(1), np.argsort(self.gammas)
        gammas, marker = self.gammas[order], "o" if len(order) < 15 else ""
        line = picture.curve(axis, gammas, self.cost[order], "optimal gain", marker=marker)
        # Several sweeps on one Axes are told apart by colour, and a single one's curves are too.
        rival, colour = plotting.unlike(line), line.get_color()
        if picture.label is None and not picture.style:
            rival["color"], colour = None, "0.4"
        picture.beside(axis, gammas, self.dlqr_cost[order], "dlqr gain", marker=marker, **rival)
        entry = picture.entry(f"critical rate {self.gamma_c:.4g}")
        axis.axvline(self.gamma_c, ls=":", label=entry, color=colour)
        if (self.cost[np.isfinite(self.cost)] > 0).any():
            axis.set_yscale("log", nonpositive="mask")
        axis.set(xlabel=r"Arrival rate $\gamma$", ylabel="Cost, trace of the cost-to-go")

    def _summary(self) -> list[str]:
        return [
            f"MareSweep: {len(self.gammas)} rates from {self.gammas.min():.4g} to "
            f"{self.gammas.max():.4g}, gamma_c = {self.gamma_c:.4g}"
        ]

    def _tables(self) -> list[Table]:
        count = len(self.gammas)
        some = np.argsort(self.gammas)[np.unique(np.linspace(0, count - 1, 6).astype(int))]
        return [Table("gamma, cost", np.c_[self.gammas, self.cost][some])]


def mare_sweep(*args: Any, on_loss: OnLoss = "zero", **kwargs: Any) -> MareSweep:
    """Solve the MARE at many arrival rates on a shared link.

    Every point is verified, as in `mare`. A small plant is solved at all rates at once, and a
    large one at each rate from the solutions before it.

    Call it as ``mare_sweep(sys, Q, R, gammas)`` or ``mare_sweep(A, B, Q, R, gammas)``.

    Parameters
    ----------
    sys, A, B, Q, R
        A discrete-time plant and its weights, as in `mare`.
    gammas : array_like, optional
        Rates in (0, 1], in any order. Those at or below gamma_c get an infinite cost. The default
        is 100 rates from just above gamma_c to 1.
    on_loss : {"zero", "hold"}, Watchdog or Buffer
        What the actuator does without a packet. X and G are then the S and K of `lossy_dlqr`, and
        gamma_c is that of this rule. A watchdog's is found by bisection, to five decimals.

    Returns
    -------
    MareSweep
        With ``gammas``, ``X``, ``G``, ``cost``, ``dlqr_cost``, ``gamma_c`` and ``plot()``.

    See Also
    --------
    mare_gamma_c : The rate at which the cost becomes infinite.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> cm.mare_sweep(ct.ss(2, 1, 1, 0, dt=True), 0, 1, [0.5, 0.8, 1]).cost.round(6)
    array([inf, 15.,  3.])
    """
    sys, (A, B, Q, R, gammas) = calls.bind(
        "mare_sweep", args, kwargs, ("A", "B"), ("Q", "R", "gammas"), optional=["gammas"]
    )
    A, B = checks.plant(A, B)
    (n, m), dt = B.shape, checks.seconds(getattr(sys, "dt", None))
    actuator = check_rule(on_loss, True, dt)
    lossless = Problem(A, B, *check_weights(n, m, Q, R), Channel.bernoulli(1.0, m))
    lossless = replace(lossless, actuator=actuator)
    simplest_actuator(lossless)  # which refuses a buffer that is too large
    rates = None if gammas is None else _check_rates(gammas)
    gamma_c = _critical_rate(lossless)
    if rates is None:
        rates = 1 - (1 - gamma_c) * (1 - np.linspace(0.1, 1, 100) ** 2)

    rising, places = np.unique(rates, return_inverse=True)
    first = np.count_nonzero(too_few_packets(rising, gamma_c))
    X = np.full((len(rising), n, n), np.inf)
    G = np.full((len(rising), actuator.width * m, n), np.nan)
    X[first:], G[first:], doubts = _solve_each(lossless, rising[first:], gamma_c)
    if doubts:
        more = f" (and at {len(doubts) - 1} other rates)" if len(doubts) > 1 else ""
        warn(*(f"at gamma = {min(doubts):.10g}{more}: {text}" for text in doubts[min(doubts)]))
    return MareSweep(lossless, rates, X[places], G[places], gamma_c)


def _at_rate(problem: Problem, gamma: float) -> Problem:
    return replace(problem, channel=Channel.bernoulli(gamma, len(problem.R)))


def _solve_each(
    lossless: Problem, rates: Array, gamma_c: float
) -> tuple[Array, Array, dict[float, tuple[str, ...]]]:
    """X and G at rising rates, and the doubts at those that have any."""
    (X, G, *_), settled = solve_rates(lossless, rates)
    gaps, doubts, n = np.maximum(rates - gamma_c, 1e-300), {}, len(lossless.A)
    for i in np.flatnonzero(~settled)[::-1]:
        problem, above = _at_rate(lossless, rates[i]), slice(i + 1, i + 1 + _REMEMBERED)
        if problem.is_coupled or not len(X[above]):
            found = optimal_gain(problem)
        else:
            found = solve(problem, guess=_foresee(gaps[above], X[above], gaps[i]))
        X[i], G[i] = found.X[:n, :n], found.G[:, :n]
        if found.doubts:
            doubts[rates[i]] = found.doubts
    return X, G, doubts


def _critical_rate(problem: Problem) -> float:
    """gamma_c for the problem's actuator. To hold an input for ever does not move it."""
    A, B, rule = problem.A, problem.B, problem.actuator
    # A plan moves the unstable modes as the inputs [B, AB, ...] would in one step. A - I spans
    # the same, and keeps the columns apart under fast sampling.
    blocks = [B]
    with double_precision("follow a plan"):
        for _ in range(min(rule.width, len(A)) - 1):
            moved = A @ blocks[-1] - blocks[-1]
            blocks.append(moved / (np.abs(moved).max() or 1.0))
    modes = stabilizable_modes(A, np.hstack(blocks))
    gamma_c = critical_rate(modes).certain()
    if not (rule.holds and 1 < rule.steps < np.inf and gamma_c > 0):
        return gamma_c
    # No formula is known for a watchdog. Each step of the bisection ends in a gain or in a proof.
    low, high = gamma_bounds(modes).lower, 1.0
    neutral = replace(problem, Q=np.eye(len(A)), R=np.eye(B.shape[1]))
    while high - low > _BRACKET:
        try:
            optimal_gain(_at_rate(neutral, (low + high) / 2))
            high = (low + high) / 2
        except NoSolutionError:
            low = (low + high) / 2
        except ConvergenceError:
            if high - low > _WIDEST_BRACKET:
                raise
            break
    return low


def _check_rates(gammas: ArrayLike) -> Array:
    rates = np.atleast_1d(checks.real_array("gammas", gammas))
    if rates.ndim != 1 or rates.size == 0:
        raise ControlDimension(f"gammas must be a sequence of rates; got shape {rates.shape}")
    for end in (rates.min(), rates.max()):
        checks.arrival_rate("gammas", end)
    return rates


@double_precision("extrapolate X")
def _foresee(gaps: Array, X: Array, gap: float) -> Array:
    """Extrapolate X. It has a pole at gamma_c, so gap * X is the smooth function."""
    differences = gaps[:, None] - gaps + np.eye(len(gaps))
    lagrange = np.prod(gap - gaps) / (gap - gaps) / differences.prod(axis=1)
    if not np.abs(lagrange).sum() < 1e4:  # the rates are too uneven
        return X[0]
    return np.tensordot(lagrange * gaps / gap, X, 1)

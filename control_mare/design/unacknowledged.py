"""Output feedback that is not told which packets arrive.

Separation fails, and no Riccati equation gives the answer. So the exact cost is descended, from
controllers that Riccati equations do give.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from control.exception import ControlNotImplemented

from .._util import (
    Array,
    ConvergenceError,
    MareError,
    Report,
    checks,
    double_precision,
    positive_definite,
)
from ..linalg import cost_diagonal
from ..links import HOLD, ZERO, Channel
from ..loops import ClosedLoop, Controller, Setup, Timing, require_trackable
from ..solve import Problem
from .continuation import log_cost, stabilized
from .descent import Slope, descend
from .estimator import dual_problem
from .regulator import has_constant_gain, lossless_problem, optimal_gain

_STEPS = 3000
_DISCOUNTED_STEPS = 15
_LITTLE = 1e-8  # of what an input costs: the least weight that it gets in a start
_OPTIMAL = 1e-8  # a relative decrease that is still promised, beyond which it is no optimum
_MOST_WORK = 2e7  # states of the chain times the loop's order cubed: some ten minutes


def design_unacknowledged(setup: Setup, report: Report) -> tuple[Controller, list[str]]:
    """The controller, and the reasons to doubt it."""
    problem, network = lossless_problem(setup), setup.network
    if len(setup.sums):
        require_trackable(problem.A, problem.B)
    if network.traces:
        idle = Controller.gain(np.zeros((network.commands, len(problem.A))))
        ClosedLoop(setup, idle).require_small()
    checks.semidefinite_matrix("Q", problem.Q, len(problem.Q))
    with double_precision("design the controller"):
        return (_for_traces if network.traces else _for_chains)(problem, setup, report)


def _for_traces(problem: Problem, setup: Setup, report: Report) -> tuple[Controller, list[str]]:
    """The design for a fitted chain that does best on the traces themselves."""
    fits, found, radius = list(setup.network.fits()), [], np.inf
    for fit in fits:
        try:
            law, doubts = _for_chains(problem, replace(setup, network=fit), report)
        except (MareError, ControlNotImplemented):
            if len(fits) == 1:
                raise
            continue
        loop = ClosedLoop(setup, law)
        radius = min(radius, loop.stability.radius)
        if loop.margin() > 0 and not loop.algebraic:
            found.append((loop.cost, law, doubts))
    if not found:
        raise _not_found("on the trace itself", radius)
    return min(found, key=lambda one: one[0])[1:]


def _for_chains(problem: Problem, setup: Setup, report: Report) -> tuple[Controller, list[str]]:
    starts = [ClosedLoop(setup, law, quick=True) for law in _starts(problem, setup)]
    largest, states = max(starts, key=lambda loop: loop.order), setup.network.states
    if states * largest.order**3 > _MOST_WORK:
        raise ConvergenceError(largest.too_large(f"a chain of {states} states", task="a design"))

    def promise(loop: ClosedLoop) -> tuple[int, float, float]:
        """A start of full order comes first. Then its cost decides, or else its radius."""
        value = log_cost(loop)
        return -loop.order, value, loop.stability.radius if value == np.inf else 0.0

    def discounted(loop: ClosedLoop, discount: float) -> ClosedLoop:
        better = descend(replace(loop, discount=discount), _DISCOUNTED_STEPS, report)
        return replace(better, discount=1.0)

    # The most promising start is descended, and any other that then still beats it.
    best, least = None, np.inf
    for start in sorted(starts, key=promise):
        if best is None or log_cost(start) < log_cost(best):
            loop, radius = stabilized(start, lambda loop: [loop], discounted)
            if radius is None:
                best = descend(loop, _STEPS, report)
            else:
                least = min(least, radius)
    if best is None or not replace(best, quick=False).margin() > 0:
        raise _not_found("reached", least)
    promised = Slope(best).promised
    doubt = (
        "the controller is stable, but may not be a local optimum: the descent stopped where its "
        f"gradient still promises a cost lower by {promised:.1e}, relatively"
    )
    return best.controller, [doubt] if promised > _OPTIMAL else []


def _not_found(where: str, radius: float) -> ConvergenceError:
    return ConvergenceError(
        f"no stabilizing controller was found: the best radius {where} is {radius:.6g}. That does "
        "not prove that none exists. Acknowledgements, a better link or another on_loss, such as "
        "a Watchdog or a Buffer, may help"
    )


def _starts(problem: Problem, setup: Setup) -> list[Controller]:
    """LQG controllers that predict across the usual delay, and the textbook's."""
    network, plant, links = setup.network, setup.plant, setup.network.links
    holds = any(actuator.rule.kept for actuator in network.actuators)
    # A start need not be exact, and a singular R or RN can leave its Riccati equation unsolvable.
    problem = replace(problem, R=_definite(problem.R, problem.A, problem.B, problem.Q))
    RN = _definite(setup.sensor_noise, plant.A.T, plant.C.T, plant.noise)
    x = slice(len(plant.A) - len(setup.sums))  # the other states are integrators, read exactly
    A, C, noise = plant.A[x, x], plant.C[:, x], plant.noise[x, x]

    def gains(actuators: Channel, sensors: Channel) -> tuple[Array, Array]:
        """The regulator's and the filter's, for these links."""
        actuator = HOLD if holds and actuators.shared else ZERO
        K = optimal_gain(replace(problem, channel=actuators, actuator=actuator)).G
        P = optimal_gain(dual_problem(A, C, noise, RN, sensors, "sensor_gamma")).X
        return K[:, : len(plant.A)], np.linalg.solve(C @ P @ C.T + RN, C @ P).T

    lossless = [link.lossless().only for link in links]
    textbook, rates = gains(*lossless), np.ones(len(problem.R))
    if network.on_loss.planned:  # the plan itself covers the link's delay
        return [_predicting(problem, setup, *textbook, network.dead_time, rates)]
    delay = sum(max(one.median_latency for one in link.channels) for link in links)
    delay += network.dead_time
    starts = [_predicting(problem, setup, *textbook, late, rates) for late in {delay, 0}]
    if not all(link.perfect for link in links):
        simple = [
            link.only if len(link.channels) == 1 and has_constant_gain(link.only) else perfect
            for link, perfect in zip(links, lossless, strict=True)
        ]
        for i, one in enumerate(() if holds else links[0].channels):
            rates[links[0].signals(i)] = one.gammas * (one.chain.stationary @ one.arrives)
        # For zero and hold, where these have no solution even an acknowledged controller has none.
        with suppress(ConvergenceError if network.on_loss.timeout is None else MareError):
            starts.append(_predicting(problem, setup, *gains(*simple), delay, rates))
    return starts


def _definite(R: Array, A: Array, B: Array, Q: Array) -> Array:
    """R, raised if it is singular by a little of what each input costs in the steps after it."""
    if positive_definite(R - _LITTLE * np.diag(R.diagonal())):
        return R
    costs = R.diagonal() + cost_diagonal(A, B, Q.diagonal(), R.diagonal()) @ B**2
    return R + _LITTLE * np.diag(np.where(costs > 0, costs, 1.0))


def _predicting(
    problem: Problem, setup: Setup, K: Array, M: Array, delay: float, rate: Array
) -> Controller:
    """The LQG controller for commands that act ``delay`` steps late, and so often.

    Its state is the prediction of x, and the commands that are under way. The oldest of those acts
    for the first share of this step, and the next one for the rest. A plan goes on with the inputs
    that the LQR would give in the steps after.
    """
    plant, (p, m), share = setup.plant, setup.plant.D.shape, delay % 1 or 1.0
    A, B, C, D, n = problem.A, problem.B * rate, plant.C, plant.D * rate, len(M)
    first, early = np.hstack([A, B]), B
    if share < 1:
        first = plant.moved(Timing.shared([0], m), share)[0] * np.r_[np.ones(len(A)), rate]
        early = plant.input_maps(Timing.shared([0, share], m))[0, :, :m] * rate
    sizes = [n, *[m] * math.ceil(delay), p, len(A) - n]
    predicted, *waiting, y, sums = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    predicted = np.vstack([predicted, sums])
    acting = waiting[0] if waiting else -K @ predicted
    estimate = predicted + np.eye(len(A), n) @ M @ (y - C @ predicted - D @ acting)
    ahead = predicted if setup.network.on_time and plant.D.any() else estimate
    if waiting:
        ahead = first @ np.vstack([ahead, waiting[0]])
    for command in waiting[1:]:
        ahead = A @ ahead + B @ command
    waiting.append(-K @ ahead)
    next_command = waiting[min(1, len(waiting) - 1)]
    driven = early @ waiting[0] + (B - early) @ next_command
    closed, entries = A - B @ K, range(setup.network.on_loss.width)
    plan = [-K @ np.linalg.matrix_power(closed, j) @ ahead for j in entries]
    theta = np.concatenate([(A @ estimate + driven)[:n], *waiting[1:], *plan])
    return Controller.of(theta, setup.network.commands)

"""Output feedback that is not told which packets arrive.

Separation fails, and no Riccati equation gives the answer. So the exact cost is descended, from
controllers that Riccati equations do give.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from control.exception import ControlNotImplemented

from .._util import Array, ConvergenceError, MareError, Report, positive_definite
from ..links import Channel
from ..loops import Setup, Timing
from ..solve import APPLIES_ZERO, HOLDS, Problem
from .descent import Descent, descend, stabilized
from .estimator import design_estimator
from .objective import Objective
from .regulator import design_regulator, has_constant_gain

_STEPS = 3000
_LITTLE = 1e-8
_OPTIMAL = 1e-8  # a relative decrease that is still promised, beyond which it is no optimum
_DISCOUNTED_STEPS = 15
_MOST_WORK = 2e7  # states of the chain times the loop's order cubed: some ten minutes


def design_unacknowledged(problem: Problem, loop: Setup, report: Report) -> tuple[Array, list[str]]:
    """The controller's [[A, B], [C, D]], and the reasons to doubt it."""
    if loop.network.traces:
        return _for_traces(problem, loop, report)
    objective, starts = Objective(loop), _starts(problem, loop)
    for start in starts:
        closed = objective.closed(start)
        if (states := loop.network.states) * closed.order**3 > _MOST_WORK:
            raise ConvergenceError(closed.too_large(f"a chain of {states} states", task="a design"))

    def run(theta: Array, steps: int, discount: float = 1.0) -> Descent | None:
        tell = partial(report, "cost" if discount == 1 else "discounted cost")
        return descend(
            partial(objective.cost_and_gradient, discount=discount),
            theta,
            _free(loop, theta),
            steps,
            tell,
        )

    def radius(theta: Array) -> float:
        return objective.closed(theta).stability.radius

    def discounted(theta: Array, discount: float) -> Array:
        return found.theta if (found := run(theta, _DISCOUNTED_STEPS, discount)) else theta

    # The best start is descended, and any other that then still beats it.
    priced = sorted((d for start in starts if (d := run(start, 0))), key=lambda d: d.value)
    full = [d for d in priced if d.theta.shape == starts[0].shape]
    best, radii = run(full[0].theta, _STEPS) if full else None, [np.inf]
    if best is None:
        for start in sorted(starts, key=lambda theta: (-theta.size, radius(theta))):
            theta, _ = stabilized(start, radius, lambda theta: bool(run(theta, 0)), discounted)
            radii.append(radius(theta))
            if best := run(theta, _STEPS):
                break
    if priced and (best is None or priced[0].value < best.value):
        best = run(priced[0].theta, _STEPS)
    if best is None or not objective.closed(best.theta).margin() > 0:
        raise ConvergenceError(
            f"no stabilizing controller was found: the best radius reached is {min(radii):.6g}. "
            "That does not prove that none exists. Acknowledgements, a better link or another "
            "on_loss, such as a Watchdog or a Buffer, may help"
        )
    doubt = (
        "the controller is stable, but may not be a local optimum: the descent stopped where its "
        f"gradient still promises a cost lower by {best.promised:.1e}, relatively"
    )
    return best.theta, [doubt] if best.promised > _OPTIMAL else []


def _for_traces(problem: Problem, loop: Setup, report: Report) -> tuple[Array, list[str]]:
    """The design for a fitted chain that does best on the traces themselves."""
    fits, found, radius = list(loop.network.fits()), [], np.inf
    for fit in fits:
        try:
            theta, doubts = design_unacknowledged(problem, replace(loop, network=fit), report)
        except (MareError, ControlNotImplemented):
            if len(fits) == 1:
                raise
            continue
        closed = Objective(loop).closed(theta)
        radius = min(radius, closed.stability.radius)
        if closed.margin() > 0 and not closed.algebraic:
            found.append((closed.cost, theta, doubts))
    if not found:
        raise ConvergenceError(
            "no stabilizing controller was found: the best radius on the trace itself is "
            f"{radius:.6g}. That does not prove that none exists"
        )
    return min(found, key=lambda one: one[0])[1:]


def _free(loop: Setup, theta: Array) -> Array:
    """Flags for the entries that may change. Feedthrough must not close an algebraic loop."""
    free, p = np.ones(theta.shape, dtype=bool), len(loop.plant.D)
    order = len(theta) - loop.network.commands
    free[order:, order : order + p] = not (loop.network.on_time and loop.plant.D.any())
    return free


def _starts(problem: Problem, loop: Setup) -> list[Array]:
    """LQG controllers that predict across the usual delay, and last the textbook's."""
    links, rule = loop.network.links, loop.network.on_loss
    # A start need not be exact, and a singular R or RN can leave its Riccati equation unsolvable.
    R = _definite(problem.R, problem.B, problem.A, problem.Q)
    RN = _definite(loop.sensor_noise, loop.plant.C.T, loop.plant.A.T, loop.plant.noise)
    design = partial(_lqg_gains, replace(problem, R=R), replace(loop, sensor_noise=RN))
    lossless = [link.lossless().only for link in links]
    textbook, always = design(*lossless), np.ones(len(links[0].owners))
    if rule.planned:  # the plan itself covers the link's delay
        return [_predicting(problem, loop, *textbook, loop.network.dead_time, always)]
    delay = sum(max(one.median_latency for one in link.channels) for link in links)
    delay += loop.network.dead_time
    starts = [_predicting(problem, loop, *textbook, delay, always)]
    if not all(link.perfect for link in links):
        simple = [
            link.only if len(link.channels) == 1 and has_constant_gain(link.only) else perfect
            for link, perfect in zip(links, lossless, strict=True)
        ]
        rates = [one.gammas * (one.chain.stationary @ one.arrives) for one in links[0].channels]
        share = np.concatenate(rates)[np.argsort(np.argsort(links[0].owners, kind="stable"))]
        # For zero and hold, where these have no solution even an acknowledged controller has none.
        with suppress(ConvergenceError if rule.timeout is None else MareError):
            gains = design(*simple)
            starts.append(
                _predicting(problem, loop, *gains, delay, always if _holds(loop) else share)
            )
    if delay:
        starts.append(_predicting(problem, loop, *textbook, 0, always))
    return starts


def _holds(loop: Setup) -> bool:
    return any(actuator.rule.kept for actuator in loop.network.actuators)


def _definite(R: Array, B: Array, A: Array, Q: Array) -> Array:
    """R, raised if it is singular by a little of what each input costs in the steps after it."""
    if positive_definite(R - _LITTLE * np.diag(R.diagonal())):
        return R
    costs = R.diagonal().copy()
    for _ in A:
        costs, B = np.where(costs > 0, costs, (B * (Q @ B)).sum(axis=0)), A @ B
    return R + _LITTLE * np.diag(np.where(costs > 0, costs, 1.0))


def _lqg_gains(
    problem: Problem, loop: Setup, actuators: Channel, sensors: Channel
) -> tuple[Array, Array]:
    """The regulator's gain and the filter's, for these links."""
    actuator = HOLDS if _holds(loop) and actuators.shared else APPLIES_ZERO
    K = design_regulator(replace(problem, channel=actuators, actuator=actuator))[0].K
    n = _estimated(loop)
    A, C, process = loop.plant.A[:n, :n], loop.plant.C[:, :n], loop.plant.noise[:n, :n]
    P = design_estimator(A, C, process, loop.sensor_noise, sensors, "sensor_gamma")[0].P
    return K, np.linalg.solve(C @ P @ C.T + loop.sensor_noise, C @ P).T


def _estimated(loop: Setup) -> int:
    """How many states must be estimated. The others are integrators, which are read exactly."""
    return len(loop.plant.A) - loop.into_integrators.shape[1]


def _predicting(
    problem: Problem, loop: Setup, K: Array, M: Array, delay: float, rate: Array
) -> Array:
    """The LQG controller for commands that act ``delay`` steps late, and so often.

    Its state is the prediction of x, and the commands that are under way. The oldest of those acts
    for the first share of this step, and the next one for the rest. A plan goes on with the inputs
    that the LQR would give in the steps after.
    """
    plant, (p, m), share = loop.plant, loop.plant.D.shape, delay % 1 or 1.0
    A, B, C, D, n = problem.A, problem.B * rate, plant.C, plant.D * rate, _estimated(loop)
    first, early = np.hstack([A, B]), B
    if share < 1:
        first = plant.moved(Timing.shared([0], m), share)[0] * np.r_[np.ones(len(A)), rate]
        early = plant.input_maps(Timing.shared([0, share], m))[0, :, :m] * rate
    sizes = [n, *[m] * math.ceil(delay), p, len(A) - n]
    predicted, *waiting, y, sums = np.split(np.eye(sum(sizes)), np.cumsum(sizes)[:-1])
    predicted = np.vstack([predicted, sums])
    acting = waiting[0] if waiting else -K @ predicted
    estimate = predicted + np.eye(len(A), n) @ M @ (y - C @ predicted - D @ acting)
    ahead = predicted if loop.network.on_time and plant.D.any() else estimate
    if waiting:
        ahead = first @ np.vstack([ahead, waiting[0]])
    for command in waiting[1:]:
        ahead = A @ ahead + B @ command
    waiting.append(-K @ ahead)
    next_command = waiting[min(1, len(waiting) - 1)]
    driven = early @ waiting[0] + (B - early) @ next_command
    closed, entries = A - B @ K, range(loop.network.on_loss.width)
    plan = [-K @ np.linalg.matrix_power(closed, j) @ ahead for j in entries]
    return np.concatenate([(A @ estimate + driven)[:n], *waiting[1:], *plan])

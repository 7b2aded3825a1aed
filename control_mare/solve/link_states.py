"""The states of a link and of its actuator, as one Q-function with a member for each.

Packets arrive in one state of the chain, so each of them starts the link afresh. An actuator that
counts the steps since then splits the losses into ages 1, 2, ..., and a tail in which it applies
zero. A buffer has a gain at each age, since it can predict the state from the last packet.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from .._util import EPS, TINY, Array, double_precision, symmetric
from ..jump import Chain, proved_margin, stationary
from ..links import HOLD, LOST, ZERO, Channel, Rule
from .problem import Problem

_MOST_AGES = 2000  # a design with so many takes some tens of seconds
_MOST_NUMBERS = 2e7  # in the kernels of all ages together: 160 MB for each copy


def over_link(problem: Problem) -> Problem:
    """The problem with a first axis for the states of the link, and those of the actuator.

    A held input follows x in the state, and a packet then sets the change to it.
    """
    (n, m), steps, holds = problem.B.shape, problem.actuator.steps, problem.actuator.holds
    channel, ages = _aged(problem.channel, steps)
    own = ages == 0 if holds else ages < steps  # the states that have a gain
    plant, noise = problem.plant, problem.noise
    # [x; the applied input] from the state and the input of each member.
    applied = np.eye(n + m) * np.where(np.arange(n + m) < n, 1, own[:, None, None])
    if holds:
        kept = (ages < steps) | math.isinf(steps)
        applied = np.insert(applied, [n] * m, kept[:, None, None] * np.eye(n + m, m, -n), axis=2)
        plant = np.vstack([plant, problem.discount**0.5 * np.eye(m, n + m, n)])
        noise = tuple(np.pad(term, ((0, m), (0, 0))) for term in noise)
    cost = applied.mT @ problem.cost @ applied
    cost[~own, -m:, -m:] = np.eye(m)  # any price will do for an input that does nothing
    noise = tuple(term @ applied for term in noise)
    return replace(problem.with_maps(plant @ applied, cost), channel=channel, noise=noise)


def gains_over(states: Problem, G: Array) -> Array:
    """The gain of each member of `over_link` that commands u = -G x."""
    (m, n), order = G.shape[-2:], states.A.shape[-1]
    return states.decides[:, None, None] * (G @ np.eye(n, order) + np.eye(m, order, n))


def plan(problem: Problem, gains: Array, entries: int) -> Array:
    """The rows of a packet, from the gain at each age. The last gain serves all later ages."""
    plant, rows = problem.discounted(1.0), []
    predicted = np.eye(plant.A.shape[-1])
    for age in range(entries):
        rows.append(gains[min(age, len(gains) - 1)] @ predicted)
        predicted = plant.A @ predicted - plant.B @ rows[-1]
    return np.concatenate(rows, axis=-2)


def packet_gain(problem: Problem, states: Problem, K: Array) -> Array:
    """The gain on x that fills a packet, from the gain of each member of `over_link`."""
    gains = K[states.decides | states.channel.arrives, :, : len(problem.A)]
    return plan(problem, gains, problem.actuator.width)


def cost_under(given: Problem, G: Array) -> Array:
    """The cost under the command u = -G x, which a buffer applies to the predicted state too."""
    if given.is_coupled:
        states = over_link(given)
        K = gains_over(states, G)
    else:
        states, K = given, given.channel.gammas[:, None] * G
    if not proved_margin(loop := states.jump_loop(K)) > 0:
        return np.full_like(given.A, np.inf)
    X = stationary(loop, symmetric(states.stage_cost(K, states.R * (1 + states.variance))))[0]
    return cost_from_rest(given, states, X)


def cost_from_rest(problem: Problem, states: Problem, X: Array) -> Array:
    """The cost on x with nothing held and the link stationary, from X for each of the states."""
    n = len(problem.A)
    if problem.actuator.steps in (1, math.inf):
        return states.chain.mean(X)[:n, :n]
    # No age is counted until the first packet comes, so the input is zero in every loss.
    idle = over_link(replace(problem, actuator=ZERO))
    lost = ~idle.channel.arrives[:, None, None]
    waiting = replace(idle, A=lost * idle.A, noise=tuple(lost * term for term in idle.noise))
    loop, on_arrival = waiting.jump_loop(0 * idle.B.mT), X[0, :n, :n]
    return idle.chain.mean(stationary(loop, np.where(lost, problem.Q, on_arrival))[0])


def simplest_actuator(problem: Problem) -> Rule:
    """The problem's actuator, or a simpler one that has the same cost.

    Raises if it has too many ages.
    """
    (n, m), steps, holds = problem.B.shape[-2:], problem.actuator.steps, problem.actuator.holds
    if steps == 1 or (holds and problem.channel.perfect):
        return ZERO
    most = min(_MOST_AGES, int(_MOST_NUMBERS / (n + 2 * m) ** 2))
    if holds and (math.isinf(steps) or _outages_end(problem, int(min(steps, most)))):
        return HOLD
    if steps > most:
        way_on = "on_loss='hold', or a shorter timeout" if holds else "a shorter buffer"
        raise ValueError(
            f"on_loss may count at most {most} steps for this plant and link; got {steps:.0f}. "
            f"Use {way_on}"
        )
    return problem.actuator


@double_precision("follow an outage")
def _outages_end(problem: Problem, steps: int) -> bool:
    """Whether the second moment that outlasts so many losses under hold is far below rounding."""
    link, (n, m) = problem.channel.as_a_chain(), problem.B.shape[-2:]
    lost = np.flatnonzero(~link.arrives)
    stay, lasting = link.chain.transition[lost][:, lost], np.ones(len(lost))
    moment = np.broadcast_to(np.eye(n + m), problem.cost.shape).copy()  # of [x; held input]
    for _ in range(steps - 1):
        lasting, rows = stay @ lasting, problem.plant @ moment[..., n:]
        moment[..., :n, :n] = sum(M @ moment @ M.mT for M in (problem.plant, *problem.noise))
        moment[..., :n, n:], moment[..., n:, :n] = rows, rows.mT
        moment *= lasting.max()
        if np.abs(moment).max() < EPS**2:
            return True
        lasting /= lasting.max()
    return False


def _aged(given: Channel, steps: float) -> tuple[Channel, Array]:
    """The link with a state for each age below ``steps``, and each state's age: inf in the tail."""
    link = given.as_a_chain()
    if steps in (1, math.inf):
        return link, np.where(link.arrives, 0, np.inf)
    P, lost = link.chain.transition, np.flatnonzero(~link.arrives)
    # The law of the chain's state, given the age, and the chance that an outage grows so old.
    law, lasting, moves = 1.0 * link.arrives, [1.0], []
    for age in range(int(steps)):
        law = law @ P
        ends, goes_on = law[link.arrives].sum(), law[lost].sum()
        moves.append((ends, age, 0))
        law[link.arrives] = 0
        if goes_on == 0 or age == steps - 1:
            break
        law /= goes_on
        moves.append((goes_on, age, age + 1))
        lasting.append(lasting[-1] * goes_on)
    count, tail = len(lasting), P[lost].tocoo()
    place = np.zeros(len(law), dtype=int)  # of each of the chain's own states
    place[lost] = count + np.arange(len(lost))
    moves += [(law[i], count - 1, place[i]) for i in lost]
    moves += zip(tail.data, count + tail.row, place[tail.col], strict=True)
    chances, *ends = zip(*(move for move in moves if move[0] > 0), strict=True)
    transition = sparse.csr_array((chances, tuple(ends)), (count + len(lost),) * 2)
    visits = np.linalg.solve(np.eye(len(lost)) - P[lost][:, lost].toarray().T, law[lost])
    kept = np.sort(breadth_first_order(transition, 0, return_predecessors=False))
    shares = np.maximum(np.r_[lasting, lasting[-1] * visits][kept], TINY)
    chain = Chain(transition[kept][:, kept], shares / shares.sum())
    arrivals = np.where(kept == 0, 0.0, LOST)[:, None]
    return replace(link, chain=chain, arrivals=arrivals), np.where(kept < count, kept, np.inf)

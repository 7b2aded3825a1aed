"""The least cost of any controller on a link.

No controller knows more than its own inputs, and the measurements up to the newest that has come.
With that much the separation principle holds, on any link. For the plain LQR's S and K,

    bound = <S, W> + the mean over time of <K'(R + B'SB)K, P(age)>

where P is the covariance of the best prediction from a measurement of that age.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import (
    REGULATOR_NAMES,
    Array,
    NoSolutionError,
    checks,
    double_precision,
    finite,
    positive_definite,
)
from ..jump import RandomMatrix, switching_of
from ..linalg import flow
from ..links import LOST, Channel, Link, Timetable
from ..loops import (
    Assumptions,
    ContinuousPlant,
    Criterion,
    Model,
    Plant,
    Setup,
    Timing,
    process_noise,
)
from ..solve import Options, Problem, solve
from ..stabilizability import stabilizable_modes
from .estimator import settled_covariance


def lossy_bound(
    sys: ct.StateSpace | ct.TransferFunction,
    Q: ArrayLike,
    R: ArrayLike,
    QN: ArrayLike,
    RN: ArrayLike | None,
    gamma: Link,
    *,
    N: ArrayLike | None = None,
    G: ArrayLike | None = None,
    dt: float | None = None,
    timing: str | None = None,
    dead_time: float = 0,
) -> float:
    """The least cost that any controller and any actuator, linear or not, could reach on a link.

    If your loop costs little more, improve the link, and not the controller. On arrival the bound
    lets the input move at any moment, so a sampled controller cannot quite reach it. See
    :doc:`/actuators`.

    Parameters
    ----------
    sys : StateSpace or TransferFunction
        The plant, in continuous or discrete time.
    Q, R, QN : array_like
        The weights and the process noise, as in `lossy_lqg`.
    RN : array_like or None
        The covariance of the sensor noise, or None if the state is measured exactly.
    gamma : float or link
        The link between the sensors and the actuators. It carries all the signals in one packet.
    N, G, dt, timing, dead_time : optional
        As in `lossy_analysis`. On arrival the plant must be continuous, and R positive definite.

    Returns
    -------
    float
        In the unit of the cost of `lossy_analysis`. It is inf if no loop can be stable.

    See Also
    --------
    lossy_lqg : A design, which prints how far it is above this bound.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> plant = ct.ss(2, 1, 1, 0, dt=True)
    >>> [round(cm.lossy_bound(plant, 1, 0, 1, None, gamma), 6) for gamma in (1, 0.8, 0.7)]
    [1.0, 5.0, inf]
    """
    model, criterion = Model.of(sys, G=G), check_criterion(Q, R, N, QN, RN, G)
    said = Assumptions(model.sample_time(dt, [gamma]), timing, dead_time=dead_time)
    setup = Setup.check(model, gamma, said, criterion, "state" if RN is None else "outputs")
    return least_cost(setup, criterion)


def check_criterion(Q: Any, R: Any, N: Any, QN: Any, RN: Any, G: Any) -> Criterion:
    """That of an optimal controller, for which Q, R and QN may not be left out."""
    Q, R, QN = map(checks.real_array, ["Q", "R", "QN"], [Q, R, QN])
    return Criterion(Q, R, N, QN, RN, G)


def least_cost(setup: Setup, criterion: Criterion) -> float:
    """The bound for the actuators' link of this loop."""
    network, model, plant = setup.network, setup.model, setup.plant
    link, in_time = network.links[0], network.on_arrival and model.continuous
    if link.packets > 1:
        raise ControlNotImplemented(
            "the least cost is known only for one packet with all the signals. Pass one link"
        )
    between = network.dead_time % 1 or (network.on_arrival and not link.whole_steps)
    if between and not in_time:
        raise ControlNotImplemented(
            "the least cost needs the continuous plant on arrival, or else timing='clock' and "
            "whole steps of dead time"
        )
    weight = np.asarray(setup.weight)
    checks.semidefinite_matrix("the joint weight [[Q, N], [N', R]]", weight, len(weight))
    A, B, C, channel = plant.A, plant.B, plant.C, link.only
    try:
        stabilizable_modes(A, B)
        stabilizable_modes(A.T, C.T)
    except NoSolutionError:
        return np.inf
    with double_precision("find the least cost"):
        P = np.zeros(A.shape)
        if setup.reads != "state":  # the Kalman filter's covariance just after a measurement
            P = settled_covariance(A, C, plant.noise, setup.sensor_noise)
            P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + setup.sensor_noise, C @ P)
        if not in_time:  # dead time only makes every packet older
            stage = plant.stage(weight, Timing.shared([0], B.shape[1]))
            S, price = _regulator(A, B, stage.weights[0])
            later = _price_of_the_ages(plant, channel.later(int(network.dead_time)), P, price)
            return float(np.vdot(S, plant.noise) + stage.of_noise + later) / plant.duration
        S, price = _continuous_regulator(model.sys.A, model.sys.B, weight, plant.duration)
        at_once = np.vdot(S, process_noise(model.sys.B, criterion.QN, criterion.G))
        if network.dead_time:  # the error grows for that long, whatever the link does
            dead = model.plant(network.dead_time * plant.duration, criterion.QN, criterion.G)
            at_once, price = at_once + np.vdot(price, dead.noise), dead.A.T @ price @ dead.A
        return float(at_once + _price_of_the_ages(plant, channel, P, price, in_time=True))


def _regulator(A: Array, B: Array, weight: Array) -> tuple[Array, Array]:
    """The cost-to-go on a perfect link, and what an error in the state costs through the input."""
    n, perfect = len(A), Channel.bernoulli(1.0, B.shape[1])
    Q, R, N = weight[:n, :n], weight[n:, n:], weight[:n, n:]
    S, K, *_ = solve(Problem(A, B, Q, R, N, perfect, REGULATOR_NAMES), Options(any_gain=True))
    return S, K.T @ (R + B.T @ S @ B) @ K


def _continuous_regulator(A: Array, B: Array, weight: Array, dt: float) -> tuple[Array, Array]:
    """Cayley's transform gives a discrete problem with the same cost-to-go."""
    (n, m), shift = B.shape, 2 * max(np.abs(np.linalg.eigvals(A)).max(), 1 / dt)
    if not positive_definite(R := weight[n:, n:]):
        raise ControlNotImplemented(
            "on arrival the least cost needs a positive definite R, since an input that is free "
            "could act in no time. Give each input some weight, or pass timing='clock'"
        )
    root = (2 * shift) ** 0.5
    x = np.linalg.solve(shift * np.eye(n) - A, np.hstack([root * np.eye(n), B]))
    signals = np.vstack([x, np.eye(m, n + m, n)])
    S, _ = _regulator(root * x[:, :n] - np.eye(n), root * x[:, n:], signals.T @ weight @ signals)
    pull = B.T @ S + weight[n:, :n]
    return S, pull.T @ np.linalg.solve(R, pull)


def _newest_only(channel: Channel) -> Timetable:
    """The timetable in which a packet comes only if it is newer than every one before it."""
    table = Timetable.of(channel.as_a_chain())
    if table.schedule is not None:
        return table
    ages, oldest = table.events.ages[:, 0].tolist(), table.channel.longest_delay + 1

    def update(memory: tuple[int, bool], kind: int) -> tuple[int, bool]:
        newer = LOST != ages[kind] <= memory[0]
        return (ages[kind] if newer else min(memory[0] + 1, oldest)), newer

    chain, kinds, memories = table.chain.with_memory(
        update, (oldest, False), "to know each age", "Use a longer dt"
    )
    table, newer = table.with_kinds(kinds, chain=chain), np.array(memories)[:, 1:] > 0
    events = table.events._replace(ages=np.where(newer, table.events.ages, LOST))
    return replace(table, events=events)


def _price_of_the_ages(
    plant: Plant, channel: Channel, P: Array, price: Array, in_time: bool = False
) -> float:
    """The mean of <price, P(age)>, over time or at the samples."""
    table = _newest_only(channel)
    by_age, ages = [P], table.events.ages
    for _ in range(ages.max() + 1):
        by_age.append(plant.A @ by_age[-1] @ plant.A.T + plant.noise)
    # The error at the start of a step is a jump loop's moment: it grows, or a packet resets it.
    reset, shape = table.arrives[:, None, None], (-1, len(table.chain), *P.shape)
    F = RandomMatrix.constant(np.where(reset, 0, plant.A).reshape(shape))
    added = np.where(reset, np.array(by_age)[ages[:, -1] + 1], plant.noise).reshape(shape)
    switching = switching_of(F, table.chain, table.schedule)
    if not switching.margin() > 0:
        return np.inf
    at_the_start = np.zeros(added.shape)
    for steps, Y, _ in switching.moments(added, forward=True):
        np.add.at(at_the_start, switching.schedule[steps], Y)
    at_the_start /= np.bincount(switching.schedule)[:, None, None, None]

    # Each stretch of a step has the error of the last packet before it, counted from the sample.
    errors = [at_the_start.reshape(-1, *P.shape)]
    for age in ages.T:
        errors.append(np.where((age != LOST)[:, None, None], np.array(by_age)[age], errors[-1]))
    if not in_time:
        return float(finite(np.vdot(switching.shares, np.tensordot(errors[-1], price))))
    ends = np.pad(table.events.offsets, ((0, 0), (1, 1)), constant_values=(0, 1))
    times, which = np.unique(ends.round(12), return_inverse=True)
    motion = np.asarray(plant.motion)[: len(P), : len(P)]
    weights = np.diff(flow(motion, price, times).cost[which.reshape(ends.shape)], axis=1)
    assert isinstance(plant, ContinuousPlant)
    by_kind = np.einsum("kjab,jkab->k", weights, errors) + np.vdot(price, plant.mean_noise)
    return float(finite(np.vdot(switching.shares, by_kind)))

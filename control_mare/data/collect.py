"""Experiments on a simulated plant."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import Array, DataError, checks
from ..links import Link, Timetable, as_channel, check_rule
from ..loops import Regulator
from ..solve import MareResult
from .rigs import Environment, Rig, as_rig
from .trajectory import Offset, TrajectoryData, check_offset

_MOST_NUMBERS = 5e8  # in a log: 4 GB
_MOST_EMPTY_EPISODES = 100  # in a row, that end before their first transition


def collect_data(
    sys: ct.NonlinearIOSystem | Callable[[Array, Array], ArrayLike] | Any,
    steps: int,
    *,
    gain: ArrayLike | MareResult | Regulator | None = None,
    exploration_std: ArrayLike = 1.0,
    process_std: ArrayLike = 0.0,
    sensor_std: ArrayLike = 0.0,
    episode_steps: int | None = None,
    initial_state: ArrayLike | None = None,
    lags: int | None = None,
    states: int | Sequence[str] | None = None,
    inputs: int | Sequence[str] | None = None,
    gamma: Link = 1.0,
    acknowledged: bool = True,
    rng: checks.Seed = None,
    multiplicative: checks.Pairs | None = None,
    policy: Callable[[Array], ArrayLike] | None = None,
    offset: Offset = None,
) -> TrajectoryData:
    """Run a plant with a random input, and record what a rig would log.

    Parameters
    ----------
    sys : StateSpace, NonlinearIOSystem, callable or environment
        A discrete-time plant with its equilibrium at the origin; or a function ``step(x, u)`` that
        returns the next state; or an environment with Gymnasium's ``reset`` and ``step``. Its
        observations count as the state, and it ends its own episodes. Inputs are clipped to its
        action space, and recorded so. The sample time is its ``dt``, or that of the outermost
        wrapper that has one, times the repeats of any ``RepeatAction`` around that.
    steps : int
        The number of transitions to record, over all episodes.
    gain : array_like, or a result of mare, lossy_dlqr or mare_qlearn, optional
        The command is ``-gain @ measured_state`` plus exploration. With `lags` that is the
        lagged state. A gain that fits only the plant's own state acts on that, without noise.
    exploration_std, process_std, sensor_std : float or array_like
        Standard deviations of the white Gaussian noise added to the inputs, to the next state
        and to the measurements. Each is one number, or one per signal.
    episode_steps : int, optional
        The transitions in each episode. By default an episode is short, and ends early if the
        state grows large, so that an unstable plant gives good data.
    initial_state : array_like, optional
        Where every episode starts. By default it is random, as large as the exploration. If it
        is given, only growth or `episode_steps` ends an episode.
    lags : int, optional
        Record the outputs, with so many lags, in place of the states.
    states, inputs : int or list of str, optional
        The signals of a step function, as counts or names; or the names of an environment's.
    gamma : float or link
        The link over which commands are lost, with no delays. The actuator then applies zero, or
        holds its input if `gain` was designed for hold or for a `Watchdog`.
    acknowledged : bool
        Whether the applied inputs are recorded. If not, the commands are, and the data carry
        `gamma`, which must then have no memory.
    rng : int or Generator, optional
        The source of randomness. It also seeds each ``reset`` of an environment.
    multiplicative : list of pairs, optional
        Noise on A and B, as in `mare`. Its numbers are Gaussian.
    policy : callable, optional
        In place of `gain`, a function from the measured state to the command, before exploration.
    offset : None, "fit" or (x0, u0)
        The operating point, as in `TrajectoryData`. The experiment does not depend on it.

    Returns
    -------
    TrajectoryData
        With the plant's signal names and sample time.

    See Also
    --------
    read_log : Data from a file.
    mare_qlearn : Learn from them.

    Examples
    --------
    >>> import control_mare as cm
    >>> cm.collect_data(lambda x, u: 1.2 * x + u, 50, states=["level"], inputs=1, rng=0).x.shape
    (1, 50)
    """
    steps = checks.count("steps", steps)
    lags = None if lags is None else checks.count("lags", lags)
    rig = as_rig(sys, states, inputs, outputs=lags is not None)
    n, p, m, depth = rig.order, len(rig.measured_labels), len(rig.input_labels), lags or 1
    if steps * depth * (p + m) > _MOST_NUMBERS:
        raise ValueError(
            f"steps must be at most {int(_MOST_NUMBERS / depth / (p + m))} for these signals, or "
            f"the log would not fit in memory; got {steps}"
        )
    exploration = _std("exploration_std", exploration_std, m)
    process, sensor = _std("process_std", process_std, n), _std("sensor_std", sensor_std, p)
    stds = np.concatenate([exploration, process, sensor])
    start = None if initial_state is None else checks.vector("initial_state", initial_state, n)
    terms = checks.multiplicative(multiplicative, n, m)
    check_offset(offset, p, m)  # before the experiment takes its time
    if isinstance(rig, Environment):
        checks.unused(
            "with an environment, which moves by itself", initial_state=initial_state,
            process_std=process if process.any() else None, multiplicative=multiplicative,
        )  # fmt: skip
    feedback = _feedback(gain, policy, rig, lags, noisy=bool(process.any() or sensor.any()))

    random, link = checks.generator(rng), as_channel("gamma", gamma, m, rig.dt)
    if link.late:
        raise ControlNotImplemented(
            "gamma must be on time or lost; got a link with delays. Simulate it with "
            "lossy_response, and use TrajectoryData.from_response"
        )
    designed = gain.assumptions if isinstance(gain, Regulator) else {}
    rule = check_rule(designed.get("on_loss"), False, designed.get("dt"))
    lasts = rule.steps
    if not checks.flag("acknowledged", acknowledged) and lasts > 1 and not link.perfect:
        raise ControlNotImplemented(
            "acknowledged must be True for a gain that was designed for hold, since the data can "
            "only say that zero took the place of a lost command. Pass gain.K to apply zero"
        )
    # An episode takes depth - 1 steps before its first transition.
    packets = [1.0] if link.perfect else Timetable.of(link).sample(steps * depth, random).T
    arrivals = itertools.cycle(packets)

    growth = 20.0 if lags is None else 1e4  # of the state, at which an episode ends
    if episode_steps is not None:
        longest, growth = checks.count("episode_steps", episode_steps), np.inf
    elif start is not None or isinstance(rig, Environment):
        longest, growth = steps, max(growth, 1e3)
    else:  # enough fresh starts to move the states that the inputs hardly reach
        longest = int(np.clip(steps // (2 * n), 2, 20)) if lags is None else 50

    @np.errstate(over="ignore", invalid="ignore")  # a state that is not finite is reported
    def episode(length: int) -> Array:
        """A row per sample. The last has no input."""
        x = rig.reset(random, exploration.max() or 1.0) if start is None else start
        # Rows of zeros stand for the time before the episode. Pages never written cost no memory.
        table, first, limit = np.zeros((depth + length, p + m)), depth - 1, np.inf
        size, applied, age = np.abs(x).max(), np.zeros(m), np.zeros(m)
        for k in range(length + 1):
            if k % 32 == 0:
                noise = random.standard_normal((32, m + n + p)) * stds
            draw, row = noise[k % 32], table[first + k]
            row[:p] = rig.measure(k, x) + draw[m + n :]
            # Stopping on the true state keeps the sensor noise out of the choice of samples.
            if k == length or (k > depth and size > limit) or rig.ended:
                break
            command = rig.clipped(draw[:m] + feedback(x, table[k : k + depth]))
            age = np.where(next(arrivals), 0, age + 1)
            applied = rig.clipped(np.where(age, applied * (age < lasts), command))
            row[p:], push = applied if acknowledged else command, draw[m : m + n]
            if len(terms):
                push = push + random.standard_normal(len(terms)) @ (terms @ np.r_[x, applied])
            if (ahead := rig.advance(k, x, applied)) is None:
                break
            x = ahead + push
            before, size = size, np.abs(x).max()
            if not size < 1e150:
                raise DataError(
                    f"the state is no longer finite after {k + 1} steps of an episode. Give a "
                    "stabilizing gain, or shorter episode_steps"
                )
            if k == 0:
                limit = growth * max(before, size) or np.inf
        row[p:] = np.nan
        return table[first : first + k + 1].copy()

    episodes, remaining, empty = [], steps, 0
    while remaining:
        episodes.append(episode(min(longest, remaining) + depth - 1))
        gained = max(len(episodes[-1]) - depth, 0)
        remaining, empty = remaining - gained, 0 if gained else empty + 1
        if empty == _MOST_EMPTY_EPISODES:
            need = f"lags={lags}" if lags else "one transition"
            raise DataError(f"the environment's episodes are too short for {need}")
    return TrajectoryData._of(
        np.concatenate(episodes), list(map(len, episodes)), p, lags, rig.dt,
        offset, rig.measured_labels, rig.input_labels, None if acknowledged else gamma,
        drops_to_zero=not (link.perfect or lasts == np.inf),
    )  # fmt: skip


def _std(name: str, value: Any, size: int) -> Array:
    std = checks.vector(name, value, size)
    if (std < 0).any():
        raise ValueError(f"{name} must not be negative; got {std.min():g}")
    return std


def _feedback(
    gain: Any, policy: Any, rig: Rig, lags: int | None, noisy: bool
) -> Callable[[Array, Array], Array | float]:
    """The command before exploration, from the true state and the latest rows of the log."""
    n, p, m, depth = rig.order, len(rig.measured_labels), len(rig.input_labels), lags or 1

    def measured(rows: Array) -> Array:
        """The measurements from the newest to the oldest, and then the inputs before this one."""
        return np.concatenate([rows[::-1, :p].ravel(), rows[-2::-1, p:].ravel()])

    def follow_policy(x: Array, rows: Array) -> Array:
        command = checks.real_array("the policy's command", policy(measured(rows)))
        if command.size != m:
            raise ControlDimension(f"policy must return {m} numbers; got shape {command.shape}")
        return command.ravel()

    if policy is not None:
        checks.unused("beside policy, which takes its place", gain=gain)
        if not callable(policy) or isinstance(policy, ct.InputOutputSystem):
            raise ControlArgument(f"policy must be a function; got {checks.describe(policy)}")
        return follow_policy
    if gain is None:
        return lambda x, rows: 0.0
    if isinstance(gain, MareResult | Regulator):
        gain = gain.G if isinstance(gain, MareResult) else gain.K
    K, lagged = -checks.matrix("gain", gain, m), (p + m) * depth - m
    if K.shape[1] == lagged:
        return lambda x, rows: K @ measured(rows)
    if K.shape[1] != n:
        raise ControlDimension(f"gain must have shape ({m}, {lagged}); got shape {K.shape}")
    if noisy:
        raise ControlArgument(
            f"gain must have shape ({m}, {lagged}), for the lagged state; got one on the plant's "
            "state, which lags= does not record. Under noise that feedback biases what is learned"
        )
    return lambda x, rows: K @ x

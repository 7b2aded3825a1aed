"""Monte Carlo simulation of a lossy loop."""

from __future__ import annotations

import itertools
import numbers
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlDimension
from numpy.typing import ArrayLike

from .._util import Array, calls, checks, reporter, warn
from ..links import HOLD, Bundle, Channel, Link, OnLoss, arrival_flags
from ..loops import Assumptions, ClosedLoop, Criterion, Network, NonlinearPlant, Setup
from ..solve import MareRecursion
from .arguments import check_loop
from .controllers import AnyController, is_nonlinear
from .response import LossyResponse
from .trials import Experiment

_MOST_NUMBERS = 5e8  # 4 GB
_SIZES = "inputs", "outputs", "states"


@calls.with_a_system
def lossy_response(
    sys: ct.InputOutputSystem,
    K: AnyController | MareRecursion,
    gamma: Link,
    *,
    timepts: ArrayLike,
    initial_state: ArrayLike = 0,
    QN: ArrayLike | None = None,
    RN: ArrayLike | None = None,
    G: ArrayLike | None = None,
    sensor_gamma: Link | None = None,
    on_loss: OnLoss = None,
    sensor_on_loss: str | None = None,
    integral_action: ArrayLike | None = None,
    arrivals: ArrayLike | None = None,
    trials: int = 1,
    rng: checks.Seed = None,
    dt: float | None = None,
    timing: str | None = None,
    reference: ArrayLike = 0,
    disturbance: ArrayLike = 0,
    limits: tuple[ArrayLike, ArrayLike] | None = None,
    start: int | str | None = None,
    multiplicative: checks.Pairs | None = None,
    dead_time: float | None = None,
    progress: bool = False,
) -> LossyResponse:
    """Simulate a loop over a lossy link, many trials at once.

    Sampled paths can all converge while the loop is mean-square unstable. Let `lossy_analysis`
    decide that.

    Parameters
    ----------
    sys : StateSpace, TransferFunction or NonlinearIOSystem
        The plant, as in `lossy_analysis`. A nonlinear one is integrated between the moments at
        which its input changes. Its process noise is added at each sample, and is that of its
        linearization at the trial's state and input.
    K : array_like, system or result
        Any controller that `lossy_analysis` takes. It may also be a discrete-time
        `control.NonlinearIOSystem`, which reads ``y - r`` and starts from a state of zero; the
        command is minus its output. The result of `mare_recursion` is a gain for each step.
    gamma : float or link
        The link to the actuators: any of those in :doc:`/links`. A chain starts in its
        stationary law, and a trace at the packet `start`.
    timepts : array_like or float
        The times, one sample time apart, or the final time.
    initial_state : array_like
        The plant's state at the start, which may cover the integrators of ``integral_action`` too.
        Everything else in the loop starts at zero.
    QN, RN, G : array_like, optional
        The noises, which are Gaussian, as in `lossy_analysis`.
    sensor_gamma, on_loss, sensor_on_loss, integral_action, dt, timing, multiplicative, dead_time
        The loop, as in `lossy_analysis`.
    arrivals : array_like, optional
        Recorded arrivals of the commands to replay, 1 or 0 at each time: (time,) or
        (trial, time), with a first axis of inputs for independent links. The plot's exact
        moment is still that of the link `gamma`.
    trials : int
        The number of trials.
    rng : int or Generator, optional
        The source of randomness.
    reference : array_like
        The set point r: constants, or (signal, time). A system K reads ``y - r``. With
        ``integral_action``, the integrators sum ``C x - r``.
    disturbance : array_like
        A load that is added to the input, behind any dead time: constants, or (input, time). It is
        not in ``inputs``.
    limits : pair of array_like, optional
        The lowest and the highest command that the actuator applies, for all inputs or for each.
        No limit is ``-inf`` or ``inf``. The disturbance is added after that.
    start : int or "random", optional
        The packet at which a trace begins. A negative one counts back from the end, since the trace
        repeats. With "random", each trial has its own. That is the default for several trials, and
        a single one starts at 0.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    LossyResponse
        A `control.TimeResponseData` with one trace per trial.

    See Also
    --------
    lossy_analysis : The exact verdict and cost of a linear loop.
    link_system : A link as a block for `control.interconnect`.

    Examples
    --------
    >>> import control as ct
    >>> import control_mare as cm
    >>> plant = ct.ss(2, 1, 1, 0, dt=True)
    >>> run = cm.lossy_response(plant, 1.5, 0.8, timepts=3, initial_state=1, arrivals=[1, 0, 1, 1])
    >>> run.outputs.tolist()
    [1.0, 0.5, 1.0, 0.5]
    """
    said, noises = Assumptions.among(locals()), Criterion(QN=QN, RN=RN, G=G)
    for (name, system), kind in itertools.product([("sys", sys), ("K", K)], _SIZES):
        if is_nonlinear(system) and getattr(system, f"n{kind}") is None:
            raise ControlArgument(f"{name} must say how many {kind} it has. Give nlsys {kind}=")
    x0 = checks.real_array("initial_state", initial_state)
    if is_nonlinear(sys):
        loop = _with_nonlinear(sys, check_loop(_linearized(sys, x0), K, gamma, said, noises), QN, G)
    else:
        loop = check_loop(sys, K, gamma, said, noises)
    setup, link, (n, m) = loop.setup, loop.network.gamma, loop.plant.B.shape
    time, trials = _time_grid(timepts, setup.dt), checks.count("trials", trials)
    if isinstance(K, MareRecursion) and len(time) > len(K.G) + 1:
        raise ValueError(f"timepts must end within the {len(K.G)} steps of K; got {len(time) - 1}")
    if x0.any():
        setup.model.require_known_state("initial_state")
    x0 = checks.vector("initial_state", x0, n if x0.size == n else setup.model.sys.nstates)

    run, replayed, random = loop, None, checks.generator(rng)
    if arrivals is not None:
        replayed = _replay(setup, arrivals, trials, len(time))
        # Any link that loses at random has a receiver that follows flags. At this rate and growth
        # no outage is too rare to count, so only an idle timer is left out.
        flagged = Bundle.of(Channel(np.full(m, 0.5), link.groups, split=True))
        rule = HOLD if (loop.network.on_loss.timeout or 0) >= len(time) else loop.network.on_loss
        run, trials = loop.with_network(gamma=flagged, on_loss=rule, growth=2.0), replayed.shape[1]
    signals = 2 * (n + 2 * m + len(loop.plant.C) + loop.network.commands)
    too_many = f"{trials} trials of {len(time)} steps are too many"
    _require_room(trials * (len(time) * signals + 4 * loop.order), too_many)

    if not setup.references and checks.real_array("reference", reference).any():
        raise ControlArgument(
            "reference has no effect with a gain matrix, which reads the state alone. Add "
            "integral_action, or pass K as a system that reads y - r"
        )
    experiment = Experiment(
        loop,
        time,
        np.pad(x0, (0, n - len(x0))),
        _signal("reference", reference if setup.references else 0, setup.references, len(time)),
        _signal("disturbance", disturbance, m, len(time)),
        None if limits is None else _limits(limits, m),
        _starts(run.network, start, trials, random),
    )
    shown = checks.flag("progress", progress)
    with reporter("lossy_response", shown) as report, np.errstate(all="ignore"):
        response = LossyResponse(experiment, experiment.run(run, replayed, random, report))
    if not np.isfinite(response.x).all():
        warn("the state overflowed in some trials: the loop is unstable")
    return response


def _linearized(sys: ct.NonlinearIOSystem, x0: Array) -> ct.StateSpace:
    """At the initial state, with no input. It stands in for the plant while the loop is checked."""
    x0 = checks.vector("initial_state", x0.ravel()[: sys.nstates] if x0.ndim else x0, sys.nstates)
    with np.errstate(all="ignore"):
        linear = sys.linearize(x0, np.zeros(sys.ninputs), name=sys.name, copy_names=True)
    if not all(np.isfinite(M).all() for M in (linear.A, linear.B, linear.C, linear.D)):
        raise ValueError(f"sys must be finite around initial_state, with no input; got {x0}")
    return linear


def _with_nonlinear(sys: ct.NonlinearIOSystem, loop: ClosedLoop, QN: Any, G: Any) -> ClosedLoop:
    if loop.network.mid_step and not loop.setup.model.continuous:
        raise ControlArgument(
            "sys must be in continuous time for an input that changes between two samples; got a "
            "discrete nonlinear one. Pass timing='clock', and a dead_time of whole steps"
        )
    checks.unused("with a nonlinear sys", multiplicative=loop.setup.assumptions.multiplicative)
    G = None if G is None else checks.matrix("G", G, sys.nstates)
    QN = None if QN is None else checks.square_matrix("QN", QN)
    exact = loop.setup.reads == "state"
    return loop.with_plant(NonlinearPlant.of(loop.plant, system=sys, reads_state=exact, QN=QN, G=G))


def _limits(limits: Any, inputs: int) -> tuple[Array, Array]:
    if not np.iterable(limits) or isinstance(limits, str) or len(limits := list(limits)) != 2:
        raise ControlArgument(f"limits must be a pair (low, high); got {checks.describe(limits)}")
    low, high = (checks.vector("each of limits", end, inputs, finite=False) for end in limits)
    if not (low < high).all():
        raise ValueError(f"limits must have low < high; got {low} and {high}")
    return low[:, None], high[:, None]


def _signal(name: str, value: Any, signals: int, steps: int) -> Array:
    """Constants or a record, as (signal, time)."""
    array = checks.real_array(name, value)
    shapes = (), (signals,), (signals, 1), (signals, steps), (steps,) * (signals == 1)
    if array.shape not in shapes:
        raise ControlDimension(
            f"{name} must be a number, {signals} of them, or have shape {(signals, steps)}, as "
            f"(signal, time); got shape {array.shape}"
        )
    return np.broadcast_to(array.reshape(signals, -1) if array.ndim else array, (signals, steps))


def _starts(network: Network, start: Any, trials: int, random: np.random.Generator) -> Array:
    """For each trial, the step at which the traces begin."""
    if start is None:  # a short run from one packet may meet none of the losses
        start = "random" if network.traces and trials > 1 else 0
    at_random = isinstance(start, str) and start == "random"
    if not at_random and (isinstance(start, bool) or not isinstance(start, numbers.Integral)):
        got = checks.describe(start)
        raise ControlArgument(f"start must be a packet's number or 'random'; got {got}")
    if not network.traces:
        checks.unused("unless a link is a trace", start=start or None)
        return np.zeros(trials, dtype=int)
    if at_random:
        return random.integers(min(network.length, 2**62), size=trials)
    packets, logged = network.packets, int(network.packets.max()) + 1
    laps, (lap, packet) = network.length // len(packets), divmod(start, logged)
    if lap >= laps:
        raise ValueError(f"start must be a packet up to {laps * logged - 1}; got {start}")
    return np.full(trials, lap % min(laps, 2**40) * len(packets) + np.argmax(packets == packet))


def _require_room(size: float, cause: str) -> None:
    if size > _MOST_NUMBERS:
        raise ValueError(
            f"{cause}: the response would hold {size:.1e} numbers, and the limit is "
            f"{_MOST_NUMBERS:.0e}. Use fewer trials or shorter timepts; lossy_analysis gives the "
            "exact cost and covariance with none"
        )


def _replay(setup: Setup, arrivals: ArrayLike, trials: int, steps: int) -> Array:
    """The flags, as (packet, trial, time)."""
    link = setup.network.gamma
    if link.late or setup.network.links[0].late:
        raise ControlArgument(
            "arrivals cannot be replayed on a link with delays, since flags do not say how late a "
            "packet was. Pass a PacketTrace as gamma"
        )
    setup.require_rule(other_losses=True)
    given = arrival_flags("arrivals", arrivals)
    flags = given[None] if not link.split and given.ndim < 3 else given
    flags = flags[:, None] if flags.ndim == 2 else flags
    if flags.ndim == 3 and trials == 1:
        trials = max(flags.shape[1], 1)
    if flags.shape not in ((link.packets, 1, steps), (link.packets, trials, steps)):
        head = f"{link.packets}, " if link.split else ""
        raise ControlDimension(
            f"arrivals must have shape ({head}{steps}) or ({head}{trials}, {steps}), with an entry "
            f"for each time point; got shape {given.shape}"
        )
    return np.broadcast_to(flags, (len(flags), trials, steps))


def _time_grid(timepts: Any, dt: float | None) -> Array:
    time = checks.real_array("timepts", timepts)
    if time.ndim == 0:
        step = dt or 1.0
        last = checks.positive("timepts", time) / step
        _require_room(last, "timepts asks for too many steps")
        return step * np.arange(int(last + 1e-9) + 1)
    if time.ndim != 1 or time.size == 0:
        raise ControlDimension(f"timepts must be a sequence of times; got shape {time.shape}")
    steps = np.diff(time)
    if not ((steps > 0).all() and np.allclose(steps, dt or steps[:1], rtol=1e-6, atol=0)):
        raise ValueError(
            f"timepts must rise in {f'steps of dt = {dt:g}' if dt else 'equal steps'}; got "
            f"steps from {steps.min():g} to {steps.max():g}"
        )
    return time

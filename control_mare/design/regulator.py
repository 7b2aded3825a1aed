"""State feedback over a lossy link."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument, ControlNotImplemented
from numpy.typing import ArrayLike

from .._util import REGULATOR_NAMES, Array, calls, checks, double_precision, warn
from ..links import HOLD, ZERO, Channel, OnLoss, as_channel, check_rule
from ..loops import (
    Assumptions,
    IntegralAction,
    Model,
    Plant,
    Regulator,
    Setup,
    Timing,
    require_trackable,
    with_integrators,
)
from ..solve import (
    Options,
    Problem,
    Solution,
    check_method,
    check_plants,
    check_problems,
    plan,
    simplest_actuator,
    solve_stack,
)


def lossy_dlqr(
    *args: Any,
    N: ArrayLike | None = None,
    on_loss: OnLoss = None,
    integral_action: ArrayLike | None = None,
    method: str | None = None,
    dt: float | None = None,
    discount: float = 1.0,
    multiplicative: checks.Pairs | None = None,
    **kwargs: Any,
) -> Regulator:
    """The linear quadratic regulator for commands that may be lost.

    It minimizes the expected sum of ``x'Qx + u'Ru + 2x'Nu``, where u is the input that is
    applied. At ``gamma=1`` it equals `control.dlqr`. For a continuous plant it minimizes the
    integral, between the samples too, and tends to `control.lqr` as dt shrinks.

    Call it as ``lossy_dlqr(sys, Q, R, gamma)`` or ``lossy_dlqr(A, B, Q, R, gamma)``. As in `mare`,
    the matrices may be stacks with leading dimensions, which K, S and E then have too. A continuous
    plant takes no stacks.

    Parameters
    ----------
    sys : StateSpace
        The plant, in discrete or continuous time.
    A, B : array_like
        A discrete plant's matrices, in place of sys.
    Q, R : array_like
        The weights on the state and on the applied input.
    gamma : float or link
        A number is the probability that the packet with all the inputs arrives. A `MarkovLink`
        must have one state with a packet, on time, as one that is fitted to arrival flags has.
    N : array_like, optional
        The cross weight, (n, m).
    on_loss : {"zero", "hold"}, Watchdog or Buffer, optional
        What the actuator does without a packet. The default is "zero", but with
        ``integral_action`` a lossy link needs this. A `Watchdog`'s timeout is rounded up to whole
        steps. If that changes it, the design assumes ``timing="clock"``.
    integral_action : array_like, optional
        A matrix C, as in `control.dlqr`. Integrators ``z+ = z + C x`` then follow the plant's
        states in Q, N, K and S. To track a set point, use it with "hold"; see :doc:`/links`.
        For a continuous plant they are ``z+ = z + dt C x``.
    dt : float, optional
        The sample time for a continuous sys, in seconds. The default is the link's.
    method, discount, multiplicative : optional
        As in `mare`. Multiplicative noise needs a discrete plant.

    Returns
    -------
    K : (m, n) ndarray
        The gain in the command ``u = -K x``. For a `Buffer` it has m rows for each entry.
    S : (n, n) ndarray
        ``x0 @ S @ x0`` is the expected cost, with no input held at the start and the link
        stationary.
    E : (n,) ndarray
        The eigenvalues of ``A - B K[:m]``: the discrete-time poles when every packet arrives. The
        result also serves as K in `lossy_analysis`, and has the ``assumptions`` of its loop.

    Raises
    ------
    NoSolutionError
        If no gain stabilizes the plant over this link.
    ControlNotImplemented
        For a link on which no constant gain is optimal. The message names the call that takes it.

    See Also
    --------
    lossy_lqg : Feedback from the outputs.
    control.dlqr : The same with no losses.

    Examples
    --------
    >>> import control_mare as cm
    >>> for rule in ("zero", "hold"):
    ...     K, S, E = cm.lossy_dlqr(1.2, 1, 1, 0.1, 0.8, on_loss=rule)
    ...     print(rule, K.round(3), S.round(3))
    zero [[1.128]] [[1.557]]
    hold [[0.751]] [[1.967]]
    """
    sys, (A, B, Q, R, gamma) = calls.bind(
        "lossy_dlqr", args, kwargs, ("A", "B"), ("Q", "R", "gamma"), continuous=True
    )
    dt = check_sample_time(sys, dt, gamma)
    if sys is not None and sys.isctime(strict=True):
        checks.unused("with a continuous plant. Sample it first", multiplicative=multiplicative)
        model = Model.of(sys, integral_action)
        over_time = model.over_time
        weight = model.weight(checks.real_array("Q", Q), checks.real_array("R", R), N)
        n, (A, B, Q, R, N) = sys.nstates, sampled_problem(model.plant(dt), weight)
        A[n:, :n] = model.summing(dt) * model.sums
    else:
        A, B = check_plants(A, B)
        n, over_time = A.shape[-1], False
        A, B, Q, R, N = check_problems(*with_integrators(A, B, integral_action), Q, R, N, "N")
    terms = checks.multiplicative(multiplicative, n, B.shape[-1])
    added = A.shape[-1] - n  # integrators, which have no noise
    noise = np.pad(np.insert(terms, [n] * added, 0, axis=2), ((0, 0), (0, added), (0, 0)))
    if integral_action is None:
        on_loss = "zero" if on_loss is None else on_loss
    else:
        require_trackable(A, B)
        sums = checks.matrix("integral_action", integral_action, None, n)
        integral_action = IntegralAction(sums, over_time)
    channel = as_channel("gamma", gamma, B.shape[-1], dt)
    rule = check_rule(on_loss, not channel.steady, dt)
    if rule.steps > 1 and not channel.shared:
        raise ControlNotImplemented(
            "for IndependentLinks only on_loss='zero' has a gain on the state alone, since the "
            "best command depends on the inputs that are held. Use lossy_lqg with this on_loss, "
            "such as 'hold'"
        )
    if rule.width > 1 and len(noise):
        raise ControlNotImplemented(
            "a Buffer has no exact design with multiplicative noise. Design it without the noise, "
            "and improve that gain with lossy_tune(..., multiplicative=)"
        )
    problem = Problem(A, B, Q, R, N, channel, REGULATOR_NAMES, noise=tuple(noise))
    problem = problem.discounted(checks.probability("discount", discount))
    found = optimal_gain(replace(problem, actuator=rule), check_method(method))
    x = slice(A.shape[-1])  # which any held input follows
    K, S = found.G[..., x].copy(), found.X[..., x, x].copy()
    with double_precision("find the poles"):
        poles = np.linalg.eigvals(A - B @ K[..., : B.shape[-1], :]).astype(complex)
    warn(*found.doubts)
    assumed = Assumptions(
        dt,
        timing="clock" if (rule.timeout or 0) % 1 else None,  # only there is it rounded up
        on_loss=on_loss,
        integral_action=integral_action,
        multiplicative=checks.pairs(terms) or None,
    )
    return Regulator.of(K, S, poles, sys, assumed)


def check_sample_time(sys: ct.StateSpace | None, dt: Any, gamma: Any) -> float | None:
    """The sample time of a design, if it has one."""
    if sys is None and dt is not None:
        raise ControlArgument(
            "dt has no effect with matrices, which are those of a discrete plant. Pass a "
            "continuous plant as a system, from control.ss"
        )
    if sys is None or (dt is None and not sys.isctime(strict=True)):
        return checks.seconds(getattr(sys, "dt", None))
    return Model.of(sys).sample_time(dt, [gamma])


def sampled_problem(plant: Plant, weight: Array) -> tuple[Array, Array, Array, Array, Array]:
    """A, B, Q, R and N of the plant's steps, for an input that changes only at the samples."""
    with double_precision("sample the cost"):
        (W,), n = plant.stage(weight, Timing.shared([0], plant.B.shape[1])).weights, len(plant.A)
    return plant.A, plant.B, W[:n, :n], W[n:, n:], W[:n, n:]


def lossless_problem(setup: Setup) -> Problem:
    """The regulator's problem for this loop's plant, with any integrators, on a perfect link."""
    plant, summing = setup.plant, setup.into_integrators @ setup.sums
    A, B, Q, R, N = sampled_problem(plant, np.asarray(setup.weight))
    A, B = A + summing @ plant.C, B + summing @ plant.D
    return Problem(A, B, Q, R, N, Channel.bernoulli(1.0, len(R)), REGULATOR_NAMES)


def has_constant_gain(channel: Channel) -> bool:
    """Whether each packet renews the chain and is on time, so that one gain is optimal."""
    return channel.schedule is None and not channel.late and channel.arrives.sum() == 1


def optimal_gain(problem: Problem, method: str | None = None) -> Solution:
    """Its G fills a packet. To hold on a link with no memory, the held input follows x."""
    channel = problem.channel
    if not has_constant_gain(channel):
        raise ControlNotImplemented(
            f"no constant gain is optimal for {problem.names.gamma}: that needs a chain with one "
            "state that has a packet, on time. Use lossy_lqg(..., acknowledged=False)"
        )
    actuator = simplest_actuator(problem)
    problem = replace(problem, actuator=ZERO if channel.perfect else actuator)
    if actuator == HOLD and channel.memoryless:
        problem = _with_held_input(problem)
    found = solve_stack(problem, Options(method=method))
    if channel.perfect:
        return found._replace(G=plan(problem, found.G[None], actuator.width))
    return found


def _with_held_input(problem: Problem) -> Problem:
    """The problem on [x; held input], whose input is the change that a packet makes to that."""
    A, B, Q, R, S = problem.A, problem.B, problem.Q, problem.R, problem.S
    n, m = B.shape[-2:]
    one = np.broadcast_to(problem.discount**0.5 * np.eye(m), R.shape)
    noise = (np.pad(np.hstack([term, term[:, n:]]), ((0, m), (0, 0))) for term in problem.noise)
    return replace(
        problem, A=np.block([[A, B], [0 * B.mT, one]]), B=np.block([[B], [one]]),
        Q=np.block([[Q, S], [S.mT, R]]), S=np.block([[S], [R]]), noise=tuple(noise),
        actuator=ZERO,
    )  # fmt: skip

"""The exact gradient of a loop's cost in its controller's matrices, on any link.

With theta = [[A, B], [C, D]], which gives [next memory; command], a step's matrix M changes by
dM = P dtheta I. If H weighs what the step puts out, and Z is the second moment of what goes in,

    gradient = the mean over the steps of 2 P' H M Z I'
"""

import itertools
from typing import NamedTuple

import numpy as np

from .._util import Array, block_diagonal
from .loop import ClosedLoop
from .network import Steps
from .receiver import Arrivals
from .signal import either, stacked, zeros


class Gradient(NamedTuple):
    """The gradient in theta, and the two Kronecker factors of its Gauss-Newton Hessian."""

    gradient: Array
    weight: Array  # on what the controller puts out
    moment: Array  # of what it reads


def cost_gradient(loop: ClosedLoop) -> Gradient:
    """For a stable loop that is ``quick``, and so keeps its moments at every step."""
    schedule, law = loop.switching.schedule, loop.switching.chain.stationary
    M, P, I = _ports(loop)  # noqa: E741
    through_the_equilibrium = np.zeros(loop.controller.theta.shape)
    if loop.plant.load is not None:
        through_the_equilibrium = _equilibrium_gradient(loop, P, I)
        loads = loop.plant.loads
        M[..., loads], I[..., loads] = 0, 0
        M[..., : loop.order, :] -= loop.equilibrium.z @ M[..., loads, :]
    shares = (law / len(schedule))[:, None, None]
    weights = loop.by_kind(loop.setup.stage.weights)[schedule]
    H = block_diagonal(loop.cost_to_go.by_step / loop.discount, weights)
    Z = block_diagonal(loop.covariance.by_step, np.eye(loop.setup.noises))
    M, P, I = (stack[:, schedule] for stack in (M, P, I))  # noqa: E741

    def mean(stack: Array) -> Array:
        return (shares * stack.sum(axis=1)).mean(axis=0).sum(axis=0)

    PH, ZI, duration = P.mT @ H, Z @ I.mT, loop.plant.duration
    gradient = (2 * mean(PH @ M @ ZI) + through_the_equilibrium) / duration
    return Gradient(gradient, 2 * mean(PH @ P) / duration, mean(I @ ZI))


def _ports(loop: ClosedLoop) -> list[Array]:
    """M, P and I, each as (outcome, mode, state of the chain), from one step with probes."""
    step, given = loop.step(_outcomes(loop), driven=True), loop.order + loop.setup.noises
    out, into = stacked([step.next_z, step.x, step.values]), stacked([step.memory, step.reading])
    if loop.network.skips:  # the controller reads only where it runs
        into = either(step.links.arrivals[-1].came[-1], into, zeros(len(into), into))
    probes = len(loop.controller.theta)
    ports = out.mean[..., :given], out.mean[..., -probes:], into.mean[..., :given]
    kinds = loop.switching.shares.shape
    return [M.swapaxes(0, 1).reshape(-1, *kinds, len(M), M.shape[-1]) for M in ports]


def _outcomes(loop: ClosedLoop) -> Steps:
    """The kinds of step, once for each of some equally likely outcomes of what is random in them.

    Those have the true mean and covariance, which alone decide the cost.
    """
    steps, sources = loop.network.kinds, []
    for receiver, arrivals in zip(loop.network.receivers, steps.arrivals, strict=True):
        channel = receiver.table.channel
        spread = channel.gammas * np.sqrt(channel.variance.diagonal())
        moves = [spread * (channel.groups == k) for k in np.unique(channel.groups[spread > 0])]
        sources += [_sigma_points(channel.gammas, moves)] * len(arrivals.came)
    noises = np.eye(len(loop.plant.multiplicative))
    outcomes = list(itertools.product(*sources, _sigma_points(0 * noises.diagonal(), list(noises))))
    kinds, count = len(steps.timed), len(outcomes)
    drawn = (np.repeat(np.transpose(one), kinds, axis=1) for one in zip(*outcomes, strict=True))
    repeated = [
        Arrivals(np.tile(own, count), np.tile(came, count), np.array([next(drawn) for _ in came]))
        for own, came, _ in steps.arrivals
    ]
    timed = np.tile(steps.timed, count)
    return steps._replace(arrivals=repeated, timed=timed, fluctuations=next(drawn))


def _sigma_points(mean: Array, moves: list[Array]) -> list[Array]:
    return [mean + sign * len(moves) ** 0.5 * move for move in moves for sign in (1, -1)] or [mean]


def _equilibrium_gradient(loop: ClosedLoop, P: Array, I: Array) -> Array:  # noqa: E741
    """Theta moves the equilibrium under a load, and so what each step of that load disturbs."""
    order, (z, *_, settling) = loop.order, loop.equilibrium
    steps_of_the_load = loop.absolute.mean[0, 0, loop.plant.loads, order:]
    disturbed = loop.matrix.mean[..., :order, order:] @ steps_of_the_load.T
    adjoint = settling.T @ (-2 * loop.cost_to_go.by_kind @ disturbed).sum(axis=(0, 1))
    # At the equilibrium theta's input is the same in every step, but is recorded only where K runs.
    inputs = (I[..., :order] @ z).reshape(-1, I.shape[-2], z.shape[1])
    at_rest = inputs[np.abs(inputs).sum(axis=(1, 2)).argmax()]
    changes = P[..., :order, :].mT @ adjoint @ at_rest.T
    return np.tensordot(loop.switching.shares, changes.mean(axis=0), 2)

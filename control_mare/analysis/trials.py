"""Running a loop step by step, for many trials at once, and the exact moments of such a run."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._util import Array, Report
from ..loops import ClosedLoop, NonlinearController, NonlinearPlant, Outside, Step, joined, stacked


class Paths(NamedTuple):
    """What the trials did, each as (signal, trial, time)."""

    states: Array
    outputs: Array
    measurements: Array
    commands: Array
    sensed: Array  # flags for the steps that took a new measurement
    inputs: Array  # at the actuators
    actuated: Array  # flags for the steps that took a new command


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that is fixed before a run."""

    loop: ClosedLoop
    time: Array
    initial_state: Array
    reference: Array  # (signal, time), like the disturbance
    disturbance: Array
    limits: tuple[Array, Array] | None
    starts: Array  # for each trial, the step at which the traces begin

    @property
    def linear(self) -> bool:
        parts = self.loop.plant, self.loop.controller
        return not any(isinstance(part, NonlinearPlant | NonlinearController) for part in parts)

    def run(
        self, loop: ClosedLoop, replayed: Array | None, random: np.random.Generator, report: Report
    ) -> Paths:
        """``replayed`` has flags, as (packet, trial, time), in place of the commands' own fate."""
        trials, count = len(self.starts), len(self.time)
        setup, plant, network = loop.setup, loop.plant, loop.network
        # Where a dead time counts as latency, what the actuators did shows so many steps later.
        early = network.early
        # Drawing even what is replayed keeps the noise the same for a given seed.
        drawn = (one.table.draw(self.starts, count + early, random) for one in network.receivers)
        kinds, passed = zip(*drawn, strict=True)
        if replayed is not None:
            passed[0][..., early:] = replayed[network.gamma.groups]
            passed[0][..., :early] = False
        every = network.steps([own.T.ravel() for own in kinds])
        spare = np.random.default_rng(deepcopy(random).integers(2**63))  # leaves `random` as it is

        z, records = np.zeros((loop.order, trials)), []
        z[: len(self.initial_state)] = self.initial_state[:, None]
        for k in range(count + early):
            now, at = slice(k * trials, (k + 1) * trials), min(k, count - 1)
            arrivals = [
                own._replace(kinds=own.kinds[now], came=own.came[:, now], passed=through[..., k])
                for own, through in zip(every.arrivals, passed, strict=True)
            ]
            white = random.standard_normal((setup.noises + len(plant.multiplicative), trials))
            noise, varied = white[: setup.noises], white[setup.noises :]
            links = every._replace(arrivals=arrivals, timed=every.timed[now], fluctuations=varied)
            outside = Outside(self.reference[:, [at]], self.disturbance[:, [at]], self.limits)
            if isinstance(plant, NonlinearPlant):
                setup = replace(setup, plant=replace(plant, time=self.time[at], spare=spare))
            step = Step(setup, loop.controller.at(k, self.time[at]), z, noise, links, outside)

            x, u, z = step.x.copy(), step.u + outside.disturbance, step.next_z
            if isinstance(setup.plant, NonlinearPlant):
                y = setup.plant.outputs(x, u)
            else:
                y = setup.model.outputs @ stacked([x, u])
            taken = [own.taken for own in arrivals]
            actuated = joined(network.actuators, taken[: len(network.actuators)])
            sensed = joined(network.sensors, taken[len(network.actuators) :])
            applied = step.at_the_sample(step.applied, every.applied)
            records.append(Paths(x, y, step.measured, step.command, sensed, applied, actuated))
            report("time", self.time[at])
        *seen, inputs, actuated = (np.stack(each, axis=-1) for each in zip(*records, strict=True))
        shifted = inputs[..., early:], actuated[..., early:]
        return Paths._make([*(each[..., :count] for each in seen), *shifted])

    def mean_squares(self) -> Iterator[Array]:
        """E[x_i^2] at each time, over the losses, the noise and the trials' starts.

        The mean and the second moment of z are held for each state of the chain and each start.
        """
        loop, order, n = self.loop, self.loop.order, len(self.initial_state)
        schedule, chain, law = loop.network.modes[1], loop.network.chain.reversed(), None
        starts, counts = np.unique(self.starts, return_counts=True)
        shares, states = np.outer(chain.stationary, counts / counts.sum()), np.arange(len(chain))

        z = np.pad(self.initial_state, (0, order - n))
        noises = np.arange(order, order + loop.setup.noises)
        mean = np.broadcast_to(z, (*shares.shape, order))
        Z = np.broadcast_to(np.outer(z, z), (*shares.shape, order, order))
        for k, given in enumerate(np.vstack([self.reference, self.disturbance]).T):
            yield np.tensordot(shares, Z.diagonal(0, 2, 3)[..., :n], 2)
            if law is not (law := loop.controller.at(k, self.time[k])):
                step = replace(loop, controller=law).step(loop.network.kinds, driven=True)
                columns = slice(order + len(noises) + len(given))  # the probes stay at zero
                M = step.next_z.matrices().part(slice(None), columns).T
            # The moments of what goes into the step: the state, the noise and the given signals.
            v = np.zeros((*shares.shape, M.mean.shape[-2]))
            v[..., :order], v[..., -len(given) :] = chain.expected(mean), given
            V = v[..., None] * v[..., None, :]
            V[..., :order, :order], V[..., noises, noises] = chain.expected(Z), 1
            F = M.state(schedule[(starts + k) % len(schedule)] * len(chain) + states[:, None])
            mean, Z = (v[..., None, :] @ F.mean)[..., 0, :], F.congruence(V)

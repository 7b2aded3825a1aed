"""The one closed loop, from which come the verdict, the cost and the covariance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from .._util import EPS, Array, block_diagonal, distinct, finite, symmetric
from ..jump import MOST_STATES, RandomMatrix, Stability, Switching, switching_of
from .controllers import Controller
from .drift import Equilibrium, deviation, equilibrium
from .network import MOST_STEPS, Network, Steps
from .plant import Plant, Stage
from .setup import Setup
from .signal import Signal, parts, stacked
from .step import Outside, Step

# Each limit is about a minute's work, or a few GB. Work is states or steps times the order cubed.
_MOST_CHAIN_WORK = 4e8
_MOST_TRACE_WORK = 1e11
_MOST_ENTRIES = 1e8  # in the matrices for all the kinds of step


class MeanMoment(NamedTuple):
    """A steady moment of the loop, averaged over its steps."""

    by_kind: Array  # (mode, state, n, n), each times its share of the steps
    variances: Array  # (step of the schedule, state of the plant): the diagonal at each step
    error: float
    by_step: Array  # (step of the schedule, state, n, n), which only a quick loop keeps

    @property
    def mean(self) -> Array:
        return symmetric(finite(self.by_kind.sum(axis=(0, 1))))


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """z+ = F z + noise, with an F for each kind of step. On traces, results are means over them."""

    setup: Setup
    controller: Controller
    discount: float = 1.0  # by which the second moment is divided at each step
    quick: bool = False  # for the trials of a search, which need no estimates of error

    @property
    def plant(self) -> Plant:
        return self.setup.plant

    @property
    def network(self) -> Network:
        return self.setup.network

    def with_plant(self, plant: Plant) -> Self:
        return replace(self, setup=replace(self.setup, plant=plant))

    def with_network(self, **changes: Any) -> Self:
        return replace(self, setup=replace(self.setup, network=replace(self.network, **changes)))

    @cached_property
    def order(self) -> int:
        return sum(self.setup.orders(self.controller))

    @property
    def algebraic(self) -> bool:
        """Whether an input can reach itself within one step."""
        through = (self.controller.D[:, : len(self.plant.D)] != 0) @ (self.plant.D != 0)
        return self.network.on_time and bool(through.any())

    @property
    def small(self) -> bool:
        """Whether an exact analysis is within reach."""
        network, order, states = self.network, self.order, self.network.states
        if network.traces:
            steps = network.length * states
            quick = steps <= MOST_STEPS and steps * order**3 <= _MOST_TRACE_WORK
            return quick and len(network.modes[0]) * states * order**2 <= _MOST_ENTRIES
        # Two-state links with no delay make a loop no larger than its plant and controller.
        grown = states > 4 or network.early or any(link.late for link in network.links)
        return not grown or (states <= MOST_STATES and states * order**3 <= _MOST_CHAIN_WORK)

    def require_small(self) -> None:
        if not self.small and self.network.traces:
            cause = f"a repetition of {self.network.length} steps"
            raise ValueError(self.too_large(cause, "a shorter trace, such as trace[:n]"))
        if not self.small:
            raise ValueError(self.too_large(f"a chain of {self.network.states} states"))

    def too_large(
        self, cause: str, remedy: str = "a longer dt", task: str = "an exact analysis"
    ) -> str:
        """The message that refuses this loop for its size."""
        if delay := max(one.table.channel.longest_delay for one in self.network.receivers):
            cause += f" and delays up to {delay} steps"
            remedy = f"trace.drop_late(deadline) to count very late packets as lost, or {remedy}"
        return (
            f"the loop is too large for {task}: with {cause}, its order is {self.order}. Use "
            f"{remedy}. lossy_response can still simulate it"
        )

    def step(self, links: Steps, driven: bool = False) -> Step:
        """In terms of [z; noise]. If it is driven, the signals from outside are further columns."""
        setup, law = self.setup, self.controller
        sizes = [self.order, setup.noises, setup.references, self.plant.B.shape[1]]
        sizes += [law.order, len(law.C)]
        columns = np.eye(sum(sizes), sum(sizes if driven else sizes[:2]))
        z, noise, r, load, *probes = parts(Signal.constant(columns, len(links.timed)), sizes)
        return Step(setup, law, z, noise, links, Outside(r, load, None, *probes))

    @cached_property
    def absolute(self) -> RandomMatrix:
        """`matrix`, for the state itself."""
        step = self.step(self.network.kinds)
        *factors, variance = stacked([step.next_z, step.x, step.values]).matrices()
        shape = len(self.network.modes[0]), self.network.states
        mean, left, right = (M.reshape(*shape, *M.shape[1:]) for M in factors)
        if self.discount != 1:
            rows = np.where(np.arange(mean.shape[-2]) < self.order, self.discount**-0.5, 1)
            mean, left = mean * rows[:, None], left * rows[:, None]
        return RandomMatrix(mean, left, right, variance)

    @cached_property
    def equilibrium(self) -> Equilibrium:
        """Where a stable loop settles under the loads."""
        plant, shares = self.plant, self.switching.shares
        return equilibrium(self.absolute, shares, self.order, plant.loads, plant.B.shape[1])

    @cached_property
    def matrix(self) -> RandomMatrix:
        """From [z; noise] to [next z; x; the input's values], as (mode, state of the chain).

        Under a drifting load, these are deviations from the equilibrium.
        """
        if self.plant.load is None:
            return self.absolute
        return deviation(self.absolute, self.equilibrium.z, self.plant.loads)

    def drifts(self, rows: Array) -> Array:
        """Flags for the combinations of [x; u] whose variance a drifting load makes infinite."""
        if self.plant.load is None:
            return np.zeros(len(rows), dtype=bool)
        return self.equilibrium.moves(rows)

    @cached_property
    def switching(self) -> Switching:
        network, M, plant = self.network, self.absolute, self.plant
        if plant.load is not None:  # the loads themselves are no part of the verdict
            M = deviation(M, np.eye(self.order)[:, plant.loads], plant.loads)
        F = M.part(slice(self.order), slice(self.order))
        schedule = network.modes[1] if network.traces else None
        return switching_of(F, network.chain, schedule, self.quick)

    @property
    def stability(self) -> Stability:
        return self.switching.stability

    def margin(self) -> float:
        """Positive if the loop is proved stable, negative if unstable, and 0 if neither."""
        return self.switching.margin()

    def by_kind(self, weights: Array) -> Array:
        """Weights for each timing, as (mode, state of the chain)."""
        return weights[self.network.kinds.timed.reshape(-1, self.network.states)]

    def _form(self, weights: Array) -> Array:
        """What each kind of step costs under the weights of a `Stage`, as a form in [z; noise]."""
        put_out = self.matrix.part(slice(self.order, None), slice(None))
        return put_out.congruence(self.by_kind(weights))

    @cached_property
    def _stage_form(self) -> Array:
        return self._form(self.setup.stage.weights)

    @property
    def stage(self) -> Array:
        """What each kind of step costs, as a form in z."""
        return self._stage_form[..., : self.order, : self.order]

    @cached_property
    def added(self) -> Array:
        """The covariance that each kind of step adds to z."""
        noise = self.matrix.part(slice(self.order), slice(self.order, None))
        return noise.T.congruence(np.eye(self.setup.noises))

    @cached_property
    def cost_to_go(self) -> MeanMoment:
        return self._averaged(self.stage, forward=False)

    @cached_property
    def covariance(self) -> MeanMoment:
        return self._averaged(self.added, forward=True)

    def _averaged(self, W: Array, forward: bool) -> MeanMoment:
        schedule, law = self.switching.schedule, self.switching.chain.stationary
        totals, variances = np.zeros(W.shape), np.empty((len(schedule), len(self.plant.A)))
        by_step = np.empty((len(schedule) * self.quick, *W.shape[1:]))
        for batch in self.switching.moments(W, forward):
            if self.quick:
                by_step[batch.steps] = batch.Y
            _add_by_mode(totals, schedule[batch.steps], batch.Y)
            variances[batch.steps] = law @ batch.Y.diagonal(0, 2, 3)[..., : variances.shape[1]]
        by_kind = totals * (law / len(schedule))[:, None, None]
        return MeanMoment(by_kind, variances, batch.error, by_step)

    @cached_property
    def cost(self) -> float:
        """The mean cost, per step or over time: what the noise costs at once, and later."""
        if self.drifts(np.asarray(self.setup.weight)).any():
            return np.inf
        later = np.vdot(self.cost_to_go.by_kind, self.added)
        return self._mean(self.setup.stage, self._stage_form, later)

    def mean_square(self, row: Array) -> float:
        """The mean square of one combination of [x; u]."""
        if self.drifts(row[None]).any():
            return np.inf
        stage = self.plant.stage(np.outer(row, row), self.network.kinds.timing)
        form, z = self._form(stage.weights), slice(self.order)
        return self._mean(stage, form, np.vdot(self.covariance.by_kind, form[..., z, z]))

    def _mean(self, stage: Stage, form: Array, through_z: Any) -> float:
        noise = slice(self.order, None)
        at_once = np.vdot(self.switching.shares, form[..., noise, noise].trace(0, 2, 3))
        return float(finite(stage.of_noise + at_once + through_z)) / self.plant.duration

    def peak_mean_squares(self, rows: Array) -> Array:
        """For each combination of [x; u], its largest mean square at any sample of the trace."""
        timing, law = self.network.kinds.timing, self.switching.chain.stationary
        seen = (rows @ self.plant.signals(timing, timing.at_the_sample)).swapaxes(0, 1)
        forms = np.array([self._form(row[:, :, None] * row[:, None]) for row in seen])
        peaks, schedule = np.zeros(len(rows)), self.switching.schedule
        for steps, Z, _ in self.switching.moments(self.added, forward=True):
            going_in = block_diagonal(Z, np.eye(self.setup.noises)) * law[:, None, None]
            squares = np.einsum("rksij,ksij->rk", forms[:, schedule[steps]], going_in)
            peaks = np.maximum(peaks, squares.max(axis=1))
        return np.where(self.drifts(rows), np.inf, peaks)

    @property
    def S(self) -> Array:
        """The cost to go from a state of the plant, with the rest of the loop at zero."""
        n = self.plant.loads.start
        return self.cost_to_go.mean[:n, :n]

    def error(self) -> float:
        """The estimated relative error in the cost to go and the covariance, where they exist.

        The cost is <X, noise> backward and <Z, stage> forward, so the gap between those is an
        error. On a trace it is the only sign of the rounding along the way, so there a unit weight
        or noise stands in for one that is missing.
        """
        weighed, noisy = self.setup.weight is not None, self.setup.noises > 0
        found = [self.cost_to_go] if weighed else []
        found += [self.covariance] if noisy else []
        errors = [moment.error for moment in found]
        if weighed and noisy:
            pairs = (self.cost_to_go, self.added), (self.covariance, self.stage)
        elif found and self.network.traces:
            sizes = np.abs(found[0].mean.diagonal())
            sizes = np.where(sizes > 0, sizes, np.inf)[: len(self.plant.A)]
            unit = np.diag(np.pad(1 / sizes, (0, self.order - len(sizes))))
            own = self.stage if weighed else self.added
            unit = np.broadcast_to(unit, own.shape)
            pairs = (found[0], unit), (self._averaged(unit, forward=weighed), own)
        else:
            return max(errors, default=0.0)
        one, other = (float(np.vdot(moment.by_kind, W)) for moment, W in pairs)
        terms = max(np.vdot(np.abs(moment.by_kind), np.abs(W)) for moment, W in pairs)
        gap = max(abs(one - other), EPS * float(terms))  # the two may round alike
        return max(*errors, gap / (max(abs(one), abs(other)) or 1.0))


def _add_by_mode(totals: Array, modes: Array, stack: Array) -> None:
    """Add each member of the stack to the total of its mode: a quicker `numpy.add.at`."""
    (present, rows), count = distinct(modes), len(modes)
    summing = sparse.csc_array((np.ones(count), rows, np.arange(count + 1)))
    totals[present] += (summing @ stack.reshape(count, -1)).reshape(-1, *stack.shape[1:])

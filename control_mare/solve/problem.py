"""The checked problem that every solver takes, in the caller's coordinates or in better ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from .._util import EPS, MARE_NAMES, TINY, Array, Names, checks, norm, symmetric
from ..jump import Chain, JumpLoop, RandomMatrix, SecondMoment, jump_loop, rough_loop
from ..linalg import Basis, cost_diagonal, dense, precise
from ..links import ZERO, Channel, Rule
from .frame import Frame
from .q_function import QFunction, Step

_UNSEEN = 1e-10  # of the largest cost: a state with less is measured against this much
_GAIN_ROUNDING = 1e-13  # a gain that is this accurate needs no iterative refinement


@dataclass(frozen=True, eq=False)
class Problem(QFunction):
    """A plant, its cost [[Q, S], [S', R]] and its link."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array
    channel: Channel
    names: Names = MARE_NAMES
    origin: "tuple[Problem, Frame] | None" = None  # the problem that this is, in that frame
    noise: tuple[Array, ...] = ()  # each [A_i B_i] of the multiplicative noise
    discount: float = 1.0  # A, B and the noise are already multiplied by its root
    actuator: Rule = ZERO

    def discounted(self, discount: float) -> Self:
        """The same problem with this discount in place of its own."""
        if discount == self.discount:
            return self
        root = (discount / self.discount) ** 0.5
        noise = tuple(root * term for term in self.noise)
        return replace(self, A=root * self.A, B=root * self.B, noise=noise, discount=discount)

    def with_maps(self, plant: Array, cost: Array) -> Self:
        """The problem with this [A B] and this joint weight."""
        n = plant.shape[-2]
        A, B = plant[..., :n], plant[..., n:]
        Q, R, S = cost[..., :n, :n], cost[..., n:, n:], cost[..., :n, n:]
        return replace(self, A=A, B=B, Q=Q, R=R, S=S, origin=None)

    @property
    def is_coupled(self) -> bool:
        """Whether the link or the actuator has memory, so that one equation is not enough."""
        return self.actuator.steps > 1 or not self.channel.memoryless

    @property
    def decides(self) -> Array:
        """Flags for the states of the link in which the input does something."""
        return np.any([M[..., self.A.shape[-1] :] for M in (self.plant, *self.noise)], (0, -2, -1))

    @property
    def variance(self) -> Array:  # type: ignore[override]
        return self.channel.variance

    @property
    def chain(self) -> Chain:  # type: ignore[override]
        return self.channel.chain

    @cached_property
    def plant(self) -> Array:  # type: ignore[override]
        """[A B]."""
        return np.concatenate([self.A, self.B], axis=-1)

    @cached_property
    def cost(self) -> Array:  # type: ignore[override]
        """The joint weight on [x; u]."""
        columns = np.concatenate([self.Q, self.S.mT], -2), np.concatenate([self.S, self.R], -2)
        return np.concatenate(columns, -1)

    @property
    def has_semidefinite_cost(self) -> bool:
        return checks.is_semidefinite(self.cost if np.count_nonzero(self.S) else self.Q)

    def balanced(self) -> tuple["Problem", Frame]:
        """This problem in units that bring the diagonals of X and B'XB + R near 1."""
        q, r = np.abs(self.Q.diagonal()), np.abs(self.R.diagonal())
        sizes = cost_diagonal(self.A, self.B, q, r)
        if self.noise:  # the cost also sees a state, or an input, through the noise that it drives
            driven = (sizes @ np.square(self.noise)).sum(axis=0)
            q, r = q + driven[: len(q)], r + driven[len(q) :]
            sizes = cost_diagonal(self.A, self.B, q, r)
        states = Basis.scaling(sizes)
        weights = r + (states.map(self.B) ** 2).sum(axis=0)
        frame = Frame(states, Basis.scaling(np.where(weights > 0, weights, 1.0)))
        return self.in_frame(frame), frame

    def in_frame(self, frame: Frame) -> "Problem":
        x, u = frame
        A, B = x.map(self.A, x), x.map(self.B, u)
        Q, R, S = x.form(self.Q), u.form(self.R), x.form(self.S, u)
        noise = tuple(map(frame.step_map, self.noise))
        return replace(self, A=A, B=B, Q=Q, R=R, S=S, noise=noise, origin=(self, frame))

    @property
    def given(self) -> "Problem":
        """The problem in the caller's coordinates."""
        return self.origin[0].given if self.origin else self

    @property
    def whitened(self) -> "tuple[Problem, Frame] | None":
        return self.origin if self.origin and self.origin[1].states.T.ndim == 2 else None

    @cached_property
    def way_back(self) -> Frame:
        """The change to the caller's coordinates."""
        if not self.origin:
            return Frame.identity(*self.B.shape[-2:])
        before, frame = self.origin
        return frame.inverse.then(before.way_back) if before.origin else frame.inverse

    @cached_property
    def units(self) -> Array:  # type: ignore[override]
        return 1 / np.concatenate([basis.T for basis in self.way_back])

    def lossless(self, omega: Array) -> Self:
        """The ordinary DARE with input weight omega."""
        return replace(self, R=omega, channel=self.channel.lossless(), actuator=ZERO)

    def precise_step(self, X: Array) -> Step:
        """For one equation, in arithmetic that is quick at any size, and precise everywhere."""
        if X.ndim > 2:
            return super().precise_step(X)
        n, step = len(X), self.step(X)
        units = Frame(Basis.scaling(self.unit(X).diagonal()), Basis.scaling(step.M.diagonal()))
        scaled, X, M = self.in_frame(units), units.states.form(X), units.inputs.form(step.M)
        H = precise.exact(scaled.cost)
        for term in scaled.plant, *scaled.noise:
            H = precise.add(precise.congruence(term, precise.exact(X)), H)
        variance = np.zeros(scaled.cost.shape)
        variance[n:, n:] = self.variance
        H = precise.add(H, precise.multiply(variance, H))

        def closed(high: Array, low: Array) -> precise.Pair:
            """These rows on [x; u] as rows on x, where u = -K x."""
            on_u = precise.product((high[:, n:], low[:, n:]), -K)
            return precise.add((high[:, :n], low[:, :n]), on_u)

        K = units.gain(step.K)
        for _ in range(8 if EPS * dense.condition(M, dense.inverse(M)) > _GAIN_ROUNDING else 0):
            K = K + (correction := dense.solve(M, np.add(*closed(H[0][n:], H[1][n:]))))
            if norm(correction) <= _GAIN_ROUNDING * norm(K):
                break
        high, low = closed(*H)
        left_over = precise.add(closed(high.T, low.T), precise.exact(-X))
        back = units.inverse
        K, residual = back.gain(K), back.states.form(symmetric(np.add(*left_over)))
        return step._replace(K=K, Abar=self.A - self.B @ K, residual=residual)

    def closed_loop(self, K: Array) -> RandomMatrix:
        """The matrix of one step under the mean gain K, for each state of the link."""
        n, mean = K.shape[-1], self.A - self.B @ K
        if not self.noise:
            return RandomMatrix(mean, self.B, K, self.variance)
        # Each random number w_i multiplies A_i - B_i K, and its product with a loss B_i K.
        parts = [(M[..., n:], K, self.variance) for M in (self.plant, *self.noise)]
        for term in self.noise:
            identity = np.broadcast_to(np.eye(n), mean.shape)
            parts.append((identity, term[..., :n] - term[..., n:] @ K, np.ones((n, n))))
        lefts, rights, variances = zip(*parts, strict=True)
        left, right = np.concatenate(lefts, -1), np.concatenate(rights, -2)
        return RandomMatrix(mean, left, right, block_diag(*variances))

    def jump_loop(self, K: Array) -> JumpLoop:
        """The loop under a gain for each state of the link."""
        return jump_loop(self.closed_loop(K).part(slice(None), slice(None)), self.chain)

    def loop(self, K: Array, careful: bool = False) -> SecondMoment:
        return SecondMoment(*self.closed_loop(K), careful)

    def rough_loop(self, K: Array) -> SecondMoment:
        """A gain's loop, with a quicker solver that gives only a few digits."""
        return rough_loop(*self.closed_loop(K))

    def scales(self, X: Array) -> Array:
        mean = self.chain.mean
        diagonal = np.abs(mean(X).diagonal()) + np.abs(mean(self.Q).diagonal())
        floor = _UNSEEN * diagonal.max() + TINY**0.5
        if X.ndim > 2:  # the mean hardly feels a rare state of the link, such as a late age
            diagonal = diagonal + np.abs(X.diagonal(0, -2, -1))
        return diagonal + floor

    def relative(self, change: Array, X: Array) -> float:
        """The size of a change to X, or of a residual, against X."""
        return norm(change / self.unit(X))

    def unit(self, X: Array) -> Array:
        """What to divide a change by, entry by entry, for `relative`."""
        sizes = np.sqrt(self.scales(X))[..., None]
        unit = sizes * sizes.mT
        return unit * max(norm(X / unit), 1.0)

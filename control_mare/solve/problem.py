"""The checked problem that every solver takes, and one step of its Riccati recursion."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from control.exception import ControlNotImplemented
from scipy.linalg import block_diag

from .._util import EPS, MARE_NAMES, TINY, Array, Names, checks, norm, symmetric
from ..jump import ROUGH_ORDER, RandomMatrix, SecondMoment, rough_loop
from ..linalg import Basis, condition_each, cost_diagonal, dense, precise
from ..links import Channel, as_channel
from .frame import Frame

_UNSEEN = 1e-10  # of the largest cost: a state with less is measured against this much
_MODEST = 1e3  # a scaled X up to here leaves single precision enough digits for a first gain
_GAIN_ROUNDING = 1e-13  # a gain that is this accurate needs no iterative refinement


class Step(NamedTuple):
    """The best policy against a cost-to-go X, and what the equation leaves over at X."""

    X: Array
    K: Array  # the mean applied gain, (B'XB + omega)^-1 (B'XA + S')
    Abar: Array  # A - BK
    omega: Array
    M: Array  # B'XB + omega
    residual: Array


@dataclass(frozen=True, eq=False)
class Problem:
    """X = Hxx - Hxu Huu^-1 Hux, where losses inflate Huu in the Q-function

    H = [[Q, S], [S', R]] + [A B]' X [A B] + sum of [A_i B_i]' X [A_i B_i]
    """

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

    def discounted(self, discount: float) -> Self:
        """The same problem with this discount in place of its own."""
        if discount == self.discount:
            return self
        root = (discount / self.discount) ** 0.5
        noise = tuple(root * term for term in self.noise)
        return replace(self, A=root * self.A, B=root * self.B, noise=noise, discount=discount)

    @classmethod
    def joined(cls, plant: Array, cost: Array, *rest: Any) -> Self:
        """The problem with this [A B] and this joint weight."""
        n = len(plant)
        return cls(plant[:, :n], plant[:, n:], cost[:n, :n], cost[n:, n:], cost[:n, n:], *rest)

    @cached_property
    def plant(self) -> Array:
        """[A B]."""
        return np.concatenate([self.A, self.B], axis=-1)

    @cached_property
    def cost(self) -> Array:
        """The joint weight on [x; u]."""
        columns = np.concatenate([self.Q, self.S.mT], -2), np.concatenate([self.S, self.R], -2)
        return np.concatenate(columns, -1)

    @cached_property
    def has_cross_term(self) -> bool:
        return bool(np.count_nonzero(self.S))

    @cached_property
    def has_semidefinite_cost(self) -> bool:
        return checks.is_semidefinite(self.cost if self.has_cross_term else self.Q)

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
        plant = x.map(self.A, x), x.map(self.B, u)
        weights = x.form(self.Q), u.form(self.R), x.form(self.S, u)
        noise = tuple(map(frame.step_map, self.noise))
        return Problem(
            *plant, *weights, self.channel, self.names, (self, frame), noise, self.discount
        )

    @property
    def given(self) -> "Problem":
        """The problem in the caller's coordinates."""
        return self.origin[0].given if self.origin else self

    @property
    def whitened(self) -> "tuple[Problem, Frame] | None":
        """The origin, if the change from it is more than one of units."""
        return self.origin if self.origin and self.origin[1].states.T.ndim == 2 else None

    @cached_property
    def frames(self) -> tuple[Frame, ...]:
        """The changes of coordinates that lead here from the caller's, the last one first."""
        return (self.origin[1], *self.origin[0].frames) if self.origin else ()

    @property
    def units(self) -> Array:
        """The caller's [x; u] over ours, if every frame is a change of units."""
        frame = reduce(Frame.then, self.frames, Frame.identity(*self.B.shape))
        return np.concatenate([frame.states.T, frame.inputs.T])

    def restore_cost(self, X: Array) -> Array:
        """X in the caller's coordinates."""
        return reduce(lambda X, frame: frame.restore_cost(X), self.frames, X)

    def restore_weight(self, omega: Array) -> Array:
        return reduce(lambda omega, frame: frame.restore_weight(omega), self.frames, omega)

    def restore_gain(self, K: Array) -> Array:
        return reduce(lambda K, frame: frame.restore_gain(K), self.frames, K)

    def lossless(self, omega: Array) -> Self:
        """The ordinary DARE with input weight omega."""
        return replace(self, R=omega, channel=self.channel.lossless())

    def stage_cost(self, K: Array, omega: Array) -> Array:
        W = self.Q + K.T @ omega @ K
        return W - 2 * symmetric(self.S @ K) if self.has_cross_term else W

    def noise_cost(self, X: Array) -> Any:
        """What the multiplicative noise adds to the Q-function, or 0 without any."""
        return sum(term.T @ X @ term for term in self.noise)

    def q_function(self, X: Array) -> Array:
        """H at the cost-to-go X, before losses inflate it."""
        return self.cost + symmetric(self.plant.T @ X @ self.plant + self.noise_cost(X))

    def step(self, X: Array, variance_scale: float = 1.0) -> Step:
        """The step at X, with the variance of link and noise multiplied by ``variance_scale``."""
        n, BX = len(X), self.B.T @ X
        BXB = symmetric(BX @ self.B)
        omega = self.R + variance_scale * self.channel.variance * (BXB + self.R)
        M, coupling = BXB + omega, BX @ self.A + self.S.T
        if self.noise:
            added = variance_scale * symmetric(self.noise_cost(X))
            omega = omega + self.channel.variance * added[n:, n:]
            M, coupling = BXB + omega + added[n:, n:], coupling + added[n:, :n]
        K = dense.solve(M, coupling)
        Abar = self.A - self.B @ K
        # This form is stationary in K, and adds terms where the textbook form subtracts them.
        ahead = Abar.T @ X @ Abar + self.stage_cost(K, omega)
        for term in self.noise:
            closed = term[:, :n] - term[:, n:] @ K
            ahead += variance_scale * closed.T @ X @ closed
        return Step(X, K, Abar, omega, M, symmetric(ahead) - X)

    def riccati_steps(self, X: Array, count: int) -> Step:
        """The step after so many turns of the Riccati recursion from X."""
        n, plant, cost, inflation = len(X), self.plant, self.cost, 1 + self.channel.variance
        if n >= ROUGH_ORDER and np.abs(X).max() < _MODEST:
            X, plant, cost, inflation = (M.astype(np.float32) for M in (X, plant, cost, inflation))
        for _ in range(count):  # in the textbook form, which is cheaper and less accurate
            H = cost + plant.T @ X @ plant + self.noise_cost(X)
            K = dense.solve(inflation * H[n:, n:], H[n:, :n]).astype(H.dtype)
            X = symmetric(H[:n, :n] - H[:n, n:] @ K)
        return self.step(X.astype(float))

    def recompute_precisely(self, step: Step) -> Step:
        """A step with its gain and its residual freed of the rounding in forming them."""
        n, units = len(self.A), Frame.scaling(self.unit(step.X), step.M)
        scaled, X, M = self.in_frame(units), units.states.form(step.X), units.inputs.form(step.M)
        H = precise.exact(scaled.cost)
        for term in scaled.plant, *scaled.noise:
            H = precise.add(precise.congruence(term, precise.exact(X)), H)
        variance = np.zeros_like(H[0])
        variance[n:, n:] = self.channel.variance
        H = precise.add(H, precise.multiply(variance, H))

        policy = np.concatenate([np.eye(n), -units.gain(step.K)])
        for _ in range(8 if gain_rounding(step.M) > _GAIN_ROUNDING else 0):
            gradient = np.add(*precise.product((H[0][n:], H[1][n:]), policy))
            correction = dense.solve(M, gradient)
            policy[n:] -= correction
            if norm(correction) <= _GAIN_ROUNDING * norm(policy[n:]):
                break
        K = units.restore_gain(-policy[n:])
        residual = np.add(*precise.add(precise.congruence(policy, H), precise.exact(-X)))
        residual = units.restore_cost(symmetric(residual))
        return step._replace(K=K, Abar=self.A - self.B @ K, residual=residual)

    def closed_loop(self, K: Array) -> RandomMatrix:
        """The matrix of one step under the mean gain K, or under each of a stack of gains."""
        n, lost = len(self.A), self.channel.variance
        if not self.noise:
            return RandomMatrix(self.A - self.B @ K, self.B, K, lost)
        # Each random number w_i multiplies A_i - B_i K, and its product with a loss B_i K.
        lefts = [self.B, *(term[:, n:] for term in self.noise), *[np.eye(n)] * len(self.noise)]
        rights = [K] * (1 + len(self.noise)) + [
            term[:, :n] - term[:, n:] @ K for term in self.noise
        ]
        variances = [lost] * (1 + len(self.noise)) + [np.ones((n, n))] * len(self.noise)
        left = np.broadcast_to(np.hstack(lefts), (*K.shape[:-2], n, sum(map(len, variances))))
        return RandomMatrix(
            self.A - self.B @ K, left, np.concatenate(rights, -2), block_diag(*variances)
        )

    def loop(self, K: Array, careful: bool = False) -> SecondMoment:
        return SecondMoment(*self.closed_loop(K), careful)

    def rough_loop(self, K: Array) -> SecondMoment:
        """A gain's loop, with a quicker solver that gives only a few digits."""
        return rough_loop(*self.closed_loop(K))

    def sizes(self, X: Array) -> Array:
        """Each state's own scale in X. Errors divided by these have no units."""
        diagonal = np.abs(X.diagonal()) + np.abs(self.Q.diagonal())
        return np.sqrt(diagonal + (_UNSEEN * diagonal.max() + TINY**0.5))

    def relative(self, change: Array, X: Array) -> float:
        """The size of a change to X, or of a residual, against X."""
        return norm(change / self.unit(X))

    def unit(self, X: Array) -> Array:
        """What to divide a change by, entry by entry, for `relative`."""
        sizes = self.sizes(X)
        unit = sizes * sizes[:, None]
        return unit * max(norm(X / unit), 1.0)


def input_sizes(M: Array) -> Array:
    return np.sqrt(np.abs(M.diagonal(0, -2, -1)) + TINY**0.5)


def gain_rounding(M: Array) -> Any:
    """The relative error to expect from a solve with M, or with each of a stack."""
    return EPS * condition_each(M)


def check_weights(
    n: int, m: int, Q: Any, R: Any, S: Any = None, cross_name: str = "S"
) -> tuple[Array, Array, Array]:
    return (
        checks.symmetric_matrix("Q", Q, n),
        checks.semidefinite_matrix("R", R, m),
        np.zeros((n, m)) if S is None else checks.matrix(cross_name, S, n, m),
    )


def check_channel(function: str, gamma: Any, m: int) -> Channel:
    channel = as_channel("gamma", gamma, m)
    if not channel.memoryless:
        raise ControlNotImplemented(
            f"{function} needs losses with no memory; got {checks.describe(gamma)} for gamma, "
            "which leads to coupled equations. Use lossy_dlqr, or for late packets "
            "lossy_lqg(..., acknowledged=False)"
        )
    return channel


def with_noise_and_discount(problem: Problem, discount: Any, multiplicative: Any) -> Problem:
    """The problem under these two arguments of a public function."""
    if multiplicative is not None:
        noise = checks.multiplicative(multiplicative, *problem.B.shape[-2:])
        problem = replace(problem, noise=tuple(noise))
    return problem.discounted(checks.probability("discount", discount))

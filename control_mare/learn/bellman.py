"""Q-learning: the Q-function straight from the Bellman equation, with no estimate of A or B.

For the policy u = -Kx, each transition gives one linear equation in H:

    z'Hz = x'Qx + u' omega u + x+' P x+,    with z = [x; u] and P = [I; -K]' H [I; -K].

The quadratic features of z and x+ do not depend on K or omega, so they are compressed once.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import block_diag

from .._util import Array, ConvergenceError, DataError, norm, positive_definite, symmetric
from ..linalg import Coordinates, spectral_radius
from ..links import Channel
from ..solve import History, Options, Probe, Problem, Recorder, WeightIteration, greedy, solve
from ..stabilizability import gamma_bounds
from .least_squares import compress, quadratic, span
from .regression import Regression
from .selection import Model

MAX_SIGNALS = 24  # states and inputs together; the work grows with the sixth power of this
_AGREEMENT = 1e-8  # between Algorithm 1 and the one-step fit, on noise-free data
_SCATTER = 0.25  # the same for "lstd" on noisy data


def is_quick(regression: Regression) -> bool:
    """Whether Algorithm 1 takes about a second at most, so that it can be the default."""
    signals = regression.n + regression.m
    return signals <= 12 and len(regression.rows) * (signals * (signals + 1) // 2) ** 2 <= 1e8


class Learned(NamedTuple):
    X: Array
    G: Array
    H: Array
    omega: Array
    history: History


class _Equations:
    """The Bellman equations of some transitions, in white coordinates."""

    def __init__(self, factor: Array, n: int, m: int, instrumental: bool, discount: float) -> None:
        self.n, self.m, self._instrumental = n, m, instrumental
        self._z, self._x = (Coordinates(np.ones((size, size), dtype=bool)) for size in (n + m, n))
        count = self._z.size
        self._now, self._next = factor[:, 1 : 1 + count], discount * factor[:, 1 + count :]
        # E[x+' P x+ | z] = z' (expected P) z, plus the noise's constant if that is allowed for.
        design = factor[:, : 1 + count] if instrumental else self._now
        self._expected = np.linalg.lstsq(design, self._next, rcond=1e-14)[0][-count:]
        self._basis = self._z.unpack(np.eye(count))

    def evaluate(self, K: Array, W: Array) -> Array:
        """Step 1: the H of the policy K, under the stage cost z'Wz."""
        policy = np.concatenate([np.eye(self.n), -K])
        to_P, w = self._x.pack(policy.T @ self._basis @ policy).T, self._z.pack(W)
        if self._instrumental:
            return self._z.unpack(np.linalg.solve(np.eye(len(w)) - self._expected @ to_P, w))
        U, T = np.linalg.qr(self._now - self._next @ to_P)
        return self._z.unpack(np.linalg.solve(T, U.T @ (self._now @ w)))

    def optimize(self, K: Array, W: Array) -> list[Array]:
        """Steps 1 to 3: policy iteration from K. Returns each H."""
        found, change = [self.evaluate(K, W)], np.inf
        for step in range(1500):
            # Exact equations settle early. Biased ones can cycle, and shorter steps calm that.
            K = K + (greedy(found[-1], self.m)[0] - K) * (1 if step < 100 else 0.2)
            found.append(self.evaluate(K, W))
            size = np.sqrt(np.abs(found[-1].diagonal()) + 1e-10 * np.abs(W).max())
            previous, change = change, norm((found[-1] - found[-2]) / size / size[:, None])
            if change < 1e-12 or previous <= change < 1e-7:
                return found
        raise LinAlgError("policy iteration did not settle")

    def stabilizing_gain(self) -> Array:
        """Value iteration on H needs no start, and its greedy policy comes to stabilize."""
        H = W = np.eye(self.n + self.m)
        for step in range(1, 2**14 + 1):
            H = W + self._z.unpack(self._expected @ self._x.pack(greedy(H, self.m)[1]))
            if step >= self.n and step.bit_count() == 1:
                # A policy stabilizes exactly when a positive stage cost gives it a positive H.
                with suppress(LinAlgError):
                    if positive_definite(self.evaluate(K := greedy(H, self.m)[0], W)):
                        return K
        raise ConvergenceError("no stabilizing start was found in the data; give one as gain0")


@dataclass
class QLearner:
    """Algorithm 1. With ``estimator="lstd"`` the features of z are its instruments."""

    estimator: str
    model: Model  # which checks the answer, and does not enter it
    problem: Problem
    modelled: Array  # the model's X
    options: Options
    gain0: Array | None = None
    probe_weight: Array | None = None

    def __post_init__(self) -> None:
        regression, record = self.model.fit.regression, self.model.fit.regression.record
        self._lift, self._project = regression.basis
        self._input_units = regression.units[1] / len(regression.rows) ** 0.5
        if regression.fits_offset:
            rest = regression.equilibrium(self.model.fit.coefficients)
            record = record._with(table=record._table - rest)

        def features(rows: Array) -> Array:
            x, x_next = (record._states(rows + k) @ self._project.T for k in (0, 1))
            z = np.hstack([x, record._inputs(rows) / self._input_units])
            return np.hstack([np.ones((len(rows), 1)), quadratic(z), quadratic(x_next)])

        self._factors = np.array([compress(features(rows)) for rows in regression.blocks])
        signals, constant = len(self._project) + regression.m, self.estimator == "lstd"
        needed = signals * (signals + 1) // 2 + constant
        design = np.concatenate(self._factors)[:, 1 - constant :][:, :needed]
        if (found := span(design, cutoff=1e-12).shape[1]) < needed:
            cause = "too few samples" if len(record) < needed else "too little excitation"
            raise DataError(
                f"{cause}: estimator={self.estimator!r} needs {needed} transitions whose products "
                f"are independent; got {found}. Record more, with a Gaussian and not a two-level "
                "input, or use estimator='pairs'"
            )
        self.answer = self.learn()

    def doubts(self) -> list[str]:
        """Whether the answer differs from the model's by more than it should."""
        X, advised = self.modelled, self.model.advised
        gap = self.problem.relative(self.answer.X - X, X)
        if self.model.fit.regression.exact:
            allowed, fault = max(_AGREEMENT, 10 * self.options.tol), "lost accuracy"
        elif self.estimator == "bellman":
            allowed, fault = _AGREEMENT, "is biased by the noise in these data"
        else:  # noise that biases it has a warning of its own
            allowed, fault = _SCATTER if advised == "pairs" else np.inf, "is too noisy here"
        doubt = (
            f"estimator={self.estimator!r} {fault}: its X differs by {100 * gap:.3g}% from that of "
            f"a one-step fit. Use estimator={advised!r}"
        )
        return [doubt] if gap > allowed else []

    def learn(self, leave_out: int | None = None) -> Learned:
        """From the whole log, or without one of its blocks."""
        problem, lift, project, e = self.problem, self._lift, self._project, self._input_units
        n, m, channel, fit = len(project), len(e), problem.channel, self.model.fit
        kept = self._factors if leave_out is None else np.delete(self._factors, leave_out, axis=0)
        factor = compress(np.concatenate(kept))
        equations = _Equations(factor, n, m, self.estimator == "lstd", problem.discount)
        forth, back = block_diag(lift, np.diag(e)), block_diag(project, np.diag(1 / e))
        W, weights = symmetric(forth.T @ problem.cost @ forth), e * e[:, None]

        A, B = project @ problem.A @ lift, project @ problem.B * e
        if self.gain0 is not None:
            K = self.gain0 @ lift / e[:, None]
            if spectral_radius(A - B @ K) >= 1:
                raise DataError(
                    "gain0 must stabilize the plant when every packet arrives; the data show that "
                    "it does not. Leave it out, and a start is found from the data"
                )
        elif fit.regression.exact:
            K = equations.stabilizing_gain()
        else:  # noise spoils value iteration on H long before it spoils the model's LQR
            perfect = Channel.bernoulli(1.0, m)
            K = solve(Problem(A, B, np.eye(n), np.eye(m), np.zeros((n, m)), perfect)).G

        def policy_iteration(omega: Array) -> list[Array]:
            nonlocal K
            W[n:, n:] = omega
            found = equations.optimize(K, W)
            K = greedy(found[-1], m)[0]
            return found

        scaled, units = problem.balanced()

        def relative(change: Array, X: Array) -> float:
            """The measure of `mare`, on the caller's states."""
            change, X = (units.states.form(project.T @ M @ project) for M in (change, X))
            return scaled.relative(change, X)

        recorder, advice = Recorder(), f"estimator={self.model.advised!r}"
        probe = (problem.R if self.probe_weight is None else self.probe_weight) * weights
        try:
            probed = np.array(policy_iteration(probe))
            # Step 4, 1 - r / Huu, at the input direction that is worst.
            ratios = np.linalg.eigvals(np.linalg.solve(probed[:, n:, n:], probe)).real
            last = WeightIteration(
                problem.R * weights, channel, e, self.options,
                lambda omega: policy_iteration(omega)[-1], relative,
                lambda: gamma_bounds(fit.modes).gamma_bar, recorder, advice,
            ).run()  # fmt: skip
        except LinAlgError as error:
            cause = "" if fit.regression.exact else f"; noise biases it, so use {advice}"
            raise ConvergenceError(f"estimator={self.estimator!r} failed: {error}{cause}") from None

        history = recorder.history()
        history = replace(
            history,
            omega=history.omega / weights,
            X=None if history.X is None else project.T @ history.X @ project,
            probe=Probe(back.T @ probed @ back, 1 - ratios.min(axis=1)),
        )
        G = (e / channel.gammas)[:, None] * greedy(last.H, m)[0] @ project
        X, H = symmetric(project.T @ last.X @ project), symmetric(back.T @ last.H @ back)
        return Learned(X, G, H, last.omega / weights, history)

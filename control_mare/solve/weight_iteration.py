"""The paper's iterations on the input weight.

They see the plant only through ``q_function``, which maps a weight omega to the matrix
H = [[Q + A'XA, A'XB + S], [B'XA + S', omega + B'XB]] at the solution X of the ordinary DARE.
With a model that is a DARE solve. Without one it is Q-learning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util import Array, ConvergenceError, positive_definite, relative_change
from ..linalg import Basis
from ..links import Channel
from .history import Recorder
from .options import Options
from .q_function import greedy

_WIDENINGS = 60  # tenfold each, in a search for a large enough weight
_NOISE = 1e-8  # an error below this that has stopped falling is the noise in H


class Iterate(NamedTuple):
    omega: Array
    H: Array
    X: Array
    update: Array  # R / gamma + (1 - gamma) / gamma * B'XB
    error: float  # the relative distance from omega to its update


@dataclass
class WeightIteration:
    R: Array
    channel: Channel
    input_units: Array
    options: Options
    q_function: Callable[[Array], Array]
    relative: Callable[[Array, Array], float]  # the size of a residual against X
    gamma_bar: Callable[[], float]
    recorder: Recorder
    quicker: str = "algorithm='newton'"  # what to advise if it is too slow

    def run(self) -> Iterate:
        """The iteration that the options name, from the caller's start or from the paper's."""
        R, channel, units, omega = self.R, self.channel, Basis(self.input_units), None
        if self.options.omega0 is not None:
            omega = units.form(self.options.omega0)
        elif len(R) == 1:
            omega = R
        elif channel.shared and self.gamma_bar() < channel.gammas[0] < 1:
            omega = self.large_start(units.form(np.eye(len(R))))  # the caller's identity
        run = self.bisection if self.options.algorithm == "bisection" else self.fixed_point
        return run(R + channel.variance * R if omega is None else omega)

    def fixed_point(self, omega: Array) -> Iterate:
        """Theorems 1 and 2: replace omega by its update until it stops moving."""
        best, stale = np.inf, 0
        for _ in range(self.options.maxiter):
            iterate = self._record(self._evaluate(omega))
            best, stale = (iterate.error, 0) if iterate.error < best else (best, stale + 1)
            if iterate.error <= self.options.tol or (stale >= 5 and best < _NOISE):
                return iterate
            omega = iterate.update
        raise self._exhausted("fixed-point", iterate)

    def bisection(self, omega: Array) -> Iterate:
        """For one input: the solution lies above a weight that rises, and below one that falls."""
        low, high = self.R * (1 + self.channel.variance), None
        for _ in range(self.options.maxiter):
            iterate = self._record(self._evaluate(omega))
            if iterate.update > omega:
                low = omega
            else:
                high = omega
            narrow = high is not None and high - low <= self.options.tol * iterate.H[-1, -1]
            if narrow or iterate.error == 0:
                return iterate
            omega = np.maximum(10 * low, iterate.update) if high is None else (low + high) / 2
        raise self._exhausted("bisection", iterate)

    def large_start(self, identity: Array) -> Array | None:
        """Theorem 2's start: a multiple of the identity that lies above its own update."""
        omega = identity * (np.abs(self.R.diagonal() / identity.diagonal()).max() or 1.0)
        for _ in range(_WIDENINGS):
            omega = 10 * omega
            if positive_definite(omega - self._evaluate(omega).update):
                return omega
        return None

    def _evaluate(self, omega: Array) -> Iterate:
        m = len(omega)
        H = self.q_function(omega)
        update = self.R + self.channel.variance * (H[-m:, -m:] - omega + self.R)
        error = relative_change(update - omega, H[-m:, -m:])
        return Iterate(omega, H, greedy(H, m)[1], update, error)

    def _record(self, iterate: Iterate) -> Iterate:
        omega, H, X, update, error = iterate
        m = len(omega)
        # With the update in omega's place, the same formula gives the MARE's right-hand side.
        moved = H.copy()
        moved[-m:, -m:] += update - omega
        self.recorder.add(X, omega, error, self.relative(greedy(moved, m)[1] - X, X))
        return iterate

    def _exhausted(self, name: str, iterate: Iterate) -> ConvergenceError:
        return ConvergenceError(
            f"the {name} iteration did not converge in maxiter = {self.options.maxiter} steps: "
            f"omega still moves by {iterate.error:.1e}, relatively. Raise maxiter, or use "
            f"{self.quicker}, which does not slow down near gamma_c"
        )

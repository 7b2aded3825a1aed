"""A nonlinear plant and a nonlinear controller, in the step of the linear ones.

They take arrays with a column for each trial, and so serve a simulation only.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

from .._util import EPS, TINY, Array, ConvergenceError, square_root
from ..linalg import noise_flow
from .controllers import Controller
from .plant import Plant
from .timing import Timing

_TOLERANCE = 1e-9  # relative, in each stretch of constant input
_DIFFERENCE = 1e-6  # the step of a Jacobian's differences, as in `control.linearize`
_STIFF = 100  # time constants in a step, beyond which an implicit method is the quicker
_MOST_SLOPES = 5000  # in one stretch; a smooth plant needs a few dozen


def _each(function: Callable[..., Any], time: Array | float, x: Array, u: Array) -> Array:
    """A function of one trial's time, state and input, for all the trials."""
    trials = zip(np.broadcast_to(time, x.shape[1]), x.T.copy(), u.T.copy(), strict=True)
    return np.array([function(*trial) for trial in trials], dtype=float).reshape(x.shape[1], -1).T


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearPlant(Plant):
    """Its matrices are those of its linearization at the start. Integrators follow its state."""

    system: ct.NonlinearIOSystem
    reads_state: bool  # the controller does, and not the outputs
    QN: Array | None
    G: Array | None
    time: float = 0.0
    spare: Any = None  # a Generator, for noise in more directions than it had at the start

    @classmethod
    def of(cls, linearized: Plant, **own: Any) -> Self:
        parts = {one.name: getattr(linearized, one.name) for one in fields(Plant) if one.init}
        return cls(**parts, **own)

    @property
    def feedthrough(self) -> bool:
        return not self.reads_state

    def outputs(self, x: Array, u: Array) -> Array:
        return _each(self.system.output, self.time, x[: self.system.nstates], u)

    def output(self, x: Array, u: Array | None = None) -> Array:
        if self.reads_state:
            return self.C @ x
        return self.outputs(x, np.zeros((self.B.shape[1], x.shape[1])) if u is None else u)

    def advance(self, x: Array, values: Array, timing: Timing, timed: Array, load: Array) -> Array:
        x, own = x.copy(), slice(self.system.nstates)
        now = np.full(len(timed), self.time)
        for shares, acting in Timing(timing.starts[timed], timing.owners).pieces():
            u = np.take_along_axis(values, acting.T, axis=0) + load
            lengths, on = shares * self.duration, shares > 0
            if self.system.isdtime(strict=True):
                x[own] = _each(self.system.dynamics, now, x[own], u)
            elif on.any():
                x[own, on] = self._integrated(now[on], lengths[on], x[own, on], u[:, on])
            now = now + lengths
        return x

    def process_noise(self, factor: Array, white: Array, x: Array, u: Array) -> Array:
        """Local linearization: each trial gets the noise of the linear plant at its own state."""
        if self.QN is None:
            return np.zeros_like(x)
        n, own = self.system.nstates, white[factor.any(axis=0)]
        point = np.vstack([x[:n], u])
        here = _each(self.system.dynamics, self.time, x[:n], u)
        moved = (point + _DIFFERENCE * unit[:, None] for unit in np.eye(len(point)))
        changes = [_each(self.system.dynamics, self.time, *np.split(p, [n])) - here for p in moved]
        A, B = np.split(np.transpose(changes) / _DIFFERENCE, [n], axis=2)
        if not np.isfinite(changes).all():
            raise self._failure()
        G = B if self.G is None else np.broadcast_to(self.G, (len(B), *self.G.shape))
        G = G @ square_root(self.QN)
        if self.system.isdtime(strict=True):
            W = G @ G.mT
        else:
            W = noise_flow(self.duration * A, self.duration**0.5 * G)[0]
        white = np.vstack([self.spare.standard_normal((n - len(own), len(B))), own])
        return np.pad(np.einsum("kij,jk->ik", square_root(W), white), ((0, len(x) - n), (0, 0)))

    def _integrated(self, begins: Array, lengths: Array, x: Array, u: Array) -> Array:
        """All the trials as one system, in a time that runs from 0 to 1 over each one's stretch."""
        n, count = len(x), iter(range(_MOST_SLOPES))

        def slopes(share: float, flat: Array) -> Array:
            states = flat.reshape(-1, n).T
            found = _each(self.system.dynamics, begins + share * lengths, states, u) * lengths
            if next(count, None) is None or not (share or np.isfinite(found).all()):
                raise self._failure()
            return found.T.ravel()

        start = x.T.ravel()
        sizes = (np.abs(start) + np.abs(slopes(0, start))).reshape(-1, n)
        largest = sizes.max(axis=1, keepdims=True)  # whose rounding can show in any other state
        rounding = 4 * EPS * np.where(largest > TINY, largest, 1)
        stiff = np.abs(np.linalg.eigvals(np.asarray(self.motion))).max() > _STIFF
        banded = {"method": "LSODA", "lband": n - 1, "uband": n - 1}
        method = banded if stiff else {"method": "DOP853", "first_step": 1}
        allowed = (_TOLERANCE * sizes + rounding).ravel()
        run = solve_ivp(slopes, (0, 1), start, rtol=_TOLERANCE, atol=allowed, **method)
        if not (run.success and np.isfinite(run.y[:, -1]).all()):
            raise self._failure()
        return run.y[:, -1].reshape(-1, n).T

    def _failure(self) -> ConvergenceError:
        return ConvergenceError(
            f"sys could not be integrated in the step from t = {self.time:.6g}. Either its state "
            "runs away or leaves the range of its equations, or those switch without end, as dry "
            "friction does with sign(v). Write that as tanh(v / v0)"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearController(Controller):
    """Its matrices give only its sizes. The command is minus the system's output."""

    system: ct.NonlinearIOSystem
    time: float = 0.0

    def at(self, step: int, time: float) -> Self:
        return replace(self, time=time)

    def command(self, memory: Array, reading: Array) -> Array:
        return -_each(self.system.output, self.time, memory, reading)

    def advance(self, memory: Array, reading: Array, applied: Array) -> Array:
        return _each(self.system.dynamics, self.time, memory, reading) if self.order else memory

"""The record of an iteration."""

import itertools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._util import Array, Picture, Plotted, plotting, relative_change
from ..linalg import Basis, triangle
from .frame import Frame
from .problem import Problem
from .q_function import Step

_KEPT_ENTRIES = 2_000_000  # of X, over all iterations


@dataclass(frozen=True, eq=False, repr=False)
class Probe:
    """Steps 1 to 4 of Algorithm 1: H and the estimate of gamma_c, per policy iteration."""

    H: Array
    gamma_c: Array

    def __repr__(self) -> str:
        return f"<Probe: {len(self.H)} iterations, gamma_c = {self.gamma_c[-1]:.6g}>"


@dataclass(frozen=True, eq=False, repr=False)
class History(Plotted):
    """One entry per outer iteration, along the first axis of each array.

    Its plot shows the residual and the error in omega against the iteration.
    """

    omega: Array
    omega_error: Array
    residual: Array
    X: Array | None
    probe: Probe | None = None

    def __len__(self) -> int:
        return len(self.residual)

    def __repr__(self) -> str:
        return f"<History: {len(self)} iterations, last residual {self.residual[-1]:.1e}>"

    def restored(self, problem: Problem) -> Self:
        """In the caller's coordinates, if it was recorded in those of this problem."""
        X = None if self.X is None else problem.restore_cost(self.X)
        return replace(self, X=X, omega=problem.restore_weight(self.omega))

    def _draw(self, picture: Picture) -> None:
        (axis,) = picture.panels(1)
        steps, marker = np.arange(1, len(self) + 1), "." if len(self) < 100 else ""
        line = picture.curve(axis, steps, self.residual, "residual", marker=marker)
        picture.beside(axis, steps, self.omega_error, "omega error", **plotting.unlike(line))
        if self.residual.any() or self.omega_error.any():
            axis.set_yscale("log", nonpositive="mask")
        axis.set(xlabel="Iteration", ylabel="Relative error")
        axis.locator_params(axis="x", integer=True)


class Recorder:
    """Collects a History, and lets go of X once that would take much memory."""

    def __init__(self) -> None:
        self._omega: list[Array] = []
        self._errors: list[tuple[float, float]] = []
        self._X: list[Array] | None = []

    def __len__(self) -> int:
        return len(self._omega)

    def add(self, X: Array, omega: Array, omega_error: float, residual: float) -> None:
        self._omega.append(omega)
        self._errors.append((omega_error, residual))
        if self._X is not None and len(self) * X.size <= _KEPT_ENTRIES:
            self._X.append(X)
        else:
            self._X = None

    def add_step(self, before: Step, step: Step, residual: float) -> None:
        self.add(step.X, step.omega, relative_change(step.omega - before.omega, step.M), residual)

    def history(self) -> History:
        omega_error, residual = np.array(self._errors).T
        X = None if self._X is None else np.array(self._X)
        return History(np.array(self._omega), omega_error, residual, X)


class Replay(Recorder):
    """The record of an iteration that kept only the upper triangle of each X, to save time."""

    def __init__(self, given: Problem, units: Array, iterates: list[Array], answer: Array) -> None:
        self._given, self._units, self._iterates, self._answer = given, units, iterates, answer

    def __len__(self) -> int:
        return len(self._iterates) - 1

    def history(self) -> History:
        n, recorder = len(self._answer), Recorder()
        problem = self._given.in_frame(Frame(Basis(self._units[:n]), Basis(self._units[n:])))
        # The last iterate counts as the verifier refined it.
        steps = map(problem.step, [*map(triangle(n).unpack, self._iterates[:-1]), self._answer])
        for before, step in itertools.pairwise(steps):
            recorder.add_step(before, step, problem.relative(step.residual, step.X))
        return recorder.history().restored(problem)

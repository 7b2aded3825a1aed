"""The record of an iteration."""

from dataclasses import dataclass

import numpy as np

from .._util import Array, Picture, Plotted, plotting, relative_change
from .frame import Frame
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

    def history(self, back: Frame | None = None) -> History:
        """The record, after any change ``back`` to the caller's coordinates."""
        omega, X = np.array(self._omega), None if self._X is None else np.array(self._X)
        if back:
            omega, X = back.inputs.form(omega), None if X is None else back.states.form(X)
        omega_error, residual = np.array(self._errors).T
        return History(omega, omega_error, residual, X)

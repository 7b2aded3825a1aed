"""What `mare` returns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._util import Array, Labels, Summarized, Table, checks, double_precision, warn
from ..jump import stability
from .arguments import naming
from .history import History
from .stack import member, summarize
from .verify import Solution


class MareResult(Summarized):
    """The verified solution of a MARE. It unpacks as ``X, L, G``, like `control.dare`.

    For a stack of plants, each attribute has the stack's dimensions in front of its own, and there
    is no ``history``.

    Attributes
    ----------
    X : (n, n) ndarray
        The mean-square stabilizing solution. ``x0 @ X @ x0`` is the expected cost from x0.
    G : (m, n) ndarray
        The command gain, ``u = -G x``.
    omega : (m, m) ndarray
        The input weight for which X solves the equation on a perfect link: the ordinary DARE.
    residual : float
        The norm of the equation's residual over that of X, with each state in its own scale.
    iterations : int
        The number of outer iterations.
    """

    def __init__(self, solution: Solution, labels: Labels, dt: Any) -> None:
        self._solution, self._labels, self._dt = solution, labels, checks.seconds(dt)
        self._problem, self._gain = solution.problem.discounted(1.0), solution.gain.copy()
        self.X, self.G, self.omega = solution.X, solution.G, solution.omega
        self.residual, self.iterations = solution.residual, solution.iterations

    @property
    def assumptions(self) -> dict[str, Any]:
        """The keywords that describe the loop of this design, to pass on with ``**``."""
        noise = checks.pairs(self._problem.given.discounted(1.0).noise)
        given = {"dt": self._dt, "on_loss": "zero", "multiplicative": noise}
        return {name: value for name, value in given.items() if value}

    @cached_property
    def L(self) -> Array:
        """The eigenvalues of ``A - B G``: the poles when every packet arrives."""
        problem = self._problem
        with double_precision("find the poles"):
            return np.linalg.eigvals(problem.A - problem.B @ self._gain).astype(complex)

    @cached_property
    def radius(self) -> Any:
        """The factor by which the second moment of the state shrinks per step.

        It is below 1, unless there is a discount.
        """
        mean_gain = self._problem.channel.gammas[:, None] * self._gain
        radii, doubted = np.zeros(self.X.shape[:-2]), {}
        for index in np.ndindex(radii.shape):
            with naming(index), double_precision("find the radius"):
                found = stability(member(self._problem, index).loop(mean_gain[index]))
                radii[index], doubted[index] = found.radius, found.doubts
        warn(*summarize(doubted))
        return radii if radii.ndim else float(radii)

    @cached_property
    def history(self) -> History:
        """The record of the iteration, with a ``plot(ax=, label=, title=)`` method.

        Its arrays hold one entry per iteration: ``omega``, ``omega_error`` (the step in omega,
        relative to ``B'XB + omega``), ``X``, and the ``residual`` at that X, as in the attribute
        of that name. ``X`` is None if it would have more than two million entries.
        """
        if self._solution.history is None:
            raise AttributeError("a stack keeps no history; call mare on the one member for that")
        with double_precision("restore the history"):
            return self._solution.history()

    def __iter__(self) -> Iterator[Array]:
        return iter((self.X, self.L, self.G))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: int | slice) -> Any:
        names = ("X", "L", "G")[index]  # L takes work, so it is found only if it is asked for
        if isinstance(names, str):
            return getattr(self, names)
        return tuple(getattr(self, name) for name in names)

    def _summary(self) -> list[str]:
        (*stack, m, n), channel = self.G.shape, self._problem.channel
        gamma = f"{channel.gammas[0]:g}" if channel.shared else channel.gammas.tolist()
        shape = f"a stack of shape {tuple(stack)}, " if stack else ""
        residual = f"{'largest ' if stack else ''}residual {np.max(self.residual):.1e}"
        return [
            f"{type(self).__name__}: {shape}n = {n}, m = {m}, gamma = {gamma}",
            f"{residual} after {np.max(self.iterations)} iterations",
        ]

    def _tables(self) -> list[Table]:
        return [Table("X", self.X, "states", "states"), Table("G", self.G, "inputs", "states")]

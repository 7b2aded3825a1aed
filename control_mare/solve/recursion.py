"""Dynamic programming over a finite horizon: the MARE as a recursion, backward in time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._util import (
    Array,
    ConvergenceError,
    Labels,
    NoSolutionError,
    OneLine,
    Picture,
    Plotted,
    Table,
    calls,
    checks,
    default_labels,
    double_precision,
    perturbed_by_rounding,
    plotting,
    symmetric,
    warn,
)
from ..links import Channel
from .arguments import check_channel, check_weights, with_noise_and_discount
from .problem import Problem
from .verify import ERROR_LIMIT, WRONG

_MOST_STEPS, _MOST_NUMBERS = 1_000_000, 2.5e8  # about two minutes, and 4 GB
_CANCELLED = 1e-6  # of its natural size: a smaller cost or gain is measured against this much
_FLAT = 1e-13  # an eigenvalue of an input weight with a unit diagonal that counts as zero
_MOST_CURVES = 8  # in a panel, beyond which they get no names


class MareRecursion(OneLine, Plotted):
    """The costs to go and the gains, forward in time. It unpacks as ``X, G``.

    Its plot shows the trace of X at each step, and below it each entry of the gain.
    """

    def __init__(self, X: Array, G: Array, labels: Labels) -> None:
        self.X, self.G, self._labels = X, G, labels

    def __iter__(self) -> Iterator[Array]:
        return iter((self.X, self.G))

    def _summary(self) -> list[str]:
        return [f"MareRecursion: {len(self.G)} steps, trace of X[0] = {self.X[0].trace():.6g}"]

    def _tables(self) -> list[Table]:
        return [
            Table("X[0]", self.X[0], "states", "states"),
            Table("G[0]", self.G[0], "inputs", "states"),
        ]

    def _draw(self, picture: Picture) -> None:
        (steps, m, n), axes, cost = self.G.shape, picture.panels(2), self.X.trace(0, 1, 2)
        picture.curve(axes[0], *plotting.outline(np.arange(steps + 1), cost), None)
        scale = "log" if (cost[:-1] > 0).all() else "linear"
        axes[0].set(ylabel="Cost to go, trace of X", yscale=scale)
        inputs = self._labels.inputs or default_labels("u", m)
        states = self._labels.states or default_labels("x", n)
        for axis in axes[1:]:
            for i, j in np.ndindex(m, n):
                points = plotting.outline(np.arange(steps), self.G[:, i, j])
                picture.curve(axis, *points, f"{inputs[i]} from {states[j]}")
            axis.set_ylabel("Gain G")
            if m * n <= _MOST_CURVES:
                axis.legend(fontsize="small")
        axes[-1].set_xlabel("Step")


def mare_recursion(
    *args: Any,
    S: ArrayLike | None = None,
    terminal: ArrayLike | None = None,
    discount: float = 1.0,
    multiplicative: checks.Pairs | None = None,
    **kwargs: Any,
) -> MareRecursion:
    """The least expected cost and the best gains over a finite horizon, by dynamic programming.

    It needs no critical rate. As the horizon grows, ``X[0]`` tends to the X of `mare` above
    gamma_c, and grows without bound below it.

    Call it as ``mare_recursion(A, B, Q, R, gamma, steps)`` or
    ``mare_recursion(sys, Q, R, gamma, steps)``.

    Parameters
    ----------
    A, B, sys, Q, R, S, discount, multiplicative
        As in `mare`.
    gamma : float or IndependentLinks
        The probability that a command arrives. Any will do, even 0.
    steps : int
        The horizon.
    terminal : array_like, optional
        The weight on the last state. The default is Q.

    Returns
    -------
    X : (steps + 1, n, n) ndarray
        ``x @ X[k] @ x`` is the least expected cost from the state x at step k to the end.
    G : (steps, m, n) ndarray
        The command at step k is ``-G[k] @ x``. Where several commands cost the same, it is the
        least. The result has both as attributes too, and a ``plot()``.

    Raises
    ------
    NoSolutionError
        If an indefinite cost has no minimum.
    ConvergenceError
        If the cost overflows, or grows until rounding swamps the gain.

    See Also
    --------
    mare : Its limit for a long horizon.

    Examples
    --------
    >>> import control_mare as cm
    >>> cm.mare_recursion(2, 1, 1, 0, 0.5, 3).X.ravel()
    array([15.,  7.,  3.,  1.])
    """
    sys, (A, B, Q, R, gamma, steps) = calls.bind(
        "mare_recursion", args, kwargs, ("A", "B"), ("Q", "R", "gamma", "steps")
    )
    A, B = checks.plant(A, B)
    n, m = B.shape
    Q, R, S = check_weights(n, m, Q, R, S)
    terminal = Q if terminal is None else checks.symmetric_matrix("terminal", terminal, n)
    never = isinstance(gamma, int | float) and gamma == 0
    channel = Channel.bernoulli(0.0, m) if never else check_channel("mare_recursion", gamma, m)
    most = min(_MOST_STEPS, int(_MOST_NUMBERS / n / (n + m)))
    if (steps := checks.count("steps", steps)) > most:
        raise ValueError(f"steps must be at most {most} for this plant; got {steps}")
    problem = with_noise_and_discount(Problem(A, B, Q, R, S, channel), discount, multiplicative)

    with double_precision("run this recursion"):
        X, G, sizes = _recursion(problem, terminal, steps)
        plant, *noise = perturbed_by_rounding(np.array([problem.plant, *problem.noise]), 0)
        rounded = replace(problem.with_maps(plant, problem.cost), noise=tuple(noise))
        other_X, other_G, _ = _recursion(rounded, terminal, steps)
        errors = _relative_changes(X, G, other_X, other_G, sizes)
    if errors.max() > WRONG:
        left = steps - np.flatnonzero(errors > WRONG)[-1]
        raise ConvergenceError(
            f"rounding swamps X and G from {left} steps before the end, with an estimated "
            f"relative error of up to {errors.max():.1e}. Use a shorter horizon"
        )
    if errors.max() > ERROR_LIMIT:
        warn(
            f"X and G have an estimated relative error of up to {errors.max():.1e}, at step "
            f"{np.flatnonzero(errors > ERROR_LIMIT)[-1]} and before. Use a shorter horizon"
        )
    return MareRecursion(X, G, Labels.of(sys))


def _recursion(problem: Problem, terminal: Array, steps: int) -> tuple[Array, Array, Array]:
    """X, G and the diagonal of each H."""
    n, cost, channel, gammas = len(terminal), problem.cost, problem.channel, problem.channel.gammas
    X, G = np.empty((steps + 1, n, n)), np.empty((steps, len(gammas), n))
    sizes = np.empty((steps, len(cost)))
    together = channel.groups == channel.groups[:, None]
    covariance = together * gammas * (1 - gammas)  # of the arrivals
    # The weight on the commands is Huu times the chance that two arrive together. Dividing that
    # by the roots of their rates keeps it symmetric, and finite where nothing arrives.
    roots = np.sqrt(gammas) if gammas.all() else np.ones_like(gammas)
    chances = np.where(together, 1.0, np.outer(roots, roots))
    free = int((_spectrum(chances * cost[n:, n:])[0] <= _FLAT).sum())
    X[-1] = terminal
    for k in range(steps - 1, -1, -1):
        H = symmetric(problem.q_function(X[k + 1]))
        if not np.isfinite(H).all():
            raise ConvergenceError(
                f"the cost overflows {steps - k} steps from the end. Use a shorter horizon, or a "
                "gamma above mare_gamma_c"
            )
        weight, coupling = chances * H[n:, n:], roots[:, None] * H[n:, :n]
        G[k] = _minimizer(weight, coupling, H.diagonal()[:n], free, k) / roots[:, None]
        mean = np.vstack([np.eye(n), -gammas[:, None] * G[k]])
        X[k] = symmetric(mean.T @ H @ mean + G[k].T @ (covariance * H[n:, n:]) @ G[k])
        sizes[k] = np.abs(H.diagonal())
    return X, G, sizes


def _spectrum(weight: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of a weight in units that make its diagonal 1, and the units."""
    units = np.sqrt(np.abs(weight.diagonal()))[:, None]
    units[units == 0] = 1
    values, vectors = np.linalg.eigh(weight / units / units.T)
    return values, vectors, units


def _minimizer(weight: Array, coupling: Array, state_weights: Array, free: int, step: int) -> Array:
    """weight^-1 coupling, with nothing along a command that has no effect on the cost.

    R leaves only ``free`` commands without a price. Rounding has erased the price of any more.
    """
    values, vectors, units = _spectrum(weight)
    pulls, flat = vectors.T @ (coupling / units), values <= _FLAT
    negative = values[0] < -(_FLAT**0.5)
    if flat.sum() > free and not negative:
        raise ConvergenceError(
            f"B'XB + R is singular to working precision at step {step}, since rounding in B'XB "
            "swamps R. Use a shorter horizon, or a larger R"
        )
    if negative or (pulls[flat] ** 2 > _FLAT**0.5 * np.abs(state_weights)).any():
        raise NoSolutionError(
            f"the cost has no minimum at step {step}, since B'XB + R is not positive definite. "
            "Check the signs of Q, S and terminal"
        )
    return vectors @ (pulls / np.where(flat, np.inf, values)[:, None]) / units


def _relative_changes(X: Array, G: Array, other_X: Array, other_G: Array, sizes: Array) -> Array:
    """For each step, how far X and each row of G differ, in units that give X a unit diagonal."""
    states, inputs = np.split(sizes, [X.shape[-1]], axis=1)
    units = np.sqrt(np.maximum(np.abs(X[:-1].diagonal(0, 1, 2)), _CANCELLED * states))[:, None]
    units[units == 0] = np.inf
    in_X = np.abs((other_X - X)[:-1] / units / units.mT).max(axis=(1, 2))
    gains = np.maximum(np.abs(G / units).max(axis=2), _CANCELLED / np.sqrt(inputs))
    in_G = np.abs((other_G - G) / units).max(axis=2) / gains
    return np.maximum(in_X, in_G.max(axis=1))

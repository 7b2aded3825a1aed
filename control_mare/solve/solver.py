"""From a checked problem to a verified solution, or to the error that names the cause."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .. import checks
from ..arrays import Array
from ..errors import ConvergenceError, MareError, NoSolutionError
from ..linalg.dare import backends
from ..linalg.moments import SecondMoment
from . import existence
from .classic import paper_algorithm, value_iteration
from .history import Recorder
from .newton import LARGE, newton
from .options import Options
from .problem import Problem, Units
from .start import slow_part, stabilize, with_neutral_cost
from .verify import Verified, verify

ERROR_LIMIT = 1e-8  # a larger estimated error in X earns a warning
_SENSITIVITY_LIMIT = 1e-7  # as does a larger effect of rounding the data
_HOPELESS = 0.05  # and beyond this there is no answer


@dataclass(frozen=True, eq=False)
class Solution:
    """A verified answer, held in the balanced units of ``problem``."""

    problem: Problem
    units: Units
    verified: Verified
    recorder: Recorder
    doubts: tuple[str, ...]

    @property
    def X(self) -> Array:
        return self.units.restore_cost(self.verified.step.X)

    @property
    def G(self) -> Array:
        mean_gain = self.units.restore_gain(self.verified.step.K)
        return mean_gain / self.problem.channel.gammas[:, None]


class _Attempt(NamedTuple):
    backend: str
    neutral: bool  # search for the first gain with unit weights in place of the caller's
    careful: bool  # use the backward stable Stein solver


def solve(original: Problem, options: Options | None = None, guess: Array | None = None) -> Solution:
    """Solve and verify. ``guess`` is a nearby X, which may save the search for a start."""
    options = options or Options()
    # Overflow and NaN in a failing attempt are caught by the checks on its outcome.
    with np.errstate(all="ignore"):
        problem, units = original.balanced()
        require_stabilizable = cache(
            lambda: existence.require_stabilizable(original.A, original.B, original.channel)
        )
        definite = checks.is_semidefinite(problem.cost if problem.has_cross_term else problem.Q)
        try:
            if options.algorithm == "newton":
                start = None if guess is None else guess * units.states * units.states[:, None]
                verified, recorder = _newton(problem, options, require_stabilizable, start)
            else:
                require_stabilizable()
                verified, recorder = _classic(problem, units, options)
            doubts = _accuracy_doubts(verified, options)
        except NoSolutionError:
            raise
        except LinAlgError as failure:
            require_stabilizable()
            raise _explain(problem, failure, definite) from None
        if doubts:
            require_stabilizable()
        if doubts or verified.amplification > 1e6:
            existence.require_visible_modes(problem)
    if not definite:
        doubts.append(
            f"{_weight_name(problem)} is not positive semidefinite, which is usually a mistake. X "
            "solves the equation and stabilizes, but the cost can be negative"
        )
    return Solution(problem, units, verified, recorder, tuple(doubts))


def _attempts(method: str | None) -> Iterator[_Attempt]:
    first, *rescue = backends(method)
    yield _Attempt(first, neutral=False, careful=False)
    yield _Attempt(first, neutral=True, careful=True)
    for backend in rescue or [first]:
        yield _Attempt(backend, neutral=False, careful=True)
    for backend in rescue:
        yield _Attempt(backend, neutral=True, careful=True)


def _newton(
    problem: Problem, options: Options, on_stall: Callable[[], None], guess: Array | None = None
) -> tuple[Verified, Recorder]:
    """The first attempt that is accurate, or else the best."""
    outcomes, failures = [], []
    for attempt in _attempts(options.method):
        try:
            outcome = _attempt(problem, options, attempt, on_stall, guess)
        except NoSolutionError:
            raise
        except LinAlgError as failure:
            failures.append(failure)
        else:
            if outcome[0].error <= max(ERROR_LIMIT / 100, options.tol):
                return outcome
            outcomes.append(outcome)
        on_stall()
        guess = None
    if not outcomes:
        raise failures[0]
    return min(outcomes, key=lambda outcome: outcome[0].error)


def _attempt(
    problem: Problem,
    options: Options,
    attempt: _Attempt,
    on_stall: Callable[[], None],
    guess: Array | None,
) -> tuple[Verified, Recorder]:
    K, loop = _start(problem, attempt, on_stall, guess)
    recorder = Recorder()
    step, loop = newton(
        problem, K, loop,
        careful=attempt.careful, tol=options.tol, maxiter=options.maxiter, recorder=recorder,
    )  # fmt: skip
    return verify(problem, step, loop, polish=True), recorder


def _start(
    problem: Problem, attempt: _Attempt, on_stall: Callable[[], None], guess: Array | None
) -> tuple[Array, SecondMoment | None]:
    if guess is not None:
        K = problem.step(guess).K
        loop = problem.loop(K)
        if loop.margin() > 0:
            return K, loop
    search = with_neutral_cost(problem) if attempt.neutral else problem
    # With no state weight, the stable modes must get exactly no gain.
    if (len(problem.A) >= LARGE and not attempt.careful) or not problem.Q.any():
        slow, W = slow_part(search)
        if W.size == 0:
            return np.zeros_like(problem.B.T), None
        return stabilize(slow, attempt.backend, attempt.careful, on_stall)[0] @ W.T, None
    return stabilize(search, attempt.backend, attempt.careful, on_stall)


def _classic(problem: Problem, units: Units, options: Options) -> tuple[Verified, Recorder]:
    existence.require_visible_modes(problem)
    recorder = Recorder()
    if options.algorithm == "value-iteration":
        X = value_iteration(problem, options, recorder)
    else:
        inner = Options(method=options.method)

        def solve_dare(lossless: Problem) -> Array:
            return _newton(lossless, inner, lambda: None)[0].step.X

        X = paper_algorithm(problem, units, options, solve_dare, recorder)
    step = problem.step(X)
    return verify(problem, step, problem.loop(step.K, careful=True), polish=False), recorder


def _accuracy_doubts(verified: Verified, options: Options) -> list[str]:
    """The warnings that the answer deserves. Raises if it is no answer at all."""
    error = max(verified.error, verified.sensitivity)
    if not error < max(_HOPELESS, 10 * options.tol):
        raise LinAlgError(f"the best X found has an estimated relative error of {error:.1e}")
    doubts = []
    if verified.sensitivity > _SENSITIVITY_LIMIT:
        doubts.append(
            f"X has an estimated relative error of {error:.1e}, though its residual is "
            f"{verified.residual:.1e}: rounding the data moves it that far. The usual causes are "
            "gamma beside gamma_c, very fast sampling and a barely reachable mode"
        )
    elif verified.error > max(ERROR_LIMIT, 10 * options.tol):
        doubts.append(
            f"X has an estimated relative error of {error:.1e}, though its residual is "
            f"{verified.residual:.1e}: algorithm={options.algorithm!r} got no closer"
        )
    elif verified.gain_error > 10 * _SENSITIVITY_LIMIT:
        doubts.append(
            f"G has an estimated relative error of {verified.gain_error:.1e}: B'XB + R is nearly "
            "singular, as with redundant inputs that R hardly weighs"
        )
    return doubts


def _weight_name(problem: Problem) -> str:
    return "the joint weight [[Q, S], [S', R]]" if checks.is_semidefinite(problem.Q) else "Q"


def _explain(problem: Problem, failure: LinAlgError, definite: bool) -> MareError:
    """The error for a plant that can be stabilized, but was not solved."""
    existence.require_visible_modes(problem)
    existence.require_regular_weight(problem)
    if not definite:
        return ConvergenceError(
            f"no stabilizing solution was found, and there may be none: {_weight_name(problem)} "
            f"is not positive semidefinite ({failure})"
        )
    if isinstance(failure, ConvergenceError):
        return failure
    causes = "gamma beside gamma_c, very fast sampling or a barely reachable mode"
    if not problem.channel.shared:
        causes = "links at or below the rates that the plant needs, or a barely reachable mode"
    if np.linalg.matrix_rank(problem.R) < len(problem.R):
        causes += ". R is singular, which can also leave B'XB + R singular or a pole on the circle"
    return ConvergenceError(
        f"no solution was reached in double precision: {failure}. The usual causes are {causes}"
    )

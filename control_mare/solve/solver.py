"""From a checked problem to a verified solution, or to the error that names the cause."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.linalg import LinAlgError

from .._util import (
    LARGE,
    Array,
    ConvergenceError,
    MareError,
    Names,
    NoSolutionError,
    checks,
    double_precision,
    positive_definite,
)
from ..linalg import Basis, backends
from ..stabilizability import require_stabilizable as require_plant
from .cost_checks import require_regular_weight, require_visible_modes
from .frame import Frame
from .history import History, Recorder, Replay
from .newton import evaluate, newton
from .options import Options
from .problem import Problem
from .small import SMALL, solve_small
from .start import settle_frame, stabilize, stabilize_slow_modes, with_definite_cost
from .value_iteration import value_iteration
from .verify import ERROR_LIMIT, Verified, verify
from .weight_iteration import paper_algorithm

_HOPELESS = 0.05  # an estimated error beyond this is no answer
# A loop that amplifies so much may hide a mode on the unit circle. Newton's method leaves such a
# pole within about the square root of its tolerance of the circle.
NEARLY_MARGINAL = 2e4


class _Attempt(NamedTuple):
    """A way to find the first gain, and the coordinates in which to go on from it."""

    start: str
    backend: str


class Solution(NamedTuple):
    """A verified answer in the coordinates of ``problem``. X, G and omega are in the caller's."""

    problem: Problem
    verified: Verified
    recorder: Recorder
    X: Array
    G: Array
    omega: Array
    doubts: tuple[str, ...] = ()

    @classmethod
    def restore(cls, problem: Problem, verified: Verified, recorder: Recorder) -> Self:
        step = verified.step
        G = problem.restore_gain(step.K) / problem.channel.gammas[:, None]
        X, omega = problem.restore_cost(step.X), problem.restore_weight(step.omega)
        return cls(problem, verified, recorder, X, G, omega)

    def history(self) -> History:
        history = self.recorder.history()
        X = None if history.X is None else self.problem.restore_cost(history.X)
        return replace(history, X=X, omega=self.problem.restore_weight(history.omega))


def solve(given: Problem, options: Options | None = None, guess: Array | None = None) -> Solution:
    """Solve and verify. ``guess`` is a nearby X, which may save the search for a start."""
    options = options or Options()
    given = replace(given, origin=None) if given.origin else given
    with double_precision("solve the equation"):
        definite = checks.is_semidefinite(given.cost if given.has_cross_term else given.Q)
        small = _small(given, options) if definite and takes_small_path(given, options) else None
        solution = small or _general(given, options, guess, definite)
        if not np.isfinite(np.concatenate([solution.X, solution.G, solution.omega], None)).all():
            names = given.names
            raise OverflowError(f"{names.X}, {names.G} or {names.input_weight} overflows")
    return solution


def takes_small_path(problem: Problem, options: Options) -> bool:
    return options.is_default and max(problem.B.shape[-2:]) <= SMALL and problem.channel.memoryless


def _small(given: Problem, options: Options) -> Solution | None:
    """The small path's answer, if that path settles it."""
    found = solve_small(given, given.channel.variance, options.method)
    step, *figures, settled = found.checked
    if not settled:
        return None
    n, plant, cost = len(given.A), found.hewer.plant, found.hewer.cost
    scaled = Problem(
        plant[:, :n], plant[:, n:], cost[:n, :n], cost[n:, n:], cost[:n, n:], given.channel,
        given.names, (given, Frame(Basis(found.states), Basis(found.inputs))),
    )  # fmt: skip
    verified = Verified(step, *map(float, figures))
    if verified.amplification > NEARLY_MARGINAL:
        require_visible_modes(given)
    X, mean_gain, omega = found.restored()
    G = mean_gain / given.channel.gammas[:, None]
    return Solution(scaled, verified, Replay(scaled, found.iterates), X, G, omega)


def _general(given: Problem, options: Options, guess: Array | None, definite: bool) -> Solution:
    names = given.names
    require_stabilizable = cache(lambda: require_plant(given.A, given.B, given.channel, names))
    try:
        if options.algorithm == "newton":
            problem, units = given.balanced()
            warm = None if guess is None else _warm(problem, options, units.states.form(guess))
            solution = warm or _newton(problem, options, require_stabilizable)
        else:
            require_stabilizable()
            solution = _classic(given.balanced()[0], options)
        doubts = _accuracy_doubts(solution.verified, options, names)
    except NoSolutionError:
        raise
    except ValueError as failure:  # which includes LinAlgError
        require_stabilizable()
        raise _explain(given, failure, definite) from None
    if doubts:
        require_stabilizable()
    if doubts or solution.verified.amplification > NEARLY_MARGINAL:
        require_visible_modes(given)
    if not definite:
        doubts.append(
            f"{_weight_name(given)} is not positive semidefinite, which is usually a mistake. "
            f"{names.X} solves the equation and stabilizes, but the cost can be negative"
        )
    return solution._replace(doubts=tuple(doubts))


def _attempts(problem: Problem, method: str | None) -> list[_Attempt]:
    """The usual way, and then the rescues, each beside the kind of plant that needs it."""
    first, last = backends(method)[0], backends(method)[-1]
    # With Q = 0 a stable mode must get no gain at all, which only the first of these ensures.
    usual = "slow modes" if problem.B.size >= LARGE or not problem.Q.any() else "all modes"
    return [
        _Attempt(usual, first),
        _Attempt("whitened", first),  # X is nearly singular: a long delay, or beside gamma_c
        _Attempt("reachable", last),  # a barely reachable mode
        _Attempt("unit cost", last),  # weights that are many orders of magnitude apart
    ]


def _newton(problem: Problem, options: Options, on_stall: Callable[[], None]) -> Solution:
    """The first attempt that is accurate, or else the best."""
    outcomes, failures = [], []
    for attempt in _attempts(problem, options.method):
        try:
            outcome = _attempt(problem, options, attempt, on_stall)
        except NoSolutionError:
            raise
        except ValueError as failure:
            if isinstance(failure, ConvergenceError) and options.maxiter < Options.maxiter:
                raise  # the caller's own limit
            failures.append(failure)
        else:
            if _accurate(outcome.verified, options):
                return outcome
            outcomes.append(outcome)
        on_stall()
    if not outcomes:
        raise failures[0]
    return min(outcomes, key=lambda outcome: outcome.verified.error)


def _attempt(
    problem: Problem, options: Options, attempt: _Attempt, on_stall: Callable[[], None]
) -> Solution:
    careful, recorder = attempt.start not in ("slow modes", "all modes"), Recorder()
    if careful:
        search = with_definite_cost(problem, neutral=attempt.start == "unit cost")
        K, frame = settle_frame(search, attempt.backend, on_stall, attempt.start == "reachable")
        problem = problem.in_frame(frame)
        loop = problem.loop(K, careful)
    else:
        find = stabilize_slow_modes if attempt.start == "slow modes" else stabilize
        K, loop = find(problem, attempt.backend, on_stall)
    start = evaluate(problem, K, loop)
    step, loop = newton(problem, start, None, options, recorder, careful=careful)
    return Solution.restore(problem, verify(problem, step, loop, polish=True), recorder)


def _warm(problem: Problem, options: Options, guess: Array) -> Solution | None:
    """Newton's method from a nearby X, if that is near enough."""
    with suppress(ValueError):
        step, recorder = problem.step(guess), Recorder()
        loop = problem.loop(step.K)
        if loop.margin() > 0:
            step, loop = newton(problem, step, loop, options, recorder, careful=False)
            verified = verify(problem, step, loop, polish=True)
            return (
                Solution.restore(problem, verified, recorder)
                if _accurate(verified, options)
                else None
            )
    return None


def _accurate(verified: Verified, options: Options) -> bool:
    return verified.error <= max(ERROR_LIMIT / 100, options.tol, verified.sensitivity / 100)


def _classic(problem: Problem, options: Options) -> Solution:
    require_visible_modes(problem.given)
    recorder = Recorder()
    if options.algorithm == "value-iteration":
        X = value_iteration(problem, options, recorder)
    else:
        inner = Options(method=options.method)

        def solve_dare(lossless: Problem) -> Array:
            return _newton(replace(lossless, origin=None).balanced()[0], inner, lambda: None).X

        X = paper_algorithm(problem, options, solve_dare, recorder)
    step = problem.step(X)
    loop = problem.loop(step.K, careful=True)
    return Solution.restore(problem, verify(problem, step, loop, polish=False), recorder)


def _accuracy_doubts(verified: Verified, options: Options, names: Names) -> list[str]:
    """The warnings that the answer deserves. Raises if it is no answer at all."""
    error = float(np.max([verified.error, verified.sensitivity]))
    if not error < max(_HOPELESS, 10 * options.tol):
        raise LinAlgError(f"the best {names.X} has an estimated relative error of {error:.1e}")
    limit = max(ERROR_LIMIT, 10 * options.tol)
    doubt = (
        f"{names.X} has an estimated relative error of {error:.1e}, though its residual is "
        f"{verified.residual:.1e}"
    )
    if verified.sensitivity > ERROR_LIMIT:
        return [f"{doubt}: rounding the data moves it that far. {_usual_causes(names)}"]
    if verified.error > limit:
        return [f"{doubt}: algorithm={options.algorithm!r} got no closer"]
    if not verified.gain_error <= 10 * limit:
        return [
            f"{names.G} has an estimated relative error of {verified.gain_error:.1e}. The usual "
            f"cause is that {names.input_weight} is nearly singular, as with redundant "
            f"{names.input}s and a small {names.R}"
        ]
    return []


def _usual_causes(names: Names, shared: bool = True) -> str:
    rate = f"{names.gamma} beside gamma_c" if shared else "links that lose too many packets"
    return f"The usual causes are {rate}, very fast sampling and a barely {names.reachable} mode"


def _weight_name(problem: Problem) -> str:
    Q, R, S = problem.names.Q, problem.names.R, problem.names.S
    joint = f"the joint weight [[{Q}, {S}], [{S}', {R}]]"
    return joint if checks.is_semidefinite(problem.Q) else Q


def _explain(problem: Problem, failure: ValueError, definite: bool) -> MareError:
    """The error for a plant that can be stabilized, but was not solved."""
    require_visible_modes(problem)
    require_regular_weight(problem)
    if not definite:
        return ConvergenceError(
            f"no stabilizing solution was found, and there may be none: {_weight_name(problem)} "
            f"is not positive semidefinite ({failure})"
        )
    if isinstance(failure, ConvergenceError):
        return failure
    names = problem.names
    causes = _usual_causes(names, problem.channel.shared)
    if not positive_definite(problem.R):
        causes += (
            f". {names.R} is singular, which can also leave {names.input_weight} singular or a "
            "pole on the circle"
        )
    return ConvergenceError(f"no solution was reached in double precision: {failure}. {causes}")

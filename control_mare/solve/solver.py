"""From a checked problem to a verified solution, or to the error that names the cause."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._util import LARGE, Array, ConvergenceError, NoSolutionError, double_precision
from ..jump import JumpLoop
from ..linalg import backends
from .cost_checks import NEARLY_MARGINAL, require_visible_modes
from .coupled import first_coupled_step
from .doubts import (
    accuracy_doubts,
    discount_doubts,
    early_stop_doubts,
    explain,
    gain_fault,
    indefinite_doubts,
    naming_discount,
    require_proved,
    too_loose,
)
from .equation import FactoredEquation
from .existence import require_possible
from .history import Recorder
from .link_states import cost_from_rest, packet_gain
from .newton import evaluate, newton
from .options import Options
from .problem import Problem
from .q_function import Step
from .small import solve_small, takes_small_path
from .solution import Solution
from .start import settle_frame, stabilize, stabilize_slow_modes, with_definite_cost
from .value_iteration import value_iteration
from .verify import ERROR_LIMIT, Verified, verify
from .weight_iteration import paper_algorithm


class _Attempt(NamedTuple):
    """A way to find the first gain, and the coordinates in which to go on from it."""

    start: str
    backend: str


class _Outcome(NamedTuple):
    """Where an iteration ended, with a gain that is proved to stabilize."""

    problem: Problem  # in the iteration's own coordinates
    verified: Verified
    recorder: Recorder

    def is_accurate(self, options: Options) -> bool:
        found = self.verified
        return found.error <= max(ERROR_LIMIT / 100, options.tol, found.sensitivity / 100)

    def solution(self, given: Problem, doubts: tuple[str, ...] = ()) -> Solution:
        problem, found, recorder = self
        step, gain = found.step, found.step.K / problem.channel.gammas[:, None]
        X, G = problem.restore_cost(step.X), problem.restore_gain(gain)
        if given.is_coupled:
            X, G, omega = cost_from_rest(given, problem, X), packet_gain(given, problem, G), given.R
        else:
            omega = problem.restore_weight(step.omega)
        figures = found.residual, len(recorder), found.amplification
        return Solution(X, G, omega, *figures, problem, gain, recorder, doubts)


def solve(given: Problem, options: Options | None = None, guess: Array | None = None) -> Solution:
    """Solve and verify. ``guess`` is a nearby X, which may save the search for a start."""
    if given.discount == 1:
        return _solve(given, options or Options(), guess)
    with naming_discount(given):
        solution = _solve(given, options or Options(), guess)
    return solution._replace(doubts=(*solution.doubts, *discount_doubts(solution)))


@double_precision("solve the equation")
def _solve(given: Problem, options: Options, guess: Array | None = None) -> Solution:
    given = replace(given, origin=None) if given.origin else given
    solution = _small(given, options) or _general(given, options, guess)
    if not np.isfinite(np.concatenate([solution.X, solution.G, solution.omega], None)).all():
        names = given.names
        raise OverflowError(f"{names.X}, {names.G} or {names.input_weight} overflows")
    return solution


def _small(given: Problem, options: Options) -> Solution | None:
    """The small path's answer, if that path settles it."""
    if takes_small_path(given, options) and given.has_semidefinite_cost:
        with suppress(LinAlgError):
            solution, settled = solve_small(
                given, given.channel.gammas, given.variance, options.method
            )
            return solution if settled else None
    return None


def _general(given: Problem, options: Options, guess: Array | None) -> Solution:
    names, require_stabilizable = given.names, cache(lambda: require_possible(given))
    try:
        if given.is_coupled or options.algorithm != "newton":
            require_stabilizable()
            outcome = (_coupled if given.is_coupled else _classic)(given, options)
        else:
            problem, units = given.balanced()
            warm = None if guess is None else _warm(problem, options, units.states.form(guess))
            outcome = warm or _best_attempt(problem, options, require_stabilizable)
        verified = outcome.verified
        doubts = accuracy_doubts(verified, options, given)
    except NoSolutionError:
        raise
    except ValueError as failure:  # which includes LinAlgError
        require_stabilizable()
        if options.is_loose and not isinstance(failure, ConvergenceError):
            _solve(given, Options(method=options.method))  # raises if tol is not the cause
            raise ConvergenceError(f"{too_loose(options)}: {failure}") from None
        raise explain(given, failure) from None
    fault = gain_fault(verified, given)
    if doubts or fault:
        require_stabilizable()
    if doubts or fault or verified.amplification > NEARLY_MARGINAL:
        require_visible_modes(given)
    if (doubts or fault) and options.is_loose:
        # Far from the solution, the estimates cannot tell a hard problem from an early stop.
        own = _solve(given, Options(method=options.method)).doubts
        return outcome.solution(given, (*early_stop_doubts(verified, options, names), *own))
    if fault and not options.any_gain:
        raise ConvergenceError(fault)
    return outcome.solution(given, (*doubts, *indefinite_doubts(given)))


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


def _best_attempt(problem: Problem, options: Options, on_stall: Callable[[], None]) -> _Outcome:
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
            if outcome.is_accurate(options):
                return outcome
            outcomes.append(outcome)
        on_stall()
    if not outcomes:
        raise failures[0]
    return min(outcomes, key=lambda outcome: outcome.verified.error)


def _attempt(
    problem: Problem, options: Options, attempt: _Attempt, on_stall: Callable[[], None]
) -> _Outcome:
    if careful := attempt.start not in ("slow modes", "all modes"):
        search = with_definite_cost(problem, neutral=attempt.start == "unit cost")
        K, frame = settle_frame(search, attempt.backend, on_stall, attempt.start == "reachable")
        problem = problem.in_frame(frame)
        loop = problem.loop(K, careful)
    else:
        find = stabilize_slow_modes if attempt.start == "slow modes" else stabilize
        K, loop = find(problem, attempt.backend, on_stall)
    return _newton(problem, evaluate(problem, K, loop), options, careful=careful)


def _warm(problem: Problem, options: Options, guess: Array) -> _Outcome | None:
    """Newton's method from a nearby X, if that is near enough."""
    with suppress(ValueError):
        step = problem.step(guess)
        if (loop := problem.loop(step.K)).margin() > 0:
            outcome = _newton(problem, step, options, loop)
            return outcome if outcome.is_accurate(options) else None
    return None


def _coupled(given: Problem, options: Options) -> _Outcome:
    def lossless(problem: Problem) -> Solution:
        # Losses change what the cost sees, so it may be degenerate on a perfect link alone.
        return _solve(problem.lossless(problem.R), replace(options, any_gain=True))

    return _newton(*first_coupled_step(given, lossless), options, careful=True)


def _newton(
    problem: Problem, step: Step, options: Options, loop: Any = None, careful: bool = False
) -> _Outcome:
    step, loop = newton(problem, step, loop, options, recorder := Recorder(), careful=careful)
    return _verified(problem, step, loop, recorder, polish=True)


def _classic(given: Problem, options: Options) -> _Outcome:
    def solve_dare(lossless: Problem) -> Array:
        scaled = replace(lossless, origin=None).balanced()[0]
        found = _best_attempt(scaled, Options(method=options.method), lambda: None)
        return found.problem.restore_cost(found.verified.step.X)

    require_visible_modes(given)
    problem, recorder = given.balanced()[0], Recorder()
    if options.algorithm == "value-iteration":
        step = problem.step(value_iteration(problem, options, recorder))
    else:
        step = problem.step(paper_algorithm(problem, options, solve_dare, recorder))
    return _verified(problem, step, problem.loop(step.K, careful=True), recorder, polish=False)


def _verified(
    problem: Problem, step: Step, loop: JumpLoop, recorder: Recorder, polish: bool
) -> _Outcome:
    """The step as an answer, given a loop near its own. Raises LinAlgError if it is none."""
    verified = verify(FactoredEquation(problem, loop), step, polish=polish)
    verified = verified.worst() if problem.is_coupled else verified
    require_proved(verified, problem.names)
    return _Outcome(problem, verified, recorder)

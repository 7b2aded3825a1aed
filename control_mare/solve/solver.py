"""From a checked problem to a verified solution, or to the error that names the cause."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.linalg import LinAlgError

from .._util import (
    Array,
    ConvergenceError,
    MareError,
    NoSolutionError,
    double_precision,
    symmetric,
)
from ..jump import JumpLoop
from ..stabilizability import gamma_bounds, stabilizable_modes
from . import doubts
from .cost_checks import NEARLY_MARGINAL, require_visible_modes
from .cost_iteration import newton, value_iteration
from .coupled import first_coupled_step
from .existence import require_possible
from .history import Recorder
from .link_states import cost_from_rest, packet_gain
from .options import Options
from .problem import Problem
from .q_function import Step
from .small import solve_small, takes_small_path
from .start import RESCUES, first_step
from .verify import DEGENERATE, ERROR_LIMIT, Solution, Verified, verify_problem
from .weight_iteration import WeightIteration

_Found = tuple[Solution, Verified]  # with a gain that is proved to stabilize


def solve(given: Problem, options: Options | None = None, guess: Array | None = None) -> Solution:
    """Solve and verify. ``guess`` is a nearby X, which may save the search for a start."""
    if given.discount == 1:
        return _solve(given, options or Options(), guess)
    try:
        solution = _solve(given, options or Options(), guess)
    except MareError as error:
        error.args = (
            f"{error}. Modes and rates here are those of the discounted plant, whose matrices are "
            f"multiplied by the root of discount = {given.discount:.10g}",
        )
        raise
    return solution._replace(doubts=(*solution.doubts, *doubts.about_discount(solution)))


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
            link = given.channel
            found, settled = solve_small(given, link.gammas, link.variance, options.method)
            return found if settled else None
    return None


def _general(given: Problem, options: Options, guess: Array | None) -> Solution:
    """Any problem. The proofs that none exists take long, so they wait for a sign of trouble."""
    require_stabilizable = cache(partial(require_possible, given))
    try:
        if given.is_coupled or options.algorithm != "newton":
            require_stabilizable()
            solution, verified = (_coupled if given.is_coupled else _classic)(given, options)
        else:
            solution, verified = _best_start(given, options, guess, require_stabilizable)
        inaccurate = doubts.about_accuracy(verified, options, given)
    except NoSolutionError:
        raise
    except ValueError as failure:  # which includes LinAlgError
        require_stabilizable()
        if options.is_loose and not isinstance(failure, ConvergenceError):
            _solve(given, Options(method=options.method))  # raises if tol is not the cause
            raise ConvergenceError(f"{doubts.too_loose(options)}: {failure}") from None
        raise doubts.explain(given, failure) from None
    fault = doubts.gain_fault(verified, given)
    if inaccurate or fault:
        require_stabilizable()
    if inaccurate or fault or verified.amplification > NEARLY_MARGINAL:
        require_visible_modes(given)
    if (inaccurate or fault) and options.is_loose:
        # Far from the solution, the estimates cannot tell a hard problem from an early stop.
        own = _solve(given, Options(method=options.method)).doubts
        return solution._replace(doubts=(*doubts.about_tol(verified, options, given), *own))
    if fault and not options.any_gain:
        raise ConvergenceError(fault)
    return solution._replace(doubts=(*inaccurate, *doubts.about_weights(given)))


def _best_start(
    given: Problem, options: Options, guess: Array | None, on_trouble: Callable[[], None]
) -> _Found:
    """Newton's method from one start after another: the first accurate answer, or else the best."""
    scaled, units = given.balanced()
    if guess is not None:
        with suppress(ValueError):
            step = scaled.step(units.states.form(guess))
            if (loop := scaled.loop(step.K)).margin() > 0:
                found = _newton(scaled, step, options, loop=loop)
                if _is_accurate(found[1], options):
                    return found
    answers, failures = [], []
    for rescue in None, *RESCUES:
        try:
            problem, step = first_step(scaled, options.method, rescue)
            found = _newton(problem, step, options, careful=rescue is not None)
            if _is_accurate(found[1], options):
                return found
            answers.append(found)
        except ValueError as failure:
            if isinstance(failure, ConvergenceError) and options.maxiter < Options.maxiter:
                raise  # the caller's own limit
            failures.append(failure)
        on_trouble()
    if not answers:
        raise failures[0]
    return min(answers, key=lambda found: found[1].error)


def _is_accurate(verified: Verified, options: Options) -> bool:
    """Whether other coordinates could do no better, for X or for a nearly singular B'XB + R."""
    enough = max(ERROR_LIMIT / 100, options.tol, verified.sensitivity / 100)
    return verified.error <= enough and (verified.weight_error < DEGENERATE or options.any_gain)


def _newton(
    problem: Problem,
    step: Step,
    options: Options,
    loop: JumpLoop | None = None,
    careful: bool = False,
) -> _Found:
    step, loop = newton(problem, step, loop, options, recorder := Recorder(), careful=careful)
    return _answer(problem, verify_problem(problem, step, loop, polish=True), recorder)


def _coupled(given: Problem, options: Options) -> _Found:
    def lossless(problem: Problem) -> Solution:
        # Losses change what the cost sees, so it may be degenerate on a perfect link alone.
        return _solve(problem.lossless(problem.R), replace(options, any_gain=True))

    solution, verified = _newton(*first_coupled_step(given, lossless), options, careful=True)
    states = solution.problem
    X, G = cost_from_rest(given, states, solution.X), packet_gain(given, states, solution.G)
    return solution._replace(X=X, G=G, omega=given.R), verified


def _classic(given: Problem, options: Options) -> _Found:
    """The paper's iterations or the textbook's, whose answer is checked but not improved."""
    require_visible_modes(given)
    (problem, units), recorder = given.balanced(), Recorder()

    def dare(omega: Array) -> Array:
        lossless = replace(problem.lossless(omega), origin=None)
        return _best_start(lossless, Options(method=options.method), None, lambda: None)[0].X

    if options.algorithm == "value-iteration":
        step = value_iteration(problem, options, recorder)
    else:
        last = WeightIteration(
            problem.R, problem.channel, units.inputs.T, options,
            lambda omega: symmetric(problem.lossless(omega).q_function(dare(omega))),
            problem.relative, lambda: gamma_bounds(stabilizable_modes(given.A, given.B)).gamma_bar,
            recorder,
        ).run()  # fmt: skip
        step = problem.step(dare(last.omega))
    loop = problem.loop(step.K, careful=True)
    return _answer(problem, verify_problem(problem, step, loop, polish=False), recorder)


def _answer(problem: Problem, verified: Verified, recorder: Recorder) -> _Found:
    """The verified step in the caller's coordinates. Raises LinAlgError if it is no answer."""
    doubts.require_proved(verified, problem.names)
    step, back = verified.step, problem.way_back
    gain, history = step.K / problem.channel.gammas[:, None], partial(recorder.history, back)
    X, G, omega = back.states.form(step.X), back.gain(gain), back.inputs.form(step.omega)
    figures = verified.residual, len(recorder), verified.amplification
    return Solution(X, G, omega, *figures, problem, gain, history), verified

"""The warnings that a verified answer deserves, and the error for one that was not reached."""

import numpy as np
from numpy.linalg import LinAlgError

from .._util import (
    EPS,
    ConvergenceError,
    MareError,
    Names,
    checks,
    double_precision,
    positive_definite,
)
from ..jump import proved_margin, stability
from ..linalg import dense
from .cost_checks import require_regular_weight, require_visible_modes
from .options import Options
from .problem import Problem
from .verify import DEGENERATE, ERROR_LIMIT, WRONG, Solution, Verified

_HOPELESS = 0.05  # if rounding the data moves X or the gain this far, they decide neither
_SINGULAR = 0.3  # a solve with this relative error has no correct digit


def require_proved(verified: Verified, names: Names) -> None:
    """Raise LinAlgError unless the gain is defined, and proved to stabilize."""
    if not verified.proved:
        raise LinAlgError("the gain that was found could not be proved mean-square stabilizing")
    M = verified.step.M
    if not EPS * np.max(dense.condition(M, dense.inverse(M))) < _SINGULAR:
        raise LinAlgError(
            f"{names.input_weight} is singular to working precision; a larger {names.R} would "
            "cure that"
        )


def gain_fault(verified: Verified, problem: Problem) -> str | None:
    """Why this gain, although it stabilizes, may not be the optimal one."""
    names = problem.names
    if not verified.weight_error < DEGENERATE:
        return (
            f"{names.G} is not determined, since {names.input_weight} cannot be told from "
            f"singular. Make {names.R} larger and positive definite"
        )
    # With a price on every input, only a mode that the cost does not see can stay on the circle.
    regular = positive_definite(problem.R) and problem.has_semidefinite_cost
    if not (regular or verified.margin_error < DEGENERATE):
        return (
            "a stabilizing solution may not exist: the optimal loop cannot be told from one with "
            "a pole on the unit circle. The usual cause is a singular cost; make "
            f"{names.Q} and {names.R} larger and positive definite"
        )
    if not verified.gain_error < _HOPELESS:
        return _gain_error(verified, names)
    return None


def about_accuracy(verified: Verified, options: Options, problem: Problem) -> list[str]:
    """The warnings that say how many digits are right. Raises if too few are."""
    names = problem.names
    distance, sensitivity = verified.error, verified.sensitivity
    error, asked = np.maximum(distance, sensitivity), 10 * options.tol
    if not (distance < max(WRONG, asked) and error < max(_HOPELESS, asked)):
        raise LinAlgError(f"the best {names.X} has an estimated relative error of {error:.1e}")
    limit = max(ERROR_LIMIT, asked)
    doubt = (
        f"{names.X} has an estimated relative error of {error:.1e}, though its residual is "
        f"{verified.residual:.1e}"
    )
    if sensitivity > ERROR_LIMIT:
        return [f"{doubt}: rounding the data moves it that far. {_usual_causes(problem)}"]
    if distance > limit:
        return [f"{doubt}: algorithm={options.algorithm!r} got no closer"]
    if not verified.gain_error <= 10 * limit:
        return [_gain_error(verified, names)]
    if not verified.margin_error < DEGENERATE:
        return [
            f"{names.G} stabilizes, but a pole is so near the unit circle that rounding the data "
            f"moves its margin. Give that mode more {names.weight}"
        ]
    return []


def _gain_error(verified: Verified, names: Names) -> str:
    return (
        f"{names.G} has an estimated relative error of {verified.gain_error:.1e}. The "
        f"usual cause is that {names.input_weight} is nearly singular, as with redundant "
        f"{names.input}s and a small {names.R}"
    )


def about_weights(problem: Problem) -> list[str]:
    if problem.has_semidefinite_cost:
        return []
    return [
        f"{_weight_name(problem)} is not positive semidefinite, which is usually a mistake. "
        f"{problem.names.X} solves the equation and stabilizes, but the cost can be negative"
    ]


def about_discount(solution: Solution) -> list[str]:
    """The warning for a discounted gain whose loop, without the discount, is not stable."""
    problem = solution.problem
    with double_precision("check the discounted gain"):
        loop = problem.discounted(1.0).jump_loop(problem.channel.gammas[:, None] * solution.gain)
        if proved_margin(loop) > 0:
            return []
        radius = stability(loop).radius
    return [
        f"{problem.names.G} does not stabilize the plant: the second moment is multiplied by "
        f"{radius:.6g} in each step, which discount = {problem.discount:.10g} hides from the cost. "
        "Use a discount nearer to 1"
    ]


def too_loose(options: Options) -> str:
    return f"tol = {options.tol:g} is too loose for algorithm={options.algorithm!r}"


def about_tol(verified: Verified, options: Options, problem: Problem) -> list[str]:
    """The warning for an answer that is much further off than the caller's tol."""
    names, limit = problem.names, max(ERROR_LIMIT, 10 * options.tol)
    if verified.error <= limit and verified.gain_error <= 10 * limit:
        return []
    doubt = (
        f"{names.X} has an estimated relative error of {verified.error:.1e}, and {names.G} of "
        f"{verified.gain_error:.1e}: {too_loose(options)}"
    )
    if not verified.gain_error <= max(_HOPELESS, 10 * limit):
        raise ConvergenceError(doubt)
    return [doubt]


def _usual_causes(problem: Problem) -> str:
    names, rate = problem.names, "links that lose too many packets"
    if problem.is_coupled:
        rate = f"bursts of {names.gamma} at the limit of what the plant can bear"
    elif problem.channel.shared:
        rate = f"{names.gamma} beside gamma_c"
    return f"The usual causes are {rate}, very fast sampling and a barely {names.reachable} mode"


def _weight_name(problem: Problem) -> str:
    Q, R, S = problem.names.Q, problem.names.R, problem.names.S
    joint = f"the joint weight [[{Q}, {S}], [{S}', {R}]]"
    return joint if checks.is_semidefinite(problem.Q) else Q


def explain(problem: Problem, failure: ValueError) -> MareError:
    """The error for a plant that can be stabilized, but was not solved."""
    require_visible_modes(problem)
    require_regular_weight(problem)
    if not problem.has_semidefinite_cost:
        return ConvergenceError(
            f"no stabilizing solution was found, and there may be none: {_weight_name(problem)} "
            f"is not positive semidefinite ({failure})"
        )
    if isinstance(failure, ConvergenceError):
        return failure
    names = problem.names
    causes = _usual_causes(problem)
    if problem.noise:
        causes += ", or multiplicative noise at the limit of what the plant can bear"
    if not positive_definite(problem.R):
        causes += (
            f". {names.R} is singular, which can also leave {names.input_weight} singular or a "
            "pole on the circle"
        )
    return ConvergenceError(f"no solution was reached in double precision: {failure}. {causes}")

"""From a model to its solution, and to a gain that is safe on the plants that fit the data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
from numpy.linalg import LinAlgError

from .._util import Array, DataError, NoSolutionError
from ..solve import Options, Problem, Solution, solve
from ..stabilizability import require_enough_packets
from .experiment import rounding_doubts
from .fit import DRAWS, Fit, generic_rates
from .least_squares import deviations, spread
from .rivals import closed_loop, most_sensor_noise
from .selection import Model, refusal

_RISK = 0.01  # the share of the drawn plants that a safe gain may fail on
_GUARDED_RISK = 0.2  # the same of those drawn under sensor noise, of which the log shows no sign
_GUARD_DRAWS = 40
_CAUTIONS = 2, 4, 8, 16, 32, 64, 128  # factors on the fit's covariance
_LONGER = 1, 2, 5, 10, 30, 100  # factors on the length of a log, that a refusal may advise


def solve_model(model: Model, problem: Problem, options: Options) -> Solution:
    """The solution. That there is none is claimed only where the data prove it."""
    fit, channel, doubts = model.fit, problem.channel, list(model.doubts)
    try:
        if channel.shared and problem.discount == 1 and not fit.gamma_c.doubts:
            require_enough_packets(float(channel.gammas[0]), fit.gamma_c.value)  # Step 5
        return solve(problem, options)
    except NoSolutionError as error:
        if fit.regression.exact and not model.rejected:
            # With no solution to measure the rounding by, Q stands in: the cost-to-go is no less.
            if not (doubts := rounding_doubts(fit, problem.Q, problem.R)):
                raise
        elif not model.rejected:
            # Independent links do no better than one that delivers whenever any of them does.
            gamma = channel.gammas[0] if channel.shared else 1 - np.prod(1 - channel.gammas)
            low, high = np.quantile(generic_rates(fit.draw(DRAWS) * problem.discount**0.5), [0, 1])
            if gamma < low:
                error.args = (f"{error}. The data put gamma_c between {low:.4g} and {high:.4g}",)
                raise
        raise DataError(
            f"the data cannot show whether a solution exists. On their fit, {error}. "
            + "; also, ".join(["Record more, or improve the link", *doubts])
        ) from None


class Safety:
    """Whether a gain stabilizes the plants that fit the data."""

    def __init__(self, model: Model, problem: Problem, G: Array) -> None:
        """G is the plain gain."""
        steps = model.steps()
        self._model, self._posed, self._plain, self._estimate = model, problem, G, steps[0]
        self._errors, self._problem = deviations(steps[1:], DRAWS), problem.discounted(1.0)
        if not self._holds(steps[:1], G):  # as a discount allows, which has a warning of its own
            self._problem = problem

    def _holds(self, steps: Array, G: Array, risk: float = _RISK) -> bool:
        """Whether the gain stabilizes all of these plants, but for this share."""
        loops = (closed_loop(self._model.fit.regression, step, self._problem, G) for step in steps)
        failures = (loop for loop in loops if loop.margin() <= 0)
        return not any(islice(failures, int(risk * len(steps)), None))

    def passes(self, G: Array) -> bool:
        model, fit = self._model, self._model.fit
        if any(rival.cost(fit, self._problem, G) == np.inf for rival in model.rivals):
            return False
        guarded = not model.guarded or any(
            self._holds(steps, G, _GUARDED_RISK) for steps in self._under_sensor_noise()
        )
        return guarded and self._holds(self._estimate + self._errors, G)

    def _under_sensor_noise(self) -> Iterator[Array]:
        """Frisch's bound and "iv" both limit its effect, and the tighter one counts."""
        regression = self._model.fit.regression
        yield most_sensor_noise(regression).plant + self._errors[:_GUARD_DRAWS]
        with suppress(DataError):
            yield Fit(regression, "iv").draw(_GUARD_DRAWS)[:, None]

    def safe_gain(self, X: Array) -> tuple[Array, int]:
        """The plain gain if it is safe, or else a cautious one, and its factor of caution.

        A cautious gain takes that multiple of the fit's covariance as multiplicative noise.
        """
        model, problem = self._model, self._posed
        if self.passes(self._plain):
            return self._plain, 0
        terms = spread(model.steps()[1:, 0])
        with suppress(LinAlgError):  # no gain bears so much noise
            for caution in () if model.rejected else _CAUTIONS:
                noise = (*problem.noise, *(caution * problem.discount) ** 0.5 * terms)
                solution = solve(replace(problem, noise=noise), guess=X)
                if self.passes(solution.G):
                    return solution.G, caution
                X = solution.X
        raise refusal(f"no safe gain was found: the best one {self.weakness()}", model.estimator)

    def weakness(self) -> str:
        """Where the plain gain fails, and what would help."""
        # The fit's error falls with the root of the length of the log.
        estimate, errors, G = self._estimate, self._errors, self._plain
        enough = (k for k in _LONGER if self._holds(estimate + errors / k**0.5, G))
        if (factor := next(enough, None)) == 1:
            return (
                "can fail if the measurements have sensor noise, which these data cannot rule out. "
                "Record several times as much, in long episodes"
            )
        return (
            f"fails on over {_RISK:.0%} of the plants that fit the data. Record "
            f"{factor or f'over {_LONGER[-1]}'} times as much, or explore more strongly"
        )

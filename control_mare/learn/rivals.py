"""Other models that the data allow, or favour. A gain must do about as well on them as on the fit.

Every real plant is a little nonlinear, and has a few more states, so a long log rejects any model.
What matters is whether the difference changes the answer.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from .._util import TINY, Array, DataError, symmetric
from ..jump import SecondMoment
from ..solve import Problem, solve
from .experiment import SIGNIFICANCE, delay, delayed
from .fit import Fit
from .least_squares import lengths, regress, unexplained, whitening
from .regression import Regression
from .residuals import Residuals

_TOLERANCE = 0.2  # on the gain's cost
_NONLINEAR = 0.3  # the same between small and large motions, of which the fit is a fair mean
_SHRINKAGE = 0.002  # of the whole log, that the fit to a half takes in case that half lacks motion

_BENT = (
    "a linear model does not fit: small and large values of {!r} follow different ones. Record "
    "smaller motions about one operating point"
)
_CHANGING = (
    "one linear model does not fit the whole log: its two halves follow different ones. The plant "
    "changes, or is not linear. Learn from a shorter part"
)

Pose = Callable[[Fit], Problem]  # the caller's weights and link, around a fitted plant


class Rival(NamedTuple):
    regression: Regression  # which may have more lags than that of the fit
    plant: Array
    fault: str  # the message if it disagrees
    tolerance: float = _TOLERANCE

    def cost(self, fit: Fit, problem: Problem, G: Array, from_inputs: bool = True) -> float:
        """That of a gain on the fit's state, or inf if it does not stabilize this plant."""
        short, long = fit.regression, self.regression
        outputs, inputs = short.p * short.depth, short.p * long.depth
        seen = np.eye(long.n)[np.r_[:outputs, inputs : inputs + short.n - outputs]]
        if (loop := closed_loop(long, self.plant[None], problem, G @ seen)).margin() <= 0:
            return np.inf
        K, units = problem.channel.gammas[:, None] * G, long.units[0]
        stage = symmetric(problem.stage_cost(K, problem.R * (1 + problem.channel.variance)))
        S = loop.solve((seen * units).T @ stage @ (seen * units))
        starts = self.plant[:, long.n :] * short.units[1] if from_inputs else short.all.x.T
        return float(np.vdot(starts / units[:, None], S @ (starts / units[:, None])))

    def mismatch(self, fit: Fit, pose: Pose) -> float:
        """The relative difference in the cost of the fit's gain, as a share of the tolerance."""
        # A longer memory has no state in common with the fit, so both start from an input.
        longer, itself = self.regression.n > fit.regression.n, Rival(fit.regression, fit.plant, "")
        try:
            G = solve(problem := pose(fit)).G
            own, other = (model.cost(fit, problem, G, longer) for model in (itself, self))
        except LinAlgError:
            return np.inf
        return 0.0 if other == own else abs(other - own) / (own * self.tolerance + TINY)


def with_step(problem: Problem, step: Array) -> Problem:
    """The problem on another plant: a stack of its [A B] and of each term of its noise."""
    plant, *noise = step * problem.discount**0.5
    return replace(problem, A=plant[:, : len(plant)], B=plant[:, len(plant) :], noise=tuple(noise))


def closed_loop(regression: Regression, step: Array, problem: Problem, G: Array) -> SecondMoment:
    """The gain's loop on such a plant, in the units of the log."""
    x, u = regression.units
    K = problem.channel.gammas[:, None] * G * x / u[:, None]
    return with_step(problem, step * np.concatenate([x, u]) / x[:, None]).loop(K)


def longer_memory(residuals: Residuals) -> Rival:
    """A model with more lags, which has room for a delay, a missing state and any noise."""
    regression, lag = residuals.regression, delay(residuals)
    lags = max(regression.depth + regression.memory, (lag or 0) + 1)
    record, given = regression.given._with(lags=lags), regression.record.lags
    cause = f"lags={given} is too few" if given else "a state may be missing"
    fault = (
        f"a linear model does not fit: older samples change the gain's cost, so {cause}. Use the "
        f"outputs, with lags={lags + 1 if given else lags} or more"
    )
    fault = delayed(lag) if lag and not given else fault
    if len(record) < 2 * lags * record._table.shape[1]:
        raise DataError(f"{fault}, from a longer log")
    longer = Regression(record)
    return Rival(longer, Fit(longer).plant, fault)


def halves(plain: Residuals, chosen: Residuals) -> Iterator[Rival]:
    """Fits to small and large motions, and to early and late ones, where they clearly differ."""
    # A nonlinearity passes for coloured noise, whose instruments are too weak to show it.
    residuals, regression = plain if chosen.fit.estimator == "inputs" else chosen, plain.regression
    first = int(regression.fits_offset)
    newest = residuals.predicted[:, np.r_[first : first + regression.p, -regression.m : 0]]
    z, late = newest / lengths(newest), np.arange(len(newest)) > len(newest) / 2
    small = np.abs(z) < np.median(np.abs(z), axis=0)
    terms = [np.c_[v * part, v**2, v**3] for v, part in zip(z.T, small.T, strict=True)]
    terms.append(np.c_[plain.data.base, z] * late[:, None])
    faults = [(_BENT.format(name), _NONLINEAR) for name in regression.names]
    faults.append((_CHANGING, _TOLERANCE))
    for part, extra, fault in zip([*small.T, late], terms, faults, strict=True):
        if residuals.p_value(extra) < SIGNIFICANCE:
            for half in part, ~part:
                H = residuals.basis * (half + _SHRINKAGE)[:, None]
                change = regress(H.T @ residuals.errors, H.T @ residuals.z).T
                yield Rival(regression, regression.plant(chosen.fit.coefficients + change), *fault)


def most_sensor_noise(regression: Regression) -> Rival:
    """The fit if as much of the error as possible comes from the sensors: Frisch's bound."""
    data = regression.all
    columns = np.hstack([data.target, data.regressors])
    size, p, first = lengths(columns), regression.p, regression.p + regression.fits_offset
    errors = np.sum(unexplained(data.target, data.regressors) ** 2, axis=0) * regression.noisy
    noise = np.zeros(len(size))
    noise[:p] = noise[first : first + p] = errors
    # Scale the noise until the measurements, without it, obey an exact relation.
    gram, noise = (columns / size).T @ (columns / size), noise / size**2
    white = whitening(columns / size)
    gram -= np.diag(noise) / np.linalg.eigvalsh(white.T * noise @ white)[-1]
    coefficients = np.linalg.lstsq(gram[p:, p:], gram[p:, :p])[0].T * size[:p, None] / size[p:]
    fault = (
        "the episodes are too short to test for sensor noise, which would change the gain. Record "
        "longer ones, or pass estimator='pairs' if the states are measured exactly"
    )
    return Rival(regression, regression.plant(coefficients), fault)

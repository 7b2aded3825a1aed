"""The rate at which logged commands arrived, from the shape of the errors along B.

Least squares finds the mean effect D of a command. If a share gamma of them arrives, the error is
-D after a loss, and c D otherwise, with c = 1 / gamma - 1. A noisy actuator gives errors of the
same variance, so the two are told apart by their likelihoods: losses have two humps.
"""

import numpy as np
from scipy.optimize import minimize_scalar

from .._util import Array, DataError
from .least_squares import size_weights, unexplained, whitening
from .residuals import Residuals

_CLEAR = 2.5  # Vuong's statistic, where a score test would give 3.5 to 5 standard deviations
_SURE = 4.0  # the same, which is asked where the errors are far from normal anyway
_LIKELIER = 1.5  # the same, by which losses or a noisy actuator must beat the other
_SAY = 4.0  # the most that one sample adds to a log-likelihood ratio, in case it is an outlier
_LEAST_LOSS = 0.01  # a smaller share moves no gain, and heavy tails can mimic it
_RATE_ERROR = 0.05  # how far, relatively, a stated rate may lie from the one that the errors show
_BLUR = 0.02  # of the variance of losses, by which the fit's own error widens their two humps
_APART = 5.0  # standard deviations between humps; those that mimic uniform noise are 3.5 apart
_LARGEST = 0.05  # of the samples are left out, as they would decide if the noise grew with them

_REMEDIES = {  # for each thing that a driver may apply in place of a lost command
    "zero": "Give read_log the column arrived=, or say gamma={:.3g} on the data",
    "u0": "The operating point's input seems to take their place. Subtract that point from the log",
    "hold": "The last input seems to be held. Give read_log arrived=, with on_loss='hold'",
}


class _Losses:
    """The likelihood of the errors, if these inputs were lost together at the likeliest rate."""

    def __init__(self, inputs: list[int], driver: str, errors: Array, effects: Array) -> None:
        self.inputs, self.driver, self.c = inputs, driver, 0.0
        # In these coordinates the errors are white, and the effects uncorrelated.
        white = whitening(errors) * len(errors) ** 0.5
        self.power, axes = np.linalg.eigh(white.T @ effects.T @ effects @ white / len(errors))
        self.errors, self.effects = errors @ white @ axes, effects @ white @ axes
        if 0 < (power := self.power.max(initial=0)) < 1 / _LEAST_LOSS:  # c is at most 1 / power
            search = {"bounds": (0, 1 / power), "options": {"xatol": 3e-3 / power}}
            self.c = minimize_scalar(lambda c: -self.two_humps(c).sum(), **search).x
        self.rate, self.likelihood = 1 / (1 + self.c), self.two_humps(self.c)
        # Zero is the usual driver, so another must be clearly better.
        self.merit = np.sum(self.likelihood - self.two_humps(0.0)) - _SAY**2 * (driver != "zero")

    def _noise(self, c: float) -> Array:
        """The variances that losses leave to other noise."""
        return np.maximum(1 - (1 - _BLUR) * c * self.power, _BLUR * c * self.power)

    def two_humps(self, c: float, order: slice | Array = slice(None)) -> Array:
        """Each sample's log-likelihood under losses."""
        noise, effects = self._noise(c), self.effects[order]
        lost, arrived = ((self.errors - k * effects) ** 2 @ (-0.5 / noise) for k in (-1, c))
        return np.logaddexp(lost + np.log(c), arrived) - np.log1p(c) - np.log(noise).sum() / 2

    def one_hump(self) -> Array:
        """The same under a noisy actuator, whose errors have the covariance noise + c D D'."""
        noise = self._noise(self.c)
        growth = 1 + self.c * self.effects**2 @ (1 / noise)
        along = (self.errors * self.effects) @ (1 / noise)
        distance = self.errors**2 @ (1 / noise) - self.c * along**2 / growth
        return -(distance + np.log(growth) + np.log(noise).sum()) / 2

    def lead_over(self, rival: Array) -> float:
        """Vuong's statistic."""
        ratios = (self.likelihood - rival).clip(-_SAY, _SAY)
        return float(ratios.sum() / (np.linalg.norm(ratios) or 1.0))

    def evident(self) -> bool:
        """Whether the errors have this shape, and have it from the commands."""
        if self.c < _LEAST_LOSS or (lead := self.lead_over(self.two_humps(0.0))) < _LIKELIER:
            return False
        # Noise of an odd shape suits two humps too, but as well with the commands shuffled.
        shuffled = self.two_humps(self.c, np.random.default_rng(0).permutation(len(self.errors)))
        gap = (1 + self.c) * np.sqrt(np.sum(self.power / self._noise(self.c)))
        return bool(self.lead_over(shuffled) > np.clip(lead, _CLEAR, _SURE) or gap > _APART)

    def contradicts(self, rate: float) -> bool:
        if not self.power.size:  # there are no errors at all
            return rate < 1
        c = 1 / rate - 1
        by_chance = 5 * (c / len(self.errors)) ** 0.5  # standard deviations of the lost share
        differs = abs(self.rate / rate - 1) > _RATE_ERROR + by_chance
        return differs and self.lead_over(self.two_humps(c)) > _CLEAR


def unlogged_rates(residuals: Residuals, noisy_actuator: bool) -> tuple[float, ...] | None:
    """Each input's arrival rate, if the data state none and commands were lost.

    Raises DataError if the stated rates are wrong, or if no rate describes the losses. With
    ``noisy_actuator``, errors that may be either are taken to be those of such an actuator.
    """
    record, rates = residuals.regression.record, np.ones(residuals.regression.m)
    for losses in _likeliest_links(residuals):
        names = " and ".join(repr(record.input_labels[i]) for i in losses.inputs)
        if record._rates and losses.driver == "zero":
            if losses.contradicts(stated := record._rates[losses.inputs[0]]):
                raise DataError(
                    f"the data say that {stated:.0%} of the commands {names} arrived, but the "
                    f"errors suggest {losses.rate:.0%}. Check gamma on the data, and leave it out "
                    "if the inputs are those that were applied"
                )
        elif losses.evident():
            # Holding blurs the humps, and so do lags, which mix the errors of neighbouring steps.
            sharp = losses.driver != "hold" and not record.lags
            lead = losses.lead_over(losses.one_hump())
            if sharp and losses.driver == "zero" and lead > _LIKELIER:
                rates[losses.inputs] = losses.rate
            elif not sharp or lead > (_LIKELIER if noisy_actuator else -_LIKELIER):
                raise DataError(
                    f"the error in a step grows with the input {names}, as if about "
                    f"{1 - losses.rate:.0%} of its logged commands had been lost. "
                    + _REMEDIES[losses.driver].format(losses.rate)
                    + (sharp and lead < _LIKELIER) * ". If none were, use estimator='moments'"
                )
    return tuple(rates.tolist()) if (rates < 1).any() else None


def _likeliest_links(residuals: Residuals) -> list[_Losses]:
    """The likelier of one link for all inputs and one for each, with the likeliest drivers."""
    regression, fit, data = residuals.regression, residuals.fit, residuals.data
    p, m, depth, errors = regression.p, regression.m, regression.depth, residuals.errors
    if fit.estimator != "pairs":  # feedback ties the noise that these allow to the input
        errors = unexplained(errors, np.hstack([data.regressors, regression.past(residuals.rows)]))
    # With lags, an input enters the predictions of several steps, and all their errors count.
    white, by_age = whitening(errors), np.hsplit(np.c_[fit.B, fit.A[:, p * depth :]][:p], depth)
    errors = np.hstack([residuals.shifted(errors @ white, -lead) for lead in range(depth)])
    effects = np.hstack([M.T @ white for M in by_age])
    along = effects.T @ whitening(effects.T)
    weights = size_weights(residuals.predicted)[:, 0]
    usual = weights >= np.quantile(weights, _LARGEST)
    errors, effects = errors[usual] @ along, effects @ along

    u = data.u + regression.centre[p:]
    changes = {"zero": u, "hold": data.u - regression.older(residuals.rows, 1)[:, p:]}
    if fit.operating_point[p:].any():
        changes["u0"] = u - fit.operating_point[p:]

    def likeliest(inputs: list[int]) -> _Losses:
        options = (
            _Losses(inputs, driver, errors, change[usual][:, inputs] @ effects[inputs])
            for driver, change in changes.items()
        )
        return max(options, key=lambda losses: losses.merit)

    links = [[likeliest([i]) for i in range(m)]]
    if m > 1 and len(set(regression.record._rates or [1])) == 1:
        links.append([likeliest(list(range(m)))])
    return max(links, key=lambda option: sum(losses.merit for losses in option))

"""Lost commands that the data do not record, and stated losses that they do not show.

A lost command is an error along B. It is as large as the change that the command asked for, from
whatever the driver applies in its place.
"""

from collections.abc import Iterator

import numpy as np
from scipy.stats import t as student

from .._util import Array
from .fit import Fit
from .least_squares import regress, unexplained
from .residuals import Residuals, sensor_part

_CLEAR = 4.0  # standard deviations, which chance passes once in 30,000 logs
_LEAST_LOSS = 0.005  # a smaller share moves no gain, and a coarse sensor can mimic it
_RATE_ERROR = 0.1  # how far, relatively, a stated rate may lie from the one that the errors show
_LIKELIER = 2.0  # standard deviations by which one hump must beat two, to rule losses out
_FREEDOM = 8  # of Student's t: near enough to normal, and forgiving of heavy tails
_BLUR = 0.02  # of the variance of losses, by which the fit's own error widens their two humps
_FLATTEST = 1.8  # the kurtosis of uniform noise; no noise with one hump, and no skew, has less

_REMEDIES = {
    "zero": "Give read_log the column arrived=, or say gamma={rate:.3g} on the data",
    "u0": (
        "The operating point's input seems to be applied in their place. Log the applied input; or "
        "subtract that point from the log, and give read_log arrived= or gamma={rate:.3g}"
    ),
    "unknown": (
        "Give read_log the column arrived=, with the driver's on_loss. If 0 is applied in their "
        "place, gamma={rate:.3g} on the data will do"
    ),
    "hold": (
        "The last input seems to be held in their place. Give read_log the column arrived=, with "
        "on_loss='hold'"
    ),
}
_NONE_LOST = ". If none were lost, the noise grows with the input: use estimator='moments'"


def lost_commands(residuals: Residuals, fit: Fit) -> Iterator[str]:
    record, p = residuals.record, residuals.p
    commands = residuals.u + fit.regression.centre[p:]
    glitches = sensor_part(fit, residuals.rows)[:, p:] if fit.instruments else 0 * commands
    for i, error in enumerate(residuals.along_inputs(fit.A, fit.B).T):
        name, u = record.input_labels[i], commands[:, i]
        if not (u.any() and error.any()):
            continue
        if record.rates is not None:
            rate = _contradicted_rate(record.rates[i], u / np.abs(u).max(), error / np.abs(u).max())
            if rate is not None and not fit.regression.weighted:  # other noise grows there too
                yield _wrong_rate(name, record.rates[i], rate)
            continue
        changes = {
            "zero": u,
            "u0": u - fit.operating_point[p + i],
            "hold": residuals.u[:, i] - residuals.older(1)[:, p + i],
        }
        if found := _likeliest_losses(changes, error, glitches[:, i]):
            rule, rate = found
            # A noisy actuator's errors grow with the command too, but have another shape.
            shape = 0 if record.lags else _loss_shape(changes[rule], error)
            if (shape < 0 and rule != "hold") or (shape <= 0 and fit.regression.weighted):
                continue
            # With lags the errors of neighbouring steps mix, and one rule looks like another.
            rule = rule if record.lags is None else "unknown"
            yield (
                f"the error in a step grows with the input {name!r}, as if about "
                f"{100 * (1 - rate):.2g}% of its logged commands had been lost, and the gain may "
                f"then not stabilize the plant. {_REMEDIES[rule].format(rate=rate)}"
                + (_NONE_LOST if shape == 0 and not record.lags else "")
            )


def missing_losses(fit: Fit) -> Iterator[str]:
    """For a fit with no error at all, which no lost command would allow."""
    record = fit.regression.record
    for name, rate in zip(record.input_labels, record.rates or (), strict=False):
        if rate < 1:
            yield _wrong_rate(name, rate, 1.0)


def _wrong_rate(name: str, stated: float, shown: float) -> str:
    return (
        f"the data say that {stated:.0%} of the commands {name!r} arrived, but the errors suggest "
        f"{shown:.0%}, which would bias the gain. Check gamma on the data, and leave it out if the "
        "inputs are those that were applied"
    )


def _likeliest_losses(
    changes: dict[str, Array], error: Array, glitches: Array
) -> tuple[str, float] | None:
    """The driver's rule that best explains the size of the errors, and the arrival rate.

    ``glitches`` is the part of the command that may be feedback of sensor noise.
    """
    fits = {}
    for rule, change in changes.items():
        if not (size := np.abs(change).max()):
            continue
        u, scaled = change / size, error / size
        if _grows_with(u - glitches / size, scaled):
            slope, variance = _fit_variance(u, scaled)
            if (rate := 1 / (1 + slope)) < 1 - _LEAST_LOSS:
                deviance = np.sum(np.log(variance * size**2) + scaled**2 / variance)
                # Zero is the usual rule, so another must be clearly better.
                fits[rule, rate] = deviance + _CLEAR**2 * (rule != "zero")
    return min(fits, key=fits.__getitem__, default=None)


def _loss_shape(change: Array, error: Array) -> int:
    """1 if the errors have the two humps of losses, -1 if the one of a noisy gain, 0 if unclear.

    The error is delta times the change, plus noise. For losses, delta is -1 or its own variance c.
    Vuong's test compares the two likelihoods, each with Student's t against outliers.
    """
    u, error = change / np.abs(change).max(), error / np.abs(change).max()
    if np.ptp(np.abs(u)) < 0.01:  # with one size of command, c cannot be told from the noise
        return 0
    c, variance = _fit_variance(u, error)
    noise = variance - (1 - _BLUR) * c * u**2

    def density(deviation: Array, variance: Array) -> Array:
        return student.pdf(deviation, _FREEDOM, scale=np.sqrt(variance * (1 - 2 / _FREEDOM)))

    def humps(error: Array) -> Array:
        return (c * density(error + u, noise) + density(error - c * u, noise)) / (1 + c)

    def lead_over(rival: Array) -> float:
        return _score(np.log(humps(error) / rival).clip(-_CLEAR, _CLEAR))

    if (lead := lead_over(density(error, variance))) < -_LIKELIER:
        return -1
    # Noise with a sharp peak suits two humps too, but suits their mirror image just as well.
    return int(min(lead, lead_over(humps(-error))) > _CLEAR)


def _contradicted_rate(stated: float, u: Array, error: Array) -> float | None:
    """The rate that the errors show, if it is clearly not the stated one."""
    slope, variance = _fit_variance(u, error)
    rate, due = 1 / (1 + slope), 1 / stated - 1
    spread = _RATE_ERROR + _CLEAR / len(u) ** 0.5
    shown = _grows_with(u, error) if np.ptp(np.abs(u)) > 0.5 else _two_valued(error)
    if shown:
        return rate if abs(rate / stated - 1) > spread else None
    # No growth shows. That contradicts the stated losses if they would have shown clearly.
    if len(u) * (1 - stated) < _CLEAR**2:  # so few may all have hit small commands
        return None
    least = 1 / (1 + np.mean(error**2) / np.mean(u**2))  # if there were no other noise at all
    if least > stated * (1 + spread) or np.mean(error**2) < due * np.mean(u**2) / 4:
        return rate
    contrast = u**2 - np.average(u**2, weights=variance**-2.0)
    shortfall = _score(contrast * (due * u**2 + np.min(variance) - error**2) / variance**2)
    return rate if slope < due / 4 and shortfall > _CLEAR else None


def _grows_with(u: Array, error: Array) -> bool:
    """Whether the error is large where the command is, or now and then cancels it."""
    error = unexplained(error[:, None], u[:, None])[:, 0]
    ranks = [np.argsort(np.argsort(np.abs(values))) for values in (u, error)]
    if (
        np.ptp(np.abs(u)) > 0.01
        and np.asarray(np.corrcoef(ranks))[0, 1] * len(u) ** 0.5 > _CLEAR + 0.5
    ):
        return True
    if _score((u**2 - np.mean(u**2)) * (error**2 - np.mean(error**2))) > _CLEAR:
        return True
    # An input with two levels has one size. Its losses skew the error against its sign.
    skew = -np.sign(u) * error * (error**2 - 3 * np.mean(error**2))
    return min(_score(skew[u > 0]), _score(skew[u < 0])) > _CLEAR / 1.5 or _two_valued(error)


def _two_valued(error: Array) -> bool:
    """Whether it has two humps, as where about half the commands of one size are lost."""
    limit = _FLATTEST - _CLEAR / len(error) ** 0.5
    return bool(np.mean(error**4) < limit * np.mean(error**2) ** 2)


def _score(terms: Array) -> float:
    return float(terms.sum() / (np.linalg.norm(terms) or 1.0))


def _fit_variance(u: Array, error: Array) -> tuple[float, Array]:
    """Var(error) = noise + c u^2 by reweighted least squares: c = 1 / gamma - 1, and Var."""
    terms, variance = (
        np.column_stack([np.ones(len(u)), u**2]),
        np.mean(error**2) * (1 + u**2 / np.mean(u**2)),
    )
    if np.ptp(np.abs(u)) < 0.01:  # noise and losses cannot be told apart, so this is the most
        return float(np.mean(error**2)), variance / 2
    for _ in range(5):
        fitted = regress((error**2 / variance)[:, None], terms / variance[:, None])[:, 0].clip(
            min=0
        )
        variance = terms @ fitted + 1e-3 * np.median(terms @ fitted) + 1e-300
    return float(fitted[1]), variance

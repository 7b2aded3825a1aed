"""Faults of a log that show in the errors of its fit, each with its likely cause and remedy."""

from collections.abc import Iterator

import numpy as np

from .._util import Array, norm
from .fit import Fit
from .least_squares import improvement, lengths, regress, size_weights, unexplained
from .loss_checks import lost_commands, missing_losses
from .residuals import Correlations, Residuals

_LEAST_SHARE = 0.002  # of an error's variance; less moves no gain, however long the log
_LAGGED_SHARE = 0.05  # lags only approximate a filter, so a smaller share of the error is no fault
_LEAST_STALE = 3  # repeats, beyond those that a coarse sensor would give
_FEW_OUTLIERS = 5
_OUTLYING = 15  # times the 99th percentile of the errors, which heavy tails seldom reach
_SMOOTH = ". Exploring by a chirp or by sines does the same under sensor noise, with the same cure"


def residual_doubts(fit: Fit) -> list[str]:
    residuals = Residuals(fit)
    if not residuals.noisy.any():
        return list(missing_losses(fit))
    checks = [_stale_samples, _interpolated_inputs, _late_inputs, lost_commands, _coloured_noise]
    if not fit.instruments and fit.regression.sensor_noise_test.p_value < 1e-4:
        # Least squares was asked for despite sensor noise, which has a warning of its own.
        checks = [_stale_samples, _interpolated_inputs, lost_commands]
    # Each fault also trips the checks after its own, which would point to the wrong remedy.
    for check in _outliers, *checks:
        if doubts := list(check(residuals, fit)):
            return doubts
    return []


def _outliers(residuals: Residuals, fit: Fit) -> Iterator[str]:
    """A few steps hold most of the error, even with the large samples weighted down."""
    weights = size_weights(residuals.regressors)[:, None]
    squares = (residuals.errors * weights) ** 2
    labels = residuals.record.measured_labels
    for name, column, noisy in zip(labels, squares.T, residuals.noisy, strict=True):
        worst = np.argsort(column)[-_FEW_OUTLIERS:]
        share, far = column[worst].sum() / column.sum(), column.max() / np.quantile(column, 0.99)
        if noisy and share > 0.5 and far > _OUTLYING**2:
            yield (
                f"a few steps hold {share:.0%} of the error in predicting {name!r}, above all the "
                f"one to sample {residuals.rows[worst[-1]] + 1} of the data. Such outliers bias "
                "the gain. Mark them missing, with NaN in the table for read_log"
            )
            return


def _stale_samples(residuals: Residuals, fit: Fit) -> Iterator[str]:
    """A measurement repeats exactly where the model expects it to move."""
    predicted, regression = residuals.steps - residuals.errors, fit.regression
    driven = (residuals.u + regression.centre[residuals.p :]) @ fit.B[: residuals.p].T
    # A lost command can leave an integrator where it was, which is another fault.
    moves, expected = (
        np.abs(residuals.steps),
        np.minimum(np.abs(predicted), np.abs(predicted - driven)),
    )
    for name, move, due in zip(residuals.record.measured_labels, moves.T, expected.T, strict=True):
        if not move.any():
            continue
        usual, finest = np.median(move[move > 0]), move[move > 0].min()
        # A quantized signal lands on its last level about as often as on each of the next two.
        by_chance = np.sum((move > 0) & (move < 1.5 * finest) & (due > usual / 2)) / 2
        stale = np.sum((move == 0) & (due > usual / 2))
        if usual > 4 * finest and stale >= _LEAST_STALE + 3 * by_chance:
            yield (
                f"{np.mean(move == 0):.1%} of the samples of {name!r} repeat the last one exactly, "
                "where the plant should have moved. They are likely stale, or saturated, and bias "
                "the gain. Mark them missing, with NaN in the table for read_log"
            )
            return


def _interpolated_inputs(residuals: Residuals, fit: Fit) -> Iterator[str]:
    """The next input acts already. Feedback also ties it to the error, but through the state."""
    following = residuals.record.inputs(residuals.rows + 1)
    known = ~np.isnan(following).any(axis=1)
    target, following = residuals.target[known], following[known]
    base = np.hstack([np.ones((len(target), 1)), residuals.regressors[known]])
    if len(target) < 3 * (base.shape[1] + following.shape[1]):
        return
    found = improvement(target, base, following, len(target))
    if found.p_value > 1e-9:
        return
    # Between samples, an interpolated input acts about as much as the present one, and alike.
    both = regress(target / lengths(residuals.errors), np.hstack([base, following]))
    now, ahead = np.split(both[-2 * following.shape[1] :], 2)
    alike = (
        np.vdot(ahead, now) > -0.1 * np.vdot(ahead, ahead)
        and np.vdot(ahead, ahead + now) > np.vdot(now, now) / 2
    )
    beyond_feedback = improvement(following, target, base, len(target)).p_value < 1e-9
    if (found.share[residuals.noisy] > 1 - 1e-6).all() or (alike and beyond_feedback):
        yield (
            f"the next sample of the input explains {found.share.max():.0%} of the error in a "
            "step, so the gain is biased. The input was likely interpolated, as in the "
            "forced_response of a continuous-time system: sample that with control.c2d first. Or "
            "the input is logged one row late"
        )


def _late_inputs(residuals: Residuals, fit: Fit) -> Iterator[str]:
    """An older input predicts the error, and adds to the present one's effect."""
    if not _stands_out(residuals, residuals.with_inputs):
        return
    p, m = residuals.p, residuals.u.shape[1]
    base = np.hstack([residuals.older(residuals.record.depth)[:, :p], residuals.regressors])
    target = (residuals.target / lengths(residuals.errors))[:, residuals.noisy]

    def terms(lag: int) -> Array:
        return np.hstack([base, residuals.older(lag)[:, p:]])

    lags = residuals.with_inputs.lags.tolist()
    lag = min(lags, key=lambda lag: norm(unexplained(target, terms(lag))))
    effects = regress(target, terms(lag))[-2 * m :] * np.tile(lengths(residuals.u), 2)[:, None]
    now, late = np.split(effects, 2)
    if (np.sum(late * (now + late), axis=1) > 0.1 * np.sum((now + late) ** 2, axis=1)).any():
        yield (
            f"the input from {lag} sample(s) earlier predicts the error in a step, so the input or "
            "the sensor is likely delayed, and the gain may not stabilize the plant. Make the data "
            f"from the outputs, with lags={lag + 2} or more{_SMOOTH * fit.instruments}"
        )


def _coloured_noise(residuals: Residuals, fit: Fit) -> Iterator[str]:
    if _stands_out(residuals, residuals.with_errors) or _stands_out(
        residuals, residuals.with_inputs
    ):
        yield (
            "the errors in a step are correlated with earlier samples, so the gain is biased and "
            "its intervals too narrow. The noise is likely coloured, or a state is missing. Make "
            f"the data from the outputs, with lags={residuals.record.depth + 5} or more"
        )


def _stands_out(residuals: Residuals, found: Correlations) -> bool:
    share = _LEAST_SHARE if residuals.record.lags is None else _LAGGED_SHARE
    return bool(((np.abs(found.scores) > found.band) & (found.shares > share)).any())

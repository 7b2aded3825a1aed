"""Reasons to doubt what was learned.

A test must find an effect that is both too large for chance and large enough to matter, so that
good data raise no warning however many samples they have.
"""

from collections.abc import Iterator

import numpy as np

from .._util import EPS, Array
from ..jump import SecondMoment
from ..linalg import rescale
from ..links import Channel
from .excitation import excitation, input_effect, input_moves
from .fit import Fit
from .least_squares import Improvement, compress, improvement, lengths, products, triangle
from .loss_checks import missing_losses
from .regression import Regression
from .residual_checks import residual_doubts

SIGNIFICANCE = 1e-4  # the p-value below which an effect is taken to be real
_MAX_TESTED = 5000  # the most transitions that a test of the model's form reads
_MORE_LAGS = 10  # the most extra lags that are tried


def data_doubts(fit: Fit) -> list[str]:
    """What is wrong with the data or the linear model, whatever is designed from them."""
    regression = fit.regression
    if regression.exact:
        return [*missing_losses(fit), *(excitation_doubts(fit) or fit.gamma_c.doubts)]
    if regression.spare_samples < regression.n + regression.m:
        return [
            f"with only {len(regression.rows)} transitions, the noise cannot be measured or the "
            "fit checked, and the gain may not stabilize the plant. Record more data"
        ]
    return [*_weak_inputs(fit), *form_doubts(fit)]


def form_doubts(fit: Fit) -> list[str]:
    """Signs that one linear step does not give the mean of the next sample."""
    checks = residual_doubts, _missing_offset, _nonlinearity, _missing_history, _time_variation
    return [message for check in checks for message in check(fit)]


def excitation_doubts(fit: Fit) -> list[str]:
    """Reasons to think that the data do not show the inputs' effect."""
    regression = fit.regression
    if not regression.exact:
        measurable = regression.spare_samples >= regression.n + regression.m
        return list(_weak_inputs(fit)) if measurable else []
    error = regression.precision / 30 / max(input_effect(regression).max(), EPS)
    if error < 1e-7 or not fit.B.any():
        return []
    return [
        f"the inputs have too little excitation: rounding leaves a relative error of about "
        f"{error:.0e} in their effect. Explore more strongly"
    ]


def design_doubts(fit: Fit, channel: Channel, G: Array, moments_stable: Array | None) -> list[str]:
    """Whether the gain can be relied on, given how uncertain the plant is.

    ``moments_stable`` has its verdicts on plausible second moments, where those were learned.
    """
    regression, doubts = fit.regression, []
    if regression.exact or regression.spare_samples < 1:
        return []
    low, high = fit.gamma_c_interval(0.95)
    if channel.shared and channel.gammas[0] <= high:
        doubts.append(
            f"gamma = {channel.gammas[0]:g} lies inside the 95% interval for gamma_c, "
            f"[{low:.3g}, {high:.3g}], so there may be no solution. Record more data"
        )
    d, e = lengths(regression.all.x), lengths(regression.all.u)
    K = channel.gammas[:, None] * G * d / e[:, None]

    def fails(plant: tuple[Array, Array]) -> bool:
        A, B = rescale(*plant, d, e)
        return SecondMoment(A - B @ K, B, K, channel.variance).margin() <= 0

    # The test for sensor noise can miss it: on a short log, or with a near miss.
    short = regression.consecutive_pairs < 15 * (regression.n + regression.m)
    suspect = fit.ruled_out_sensor_noise and (short or regression.sensor_noise_test.p_value < 0.1)
    failed = np.mean(list(map(fails, fit.draws)) if moments_stable is None else ~moments_stable)
    if failed > 0.01:
        doubts.append(
            f"the gain may not stabilize the true plant: it fails on {failed:.0%} of the plants "
            "that fit the data. Record more data, or explore more strongly"
        )
    elif fit.instruments and (strength := _instrument_strength(regression)) < 10:
        doubts.append(
            "the gain may not stabilize the true plant: some state moves too little to be told "
            f"from sensor noise (first-stage F = {strength:.1f}, below 10). Explore more strongly"
        )
    elif suspect and np.mean([fails(plant) for plant in fit.draws_under_sensor_noise()]) > 0.01:
        doubts.append(
            "the gain may not stabilize the true plant: it can fail if the measurements have "
            "sensor noise, which these data cannot rule out. Record more data"
        )
    return doubts


def operating_point_doubts(fit: Fit, channel: Channel) -> list[str]:
    """Whether the log shows a lost command leaving 0, where the design has it leave u0."""
    regression, u0 = fit.regression, fit.operating_point[fit.regression.p :]
    motion = lengths(regression.all.u) / len(regression.rows) ** 0.5
    if (
        not regression.record.drops_to_zero
        or not (np.abs(u0) > 0.1 * motion)[channel.gammas < 1].any()
    ):
        return []
    return [
        f"in this log a lost command leaves 0 applied, but the design assumes that it leaves the "
        f"operating point's u0 = {np.array2string(u0, precision=4)}. A driver that drops to 0 will "
        "miss the set point. Have it fall back to u0, or design for on_loss='hold' on result.model"
    ]


def _instrument_strength(regression: Regression) -> float:
    """The F statistic of the combination of regressors that the instruments predict worst."""
    data = regression.all_with_previous
    projected = regression.instrumented(data).regressors
    whitened = np.linalg.lstsq(triangle(data.regressors).T, projected.T)[0]
    explained = np.linalg.svd(whitened, compute_uv=False)[-1] ** 2
    count = len(projected)
    return float(
        explained / max(1 - explained, 1e-12) * (regression.consecutive_pairs - count) / count
    )


def _matters(found: Improvement, regression: Regression, share: float) -> bool:
    """Whether more terms remove this share of an error, and an amount that shows in a step."""
    data = regression.all
    step = lengths(data.target - data.x[:, : regression.p]) / len(regression.rows) ** 0.5
    large = (found.share > share) & (found.size > 0.003 * step)
    return found.p_value < SIGNIFICANCE and bool(large.any())


def _weak_inputs(fit: Fit) -> Iterator[str]:
    regression, data = fit.regression, fit.regression.all
    figures = regression.record.input_labels, input_moves(regression), excitation(regression)
    effect = improvement(data.target, np.hstack([data.base, data.x]), data.u, len(regression.rows))
    for name, moves, share in zip(*figures, strict=True):
        if moves < 10 and len(regression.rows) > 20:
            reason = f"it changes only {moves} times" if moves != 1 else "it changes only once"
        elif share < 0.01:
            reason = f"all but {share:.2%} of it follows from the other logged signals"
        elif regression.record.lags is None and effect.p_value > 1e-8:
            reason = "its effect barely shows above the noise"
        else:
            continue
        yield (
            f"the input {name!r} has too little excitation: {reason}. The gain is doubtful, and "
            "may not stabilize the plant. Add a stronger exploration signal"
        )


def _missing_offset(fit: Fit) -> Iterator[str]:
    regression = fit.regression
    data = regression.all_with_previous if fit.instruments else regression.all
    if not regression.fits_offset:
        base = np.hstack([data.before, data.regressors])
        found = improvement(data.target, base, data.one, len(regression.rows))
        if _matters(found, regression, 0.01):
            yield (
                "a linear model does not fit about this operating point: a constant term "
                "improves the prediction. Make the data with offset='fit'"
            )


def subsample(rows: Array) -> Array:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MAX_TESTED)).astype(int)]


def _nonlinearity(fit: Fit) -> Iterator[str]:
    """Do squares, products and cubes of the newest sample improve the prediction?"""
    record, p = fit.regression.record, fit.regression.p
    depth = record.depth + fit.instruments
    rows = subsample(record.transitions(depth))
    z = record.table[rows] - record.table[rows].mean(axis=0)
    z /= lengths(z)
    base = np.hstack([np.ones((len(rows), 1)), record.states(rows, depth), record.inputs(rows)])
    target = record.table[rows + 1, :p]
    columns = np.hstack([target, base, products(z), z**3]) * fit.regression.weights[rows, None]
    parts = np.split(triangle(columns), [p, p + base.shape[1]], axis=1)
    found = improvement(parts[0], parts[1], parts[2], len(rows))
    if _matters(found, fit.regression, 0.1):
        worst = int(np.argmax(found.share))
        yield (
            f"a linear model does not fit: nonlinear terms explain {found.share[worst]:.0%} of "
            f"the error in predicting {record.measured_labels[worst]!r}. Record smaller motions "
            "about one operating point"
        )


def _missing_history(fit: Fit) -> Iterator[str]:
    """Does the past hold more than the state does?"""
    regression = fit.regression
    if regression.record.lags is not None:
        yield from _too_few_lags(regression)
    elif fit.untested:
        yield (
            "the episodes are too short to test for sensor noise, which would bias the result so "
            "that the gain may not stabilize the plant. Record longer episodes, or pass "
            "estimator='pairs' if the states are measured exactly"
        )
    elif fit.instruments:
        # Under sensor noise, the residual owes nothing to the instruments: Sargan's test.
        data = regression.all_with_previous
        residual = data.target - data.regressors @ fit.coefficients.T
        instruments = np.hstack([data.one, data.before])
        found = improvement(residual, data.base, instruments, regression.consecutive_pairs)
        if found.p_value < SIGNIFICANCE**2 and _matters(found, regression, 0.02):
            yield (
                "a linear model in these states does not fit: the past predicts more than sensor "
                "noise explains. A state may be missing or the input delayed; try lags="
            )
    elif _matters(regression.sensor_noise_test, regression, 0):
        yield (
            "the data show sensor noise, or a missing state, which biases this estimator. Use "
            "estimator='iv'" + regression.weighted * ", unless the noise also grows with the state"
        )


def _too_few_lags(regression: Regression) -> Iterator[str]:
    record, p = regression.record, regression.p
    for more in range(_MORE_LAGS, 0, -1):
        depth = record.depth + more
        rows = subsample(record.transitions(depth))
        if len(rows) >= max(
            2 * depth * (p + regression.m), min(len(regression.rows), _MAX_TESTED) / 4
        ):
            break
    else:
        yield (
            f"the episodes are too short to check that lags={record.lags} is enough, and with too "
            "few the gain may not stabilize the plant. Record longer episodes"
        )
        return

    def columns(rows: Array) -> Array:
        return np.hstack([
            record.table[rows + 1, :p], np.ones((len(rows), 1)), record.states(rows),
            record.inputs(rows), record.states(rows - record.depth, more),
            record.inputs(rows - record.depth),
        ])  # fmt: skip

    parts = np.split(compress(rows, columns), [p, p + 1 + regression.n + regression.m], axis=1)
    found = improvement(parts[0], parts[1], parts[2], len(rows))
    if found.p_value < 0.01 and found.share.max() > 0.05:
        yield (
            f"lags={record.lags} is too few: {more} more cut the variance of the prediction error "
            f"by {found.share.max():.0%}, so the gain may not stabilize the plant. Use more lags"
        )


def _time_variation(fit: Fit) -> Iterator[str]:
    """Does one model serve the whole log?"""
    regression = fit.regression
    half = len(regression.blocks) // 2
    early, late = regression.columns(slice(half)), regression.columns(slice(half, None))
    target = np.vstack([early.target, late.target])
    base = np.vstack([early.regressors, late.regressors])
    extra = np.vstack([0 * early.regressors, late.regressors])
    found = improvement(target, base, extra, len(regression.rows))
    # Under sensor noise least squares shifts with the size of the motion, so more is allowed.
    if _matters(found, regression, 0.25 if fit.instruments else 0.1):
        yield (
            "one linear model does not fit the whole log: separate ones for its two halves cut "
            f"the variance of the prediction error by {found.share.max():.0%}. The plant changes, "
            "or is not linear"
        )

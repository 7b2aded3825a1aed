"""Faults of an experiment that no choice of model mends. Each is named, with its remedy."""

import numpy as np

from .._util import EPS, Array, DataError
from ..links import Channel
from .fit import Fit
from .least_squares import RANK_TOLERANCE, improvement, lengths, regress, unexplained
from .regression import Regression, named
from .residuals import Residuals

SIGNIFICANCE = 1e-4  # the p-value below which a fault is taken to be real
_CERTAIN = 1e-9  # the same, where feedback gives a weaker sign of the same kind
_NO_EFFECT = 1e-3  # the p-value above which an input's effect does not show
_LEAST_MOVES = 10  # of an input; the jackknife needs its motion in many blocks
_OFF_CENTRE = 0.2  # of a signal's motion, by which a mild nonlinearity may shift its equilibrium
_GROWTH = 1e6  # a signal that grows by this factor has diverged
_DOUBTFUL = 3e-6  # a bound on the relative error in an input's effect that earns a warning
_USELESS = 0.01  # a bound on that error beyond which the gain could be anything
_DIVERGED = (
    "the state grows so large that its excitation is lost in rounding. Record shorter episodes, "
    "or run the plant under a stabilizing gain with exploration"
)


def own_share(columns: Array, others: Array) -> Array:
    """The part of each column that neither the rest nor ``others`` predicts, from 0 to 1."""
    rests = (np.hstack([others, np.delete(columns, i, axis=1)]) for i in range(columns.shape[1]))
    own = [unexplained(column, rest) for column, rest in zip(columns.T, rests, strict=True)]
    return np.asarray(np.linalg.norm(own, axis=1) / lengths(columns))


def excitation(regression: Regression) -> Array:
    return own_share(regression.all.u, np.hstack([regression.all.base, regression.all.x]))


def require_excitation(regression: Regression) -> None:
    """Raise DataError, naming the signal, if some coefficient cannot be found."""
    record, data, grown = regression.record, regression.all, _grown(regression)
    signals = np.hstack([data.target, data.u])
    still = np.linalg.norm(unexplained(signals, data.one), axis=0) < 1e-10 * lengths(signals)
    still[: regression.p] &= bool(record.lags)  # a state that is constant is named below
    if names := named(regression.names, still):
        raise DataError(
            f"the {'input' if still[regression.p :].any() else 'output'} {names} never moves, so "
            "it has no excitation. Vary it with an exploration signal, or leave it out"
        )
    # In noisy data, so little exploration is no more than the rounding of the log.
    follows = excitation(regression) < (1e-10 if regression.exact else 2e-4)
    dependent = not record.lags and len(regression.basis[1]) < regression.n
    # Signals that have grown must show more than their own past, above their rounding.
    past = data.x[:, np.flatnonzero(np.tile(grown, regression.depth))]
    news = unexplained(data.target, np.hstack([data.base, past]))
    swamped = np.linalg.norm(news, axis=0) < RANK_TOLERANCE * lengths(data.target)
    if grown.any() and (follows.any() or dependent or swamped[grown].all()):
        raise DataError(_DIVERGED)
    if names := named(record.input_labels, follows):
        raise DataError(
            f"the input {names} has no excitation of its own: it follows from the other logged "
            "signals, as under pure feedback. Add an independent exploration signal to it"
        )
    if dependent:
        shares = own_share(data.x, data.base)
        raise DataError(
            f"the state {named(record._measured_labels, shares <= max(shares.min(), 1e-10))} has "
            "no excitation of its own: it is constant, or follows from the other states. Start "
            "episodes from varied states, or leave it out"
        )


def _grown(regression: Regression) -> Array:
    """Flags for the measured signals that grow far beyond their size at the start of the log."""
    sizes = np.abs(regression.given._table[:, : regression.p])
    start = sizes[: regression.n + 2].max(axis=0)
    return np.asarray((sizes.max(axis=0) > _GROWTH * start) & (start > 0))


def rounding_doubts(fit: Fit, X: Array, R: Array) -> list[str]:
    """Whether the rounding of a noise-free log hides an effect of an input that would matter.

    Each entry of B is known only to the rounding of its own state, however well the others are.
    That error is measured by the cost-to-go X, against the input's weight B'XB + R.
    """
    regression, data, B, p = fit.regression, fit.regression.all, fit.B, fit.regression.p
    if not regression.exact:
        return []
    # An entry that the fit has set to zero may be as large as the fit's precision.
    share = np.where(B[:p] == 0, regression.precision, 30 * EPS / excitation(regression))
    hidden = np.hypot.reduce(share.T * lengths(data.target) * abs(X.diagonal()[:p]) ** 0.5, axis=1)
    scale = lengths(data.u) * np.abs((B.T @ X @ B + R).diagonal()) ** 0.5
    errors = hidden / np.where(scale > 0, scale, np.inf)
    remedy = f"Here {_DIVERGED}" if _grown(regression).any() else "Explore more strongly"
    doubt = (
        f"the input {named(regression.names[p:], errors >= _DOUBTFUL)} has too little excitation: "
        f"rounding leaves a relative error of up to {errors.max():.0e} in its effect. {remedy}"
    )
    if errors.max() > _USELESS:
        raise DataError(doubt)
    return [doubt] if errors.max() >= _DOUBTFUL else []


def require_sound_experiment(residuals: Residuals) -> None:
    """Check the log, by the errors of least squares."""
    regression, signals = residuals.regression, residuals.z.shape[1]
    if regression.spare_samples < regression.n + regression.m:
        raise DataError(
            f"with only {len(regression.rows)} transitions, the noise cannot be measured or the "
            f"fit checked. Record at least {10 * signals}"
        )
    _require_operating_point(residuals)
    inputs = regression.record._inputs(regression.rows)
    moves = np.count_nonzero(inputs[1:] != inputs[:-1], axis=0)
    if moves.min() < _LEAST_MOVES < len(inputs) / 2:
        raise DataError(
            f"the input {regression.record.input_labels[moves.argmin()]!r} has too little "
            f"excitation: it changes only {moves.min()} time(s). Add an exploration signal"
        )
    _require_held_inputs(residuals)
    _require_effect(residuals)


def _require_held_inputs(residuals: Residuals) -> None:
    """The next input must not act already. Feedback ties it to the error too, through the state."""
    following = residuals.regression.record._inputs(residuals.rows + 1)
    known = ~np.isnan(following).any(axis=1)
    target, following = residuals.data.target[known], following[known]
    base = np.hstack([residuals.data.one, residuals.z])[known]
    if len(target) < 3 * (base.shape[1] + following.shape[1]):
        return
    if improvement(target, base, following, len(target)) > _CERTAIN:
        return
    # Between samples, an interpolated input acts about as much as the present one, and alike.
    scaled = (target / lengths(residuals.errors))[:, residuals.regression.noisy]
    both = np.hstack([base, following])
    now, ahead = np.split(regress(scaled, both)[-2 * following.shape[1] :], 2)
    alike = (
        np.vdot(ahead, now) > -0.1 * np.vdot(ahead, ahead)
        and np.vdot(ahead, ahead + now) > np.vdot(now, now) / 2
    )
    beyond_feedback = improvement(following, target, base, len(target)) < _CERTAIN
    if beyond_feedback and (alike or np.linalg.norm(unexplained(scaled, both)) < 1e-3):
        raise DataError(
            "the next sample of the input predicts the error in a step, which would bias the gain. "
            "The input was likely interpolated, as in the forced_response of a continuous-time "
            "system: sample that with control.c2d first. Or the input is logged one row late"
        )


def _require_effect(residuals: Residuals) -> None:
    """The inputs' own motion must show in the next step, or with lags within those."""
    regression, data = residuals.regression, residuals.data
    outputs, older_inputs = np.hsplit(data.x, [regression.p * regression.depth])
    base, inputs = np.hstack([data.base, outputs, data.past]), np.hstack([older_inputs, data.u])
    if improvement(data.target, base, inputs, len(base)) < _NO_EFFECT:
        return
    if lag := delay(residuals):
        raise DataError(f"the input shows no effect in the next step, but {delayed(lag)}")
    raise DataError(
        "the input has too little excitation: its effect does not show above the noise. Explore "
        "more strongly, or record several times as much"
    )


def delay(residuals: Residuals) -> int | None:
    """How many steps back an input best predicts the error, if one clearly does."""
    found, p = residuals.with_inputs, residuals.regression.p
    if not (np.abs(found.scores) > found.band).any():
        return None
    lag = int(found.lags[found.shares.sum(axis=(1, 2)).argmax()])
    # Under feedback an old input also stands for the measurement that it was made from.
    older, last = (residuals.regression.older(residuals.rows, k) for k in (lag, found.lags[0]))
    base = np.hstack([residuals.z, older[:, :p], last[:, :p]])
    real = improvement(residuals.data.target, base, older[:, p:], len(base)) < SIGNIFICANCE
    return lag if real else None


def delayed(lag: int) -> str:
    return (
        f"the input from {lag} sample(s) earlier predicts the error in a step. It is likely "
        f"delayed, or a state is missing. Use the outputs, with lags={lag + 2} or more"
    )


def _require_operating_point(residuals: Residuals) -> None:
    """The plant must be at rest near the point that the data state."""
    regression, data = residuals.regression, residuals.data
    base = np.hstack([data.regressors, data.past])
    if regression.fits_offset or improvement(data.target, base, data.one, len(base)) > SIGNIFICANCE:
        return
    free = Regression(regression.given._with(offset=None))
    stated = regression.centre - free.centre
    shift = free.equilibrium(Fit(free).coefficients, stated) - stated
    if (np.abs(shift) > _OFF_CENTRE * np.nanstd(free.record._table, axis=0)).any():
        raise DataError(
            "a linear model does not fit about this operating point: a constant term improves the "
            "prediction. Make the data with offset='fit'"
        )


def operating_point_doubts(fit: Fit, channel: Channel) -> list[str]:
    """Whether the log shows a lost command leaving 0, where the design has it leave u0."""
    regression, u0 = fit.regression, fit.operating_point[fit.regression.p :]
    motion = regression.units[1] / len(regression.rows) ** 0.5
    far = (np.abs(u0) > 0.1 * motion) & (channel.gammas < 1)
    if not (regression.record._drops_to_zero and far.any()):
        return []
    return [
        f"in this log a lost command leaves 0 applied, but the design assumes that it leaves the "
        f"operating point's u0 = {np.array2string(u0, precision=4)}. A driver that drops to 0 will "
        "miss the set point. Have it fall back to u0, or design for on_loss='hold' on result.model"
    ]
